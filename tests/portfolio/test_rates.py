"""Exchange rates and yields that are young, old, gapped or ended."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from panelvar._cli.main import main
from tests.support import Quality, computing_nothing, shared_file

DAYS, YOUNG, MODELS = 700, 300, ["hs250", "adaptive"]
DATES = pd.bdate_range("2015-01-01", periods=DAYS)
CRASH = {"crash": slice(DATES[99], DATES[110])}
STOCKS = [{"asset": "A", "amount": 2e6}, {"asset": "B", "amount": 1e6}]


def levels(names, common, own, crash, seed):
    """Sums of steps that share a factor, which has ten bad days long before the young begin."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(0, common, (DAYS, 1))
    factor[100:110] = crash
    steps = factor + rng.normal(0, own, (DAYS, len(names)))
    return pd.DataFrame(steps.cumsum(axis=0), DATES, names)


PRICES = 100 * np.exp(levels(["A", "B", "C"], 0.01, 0.005, -0.03, 1))
RATES = np.exp(levels(["EUR", "CHF", "GBP", "SEK"], 0.006, 0.002, -0.015, 2))
YIELDS = 3 + levels(["2 Yr", "5 Yr", "10 Yr"], 0.05, 0.015, 0.12, 3)
OIL = 60 + levels(["WTI"], 1.0, 0.1, -2.0, 4)


def young(table, name, days=YOUNG):
    return table.assign(**{name: table[name][-days:]})


def cash(amount):
    return {"asset": "EUR", "amount": amount, "currency": "EUR"}


def share(amount):
    return {"asset": "C", "amount": amount, "currency": "EUR"}


def bond(dv01):
    return {"asset": "10 Yr", "dv01": dv01, "unit": "percent"}


def ask(function, rows, *arguments, rates=RATES, others=YIELDS, prices=PRICES, **options):
    """Call a function on the book `rows`, whose currency is the dollar unless a row has its own."""
    table = prices.join(others)
    book = pd.DataFrame([{"currency": "USD"} | row for row in rows])
    money = {"base_currency": "USD", "rates_quote": "base_per_unit", "amounts_in": "base"}
    options = {"prices": table, "exchange_rates": rates, **money, **options}
    return function(pv.changes(table, absolute=list(others)), book, *arguments, **options)


def risk_of(rows, models=MODELS, **options):
    return ask(pv.portfolio_risk, rows, models, 0.975, **options).squeeze("level")


@pytest.fixture(scope="module")
def stocks_alone():
    return risk_of(STOCKS), ask(pv.stress_test, STOCKS)


KIN = {"rates": young(RATES, "EUR"), "others": young(YIELDS, "10 Yr")}
NO_KIN = {"rates": KIN["rates"][["EUR"]], "others": KIN["others"][["10 Yr"]].join(OIL)}
TINY = {
    "cash": cash(1),
    "share": share(1),
    "bond": bond(0.001),
    "shares": {"asset": "C", "quantity": 0.01, "currency": "EUR"},
    "future": {"asset": "C", "quantity": 0.001, "multiplier": 10, "currency": "EUR"},
}
LARGE = {"cash": cash(3e6), "share": share(3e6), "bond": bond(3000)}


@pytest.mark.parametrize("data", [KIN, NO_KIN], ids=["with a proxy", "without"])
@pytest.mark.parametrize("kind", TINY)
def test_a_tiny_young_position_shortens_nothing(stocks_alone, kind, data):
    (alone, stressed_alone), rows = stocks_alone, [*STOCKS, TINY[kind]]
    risk = risk_of(rows, **data)
    for name in ("value_at_risk", "next_expected_shortfall", "stressed_expected_shortfall"):
        assert_allclose(risk[name], alone[name], rtol=1e-4, err_msg=name)
    assert_allclose(risk.returns[0, 1:], alone.returns[0, 1:], atol=1)
    assert risk.stress_searched_from == alone.stress_searched_from
    is_valued = kind in LARGE
    reported = risk.proxied_share if data is KIN and is_valued else risk.uncovered_share
    reported = reported[..., 280:390]
    assert ((reported > 0) & (reported < 1e-6) if is_valued else reported.isnull()).all()

    stresses = ask(pv.stress_test, rows, **data)
    assert_allclose(stresses.pnl, stressed_alone.pnl, rtol=1e-5)
    worst = stresses.sel(scenario="worst 10 days")
    reported = worst.proxied_share if data is KIN else worst.uncovered_share
    assert (0 < reported < 1e-6) == (kind != "future")  # which bears no move of the rate
    limit = {
        "node": ["portfolio"],
        "measure": "stress",
        "limit": -0.9 * stressed_alone.pnl.min().item(),
    }
    assert pv.check_limits(risk, pd.DataFrame(limit), stresses=stresses)["in_breach"].item()


