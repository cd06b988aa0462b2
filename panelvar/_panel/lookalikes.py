"""Tell when a series is not what it was given as."""

import re

import numpy as np

from panelvar._types import Floats

_STEADY_RETURN = 0.02  # more than anything earns day after day
_NAME_OF_A_YIELD = re.compile(r"yield|spread|^\d+ ?(yr|mo)$", re.IGNORECASE)


def looks_like_prices(returns: Floats) -> bool:
    return only_rises(returns) and bool(np.median(returns) > _STEADY_RETURN)


def only_rises(returns: Floats) -> bool:
    count = len(returns)
    if count < 20 or np.count_nonzero(returns < 0) > count // 100:
        return False
    return bool(np.count_nonzero(returns > 0) > 0.8 * count)


def looks_like_a_yield(name: str, levels: Floats) -> bool:
    """Whether a series of finite levels, given as prices, is rather a yield or a spread."""
    return bool(len(levels) and _NAME_OF_A_YIELD.search(name) and np.abs(levels).max() < 30)
