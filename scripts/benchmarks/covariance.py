"""The CPU time and the memory of a universe's covariance, beside its `pooled` forecast."""

import time
import tracemalloc
from functools import partial

import panelvar as pv
from benchmarks.timing import Options, best_times, show


def run(options: Options) -> None:
    assets = 1250 if options.quick else 5000
    returns = pv.simulate.market(assets=assets, days=1000)["returns"].compute()
    covariance = partial(pv.covariance, returns, market="auto")
    forecast = partial(pv.forecast, returns, "pooled", market="auto")
    ours, pooled = best_times(covariance, forecast, repeats=1, clock=time.process_time)
    show(f"covariance of {assets:,} assets / forecast", ours / pooled, "at most 2", f"{ours:.1f} s")
    tracemalloc.start()
    covariance()
    print(f"its peak memory beyond the returns: {tracemalloc.get_traced_memory()[1] / 1e9:.2f} GB")
    tracemalloc.stop()
