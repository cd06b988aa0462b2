"""Totals are left out, and tickers that look like totals are not, in every reader."""

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar._cli.main import main
from tests.support import random_returns

TICKERS = ["SUM", "TOTAL", "ALL", "CASH", "NET", "SUMA", "TOTAL.PA", "Total Bond Market"]
each_ticker = pytest.mark.parametrize("ticker", TICKERS)


def lines(text, ticker=""):
    text = text.replace("D1", "2024-01-30").replace("D2", "2024-01-31").replace("@", ticker)
    return text.replace(" | ", "\n") + "\n"


def held(book):
    return list(zip(book.asset.values.tolist(), book.amount.values.tolist(), strict=True))


@each_ticker
@pytest.mark.parametrize(
    "text",
    [
        "Date,A,B,@ | D1,1.5,2.5,7.5 | D2,1.5,2.5,7.5",
        "Ticker,D1,D2 | A,1.5,1.5 | B,2.5,2.5 | @,7.5,7.5",
        "Ticker,D1,D2 | A,7.5,7.5 | @,7.5,7.5",
        "date,ticker,close | D1,A,1.5 | D2,A,1.5 | D1,B,2.5 | D2,B,2.5 | D2,@,7.5",
    ],
    ids=["wide", "transposed", "equal to the other", "listed on the last day"],
)
def test_a_ticker_keeps_its_prices(text, ticker, file):
    assert pv.read_prices(file(lines(text, ticker))).sel(asset=ticker)[-1] == 7.5


@pytest.mark.parametrize(
    "text",
    [
        "Ticker,D1,D2 | A,1.5,1.5 | B,2.5, | Total,4,1.5",
        "date,ticker,close | D1,A,1.5 | D2,A,1.5 | D1,B,2.5 | 2024-02-01,Total,5.5",
        "date,ticker,close | D1,A,1.5 | D1,B,2.5 | D2,A,1.5 | ,Total,9",
        "Date,A,B | D1,1.5,2.5 | D2,1.5, | SUM,3,2.5",
    ],
)
def test_a_total_of_prices_is_left_out_and_noted(text, file):
    prices = pv.read_prices(file(lines(text)))
    np.testing.assert_array_equal(prices, [[1.5, 1.5], [2.5, np.nan]])
    assert "passed over the" in prices.attrs["source"]


def test_a_total_of_each_date_is_a_series_and_keeps_its_last_price(file):
    text = "date,ticker,close | D1,A,1 | D1,B,2 | D1,Total,3 | D2,A,2 | D2,B,2 | D2,Total,4"
    assert pv.read_prices(file(lines(text))).sel(asset="Total").values.tolist() == [3, 4]


def test_a_ticker_without_its_date_is_no_total(file):
    with pytest.raises(pv.InputError, match="line 3: a row has values but no date"):
        pv.read_prices(file(lines("date,ticker,close | D1,A,1.5 | ,SUM,2.5 | D2,A,1.5")))


@each_ticker
def test_a_ticker_keeps_its_row_in_the_other_tables(ticker, file):
    facts = file(lines("ticker,sector,cap | A,Oil,5 | @,Cement,5", ticker), "facts.csv")
    prices = pv.read_prices(file(lines("Date,A,@ | D1,10,10 | D2,10,5", ticker)), metadata=facts)
    assert prices.sector.values.tolist() == ["Oil", "Cement"]
    events = file(lines("asset,date,dividend,split | A,D2,0.1,1 | @,D2,,2", ticker), "events.csv")
    assert pv.adjust_prices(prices, events).sel(asset=ticker)[0] == 5
    calendar = file(lines("asset,date,timing | A,D2,BMO | @,D2,", ticker))
    assert pv.read_announcements(calendar).asset.tolist() == ["A", ticker]
    forecasts = file(lines("asset,date,pnl,var99 | A,D1,1,2 | @,D1,1,2", ticker))
    assert pv.read_forecasts(forecasts, unit="USD").asset.values.tolist() == ["A", ticker]


@pytest.mark.parametrize("row", ["SUM,Summit,", "SUM,Total,"])
def test_a_ticker_that_lacks_a_fact_keeps_the_others(row, file):
    facts = file(lines(f"ticker,name,sector | A,Alder,Oil | {row}"), "facts.csv")
    prices = pv.read_prices(file(lines("Date,A,SUM | D1,1.5,2.5")), metadata=facts)
    assert prices["name"].values.tolist() == ["Alder", row.split(",")[1]]


