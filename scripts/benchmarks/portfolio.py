"""The daily history of 100 portfolios that each hold every stock, against one forecast."""

from functools import partial

import numpy as np
import pandas as pd

import panelvar as pv
from benchmarks.timing import Options, best_times, show, stock_returns

MODELS = ("hs250", "filtered", "adaptive")


def run(options: Options) -> None:
    returns = stock_returns(options.prices, options.scaled(200))
    amounts = np.random.default_rng(0).normal(size=(returns.sizes["asset"], 100))
    books = pd.DataFrame(amounts, index=returns["asset"].to_numpy())
    for model in MODELS:  # to compile
        pv.portfolio_risk(returns[:5, :1100], books[:5], model, uncovered="leave_out")
    pv.forecast(returns[:1], "jumping")
    jumping, *times = best_times(
        partial(pv.forecast, returns, "jumping"),
        *(partial(pv.portfolio_risk, returns, books, m, uncovered="leave_out") for m in MODELS),
        repeats=0,
    )
    for model, seconds in zip(MODELS, times, strict=True):
        show(
            f"100 portfolios by {model} / jumping",
            seconds / jumping,
            "at most 3",
            f"{seconds:.1f} s",
        )
