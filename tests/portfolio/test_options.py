"""Options revalued in full: against QuantLib, and by what must hold of any option."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import panelvar as pv
from panelvar._forecast.settings import Settings
from panelvar._portfolio.preparing import checked_arguments, prepare
from panelvar._series.options import Terms, value_and_greeks
from tests.portfolio.support import rows, third_worst
from tests.support import Quality, computing_nothing

DATES = pd.bdate_range(end="2021-06-25", periods=300)  # it ends on a Friday
EWMA = pv.Ewma(window=250)
LAST, DAY = DATES[-1], pd.Timedelta(days=1)


def market(dates=DATES, seed=0):
    """Three stocks that end at 100 and grow more correlated, and a volatility index."""
    rng = np.random.default_rng(seed)
    own, common = rng.standard_t(4, (3, len(dates))), rng.standard_t(4, len(dates))
    weight = np.linspace(0, 1, len(dates)) ** 4
    steps = 0.012 * ((1 - weight) * own + weight * common)
    steps = np.vstack([steps, -3 * steps[0] + rng.normal(0, 0.02, len(dates))])
    levels = np.exp(steps.cumsum(axis=1) - steps.sum(axis=1, keepdims=True))
    coords = {"asset": ["A", "B", "C", "VIX"], "time": dates}
    return xr.DataArray(levels * [[100], [100], [100], [20]], coords)


PRICES = market()
A, VIX = (PRICES.sel(asset=name).to_series() for name in ("A", "VIX"))


def option(put_call="call", strike=100, days=30, quantity=1, asset="A", **more):
    terms = {"put_call": put_call, "strike": strike, "expiry": LAST + days * DAY}
    row = {"asset": asset, "quantity": quantity, "multiplier": 100, **terms}
    return row | ({} if "price" in more else {"implied_volatility": 0.3}) | more


def risk_of(*book, prices=PRICES, model="hs250", returns=None, **options):
    returns = pv.log_returns(prices) if returns is None else returns
    risk = pv.portfolio_risk(returns, rows(*book), model, 0.99, prices=prices, **options)
    return risk.squeeze([dim for dim in ("model", "level", "asset") if risk.sizes[dim] == 1])


def scenarios_of(*book, prices=PRICES, model="hs250", **options):
    return pv.scenario_pnl(pv.log_returns(prices), rows(*book), model, prices=prices, **options)


def priced(row, spot, today=LAST, volatility=None, american=False):
    """Return QuantLib's option for one unit of a row."""
    today, expiry = (ql.Date.from_date(day) for day in (today, row["expiry"]))
    ql.Settings.instance().evaluationDate = today
    count, volatility = ql.Actual365Fixed(), volatility or row["implied_volatility"]
    curves = (ql.FlatForward(today, row.get(name, 0), count) for name in ("dividend_yield", "rate"))
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(float(spot))),
        *map(ql.YieldTermStructureHandle, curves),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), float(volatility), count)
        ),
    )
    side = ql.Option.Call if row["put_call"] == "call" else ql.Option.Put
    exercise = ql.AmericanExercise(today, expiry) if american else ql.EuropeanExercise(expiry)
    found = ql.VanillaOption(ql.PlainVanillaPayoff(side, float(row["strike"])), exercise)
    found.setPricingEngine(
        (ql.QdFpAmericanEngine if american else ql.AnalyticEuropeanEngine)(process)
    )
    return found


def worth(row, spot, today=LAST, volatility=None):
    units = row["quantity"] * row["multiplier"]
    if today >= row["expiry"]:
        return units * max((spot - row["strike"]) * (1 if row["put_call"] == "call" else -1), 0)
    return units * priced(row, spot, today, volatility).NPV()


def random_options(count, seed, **more):
    rng = np.random.default_rng(seed)
    return [
        option(
            str(rng.choice(["call", "put"])),
            round(100 * np.exp(rng.normal(0, 0.15)), 1),
            int(rng.choice([3, 8, 30, 90, 400, 1500])),
            implied_volatility=round(rng.uniform(0.1, 1.2), 2),
            rate=round(rng.uniform(-0.01, 0.08), 3),
            dividend_yield=round(rng.uniform(0, 0.05), 3),
            portfolio=f"p{number}",
            **more,
        )
        for number in range(count)
    ]


