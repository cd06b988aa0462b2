"""An event agrees with the prices and counts once, however a vendor lists it."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from tests.support import shared_file

pytestmark = pytest.mark.filterwarnings("ignore::panelvar.DataWarning")

DAYS = pd.bdate_range("2024-01-01", periods=90)
EX = 60
"""Monday 25 March."""


def true_returns(seed=0, size=0.008):
    moves = np.random.default_rng(seed).uniform(-size, size, len(DAYS))
    moves[EX] /= 4
    return moves


def quoted(splits=(), dividends=(), moves=None):
    """Prices of A with those returns, given (day, ratio) and (day, cash) for its events."""
    moves, prices = true_returns() if moves is None else moves, [100.0]
    for day in range(1, len(DAYS)):
        ratio = np.prod([ratio for on, ratio in splits if on == day])
        cash = sum(cash for on, cash in dividends if on == day)
        prices.append(prices[-1] * np.exp(moves[day]) / ratio - cash)
    return pd.DataFrame({"A": prices}, DAYS.rename("date"))


def listed(text):
    """A table from rows between bars, in which @3 is the third session after the ex-date."""
    for shift in range(29, -40, -1):
        text = text.replace(f"@{shift},", f"{DAYS[EX + shift]:%F},")
    rows = io.StringIO(text.replace("@", f"{DAYS[EX]:%F}").replace("|", "\n"))
    return pd.read_csv(rows, dtype=str, keep_default_na=False)


def returns_with(events, prices):
    return pv.log_returns(pv.adjust_prices(prices, events)).values[0]


def assert_mended(events, prices, moves=None):
    expected = true_returns() if moves is None else moves
    np.testing.assert_allclose(returns_with(events, prices), expected[1:], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "ratio", "cash"),
    [
        ("symbol,date,ratio|A,@,0.8333333333", 1.2, 0),
        ("symbol,date,ratio|A,@,0.952380952", 1.05, 0),
        ("symbol,date,ratio|A,@,1.05", 1 / 1.05, 0),
        ("symbol,date,ratio,description|A,@,0.99009901,101-for-100 split", 1.01, 0),
        ("symbol,date,ratio,type|A,@,1.01,Reverse Split", 1 / 1.01, 0),
        ("symbol,date,split_ratio,basis|A,@,0.99,confirmed", 0.99, 0),
        ("ticker,execution_date,split_from,split_to|A,@,100,99", 0.99, 0),
        ("symbol,date,split_ratio|A,@,0.99", 0.99, 0),
        ("symbol,date,split_ratio|A,@,100-for-101", 1 / 1.01, 0),
        ("symbol,date,ratio|A,@,0.9945|B,@,2|C,@,1.5", 0.9945, 0),
        ("symbol,date,type,dividend|A,@,Stock,0.5|B,@,ETF,1", 1, 0.5),
        ("symbol,date,type,dividend|A,@,Stock,0.5" + "|B,@,Stock,1" * 3, 1, 0.5),
        ("symbol,date,type,dividend|A,@,Scrip Dividend,0.5", 1, 0.5),
        ("id,symbol,date,dividend|1,A,@,0.2|1,A,@,0.3|1,A,2023-12-01,0.2", 1, 0.5),
        ("id,symbol,date,type,dividend|1,A,@,Regular,0.2|1,A,@,Special,0.3", 1, 0.5),
        ("ticker,execution_date,split_from,split_to|A,@,4,1", 4, 0),
        ("symbol,date,numerator,denominator,label|A,@,3,2,March 25", 1.5, 0),
        ("symbol,exDate,fromFactor,toFactor,ratio|A,@,1,7,0.142857", 7, 0),
        ("symbol,ex_date,Old Shares,New Shares|A,@,10,1", 0.1, 0),
        ("symbol,ex_date,Old Face Value,New Face Value|A,@,10,2", 5, 0),
        ("symbol,ex_date,Old Face Value,New Face Value|A,@,101,100", 1.01, 0),
        ("Symbol,Ex-Date,Type,Ratio|A,@,Bonus,1:1", 2, 0),
        ("Symbol,Ex-Date,Type,Ratio|A,@,Bonus Issue,2:1", 3, 0),
        ("Symbol,Ex-Date,Type,Ratio|A,@,Bonus Issue,2:1", 2, 0),
        ("Symbol,Ex-Date,Type,Ratio|A,@,Bonus Issue,10:1", 1.1, 0),
        ("Symbol,Ex-Date,Type,Ratio|A,@,Scrip issue,1 for 10", 1.1, 0),
        ("Symbol,Ex-Date,Type,Ratio|A,@,Stock Dividend,21:20", 1.05, 0),
        ("Symbol,Ex-Date,Type,Rate|A,@,STOCK_DIVIDEND,2%", 1.02, 0),
        ("Symbol,Ex-Date,Type,Rate|A,@,StockDividend,0.02", 1.02, 0),
        ("Symbol,Ex-Date,Purpose|A,@,Bonus 1:2|A,@3,Annual General Meeting", 1.5, 0),
        ("Symbol,Ex-Date,Type,Ratio|A,@,Bonus,1:1|A,@,Split,5:1", 10, 0),
        ("Symbol,Ex-Date,Type,Ratio|A,@,Bonus,1:1|A,@,Split,2:1", 4, 0),
        ("Symbol,Ex-Date,Type,Ratio|A,@,Bonus,1:1|A,@,Split,2:1", 2, 0),
        ("code,ex_date,stk_div,cash_div,cash_div_tax|A,@,0.3,0.5,0.55", 1.3, 0.5),
        ("ticker,date,action,value|A,@,SPLIT,0.5|A,@,DIVIDEND,0.25|A,@-9,listed,", 2, 0.25),
        ("ticker,date,type,amount,ratio|A,@,Cash Dividend,0.25,0.9975", 1, 0.25),
        ("ticker,date,type,amount|A,@,Return of Capital,3", 1, 3),
        ("ticker,date,type,dividend|A,@,Spin-off,30", 1, 30),
        ("ticker,date,dividend,special_dividend|A,@,0.5,4", 1, 4.5),
        ("ticker,Date,Dividends,Stock Splits,Capital Gains|A,@,0.5,0,2", 1, 2.5),
        ("ticker,date,dividend,adjDividend,dividend_yield|A,@,0.5,0.25,2%", 1, 0.5),
        ("ticker,date,ex_dividend_date,dividend|A,@-15,@,2", 1, 2),
        ("ticker,date,dividend,status|A,@,2,Paid|A,@-5,3,Cancelled", 1, 2),
        ("ticker,date,type,ratio|A,@,Common Stock,2|OTHER,@,Rights,1:4", 2, 0),
        ("ticker,date,split_ratio,note|A,@,1.3,spin-off of B", 1.3, 0),
        ("ticker,date,type,value|A,@,Dividend,0.25|A,@-9,Earnings,1.5|A,@3,delisted,80", 1, 0.25),
        ("ticker,date,type,value|A,@,Final,0.25|A,@-9,Interim results,1.5", 1, 0.25),
        ("ticker,date,from,to|A,@,1,2", 2, 0),
        ("ticker,date,dividend,distribution|A,@,0.5,2", 1, 2.5),
        ("ticker,date,dividend,distribution|A,@,0.5,0.5", 1, 0.5),
        ("ticker,date,ratio,factor|A,@,,2", 2, 0),
        ("Symbol,Ex-Date,Type,Ratio|A,@,Bonus,5:4", 2.25, 0),
        ("symbol,ex_date,pay_date,dividend|A,@,2024-04-10,0.2|A,@,,0.2", 1, 0.2),
        ("id,symbol,date,dividend|1,A,@,0.2|2,A,@,0.2", 1, 0.2),
        ("ticker,date,split,dividend|a,@,2,|A.,@,,0.5", 2, 0.5),
        ("symbol,date,regular_dividend,special_dividend,total_dividend|A,@,0.5,0.5,1", 1, 1),
        ("symbol,date,split,description|A,@,1.03,Consolidated Edison", 1.03, 0),
        ("symbol,date,split,description|A,@,0.97,Forward Industries", 0.97, 0),
        ("symbol,date,split,cum_factor|A,@-2,1,2|A,@-1,1,2|A,@,2,4|A,@1,1,4", 2, 0),
        ("symbol,date,ratio,Corp Action|A,@,1:1,Bonus", 2, 0),
        ("symbol,date,dividend,cancelled|A,@,0.5,false|A,@-20,0.7,true", 1, 0.5),
        ("symbol,date,dividend,type|A,@,0.5,Dividend|A,@-20,0.7,Cancelled Dividend", 1, 0.5),
        ("symbol,ex_date,type,value", 1, 0),
        ("symbol,ex_date,type,value|A,@,AGM,", 1, 0),
        # Once, on whatever dates
        ("id,symbol,date,dividend|1,A,@,0.1|1,A,@,0.1", 1, 0.1),
        ("source,symbol,date,dividend|x,A,@,0.125|y,A,@,0.1249", 1, 0.125),
        ("symbol,date,type,amount|A,@,Dividend,0.1|A,@,Cash,0.1", 1, 0.1),
        ("symbol,date,type,amount|A,@,Regular,0.1|A,@,Special,0.1", 1, 0.2),
        ("id,symbol,date,dividend|1,A,@,3|2,A,@,3", 1, 3),
        ("id,symbol,date,dividend|1,A,@,3|2,A,@,3", 1, 6),
        ("symbol,date,dividend|A,@,0.1|A,@1,0.1", 1, 0.1),
        ("symbol,date,dividend|A,@-1,3|A,@,3", 1, 3),
        ("symbol,date,dividend|A,@,3|A,@12,3", 1, 3),
        ("symbol,date,split|A,@,2|A,@,2:1|A,@,1:2", 2, 0),
        ("symbol,date,split|A,2024-03-23,2|A,@,2", 2, 0),
        ("symbol,date,split|A,@-35,2|A,@-8,2|A,@,2|A,@3,0.5", 2, 0),
        ("symbol,date,split|A,@-8,1.05|A,@,1.05", 1.05, 0),
        ("symbol,date,split|A,@,1.01|A,@8,1.01", 1.01, 0),
        ("symbol,date,split|A,@-8,3", 3, 0),
        ("symbol,date,split|A,@-8,1:3|A,@2,3", 3, 0),
        ("symbol,date,split,dividend|A,@,1.25,20", 1.25, 0),
        ("symbol,date,split|A,@,2", 1, 0),
    ],
)
def test_a_table_gives_the_true_returns(text, ratio, cash, tmp_path):
    prices = quoted([(EX, ratio)], [(EX, cash)])
    assert_mended(listed(text), prices)
    listed(text).to_csv(tmp_path / "events.csv", index=False)
    prices.to_csv(tmp_path / "prices.csv")
    data = pv.read_panel(tmp_path / "prices.csv", events=tmp_path / "events.csv", check=False)
    np.testing.assert_allclose(data.returns[0, 1:], true_returns()[1:], atol=1e-6)
    assert_mended(pd.DataFrame(json.loads(data.repairs)), prices)


@pytest.mark.parametrize(
    ("text", "ratio", "cause"),
    [
        ("symbol,date,type,ratio|A,@,Rights Issue,1:4", 1.1, "'Rights Issue' could change"),
        ("symbol,date,type,split_ratio|A,@,Spin-off,1:3", 1.1, "'Spin-off' could change"),
        ("symbol,date,type,dividend|A,@,Demerger,", 1.1, "'Demerger' could change"),
        ("symbol,date,type,dividend|A,@,Rights,80", 1.1, "'Rights' could change"),
        ("symbol,date,type,dividend|A,@,Stock Dividend,0.05", 1.05, "'Stock Dividend'"),
        ("symbol,date,type,ratio|A,@,Merger,0.7", 1, "'Merger' could change"),
        ("symbol,date,type,ratio|A,@,XYZ,2", 2, "'XYZ' could change"),
        ("symbol,date,type,ratio|A,@,Split,", 2, "'Split' could change"),
        ("symbol,date,type,ratio|A,@,Dividend,0.98", 1, "'Dividend' could change"),
        ("symbol,date,purpose|A,@,Dividend - Rs 2 Per Share", 1, "effect is not given"),
        ("symbol,date,dividend,rights_ratio|A,@,1,1:4", 1.1, "column 'rights_ratio'"),
        ("symbol,date,dividend,special_cash|A,@,0.5,1.00", 1, "column 'special_cash'"),
        ("symbol,date,purpose|A,@,Bonus 1:1/Dividend Rs 2", 2, "effect is not given"),
        ("symbol,date,type,split_ratio|A,@,Dividend,0.98", 1, "'Dividend' could change"),
        ("symbol,date,type,dividend|A,@-30,Cash,1|A,@,Stock,0.05", 1.05, "'stock dividend'"),
        ("symbol,date,dividend,unit|A,@,5,Cents", 1, "another unit"),
        ("symbol,date,split,amount|A,@,,1.5", 1, "column 'amount'"),
        ("symbol,date,dividend,adj_factor|A,@,,0.5", 2, "column 'adj_factor'"),
        ("symbol,date,Dividend (cents)|A,@,25", 1, "another unit"),
        ("symbol,date,Dividend %|A,@,2", 1, "another unit"),
        ("symbol,date,dividend,currency|A,@,1,USD|A,@-30,2,CAD", 1, "currency.*CAD"),
        ("symbol,date,split_from,split_to|A,@,,2", 2, "not both given"),
        ("symbol,date,split|A,@,0.995", 1.005, "old_shares.*confirmed"),
        ("symbol,date,split|A,@,0.99", 1.01, "old_shares"),
        ("symbol,date,ratio|A,@,0.9945|B,@,0.5|C,@,0.6667", 0.9945, "old_shares"),
        ("symbol,date,split_from,split_to|A,@,26,25", 1.04, "other way round"),
        ("symbol,date,type,dividend|A,@,Scrip,0.05", 1.05, "'Scrip' could change"),
        ("symbol,date,type,dividend|A,@,stock,0.05", 1.05, "'stock' may mean"),
        ("symbol,date,type,dividend|A,@,Stock,0.05|B,@,Cash Dividend,1", 1.05, "'stock dividend'"),
        ("symbol,date,dividend_type,dividend" + "|A,@,Stock,0.05" * 4, 1.05, "'stock dividend'"),
        ("id,symbol,date,dividend|7,A,@,0.2|7,A,@,0.25", 1, "dividend 7 a second time"),
        ("id,symbol,date,dividend|7,A,@,0.2|7,A,@-9,0.2", 1, "dividend 7 a second time"),
        ("symbol,date,type,dividend|A,@,Dividend in shares,0.05", 1.05, "could change"),
        ("symbol,date,type,dividend|A,@,DIV_STOCK,0.05", 1.05, "could change"),
        ("symbol,date,description,dividend|A,@,Stock dividend,0.05", 1.05, "could change"),
        ("symbol,date,ratio,Action Code|A,@,1:4,Rights", 1.1, "'Rights' could change"),
        ("symbol,date,dividend,lt_cap_gain|A,@,0.5,2", 1, "column 'lt_cap_gain'"),
        ("symbol,date,split,adj_factor|A,@-1,1,1|A,@,1,0.9", 1.1, "column 'adj_factor'"),
        ("symbol,date,split|A,@,0.990099", 0.990099, "old_shares"),
        ("symbol,date,split|A,@,3", 1.4, "fit neither.*confirmed"),
        ("symbol,date,split|A,@3,2", 2, "A on 2024-03-25: .* later day"),
        ("symbol,date,split|A,2024-03-24T23:00Z,2", 2, "timezone"),
    ],
)
def test_what_cannot_be_decided_is_refused_by_name(text, ratio, cause):
    with pytest.raises(pv.InputError, match=cause):
        pv.adjust_prices(quoted([(EX, ratio)]), listed(text))


@pytest.mark.parametrize(
    ("row", "ratio", "lost"),
    [("A,@,0.995", 1.005, [EX]), ("A,@,3", 1.4, [EX]), ("A,@3,2", 2, slice(None))],
)
def test_an_undecided_split_stops_no_universe(row, ratio, lost, tmp_path):
    quoted([(EX, ratio)]).assign(B=quoted().A).to_csv(path := tmp_path / "prices.csv")
    with pytest.warns(pv.DataWarning, match="A on 2024-03-25.*confirmed.*asset has no"):
        data = pv.read_panel(path, events=listed(f"asset,date,split|{row}"), check=False)
    expected = np.array([true_returns(), true_returns()])
    expected[0, lost] = np.nan
    np.testing.assert_allclose(data.returns[:, 1:], expected[:, 1:], atol=1e-9)
    book = pd.DataFrame({"asset": ["B", "A"], "date": DAYS[0], "quantity": 10})
    assert pv.portfolio_risk(data, book[:1], pv.Historical(window=20), 0.9).returns.any()
    with pytest.raises(pv.InputError, match="confirmed"):
        pv.portfolio_risk(data, book, pv.Historical(window=20), 0.9)


def test_an_undecided_split_stops_no_night_and_can_be_settled_later(tmp_path):
    prices, path = quoted([(EX, 1.005)]).assign(B=quoted().A), tmp_path / "risk"
    pv.save(pv.forecast(pv.log_returns(prices[:EX]), pv.Historical(window=20), 0.9), path)
    with pytest.warns(pv.DataWarning, match="no return of that day"):
        pv.update(path, prices[EX - 5 : EX + 1], events=listed("asset,date,split|A,@,0.995"))
    pv.update(path, prices[EX - 5 : EX + 3])
    expected = np.array([true_returns(), true_returns()])[:, 1 : EX + 3]
    with pv.open_archive(path) as stored:
        gap = (stored.returns - expected).fillna(1).round(9).values
    assert np.argwhere(gap).tolist() == [[0, EX - 1]]
    events = listed("asset,date,old_shares,new_shares|A,@,200,201")
    pv.update(path, prices[: EX + 3], events=events, restate=True)
    with pv.open_archive(path) as stored:
        np.testing.assert_allclose(stored.returns, expected, atol=1e-9)


def test_a_name_that_may_be_another_shares_is_not_matched():
    prices = quoted()[["A", "A", "A"]].set_axis(["BCPC", "xy", "Xy"], axis=1)
    with pytest.warns(pv.DataWarning, match="no prices here: BCpC, XY"):
        adjusted = pv.adjust_prices(prices, listed("asset,date,dividend|BCpC,@,1|XY,@,1"))
    np.testing.assert_array_equal(adjusted, prices.T)


def test_a_dividend_in_pounds_meets_a_price_in_pence():
    prices = pv.adjust_prices(quoted(dividends=[(EX, 2)]), listed("asset,date,split|A,@,1"))
    events = listed("asset,date,dividend,currency|A,@,0.02,GBP")
    assert_mended(events, prices.assign_coords(currency=("asset", ["GBp"])))
    with pytest.raises(pv.InputError, match="prices are in EUR"):
        pv.adjust_prices(prices.assign_coords(currency=("asset", ["EUR"])), events)


@pytest.mark.parametrize(
    ("splits", "dividends"),
    [
        ([(EX, 2), (EX + 2, 2)], []),
        ([(EX, 1.05), (EX + 10, 1.05)], []),
        ([], [(EX, 3), (EX + 1, 3)]),
        ([], [(EX, 0.1), (EX + 1, 0.2), (EX + 10, 0.1)]),
        ([], [(day, 0.01) for day in range(1, 90)]),
        ([], [(day, 0.2) for day in range(1, 90, 5)]),
    ],
)
def test_events_that_are_close_together_all_count(splits, dividends):
    rows = [(DAYS[on], r, 0) for on, r in splits] + [(DAYS[on], 1, c) for on, c in dividends]
    events = pd.DataFrame(rows, columns=["date", "split", "dividend"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_mended(events, quoted(splits, dividends))


def test_a_crash_beside_a_split_stays_a_crash():
    for day in (EX - 2, EX + 2):
        moves = true_returns()
        moves[day] = np.log(0.5)
        assert_mended(listed("asset,date,split|A,@,2"), quoted([(EX, 2)], moves=moves), moves)


def random_listing(rng, ratio, cash):
    """One split and one later dividend, as a careless vendor might list them."""
    rows = []
    for shift in {0, *rng.choice([0, 0, -9, -1, 1, 4], 2).tolist()}:
        written = rng.choice([f"{ratio:.9f}", f"{1 / ratio:.9f}", f"{100 * ratio:g}-for-100"])
        rows.append((DAYS[EX + shift], "Split", written))
    rows += [(DAYS[EX + 15 + shift], "Dividend", cash) for shift in (0, rng.choice([0, -1, 2]))]
    table = pd.DataFrame(rows, columns=["ex_date", "type", "value"]).astype(str)
    table["symbol"] = rng.choice(["A", "B"], len(table))
    rename = {"ex_date": f"{DAYS[EX + 20]:%F}", "symbol": "B", "new_name": "A"}
    return pd.concat([table, pd.DataFrame([rename])]).sample(frac=1, random_state=rng)


@pytest.mark.parametrize("seed", range(40))
def test_any_listing_gives_the_true_returns_and_looks_no_day_ahead(seed):
    rng = np.random.default_rng(seed)
    ratio = rng.choice([0.05, 0.5, 0.9, 1.06, 1.25, 1.5, 2, 7])
    moves, cash = true_returns(seed), round(4 / ratio, 2)
    prices = quoted([(EX, ratio)], [(EX + 15, cash)], moves)
    events = random_listing(rng, ratio, cash)
    assert_mended(events, prices, moves)
    events = events.dropna(subset="type").assign(symbol="A")
    for end in rng.integers(EX - 10, EX + 18, 3):
        np.testing.assert_allclose(returns_with(events, prices[:end]), moves[1:end], atol=1e-6)


@pytest.mark.parametrize("overlap", [2, 8])
@pytest.mark.parametrize(
    ("ratio", "cash", "nights"),
    [
        (2, 0, {-1: "A,@-1,2,,", 0: "A,@,2,,"}),
        (2, 0, {0: "A,@,2,,", 1: "A,@1,2,,"}),
        (2, 0, {-2: "A,@,0.5,,|A,@2,2,,"}),
        (1.01, 0, {0: "A,@,1.01,,", 2: "A,@2,1.01,,"}),
        (1, 0.2, {0: "A,@,,0.2,", 1: "A,@1,,0.2,"}),
        (1, 4, {-2: "A,@-1,,4,|A,@,,4,"}),
        (1, 4, {0: "A,@,,4,", 1: "A,@,,4,|A,@1,,4,"}),
        (1, 2, {-2: "A,@,,1,|A,@1,,,B", 0: "B,@,,2,"}),
    ],
)
def test_an_event_counts_once_over_the_nights(ratio, cash, nights, overlap, tmp_path):
    prices, path = quoted([(EX, ratio)], [(EX, cash)]), tmp_path / "risk.nc"
    if "B" in nights.get(0, ""):
        prices["B"] = prices["A"]
    pv.save(
        pv.forecast(pv.log_returns(prices[["A"]][: EX - 2]), pv.Historical(window=20), 0.9), path
    )
    for night in range(-2, 3):
        events = nights.get(night) and listed(f"asset,date,split,dividend,new_name|{nights[night]}")
        name = prices.columns[-1 if night >= 1 else 0]
        pv.update(path, prices[[name]][EX + night + 1 - overlap : EX + night + 1], events=events)
    with pv.open_archive(path) as stored:
        np.testing.assert_allclose(stored.returns[0], true_returns()[1 : EX + 3], atol=1e-9)


@pytest.mark.parametrize("text", ["A,@,0.5", "A,@-3,2", "A,@,2|A,@2,2"])
def test_the_shares_of_a_book_grow_as_the_prices_show(text, tmp_path):
    quoted([(EX, 2)]).to_csv(path := tmp_path / "prices.csv")
    quoted([(EX, 2)])[: EX - 5].to_csv(past := tmp_path / "past.csv")
    book = pd.DataFrame({"asset": ["A"], "date": DAYS[0], "quantity": 10})

    def measured(prices, text):
        data = pv.read_panel(prices, events=listed(f"asset,date,split|{text}"))
        return pv.portfolio_risk(data, book, pv.Historical(window=20), 0.9)

    expected = measured(path, "A,@,2")
    np.testing.assert_allclose(measured(path, text).returns, expected.returns)
    pv.save(measured(past, text), tmp_path / "risk")
    pv.update(tmp_path / "risk", pv.read_panel(path))
    with pv.open_archive(tmp_path / "risk") as stored:
        np.testing.assert_allclose(stored.returns, expected.returns)
        np.testing.assert_allclose(stored.next_value_at_risk, expected.next_value_at_risk)


def test_shares_grow_by_a_split_that_the_prices_are_adjusted_for(tmp_path):
    quoted().to_csv(path := tmp_path / "prices.csv")

    def pnl(shares, events=None):
        book = pd.DataFrame({"asset": ["A"], "date": DAYS[0], "quantity": shares})
        data = pv.read_panel(path, events=events)
        return pv.portfolio_risk(data, book, pv.Historical(window=20), 0.9).returns[..., -5:]

    np.testing.assert_allclose(pnl(10, listed("asset,date,split|A,@,2")), pnl(20))


def test_real_splits_give_the_same_prices_with_every_ratio_inverted():
    prices = pv.read_prices(shared_file("data/sp500_unadjusted.csv.gz"))
    events = pd.read_csv(shared_file("data/sp500_events.csv.gz"), keep_default_na=False)
    inverted = events.assign(split_ratio=1 / events.split_ratio)
    np.testing.assert_allclose(pv.adjust_prices(prices, inverted), pv.adjust_prices(prices, events))
