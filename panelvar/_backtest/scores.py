"""Consistent scoring functions: in expectation the true VaR and ES score lowest."""

import numpy as np

from panelvar._types import Floats


def pinball(losses: Floats, value_at_risk: Floats, rate: float) -> Floats:
    excess = losses - value_at_risk
    return np.maximum(excess * (1 - rate), excess * -rate)


def fz0(losses: Floats, value_at_risk: Floats, shortfall: Floats, rate: float) -> Floats:
    """Missing where ES is missing or not positive."""
    shortfall = np.where((shortfall > 0) & (shortfall < np.inf), shortfall, np.nan)
    excess = np.maximum(losses - value_at_risk, 0)
    scores: Floats = (excess / rate + value_at_risk) / shortfall + np.log(shortfall) - 1
    return scores
