"""Fits of σ and jumps to one whole series: the paper's iteration, and Lee and Mykland's test."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from panelvar._estimators.smoothing import Window
from panelvar._estimators.thresholds import Reference, calibrated_threshold
from panelvar._types import Bools, Floats

_MEAN_ABSOLUTE_NORMAL = math.sqrt(2 / math.pi)

JumpTest = Callable[[Floats, Bools], Bools]
"""Given the normalised returns and the flags so far, gives those flags and its own."""


class WholeFit(NamedTuple):
    sigma: Floats
    jump: Bools
    converged: bool = True


def iterate(
    returns: Floats, window: Window, test: JumpTest, control: bool, max_rounds: int
) -> WholeFit:
    """Estimate σ from the unflagged days and flag by `test`, in turn, until the flags settle."""
    squares, sizes = returns * returns, np.abs(returns)
    jump = np.zeros(len(returns), np.bool_)
    sigma = _plain_sigma(squares, window)
    for _ in range(max_rounds):
        flags = test(returns / sigma, jump)
        if control:
            flags &= ~(sizes < sigma)
        changed, jump = flags != jump, flags
        if not changed.any():
            break
        window.update(sigma, squares, jump, changed)
    return WholeFit(sigma, jump & ~np.isnan(sigma), not changed.any())


def flag_by_threshold(z: Floats, flagged: Bools, *, tolerance: float, law: Reference) -> Bools:
    size = np.count_nonzero(~np.isnan(z))
    return flagged | (np.abs(z) > calibrated_threshold(tolerance, int(size), law))


def lee_mykland(returns: Floats, bandwidth: int, tolerance: float) -> WholeFit:
    """Hold each return against the bipower σ of the `bandwidth` − 1 days before it."""
    products = np.abs(returns[1:-1] * returns[:-2])
    sigma = np.full(len(returns), np.nan)
    bipower = _plain_sigma(products, Window(bandwidth - 2))[bandwidth - 3 :]
    sigma[bandwidth - 1 :] = bipower / _MEAN_ABSOLUTE_NORMAL
    return WholeFit(sigma, np.abs(returns) / sigma > _gumbel_bound(len(returns), tolerance))


def _gumbel_bound(size: int, tolerance: float) -> float:
    """What the largest of `size` absolute normal draws exceeds, by its limiting law."""
    root = math.sqrt(2 * math.log(size))
    centre = root - math.log(math.pi * math.log(size)) / (2 * root)
    return centre - math.log(-math.log1p(-tolerance)) / root


def _plain_sigma(squares: Floats, window: Window) -> Floats:
    """σ with no day flagged."""
    sigma, every_day = np.empty(len(squares)), np.ones(len(squares), np.bool_)
    window.update(sigma, squares, ~every_day, every_day)
    return sigma
