"""Read the variables and attributes of an archive's netCDF file, as the HDF5 file that it is.

The netCDF library reads a file's whole structure on opening it, which takes longer than most reads
and grows with every table. h5py reads only what it is asked for, and from any source of bytes.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.encoding import as_given, decode, users_attrs
from panelvar._archive.manifest import MANIFEST_ATTR, VERSION_ATTR, Manifest, VariableLayout
from panelvar._archive.netcdf import reading_netcdf

_HIDDEN_ATTRS = {
    *("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"),
    *("_NCProperties", "_Netcdf4Coordinates", "_Netcdf4Dimid"),
}
_OWN_GLOBAL_ATTRS = {VERSION_ATTR, MANIFEST_ATTR, "coordinates"}
_STORED_KINDS = {"b": "i", "M": "i", "m": "i", "U": "S", "O": "S"}
_NAMED_AS_DIMENSION = b"_nc4_non_coord_"


@dataclass(frozen=True)
class Group:
    """An open file, or a group in it."""

    hdf5: Any
    fetch: Callable[[Any, list[range]], None] | None = None
    """Is shown each variable and the box in it that is about to be read."""

    def group(self, name: str) -> "Group":
        return replace(self, hdf5=h5py.h5g.open(self.hdf5, name.encode()))

    def global_attr(self, name: str) -> Any:
        """Return one attribute of the file, or None if it has none of that name."""
        exists = h5py.h5a.exists(self.hdf5, name.encode())
        return _attribute(self.hdf5, name) if exists else None

    def attrs(self, name: str, layout: VariableLayout) -> dict[str, Any]:
        return users_attrs(_attributes(self._variable(name)), layout.dtype)

    def check_layout(self, name: str, layout: VariableLayout, manifest: Manifest) -> None:
        """Refuse a variable that another program has dropped, cut, transposed or packed."""
        try:
            variable = self._variable(name)
        except KeyError:
            raise ValueError(f"{name} is missing") from None
        stored, dtype = variable.dtype, np.dtype(layout.dtype)
        shape = variable.shape[: -1 if stored.kind == "S" else None]
        if shape != (expected := tuple(manifest.sizes[dim] for dim in layout.dims)):
            raise ValueError(f"{name} has the shape {shape}, and was written with {expected}")
        is_rounded = dtype.kind == "f" and stored.itemsize < dtype.itemsize and not manifest.compact
        if is_rounded or stored.kind != _STORED_KINDS.get(dtype.kind, dtype.kind):
            raise ValueError(f"{name} has the type {stored}, and was written with {dtype}")

    def values(
        self, name: str, layout: VariableLayout, window: Mapping[str, slice]
    ) -> NDArray[Any]:
        """Read a window of one variable, and decode it to the dtype of its layout."""
        variable = self._variable(name)
        box = _box(variable.shape, layout, window)
        stored = np.empty([len(span) for span in box], variable.dtype.str)
        self._read(variable, box, stored, [0] * len(box))
        is_time = np.dtype(layout.dtype).kind in "Mm"
        return decode(stored, layout.dtype, _attribute(variable, "units") if is_time else "")

    def read_days(
        self,
        name: str,
        layout: VariableLayout,
        window: Mapping[str, slice],
        out: NDArray[Any],
        days: slice,
    ) -> None:
        """Read a window of one variable into some `days` of an array. Floats need no copy."""
        where = [days if dim == "time" else slice(0, None) for dim in layout.dims]
        variable = self._variable(name)
        if out.dtype.kind == "f" and variable.dtype == out.dtype:
            box = _box(variable.shape, layout, window)
            if [len(span) for span in box] != list(out[tuple(where)].shape):
                raise ValueError(f"{name} has another shape than the manifest says")
            self._read(variable, box, out, [span.start for span in where])
        else:
            out[tuple(where)] = self.values(name, layout, window)

    def dataset(
        self, variables: Mapping[str, VariableLayout], window: Mapping[str, slice]
    ) -> xr.Dataset:
        """Read a window of some variables into memory, with the group's attributes."""
        coords: dict[Hashable, xr.Variable] = {}
        arrays: dict[Hashable, xr.Variable] = {}
        for name, layout in variables.items():
            read = (layout.dims, self.values(name, layout, window), self.attrs(name, layout))
            (coords if layout.coordinate else arrays)[name] = xr.Variable(*read)
        return xr.Dataset(arrays, coords, as_given(_attributes(self.hdf5, _OWN_GLOBAL_ATTRS)))

    def _variable(self, name: str) -> Any:
        renamed = _NAMED_AS_DIMENSION + name.encode()
        is_renamed = self.hdf5.links.exists(renamed)
        return h5py.h5d.open(self.hdf5, renamed if is_renamed else name.encode())

    def _read(self, variable: Any, box: list[range], out: NDArray[Any], at: list[int]) -> None:
        """Read a box of a variable into `out`, from the index `at` on."""
        if not box:
            variable.read(h5py.h5s.ALL, h5py.h5s.ALL, out)
        elif all(box):
            if self.fetch:
                self.fetch(variable, box)
            source, target = variable.get_space(), h5py.h5s.create_simple(out.shape)
            shape = tuple(map(len, box))
            source.select_hyperslab(tuple(span.start for span in box), shape)
            target.select_hyperslab(tuple(at), shape)
            # Text is read in its stored type, since a conversion would end each character early.
            variable.read(target, source, out, variable.get_type())


@contextmanager
def opened(name: object, source: Path | Any) -> Iterator[Group]:
    """Open a file by its path or as a file object. A failure to read it gives its `name`."""
    with reading_netcdf(name), h5py.File(source, "r", rdcc_nbytes=0) as file:
        yield Group(h5py.h5g.open(file.id, b"/"))


def _box(
    shape: tuple[int, ...], layout: VariableLayout, window: Mapping[str, slice]
) -> list[range]:
    """Return the indices that a window has along each axis. That of text's characters is whole."""
    spans = [window.get(dim, slice(None)) for dim in (*layout.dims, "")]
    return [range(size)[span] for size, span in zip(shape, spans, strict=False)]


def _attributes(owner: Any, unwanted: set[str] | None = None) -> dict[str, Any]:
    names: list[bytes] = []
    h5py.h5a.iterate(owner, names.append, index_type=h5py.h5.INDEX_CRT_ORDER)
    skipped = _HIDDEN_ATTRS | (unwanted or set())
    return {key: _attribute(owner, key) for key in map(bytes.decode, names) if key not in skipped}


def _attribute(owner: Any, name: str) -> Any:
    """Read an attribute as the netCDF library would give it."""
    attribute = h5py.h5a.open(owner, name.encode())
    dtype, shape = attribute.dtype, attribute.shape
    if shape is None:
        return "" if dtype.kind in "SO" else np.empty(0, dtype)
    items = np.zeros(shape, dtype if dtype.kind in "SO" else dtype.str)
    attribute.read(items)
    values: Any = items.reshape(-1)
    if dtype.kind in "SO":
        values = [item.decode(errors="replace") for item in values.tolist()]
    return values[0] if len(values) == 1 else values