@pytest.mark.parametrize("kind", LARGE)
def test_a_large_one_is_measured_by_the_series_of_its_kind(kind):
    rows = [*STOCKS, LARGE[kind]]
    whole, risk = risk_of(rows), risk_of(rows, **KIN)
    assert_array_equal(risk.value_at_risk.notnull(), whole.value_at_risk.notnull())
    assert abs(risk.expected_shortfall / whole.expected_shortfall - 1).median() < 0.03
    assert_allclose(risk.next_expected_shortfall, whole.next_expected_shortfall, rtol=0.05)
    assert_allclose(risk.stressed_expected_shortfall, whole.stressed_expected_shortfall, rtol=0.05)
    assert (risk.proxied_share[..., 280:600] > 0.25).all()
    assert (risk.quality[..., 280:600] & Quality.PROXIED).all()
    assert risk.stress_proxied_share > 0.25
    for scenarios in (CRASH, None):
        stresses, truth = (ask(pv.stress_test, rows, scenarios, lengths=10, **d) for d in (KIN, {}))
        assert_allclose(stresses.position_pnl[0], truth.position_pnl[0], rtol=0.2)
        assert stresses.proxied_share[0] > 0.25


@pytest.mark.parametrize(
    ("kind", "name"), [("cash", "EUR"), ("share", "C .*the rate of EUR"), ("bond", "10 Yr")]
)
def test_a_large_one_with_nothing_of_its_kind_is_refused_by_name(stocks_alone, kind, name):
    rows = [*STOCKS, LARGE[kind]]
    for question in (
        (pv.portfolio_risk, rows, "adaptive"),
        (pv.scenario_pnl, rows, "adaptive"),
        (pv.what_if, STOCKS, pd.DataFrame([{"currency": "USD"} | LARGE[kind]]), "adaptive"),
        (pv.stress_test, rows),
        (pv.stress_test, rows, CRASH),
    ):
        with pytest.raises(pv.InputError, match=f"{name}.*give older series of their kind"):
            ask(*question, **NO_KIN)

    # It has the whole window of hs250 for tomorrow, but not for the early days or the stressed ES.
    risk = risk_of(rows, "hs250", **NO_KIN).squeeze()
    assert risk.next_value_at_risk == risk_of(rows, "hs250").next_value_at_risk
    assert risk.value_at_risk[:640].isnull().all()
    assert (risk.uncovered_share[260:640] > 0.25).all()
    assert risk.stressed_expected_shortfall.isnull()
    assert risk.position[risk.stress_refused].values.tolist() == [LARGE[kind]["asset"]]

    rest = risk_of(rows, "adaptive", uncovered="leave_out", **NO_KIN).squeeze()
    assert rest.next_value_at_risk == stocks_alone[0].next_value_at_risk[1]
    assert rest.next_uncovered_share > 0.25


def test_many_small_positions_are_not_negligible_together():
    copies = PRICES.assign(**{f"C{number}": PRICES["C"] for number in range(10)})
    rows = [*STOCKS, *(share(3e4) | {"asset": name} for name in copies.columns[3:])]
    with pytest.raises(pv.InputError, match="cannot move C0"):
        ask(pv.stress_test, rows, CRASH, prices=copies, **NO_KIN)
    stresses = ask(pv.stress_test, rows[:4], CRASH, prices=copies, **NO_KIN)
    assert stresses.uncovered_share.item() == pytest.approx(6e4 / 3.06e6)


