"""Shares beside a market value, ended prices, and a past that nothing later may change."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from tests.portfolio.support import rows
from tests.support import Quality, computing_nothing, random_returns

MODEL, DAYS = pv.Historical(window=40), 200
PRICES = 100 * np.exp(random_returns(5, DAYS).cumsum("time")).to_pandas().T
PRICES.columns = ["A", "B", "C", "D", "EUR"]
RATES, DATES = PRICES.pop("EUR").to_frame() / 80, PRICES.index
A, EUR = PRICES["A"], RATES["EUR"]
MONEY = {"base_currency": "USD", "exchange_rates": RATES, "rates_quote": "base_per_unit"}
DAILY = ("value_at_risk", "returns", "quality", "uncovered_share", "proxied_share")


def risk_of(*book, table=PRICES, absolute=(), metadata=None, **options):
    returns = pv.changes(table, absolute=absolute).assign_coords(metadata or {})
    options = {"prices": table} | options
    return pv.portfolio_risk(returns, rows(*book), MODEL, 0.9, **options).squeeze()


def assert_same_until(one, other, day):
    assert one.value_at_risk[:day].count() > 20
    for name in DAILY:
        assert_array_equal(one[name][:day], other[name][:day], err_msg=name)


class TestSharesBesideAValue:
    SHARES = {"asset": "A", "quantity": 10, "date": DATES[100]}  # noqa: RUF012

    @pytest.mark.parametrize(
        ("row", "worth", "options"),
        [
            ({}, 1.02, {}),
            ({"currency": "GBP"}, 0.01, {}),
            ({"currency": "EUR"}, 1.0, MONEY | {"amounts_in": "local"}),
            ({"currency": "EUR"}, EUR.iloc[100], MONEY | {"amounts_in": "base"}),
        ],
    )
    def test_follow_their_price_from_the_next_close(self, row, worth, options):
        both = risk_of(self.SHARES | row | {"amount": 10 * A.iloc[100] * worth}, **options)
        alone = risk_of(self.SHARES | row, **options)
        unit = 0.01 if worth == 0.01 else 1
        for name in ("value_at_risk", "returns"):
            assert_allclose(both[name][101:], unit * alone[name][101:])
        assert_allclose([both.amount, both.value], unit * alone.amount)
        assert_allclose(both.returns[100] / alone.returns[100], 1.02 if worth == 1.02 else unit)

    @pytest.mark.parametrize("prices", [PRICES, PRICES[:150], PRICES[["B"]], None])
    def test_a_value_that_they_do_not_explain_moves_with_the_series(self, prices):
        risk = risk_of(self.SHARES | {"amount": 3000}, prices=prices)
        assert_allclose(risk.amount, 3000 * A.iloc[-1] / A.iloc[100])
        assert_allclose(risk.returns[100:].sum(), risk.amount - 3000)

    def test_an_index_of_their_returns_is_not_taken_for_their_price(self):
        pennies = PRICES.assign(A=1.2 * A / A.iloc[0])
        row = self.SHARES | {"amount": 10 * pennies["A"].iloc[100]}
        assert_allclose(risk_of(row, table=pennies, prices=None).amount, 10 * pennies["A"].iloc[-1])

    @pytest.mark.parametrize("cost", [1 / 3, 3])
    def test_count_from_a_first_price_that_is_far_from_their_value(self, cost):
        row = self.SHARES | {"amount": 10 * A.iloc[120] * cost}
        assert_allclose(risk_of(row, table=PRICES.assign(A=A[120:])).amount, 10 * A.iloc[-1])
        assert_allclose(risk_of(row, prices=PRICES[120:]).amount, 10 * A.iloc[-1])

    def test_a_value_in_the_base_currency_stands_until_there_is_a_rate(self):
        row = self.SHARES | {"currency": "EUR", "amount": 10 * (A * EUR).iloc[100]}
        risk = risk_of(row, **MONEY | {"exchange_rates": RATES[120:], "amounts_in": "base"})
        assert_allclose(risk.amount, 10 * (A * EUR).iloc[-1])

    def test_a_foreign_balance_follows_its_rate(self):
        cash = {"asset": "EUR", "quantity": 500, "amount": 500 * EUR.iloc[100], "date": DATES[100]}
        stock = {"asset": "B", "amount": 1000, "currency": "USD", "date": DATES[100]}
        risk = risk_of(stock, cash, amounts_in="base", **MONEY)
        assert_allclose(risk.amount, [1000, 500 * EUR.iloc[-1]])

    def test_are_carried_through_a_split_and_lazily_alike(self):
        quoted = PRICES.assign(A=A * np.where(np.arange(DAYS) < 150, 4, 1))
        events = pd.DataFrame({"asset": ["A"], "date": DATES[[150]], "split_ratio": 4})
        returns, book = pv.log_returns(PRICES), rows(self.SHARES | {"amount": 41 * A.iloc[100]})
        risk = pv.portfolio_risk(returns, book, MODEL, 0.9, prices=quoted, events=events)
        assert_allclose(risk.amount, 40 * A.iloc[-1])
        with computing_nothing():
            lazy = pv.portfolio_risk(
                returns.chunk(asset=2), book, MODEL, 0.9, prices=quoted, events=events
            )
        assert lazy.compute().identical(risk)

    def test_undated_they_follow_it_from_the_first_night(self, tmp_path):
        book = rows({"asset": "A", "quantity": 10, "amount": 10 * A.iloc[-6]})
        run = pv.portfolio_risk(pv.log_returns(PRICES[:-5]), book, MODEL, 0.9, prices=PRICES[:-5])
        pv.save(run, tmp_path / "fund")
        done = pv.update(tmp_path / "fund", PRICES[-8:])
        assert_allclose(done.tomorrow.amount, 10 * A.iloc[-1])
        stored = pv.open_archive(tmp_path / "fund")
        assert_array_equal(stored.value_at_risk[..., :-5], run.value_at_risk)
        assert_allclose(stored.returns[0, -5:], 10 * A.diff()[-5:])


OLD = {"asset": "B", "amount": 1000}


@pytest.mark.parametrize(
    "young",
    [
        {"quantity": 10},
        {"quantity": 10, "delta": 0.5, "gamma": 0.001},
        {"quantity": 10, "multiplier": 1, "put_call": "call", "strike": 100}
        | {"expiry": "2002-06-21", "implied_volatility": 0.3},
    ],
)
def test_an_undated_row_is_not_held_before_its_first_price(young):
    risk = risk_of(OLD, {"asset": "A"} | young, table=PRICES.assign(A=A[120:]))
    assert_array_equal(risk.value_at_risk[:120], risk_of(OLD).value_at_risk[:120])
    is_partial = (risk.quality & Quality.PARTIAL_BOOK) > 0
    assert is_partial[50:120].all()
    assert risk.uncovered_share[50:120].isnull().all()
    assert not is_partial[120:].any()


@pytest.mark.parametrize("date", [{}, {"date": DATES[0]}])
@pytest.mark.parametrize("kind", ["rate", "future"])
def test_a_position_is_not_sized_by_its_first_rate_or_moves(kind, date):
    book, found = [OLD | date, {"asset": "A", "quantity": 0.01} | date], []
    for times in (1, 1000):
        if kind == "rate":
            book = [
                row | {"currency": code} for row, code in zip(book, ["USD", "EUR"], strict=True)
            ]
            options = MONEY | {"exchange_rates": RATES[120:] * times, "amounts_in": "base"}
        else:
            options = {"table": PRICES.assign(A=A[120:] * times), "absolute": ["A"]}
        found.append(risk_of(*book, uncovered="leave_out", **options))
        figures = risk_of(*book, **options).value_at_risk[50:120]
        assert figures.count() == (0 if date else 70)
    assert_same_until(*found, 120)


def test_an_option_holds_its_volatility_until_that_series_begins():
    terms = {"put_call": "call", "strike": 100, "expiry": "2002-06-21", "implied_volatility": 0.3}
    option = {"asset": "A", "quantity": 10, "multiplier": 1, "volatility_series": "C"} | terms
    tables = [PRICES.assign(C=PRICES["C"][120:]) for _ in range(2)]
    tables[1].loc[DATES[120], "C"] *= 1.2
    assert_same_until(*(risk_of(option, table=table) for table in tables), 120)


def test_a_book_of_which_nothing_has_a_size_yet_is_not_riskless():
    book = {"asset": "A", "quantity": 1}, {"asset": "cash", "amount": 100}
    risk = risk_of(*book, table=PRICES.assign(A=A[120:]), absolute=["A"])
    assert risk.returns[120].notnull()
    assert risk.value_at_risk[:140].isnull().all()


def test_a_halving_marks_no_earlier_day_of_undated_shares(tmp_path):
    halved = PRICES.assign(A=A * np.where(np.arange(DAYS) < DAYS - 1, 1, 0.5))
    risk = risk_of({"asset": "A", "quantity": 10}, table=halved)
    assert not (risk.quality & Quality.SUSPECT_MOVE).any()
    assert risk.next_quality & Quality.SUSPECT_MOVE


@pytest.mark.parametrize(
    ("row", "absolute"),
    [
        ({"amount": 1000}, ()),
        ({"quantity": 10}, ()),
        ({"quantity": 10}, ["A"]),
        ({"dv01": 0.1, "unit": "percent"}, ["A"]),
    ],
)
def test_a_holding_whose_price_has_ended_is_proxied_marked_and_named(row, absolute):
    book, ended = [OLD, {"asset": "A"} | row], PRICES.assign(A=A[:180])
    with pytest.raises(pv.InputError, match="its prices have ended"):
        risk_of(*book, table=ended, absolute=absolute)
    whole, risk = (
        risk_of(*book, table=t, absolute=absolute, uncovered="proxy") for t in (PRICES, ended)
    )
    assert_same_until(risk, whole, 179)
    assert risk.value_at_risk[180:].notnull().all()
    assert_allclose(risk.next_expected_shortfall, whole.next_expected_shortfall, rtol=0.35)
    assert risk.next_quality == Quality.PROXIED | Quality.OLD_PRICE
    assert risk.old_price.values.tolist() == [True, False]
    returns = pv.changes(ended, absolute=absolute)
    stresses = pv.stress_test(returns, rows(*book), prices=ended, uncovered="proxy")
    assert stresses.pnl.notnull().all()


def test_an_ended_future_is_proxied_where_all_the_series_are_futures():
    book, ended = [{"asset": name, "quantity": 10} for name in "AB"], PRICES.assign(A=A[:180])
    for held in (book, book[:1]):
        alone, beside_stocks = (
            risk_of(*held, table=ended, absolute=names, uncovered="proxy")
            for names in (list("ABCD"), list("AB"))
        )
        assert alone.next_quality == Quality.PROXIED | Quality.OLD_PRICE
        assert_allclose(alone.next_expected_shortfall, beside_stocks.next_expected_shortfall)


def test_an_ended_future_draws_moves_of_the_size_of_its_last_hundred():
    steps = np.resize([1.0, -1.0], 140)
    found = []
    for sizes in ([1, 1, 1], [9, 1, 1], [1, 7, 1]):  # the last has a mean square of 25
        level = pd.Series(np.cumsum(steps * np.repeat(sizes, [40, 50, 50])), DATES[:140])
        options = {"table": PRICES.assign(A=level), "absolute": ["A"], "uncovered": "proxy"}
        found.append(risk_of({"asset": "A", "quantity": 1}, **options).next_expected_shortfall)
    assert_allclose(found[1:], [found[0], 5 * found[0]])


@pytest.mark.parametrize("odd", [{"asset": "Z", "quantity": 5}, {"asset": "C", "amount": 900}])
def test_what_no_proxy_can_value_takes_no_proxied_holding_with_it(odd, tmp_path):
    book = rows(OLD, {"asset": "A", "quantity": 10}, odd)
    table = PRICES.assign(A=A[:180], C=PRICES["C"][:150].reindex(DATES).ffill())
    expected = risk_of(OLD, {"asset": "A", "quantity": 10}, table=table, uncovered="proxy")
    with pytest.raises(pv.InputError, match="proxy_or_leave_out"):
        risk_of(*book.to_dict("records"), table=table, uncovered="proxy")
    full = risk_of(*book.to_dict("records"), table=table, uncovered="proxy_or_leave_out")
    assert_allclose(full.next_expected_shortfall, expected.next_expected_shortfall)
    assert full.next_quality & Quality.PARTIAL_BOOK

    early = table[:175]
    held = book if odd["asset"] == "C" else book[:2]
    pv.save(pv.portfolio_risk(pv.log_returns(early), held, MODEL, 0.9, prices=early), tmp_path)
    with pytest.warns(pv.DataWarning):
        done = pv.update(tmp_path, table[170:], positions=book)
    assert_allclose(done.tomorrow.next_expected_shortfall, full.next_expected_shortfall)
    details = done.findings.set_index("finding")["detail"]
    assert "measured by its proxy" in details["ended"]
    assert f"without {odd['asset']}, which" in details["left_out"]
    if odd["asset"] == "Z":
        assert "is left out" in details["no_prices"]


def test_prices_that_begin_after_the_returns_are_warned_of():
    with pytest.warns(pv.DataWarning, match="the prices begin on"):
        risk_of(OLD, {"asset": "A", "quantity": 10}, prices=PRICES[-5:])


class TestALaterRow:
    FIRST = [OLD | {"date": DATES[0]}, {"asset": "A", "quantity": 10, "date": DATES[110]}]  # noqa: RUF012
    YOUNG = PRICES.assign(A=A[100:])

    def later(self, *positions):
        return [*self.FIRST, *(row | {"date": DATES[160]} for row in (OLD, *positions))]

    def test_moves_no_earlier_proxy_by_its_sector(self):
        table = self.YOUNG.assign(E=PRICES["B"] ** 2)
        options = {"table": table, "proxies": "sector", "uncovered": "proxy"}
        options["metadata"] = {"sector": ("asset", ["", "x", "x", "x", "y"])}
        later = self.later({"asset": "A", "quantity": 10, "sector": "x"})
        risk = risk_of(*later, **options)
        assert_same_until(risk, risk_of(*self.FIRST, **options), 160)
        assert risk.sector.sel(position="A") == "x"

    @pytest.mark.parametrize("asset", ["A", "C"])
    def test_moves_no_earlier_proxy_by_its_unit(self, asset):
        units = ["", "", "", "bbl"] if asset == "A" else ["bbl", "", "", "bbl"]
        options = {"table": self.YOUNG, "absolute": ["A", "C", "D"], "uncovered": "proxy"}
        options["metadata"] = {"unit": ("asset", units)}
        later = self.later({"asset": asset, "quantity": 10, "unit": "bbl"})
        assert_same_until(risk_of(*later, **options), risk_of(*self.FIRST, **options), 160)

    def test_moves_no_earlier_proxy_by_its_volatility_series(self):
        terms = {"put_call": "call", "strike": 100, "expiry": "2002-06-21", "multiplier": 1}
        option = {"asset": "B", "quantity": 1, "implied_volatility": 0.3, **terms}
        options = {"table": self.YOUNG, "uncovered": "proxy"}
        risk = risk_of(*self.later(option | {"volatility_series": "C"}), **options)
        assert_same_until(risk, risk_of(*self.FIRST, **options), 160)
