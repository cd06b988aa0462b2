"""Did more assets jump together than their ordinary co-movement explains?

On an ordinary day each asset moves, in its own σ, by a common part plus a part of its own, and is
flagged beyond a threshold. So k of n assets jump if the common part, plus the k-th largest of n own
parts, is beyond the threshold. docs/evidence/jumps.md gives the equations.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, stdtr

from panelvar._panel.peers import Moments
from panelvar._types import Floats, Ints

_DECAY, _FIRST_DAYS, _CAP = 0.98, 20, 9.0
_DEGREES = 15
_LEAST_VARIANCE = 1e-6
_FARTHEST_THRESHOLD = 50.0


def cojump_p_values(moves: Moments, up: Ints, down: Ints) -> Floats:
    """For each day, the two-sided chance of so many jumps in one direction, or NaN."""
    p_values = np.full(len(up), np.nan)
    days = np.flatnonzero(moves.mean_square > 0)  # a holiday that repeats every close tells nothing
    if len(days) <= _FIRST_DAYS:
        return p_values
    assets, common = moves.assets[days], moves.mean[days]
    spread = np.maximum(moves.variance[days], _LEAST_VARIANCE)
    own_variance = spread * assets / (assets - 1)
    usual_own, usual_common = _usual(own_variance), _usual(common**2)
    chances = []
    for sign, jumps in ((1, up[days]), (-1, down[days])):
        threshold = _threshold(sign * common, np.sqrt(usual_own), assets, jumps)
        # The mean and variance of the k-th largest of n normal values, after Blom.
        share = (np.maximum(jumps, 1) - 0.375) / (assets + 0.25)
        kth = -ndtri(share)
        kth_variance = share * (1 - share) / (assets + 2) * 2 * np.pi * np.exp(kth**2)
        needed = threshold - kth * np.sqrt(usual_own)
        # The day's mean move has the variance of a mean of own parts in it already.
        scale = np.sqrt(usual_common + usual_own * (kth_variance - 1 / assets))
        chances.append(np.where(jumps > 1, stdtr(_DEGREES, -needed / scale), 1))
    p_values[days] = np.minimum(2 * np.minimum(*chances), 1)
    p_values[days[:_FIRST_DAYS]] = np.nan
    return p_values


def _usual(squares: Floats) -> Floats:
    """A moving average of the days before each day, in which a jump counts for little."""
    usual = np.empty(len(squares))
    level = float(squares[:_FIRST_DAYS].mean())
    for day, square in enumerate(squares.tolist()):
        usual[day] = level
        level += (1 - _DECAY) * ((min(square, _CAP * level) if level else square) - level)
    return usual


def _threshold(common: Floats, own: Floats, assets: Ints, jumps: Ints) -> float:
    """The move in σ that gives as many flags as there were, over all days."""

    def excess(threshold: float) -> float:
        return float((assets * ndtr((common - threshold) / own)).sum() - max(jumps.sum(), 0.5))

    if excess(0) <= 0 or excess(_FARTHEST_THRESHOLD) >= 0:
        return np.nan
    return float(brentq(excess, 0, _FARTHEST_THRESHOLD))
