"""A result's variables, declared once: name, type, dimensions and description."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from panelvar._version import __version__

INPUT_PREFIX = "input_"
"""Starts the name of each variable that keeps an input of the run."""

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)
_AXES = ("model", "level", "asset", "time")
HYPOTHETICAL = "hypothetical_history"
NOTES = ("look_ahead", HYPOTHETICAL)
"""The attributes whose sentence goes with every judgement of a result's history."""
_CARRIED = (*NOTES, "position", "models")
_MISSING: dict[str, Any] = {"f": np.nan, "M": np.datetime64("NaT", "s"), "U": ""}


@dataclass(frozen=True)
class Output:
    """One variable. `dims` are those of a single asset's value, with time last if it is there."""

    name: str
    long_name: str
    dims: tuple[str, ...] = ("time",)
    dtype: DTypeLike = np.float64
    units: str = "1"
    extra_attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def attrs(self) -> dict[str, Any]:
        # xarray writes the units of a date itself, and refuses to if they are already set.
        units = {} if np.dtype(self.dtype).kind == "M" else {"units": self.units}
        return {"long_name": self.long_name, **units, **self.extra_attrs}

    def missing(self, shape: tuple[int, ...]) -> NDArray[Any]:
        """An array with no values yet: NaN, NaT, empty text, False or 0."""
        return np.full(shape, _MISSING.get(np.dtype(self.dtype).kind, 0), self.dtype)


def with_labels_apart(data: _Labelled, taken: Collection[Hashable]) -> _Labelled:
    """Rename each of a user's coordinates, such as a column of the metadata, whose name is `taken`.

    `loss` becomes `asset_loss`, or `position_loss` if it describes positions.
    """
    used, new_names = {*taken, *data.coords}, {}
    if isinstance(data, xr.Dataset):
        used.update(data.data_vars)
    for name, coord in data.coords.items():
        is_axis = name in data.dims or (not coord.dims and name in _AXES)
        if name in taken and not is_axis:
            new_name, prefix = name, coord.dims[0] if coord.dims else "asset"
            while new_name in used:
                new_name = f"{prefix}_{new_name}"
            used.add(new_name)
            new_names[name] = new_name
    return data.rename(new_names) if new_names else data


def dataset_attrs(title: str, **settings: str | float) -> dict[str, Any]:
    """The attributes of a result. They hold no clock time, so equal runs are identical."""
    return {"Conventions": "CF-1.11", "title": title, "panelvar_version": __version__, **settings}


def derived_attrs(title: str, source: xr.Dataset, **settings: str | float) -> dict[str, Any]:
    """The attributes of a result made from `source`, with its models and its `NOTES`."""
    carried = {name: source.attrs[name] for name in _CARRIED if name in source.attrs}
    return dataset_attrs(title, **carried, **settings)
