"""Undo the steps that a tick size leaves in prices."""

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._panel.arguments import checked_seed
from panelvar._panel.bridge import Results, asset_names, map_blocks
from panelvar._panel.inputs import per_day
from panelvar._panel.labels import as_prices
from panelvar._panel.outputs import Output
from panelvar._types import DataLike, Floats

_PRICES = Output("prices", "price with random digits below the tick")


def dither_prices(
    prices: DataLike, *, tick: float | xr.DataArray = 0.01, seed: int = 0
) -> xr.DataArray:
    """Complete each price with random digits below the tick, so that no two closes are equal.

    A uniform draw between 0 and one tick is added: rounding down to the tick gives the quote
    back. Use it on prices as quoted, since adjusted ones are no longer on the grid.

    Args:
        prices: Prices over (asset, time), or a pandas table with the dates down. Of the Dataset
            of `read_panel`, `quoted` is taken.
        tick: The smallest step of a quote: 0.01 for cents, `1 / 8` for eighths. If it differs by
            date or by asset, a DataArray with the prices' labels, such as
            `xr.where(prices["time"].dt.year < 2001, 1 / 8, 0.01)`.
        seed: An asset's draws depend on this and on its name, and not on the other assets.

    Returns:
        The dithered prices, lazy if the prices are. A missing price stays missing, and one that
        is not positive stays as it is.

    Raises:
        InputError: A tick is not a positive number, or its labels are not those of the prices.

    Examples:
        >>> import pandas as pd
        >>> dithered = dither_prices(pd.Series([50.125, 50.125, 50.25]), tick=1 / 8).values
        >>> bool(dithered[0] != dithered[1]), dithered // 0.125 * 0.125
        (True, array([50.125, 50.125, 50.25 ]))
    """
    panel = as_prices(prices, "prices", quoted=True)
    block = partial(_dither_block, checked_seed(seed))
    inputs = [panel, per_day("tick", tick, panel), asset_names(panel)]
    dithered = map_blocks(block, inputs, [_PRICES])[_PRICES.name]
    return dithered.assign_attrs(units=panel.attrs.get("units", _PRICES.units))


def _dither_block(seed: int, prices: Floats, ticks: Floats, names: NDArray[np.str_]) -> Results:
    ticks, names = np.broadcast_to(ticks, prices.shape), np.broadcast_to(names, prices.shape[:-1])
    dithered = prices.copy()
    for index in np.ndindex(names.shape):
        key = tuple(str(names[index]).encode())
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
        quoted = np.flatnonzero(prices[index] > 0)
        steps = ticks[index][quoted]
        if (bad := steps[~((steps > 0) & np.isfinite(steps))]).size:
            raise InputError(f"a tick must be a positive number; got {bad[0]} for {names[index]}")
        dithered[index][quoted] += steps * rng.random(len(quoted))
    return {_PRICES.name: dithered}
