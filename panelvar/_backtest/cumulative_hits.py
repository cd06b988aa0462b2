"""Du and Escanciano's tests of ES, on how deep into the forecast's tail each loss went."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import chdtrc, ndtr

from panelvar._backtest.null import (
    Histories,
    correct_histories,
    nearby_length,
    one_history,
    share_at_least,
)
from panelvar._backtest.sample import Backtest, Figures, Reason, Sample, require
from panelvar._jit import kernel
from panelvar._types import Floats, Ints

LAGS = 5


def unconditional(sample: Sample) -> Figures:
    days, rate = len(sample.known_pit), sample.rate
    observed = sample.shared(_observed)
    statistic = float(_mean_depth_scores(observed, days, rate)[0])
    null = _unconditional_null(nearby_length(days, rate), rate, sample.seed)
    # The law is skewed, so each tail is taken alone. Its lowest value, that of no hit, is an
    # atom, which a nearby length would put elsewhere.
    untouched = (1 - rate) ** days
    low = max(share_at_least(-null, -statistic), untouched) if len(observed.days) else untouched
    high = share_at_least(null, statistic) if len(observed.days) else 1.0
    return {
        "statistic": statistic,
        "pvalue": 2 * ndtr(-abs(statistic)),
        "exact_pvalue": min(2 * low, 2 * high, 1.0),
    }


def conditional(sample: Sample) -> Figures:
    days, rate = len(sample.known_pit), sample.rate
    require(days > 2 * LAGS, Reason.TOO_FEW_DAYS)
    observed = sample.shared(_observed)
    require(len(observed.days) >= 2, Reason.TOO_FEW_HITS)
    statistic = float(_box_pierce(observed, days, rate)[0])
    null = _conditional_null(nearby_length(days, rate), rate, sample.seed)
    return {
        "statistic": statistic,
        "pvalue": chdtrc(LAGS, statistic),
        "exact_pvalue": share_at_least(null, statistic),
    }


def _observed(sample: Sample) -> Histories:
    days = np.flatnonzero(sample.known_pit > sample.level)
    return one_history(days, (sample.known_pit[days] - sample.level) / sample.rate)


@lru_cache(maxsize=256)
def _unconditional_null(days: int, rate: float, seed: int) -> Floats:
    return _mean_depth_scores(correct_histories(days, rate, seed), days, rate)


@lru_cache(maxsize=256)
def _conditional_null(days: int, rate: float, seed: int) -> Floats:
    return _box_pierce(correct_histories(days, rate, seed), days, rate)


def _mean_depth_scores(histories: Histories, days: int, rate: float) -> Floats:
    surplus = histories.totals(histories.depths) - days * rate / 2
    return surplus / math.sqrt(days * rate * (1 / 3 - rate / 4))


def _box_pierce(histories: Histories, days: int, rate: float) -> Floats:
    statistics = np.full(len(histories.starts) - 1, np.nan)
    _sum_autocorrelations(*histories, days, rate / 2, np.empty(LAGS + 1), statistics)
    return statistics


@kernel
def _sum_autocorrelations(
    starts: Ints,
    hit_days: Ints,
    depths: Floats,
    days: int,
    mean: float,
    sums: Floats,
    statistics: Floats,
) -> None:
    """Autocovariances are taken about the known mean, and only the hits need be visited."""
    for history in range(len(statistics)):
        begin, end = starts[history], starts[history + 1]
        if end - begin < 2:
            continue
        for lag in range(LAGS + 1):
            sums[lag] = (days - lag) * mean * mean
        for entry in range(begin, end):
            day, depth = hit_days[entry], depths[entry]
            for lag in range(LAGS + 1):
                sums[lag] -= mean * depth * (int(day >= lag) + int(day + lag < days))
            earlier = entry
            while earlier >= begin and day - hit_days[earlier] <= LAGS:
                sums[day - hit_days[earlier]] += depth * depths[earlier]
                earlier -= 1
        total = 0.0
        for lag in range(1, LAGS + 1):
            correlation = sums[lag] / (days - lag) / (sums[0] / days)
            total += correlation * correlation
        statistics[history] = days * total


TESTS = (
    Backtest("du_escanciano", "Du and Escanciano's unconditional test", unconditional, "pit"),
    Backtest(
        "du_escanciano_conditional", "Du and Escanciano's conditional test", conditional, "pit"
    ),
)
