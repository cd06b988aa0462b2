"""How far two vintages of one return may differ, if only the prices' last digits differ."""

import numpy as np

from panelvar._types import Bools, Floats, Ints

# Many vendors keep prices in single precision, whatever digits they print.
FINEST = 2.0**-22
_MOST_DIGITS = 12
_ENOUGH_PRICES = 5
_MARGIN = 1.01


def beyond_rounding(
    gaps: Floats, prices: Floats, in_prices: Ints, archived: Floats, in_archived: Ints
) -> Bools:
    """Which `gaps` are real. Their days have places among the new prices and the old returns.

    Each of a return's two prices is off by up to half a unit, in either vintage.
    """
    precision = _price_precision(prices)
    allowed = _MARGIN * (precision[in_prices] + precision[in_prices - 1])
    if (gaps > allowed).any():
        earlier = _archived_precision(archived)[in_archived] * (1 + np.exp(archived[in_archived]))
        allowed = np.maximum(allowed, (allowed + _MARGIN * earlier) / 2)
    return gaps > allowed


def _price_precision(prices: Floats) -> Floats:
    """One unit of each price's last digit, as a share of that price.

    A vendor rounds to so many decimals or to so many significant digits. Which, and how many, is
    read from all of the asset's prices; the rule that it does not use gives the finer unit.
    """
    decimals = _digits_needed(prices)
    magnitude = 10.0 ** np.floor(np.log10(prices))
    significant = _digits_needed(prices / magnitude)
    units = np.maximum(10.0**-decimals, magnitude * 10.0**-significant)
    highest = prices[magnitude == magnitude.max()]
    if len(np.unique(highest)) >= _ENOUGH_PRICES and _digits_needed(highest) < decimals:
        # Significant digits, then: before a rescaling, 9.9 may have been 10.1, with a digit less.
        units = prices * 10.0**-significant
    if len(np.unique(prices)) < _ENOUGH_PRICES:
        units = np.minimum(units, 0.01)  # so few may be round numbers by chance
    return np.maximum(units / prices, FINEST)


def _archived_precision(returns: Floats) -> Floats:
    """The same for the prices behind archived returns, which may have been coarser.

    They are after a reverse split, or when the vendor has added digits. Those prices are gone, but
    the returns give them up to a factor, and rounded prices lie on an even grid. Zero without one.
    """
    levels = np.exp(np.cumsum(np.nan_to_num(returns)))
    steps = np.diff(np.unique(levels[np.isfinite(returns)]))
    steps = steps[steps > 1e-10 * levels.max()]
    if len(steps) < 4 * _ENOUGH_PRICES:
        return np.zeros_like(levels)
    # Days that later updates added are on other grids, so the least step may be a stray one.
    for unit in np.quantile(steps, [0, 0.01, 0.05, 0.2], method="lower"):
        multiples = steps / unit
        if np.mean(np.abs(multiples - np.maximum(np.rint(multiples), 1)) < 1e-4) > 0.5:
            return np.asarray(unit / levels)
    return np.zeros_like(levels)


def _digits_needed(values: Floats) -> int:
    """The fewest decimals that write all the values."""
    for digits in range(_MOST_DIGITS):
        scaled = values * 10.0**digits
        if np.all(np.abs(scaled - np.rint(scaled)) <= scaled * FINEST / 2):
            return digits
    return _MOST_DIGITS
