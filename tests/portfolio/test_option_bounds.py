"""No book of options shows a loss or a gain that cannot happen, or is valued in a wrong unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelvar as pv
from panelvar._forecast.settings import Settings
from panelvar._portfolio.preparing import checked_arguments, prepare
from tests.portfolio.support import rows
from tests.portfolio.test_options import (
    DATES,
    DAY,
    EWMA,
    PRICES,
    VIX,
    A,
    option,
    priced,
    risk_of,
    scenarios_of,
    worth,
)
from tests.support import Quality


def skewed(put_call, strike, quantity, volatility, days=60, **more):
    more |= {"implied_volatility": volatility, "volatility_series": "VIX"}
    return option(put_call, strike, days, quantity, **more)


def shocked(*book, **shock):
    return pv.stress_test(pv.log_returns(PRICES), rows(*book), {"x": shock}, prices=PRICES).pnl


SPREAD = skewed("put", 97, 1, 0.2), skewed("put", 92, -1, 0.27)


class TestSpreads:
    @pytest.mark.parametrize("sign", [1, -1])
    @pytest.mark.parametrize("more", [{}, {"rate": 0.05, "exercise": "american"}])
    def test_volatilities_that_cross_take_a_spread_to_nothing_and_no_further(self, sign, more):
        book = [row | more | {"quantity": sign * row["quantity"]} for row in SPREAD]
        assert sum(worth(row, 100, volatility=3 * row["implied_volatility"]) for row in SPREAD) < 0
        assert_allclose(shocked(*book, A=0, VIX=2), -sum(worth(row, 100) for row in book))

    def test_spreads_of_two_expiries_lose_both_premiums(self):
        book = [*SPREAD, skewed("put", 97, 2, 0.2, 50), skewed("put", 92, -2, 0.27, 50)]
        assert_allclose(shocked(*book, A=0, VIX=2), -sum(worth(row, 100) for row in book))

    def test_a_collar_gains_no_more_than_up_to_its_call(self):
        book = skewed("put", 99, 1, 0.26), skewed("call", 103, -1, 0.16)
        gain = shocked(*book, {"asset": "A", "quantity": 100}, A=0.02, VIX=2)
        assert_allclose(gain, 300 - sum(worth(row, 100) for row in book))

    @pytest.mark.parametrize(
        "book", [SPREAD, (skewed("put", 97, 1, 0.2), skewed("put", 96, -1, 0.4))]
    )
    def test_a_possible_value_is_left_alone_and_so_is_a_book_that_starts_from_none(self, book):
        after = (worth(row, 85, volatility=1.5 * row["implied_volatility"]) for row in book)
        by_hand = sum(after) - sum(worth(row, 100) for row in book)
        assert_allclose(shocked(*book, A=-0.15, VIX=0.5), by_hand)

    @pytest.mark.parametrize("model", ["hs250", EWMA])
    def test_no_scenario_loses_more_than_the_premium_and_the_tree_adds_up(self, model):
        book = [row | {"desk": desk} for row, desk in zip(SPREAD, "ab", strict=True)]
        book[1]["implied_volatility"] = 0.29
        risk = risk_of(*book, model=model, horizon=20, hierarchy="desk")
        premium = sum(worth(row, 100) for row in book)
        scenarios = scenarios_of(*(x | {"desk": "a"} for x in book), model=model, horizon=20)
        assert_allclose(scenarios.pnl.min(), -premium)
        assert_allclose(risk.next_expected_shortfall.sel(asset="total"), premium)
        assert_allclose(risk.next_contribution_to_parent.sum(), premium)

    def test_a_past_day_loses_no_more_either(self):
        prices = PRICES.copy()
        prices[3, -1] *= 3
        book = [
            row | {"date": DATES[-2], "strike": row["strike"] * A.iloc[-2] / 100} for row in SPREAD
        ]
        premium = sum(worth(row, A.iloc[-2], DATES[-2]) for row in book)
        assert_allclose(risk_of(*book, prices=prices).returns[-1], -premium)

    def test_a_sold_calendar_spread_gets_the_correction_on_its_losses(self):
        book = option(days=30), option(days=90, quantity=-1), {"asset": "B", "amount": 500}
        corrected, plain = (
            scenarios_of(*book, model=EWMA, correct_correlation=x) for x in (True, False)
        )
        assert corrected.correction.max() > 1.05
        assert_allclose(corrected.pnl, plain.pnl * corrected.correction)


@pytest.mark.parametrize("absolute", [[], ["VIX"]])
def test_the_days_of_a_long_contract_add_up_to_its_payoff_less_its_premium(absolute):
    row = option("put", A.iloc[20], date=DATES[20], expiry=DATES[280], volatility_series="VIX")
    risk = risk_of(row, returns=pv.changes(PRICES, absolute=absolute), horizon=[1, 10])
    whole = worth(row, A.iloc[280], DATES[280]) - worth(row, A.iloc[20], DATES[20])
    assert_allclose(risk.returns.sum(), whole)
    damping = np.sqrt(91.25 / (DATES[280] - DATES[30]).days)
    volatility = 0.3 * (1 + damping * (VIX.iloc[30] / VIX.iloc[20] - 1))
    later = worth(row, A.iloc[30], DATES[30], volatility) - worth(row, A.iloc[20], DATES[20])
    assert_allclose(risk.outcome.sel(horizon=10, time=DATES[21]), later)


class TestStrikes:
    @pytest.mark.parametrize("strike", [1.05, 9_500])
    @pytest.mark.parametrize("more", [{}, {"currency": "USD"}, {"date": DATES[260]}])
    def test_one_that_is_100_times_off_is_refused(self, strike, more):
        with pytest.raises(pv.InputError, match="in pence or cents"):
            risk_of(option(strike=strike, **more))

    @pytest.mark.parametrize("ratio", [3, 7, 0.1])
    @pytest.mark.parametrize("more", [{}, {"price": 9}])
    def test_one_from_before_a_split_is_refused_on_an_adjusted_series(self, ratio, more):
        with pytest.raises(pv.InputError, match="adjusted for a later split"):
            risk_of(option(strike=ratio * A.iloc[260], date=DATES[260], **more))

    def test_the_underlyings_price_settles_it_even_at_the_money(self):
        new = option(strike=A.iloc[260], quantity=4, date=DATES[260])
        old = new | {"quantity": 1} | dict.fromkeys(["strike", "underlying_price"], 4 * A.iloc[260])
        assert_allclose(risk_of(old).returns, risk_of(new).returns)

    @pytest.mark.parametrize(
        "book",
        [
            [option(strike=1, underlying_price=100)],
            [option(strike=0.01)],
            [option(strike=400)],
            [option("put", 45, date=DATES[-2])],
            [option(strike=400, date=DATES[-2]), option(date=DATES[-2])],
        ],
    )
    def test_a_far_one_may_be_real(self, book):
        value = risk_of(*book).value.item()
        assert_allclose(value, sum(worth(row, 100) for row in book), atol=1e-6)

    def test_one_that_the_price_has_fallen_from_is_real(self):
        prices, row = PRICES.copy(), option("put", 400, date=DATES[-2])
        prices[0, :100] *= 4
        assert_allclose(risk_of(row, prices=prices).value, worth(row, 100))


class TestStalePrices:
    @pytest.mark.parametrize(("put_call", "strike"), [("call", 85), ("put", 115)])
    def test_one_just_below_the_intrinsic_value_gives_way_to_the_delta(self, put_call, strike):
        true = option(put_call, strike, dividend_yield=0.01)
        stale = true | {"implied_volatility": np.nan, "price": 14.5}
        risk = risk_of(stale | {"delta": priced(true, 100).delta()})
        for name in ("value", "vega", "next_value_at_risk"):
            assert_allclose(risk[name], risk_of(true)[name])

    @pytest.mark.parametrize(("price", "delta"), [(5, 0.95), (14.5, 0.55)])
    def test_one_that_contradicts_the_terms_is_refused(self, price, delta):
        with pytest.raises(pv.InputError, match="allows no volatility"):
            risk_of(option(strike=85, price=price, delta=delta))


BY_GREEKS = {"asset": "A", "quantity": 4, "multiplier": 100, "delta": 0.5, "gamma": 0.04}


def test_a_gamma_is_carried_through_a_split():
    quoted, new = PRICES.copy(), BY_GREEKS | {"date": DATES[260]}
    quoted[0, :280] *= 4
    events = pd.DataFrame({"asset": "A", "date": [DATES[280]], "split_ratio": 4})
    old = new | {"quantity": 1, "gamma": 0.01}
    split = risk_of(old, prices=quoted, returns=pv.log_returns(PRICES), events=events)
    assert_allclose(split.returns, risk_of(new).returns)


def test_a_negative_gamma_is_that_of_a_sold_option(tmp_path):
    rows(BY_GREEKS).to_csv(tmp_path / "book.csv", index=False)
    book = pv.read_book(tmp_path / "book.csv")
    book = book.assign(delta=-book.delta, gamma=-book.gamma)
    stress = pv.stress_test(pv.log_returns(PRICES), book, {"x": {"A": -0.3}}, prices=PRICES)
    assert_allclose(stress.pnl, -shocked(BY_GREEKS, A=-0.3))


def test_a_gamma_in_money_is_unknown_without_the_level():
    changes = pv.changes(PRICES, absolute=["A"])
    assert pv.portfolio_risk(changes, rows(BY_GREEKS), "hs250").gamma.isnull().all()


def test_a_price_from_before_the_data_implies_nothing():
    with pytest.raises(pv.InputError, match="older than the underlying's prices"):
        risk_of(option(strike=A.iloc[0], price=9, date=DATES[0] - 30 * DAY))


def test_the_root_of_time_takes_no_price_below_zero():
    book = option("put", days=9000, quantity=-1), {"asset": "A", "quantity": 10}
    lowest = scenarios_of(*book, horizon=250, prices=100 * (PRICES / 100) ** 3).pnl.min()
    assert_allclose(lowest, -11_000 - worth(book[0], 100))


def test_an_option_holds_its_volatility_where_the_series_has_no_move():
    book = rows(option(volatility_series="VIX"))
    arguments = pv.log_returns(PRICES), book, Settings(), {"prices": PRICES}
    held = prepare(*checked_arguments(*arguments)).load().last.exposures
    gain = worth(option(), 110) - worth(option(), 100)
    assert_allclose(held.pnl(np.array([0.1, np.nan]).take), [gain, np.nan])


class ByTheRoot(pv.Ewma):
    uses_horizons = False


def test_no_correction_takes_bought_calls_past_their_premium_by_the_root_of_time():
    book = [option(strike=103, days=15, asset=x) for x in "ABC"]
    scenarios = scenarios_of(*book, model=ByTheRoot(window=250), horizon=10)
    risk = risk_of(*book, model=ByTheRoot(window=250), horizon=10)
    assert scenarios.correction.max() > 1.05 * np.sqrt(10)
    assert 0.999 < risk.next_expected_shortfall / risk.value.sum() < 1 + 1e-12


def test_no_correction_for_closing_hours_does_so_on_paths():
    prices = PRICES.copy()
    prices[1] = 100 * np.exp(np.log(A / A.iloc[-2]).shift().bfill())  # it closes a day later
    book = [option(strike=103, days=15, asset=x) for x in "ABC"]
    risk = risk_of(*book, model=EWMA, horizon=10, paths=1000, prices=prices)
    assert_allclose(risk.next_expected_shortfall, risk.value.sum())


def test_decay_that_outweighs_every_move_is_a_figure():
    """Sold over its last weekend, a put out of the money earns its premium in every scenario."""
    sold = option("put", 88, 3, -10, implied_volatility=0.8)
    risk, premium = risk_of(sold), -worth(sold, 100)
    assert risk.status == "ok"
    assert not risk.next_quality & Quality.VAR_NOT_POSITIVE
    assert_allclose([risk.next_value_at_risk, risk.next_expected_shortfall], -premium)
    assert_allclose(risk.next_contribution, -premium)
    assert_allclose(risk.next_value_at_risk_share, 1)

    weekends = risk.value_at_risk.where(risk.time.dt.weekday == 0).dropna("time")
    assert (weekends < 0).sum() >= 5
    assert pv.backtest(risk).days_skipped == 0
    judged = pv.backtest(risk.sel(time=weekends.time[weekends < 0]), tests=["kupiec"])
    assert (judged.observations, judged.hits) == ((weekends < 0).sum(), 0)
