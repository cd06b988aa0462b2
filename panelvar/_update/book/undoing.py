"""Keep the little that turns some Datasets back into what they were, and do so.

A night cuts nothing off, and changes few cells. So the earlier Dataset is the later one on the
earlier labels, with those cells put back. A variable that has changed more is kept whole.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.digests import plain_attrs

_AS_IT_IS, _CELLS, _WHOLE = "same", "cells", "whole"


def undo_table(before: Mapping[str, xr.Dataset], after: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Return the table from which `undone` makes the Datasets `before` of those `after`."""
    stored: dict[str, xr.Variable] = {}
    contents: dict[str, Any] = dict.fromkeys(sorted(after.keys() - before.keys()))
    for kind, old in before.items():
        if old is (new := after.get(kind, xr.Dataset())):
            continue
        variables: dict[Any, Any] = {}
        for name, then in old.variables.items():
            how, key = _WHOLE, f"{kind}_{len(variables)}"
            if name in old.coords:
                if name in new.coords and _begins(then, new.variables[name]):
                    how = _AS_IT_IS
            elif _is_alike(then, new.variables.get(name)):
                now = _on_labels(new, str(name), old, then.shape).astype(then.dtype, copy=False)
                cells = np.flatnonzero(_bits(now) != _bits(then.to_numpy()))
                if not len(cells):
                    how = _AS_IT_IS
                elif 2 * len(cells) < then.size:
                    how = _CELLS
                    stored[f"{key}_cell"] = xr.Variable(f"{key}_axis_0", cells)
                    stored[key] = xr.Variable(f"{key}_axis_0", then.to_numpy().flat[cells])
            if how == _WHOLE:
                axes = [f"{key}_axis_{axis}" for axis in range(then.ndim)]
                stored[key] = xr.Variable(axes, then.to_numpy(), then.attrs)
            variables[name] = (how, dict(then.sizes), then.dtype.str, name in old.coords)
        contents[kind] = {"variables": variables, "attrs": old.attrs}
    return xr.Dataset(stored, attrs={"contents": contents})


def undone(after: Callable[[str], xr.Dataset], table: xr.Dataset) -> dict[str, xr.Dataset | None]:
    """Return the Datasets that differed before, by name, with None for one that was not there."""
    before: dict[str, xr.Dataset | None] = dict.fromkeys(table.attrs["contents"])
    for kind, contents in table.attrs["contents"].items():
        if contents is None:
            continue
        new, old = after(kind), xr.Dataset(attrs=contents["attrs"])
        numbered = enumerate(contents["variables"].items())
        coordinates_first = sorted(numbered, key=lambda entry: not entry[1][1][-1])
        for number, (name, (how, sizes, dtype, is_coordinate)) in coordinates_first:
            key = f"{kind}_{number}"
            source = table.variables[key] if how == _WHOLE else new.variables[name]
            if how == _WHOLE or is_coordinate:
                values = _first(source, sizes.values()).to_numpy()
            else:
                values = _on_labels(new, name, old, tuple(sizes.values())).astype(dtype)
            if how == _CELLS:
                values.flat[table[f"{key}_cell"].to_numpy()] = table[key].to_numpy()
            (old.coords if is_coordinate else old)[name] = (tuple(sizes), values, source.attrs)
        before[kind] = old
    return before


def _is_alike(then: xr.Variable, now: xr.Variable | None) -> bool:
    """Whether two variables differ in no more than their labels and values."""
    if now is None or not now.size or (now.dims, now.dtype.kind) != (then.dims, then.dtype.kind):
        return False
    return plain_attrs(now.attrs) == plain_attrs(then.attrs)


def _begins(then: xr.Variable, now: xr.Variable) -> bool:
    """Whether some labels are the first of the later ones."""
    if (then.dims, then.dtype) != (now.dims, now.dtype):
        return False
    return xr.DataArray(then).identical(xr.DataArray(_first(now, then.shape)))


def _first(variable: xr.Variable, shape: Iterable[int]) -> xr.Variable:
    return variable[tuple(map(slice, shape))]


def _on_labels(new: xr.Dataset, name: str, old: xr.Dataset, shape: tuple[int, ...]) -> NDArray[Any]:
    """Take a variable at the `old` labels or places. Where it lacks one, any value will do."""
    variable, indices = new.variables[name], []
    for dim, size in zip(variable.dims, shape, strict=True):
        is_labelled = dim in old.indexes and dim in new.indexes
        found = new.indexes[dim].get_indexer(old.indexes[dim]) if is_labelled else np.arange(size)
        indices.append(found.clip(0, new.sizes[dim] - 1))
    if all(np.array_equal(found, np.arange(len(found))) for found in indices):
        return _first(variable, shape).to_numpy()
    return np.asarray(variable.to_numpy()[np.ix_(*indices)])


def _bits(values: NDArray[Any]) -> NDArray[Any]:
    """Return floats and dates as integers, by which one missing value equals another."""
    return values.view(f"i{values.itemsize}") if values.dtype.kind in "fM" else values
