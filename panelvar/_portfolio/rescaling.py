"""The correction for a change in correlation, at the portfolio's level.

Each asset's scenarios are brought to today's volatility, but keep the correlation of their date.
So a portfolio's scenarios are larger in the spells when its assets moved together. Dividing each
by the average size of those before it, and multiplying by that of the latest, brings them to
today's correlation too.
"""

import numpy as np

from panelvar._jit import kernel
from panelvar._types import Floats

DECAY = 0.97
PULL = 0.3  # the share of the average that is the whole window's


def rescaling_factors(losses: Floats) -> Floats:
    """A factor for each of the losses, which are over (portfolio, scenario), the latest last."""
    factors = np.ones(losses.shape)
    _fill_factors(losses, DECAY, PULL, factors)
    return factors


@kernel
def _fill_factors(losses: Floats, decay: float, pull: float, factors: Floats) -> None:
    for portfolio in range(len(losses)):
        row, sizes = losses[portfolio], factors[portfolio]
        first = 0
        while first < len(row) and row[first] != row[first]:
            first += 1
        row, sizes = row[first:], sizes[first:]
        total = 0.0
        for loss in row:
            total += abs(loss)
        if not total > 0:
            continue
        usual = recent = total / len(row)
        for day in range(len(row)):
            sizes[day] = recent
            recent = decay * recent + (1 - decay) * (pull * usual + (1 - pull) * abs(row[day]))
        for day in range(len(row)):
            sizes[day] = recent / sizes[day]
