"""The joint scenarios of a whole universe are those of any book in it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from tests.portfolio.support import rows
from tests.support import Quality, random_returns

pytestmark = pytest.mark.filterwarnings("ignore:left out, since their returns look like prices")
NAMES = ["Z", "Total", "shut", "young", "new", "ended", "still", "empty", "prices", "10 Yr"]


@pytest.fixture(scope="module")
def returns():
    panel = random_returns(len(NAMES), 1200).assign_coords(asset=NAMES)
    values = panel.to_numpy()
    values[2, ::9] = values[3, :-400] = values[4, :-10] = values[5, -50:] = values[7] = np.nan
    values[6], values[8] = 0.0, 100 + values[8].cumsum()
    return panel.assign_coords(change_kind=("asset", ["log"] * 9 + ["absolute"]))


def moves_of_book(returns, book, *args, **options):
    moves = pv.scenario_pnl(returns, book, *args, **options)["move"].rename(series="asset")
    return moves.reset_coords(drop=True)


@pytest.mark.parametrize(
    ("model", "days"), [("pooled", 1), ("pooled", 10), ("gjr", 1), ("hs250", 1)]
)
def test_a_book_gets_the_same_bits(returns, model, days):
    found = pv.joint_scenarios(returns, model, horizon=days)
    assert found.dims == ("scenario", "asset")
    assert found["asset"].values.tolist() == NAMES
    held = [{"asset": name, "amount": 5e4} for name in ("Z", "shut", "young")]
    book = rows(*held, {"asset": "10 Yr", "quantity": 3})
    expected = moves_of_book(returns, book, model, horizon=days, uncovered="proxy")
    assert_array_equal(found["scenario"], expected["scenario"])
    if model != "gjr":  # for which the young stock has no forecast of its own
        assert_array_equal(found.sel(asset=expected["asset"]), expected)
    proxied = pv.joint_scenarios(returns, model, horizon=days, uncovered="proxy")
    assert_array_equal(proxied.sel(asset=expected["asset"]), expected)


@pytest.mark.parametrize(("model", "days"), [("pooled", 1), ("hs1000", 10)])
def test_they_give_a_books_expected_shortfall_before_the_correction(returns, model, days):
    book = pd.Series({"Z": 3e5, "Total": -1e5})
    gains = pv.joint_scenarios(returns, model, horizon=days).to_pandas()[book.index] @ book
    risk = pv.portfolio_risk(returns, book, model, 0.975, horizon=days, correct_correlation=False)
    assert_allclose(
        -gains.nsmallest(len(gains) // 40).mean(), risk["next_expected_shortfall"].item()
    )


def test_a_bad_asset_says_why_and_stops_nothing(returns):
    found = pv.joint_scenarios(returns)
    bad = ["too_short", "ended", "no_sigma", "no_data", "no_data"]
    assert found["status"].values.tolist() == [*["ok"] * 4, *bad, "ok"]
    assert_array_equal(found.notnull(), (found["status"] == "ok").broadcast_like(found))
    assert found["asset"][found["quality"] & Quality.PROXIED > 0].values.tolist() == ["young"]
    xr.testing.assert_identical(pv.joint_scenarios(returns.chunk(asset=3)), found)
    proxied = pv.joint_scenarios(returns, uncovered="proxy")
    assert proxied["asset"][proxied.isnull().any("scenario")].values.tolist() == ["still"]
    with pytest.raises(pv.InputError, match="its prices have ended"):
        pv.joint_scenarios(returns, uncovered="refuse")
    assert pv.joint_scenarios(returns[4:9]).shape == (0, 5)


def test_currencies_are_converted_only_if_asked():
    plain = random_returns(4, 400).assign_coords(asset=[7, 5, 3, 1])
    mixed = plain.assign_coords(currency=("asset", ["USD", "EUR", "ISK", ""]))
    assert_array_equal(pv.joint_scenarios(mixed, "hs250"), pv.joint_scenarios(plain, "hs250"))
    rates = np.exp(random_returns(1, 400, 1).cumsum("time")).assign_coords(asset=["EUR"])
    options = {"base_currency": "USD", "exchange_rates": rates, "rates_quote": "base_per_unit"}
    found = pv.joint_scenarios(mixed, "hs250", **options)
    assert found["status"].to_series().to_dict() == {7: "ok", 5: "ok", 3: "no_rate", 1: "no_rate"}
    expected = moves_of_book(mixed, {5: 1e5, 7: 1e5}, "hs250", amounts_in="base", **options)
    assert_array_equal(found.sel(asset=[5, 7]), expected)


def test_the_root_of_time_takes_no_more_than_all_of_a_price():
    moves = np.random.default_rng(0).normal(0, 0.01, (600, 3))
    moves[-100::25] = np.log(0.6), np.log(0.9), -2
    levels = pd.DataFrame(moves, pd.bdate_range("2020", periods=600), ["A", "B", "Y"]).cumsum()
    levels[["A", "B"]] = np.exp(levels[["A", "B"]])
    changes, root = pv.changes(levels, absolute=["Y"]), np.sqrt(10)
    worst = [-1, -0.1 * root, -2 * root]
    assert_allclose(pv.joint_scenarios(changes, "hs250", horizon=10).min("scenario"), worst)
    book = rows(*({"asset": x, "amount": 100} for x in "AB"), {"asset": "Y", "quantity": 100})
    risk = pv.portfolio_risk(changes, book, "hs250", 0.99, horizon=[1, 10]).sel(horizon=10)
    for figure in (risk["next_expected_shortfall"], risk["value_at_risk"].isel(time=-1)):
        assert_allclose(figure, -100 * sum(worst))
    pnl = pv.scenario_pnl(changes, book, "hs250", horizon=10)["pnl"]
    assert_allclose(pnl.min("scenario")[0], np.multiply(100, worst))
