"""The files that hold a block of assets, and any window of the values in them."""

import mmap
import os
import weakref
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.encoding import as_given, decode, users_attrs
from panelvar._archive.manifest import MANIFEST_ATTR, VERSION_ATTR, File, Layout
from panelvar._archive.netcdf import reading
from panelvar._archive.ranges import RemotePart
from panelvar._archive.storage import Location, storage_at
from panelvar._errors import ArchiveError

_OWN_GLOBAL_ATTRS = {VERSION_ATTR, MANIFEST_ATTR, "coordinates"}


@dataclass(frozen=True)
class FolderFile:
    """A file of a folder. Its name is its checksum, so it can vanish but never change."""

    folder: Location
    file: File

    @contextmanager
    def open(self, *, whole: bool = True) -> Iterator[netCDF4.Dataset]:
        try:
            with storage_at(self.folder).open_netcdf(self.file, whole=whole) as opened:
                yield opened
        except FileNotFoundError:
            raise ArchiveError(
                f"{self.folder / self.file.file} is missing. If the archive has been updated since "
                "it was opened, open it again; if not, `panelvar verify` lists the damage"
            ) from None


class SingleFile:
    """A single-file archive as it was when opened, even once an update has taken its name."""

    def __init__(self, path: Path, checksum: str, descriptor: int | None = None) -> None:
        self.path, self.checksum, self._descriptor = path, checksum, descriptor
        self._close = None if descriptor is None else weakref.finalize(self, os.close, descriptor)

    def release(self) -> None:
        """Let go of the file, as Windows demands before another takes its name."""
        self._descriptor = None
        if self._close:
            self._close()

    def __reduce__(self) -> tuple[Any, ...]:
        return SingleFile, (self.path, self.checksum)

    def __deepcopy__(self, memo: object) -> "SingleFile":
        return self

    @contextmanager
    def open(self, *, whole: bool = True) -> Iterator[netCDF4.Dataset]:
        with reading(self.path):
            if self.path.exists():
                with netCDF4.Dataset(self.path) as file:
                    if self.checksum in str(getattr(file, MANIFEST_ATTR, "")):
                        yield file
                        return
            if self._descriptor is None or self._is_still_named(self._descriptor):
                raise ArchiveError(f"{self.path} has changed since it was opened; open it again")
            old: Any = mmap.mmap(self._descriptor, 0, access=mmap.ACCESS_READ)
            with netCDF4.Dataset(f"{self.path} (replaced)", memory=old) as file:
                yield file

    def _is_still_named(self, descriptor: int) -> bool:
        return self.path.exists() and os.path.samestat(os.fstat(descriptor), self.path.stat())


@dataclass(frozen=True)
class Piece:
    """A file that holds a block's `days`, the block's first asset being the file's `offset`."""

    file: FolderFile | SingleFile
    days: range
    offset: int = 0


@dataclass(frozen=True)
class Block:
    """Some consecutive assets. What has no time dimension is in the last piece."""

    assets: int
    pieces: tuple[Piece, ...]

    def read(
        self, variables: Mapping[str, Layout], window: Mapping[str, slice]
    ) -> dict[str, NDArray[Any]]:
        """The values within `window`, whose slices have a start and a stop, and no step."""
        assets = window.get("asset", slice(0, self.assets))
        days = window.get("time", slice(0, self.pieces[-1].days.stop))
        found: dict[str, list[NDArray[Any]]] = {name: [] for name in variables}
        for piece in self.pieces:
            first, is_last = piece.days.start, piece is self.pieces[-1]
            start, stop = max(days.start, first), min(days.stop, piece.days.stop)
            wanted = [
                name
                for name, layout in variables.items()
                if (start < stop if "time" in layout.dims else is_last)
                or (is_last and not found[name])
            ]
            if not wanted:
                continue
            place = {
                **window,
                "asset": slice(assets.start + piece.offset, assets.stop + piece.offset),
                "time": slice(start - first, max(start, stop) - first),
            }
            with piece.file.open(whole=False) as file:
                for name in wanted:
                    found[name].append(read_values(file, name, variables[name], place))
        return {
            name: np.concatenate(arrays, variables[name].dims.index("time"))
            if len(arrays) > 1
            else arrays[0]
            for name, arrays in found.items()
        }

    def load(self, labels: xr.Dataset, variables: Mapping[str, Layout]) -> xr.Dataset:
        """Some variables whole, with the coordinates and attributes of `labels`."""
        values = self.read(variables, {})
        arrays = {name: (variables[name].dims, values[name], labels[name].attrs) for name in values}
        return xr.Dataset(arrays, labels.coords, labels.attrs)


def read_values(
    file: netCDF4.Dataset | RemotePart, name: str, layout: Layout, window: Mapping[str, slice]
) -> NDArray[Any]:
    where = tuple(window.get(dim, slice(None)) for dim in layout.dims)
    if isinstance(file, RemotePart):
        stored = file.values(name, where)
    else:
        variable = file.variables[name]
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        stored = np.asarray(variable[where or ...])
    is_time = np.dtype(layout.dtype).kind in "Mm"
    return decode(stored, layout.dtype, _stored_attrs(file, name)["units"] if is_time else "")


def read_attrs(file: netCDF4.Dataset | RemotePart, name: str, layout: Layout) -> dict[str, Any]:
    return users_attrs(_stored_attrs(file, name), layout.dtype)


def _stored_attrs(file: netCDF4.Dataset | RemotePart, name: str) -> dict[str, Any]:
    return file.attrs(name) if isinstance(file, RemotePart) else file.variables[name].__dict__


def read_dataset(
    file: netCDF4.Dataset, variables: Mapping[str, Layout], window: Mapping[str, slice]
) -> xr.Dataset:
    """The named variables in memory, with the file's attributes."""
    coords: dict[Hashable, xr.Variable] = {}
    arrays: dict[Hashable, xr.Variable] = {}
    for name, layout in variables.items():
        values, attrs = read_values(file, name, layout, window), read_attrs(file, name, layout)
        (coords if layout.coordinate else arrays)[name] = xr.Variable(layout.dims, values, attrs)
    attrs = {key: value for key, value in file.__dict__.items() if key not in _OWN_GLOBAL_ATTRS}
    return xr.Dataset(arrays, coords, as_given(attrs))
