"""Hansen, Lunde and Nason's model confidence set, with their range statistic."""

import numpy as np
from scipy.special import stdtr

from panelvar._backtest.pooling import slow_components
from panelvar._backtest.sample import ROUNDING
from panelvar._types import Floats, Ints

_DRAWS = 4999


def confidence_set_pvalues(sums: Floats, counts: Ints, seed: int) -> Floats:
    """For each model, the largest significance at which it is still in the set.

    `sums` holds each model's daily total of `counts` scores. Each pair of models has the panel's
    Diebold-Mariano statistic, and the law of the largest is simulated with the error of its
    variance included. A block bootstrap leaves that error out, and in a short or turbulent
    sample rules out models that the pair's own test would keep.
    """
    sums = sums - sums[0]  # only differences matter, and they are far smaller than the scores
    totals = sums.sum(axis=1)
    components = slow_components(sums - totals[:, None] * counts / counts.sum())
    freedom = components.shape[1]
    least = (ROUNDING * counts.sum()) ** 2  # so that equal models tie
    worse_by = _pair_statistics(totals, components, least)
    noise = _simulated_statistics(components, least, seed)
    pvalues, so_far = np.ones(len(totals)), 0.0
    left = list(range(len(totals)))
    while len(left) > 1:
        among = np.ix_(left, left)
        worst = worse_by[among].max(axis=1)
        pvalue = float(2 * stdtr(freedom, -worst.max()))
        if len(left) > 2:
            beyond = np.count_nonzero(noise[among].max(axis=(0, 1)) >= worst.max())
            pvalue = max(pvalue, float(beyond + 1) / (_DRAWS + 1))
        so_far = max(so_far, pvalue)
        pvalues[left.pop(int(worst.argmax()))] = so_far
    return pvalues


def _pair_statistics(totals: Floats, components: Floats, least: float) -> Floats:
    """t statistics over (model, model, …), from totals (model, …) and (model, component, …)."""
    variances = np.array([np.square(own - components).mean(axis=1) for own in components])
    errors: Floats = np.sqrt(np.maximum(variances, least))
    return (totals[:, None] - totals[None, :]) / errors


def _simulated_statistics(components: Floats, least: float, seed: int) -> Floats:
    """Among equally good models, the totals are just one more draw of the components."""
    freedom = components.shape[1]
    root = np.linalg.qr(components.T, mode="r") / np.sqrt(freedom)
    normal = np.random.default_rng(seed).standard_normal((len(root), freedom + 1, _DRAWS))
    drawn = np.einsum("km,kcd->mcd", root, normal)
    return _pair_statistics(drawn[:, 0], drawn[:, 1:], least)
