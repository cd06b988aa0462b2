"""The supervisors' rules: the Basel traffic light and the FRTB limits for a desk.

They count exceptions: the hits, and the trading days that lack a VaR or a P&L. Actual and
hypothetical P&L are counted apart, and the larger count holds (Basel MAR32.5 and 32.18).
"""

from functools import lru_cache

import numpy as np
import xarray as xr
from scipy.special import bdtr

from panelvar._backtest.sample import Backtest, Figures, Reason, Sample, hit_probability, require
from panelvar._panel.bridge import Results
from panelvar._panel.outcomes import is_breach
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
    hits, missing = _recent_exceptions(sample, sample.window)
    counts = hits + missing
    worse = counts.argmax()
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
    hits, missing = _recent_exceptions(sample, YEAR)
    counts = hits + missing
    return {
        "exceeded": counts.max() > _DESK_LIMITS[sample.rate],
        "exceptions": counts.max(),
        "missing_days": missing[counts.argmax()],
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
    window: int, hit: Floats, levels: Floats, value_at_risk: Floats, *outcomes: Floats
) -> Results:
    """The traffic light of each day's last `window` trading days."""
    results = {output.name: output.missing(hit.shape) for output in ROLLING_OUTPUTS}
    levels = np.broadcast_to(levels, hit.shape[:-1])
    arrays = [np.broadcast_to(array, hit.shape) for array in (value_at_risk, *outcomes)]
    for index in np.ndindex(levels.shape):
        var, *gains = (array[index] for array in arrays)
        days = np.flatnonzero(_trading_days(var, gains, ~np.isnan(hit[index])))
        running = _exceptions(var, gains, days).cumsum(axis=-1)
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


def _trading_days(value_at_risk: Floats, gains: list[Floats], judged: Bools) -> Bools:
    """The judged days, and those that lack a figure between the first forecast and the last P&L.

    A day with no figure at all is a holiday: a panel's calendar is that of all its markets.
    """
    has_var, has_actual = np.isfinite(value_at_risk), np.isfinite(gains[0])
    has_gain = has_actual | np.isfinite(gains[-1])
    usable = has_var & has_actual
    trading = judged | (has_var | has_gain) & ~usable
    trading[: usable.argmax() if judged.any() else len(usable)] = False
    trading[len(usable) - has_gain[::-1].argmax() :] = False
    return np.asarray(trading)


def _exceptions(value_at_risk: Floats, gains: list[Floats], days: Ints) -> Bools:
    """Flag the exceptions on `days`, over (hit or missing figure, kind of P&L, day)."""
    # Among desks that have both kinds, one may have only its actual P&L.
    kinds = [gains[0], *(gain for gain in gains[1:] if np.isfinite(gain).any())]
    outcomes = np.array([gain[days] for gain in kinds])
    known = np.isfinite(outcomes) & np.isfinite(value_at_risk[days])
    return np.array([known & is_breach(outcomes, value_at_risk[days]), ~known])


def _recent_exceptions(sample: Sample, window: int) -> Ints:
    """Count the last `window` trading days' exceptions, over (hit or missing, kind of P&L)."""
    if window == YEAR:  # both rules ask for it
        return sample.shared(_count_exceptions)
    return _count_exceptions(sample, window)


def _count_exceptions(sample: Sample, window: int = YEAR) -> Ints:
    series = sample.series
    value_at_risk = series["value_at_risk"]
    gains = [series[name] for name in ("outcome", HYPOTHETICAL) if name in series]
    days = sample.period[-window:]
    if np.count_nonzero(series["judged"][days]) < window:
        days = sample.period[_trading_days(value_at_risk, gains, series["judged"])[sample.period]]
    require(len(days) >= window, Reason.TOO_FEW_DAYS)
    return np.asarray(_exceptions(value_at_risk, gains, days[-window:]).sum(axis=-1))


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
