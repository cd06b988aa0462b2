"""Kinds of layout, each with the same few prices. D1 and D2 stand for the dates."""

import json

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from tests.files.support import as_dict, dated
from tests.support import shared_file

A, B = dated(10.5, 11.25), dated(20.5, 21.75)
ONE, NAMED, TWO = {"stem": A}, {"AAA": A}, {"AAA": A, "BBB": B}

LAYOUTS = {
    "wide": ("Date,AAA,BBB/D1,10.5,20.5/D2,11.25,21.75", TWO),
    "dates last": ("AAA,BBB,Date/10.5,20.5,D1/11.25,21.75,D2", TWO),
    "unnamed dates": (",AAA,BBB/D1,10.5,20.5/D2,11.25,21.75", TWO),
    "unknown name of dates": ("Stichtag,AAA,BBB/D1,10.5,20.5/D2,11.25,21.75", TWO),
    "saved again by pandas": (
        "Unnamed: 0,Date,AAA,Unnamed: 3/0,D1,10.5,/1,D2,11.25,",
        NAMED,
    ),
    "row numbers": (",Date,AAA,BBB/0,D1,10.5,20.5/1,D2,11.25,21.75", TWO),
    "row numbers, filtered": (",Date,AAA,BBB/7,D1,10.5,20.5/19,D2,11.25,21.75", TWO),
    "parts of the date": ("Date,Year,Weekday,AAA/D1,2024,Tue,10.5/D2,2024,Wed,11.25", NAMED),
    "R's row names": ('"AAA" "BBB"/"D1" 10.5 20.5/"D2" 11.25 21.75', TWO),
    "R's row numbers": ('"Date","AAA"/"1",D1,10.5/"2",D2,11.25', NAMED),
    "aligned with spaces": ("Date        AAA    BBB/D1  10.5   20.5/D2  11.25  21.75", TWO),
    "markdown": ("| Date | AAA |/|---|--:|/| D1 | 10.5 |/| D2 | 11.25 |", NAMED),
    "each line in one cell": ('"Date,""AAA"",BBB"/"D1,10.5,20.5"/"D2,11.25,21.75"', TWO),
    "tickers that are words": (
        "Date,LOW,PX/D1,10.5,20.5/D2,11.25,21.75",
        {"LOW": A, "PX": B},
    ),
    "tickers that name columns": (
        "Date,RIC,T/D1,10.5,20.5/D2,11.25,21.75",
        {"RIC": A, "T": B},
    ),
    "tickers that are fields": ("Date,C,V/D1,10.5,20.5/D2,11.25,21.75", {"C": A, "V": B}),
    "in lower case": ("date,c,aapl/D1,10.5,20.5/D2,11.25,21.75", {"c": A, "aapl": B}),
    "listed late": (
        "Date,DAY,RIC,X/D1,NA,NA,10/D2,NA,NA,11",
        {"DAY": {}, "RIC": {}, "X": dated(10, 11)},
    ),
    "one of them": ("Date,NAV,AAA/D1,10.5,20.5/D2,11.25,21.75", {"NAV": A, "AAA": B}),
    "numbers as tickers": (
        ",600519,000001/D1,10.5,20.5/D2,11.25,21.75",
        {"600519": A, "000001": B},
    ),
    "names with points": (
        "Date,7203.T,1.5% 2030/D1,10.5,20.5/D2,11.25,21.75",
        {"7203.T": A, "1.5% 2030": B},
    ),
    "names that end in Price": (
        "Date,Gold Price,Oil Price/D1,10.5,20.5/D2,11.25,21.75",
        {"Gold Price": A, "Oil Price": B},
    ),
    "units below": ("Date,AAA,BBB/,USD,EUR/D1,10.5,20.5/D2,11.25,21.75", TWO),
    "units below, no corner": (",AAA,BBB/,USD,EUR/D1,10.5,20.5/D2,11.25,21.75", TWO),
    "groups above": (",Banks,Oil/Date,AAA,BBB/D1,10.5,20.5/D2,11.25,21.75", TWO),
    "a field above": (",Close,Close/Date,AAA,BBB/D1,10.5,20.5/D2,11.25,21.75", TWO),
    "a field below": ("Date,AAA,BBB/,Close,Close/D1,10.5,20.5/D2,11.25,21.75", TWO),
    "a field below one name": ("Date,AAA/,Close/D1,10.5/D2,11.25", NAMED),
    "a title that is a field": ("Prices/Date,AAA/D1,10.5/D2,11.25", NAMED),
    "details that name a field": ("Field,Close/Date,AAA,BBB/D1,10.5,20.5/D2,11.25,21.75", TWO),
    "details with dates": ("From,D1,Rows,2/To,D2//Date,AAA,BBB/D1,10.5,20.5/D2,11.25,21.75", TWO),
    "labelled header rows": (
        "Start,D1/Frequency,D/Name,A Inc,B plc/Code,AAA,BBB/CURRENCY,U$,£/"
        "D1,10.5,20.5/D2,11.25,21.75",
        TWO,
    ),
    "a statistics office": (
        ",AAA,AAA_FLAGS/Decimals,4,/unit,USD,/last update,2024-02-01 15:59:27,/D1,10.5,/D2,11.25,",
        {"AAA": A, "AAA_FLAGS": {}},
    ),
    "footers": ("Date,AAA/D1,10.5/D2,11.25//Average,10.875/(2 rows)/Source: a, b, c/© 2024", NAMED),
    "joined files": ("Date,AAA/D1,10.5/Date,AAA/D2,11.25/D2,11.25", NAMED),
    "no header": ("D1,10.5/D2,11.25", ONE),
    "adjusted close": ("Date,Close*,Adj Close**/D1,1,10.5/D2,2,11.25", ONE),
    "an unusual adjusted close": ("Date,Close,Close (split adj.)/D1,1,10.5/D2,2,11.25", ONE),
    "an unadjusted close": ("Date,Unadjusted Close,Close/D1,1,10.5/D2,2,11.25", ONE),
    "an adjusted close that is empty": ("Date,Close,Adj Close/D1,10.5,/D2,11.25,", ONE),
    "numbered fields": (
        "timestamp,1. open,4. close,5. adjusted close/D1,1,2,10.5/D2,1,2,11.25",
        ONE,
    ),
    "fields with units": ("Date,Open (USD),Close (USD)/D1,1,10.5/D2,2,11.25", ONE),
    "unknown fields beside": ("Date,RSI,Close,SMA_20,Foo/D1,1,10.5,3,4/D2,2,11.25,3,4", ONE),
    "one letter each": ("t,o,h,l,c,v/D1,1,2,3,10.5,4/D2,1,2,3,11.25,4", ONE),
    "a fund": ("Date,NAV,Change/D1,10.5,0.1/D2,11.25,0.75", ONE),
    "a row number called id": ("id,date,close/1,D1,10.5/2,D2,11.25", ONE),
    "a currency beside": ("Date,Close,Currency/D1,10.5,USD/D2,11.25,USD", ONE),
    "German": ("Datum;Erster;Hoch;Schlusskurs;Stuecke/D1;1;2;10,5;1.000/D2;1;2;11,25;2.000", ONE),
    "Polish": ("Data,Otwarcie,Najwyzszy,Zamkniecie/D1,1,2,10.5/D2,1,2,11.25", ONE),
    "Chinese": ("日期,股票代码,名称,收盘价(元),前收盘/D1,AAA,甲,10.5,1/D2,AAA,甲,11.25,2", NAMED),
    "Japanese": ("日付,始値,終値,調整後終値/D1,1,2,10.5/D2,1,2,11.25", ONE),
    "an exchange's report": (
        "SYMBOL,SERIES,LAST,CLOSE,PREVCLOSE,TIMESTAMP,ISIN,/AAA,EQ,1,10.5,2,D1,X1,/AAA,EQ,1,11.25,2,D2,X1,",
        NAMED,
    ),
    "a contract's expiry first": (
        "Expiry,Symbol,Trade Date,Settle/2024-03-15,AAA,D1,10.5/2024-03-15,AAA,D2,11.25",
        NAMED,
    ),
    "a ticker among the details": ("Ticker,AAA/Date,Close/D1,10.5/D2,11.25", NAMED),
    "one asset under three rows": (
        "Price,Close,Open/Ticker,AAA,AAA/Date,,/D1,10.5,1/D2,11.25,2",
        NAMED,
    ),
    "tickers over fields": (
        "Ticker,AAA,AAA,BBB,BBB/Price,Open,Close,Open,Close/Date,,,,/D1,1,10.5,2,20.5/D2,1,11.25,2,21.75",
        TWO,
    ),
    "merged names": (
        ",AAA,,BBB,/Date,Open,Close,Open,Close/D1,1,10.5,2,20.5/D2,1,11.25,2,21.75",
        TWO,
    ),
    "merged fields": (
        ",Open,,Close,/Date,AAA,BBB,AAA,BBB/D1,1,2,10.5,20.5/D2,1,2,11.25,21.75",
        TWO,
    ),
    "one merged field": ("Price,Close,/Ticker,AAA,BBB/Date,,/D1,10.5,20.5/D2,11.25,21.75", TWO),
    "one unknown field": (",AAA,BBB/Dates,FOO_BAR,FOO_BAR/D1,10.5,20.5/D2,11.25,21.75", TWO),
    "name and field joined": (
        "Index,AAA.Close,AAA.Adjusted,BBB.Close,BBB.Adjusted/D1,1,10.5,2,20.5/D2,1,11.25,2,21.75",
        TWO,
    ),
    "field and name joined": (
        "Date,Adj Close_AAA,Adj Close_BBB,Close_AAA,Close_BBB/D1,10.5,20.5,1,2/D2,11.25,21.75,1,2",
        TWO,
    ),
    "tuples": (
        "Date;('Close', 'AAA');('Volume', 'AAA')/D1;10.5;1/D2;11.25;2",
        NAMED,
    ),
    "side by side": ("Date,AAA,,Date,BBB/D1,10.5,,D2,21.75/D2,11.25,,D1,20.5", TWO),
    "side by side, names over dates": ("AAA,,BBB,/D1,10.5,D2,21.75/D2,11.25,D1,20.5", TWO),
    "side by side, with fields": (
        "AAA,,,BBB,/Date,PX_LAST,,Date,PX_LAST/D1,10.5,,D2,21.75/D2,11.25,,,",
        {"AAA": A, "BBB": dated(None, 21.75)},
    ),
    "side by side, dates right": ("AAA,Date,BBB,Date/10.5,D1,21.75,D2/11.25,D2,20.5,D1", TWO),
    "side by side, serial dates": (
        "Date,AAA,Date.1,BBB/45321,10.5,45322,21.75/45322,11.25,45321,20.5",
        TWO,
    ),
    "side by side, packed dates": (
        "AAA,,BBB,/20240130,10.5,20240131,21.75/20240131,11.25,20240130,20.5",
        TWO,
    ),
    "transposed": ("Ticker,D1,D2/AAA,10.5,11.25/BBB,20.5,21.75", TWO),
    "transposed, described": (
        "Name,Ticker,D2,D1/A Inc,AAA,11.25,10.5/B plc,BBB,21.75,20.5/Source: x",
        TWO,
    ),
    "long": ("date,ticker,px/D1,AAA,10.5/D1,BBB,20.5/D2,BBB,21.75/D2,AAA,11.25", TWO),
    "long, unknown values": (
        "date,ticker,foo/D1,AAA,10.5/D1,BBB,20.5/D2,BBB,21.75/D2,AAA,11.25",
        TWO,
    ),
    "long, unknown assets": (
        "date,foo,close/D1,AAA,10.5/D2,AAA,11.25/D1,BBB,20.5/D2,BBB,21.75",
        TWO,
    ),
    "long, all unknown": ("when,foo,bar/D1,AAA,10.5/D2,AAA,11.25/D1,BBB,20.5/D2,BBB,21.75", TWO),
    "long, by currency": (
        "date,currency,rate/D1,AAA,10.5/D2,AAA,11.25/D1,BBB,20.5/D2,BBB,21.75",
        TWO,
    ),
    "long, a statistical series": (
        "KEY,FREQ,TIME_PERIOD,OBS_VALUE,STATUS,TITLE/AAA,D,D1,10.5,A,x/AAA,D,D2,11.25,A,x/"
        "BBB,D,D1,20.5,A,y/BBB,D,D2,21.75,A,y",
        TWO,
    ),
    "a ticker under each field": ("Date,Open,Close/,AAA,AAA/D1,1,10.5/D2,2,11.25", NAMED),
    "a unit under each field": ("Date,Open,Close/,USD,USD/D1,1,'10.5/D2,2,'11.25", ONE),
    "long, no header": ("AAA,D1,10.5/AAA,D2,11.25/BBB,D1,20.5/BBB,D2,21.75", TWO),
    "long, melted": ("Date,variable,value/D1,AAA,10.5/D2,AAA,11.25/D1,BBB,20.5/D2,BBB,21.75", TWO),
    "long, a row for each field": (
        "date,ticker,field,value/D1,AAA,volume,7/D1,AAA,close,10.5/D2,AAA,volume,8/D2,AAA,close,11.25",
        NAMED,
    ),
    "long, ticker before name": (
        "Name,Date,Symbol,Close/A Inc,D1,AAA,10.5/A plc,D2,AAA,11.25",
        NAMED,
    ),
    "long, codes as floats": ("date,permno,prc/D1,7.0,10.5/D2,7.0,-11.25", {"7": A}),
    "long, codes as formulas": ('date,code,close/D1,="0005",10.5/D2,="0005",11.25', {"0005": A}),
    "long, one date": (
        "date,ticker,close/D1,NA,10.5/D1,NULL,20.5",
        {"NA": dated(10.5), "NULL": dated(20.5)},
    ),
    "long, a name over two lines": (
        'date,ticker,note,close/D1,AAA,"a,/b",10.5/D2,AAA,,11.25',
        NAMED,
    ),
}


