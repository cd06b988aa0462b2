"""Tell when returns are not daily, or are in per cent or basis points.

Each verdict is from the 94 returns before a forecast at most, so an update gives the same.
"""

import warnings

import numpy as np
import xarray as xr

from panelvar._errors import DataWarning, some_of
from panelvar._panel.bridge import asset_names
from panelvar._panel.kinds import CHANGE_KIND, is_absolute
from panelvar._panel.labels import day_numbers
from panelvar._panel.quality import Quality
from panelvar._types import Bools, Floats, Ints, Masks

# A week with holidays at both ends still has five calendar days.
_LONG_STEP, _STEPS, _SHARE_OF_LONG_STEPS, _FEWEST_LONG_STEPS = 5, 20, 0.75, 5
# Sums over a week, since a thin stock's bounces between two ticks cancel in them.
_WEEK, _LARGE_WEEK, _WEEKS, _SHARE_OF_LARGE_WEEKS, _FEWEST_LARGE_WEEKS = 5, 0.5, 90, 0.4, 12
_LOOK_BACK = _WEEKS + _WEEK - 1


def unless_daily_returns(returns: Floats, days: Ints, absolute: bool, count: int) -> Masks:
    """Mark the forecasts whose eves are the last `count` days, or all days if there are fewer."""
    recent = slice(-(count + _LOOK_BACK), None)
    returns, days = returns[recent], days[recent]
    marks = np.zeros(len(returns), np.uint16)
    marks[1:][_far_apart(days)] = Quality.NOT_DAILY
    if not absolute:
        marks[_WEEK - 1 :][_too_large(returns)] |= np.uint16(Quality.SUSPECT_UNIT)
    return marks[max(len(marks) - count, 0) :]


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
            seen = np.flatnonzero(np.isfinite(values[index]))[-_LOOK_BACK:]
            returns = values[index][seen]
            # What never falls is a price, and is reported as one.
            any_size = bool(absolute[index] or np.count_nonzero(returns < 0) <= 1)
            latest = unless_daily_returns(returns, days[seen], any_size, 1)
            for mark in Quality(int(latest.sum())):
                marked[mark].append(str(names[index]))
    elif _far_apart(days)[-1:].any():
        marked[Quality.NOT_DAILY].append("every asset")
    if assets := marked[Quality.NOT_DAILY]:
        _warn(
            f"the returns of {some_of(assets)} are not daily, but mostly a week or more apart. "
            "A figure then spans one such step, not one day, and is marked not_daily. For a "
            "one-day figure pass daily returns; for a longer one, add horizon="
        )
    if assets := marked[Quality.SUSPECT_UNIT]:
        _warn(
            f"the returns of {some_of(assets)} are too large for log returns, and their figures "
            "are marked suspect_unit. If they are in per cent, pass numpy.log1p(returns / 100). If "
            "they are changes in basis points or money, take them with panelvar.changes(levels, "
            f"absolute=...), or give them the coordinate {CHANGE_KIND}='absolute'"
        )


def _far_apart(days: Ints) -> Bools:
    """For each day but the first."""
    is_long = np.diff(days) >= _LONG_STEP
    return _prevails(is_long, _STEPS, _SHARE_OF_LONG_STEPS, _FEWEST_LONG_STEPS)


def _too_large(returns: Floats) -> Bools:
    """For each day that ends a week of returns."""
    weeks = max(len(returns) - _WEEK + 1, 0)
    totals = np.zeros(weeks)
    for day in range(_WEEK):  # a running sum would round by where the series starts
        totals += returns[day : day + weeks]
    is_large = np.abs(totals) > _LARGE_WEEK
    return _prevails(is_large, _WEEKS, _SHARE_OF_LARGE_WEEKS, _FEWEST_LARGE_WEEKS)


def _prevails(flags: Bools, window: int, share: float, fewest: int) -> Bools:
    """Where more than a share of the last `window` flags are set, or of all if there are fewer."""
    if np.count_nonzero(flags) < fewest:
        return np.zeros(len(flags), np.bool_)
    counts = np.cumsum(flags)
    counts[window:] = counts[window:] - counts[:-window]
    known = np.minimum(np.arange(1, len(flags) + 1), window)
    return np.asarray((counts > share * known) & (counts >= fewest))


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)
