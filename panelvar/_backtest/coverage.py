"""Tests of coverage: is VaR exceeded as often as it says?"""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache

from scipy.special import bdtr, bdtrc, chdtrc

from panelvar._backtest.sample import ROUNDING, Backtest, Figures, Reason, Sample, require


def binomial(sample: Sample) -> Figures:
    return _binomial(sample.days, sample.hits, sample.rate)


def kupiec(sample: Sample) -> Figures:
    return _kupiec(sample.days, sample.hits, sample.rate)


def first_failure(sample: Sample) -> Figures:
    """Kupiec's test of the time until the first hit."""
    require(sample.hits, Reason.TOO_FEW_HITS)
    days, rate = sample.days, sample.rate
    wait = int(sample.hit_days[0]) + 1

    def seen_by(day: int) -> float:
        return -math.expm1(day * math.log1p(-rate))

    early, late = _waits_as_extreme(wait, rate)
    early, late = min(early, days), min(late, days + 1)
    # Given a hit within the sample, since the test says nothing otherwise.
    after = (1 - rate) ** (late - 1) * seen_by(days - late + 1)
    exact = (seen_by(early) + after) / seen_by(days)
    statistic = kupiec_ratio(wait, 1, rate)
    return {"statistic": statistic, "pvalue": chdtrc(1, statistic), "exact_pvalue": min(exact, 1)}


@lru_cache(maxsize=4096)
def _waits_as_extreme(wait: int, rate: float) -> tuple[int, int]:
    return _as_extreme(lambda day: kupiec_ratio(day, 1, rate), wait, 1, 2**30, 1 / rate)


def kupiec_ratio(days: float, hits: float, rate: float) -> float:
    """Twice the log likelihood ratio of the observed hit rate to the stated one."""
    misses = days - hits
    of_hits = hits * math.log(hits / (days * rate)) if hits else 0.0
    of_misses = misses * math.log(misses / (days * (1 - rate))) if misses else 0.0
    return max(2 * (of_hits + of_misses), 0.0)


@lru_cache(maxsize=4096)
def _binomial(days: int, hits: int, rate: float) -> Figures:
    log_odds = math.log(rate / (1 - rate))
    mode = min(math.floor((days + 1) * rate), days)

    def log_weight(count: int) -> float:
        return count * log_odds - math.lgamma(count + 1) - math.lgamma(days - count + 1)

    peak = log_weight(mode)
    few, many = _as_extreme(lambda count: peak - log_weight(count), hits, 0, days, mode)
    return {
        "statistic": (hits - days * rate) / math.sqrt(days * rate * (1 - rate)),
        "pvalue": _tails(few, many, days, rate),
        "greater_pvalue": _tails(-1, hits, days, rate),
        "less_pvalue": _tails(hits, days + 1, days, rate),
    }


@lru_cache(maxsize=4096)
def _kupiec(days: int, hits: int, rate: float) -> Figures:
    statistic = kupiec_ratio(days, hits, rate)
    few, many = _as_extreme(
        lambda count: kupiec_ratio(days, count, rate), hits, 0, days, days * rate
    )
    return {
        "statistic": statistic,
        "pvalue": chdtrc(1, statistic),
        "exact_pvalue": _tails(few, many, days, rate),
    }


def _as_extreme(
    statistic: Callable[[int], float], observed: int, first: int, last: int, lowest_at: float
) -> tuple[int, int]:
    """Find the two tails in which a V-shaped statistic is at least its value at `observed`.

    Among the whole numbers from `first` to `last`, returns the end of the lower tail and the start
    of the upper one. `lowest_at` is where the statistic turns.
    """
    bar = statistic(observed) * (1 - ROUNDING) - ROUNDING
    split = min(math.floor(lowest_at), last) + 1
    falling = bisect_left(range(first, split), True, key=lambda value: statistic(value) < bar)
    rising = bisect_left(range(split, last + 1), True, key=lambda value: statistic(value) >= bar)
    return first + falling - 1, split + rising


def _tails(few: int, many: int, days: int, rate: float) -> float:
    """The probability of at most `few` hits, or at least `many`."""
    below = bdtr(few, days, rate) if few >= 0 else 0.0
    above = bdtrc(many - 1, days, rate) if many <= days else 0.0
    return min(float(below + above), 1.0)


TESTS = (
    Backtest(
        "binomial",
        "exact binomial test of the number of hits",
        binomial,
        exact=False,
        extras={
            "greater_pvalue": "probability of this many hits or more",
            "less_pvalue": "probability of this many hits or fewer",
        },
    ),
    Backtest("kupiec", "Kupiec's test of the hit rate", kupiec),
    Backtest("first_failure", "Kupiec's test of the time until the first hit", first_failure),
)
