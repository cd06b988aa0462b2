"""How the scale of `pooled` and `adaptive` is expected to move over a horizon of several days.

Tomorrow's ordinary scale fades quickly into a medium level, and that slowly into a long one. The
squares of the sessions' expected scales add up to the square of the horizon's.
"""

import math
from typing import NamedTuple

from panelvar._jit import step

_FARTHEST = math.exp(1.5)


class Reversion(NamedTuple):
    """The constants of the direct method."""

    fast_decay: float
    """The share of the gap between the ordinary and the medium level that outlasts a session."""
    slow_decay: float
    """The same, between the medium and the long level."""
    activity_power: float
    """The medium level is the slow average, times the market's activity to this power."""
    margin: float
    """Multiplies the scale of each session after the first, which is not yet known."""


FITTED = Reversion(fast_decay=0.93, slow_decay=0.99, activity_power=0.546, margin=1.042)
"""As `scripts/fit_horizons.py` prints them, from days up to 2016."""


def margin_over(days: int) -> float:
    """The part of a horizon's factor that is due to the margin, which is for the skew of a loss."""
    return float(FITTED.margin ** ((days - 1) / days))


class Levels(NamedTuple):
    """A session's expected ordinary scale, as the long level and two gaps that fade."""

    long: float
    slow_gap: float
    fast_gap: float


@step
def kept_near(level: float, other: float) -> float:
    """A level, kept within a fixed factor of another, so that an old accident cannot decide it."""
    return min(max(level, other / _FARTHEST), other * _FARTHEST)


@step
def first_levels(ordinary: float, medium: float, long: float) -> Levels:
    return Levels(long, medium - long, ordinary - medium)


@step
def next_levels(levels: Levels, reversion: Reversion) -> Levels:
    """The levels one session further ahead."""
    slow_gap = levels.slow_gap * reversion.slow_decay
    return Levels(levels.long, slow_gap, levels.fast_gap * reversion.fast_decay)


@step
def expected_scale(levels: Levels, reversion: Reversion) -> float:
    """The ordinary scale of a session after the first."""
    return reversion.margin * (levels.long + levels.slow_gap + levels.fast_gap)
