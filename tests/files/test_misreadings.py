"""Files that could pass for something else, and the options that choose a part of a file."""

import io
import json
import re
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import panelvar as pv
from panelvar._cli.main import main
from tests.files.support import as_dict, dated
from tests.support import shared_file

KEPT = Path(__file__).parent / "kept"  # written with xlwt and odfpy
PLAIN = {"AAA": dated(10.5, 11.25)}
TWO_TABLES = "First|,AAA|D1,10.5|D2,11.25||Second|,AAA,BBB|D1,1.5,2.5|Copyright 2024"
SERIES = "date,symbol,series,close|D1,AAA,EQ,10.5|D1,AAA,N2,3.5|D2,AAA,BE,11.25"


def lines(text):
    return text.replace("|", "\n").replace("D1", "2024-01-30").replace("D2", "2024-01-31") + "\n"


def daily(**columns):
    table = pd.DataFrame(columns)
    return table.set_axis(pd.bdate_range("2024", periods=len(table), name="Date")).to_csv()


def workbook(*rows):
    book, content = openpyxl.Workbook(), io.BytesIO()
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (TWO_TABLES, {"table_number": 1}, PLAIN),
        (TWO_TABLES, {"table_number": 2}, {"AAA": dated(1.5), "BBB": dated(2.5)}),
        (SERIES, {"keep_where": {"Series": ["EQ", "be"]}}, PLAIN),
        ("Date,Kind,AAA|D1,1,10.5|D1,2,9.5|D2,1,11.25", {"keep_where": {"Kind": 1}}, PLAIN),
        ("Ticker,Item,D1,D2|AAA,x,1,2|AAA,y,10.5,11.25", {"keep_where": {"Item": "y"}}, PLAIN),
        ("Year,Month,Day,AAA|2024,1,30,10.5|2024,1,31,11.25||Source: us", {}, PLAIN),
        ("Year,Month,Day,AAA|2024.0,1.0,30.0,10.5|2024.0,1.0,31.0,11.25|Total,2,61,9", {}, PLAIN),
        ("Titel|Tag;Monat;Jahr;AAA|30;Jan;24;10,5|31;Jan;24;11,25", {}, PLAIN),
        ("ticker,month,day,year,close|AAA,01,30,2024,10.5|AAA,01,31,2024,11.25", {}, PLAIN),
        ("date,ticker,last,other|D1,AAA,10.5,1|D2,AAA,11.25,2", {}, PLAIN),
        ("1706572800000,1,10.5|1706659200000000,2,11.25", {"value_column": "3"},
         {"stem": dated(10.5, 11.25)}),
        ("time,A|-34200,1.5|52200,2.5", {}, {"A": {"1969-12-31": 1.5, "1970-01-01": 2.5}}),
        ("time,A|-315360000000,1.5|-315273600000,2.5", {},
         {"A": {"1960-01-04": 1.5, "1960-01-05": 2.5}}),
        ("Date,Adj Close,Close,Factor|D1,10.5,21,2|D2,11.25,11.25,1", {},
         {"stem": dated(10.5, 11.25)}),
    ],
)  # fmt: skip
def test_read(text, options, expected, file):
    assert as_dict(pv.read_prices(file(lines(text)), **options)) == expected


def test_parts_of_a_date_in_typed_columns(tmp_path):
    table = pd.DataFrame({"year": 2024.0, "month": 1, "day": [30, 31], "AAA": [10.5, 11.25]})
    table.to_parquet(tmp_path / "a.parquet")
    assert as_dict(pv.read_prices(tmp_path / "a.parquet")) == PLAIN


def test_the_tables_of_a_sheet(file):
    path = file(workbook(*(line.split(",") for line in lines(TWO_TABLES).split("\n"))), "a.xlsx")
    assert as_dict(pv.read_prices(path, table_number=1)) == PLAIN
    assert as_dict(pv.read_prices(path, table_number=2))["BBB"] == dated(2.5)


