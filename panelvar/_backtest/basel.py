"""The supervisors' rules: the Basel traffic light and the FRTB limits for a desk.

They count exceptions: the hits, and the trading days that lack a VaR or a P&L. Actual and
hypothetical P&L are counted apart, and the larger count holds (Basel MAR32.5 and 32.18).
"""

from functools import lru_cache

import numpy as np
import xarray as xr
from scipy.special import bdtr

from panelvar._backtest.sample import (
    Backtest,
    Figures,
    Reason,
    Sample,
    hit_probability,
    in_rows,
    require,
)
from panelvar._jit import kernel
from panelvar._panel.bridge import Results
from panelvar._panel.outputs import Output
from panelvar._types import Bools, Floats, Ints

YEAR = 250
HYPOTHETICAL = "hypothetical_returns"
ZONES = ("green", "yellow", "red")
_ZONE_STARTS = (0.95, 0.9999)
_ADD_ONS = (0, 0, 0, 0, 0, 0.4, 0.5, 0.65, 0.75, 0.85, 1.0)
_MULTIPLIERS = (1.5, 1.5, 1.5, 1.5, 1.5, 1.7, 1.76, 1.83, 1.88, 1.92, 2.0)
_DESK_LIMITS = {0.01: 12, 0.025: 30}

ROLLING = "rolling_traffic_light"
ROLLING_OUTPUTS = (
    Output("rolling_hits", "hits in the window that ends on the day"),
    Output("rolling_exceptions", "those hits, and the window's days with no VaR or no P&L"),
    Output(
        "rolling_zone",
        "Basel zone of that window",
        extra_attrs={"flag_values": np.arange(3.0), "flag_meanings": " ".join(ZONES)},
    ),
    Output("rolling_probability", "probability of that many exceptions or fewer"),
    Output("rolling_add_on", "add-on to the capital multiplier, for 250 days at 99%"),
    Output("rolling_multiplier", "FRTB capital multiplier, for 250 days at 99%"),
)


def traffic_light(sample: Sample) -> Figures:
    """The Basel zone of the last `window` trading days, on the worse kind of P&L."""
    hits, missing, counts = (
        sample.shared(_recent_exceptions)  # with `frtb`
        if sample.window == YEAR
        else _recent_exceptions(sample, sample.window)
    )
    worse = counts.index(max(counts))
    probability, zone, add_on, multiplier = (
        column[counts[worse]] for column in _zone_table(sample.window, sample.rate)
    )
    return {
        "hits": hits[worse],
        "missing_days": missing[worse],
        "exceptions": counts[worse],
        "actual_exceptions": counts[0],
        "hypothetical_exceptions": counts[1] if len(counts) > 1 else np.nan,
        "zone": ZONES[int(zone)],
        "probability": probability,
        "add_on": add_on,
        "multiplier": multiplier,
    }


def frtb(sample: Sample) -> Figures:
    """Whether the last 250 trading days have more exceptions than the FRTB allows a desk."""
    require(sample.rate in _DESK_LIMITS, Reason.OTHER_LEVEL)
    _, missing, counts = sample.shared(_recent_exceptions)
    return {
        "exceeded": max(counts) > _DESK_LIMITS[sample.rate],
        "exceptions": max(counts),
        "missing_days": missing[counts.index(max(counts))],
    }


def desk_failed(exceeded: xr.DataArray) -> xr.DataArray:
    """Combine `frtb_exceeded` over the levels: 1 if either limit is exceeded.

    The result is 0 only if both limits were checked, and is missing otherwise.
    """
    both_known = exceeded.count("level") == len(_DESK_LIMITS)
    failed = (exceeded == 1).any("level")
    result = failed.astype(float).where(failed | both_known).drop_attrs(deep=False)
    return result.assign_attrs(long_name="1 if either FRTB limit is exceeded, 0 if none", units="1")


def rolling_traffic_light(
    window: int, judged: Bools, levels: Floats, value_at_risk: Floats, *outcomes: Floats
) -> Results:
    """The traffic light of each day's last `window` trading days."""
    results = {output.name: output.missing(judged.shape) for output in ROLLING_OUTPUTS}
    levels = np.broadcast_to(levels, judged.shape[:-1])
    arrays = [in_rows(array, judged.shape) for array in (value_at_risk, judged, *outcomes)]
    period = np.arange(judged.shape[-1])
    for index in np.ndindex(levels.shape):
        days, flags = _exceptions(period, len(period), *(array[index] for array in arrays))
        running = flags.cumsum(axis=-1)
        totals: Ints = np.pad(running, ((0, 0), (0, 0), (1, 0)))
        in_window: Ints = totals[..., window:] - totals[..., :-window]
        hits, missing = in_window[0], in_window[1]
        worse = (hits + missing).argmax(axis=0), np.arange(hits.shape[1])
        counts = (hits + missing)[worse]
        table = _zone_table(window, hit_probability(float(levels[index])))
        probability, zone, add_on, multiplier = (column[counts] for column in table)
        series = (hits[worse], counts, zone, probability, add_on, multiplier)
        for output, values in zip(ROLLING_OUTPUTS, series, strict=True):
            results[output.name][index][days[window - 1 :]] = values
    return results


