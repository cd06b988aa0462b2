"""From prices to log returns."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._panel.arguments import whole_number
from panelvar._panel.bridge import Results, Series, asset_names, map_blocks, map_series
from panelvar._panel.labels import as_panel, day_numbers, show_date
from panelvar._panel.outputs import Output
from panelvar._types import Floats, PanelLike

MAX_GAP = 14
RETURNS = Output("returns", "log return of the day")


def log_returns(prices: PanelLike, *, max_gap: int = MAX_GAP) -> xr.DataArray:
    """Daily log returns, ln(price / last known price), without the first date.

    Args:
        prices: Prices over (asset, time), or a pandas table with the dates down.
        max_gap: A return across more calendar days than this is missing, since weeks of
            movement would pass for a jump.

    Returns:
        The returns, missing where the day has no price. Lazy if the prices are.

    Warns:
        DataWarning: A price is zero, negative or infinite. It is named by asset and date, and
            treated as missing. On a cluster the warning stays on the worker: `check_prices`
            lists the same prices as data.

    Examples:
        >>> import pandas as pd
        >>> prices = pd.Series([100, None, 110, 99], pd.bdate_range("2024-01-01", periods=4))
        >>> log_returns(prices).values.round(4)
        array([    nan,  0.0953, -0.1054])
    """
    max_gap = whole_number("max_gap", max_gap, least=1)
    panel = as_panel(prices, "prices")
    if panel.sizes["time"] < 2:
        raise InputError("a return needs prices on two dates, and there is only one")
    if panel.chunks is None and int((panel < 0).sum()) > max(int(panel.count()) // 4, 10):
        raise InputError("these look like returns, not prices: over a quarter are negative")
    block = partial(_returns_of_block, panel["time"].to_numpy(), max_gap)
    returns = map_blocks(block, [panel, asset_names(panel)], [RETURNS])["returns"]
    return returns.isel(time=slice(1, None))


def usable_returns(panel: xr.DataArray, since: int = 0) -> xr.DataArray:
    """The returns as every calculation sees them: without infinite ones, and without prices."""
    return map_series(partial(_from_position, since), panel, [RETURNS], since=since)["returns"]


def _from_position(since: int, series: Series) -> Results:
    return {"returns": series.values[series.positions >= since]}


def _returns_of_block(
    time: NDArray[Any], max_gap: int, prices: Floats, names: NDArray[np.str_]
) -> Results:
    days = day_numbers(time)
    names = np.broadcast_to(names, prices.shape[:-1])
    returns = np.full(prices.shape, np.nan)
    unusable: list[str] = []
    for index in np.ndindex(names.shape):
        row = prices[index]
        bad = (row <= 0) | (row == np.inf)
        unusable += [
            f"{names[index]} on {show_date(time[day])} ({row[day]:g})" for day in bad.nonzero()[0]
        ]
        known = np.flatnonzero(~bad & ~np.isnan(row))
        moves = np.log(row[known[1:]] / row[known[:-1]])
        returns[index][known[1:]] = np.where(np.diff(days[known]) <= max_gap, moves, np.nan)
    if unusable:
        warnings.warn(
            f"prices that are not positive and finite are treated as missing: {some_of(unusable)}",
            DataWarning,
            stacklevel=2,
        )
    return {"returns": returns}
