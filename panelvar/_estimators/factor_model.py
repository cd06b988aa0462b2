"""The covariance of many assets, as statistical factors of their filtered returns.

The returns are divided by their scales, and factors are fitted to them by maximum likelihood. The
factors are shrunk for what chance alone would show, moved towards their covariance of the last
weeks, and multiplied by the scales of the day ahead.

The constants were chosen on days up to 2016, by the scores that
`scripts/compare_covariances.py` prints.
"""

from typing import NamedTuple

import numpy as np

from panelvar._estimators.closing_hours import allowance, lag_correlations
from panelvar._estimators.linear_algebra import eigen, orthonormal, product
from panelvar._jit import kernel
from panelvar._types import Bools, Floats

WINDOW, FACTORS = 1000, 40

_HALF_LIFE, _LEVEL_HALF_LIFE = 350, 500  # of the correlations, and of an asset's usual scale
_RECENT_HALF_LIFE, _RECENT_SHARE = 10, 0.45
# An optimiser piles into whatever looks calm by chance, so only a share is taken of a log scale's
# departure from its usual level: of the part that all assets have, and of the asset's own.
_COMMON_SHARE, _OWN_SHARE, _LARGEST_DEPARTURE = 0.8, 0.7, 1.0
_HALF_FREE = 0.45  # the specific share of its variance at which an asset is about half free
_LARGEST_MOVE = 20.0  # in scales
_HALT = 10  # sessions without a move
_NOISE = 0.7  # times the assets for each day
_DRIFT, _STRONGEST_PULL = 0.15, 0.6  # of the first factor's loadings
_SPECIFIC_MARGIN = 1.1  # the residuals of days to come are larger than those that were fitted
_OPTIMISM, _HALF_OPTIMISTIC = 0.3, 30  # of the least variance; and the assets that give half of it
_HEDGE_ERROR, _MOST_UNHEDGED = 5.0, 0.25  # see `even_loading`
_LEAST_SPECIFIC = 0.002
_CHANCE = 6.0  # how far a slope may be from the others' by chance, in squared standard errors
_USUAL_SQUARE, _YOUNG_DAYS, _PRIOR_DAYS = 1.8, 250, 20  # for a young asset's residuals
_FIRST_ITERATIONS, _ITERATIONS = 6, 4
_TIME_ZONES = 4  # the leading factors that get an allowance for closing hours


class Scales(NamedTuple):
    """By asset: its scale for the next day without the calendar, and two multiples of it.

    Both multiples span the horizon. `without_news` leaves out announcements and their echoes.
    """

    today: Floats
    ahead: Floats
    without_news: Floats
    has_calendar: Floats
    """1 where the dates of announcements are known, and so take the place of echoes; else 0."""


class _Fit(NamedTuple):
    variance: Floats
    """Of each asset's residuals. All the rest is for residuals with a variance of one."""
    scores: Floats
    """Over (factor, day): the factors' moves times the roots of the days' weights. Orthonormal."""
    slopes: Floats
    """Over (asset, factor): the regression on the scores."""
    loading: Floats
    """The slopes, shrunk."""
    specific: Floats


def factor_model(
    residuals: Floats, past_scales: Floats, scales: Scales, days: int
) -> tuple[Floats, Floats]:
    """Return the loadings over (asset, factor) and the specific variances, for `days` sessions.

    `residuals` are the returns over their `past_scales`. Both are over (asset, day), end on the
    eve, and are NaN where there is none.
    """
    residuals = _without_halts(residuals)
    traded = np.isfinite(residuals).any(axis=0)
    residuals = residuals.compress(traded, axis=1)
    seen, weights = np.isfinite(residuals), _weights(residuals.shape[1], _HALF_LIFE)
    common, own = _departures(np.column_stack([past_scales.compress(traded, axis=1), scales.today]))
    untaken = np.exp((1 - _COMMON_SHARE) * common.clip(-_LARGEST_DEPARTURE, _LARGEST_DEPARTURE))
    residuals = np.where(seen, residuals, 0.0) * untaken[:-1]

    def filtered(freedom: Floats | float) -> Floats:
        moves: Floats = residuals * _left_out(own[:, :-1], freedom)
        return moves.clip(-_LARGEST_MOVE, _LARGEST_MOVE)

    # A scale of its own would undo the hedges of an asset that others all but replicate, as they
    # do a cross rate or an index fund. So an asset is only as free as its variance is specific.
    fit = _fitted(filtered(0.0), seen, weights)
    freedom = (1 + _HALF_FREE**2) / (1 + (_HALF_FREE / fit.specific) ** 2)
    moves = filtered(freedom[:, None])
    fit = _fitted(moves, seen, weights, fit)
    if days > 1:
        fit = _fitted(_with_closing_hours(moves, seen, weights, fit, days), seen, weights, fit)

    growth = np.minimum(scales.without_news, scales.ahead)
    size = np.sqrt(fit.variance) * scales.today * growth / untaken[-1]
    departure = own[:, -1] + np.log(growth / np.median(growth))
    of_factors, of_own = size / _left_out(departure, freedom), size / _left_out(departure, 1.0)
    # An echo is a guess from the asset's own past, and an announcement is a fact.
    news = np.maximum(freedom, scales.has_calendar) * ((scales.ahead / growth) ** 2 - 1)
    specific = (_SPECIFIC_MARGIN * fit.specific + news) * of_own**2
    loading = _with_recent_factors(_with_evener_betas(fit, weights), fit.scores, weights)
    return loading * of_factors[:, None], specific


