"""Files of holdings in the layouts of brokers, issuers, custodians and risk systems."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar import read_book
from tests.support import random_returns, shared_file

PAIR = {"AAA": 5000, "BBB": 4000}
HEDGED = {"AAA": 5000, "BBB": -4000}


def lines(text):
    return text.replace(" | ", "\n") + "\n"


def amounts(book):
    return book.amount.to_series().groupby(book.asset.values).sum(min_count=1).to_dict()


READ = {
    "side": ("symbol,Side,value | AAA,Long,5000 | BBB,Short,4000", HEDGED),
    "side and sign": ("symbol,L/S,value | AAA,L,5000 | BBB,S,-4000", HEDGED),
    "side as number": ("symbol,sign,value | AAA,1,5000 | BBB,-1,4000", HEDGED),
    "side under position": ("symbol,Position,value | AAA,long,5000 | BBB,short,4000", HEDGED),
    "sign of quantity": ("symbol,qty,value | AAA,100,5000 | BBB,-200,4000", HEDGED),
    "short flag": ("symbol,value,is_short | AAA,5000,False | BBB,4000,True", HEDGED),
    "two columns": ("symbol,Long Value,Short Value | AAA,5000, | BBB,,4000", HEDGED),
    "parentheses": ('Symbol,Mkt Val (Market Value) | AAA,"$5,000.00" | BBB,"($4,000.00)"', HEDGED),
    "short section": (
        "Ticker,Shares,Value | Long positions,, | AAA,10,5000 | Total,,5000 | "
        "Securities sold short,, | BBB,20,4000 | Total,,4000",
        HEDGED,
    ),
    "holding period": ("symbol,value,Term | AAA,5000,Long | BBB,4000,Short", PAIR),
    "thousands": ("ticker,MV (USD 000s) | AAA,5 | BBB,4", PAIR),
    "millions": ("ticker,Exposure ($mm) | AAA,0.005 | BBB,0.004", PAIR),
    "german thousands": ("WKN;Kurswert in TEUR | AAA;5,0 | BBB;4,0", PAIR),
    "thousands in the title": ("Holdings | (in thousands) | ticker,value | AAA,5 | BBB,4", PAIR),
    "row of units": ("ticker,value | ,(thousands) | AAA,5 | BBB,4", PAIR),
    "funds": ("fund,amount | AAA,5000 | BBB,4000", PAIR),
    "lots": (
        "symbol,trade date,amount | AAA,2024-01-15,2000 | BBB,2024-02-15,4000 | "
        "AAA,2024-03-15,3000",
        PAIR,
    ),
    "german": (
        "Depotübersicht | Bezeichnung;ISIN;Stück;Kurs;Kurswert | Erle AG;AAA;100;50,00;5.000,00 | "
        "Birke SE;BBB;200;20,00;4.000,00 | Summe;;;;9.000,00",
        PAIR,
    ),
    "french": (
        "Libellé;Code;Quantité;Cours;Valorisation | A;AAA;100;50;5 000 | B;BBB;200;20;4 000",
        PAIR,
    ),
    "chinese": (
        "证券代码,证券名称,持仓数量,现价,市值 | AAA,甲,100,50,5000 | BBB,乙,200,20,4000",
        PAIR,
    ),
    "amount counts shares": (
        "Product,Symbol/ISIN,Amount,Closing,Local value,Value in EUR | "
        "A,AAA,100,55.00,USD 5500.00,5000.00 | B,BBB,200,20.00,EUR 4000.00,4000.00",
        PAIR,
    ),
    "base beside local": (
        "Security ID,Ccy,Market Value (Local),Market Value (Base) | AAA,JPY,740000,5000 | "
        "BBB,USD,4000,4000",
        PAIR,
    ),
    "subtotals": (
        "sector,ticker,value | Energy,AAA,5000 | Energy Total,,5000 | Banks,BBB,4000 | "
        "Banks Total,,4000 | Grand Total,,9000",
        PAIR,
    ),
    "every column summed": (
        "ticker,qty,price,value | AAA,100,50,5000 | BBB,200,20,4000 | Total,300,70,9000",
        PAIR,
    ),
    "total on top": ("ticker,shares,value | Total,,9000 | AAA,1,5000 | BBB,2,4000", PAIR),
    "total with no name": ("ticker,value | AAA,5000 | BBB,4000 | ,9000", PAIR),
    "a company called total": (
        "ticker,name,value | AAA,Alder,50 | BND,Total Bond Market,50 | TOTAL,Total SA,70",
        {"AAA": 50, "BND": 50, "TOTAL": 70},
    ),
    "small print": (
        "Fund Name:,Sample | As of,15-Mar-2024 |  | Name,Ticker,Weight,Market Value | "
        'A,AAA,55.6,5000 | B,BBB,44.4,4000 |  | "Past performance is no guide, at all." | '
        "Holdings may change at any time, and are no advice | Date downloaded 03/15/2024",
        PAIR,
    ),
    "two kinds of section": (
        "Stocks | Symbol,Quantity,Price,Value | AAA,100,50,5000 |  | Bonds | "
        "CUSIP,Coupon,Par,Price,Market Value | BBB,4.5,5000,80,4000",
        PAIR,
    ),
    "tagged statement": (
        "Statement,Header,Field Name,Field Value | Statement,Data,Title,Activity | "
        "Open Positions,Header,Asset Category,Currency,Symbol,Quantity,Mult,Close Price,Value | "
        "Open Positions,Data,Stocks,USD,AAA,100,1,50,5000 | "
        "Open Positions,Data,Stocks,USD,BBB,-200,1,20,-4000 | "
        "Open Positions,Total,Stocks,USD,,,,,1000 | "
        "Trades,Header,Symbol,Quantity,Proceeds,Comm/Fee | Trades,Data,AAA,5,-250,-1",
        HEDGED,
    ),
    "pence": (
        "Code,Units held,Price (pence),Value (£) | AAA,100,5000,5000 | BBB,200,2000,4000",
        PAIR,
    ),
    "an option's own symbol": (
        "Symbol,Quantity,Last Price,Current Value | AAA,100,50,5000 | -AAA240621P45,-2,,-300",
        {"AAA": 5000, "-AAA240621P45": -300},
    ),
    "future by notional": (
        "Ticker,Asset Class,Market Value,Notional Value,Quantity | AAA,Equity,5000,5000,10 | "
        "BBB,Futures,12,4000,-2",
        HEDGED,
    ),
    "dates across": ("asset,2024-03-14 | AAA,5000 | BBB,4000 | Total,9000", PAIR),
    "dates down, in thousands": ("Holdings (in thousands) | day,AAA,BBB | 14 Mar 2024,5,4", PAIR),
    "dates last": ("AAA;BBB;Datum | 5.000,00;4.000,00;14.03.2024 | Quelle: Depotbank", PAIR),
    "tickers that are headers": (
        ",VAL,DAY,SYM,KO | 2024-03-14,5000,4000,30,2",
        {"VAL": 5000, "DAY": 4000, "SYM": 30, "KO": 2},
    ),
    "units under tickers": ("date,AAA,BBB | ,(000s),(000s) | 2024-03-14,5,4", PAIR),
    "unnamed dates": (",AAA,VAL,Other | 2024-03-14,5,4,3", {"AAA": 5, "VAL": 4, "Other": 3}),
    "tickers before dates": ("SYM,VAL,KO,date | 5,4,3,2024-03-14", {"SYM": 5, "VAL": 4, "KO": 3}),
    "a header as R writes it": ("AAA,BBB | 2024-03-14,5000.0,4000.0", PAIR),
    "serial dates": ("date,AAA,BBB | 45365,5000,4000", PAIR),
    "dated title and footer": (
        "As of,2024-03-15 | asset,20240314 | AAA,5000 | BBB,4000 | Printed,2024-03-15",
        PAIR,
    ),
    "koruna": ("asset,amount | AAA,5 000 Kč | BBB,4 000 Kč | Total,9 000 Kč", PAIR),
    "commas in numbers and small print": (
        "ticker;name;value | AAA;A;2500,00 | AAA;A;2500,00 | BBB;B;4000,00 | Source: a bank, 2024",
        PAIR,
    ),
    "a net total": ("symbol,side,value | AAA,L,5000 | BBB,S,4000 | ,,1000", HEDGED),
    "money under position": ("symbol,Position | AAA,$5000 | BBB,$4000", PAIR),
    "an unreadable price": ("symbol,qty,price,value | AAA,1,x,5000 | BBB,1,4000,4000", PAIR),
    "an option sold": (
        "Symbol,Quantity,Value | AAA,100,5000 | AAA240621P45,-2,300",
        {"AAA": 5000, "AAA240621P45": -300},
    ),
    "a rate explains the value": (
        "symbol,qty,price,fx rate,value | AAA,100,100,0.5,5000 | BBB,100,80,2,4000",
        PAIR,
    ),
    "pandas series": (",amount | AAA,5000 | BBB,4000", PAIR),
}


@pytest.mark.parametrize(("text", "expected"), READ.values(), ids=READ)
def test_each_kind_of_file_gives_its_amounts(file, text, expected):
    book = read_book(file(lines(text)))
    assert amounts(book) == pytest.approx(expected)
    assert set(book.portfolio.values) == {"portfolio"}


SETTLED = {
    "position": ("symbol,Position | AAA,5000 | BBB,4000", "'Position' may count shares",
                 {"columns": {"position": "amount"}}, PAIR),
    "unnamed side": ("symbol,flag,value | AAA,L,5000 | BBB,S,4000", "'flag' may mark short",
                     {"columns": {"flag": "side"}}, HEDGED),
    "contradiction": ("symbol,side,value | AAA,long,5000 | BBB,long,-4000", "line 3: 'side' contra",
                      {"columns": {"side": "label"}}, HEDGED),
    "bare long and short": ("symbol,Long,Short | AAA,5000,0 | BBB,0,4000", "'Long', 'Short'",
                            {"columns": {"Long": "amount", "Short": "short_amount"}}, HEDGED),
    "factor": ("symbol,value,Pool Factor | AAA,5000,0.5 | BBB,4000,1", "'Pool Factor' may change",
               {"columns": {"Pool Factor": "label"}}, PAIR),
    "put": ("cusip,value,putCall | AAA,5000, | BBB,4000, | AAA,900,Put", "line 4: 'putCall' marks",
            {"skip_where": {"putCall": "put"}}, PAIR),
    "closed": ("symbol,value,status | AAA,5000,open | BBB,4000,open | CCC,1,Closed", "Closed under",
               {"skip_where": {"status": ["Closed"]}}, PAIR),
    "lots under sums": ("level,symbol,value | Summary,AAA,5000 | Lot,AAA,3000 | Summary,BBB,4000",
                        "Lot under 'level'", {"skip_where": {"level": "Lot"}}, PAIR),
    "unstated thousands": ("symbol,qty,price,value | AAA,100,50,5 | BBB,200,20,4",
                           "'value' is .* but 'qty' times 'price'", {"scale": 1000}, PAIR),
    "old filing": ("cusip,value,sshPrnamt | AAA,5,100 | BBB,4,200", "in thousands",
                   {"scale": 1000}, PAIR),
    "weights": ("ticker,Weight (%) | AAA,50 | BBB,40", "for weights",
                {"value_column": "Weight (%)", "scale": 100}, PAIR),
    "lots or books": ("symbol,trade_date,value | AAA,2024-01-15,2000 | AAA,2024-01-16,3000",
                      "'trade_date'. They may be lots", {"columns": {"trade_date": "label"}},
                      {"AAA": 5000}),
    "quarters": ("symbol,quarter,value | AAA,2023Q3,2000 | AAA,2023Q4,5000", "under 'quarter'",
                 {"skip_where": {"quarter": "2023Q3"}}, {"AAA": 5000}),
    "dates of lots": ("symbol,date,cost,value | AAA,2024-01-15,1,5000 | BBB,2024-01-16,1,4000",
                      "those of lots", {"columns": {"date": "label"}}, PAIR),
    "shared ticker": ("ticker,name,isin,value | X,Alder,AAA,5000 | X,Aspen,BBB,4000",
                      "X stands for more than one", {"asset_column": "isin"}, PAIR),
    "top holdings first": ("ticker,value | AAA,5000 |  | sym,qty,value | AAA,1,5000 | BBB,1,4000",
                           "second table", {"skip_rows": 3}, PAIR),
    "portfolios across": ("asset,North,South | AAA,2000,3000 | BBB,4000,0", "no column for amounts",
                          {"layout": "wide"}, PAIR),
    "two values": ("ticker,Value EUR,Value USD | AAA,1,5000 | BBB,2,4000", "more than one column",
                   {"value_column": "Value USD"}, PAIR),
}  # fmt: skip


@pytest.mark.parametrize(("text", "refusal", "options", "expected"), SETTLED.values(), ids=SETTLED)
def test_what_is_unclear_is_refused_by_name_until_settled(file, text, refusal, options, expected):
    path = file(lines(text))
    with pytest.raises(pv.InputError, match=refusal):
        read_book(path)
    assert amounts(read_book(path, **options)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("asset,amount | A,$100.50 | B,¥9000", {}, "mixes currencies"),
        ("asset,type,qty,price,value | A,Future,2,5000,0", {}, "line 2: a future"),
        ("asset,amount,Category | A,10,Stock | A,11,Option", {}, "line 3: 'Category' marks"),
        ("Symbol,Description,Value | A,ALDER,9 | A,PUT ALDER 45,1", {}, "'Description' marks"),
        ("asset,qty,expiry | A,10, | A,2,2024-06-21", {}, "line 3: 'expiry' marks"),
        ("asset,type,qty | A,Future,2", {}, "'multiplier'"),
        ("asset,qty,delta,put_call | A,2,0.4,P", {}, "0 to -1 for a put"),
        ("asset,amount,delta | A,200,0.4", {}, "needs a quantity"),
        ("asset,qty,delta,vega | A,2,0.4,11", {}, "'vega' may change"),
        ("asset,qty,value | A,-1,5 | B,1,-5", {}, "differ in sign"),
        ("asset,side,value | A,long,5 | B,flat,5", {}, "line 3: 'flat' under 'side'"),
        ("asset,amount | A,1,000 | B,5", {}, "line 2 has 3 fields"),
        ("date,A,B | 2024-01-15,1,2 | 2024-01-16,1,", {}, "line 3: the amount is missing under B"),
        ("date,A,B | 2024-01-15,1,2 | today,1,3", {}, "line 3: 'today' under 'date' is not"),
        ("date,A,B | 2024-01-15,1,2 | 2024-01-15,1,2", {}, "line 3: a date.* is repeated"),
        ("date,A,B | 2024-01-15,x,2 | 2024-01-16,1,2", {}, "line 2: 'x' under 'A' is not"),
        ("date,A,B | 2024-01-15,$1,€2", {}, "mixes currencies"),
        ("date,A,B | ,(USD),(EUR) | 2024-01-15,1,2", {}, "mixes currencies or units"),
        ("date,A,B | ,%,% | 2024-01-15,40,60", {}, "in per cent"),
        ("date,A,B | 15.01.2024,1.250,2.500", {}, "is ambiguous"),
        ("asset,2024-01-15 | A,1 | B,x", {}, "line 3: 'x' under"),
        ("date,A,B | 2024-01-15,40%,60%", {}, "in per cent"),
        ("date,A,B | 2024-01-15,1,2", {"skip_where": {"date": "x"}}, "only assets can be left"),
        ("date,Open,High,Low,Close | 2024-01-15,1,2,1,2", {}, "no column for amounts"),
        ("asset,amount", {}, "no positions"),
        ("asset,amount | A,40% | B,60%", {}, "in per cent under 'amount'"),
        ("asset,value,short value | A,5,2", {}, "may or may not be net of"),
        ("asset,amount,unit | A,5,thousands", {}, "gives the unit 'thousands'"),
        ("asset,amount,currency | A,5,EUR | A,4,GBP", {}, "A more than one currency"),
        ("asset,local value | A,5", {}, "no column says which"),
        ("fund,ticker,value | F,A,5 | G,B,4", {}, "may be a holding or its owner"),
        ("date,A,B,note | 2024-01-15,1,2,x", {}, "take out any other"),
        ("asset,amount | A,1", {"columns": {"side": "side"}}, "no column 'side'"),
        ("asset,amount | A,1", {"columns": {"amount": "money"}}, "must be one of"),
        ("asset,amount | A,1", {"scale": -1}, "positive number"),
    ],
)
def test_a_faulty_book_is_refused(file, text, options, message):
    with pytest.raises(pv.InputError, match=message):
        read_book(file(lines(text)), **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("desk,book,asset,amount | A,Main,X,1 | B,Main,X,-1", ["A/Main", "B/Main"]),
        ("asset,amount,book,desk | X,1,Main,A | X,-1,Main,B", ["A/Main", "B/Main"]),
        ("desk,book,asset,amount | A,One,X,1 | B,Two,X,-1", ["One", "Two"]),
        ("desk,asset,amount | A,X,1 | B,X,-1 | b,Y,1 | ,Y,1", ["A", "B", "B", "(none)"]),
        ("portfolio,desk,asset,amount | F,A,X,1 | F,B,X,-1", ["F", "F"]),
        ("measurer,asset,amount | A,X,1 | B,X,1", ["portfolio", "portfolio"]),
        ("portfolio,strategy,asset,amount | P,a,X,1 | P,b,X,1", ["P", "P"]),
        ("portfolio,asset,amount | Main,X,1 | MAIN,Y,1", ["Main", "Main"]),
        ("portfolio,asset,amount | Main,X,1 | Main.,Y,1 | Ｍａｉｎ,Z,1", ["Main"] * 3),
        ("Account Number,Symbol,Value | 01,X,1 | 02,X,1", ["01", "02"]),
        ("IRA ...123 | Symbol,Value | X,1 |  | Joint ...456 | Symbol,Value | X,2",
         ["IRA ...123", "Joint ...456"]),
    ],
)  # fmt: skip
def test_owners_are_kept_apart(file, text, expected):
    assert read_book(file(lines(text))).portfolio.values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "owners"),
    [
        ("desk,portfolio,asset,amount | A,Main,X,1 | B,Main,X,1", "desk/portfolio"),
        ("book,desk,asset,amount | Main,A,X,1 | Main,B,X,1", "desk/book"),
    ],
)
def test_two_columns_that_name_a_portfolio_are_told_as_one(file, text, owners):
    used = read_book(file(lines(text))).columns_used
    assert used == f"portfolio: {owners}; asset: asset; amount: amount"


def test_desks_are_portfolios_and_still_make_a_hierarchy(file):
    path = file(lines("Desk,asset,amount | A,A0,100 | B,A0,-100 | B,A1,50 | ,A2,20"))
    held = pv.read_positions(path)
    assert held.sel(portfolio=["A", "B"], asset="A0").values.tolist() == [100, -100]
    as_desks, as_one_book = (
        pv.portfolio_risk(random_returns(), read_book(path, **options), "hs250", hierarchy="desk")
        for options in ({}, {"columns": {"Desk": "label"}})
    )
    assert as_desks.asset.values.tolist() == ["total", "(none)", "A", "B"]
    assert as_desks.equals(as_one_book)


def test_a_desk_without_rows_on_a_date_stays_as_a_portfolio_and_closes_as_a_node(file):
    text = "date,desk,asset,amount | 2001-06-01,A,A0,1 | 2001-06-01,B,A1,2 | 2001-07-02,A,A0,4"
    book = read_book(file(lines(text)))
    for hierarchy, held in ((None, 6), ("desk", 4)):
        risk = pv.portfolio_risk(random_returns(), book, "hs250", hierarchy=hierarchy)
        assert risk.amount.sel(asset=["A", "B"] if hierarchy is None else "total").sum() == held


@pytest.mark.parametrize("owner", ["desk", "account"])
def test_a_hierarchy_of_portfolios_keeps_each_ones_dates(owner):
    frame = pd.DataFrame({owner: ["A", "B", "A"], "asset": "A0", "amount": [1, 2, 4], "type": "x"})
    frame["date"] = ["2001-06-01", "2001-06-01", "2001-07-02"]
    hierarchy = "portfolio" if owner == "desk" else "type"
    risk = pv.portfolio_risk(random_returns(), frame, "hs250", hierarchy=hierarchy)
    assert risk.amount.sel(asset="total").sum() == 6


def test_a_named_index_is_a_column():
    frame = pd.DataFrame({"desk": ["A", "B"], "asset": "A0", "amount": 1}).set_index("desk")
    assert pv.portfolio_risk(random_returns(), frame, "hs250").asset.values.tolist() == ["A", "B"]


def test_a_wide_book_may_hold_weights_and_cash(file):
    book = read_book(file(lines("date,AAA,EUR Cash | 2024-01-15,75%,25%")), scale=2000)
    assert amounts(book) == {"AAA": 1500, "EUR Cash": 500}
    assert (book.kind.values.tolist(), book.currency[1]) == (["amount", "cash"], "EUR")


def test_an_options_value_shows_its_multiplier_of_100(file):
    text = "symbol,put_call,qty,delta,price,value | AAA,call,2,0.5,1.5,300 | BBB,call,2,0.5,1.5,3"
    np.testing.assert_array_equal(read_book(file(lines(text))).multiplier, [100, np.nan])


def test_each_kind_of_position_keeps_its_own_numbers(file):
    text = (
        "Desk,asset,type,amount,quantity,multiplier,delta,gamma,dv01,unit,row | "
        "a,AAA,stock,5000,,,,,,,x | a,BBB,stock,,10,,,,,,x | b,WTI,future,,-2,1000,,,,,x | "
        "b,AAA,option,,3,100,-0.4,0.02,,,x | B,10 Yr,bond,,,,,,250,%,x | b,EUR,cash,70,,,,,,,x"
    )
    book = read_book(file(lines(text)))
    kinds = ["amount", "quantity", "quantity", "option", "dv01", "cash"]
    assert book.kind.values.tolist() == kinds
    assert [book[name].sel(row=5) for name in ("quantity", "delta", "gamma")] == [3, -0.4, 0.02]
    assert (book.unit[4], book.currency[5]) == ("percent", "EUR")
    assert "".join(book.Desk.values) == "aabbbb"
    assert book.row_label[0] == "x"
    with pytest.raises(pv.InputError, match=r"line 3: BBB .* not money.* read_book"):
        pv.read_positions(file(lines(text)))


def test_cash_is_told_from_a_cash_account_and_from_the_ticker(file):
    text = (
        "Symbol,Description,Quantity,Last Price,Current Value,Cost,Type | "
        "SWEEP**,HELD IN MONEY MARKET,,,$30.00,,Cash | CASH,A BANK,10,$50.00,$500.00,$1,Cash | "
        "Pending Activity,,,,-$5.00"
    )
    book = read_book(file(lines(text)))
    assert book.kind.values.tolist() == ["cash", "amount", "cash"]
    assert "amount: Current Value" in book.columns_used
    assert book.columns_passed_over == "Description; Cost; Type"


@pytest.mark.parametrize(
    ("text", "amounts_in", "base"),
    [
        ("asset,amount | A,€5.50 | B,£4.50", "local", None),
        ("asset,qty,price,value,ccy | A,1,5,5,EUR | B,1,4,4,GBP", "local", None),
        ("asset,qty,price,value,ccy | A,1,50,50,EUR | B,1,40,47,GBP", "base", None),
        ("asset,Value in CHF,ccy | A,5,EUR | B,4,GBP", "base", "CHF"),
        ("asset,amount,Denomination | A,5,EUR | B,4,GBP", None, None),
        ("asset,amount,currency | A,5,EUR | B,4,GBP", None, None),
    ],
)
def test_a_file_may_show_what_its_amounts_are_in(file, text, amounts_in, base):
    book = read_book(file(lines(text)))
    assert book.currency.values.tolist() == ["EUR", "GBP"]
    assert (book.attrs.get("amounts_in"), book.attrs.get("base_currency")) == (amounts_in, base)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ticker,qty,value | A,1,5 | B,1,4 | Total,,20", "not the sum"),
        ("trader,asset,amount | a,X,5 | b,X,-5", "different 'trader' are netted"),
        ("date,A,B | 2024-01-15,0.4,0.6", "adds up to 1"),
        ("asset,value,exposure | A,5,50", "'exposure' differs"),
        ("ticker,qty,price,value | A,100,50,5500", "'qty' times 'price' is 5,000"),
    ],
)
def test_a_doubt_is_a_warning(file, text, message):
    with pytest.warns(pv.DataWarning, match=message):
        pv.read_positions(file(lines(text)))


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-15 | asset,amount | A,5 |  | 2024-02-15 | asset,amount | A,4",
        "price date,asset,amount | 2024-01-15,A,5 | 2024-02-15,A,4",
        "asset,2024-01-15,2024-02-15 | A,5,4",
    ],
)
def test_headings_and_headers_may_date_a_book(file, text):
    held = pv.read_positions(file(lines(text))).squeeze().to_series()
    assert held.to_dict() == {pd.Timestamp("2024-01-15"): 5, pd.Timestamp("2024-02-15"): 4}


def test_a_wide_table_from_pandas_has_its_assets_last_in_parquet(tmp_path):
    pd.DataFrame({"2024-03-14": PAIR}).to_parquet(tmp_path / "book.parquet")
    assert amounts(read_book(tmp_path / "book.parquet")) == PAIR


def test_a_wide_sheet_drops_no_amounts_that_lack_a_name(tmp_path):
    pd.DataFrame([["date", "A", None], ["2024-01-15", 1, 2]]).to_excel(
        tmp_path / "book.xlsx", header=False, index=False
    )
    with pytest.raises(pv.InputError, match="row 2: an amount has no name"):
        read_book(tmp_path / "book.xlsx")


def test_every_format_gives_the_same_book(tmp_path):
    frame = pd.DataFrame({"date": pd.Timestamp("2024-03-14"), "Ticker": ["AAA", "BBB"]})
    frame = frame.assign(Side=["long", "short"], Value=[5000.0, 4000.0])
    frame.to_parquet(tmp_path / "book.parquet")
    frame.to_csv(tmp_path / "book.csv")
    books = [read_book(path) for path in tmp_path.iterdir()]
    returns = random_returns(2).assign_coords(asset=list(HEDGED))
    of_frame = pv.portfolio_risk(returns, frame.assign(date=returns.time.values[0]), "hs250")
    assert of_frame.amount.values.tolist() == [list(HEDGED.values())]
    for book in books:
        assert amounts(book) == HEDGED
        assert (book.date == np.datetime64("2024-03-14")).all()


def test_memory_follows_the_rows(file):
    days = pd.bdate_range("2020-01-01", periods=1000).strftime("%Y-%m-%d")
    rows = (f"{days[n % 1000]},P{n % 1000},A{n},1" for n in range(5000))
    path = file("\n".join(["date,portfolio,asset,amount", *rows]))
    tracemalloc.start()
    try:
        assert read_book(path).sizes == {"row": 5000}
        with pytest.raises(pv.InputError, match=r"past the limit .* read_book"):
            pv.read_positions(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_the_sample_books_give_what_is_expected():
    folder = shared_file("data/cases")
    cases = json.loads((folder / "expected.json").read_text())
    for name, case in cases.items():
        if case.get("reader") != "read_positions":
            continue
        if name in ("13f_put.csv", "ishares_shared_ticker.csv", "spdr_shares_only.csv"):
            with pytest.raises(pv.InputError) as refusal:
                pv.read_positions(folder / name)
            named = case.get("refusal_names") or case["or_refusal_names"]
            assert [word for word in named if word not in str(refusal.value)] == []
            continue
        positions = pv.read_positions(folder / name).isel(portfolio=0)
        for date, values in {None: case["values"], **case.get("earlier", {})}.items():
            day = (
                positions.sel(time=date or positions.time[-1])
                if "time" in positions.dims
                else positions
            )
            held = day.to_series().drop(list(case.get("may_also_hold", ())), errors="ignore")
            assert held.to_dict() == pytest.approx(values), name
        if "currency" in case:
            assert positions.currency.to_series().to_dict() == case["currency"]
        if "amounts_in" in case:
            assert positions.amounts_in == case["amounts_in"]