def test_a_share_keeps_its_own_moves_and_shares_the_proxy_of_its_rate():
    rows, data = [share(1e6), cash(-1e6)], {"rates": young(RATES, "EUR", 30), "uncovered": "proxy"}
    moves = np.log1p(ask(pv.scenario_pnl, rows, "hs250", **data).move)
    local = np.log(PRICES["C"]).diff()[-250:]
    assert_allclose(moves.sel(series="C") - moves.sel(series="EUR"), local, atol=1e-12)
    replay = np.log1p(ask(pv.stress_test, rows, CRASH, **data).move[0])
    assert_allclose(replay[0] - replay[1], np.log(PRICES["C"].iloc[110] / PRICES["C"].iloc[99]))
    risk, whole = (risk_of(rows, "adaptive", horizon=5, paths=2000, **d) for d in (data, {}))
    assert_allclose(risk.next_expected_shortfall, whole.next_expected_shortfall, rtol=0.15)


def test_a_book_of_foreign_shares_alone_keeps_their_history():
    risk, whole = (risk_of([share(1e6)], **data) for data in (KIN, {}))
    assert_array_equal(risk.value_at_risk.notnull(), whole.value_at_risk.notnull())
    assert_allclose(risk.stressed_expected_shortfall, whole.stressed_expected_shortfall, rtol=0.1)
    assert_allclose(risk.returns[0, :300], 1e6 * PRICES["C"].pct_change()[1:301])
    with pytest.raises(pv.InputError, match=r"C .*the rate of EUR"):
        ask(pv.stress_test, [share(1e6)], **NO_KIN)


def test_a_yield_takes_its_proxy_from_yields_in_any_unit_and_not_from_oil_or_spreads():
    rows, others = [*STOCKS, bond(3000)], KIN["others"]
    expected = ask(pv.stress_test, rows, CRASH, others=others).pnl
    spread = {"CDX spread": 100 * YIELDS["2 Yr"][::-1].to_numpy()}
    in_bp = {"7 Yr": 100 * YIELDS["5 Yr"]}  # with no unit stated, its moves rule it out
    more = ask(pv.stress_test, rows, CRASH, others=others.join(OIL).assign(**spread, **in_bp))
    assert_array_equal(more.pnl, expected)
    stated = [bond(0) | {"asset": "2 Yr", "unit": "bp"}]
    others = others.assign(**{"2 Yr": 100 * others["2 Yr"]})
    assert_allclose(ask(pv.stress_test, rows + stated, CRASH, others=others).pnl, expected)


def test_a_yield_follows_the_nearest_maturities_of_its_curve_or_else_all_the_yields():
    def replayed(name, others):
        rows = [bond(1) | {"asset": name}]
        return ask(pv.stress_test, rows, CRASH, others=young(others, name, 2)).move.item()

    # With one change of its own, and that 0, it has the prior's beta of 1.
    flat = YIELDS.assign(**{"10 Yr": 3.0})
    flat.iloc[-1] = flat.iloc[-2]
    moves = (flat.iloc[110] - flat.iloc[99])[:2]
    by_hand = np.average(moves, weights=np.log([10 / 2, 10 / 5]) ** -2)
    assert replayed("10 Yr", flat.assign(**{"DE 9Y": flat["2 Yr"] * 2})) == pytest.approx(by_hand)
    assert replayed("loan", flat.rename(columns={"10 Yr": "loan"})) == pytest.approx(moves.mean())


def test_another_currency_can_be_named_as_the_proxy():
    rates = young(RATES.assign(DKK=RATES["EUR"] / 7.46), "EUR")
    named = ask(pv.stress_test, [cash(1e6)], CRASH, rates=rates, proxies={"EUR": "DKK"})
    assert_allclose(named.pnl, ask(pv.stress_test, [cash(1e6)], CRASH).pnl, rtol=1e-3)


