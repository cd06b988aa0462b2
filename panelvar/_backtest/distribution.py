"""Is the whole forecast distribution right? Then the PITs are uniform and independent."""

import math
from functools import lru_cache, reduce

import numpy as np
from scipy.special import chdtrc, ndtri

from panelvar._backtest.null import correct_histories, nearby_length, share_at_least
from panelvar._backtest.sample import Backtest, Figures, Reason, Sample, require
from panelvar._jit import kernel
from panelvar._types import Floats, Ints

_EDGE = 2.0**-53  # a PIT of 0 or 1 counts as the nearest that a float can tell from 1
_FEWEST_DAYS = 20
_RECENT = 32  # series of PITs whose results are kept, since an asset's levels mostly share theirs


class _Key(bytes):
    """PITs, as the key of a cached result. Hashing all of them would take as long as a test."""

    def __hash__(self) -> int:
        return hash(self[-256:])


def berkowitz(sample: Sample) -> Figures:
    """Berkowitz's test of the normal scores' mean, variance and autocorrelation.

    The likelihood is conditional on the first day.
    """
    return _berkowitz(sample.shared(_as_key))


@lru_cache(maxsize=_RECENT)
def _berkowitz(pits: bytes) -> Figures:
    scores = _normal_scores(np.frombuffer(pits))
    today, before = (own - own.sum() / len(own) for own in (scores[1:], scores[:-1]))
    require(np.count_nonzero(before != before[0]), Reason.CONSTANT)
    slope = (today * before).sum() / np.square(before).sum()
    variance = float(np.square(today - slope * before).sum() / len(today))
    require(variance > 1e-24, Reason.CONSTANT)
    statistic = max(np.square(scores[1:]).sum() - len(today) * (1 + math.log(variance)), 0.0)
    return {"statistic": statistic, "pvalue": chdtrc(3, statistic)}


def berkowitz_tail(sample: Sample) -> Figures:
    """Berkowitz's test of the normal scores' mean and variance, censored below the level."""
    pit, rate = _enough_pits(sample), sample.rate
    scores = _normal_scores(pit[pit > sample.level])
    require(len(scores) < len(pit) or np.ptp(scores) > 0, Reason.CONSTANT)
    sums = np.array([scores.sum()]), np.array([np.square(scores).sum()])
    statistic = float(_tail_ratios(len(pit), rate, np.array([len(scores)]), *sums)[0])
    days = nearby_length(len(pit), rate)
    # Having no hit is an atom of the law, and must meet its like.
    comparable = statistic if len(scores) else statistic * days / len(pit)
    return {
        "statistic": statistic,
        "pvalue": chdtrc(2, statistic),
        "exact_pvalue": share_at_least(_tail_null(days, rate, sample.seed), comparable),
    }


def uniformity(sample: Sample) -> Figures:
    """Anderson and Darling's test, with nothing estimated."""
    return _uniformity(sample.shared(_as_key))


@lru_cache(maxsize=_RECENT)
def _uniformity(pits: bytes) -> Figures:
    pit = np.sort(np.frombuffer(pits)).clip(_EDGE, 1 - _EDGE)
    weights = np.arange(1.0, 2 * len(pit), 2)
    statistic = -len(pit) - float((weights * np.log(pit * (1 - pit[::-1]))).sum()) / len(pit)
    return {"statistic": statistic, "pvalue": anderson_darling_pvalue(statistic)}


def anderson_darling_pvalue(statistic: float) -> float:
    """The large-sample p-value: Marsaglia and Marsaglia's (2004) fit, then the tail's expansion."""
    z = statistic
    if z <= 0:
        return 1.0
    if z < 2:
        series = _horner((0.00168691, -0.011672, 0.0347962, -0.0649821, 0.247105, 2.00012), z)
        return 1 - math.exp(-1.2337141 / z) / math.sqrt(z) * series
    if z < 6:
        series = _horner((-0.0003146, 0.008056, -0.082433, 0.43424, -2.30695, 1.0776), z)
        return -math.expm1(-math.exp(series))
    return math.sqrt(3) * math.erfc(math.sqrt(z)) * (1 + 11 / (36 * z))


