"""The direct method of docs/horizons.md, for long positions in log returns."""

from dataclasses import replace

import numpy as np

import panelvar as pv
from panelvar._estimators.reversion import FITTED
from tests.models.slow_pooled import log, slow_features

OF_CALENDAR = ["weekday", "echo", "announcement", "past_reactions", "calm_before", "day_after"]


def expected_scales(ordinary, medium, long, sessions):
    """The ordinary scales of that many sessions after the first."""
    k = np.arange(1, sessions + 1)
    gaps = FITTED.slow_decay**k * (medium - long) + FITTED.fast_decay**k * (ordinary - medium)
    return FITTED.margin * (long + gaps)


def pooled_factors(history):
    """The factors of `pooled` over (horizon, close), from the first close that has a scale."""
    coefficients, calendar = dict(pv.Pooled().coefficients), history.announcements
    bars = [history.inputs[name] for name in ("price", "open", "high", "low", "volume")]
    market = history.market, np.full(len(history.days), np.nan)
    dates, longest = (calendar.reacted, calendar.due[1:]), history.horizons[-1]
    closes = slow_features(history.returns, history.days, bars, *market, *dates, longest)
    factors = []
    for day, base, features, outlook in closes:
        terms = {name: coefficients[name] * value for name, value in features.items()}
        scale = base * np.exp(sum(terms.values()))
        ordinary = scale / np.exp(sum(terms[name] for name in OF_CALENDAR))
        medium = outlook["slow"] * np.exp(FITTED.activity_power * features["activity"])
        medium = ordinary * np.exp(log(medium / ordinary))
        long = outlook["slow"] * np.exp(log(outlook["long"] / outlook["slow"]))

        due = replace(calendar, days=history.days[: day + 1]).ahead(longest)
        weekdays = np.exp(coefficients["weekday"] * log(outlook["weekdays"]))
        echoes = np.where(np.isnan(due), 1 + coefficients["echo"] * outlook["echoes"], 1)
        reaction = np.exp(
            coefficients["announcement"]
            + coefficients["past_reactions"] * outlook["past_reactions"]
            + coefficients["calm_before"] * features["slow_size"]
        )
        share = np.nan_to_num(due)
        of_calendar = (weekdays * echoes) ** 2 * (1 - share + share * reaction**2)
        later = expected_scales(ordinary, medium, long, longest - 1) ** 2 * of_calendar[1:]
        variances = np.cumsum([scale**2, *later])
        factors.append(np.sqrt(variances[np.array(history.horizons) - 1]) / scale)
    return np.transpose(factors)
