"""Hansen, Lunde and Nason's model confidence set, with their range statistic."""

import math

import numpy as np

from panelvar._backtest.sample import ROUNDING
from panelvar._types import Floats, Ints

_RESAMPLES = 1999


def confidence_set_pvalues(sums: Floats, counts: Ints, seed: int) -> Floats:
    """For each model, the largest significance at which it is still in the set.

    `sums` holds each model's daily total of `counts` scores. Whole days are resampled, in circular
    blocks, which keeps the dependence across assets and over time.
    """
    means = sums.sum(axis=1) / counts.sum()
    errors = _resampled_totals(sums - means[:, None] * counts, seed) / counts.sum()
    noise = errors[:, None] - errors[None, :]
    spread = np.sqrt(np.square(noise).mean(axis=-1))
    spread = np.maximum(spread, ROUNDING * (np.abs(means).max() + ROUNDING))  # equal models tie
    worse_by = (means[:, None] - means[None, :]) / spread
    noise /= spread[..., None]
    pvalues, so_far = np.ones(len(means)), 0.0
    left = list(range(len(means)))
    while len(left) > 1:
        among = np.ix_(left, left)
        worst = worse_by[among].max(axis=1)
        beyond = np.count_nonzero(noise[among].max(axis=(0, 1)) >= worst.max())
        so_far = max(so_far, (beyond + 1) / (_RESAMPLES + 1))
        pvalues[left.pop(int(worst.argmax()))] = so_far
    return pvalues


def _resampled_totals(centred: Floats, seed: int) -> Floats:
    days = centred.shape[1]
    blocks = round(days ** (2 / 3) / 2)
    length = days // blocks
    wrapped = np.concatenate([np.zeros((len(centred), 1)), centred, centred[:, :length]], axis=1)
    running = np.cumsum(wrapped, axis=1)
    starts = np.random.default_rng(seed).integers(days, size=(_RESAMPLES, blocks))
    totals = [(row[length:] - row[:-length])[starts].sum(axis=1) for row in running]
    # Blocks of a centred series vary too little, and these may not quite fill the sample.
    return np.multiply(totals, math.sqrt(days / (blocks * length) / (1 - length / days)))