def spelled(text):
    return text.replace("/", "\n").replace("D1", "2024-01-30").replace("D2", "2024-01-31") + "\n"


@pytest.mark.parametrize("kind", LAYOUTS)
def test_layout(kind, file):
    text, expected = LAYOUTS[kind]
    assert as_dict(pv.read_prices(file(spelled(text)))) == expected


REFUSED = {
    "no close": ("Date,Open,High,Low/D1,1,2,3/D2,1,2,3", "--value-column"),
    "bid and ask": ("Date,Bid,Ask/D1,1,2/D2,1,2", "--value-column"),
    "long, two unknown values": ("date,ticker,foo,bar/D1,AAA,1,2", "'foo', 'bar'.*--value-column"),
    "long returns": ("date,ticker,ret/D1,AAA,0.01/D2,AAA,0.02", "--returns"),
    "no header": ("D1,1,2/D2,1,2", "no header.*--value-column"),
    "a name twice": ("Date,AAA,BBB,AAA/D1,1,2,3", "more than one column for AAA"),
    "a close twice": ("Date,Close,Close/D1,1,2", "2 columns 'Close'"),
    "a column with no name": ("Date,AAA,,BBB/D1,1,2.5,3", "column 3 has numbers"),
    "a repeated date": ("Date,AAA/D1,1/D2,2/D1,3", "line 4.*2024-01-30.*AAA: 1.0 and 3.0"),
    "long, a repeated date": ("date,ticker,close/D1,AAA,1/D1,AAA,2", "2024-01-30.*AAA"),
    "times of day": ("Date,Close/D1 09:00,1/D1 10:00,2", "times within a day"),
    "long, no name": ("date,ticker,close/D1,AAA,1/D2,,2", "line 3 has no name"),
    "a field too few": ("Date,AAA,BBB/D1,1,2/D2,1/2024-02-01,1,2", "line 3 is cut short"),
    "every row too short": ("Date,Apple, Inc.,BBB" + "/D1,1,2" * 9, "cut short"),
    "cut in the date": ("Date,AAA/D1,1/2024-01-3", "line 3"),
    "cut in a quote": ('Date,AAA/D1,"1,032.5"/D2,"1,03', "line 3: a quotation mark"),
    "stray quotes": ('Date,Close,Note/D1,1,"a/D2,2,b/2024-02-01,3,c"', "line 2: a quotation mark"),
    "bare thousands commas": ("Date,Close,Volume/D1,999.5,7/D2,1,002.5,7", "line 3 has 4 fields"),
    "bare decimal commas": ("Date,AAA/D1,10,5/D2,11,25", "line 2 has 3 fields"),
    "a bad date first": ("Date,AAA/2024-02-30,1/D2,2", "line 2: '2024-02-30' is not a date"),
    "a bad date last": ("Date,AAA/D1,1/2024-13-01,2", "line 3: '2024-13-01' is not a date"),
    "a word for a date": ("Date,AAA/D1,1/oops,2/D2,3", "line 3: 'oops' is not a date"),
    "a year far off": ("Date,AAA/D1,1/0024-01-31,2", "line 3: '0024-01-31' is not a date"),
    "no date": ("Date,AAA/D1,1/,2/D2,3", "line 3: a row has values but no date"),
    "months": ("Date,AAA/202401,1/202402,2/202403,3", "day, month and year"),
    "a second table": ("Date,AAA/D1,1/Date,BBB/D2,2", "second table"),
    "a second title": ("AAA/Date,Close/D1,1/BBB/Date,Close/D2,2", "line 5.*second table"),
    "dates of another kind": ("Date,AAA,Updated,BBB/D1,1,D2,2", "--date-column"),
    "a bad cell": ("Date,AAA,BBB/D1,1,2/D2,3,4x", r"line 3 \(BBB on 2024-01-31\): '4x'.*--missing"),
    "percentages": ("Date,AAA/D1,1.5%/D2,2.5%", "percentage"),
    "JSON": ('{"Note": "Too many calls"}', "JSON"),
    "a message": ("Exceeded the daily hits limit", "Exceeded the daily"),
    "nothing": ("", "empty"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_refused(kind, file):
    text, cause = REFUSED[kind]
    with pytest.raises(pv.InputError, match=f"stem.csv.*{cause}"):
        pv.read_prices(file(spelled(text)))


OVERRIDDEN = [
    ("Date,Close,Adj Close/D1,10.5,1/D2,11.25,2", {"value_column": "close"}, ONE),
    ("Date,Foo,Bar/D1,1,10.5/D2,2,11.25", {"value_column": "Bar"}, ONE),
    ("D1,1,10.5/D2,2,11.25", {"value_column": "3"}, ONE),
    ("Date,AAA.Bid,AAA.Ask/D1,10.5,1/D2,11.25,2", {"value_column": "Bid"}, NAMED),
    (",AAA,,BBB,/Date,x,y,x,y/D1,1,10.5,2,20.5/D2,1,11.25,2,21.75", {"value_column": "y"}, TWO),
    ("Date,Open,Close/D1,10.5,20.5/D2,11.25,21.75", {"layout": "wide"}, {"Open": A, "Close": B}),
    ("date,foo,bar/D1,AAA,10.5/D2,AAA,11.25", {"layout": "long"}, NAMED),
    ("name,D1/AAA,10.5", {"layout": "transposed"}, {"AAA": dated(10.5)}),
    ("date,ticker,name,close/D1,X,AAA,10.5/D2,X,AAA,11.25", {"asset_column": "name"}, NAMED),
    ("Date,Paid,Close/2020-01-01,D1,10.5/2020-01-02,D2,11.25", {"date_column": "paid"}, ONE),
    ("Date,X/2020-01-01,5/Date,AAA/D1,10.5/D2,11.25", {"skip_rows": 2}, NAMED),
    ("Date~AAA/D1~10.5/D2~11.25", {"separator": "~"}, NAMED),
    ("Date,AAA/D1,10.5/D2,11.25/2024-02-01,halted", {"missing": ["halted"]}, NAMED),
    ("Date,AAA/D1,10.5/D2,11.25/2024-02-01,-99.990", {"missing": ["-99.99"]}, NAMED),
]


@pytest.mark.parametrize(("text", "options", "expected"), OVERRIDDEN)
def test_options_override_the_guess(text, options, expected, file):
    assert as_dict(pv.read_prices(file(spelled(text)), **options)) == expected


@pytest.mark.parametrize(
    "name",
    [
        "date_column",
        "asset_column",
        "value_column",
        "layout",
        "separator",
        "decimal",
        "encoding",
        "date_order",
        "timezone",
        "skip_rows",
    ],
)
def test_a_wrong_option_is_named(name, file):
    with pytest.raises(pv.InputError, match="nonsense"):
        pv.read_prices(file(spelled(LAYOUTS["long"][0])), **{name: "nonsense"})


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Date,AAA,Note/D1,10.5,ok/D2,11.25,", "only text: 'Note'"),
        ("Date,AAA,Volume/D1,10.5,700/D2,11.25,800", "'Volume'"),
        ("Date,AAA/D1,10.5/# holiday/D2,11.25", "line 3 .'# holiday'"),
        ("Date,AAA/D1,10.5/D2,11.25/,21.75", "line 4"),
        ("Date,AAA/D1,10.5/D2,11.25/2024-02-01,#VALUE!", "AAA on 2024-02-01.*#VALUE!"),
    ],
)
def test_what_is_passed_over_is_said(text, warning, file):
    with pytest.warns(pv.DataWarning, match=warning):
        assert as_dict(pv.read_prices(file(spelled(text)))) == NAMED


