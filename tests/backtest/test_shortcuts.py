"""Where the backtests do a library's work themselves, to be quick, they give its answers."""

import numpy as np
import pytest
from scipy.stats import false_discovery_control

from panelvar._backtest import dynamic_quantile
from panelvar._backtest.null import correct_histories, resampled_sums
from panelvar._backtest.summary import discoveries


@pytest.mark.parametrize("count", [5, 256, 3001])
def test_resamples_are_those_of_numpy(count):
    """Of the three million draws for 3,001 values, NumPy passes over some words."""
    values = np.arange(count) - 7.0
    drawn = values[np.random.default_rng([1, count]).integers(count, size=(count, 999))]
    expected = drawn.sum(axis=0), np.square(drawn).sum(axis=0)
    np.testing.assert_array_equal(resampled_sums(values, [1, count]), expected)


@pytest.mark.parametrize("days", [257, 300, 508, 512])
def test_simulated_regressions_are_those_of_least_squares_wherever_they_are_cut(days):
    rate, histories = 0.1, correct_histories(512, 0.1, 0)
    var = np.random.default_rng(days).random(days)
    regressor = dynamic_quantile._standardised(var, 512)
    terms = days, rate, regressor, np.square(regressor).sum()
    found = dynamic_quantile._regress(dynamic_quantile._null_hits(512, rate, 0), *terms)[0]
    assert np.isfinite(found).sum() == 1999
    for history in range(0, 1999, 37):
        own = histories.days[histories.starts[history] : histories.starts[history + 1]]
        hits = np.isin(np.arange(days), own) - rate
        lagged = [hits[4 - lag : days - lag] for lag in range(1, 5)]
        design = np.column_stack([np.ones(days - 4), var[4:], *lagged])
        fitted = design @ np.linalg.lstsq(design, hits[4:])[0]
        assert found[history] == pytest.approx(fitted @ fitted / (rate * (1 - rate)))


@pytest.mark.parametrize("power", [1, 2, 5, 50])
def test_discoveries_are_those_of_scipy(power):
    pvalues = (np.random.default_rng(power).random(200) ** power).round(3)
    assert discoveries(pvalues, 0.05).sum() == (false_discovery_control(pvalues) <= 0.05).sum()
