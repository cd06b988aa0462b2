"""The supervisors' rules: the Basel traffic light and the FRTB limits for a desk."""

from functools import lru_cache

import numpy as np
import xarray as xr
from scipy.special import bdtr

from panelvar._backtest.sample import Backtest, Figures, Reason, Sample, hit_probability, require
from panelvar._panel.bridge import Results
from panelvar._panel.outputs import Output
from panelvar._types import Floats, Ints

YEAR = 250
ZONES = ("green", "yellow", "red")
_ZONE_STARTS = (0.95, 0.9999)
_ADD_ONS = (0, 0, 0, 0, 0, 0.4, 0.5, 0.65, 0.75, 0.85, 1.0)
_DESK_LIMITS = {0.01: 12, 0.025: 30}

ROLLING = "rolling_traffic_light"
ROLLING_OUTPUTS = (
    Output("rolling_hits", "hits in the window that ends on the day"),
    Output(
        "rolling_zone",
        "Basel zone of that window",
        extra_attrs={"flag_values": np.arange(3.0), "flag_meanings": " ".join(ZONES)},
    ),
    Output("rolling_probability", "probability of that many hits or fewer"),
    Output("rolling_add_on", "add-on to the capital multiplier, for 250 days at 99%"),
)


def traffic_light(sample: Sample) -> Figures:
    hits = _recent_hits(sample, sample.window)
    probability, zone, add_on = _zone_table(sample.window, sample.rate)
    return {
        "hits": hits,
        "zone": ZONES[zone[hits]],
        "probability": probability[hits],
        "add_on": add_on[hits],
    }


def frtb(sample: Sample) -> Figures:
    require(sample.rate in _DESK_LIMITS, Reason.OTHER_LEVEL)
    return {"exceeded": _recent_hits(sample, YEAR) > _DESK_LIMITS[sample.rate]}


def desk_failed(exceeded: xr.DataArray) -> xr.DataArray:
    """One limit exceeded fails a desk, but it takes both to pass."""
    both_known = exceeded.count("level") == len(_DESK_LIMITS)
    failed = (exceeded == 1).any("level")
    result = failed.astype(float).where(failed | both_known).drop_attrs(deep=False)
    return result.assign_attrs(long_name="1 if either FRTB limit is exceeded, 0 if none", units="1")


def rolling_traffic_light(window: int, hit: Floats, levels: Floats) -> Results:
    """The traffic light of each day's last `window` judged days."""
    results = {output.name: output.missing(hit.shape) for output in ROLLING_OUTPUTS}
    levels = np.broadcast_to(levels, hit.shape[:-1])
    for index in np.ndindex(levels.shape):
        judged = np.flatnonzero(~np.isnan(hit[index]))
        total = np.concatenate(([0], np.cumsum(hit[index][judged] == 1)))
        hits = total[window:] - total[:-window]
        probability, zone, add_on = _zone_table(window, hit_probability(float(levels[index])))
        series = (hits, zone[hits], probability[hits], add_on[hits])
        for output, values in zip(ROLLING_OUTPUTS, series, strict=True):
            results[output.name][index][judged[window - 1 :]] = values
    return results


def _recent_hits(sample: Sample, window: int) -> int:
    require(sample.days >= window, Reason.TOO_FEW_DAYS)
    return sample.hits - int(sample.hit_days.searchsorted(sample.days - window))


@lru_cache(maxsize=32)
def _zone_table(window: int, rate: float) -> tuple[Floats, Ints, Floats]:
    """Cumulative probability, zone and add-on for each number of hits."""
    hits = np.arange(window + 1)
    probability = np.asarray(bdtr(hits, window, rate), np.float64)
    zone = np.searchsorted(_ZONE_STARTS, probability, side="right").astype(np.int64)
    zone[0] = 0  # however likely it is, no hit at all is no sign of too low a VaR
    add_on = np.full(window + 1, np.nan)
    if (window, rate) == (YEAR, 0.01):
        add_on = np.take(_ADD_ONS, hits, mode="clip")
    return probability, zone, add_on


TESTS = (
    Backtest(
        "traffic_light",
        "Basel traffic light",
        traffic_light,
        instead=(
            Output("traffic_light_hits", "hits in the last window of judged days", ()),
            Output("traffic_light_zone", "Basel zone: green, yellow or red", (), "U6"),
            Output("traffic_light_probability", "probability of that many hits or fewer", ()),
            Output("traffic_light_add_on", "add-on to the multiplier, for 250 days at 99%", ()),
        ),
    ),
    Backtest(
        "frtb",
        "FRTB limit on a desk's hits",
        frtb,
        instead=(
            Output("frtb_exceeded", "1 if 250 days have over 12 hits at 99%, or 30 at 97.5%", ()),
        ),
    ),
)
