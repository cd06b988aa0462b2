"""Options in replays and shocks, against QuantLib."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelvar as pv
from tests.portfolio.support import rows
from tests.portfolio.test_options import DATES, PRICES, VIX, A, option, risk_of, worth
from tests.support import Quality

PUT = option("put", 95, 40, -1, volatility_series="VIX")
SPRING = {"spring": slice(DATES[100], DATES[160])}


def stressed(row, scenarios=None, prices=PRICES, **options):
    found = pv.stress_test(pv.log_returns(prices), rows(row), scenarios, prices=prices, **options)
    return found.isel(asset=0)


def gain(row, spot, volatility=1.0):
    """What a row gains, with no time passing, if its spot and its volatility grow by factors."""
    return worth(row, 100 * spot, volatility=0.3 * volatility) - worth(row, 100)


@pytest.mark.parametrize(("days", "damping"), [(40, 1), (365, 0.5)])
def test_a_replay_moves_the_volatility_and_lets_no_time_pass(days, damping):
    row = option("put", 95, days, -1, volatility_series="VIX")
    spot, volatility = (levels.iloc[160] / levels.iloc[100] for levels in (A, VIX))
    found = stressed(row, SPRING)
    assert_allclose(found.pnl, gain(row, spot, 1 + damping * (volatility - 1)))
    assert found.quality == 0


def test_the_worst_periods_and_the_stressed_shortfall_are_revalued_in_full():
    def gains(days):
        growths = ((levels / levels.shift(days))[days:] for levels in (A, VIX))
        return np.array([gain(PUT, *pair) for pair in zip(*growths, strict=True)])

    assert_allclose(stressed(PUT, lengths=5).pnl[0], gains(5).min())
    years = np.sort(np.lib.stride_tricks.sliding_window_view(gains(1), 250))
    worst = (-years[:, :3] @ [0.4, 0.4, 0.2]).max()
    assert_allclose(risk_of(PUT).stressed_expected_shortfall, worst)


def test_the_volatility_follows_a_shock_or_is_shocked_alone():
    found = stressed(PUT, {"fall": {"A": -0.1}}).isel(scenario=0)
    move = found.move.sel(series="VIX").item()
    assert move == pytest.approx(0.9**-3 - 1, rel=0.2)
    assert_allclose(found.pnl, gain(PUT, 0.9, 1 + move))
    alone = stressed(PUT, {"fear": {"VIX": "+50%"}}, others="stay")
    assert_allclose(alone.pnl, gain(PUT, 1, 1.5))


@pytest.mark.parametrize("size", ["+50%", 10])
def test_a_volatility_series_may_be_absolute(size):
    changes, shock = pv.changes(PRICES, absolute=["VIX"]), {"fear": {"VIX": size}}
    found = pv.stress_test(changes, rows(PUT), shock, prices=PRICES, others="stay")
    assert_allclose(found.pnl, gain(PUT, 1, 1.5))


def test_a_volatility_that_is_held_is_marked():
    held = PUT | {"volatility_series": ""}
    assert stressed(held, SPRING).quality == Quality.VOLATILITY_HELD
    assert risk_of(held).stress_quality == Quality.VOLATILITY_HELD


def test_a_replay_after_a_series_has_ended_is_refused_or_says_what_it_lacks():
    def ended(name):
        return PRICES.where((PRICES.asset != name) | (PRICES.time < DATES[130]))

    with pytest.raises(pv.InputError, match="cannot move VIX"):
        stressed(PUT, SPRING, ended("VIX"))
    found = stressed(PUT, SPRING, ended("VIX"), uncovered="leave_out")
    assert_allclose(found.pnl, gain(PUT, A.iloc[160] / A.iloc[100]))
    assert found.quality & Quality.VOLATILITY_HELD
    assert stressed(PUT, SPRING, ended("A"), uncovered="leave_out").pnl.isnull()


def listed_late(name, first=200):
    return PRICES.where((PRICES.asset != name) | (PRICES.time >= DATES[first]))


@pytest.mark.parametrize("name", ["VIX", "^VXN", "A_IV", "fear"])
def test_a_volatility_is_no_part_of_a_young_stock_s_proxy(name):
    prices = listed_late("C").assign_coords(asset=["A", "B", "C", name])
    book = [{"portfolio": "young", "asset": "C", "amount": 100}]
    alone = prices.drop_sel(asset=name)
    expected = pv.stress_test(pv.log_returns(alone), rows(*book), SPRING).pnl
    if name == "fear":
        book.append(PUT | {"portfolio": "put", "volatility_series": name})
    found = pv.stress_test(pv.log_returns(prices), rows(*book), SPRING, prices=prices).pnl
    assert_allclose(found.sel(asset=["young"]), expected)


@pytest.mark.parametrize("first", [200, 295])
def test_a_young_volatility_series_moves_against_the_assets(first):
    found = stressed(PUT, SPRING, listed_late("VIX", first).sel(asset=["A", "VIX"]))
    beta = np.log1p(found.move.sel(series="VIX")) / np.log1p(found.move.sel(series="A"))
    assert beta.item() == pytest.approx(-3, rel=0.1)


def test_a_volatility_is_no_part_of_the_market():
    noise = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (60, 31)))
    returns = noise.rename(columns=str).rename(columns={"30": "VIX"})
    assert pv.market_activity(returns).equals(pv.market_activity(returns.drop(columns="VIX")))
    assert "market_activity" not in pv.forecast(returns.iloc[:, 1:], "adaptive", market="auto")


def test_an_option_that_is_left_out_gains_nothing_by_its_volatility():
    prices = listed_late("A", 100).drop_sel(asset="C")
    prices.loc["VIX", : DATES[60]] /= 3
    changes = pv.changes(prices, absolute=["B"])  # so that A has no proxy
    left_out = {"prices": prices, "returns": changes, "uncovered": "leave_out"}
    assert risk_of(PUT, **left_out).stressed_expected_shortfall.isnull()  # it has under 250 days
    known = [(levels / levels.shift())[101:] for levels in (A, VIX)]
    worst = np.sort([gain(PUT, *pair) for pair in zip(*known, strict=True)])[:3]
    found = risk_of(PUT, {"asset": "B", "quantity": 1e-6}, **left_out).stressed_expected_shortfall
    assert_allclose(found, -worst @ [0.4, 0.4, 0.2], rtol=1e-6)


@pytest.mark.parametrize("scenarios", [None, SPRING, {"fall": {"A": -0.1}}])
def test_a_book_of_expired_options_loses_nothing(scenarios):
    found = stressed(option(days=-7, date=DATES[-20]), scenarios, lengths=1)
    assert found.pnl.values.tolist() == [0]
