"""What a night costs with a short history, and with one ten times as long."""

import tempfile
import time
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import xarray as xr

import panelvar as pv
from benchmarks.timing import Options, show, stock_returns
from panelvar._archive.blocks import TUNING

MODELS = ("hs250", "jumping", "adaptive", "pooled")
ASSETS, NIGHTS = 64, 32
SHORT, LONG = 1500, 15000


def long_prices(path: Path, days: int) -> xr.DataArray:
    """Real returns, repeated until there are enough, on weekdays that end in 2020."""
    returns = stock_returns(path, ASSETS)
    repeated = returns.to_numpy()[:, np.arange(days) % returns.sizes["time"]]
    dates = np.busday_offset("2020-12-31", np.arange(-days, 0)).astype("M8[ns]")
    coords = {"asset": returns["asset"].to_numpy(), "time": dates}
    return xr.DataArray(100 * np.exp(repeated.cumsum(axis=1)), coords)


def run(options: Options) -> None:
    prices, seconds = long_prices(options.prices, LONG + NIGHTS), {SHORT: 0.0, LONG: 0.0}
    # One block stands for a large folder, which is never rewritten whole as a small one is.
    as_if_large = mock.patch.object(TUNING, "small_archive_cells", 0)
    with (
        as_if_large,
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(scheduler="synchronous"),
    ):
        for days in seconds:
            returns = pv.log_returns(prices[:, LONG - days : LONG]).chunk(asset=ASSETS)
            pv.save(pv.forecast(returns, MODELS, market="auto"), f"{folder}/{days}/")
        for stop in range(LONG + 1, LONG + NIGHTS + 1):
            for days in seconds:
                start = time.process_time()
                pv.update(f"{folder}/{days}/", prices[:, stop - 5 : stop])
                seconds[days] += (time.process_time() - start) / NIGHTS
    detail = f"{seconds[LONG]:.2f} s of CPU against {seconds[SHORT]:.2f} s"
    what = f"a night after {LONG:,} days over one after {SHORT:,}"
    show(what, seconds[LONG] / seconds[SHORT], "at most 1.5", detail)
