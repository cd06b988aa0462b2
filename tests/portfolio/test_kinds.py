"""Each kind of position against a calculation by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import panelvar as pv
from tests.portfolio.support import random_prices, rows, third_worst
from tests.support import Quality, computing_nothing, panel, shared_file


def measured(prices, book, returns=None, **options):
    returns = pv.log_returns(prices) if returns is None else returns
    return pv.portfolio_risk(returns, book, "hs250", 0.99, prices=prices, **options).squeeze(
        ["model", "level", "asset"]
    )


def test_shares_gain_their_change_in_price():
    prices = random_prices()
    risk = measured(prices, rows({"asset": "A0", "quantity": 10}, {"asset": "A1", "amount": -500}))
    simple = np.expm1(pv.log_returns(prices))
    assert_allclose(risk.returns, 10 * prices[0].diff("time") - 500 * simple[1])
    assert_allclose(risk.amount, [10 * prices[0, -1], -500])
    by_hand = third_worst(10 * prices[0, -1].item() * simple[0] - 500 * simple[1])
    assert_allclose(risk.next_value_at_risk, by_hand)
    with pytest.raises(pv.InputError, match="quantities of A0; pass prices="):
        pv.portfolio_risk(simple, rows({"asset": "A0", "quantity": 10}), "hs250")


class TestSplits:
    @pytest.fixture
    def market(self):
        adjusted = random_prices(1)
        quoted = adjusted.copy()
        quoted[0, :265] *= 2
        events = pd.DataFrame({"asset": "A0", "date": [quoted.time.values[265]], "split_ratio": 2})
        return adjusted, quoted, events

    def test_shares_are_carried_through_one(self, market):
        adjusted, quoted, events = market
        returns, first = pv.log_returns(adjusted), str(quoted.time.values[0])[:10]
        expected = measured(adjusted, rows({"asset": "A0", "quantity": 20}))
        for row in ({"quantity": 20}, {"quantity": 10, "date": first}):
            risk = measured(quoted, rows({"asset": "A0"} | row), returns, events=events)
            assert_allclose(risk.returns, 20 * adjusted[0].diff("time"))
            assert_allclose(risk.value_at_risk, expected.value_at_risk)
            assert not (risk.quality & Quality.SUSPECT_MOVE).any()
        with computing_nothing():
            book = rows({"asset": "A0"} | row)
            lazy = measured(quoted.chunk(), book, returns.chunk(), events=events)
        assert lazy.compute().identical(risk)

    def test_an_options_gamma_is_carried_through_one(self, market):
        adjusted, quoted, events = market
        first = str(quoted.time.values[0])[:10]
        book = rows({"asset": "A0", "quantity": 10, "delta": 0.5, "gamma": 0.02, "date": first})
        risk = measured(quoted, book, pv.log_returns(adjusted), events=events)
        of_an_old_share = 2 * adjusted[0].diff("time")
        assert_allclose(risk.returns, 10 * (0.5 * of_an_old_share + 0.01 * of_an_old_share**2))

    def test_dated_shares_are_marked_from_a_likely_one_until_they_are_counted_again(self, market):
        adjusted, quoted, _ = market
        dates = quoted.indexes["time"].strftime("%Y-%m-%d")
        counts = ({"asset": "A0", "quantity": n, "date": dates[d]} for n, d in ((10, 0), (20, 270)))
        risk = measured(quoted, rows(*counts), pv.log_returns(adjusted))
        marked = risk.time[(risk.quality & Quality.SUSPECT_MOVE) > 0]
        assert_array_equal(marked, quoted.time[266:271])

    def test_returns_that_still_hold_one_are_refused(self, market):
        _, quoted, events = market
        with pytest.raises(pv.InputError, match=r"A0 on 2002-01-08 still holds its split"):
            measured(quoted, rows({"asset": "A0", "quantity": 1}), events=events)


def test_a_future_goes_through_zero():
    levels = random_prices(1) - 100
    assert levels.min() < 0 < levels.max()
    book = rows({"asset": "A0", "quantity": -3, "multiplier": 1000})
    risk = measured(None, book, pv.changes(levels, absolute=True))
    assert_allclose(risk.returns, -3000 * levels[0].diff("time"), atol=1e-5)
    assert_allclose(risk.next_value_at_risk, third_worst(risk.returns))


def test_oil_on_the_day_it_fell_below_zero():
    oil = pv.read_prices(shared_file("data/wti.csv"), absolute=True).sel(time=slice("2019", "2020"))
    book = rows({"asset": oil.asset.item(), "quantity": 1000})
    risk = measured(oil, book, pv.changes(oil))
    assert_allclose(risk.returns.sel(time="2020-04-20"), -55_290)


@pytest.mark.parametrize(("unit", "per_bp"), [("percent", 0.01), ("bp", 1), ("decimal", 1e-4)])
def test_a_dv01_loses_when_its_yield_rises(unit, per_bp):
    in_bp = (4 * random_prices(1)).round()
    moves = pv.changes(in_bp * per_bp, absolute=True)
    risk = measured(None, rows({"asset": "A0", "dv01": 850, "unit": unit}), moves)
    assert_allclose(risk.returns, -850 * in_bp[0].diff("time"), atol=1e-6)
    assert_allclose(risk.next_value_at_risk, third_worst(risk.returns))
    assert_allclose(risk.next_contribution, risk.next_expected_shortfall)


def test_a_dv01_without_a_unit_is_refused():
    with pytest.raises(pv.InputError, match="unit"):
        measured(None, rows({"asset": "A0", "dv01": 1}), pv.changes(random_prices(), absolute=True))


def test_a_dv01_in_another_unit_than_its_series_is_refused():
    changes = pv.changes(random_prices(), absolute=True).assign_coords(unit=("asset", ["bp"] * 3))
    with pytest.raises(pv.InputError, match="give A0 different units"):
        measured(None, rows({"asset": "A0", "dv01": 1, "unit": "percent"}), changes)


def call(spot, volatility=0.25, years=0.25, strike=100):
    """Black and Scholes's price, delta and gamma, at no interest."""
    spread = volatility * np.sqrt(years)
    upper = np.log(spot / strike) / spread + spread / 2
    price = spot * norm.cdf(upper) - strike * norm.cdf(upper - spread)
    return price, norm.cdf(upper), norm.pdf(upper) / (spot * spread)


