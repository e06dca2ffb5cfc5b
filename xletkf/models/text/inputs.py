"""A member's parameters as text: plain arrays, and numbers in templates."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xletkf.core.errors import suggest, warn
from xletkf.core.expressions import Formula, parse, require_inputs
from xletkf.obs.decoding import check_text_size, read_text

# `{{k}}` is the text `{k}`. A shell's `${k}`, and the braces of C or JSON, are no fields.
_FIELD = re.compile(r"\{(\{\w+\})\}|(?<!\$)\{([\w(-][^{}:;=\n\"']*)(?::([^{}\s]+))?\}")
_PEST_HEADER = re.compile(r"\s*[pj]tf\b[ \t]*(\S?)[^\n]*\n", re.I)
_FORTRAN_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ed]([-+]?\d+)|([-+]\d{3}))?", re.I)
_NARROW = 7  # characters, which may hold as few as two digits


def program_text(path: Path) -> str:
    """With `\\n` line ends. Bytes of any code page are kept, since columns may count."""
    check_text_size(path.stat().st_size)
    raw = path.read_bytes()
    if b"\x00" in raw:  # UTF-16, or no text at all
        return read_text(path, None)
    return re.sub(r"\r+\n|\r", "\n", raw.decode("utf-8-sig", "surrogateescape")).rstrip("\x1a")


def fortran_number(text: str) -> float | None:
    """Also as `1.5D+03` and `1.5-103`. None if it is no number."""
    if found := _FORTRAN_NUMBER.fullmatch(text):
        return float(f"{found[1]}e{found[2] or found[3] or 0}")
    return float(text) if re.fullmatch(r"[-+]?(nan|inf|infinity)", text, re.I) else None


class Scalars:
    """The single numbers of a member by name, whatever its letter case.

    An entry of a list `k` with the label `sand` is `k_sand`, and `sand` if no other list has that.
    """

    def __init__(self, member: xr.Dataset) -> None:
        found: list[tuple[str, Hashable, Any]] = []
        for name, each in member.data_vars.items():
            if each.ndim == 1:
                for label, value in zip(each[each.dims[0]].values, each.values, strict=True):
                    found.append((f"{name}_{label}", name, value))
                    found += [(label, name, value)] if isinstance(label, str) else []
        counts = Counter(called for called, _, _ in found)
        self._exact = {called: rest for called, *rest in found if counts[called] == 1}
        self._exact |= {
            str(n): [n, v.values[()]] for n, v in member.variables.items() if not v.ndim
        }
        counts = Counter(map(str.casefold, self._exact))
        self._folded = {n.casefold(): n for n in self._exact if counts[n.casefold()] == 1}
        self._fields = {name for name, each in member.data_vars.items() if each.ndim}

    def __contains__(self, name: str) -> bool:
        return name in self._exact or name.casefold() in self._folded

    def find(self, name: str) -> list[Any]:
        """The variable that holds it, and its value."""
        if name in self:
            return self._exact.get(name) or self._exact[self._folded[name.casefold()]]
        if name in self._fields:
            raise ValueError(
                f"{name!r} is not one number. Write it to a file of its own, as an array."
            )
        raise ValueError(f"no parameter is called {name!r}. {suggest(name, [*self._exact][:500])}")


class Slot(NamedTuple):
    """Where a template takes a number."""

    line: int
    formula: Formula
    style: int | str  # PEST's width, or Python's format

    def text(self, scalars: Scalars) -> str:
        formula = self.formula
        if formula.text in scalars or formula.inputs == (formula.text,):
            value = scalars.find(formula.text)[1]
        else:
            inputs = {name: xr.Variable((), scalars.find(name)[1]) for name in formula.inputs}
            value = formula.evaluate(inputs).values[()]
        if isinstance(value, np.floating) and not np.isfinite(value):
            raise ValueError(f"{formula.text} is {value}.")
        if isinstance(self.style, int):
            return fitted(float(value), self.style)
        return format(value.item(), self.style) if isinstance(value, np.generic) else str(value)


def fitted(value: float, width: int) -> str:
    """As many digits as there is room for, and always a point: Fortran would imply its own.

    Examples:
        >>> fitted(1234.56789, 8), fitted(-1.23456789e-7, 8), fitted(2, 4)
        ('1234.568', '-1.23e-7', '2.00')
    """
    for digits in range(min(width, 17), 0, -1):
        plain = f"{value:#.{digits}g}"
        bare = re.sub(r"^(-?)0\.", r"\1.", plain)
        for text in (plain, bare, f"{value:#.{digits - 1}e}"):
            if len(text := re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", text)) <= width:
                return text.rjust(width)
    raise ValueError(f"{value:g} does not fit into {width} characters. Widen the field.")


@dataclass(frozen=True)
class Template:
    """An input file with fields, as `{name}` or as PEST marks them."""

    path: Path
    parts: tuple[str | Slot, ...]

    @classmethod
    def read(cls, path: Path) -> Template:
        text = program_text(path)
        header = _PEST_HEADER.match(text)
        try:
            parts = tuple(_pest_parts(text, header) if header else _brace_parts(text))
        except ValueError as error:
            raise ValueError(f"{path}, {error}") from None
        slots = [each for each in parts if isinstance(each, Slot)]
        if not (slots or header):
            raise ValueError(
                f"The template {path} has no field. Write one as {{name}}, or begin the file with "
                "'ptf ~' and write it as ~ name ~."
            )
        if narrow := [s for s in slots if isinstance(s.style, int) and s.style < _NARROW]:
            warn(
                f"{path}, line {narrow[0].line}: the field of {narrow[0].formula.text!r} is only "
                f"{narrow[0].style} characters wide, so the program gets few of its digits."
            )
        return cls(path, parts)

    def filled(self, scalars: Scalars) -> str:
        pieces = []
        for part in self.parts:
            try:
                pieces.append(part if isinstance(part, str) else part.text(scalars))
            except ValueError as error:
                raise ValueError(f"{self.path}, line {part.line}: {error}") from None  # type: ignore[union-attr]
        return "".join(pieces)

    def variables(self, scalars: Scalars) -> set[Hashable]:
        """Those of the member that it takes numbers from."""
        formulas = [each.formula for each in self.parts if isinstance(each, Slot)]
        names = [n for f in formulas for n in ([f.text] if f.text in scalars else f.inputs)]
        return {scalars.find(name)[0] for name in names}


def _pest_parts(text: str, header: re.Match[str]) -> Iterator[str | Slot]:
    marker, first = header[1], header[0].count("\n")
    if not marker or marker.isalnum():
        raise ValueError(
            f"line {first}: 'ptf' must be followed by the fields' mark, as in 'ptf ~'."
        )
    for number, line in enumerate(re.findall(r".*\n|.+", text[header.end() :]), first + 1):
        pieces = line.split(marker)
        if len(pieces) % 2 == 0 or not all(map(str.strip, pieces[1::2])):
            raise ValueError(f"line {number}: each pair of {marker} must hold a parameter's name.")
        for at, piece in enumerate(pieces):
            yield Slot(number, Formula.stored(piece.strip()), len(piece) + 2) if at % 2 else piece


def _brace_parts(text: str) -> Iterator[str | Slot]:
    end, line = 0, 1
    for found in _FIELD.finditer(text):
        escaped, inside, style = found.groups()
        yield (before := text[end : found.start()])
        end, line = found.end(), line + before.count("\n")
        if escaped or not re.search(r"(?<![\d.])[^\W\d]", inside):  # such as {1, 2e3}
            yield escaped or found[0]
            continue
        try:
            formula = parse(inside)
        except ValueError as error:
            if not re.fullmatch(r"[\w.-]+", inside):  # `lambda` and `2a` can still be names
                raise ValueError(f"line {line}: {error}") from None
            formula = Formula.stored(inside)
        yield Slot(line, formula, style or "")
    yield text[end:]


def array_texts(
    name: str, formula: Formula, member: xr.Dataset, inactive: float
) -> Iterator[tuple[str, str]]:
    """Each file's name and text. A dimension that the name has, as `{layer}`, gives a file each."""
    require_inputs(formula, member.variables)
    field = formula.evaluate(member.variables).astype(float)
    land = xr.Variable((), False)
    for each in formula.inputs:
        land = land | member.variables[each].isnull()
    if not (np.isfinite(field) | land).all():
        raise ValueError(f"{formula.text!r} is not finite everywhere, so {name} cannot be written.")
    field = field.where(np.isfinite(field), inactive)
    apart = re.findall(r"\{(\w+)[^{}]*\}", name)
    for dim in set(apart) - set(field.dims):
        raise ValueError(f"{formula.text!r} has no dimension {dim!r}. {suggest(dim, field.dims)}")
    gap = "," if name.lower().endswith(".csv") else " "
    for at in itertools.product(*(range(field.sizes[dim]) for dim in apart)):
        where = dict(zip(apart, at, strict=True))
        values = field.isel(where).values
        rows = values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1).tolist()
        row = gap.join(["%.12e"] * len(rows[0])) + "\n"
        labels = {dim: member[dim].values[n] for dim, n in where.items()}
        yield name.format(**labels), "".join(row % tuple(each) for each in rows)


