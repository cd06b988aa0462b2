"""The correction for a change in correlation, at the portfolio's level.

Each asset's scenarios are brought to today's volatility, but keep the correlation of their date.
So a portfolio's scenarios are larger in the spells when its assets moved together. Dividing each
by the average size of those before it, and multiplying by that of the latest, brings them to
today's correlation too.
"""

import numpy as np

from panelvar._jit import kernel
from panelvar._types import Floats

_DECAY = 0.94
_PULL = 0.4  # the share of the average that is the whole window's


def rescaled(losses: Floats) -> Floats:
    """The losses, over (portfolio, scenario) with the latest last, at the latest correlation."""
    factors = rescaling_factors(losses)
    return np.multiply(factors, losses, out=factors)


def rescaling_factors(losses: Floats) -> Floats:
    factors = np.empty(losses.shape)
    _fill_factors(losses, factors)
    return factors


@kernel
def _fill_factors(losses: Floats, factors: Floats) -> None:
    for portfolio in range(len(losses)):
        first = 0
        while first < losses.shape[1] and np.isnan(losses[portfolio, first]):
            first += 1
        factors[portfolio, :first] = 1.0
        row, sizes = losses[portfolio, first:], factors[portfolio, first:]
        total = 0.0
        for loss in row:
            total += abs(loss)
        if not total > 0:
            sizes[:] = 1.0
            continue
        usual = recent = total / len(row)
        for day in range(len(row)):
            sizes[day] = recent
            recent = _DECAY * recent + (1 - _DECAY) * (_PULL * usual + (1 - _PULL) * abs(row[day]))
        for day in range(len(row)):
            sizes[day] = recent / sizes[day]
