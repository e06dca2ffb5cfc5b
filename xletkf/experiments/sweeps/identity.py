"""Whether the code and the data at hand are those that made a store's results.

Runs may change what they refer to: they count calls, fill caches and reuse work arrays. The first
run shows where. A difference anywhere else is refused, and one there is at most a doubt.
"""

from __future__ import annotations

import contextlib
import dataclasses
import sys
import weakref
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from xletkf.io.identity import Part, Path, Survey
from xletkf.io.identity.origins import innermost

VERSION = 1
"""Raised whenever a survey of the same values gives other parts."""
_PYTHON = sys.implementation.cache_tag  # Bytecode can be compared only within one of these.
_MOST_SHOWN = 5
_NONE = Part("None", "plain")

_swept: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def note_swept(function: Any) -> bool:
    """Remember that this process runs a function. Say whether it has done so before."""
    function = innermost(function)
    known = _swept.get(id(function)) is function
    with contextlib.suppress(TypeError):  # It allows no weak reference.
        _swept[id(function)] = function
    return known


def listed(phrases: list[str]) -> str:
    more = len(phrases) - _MOST_SHOWN
    return "; ".join(phrases[:_MOST_SHOWN]) + (f"; and {more} more" if more > 0 else "")


class Verdict(NamedTuple):
    """Phrases for what has changed, and for what may have."""

    differences: list[str]
    doubts: list[str]


@dataclasses.dataclass(frozen=True)
class Identity:
    """What a sweep was made of before its first run.

    Attributes:
        overwritten: The paths whose value the first run changed.
        resized: The paths at which it added or removed entries.
        libraries: The versions of those that the code uses.
        files: The digests of those that it reads, by their paths from the store.
    """

    parts: Mapping[Path, Part]
    overwritten: frozenset[Path]
    resized: frozenset[Path]
    libraries: Mapping[str, str]
    files: Mapping[str, str]

    @classmethod
    def around_first_run(cls, before: Survey, after: Survey, files: Mapping[str, str]) -> Identity:
        both = before.parts.keys() & after.parts.keys()
        overwritten = frozenset(path for path in both if before.parts[path] != after.parts[path])
        resized = frozenset(path[:-1] for path in before.parts.keys() ^ after.parts.keys())
        return cls(before.parts, overwritten, resized & both, before.versions, files)

    def to_json(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "python": _PYTHON,
            "libraries": self.libraries,
            "files": self.files,
            "overwritten": sorted(self.overwritten),
            "resized": sorted(self.resized),
            "parts": [[*part, *path] for path, part in self.parts.items()],
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Identity | None:
        """None if it was made in a way that this process cannot repeat."""
        if (stored["version"], stored["python"]) != (VERSION, _PYTHON):
            return None
        return cls(
            {tuple(path): Part(text, kind) for text, kind, *path in stored["parts"]},
            frozenset(map(tuple, stored["overwritten"])),
            frozenset(map(tuple, stored["resized"])),
            dict(stored["libraries"]),
            dict(stored["files"]),
        )

    def compare(self, now: Survey, *, has_run: bool, was_sent: bool = False) -> Verdict:
        """Judge the differences.

        Args:
            now: The same sweep in this process.
            has_run: Whether earlier runs may have left their traces in it.
            was_sent: Whether it may have been pickled, which keeps values but rebuilds objects.
        """
        verdict = Verdict([], [])
        for path, there, here in _changes(self.parts, now.parts):
            kinds = {part.kind for part in (there, here) if part}
            is_entry = not (there and here)
            is_structure = "name" in kinds or (is_entry and not path[-1].startswith("["))
            if was_sent and is_structure:
                continue
            by_runs = _is_within(path, self.overwritten) or (is_entry and path[:-1] in self.resized)
            is_filled = _is_within(path, now.filled)
            # A run sets a number anew, but may leave most of an array as it found it.
            is_partly_kept = not is_entry and kinds == {"digest"}
            # What is set on first use may have been set before one survey and not the other.
            is_unset = is_entry or _NONE in (there, here)
            is_lazy = is_unset and bool(path) and (path[-1] in now.assigned or path[-1][:2] == "._")
            if kinds == {"hint"}:
                verdict.doubts.append(f"{_name(path)} may have changed")
            elif has_run and ((by_runs and not is_partly_kept) or (is_filled and is_entry)):
                continue
            elif by_runs or is_lazy or (is_filled and (has_run or is_entry)):
                verdict.doubts.append(f"{_name(path)} has changed, perhaps only through the runs")
            else:
                verdict.differences.append(_difference(path, there, here))
        verdict.doubts.extend(self._further_doubts(now))
        return verdict

    def _further_doubts(self, now: Survey) -> Iterator[str]:
        for path, part in now.parts.items():
            if part.kind == "hidden" and path in self.parts:
                yield f"{_name(path)} does not show what it holds"
        both = self.parts.keys() & now.parts.keys()
        there, here = (_keys_in_order(each, both) for each in (self.parts, now.parts))
        for path in there:
            if there[path] != here[path] and path not in self.resized:
                yield f"{_name(path)} is in another order"
        for name, version in self.libraries.items():
            if now.versions.get(name, version) != version:
                yield f"{name} was {version} and is {now.versions[name]}"


def _changes(
    there: Mapping[Path, Part], here: Mapping[Path, Part]
) -> Iterator[tuple[Path, Part | None, Part | None]]:
    """The parts that differ, but not those inside a part that differs."""
    for path in {**there, **here}:
        parent = path[:-1]
        is_outermost = not path or (there.get(parent) == here.get(parent) and parent in there)
        if there.get(path) != here.get(path) and is_outermost:
            yield path, there.get(path), here.get(path)


def _is_within(path: Path, places: frozenset[Path] | set[Path]) -> bool:
    return any(path[:length] in places for length in range(len(path) + 1))


def _keys_in_order(parts: Mapping[Path, Part], among: set[Path]) -> dict[Path, list[str]]:
    keys: dict[Path, list[str]] = {}
    for path in parts:
        if path in among and path and path[-1].startswith("["):
            keys.setdefault(path[:-1], []).append(path[-1])
    return keys


def _name(path: Path) -> str:
    return "".join(path).removeprefix(".") or "the experiment"


def _difference(path: Path, there: Part | None, here: Part | None) -> str:
    def shown(part: Part | None) -> str:
        if part is None:
            return "absent"
        return part.text if part.kind in ("name", "plain") else repr(part.text)

    phrase = f"{_name(path)} is {shown(there)} there and {shown(here)} here"
    return phrase if len(path) < 2 else f"{_name(path[:1])} is different, as {phrase}"
