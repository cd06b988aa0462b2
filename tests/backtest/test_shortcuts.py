"""Where the backtests do a library's work themselves, to be quick, they give its answers."""

import numpy as np
import pytest
from scipy.stats import false_discovery_control

from panelvar._backtest.null import resampled_sums
from panelvar._backtest.summary import discoveries


@pytest.mark.parametrize("count", [5, 256, 3001])
def test_resamples_are_those_of_numpy(count):
    """Of the three million draws for 3,001 values, NumPy passes over some words."""
    values = np.arange(count) - 7.0
    drawn = values[np.random.default_rng([1, count]).integers(count, size=(count, 999))]
    expected = drawn.sum(axis=0), np.square(drawn).sum(axis=0)
    np.testing.assert_array_equal(resampled_sums(values, [1, count]), expected)


@pytest.mark.parametrize("power", [1, 2, 5, 50])
def test_discoveries_are_those_of_scipy(power):
    pvalues = (np.random.default_rng(power).random(200) ** power).round(3)
    assert discoveries(pvalues, 0.05).sum() == (false_discovery_control(pvalues) <= 0.05).sum()
