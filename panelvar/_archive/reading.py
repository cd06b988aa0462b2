"""Open an archive as a lazy Dataset."""

import os
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray

from panelvar._archive.manifest import Layout
from panelvar._archive.opening import Archive, as_path, load_archive, load_manifest
from panelvar._archive.stored import Block
from panelvar._errors import ArchiveError


def open_archive(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open what `save`, `update` or `panelvar run` wrote, be it a single file or a folder.

    Args:
        path: The file or the folder.

    Returns:
        The Dataset as it was saved, lazy and chunked by asset. Selecting an asset or a day reads
        little else. It goes on showing the archive as it was when opened while an update runs,
        and after it.

    Raises:
        ArchiveError: The path holds no archive, a half-written one, one of a newer format, or one
            with a file missing or cut short. Damaged values raise it when they are read.

    Examples:
        >>> import tempfile
        >>> from panelvar import save
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(xr.Dataset({"returns": (("asset", "time"), [[0.01, -0.02]])}), folder)
        ...     open_archive(folder)["returns"].values
        array([[ 0.01, -0.02]])
    """
    return as_dataset(load_whole_archive(path))


def load_whole_archive(path: str | os.PathLike[str]) -> Archive:
    """`load_archive`, refusing a folder that lacks a part or has one of the wrong size."""
    while True:
        archive = load_archive(as_path(path))
        damage = next(_damage_at_a_glance(archive), None)
        if damage is None:
            return archive
        if load_manifest(archive.path)[0] == archive.manifest:  # no update came between
            raise ArchiveError(f"{damage}; `panelvar verify` lists all damage")


def as_dataset(archive: Archive) -> xr.Dataset:
    sizes = tuple(block.assets for block in archive.blocks)
    starts = tuple(assets.start for assets in archive.slices)
    token = tokenize(str(archive.path), archive.manifest.checksum)
    arrays = {}
    for name, layout in archive.data_variables.items():
        blank = archive.template.variables[name]
        lazy = da.from_array(
            _StoredArray(name, layout, blank.shape, archive.blocks, starts),
            tuple(sizes if dim == "asset" else (size,) for dim, size in blank.sizes.items()),
            name=f"read-{name}-{token}",
            meta=np.empty((0,) * blank.ndim, blank.dtype),
        )
        arrays[name] = xr.Variable(layout.dims, lazy, blank.attrs)
    return xr.Dataset(arrays, archive.template.coords, archive.template.attrs)


def _damage_at_a_glance(archive: Archive) -> Iterator[str]:
    for part in (part for block in archive.manifest.blocks for part in block.parts):
        path = archive.path / part.file
        try:
            size = path.stat().st_size
        except FileNotFoundError:
            yield f"{path} is missing"
        else:
            if size != part.bytes:
                yield f"{path} has {size:,} bytes, and should have {part.bytes:,}"


@dataclass(frozen=True)
class _StoredArray:
    """One variable. Dask hands a user's selection down to `__getitem__`."""

    name: str
    layout: Layout
    shape: tuple[int, ...]
    blocks: tuple[Block, ...]
    starts: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.layout.dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __dask_tokenize__(self) -> object:
        return self.name, id(self)

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray[Any]:
        """Read the smallest box that holds the selection, and select within that."""
        window: dict[str, slice] = {}
        within = []
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        for dim, size, item in zip(self.layout.dims, self.shape, key, strict=True):
            chosen = np.arange(size)[item]
            low, high = (int(chosen.min()), int(chosen.max()) + 1) if chosen.size else (0, 0)
            window[dim] = slice(low, high)
            within.append(slice(None, None, item.step) if isinstance(item, slice) else chosen - low)
        return np.asarray(self._read(window)[(*within, ...)])

    def _read(self, window: dict[str, slice]) -> NDArray[Any]:
        shape = [span.stop - span.start for span in window.values()]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        assets = window.get("asset", slice(0, 1))
        number = bisect_right(self.starts, assets.start) - 1  # a chunk lies within one block
        first = self.starts[number]
        window = window | {"asset": slice(assets.start - first, assets.stop - first)}
        return self.blocks[number].read({self.name: self.layout}, window)[self.name]