def test_a_name_typed_in_two_ways_is_pointed_out(file):
    with pytest.warns(pv.DataWarning, match="'AAA' and 'aaa'"):
        pv.read_prices(file(spelled("date,ticker,close/D1,AAA,1/D2,aaa,2")))


def test_rows_trimmed_by_a_spreadsheet_are_read(file):
    rows = [f"2024-01-{day:02},{day}" + ",7" * (day < 10) for day in range(1, 20)]
    prices = pv.read_prices(file("\n".join(["Date,AAA,BBB", *rows])))
    assert prices.count("time").values.tolist() == [19, 9]


def test_fields_in_an_unknown_language_do_not_pass_for_assets(file):
    rng = np.random.default_rng(0)
    close = 50 * np.exp(rng.normal(0, 0.02, 41).cumsum())
    bars = pd.DataFrame(
        {"Avaus": close[:-1], "Päätös": close[1:]}, pd.bdate_range("2024", periods=40)
    )
    bars = bars.assign(Ylin=bars.max(axis=1) + 0.1, Alin=bars.min(axis=1) - 0.1)
    path = file(bars.to_csv())
    with pytest.raises(pv.InputError, match="open, high, low and close"):
        pv.read_prices(path)
    assert (pv.read_prices(path, value_column="Päätös").values == close[1:]).all()


