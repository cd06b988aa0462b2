"""Read a window of a part on S3, fetching little but the tiles that hold it.

A netCDF-4 file is an HDF5 file, and h5py, unlike the netCDF library, reads through our own code.
"""

import io
from bisect import bisect_right
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from panelvar._archive.manifest import File
from panelvar._io.buckets import connected

_PAGE_BYTES = 2**12
_HDF5_ATTRS = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"}


class RemotePart:
    def __init__(self, address: str, file: File) -> None:
        import h5py

        self._bytes = _RemoteBytes(address, file)
        self._file = h5py.File(self._bytes, "r")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    def attrs(self, name: str) -> dict[str, Any]:
        """As the netCDF library gives them."""
        stored = self._file[name].attrs
        names = [key for key in stored if key not in _HDF5_ATTRS and not key.startswith("_Netcdf4")]
        return {key: _as_netcdf(stored[key]) for key in names}

    def values(self, name: str, where: tuple[slice, ...]) -> NDArray[Any]:
        variable = self._file[name]
        if variable.chunks:
            tiles: list[Any] = []
            variable.id.chunk_iter(tiles.append)
            spans = [range(size)[span] for size, span in zip(variable.shape, where, strict=False)]
            self._bytes.fetch(
                sorted(
                    (tile.byte_offset, tile.byte_offset + tile.size)
                    for tile in tiles
                    if all(map(_overlap, spans, tile.chunk_offset, variable.chunks))
                )
            )
        return np.asarray(variable[where or ...])


class _RemoteBytes(io.RawIOBase):
    """Tiles are fetched ahead, all at once. The file's own structure comes by the page."""

    def __init__(self, address: str, file: File) -> None:
        self._address, self._file, self._position = address, file, 0
        self._starts: list[int] = []
        self._tiles: list[Any] = []

    def fetch(self, ranges: list[tuple[int, int]]) -> None:
        self._starts, self._tiles = [start for start, _ in ranges], []
        if ranges:
            ends = [end for _, end in ranges]
            with connected(self._address) as store:
                self._tiles = store.get_ranges(
                    self._file.file, starts=self._starts, ends=ends, coalesce=_PAGE_BYTES
                )

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.bytes)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._file.bytes)
        tile = bisect_right(self._starts, start) - 1
        if tile >= 0 and stop <= self._starts[tile] + len(self._tiles[tile]):
            first, content = self._starts[tile], memoryview(self._tiles[tile])
        else:
            first = start - start % _PAGE_BYTES
            pages = (_page(self._address, self._file, at) for at in range(first, stop, _PAGE_BYTES))
            content = memoryview(b"".join(pages))
        content = content[start - first : stop - first]
        memoryview(buffer).cast("B")[: len(content)] = content
        self._position += len(content)
        return len(content)


@lru_cache(maxsize=4096)
def _page(address: str, file: File, start: int) -> bytes:
    """A file is named after its checksum, so a page is never out of date."""
    with connected(address) as store:
        end = min(start + _PAGE_BYTES, file.bytes)
        return bytes(store.get_range(file.file, start=start, end=end))


def _overlap(span: range, first: int, size: int) -> bool:
    return max(span.start, first) < min(span.stop, first + size)


def _as_netcdf(value: Any) -> Any:
    if type(value).__name__ == "Empty":
        return "" if value.dtype.kind in "SO" else np.empty(0, value.dtype)
    items = np.atleast_1d(value)
    if items.dtype.kind not in "SOU":
        return items[0] if len(items) == 1 else items
    texts = [item.decode() if isinstance(item, bytes) else item for item in items.tolist()]
    return texts[0] if len(texts) == 1 else texts
