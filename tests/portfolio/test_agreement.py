"""Rows against the series that they are valued on: pence, par, splits and currencies."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import panelvar as pv
from tests.archive.internals import main
from tests.support import computing_nothing, shared_file

DATES = pd.bdate_range("2020-01-01", periods=300, name="date")
PATHS = np.exp(np.random.default_rng(3).normal(0, 0.005, (300, 5)).cumsum(axis=0))
PATHS = pd.DataFrame(PATHS / PATHS[-1], DATES, ["US", "UK", "BOND", "JP", "FX"])
PRICES = PATHS[["US", "UK", "BOND", "JP"]] * [50, 2500, 98, 4000]
RATES = pd.DataFrame({"GBP": 1.25 * PATHS["FX"], "JPY": 0.007 * PATHS["FX"] ** 2})
IN_DOLLARS = {"base_currency": "USD", "exchange_rates": RATES, "rates_quote": "base_per_unit"}
LAST, EARLY = f"{DATES[-1]:%F}", f"{DATES[20]:%F}"


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" | ", "\n")))


def returns_of(prices=PRICES, labels=None, events=None):
    returns = pv.log_returns(prices if events is None else pv.adjust_prices(prices, events))
    if labels:
        currencies = [labels.get(asset, "USD") for asset in returns.asset.values]
        returns = returns.assign_coords(currency=("asset", currencies))
    return returns


def measured(book, prices=PRICES, labels=None, **options):
    book = table(book) if isinstance(book, str) else book
    returns = returns_of(prices, labels, options.get("events"))
    return pv.portfolio_risk(returns, book, "hs250", 0.99, prices=prices, **options)


def held(*arguments, **options):
    return measured(*arguments, **options).amount.sum().item()


@pytest.mark.parametrize("currency", ["GBP", "ZAR", "ILS"])
@pytest.mark.parametrize(
    ("row", "in_book", "in_returns", "quote"),
    [
        ("25", "whole", None, 2500),
        ("25", None, None, 2500),
        ("25", "whole", "sub", 2500),
        ("25", "sub", None, 2500),
        ("2500", "sub", None, 2500),
        ("2500", "whole", "sub", 2500),
        ("2500", "whole", None, 25),
        ("2500", "sub", "whole", 25),
        ("25", "whole", "whole", 25),
        ("", "sub", "sub", 2500),
        ("", None, "sub", 2500),
        ("", "whole", "sub", 2500),
    ],
)
def test_pence_are_taken_out_once(currency, row, in_book, in_returns, quote):
    names = {"whole": currency, "sub": {"GBP": "GBp", "ZAR": "ZAc", "ILS": "ILA"}[currency]}
    book = f"asset,quantity,price,currency | UK,1000,{row},{names.get(in_book, '')}"
    labels = in_returns and {"UK": names[in_returns]}
    risk = measured(book, PATHS[["UK"]] * quote, labels, base_currency=currency)
    expected = measured("asset,quantity | UK,1000", PATHS[["UK"]] * 25)
    assert risk.amount.item() == pytest.approx(25_000)
    assert_allclose(risk.value_at_risk, expected.value_at_risk)


@pytest.mark.parametrize(
    ("book", "options"),
    [
        ("asset,quantity,currency | UK,1000,GBX", {}),
        ("asset,quantity,price,currency | UK,1000,31.25,GBP", {}),
        ("asset,quantity,multiplier,currency | UK,1000,0.01,GBX", {}),
        ("asset,amount,currency | UK,2500000,GBp", {"amounts_in": "local"}),
        ("asset,amount,currency | UK,31250,GBp", {"amounts_in": "base"}),
        ("asset,quantity,value,currency | UK,1000,25000,GBX", {"amounts_in": "local"}),
        ("asset,quantity,price,value,currency | UK,1000,2500,25000,GBX", {"amounts_in": "local"}),
        ("asset,quantity,currency | UK,600,GBX | GBX,1000000,GBX", {}),
    ],
)
def test_pence_go_by_the_rate_of_the_pound(book, options):
    assert held(book, **IN_DOLLARS, **options) == pytest.approx(31_250)


def test_a_shock_to_the_pound_and_its_proxy_reach_pence():
    young = PRICES.assign(UK=PRICES["UK"][100:])
    book, shock = table("asset,quantity | UK,1000"), {"fall": {"GBP": -0.1}}
    results = []
    for prices, label in ((young, "GBX"), (young / [1, 100, 1, 1], "GBP")):
        returns = returns_of(prices, {"UK": label, "BOND": label})
        options = {"prices": prices, "uncovered": "proxy", **IN_DOLLARS}
        results.append(pv.portfolio_risk(returns, book, "hs250", **options).next_value_at_risk)
        stress = pv.stress_test(returns, book, shock, others="stay", **options)
        assert -stress.pnl.item() == pytest.approx(3125)
    assert_allclose(*results)


def test_pence_stay_a_currency_where_they_have_a_rate_or_are_all_there_is():
    book = "asset,quantity,price,currency | UK,1000,2500,GBX"
    alone = measured(book)
    assert (alone.amount.item(), alone.amount.units) == (pytest.approx(2_500_000), "GBX")
    rates = RATES.assign(GBX=RATES["GBP"] / 100)
    assert held(book, **IN_DOLLARS | {"exchange_rates": rates}) == pytest.approx(31_250)


@pytest.mark.parametrize("quote", [98, 0.98])
@pytest.mark.parametrize("price", ["98", "0.98", ""])
def test_par_is_valued_in_per_cent(price, quote):
    book = f"asset,Par Value,Price,currency | BOND,1000000,{price},USD"
    assert held(book, PATHS[["BOND"]] * quote) == pytest.approx(980_000)


@pytest.mark.parametrize("quote", [98, 0.98])
@pytest.mark.parametrize("row", ["Bond,0.98", ",98%"])
def test_a_price_shows_that_a_quantity_is_par(row, quote):
    book = f"asset,Quantity,Type,Price,currency | BOND,1000000,{row},EUR"
    assert held(book, PATHS[["BOND"]] * quote) == pytest.approx(980_000)


def test_the_unit_of_a_series_serves_its_other_rows_the_trades_and_the_benchmark():
    book = "asset,quantity,price,multiplier,delta,gamma | UK,1000,25,,, | UK,2,,1000,0.5,0.1"
    results = []
    for prices in (PRICES, PRICES / 100):
        arguments, trade = (returns_of(prices), table(book)), table("asset,quantity | UK,-300")
        results.append(
            [
                measured(book, prices, benchmark=trade).next_tracking_error.item(),
                pv.what_if(*arguments, trade, "hs250", 0.99, prices=prices).value_at_risk.max(),
                -pv.stress_test(*arguments, {"fall": {"UK": -0.2}}, prices=prices).pnl.item(),
                pv.scenario_pnl(*arguments, "hs250", prices=prices).pnl.min(),
            ]
        )
    assert_allclose(*results)
    assert results[0][2] == pytest.approx(5000 + 2000 * (0.5 * 5 - 0.05 * 25))


@pytest.mark.parametrize("terms", ["Underlying Price,25.1", "Strike,18", "Strike,40"])
def test_an_option_shows_that_its_series_is_in_pence(terms):
    header, level = terms.split(",")
    book = f"asset,quantity,multiplier,delta,gamma,price,{header} | UK,2,1000,0.5,0.1,1.2,{level}"
    expected = measured("asset,quantity,delta,gamma | UK,2000,0.5,0.1", PRICES / 100)
    for prices in (PRICES, PRICES / 100):
        assert_allclose(measured(book, prices).value_at_risk, expected.value_at_risk)


def test_a_strike_far_from_the_money_shows_nothing():
    assert held("asset,quantity,multiplier,delta,strike | US,10,1,0.99,0.5") == pytest.approx(495)


def test_a_gamma_in_pence_is_per_penny():
    book = "asset,quantity,delta,gamma,currency | UK,2000,0.5,0.001,GBX"
    options = {"prices": PRICES, "base_currency": "GBP"}
    stress = pv.stress_test(returns_of(), table(book), {"fall": {"UK": -0.2}}, **options)
    assert -stress.pnl.item() == pytest.approx(2000 * (0.5 * 500 - 0.0005 * 500**2) / 100)


@pytest.mark.parametrize(
    ("book", "message"),
    [
        ("asset,quantity,price | US,10,80", "price of US is 80 .* quoted at 50 at the end"),
        ("asset,quantity,price,value | US,10,30,300", "Price=label"),
        (f"date,asset,quantity,price | {LAST},US,10,150", "price of US is 150"),
        ("asset,quantity,price,currency | US,10,0.5,USD", "a currency such as GBX"),
        ("asset,quantity,price | US,10,5000", "a currency such as GBX"),
        ("asset,quantity,multiplier,price,currency | US,1,10,5000,GBP", "price of US is 5,000"),
        ("asset,quantity,delta,gamma | US,1000,0.5,40", "gamma of US is too large"),
        ("asset,quantity,value | US,1000,50 | BOND,500,49", "--positions-scale 1000"),
    ],
)
def test_a_gap_that_nothing_explains_is_refused_by_every_function(book, message):
    returns, good, book = returns_of(), {"US": 1e3}, table(book)
    for ask in (
        lambda: pv.portfolio_risk(returns, book, "hs250", prices=PRICES),
        lambda: pv.stress_test(returns, book, prices=PRICES),
        lambda: pv.scenario_pnl(returns, book, "hs250", prices=PRICES),
        lambda: pv.what_if(returns, good, book, "hs250", prices=PRICES),
        lambda: pv.portfolio_risk(returns, good, "hs250", benchmark=book, prices=PRICES),
    ):
        with pytest.raises(pv.InputError, match=message):
            ask()


def test_a_dated_price_is_held_against_its_own_days_and_may_be_in_pence():
    fallen = PRICES.assign(US=PRICES["US"] * np.where(DATES[-10] > DATES, 2, 1))
    for row in (f"{LAST},US,10,100", f"{EARLY},BOND,10,{100 * PRICES['BOND'][EARLY]}"):
        with pytest.raises(pv.InputError, match="in the book, but its series"):
            held(f"date,asset,quantity,price | {row}", fallen)


def test_a_dv01_in_pence_is_shown_in_pounds():
    changes = pv.changes(PRICES, absolute=["BOND"])
    book = table("asset,dv01,unit,currency | BOND,85000,percent,GBX")
    options = {"base_currency": "GBP", "amounts_in": "local"}
    assert pv.portfolio_risk(changes, book, "hs250", **options).dv01.item() == pytest.approx(850)


def test_labels_that_differ_by_pence_are_not_guessed_at():
    with pytest.raises(pv.InputError, match="UK in pence or cents, and the returns in whole"):
        measured("asset,quantity,currency | UK,1,GBX", labels={"UK": "GBP"})
    with pytest.raises(pv.InputError, match='amounts_in="local"'):
        measured("asset,amount,currency | UK,1,GBX", base_currency="GBP")


def test_ordinary_books_keep_the_figures_that_they_have_without_their_prices():
    crashed = PRICES.copy()
    crashed.loc[DATES[-1], "US"] *= 0.5
    crashed.loc[DATES[-15] :, "BOND"] = np.nan
    for book, options in (
        ("asset,quantity,price | US,10,51 | UK,-3,2900", {}),
        (f"date,asset,quantity,price | {LAST},US,10,50", {}),
        ("asset,quantity,price | US,10,0 | BOND,10,5", {"uncovered": "leave_out"}),
        ("asset,quantity,price,delta | US,10,1.5,0.4", {}),
        ("asset,quantity,price,delta,gamma | US,1,0.3,400,90 | UK,1,25,0.4,0.01", {}),
        ("asset,trade date,quantity,price | US,2015-01-05,10,12", {}),
        ("asset,quantity,price,Value USD,currency | JP,100,28,2800,JPY", IN_DOLLARS),
        ("asset,quantity,price,currency | JP,100,28,JPY", IN_DOLLARS),
    ):
        figures = (
            measured(rows, crashed, **options)
            for rows in (table(book), table(book).drop(columns="price"))
        )
        xr.testing.assert_identical(*figures)


class TestSplits:
    EVENTS = pd.DataFrame({"asset": ["US"], "date": DATES[[-40]], "split_ratio": 3})
    QUOTED = PRICES.assign(US=PRICES["US"] * np.where(DATES[-40] > DATES, 3, 1))
    THEN = 3 * PRICES["US"][EARLY]

    def test_a_book_that_is_priced_before_one_is_carried_through_it(self):
        for book in (
            "asset,quantity,price | US,300,50",
            "asset,quantity,price | US,100,150",
            f"date,asset,quantity,price | {EARLY},US,100,{self.THEN}",
        ):
            assert held(book, self.QUOTED, events=self.EVENTS) == pytest.approx(15_000)

    def test_a_past_row_on_an_adjusted_series_is_worth_its_own_price(self):
        book = f"date,asset,quantity,price | {EARLY},US,100,{self.THEN}"
        expected = measured(book, self.QUOTED, events=self.EVENTS)
        assert_allclose(measured(book).value_at_risk, expected.value_at_risk)

    def test_but_not_a_book_that_is_dated_long_after_it(self):
        with pytest.raises(pv.InputError, match="price of US is 150"):
            held(f"date,asset,quantity,price | {LAST},US,100,150", self.QUOTED, events=self.EVENTS)

    def test_but_prices_that_have_their_splits_are_not_adjusted(self):
        with pytest.raises(pv.InputError, match=f"on {EARLY}"):
            held(f"date,asset,quantity,price | {EARLY},US,100,400", self.QUOTED, events=self.EVENTS)


class TestUnsaidCurrency:
    """An amount is in the base currency by default, unless the book's own numbers deny that."""

    LABELS = (("JP", "JPY"), ("UK", "GBX"))

    def held(self, book, **options):
        return held(book, PRICES, dict(self.LABELS), **IN_DOLLARS, **options)

    @pytest.mark.parametrize(
        "book",
        [
            {"US": 1e6, "JPY": 1e8},
            {"US": 1e6, "JP": 1e8},
            "asset,amount,quantity | US,,20000 | JP,100000000,",
            "asset,quantity,value | US,20000,1000000 | JP,25000,100000000",
        ],
    )
    def test_yen_are_not_taken_for_dollars(self, book):
        with pytest.raises(pv.InputError, match='amounts_in="local"'):
            self.held(book)
        assert self.held(book, amounts_in="local") == pytest.approx(1.7e6)

    def test_dollars_are(self):
        assert self.held({"US": 1e6, "UK": 1e6}) == pytest.approx(2e6)
        for book in ({"US": 1e6, "JP": 3e6, "JPY": -3e6}, {"JP": 1e6}):
            with pytest.warns(pv.DataWarning, match="JP.* is taken to be in the base currency"):
                assert self.held(book) == pytest.approx(1e6)
        assert self.held({"US": 1e6, "JP": 1e8}, amounts_in="base") == pytest.approx(1.01e8)
        proven = "asset,quantity,value | US,1,50 | JP,1000,28000"
        assert self.held(proven) == pytest.approx(28_050)
        with pytest.raises(pv.InputError, match='amounts_in="base"'):
            self.held(proven, amounts_in="local")

    def test_a_balance_is_in_its_own_currency(self):
        book = "asset,type,Amount (USD),quantity,currency | US,Stock,50,,USD | CASH,Cash,,1000,JPY"
        assert self.held(book) == pytest.approx(57)

    def test_a_trade_or_a_night_is_held_against_the_book(self, tmp_path):
        returns = returns_of(PRICES, dict(self.LABELS))
        with pytest.raises(pv.InputError, match="JPY is far larger"):
            pv.what_if(returns, {"US": 1e6}, {"JPY": 1e8}, "hs250", **IN_DOLLARS)
        weights = {"US": 0.01, "JP": 0.99}
        options = {"benchmark": weights, "amounts_in": "base", **IN_DOLLARS}
        risk = pv.portfolio_risk(returns, {"JP": 1e6}, "hs250", **options)
        assert risk.next_beta.item() == pytest.approx(1, abs=0.02)
        pv.save(pv.portfolio_risk(returns, {"US": 1e6}, "hs250", **IN_DOLLARS), tmp_path / "a")
        with pytest.raises(pv.InputError, match="JP is far larger"):
            pv.update(tmp_path / "a", returns=returns[:, -3:], positions={"US": 1e6, "JP": 1e8})
        with pytest.warns(pv.DataWarning, match="JP is taken"):
            pv.update(tmp_path / "a", returns=returns, positions={"US": 1e6, "JP": 1e6})
        assert not pv.update(tmp_path / "a", returns=returns[:, -3:]).changed  # nor warns again
        said = table("asset,Amount (USD) | US,1e6 | JP,1e8")
        assert pv.update(tmp_path / "a", returns=returns[:, -3:], positions=said).changed

    def test_the_sample_book(self):
        folder = shared_file("data/more_cases")
        case = json.loads((folder / "expected.json").read_text())["local_values"]
        data, rates = (
            read(folder / "local_values" / name)
            for read, name in ((pv.read_panel, "prices.csv"), (pv.read_prices, "rates.csv"))
        )
        arguments = data, pv.read_book(folder / "local_values/book.csv"), "hs250"
        with pytest.raises(pv.InputError, match="amounts_in"):
            pv.portfolio_risk(*arguments, exchange_rates=rates, **case["options"])
        risk = pv.portfolio_risk(
            *arguments, exchange_rates=rates, amounts_in="local", **case["options"]
        )
        assert risk.amount[0].to_series().to_dict() == pytest.approx(case["values"])


