"""Christoffersen and Pelletier's test: are the waits between hits free of memory?"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import chdtrc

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

_LEAST_SHAPE, _MOST_SHAPE = 0.001, 10.0


def duration(sample: Sample) -> Figures:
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
    return np.asarray(_fits(correct_histories(days, rate, seed), days)[0])


def _fits(histories: Histories, days: int) -> Floats:
    fits = np.full((2, len(histories.starts) - 1), np.nan)
    _fit_weibull(histories.starts, histories.days, days, np.empty(len(histories.days) + 1), fits)
    return fits


@kernel
def _fit_weibull(starts: Ints, hit_days: Ints, days: int, logs: Floats, fits: Floats) -> None:
    """Each history's likelihood ratio and shape. The waits at both ends are censored."""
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
    Backtest(
        "duration",
        "Christoffersen and Pelletier's test of the waits between hits",
        duration,
        extras={"shape": "Weibull shape, below 1 if hits cluster"},
    ),
)
