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
        repeats=2,
    )
    show("speed of two Dask threads / one", one / two, "at least 1.7")


def _start_up() -> None:
    """`panelvar demo` from an empty cache, and again."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONUNBUFFERED": "1"}
        words = [sys.executable, "-m", "panelvar", "demo", "-o", f"{folder}/demo"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
        for state in ("an empty cache", "a filled cache"):
            start = time.perf_counter()
            with subprocess.Popen(words, env=environment, **pipes) as demo:
                tables = [time.perf_counter() for line in demo.stdout if "Riskiest" in line]
            if demo.returncode:
                sys.exit(f"the demo failed with {state}")
            first, whole = tables[0] - start, time.perf_counter() - start
            print(
                f"the demo with {state}: {first:.1f} s to the first forecast, {whole:.1f} s in all"
            )
