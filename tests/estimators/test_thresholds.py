import numpy as np
import pytest
import xarray as xr
from scipy import stats

import panelvar as pv
from panelvar._estimators import ranking
from tests.support import computing_nothing


@pytest.mark.parametrize("n", [1, 10, 5000, 10**7])
def test_the_maximum_has_its_closed_form(n):
    expected = stats.norm.isf(-np.expm1(np.log(0.95) / n))
    assert pv.order_statistic_threshold(0.05, n, n) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("law", [stats.norm(), stats.t(5), stats.t(df=3.5, scale=7)])
def test_each_order_statistic_exceeds_its_threshold_as_often_as_stated(law):
    draws = np.sort(law.rvs((40_000, 9), random_state=0) / law.std(), axis=1)
    thresholds = pv.order_statistic_threshold(0.1, np.arange(1, 10), 9, reference=law)
    np.testing.assert_allclose((draws > thresholds).mean(axis=0), 0.1, atol=0.006)


def test_labelled_arguments_broadcast_lazily_and_a_bad_count_stops_nobody():
    counts = xr.DataArray([250, 3, 0], coords={"asset": list("abc")}).chunk(1)
    tolerances = xr.DataArray([0.01, 0.05], dims="tolerance")
    with computing_nothing():
        lazy = pv.order_statistic_threshold(tolerances, 5, counts)
    assert lazy.sel(asset="a").values[1] == pv.order_statistic_threshold(0.05, 5, 250)
    assert lazy.sel(asset=["b", "c"]).isnull().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((5, 1, 2), "p must be a probability"),
        ((0.05, 0, 2), "k must be a whole number"),
        ((0.05, 1.5, 2), "k must be a whole number"),
        ((0.05, 1, "2"), "n must be a whole number"),
        ((0.05, [1, 3], 2), "cannot be above n"),
    ],
)
def test_arguments_out_of_range_are_refused(arguments, message):
    with pytest.raises(pv.InputError, match=message):
        pv.order_statistic_threshold(*arguments)


@pytest.mark.parametrize("tolerance", [1e-4, 0.05, 0.49])
def test_the_walk_decides_as_the_binomial_law_does(tolerance):
    rng = np.random.default_rng(0)
    sizes = (10 ** rng.uniform(0.4, 5, 3000)).astype(int)
    chances = 10 ** rng.uniform(-5, -0.01, 3000)
    counts = stats.binom.isf(tolerance, sizes, chances).astype(int) + rng.integers(-1, 3, 3000)
    counts = counts.clip(1, sizes)
    bound = stats.norm.isf(tolerance)
    tails = stats.binom.sf(counts - 1, sizes, chances)
    for count, size, chance, tail in zip(counts, sizes, chances, tails, strict=True):
        if ranking._plainly_ordinary(count, size, chance, bound):
            assert tail > tolerance
        else:
            assert ranking._binomial_tail(count, size, chance) == pytest.approx(tail, rel=1e-8)
