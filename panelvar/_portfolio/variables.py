"""The variables of a portfolio's result, beyond those of a forecast."""

from dataclasses import replace

import numpy as np

from panelvar._forecast.book_changes import BOOK_CAUSES, ONE_DAY, PREVIOUS, part_name
from panelvar._forecast.horizon import STANDARD_ERRORS
from panelvar._forecast.variables import forecast_outputs
from panelvar._panel.outputs import Output

_EACH, _BY_LEVEL, _RANKED = ("portfolio",), ("level", "portfolio"), ("portfolio", "scenario")
_IN_MONEY = {"returns", "value_at_risk", "expected_shortfall"}
_IN_MONEY |= {"next_value_at_risk", "next_expected_shortfall", *STANDARD_ERRORS}
_UNCOVERED = "share of the gross book that is not covered"
_PROXIED = "share of the gross book whose scenarios come from a proxy, wholly or in part"

DATES = {"as_of", "worst_date", "stress_start", "stress_end", "stress_searched_from"}
"""Computed as positions on the time axis, and labelled afterwards."""

RELATIVE = {
    "next_beta": Output("next_beta", "slope of the one-day P&L on the benchmark's", _EACH),
    "next_tracking_error": Output(
        "next_tracking_error", "one-day volatility of the portfolio less the benchmark", _EACH
    ),
    "next_relative_value_at_risk": Output(
        "next_relative_value_at_risk", "one-day VaR of the portfolio less the benchmark", _BY_LEVEL
    ),
}
"""Given a benchmark. All but beta are in money."""


def portfolio_outputs(money: str, horizon: int, hierarchy: bool) -> dict[str, Output]:
    """Each as one task gives it: for one model, and with `day` for the dates of its block."""
    outputs = []
    for output in forecast_outputs(np.dtype(np.int64), horizon):
        dims: tuple[str, ...] = _BY_LEVEL if "level" in output.dims else _EACH
        if "time" in output.dims:
            dims += ("day",)
        outputs.append(replace(output, dims=dims, units=money if output.name in _IN_MONEY else "1"))
    outputs[0] = replace(outputs[0], long_name="profit and loss of the day")
    outputs += [
        Output("uncovered_share", _UNCOVERED, ("portfolio", "day")),
        Output("next_uncovered_share", f"{_UNCOVERED} after as_of", _EACH),
        Output("proxied_share", _PROXIED, ("portfolio", "day")),
        Output("next_proxied_share", f"{_PROXIED}, after as_of", _EACH),
        Output("price_age", "calendar days from the last price to the last date", ("position",)),
        Output("amount", "amount held after as_of", ("portfolio", "position"), units=money),
        Output(
            "next_contribution",
            "a position's part of next_expected_shortfall",
            (*_BY_LEVEL, "position"),
            units=money,
        ),
        Output("next_volatility", "standard deviation of the one-day P&L", _EACH, units=money),
        Output(
            "next_marginal_expected_shortfall",
            "rise in next_expected_shortfall for one more unit of money in the position",
            (*_BY_LEVEL, "position"),
        ),
        Output(
            "next_value_at_risk_share",
            "a position's share of next_value_at_risk",
            (*_BY_LEVEL, "position"),
        ),
        Output(
            "worst_loss", "one-day loss in the worst scenarios after as_of", _RANKED, units=money
        ),
        Output("worst_date", "past date that gives the scenario", _RANKED),
        Output(
            "stressed_expected_shortfall",
            "one-day Expected Shortfall of the last book in its worst 250 days",
            _BY_LEVEL,
            units=money,
        ),
        Output("stress_start", "first of those days", _BY_LEVEL),
        Output("stress_end", "last of those days", _BY_LEVEL),
        Output("stress_searched_from", "first date that was searched for them", _EACH),
        Output("stress_uncovered_share", f"largest {_UNCOVERED} in those days", _BY_LEVEL),
        Output("stress_proxied_share", "largest share that is proxied in those days", _BY_LEVEL),
    ]
    outputs += [
        Output(PREVIOUS, "one-day Value at Risk for the last date", _BY_LEVEL, units=money),
        Output(ONE_DAY, "one-day Value at Risk for the day after it", _BY_LEVEL, units=money),
    ]
    for cause in BOOK_CAUSES:
        text = f"a position's part of the change between those two, by {cause.replace('_', ' ')}"
        outputs.append(Output(part_name(cause), text, (*_BY_LEVEL, "position"), units=money))
    if hierarchy:
        of_tree = {
            "next_contribution_to_parent": "a node's part of its parent's next_expected_shortfall",
            "next_diversification": "the children's next_expected_shortfall, less the node's",
        }
        outputs += [Output(name, text, _BY_LEVEL, units=money) for name, text in of_tree.items()]
    return {o.name: replace(o, dtype=np.int64) if o.name in DATES else o for o in outputs}
