"""The daily history of 100 portfolios that each hold every stock, against one forecast."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import panelvar as pv
from benchmarks.timing import best_times, show, stock_returns

MODELS = ("hs250", "hs1000", "filtered", "ewma", "garch", "gjr", "adaptive")


def run(prices: Path) -> None:
    returns = stock_returns(prices)
    amounts = np.random.default_rng(0).normal(size=(returns.sizes["asset"], 100))
    books = pd.DataFrame(amounts, index=returns["asset"].to_numpy())
    jumping, *times = best_times(
        partial(pv.forecast, returns, "jumping"),
        *(partial(pv.portfolio_risk, returns, books, m, uncovered="leave_out") for m in MODELS),
        repeats=1,
    )
    for model, seconds in zip(MODELS, times, strict=True):
        show(
            f"100 portfolios by {model} / jumping",
            seconds / jumping,
            "at most 3",
            f"{seconds:.1f} s",
        )
