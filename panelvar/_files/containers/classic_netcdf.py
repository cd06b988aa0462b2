"""Notice that a classic netCDF file is cut short: the library reads what is missing as zeros."""

from math import prod
from pathlib import Path
from typing import BinaryIO

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_length(path: Path) -> None:
    """Raise `ValueError` if a CDF-1, CDF-2 or CDF-5 file is shorter than its header says."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        start = stream.read(4)
        if start[:3] == b"CDF" and size < (needed := _Header(stream, start[3], size).data_end()):
            raise ValueError(f"it has {size:,} of {needed:,} bytes")


class _Header:
    """A reader of a file's header, as the NetCDF Classic Format Specification lays it out."""

    def __init__(self, stream: BinaryIO, version: int, size: int) -> None:
        self._stream, self._size = stream, size
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def data_end(self) -> int:
        """Return the length in bytes that the file must have to hold its variables."""
        records = self._number()
        lengths = []
        for _ in self._entries():
            self._skip(self._number())  # the name
            lengths.append(self._number())
        self._skip_attributes()
        ends, per_record = [0], []
        for _ in self._entries():
            self._skip(self._number())
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * prod(filter(None, shape))
            self._number()  # the size again, which overflows for a large variable
            begin = self._number(self._offset_bytes)
            if shape[:1] == [0]:
                per_record.append((begin, size))
            else:
                ends.append(begin + size)
        sizes = [size for _, size in per_record]
        stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
        if 0 < records < 256**self._count_bytes - 1:  # the largest means "not counted"
            ends += [begin + (records - 1) * stride + size for begin, size in per_record]
        return max(ends)

    def _number(self, width: int = 0) -> int:
        width = width or self._count_bytes
        if len(digits := self._stream.read(width)) < width:
            raise ValueError("it ends within its header")
        return int.from_bytes(digits, "big")

    def _entries(self) -> range:
        self._number(4)  # what kind of list it is
        return range(self._number())

    def _skip(self, size: int) -> None:
        self._stream.seek(min(_padded(size), self._size), 1)

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip(self._number())
            self._skip(_TYPE_BYTES[self._number(4)] * self._number())


def _padded(size: int) -> int:
    return size + -size % 4
