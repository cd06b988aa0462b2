"""Is a table's asset the one that a result forecasts, in the same unit, sign and dating?

A slip in any of these would rank the table's model on an error that is not the model's own.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelvar._files.options import option
from panelvar._panel.outcomes import horizon_words
from panelvar._types import Floats

_FEWEST_DAYS = 20
_SAME, _ALIKE, _RELATED = 0.999, 0.95, 0.5  # rank correlations of the two outcomes
_MOST_VAR_RATIO = 8  # a poor model stays within it, and a slip of a decimal place does not
_DOUBTFUL_VAR_RATIO = 2.5  # one day and ten are √10 apart
_LARGE_MOVES = 0.95
_LEAST_RESPONSE, _LEAST_Z_SCORE = 0.25, 7
_DATED_EARLY = (
    "rises with the move of its own date, so it was made at that day's close. "
    "Date each VaR by the first day that it is for"
)
_DATED_LATE = "its VaR takes two days to rise after a large move, and may be dated a day late"


class Pair(NamedTuple):
    """One asset's days in a result and in a table, all but `returns` in the table's unit."""

    horizon: int
    outcome: Floats
    value_at_risk: Floats
    returns: Floats
    """Of single days."""
    their_outcome: Floats
    their_value_at_risk: dict[str, Floats]
    """For each of the table's models."""


def mismatch_and_doubt(pair: Pair) -> tuple[str, str]:
    """Say why the table's forecasts cannot be judged against the result's outcomes, or give "".

    If they can be, the second text says what may put them at a disadvantage all the same.
    """
    ours, theirs = _ranks(pair)
    correlation = _correlation(ours, theirs)
    if problem := _outcome_mismatch(pair, ours, theirs, correlation):
        return problem, ""
    doubts: list[str] = []
    for model, var in pair.their_value_at_risk.items():
        whose = "its VaR" if len(pair.their_value_at_risk) == 1 else f"the VaR of {model}"
        known = (var > 0) & (pair.value_at_risk > 0)
        ratio = float(np.median(var[known] / pair.value_at_risk[known])) if known.any() else 1.0
        size, lag = f"{ratio:.3g} times the other models'", _response_lag(var, pair.returns)
        if not 1 / _MOST_VAR_RATIO < ratio < _MOST_VAR_RATIO:
            return f"{whose} is {size}; check {option('unit')}", ""
        if lag == 0:
            return f"{whose} {_DATED_EARLY}", ""
        if lag == 2:
            doubts.insert(0, _DATED_LATE)
        if not 1 / _DOUBTFUL_VAR_RATIO < ratio < _DOUBTFUL_VAR_RATIO:
            days = horizon_words(pair.horizon)
            doubts.append(f"its VaR is {size}: is it a {days} VaR, as theirs is?")
    if correlation < _ALIKE:
        doubts.append(
            f"its P&L has a rank correlation of only {correlation:.2f} with the one that all "
            "models are judged against"
        )
    return "", doubts[0] if doubts else ""


def _outcome_mismatch(pair: Pair, ours: Floats, theirs: Floats, correlation: float) -> str:
    """Say how the two outcomes differ, given their ranks and the correlation of those."""
    if math.isnan(correlation):
        return ""
    if correlation < _SAME:
        lags = range(-pair.horizon - 2, pair.horizon + 3)
        by_lag = {lag: abs(_correlation(ours, theirs, lag)) for lag in lags}
        lag = max(by_lag, key=lambda lag: np.nan_to_num(by_lag[lag]))
        if lag and by_lag[lag] > max(abs(correlation), 0.8):
            days = "a day" if abs(lag) == 1 else f"{abs(lag)} days"
            return (
                f"its P&L is dated {days} too {'late' if lag > 0 else 'early'}. A row's date is "
                "the first day that its P&L and VaR are for"
            )
    if correlation < -_RELATED:
        return "its P&L has the opposite sign. A gain is positive, unless the column is named loss"
    if correlation < _RELATED:
        return f"its P&L is that of something else: their rank correlation is {correlation:.2f}"
    known = np.isfinite(pair.outcome) & np.isfinite(pair.their_outcome)
    # The upper quartile, which neither a bad print nor many days without a move can upset.
    sizes = [np.quantile(np.abs(own[known]), 0.75) for own in (pair.their_outcome, pair.outcome)]
    leeway = (1.03 + math.sqrt(1 - min(correlation, 1) ** 2)) / correlation
    if min(sizes) > 0 and not 1 / leeway < sizes[0] / sizes[1] < leeway:
        return (
            f"its P&L is {sizes[0] / sizes[1]:.3g} times that of the other forecasts; "
            f"check {option('unit')}, and the size of the position"
        )
    return ""


def _ranks(pair: Pair) -> tuple[Floats, Floats]:
    """The ranks of both outcomes, on the days on which the result has one."""
    days = np.isfinite(pair.outcome)
    ours, theirs = (pd.Series(own[days]).rank() for own in (pair.outcome, pair.their_outcome))
    return np.asarray(ours, np.float64), np.asarray(theirs, np.float64)


def _correlation(first: Floats, second: Floats, lag: int = 0) -> float:
    """That of `first` with `second`, `lag` days later. Missing for few days, or a constant."""
    if lag < 0:
        return _correlation(second, first, -lag)
    first, second = first[: max(len(first) - lag, 0)], second[lag:]
    known = np.isfinite(first) & np.isfinite(second)
    if known.sum() < _FEWEST_DAYS or not (np.ptp(first[known]) and np.ptp(second[known])):
        return math.nan
    return float(np.corrcoef(first[known], second[known])[0, 1])


def _response_lag(value_at_risk: Floats, returns: Floats) -> int | None:
    """The days after a large move on which a VaR plainly rises: 1 if it is dated rightly.

    A move is large for its own day's VaR. So a right forecast's rise, even before an announcement,
    says nothing of whether that day's move is large.
    """
    days = np.isfinite(returns)
    var = np.where(value_at_risk[days] > 0, value_at_risk[days], np.nan)
    moves = np.abs(returns[days]) / var
    if (count := int(np.isfinite(moves).sum())) < _FEWEST_DAYS:
        return None
    is_large = np.where(np.isnan(moves), np.nan, moves > np.nanquantile(moves, _LARGE_MOVES))
    rises = np.maximum(np.diff(np.log(var), prepend=np.nan), 0)
    responses = np.nan_to_num([_correlation(is_large, rises, lag) for lag in range(3)])
    least = max(_LEAST_RESPONSE, _LEAST_Z_SCORE / math.sqrt(count), 2 * np.sort(responses)[-2])
    return int(responses.argmax()) if responses.max() > least else None