def test_the_choice_is_shown(file):
    source = pv.read_prices(file(spelled(LAYOUTS["Japanese"][0]))).attrs["source"]
    assert "1 asset, 2 dates from 2024-01-30 to 2024-01-31" in source
    assert "prices from '調整後終値'" in source


@pytest.mark.filterwarnings("ignore:.*german_excel.csv.*read as cp1252")
def test_vendors_samples():
    folder = shared_file("data/layouts")
    expected = json.loads((folder / "expected.json").read_text())
    assert {name: as_dict(pv.read_prices(folder / name)) for name in expected} == expected


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("ambiguous_dates", "--date-order"),
        ("duplicate_date", "2023-03-08.*AAA"),
        ("truncated", "line 31.*3 fields of 4"),
        ("header_only", "no rows of prices"),
        ("returns", "look like returns"),
        ("error_page", "HTML"),
    ],
)
def test_vendors_failures(name, cause):
    with pytest.raises(pv.InputError, match=f"{name}.csv.*{cause}"):
        pv.read_prices(shared_file(f"data/layouts/refused/{name}.csv"))


@pytest.mark.parametrize("name", ["sp500_adjusted.csv.gz", "ecb_fx.csv"])
def test_real_tables_have_the_bits_that_python_reads(name):
    path = shared_file(f"data/{name}")
    table = pd.read_csv(path, index_col=0, dtype=str).map(float).sort_index()
    prices = pv.read_prices(path)
    np.testing.assert_array_equal(prices.T, table[prices["asset"].values])
    assert prices.sizes["asset"] == table.notna().any().sum()
