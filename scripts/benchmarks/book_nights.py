"""Whether a small book's night costs more after 250 nights, with its positions and limits."""

import shutil
import tempfile
import time
from pathlib import Path

import dask
import numpy as np
import pandas as pd

import panelvar as pv
from benchmarks.timing import Options, show, stock_returns

POSITIONS, DAYS, NIGHTS, TIMED = 30, 1500, 250, 5
LIMITS = pd.DataFrame({"node": ["total", "a", "b"], "measure": "VaR", "limit": 1e5})


def run(options: Options) -> None:
    nights = options.scaled(NIGHTS)
    returns = stock_returns(options.prices, POSITIONS)[:, -DAYS - nights - TIMED :]
    prices = 100 * np.exp(returns.cumsum("time"))
    rows = {"asset": prices["asset"].to_numpy(), "desk": np.resize(["a", "b"], len(prices))}

    def book(day: int) -> pd.DataFrame:
        return pd.DataFrame(rows).assign(
            amount=np.random.default_rng(day).normal(0, 1e5, len(prices))
        )

    def night(path: Path, day: int, trades: bool) -> float:
        start, stop = time.process_time(), DAYS + day + 1
        given = {"positions": book(day), "limits": LIMITS} if trades else {}
        pv.update(path, prices[:, stop - 5 : stop], **given)
        return time.process_time() - start

    risk = pv.portfolio_risk(
        pv.log_returns(prices[:, :DAYS]), book(0), "pooled", 0.99, hierarchy="desk"
    )
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        for name, trades in (("folder", True), ("file.nc", True), ("file.nc", False)):
            young, old = (Path(folder, f"{age}-{trades}-{name}") for age in ("young", "old"))
            pv.save(risk, young)
            night(young, 0, trades)
            (shutil.copytree if young.is_dir() else shutil.copy)(young, old)
            for day in range(1, nights):
                night(old, day, trades)
            # The two take turns, so that the machine's load is the same for both.
            pairs = [
                (night(young, 1 + n, trades), night(old, nights + n, trades)) for n in range(TIMED)
            ]
            first, last = np.median(pairs, axis=0)
            what = f"{name}, {'with' if trades else 'without'} trades: night {nights} over night 2"
            show(what, last / first, "about 1", f"{last:.2f} s of CPU against {first:.2f} s")
