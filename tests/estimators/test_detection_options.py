"""The other methods, kernels and laws of `detect_jumps`."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import panelvar as pv
from tests.estimators.slow_fit import slow_fit, slow_walk
from tests.support import panel, random_returns

RETURNS = random_returns(1, 400, seed=3)[0]


def assert_same_fit(fit, expected):
    assert expected.jump.any()
    np.testing.assert_array_equal(fit["jump"], expected.jump)
    np.testing.assert_allclose(fit["sigma"], expected.sigma, rtol=1e-12)


def sigma_weighted_by(weights):
    """For a mapping from offsets to weights."""
    offsets, values = np.array(list(weights)), np.array(list(weights.values()))

    def sigma_of(returns, jump, _):
        first, last = max(-offsets.min(), 0), len(returns) - 1 - max(offsets.max(), 0)
        windows = [np.clip(day, first, last) + offsets for day in range(len(returns))]
        return np.sqrt([np.average(returns[w] ** 2, weights=values * ~jump[w]) for w in windows])

    return sigma_of


@pytest.mark.parametrize(
    ("options", "weights"),
    [
        ({"kernel": "two_sided", "bandwidth": 41}, dict.fromkeys(range(-20, 21), 1)),
        ({"kernel": "two_sided", "bandwidth": 40}, dict.fromkeys(range(-20, 20), 1)),
        (
            {"kernel": "gaussian", "bandwidth": 61},
            {offset: stats.norm.pdf(offset, scale=61 / 6) for offset in range(-30, 31)},
        ),
        ({"kernel": np.arange(1, 51)}, {offset: 50 + offset for offset in range(-49, 1)}),
        ({"kernel": dict.fromkeys(range(-40, 0), 2.5)}, dict.fromkeys(range(-40, 0), 1)),
        ({"kernel": dict.fromkeys(range(30, -10, -1), 1)}, dict.fromkeys(range(-9, 31), 1)),
    ],
)
def test_a_kernel_weights_the_days_as_documented(options, weights):
    expected = slow_fit(RETURNS, sigma_of=sigma_weighted_by(weights))
    assert_same_fit(pv.detect_jumps(RETURNS, **options), expected)


def test_the_exponential_kernel_is_pandas_ewm_of_the_unflagged_days():
    def sigma_of(returns, jump, bandwidth):
        variance = pd.Series(returns**2).mask(jump).ewm(span=bandwidth).mean().to_numpy()
        return np.sqrt(variance[np.maximum(np.arange(len(returns)), bandwidth - 1)])

    fit = pv.detect_jumps(RETURNS, kernel="exponential", bandwidth=60)
    assert_same_fit(fit, slow_fit(RETURNS, 60, sigma_of=sigma_of))


@pytest.mark.parametrize("kernel", ["uniform", "exponential", "two_sided", "gaussian"])
def test_no_kernel_gives_a_sigma_during_a_long_standstill(kernel):
    returns = panel(np.concatenate([RETURNS, np.zeros(300), RETURNS]))
    sigma = pv.detect_jumps(returns, kernel=kernel, bandwidth=50)["sigma"]
    assert sigma[450:670].isnull().all()
    assert sigma[:400].notnull().all()
    assert sigma[750:].notnull().all()


def test_the_threshold_method_is_the_same_iteration_with_one_threshold():
    def walk(z, jump, tolerance):
        return jump | (np.abs(z) > stats.norm.ppf((1 - tolerance / 2) ** (1 / len(z))))

    fit = pv.detect_jumps(RETURNS, method="threshold", tolerance=0.2)
    assert_same_fit(fit, slow_fit(RETURNS, tolerance=0.2, walk=walk))


def test_a_student_t_reference_has_unit_variance_and_flags_less():
    walk = partial(slow_walk, cdf=lambda z: special.stdtr(12, z * np.sqrt(12 / 10)))
    fit = pv.detect_jumps(RETURNS, reference=stats.t(12))
    assert_same_fit(fit, slow_fit(RETURNS, walk=walk))
    assert fit["jump"].sum() < pv.detect_jumps(RETURNS)["jump"].sum()


def test_lee_mykland_follows_the_published_formulas():
    r, window, c = RETURNS.values, 16, np.sqrt(2 / np.pi)
    bipower = np.full(len(r), np.nan)
    for i in range(window - 1, len(r)):
        products = [abs(r[j] * r[j - 1]) for j in range(i - window + 2, i)]
        bipower[i] = np.sqrt(sum(products) / (window - 2))
    root = np.sqrt(2 * np.log(len(r)))
    centre = root / c - (np.log(np.pi) + np.log(np.log(len(r)))) / (2 * c * root)
    expected = (np.abs(r / bipower) - centre) * c * root > 4.6001
    fit = pv.detect_jumps(RETURNS, method="lee_mykland", bandwidth=window, tolerance=0.01)
    assert expected.any()
    np.testing.assert_array_equal(fit["jump"], expected)
    np.testing.assert_allclose(fit["sigma"], bipower / c, rtol=1e-13)


@pytest.mark.parametrize("method", ["threshold", "lee_mykland"])
def test_the_tolerance_is_about_the_chance_of_any_false_alarm_in_a_series(method):
    noise = pv.simulate.merton(assets=500, days=2000, jump_rate=0)["returns"]
    fit = pv.detect_jumps(noise, method=method, bandwidth=500, tolerance=0.2)
    assert 0.1 < fit["jump"].any("time").mean() < 0.25


def test_a_bandwidth_of_none_is_each_assets_own_length():
    returns = random_returns(2, 400)
    returns[1, :150] = np.nan
    fit = pv.detect_jumps(returns, bandwidth=None)
    assert_same_fit(fit.isel(asset=0), slow_fit(returns[0], 400))
    assert_same_fit(fit.isel(asset=1, time=slice(150, None)), slow_fit(returns[1, 150:], 250))
    assert pv.detect_jumps(returns, bandwidth=400)["status"].values.tolist() == ["ok", "too_short"]


def test_demeaning_takes_off_the_mean_of_the_observed_days():
    returns = (RETURNS + 0.005).where(RETURNS["time"].dt.day != 1)
    fit = pv.detect_jumps(returns, demean=True)
    xr.testing.assert_allclose(fit, pv.detect_jumps(returns - returns.mean()))


@pytest.mark.parametrize("days", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": None},
        {"bandwidth": None, "kernel": "gaussian", "type_one_control": False},
        {"bandwidth": 3, "method": "lee_mykland"},
        {"bandwidth": 3, "method": "threshold", "kernel": "exponential"},
    ],
)
def test_the_shortest_series_have_a_status(options, days):
    fit = pv.detect_jumps(panel([RETURNS[:days], np.zeros(days)]), **options)
    assert fit["status"].values.tolist() == (["ok", "no_sigma"] if days > 2 else ["too_short"] * 2)


def test_the_result_records_its_options_in_a_form_that_can_be_saved(tmp_path):
    fit = pv.detect_jumps(RETURNS, kernel=[1, 2, 3], reference=stats.t(5), demean=True)
    fit.to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as saved:
        recorded = json.loads(saved.attrs["parameters"])
    assert recorded["kernel"] == {"-2": 1, "-1": 2, "0": 3}
    assert (recorded["reference"], recorded["bandwidth"], recorded["demean"]) == ("t(5)", 3, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mancini"}, "one of order_statistics, threshold, lee_mykland"),
        ({"bandwidth": 1}, "bandwidth must be a whole number"),
        ({"tolerance": 0.95}, "chance of a false alarm"),
        ({"kernel": "box"}, "one of uniform, exponential"),
        ({"kernel": [1, -1, 1]}, "none negative"),
        ({"kernel": [0, 0, 1]}, "at least two"),
        ({"kernel": np.exp}, "a row of finite numbers"),
        ({"kernel": {0.5: 1, 1: 1}}, "offsets in days"),
        ({"kernel": pd.Series([1, 2])}, "to_dict"),
        ({"kernel": [1, 1, 1], "bandwidth": 50}, "span 3 days"),
        ({"reference": "t"}, r"scipy.stats.t\(5\)"),
        ({"reference": stats.t}, r"scipy.stats.t\(5\)"),
        ({"reference": stats.t(2)}, "more than 2 degrees"),
        ({"reference": stats.t(5, loc=1)}, "centred on 0"),
        ({"reference": stats.laplace()}, "got laplace"),
        ({"demean": "no"}, "True or False"),
        ({"method": "lee_mykland", "kernel": "gaussian"}, "leave out kernel"),
        ({"method": "lee_mykland", "bandwidth": None}, "give it a bandwidth"),
    ],
)
def test_a_wrong_option_is_explained(options, message):
    with pytest.raises(pv.InputError, match=message):
        pv.detect_jumps(RETURNS, **options)


def test_dates_in_the_place_of_a_kernels_offsets_are_refused():
    with pytest.raises(pv.InputError, match="offsets may span"):
        pv.detect_jumps(random_returns(1, 200), kernel={1_700_000_000_000: 1, 0: 1})
