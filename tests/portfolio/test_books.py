"""Positions that change, are not covered, or are in several currencies."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from tests.models.test_own_models import AgeWeighted
from tests.support import Quality, computing_nothing, panel, random_returns


@pytest.fixture
def returns():
    names = ["old", "late", "young", "ended", "empty", "still", "back"]
    returns = panel(random_returns(7, 700).values, names=names)
    returns[1, :200] = returns[2, :600] = returns[3, 650:] = returns[4] = np.nan
    returns[5], returns[6, 400:650] = 0, np.nan
    return returns


def test_a_position_bears_the_move_of_the_day_after_its_date(returns):
    friday, saturday = pd.Timestamp("2002-06-07"), pd.Timestamp("2002-06-15")
    positions = pd.DataFrame({"old": [100, -50]}, [friday, saturday])
    risk = pv.portfolio_risk(returns, positions, "hs250").isel(asset=0)
    amounts = (risk.returns / np.expm1(returns[0])).to_series().round(9)
    assert amounts[:friday].isna().all()
    assert set(amounts["2002-06-10":"2002-06-14"]) == {100}
    assert set(amounts["2002-06-17":]) == {-50}
    fixed = pv.portfolio_risk(returns, {"old": -50}, "hs250").isel(asset=0)
    xr.testing.assert_equal(*(r.sel(time=slice("2002-06-17", None)) for r in (risk, fixed)))


def test_positions_dated_after_the_prices_are_not_used_in_silence(returns):
    last, late = returns.time.values[-1], np.datetime64("2010-01-01")
    with pytest.warns(pv.DataWarning, match="2010-01-01 or later"):
        risk = pv.portfolio_risk(returns, pd.DataFrame({"old": [1, 2]}, [last, late]), "hs250")
    assert risk.amount.item() == 1
    with pytest.raises(pv.InputError, match="first positions are dated 2010-01-01"):
        pv.portfolio_risk(returns, pd.DataFrame({"old": [2]}, [late]), "hs250")


@pytest.mark.parametrize(
    ("asset", "why"),
    [
        ("young", "too little history"),
        ("back", "too little history"),
        ("ended", "prices have ended"),
        ("empty", "no prices"),
        ("unknown", "no prices"),
        ("still", "stands still"),
    ],
)
@pytest.mark.parametrize("model", ["hs250", "filtered", "adaptive"])
def test_a_position_that_is_not_covered_is_refused_or_reported(returns, model, asset, why):
    book = {"old": 300, asset: -100}
    with pytest.raises(pv.InputError, match=f"{asset}.*{why}|{why}.*{asset}|{asset} .too little"):
        pv.portfolio_risk(returns, book, model)
    risk = pv.portfolio_risk(returns, book, model, uncovered="leave_out")
    rest = pv.portfolio_risk(returns, {"old": 300}, model)
    assert_array_equal(risk.next_value_at_risk, rest.next_value_at_risk)
    assert risk.next_uncovered_share == 0.25
    assert risk.next_quality & Quality.PARTIAL_BOOK
    assert risk.next_contribution.sel(position=asset).isnull().all()


def test_the_advice_for_a_price_that_stands_still_gives_a_figure(returns):
    book = {"old": 300, "still": -100}
    with pytest.raises(pv.InputError, match=r"stands still.*mask the days.*--proxy"):
        pv.portfolio_risk(returns, book, "hs250")
    masked = returns.where(returns.asset != "still")
    assert pv.portfolio_risk(masked, book, "hs250", uncovered="proxy").next_proxied_share == 0.25


def test_a_book_with_nothing_covered_has_a_status_and_stops_no_other(returns):
    books = pd.DataFrame(np.eye(7), returns.asset.values, returns.asset.values).assign(none=0)
    with pytest.raises(pv.InputError, match="held in young, ended"):
        pv.portfolio_risk(returns, books, "hs250")
    risk = pv.portfolio_risk(returns, books, "hs250", uncovered="leave_out")
    expected = "ok ok too_short ended no_data no_sigma too_short no_data"
    assert risk.status[0].values.tolist() == expected.split()
    assert (risk.next_value_at_risk.notnull() == (risk.status == "ok")).all()


@pytest.mark.parametrize("model", [pv.Jumping(), AgeWeighted()])
def test_a_model_that_weighs_its_scenarios_is_refused_by_name(returns, model):
    with pytest.raises(pv.InputError, match=f"'{model.name}' cannot be used for a portfolio"):
        pv.portfolio_risk(returns, {"old": 1}, model)


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ({"old": 1, "late": np.nan}, "amount of late in portfolio is missing"),
        ({"OLD": 1}, "no position is among the assets"),
        ({}, "at least one amount"),
        ({"old": "1"}, "as a number"),
        ("book.csv", "read_positions"),
        (pd.Series([1, 2], ["old", "old"]), "more than once: old"),
        (xr.DataArray([1], dims="ticker"), "labelled 'asset' dimension"),
    ],
)
def test_what_is_no_book_is_refused(returns, positions, message):
    with pytest.raises(pv.InputError, match=message):
        pv.portfolio_risk(returns, positions, "hs250")


class TestCurrencies:
    BOOK = pd.Series({"A0": 100.0, "A1": 200.0, "A2": -80.0})

    @pytest.fixture
    def prices(self):
        prices = np.exp(random_returns(3, 400).cumsum("time"))
        prices[1, 30::17] = np.nan
        return prices.assign_coords(currency=("asset", ["EUR", "JPY", "USD"]))

    @pytest.fixture
    def per_euro(self):
        rates = np.exp(random_returns(2, 400, seed=9).cumsum("time")) * [[160], [1.1]]
        rates[1, 50::23] = np.nan
        return rates.assign_coords(asset=["JPY", "USD"])

    def risk(self, prices, positions=BOOK, amounts_in="base", **options):
        return pv.portfolio_risk(
            pv.log_returns(prices),
            positions,
            ["hs250", "adaptive"],
            amounts_in=amounts_in,
            **options,
        )

    def test_the_risk_is_that_of_the_prices_in_the_base_currency(self, prices, per_euro):
        filled = np.vstack([np.ones(400), per_euro.to_pandas().ffill(axis=1)])
        expected = self.risk((prices / filled).drop_vars("currency"))
        for rates, quote in ((per_euro, "units_per_base"), (1 / per_euro, "base_per_unit")):
            options = {"base_currency": "EUR", "rates_quote": quote}
            risk = self.risk(prices, exchange_rates=rates, **options)
            assert_allclose(risk.value_at_risk, expected.value_at_risk, rtol=1e-9)
            assert_allclose(risk.returns, expected.returns, atol=1e-10)
            assert risk.returns.units == "EUR"
        with computing_nothing():
            chunked = prices.chunk(asset=2).assign_coords(currency=prices.currency)
            lazy = self.risk(chunked, exchange_rates=rates.chunk(asset=1), **options)
        xr.testing.assert_identical(lazy.compute(), risk)

    def test_local_amounts_are_converted_at_the_close_before(self, prices, per_euro):
        options = {
            "base_currency": "EUR",
            "exchange_rates": per_euro,
            "rates_quote": "units_per_base",
        }
        local = self.risk(prices, amounts_in="local", **options)
        rates = per_euro.to_pandas().ffill(axis=1).T.set_axis(["A1", "A2"], axis=1).assign(A0=1)
        dated = self.risk(prices, self.BOOK / rates, **options)
        assert_allclose(local.value_at_risk, dated.value_at_risk, rtol=1e-9)
        assert_allclose(local.next_value_at_risk, dated.next_value_at_risk, rtol=1e-9)

    def test_a_mixed_book_needs_rates_a_base_and_their_direction(self, prices, per_euro):
        full = {"base_currency": "EUR", "exchange_rates": per_euro, "rates_quote": "units_per_base"}
        for change, message in [
            ({"base_currency": None}, "holds assets in EUR, JPY, USD"),
            ({"exchange_rates": None}, "give exchange_rates and base_currency"),
            ({"rates_quote": None}, "how the exchange rates are quoted"),
            ({"exchange_rates": per_euro[:1]}, "no series named USD"),
            ({"exchange_rates": per_euro[:, :300]}, r"A1 \(its prices have ended"),
        ]:
            with pytest.raises(pv.InputError, match=message):
                self.risk(prices, **full | change)

    def test_a_book_in_one_currency_needs_none_and_is_in_that_unit(self, prices):
        assert self.risk(prices, {"A1": 1}).value_at_risk.units == "JPY"


def test_a_table_of_rows_may_number_its_assets():
    returns = random_returns(2, 260).assign_coords(asset=[10107, 14593])
    expected = pv.portfolio_risk(returns, {10107: 300, 14593: -100}, "hs250")
    for header in ("asset", "permno"):
        table = pd.DataFrame({header: [10107, 14593], "amount": [300, -100]})
        xr.testing.assert_equal(pv.portfolio_risk(returns, table, "hs250"), expected)
    matrix = pd.DataFrame({"Value": [300, -100], "Growth": [1, 0]}, [10107, 14593])
    assert pv.portfolio_risk(returns, matrix, "hs250").asset.values.tolist() == ["Value", "Growth"]


class TestUnitOfAmounts:
    """A hundred million beside JPY may be yen or dollars."""

    RETURNS = random_returns(2, 260)
    YEN = pd.DataFrame({"JPY": 0.01}, pd.bdate_range("2001-01-01", periods=261))
    BOOK = pd.DataFrame({"asset": ["A0", "A1"], "amount": [1e6, 1e8], "currency": ["USD", "JPY"]})

    def ask(self, function, *arguments, **options):
        money = {"base_currency": "USD", "exchange_rates": self.YEN, "rates_quote": "base_per_unit"}
        return function(self.RETURNS, *arguments, **money, **options)

    @pytest.mark.parametrize(
        ("function", "arguments"),
        [
            (pv.portfolio_risk, ["hs250"]),
            (pv.scenario_pnl, ["hs250"]),
            (pv.stress_test, []),
            (pv.what_if, [{"A0": 1}, "hs250"]),
        ],
    )
    def test_every_function_refuses_to_guess(self, function, arguments, tmp_path):
        self.BOOK.to_csv(tmp_path / "book.csv", index=False)
        for book in (self.BOOK, pv.read_positions(tmp_path / "book.csv")):
            with pytest.raises(pv.InputError, match=r'amount of A1: pass amounts_in="local"'):
                self.ask(function, book, *arguments)
        local = self.BOOK.rename(columns={"amount": "Local Market Value"})
        with pytest.raises(pv.InputError, match=r"in the local currency, but --amounts-in .* base"):
            self.ask(function, local, *arguments, amounts_in="base")

    def test_the_argument_or_the_header_settles_it(self):
        in_dollars = self.BOOK.assign(amount=1e6).rename(columns={"amount": "Amount (USD)"})
        expected = self.ask(pv.portfolio_risk, in_dollars, "hs250")
        risk = self.ask(pv.portfolio_risk, self.BOOK, "hs250", amounts_in="local")
        assert_allclose(risk.next_value_at_risk, expected.next_value_at_risk)

    def test_trades_a_benchmark_and_a_nights_positions_are_books_too(self, tmp_path):
        clear = self.BOOK[:1]
        with pytest.raises(pv.InputError, match="in the trades, a foreign currency"):
            self.ask(pv.what_if, clear, self.BOOK, "hs250")
        with pytest.raises(pv.InputError, match="in the benchmark, a foreign currency"):
            self.ask(pv.portfolio_risk, clear, "hs250", benchmark=self.BOOK)
        self.ask(pv.portfolio_risk, clear, "hs250", benchmark=self.BOOK.assign(amount=0.5))
        night = {"returns": self.RETURNS, "positions": self.BOOK}
        pv.save(self.ask(pv.portfolio_risk, clear, "hs250"), tmp_path / "unsaid")
        with pytest.raises(pv.InputError, match="in the new positions, a foreign currency"):
            pv.update(tmp_path / "unsaid", **night)
        pv.save(self.ask(pv.portfolio_risk, clear, "hs250", amounts_in="base"), tmp_path / "said")
        pv.update(tmp_path / "said", **night)
        assert pv.open_archive(tmp_path / "said").amount.values.tolist() == [[1e6, 1e8]]
