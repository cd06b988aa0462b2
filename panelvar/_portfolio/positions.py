"""Bring positions to one shape, however they were given."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError
from panelvar._files.positions import ONLY_PORTFOLIO
from panelvar._panel.labels import asset_labels, with_checked_labels

PositionsLike: TypeAlias = xr.DataArray | pd.DataFrame | pd.Series | Mapping[str, float]


def as_positions(positions: PositionsLike) -> xr.DataArray:
    """Amounts over ([time,] portfolio, asset), with the assets named as text and sorted."""
    array = positions if isinstance(positions, xr.DataArray) else _from_pandas(positions)
    if "asset" not in array.dims and "asset" in array.coords:
        array = array.expand_dims("asset")
    if "asset" not in array.indexes or not set(array.dims) <= {"time", "portfolio", "asset"}:
        raise InputError(
            "positions must be over a labelled 'asset' dimension, and may be over 'portfolio' and "
            f"'time' too; got {array.dims}"
        )
    if array.dtype.kind not in "fiu" or array.size == 0:
        raise InputError("positions must hold at least one amount of money, as a number")
    if "portfolio" not in array.dims:
        array = array.expand_dims("portfolio")
        if "portfolio" not in array.coords:
            array = array.assign_coords(portfolio=[ONLY_PORTFOLIO])
    if "time" in array.dims:
        array = with_checked_labels(array, "positions")
    assets = asset_labels(array.get_index("asset"), "positions").astype(str)
    portfolios = asset_labels(array.get_index("portfolio"), "the portfolios of positions")
    array = array.assign_coords(asset=assets, portfolio=portfolios).isel(asset=np.argsort(assets))
    return array.astype(np.float64).transpose(..., "portfolio", "asset")


def _from_pandas(positions: object) -> xr.DataArray:
    if isinstance(positions, Mapping):
        positions = pd.Series(positions)
    if isinstance(positions, pd.Series):
        positions = positions.to_frame(ONLY_PORTFOLIO)
    if not isinstance(positions, pd.DataFrame):
        raise InputError(
            "positions must be a DataArray over 'asset', a pandas Series or DataFrame, or a dict "
            f"of amounts; got {type(positions).__name__}. For a file, use read_positions"
        )
    dated = isinstance(positions.index, pd.DatetimeIndex)
    dims = ("time", "asset") if dated else ("asset", "portfolio")
    return xr.DataArray(positions.rename_axis(index=None, columns=None), dims=dims)