def even_loading(loading: Floats, specific: Floats, days: int) -> float:
    """Return the loading, the same for all assets, of a factor that makes up for optimism.

    The book of least variance is the one that the model's errors flatter most, the more so the
    more assets it has. This factor raises its variance and leaves its weights as they are. The
    loadings were fitted on so many `days`.
    """
    scaled, assets = loading.T / specific, len(specific)
    strengths, axes = eigen(product(scaled, loading))
    sums = (axes * scaled.sum(axis=1)).sum(axis=1)
    hedges = (axes.T * (sums / (1 + strengths))).sum(axis=1)
    book = (1 - (loading * hedges).sum(axis=1)) / specific  # by Woodbury
    least, risks, total = 1 / book.sum(), book * book * specific, (1 / specific).sum()
    optimism = least * _OPTIMISM * (assets - 1) / (assets + _HALF_OPTIMISTIC)
    # A broad book hedges the market with the errors of its loadings, which hedge nothing. So a
    # share of what it seems to gain on a book without hedges is given back.
    breadth = risks.sum() ** 2 / (risks * risks).sum()
    error = least * _HEDGE_ERROR * breadth * (_weights(days, _HALF_LIFE) ** 2).sum()
    unhedged = (1 + (sums * sums).sum() / total) / total
    given_back = max(unhedged - least, 0.0) * error / (unhedged + error / _MOST_UNHEDGED)
    return float(np.sqrt(optimism + given_back))


def _without_halts(residuals: Floats) -> Floats:
    """Blank the long runs of zeros of each asset that otherwise moves on most days.

    They are a suspension, or a vendor's padding, and say nothing of the days on which it trades.
    """
    kept = residuals.copy()
    for own in kept:
        is_still, moves = own == 0, np.cumsum(np.abs(own) > 0)
        pauses = np.bincount(moves, is_still)  # after each move
        if len(pauses) > _HALT and np.count_nonzero(pauses) < len(pauses) / 2:
            own[is_still & (pauses[moves] >= _HALT)] = np.nan
    return kept


def _weights(days: int, half_life: float) -> Floats:
    weights: Floats = 0.5 ** (np.arange(days)[::-1] / half_life)
    return weights / float(weights.sum())


