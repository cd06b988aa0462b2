"""Do hits cluster? Christoffersen's Markov tests, and Christoffersen and Pelletier's of durations.

The Markov statistics depend only on the number of hits, of pairs of hits in a row, and on whether
the first and last days are hits. The sequences with each such pattern can be counted, which gives
exact p-values. The test of durations has simulated ones.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import chdtrc, gammaln, xlogy

from panelvar._backtest.coverage import kupiec_ratio
from panelvar._backtest.null import (
    Histories,
    correct_histories,
    nearby_length,
    one_history,
    share_at_least,
)
from panelvar._backtest.sample import ROUNDING, Backtest, Figures, Reason, Sample, require
from panelvar._jit import kernel
from panelvar._types import Floats, Ints

_SMALLEST_PVALUE = 1e-12
_NEGLIGIBLE = math.log(1e-18)

_LEAST_SHAPE, _MOST_SHAPE = 0.001, 10.0


def independence(sample: Sample) -> Figures:
    """Christoffersen's test of whether a hit makes one on the next day more likely."""
    require(sample.hits >= 2, Reason.TOO_FEW_HITS)
    require(sample.hits < sample.days, Reason.ONLY_HITS)
    require(sample.days > 2, Reason.TOO_FEW_DAYS)
    statistic = sample.shared(_observed_ratio)
    # Given the number of hits, so that a wrong hit rate is not taken for clustering.
    days, hits = sample.days, sample.hits
    log_chance = math.lgamma(hits + 1) + math.lgamma(days - hits + 1) - math.lgamma(days + 1)
    exact = _mass_beyond(days, hits, np.array([log_chance]), np.array([statistic]), *_logs(days))
    return {"statistic": statistic, "pvalue": chdtrc(1, statistic), "exact_pvalue": _bounded(exact)}


def conditional_coverage(sample: Sample) -> Figures:
    """Christoffersen's joint test: the sum of Kupiec's ratio and that of `independence`."""
    require(sample.days >= 2, Reason.TOO_FEW_DAYS)
    days, rate = sample.days, sample.rate
    statistic = kupiec_ratio(days, sample.hits, rate) + sample.shared(_observed_ratio)
    return _conditional_coverage(days, rate, statistic)


@lru_cache(maxsize=4096)
def _conditional_coverage(days: int, rate: float, statistic: float) -> Figures:
    fewest, log_chances, ratios = _likely_counts(days, rate)
    exact = _mass_beyond(days, fewest, log_chances, statistic - ratios, *_logs(days))
    return {"statistic": statistic, "pvalue": chdtrc(2, statistic), "exact_pvalue": _bounded(exact)}


def _observed_ratio(sample: Sample) -> float:
    """The sample's likelihood ratio of a Markov chain to independent days."""
    if not sample.hits:
        return 0.0
    hit_days, days = sample.hit_days, sample.days
    pairs = int(np.count_nonzero(hit_days[1:] - hit_days[:-1] == 1))
    first, last = int(hit_days[0] == 0), int(hit_days[-1] == days - 1)
    return _markov_ratio(days, sample.hits, pairs, first, last, _logs(days)[0])


def _bounded(pvalue: float) -> float:
    return min(max(pvalue, _SMALLEST_PVALUE), 1.0)


@lru_cache(maxsize=64)
def _likely_counts(days: int, rate: float) -> tuple[int, Floats, Floats]:
    """Tabulate the numbers of hits that a correct model has any real chance of.

    Returns the smallest of them, and for each from there on the log probability of one sequence
    with that many hits, and Kupiec's ratio.
    """
    reach = 8 * math.sqrt(days * rate * (1 - rate)) + 12
    fewest = max(0, int(days * rate - reach))
    hits = np.arange(fewest, min(days, int(days * rate + reach)) + 1)
    log_chances = hits * math.log(rate) + (days - hits) * math.log1p(-rate)
    fitted = xlogy(hits, hits / days) + xlogy(days - hits, 1 - hits / days)
    return fewest, log_chances, 2 * (fitted - log_chances)


def _logs(days: int) -> tuple[Floats, Floats]:
    return _log_tables(1 << days.bit_length())


@lru_cache(maxsize=8)
def _log_tables(size: int) -> tuple[Floats, Floats]:
    """Tabulate k ln k and ln k! for k from 0 to `size`."""
    counts = np.arange(size + 1.0)
    return xlogy(counts, counts), gammaln(counts + 1)


@kernel
def _markov_ratio(days: int, hits: int, pairs: int, first: int, last: int, klnk: Floats) -> float:
    """Twice the log likelihood ratio of a Markov chain to independent days."""
    onto_hit, off_hit = hits - first - pairs, hits - last - pairs
    calm = days - 1 - pairs - onto_hit - off_hit
    cells = klnk[calm] + klnk[onto_hit] + klnk[off_hit] + klnk[pairs]
    rows = klnk[calm + onto_hit] + klnk[off_hit + pairs]
    columns = klnk[calm + off_hit] + klnk[onto_hit + pairs]
    ratio: float = 2 * (cells - rows - columns + klnk[days - 1])
    return ratio if ratio > 0 else 0.0


