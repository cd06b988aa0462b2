import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import panelvar as pv
from tests.support import computing_nothing

SIMULATORS = [pv.simulate.merton, pv.simulate.variance_gamma, pv.simulate.market]


@pytest.fixture(scope="module")
def stocks():
    return pv.simulate.market(assets=120, days=5000)


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_paths_depend_on_the_seed_alone(simulate):
    whole = simulate(assets=11, days=300, seed=7)
    assert not whole.chunks
    for chunk_size in (1, 4):
        with computing_nothing():
            lazy = simulate(assets=11, days=300, seed=7, chunk_size=chunk_size)
        xr.testing.assert_identical(lazy.compute(), whole)
    xr.testing.assert_identical(simulate(assets=3, days=300, seed=7), whole.isel(asset=slice(3)))
    assert not (simulate(assets=11, days=300, seed=8)["returns"] == whole["returns"]).any()


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_a_large_one_is_lazy_and_its_graph_holds_no_data(simulate):
    with computing_nothing():
        large = simulate(assets=100_000, days=5000)
    assert large["returns"].dims == ("asset", "time")
    assert len(pickle.dumps(large.__dask_graph__())) < 1e6


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_what_the_truth_leaves_of_a_return_is_standard_normal(simulate):
    truth = simulate(assets=1, days=20_000)
    noise = ((truth["returns"] - truth["jump_size"]) / truth["sigma"]).dropna("time")
    assert stats.kstest(noise[0], "norm").pvalue > 0.01
    assert (truth["time"].dt.dayofweek < 5).all()


def test_merton_has_the_moments_of_its_parameters():
    truth = pv.simulate.merton(assets=200, jump_mean=-0.5, drift=2)
    jumps = truth["jump_size"].values
    assert np.mean(jumps != 0) == pytest.approx(1 - np.exp(-0.04), rel=0.02)
    assert jumps.mean() == pytest.approx(-0.5 * 0.04, rel=0.05)
    assert jumps.var() == pytest.approx(0.04 * (1.5**2 + 0.5**2), rel=0.03)
    assert (truth["returns"] - jumps).mean() == pytest.approx(0.008, rel=0.02)


def test_the_papers_variance_gamma_steps_are_laplace():
    jumps = pv.simulate.variance_gamma(assets=10)["jump_size"].values.ravel()
    assert stats.kstest(jumps, stats.laplace(scale=1.5 * np.sqrt(0.002)).cdf).pvalue > 0.01


def test_variance_gamma_has_the_moments_of_its_parameters():
    jumps = pv.simulate.variance_gamma(assets=200, jump_drift=-5, variance_rate=0.02)["jump_size"]
    assert jumps.mean() == pytest.approx(-5 * 0.004, rel=0.03)
    assert jumps.var() == pytest.approx((1.5**2 + 25 * 0.02) * 0.004, rel=0.03)


def test_merton_without_jumps_is_its_own_brownian_part():
    paths, noise = (pv.simulate.merton(assets=2, jump_rate=rate) for rate in (10, 0))
    np.testing.assert_allclose(paths["returns"] - paths["jump_size"], noise["returns"], atol=1e-14)


def test_stocks_move_together_and_more_so_within_a_sector(stocks):
    complete = stocks["returns"].dropna("asset")
    pairs = np.triu_indices(complete.sizes["asset"], 1)
    correlations = np.corrcoef(complete)[pairs]
    same = np.equal.outer(complete["sector"].values, complete["sector"].values)[pairs]
    assert 0.2 < correlations[~same].mean() < correlations[same].mean() - 0.05 < 0.5


def test_volatility_clusters_across_the_market_and_rises_after_losses(stocks):
    level = np.log(stocks["sigma"])
    assert xr.corr(level, level.shift(time=20), "time").mean() > 0.5
    assert xr.corr(level, level.mean("asset"), "time").mean() > 0.6
    assert xr.corr(level.diff("time"), stocks["returns"].shift(time=1), "time").mean() < -0.2


def test_many_jumps_come_a_quarter_after_another(stocks):
    jumped = stocks["jump_size"].dropna("asset").values != 0
    after = {lag: jumped[:, lag:][jumped[:, :-lag]].mean() for lag in (40, 65)}
    assert after[65] > 0.2 > 0.05 > after[40]


def test_some_stocks_list_late_and_none_has_holes(stocks):
    present = stocks.to_dataarray().notnull()
    assert 0.05 < 1 - present[0, :, 0].mean() < 0.3
    assert (present == present[0].cumsum("time").astype(bool)).all()


@pytest.mark.parametrize(
    "options",
    [{"assets": 0}, {"days": 2.5}, {"seed": -1}, {"chunk_size": 0}, {"jump_rate": -1}],
)
def test_a_wrong_parameter_is_named(options):
    with pytest.raises(pv.InputError, match=next(iter(options))):
        pv.simulate.merton(**options)