MONTHS = "|".join(f"2010{month:02},{month}.5" for month in range(1, 13))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (TWO_TABLES, {}, "second table.*--table-number"),
        (TWO_TABLES, {"table_number": 3}, "no table 3, only 2"),
        (TWO_TABLES, {"table_number": 0}, "1 or more"),
        (TWO_TABLES.replace("2.5", "2x,3"), {"table_number": 2}, "line 8"),
        (SERIES, {}, r"'series' \(EQ, N2, BE\).*--keep-where"),
        (SERIES, {"keep_where": {"series": "XX"}}, "no row with 'XX'.*'EQ'"),
        (SERIES, {"keep_where": {"board": "EQ"}}, "no column 'board'"),
        (SERIES, {"keep_where": "series=EQ"}, "keep_where must be"),
        (f"date,A|{MONTHS}", {}, "monthly"),
        (",A|192607,1.5|192608,2.5", {}, "monthly"),
        ("Date,A|2019-01,1.5|2019-02,2.5", {}, "monthly"),
        ("Date,A|2019Q1,1.5|2019Q2,2.5", {}, "quarterly"),
        ("Day,Jan,Feb,Mar|1,1.5,2.5,3.5", {}, "date must be in one column"),
        ("0120240130AAA   0000001050|0120240131AAA   0000001125", {}, "fixed width"),
        ("symbol,close|AAA,10.5", {}, "no column of dates.*file's name"),
        ("<stata_dta><header>", {}, "Stata"),
        ("Year,Month,Day,A|2024,1,30,1|2024,2,30,2", {}, "line 3: '2024 2 30' is not a date"),
        ("Date,A|D1,1.5|D2,2x", {}, "--drop-unreadable"),
    ],
)
def test_a_refusal_names_the_cause(text, options, cause, file):
    with pytest.raises(pv.InputError, match=cause):
        pv.read_prices(file(lines(text), "x20240130.csv"), **options)


def test_what_is_dropped_is_listed(file):
    path = file(lines("Date,AAA|2024-01-29,9x|D1,10.5|oops,3|D2,11.25|2024-02-01,halt"))
    with pytest.warns(pv.DataWarning) as caught:
        assert as_dict(pv.read_prices(path, drop_unreadable=True)) == PLAIN
    said = " ".join(str(warning.message) for warning in caught)
    assert re.search("line 4: 'oops'.*AAA on 2024-01-29.*'9x'.*AAA on 2024-02-01.*'halt'", said)


@pytest.mark.filterwarnings("default::panelvar.DataWarning")
def test_the_flags(file, capsys):
    path = file(lines(f"Date,X|D1,1.5|{SERIES}|2024-02-01,AAA,EQ,?x"))
    flags = "--table-number 2 --keep-where series=EQ --keep-where series=BE --drop-unreadable"
    assert main(["check", str(path), *flags.split()]) == 0
    said = capsys.readouterr()
    assert "1 asset, 3 dates" in said.out
    assert "'?x'" in said.err


@pytest.mark.parametrize("kind", ["simple", "log"])
@pytest.mark.parametrize(
    ("code", "percent"), [(-99.99, True), (-999, True), (-99, False), (-0.9999, False)]
)
def test_a_code_is_no_loss(code, percent, kind, file):
    path = file(daily(A=[code, code, code, 0]))
    with pytest.warns(pv.DataWarning, match=r"-99.99.*missing: A \(3 from 2024-01-01"):
        returns = pv.read_returns(path, kind=kind, percent=percent)
    np.testing.assert_array_equal(returns[0], [np.nan, np.nan, np.nan, 0])


def test_a_code_in_a_lazy_panel_is_no_finite_loss(tmp_path, file):
    pv.read_prices(file(daily(A=[-99.99, 1, 2, 3, 4]))).rename("returns").to_netcdf(
        tmp_path / "a.nc"
    )
    returns = pv.read_returns(tmp_path / "a.nc", kind="log", percent=True)
    np.testing.assert_allclose(returns[0, :2], [-np.inf, 0.01])


def test_a_spread_may_pass_through_a_code(file):
    with pytest.warns(pv.DataWarning, match=r"missing: B \(1 [^,]*$"):
        levels = pv.read_prices(file(daily(A=[-97, -99, -98], B=[4, -99.99, 5])), absolute=True)
    np.testing.assert_array_equal(levels, [[-97, -99, -98], [4, np.nan, 5]])