class TestAgainstQuantLib:
    def test_values_and_greeks(self):
        book = random_options(60, 1)
        risk = risk_of(*book, prices=PRICES[:, -20:], uncovered="leave_out").sel(position="A")
        for name, units in {"value": 100, "delta": 1e4, "gamma": 1e4, "vega": 1}.items():
            method = "NPV" if name == "value" else name
            expected = [units * getattr(priced(row, 100), method)() for row in book]
            assert_allclose(risk[name], expected, rtol=1e-9, atol=1e-9)

    def test_a_price_gives_its_volatility(self):
        book = [row for row in random_options(40, 2) if priced(row, 100).vega() > 1e-3]
        by_price = [
            row | {"price": priced(row, 100).NPV(), "implied_volatility": np.nan} for row in book
        ]
        assert_allclose(scenarios_of(*by_price).pnl, scenarios_of(*book).pnl, atol=1e-6)

    @pytest.mark.parametrize(("model", "horizon"), [("hs250", 1), (EWMA, 1), (EWMA, 10)])
    def test_value_at_risk_by_a_slow_loop(self, model, horizon):
        book = [
            option("put", 95, 40, -3, volatility_series="VIX", rate=0.04, dividend_yield=0.01),
            option("call", 105, 365, -2, volatility_series="VIX"),
            option("call", 90, 60, 1, asset="B"),
        ]
        options = {"model": model, "horizon": horizon, "correct_correlation": False}
        scenarios = scenarios_of(*book, {"asset": "A", "quantity": 50}, **options)
        end, totals = LAST + pd.offsets.BDay(horizon), []
        for _, move in scenarios.move.to_pandas().iterrows():
            total = 5000 * move["A"]
            for row, response in zip(book, (1, 0.5, 0), strict=True):
                volatility = 0.3 * (1 + response * move["VIX"])
                total += worth(row, 100 * (1 + move[row["asset"]]), end, volatility)
            totals.append(total - sum(worth(row, 100) for row in book))
        assert_allclose(scenarios.pnl.sum("position")[0], totals, atol=1e-8)
        risk = risk_of(*book, {"asset": "A", "quantity": 50}, **options)
        if model == "hs250":
            assert_allclose(risk.next_value_at_risk, third_worst(totals))
        assert -np.sort(totals)[4] < risk.next_value_at_risk < -min(totals)
        assert_allclose(risk.next_contribution.sum(), risk.next_expected_shortfall)

    def test_the_root_of_time_widens_the_moves_and_not_the_loss(self):
        row, end = option("put", 95, 40, -1), LAST + 14 * DAY
        spots = 100 * (1 + np.sqrt(10) * A.pct_change()[-250:])
        by_hand = third_worst([worth(row, spot, end) - worth(row, 100) for spot in spots])
        assert_allclose(risk_of(row, horizon=10).next_value_at_risk, by_hand)

    def test_an_option_that_expires_within_the_horizon_bears_the_move_until_then(self):
        row = option("put", 100, 4, -1)  # on the second session
        spots = 100 * (1 + np.sqrt(2) * A.pct_change()[-250:])
        by_hand = third_worst([worth(row, spot, row["expiry"]) - worth(row, 100) for spot in spots])
        assert_allclose(risk_of(row, horizon=10).next_value_at_risk, by_hand)

    def test_no_time_passes_in_a_shock(self):
        row, shock = option("put", 95, 40, -1, volatility_series="VIX"), {"A": -0.3, "VIX": 1.0}
        stress = pv.stress_test(pv.log_returns(PRICES), rows(row), {"x": shock}, prices=PRICES)
        assert_allclose(stress.pnl.item(), worth(row, 70, volatility=0.6) - worth(row, 100))

    @pytest.mark.parametrize(
        ("strike", "days", "error"), [(100, 30, 0.009), (100, 365, 0.052), (123, 365, 0.075)]
    )
    def test_the_stated_error_of_an_american_put(self, strike, days, error):
        row = option("put", strike, days, exercise="american", rate=0.05)
        value = risk_of(row).value.item() / 100
        assert round(1 - value / priced(row, 100, american=True).NPV(), 3) == error

    def test_an_american_option_is_never_below_its_intrinsic_value(self):
        row = option("put", 150, 365, exercise="american", rate=0.08)
        assert worth(row, 100) < 5000
        risk, scenarios = risk_of(row), scenarios_of(row)
        assert_allclose([risk.value.item(), risk.delta.item()], [5000, -1e4])
        assert_allclose(scenarios.pnl.squeeze(), -1e4 * scenarios.move.squeeze(), atol=1e-9)


