"""The CPU time of a ten-day history beside the one-day one."""

import time
from functools import partial

import panelvar as pv
from benchmarks.timing import Options, best_times, show, stock_returns

STOCKS = {"hs250": 60, "jumping": 12, "ewma": 60, "gjr": 12, "adaptive": 60, "pooled": 60}


def run(options: Options) -> None:
    returns = stock_returns(options.prices, max(STOCKS.values()))
    for name, count in STOCKS.items():
        one_day = partial(pv.forecast, returns[:count], name)
        one, both = best_times(one_day, partial(one_day, horizon=[1, 10]), clock=time.process_time)
        show(f"{name}, horizon=[1, 10] / one day", both / one, "at most 2")
