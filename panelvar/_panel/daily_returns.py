"""Tell when returns are not daily, or are in per cent or basis points.

Each verdict is from the 94 returns before a forecast at most, so an update gives the same.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from panelvar._errors import some_of, warn
from panelvar._jit import kernel, stage
from panelvar._panel.bridge import asset_names
from panelvar._panel.labels import day_numbers
from panelvar._panel.quality import Quality
from panelvar._series.kinds import CHANGE_KIND, is_absolute
from panelvar._types import Bools, Floats, Ints, Masks


class _Rule(NamedTuple):
    """More than a share of the last `window` flags are set, or of all if there are fewer."""

    window: int
    share: float
    fewest: int


# A week with holidays at both ends still has five calendar days.
_LONG_STEP, _LONG_STEPS = 5, _Rule(20, 0.75, 5)
# Sums over a week, since a thin stock's bounces between two ticks cancel in them.
_WEEK, _LARGE_WEEK, _LARGE_WEEKS = 5, 0.5, _Rule(90, 0.4, 12)
LOOK_BACK = _LARGE_WEEKS.window + _WEEK - 1
_NOT_DAILY, _SUSPECT_UNIT = int(Quality.NOT_DAILY), int(Quality.SUSPECT_UNIT)


def unless_daily_returns(returns: Floats, days: Ints, absolute: bool) -> Masks:
    """For each day, the marks of the forecast whose eve it is."""
    marks = np.zeros(len(returns), np.uint16)
    _mark(returns, days, absolute, np.empty(len(returns), np.bool_), marks)
    return marks


def warn_unless_daily_returns(panel: xr.DataArray) -> None:
    """Name the assets whose latest figure is marked. Of a lazy panel, only the dates are known."""
    days = day_numbers(panel["time"].to_numpy())
    marked: dict[Quality, list[str]] = {Quality.NOT_DAILY: [], Quality.SUSPECT_UNIT: []}
    if panel.chunks is None:
        values = panel.to_numpy()
        names, absolute = (
            np.broadcast_to(labels, values.shape[:-1])
            for labels in (asset_names(panel), is_absolute(panel))
        )
        for index in np.ndindex(names.shape):
            seen = np.isfinite(values[index]).nonzero()[0][-LOOK_BACK:]
            returns = values[index][seen]
            # What never falls is a price, and is reported as one.
            any_size = bool(absolute[index] or np.count_nonzero(returns < 0) <= 1)
            if len(seen) and (latest := unless_daily_returns(returns, days[seen], any_size)[-1]):
                for mark in Quality(int(latest)):
                    marked[mark].append(str(names[index]))
    elif unless_daily_returns(np.zeros(len(days)), days, True)[-1]:
        marked[Quality.NOT_DAILY].append("every asset")
    if assets := marked[Quality.NOT_DAILY]:
        warn(
            f"the returns of {some_of(assets)} are not daily, but mostly a week or more apart. "
            "A figure then spans one such step, not one day, and is marked not_daily. For a "
            "one-day figure pass daily returns; for a longer one, add horizon="
        )
    if assets := marked[Quality.SUSPECT_UNIT]:
        warn(
            f"the returns of {some_of(assets)} are too large for log returns, and their figures "
            "are marked suspect_unit. If they are in per cent, pass numpy.log1p(returns / 100). If "
            "they are changes in basis points or money, take them with panelvar.changes(levels, "
            f"absolute=...), or give them the coordinate {CHANGE_KIND}='absolute'"
        )


@kernel
def _mark(returns: Floats, days: Ints, absolute: bool, flags: Bools, marks: Masks) -> None:
    for day in range(len(returns) - 1):
        flags[day] = days[day + 1] - days[day] >= _LONG_STEP
    _mark_where_they_prevail(flags, 1, _LONG_STEPS, _NOT_DAILY, marks)
    if absolute:
        return
    for week in range(len(returns) - _WEEK + 1):
        total = 0.0
        for day in range(_WEEK):  # a running sum would round by where the series starts
            total += returns[week + day]
        flags[week] = abs(total) > _LARGE_WEEK
    _mark_where_they_prevail(flags, _WEEK - 1, _LARGE_WEEKS, _SUSPECT_UNIT, marks)


@stage
def _mark_where_they_prevail(flags: Bools, lag: int, rule: _Rule, mark: int, marks: Masks) -> None:
    """Each flag is known `lag` days after its place."""
    count = 0
    for place in range(len(marks) - lag):
        count += flags[place]
    if count < rule.fewest:
        return
    count = 0
    for place in range(len(marks) - lag):
        count += int(flags[place]) - int(place >= rule.window and flags[place - rule.window])
        if count >= rule.fewest and count > rule.share * min(place + 1, rule.window):
            marks[place + lag] |= mark
