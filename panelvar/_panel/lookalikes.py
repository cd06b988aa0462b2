"""Tell when a series is not what it was given as."""

import numpy as np

from panelvar._types import Floats

_STEADY_RETURN = 0.02  # more than anything earns day after day


def looks_like_prices(returns: Floats) -> bool:
    return only_rises(returns) and bool(np.median(returns) > _STEADY_RETURN)


def looks_like_returns(prices: Floats) -> bool:
    """A level's size changes little in a day, whatever its sign. A return's changes by half."""
    sizes = np.abs(prices[np.isfinite(prices) & (prices != 0)])
    return len(sizes) > 1 and bool(np.median(np.abs(np.diff(sizes))) > np.median(sizes) / 4)


def only_rises(returns: Floats) -> bool:
    count = len(returns)
    if count < 20 or np.count_nonzero(returns < 0) > count // 100:
        return False
    return bool(np.count_nonzero(returns > 0) > 0.8 * count)
