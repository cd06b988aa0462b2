"""The terms of options in files of holdings."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import panelvar as pv
from panelvar._files.holdings.books import book_of
from tests.files.test_books import lines

PUT = {"asset": "AAPL", "kind": "option", "put_call": "put", "strike": 187.5, "quantity": -10}
PUT |= {"expiry": pd.Timestamp("2025-03-21"), "multiplier": 100}
HEAD, ROW = "Symbol,Put/Call,Strike,Expiry,Qty,Multiplier", "AAPL,P,187.5,2025-03-21,-10,100"
OCC = "AAPL  250321P00187500"
BY_VOLATILITY, BY_PRICE = {"implied_volatility": 0.25}, {"price": 3.4}

READ = {
    "a fraction": (f"{HEAD},implied_volatility | {ROW},0.25", BY_VOLATILITY),
    "a per cent sign": (f"{HEAD},Implied Vol. | {ROW},25%", BY_VOLATILITY),
    "a bare 25": (f"{HEAD},IV | {ROW},25", BY_VOLATILITY),
    "a header in per cent": (f"{HEAD},IV (%) | {ROW},2.5", {"implied_volatility": 0.025}),
    "a high volatility": (f"{HEAD},Vol | {ROW},1.4", {"implied_volatility": 1.4}),
    "a volume": (f"{HEAD},Vol,Last | {ROW},25,3.4", {"implied_volatility": np.nan}),
    "no volatility": (f"{HEAD},IV,Mark | {ROW},0,3.4", {"implied_volatility": np.nan}),
    "a credit": (f"{HEAD},Premium | {ROW},-3.4", BY_PRICE),
    "pence": (f"{HEAD},Currency,Price,Value | {ROW},GBP,3.4,-34", BY_PRICE),
    "a premium": (f"{HEAD},Premium | {ROW},3.4", BY_PRICE),
    "its own price": (f"{HEAD},Price,Option Price | {ROW},190,3.4", BY_PRICE),
    "a contract's price by its header": (f"{HEAD},Price per Contract | {ROW},340", BY_PRICE),
    "and by its value": (f"{HEAD},Price,Value | {ROW},340,-3400", BY_PRICE),
    "a unit's price by its value": (f"{HEAD},Price,Value | {ROW},3.4,-3400", BY_PRICE),
    "with Greeks": (f"{HEAD},Price,Delta,Vega,Theta | {ROW},3.4,-0.4,0.2,-0.1", BY_PRICE),
    "all the terms": (
        f"{HEAD},IV,Rate,dividend_yield,Style,Vol Index | {ROW},0.25,4.5,0.005,A,VXAPL",
        {"rate": 0.045, "dividend_yield": 0.005, "exercise": "american"}
        | {"volatility_series": "VXAPL"},
    ),
    "a type and a maturity": (
        "Underlying,Type,Strike Price,Maturity,Side,Contracts,Contract Size,Price | "
        "AAPL,P,$187.50,21-Mar-25,Sell,10,100,3.4",
        BY_PRICE,
    ),
    "a symbol beside the ticker": (f"Ticker,OCC Symbol,Qty,IV | AAPL,{OCC},-10,25%", BY_VOLATILITY),
    "its last day of trading": (f"Symbol,Expiry,Qty,Last | {OCC},2025-03-20,-10,3.4", BY_PRICE),
    "a weekly": ("Symbol,Qty,Price | SPXW250321P00187500,-10,3.4", {"asset": "SPX"}),
    "another underlying": (f"Symbol,Underlying,Qty,Last | {OCC},A.O,-10,3.4", {"asset": "A.O"}),
} | {
    symbol: (f"Symbol,Quantity,Last Price,Market Value | {symbol},-10,3.4,-3400", BY_PRICE)
    for symbol in (
        *(
            OCC,
            OCC.replace(" ", ""),
            OCC.replace(" ", "\xa0"),
            "O:AAPL250321P00187500",
            " -AAPL250321P187.5",
        ),
        *("AAPL 03/21/2025 187.50 P", "AAPL 21MAR25 187.5 P", "AAPL US 03/21/25 P187.5 Equity"),
    )
}


def terms(book, names):
    row = book.to_dataframe().iloc[0]
    return pd.Series({name: row[name] for name in names}, dtype=object)


@pytest.mark.parametrize(("text", "expected"), READ.values(), ids=READ)
def test_the_terms_of_an_option_are_read(file, text, expected):
    path, expected = file(lines(text)), pd.Series(PUT | expected, dtype=object)
    for book in (pv.read_book(path), book_of(pd.read_csv(path))):
        pd.testing.assert_series_equal(terms(book, expected.index), expected)


def test_other_rows_have_no_terms(file):
    text = f"Symbol,Qty,Price,IV,Style | IBM,5,150,20%,Value | {OCC},1,3.4,25%,American"
    book = pv.read_book(file(lines(text)))
    assert book.kind.values.tolist() == ["quantity", "option"]
    assert book.implied_volatility.isnull().values.tolist() == [True, False]
    assert book.exercise.values.tolist() == ["", "american"]


UNCLEAR = {
    f"{HEAD},IV | {ROW},7": "fraction or in per cent",
    f"{HEAD},IV | {ROW},25 | {ROW},0.3": "fraction or in per cent",
    f"{HEAD},IV % | {ROW},0.25": "fraction or in per cent",
    f"{HEAD},IV,Rate | {ROW},0.25,0.5": "'Rate' may be a fraction",
    f"{HEAD},IV,Rate (%) | {ROW},0.25,0.045": "may be a fraction",
    f"{HEAD},IV,Rate,Dividend Yield | {ROW},25,4.5,0.03": "'Dividend Yield' may be a fraction",
    f"{HEAD},IV,Rate,Dividend Yield | {ROW},25,0.1,2.1": "'Rate' may be a fraction",
    f"{HEAD},IV | {ROW},-0.25": "negative",
    f"{HEAD},IV,Exercise | {ROW},0.25,Bermudan": "European or American",
    f"{HEAD},IV | {ROW.replace('2025-03-21', 'Mar25')},0.25": "the day of an option's expiry",
    f"{HEAD},IV | {ROW.replace('2025-03-21', '03/04/2025')},0.25": "day first",
    f"{HEAD},IV | {ROW.replace('2025-03-21', '')},0.25": "'expiry'",
    f"{HEAD},Purchase Date,Price | {ROW},2024-01-05,3.4": "'implied_volatility'",
    f"{HEAD},Price | {ROW},": "'implied_volatility'",
    f"Symbol,Underlying,Strike,Qty,Multiplier,IV | {OCC},AAPL,190,1,100,0.25": "another strike",
    f"Symbol,Expiry,Qty,IV | {OCC},2025-06-20,1,0.25": "another expiry",
    f"{HEAD},IV,Currency,Rate | {ROW},0.25,USD,1 | {ROW},0.25,USD,1": "or an exchange rate",
    "Symbol,Right,Strike,Expiry,Qty,Price,Value | A,P,9,2025-03-21,2,340,680": "'multiplier'",
}


@pytest.mark.parametrize(("text", "message"), UNCLEAR.items())
def test_unclear_terms_are_refused_unless_there_is_a_delta(file, text, message):
    with pytest.raises(pv.InputError, match=f"line 2.*{message}"):
        pv.read_book(file(lines(text)))
    header, *rows = text.split(" | ")
    with_delta = " | ".join([f"{header},Delta", *(f"{row},-0.4" for row in rows)])
    book = pv.read_book(file(lines(with_delta)))
    assert "strike" not in book
    assert (book.delta == -0.4).all()


@pytest.mark.parametrize("price", [190, 340, 45, 0])
def test_a_price_that_cannot_go_with_the_delta_is_passed_over(file, price):
    assert "strike" not in pv.read_book(file(lines(f"{HEAD},Delta,Price | {ROW},-0.1,{price}")))


def test_a_symbol_must_have_its_columns_side(file):
    with pytest.raises(pv.InputError, match="another strike or side"):
        pv.read_book(file(lines(f"Symbol,Put/Call,Qty,IV | {OCC},Call,1,0.25")))


def test_an_adjusted_contract_needs_its_multiplier(file):
    path = file(lines("Symbol,Underlying,Qty,Price | AAPL1 250321P00187500,AAPL,1,3.4"))
    with pytest.raises(pv.InputError, match="'multiplier'"):
        pv.read_book(path)
    assert pv.read_book(path, multiplier={"AAPL": 150}).multiplier.item() == 150


def test_a_contracts_price_beside_a_delta_is_not_taken_for_pence(file):
    text = "Symbol,Put/Call,Qty,Multiplier,Delta,Price,Value | A,P,-1,100,-0.3,200,-200"
    book = pv.read_book(file(lines(text)))
    assert book.price.item() == 2
    assert "price_scale" not in book


def test_a_spreadsheets_dates_and_per_cents(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append([*HEAD.split(","), "IV", "Rate"])
    workbook.active.append(["AAPL", "P", 187.5, PUT["expiry"], -10, 100, 0.25, 0.045])
    for cell in ("G2", "H2"):
        workbook.active[cell].number_format = "0.0%"
    workbook.save(tmp_path / "book.xlsx")
    expected = pd.Series(PUT | BY_VOLATILITY | {"rate": 0.045}, dtype=object)
    found = terms(pv.read_book(tmp_path / "book.xlsx"), expected.index)
    pd.testing.assert_series_equal(found, expected)
