"""Find the table in delimited text: its delimiter, its header and its rows."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xletkf.core.errors import warn
from xletkf.core.units import is_unit, same_units
from xletkf.obs import names
from xletkf.obs.bulk import regular_cells
from xletkf.obs.numerals import MISSING_CELLS, STARTS_AS_NUMBER

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 1_000_000
_LONG = 100_000  # characters, from which on it pays to let pandas read the rows
_FORMAT = re.compile(r"\d*[sdn]|%?[\d.]*[sdfieg]|[AIFE]\d[\d.]*")
_COMMENT_MARKS = "#%!"
# A spreadsheet's errors begin with the same mark, but they are cells.
_COMMENT = re.compile(r"\s*(?!#(?:N/A|NV|DIV/0!|[A-Z]{3,5}[!?]|#{3,}[,;\t]))[#%!]")
_RULE = re.compile(r"[-=+|:\s]*(?:--|==)[-=+|:\s]*")
# Between blanks, `t (K)`, `"Le Mans"` and `2024-01-31 06:00` are one cell each.
_BLANK_SEPARATED = re.compile(
    r'"([^"]*)"(?!\S)|(\d+[-/.]\d+[-/.]\d+ +\d+:\S+(?: [AP]M\b)?(?: (?:UTC|GMT)\b)?'
    r"|[^\s(\[]+ ?[(\[][^)\]]*[)\]]\S*|\S+)"
)

Record = tuple[int, list[str]]


@dataclass(frozen=True)
class TextTable:
    """Cells by line number, what stood above them, and the decimal mark of any that are numbers."""

    cells: pd.DataFrame
    delimiter: str
    preamble: str
    mark: str | None = None


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    header: list[str]
    header_line: int
    first_line: int
    score: tuple[float, int]


def split_table(
    text: str, delimiter: str | None, decimal: str | None = None, words: Collection[str] = ()
) -> TextTable:
    """The table in `text`, without titles, comments, empty rows and repeated headers.

    `words` mean "missing" in every column.
    """
    if not text or text.isspace():
        raise ValueError("The file is empty.")
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character (' ' for blanks), not {delimiter!r}.")
    if hint := re.match(r'"?sep=(.)"?\W*?\n', text, re.I):  # Excel's own note of the delimiter.
        delimiter, text = delimiter or hint[1], text[hint.end() - 1 :]
    sample = _first_lines(text)
    layouts = [_layout(sample, each) for each in ([delimiter] if delimiter else _DELIMITERS)]
    layout = max(filter(None, layouts), key=lambda each: each.score, default=None)
    if layout is None:
        raise ValueError(
            "No header row was found. The table needs a row of column names, such as "
            "'lat,lon,value', above its numbers, parted by commas, semicolons, tabs or blanks."
        )
    preamble = "\n".join(sample[: layout.header_line - 1])
    if len(text) > _LONG and layout.delimiter.isascii():
        start = sum(len(line) + 1 for line in sample[: layout.first_line - 1])
        if regular := regular_cells(text, start, layout.header, layout.delimiter, decimal, words):
            cells, mark = regular
            cells.index = pd.RangeIndex(len(cells), name="line") + layout.first_line
            return TextTable(cells, layout.delimiter, preamble, mark)
    return TextTable(_cells(text, layout), layout.delimiter, preamble)


def _first_lines(text: str) -> list[str]:
    """Enough lines to hold the header, which does not follow sixty rows of one form."""
    lines = text[:_SAMPLE_CHARACTERS].split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    forms = (
        re.search(r"\d\W+\d", line) and not _COMMENT.match(line) and [*map(line.count, ",;\t|")]
        for line in lines
    )
    before, run = None, 0
    for i, form in enumerate(forms):
        before, run = form, run + 1 if form and form == before else 1
        if run == 60:
            return lines[: i + 1]
    return lines


def _records(lines: Iterator[str], delimiter: str, start: int = 1) -> Iterator[Record]:
    """Each row's first line number and its cells."""
    if delimiter == " ":
        for number, line in enumerate(lines, start):
            yield number, [quoted or bare for quoted, bare in _BLANK_SEPARATED.findall(line)]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = start
    try:
        for cells in reader:
            if start + reader.line_num > number + 1:
                _check_quotes(number, cells, delimiter)
            yield number, cells
            number = start + reader.line_num
    except csv.Error:
        raise _open_quote(number) from None


def _check_quotes(number: int, cells: list[str], delimiter: str) -> None:
    """A cell may span lines, but one that holds whole rows has swallowed them."""
    for cell in cells:
        if any(line.count(delimiter) >= max(len(cells) - 1, 1) for line in cell.split("\n")[1:]):
            raise _open_quote(number)


