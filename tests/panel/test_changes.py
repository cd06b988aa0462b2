"""Absolute changes, and what is said of a series that should have had them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import panelvar as pv
from tests.models.support import BUILT_IN_MODELS
from tests.support import Quality, computing_nothing, panel, random_returns, shared_file


def in_ticks(assets=2, days=1100, seed=0):
    """Whole numbers of ticks that wander through zero."""
    return np.rint(300 * random_returns(assets, days, seed)).cumsum("time")


@pytest.mark.parametrize("decimals", [0, 2, 4, 6])
@pytest.mark.parametrize("offset", [0, 10, -10, 0.37, 5000])
def test_a_difference_is_that_of_the_quoted_decimals(decimals, offset):
    ticks = in_ticks(1, 300)[0]
    exact = [float(Decimal(int(step)).scaleb(-decimals)) for step in np.diff(ticks)]
    assert_array_equal(pv.changes(ticks / 10**decimals + offset, absolute=True), exact)


def test_single_precision_levels_keep_their_ties():
    levels = in_ticks() / 100 + 4
    single = pv.changes(levels.astype(np.float32), absolute=True)
    assert_array_equal(single, pv.changes(levels, absolute=True))
    in_256ths = 100 + in_ticks() / 256  # as bonds are quoted
    assert_array_equal(pv.changes(in_256ths, absolute=True), in_256ths.diff("time"))


def test_adding_ten_changes_no_figure_of_any_model():
    levels = in_ticks() / 100
    assert (levels < 0).any()
    low, high = (
        pv.forecast(pv.changes(levels + n, absolute=True), BUILT_IN_MODELS) for n in (0, 10)
    )
    assert low.next_value_at_risk.notnull().all()
    xr.testing.assert_identical(low, high)


def test_a_mixed_panel_gives_each_series_its_own_kind():
    levels = panel([[4.37, 4.34, np.nan, -0.01], [100, 110, 99, 99]], names=["10Y", "IBM"])
    with computing_nothing():
        moves = pv.changes(levels.chunk(asset=1), absolute=["10Y"])
    assert moves.change_kind.values.tolist() == ["absolute", "log"]
    assert_array_equal(moves[0], [-0.03, np.nan, -4.35])
    assert_array_equal(moves[1], pv.log_returns(levels[1]))
    stated = levels.assign_coords(change_kind=("asset", [" Absolute", None]))
    xr.testing.assert_identical(pv.changes(stated), moves.compute())
    assert pv.changes(levels[0], absolute=True).change_kind == "absolute"


def test_kinds_that_cannot_be_meant_are_refused():
    levels = panel([[1, 2], [3, 4]])
    with pytest.raises(pv.InputError, match="absolute names A7, but the assets are A0, A1"):
        pv.changes(levels, absolute="A7")
    with pytest.raises(pv.InputError, match="change_kind of A1 is 'bp'; write log or absolute"):
        pv.changes(levels.assign_coords(change_kind=("asset", ["log", "bp"])))
    with pytest.raises(pv.InputError, match=r"A1 is absolute.*panelvar\.changes"):
        pv.log_returns(levels.assign_coords(change_kind=("asset", ["log", "absolute"])))


def test_a_series_that_only_rises_is_not_taken_for_prices():
    moves = pv.changes(panel([np.arange(300.0) ** 1.5]), absolute=True)
    assert pv.forecast(moves, "hs250", short=True).status == "ok"


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize("lazy", [False, True])
def test_forecasts_that_pass_over_a_dropped_price_are_marked(lazy, short):
    prices = 50 * np.exp(random_returns(2, 200).cumsum("time"))
    prices[0, 101] = -37.0
    with pytest.warns(pv.DataWarning, match=r"A0 on 2001-05-23 \(-37\).*--absolute"):
        returns = pv.log_returns(prices.chunk(asset=1) if lazy else prices).compute()
    returns = returns.chunk(asset=1) if lazy else returns.T.to_pandas()
    risk = pv.forecast(returns, pv.Historical(window=50), 0.9, short=short).compute()
    marked = (risk.quality[0] & Quality.PRICE_DROPPED).values > 0
    assert np.argwhere(marked).tolist() == [[0, day] for day in range(101, 152)]
    last_dropped = pv.forecast(risk.returns[:, :101], pv.Historical(window=50), 0.9)
    assert last_dropped.next_quality.values.tolist() == [[Quality.PRICE_DROPPED, 0]]


def test_the_mark_of_a_dropped_price_survives_what_log_returns_promises(tmp_path):
    prices = 50 * np.exp(random_returns(1, 300).cumsum("time"))
    prices[0, 290] = 0
    with pytest.warns(pv.DataWarning):
        returns = pv.log_returns(prices)
    returns.to_netcdf(tmp_path / "returns.nc")
    for kept in (
        returns.where((abs(returns) < 0.03) | returns.isnull()),
        (100 * returns).astype(np.float32) / 100,
        returns.T.to_pandas(),
        xr.load_dataarray(tmp_path / "returns.nc"),
    ):
        assert pv.forecast(kept, "hs250").next_quality.item() == Quality.PRICE_DROPPED


def test_a_book_inherits_the_mark_and_refuses_money_in_an_absolute_series():
    prices = 50 * np.exp(random_returns(2, 300).cumsum("time"))
    prices[0, 290] = 0
    with pytest.warns(pv.DataWarning):
        returns = pv.log_returns(prices)
    assert pv.portfolio_risk(returns, {"A0": 1}, "hs250").next_quality == Quality.PRICE_DROPPED
    with pytest.raises(pv.InputError, match="A0"):
        pv.portfolio_risk(pv.changes(prices, absolute="A0"), {"A0": 1}, "hs250")


def test_treasury_yields_have_a_var_of_some_basis_points():
    yields = pd.read_csv(shared_file("data/us_treasury_yields.csv"), index_col=0)
    yields.index = pd.to_datetime(yields.index, format="%m/%d/%y")
    risk = pv.forecast(pv.changes(yields, absolute=True), ["hs250", "adaptive"], 0.99)
    assert 0.03 < risk.next_value_at_risk.min() < risk.next_value_at_risk.max() < 0.2
    with pytest.warns(pv.DataWarning, match="look like yields.*10 Yr.*--absolute"):
        pv.log_returns(yields[["10 Yr"]])


def test_oil_books_its_loss_below_zero():
    oil = pd.read_csv(shared_file("data/wti.csv"), index_col=0, parse_dates=True)
    risk = pv.forecast(pv.changes(oil, absolute=True), "hs250", 0.99).sel(time="2020-04-20")
    assert risk.returns.item() == -55.29
    assert risk.pit.item() == 250.5 / 251
