"""Write a Dataset to netCDF, whole or a block of assets at a time.

xarray's own writer takes a cluster-wide lock for each file, and its encoding may change with its
version; an archive's may not.
"""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from panelvar._archive.encoding import (
    as_given,
    check_attrs,
    check_storable,
    encode,
    is_daily_forecast,
    users_attrs,
    with_cf_units,
    with_defaults,
)
from panelvar._archive.manifest import FORMAT_VERSION, MANIFEST_ATTR, PACKED, VERSION_ATTR
from panelvar._errors import ArchiveError, InputError

# HDF5 is not safe for threads. The lock is xarray's, which may be reading the input meanwhile.
LIBRARY_LOCK: Any = NETCDF4_PYTHON_LOCK

_Declared: TypeAlias = "tuple[netCDF4.Variable[Any], NDArray[Any]]"
"""A variable of a file, and the values that it is to store."""

_TILE_CELLS, _TILE_DAYS, _COMPRESSED_TILE_CELLS = 4096, 800, 16384
_CACHE_BYTES = 2**21
_PROBE_BYTES = 2**22
_CF_ATTRS = {
    "Conventions": "CF-1.11",
    "title": "panelvar archive",
    "history": "written by panelvar",
}


class NetcdfWriter:
    """Fills a new file. `put` may be called from several threads."""

    def __init__(
        self, file: netCDF4.Dataset, dataset: xr.Dataset, block_size: int, compact: bool
    ) -> None:
        self._file, self._dataset = file, dataset
        # How dates and text are stored depends on their values, so they wait for the last block.
        self._waiting: dict[Hashable, NDArray[Any]] = {}
        self._tiles: dict[Hashable, Any] = {}
        with LIBRARY_LOCK:
            labels = _declare_labels(file, dataset)
            for name, array in _data_variables(dataset):
                if array.dtype.kind in "MmUO" and block_size:
                    self._waiting[name] = np.empty(array.shape, array.dtype)
                elif array.dtype.kind in "MmUO":
                    labels.append(_declare(file, dataset, name, array.to_numpy()))
                else:
                    dtype = np.float32 if compact and is_daily_forecast(array) else array.dtype
                    made, _ = _declare(file, dataset, name, np.empty(0, dtype), block_size, compact)
                    self._tiles[name] = made.chunking()
            file.setncattr(VERSION_ATTR, np.int32(FORMAT_VERSION))
            _fill(labels)

    def put(self, block: xr.Dataset, first_asset: int = 0) -> None:
        """Store a block that is in memory."""
        for name, array in _data_variables(block):
            if first_asset and "asset" not in array.dims:
                continue
            corner = [first_asset if dim == "asset" else 0 for dim in array.dims]
            if name in self._waiting:
                where = tuple(map(slice, corner, np.add(corner, array.shape).tolist()))
                self._waiting[name][where] = array.to_numpy()
            if name not in self._tiles:
                continue
            slabs = list(_slabs_with_values(array, corner, self._tiles[name]))
            with LIBRARY_LOCK:
                if not self._file.isopen():  # another thread's task has failed
                    return
                for start, values in slabs:
                    _put(self._file.variables[str(name)], start, values)

    def finish(self) -> None:
        with LIBRARY_LOCK:
            waiting = self._waiting.items()
            _fill([_declare(self._file, self._dataset, name, values) for name, values in waiting])
            self._file.close()


def as_storable(risk: xr.Dataset) -> xr.Dataset:
    """Return the Dataset with its labels in NumPy arrays, or refuse what netCDF cannot hold."""
    if not isinstance(risk, xr.Dataset):
        raise InputError(f"save takes a Dataset and then a path; got {type(risk).__name__} first")
    if risk.sizes.get("asset") == 0 or not risk.data_vars:
        raise InputError("there is nothing to save: the Dataset has no assets or no variables")
    for dim, index in risk.indexes.items():
        if isinstance(index, pd.MultiIndex):
            raise InputError(f"{dim} has several levels of labels; use .reset_index() first")
        if getattr(index, "tz", None):
            raise InputError(f"{dim} has a time zone; drop it with tz_localize(None)")
    attrs = {k: value for k, value in risk.attrs.items() if k not in (VERSION_ATTR, MANIFEST_ATTR)}
    check_attrs("the Dataset", attrs)
    variables = {}
    for name, variable in risk.variables.items():
        if name in risk.coords or isinstance(variable.dtype, pd.api.extensions.ExtensionDtype):
            variable = xr.Variable(variable.dims, variable.to_numpy(), variable.attrs)
        for label in (name, *variable.dims):
            check_storable(label, variable.dtype)
        check_attrs(str(name), variable.attrs)
        if variable.dtype.kind == "O" and variable.chunks is None:
            encode(str(name), variable.to_numpy())  # refuses all but text
        variables[name] = variable
    coords = {name: variables.pop(name) for name in risk.coords}
    return xr.Dataset(variables, coords, attrs)