def _horner(coefficients: tuple[float, ...], z: float) -> float:
    return reduce(lambda total, coefficient: total * z + coefficient, coefficients)


def _as_key(sample: Sample) -> bytes:
    return _Key(_enough_pits(sample).tobytes())


def _enough_pits(sample: Sample) -> Floats:
    require(len(pit := sample.known_pit) >= _FEWEST_DAYS, Reason.TOO_FEW_DAYS)
    return pit


def _normal_scores(pit: Floats) -> Floats:
    return np.asarray(ndtri(np.minimum(np.maximum(pit, _EDGE), 1 - _EDGE)))


@lru_cache(maxsize=256)
def _tail_null(days: int, rate: float, seed: int) -> Floats:
    histories = correct_histories(days, rate, seed)
    scores = -ndtri(rate * (1 - histories.depths))
    sums = histories.totals(scores), histories.totals(np.square(scores))
    return _tail_ratios(days, rate, histories.counts, *sums)


def _tail_ratios(days: int, rate: float, counts: Ints, sums: Floats, squares: Floats) -> Floats:
    ratios = np.empty(len(counts))
    _fit_censored_normal(days, float(-ndtri(rate)), counts, sums, squares, ratios)
    return ratios


@kernel
def _fit_censored_normal(
    days: int, cut: float, counts: Ints, sums: Floats, squares: Floats, ratios: Floats
) -> None:
    """Fill `ratios` with each history's likelihood ratio of a fitted to a standard normal law.

    A history is given by the count, sum and sum of squares of its scores above `cut`; the others
    are censored. Newton's method runs in 1/σ and the standardised cut, in which the likelihood is
    concave.
    """
    for history in range(len(counts)):
        count, censored = counts[history], days - counts[history]
        first = sums[history] - count * cut  # moments about the cut
        second = max(squares[history] - 2 * cut * sums[history] + count * cut * cut, 1e-18)
        edge, precision = cut, 1.0
        kept_edge = kept_precision = restricted = best = edge_step = precision_step = 0.0
        for step in range(200):
            below = 0.5 * math.erfc(-edge / math.sqrt(2))
            likelihood = censored * math.log(below) + count * math.log(precision)
            likelihood -= precision * (precision * second / 2 + edge * first)
            likelihood -= count * edge * edge / 2
            if step == 0:
                restricted = censored * math.log(below) if count == 0 else likelihood
                if count == 0:  # the likelihood rises to 1 as the mean falls away
                    break
            if step == 0 or likelihood >= best:
                best, kept_edge, kept_precision = likelihood, edge, precision
                hazard = math.exp(-edge * edge / 2) / math.sqrt(2 * math.pi) / below
                by_edge = censored * hazard - precision * first - count * edge
                by_precision = count / precision - precision * second - edge * first
                edge_curve = censored * hazard * (edge + hazard) + count
                precision_curve = count / (precision * precision) + second
                determinant = edge_curve * precision_curve - first * first
                edge_step = (precision_curve * by_edge - first * by_precision) / determinant
                precision_step = (edge_curve * by_precision - first * by_edge) / determinant
                if edge_step * by_edge + precision_step * by_precision < 1e-11:
                    break
            else:
                edge_step, precision_step = edge_step / 2, precision_step / 2
            edge, precision = kept_edge + edge_step, kept_precision + precision_step
        ratios[history] = 2 * (best - restricted)


TESTS = (
    Backtest("berkowitz", "Berkowitz's test of the distribution", berkowitz, "pit", exact=False),
    Backtest("berkowitz_tail", "Berkowitz's test of the tail", berkowitz_tail, "pit"),
    Backtest("uniformity", "Anderson-Darling test of the PITs", uniformity, "pit", exact=False),
)
