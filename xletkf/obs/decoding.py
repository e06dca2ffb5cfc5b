"""Turn a text file's bytes into text, whoever saved it."""

from __future__ import annotations

import codecs
import gzip
import re
import zlib
from pathlib import Path

from xletkf.core.errors import warn

MAX_TEXT_BYTES = 256 * 2**20

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_STRAY = re.compile(r"[\udc80-\udcff]")
_OTHER_FORMATS = {
    b"GRIB": "a GRIB file",
    b"BUFR": "a BUFR file",
    b"%PDF": "a PDF file",
}


def read_text(path: Path, encoding: str | None) -> str:
    """The file's text, with `\\n` line ends and without byte-order marks."""
    raw = _read_bytes(path)
    for start, kind in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise ValueError(
                f"This is {kind}. Save it as CSV or NetCDF, or load it yourself and pass it to "
                "observations()."
            )
    if b"obs_sequence" in raw[:24] and raw[:4].count(0) > 2:
        raise ValueError(
            "This is a binary DART obs_seq file. Write it as text with DART's obs_sequence_tool "
            "and write_binary_obs_sequence = .false."
        )
    text = _decode(raw, encoding).rstrip("\x00\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ValueError(
            f"This is neither NetCDF nor plain text: line {line} has a NUL byte. If it is text, "
            "remove that, or give its encoding=."
        )
    if "\r" in text:
        windows = text.count("\r") == text.count("\n") and not re.search(r"\r[^\n]", text[:99_999])
        text = text.replace("\r", "") if windows else re.sub(r"\r+\n|\r", "\n", text)
    return text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ")


def check_text_size(size: int) -> None:
    """Refuse more bytes than the limit."""
    if size > MAX_TEXT_BYTES:
        raise ValueError(
            f"The text is larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB. Split it by "
            "time, or load it with pandas and pass it to observations()."
        )


def _read_bytes(path: Path) -> bytes:
    check_text_size(path.stat().st_size)
    with path.open("rb") as file:
        compressed = file.peek(2)[:2] == b"\x1f\x8b"
        try:
            raw = (gzip.GzipFile(fileobj=file) if compressed else file).read(MAX_TEXT_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"The compressed file is damaged ({error}). Copy it again.") from None
    check_text_size(len(raw))
    return raw


def _decode(raw: bytes, stated: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or stated or _unmarked_utf16(raw[:2000])
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={stated!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = raw.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"Line {line} is not valid {encoding}. Save the file again as UTF-8, or give the "
                "right encoding=."
            ) from None
    return _decode_code_page(raw)


def _unmarked_utf16(head: bytes) -> str | None:
    """Mostly-ASCII text in UTF-16 has a zero in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_code_page(raw: bytes) -> str:
    """Digits, the degree sign and the micro sign are alike in all Windows code pages."""
    as_utf8 = raw.decode("utf-8", errors="surrogateescape")
    strays = len(_STRAY.findall(as_utf8))
    if len(re.findall(r"[^\x00-\x7f]", as_utf8)) > 2 * strays:  # UTF-8, with a few foreign bytes.
        text = _STRAY.sub(lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), as_utf8)
        doubtful = _STRAY.search(as_utf8)
    else:
        text = raw.decode("cp1252", errors="replace")
        doubtful = re.search(r"[^\x00-\x7f°µ\xa0]", text)
    if doubtful and "\x00" not in text:
        sample = text[max(doubtful.start() - 8, 0) : doubtful.end() + 8]
        warn(
            f"Text that is not UTF-8 was read as cp1252, which gives {sample!r}. Numbers are not "
            "affected. Give encoding= to confirm or change this."
        )
    return text
