"""The backtests against the forecast that they judge, and against a loop over vartests."""

from functools import partial

import numpy as np
import vartests
import xarray as xr

import panelvar as pv

from .timing import Options, best_times, forget_simulations, show, stock_returns

HIT_TESTS = ["binomial", "kupiec", "duration"]


def backtest(risk: xr.Dataset, tests: list[str] | None = None) -> None:
    forget_simulations()
    pv.backtest(risk, tests=tests)


def loop_vartests(risk: xr.Dataset, tail: bool) -> None:
    level = float(risk["level"])
    for returns, limits in zip(risk["returns"].values, risk["value_at_risk"].values, strict=True):
        known = ~np.isnan(returns + limits)
        hits = (-returns[known] > limits[known]).astype(int)
        vartests.binomial_test(hits, level, alternative="two-sided")
        vartests.kupiec_test(hits, level)
        vartests.duration_test(hits)
        if tail:
            vartests.berkowitz_tail_test(returns[known], limits[known], level)


def run(options: Options) -> None:
    returns = stock_returns(options.prices, options.scaled(100))
    risk = pv.forecast(returns, ["jumping"])
    detail = f"{returns.sizes['asset']} stocks"
    judging, forecasting = best_times(
        partial(backtest, risk), partial(pv.forecast, returns, ["jumping"]), repeats=1
    )
    show("every default test, over the jumping forecast", judging / forecasting, "≤ 1", detail)

    one = risk.sel(model="jumping", level=0.99)[["returns", "value_at_risk", "pit"]]
    one = one.isel(asset=one["value_at_risk"].notnull().any("time").values)
    for tests, tail in (([*HIT_TESTS, "berkowitz_tail"], True), (HIT_TESTS, False)):
        data = one if tail else one.drop_vars("pit")
        theirs, ours = best_times(
            partial(loop_vartests, data, tail), partial(backtest, data, tests), repeats=2 - tail
        )
        aim = "≥ 20" if tail else ""
        show(f"vartests over backtest: {', '.join(tests)}", theirs / ours, aim, detail)