@pytest.mark.parametrize("total", ["Total,,4,4", ",Total,4,4", "A,SUM,,"])
def test_a_total_below_forecasts_is_left_out(total, file):
    path = file(lines(f"asset,date,pnl,var99 | A,D1,1,2 | A,D2,3,2 | {total}"))
    assert pv.read_forecasts(path, unit="USD").returns.values.tolist() == [[1, 3]]


@pytest.mark.parametrize(("date", "desks"), [("2024-01-02", 3), ("45293", 3), ("", 2)])
def test_a_last_row_named_total_is_kept_if_it_has_a_date(date, desks, file):
    path = file(lines(f"date,desk,pnl,var99 | 45293,a,1,5 | 45293,b,2,5 | {date},total,3,8"))
    assert pv.read_forecasts(path, unit="USD").sizes["asset"] == desks


@each_ticker
@pytest.mark.parametrize("amounts", [[1e6, 1e6, 1e6], [1e6, 2e6, 1e6]])
def test_a_dataframe_keeps_every_row(amounts, ticker):
    returns = random_returns().assign_coords(asset=["A", ticker, "B"])
    frame = pd.DataFrame({"asset": returns.asset, "amount": amounts, "sector": ["x", None, "y"]})
    for book in (frame, frame.iloc[[0, 2, 1]], frame.drop(columns="sector")):
        risk = pv.portfolio_risk(returns, book, "hs250")
        assert risk.amount.sel(position=returns.asset.values).values.ravel().tolist() == amounts


@pytest.mark.parametrize(
    ("asset", "amount", "message"),
    [
        ("Total", 3, "Total"),
        (None, 3, "row 3: the asset is missing"),
        ("Bank of New York Mellon", None, "row 3: the amount is missing"),
        ("(in thousands)", None, "row 3: the amount is missing"),
    ],
)
def test_a_dataframe_has_no_totals_or_small_print(asset, amount, message):
    frame = pd.DataFrame({"asset": ["A0", "A1", asset], "amount": [1, 2, amount], "lot": "x"})
    with pytest.raises(pv.InputError, match=message):
        pv.portfolio_risk(random_returns(), frame, "hs250")


def test_a_dataframe_of_events_has_no_footer():
    events = pd.DataFrame({"asset": ["A0", "Total"], "date": ["2001-06-01", None], "dividend": 1})
    with pytest.raises(pv.InputError, match="row 2: the date is missing"):
        pv.adjust_prices(100 + random_returns(), events)


@each_ticker
@pytest.mark.parametrize(
    "text",
    [
        "asset,amount | A,5 | @,7 | B,6",
        "asset,amount | A,5 | @,7 | B,6 | Total,18",
        "asset,qty,price,amount | A,7,1,7 | @,1,7,7",
        "date,asset,amount | D1,A,7 | D1,@,7 | D2,A,6 | D2,@,7",
        "date,A,B,@,Total | D1,5,6,7,18",
        "asset,D1 | A,5 | B,6 | @,7",
    ],
)
def test_a_ticker_that_adds_nothing_up_is_a_position(text, ticker, file):
    book = pv.read_book(file(lines(text, ticker)))
    assert held(book).count((ticker, 7)) == text.count("@")
    assert set(book.kind.values) == {"amount"}
    assert "Total" not in book.asset


DOUBTFUL = {
    "equal weights": ("asset,amount | A,5 | SUM,5 | B,5", "SUM", 3),
    "one position": ("asset,amount | A,5 | Total,5", "Total", 2),
    "a company's name": ("asset,amount | A,5 | Total SA,5 | B,6", "Total SA", 3),
    "round amounts": ("asset,amount | A,5 | B,5 | SUM,10", "SUM", 3),
    "amid the positions": ("asset,amount | A,5 | B,5 | TOTAL,10 | C,4", "TOTAL", 4),
    "no sector": ("asset,sector,amount | A,x,5 | B,y,6 | SUM,,7", "SUM", 3),
    "equal weights, no sector": ("asset,sector,amount | A,x,5 | SUM,,5 | B,y,5", "SUM", 3),
    "round amounts, no sector": ("asset,sector,amount | A,x,5 | B,x,5 | SUM,,10 | C,y,5", "SUM", 4),
    "funds": ("asset,amount | Total Stock,30 | Total World,20 | Total Bond,50", "Total Bond", 3),
    "a round company": ("asset,amount | A,5 | B,5 | Total SA,10 | C,7", "Total SA", 4),
    "no subtotals": ("asset,amount | A,5 | Total SA,5 | B,6 | C,7", "Total SA", 4),
    "dates down": ("date,A,SUM | D1,5,5", "SUM", 2),
    "dates across": ("asset,D1 | A,5 | SUM,5", "SUM", 2),
}