@contextmanager
def new_file(
    path: Path, dataset: xr.Dataset, block_size: int = 0, *, compact: bool = False
) -> Iterator[NetcdfWriter]:
    """Create a file with the labels of `dataset` and room for its variables.

    Without a `block_size`, `dataset` is the one block, in memory. A failure removes the file.
    """
    file = None
    try:
        with _naming_the_cause(path):
            with LIBRARY_LOCK:
                file = netCDF4.Dataset(path, "w")
            writer = NetcdfWriter(file, dataset, block_size, compact)
            yield writer
            writer.finish()
    except BaseException:
        with LIBRARY_LOCK, suppress(RuntimeError, OSError):
            if file is not None and file.isopen():
                file.close()
        path.unlink(missing_ok=True)
        raise


def write_whole(path: Path, dataset: xr.Dataset, *, compact: bool = False) -> None:
    with new_file(path, dataset, compact=compact) as writer:
        writer.put(dataset)


def add_to_file(path: Path, groups: Mapping[str, xr.Dataset], attrs: Mapping[str, str]) -> None:
    """Give a file that has been written further groups and global attributes."""
    with _naming_the_cause(path), LIBRARY_LOCK, netCDF4.Dataset(path, "a") as file:
        declared = []
        for name, dataset in groups.items():
            group = file.createGroup(name)
            declared += _declare_labels(group, dataset)
            declared += [
                _declare(group, dataset, k, x.to_numpy()) for k, x in _data_variables(dataset)
            ]
        file.setncatts(attrs)
        _fill(declared)


def add_packed(path: Path, size: int, pieces: Iterable[bytes]) -> None:
    """Give a file the group of its packed tables. The `pieces` may be read as they are needed."""
    with _naming_the_cause(path):
        with LIBRARY_LOCK:
            file = netCDF4.Dataset(path, "a")
        try:
            with LIBRARY_LOCK:
                group, start = file.createGroup(PACKED), 0
                axis = group.createDimension("packed_byte", size)
                variable = group.createVariable("bytes", "u1", [axis], fill_value=False)
                variable.long_name = "packed tables"
            for piece in pieces:
                with LIBRARY_LOCK:
                    variable[start : start + len(piece)] = np.frombuffer(piece, np.uint8)
                start += len(piece)
        finally:
            with LIBRARY_LOCK:
                file.close()


@contextmanager
def reading_netcdf(path: object) -> Iterator[None]:
    """Hold the library's lock, and name the file if it cannot be read."""
    try:
        with LIBRARY_LOCK:
            yield
    except (ArchiveError, MemoryError, FileNotFoundError):
        raise
    except (OSError, RuntimeError, LookupError, ValueError, AttributeError) as error:
        reason = re.sub(r"^\[Errno -?\d+\] |: '.*'$", "", str(error))
        if isinstance(error, PermissionError):
            raise ArchiveError(f"cannot read {path}: {reason}") from error
        raise ArchiveError(f"{path} is cut short or damaged ({reason})") from error


@contextmanager
def _naming_the_cause(path: Path) -> Iterator[None]:
    """Raise the system's reason for a failed write, such as a full disk.

    HDF5 hides that reason, so one more write is tried, which makes the system give it.
    """
    try:
        yield
    except (RuntimeError, OSError) as error:
        if "NetCDF" not in str(error) and not isinstance(error, PermissionError):
            raise
        with path.open("ab") as file:
            file.write(bytes(_PROBE_BYTES))
        raise OSError(str(error)) from error


def _data_variables(dataset: xr.Dataset) -> list[tuple[Hashable, xr.Variable]]:
    return [(name, dataset.variables[name]) for name in dataset.data_vars]


def _labels(dataset: xr.Dataset, array: xr.Variable) -> list[str]:
    """Name the coordinates of an array that are no dimension. CF wants them in an attribute."""
    others = (name for name in dataset.coords if name not in dataset.dims)
    return [str(name) for name in others if set(dataset.variables[name].dims) <= set(array.dims)]


def _declare_labels(group: netCDF4.Dataset, dataset: xr.Dataset) -> list[_Declared]:
    """Declare the dimensions and the coordinates, and write the attributes."""
    for dim, size in dataset.sizes.items():
        group.createDimension(str(dim), size)
    declared = [
        _declare(group, dataset, k, x.to_numpy()) for k, x in dataset.coords.variables.items()
    ]
    group.setncatts(with_defaults(as_given(dataset.attrs), {} if group.parent else _CF_ATTRS))
    used = {name for _, array in _data_variables(dataset) for name in _labels(dataset, array)}
    if unused := [str(name) for name in dataset.coords if name not in {*used, *dataset.dims}]:
        group.setncattr("coordinates", " ".join(unused))
    return declared


def _fill(declared: Sequence[_Declared]) -> None:
    """Write the values of variables, once all are declared.

    The library goes through the whole file's structure at each write that follows a declaration.
    """
    for variable, stored in declared:
        _put(variable, [0] * stored.ndim, stored)