@pytest.mark.parametrize("contracts", [10, -10])
def test_delta_and_gamma_are_near_black_and_scholes(contracts):
    steps = np.random.default_rng(0).permutation(norm.ppf(np.arange(0.5, 250) / 250))
    prices = panel([100 * np.exp(np.append(0, np.cumsum(steps * 0.25 / np.sqrt(252))))])
    price, delta, gamma = call(100)
    row = {"asset": "A0", "quantity": contracts, "multiplier": 100, "delta": delta, "gamma": gamma}
    value_at_risk = measured(prices, rows(row)).next_value_at_risk
    moves = 100 * np.expm1(pv.log_returns(prices)[0].values)
    by_hand = third_worst(100 * contracts * (delta * moves + gamma * moves**2 / 2))
    assert_allclose(value_at_risk, by_hand)
    in_full = third_worst(100 * contracts * (call(100 + moves)[0] - price))
    assert_allclose(value_at_risk, in_full, rtol=0.004)
    assert abs(third_worst(100 * contracts * delta * moves) / in_full - 1) > 0.09


class TestCurrencies:
    @pytest.fixture
    def per_euro(self):
        return (random_prices(2, seed=5) * [[1.6], [0.011]]).assign_coords(asset=["JPY", "USD"])

    def test_cash_moves_with_its_rate_and_not_at_all_in_the_base(self, per_euro):
        prices = random_prices(1).assign_coords(currency=("asset", ["EUR"]))
        money = {
            "base_currency": "EUR",
            "exchange_rates": per_euro,
            "rates_quote": "units_per_base",
        }
        books = pd.DataFrame({"dollars": {"USD": 100, "EUR": 70}, "euros": {"EUR": 5}}).fillna(0)
        books.loc["A0"] = 0
        risk = pv.portfolio_risk(pv.log_returns(prices), books, "hs250", 0.99, **money)
        by_hand = third_worst(100 * np.expm1(-pv.log_returns(per_euro)[1]))
        assert_allclose(risk.next_value_at_risk.squeeze(), [by_hand, 0])
        assert (risk.status == "ok").all()

    def test_a_foreign_share_bears_the_rate_and_a_foreign_future_does_not(self, per_euro):
        prices = random_prices(1).assign_coords(currency=("asset", ["JPY"]))
        money = {
            "base_currency": "EUR",
            "exchange_rates": per_euro,
            "rates_quote": "units_per_base",
        }
        shares, future = ({"asset": "A0", "quantity": 2, "multiplier": m} for m in (1, 50))
        risk, yen = measured(prices, rows(shares, future), **money), per_euro.values[0]
        of_shares = 2 * np.diff(prices[0] / yen)
        assert_allclose(risk.returns[1:], (of_shares + 100 * np.diff(prices[0]) / yen[:-1])[1:])
        assert risk.position.values.tolist() == ["A0 contracts", "A0"]

    def test_rates_that_hold_the_base_are_crossed(self, per_euro):
        prices = random_prices(2).assign_coords(currency=("asset", ["JPY", "EUR"]))
        money = {
            "base_currency": "USD",
            "exchange_rates": per_euro,
            "rates_quote": "units_per_base",
        }
        with pytest.warns(pv.DataWarning, match="quoted against EUR"):
            risk = measured(prices, {"A0": 100, "A1": 50}, amounts_in="base", **money)
        yen, dollars = per_euro.values
        in_dollars = np.expm1(pv.log_returns(prices * np.array([dollars / yen, dollars])))
        assert_allclose(risk.next_value_at_risk, third_worst([100, 50] @ in_dollars.values))