@kernel
def _mass_beyond(
    days: int, fewest: int, log_chances: Floats, bars: Floats, klnk: Floats, ln_factorial: Floats
) -> float:
    """The probability of the sequences whose Markov ratio reaches a bar.

    `bars` and `log_chances`, the log probability of one sequence, have a value for each number of
    hits from `fewest` on.
    """
    mass = 0.0
    for offset in range(len(bars)):
        hits = fewest + offset
        misses = days - hits
        bar = bars[offset] - ROUNDING * (abs(bars[offset]) + 1 + days / 100)
        if hits == 0 or misses == 0:
            mass += math.exp(log_chances[offset]) if bar <= 0 else 0.0
            continue
        for ends in range(4):
            first, last = ends // 2, ends % 2
            for pairs in range(hits):
                runs = hits - pairs
                calms = runs + 1 - first - last
                if calms < 1 or calms > misses:
                    continue
                log_mass = log_chances[offset] + ln_factorial[hits - 1] + ln_factorial[misses - 1]
                log_mass -= ln_factorial[runs - 1] + ln_factorial[pairs]
                log_mass -= ln_factorial[calms - 1] + ln_factorial[misses - calms]
                if log_mass > _NEGLIGIBLE:
                    if _markov_ratio(days, hits, pairs, first, last, klnk) >= bar:
                        mass += math.exp(log_mass)
                elif pairs > hits * hits / days + 1:  # past the peak
                    break
    return mass


def duration(sample: Sample) -> Figures:
    """Christoffersen and Pelletier's test of Weibull against exponential waits between hits."""
    require(sample.hits >= 2, Reason.TOO_FEW_HITS)
    require(sample.hits < sample.days, Reason.ONLY_HITS)
    (statistic,), (shape,) = _fits(one_history(sample.hit_days), sample.days).tolist()
    require(not math.isnan(statistic), Reason.TOO_FEW_HITS)
    null = _null(nearby_length(sample.days, sample.rate), sample.rate, sample.seed)
    return {
        "statistic": statistic,
        "pvalue": chdtrc(1, statistic),
        "exact_pvalue": share_at_least(null, statistic),
        "shape": shape,
    }


@lru_cache(maxsize=256)
def _null(days: int, rate: float, seed: int) -> Floats:
    """The statistics of `duration` on the simulated histories of a correct model."""
    return np.asarray(_fits(correct_histories(days, rate, seed), days)[0])


def _fits(histories: Histories, days: int) -> Floats:
    fits = np.full((2, len(histories.starts) - 1), np.nan)
    _fit_weibull(histories.starts, histories.days, days, np.empty(len(histories.days) + 1), fits)
    return fits


@kernel
def _fit_weibull(starts: Ints, hit_days: Ints, days: int, logs: Floats, fits: Floats) -> None:
    """Fit a Weibull law to each history's waits, of which the first and last are censored.

    The likelihood ratio goes to `fits[0]` and the shape to `fits[1]`. `logs` is scratch.
    """
    for history in range(len(starts) - 1):
        begin, end = starts[history], starts[history + 1]
        whole = end - begin - 1
        if whole < 1:
            continue
        log_total = 0.0
        for wait in range(whole):
            logs[wait] = math.log(hit_days[begin + wait + 1] - hit_days[begin + wait])
            log_total += logs[wait]
        waits = whole
        if hit_days[begin] > 0:
            logs[waits] = math.log(hit_days[begin] + 1)
            waits += 1
        if hit_days[end - 1] < days - 1:
            logs[waits] = math.log(days - 1 - hit_days[end - 1])
            waits += 1
        if waits < 2:
            continue
        # With the scale profiled out the likelihood is concave in the shape: Newton's method.
        shape, restricted, likelihood = 1.0, 0.0, 0.0
        for step in range(100):
            total = first = second = 0.0
            for wait in range(waits):
                power = math.exp(shape * logs[wait])
                total += power
                first += power * logs[wait]
                second += power * logs[wait] * logs[wait]
            likelihood = whole * math.log(shape / total) + (shape - 1) * log_total
            if step == 0:
                restricted = likelihood
            mean = first / total
            slope = 1 / shape + log_total / whole - mean
            move = slope / (1 / (shape * shape) + second / total - mean * mean)
            better = min(max(shape + move, shape / 2, _LEAST_SHAPE), _MOST_SHAPE)
            settled = abs(better - shape) < 1e-6 * shape
            shape = better
            if settled:
                break
        fits[0, history] = max(2 * (likelihood - restricted), 0.0)
        fits[1, history] = shape


TESTS = (
    Backtest("independence", "Christoffersen's test of independent hits", independence),
    Backtest(
        "conditional_coverage",
        "Christoffersen's joint test of hit rate and independence",
        conditional_coverage,
    ),
    Backtest(
        "duration",
        "Christoffersen and Pelletier's test of the waits between hits",
        duration,
        extras={"shape": "Weibull shape, below 1 if hits cluster"},
    ),
)