def test_a_very_young_one_is_refused_tomorrow_as_a_stock_is_and_follows_a_shock_by_its_proxy():
    data = {"rates": young(RATES, "EUR", 30), "others": young(YIELDS, "10 Yr", 30)}
    rows = [*STOCKS, *LARGE.values()]
    with pytest.raises(pv.InputError, match=r'10 Yr \(too little.*EUR.*uncovered="proxy"'):
        risk_of(rows, **data)
    shock = {"s": {"GBP": -0.1, "5 Yr": 1.0}}
    stresses, truth = (ask(pv.stress_test, rows, shock, **d) for d in (data, {}))
    assert_allclose(stresses.move, truth.move, rtol=0.25, atol=0.005)
    assert stresses.proxied_share > 0.6
    alone = {"rates": data["rates"][["EUR"]], "others": data["others"][["10 Yr"]]}
    with pytest.raises(pv.InputError, match=r"cannot move 10 Yr, C .*, EUR: too few days"):
        ask(pv.stress_test, rows, {"s": {"A": -0.1}}, **alone)
    small = [*STOCKS, cash(1), bond(0.001)]
    assert ask(pv.stress_test, small, {"s": {"A": -0.1}}, **alone).uncovered_share > 0
    assert (risk_of(small, **alone).next_uncovered_share > 0).all()


@pytest.mark.parametrize("data", [KIN, NO_KIN], ids=["with a proxy", "without"])
def test_a_tiny_trade_or_benchmark_changes_no_history(stocks_alone, data):
    trade = pd.DataFrame([cash(1)])
    change = ask(pv.what_if, STOCKS, trade, MODELS, 0.975, **data).squeeze()
    expected = stocks_alone[0].next_expected_shortfall.squeeze()
    assert_allclose(change.expected_shortfall.sel(when="after"), expected, rtol=1e-5)
    assert change.best_size.sel(model="adaptive").notnull() == (data is KIN)
    risk = risk_of([*STOCKS, cash(1)], benchmark={"A": 2e6, "B": 1e6}, **data)
    assert_allclose(risk.next_beta, 1, rtol=1e-5)


def test_a_desk_of_tiny_young_cash_stops_no_book_and_the_parts_add_up():
    rows = [row | {"desk": "Stocks"} for row in STOCKS] + [cash(1e4) | {"desk": "Treasury"}]
    risk = risk_of(rows, "adaptive", hierarchy="desk", **NO_KIN).squeeze()
    assert (risk.status == "ok").all()
    assert_allclose(risk.next_uncovered_share, [1e4 / 3.01e6, 0, 0])
    assert_allclose(risk.next_contribution_to_parent[1:].sum(), risk.next_expected_shortfall[0])
    stresses = ask(pv.stress_test, rows, CRASH, hierarchy="desk", **NO_KIN).squeeze()
    assert stresses.pnl.notnull().values.tolist() == [True, True, False]


def test_a_position_is_negligible_beside_the_whole_book_and_not_beside_its_desk():
    small_desk = [{"asset": "B", "amount": 1e4}, cash(1e4)]
    rows = [STOCKS[0] | {"desk": "Large"}, *(row | {"desk": "Small"} for row in small_desk)]
    risk = risk_of(rows, "adaptive", hierarchy="desk", **NO_KIN).sel(asset="Small")
    assert risk.next_uncovered_share == 0.5
    assert risk.next_value_at_risk > 0


@pytest.mark.parametrize("data", [KIN, NO_KIN], ids=["with a proxy", "without"])
def test_nothing_looks_ahead_or_depends_on_the_chunks(data):
    sizes = LARGE if data is KIN else {kind: TINY[kind] for kind in LARGE}
    rows, options = [*STOCKS, *sizes.values()], {"uncovered": "proxy"}
    risk = risk_of(rows, **data, **options)
    for day in (350, 430, 680):
        cut = {name: table[: day + 1] for name, table in (data | {"prices": PRICES}).items()}
        earlier = risk_of(rows, **cut, **options)
        for name in ("value_at_risk", "quality", "proxied_share", "uncovered_share"):
            assert_array_equal(earlier[f"next_{name}"], risk[name][..., day], err_msg=name)

    def chunked(returns, *arguments, exchange_rates, **options):
        rates = xr.DataArray(exchange_rates, dims=("time", "asset"))[:, ::-1].chunk(asset=1)
        kinds = returns.change_kind[::-1]
        returns = returns[::-1].chunk(asset=2).assign_coords(change_kind=kinds)
        with computing_nothing():
            return pv.portfolio_risk(returns, *arguments, exchange_rates=rates, **options)

    lazy = ask(chunked, rows, MODELS, 0.975, **data, **options)
    xr.testing.assert_equal(lazy.compute().squeeze("level"), risk)


