"""The CPU time and the memory of a universe's covariance, beside its `pooled` forecast."""

import time
import tracemalloc
from functools import partial

import panelvar as pv
from benchmarks.timing import Options, best_times, show


def run(options: Options) -> None:
    assets = 1250 if options.quick else 5000
    whole = pv.simulate.market(assets=assets, days=2500)["returns"].compute()
    for days in (1000, 2500):
        returns = whole[:, -days:].copy()
        covariance = partial(pv.covariance, returns, market="auto")
        forecast = partial(pv.forecast, returns, "pooled", market="auto")
        ours, pooled = best_times(covariance, forecast, repeats=1, clock=time.process_time)
        what = f"covariance of {assets:,} assets and {days:,} days / their forecast"
        show(what, ours / pooled, "at most 2", f"{ours:.1f} s")
    tracemalloc.start()
    covariance()
    print(f"its peak memory beyond the returns: {tracemalloc.get_traced_memory()[1] / 1e9:.2f} GB")
    tracemalloc.stop()
