import numpy as np
import pytest
import xarray as xr
from scipy import stats

import panelvar as pv
from panelvar._backtest.distribution import anderson_darling_pvalue
from tests.support import computing_nothing, panel, random_returns


def as_fit(z):
    returns = panel(z)
    return xr.Dataset({"returns": 0.02 * returns, "sigma": 0.02, "jump": False})


@pytest.mark.parametrize(
    ("statistic", "pvalue"),
    # Marsaglia and Marsaglia (2004), Evaluating the Anderson-Darling distribution.
    [(1.9329578327, 0.1), (2.492367, 0.05), (3.878125, 0.01), (9, 1 - 0.999960465988611)],
)
def test_the_p_value_has_the_published_values(statistic, pvalue):
    assert anderson_darling_pvalue(statistic) == pytest.approx(pvalue, rel=0.01)


def test_it_is_scipys_test_with_known_parameters_on_the_unflagged_days():
    returns = random_returns(1, 300)[0]
    returns[10:20] = np.nan
    fit = pv.detect_jumps(returns)
    z = (fit["returns"] / fit["sigma"]).where(~fit["jump"]).dropna("time")
    known = {"loc": 0, "scale": 1}
    expected = stats.goodness_of_fit(stats.norm, z, known_params=known, statistic="ad", rng=0)
    result = pv.paper.normality_test(fit)
    assert result["observations"] == len(z) < 290
    assert result["statistic"] == pytest.approx(expected.statistic)
    assert result["pvalue"] == pytest.approx(expected.pvalue, abs=0.015)


def test_it_has_its_size_and_sees_a_wrong_mean_or_scale():
    z = np.random.default_rng(0).standard_normal((1000, 500))
    assert stats.kstest(pv.paper.normality_test(as_fit(z))["pvalue"], "uniform").pvalue > 0.01
    for wrong in (z[:50] + 0.3, 0.7 * z[:50]):
        assert (pv.paper.normality_test(as_fit(wrong))["pvalue"] < 0.05).all()


def test_it_is_lazy_and_an_asset_with_no_fit_has_no_test():
    returns = random_returns(3, 300)
    returns[1], returns[2, 50:] = 0, np.nan
    with computing_nothing():
        lazy = pv.paper.normality_test(pv.detect_jumps(returns.chunk(asset=1)))
    xr.testing.assert_identical(lazy.compute(), pv.paper.normality_test(pv.detect_jumps(returns)))
    assert lazy["pvalue"].notnull().values.tolist() == [True, False, False]


def test_returns_in_place_of_a_fit_are_explained():
    with pytest.raises(pv.InputError, match="detect_jumps"):
        pv.paper.normality_test(random_returns())