@pytest.mark.parametrize("other", [share(1e6), share(1e6) | {"asset": "B"}], ids=["C", "B"])
def test_a_proxy_does_not_depend_on_what_other_portfolios_hold(other):
    future = {"asset": "B", "quantity": 1000, "multiplier": 10, "currency": "EUR"}
    own = [row | {"portfolio": "own"} for row in (STOCKS[0], future)]
    books = own, [*own, other | {"portfolio": "other"}]
    options = {"prices": young(PRICES, "B", 200), "uncovered": "proxy"}
    alone, beside = (risk_of(rows, **options).sel(asset="own") for rows in books)
    for name in ("value_at_risk", "next_expected_shortfall", "stressed_expected_shortfall"):
        assert_array_equal(beside[name], alone[name], err_msg=name)
    alone, beside = (ask(pv.stress_test, rows, CRASH, **options).pnl[0, 0] for rows in books)
    assert beside == alone


def test_the_currencies_of_the_returns_convert_the_proxy_whatever_is_held():
    prices = young(PRICES, "B", 200)
    returns = pv.log_returns(prices).assign_coords(currency=("asset", ["USD", "USD", "EUR"]))
    money = {"base_currency": "USD", "exchange_rates": RATES, "rates_quote": "base_per_unit"}
    in_dollars = pv.log_returns(prices.assign(C=prices["C"] * RATES["EUR"]))
    expected = pv.stress_test(in_dollars, {"B": 1e6}, CRASH).pnl
    assert_allclose(pv.stress_test(returns, {"B": 1e6}, CRASH, **money).pnl, expected)


def test_a_young_foreign_share_bears_its_rate_once():
    # With one change of its own, and that its proxy's, it has a beta of 1.
    prices = PRICES.assign(B=PRICES["A"], C=PRICES["A"][-2:])
    scenarios = CRASH | {"shock": {"A": 0.0, "EUR": -0.1}}
    stresses = ask(pv.stress_test, [share(1e6)], scenarios, prices=prices)
    in_base = PRICES["A"] * RATES["EUR"]
    assert_allclose(stresses.move[:, 0], [in_base.iloc[110] / in_base.iloc[99] - 1, -0.1])
    assert (stresses.proxied_share == 1).all()


def test_the_share_of_a_young_future_does_not_change_with_later_days():
    rows, oil = [*STOCKS, {"asset": "WTI", "quantity": 10}], young(OIL, "WTI")
    wild = oil.copy()
    wild[-100:] *= 50
    one, other = (risk_of(rows, "hs250", others=table) for table in (oil, wild))
    assert (one.uncovered_share[..., 402:590] > 0).all()
    assert_array_equal(one.uncovered_share[..., :590], other.uncovered_share[..., :590])


@pytest.mark.parametrize("kind", ["cash", "share", "future"])
def test_a_rate_that_is_eight_sessions_old_is_marked_and_one_that_has_ended_is_refused(kind):
    row = LARGE.get(kind) or TINY[kind] | {"quantity": 1e4}
    rows, age = [*STOCKS, row], (DATES[-1] - DATES[-9]).days
    risk = risk_of(rows, "hs250", rates=RATES[:-8]).squeeze()
    stresses = ask(pv.stress_test, rows, CRASH, rates=RATES[:-8])
    assert risk.next_quality & stresses.quality & Quality.OLD_PRICE
    assert_array_equal(np.flatnonzero(risk.quality & Quality.OLD_PRICE), range(694, 699))
    for result in (risk, stresses):
        assert result.price_age.values.tolist() == [0, 0, age]
        assert result.old_price.values.tolist() == [False, False, True]
    assert not risk_of(rows, "hs250", rates=RATES[:-2]).next_quality

    ended = RATES.assign(EUR=RATES["EUR"][:-30])
    with pytest.raises(pv.InputError, match=r"its prices have ended.*--proxy\)"):
        risk_of(rows, rates=ended)
    with pytest.raises(pv.InputError, match=r"worst periods cannot be sought.*--proxy\)"):
        ask(pv.stress_test, rows, rates=ended)
    proxied, whole = risk_of(rows, rates=ended, uncovered="proxy"), risk_of(rows)
    assert_allclose(proxied.next_expected_shortfall, whole.next_expected_shortfall, rtol=0.1)
    assert (proxied.next_quality & Quality.OLD_PRICE).all()