@pytest.mark.parametrize(("text", "name", "count"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_a_row_that_may_be_either_is_refused_until_settled(text, name, count, file):
    path = file(lines(text))
    with pytest.raises(pv.InputError, match=f"skip_where=.*'asset'.*not_totals=..{name}"):
        pv.read_book(path)
    assert pv.read_book(path, not_totals=[name]).sizes["row"] == count
    assert pv.read_book(path, skip_where={"asset": name}).sizes["row"] == count - 1


def test_a_real_total_counts_the_ticker_that_was_kept(file):
    path = file(lines("asset,amount | A,5 | SUM,5 | B,5 | Total,15"))
    assert held(pv.read_book(path, not_totals="SUM")) == [("A", 5), ("SUM", 5), ("B", 5)]


@pytest.mark.parametrize(
    "text",
    [
        "asset,amount | A,5 | B,6 | TOTAL,11",
        "asset,qty,amount | A,1,5 | B,1,6 | SUM,,11",
        "desk,asset,amount | x,A,5 | ,Total,5 | y,B,6 | ,Total,6",
        "asset,amount | A,5 | B,6 | Total Portfolio,11",
        "date,A,B | D1,5,6 | Total,5,6 | Source: a vendor",
    ],
)
def test_a_clear_total_is_left_out(text, file):
    assert held(pv.read_book(file(lines(text)))) == [("A", 5), ("B", 6)]


@pytest.mark.parametrize(
    ("text", "assets"),
    [
        ("asset,amount | A,5 | Total Oil,5 | B,6 | C,7 | Total Banks,13", ["A", "B", "C"]),
        ("asset,amount | A,5.25 | B,6.13 | Total Equities,11.38", ["A", "B"]),
        ("asset,qty,amount | A,1,5.25 | B,2,6.13 | Total Equities,3,11.38", ["A", "B"]),
        ("asset,qty,amount | A,1,5.25 | B,2,6.13 | Total SA,4,11.38", ["A", "B", "Total SA"]),
        ("asset,amount | A,5.25 | B,6.13 | Total SA,11.49", ["A", "B", "Total SA"]),
        ("asset,amount | A,5 | B,-6 | Total,11", ["A", "B"]),
        ("asset,name,amount | A,a,5 | ,Cash,5 | Total,x,10", ["A", "Cash"]),
        ("book,asset,amount | Total,A,5 | Total,B,6 | Total,C,11", ["A", "B", "C"]),
        ("asset,name,qty,amount | A,a,1,5 | ,Total SA,4,7", ["A", "Total SA"]),
        ("asset,qty,amount | A,1,5 | TOTAL,1,7 | B,1,6 | TOTAL,,18", ["A", "TOTAL", "B"]),
    ],
)
def test_the_other_rows_and_columns_tell_a_total_from_a_position(text, assets, file):
    assert pv.read_book(file(lines(text))).asset.values.tolist() == assets


def test_the_command_names_the_flag_that_keeps_a_ticker(file, capsys):
    prices = 100 * np.exp(random_returns().cumsum("time").assign_coords(asset=["A", "SUM", "B"]))
    words = ["stress", str(file(prices.T.to_pandas().to_csv())), "--shock", "SUM=-10%"]
    words += ["--positions", str(file(lines(DOUBTFUL["equal weights"][0]), "book.csv"))]
    assert main(words) == 1
    assert "--positions-not-totals 'SUM'" in capsys.readouterr().err
    assert main([*words, "--positions-not-totals", "SUM"]) == 0
    assert "Read 3 rows" in capsys.readouterr().err
