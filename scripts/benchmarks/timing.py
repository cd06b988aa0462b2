"""What the sections of the benchmark share."""

import time
from collections.abc import Callable
from pathlib import Path

import xarray as xr

import panelvar as pv


def best_times(*jobs: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each job's shortest time in seconds. They take turns, with one more call to warm up."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats + 1):
        for number, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[number] = min(best[number], time.perf_counter() - start)
    return best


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
