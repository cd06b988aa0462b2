"""What if, for 500 positions and 100 candidate trades, against the book's full run. In CPU time."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

import panelvar as pv
from benchmarks.timing import Options, on_one_core, show, stock_returns
from panelvar._cli.flags import BOOK_MODELS

MODELS = (*BOOK_MODELS.split(","), BOOK_MODELS)


def cpu_time(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


@on_one_core()
def run(options: Options) -> None:
    returns, random = stock_returns(options.prices), np.random.default_rng(0)
    names = returns["asset"].to_numpy()
    book = dict(zip(names[:500], random.normal(1e5, 1e5, 500), strict=True))
    trades = dict.fromkeys(random.choice(names, 100, replace=False), -1e6)
    for label in MODELS:
        model, options = label.split(","), {"uncovered": "proxy", "market": "auto"}
        pv.portfolio_risk(returns[:3], {names[0]: 1}, model, **options)  # loads the kernels
        what_if = partial(pv.what_if, returns, book, trades, model, **options)
        what_if()
        before = cpu_time(what_if) + cpu_time(what_if)
        full = cpu_time(partial(pv.portfolio_risk, returns, book, model, **options))
        quick = (before + cpu_time(what_if) + cpu_time(what_if)) / 4
        detail = f"{quick:.2f} s and {full:.2f} s"
        show(f"full run / what if, by {label}", full / quick, "at least 20", detail)