@pytest.mark.parametrize("horizon", [1, 10])
@pytest.mark.parametrize("model", ["hs250", EWMA])
class TestProperties:
    def test_a_bought_option_never_loses_more_than_its_value(self, model, horizon):
        book = [
            row | {"portfolio": f"p{number % 6}", "implied_volatility": 0.1}
            for seed, asset in enumerate("ABC")
            for number, row in enumerate(random_options(6, seed, asset=asset))
        ]
        book += [option(strike=103, days=3, asset=x, portfolio="short") for x in "ABC"]
        book = [row | {"volatility_series": "VIX"} for row in book]
        risk = risk_of(*book, model=model, horizon=horizon)
        scenarios = scenarios_of(*book, model=model, horizon=horizon)
        assert model == "hs250" or scenarios.correction.max() > 1.1
        assert (scenarios.pnl + risk.value).min() > -1e-9
        assert (risk.next_expected_shortfall - risk.value.sum("position")).max() < 1e-9
        assert (risk.next_contribution - risk.value).max() < 1e-9
        assert_allclose(risk.next_value_at_risk[-1], risk.value[-1].sum())

    def test_a_call_less_a_put_is_a_forward(self, model, horizon):
        other = {"asset": "B", "amount": 5000}
        pair = (
            option(x, 90, 200, n, volatility_series="VIX") for x, n in (("call", 1), ("put", -1))
        )
        synthetic = risk_of(*pair, other, model=model, horizon=horizon)
        shares = risk_of({"asset": "A", "quantity": 100}, other, model=model, horizon=horizon)
        for name in ("returns", "value_at_risk", "next_value_at_risk", "next_expected_shortfall"):
            assert_allclose(synthetic[name], shares[name], atol=1e-8)

    def test_a_position_and_its_opposite_cancel(self, model, horizon):
        book = random_options(5, 3, volatility_series="VIX", desk="long")
        book += [row | {"quantity": -1, "desk": "short"} for row in book]
        book = [row | {"portfolio": "all"} for row in book]
        risk = risk_of(*book, model=model, horizon=horizon, hierarchy="desk")
        assert risk.next_value_at_risk.sel(asset="total") == 0
        assert_array_equal(risk.returns.sel(asset="long"), -risk.returns.sel(asset="short"))
        assert_array_equal(risk.vega.sel(asset="long"), -risk.vega.sel(asset="short"))
        assert not risk.vega.sel(asset="total").any()


def test_the_formula_agrees_with_scipy_far_into_the_tails():
    rng = np.random.default_rng(0)
    side, deviation = rng.choice([-1.0, 1.0], 20_000), np.exp(rng.uniform(-9, 2, 20_000))
    spot, ones = np.exp(deviation * rng.uniform(-12, 12, 20_000)), np.ones(20_000)
    terms = Terms(side, spot, ones, 365 * ones, 0 * ones, 0 * ones, ones < 0)
    upper = side * (np.log(spot) / deviation + deviation / 2)
    expected = side * (spot * ndtr(upper) - ndtr(upper - side * deviation))
    errors = np.abs(value_and_greeks(terms, deviation)[0] - expected) / np.maximum(expected, 1)
    assert errors[deviation < 1].max() < 1e-13
    assert errors.max() < 1e-9


