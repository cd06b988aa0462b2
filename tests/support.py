"""What many test files share."""

import enum
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

SHARED = Path(__file__).resolve().parents[2] / "shared"

# The bits of `quality` as the manual lists them. Archives store them, so they never change.
Quality = enum.IntFlag(
    "Quality",
    "NO_SIGMA NOT_CONVERGED RUNAWAY_FIT REFIT_FAILED VAR_NOT_POSITIVE STALE IMPLAUSIBLE LONG_GAP "
    "PARTIAL_BOOK PRICE_DROPPED YOUNG SUSPECT_MOVE PROXIED OLD_PRICE NOT_DAILY SUSPECT_UNIT "
    "VOLATILITY_HELD HYPOTHETICAL",
)


def shared_file(relative):
    """A file of real prices or reference answers. Skips the test if it is not there."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs ../shared/{relative}, which is not distributed with the project")
    return path


def panel(values, start="2001-01-02", names=None):
    """Label an (asset, time) or (time,) array with weekdays and names."""
    values = np.asarray(values, float)
    time = pd.bdate_range(start, periods=values.shape[-1])
    if values.ndim == 1:
        return xr.DataArray(values, coords={"time": time}, dims="time")
    names = names or [f"A{number}" for number in range(len(values))]
    return xr.DataArray(values, coords={"asset": names, "time": time}, dims=("asset", "time"))


def random_returns(assets=3, days=600, seed=0):
    """Heavy-tailed returns whose volatility drifts."""
    rng = np.random.default_rng(seed)
    waves = np.sin(np.arange(days) / 70 + rng.uniform(0, 6, (assets, 1)))
    return panel(0.01 * np.exp(0.4 * waves) * rng.standard_t(4, (assets, days)))


@contextmanager
def computing_nothing():
    """Fail if Dask is asked to compute inside the block."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        yield
