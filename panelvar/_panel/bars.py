"""Which bars cannot be true. The models pass over them, and the data check names them."""

from typing import NamedTuple

import numpy as np

from panelvar._types import Bools, Floats

# Vendors round each price on its own, so one may lie this share of the range outside it. The share
# is no ratio of small numbers, so that no price in ticks falls on the edge.
_SLACK = 0.0937


class BarFaults(NamedTuple):
    range: Bools
    """The high is below the low, the low is no price, or the close lies outside them."""
    open: Bools
    """The range is sound, but the open lies outside it."""


def bar_faults(
    price: Floats, opening: Floats, high: Floats, low: Floats, *, absolute: bool
) -> BarFaults:
    """A value that is missing is no fault, and nor is a bar whose high equals its low."""
    with np.errstate(invalid="ignore"):
        slack = _SLACK * (high - low)
        top, bottom = high + slack, low - slack
    outside = (slack > 0) & ((price > top) | (price < bottom))
    bad_range = (slack < 0) | np.isinf(slack) | outside
    bad_open = np.isinf(opening) | ((slack > 0) & ((opening > top) | (opening < bottom)))
    if not absolute:
        bad_range |= low <= 0
        bad_open |= opening <= 0
    return BarFaults(bad_range, bad_open & ~bad_range)