def test_the_range_of_a_payoff_is_that_on_a_grid():
    rng, spots = np.random.default_rng(0), np.append(np.arange(201.0), 1e9)
    book = [{"asset": "A", "quantity": 100 * (n % 3 - 1), "portfolio": f"{n}"} for n in range(40)]
    payoffs = np.array([row["quantity"] * (spots - 100) for row in book])
    for number in np.arange(40).repeat(3):
        side, strike, count = rng.choice([-1, 1]), rng.integers(60, 140), rng.choice([-1, 1])
        book.append(option("call" if side > 0 else "put", strike, 30, count, portfolio=f"{number}"))
        payoffs[number] += 100 * count * np.maximum(side * (spots - strike), 0)
        payoffs[number] -= worth(book[-1], 100)
    payoffs[np.abs(payoffs) > 1e8] *= np.inf
    arguments = pv.log_returns(PRICES), rows(*book), Settings(), {"prices": PRICES}
    held = prepare(*checked_arguments(*arguments)).load().last.exposures
    assert_allclose(held.ranges(), [payoffs.min(axis=1), payoffs.max(axis=1)])


def test_the_parts_of_a_tree_add_up_where_the_correction_is_cut():
    book = [
        option(strike=103, days=5, asset=x, desk=desk) for x, desk in zip("ABC", "xxy", strict=True)
    ]
    book.append(option("put", 90, 20, asset="C", desk="x"))
    risk = risk_of(*book, model=EWMA, hierarchy="desk")
    assert_allclose(risk.next_contribution_to_parent[1:].sum(), risk.next_expected_shortfall[0])
    assert_allclose(risk.value[1:].sum("asset"), risk.value[0])


def test_a_small_option_that_makes_the_tail_passes_its_underlyings_mark():
    prices = PRICES.copy()
    prices[0, :200] *= 7
    large = {"asset": "B", "amount": 60_000}
    risk = risk_of(option("put", 70, 5, -1), large, prices=prices)
    assert risk.next_suspect_move.item().startswith("A -8")
    assert risk_of(option("call", 130, 5, -1), large, prices=prices).next_suspect_move == ""


@pytest.mark.parametrize(
    ("name", "cell"), [("implied_volatility", 25.0), ("strike", -1.0), ("rate", 4.0)]
)
def test_a_dataset_with_impossible_terms_is_refused(tmp_path, name, cell):
    rows(option()).to_csv(tmp_path / "book.csv", index=False)
    book = pv.read_book(tmp_path / "book.csv").assign({name: ("row", [cell])})
    with pytest.raises(pv.InputError, match=f"row 1 of the positions, an option on A: its {name}"):
        pv.portfolio_risk(pv.log_returns(PRICES), book, "hs250", prices=PRICES)


def test_no_bit_depends_on_the_other_portfolios_or_on_chunks():
    book = random_options(4, 4, volatility_series="VIX") + random_options(4, 5, asset="B")
    book.append({"asset": "C", "amount": 100, "portfolio": "plain"})
    options = {"model": EWMA, "horizon": [1, 5]}
    whole = risk_of(*book, **options)
    for name in ("p2", "plain"):
        alone = risk_of(*(row for row in book if row["portfolio"] == name), **options)
        for variable in ("value_at_risk", "outcome", "next_expected_shortfall", "quality"):
            assert_array_equal(alone[variable], whole[variable].sel(asset=name))
    with computing_nothing():
        lazy = risk_of(*book, prices=PRICES.chunk(asset=1), **options)
    assert lazy.compute().identical(whole)


