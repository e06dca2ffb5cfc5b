"""Find the files that patterns name, name the outputs, and keep them off the inputs."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from xletkf.io.atomic import writable_path


def matching(patterns: Iterable[str | os.PathLike[str]], home: Path = Path()) -> list[Path]:
    """What each pattern matches, in the order of the numbers in the names.

    A name without wildcards stays as it is, so that whoever opens it can say that it is absent.
    """

    def by_number(name: str) -> list[object]:
        return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]

    paths = []
    for pattern in (os.path.expanduser(each) for each in patterns):
        is_name = (home / pattern).exists() or glob.escape(pattern) == pattern
        found = [pattern] if is_name else glob.glob(pattern, root_dir=home)
        if not found:
            raise ValueError(f"No file in {home.resolve()} matches {pattern!r}.")
        paths += [home / name for name in sorted(found, key=by_number)]
    return paths


def files_of(member: Path) -> dict[str, Path]:
    """A member's files by their names in its folder. One that is a single file has the name ""."""
    if not member.is_dir():
        return {"": member}
    found = (path for path in sorted(member.rglob("*")) if path.is_file())
    return {path.relative_to(member).as_posix(): path for path in found}


def output_paths(output: str, backgrounds: Sequence[Path], home: Path = Path()) -> list[Path]:
    """One output for each background file or folder. It starts from `home`.

    A member's label is the part in which the inputs' paths differ, so that it keeps its number
    in whatever order the shell lists them.

    Examples:
        >>> members = [Path("in/mem10.nc"), Path("in/mem2.nc")]
        >>> [path.name for path in output_paths("analysis.nc", members)]
        ['analysis_10.nc', 'analysis_2.nc']
        >>> [path.as_posix() for path in output_paths("run{member}/restart.nc", members)]
        ['run10/restart.nc', 'run2/restart.nc']
    """
    name = os.path.expanduser(output)
    target = home / name
    if "{member}" in output:
        return [home / name.replace("{member}", label) for label in labels_of(backgrounds)]
    if target.is_dir() or output.endswith(("/", os.sep)):
        whole = [Path(os.path.abspath(path)) for path in backgrounds]
        shared = os.path.commonpath([path.parent for path in whole])
        return [target / path.relative_to(shared) for path in whole]
    if len(backgrounds) == 1:
        return [target]
    return [target.with_stem(f"{target.stem}_{label}") for label in labels_of(backgrounds)]


def labels_of(paths: Sequence[Path]) -> list[str]:
    """The parts in which the paths differ."""
    if len(paths) == 1:
        raise ValueError("{member} in the output needs one background file for each member.")
    words = [re.findall(r"\d+|[^\W\d_]+|[\W_]", os.path.abspath(path)) for path in paths]
    start = _shared_length(words)
    ends = [each[start:][::-1] for each in words]
    end = _shared_length(ends)
    return ["".join(each[end:][::-1]).replace(os.sep, "_") for each in ends]


def _shared_length(lists: list[list[str]]) -> int:
    alike = [len(set(words)) == 1 for words in zip(*lists, strict=False)]
    return [*alike, False].index(False)


def protect_inputs(
    outputs: Sequence[Path], inputs: Sequence[Path], grids: Sequence[Path] = ()
) -> None:
    """Refuse outputs that are an input or one another, under any name, or cannot be written."""
    seen: dict[object, Path] = {}
    for path in inputs:
        if _identity(path) in seen:
            raise ValueError(f"{path} and {seen[_identity(path)]} are one file. List each once.")
        seen[_identity(path)] = path
    seen |= {_identity(path): path for path in grids}  # A member may serve as the grid.
    for path in outputs:
        if (other := seen.get(_identity(path))) is not None:
            role = "input" if any(other is each for each in (*inputs, *grids)) else "output"
            raise ValueError(f"{path} would overwrite the {role} {other}. Choose another name.")
        seen[_identity(path)] = path
        for folder in filter(None, map(seen.get, map(_identity, path.resolve().parents))):
            raise ValueError(f"{path} would lie within the member {folder}. Choose another name.")
        if path.parent.exists() and not (path.is_dir() and inputs[0].is_dir()):
            writable_path(path)


def _identity(path: Path) -> object:
    """The same for all hard and symbolic links to a file."""
    real = path.expanduser().resolve()  # First, as `new/../old.nc` exists only once `new` is made.
    if real.exists():
        status = real.stat()
        return status.st_dev, status.st_ino
    return real