def read_array(path: Path, sizes: Mapping[Any, int]) -> np.ndarray:
    """Numbers in the order of the rows, however they are wrapped. `3*1.5` is three of them."""
    numbers: list[float] = []
    wanted, text = math.prod(sizes.values()), read_text(path, None)
    # Beside semicolons or tabs a comma is the decimal mark, unless there are points.
    text = text.replace(",", ".") if re.search("[;\t]", text) and "." not in text else text
    for line, words in enumerate(text.split("\n"), 1):
        for word in re.findall(r"[^\s,;\"]+", re.split("[#!]", words)[0]):
            count, _, number = word.rpartition("*")
            value = fortran_number(number)
            if value is None or not (count or "1").isdecimal():
                raise ValueError(f"{path}, line {line}: {word!r} is not a number.")
            if len(numbers) + int(count or 1) > wanted:
                raise ValueError(
                    f"{path}, line {line}: there are more than the {wanted} numbers of the grid "
                    f"{dict(sizes)}. Remove any header, and write decimals with a point."
                )
            numbers += [value] * int(count or 1)
    if len(numbers) < wanted:
        raise ValueError(f"{path} has {len(numbers)} numbers, but the grid is {dict(sizes)}.")
    return np.reshape(numbers, tuple(sizes.values()))
