"""The allowance for closing hours: how a total's variance grows over several days.

Markets that close at different hours, and stale prices, show one piece of news on two dates. The
daily P&L of a total then has an autocorrelation ρ at one day, and its variance over h days is
1 + 2ρ(h − 1)/h times that of h independent days. It is above 1 for a long book, and below for a
hedge. No clock is needed, and any series of filtered totals will do: a portfolio's, or a factor's.

`scripts/measure_closing_hours.py --only constants` chooses `SHRINKAGE`, on days up to 2016.
"""

import numpy as np

from panelvar._jit import kernel, step
from panelvar._types import Floats

SHRINKAGE = 4.0
"""An autocorrelation counts for nothing if its square is under so many times its variance."""
# A bad print and its reversal would otherwise pass for a hedge across time zones.
_CLIP = 4.0  # in mean sizes
# That of a perfect hedge between two closes, whose risk over any horizon is that of one day.
_FLOOR = -0.5
_SLOWEST_DECAY = 0.8


def lag_correlations(totals: Floats) -> Floats:
    """Return the shrunk autocorrelation at one day of each row of `totals`, over (total, day).

    A row may begin with NaN, and has none after its first value. What could be chance is 0, and
    what is far beyond chance is kept almost whole.
    """
    correlations = np.empty(len(totals))
    _lag_correlations(totals, SHRINKAGE, correlations)
    return correlations


def allowance(correlations: Floats, days: int) -> Floats:
    """Return the factor for the spread over `days` of totals with these `lag_correlations`."""
    return np.sqrt(1 + 2 * correlations * (days - 1) / days)


@kernel
def _lag_correlations(totals: Floats, shrinkage: float, correlations: Floats) -> None:
    scratch = np.empty(totals.shape[1])
    for row in range(len(totals)):
        first = 0
        while first < totals.shape[1] and np.isnan(totals[row, first]):
            first += 1
        values = scratch[first:]
        sample = _clipped_autocorrelation(totals[row, first:], values)
        evidence = len(values) * sample**2
        if not evidence > shrinkage:
            correlations[row] = 0.0
            continue
        kept = 1 - (shrinkage / evidence) ** 2
        # Near the floor, the error of the first lag alone would double a hedge's variance or take
        # it all. The errors of later lags cancel it, at the rate of the moving average it implies.
        # Above zero, those lags also take in a stale price that needs days to catch up.
        implied = (1 - np.sqrt(max(1 - 4 * sample**2, 0.0))) / (2 * abs(sample))
        steadier = _decayed_autocorrelation(values, min(implied, _SLOWEST_DECAY))
        correlations[row] = max(kept * steadier, _FLOOR)


@step
def _clipped_autocorrelation(totals: Floats, values: Floats) -> float:
    """Write the totals, clipped and centred, and return their autocorrelation at one day."""
    total = size = 0.0
    for value in totals:
        total += value
        size += abs(value)
    centre, bound, total = total / len(totals), _CLIP * size / len(totals), 0.0
    for day in range(len(totals)):
        values[day] = min(max(totals[day] - centre, -bound), bound)
        total += values[day]
    mean, squares, products, earlier = total / len(totals), 0.0, 0.0, 0.0
    for day in range(len(totals)):
        values[day] = value = values[day] - mean
        squares, products, earlier = squares + value * value, products + value * earlier, value
    return products / squares


@step
def _decayed_autocorrelation(values: Floats, decay: float) -> float:
    """Add up the autocorrelations of all lags, each weighing `decay` times the one before."""
    squares = products = earlier = 0.0
    for value in values:
        squares += value * value
        products += value * earlier
        earlier = value + decay * earlier
    return products / squares