def _departures(scales: Floats) -> tuple[Floats, Floats]:
    """Split each log scale's departure from its average into the day's mean and the asset's own."""
    known = scales > 0
    logs, weights = np.log(np.where(known, scales, 1.0)), _weights(known.shape[1], _LEVEL_HALF_LIFE)
    logs -= ((logs * weights).sum(axis=1) / (known * weights).sum(axis=1))[:, None]
    common = (logs * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return common, (logs - common) * known


def _left_out(departures: Floats, freedom: Floats | float) -> Floats:
    """The factor in a scale that is not taken. A free asset's departure counts whole if large."""
    bound = _LARGEST_DEPARTURE / np.maximum(freedom, 1e-6)
    return np.asarray(np.exp((1 - _OWN_SHARE * freedom) * departures.clip(-bound, bound)))


def _fitted(moves: Floats, seen: Bools, weights: Floats, start: _Fit | None = None) -> _Fit:
    """Fit the factors by subspace iteration, which needs no matrix of assets by assets.

    Each asset weighs by the inverse of its specific variance, and a day that it lacks takes its
    fitted value. `moves` is zero on those days.
    """
    assets, days = moves.shape
    shares, counts = (seen * weights).sum(axis=1), seen.sum(axis=1)
    weighted, has_gaps = moves * np.sqrt(weights), counts < days
    own_days = np.ascontiguousarray(seen[has_gaps].T) / shares[has_gaps]
    squares = np.maximum((weighted * weighted).sum(axis=1) / shares, 1e-6)
    weighted /= np.sqrt(squares)[:, None]
    by_day, noise = weighted.T.copy(), _NOISE * assets * float((weights * weights).sum())
    # A few days can be fitted well by chance.
    doubt = (1 - shares).clip(0) * _PRIOR_DAYS / (counts + _PRIOR_DAYS)
    if start is None:
        random = np.random.default_rng(0).uniform(-1, 1, (min(FACTORS, assets, days), days))
        scores, specific = orthonormal(random), np.full(assets, 0.5)
    else:
        scores, specific = start.scores, start.specific
    for iteration in range(_ITERATIONS if start else _FIRST_ITERATIONS, 0, -1):
        slopes, unexplained = _regression(by_day, seen, weights, shares, scores, specific)
        strengths, axes = eigen(product(slopes.T / specific, slopes))
        axes *= np.where(product(axes, slopes.sum(axis=0)[:, None]) < 0, -1.0, 1.0)
        slopes, scores = product(axes, slopes.T).T, product(axes, scores)
        loading = slopes * _shrinkage(strengths, noise)
        # A factor of assets that lack the same days is still on those days, and so seems smaller.
        widened = loading.copy()
        widened[has_gaps] *= np.sqrt(product(scores * scores, own_days).T.clip(1.0))
        common = (widened * widened).sum(axis=1)
        least = np.maximum(unexplained + doubt * (1 - unexplained), _LEAST_SPECIFIC)
        specific = np.maximum(1 - common, least)
        if iteration > 1:
            # Until the first factor has filled the gaps, the others would only describe them.
            filling = loading if start else loading[:, :1]
            _fill_gaps(weighted, seen, filling.copy(), scores.T.copy())
            scores = orthonormal(product(slopes.T / specific, weighted))
    total = common + specific
    prior = (1 - counts / _YOUNG_DAYS).clip(0) * _PRIOR_DAYS / (counts + _PRIOR_DAYS)
    variance = squares + prior * (_USUAL_SQUARE - squares)
    return _Fit(variance, scores, slopes, widened / np.sqrt(total)[:, None], specific / total)


def _shrinkage(strengths: Floats, noise: float) -> Floats:
    """The factor for each loading, given its eigenvalue in units of specific variance.

    In the spiked model, with `noise` assets for each day, an eigenvalue implies the true one and
    how far the sample's direction is from the true one. One that chance could give is dropped.
    """
    gap = np.maximum(strengths - 1 - noise, 2 * np.sqrt(noise))
    spike = (gap + np.sqrt(np.maximum(gap * gap - 4 * noise, 0.0))) / 2
    along = np.where(gap > 2 * np.sqrt(noise), (spike * spike - noise) / (spike + noise), 0.0)
    return np.asarray(np.sqrt(along.clip(0) / np.maximum(strengths, 1.0)))


def _regression(
    by_day: Floats,
    seen: Bools,
    weights: Floats,
    shares: Floats,
    scores: Floats,
    specific: Floats,
) -> tuple[Floats, Floats]:
    """Return each asset's slopes on the scores, and the share of its variance that they leave.

    The more days an asset lacks, the nearer its slopes are kept to those of the others.
    """
    sums = product(scores, by_day).T.copy()
    mean = sums.sum(axis=0) / shares.sum()
    deviations = sums - shares[:, None] * mean
    spread = ((deviations * deviations).sum(axis=0) + 0.25) / (shares * shares).sum()
    # A bond fund or an inverse one among stocks is not taken for a stock against the evidence.
    evident = (deviations / shares[:, None]) ** 2 - _CHANCE * weights[-1] / shares[:, None]
    doubts = (1 - shares).clip(1e-6) * specific * weights[-1]
    ridges = doubts[:, None] / np.maximum(spread, evident)
    slopes, explained = sums.copy(), (sums * sums).sum(axis=1)
    _regress_with_gaps(seen, scores.T.copy(), ridges, mean, slopes, explained)
    return slopes, 1 - explained / shares


@kernel
def _regress_with_gaps(
    seen: Bools,
    scores: Floats,
    ridges: Floats,
    mean: Floats,
    slopes: Floats,
    explained: Floats,
) -> None:
    """Ridge regression towards `mean`, on its own days, of each asset that lacks some.

    `scores` are over (day, factor), and `ridges` over (asset, factor). `slopes` come in as the
    sums of products with the scores.
    """
    days, factors = scores.shape
    for asset in range(len(seen)):
        count = seen[asset].sum()
        if count == days:
            continue
        # Over all days the scores' products make the identity, so the fewer days are added up.
        is_young = 2 * count < days
        system = np.zeros((factors, factors)) if is_young else np.eye(factors)
        for day in range(days):
            if seen[asset, day] == is_young:
                for i in range(factors):
                    score = scores[day, i] if is_young else -scores[day, i]
                    for j in range(factors):
                        system[i, j] += score * scores[day, j]
        own, sums, penalties = slopes[asset], slopes[asset].copy(), ridges[asset]
        for i in range(factors):
            system[i, i] += penalties[i]
            own[i] += penalties[i] * mean[i]
        for i in range(factors):  # Gauss-Jordan: a positive definite system needs no pivots
            for j in range(factors):
                if j != i:
                    multiple = system[j, i] / system[i, i]
                    own[j] -= multiple * own[i]
                    for k in range(i, factors):
                        system[j, k] -= multiple * system[i, k]
        explained[asset] = 0.0
        for i in range(factors):
            own[i] /= system[i, i]
            explained[asset] += own[i] * (sums[i] + penalties[i] * (own[i] - mean[i]))


@kernel
def _fill_gaps(weighted: Floats, seen: Bools, slopes: Floats, scores: Floats) -> None:
    """Give each day that an asset lacks its fitted value. `scores` are over (day, factor)."""
    for asset in range(len(seen)):
        for day in range(len(scores)):
            if not seen[asset, day]:
                weighted[asset, day] = 0.0
                for i in range(slopes.shape[1]):
                    weighted[asset, day] += slopes[asset, i] * scores[day, i]


def _with_closing_hours(
    moves: Floats, seen: Bools, weights: Floats, fit: _Fit, days: int
) -> Floats:
    """Widen the leading factors, and what they leave of each asset, by their allowances.

    The factors are first turned so that none leads another, since only then does the allowance
    of each make that of any mix of them.
    """
    factors = fit.scores[:_TIME_ZONES] / np.sqrt(weights)
    slopes = fit.slopes[:, :_TIME_ZONES] * np.sqrt(fit.variance)[:, None]
    lagged = product(factors[:, 1:], factors[:, :-1].T)
    axes = eigen(lagged + lagged.T)[1]
    factors, slopes = product(axes, factors), product(slopes, axes.T)
    rest = np.where(seen, moves - product(slopes, factors), 0.0)
    of_factors, of_rest = (allowance(lag_correlations(x), days)[:, None] for x in (factors, rest))
    return np.where(seen, product(slopes, factors * of_factors) + rest * of_rest, 0.0)


def _with_evener_betas(fit: _Fit, weights: Floats) -> Floats:
    """The loadings, with the sizes of the first factor's pulled towards their mean.

    They differ partly by chance, and they drift. An optimiser would hedge with those differences.
    The pull is in logs, so that an asset without a part in the factor gets none.
    """
    loading, sizes = fit.loading.copy(), np.abs(fit.loading[:, 0]) + 1e-12
    chance = (weights * weights).sum() / (sizes.var() + 1e-12)
    pull = np.minimum(fit.specific * (_DRIFT + chance), _STRONGEST_PULL)
    loading[:, 0] *= (sizes.mean() / sizes) ** pull
    return loading


def _with_recent_factors(loading: Floats, scores: Floats, weights: Floats) -> Floats:
    """The loadings, for factors whose covariance is in part that of the last weeks."""
    recent = _weights(len(weights), _RECENT_HALF_LIFE) / weights
    variances, axes = eigen(product(scores * recent, scores.T))
    root = product(axes.T * np.sqrt(1 + _RECENT_SHARE * (variances - 1)), axes)
    return product(root, loading.T).T
