"""The paper's universe: stocks with more than 2,000 returns from 2001 on."""

from pathlib import Path

import xarray as xr

import panelvar as pv

LEAST_RETURNS = 2001


def stock_prices(file: Path, count: int | None) -> xr.DataArray:
    """Read the prices of all the stocks, or of `count` evenly spread ones, in chunks."""
    prices = pv.read_prices(file).sel(time=slice("2001", "2016"))
    prices = prices[pv.log_returns(prices).count("time") >= LEAST_RETURNS]
    if not len(prices):
        raise pv.InputError(f"{file} has no stock with more than 2,000 returns from 2001 to 2016")
    if count:
        prices = prices[:: max(len(prices) // count, 1)][:count]
    return prices.chunk(asset=20)