def _put(variable: Any, corner: Sequence[int], values: NDArray[Any]) -> None:
    """Write a box of values. Indexing the variable would cost more than writing several tiles."""
    if values.size:
        values = np.atleast_1d(values)
        variable._put(values, corner or [0], list(values.shape), [1] * values.ndim)


def _declare(
    group: netCDF4.Dataset,
    dataset: xr.Dataset,
    name: Hashable,
    values: NDArray[Any],
    block_size: int = 0,
    compact: bool = False,
) -> _Declared:
    """Create a variable with its tiles, compression and attributes, and encode its `values`.

    `values` may be empty, if only their dtype is known yet. No tile spans blocks of `block_size`.
    """
    array = dataset.variables[name]
    stored, attrs = encode(str(name), values)
    sizes = {str(dim): size for dim, size in array.sizes.items()}
    # Compressing floats would add a third to a run's time, and a few values gain nothing by it.
    is_plain = (stored.dtype.kind == "f" and not compact) or array.size < _TILE_CELLS // 2
    in_block = {"asset": block_size} if block_size and "asset" in sizes else {}
    chunks = _tile_shape(sizes | in_block, is_plain)
    if stored.dtype.kind == "S":
        width = stored.shape[-1]
        sizes[group.createDimension(f"{name}_characters", width).name] = width
        chunks.append(width)
    compression = {} if is_plain else {"compression": "zlib", "complevel": 1}
    if not is_plain and stored.dtype.kind == "f":
        # A PIT is mostly one of a few hundred ranks, which shuffling would tear apart.
        compression |= {"complevel": 4, "shuffle": name != "pit"}
    storage: dict[str, Any] = {"chunksizes": chunks, "chunk_cache": _CACHE_BYTES, **compression}
    if array.dims == (name,) and not pd.isna(values).any():
        attrs.pop("_FillValue", None)  # CF allows an axis none
    variable = group.createVariable(
        str(name),
        stored.dtype,
        tuple(sizes),
        fill_value=attrs.pop("_FillValue", None),
        fletcher32=bool(sizes),
        **(storage if sizes else {}),
    )
    labels = _labels(dataset, array)
    if labels and name in dataset.data_vars:
        attrs["coordinates"] = " ".join(labels)
    given = users_attrs(array.attrs, values.dtype.str)
    names = {"long_name": str(name)}
    if values.dtype.kind == "M":
        names["units_metadata"] = "leap_seconds: none"
        if name == "time":
            names["standard_name"] = "time"
    is_ours = "panelvar_version" in dataset.attrs or group.parent
    variable.setncatts(with_defaults(with_cf_units(given) if is_ours else given, names) | attrs)
    return variable, stored


def _tile_shape(sizes: Mapping[str, int], is_plain: bool) -> list[int]:
    """Return the shape of a variable's tiles, in which one asset and one day are quick to read.

    Over a long time, a tile that is not compressed has one asset and one model. It then need not
    be written while the asset is not listed.
    """
    shape = dict.fromkeys(sizes, 1)
    dims = [dim for dim in dict.fromkeys(["time", "asset", *reversed(shape)]) if dim in sizes]
    if sizes.get("time", 0) > _TILE_DAYS:
        dims = [dim for dim in dims if dim in ("time", "level" if is_plain else "asset")]
    room = _TILE_CELLS if is_plain else _COMPRESSED_TILE_CELLS
    for dim in dims:
        size = max(1, sizes[dim])
        tiles = -(-size // (_TILE_DAYS if dim == "time" else room))
        shape[dim] = -(-size // tiles)  # even tiles, since the last takes a whole one's space
        room //= shape[dim]
    return list(shape.values())


def _slabs_with_values(
    array: xr.Variable, corner: list[int], tile: Sequence[int]
) -> Iterator[tuple[list[int], NDArray[Any]]]:
    """Yield the corner and the values of each slab of a block that must be written.

    The tiles before an asset's first value and after its last are left out, for each model, since
    what is unwritten takes no space and reads as NaN.
    """
    values = array.to_numpy()
    is_by_asset = array.dims[-2:] == ("asset", "time") and tile[-2] == 1
    if values.dtype != np.float64 or not is_by_asset or values.shape[-1] <= _TILE_DAYS:
        yield corner, values
        return
    days, by_model = tile[-1], array.dims[0] == "model"
    for model, slab in enumerate(values[:, np.newaxis] if by_model else [values]):
        known: Any = slab.view(np.int64) != np.float64(np.nan).view(np.int64)
        known = np.logical_or.reduceat(known, range(0, slab.shape[-1], days), axis=-1)
        known = known.any(axis=tuple(range(slab.ndim - 2)))
        first, stop = known.argmax(axis=1), known.shape[1] - known[:, ::-1].argmax(axis=1)
        for row in np.flatnonzero(known.any(axis=1)).tolist():
            span = slice(int(first[row]) * days, int(stop[row]) * days)
            start = [corner[0] + model, *corner[1:-1], span.start]
            start[-2] += row
            yield start, slab[..., row : row + 1, span]
