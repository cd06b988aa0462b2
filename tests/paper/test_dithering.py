import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import panelvar as pv
from tests.support import computing_nothing, random_returns


def quoted(tick):
    return np.round(5 * np.exp(random_returns(3, 1000).cumsum("time")) / tick) * tick


@pytest.mark.parametrize("tick", [0.01, 1 / 8])
def test_the_added_digits_fill_the_tick_and_leave_no_return_at_zero(tick):
    prices = quoted(tick)
    dithered = pv.paper.dither_prices(prices, tick=tick)
    digits = ((dithered - prices) / tick).values
    assert 0 <= digits.min() < digits.max() < 1
    assert stats.kstest(digits.ravel(), "uniform").pvalue > 0.01
    assert abs(np.corrcoef(digits)[0, 1]) < 0.1
    assert (pv.log_returns(prices) == 0).any()
    assert not (pv.log_returns(dithered) == 0).any()


def test_the_tick_may_change_with_the_date_or_the_asset():
    prices = quoted(1 / 8)
    by_date = xr.where(prices["time"].dt.year < 2003, 1 / 8, 0.01)
    added = (pv.paper.dither_prices(prices, tick=by_date) - prices).groupby("time.year").max(...)
    np.testing.assert_allclose(added, [1 / 8, 1 / 8, 0.01, 0.01], rtol=0.02)
    by_asset = xr.DataArray([1, 0.1, 0.01], coords={"asset": ["A2", "A1", "A0"]})
    added = (pv.paper.dither_prices(prices, tick=by_asset) - prices).max("time")
    np.testing.assert_allclose(added, [0.01, 0.1, 1], rtol=0.02)


def test_an_assets_digits_depend_on_its_name_and_the_seed_alone():
    prices = quoted(0.01)
    whole = pv.paper.dither_prices(prices, seed=4)
    with computing_nothing():
        lazy = pv.paper.dither_prices(prices.chunk(asset=1, time=300), seed=4)
    xr.testing.assert_identical(lazy.compute(), whole)
    xr.testing.assert_identical(pv.paper.dither_prices(prices[2], seed=4), whole[2])
    assert (pv.paper.dither_prices(prices, seed=5) != whole).all()


def test_a_bad_price_is_not_made_good():
    prices = quoted(0.01)
    prices[0, :3] = [np.nan, 0, -0.001]
    np.testing.assert_array_equal(pv.paper.dither_prices(prices)[0, :3], prices[0, :3])


@pytest.mark.parametrize(
    "tick",
    [
        0,
        "1/8",
        pd.Series([0.01] * 3),
        xr.DataArray([0.01], coords={"asset": ["A0"]}),
        xr.DataArray([0.01, np.nan, 0.01], dims="asset"),
        xr.DataArray([0.01], dims="venue"),
    ],
)
def test_a_wrong_tick_is_refused(tick):
    with pytest.raises(pv.InputError, match="tick"):
        pv.paper.dither_prices(quoted(0.01), tick=tick)
