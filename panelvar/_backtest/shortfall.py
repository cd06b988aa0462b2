"""Tests of ES: are the losses beyond VaR as large as it says?

Acerbi and Székely's tests, and McNeil and Frey's, reject too low an ES only. VaR and ES do not fix
a tail, and Acerbi and Székely's p-values need one. It is taken to be that of the Student t whose ES
stands to its VaR as the forecasts' do.

Du and Escanciano's tests use the PITs instead: how deep into the forecast's tail each loss went.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, poch, stdtrit

from panelvar._backtest.null import (
    Histories,
    correct_histories,
    nearby_length,
    one_history,
    resampled_sums,
    share_at_least,
)
from panelvar._backtest.sample import ROUNDING, Backtest, Figures, Reason, Sample, require
from panelvar._jit import kernel, unsigned
from panelvar._types import Floats, Ints

_FREEDOMS = (1000.0, 12.0, 6.0, 4.0, 3.0, 2.5)
_CELLS = 4096
_FEWEST_RESIDUALS = 5

LAGS = 5


class _Tail(NamedTuple):
    """A sample in units of each day's ES."""

    days: int
    residuals: Floats
    """loss / ES − 1, on the hits."""
    excess: float
    """The sum of (loss − VaR) / ES over the hits."""
    gap: float
    """The mean of 1 − VaR / ES."""
    gap_size: float
    """The root mean square of 1 − VaR / ES."""


class _Null(NamedTuple):
    """The simulated histories of a correct model with a Student-t tail."""

    days: int
    hits: Floats
    surplus: Floats
    """Each history's sum of (loss − ES) / (ES − VaR) over its hits."""
    root_of_hits: Floats
    """Missing for a history with no hit."""


def z1(sample: Sample) -> Figures:
    """Acerbi and Székely's Z1: given the hits, are they as large as ES says?"""
    tail = sample.shared(_tail)
    hits = len(tail.residuals)
    require(hits, Reason.TOO_FEW_HITS)
    statistic = -float(tail.residuals.sum() / hits)
    null = sample.shared(_null_for)
    simulated = tail.gap_size * null.surplus / null.root_of_hits
    return {"statistic": statistic, "pvalue": share_at_least(simulated, -statistic * hits**0.5)}


def z2(sample: Sample) -> Figures:
    """Acerbi and Székely's Z2: are the size and the number of the hits right together?"""
    tail = sample.shared(_tail)
    total = len(tail.residuals) + float(tail.residuals.sum())
    statistic = 1 - total / (tail.days * sample.rate)
    null = sample.shared(_null_for)
    simulated = (null.hits + tail.gap_size * null.surplus) / (null.days * sample.rate) - 1
    return _judged(statistic, simulated, tail, null)


def minimally_biased(sample: Sample) -> Figures:
    """Acerbi and Székely's test with the least regard to errors in VaR."""
    tail = sample.shared(_tail)
    statistic = tail.gap - tail.excess / (tail.days * sample.rate)
    null = sample.shared(_null_for)
    simulated = tail.gap_size * ((null.hits + null.surplus) / (null.days * sample.rate) - 1)
    return _judged(statistic, simulated, tail, null)


def mcneil_frey(sample: Sample) -> Figures:
    """McNeil and Frey's bootstrap test that the exceedance residuals average zero."""
    residuals = sample.shared(_tail).residuals
    hits = len(residuals)
    require(hits >= _FEWEST_RESIDUALS, Reason.TOO_FEW_HITS)
    require(residuals.max() - residuals.min() > ROUNDING, Reason.CONSTANT)
    mean = residuals.sum() / hits
    centred = residuals - mean
    statistic = float(mean / math.sqrt(np.square(centred).sum() / (hits - 1)) * math.sqrt(hits))
    sums = resampled_sums(centred, [sample.seed, hits, int(sample.hit_days.sum())])
    _studentize(sums, hits)
    return {"statistic": statistic, "pvalue": share_at_least(sums[0], statistic)}


@kernel
def _studentize(sums: Floats, count: int) -> None:
    """Replace each resample's sum by its t statistic. The second row has the sums of squares."""
    for column in range(sums.shape[1]):
        total, squares = sums[0, column], sums[1, column]
        sums[0, column] = total / math.sqrt(max(squares * count - total * total, 0) / (count - 1))


def _judged(statistic: float, simulated: Floats, tail: _Tail, null: _Null) -> Figures:
    """A statistic with its p-value, after scaling it to the length of the simulated histories.

    `simulated` has the opposite sign, so that large values speak against the model.
    """
    pvalue = share_at_least(simulated, -statistic * math.sqrt(tail.days / null.days))
    return {"statistic": statistic, "pvalue": pvalue if len(tail.residuals) else 1.0}


