"""Named inputs: further panels that travel with the returns, on their assets and dates."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, some_of, warn
from panelvar._panel.arguments import number_between
from panelvar._panel.labels import as_panel, day_numbers, in_one_chunk, show_date
from panelvar._types import Ints, PanelLike

InputsLike: TypeAlias = xr.Dataset | Mapping[str, PanelLike]
Inputs: TypeAlias = Mapping[str, xr.DataArray]
"""By name, each over time and some of the returns' other dimensions, without coordinates."""


def named_panels(inputs: InputsLike | None) -> dict[str, PanelLike]:
    """The argument `inputs` as a dict of panels by name."""
    if inputs is None:
        return {}
    if not isinstance(inputs, Mapping):
        raise InputError(
            'inputs must be a Dataset, or a dict such as {"volume": panel}; got '
            f"{type(inputs).__name__}"
        )
    return {str(name): panel for name, panel in inputs.items()}


def aligned(given: PanelLike, returns: xr.DataArray, what: str, users: str = "") -> xr.DataArray:
    """Put `given` on the labels of the returns, by name and calendar day, with NaN in gaps.

    `what` names it in messages. If it has `users`, a warning says where they must do without it.
    """
    panel = _as_input(given, returns, what)
    if "asset" in panel.dims and "asset" not in returns.dims and "asset" in returns.coords:
        return aligned(panel, returns.expand_dims("asset"), what, users).isel(asset=0)
    if others := set(panel.dims) - set(returns.dims):
        raise InputError(f"{what} has the dimension {others.pop()!r}, which the returns lack")
    values, indices = (
        panel.variable,
        {dim: _label_indices(panel, returns, str(dim), what) for dim in panel.dims},
    )
    for dim, found in indices.items():
        if not np.array_equal(found, np.arange(panel.sizes[dim])):
            values = _taken(values, str(dim), found)
    last = panel["time"].to_numpy()[-1:]
    if users and day_numbers(last) < day_numbers(returns["time"].to_numpy()[-1:]):
        message = f"{what} ends on {show_date(last[0])}, before the returns do"
        warn(f"{message}; {users} must do without it from then on")
    if users and "asset" in indices and (is_lacking := indices["asset"] < 0).any():
        message = f"{what} lacks {some_of(list(returns['asset'].to_numpy()[is_lacking]))}"
        warn(f"{message}; {users} must do without it there")
    return in_one_chunk(xr.DataArray(xr.Variable(values.dims, values.data)), "time")


def chunked_alike(returns: xr.DataArray, inputs: Inputs) -> tuple[xr.DataArray, Inputs]:
    """Chunk the returns and the inputs alike along asset, as the first lazy one of them is."""
    by_asset = [array for array in (returns, *inputs.values()) if "asset" in array.dims]
    sizes = next((array.chunksizes["asset"] for array in by_asset if array.chunks), None)

    def chunked(array: xr.DataArray) -> xr.DataArray:
        if sizes is None or "asset" not in array.dims:
            return array
        return array.copy(deep=False, data=array.variable.chunk({"asset": sizes}).data)

    return chunked(returns), {name: chunked(array) for name, array in inputs.items()}


def _as_input(given: PanelLike, returns: xr.DataArray, what: str) -> xr.DataArray:
    """Check an input. A series named after one of the assets is that asset's, not everyone's."""
    panel = as_panel(given, what)
    is_named = "asset" in panel.coords and "asset" not in panel.dims and "asset" in returns.dims
    if is_named and str(panel["asset"].item()) in returns["asset"].to_numpy().astype(str):
        return panel.expand_dims("asset")
    return panel


def _label_indices(panel: xr.DataArray, returns: xr.DataArray, dim: str, what: str) -> Ints:
    """The index in `panel` of each of the returns' labels along `dim`, or −1 if it has none."""
    known, wanted = panel[dim].to_numpy(), returns[dim].to_numpy()
    if dim == "time" and (known.dtype.kind == "M") == (wanted.dtype.kind == "M"):
        known, wanted = day_numbers(known), day_numbers(wanted)
    else:
        known, wanted = known.astype(str), wanted.astype(str)
    indices = pd.Index(known).get_indexer(pd.Index(wanted))
    if (indices < 0).all():
        raise InputError(f"{what} and returns have no {'date' if dim == 'time' else dim} in common")
    return indices.astype(np.int64)


def _taken(values: xr.Variable, dim: str, indices: Ints) -> xr.Variable:
    """Select `indices` along `dim`, with NaN for −1."""
    if (indices >= 0).all() and (np.diff(indices) == 1).all():  # as bars are, with one date more
        return values.isel({dim: slice(indices[0], indices[-1] + 1)})
    taken, found = values.isel({dim: np.maximum(indices, 0)}), xr.Variable(dim, indices >= 0)
    return taken if found.all() else xr.DataArray(taken).where(found).variable


def per_day(name: str, option: float | xr.DataArray, panel: xr.DataArray) -> xr.DataArray:
    """Broadcast an option over the panel's dates: a positive number, or a labelled array."""
    if isinstance(option, pd.Series | pd.DataFrame):
        raise InputError(
            f"{name} must be a number or a DataArray; convert a pandas Series with "
            'xarray.DataArray(series, dims="asset"), or dims="time"'
        )
    if not isinstance(option, xr.DataArray):
        option = xr.DataArray(number_between(name, option, 0))
    if strange := sorted(map(str, set(option.dims) - set(panel.dims))):
        raise InputError(f"{name} has dimensions that the data lack: {', '.join(strange)}")
    try:
        option = option.sel({dim: panel.get_index(dim) for dim in option.indexes})
        option, _ = xr.align(option, panel, join="exact", copy=False)
    except (KeyError, ValueError):
        raise InputError(f"{name} must have a value for every date and asset of the data") from None
    dates = panel["time"].reset_coords(drop=True)
    return option.reset_coords(drop=True).astype(float).broadcast_like(dates)