def test_a_doubtful_rate_marks_the_positions_in_its_currency_and_a_peg_does_not():
    rows, rates = [TINY["future"]], RATES.copy()
    rates.loc[DATES[-5], "EUR"] *= 1.3
    assert risk_of(rows, "hs250", rates=rates).next_quality == Quality.SUSPECT_MOVE
    rates.loc[DATES[-5], "EUR"] = 0
    with pytest.warns(pv.DataWarning, match=f"EUR on {DATES[-5].date()}"):
        assert risk_of(rows, "hs250", rates=rates).next_quality == Quality.PRICE_DROPPED
    rates.loc[DATES[-9] :, "EUR"] = rates.loc[DATES[-10], "EUR"]
    assert risk_of(rows, "hs250", rates=rates).next_quality == Quality.STALE
    assert risk_of(rows, "hs250", rates=RATES * 0 + 0.27).next_quality == 0


def test_yields_that_are_older_than_all_the_prices_refuse_no_book_of_stocks():
    def late(function, *arguments, stocks=STOCKS):
        return ask(function, [*stocks, bond(1000)], *arguments, prices=PRICES[-400:].reindex(DATES))

    risk = late(pv.portfolio_risk, "adaptive")
    assert risk.stress_searched_from == risk.time[300]
    assert risk.next_uncovered_share == 0
    assert f"since {DATES[300].date()}" in late(pv.stress_test).description[0].item()
    # In a book of yields, it is the stock that is young.
    with pytest.raises(pv.InputError, match="neither prices nor a proxy move A"):
        late(pv.stress_test, stocks=[{"asset": "A", "amount": 1e5}])
    tiny = late(pv.stress_test, stocks=[{"asset": "A", "amount": 1}])
    assert_allclose(tiny.pnl, ask(pv.stress_test, [bond(1000)]).pnl, atol=1)


def test_a_local_amount_in_an_asset_without_prices_is_converted():
    rows = [*STOCKS, share(3e6) | {"asset": "unlisted"}]
    risk = risk_of(rows, "hs250", amounts_in="local", uncovered="proxy")
    assert_allclose(risk.amount.sel(position="unlisted"), 3e6 * RATES["EUR"].iloc[-1])


def test_the_weights_of_a_benchmark_are_in_no_currency():
    rates, weights = RATES / 100, pd.DataFrame([STOCKS[0] | {"amount": 0.5}, share(0.5)])
    rows = [STOCKS[0], share(2e6 / rates["EUR"].iloc[-1])]
    risk = risk_of(rows, "hs250", rates=rates, amounts_in="local", benchmark=weights)
    assert_allclose(risk.next_beta, 1)
    assert risk.next_tracking_error == 0


def test_trades_must_state_their_money_as_the_book_does(tmp_path):
    (tmp_path / "trades.csv").write_text("asset,local market value,currency\nC,1000,EUR\n")
    with pytest.raises(pv.InputError, match=r"in local currency.*state both alike"):
        ask(pv.what_if, STOCKS, pv.read_book(tmp_path / "trades.csv"), "hs250")


def test_a_cross_rate_is_as_old_as_the_older_of_its_two():
    rates = RATES.assign(USD=RATES["CHF"][:-8])
    stresses = ask(pv.stress_test, [cash(1e6)], CRASH, rates=rates)
    assert stresses.price_age == (DATES[-1] - DATES[-9]).days


def test_an_old_price_marks_a_stress_only_from_a_tenth_of_the_book_on():
    for amount, mark in ((3e5, 0), (4e5, Quality.OLD_PRICE)):
        assert ask(pv.stress_test, [*STOCKS, cash(amount)], CRASH, rates=RATES[:-8]).quality == mark


def test_any_currency_can_be_shocked_and_its_rate_is_checked_once():
    rates = RATES.copy()
    rates.loc[DATES[300], "EUR"] = 0
    with pytest.warns(pv.DataWarning, match="not positive") as caught:
        stresses = ask(pv.stress_test, [TINY["future"]], {"s": {"GBP": -0.1}}, rates=rates)
    assert len(caught) == 1
    assert stresses.pnl.notnull()


