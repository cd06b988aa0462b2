"""What a book's night keeps of the prices and rates that it is given, and what it compares with."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import load_whole_archive, main
from tests.archive.support import LEVELS, MODELS, some_prices, stored

pytestmark = pytest.mark.filterwarnings("ignore::panelvar.DataWarning")

PRICES = some_prices(3, 60).to_pandas().T
RATES = PRICES[["A2"]].set_axis(["EUR"], axis=1) / 50
SHARES = pd.DataFrame({"asset": ["A0", "A1"], "quantity": 100, "currency": ["USD", "EUR"]})


def measured(prices, rates):
    money = {"base_currency": "USD", "rates_quote": "base_per_unit", "exchange_rates": rates}
    returns = pv.log_returns(prices)
    return pv.portfolio_risk(returns, SHARES, MODELS[0], LEVELS, prices=prices, **money)


@pytest.fixture
def book(tmp_path):
    pv.save(measured(PRICES[:-1], RATES[:-1]), tmp_path)
    return tmp_path


def test_a_price_that_is_held_back_values_no_shares(book):
    before, night = stored(book)["amount"].sel(position="A0"), PRICES[-4:].copy()
    night.iloc[-1, 0] *= 10
    done = pv.update(book, night, exchange_rates=RATES, on_suspect="hold")
    assert done.suspects["held"].tolist() == [True]
    np.testing.assert_array_equal(done.tomorrow["amount"].sel(position="A0"), before)


def test_new_days_need_their_rates_and_a_restatement_reaches_those(book):
    with pytest.raises(pv.InputError, match="exchange rates end on"):
        pv.update(book, PRICES[-4:])
    corrected = RATES.copy()
    corrected.iloc[-3] *= 1.01
    pv.update(book, PRICES[-4:], exchange_rates=corrected[-4:], restate=True)
    xr.testing.assert_allclose(stored(book)["returns"], measured(PRICES, corrected)["returns"])


def test_withdrawn_figures_are_not_the_previous_ones(book):
    first = pv.update(book, PRICES[-4:], exchange_rates=RATES).previous
    pv.rollback(book)
    pv.update(book, PRICES[-4:-1], positions=SHARES.assign(quantity=1))
    pv.rollback(book)
    pv.update(book, PRICES[-4:], exchange_rates=RATES)
    again = pv.update(book, PRICES[-4:], positions=SHARES.assign(quantity=2))
    xr.testing.assert_equal(again.previous, first)


# One stock of 1,000 shares and one of 500, and a third that is not held

DATES, RUN = PRICES.index, 55
HELD = pd.DataFrame({"asset": ["A0", "A1"], "quantity": [1000, 500]})


def run(prices, book=HELD, **options):
    adjusted = pv.adjust_prices(prices, options["events"]) if "events" in options else prices
    return pv.portfolio_risk(
        pv.log_returns(adjusted), book, MODELS[0], LEVELS, prices=prices, **options
    )


def split(day, ratio, asset="A0"):
    """The prices as quoted around a split, and its event."""
    quoted = PRICES.copy()
    quoted.loc[DATES[day] :, asset] /= ratio
    return quoted, pd.DataFrame({"asset": [asset], "date": DATES[day], "split_ratio": ratio})


def assert_figures(path, expected, names=("returns", "value_at_risk", "next_value_at_risk")):
    found = stored(path)
    for name in (*names, "amount"):
        np.testing.assert_allclose(found[name], expected[name], 1e-9, err_msg=name)


def found(done):
    return done.findings[["finding", "asset"]].values.tolist()


@pytest.fixture(scope="module")
def first():
    return run(PRICES[:RUN])


@pytest.fixture
def path(first, tmp_path):
    pv.save(first, tmp_path / "book")
    return tmp_path / "book"


@pytest.fixture(scope="module")
def truth():
    return run(PRICES)


@pytest.mark.parametrize("ratio", [4, 0.1, 1.05])
def test_shares_are_carried_through_a_split_that_only_the_overlap_shows(path, truth, ratio):
    adjusted = PRICES * [1 / ratio, 1, 1]
    done = pv.update(path, adjusted[RUN - 3 : RUN + 3])
    assert (found(done), done.needs_attention) == ([["undeclared_split", "A0"]], True)
    # It is declared later, for another of that night's days, and counts once.
    quoted, event = split(RUN + 1, ratio)
    assert found(pv.update(path, quoted[RUN - 2 :], events=event)) == []
    assert_figures(path, truth)


def test_pounds_that_become_pence_are_no_split(tmp_path, truth):
    book = HELD.assign(currency="GBP")
    pv.save(run(PRICES[:RUN], book), tmp_path)
    done = pv.update(tmp_path, PRICES[RUN - 3 :] * [100, 1, 1], positions=book)
    assert found(done) == [["rescaled", "A0"]]
    assert_figures(tmp_path, truth)


@pytest.mark.parametrize("factor", [0.985, 0.931])
def test_prices_that_are_adjusted_for_a_dividend_make_no_more_shares(path, factor):
    done = pv.update(path, PRICES[RUN - 3 :] * [factor, 1, 1])
    assert found(done) == []
    assert done.tomorrow["amount"][0, 0] == pytest.approx(1000 * factor * PRICES.iloc[-1, 0])


def test_a_false_price_that_is_corrected_is_no_split(path, truth):
    pv.update(path, split(RUN, 4)[0][RUN - 3 : RUN + 1])
    done = pv.update(path, PRICES[RUN:])
    assert found(done) == []
    assert done.tomorrow["amount"].equals(truth["amount"])


def test_a_misprint_on_the_only_shared_day_is_no_split(path, truth):
    night = PRICES[RUN - 1 :].copy()
    night.iloc[0, 0] /= 4
    done = pv.update(path, night)
    assert found(done) == [["suspect_move", "A0"]]
    assert done.tomorrow["amount"].equals(truth["amount"])


@pytest.mark.parametrize("is_declared", [True, False])
def test_a_split_that_comes_late_counts_tomorrow_and_in_the_past_if_restated(
    path, truth, is_declared
):
    quoted, event = split(RUN, 4)
    pv.update(path, quoted[RUN - 3 : RUN + 2])
    before = stored(path)["value_at_risk"]
    night = quoted[RUN - 3 :] if is_declared else PRICES[RUN - 3 :] * [0.25, 1, 1]
    done = pv.update(path, night, events=event if is_declared else None)
    assert found(done)[0] == ["restated", "A0"]
    assert_figures(path, truth, ["next_value_at_risk"])
    xr.testing.assert_equal(stored(path)["value_at_risk"].sel(time=before["time"]), before)
    pv.update(path, night, restate=True)
    assert_figures(path, truth)


def test_positions_that_lag_a_split_are_no_sale_unless_they_are_dated_and_restated(path, truth):
    quoted, event = split(RUN, 4)
    history = pd.concat(HELD.assign(date=DATES[day]) for day in (0, RUN, RUN + 1))
    for days, book in ((RUN + 1, HELD), (RUN + 2, history), (None, HELD)):
        done = pv.update(path, quoted[RUN - 3 : days], events=event, positions=book)
        assert found(done) == [["carried_through_split", "A0"]]
    assert_figures(path, truth)
    assert not pv.update(path, quoted[RUN:], positions=HELD).changed
    done = pv.update(path, quoted[RUN:], positions=HELD.assign(date=DATES[-1]), restate=True)
    assert found(done) == [["may_predate_split", "A0"]]
    assert done.tomorrow["amount"][0, 0] == pytest.approx(truth["amount"][0, 0] / 4)


@pytest.mark.parametrize(
    ("day", "ratio", "given", "shares"),
    [(RUN, 4, 1050, 4200), (RUN, 4, 1200, 1200), (RUN, 1.5, 1050, 1050), (50, 4, 1050, 1050)],
)
def test_nearly_the_old_shares_lag_a_large_split_for_a_week(tmp_path, day, ratio, given, shares):
    quoted, event = split(day, ratio)
    pv.save(run(PRICES[:day]), path := tmp_path)
    done = pv.update(path, quoted, events=event, positions=HELD.assign(quantity=[given, 500]))
    assert done.needs_attention
    assert done.tomorrow["amount"][0, 0] == pytest.approx(shares * quoted.iloc[-1, 0])


def test_shares_that_lag_a_split_beside_a_market_value_are_no_sale(tmp_path, truth):
    def valued(prices, day):
        return HELD.assign(amount=HELD["quantity"] * prices.iloc[day, :2].values)

    quoted, event = split(RUN, 4)
    pv.save(run(PRICES[:RUN], valued(PRICES, RUN - 1)), tmp_path)
    pv.update(tmp_path, quoted[: RUN + 1], events=event, positions=valued(PRICES, RUN))
    done = pv.update(tmp_path, quoted, positions=valued(quoted, -1))
    assert found(done) == [["carried_through_split", "A0"]]
    np.testing.assert_allclose(done.tomorrow["amount"], truth["amount"])


def test_a_holding_with_a_suspect_move_or_a_false_price_calls_for_attention(path):
    done = pv.update(path, split(RUN, 4)[0][RUN - 3 : RUN + 1])
    assert (found(done)[-1], done.needs_attention) == (["suspect_move", "A0"], True)
    done = pv.update(path, PRICES[RUN - 3 :])
    assert (found(done)[-1], done.needs_attention) == (["false_price", "A0"], True)
    assert not pv.update(path, PRICES[RUN - 3 :], restate=True).needs_attention


@pytest.mark.parametrize(("asset", "finding"), [("A0", "undecided_split"), ("A2", None)])
def test_an_undecided_split_stops_no_night(path, first, asset, finding):
    quoted, event = split(RUN + 1, 1.6, asset)
    done = pv.update(path, quoted[RUN - 3 :], events=event.assign(split_ratio=4))
    assert found(done) == ([[finding, asset]] if finding else [])
    assert (done.forecast, done.needs_attention) == (1, bool(finding))
    if finding:
        assert done.tomorrow["amount"][0, 0] == first["amount"][0, 0]


def test_back_dated_positions_change_the_past_only_if_restated(path, first):
    pv.update(path, PRICES[RUN - 3 : -1])
    before, earlier = stored(path)["value_at_risk"], HELD.assign(quantity=9, date=DATES[30])
    done = pv.update(path, PRICES[RUN:], positions=earlier)
    assert found(done) == [["restated_positions", "portfolio"]]
    xr.testing.assert_equal(stored(path)["value_at_risk"].sel(time=before["time"]), before)
    history = pd.concat([HELD.assign(date=DATES[0]), earlier])
    expected = run(PRICES, history)
    assert_figures(path, expected, ["next_value_at_risk"])
    pv.update(path, PRICES[RUN:], positions=earlier, restate=True)
    assert_figures(path, expected)
    assert found(pv.update(path, PRICES[RUN:], positions=history)) == []


def test_a_node_that_is_spelt_otherwise_is_the_same_node(tmp_path):
    book = HELD.assign(portfolio=["Main", "Side"], desk=["Long only", "Macro"])
    pv.save(run(PRICES[:RUN], book, hierarchy=["portfolio", "desk"]), tmp_path)
    nodes = stored(tmp_path)["asset"].values.tolist()
    book = book.assign(portfolio=["MAIN", "Side"], desk=["LONG_ONLY", "Macro"], quantity=7)
    done = pv.update(tmp_path, PRICES[RUN - 3 :], positions=book)
    assert done.tomorrow["asset"].values.tolist() == nodes
    assert found(done) == [["respelt", "Main"], ["respelt", "Long only"]]
    assert done.tomorrow["amount"].sel(asset="Main", position="A0") == 7 * PRICES.iloc[-1, 0]
    done = pv.update(tmp_path, PRICES[RUN:], positions=book.assign(desk=["Long only", "Rates"]))
    assert (found(done)[-1], done.needs_attention) == (["regrouped", "Macro"], True)


def test_a_rename_is_followed_whatever_the_files_call_it(tmp_path):
    options = {"benchmark": "A0", "proxies": {"A1": "A0"}}
    pv.save(run(PRICES[:RUN], **options), tmp_path)
    event = pd.DataFrame({"asset": ["A0"], "date": DATES[RUN], "new_name": "NEW"})
    prices = PRICES.rename(columns={"A0": "NEW"})
    assert pv.update(tmp_path, prices[RUN - 3 : RUN + 2], events=event).renamed == {"A0": "NEW"}
    done = pv.update(tmp_path, PRICES[RUN + 1 :], positions=HELD)
    assert (done.listed, done.absent, found(done)) == ([], [], [])
    expected = run(prices, HELD.replace("A0", "NEW"), benchmark="NEW", proxies={"A1": "NEW"})
    assert_figures(tmp_path, expected, ["value_at_risk", "next_beta"])


def test_a_rename_is_followed_after_its_new_name_was_listed(path):
    prices = PRICES.rename(columns={"A0": "NEW"})
    assert pv.update(path, prices[RUN - 3 : RUN + 2]).listed == ["NEW"]
    event = pd.DataFrame({"asset": ["A0"], "date": DATES[RUN], "new_name": "NEW"})
    assert pv.update(path, prices[RUN - 3 :], events=event).renamed["A0"] == "NEW"
    assert_figures(path, run(prices, HELD.replace("A0", "NEW")))


def test_the_whole_history_restates_a_series_that_is_not_kept(tmp_path):
    prices = PRICES.copy()
    prices.loc[: DATES[40], "A1"] = np.nan  # so that A2 is part of its proxy
    false = prices.copy()
    false.iloc[30, 2] *= 1.2
    pv.save(run(false[:RUN], uncovered="proxy"), tmp_path)
    pv.update(tmp_path, prices[["A0", "A1"]][:-1], restate=True)  # which lacks it, and so keeps it
    assert_figures(tmp_path, run(false[:-1], uncovered="proxy"))
    pv.update(tmp_path, prices, restate=True)
    assert_figures(tmp_path, run(prices, uncovered="proxy"))


def test_a_holding_that_has_ended_is_proxied_named_and_calls_for_attention(tmp_path, capsys):
    prices = PRICES.rename_axis("date").copy()
    prices.loc[DATES[45] :, "A1"] = np.nan
    prices.loc[DATES[25] :, "A2"] = np.nan  # so that the proxy changes archived days too
    book = pd.concat([HELD.replace("A1", "A2").assign(date=DATES[40]), HELD.assign(date=DATES[43])])
    pv.save(run(prices[:46], book), tmp_path / "book")
    prices[40:].to_csv(tmp_path / "night.csv")
    assert main(["update", str(tmp_path / "book"), str(tmp_path / "night.csv")]) == 4
    assert "A1" in capsys.readouterr().out
    expected = run(prices, book, uncovered="proxy")
    assert_figures(tmp_path / "book", expected, ["value_at_risk", "next_quality"])
    assert found(pv.update(tmp_path / "book", prices[-3:])) == [["ended", "A1"]]


def test_shares_without_any_price_are_left_out_for_that_night(path, truth):
    book = pd.DataFrame({"asset": ["A0", "A1", "Z"], "quantity": [1000, 500, 5]})
    done = pv.update(path, PRICES[RUN - 3 :], positions=book)
    assert found(done) == [["no_prices", "Z"], ["left_out", "portfolio"]]
    assert done.tomorrow["next_value_at_risk"].equals(truth["next_value_at_risk"])
    assert found(pv.update(path, PRICES[-3:], positions=HELD)) == []
    assert stored(path).attrs["uncovered"] == "refuse"


def test_a_new_holding_is_proxied_until_it_brings_its_history(path):
    kept = load_whole_archive(path).table("book-returns")
    assert kept["asset"].values.tolist() == ["A0", "A1"]
    book = pd.DataFrame({"asset": ["A0", "A2"], "quantity": 1000})
    done = pv.update(path, PRICES[RUN - 2 :], positions=book)
    assert (found(done), done.needs_attention) == ([["short_history", "A2"]], False)
    assert done.tomorrow["next_proxied_share"] > 0
    pv.update(path, PRICES, restate=True)
    history = pd.concat([HELD.assign(date=DATES[0]), book.assign(date=DATES[-1])])
    assert_figures(path, run(PRICES, history, uncovered="proxy"))


def test_a_false_rate_is_held_or_named_and_its_correction_counts_at_once(book):
    true = RATES * 4
    pv.save(measured(PRICES[:-2], true[:-2]), book)
    false, expected = true[-6:-1].copy(), measured(PRICES, true)
    false.iloc[-1] = 1 / false.iloc[-1]
    done = pv.update(book, PRICES[-6:-1], exchange_rates=false, on_suspect="hold")
    assert found(done) == [["suspect_held", "EUR"]]
    done = pv.update(book, PRICES[-6:-1], exchange_rates=false)
    assert (found(done)[-1], done.needs_attention) == (["suspect_move", "EUR"], True)
    before = stored(book)["returns"]
    assert found(pv.update(book, PRICES[-6:], exchange_rates=true[-2:])) == [["restated", "EUR"]]
    assert_figures(book, expected, ["next_value_at_risk"])
    xr.testing.assert_equal(stored(book)["returns"].sel(time=before["time"]), before)
    pv.update(book, PRICES[-6:], exchange_rates=true[-2:], restate=True)
    assert_figures(book, expected)


def test_rates_that_turn_over_are_turned_back_and_a_false_correction_is_left(book):
    expected, false = measured(PRICES, RATES), RATES[-4:].copy()
    done = pv.update(book, PRICES[-2:], exchange_rates=1 / RATES[-2:])
    assert found(done) == [["inverted_rate", "EUR"]]
    false.iloc[1] *= 2
    assert found(pv.update(book, PRICES[-2:], exchange_rates=false))[0] == ["restated", "EUR"]
    assert_figures(book, expected)


def test_a_rate_that_has_ended_calls_for_attention(tmp_path):
    rates = RATES.assign(GBP=1.3)
    pv.save(measured(PRICES[:45], rates[:45]), tmp_path)
    done = pv.update(tmp_path, PRICES[40:], exchange_rates=rates[["GBP"]])
    assert (found(done), done.needs_attention) == ([["ended", "EUR"]], True)


def test_a_volatility_series_that_has_ended_calls_for_attention(tmp_path):
    prices = PRICES.assign(VOL=20 * PRICES["A2"] / PRICES["A2"].iloc[0])
    terms = {"put_call": "call", "strike": 50, "expiry": DATES[-1] + pd.Timedelta(days=90)}
    book = HELD[:1].assign(**terms, multiplier=1, implied_volatility=0.2, volatility_series="VOL")
    pv.save(run(prices[:45], book), tmp_path)
    done = pv.update(tmp_path, PRICES[40:])
    assert (found(done), done.needs_attention) == ([["ended", "VOL"]], True)


def test_an_expired_option_is_named_by_its_row_in_the_nights_file(path):
    terms = {"put_call": ["", "", "call"], "strike": [None, None, 50], "implied_volatility": 0.2}
    book = HELD.iloc[[0, 1, 0]].assign(**terms, expiry=[None, None, DATES[9]], multiplier=1)
    with pytest.warns(pv.DataWarning, match=r"\(row 3 of the positions\) expired"):
        pv.update(path, PRICES[RUN - 3 : -1], positions=book)
    with warnings.catch_warnings(action="error"):
        pv.update(path, PRICES[RUN:], positions=HELD)
