"""The order-statistics fit, step by step and with no thought for speed."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special


class SlowFit(NamedTuple):
    sigma: np.ndarray
    jump: np.ndarray
    converged: bool
    lacked_sigma: bool
    """Whether, in any round, some window had no unflagged movement."""


def slow_sigma(returns, jump, bandwidth):
    """The root mean square of the unflagged days of each window; NaN if none of them moved."""
    sigma = np.full(len(returns), np.nan)
    for day in range(len(returns)):
        end = max(day + 1, bandwidth)
        kept = returns[end - bandwidth : end][~jump[end - bandwidth : end]]
        if kept.any():
            sigma[day] = np.sqrt(math.fsum(kept**2) / len(kept))
    return sigma


def slow_walk(z, jump, tolerance, cdf=special.ndtr):
    """Test the days from both ends inwards. Days with no z are not ranked."""
    order = sorted(np.flatnonzero(~np.isnan(z)), key=lambda day: (z[day], day))
    flags = jump.copy()
    size, rank = len(order), {1: 1, -1: 1}
    for step in range(len(order) // 2):
        for sign, day in ((1, order[step]), (-1, order[-1 - step])):
            k = rank[sign]
            if flags[day] or special.betainc(k, size - k + 1, cdf(sign * z[day])) <= tolerance:
                flags[day] = True
                size -= 1
            else:
                rank[sign] += 1
    return flags


def slow_fit(
    returns, bandwidth=100, tolerance=0.05, *, control=True, sigma_of=slow_sigma, walk=slow_walk
):
    returns = np.asarray(returns, float)
    jump = np.zeros(len(returns), bool)
    converged = lacked_sigma = False
    for _ in range(100):
        sigma = sigma_of(returns, jump, bandwidth)
        lacked_sigma |= bool(np.isnan(sigma).any())
        flags = walk(returns / sigma, jump, tolerance)
        if control:
            flags[np.abs(returns) < sigma] = False
        converged = np.array_equal(flags, jump)
        jump = flags
        if converged:
            break
    sigma = sigma_of(returns, jump, bandwidth)
    missing = np.isnan(sigma)
    return SlowFit(sigma, jump & ~missing, converged, lacked_sigma or bool(missing.any()))
