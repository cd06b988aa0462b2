"""What a day's open, high, low and volume say: that the bar is impossible, or the move real."""

from collections.abc import Mapping
from functools import reduce
from statistics import median

import numpy as np

from panelvar._checks.findings import Finding, runs
from panelvar._series.kinds import LOG, ChangeKind
from panelvar._types import Bools, Floats

# Vendors round each field apart, and adjust them apart.
_ROUNDING = 0.002
_VOLUME_DAYS, _FEWEST_VOLUME_DAYS = 20, 5
_DAYS_OF_SIZE_ONE = 250


def find_impossible_bars(bars: Mapping[str, Floats], kind: ChangeKind) -> list[Finding]:
    """Return a finding for each run of days with the same fault.

    A day with several faults is reported for the first alone.
    """
    found, reported = [], np.zeros(len(bars["price"]), bool)
    for fault, wording in bar_faults(bars, kind):
        for first, last in runs(fault & ~reported):
            more = f", and {last - first:,} more like it" if last > first else ""
            detail = wording.format_map({name: f"{row[first]:.8g}" for name, row in bars.items()})
            size = (last + 1 - first) / _DAYS_OF_SIZE_ONE
            found.append(Finding("impossible_bar", first, last, size, detail + more))
        reported |= fault
    return found


def is_impossible(bars: Mapping[str, Floats], kind: ChangeKind) -> Bools:
    """Return which bars have any fault. The fields may have any one shape."""
    return reduce(np.logical_or, (fault for fault, _ in bar_faults(bars, kind)))


def share_traded_through(
    bars: Mapping[str, Floats], before: int, day: int, kind: ChangeKind
) -> float:
    """Return the share of a move from close to close that lies in the day's range, or NaN.

    A split happens overnight, so none of its way does. The day's bar must be a possible one.
    """
    if "high" not in bars or "low" not in bars:
        return np.nan
    start, close, high, low = (
        bars["price"][before],
        *(bars[n][day] for n in ("price", "high", "low")),
    )
    levels = np.array([start, high if close < start else low])
    if not kind.is_level(levels).all():
        return np.nan
    whole, in_range = kind.take(levels, np.array([close, close]))
    return float(in_range / whole)


def volume_surge(bars: Mapping[str, Floats], day: int) -> float:
    """Return the day's volume over the median of the days before, or NaN."""
    if "volume" not in bars:
        return np.nan
    earlier = bars["volume"][max(0, day - _VOLUME_DAYS) : day]
    earlier = earlier[earlier > 0]
    if len(earlier) < _FEWEST_VOLUME_DAYS or not 0 <= bars["volume"][day] < np.inf:
        return np.nan
    return float(bars["volume"][day] / median(earlier.tolist()))


def bar_faults(bars: Mapping[str, Floats], kind: ChangeKind) -> list[tuple[Bools, str]]:
    """Return, for each way in which a bar can be impossible, its days and a message's template."""
    price, nothing = bars["price"], np.full(bars["price"].shape, np.nan)
    high, low, volume = (bars.get(name, nothing) for name in ("high", "low", "volume"))
    faults = [
        (~kind.is_level(bars[name]) & ~np.isnan(bars[name]), f"the {name} is {{{name}}}")
        for name in ("open", "high", "low")
        if name in bars
    ]
    faults.append((high < low, "the high {high} is below the low {low}"))
    with np.errstate(invalid="ignore"):
        # An absolute series' level says nothing of its ticks.
        slack = _ROUNDING * np.abs(price if kind is LOG else np.nan_to_num(high - low))
        closes = np.where(kind.is_level(price), price, np.nan)
        top, bottom = high + slack, low - slack
        for values, subject in (
            (closes, "close {price}"),
            (bars.get("open", nothing), "open {open}"),
        ):
            faults.append((values > top, f"the {subject} is above the high {{high}}"))
            faults.append((values < bottom, f"the {subject} is below the low {{low}}"))
    return [*faults, ((volume < 0) | np.isinf(volume), "the volume is {volume}")]
