"""PEST's instruction files, which say where the numbers stand in a program's output.

As in PEST++ and pyEMU, a comma parts numbers like a blank, and letter case does not matter.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from xletkf.models.text.inputs import fortran_number, program_text

_INSTRUCTION = re.compile(
    r"(?P<l>l)(?P<lines>[1-9]\d*)|(?P<t>t)(?P<column>[1-9]\d*)|(?P<w>w)|!(?P<free>[^!]+)!"
    r"|(?:\[(?P<fixed>[^\]]+)\]|\((?P<near>[^)]+)\))(?P<first>[1-9]\d*):(?P<last>\d+)"
)
_TO_NEXT_WORD, _WORD = re.compile(r"[^\s,]*[\s,]+(?=[^\s,])"), re.compile(r"[^\s,]+")
_READS = ("free", "fixed", "near")


class Instruction(NamedTuple):
    """One step through the output."""

    kind: str  # l, t, w, marker, or one of _READS
    text: str  # the marker, or the observation's name
    first: int  # the lines to go down, or a column, from 1
    last: int
    line: int  # of the instruction file


@dataclass(frozen=True)
class Instructions:
    """An instruction file. Each row begins with a move to another line of the output."""

    path: Path
    rows: tuple[tuple[Instruction, ...], ...]

    @classmethod
    def read(cls, path: Path) -> Instructions:
        lines = [
            (n, s) for n, s in enumerate(program_text(path).lower().split("\n"), 1) if s.strip()
        ]
        header = re.fullmatch(r"\s*[pj]if\s+([^\w\s\[\]():!&])\s*", lines[0][1] if lines else "")
        if header is None:
            raise ValueError(f"{path} must begin with 'pif' and the markers' sign, as in 'pif ~'.")
        sign = re.escape(header[1])
        rows: list[list[Instruction]] = []
        seen: set[str] = set()
        for number, line in lines[1:]:
            words = re.findall(rf"{sign}[^{sign}]*{sign}?|[^\s{sign}]+", line)
            goes_on = words[0] == "&" and bool(rows)
            try:
                row = [_instruction(word, header[1], number) for word in words[goes_on:]]
                if not goes_on and row[0].kind not in ("l", "marker"):
                    raise ValueError("a line must begin with a move down, as l1, or a marker.")
                for each in (each for each in row if each.kind in _READS and each.text != "dum"):
                    if each.text in seen:
                        raise ValueError(f"{each.text!r} is read for the second time.")
                    seen.add(each.text)
            except ValueError as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
            rows += [rows.pop() + row if goes_on else row]
        return cls(path, tuple(map(tuple, rows)))

    @property
    def names(self) -> list[str]:
        return [i.text for row in self.rows for i in row if i.kind in _READS and i.text != "dum"]

    def follow(self, output: Path) -> dict[str, float]:
        """The numbers in the output, by their names in lower case."""
        cursor = _Cursor(program_text(output).lower().removesuffix("\n").split("\n"))
        for row in self.rows:
            try:
                cursor.follow(row)
            except ValueError as error:
                raise ValueError(
                    f"{output}, line {min(cursor.line + 1, len(cursor.lines))}: {error}, at the "
                    f"instruction on line {cursor.doing.line} of {self.path.name}"
                ) from None
        return cursor.found


def _instruction(word: str, sign: str, line: int) -> Instruction:
    if word[0] == sign:
        if len(word) < 3 or word[-1] != sign:
            raise ValueError(f"the marker {word.strip()!r} is empty or is not closed.")
        return Instruction("marker", word[1:-1], 0, 0, line)
    found = _INSTRUCTION.fullmatch(word)
    if found is None or int(found["first"] or 0) > int(found["last"] or 0):
        raise ValueError(f"{word!r} is no instruction, such as l1, w, t9, !a!, [a]1:9 or (a)1:9.")
    kind = next(each for each in ("l", "t", "w", *_READS) if found[each])
    first = found["lines"] or found["column"] or found["first"] or 0
    return Instruction(kind, found[kind], int(first), int(found["last"] or 0), line)


class _Cursor:
    """A place in the output, which only moves forward."""

    doing: Instruction

    def __init__(self, lines: list[str]) -> None:
        self.lines, self.line, self.column = lines, -1, 0
        self.found: dict[str, float] = {}

    def follow(self, row: tuple[Instruction, ...]) -> None:
        self.doing = row[0]
        leading = next((n for n, each in enumerate(row) if each.kind != "marker"), len(row))
        if leading:
            self._search([each.text for each in row[:leading]])
        for at, step in enumerate(row[leading:], leading):
            self.doing = step
            if step.kind == "l":
                self.line, self.column = self.line + step.first, 0
                if self.line >= len(self.lines):
                    raise ValueError("the file ends too soon")
            elif step.kind in _READS:
                ends = [each.text for each in row[at + 1 : at + 2] if each.kind == "marker"]
                self._read(step, ends)
            else:
                self._move(step)

    def _search(self, markers: list[str]) -> None:
        """Go to the next line that has them all, in this order."""
        pattern = re.compile(".*?".join(map(re.escape, markers)))
        for line in range(self.line + 1, len(self.lines)):
            if found := pattern.search(self.lines[line]):
                self.line, self.column = line, found.end()
                return
        raise ValueError(f"no later line has {' and '.join(map(repr, markers))}")

    def _move(self, step: Instruction) -> None:
        text = self.lines[self.line]
        if step.kind == "t":
            self.column = step.first
        elif step.kind == "w" and (found := _TO_NEXT_WORD.match(text, self.column)):
            self.column = found.end()
        elif step.kind == "marker" and (at := text.find(step.text, self.column)) >= 0:
            self.column = at + len(step.text)
        else:
            sought = "another word" if step.kind == "w" else repr(step.text)
            raise ValueError(f"the line ends without {sought}")

    def _read(self, step: Instruction, ends: list[str]) -> None:
        text = self.lines[self.line]
        start, stop = max(self.column, step.first - 1), step.last
        if step.kind == "fixed":
            start = step.first - 1
        else:
            # A number that begins left of its columns is still read whole.
            while start > self.column and re.fullmatch(r"[^\s,]{2}", text[start - 1 : start + 1]):
                start -= 1
            word = _WORD.search(text, start)
            found = word is not None and (step.kind == "free" or word.start() < step.last)
            start, stop = word.span() if word and found else (start, start)
            for marker in ends:
                stop = at if (at := text.find(marker, start + 1, stop + len(marker))) > 0 else stop
        self.column, written = stop, text[start:stop].strip()
        if step.text != "dum" or (step.kind == "free" and not written):
            if (value := fortran_number(written)) is None:
                there = f"{written!r} is no number" if written else "there is no number"
                raise ValueError(f"{there} for {step.text!r}")
            self.found[step.text] = value
