import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import panelvar as pv
from tests.support import computing_nothing, panel, random_returns


def prices():
    return 100 * np.exp(random_returns(3, 300).cumsum("time"))


def test_a_return_runs_from_the_last_price_unless_that_is_too_old():
    dates = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-15", "2024-01-30", "2024-01-31"])
    series = pd.Series([100, np.nan, 110, 121, 242], dates)
    assert_allclose(pv.log_returns(series), np.log([np.nan, 1.1, np.nan, 2]))
    assert_allclose(pv.log_returns(series, max_gap=15), np.log([np.nan, 1.1, 1.1, 2]))


@pytest.mark.parametrize("bad", [0, -3, np.inf, -np.inf])
def test_an_impossible_price_is_named_and_treated_as_missing(bad):
    with pytest.warns(pv.DataWarning, match="A0 on 2001-01-03"):
        returns = pv.log_returns(panel([[100, bad, 110], [1, 2, 4]]))
    assert_allclose(returns, np.log([[np.nan, 1.1], [2, 2]]))


def test_an_infinite_return_is_named_and_treated_as_missing():
    returns = random_returns(2, 300)
    expected = pv.forecast(returns.where(returns != returns[1, 5]), "hs250")
    returns[1, 5] = -np.inf
    with pytest.warns(pv.DataWarning, match="A1 on 2001-01-09"):
        xr.testing.assert_equal(pv.forecast(returns, "hs250"), expected)


def test_returns_are_lazy_keep_their_coordinates_and_come_in_date_order():
    labelled = prices().assign_coords(sector=("asset", list("abc"), {"source": "mine"}))
    shuffled = labelled.isel(time=np.random.default_rng(0).permutation(300)).T
    with computing_nothing():
        lazy = pv.log_returns(shuffled.chunk(time=50, asset=2))
    xr.testing.assert_identical(lazy.compute(), pv.log_returns(labelled))
    assert lazy.sector.attrs == {"source": "mine"}
    assert lazy.chunks == ((2, 1), (299,))


def test_time_stamps_keep_their_local_date():
    tokyo = pd.date_range("2024-01-01", periods=2, tz="Asia/Tokyo")
    assert pv.log_returns(pd.Series([1, 2], tokyo)).time == np.datetime64("2024-01-02")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["2024-01-02", "2024-01-01"]),
        pd.Index(pd.date_range("2024-01-01", periods=2).date[::-1]),
        pd.period_range("2024-01-01", periods=2)[::-1],
        pd.Index([7, 6]),
    ],
)
def test_other_kinds_of_time_label_are_understood(index):
    assert_allclose(pv.log_returns(pd.Series([2, 1], index, dtype="Int64")), np.log(2))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.isel(time=[0, 1, 1, 2]), "more than one row for 2001-01-03"),
        (lambda p: p.isel(asset=[0, 1, 1]), "more than once: A1"),
        (lambda p: p.to_pandas().T.iloc[:, [0, 0]], "more than once: A0"),
        (lambda p: p.assign_coords(asset=["a", None, "c"]), "asset number 2 .* has no name"),
        (lambda p: p.rename(time="date"), "no dimension named 'time'"),
        (lambda p: p.values, "must be an xarray DataArray"),
        (lambda p: p.to_dataset(name="close"), "got Dataset"),
        (lambda p: p.astype(str), "must hold numbers"),
        (lambda p: p.to_pandas(), "must be dates or whole numbers"),
        (lambda p: p.to_pandas().T.reset_index(), "dates belong in the index"),
        (lambda p: p.to_series(), "several levels"),
        (lambda p: p[:, :1], "only one"),
        (lambda p: p[:, :0], "no dates"),
    ],
)
def test_what_is_not_a_panel_is_refused_with_the_cause(spoil, message):
    with pytest.raises(pv.InputError, match=message):
        pv.log_returns(spoil(prices()))


def test_prices_passed_as_returns_are_never_calculated_with():
    with pytest.raises(pv.InputError, match="look like prices"):
        pv.forecast(prices(), "hs250")
    mixed = random_returns(3, 300)
    mixed[1] = prices()[1] / 120
    for given in (mixed, mixed.chunk(asset=1)):
        with pytest.warns(pv.DataWarning, match="look like prices: A1"):
            risk = pv.forecast(given, "hs250").compute()
        assert risk.status.values.tolist() == [["ok", "not_returns", "ok"]]
        assert risk.value_at_risk.sel(asset="A1").isnull().all()


def test_prices_are_noticed_when_lazy_and_short_too():
    with pytest.warns(pv.DataWarning, match="look like prices"):
        risk = pv.forecast(prices().chunk(), "hs250", short=True).compute()
    assert risk.value_at_risk.isnull().all()


def test_a_fund_that_never_falls_is_not_taken_for_prices():
    interest = panel(np.resize([1e-4, 1e-4, 1e-4, 1e-4, 3e-4], 300))
    with pytest.warns(pv.DataWarning, match="money-market fund"):
        assert pv.forecast(interest, "hs250").status == "var_not_positive"


def test_returns_passed_as_prices_are_refused():
    with pytest.raises(pv.InputError, match="look like returns"):
        pv.log_returns(random_returns(3, 300))


def test_prices_of_which_many_are_negative_are_not_called_returns():
    quotes = prices() * np.random.default_rng(0).choice([-1, 1], (3, 300))  # as CRSP flags them
    for levels in (quotes, prices() - prices().median("time")):
        with pytest.warns(pv.DataWarning, match=r"not positive.*--absolute.*abs\(prices\)"):
            returns = pv.log_returns(levels)
        assert returns.where(levels < 0).isnull().all()
        assert returns.notnull().any()