def test_the_check_is_lazy():
    prices = xr.DataArray(PRICES.rename_axis(index="time", columns="asset")).T
    book = table("asset,quantity,price,currency | UK,1000,25,GBP | US,10,50,USD")
    with computing_nothing():
        lazy = measured(book, prices.chunk(asset=1), **IN_DOLLARS)
    xr.testing.assert_identical(lazy.compute(), measured(book, prices, **IN_DOLLARS))


class TestNights:
    FIGURES = ("returns", "value_at_risk", "next_value_at_risk", "amount")

    def assert_same(self, archive, expected):
        stored = pv.open_archive(archive)
        for name in self.FIGURES:
            assert_allclose(stored[name], expected[name], 1e-9, err_msg=name)

    def test_the_price_of_an_undated_book_stays_that_of_its_run(self, tmp_path):
        prices = PRICES.assign(UK=PRICES["UK"] * np.append(np.ones(260), np.linspace(1, 2, 40)))
        book = table(f"asset,quantity,price | UK,1000,{prices['UK'].iloc[259] / 100}")
        pv.save(measured(book, prices[:260], benchmark=book), tmp_path / "a")
        pv.update(tmp_path / "a", prices[255:])
        self.assert_same(tmp_path / "a", measured("asset,quantity | UK,1000", prices / 100))
        assert pv.open_archive(tmp_path / "a").next_beta.values.item() == pytest.approx(1)

    def test_a_split_that_the_run_carried_is_carried_once(self, tmp_path):
        quoted = TestSplits.QUOTED.copy()
        quoted.loc[DATES[-2] :, "US"] /= 2
        later = pd.DataFrame({"asset": ["US"], "date": DATES[[-2]], "split_ratio": 2})
        book = "asset,quantity,price | US,100,150"
        pv.save(measured(book, quoted[:-3], events=TestSplits.EVENTS), tmp_path / "a")
        pv.update(tmp_path / "a", quoted[-6:], events=later)
        self.assert_same(tmp_path / "a", measured("asset,quantity | US,300"))

    def test_the_nights_positions_are_checked_and_keep_their_unit(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        PRICES[:-2].to_csv("old.csv")
        PRICES[-5:].to_csv("night.csv")
        first = f"date,asset,quantity,price,value | {EARLY},UK,100,25,{PRICES['UK'].iloc[20]}"
        table(first).to_csv("book.csv", index=False)
        flags = "--positions book.csv --models hs250 --levels 0.99 -o a"
        assert main(f"portfolio old.csv {flags}".split()) == 0
        with pytest.raises(pv.InputError, match="price of US is 500"):
            pv.update("a", PRICES[-5:], positions=table("asset,quantity,price | US,1,500"))
        table("asset,contracts | UK,7").to_csv("new.csv", index=False)
        flags = "--positions new.csv --positions-multiplier UK=10"
        assert main(f"update a night.csv {flags}".split()) == 0
        whole = f"date,asset,quantity | {EARLY},UK,100 | {LAST},UK,70"
        self.assert_same("a", measured(whole, PRICES / 100))
