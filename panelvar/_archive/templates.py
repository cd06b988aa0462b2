"""A template: a Dataset with an archive's labels and attributes, whose variables hold no values."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from panelvar._panel.labels import day_numbers, show_date
from panelvar._types import Ints, Mask


def blank(shape: Sequence[int], dtype: DTypeLike) -> NDArray[Any]:
    """Return zeros that take no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def blank_like(
    old: xr.Dataset, coords: Mapping[Hashable, xr.Variable], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Return a template with the variables of `old`, on other assets and dates."""
    sizes = {**old.sizes, "asset": coords["asset"].size, "time": coords["time"].size}
    arrays = {
        name: (array.dims, blank([sizes[dim] for dim in array.dims], array.dtype), array.attrs)
        for name, array in old.data_vars.variables.items()
    }
    return xr.Dataset(arrays, coords, attrs)


def with_wide_marks(template: xr.Dataset) -> xr.Dataset:
    """Return the template with all the bits of `quality`, of which formats 1 and 2 had 16."""
    widened = {}
    for name, array in template.data_vars.variables.items():
        is_marks = name in ("quality", "next_quality") and "flag_masks" in array.attrs
        if is_marks and array.dtype == np.uint16:
            attrs = array.attrs | {"flag_masks": np.asarray(array.attrs["flag_masks"], Mask)}
            widened[name] = (array.dims, blank(array.shape, Mask), attrs)
    return template.assign(widened) if widened else template


def relabelled(labels: xr.Dataset, new_names: Mapping[str, str]) -> xr.Dataset:
    """Return the Dataset with some assets renamed. `new_names` is by the old name."""
    if not new_names:
        return labels
    asset = labels["asset"]
    names = np.array([new_names.get(name, name) for name in asset.to_numpy().astype(str).tolist()])
    if asset.dtype.kind in "iu":
        names = names.astype(asset.dtype)
    return labels.assign_coords(asset=("asset", names, asset.attrs))


def joined(template: xr.Dataset, blocks: Sequence[Mapping[str, NDArray[Any]]]) -> xr.Dataset:
    """Join the arrays of all blocks along `asset`, and label them as in `template`."""
    values = {}
    for name, first in blocks[0].items():
        dims = template.variables[name].dims
        arrays = [block[name] for block in blocks]
        values[name] = np.concatenate(arrays, dims.index("asset")) if "asset" in dims else first
    return template[list(values)].copy(deep=False, data=values)


def figure_names(labels: xr.Dataset) -> list[str]:
    """Name the variables without time, which are the figures for tomorrow."""
    return [str(name) for name in labels.data_vars if "time" not in labels.variables[name].dims]


def days_of(labels: xr.Dataset | xr.DataArray) -> Ints:
    """Return the dates as days since 1970."""
    return day_numbers(labels.coords.variables["time"].to_numpy())


def last_date_of(labels: xr.Dataset) -> str:
    """Return the last date as commits and editions give it. It is empty if there is none."""
    time = labels["time"].to_numpy().reshape(-1) if "time" in labels.coords else np.empty(0)
    return show_date(time[-1]) if len(time) else ""
