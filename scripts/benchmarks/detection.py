"""How `detect_jumps` grows with the length of a series, and what its options cost."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy import stats

import panelvar as pv

from .timing import Options, best_times, show, stock_returns

LONG, SHORT = 100_000, 10_000
OPTIONS = {
    "threshold method": {"method": "threshold"},
    "Lee-Mykland": {"method": "lee_mykland"},
    "exponential kernel": {"kernel": "exponential"},
    "Gaussian kernel": {"kernel": "gaussian"},
    "Student-t reference": {"reference": stats.t(5)},
    "no type-I control": {"type_one_control": False},
}


def run(options: Options) -> None:
    stocks = stock_returns(options.prices, 30)
    long_series = {
        "Student-t noise": heavy_tailed(),
        "a Merton path": pv.simulate.merton(assets=1, days=LONG)["returns"].to_numpy()[0],
        "stocks end to end": stocks.to_numpy().ravel()[:LONG],
    }
    for name, values in long_series.items():
        jobs = (partial(pv.detect_jumps, pd.Series(values[:days])) for days in (LONG, SHORT))
        long, short = best_times(*jobs)
        what = f"detect_jumps, {len(values):,} days over {SHORT:,}, {name}"
        show(what, long / short, "at most 20×", f"{1000 * long:.0f} ms")

    with ProcessPoolExecutor(1, get_context("forkserver")) as fresh_process:
        megabytes = fresh_process.submit(memory_beyond_imports).result()
    print(f"peak memory beyond the imports, {LONG:,} days: {megabytes:.0f} MB  (aim: under 200)")

    jobs = (partial(pv.detect_jumps, stocks, **options) for options in [{}, *OPTIONS.values()])
    default, *others = best_times(*jobs, repeats=3)
    print(f"default options: {1000 * default / len(stocks):.1f} ms a stock")
    for name, seconds in zip(OPTIONS, others, strict=True):
        show(f"{name} over the default", seconds / default)


def heavy_tailed() -> np.ndarray:
    return 0.01 * np.random.default_rng(0).standard_t(4, LONG)


def memory_beyond_imports() -> float:
    """The rise of the process's peak, in MB. It includes loading the compiled kernels."""
    detect_jumps, returns = pv.detect_jumps, pd.Series(heavy_tailed())
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    detect_jumps(returns)
    risen = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return risen / (1e6 if sys.platform == "darwin" else 1e3)
