"""The forecasts, against pandas and polars; and threads and start-up."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import polars as pl
import xarray as xr

import panelvar as pv
from benchmarks.timing import Options, best_times, show, stock_returns


def run(options: Options) -> None:
    returns = stock_returns(options.prices, 60)
    _historical(returns)
    _threads(returns)
    _start_up()


def _historical(returns: xr.DataArray) -> None:
    in_pandas = returns.to_pandas().T
    in_polars = pl.DataFrame(in_pandas.to_numpy())
    ours, pandas, polars = best_times(
        partial(pv.forecast, returns, "hs250"),
        lambda: in_pandas.rolling(250).quantile(0.01),
        lambda: in_polars.select(pl.all().rolling_quantile(0.01, window_size=250)),
    )
    show("hs250 (VaR, ES, PIT, two levels) / pandas (VaR, one level)", ours / pandas, "below 1")
    show("polars (VaR, one level) / pandas", polars / pandas)


def _threads(returns: xr.DataArray) -> None:
    twice = xr.concat([returns, -returns], "asset").drop_vars("asset")
    lazy = pv.forecast(twice.chunk(asset=10), "jumping")
    one, two = best_times(
        *(partial(lazy.compute, scheduler="threads", num_workers=count) for count in (1, 2)),
        repeats=9,
    )
    show("speed of two Dask threads / one", one / two, "at least 1.7")


def _start_up() -> None:
    program = (
        "import panelvar as pv;"
        "returns = pv.simulate.market(assets=2, days=500).returns;"
        "pv.forecast(returns, ['hs250', 'jumping', 'adaptive']).load()"
    )
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for words in (["-c", program], ["-c", program], ["-m", "panelvar", "--help"]):
            start = time.perf_counter()
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, *words], env=environment, check=True, capture_output=True
            )
            seconds.append(time.perf_counter() - start)
    first, second, help_only = seconds
    detail = f"{first:.1f} s and {second:.1f} s; --help takes {help_only:.2f} s"
    show("a first run, which compiles / the next", first / second, detail=detail)
