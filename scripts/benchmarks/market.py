"""The models and the backtest on a whole, dirty market, against sorting and polars. In CPU time."""

import time
from functools import partial

import numpy as np
import polars as pl
import xarray as xr

import panelvar as pv
from benchmarks.timing import Options, best_times, forget_simulations, on_one_core, show

FIT_DAYS = 349


@on_one_core()
def run(options: Options) -> None:
    bars = pv.read_bars(options.market("us_broad"))
    bars = bars.isel(asset=slice(None, None, 4 if options.quick else 1)).load()
    returns = pv.log_returns(bars["price"])
    print(f"{returns.sizes['asset']} stocks, {int(returns.count()):,} asset-days")
    _against_polars(returns, bars)
    _against_sorting(returns)


def _against_sorting(returns: xr.DataArray) -> None:
    """Stock by stock, less the fixed cost of a call, which a panel pays only once."""
    times = {}
    for row in returns:
        if len(values := row.dropna("time").to_numpy()) > 2 * FIT_DAYS:
            windows = np.lib.stride_tricks.sliding_window_view(values, FIT_DAYS)
            sort, whole, fixed = best_times(
                partial(np.sort, windows, axis=1),
                partial(pv.forecast, row, "jumping"),
                partial(pv.forecast, row[:2], "jumping"),
                repeats=1,
                clock=time.process_time,
            )
            times[row["asset"].item()] = whole - fixed, sort
    ours, sort = np.sum(list(times.values()), axis=0)
    show("jumping / np.sort of its windows", ours / sort, "at most 4.5", _per_day(ours, returns))
    worst = max(times, key=lambda name: np.divide(*times[name]))
    show(f"the same for the worst stock, {worst}", np.divide(*times[worst]), "at most 20")


def _against_polars(returns: xr.DataArray, bars: xr.Dataset) -> None:
    table = pl.DataFrame(returns.to_numpy().T, nan_to_null=True)
    judged = pv.forecast(returns, ["hs250", "adaptive"])

    def backtest() -> None:
        forget_simulations()
        pv.summarize(pv.backtest(judged))

    jobs = {
        ("hs250 with VaR, ES and PIT at two levels", 1): partial(pv.forecast, returns, "hs250"),
        ("adaptive", 3.5): partial(pv.forecast, returns, "adaptive"),
        ("pooled, with bars and the market", 12): partial(
            pv.forecast, returns, "pooled", inputs=bars, market="auto"
        ),
        ("the default backtest of hs250 and adaptive, with summarize", 20): backtest,
    }
    polars, *times = best_times(
        lambda: table.select(pl.all().rolling_quantile(0.01, window_size=250)),
        *jobs.values(),
        repeats=4,
        clock=time.process_time,
    )
    print(f"polars' rolling_quantile at one level: {_per_day(polars, returns)}")
    for (what, aim), seconds in zip(jobs, times, strict=True):
        show(f"{what} / polars", seconds / polars, f"at most {aim}", _per_day(seconds, returns))


def _per_day(seconds: float, returns: xr.DataArray) -> str:
    return f"{1e6 * seconds / int(returns.count()):.2f} µs an asset-day"