class TestHistory:
    def test_a_dated_contract_ages_and_expires(self):
        first, expiry = DATES[260], DATES[280]
        row = option("put", 100, date=first, expiry=expiry, volatility_series="VIX", rate=0.03)
        risk = risk_of(row, horizon=[1, 10])
        values = pd.Series(
            {day: worth(row, A[day], day, 0.3 * VIX[day] / VIX[first]) for day in DATES[260:281]}
        )
        assert_allclose(risk.returns.dropna("time"), values.diff()[1:], atol=1e-8)
        later = values.shift(-10).fillna(values[expiry])
        assert_allclose(
            risk.outcome.sel(horizon=10).dropna("time"), (later - values)[:-1], atol=1e-8
        )
        assert not risk.quality.any()
        assert not risk.next_value_at_risk.any()

    def test_a_forecast_uses_nothing_from_its_own_day(self):
        dates = DATES.delete([282, 283])  # no run knows of a holiday beforehand
        row = option("put", 100, 200, -1, date=dates[255], volatility_series="VIX")
        whole = risk_of(row, prices=PRICES.sel(time=dates), horizon=[1, 5])
        for stop in (270, 282):
            early = risk_of(row, prices=PRICES.sel(time=dates[:stop]), horizon=[1, 5])
            assert_array_equal(early.next_value_at_risk, whole.value_at_risk.sel(time=dates[stop]))

    def test_an_undated_contract_keeps_its_moneyness_and_is_marked(self):
        row = option("call", 105, 200, volatility_series="VIX")
        risk, expected = risk_of(row), []
        for eve, day in zip(DATES[-6:-1], DATES[-5:], strict=True):
            then = row | {"strike": 1.05 * A[eve], "expiry": eve + 200 * DAY}
            volatility = 0.3 * VIX[eve] / 20
            after = volatility * (1 + np.sqrt(91.25 / 200) * (VIX[day] / VIX[eve] - 1))
            expected.append(worth(then, A[day], day, after) - worth(then, A[eve], eve, volatility))
        assert_allclose(risk.returns[-5:], expected)
        assert (risk.quality[-40:] == Quality.HYPOTHETICAL).all()
        assert risk.next_quality == 0

    def test_time_passes_by_the_underlyings_own_sessions(self):
        every_day = pd.date_range(DATES[0], LAST + 2 * DAY)
        coin = market(every_day, 1).sel(asset=["C"])
        mixed = xr.concat([PRICES[:1], coin], "asset", join="outer")
        row = option(date=DATES[255])
        among, alone = risk_of(row, prices=mixed), risk_of(row)
        for name in ("returns", "value_at_risk"):
            assert_allclose(among[name].dropna("time"), alone[name].dropna("time"))
        assert_allclose(among.next_value_at_risk, alone.next_value_at_risk)
        row, today = option(asset="C"), every_day[-1] - 2 * DAY
        scenarios = scenarios_of(row, prices=mixed.sel(time=slice(today)))
        spot, move = coin.sel(time=today).item(), scenarios.move[0].item()
        by_hand = worth(row, spot * (1 + move), today + DAY) - worth(row, spot, today)
        assert_allclose(scenarios.pnl[0, 0], by_hand)

    @pytest.mark.parametrize("dated", [False, True])
    def test_a_split_changes_the_strike_and_the_quantity(self, dated):
        quoted = PRICES.copy()
        quoted[0, :280] *= 4
        events = pd.DataFrame({"asset": "A", "date": [DATES[280]], "split_ratio": 4})
        new = old = option(strike=A.iloc[260], quantity=4, price=9)
        if dated:
            new = new | {"date": DATES[260]}
            old = new | {"strike": 4 * new["strike"], "quantity": 1, "price": 36}
        split = risk_of(old, prices=quoted, returns=pv.log_returns(PRICES), events=events)
        for name in ("returns", "value_at_risk", "value", "gamma"):
            assert_allclose(split[name], risk_of(new)[name], atol=1e-8)


