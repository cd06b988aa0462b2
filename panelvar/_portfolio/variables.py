"""The variables of a portfolio's result, beyond those of a forecast."""

from dataclasses import replace

import numpy as np

from panelvar._forecast.variables import forecast_outputs
from panelvar._panel.outputs import Output

_EACH, _BY_LEVEL, _RANKED = ("portfolio",), ("level", "portfolio"), ("portfolio", "scenario")
_IN_MONEY = {"returns", "value_at_risk", "expected_shortfall"}
_IN_MONEY |= {"next_value_at_risk", "next_expected_shortfall"}
_UNCOVERED = "share of the gross book that is not covered"

DATES = {"as_of", "worst_date", "stress_start", "stress_end", "stress_searched_from"}
"""Computed as positions on the time axis, and labelled afterwards."""


def portfolio_outputs(money: str, horizon: int) -> dict[str, Output]:
    """Each as one task gives it: for one model, and with `day` for the dates of its block."""
    outputs = []
    for output in forecast_outputs(np.dtype(np.int64), horizon):
        dims = ("level",) * ("level" in output.dims) + _EACH + ("day",) * ("time" in output.dims)
        outputs.append(replace(output, dims=dims, units=money if output.name in _IN_MONEY else "1"))
    outputs[0] = replace(outputs[0], long_name="profit and loss of the day")
    outputs += [
        Output("uncovered_share", _UNCOVERED, ("portfolio", "day")),
        Output("next_uncovered_share", f"{_UNCOVERED} after as_of", _EACH),
        Output("amount", "amount held after as_of", ("portfolio", "position"), units=money),
        Output(
            "next_contribution",
            "a position's part of next_expected_shortfall",
            (*_BY_LEVEL, "position"),
            units=money,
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
    ]
    return {o.name: replace(o, dtype=np.int64) if o.name in DATES else o for o in outputs}
