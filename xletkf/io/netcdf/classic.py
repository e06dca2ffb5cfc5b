"""How long a classic NetCDF file must be. The library reads zeros past the end of a short one.

The layout is that of the NetCDF User's Guide, "File Format Specifications", and of CDF-5.
"""

from __future__ import annotations

import math
import os
from typing import BinaryIO

_BYTES_OF_TYPE = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """Reads the fields of a header in turn. Raises EOFError at the end of the file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._size = os.fstat(file.fileno()).st_size
        version = self.number(4) & 0xFF
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, width: int) -> int:
        field = self._file.read(width)
        if len(field) < width:
            raise EOFError
        return int.from_bytes(field, "big")

    def count(self) -> int:
        return self.number(self.count_bytes)

    def entries(self) -> range:
        """A list's entries. A damaged count cannot make it longer than the file."""
        count = self.count()
        if 4 * count > self._size:
            raise EOFError
        return range(count)

    def tagged_entries(self) -> range:
        self.number(4)
        return self.entries()

    def skip_values(self, itemsize: int = 1) -> None:
        size = _padded(self.count() * itemsize)
        if self._file.tell() + size > self._size:
            raise EOFError
        self._file.seek(size, os.SEEK_CUR)

    def skip_attributes(self) -> None:
        for _ in self.tagged_entries():
            self.skip_values()
            self.skip_values(_BYTES_OF_TYPE[self.number(4)])


def needed_size(file: BinaryIO) -> int:
    """Where the last value ends, by the header at the file's start.

    Raises:
        EOFError: The file ends within its header.
        LookupError: The header names a type or a dimension that does not exist.
    """
    header = _Header(file)
    records = header.count()
    if records == 256**header.count_bytes - 1:  # A stream, which does not state its length.
        records = 0
    lengths = []
    for _ in header.tagged_entries():
        header.skip_values()
        lengths.append(header.count())
    header.skip_attributes()
    ends, in_record = [], []
    for _ in header.tagged_entries():
        header.skip_values()
        shape = [lengths[header.count()] for _ in header.entries()]
        header.skip_attributes()
        size = _BYTES_OF_TYPE[header.number(4)] * math.prod(filter(None, shape))
        header.count()  # The stated size, which overflows for a large variable.
        end = header.number(header.offset_bytes) + size
        if 0 in shape:  # The length of the record dimension is stored as 0.
            in_record.append((end, size))
        else:
            ends.append(end)
    if records and in_record:
        sizes = [size for _, size in in_record]
        stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
        ends += [end + (records - 1) * stride for end, _ in in_record]
    return max([file.tell(), *ends])