class TestVolatility:
    def test_without_a_series_it_is_held_and_marked(self):
        book = option(portfolio="held"), option(portfolio="moves", volatility_series="VIX")
        assert risk_of(*book).next_quality.values.tolist() == [Quality.VOLATILITY_HELD, 0]

    def test_an_old_level_marks_the_book_and_an_ended_one_is_refused(self):
        row, prices = option(volatility_series="VIX"), PRICES.copy()
        prices[3, -4:] = np.nan
        risk = risk_of(row, prices=prices)
        assert risk.next_quality == Quality.OLD_PRICE
        assert risk.old_price.values.tolist() == [False, True]
        prices[3, -30:] = np.nan
        with pytest.raises(pv.InputError, match=r"VIX \(its prices have ended"):
            risk_of(row, prices=prices)

    def test_an_absolute_series_moves_it_by_its_share_of_the_level(self):
        changes = pv.changes(PRICES, absolute=["VIX"])
        row = option(quantity=-1, volatility_series="VIX", date=DATES[280])
        assert_allclose(risk_of(row, returns=changes).returns, risk_of(row).returns, atol=1e-7)

    def test_a_series_alone_gives_no_figure(self):
        prices = PRICES.copy()
        prices[0, -30:] = np.nan
        risk = risk_of(option(volatility_series="VIX"), prices=prices, uncovered="leave_out")
        assert np.isnan(risk.next_value_at_risk)
        assert risk.next_uncovered_share == 1

    def test_a_young_underlying_is_proxied_and_has_no_days_before_its_listing(self):
        prices = PRICES.copy()
        prices[0, :270] = np.nan
        risk = risk_of(option(volatility_series="VIX"), prices=prices, uncovered="proxy")
        assert risk.next_quality & Quality.PROXIED
        assert 0 < risk.next_value_at_risk < risk.value.sum()
        assert risk.returns.count() == 29


class TestUnits:
    @pytest.fixture
    def in_pounds(self):
        rates = market(seed=7)[:1].assign_coords(asset=["GBP"]) / 80
        return {"base_currency": "USD", "exchange_rates": rates, "rates_quote": "base_per_unit"}

    def test_a_foreign_options_value_bears_its_currency(self, in_pounds):
        row = option(currency="GBP", date=DATES[280], volatility_series="VIX")
        risk, rate = risk_of(row, **in_pounds), in_pounds["exchange_rates"][0].to_series()
        volatility = 0.3 * VIX / VIX.iloc[280]
        values = [rate[day] * worth(row, A[day], day, volatility[day]) for day in DATES[280:]]
        assert_allclose(risk.returns.dropna("time"), np.diff(values), atol=1e-8)
        assert_allclose(risk.value.sel(position="A"), values[-1])
        scenarios = scenarios_of(row, **in_pounds).isel(asset=0, scenario=-1)
        stock, pound, index = 1 + scenarios.move.sel(series=["A", "GBP", "VIX"]).values
        after = worth(row, 100 * stock, LAST + 3 * DAY, volatility[LAST] * index)
        assert_allclose(scenarios.pnl.sum(), after * rate[LAST] * pound - values[-1])

    @pytest.mark.parametrize(("label", "per_pound"), [("GBP", 1), ("GBX", 100)])
    def test_a_series_in_pence(self, in_pounds, label, per_pound):
        expected = risk_of(option(currency="GBP", price=4), **in_pounds)
        row = option(strike=100 * per_pound, currency=label, price=4 * per_pound)
        risk = risk_of(row, prices=100 * PRICES, **in_pounds)
        for name in ("next_value_at_risk", "value", "delta", "gamma", "vega"):
            assert_allclose(risk[name], expected[name])

    def test_a_strike_in_pence_on_a_series_in_pounds(self, in_pounds):
        risk = risk_of(option(strike=10_000, currency="GBX"), **in_pounds)
        assert_allclose(risk.value, risk_of(option(currency="GBP"), **in_pounds).value)

    def test_the_underlyings_price_shows_a_series_that_is_adjusted_or_another(self):
        new = option(strike=105, quantity=4, date=DATES[260])
        old = new | {"strike": 420, "quantity": 1, "underlying_price": 4 * A.iloc[260]}
        assert_allclose(risk_of(old).returns, risk_of(new).returns)
        with pytest.raises(pv.InputError, match="price of A is 400 in the book"):
            risk_of(option(strike=420, underlying_price=400))

    def test_an_absolute_underlying_may_fall_below_zero(self):
        changes, row = pv.changes(PRICES, absolute=["A"]), option("put", quantity=-1)
        spots = 100 + A.diff()[-250:]
        gains = [worth(row, spot, LAST + 3 * DAY) - worth(row, 100) for spot in spots]
        assert_allclose(risk_of(row, returns=changes).next_value_at_risk, third_worst(gains))
        stress = pv.stress_test(changes, rows(row), {"x": {"A": -130}}, prices=PRICES)
        assert_allclose(stress.pnl.item(), -13_000 - worth(row, 100))