@pytest.mark.parametrize("level", [1.1, 1000])
def test_a_level_beside_its_return_is_left_out(level, file):
    moves = np.random.default_rng(0).normal(0, 1, 12)
    text = daily(TRI=level * np.cumprod(1 + moves / 100), Rm=moves, RF=0.02 + moves / 1e4)
    with pytest.warns(pv.DataWarning, match="left out: TRI$"):
        returns = pv.read_returns(file(text), kind="log", percent=True)
    assert returns.asset.values.tolist() == ["Rm", "RF"]


def test_prices_that_stay_below_zero_are_prices(file):
    prices = np.linspace(-0.1, 0.12, 40).round(4)
    np.testing.assert_array_equal(pv.read_prices(file(daily(A=prices)))[0], prices)


@pytest.mark.parametrize("name", ["CFACPR", "adj_factor"])
def test_an_adjustment_factor_is_pointed_out(name, file):
    with pytest.warns(pv.DataWarning, match=f"factor '{name}' is not applied"):
        pv.read_prices(file(lines(f"date,ticker,close,{name}|D1,A,21,2|D2,A,11,1")))


@pytest.mark.parametrize("reader", [pv.read_prices, pv.read_bars])
def test_yields_are_pointed_out(reader, file):
    path = file(lines("Date,10 Yr,AAA|D1,4.1,5.5|D2,4.2,5.6"))
    with pytest.warns(pv.DataWarning, match="yields.*: 10 Yr. "):
        reader(path)
    reader(path, absolute="10 Yr")


@pytest.mark.parametrize("ending", ["xls", "ods", "xlsx"])
def test_workbooks_and_their_errors(ending, file):
    path = KEPT / f"prices.{ending}"
    if ending == "xlsx":
        rows = zip(dated(1, 1, 1), [1.125, "#DIV/0!", 1.375], [7.31, 7.59, 7.5], strict=True)
        path = file(workbook(["Date", "NA", "0005"], *rows), "a.xlsx")
    with pytest.warns(pv.DataWarning, match=r"row 3 \(NA on 2024-01-31\) \(#DIV/0!\)"):
        prices = pv.read_prices(path)
    assert as_dict(prices) == {"NA": dated(1.125, None, 1.375), "0005": dated(7.31, 7.59, 7.5)}


@pytest.mark.parametrize(
    ("codec", "start"), [("lz4", b""), ("zstd", b"\x50\x2a\x4d\x18\x04\x00\x00\x00abcd")]
)
def test_frames(codec, start, file):
    content = pa.compress(lines("Date,AAA|D1,10.5|D2,11.25").encode(), codec, asbytes=True)
    assert as_dict(pv.read_prices(file(start + content))) == PLAIN


def test_forecasts_by_holding(file):
    path = file(lines("forecast_date,holding,var99,pnl|D1,A,5,1|D1,B,6,-2"))
    assert as_dict(pv.read_forecasts(path, unit="USD").returns) == {"A": dated(1), "B": dated(-2)}


def test_the_collected_cases():
    folder = shared_file("data/cases")
    fair = {
        "french_two_tables.csv": {"table_number": 1},
        "bhavcopy": {"keep_where": {"SERIES": "EQ"}},
    }
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        if case.get("reader") in (None, "read_positions"):
            continue
        read, options = getattr(pv, case["reader"]), case["options"] | fair.get(name, {})
        if "refusal_names" in case or "fixed_width" in name:
            (cause,) = case.get("refusal_names") or case["or_refusal_names"]
            with pytest.raises(pv.InputError, match=cause):
                read(folder / name, **options)
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            got = read(folder / name, **options)
        got = as_dict(got.returns if case["reader"] == "read_forecasts" else got)
        assert got == {asset: pytest.approx(row) for asset, row in case["values"].items()}, name
        for word in case.get("warning_names", ()):
            assert any(word in str(w.message).replace(name, "") for w in caught), name
