"""The histogram of returns over their σ, for ordinary days and for jumps."""

import math

import numpy as np
import xarray as xr

from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.outputs import Output
from panelvar._types import Floats

REACH, BIN_WIDTH = 8.0, 0.125  # in σ
BINS = round(2 * REACH / BIN_WIDTH)

_COUNTS = Output("counts", "days with that return over σ", ("is_jump", "bin"), np.int64)


def normalized_histogram(data: xr.Dataset) -> xr.DataArray:
    """Count the days of all assets by return / σ. Lazy if `data` is.

    The result is over (is_jump, bin). The bins run from −`REACH` to `REACH`, and one more holds the
    days beyond either end. The attribute `assets` says how many were pooled.
    """
    jump = data["jump"] if "jump" in data else xr.zeros_like(data["returns"], bool)
    arrays = xr.broadcast(data["returns"], data["sigma"], jump)
    labels = {"is_jump": [False, True], "bin": np.arange(BINS + 1)}
    counts = map_blocks(_count, arrays, [_COUNTS], labels)[_COUNTS.name]
    pooled = counts.dims[:-2]
    assets = math.prod(counts.shape[:-2])
    total = counts.squeeze(pooled) if assets == 1 else counts.sum(pooled)  # one keeps its name
    return total.drop_attrs().assign_attrs(data.attrs, assets=assets)


def _count(returns: Floats, sigma: Floats, jump: Floats) -> Results:
    counts = np.zeros((*returns.shape[:-1], 2, BINS + 1), np.int64)
    for row in np.ndindex(returns.shape[:-1]):
        known = np.isfinite(returns[row]) & (sigma[row] > 0)
        bins = np.floor((returns[row][known] / sigma[row][known] + REACH) / BIN_WIDTH)
        bins = np.where((bins >= 0) & (bins < BINS), bins, BINS).astype(np.int64)
        np.add.at(counts[row], ((jump[row][known] == 1).astype(np.int64), bins), 1)
    return {_COUNTS.name: counts}
