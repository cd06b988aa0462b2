"""Spellings of numbers, dates and names."""

import pandas as pd
import pytest

import panelvar as pv
from tests.files.support import as_dict, dated


def column(cells, separator="\t"):
    dates = pd.bdate_range("2024-01-30", periods=len(cells))
    rows = [f'{date:%Y-%m-%d}{separator}"{cell}"' for date, cell in zip(dates, cells, strict=True)]
    return "\n".join([f"Date{separator}AAA", *rows])


def dates_of(file, cells, **options):
    path = file("Date\tAAA\n" + "".join(f"{cell}\t1.5\n" for cell in cells))
    return list(pv.read_prices(path, **options).indexes["time"].strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    "cell",
    [
        "1234.5",
        "1,234.50",
        "1.234,5",
        "1234,50",
        "1 234,5",
        "1\xa0234,5",
        "1\u202f234.5",
        "1'234.50",
        "1’234.5",
        "$1,234.50",
        "US$ 1234.5",
        "R$ 1.234,50",
        "1.234,50 €",
        "1234.5 USD",
        "CHF 1'234.50",
        "1 234,50 kr",
        "¥1,234.5",
        "1,234.5円",
        "1.2345E+03",
        "1,2345e3",
        "+1234.5",
        " 1234.5 ",
        "１２３４．５",
        "₹1,234.50",
        "1234,5 zł",
    ],
)
def test_number(cell, file):
    assert pv.read_prices(file(column([cell]))).item() == 1234.5


@pytest.mark.parametrize(
    "cell", ["-1,234.5", "(1,234.5)", "−1234.5", "1234,5-", "-$1234.5", "($1234.5)"]
)
def test_negative_number(cell, file):
    assert pv.read_prices(file(column([cell]))).item() == -1234.5


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234", "999.5"], [1234, 999.5]),
        (["1,234", "999,5"], [1.234, 999.5]),
        (["1.234", "999,5"], [1234, 999.5]),
        (["1,234", "0,998"], [1.234, 0.998]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1.234", "1.235"], [1.234, 1.235]),
        (["1,23,456.5"], [123456.5]),
        (["0.1000000000000000055511151231257827", "9007199254740993.0"], [0.1, 9007199254740992]),
    ],
)
def test_the_other_cells_settle_the_decimal_sign(cells, values, file):
    assert pv.read_prices(file(column(cells))).values[0].tolist() == values


@pytest.mark.parametrize(("cell", "separator"), [("1,234", ","), ("1,234", ";"), ("1.234", ";")])
def test_an_ambiguous_number_needs_the_option(cell, separator, file):
    path = file(column([cell, "998"], separator))
    with pytest.raises(pv.InputError, match=r"line 2.*ambiguous.*--decimal"):
        pv.read_prices(path)
    values = {sign: pv.read_prices(path, decimal=sign).item(0) for sign in ".,"}
    assert values.pop(cell[1]) == 1.234
    assert list(values.values()) == [1234]


@pytest.mark.parametrize(
    "cell", ["1,5", "12.5K", "1.2.3", "1,23.5", "101-16", "0x10", "1_000", "5²", "ca. 5"]
)
def test_a_doubtful_number_is_refused(cell, file):
    with pytest.raises(pv.InputError, match=r"line 4.*not a number"):
        pv.read_prices(file(column(["1.5", "2.5", cell])))


@pytest.mark.parametrize(
    "marker",
    [
        "",
        "NA",
        "n/a",
        "N.A.",
        "NaN",
        "null",
        "None",
        ".",
        "..",
        "-",
        "—",
        "#N/A",
        "#N/A N/A",
        "#NV",
        "#N/D",
        "ND",
        "k.A.",
        " ",
        "$ -",
        "\\N",
        "<NA>",
    ],
)
def test_missing(marker, file):
    prices = pv.read_prices(file(column(["1.5", marker, "2.5"])))
    assert as_dict(prices) == {"AAA": dated(1.5, None, 2.5)}


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31",
        "2024/1/31",
        "2024.01.31",
        "2024. 1. 31.",
        "20240131",
        "20240131.0",
        "31012024",
        "1/31/2024",
        "31/01/2024",
        "31.1.2024",
        "31-01-2024",
        "31-Jan-2024",
        "31JAN2024",
        "Jan 31, 2024",
        "January 31st, 2024",
        "Jan 31 '24",
        "Wednesday, January 31, 2024",
        "Mi., 31.01.2024",
        "31. Januar 2024",
        "31 janv. 2024",
        "31 de enero de 2024",
        "31 января 2024 г.",
        "2024年1月31日",
        "2024년 1월 31일",
        "2024/01/31(水)",
        "45322",
        "45322.75",
        "1706659200",
        "1706659200000",
        "2024-01-31 16:00:00",
        "2024-01-31T00:00:00.000Z",
        "2024-01-31 00:00:00+09:00",
        "2024-01-31T23:30:00-05:00",
        "1/31/2024 4:00:00 PM",
        "20240131 16:00:00",
        "20240131160000",
        "Wed Jan 31 16:00:00 EST 2024",
        "31.01.2024 00:00:00.000 GMT+0100",
        "31JAN2024:16:00:00",
        "2024-01-31 16:00:00 America/New_York",
        "2024-01-31 Wed",
        "31/01/2024 17.35",
    ],
)
def test_date(cell, file):
    assert dates_of(file, [cell]) == ["2024-01-31"]


@pytest.mark.parametrize("spelling", ["%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%d-%b-%y", "%y%m%d"])
@pytest.mark.parametrize("start", ["1999-12-20", "2012-03-05", "2024-01-22"])
def test_years_of_two_digits(spelling, start, file):
    days = pd.bdate_range(start, periods=15)
    assert dates_of(file, days.strftime(spelling)) == list(days.strftime("%Y-%m-%d"))


def test_one_day_with_a_named_month_and_a_short_year(file):
    assert dates_of(file, ["21-Feb-23"]) == ["2023-02-21"]


def test_ambiguous_dates_need_the_option(file):
    cells = ["03/04/2020", "03/05/2020"]
    with pytest.raises(pv.InputError, match="--date-order dmy or --date-order mdy"):
        dates_of(file, cells)
    assert dates_of(file, cells, date_order="dmy") == ["2020-04-03", "2020-05-03"]
    assert dates_of(file, cells, date_order="mdy") == ["2020-03-04", "2020-03-05"]


def test_one_late_date_settles_the_order(file):
    cells = [f"01/02/{year}" for year in range(1700, 2100)] + ["13/02/2100"]
    assert dates_of(file, cells)[0] == "1700-02-01"


def test_dates_in_both_orders_are_refused(file):
    with pytest.raises(pv.InputError, match=r"line 4.*01/15/2020"):
        dates_of(file, ["13/01/2020", "14/01/2020", "01/15/2020"])


def test_dates_half_swapped_by_a_spreadsheet_are_refused(file):
    with pytest.raises(pv.InputError, match="swapped"):
        dates_of(file, ["2023-09-03", "2023-10-03", "13/03/2023", "14/03/2023"])


@pytest.mark.parametrize(
    ("zone", "hour"), [("Asia/Tokyo", 0), ("Europe/London", 0), ("America/New_York", 20)]
)
def test_local_times_written_in_utc(zone, hour, file):
    days = pd.bdate_range("2024-03-18", periods=25)
    stamps = (days + pd.Timedelta(hours=hour)).tz_localize(zone).tz_convert("UTC")
    with pytest.raises(pv.InputError, match="--timezone"):
        dates_of(file, stamps)
    assert dates_of(file, stamps, timezone=zone) == list(days.strftime("%Y-%m-%d"))