@pytest.mark.parametrize(
    ("row", "fall", "rise"),
    [
        ({"delta": 0.5, "gamma": 0.05}, -2.5, 27.5),
        ({"delta": -0.5, "gamma": 0.05}, 27.5, -2.5),
        ({"delta": 0.0, "gamma": 0.05}, 20, 20),
        ({"delta": 0.0, "gamma": 0.05, "put_call": "call"}, 0, 20),
        ({"delta": 0.5}, -15, 15),
    ],
)
def test_a_delta_stays_within_what_an_option_can_have(row, fall, rise):
    book, shocks = (
        rows({"asset": "A", "quantity": 1, "multiplier": 1} | row),
        {"a": {"A": -0.3}, "b": {"A": 0.3}},
    )
    stress = pv.stress_test(pv.log_returns(PRICES), book, shocks, prices=PRICES)
    assert_allclose(stress.pnl.squeeze(), [fall, rise], atol=1e-12)


def test_the_value_of_other_kinds_of_position():
    book = [{"asset": "A", "quantity": 3}, {"asset": "B", "quantity": 1, "multiplier": 50}]
    book += [{"asset": "C", "quantity": 2, "delta": 0.5, "gamma": 0.04}]
    risk = risk_of(*book)
    assert_allclose(risk.value, [300, 0, np.nan])
    assert_allclose(risk.delta, [300, 5000, 100])
    assert_allclose(risk.gamma, [0, 0, 8])


@pytest.mark.parametrize(("model", "horizon"), [("hs250", 10), (EWMA, 1), (EWMA, 10)])
def test_a_trade_in_options_gives_the_new_books_figures(model, horizon):
    book = [{"asset": "A", "quantity": 500}, option("put", 95, 60, -2, asset="B")]
    trades = [
        option("put", 98, 40, 3, volatility_series="VIX"),
        option("put", 95, 60, 2, asset="B"),
    ]
    options = {"prices": PRICES, "horizon": horizon}
    change = pv.what_if(pv.log_returns(PRICES), rows(*book), rows(*trades), model, 0.99, **options)
    change = change.squeeze(["model", "level", "asset"])

    def shortfall(*more):
        return risk_of(*book, *more, model=model, **options).next_expected_shortfall.item()

    assert_allclose(change.expected_shortfall, [shortfall(), shortfall(*trades)])
    assert_allclose(change.trade_expected_shortfall, [shortfall(trade) for trade in trades])
    best = change.best_size[0].item()
    around = [shortfall(trades[0] | {"quantity": 3 * best * x}) for x in (0.8, 1, 1.25)]
    assert_allclose(change.best_expected_shortfall[0], around[1])
    assert around[1] == min(around)


def test_paths_revalue_options_too():
    book = [option(strike=103, asset=x, volatility_series="VIX") for x in "AB"]
    direct, paths = (risk_of(*book, model=EWMA, horizon=10, paths=n) for n in (None, 2000))
    assert paths.next_expected_shortfall <= paths.value.sum()
    assert_allclose(paths.next_value_at_risk, direct.next_value_at_risk, rtol=0.15)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (option(strike=80, price=19), r"price 19 of the 80 call on A of 2021-07-25 \(row 2 "),
        (option(price=101), "allows no volatility, with the underlying at 100"),
        (option("put", 150, 365, price=45, rate=0.08, exercise="american"), "allows no volatility"),
        (option(days=-1), "expired before the last date"),
        (option(volatility_series="VXN"), "volatility_series VXN is not among the returns"),
    ],
)
def test_what_cannot_be_valued_is_refused(row, message):
    with pytest.raises(pv.InputError, match=message):
        risk_of(option(), row)