def _tail(sample: Sample) -> _Tail:
    shortfall, rows = sample.expected_shortfall, np.empty((4, sample.days))
    assert shortfall is not None
    days, hits, is_below = _in_units_of_es(sample.losses, sample.value_at_risk, shortfall, rows)
    require(not (is_below and np.isfinite(shortfall).any()), Reason.ES_BELOW_VAR)
    require(days, Reason.NO_ES)
    gap, square = (float(row.sum() / days) for row in rows[:2, :days])
    return _Tail(days, rows[2, :hits].copy(), float(rows[3, :hits].sum()), gap, math.sqrt(square))


@kernel
def _in_units_of_es(
    losses: Floats, value_at_risk: Floats, shortfall: Floats, rows: Floats
) -> tuple[int, int, bool]:
    """Fill `rows` with the terms of a `_Tail`: gaps, their squares, residuals and excesses.

    Returns the number of days with a usable ES, that of their hits, and whether an ES is below VaR.
    """
    days, hits, is_below = 0, 0, False
    for day in range(len(losses)):
        loss, var, es = losses[day], value_at_risk[day], shortfall[day]
        is_below |= es < var - ROUNDING * abs(var)
        if 0 < es < np.inf:
            gap = 1 - var / es
            rows[0, unsigned(days)], rows[1, unsigned(days)] = gap, gap * gap
            days += 1
            if loss > var:
                rows[2, hits], rows[3, hits] = loss / es - 1, (loss - var) / es
                hits += 1
    return days, hits, is_below


def _null_for(sample: Sample) -> _Null:
    """The simulated histories whose length and Student t are nearest to the sample's."""
    tail = sample.shared(_tail)
    nearest = np.abs(_student_gaps(sample.rate) - tail.gap).argmin()
    return _nulls(nearby_length(tail.days, sample.rate), sample.rate, sample.seed)[nearest]


@lru_cache(maxsize=256)
def _nulls(days: int, rate: float, seed: int) -> list[_Null]:
    """One for each of `_FREEDOMS`. The histories cost more to simulate than all of these."""
    histories = correct_histories(days, rate, seed)
    cells, hits = (histories.depths * _CELLS).astype(np.int64), histories.counts.astype(np.float64)
    roots = np.sqrt(np.where(hits > 0, hits, np.nan))
    surpluses = (histories.totals(_student_cells(rate, nu).take(cells)) for nu in _FREEDOMS)
    return [_Null(days, hits, surplus, roots) for surplus in surpluses]


@lru_cache(maxsize=32)
def _student_gaps(rate: float) -> Floats:
    """1 − VaR / ES of each Student t on offer."""
    rates = np.array([rate])
    gaps = [1 + stdtrit(nu, rate) * rate / _partial_mean(rates, nu)[0] for nu in _FREEDOMS]
    return np.array(gaps)


@lru_cache(maxsize=64)
def _student_cells(rate: float, freedom: float) -> Floats:
    """(loss − ES) / (ES − VaR) in equally likely slices of the tail. Their mean is exactly 0."""
    beyond = _partial_mean(rate * np.arange(1, _CELLS + 1) / _CELLS, freedom)
    losses = np.diff(beyond, prepend=0.0) * _CELLS / rate
    shortfall = beyond[-1] / rate
    cells: Floats = (losses - shortfall) / (shortfall + stdtrit(freedom, rate))
    return cells


def _partial_mean(rates: Floats, freedom: float) -> Floats:
    """The integral of x f(x) over each upper tail of a Student t."""
    squares = stdtrit(freedom, rates) ** 2
    peak = poch(freedom / 2, 0.5) / math.sqrt(freedom * math.pi)
    density = peak * (1 + squares / freedom) ** (-(freedom + 1) / 2)
    means: Floats = density * (freedom + squares) / (freedom - 1)
    return means


def unconditional(sample: Sample) -> Figures:
    """Du and Escanciano's test of the mean depth of the losses in the forecasts' tails."""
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
    """Du and Escanciano's Box-Pierce test that those depths are not autocorrelated."""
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
    pit = sample.known_pit
    (days,) = (pit > sample.level).nonzero()
    return one_history(days, (pit[days] - sample.level) / sample.rate)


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
    """Fill `statistics` with each history's Box-Pierce statistic. `sums` is scratch.

    Autocovariances are taken about the known mean, so only the hits need be visited.
    """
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
    *(
        Backtest(name, title, run, needs="expected_shortfall", exact=False)
        for name, title, run in (
            ("z1", "Acerbi and Székely's Z1, of the size of the hits", z1),
            ("z2", "Acerbi and Székely's Z2, of their size and number", z2),
            ("minimally_biased", "Acerbi and Székely's minimally biased test", minimally_biased),
            ("mcneil_frey", "McNeil and Frey's test of the exceedance residuals", mcneil_frey),
        )
    ),
    Backtest("du_escanciano", "Du and Escanciano's unconditional test", unconditional, "pit"),
    Backtest(
        "du_escanciano_conditional", "Du and Escanciano's conditional test", conditional, "pit"
    ),
)