def _exceptions(
    period: Ints, most: int, value_at_risk: Floats, judged: Bools, *gains: Floats
) -> tuple[Ints, Bools]:
    """The last `most` trading days of a period, and their exceptions.

    These are flagged over (hit or missing figure, kind of P&L, day).
    """
    # Among desks that have both kinds, one may have only its actual P&L.
    kinds = 1 + any(np.isfinite(gain).any() for gain in gains[1:])
    room = min(most, len(period))
    days, flags = np.empty(room, np.int64), np.empty((2, kinds, room), bool)
    first = _flag_exceptions(period, value_at_risk, judged, (gains[0], gains[-1]), days, flags)
    return days[first:], flags[..., first:]


@kernel
def _flag_exceptions(
    period: Ints,
    value_at_risk: Floats,
    judged: Bools,
    gains: tuple[Floats, Floats],
    days: Ints,
    flags: Bools,
) -> int:
    """Fill `days` and `flags` from their end, and return the first index that was filled.

    Trading days are the judged ones, and those that lack a figure between the first forecast and
    the last P&L. A day with no figure at all is a holiday: a panel's calendar is that of all its
    markets.
    """
    actual, other = gains
    first, last, at, slot = 0, len(judged) - 1, len(period) - 1, len(days)
    while first <= last and not judged[first]:
        first += 1
    if first > last:
        return slot
    for day in range(first - 1, -1, -1):  # forecasts that were set aside have begun all the same
        if np.isfinite(value_at_risk[day]) and np.isfinite(actual[day]):
            first = day
    while not (np.isfinite(actual[last]) or np.isfinite(other[last])):
        last -= 1
    while slot and at >= 0:
        day, at = period[at], at - 1
        if not first <= day <= last:
            continue
        has_var, has_actual = np.isfinite(value_at_risk[day]), np.isfinite(actual[day])
        has_any = has_var or has_actual or np.isfinite(other[day])
        if judged[day] or (has_any and not (has_var and has_actual)):
            slot -= 1
            days[slot] = day
            for kind in range(flags.shape[1]):
                gain = other[day] if kind else actual[day]
                is_known = has_var and np.isfinite(gain)
                flags[0, kind, slot] = is_known and -gain > value_at_risk[day]
                flags[1, kind, slot] = not is_known
    return slot


def _recent_exceptions(sample: Sample, window: int = YEAR) -> list[list[int]]:
    """The last trading days' hits, days that lack a figure, and their sum, by kind of P&L."""
    names = ("value_at_risk", "judged", "outcome", HYPOTHETICAL)
    series = (sample.series[name] for name in names if name in sample.series)
    days, flags = _exceptions(sample.period, window, *series)
    require(len(days) == window, Reason.TOO_FEW_DAYS)
    hits, missing = flags.sum(axis=-1)
    return [own.tolist() for own in (hits, missing, hits + missing)]


@lru_cache(maxsize=32)
def _zone_table(window: int, rate: float) -> tuple[Floats, Ints, Floats, Floats]:
    """Cumulative probability, zone, add-on and multiplier for each number of exceptions."""
    hits = np.arange(window + 1)
    probability = np.asarray(bdtr(hits, window, rate), np.float64)
    zone = np.searchsorted(_ZONE_STARTS, probability, side="right").astype(np.int64)
    zone[0] = 0  # however likely it is, no hit at all is no sign of too low a VaR
    add_on = multiplier = np.full(window + 1, np.nan)
    if (window, rate) == (YEAR, 0.01):
        add_on = np.take(_ADD_ONS, hits, mode="clip")
        multiplier = np.take(_MULTIPLIERS, hits, mode="clip")
    return probability, zone, add_on, multiplier


TESTS = (
    Backtest(
        "traffic_light",
        "Basel traffic light",
        traffic_light,
        instead=(
            Output("traffic_light_hits", "hits in the last window of trading days", ()),
            Output("traffic_light_missing_days", "its days with no VaR or no P&L", ()),
            Output("traffic_light_exceptions", "hits and missing days, on the worse P&L", ()),
            Output("traffic_light_actual_exceptions", "exceptions on the actual P&L", ()),
            Output("traffic_light_hypothetical_exceptions", "those on the hypothetical P&L", ()),
            Output("traffic_light_zone", "Basel zone: green, yellow or red", (), "U6"),
            Output("traffic_light_probability", "probability of that many exceptions or fewer", ()),
            Output("traffic_light_add_on", "add-on to the multiplier, for 250 days at 99%", ()),
            Output("traffic_light_multiplier", "FRTB multiplier, for 250 days at 99%", ()),
        ),
    ),
    Backtest(
        "frtb",
        "FRTB limit on a desk's exceptions",
        frtb,
        instead=(
            Output("frtb_exceeded", "1 if there are over 12 exceptions at 99%, or 30 at 97.5%", ()),
            Output("frtb_exceptions", "hits and missing days in the last 250 trading days", ()),
            Output("frtb_missing_days", "those of them with no VaR or no P&L", ()),
        ),
    ),
)
