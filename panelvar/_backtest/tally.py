"""One pass over an asset's days: which are judged, their counts, and their scores.

The scores are consistent: in expectation the true VaR and ES score lowest.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from panelvar._backtest.sample import REASON_TYPE, Reason, Sample, hit_probability, without_missing
from panelvar._jit import kernel
from panelvar._panel.bridge import as_slice
from panelvar._panel.outputs import Output
from panelvar._types import Bools, Floats, Ints

COUNTS = (
    Output("observations", "days judged: those with a return and a VaR", (), np.int64),
    Output("days_without_forecast", "days with a return and no VaR", (), np.int64),
    Output("days_skipped", "those of them that follow the model's first forecast", (), np.int64),
    Output("days_set_aside", "days not judged since another model has no VaR", (), np.int64),
    Output("hits", "days on which the loss was above VaR", (), np.int64),
)
EXPECTED_HITS = Output("expected_hits", "hits expected of a correct model", ())
HIT_RATE = Output("hit_rate", "hits per day judged", ())
_IN_LOSS_UNITS = (
    Output("mean_excess", "mean of loss − VaR over the hits", ()),
    Output("largest_excess", "largest loss − VaR", ()),
    Output("pinball", "mean pinball score of VaR; lower is better", ()),
)
_FZ0 = Output("fz0", "mean FZ0 score of VaR and ES; lower is better", ())
_STATUS = Output("status", "ok, or why the days are too few to judge by", (), REASON_TYPE)
_COUNT_NAMES = tuple(output.name for output in COUNTS)


def pinball(losses: Floats, value_at_risk: Floats, rate: float) -> Floats:
    excess = losses - value_at_risk
    return np.maximum(excess * (1 - rate), excess * -rate)


def fz0(losses: Floats, value_at_risk: Floats, shortfall: Floats, rate: float) -> Floats:
    """Missing where ES is missing or not positive."""
    if not 0 < shortfall.min(initial=1) <= shortfall.max(initial=1) < np.inf:
        shortfall = np.where((shortfall > 0) & (shortfall < np.inf), shortfall, np.nan)
    excess = np.maximum(losses - value_at_risk, 0)
    scores: Floats = (excess / rate + value_at_risk) / shortfall + np.log(shortfall) - 1
    return scores


def plain_outputs(units: str) -> tuple[Output, ...]:
    in_units = (replace(output, units=units) for output in _IN_LOSS_UNITS)
    return (*COUNTS, EXPECTED_HITS, HIT_RATE, *in_units, _FZ0, _STATUS)


def tally(
    series: dict[str, Any], period: Ints, level: float, window: int, seed: int
) -> tuple[Sample, dict[str, Any]]:
    """The judged days of a period, and their plain figures.

    `series` holds one asset's variables, and the masks `usable` and `judged`.
    """
    rate = hit_probability(level)
    places, pair = np.empty((2, len(period)), np.int64), np.empty((2, len(period)))
    masks = series["usable"], series["judged"]
    *counts, total_score, excess, largest = _scan(
        series["returns"], series["value_at_risk"], *masks, period, rate, places, pair
    )
    days, _, _, set_aside, hits = counts
    judged = as_slice(places[0, :days])
    shortfall, pit = (
        series[name][judged] if name in series else None for name in ("expected_shortfall", "pit")
    )
    losses, limits = pair[0, :days], pair[1, :days]
    sample = Sample(
        losses, limits, shortfall, pit, places[1, :hits], level, rate, window, seed, series, period
    )
    figures: dict[str, Any] = dict(zip(_COUNT_NAMES, counts, strict=True))
    figures["expected_hits"] = days * rate
    if not days:
        figures["status"] = Reason.NO_COMMON_DAYS if set_aside else Reason.NO_FORECASTS
        return sample, figures
    figures["status"] = Reason.OK if days * rate >= 1 else Reason.TOO_FEW_DAYS
    figures["hit_rate"], figures["pinball"] = hits / days, total_score / days
    if hits:
        figures["mean_excess"], figures["largest_excess"] = excess / hits, largest
    if shortfall is not None:
        scores = without_missing(fz0(losses, limits, shortfall, rate))
        if len(scores):
            figures["fz0"] = scores.sum() / len(scores)
    return sample, figures


@kernel
def _scan(
    returns: Floats,
    limits: Floats,
    usable: Bools,
    judged: Bools,
    period: Ints,
    rate: float,
    places: Ints,
    pair: Floats,
) -> tuple[int, int, int, int, int, float, float, float]:
    """Fill `pair` with the judged losses and VaRs, and `places` with their days and the hits."""
    first = 0
    while first < len(usable) and not usable[first]:
        first += 1
    days = without = skipped = set_aside = hits = 0
    room = excess = largest = 0.0
    for day in period:
        if judged[day]:
            loss, limit = -returns[day], limits[day]
            places[0, days], pair[0, days], pair[1, days] = day, loss, limit
            if loss > limit:
                places[1, hits] = days
                hits += 1
                excess += loss - limit
                largest = loss - limit if loss - limit > largest else largest
            else:
                room += limit - loss
            days += 1
        elif usable[day]:
            set_aside += 1
        elif abs(returns[day]) < np.inf:
            without += 1
            skipped += day > first
    total_pinball = (1 - rate) * excess + rate * room
    return days, without, skipped, set_aside, hits, total_pinball, excess, largest
