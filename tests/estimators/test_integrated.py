import numpy as np
import pytest
import xarray as xr
from scipy import stats

import panelvar as pv
from tests.support import computing_nothing, panel, random_returns

METHODS = ["order_statistics", "threshold", "bipower", "realized"]


def algorithm_one(returns, tolerance):
    ordered, scale = np.sort(returns), np.sqrt(np.mean(returns**2))
    size, ranks = len(ordered), {1: 1, -1: 1}
    total = np.sum(ordered**2)
    for step in range(len(ordered) // 2):
        for sign, value in ((1, ordered[-1 - step]), (-1, ordered[step])):
            k = size - ranks[sign] + 1
            if sign * value > scale * stats.norm.ppf(stats.beta.isf(tolerance, k, size - k + 1)):
                total -= value**2
                size -= 1
            else:
                ranks[sign] += 1
    return total


@pytest.mark.parametrize("seed", range(6))
def test_order_statistics_is_algorithm_one(seed):
    returns = 0.01 * np.random.default_rng(seed).standard_t(3, 150 + seed) + 0.002 * (seed - 2)
    expected = algorithm_one(returns, 0.2)
    assert expected < np.sum(returns**2)
    assert pv.integrated_variance(panel(returns), tolerance=0.2) == pytest.approx(expected)


def test_the_order_of_the_tails_matters_and_the_largest_goes_first():
    rng = np.random.default_rng(0)
    differing = 0
    for returns in 0.01 * rng.standard_t(2, (60, 20)):
        ours = pv.integrated_variance(panel([returns, -returns]), tolerance=0.4).values
        if not np.isclose(*ours):
            differing += 1
            assert ours[0] == pytest.approx(algorithm_one(returns, 0.4))
    assert differing


def test_a_given_time_step_sets_the_threshold():
    returns = random_returns(1, 2000)[0]
    kept = returns.where(returns**2 <= 2 * np.log(252) * (returns**2).mean())
    assert kept.isnull().any()
    variance = pv.integrated_variance(returns, method="threshold", time_step=1 / 252)
    assert variance == pytest.approx((kept**2).sum().item())


def test_the_calibrated_threshold_is_that_of_the_matching_time_step():
    returns = random_returns(5, 2000)
    step = np.exp(-(stats.norm.ppf(0.975 ** (1 / 2000)) ** 2) / 2)
    xr.testing.assert_equal(
        pv.integrated_variance(returns, method="threshold"),
        pv.integrated_variance(returns, method="threshold", time_step=step),
    )


def test_a_hand_worked_series_with_a_missing_day():
    returns = panel([0.01, -0.02, np.nan, 0.03])
    assert pv.integrated_variance(returns, method="realized") == pytest.approx(14e-4)
    assert pv.integrated_variance(returns, method="bipower") == pytest.approx(4e-4 * np.pi)


@pytest.mark.parametrize(("method", "ratio"), list(zip(METHODS, [1, 1, 1.06, 1.8], strict=True)))
def test_rare_jumps_are_taken_out(method, ratio):
    truth = pv.simulate.merton(assets=40, jump_rate=0.5, jump_mean=0.63, jump_std=0)
    variance = pv.integrated_variance(truth["returns"], method=method)
    assert (variance / (truth["sigma"] ** 2).sum("time")).mean() == pytest.approx(ratio, abs=0.06)


@pytest.mark.parametrize("method", METHODS)
def test_it_is_lazy_and_awkward_assets_stop_nobody(method):
    returns = random_returns(4, 300)
    returns[1], returns[2], returns[3, 1:] = 0, np.nan, np.nan
    with computing_nothing():
        lazy = pv.integrated_variance(returns.chunk(asset=1), method=method)
    xr.testing.assert_identical(lazy.compute(), pv.integrated_variance(returns, method=method))
    np.testing.assert_array_equal(lazy[1:], [0, np.nan, np.nan])


@pytest.mark.parametrize("method", METHODS[:2])
def test_dominant_jumps_need_a_sigma_that_is_free_of_them(method):
    truth = pv.simulate.merton(assets=10)
    returns, total = truth["returns"], (truth["sigma"] ** 2).sum("time")
    assert (pv.integrated_variance(returns, method=method) > 5 * total).all()
    fitted = pv.detect_jumps(returns)["sigma"]
    for sigma in (0.0316, fitted, fitted.mean("time")[::-1]):
        variance = pv.integrated_variance(returns, method=method, sigma=sigma)
        assert (variance / total).mean() == pytest.approx(1, abs=0.05)
    fitted[0, 7] = np.nan
    assert pv.integrated_variance(returns, method=method, sigma=fitted).count() == 9


def test_an_option_is_refused_where_it_would_be_ignored():
    with pytest.raises(pv.InputError, match="no use for sigma"):
        pv.integrated_variance(random_returns(), method="bipower", sigma=0.01)
    with pytest.raises(pv.InputError, match='for method="threshold" only'):
        pv.integrated_variance(random_returns(), time_step=0.004)