def test_a_book_of_yields_begins_with_its_stocks_once_they_have_a_thousand_days():
    dates, rng = pd.bdate_range("2010-01-01", periods=1200), np.random.default_rng(5)
    table = pd.DataFrame(rng.normal(0, 0.03, (1200, 2)).cumsum(axis=0), dates, ["A", "10 Yr"]) + 9
    rows, others = [{"asset": "A", "amount": 1e5}, bond(1000)], table[["10 Yr"]]
    stresses = ask(pv.stress_test, rows, prices=table[["A"]][-1050:].reindex(dates), others=others)
    assert f"since {dates[-1050].date()}" in stresses.description[0].item()
    with pytest.raises(pv.InputError, match="neither prices nor a proxy move A"):
        ask(pv.stress_test, rows, prices=table[["A"]][-950:].reindex(dates), others=others)


def test_the_command_names_what_leaves_no_stressed_es(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PRICES.join(NO_KIN["others"]).to_csv("prices.csv", index_label="date")
    pd.DataFrame([*STOCKS, bond(3000)]).to_csv("book.csv", index=False)
    words = ["prices.csv", "--absolute", "10 Yr,WTI", "--positions", "book.csv"]
    assert main(["portfolio", *words, "--models", "hs250", "-o", "book.nc"]) == 0
    assert "neither prices nor a proxy move 10 Yr" in " ".join(capsys.readouterr().out.split())
    pv.report(pv.open_archive("book.nc"), "book.html")
    assert "nor a proxy move 10 Yr" in (tmp_path / "book.html").read_text(encoding="utf-8")


class TestOnPublishedRates:
    @pytest.fixture
    def curve(self):
        curve = pv.read_prices(shared_file("data/us_treasury_yields.csv"), absolute=True)
        return pv.changes(curve.sel(time=slice("2000", "2008")))

    def test_the_thirty_year_yield_is_bridged_while_it_was_not_issued(self, curve):
        rows = pd.DataFrame({"asset": ["10 Yr", "30 Yr"], "dv01": 1000, "unit": "percent"})
        summer = {"2003": slice("2003-06-13", "2003-08-14")}
        stresses = pv.stress_test(curve, rows, summer).squeeze()
        assert 0.7 < stresses.move[1] / stresses.move[0] < 1  # the 20-year yield's was 0.96
        assert 0.4 < stresses.proxied_share < 0.5
        small, alone = (
            pv.portfolio_risk(curve, rows.assign(dv01=[1e6, n]), "hs250") for n in (1, 0)
        )
        assert_allclose(small.value_at_risk, alone.value_at_risk, rtol=1e-4)

    def test_the_shekel_is_proxied_in_2008_and_the_rouble_has_ended(self):
        rates = pv.read_prices(shared_file("data/ecb_fx.csv")).sel(time=slice("2008", "2022"))
        returns = pv.log_returns(rates.sel(asset=["USD"])).assign_coords(asset=["unheld"])
        returns = returns.assign_coords(currency=("asset", ["EUR"]))
        money = {"base_currency": "EUR", "exchange_rates": rates, "rates_quote": "units_per_base"}
        stresses = pv.stress_test(returns, {"GBP": 1e6, "ILS": 1e6}, lengths=60, **money)
        assert stresses.start[0] < np.datetime64("2009")
        assert stresses.proxied_share[0] == 0.5
        with pytest.raises(pv.InputError, match=r"RUB \(its prices have ended"):
            pv.scenario_pnl(returns, {"GBP": 1e6, "RUB": 1e6}, "hs250", amounts_in="base", **money)


def test_what_is_young_or_made_of_parts_grows_with_the_horizon_on_every_day():
    rows = [cash(1e6), share(1e6), bond(1e3), {"asset": "B", "amount": 1e6}]
    rows = [row | {"portfolio": row["asset"]} for row in rows]
    short = {"rates": young(RATES, "EUR"), "others": young(YIELDS, "10 Yr")}
    short["prices"] = young(PRICES, "B", 30)
    risk = risk_of(rows, "adaptive", horizon=[1, 10], uncovered="proxy", **short)
    growth = risk.expected_shortfall.sel(horizon=10) / risk.expected_shortfall.sel(horizon=1)
    assert (growth.count("time") >= 29).all()
    assert 2.3 < growth.min() < growth.max() < 4.5
