"""What the sections of the benchmark share."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

import panelvar as pv


@dataclass(frozen=True)
class Options:
    prices: Path
    markets: Path
    quick: bool
    against: Path | None

    def market(self, name: str) -> Path:
        path = self.markets / f"{name}.parquet"
        if not path.exists():
            sys.exit(f"this section needs {path}: name a folder that has it with --markets")
        return path

    def scaled(self, assets: int) -> int:
        """The size of a simulated universe."""
        return max(40, assets // 4) if self.quick else assets


def best_times(
    *jobs: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Each job's shortest time in seconds. They take turns, with one more call to warm up."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats + 1):
        for number, job in enumerate(jobs):
            start = clock()
            job()
            best[number] = min(best[number], clock() - start)
    return best


@contextmanager
def on_one_core() -> Iterator[None]:
    """Pin this process and its commands to one core, so that all peers meet the same load."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def forget_simulations() -> None:
    """So that each timing pays for its own simulated and exact p-values, as a first call does."""
    for name, module in list(sys.modules.items()):
        if name.startswith("panelvar._backtest"):
            for function in vars(module).values():
                if hasattr(function, "cache_clear"):
                    function.cache_clear()


def show(what: str, ratio: float, aim: str = "", detail: str = "") -> None:
    notes = "; ".join(note for note in (aim and f"aim: {aim}", detail) if note)
    print(f"{what}: {ratio:.2f}×" + (f"  ({notes})" if notes else ""), flush=True)


def stock_returns(prices: Path, count: int | None = None) -> xr.DataArray:
    """All the file's returns, or those of `count` evenly spread stocks with every price."""
    if prices.exists():
        returns = pv.log_returns(pv.read_prices(prices))
    else:
        print(f"{prices} is absent: using a simulated market")
        returns = pv.simulate.market(assets=510, days=4277, seed=0)["returns"].compute()
    if count is None:
        return returns
    complete = returns.dropna("asset")
    return complete.isel(asset=slice(None, None, max(1, complete.sizes["asset"] // count)))[:count]