def _open_quote(number: int) -> ValueError:
    return ValueError(f"Line {number} opens a quote that is not closed. Close or remove it.")


def _is_comment(cells: list[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def _numbers_in(cells: list[str]) -> int:
    return sum(bool(STARTS_AS_NUMBER.match(cell)) for cell in cells)


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _layout(sample: list[str], delimiter: str) -> _Layout | None:
    """The best reading of the first lines with this delimiter, if there is one."""
    records: list[Record] = []
    for number, line in enumerate(sample, 1):  # One by one: a title may hold a stray quote.
        if len(line) < csv.field_size_limit() and not _RULE.fullmatch(line):
            records += [
                each for each in _records(iter([line]), delimiter, number) if _filled(each[1])
            ]
    found = [_layout_from(records, i, delimiter) for i in range(len(records))]
    return max(filter(None, found), key=lambda each: each.score, default=None)


def _layout_from(records: list[Record], at: int, delimiter: str) -> _Layout | None:
    """The layout whose header is the given record, scored by how well the rows below fit it."""
    line, header = records[at]
    header = _bare_header(header, delimiter)
    if _filled(header) < 2:
        return None
    # After a time, the columns may be called like stations: 02177000.
    by_station = not _numbers_in(header[:1]) and names.looks_like_time(header[0])
    by_station = by_station and not any(re.search(r"\d[-./:,]\d", cell) for cell in header)
    if 2 * _numbers_in(header) >= _filled(header) and not by_station:
        return None
    if _all_units(header):
        return None
    units, last = _heading(records, at, header, delimiter)
    below = itertools.islice(records, last + 1, None)
    rows = list(itertools.islice((each for each in below if not _is_comment(each[1])), 20))
    first_line = records[last][0] + 1
    pairs = itertools.zip_longest(header, units[: len(header)], fillvalue="")
    header = [_with_units(name, unit) for name, unit in pairs]
    known = sum(names.is_known(names.split_header(cell)[0]) for cell in header)
    if not known and (
        (_numbers_in(header) and not by_station) or not rows or not _numbers_in(rows[0][1])
    ):
        return None
    fitting = [len(row) >= len(header) and not _filled(row[len(header) :]) for _, row in rows]
    # Data that stands above a header would be lost; a later header is only a repeat.
    skipped = sum(_looks_like_data(row, header) for _, row in records[max(at - 20, 0) : at])
    if skipped == 1 and records[at - 1][0] < line - 1 and len(records[at - 1][1]) > len(header):
        skipped = 0  # One row about the station, in a table of its own.
    starts_well = not rows or _numbers_in(rows[0][1]) > 0
    fit = sum(fitting) / len(rows) if rows else 0.5
    score = (
        fit + min(known, 2) * (1 + fit) / 2 + starts_well - 5 * skipped - 0.5 * (delimiter == " ")
    )
    return _Layout(delimiter, header, line, first_line, (score, _filled(header)))


def _looks_like_data(cells: list[str], header: list[str]) -> bool:
    full = len(cells) >= len(header) and 2 * _numbers_in(cells) >= max(_filled(header), 3)
    return full and not _is_comment(cells)


def _bare_header(cells: list[str], delimiter: str) -> list[str]:
    """A header without the comment mark that NumPy puts before it, or empty cells after it."""
    header = [cell.strip() for cell in cells]
    header[0] = header[0].lstrip(_COMMENT_MARKS + " ")
    if delimiter == " " and not header[0]:
        del header[0]
    while header and not header[-1]:
        header.pop()
    return header


def _with_units(name: str, units: str) -> str:
    said = same_units(names.split_header(name)[1], units)
    return f"{name} [{units}]" if name and units and not said else name


def _is_unit(cell: str) -> bool:
    return is_unit(cell) or cell == "UTC" or " since " in cell


def _all_units(cells: list[str]) -> bool:
    return all(_is_unit(cell.strip("[]() ")) for cell in cells if cell)


def _heading(
    records: list[Record], at: int, header: list[str], delimiter: str
) -> tuple[list[str], int]:
    """The units around a header, and the last of the records that describe the columns."""
    units: list[str] | None = None
    last = at
    for i, (_, cells) in enumerate(records[at + 1 : at + 5], at + 1):
        filled = [cell.strip() for cell in cells if cell.strip()]
        formats = all(map(_FORMAT.fullmatch, filled)) and re.search(r"\d", "".join(filled))
        if formats and len(filled) == _filled(header):
            last = i
        elif units is None and (found := _units_in(cells, header, delimiter)) is not None:
            units, last = found, i
        elif _is_comment(cells):
            continue
        elif last > at and not _numbers_in(cells) and MISSING_CELLS.isdisjoint(filled):
            last = i  # A logger says here how it sampled: Avg, Smp.
        else:
            break
    if units is None and at and len(header) > 2 and records[at - 1][0] == records[at][0] - 1:
        units = _units_in(records[at - 1][1], header, delimiter, clearly=True)
    return units or [], last


def _units_in(
    row: list[str], header: list[str], delimiter: str, clearly: bool = False
) -> list[str] | None:
    """The units, if that is what a row holds. A comment must look `clearly` like them."""
    commented = _is_comment(row) and row[0].strip() != "%"
    cells = [*_bare_header(row, delimiter)] if commented else row
    units = [cell.strip().removeprefix("[").removesuffix("]") for cell in cells]
    units = [re.sub(r"^\(([^()]*)\)$|^-+$", r"\1", cell) for cell in units]
    texts = [cell for cell in units if cell.lower() not in ("", "1", "1e-3", "0.001")]
    if _numbers_in(texts) or len(row) < len(header) - 1 or names.find_role("units", header):
        return None
    if any(names.is_known(cell) and not _is_unit(cell) for cell in texts):
        return None
    count = sum(_is_unit(cell) and cell != "in" for cell in texts)
    if commented or clearly:
        fits = len(cells) == len(header) or (delimiter != " " and len(row) == len(header))
        return units if fits and count and 2 * count >= len(texts) else None
    if not texts:
        return None if _numbers_in(cells) else units
    # Units that we do not know are still no data, if the first column, a time or a name, has none.
    unknown = (not units[0] or row[-1].strip()[-1:] in ("]", ")")) and not _numbers_in(cells)
    return (
        units if count or "in" in texts or (unknown and MISSING_CELLS.isdisjoint(texts)) else None
    )


def _cells(text: str, layout: _Layout) -> pd.DataFrame:
    width = len(layout.header)
    flat: list[str] = []
    lines: list[int] = []
    short: list[int] = []
    for number, cells in _body(text, layout):
        if len(cells) != width:
            _check_width(number, cells, layout)
            short += [number] * (len(cells) < width)
            cells = (cells + [""] * width)[:width]
        flat += map(str.strip, cells)
        lines.append(number)
    if short:
        warn(
            f"{len(short)} rows have fewer than the header's {width} cells (the first on line "
            f"{short[0]}). Their last columns were taken as empty: check that none is cut off."
        )
    grid = np.array(flat, dtype=object).reshape(len(lines), width)
    return pd.DataFrame(grid, pd.Index(lines, name="line"), layout.header, dtype=object)


def _body(text: str, layout: _Layout) -> Iterator[Record]:
    """The rows below the header that hold data."""
    kept = _without_remarks(text, layout)
    notes: list[Record] = []
    for number, cells in _records(kept, layout.delimiter, layout.first_line):
        if len(cells) > 1 and cells[0] and cells[1] and not notes:
            yield number, cells
        elif _filled(cells) == 1 and cells[0].strip() and not _numbers_in(cells):
            notes.append((number, cells))
        elif _filled(cells):
            yield from notes
            notes = []
            yield number, cells
    if notes:
        warn(f"The text below the table, from line {notes[0][0]} on, was left out.")


def _without_remarks(text: str, layout: _Layout) -> Iterator[str]:
    """The lines below the header, with comments, rules and repeats of the header left blank."""
    lines = itertools.islice(io.StringIO(text), layout.header_line - 1, None)
    heading = {next(lines) for _ in range(layout.first_line - layout.header_line)}
    width = len(layout.header)
    doubtful = []
    for number, line in enumerate(lines, layout.first_line):
        if line[0].isdigit():
            yield line
        elif line in heading or _RULE.fullmatch(line):
            yield "\n"
        elif comment := _COMMENT.match(line):
            # `#12,...` could as well be the row of a station with that name.
            cells = line.split(layout.delimiter.strip() or None)
            if line[comment.end() :][:1].isalnum() and len(cells) == width and _numbers_in(cells):
                doubtful.append(number)
            yield "\n"
        else:
            yield line
    if doubtful:
        warn(
            f"{len(doubtful)} rows begin with a comment mark and were left out (the first on line "
            f"{doubtful[0]}). If the mark is part of a name, put that name in quotes."
        )


def _check_width(number: int, cells: list[str], layout: _Layout) -> None:
    width = len(layout.header)
    if _filled(cells[width:]) or layout.delimiter == " ":
        remedy = {
            " ": "Between blanks, write NaN for an empty cell and quote text that has blanks.",
            ",": "Quote the cells that hold a comma, decimal commas too.",
        }.get(layout.delimiter, "Name every column, and quote the cells that hold the delimiter.")
        raise ValueError(
            f"Line {number} has {len(cells)} cells, but the header on line {layout.header_line} "
            f"has {width}. {remedy}"
        )
