"""Random panels in random dialects come back as they were, and damage never gives a traceback."""

import csv
import gzip
import io
import random
import warnings

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from tests.files.support import as_dict

NAMES = ["AAA", "NA", "0005", "BRK.B", "Nestlé", "A B", "x;y", "a,b", "=1+1", "NULL", "7203", "LOW"]
DATES = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%Y%m%d",
    "%d %b %Y",
    "%b %d, %Y",
    "%d-%b-%y",
    "%Y-%m-%d 00:00:00-05:00",
]


def random_table(rng):
    """A table as text, and what it holds."""
    names = rng.sample(NAMES, rng.randint(1, 5))
    days = pd.bdate_range(
        f"{rng.randint(1990, 2030)}-{rng.randint(1, 12)}-05", periods=rng.randint(15, 40)
    )
    prices = {
        name: {
            day: rng.randint(100, 10 ** rng.randint(3, 9)) / 100
            for day in days
            if rng.random() < 0.9
        }
        for name in names
    }
    decimal, group = rng.choice(
        [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")]
    )
    money, marker = (
        rng.choice(["{}", "{}", "${}", "{} €"]),
        rng.choice(["", "NA", "#N/A", "null", "-"]),
    )
    spelling, case = rng.choice(DATES), rng.choice([str.lower, str.upper, str.title])

    def cell(name, day):
        if day not in prices[name]:
            return marker
        return money.format(f"{prices[name][day]:,.2f}".translate({44: group, 46: decimal}))

    if rng.random() < 0.5:
        header = [case("date"), *names]
        rows = [[day.strftime(spelling), *(cell(name, day) for name in names)] for day in days]
    else:
        header = [case(word) for word in ("date", "ticker", "close", "adj close", "volume")]
        rows = [[d.strftime(spelling), n, "1", cell(n, d), "20240131"] for n in names for d in days]
    rng.choice([list.reverse, rng.shuffle, len])(rows)
    order = rng.sample(range(len(header)), len(header))
    rows = [[row[column] for column in order] for row in (header, *rows)]
    for _ in range(rng.choice([0, 0, 2])):
        rows.insert(rng.randrange(1, len(rows)), rng.choice([[], [""] * len(header)]))
    title = rng.choice([[], [["Closing prices"], []], [["Exported", "2024-05-17"], ["Rows", "30"]]])
    footer = rng.choice([[], [[], ["Source: a vendor, 2024"]]])
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=rng.choice(",;\t|"),
        lineterminator=rng.choice(["\n", "\r\n", "\r"]),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows(title + rows + footer)
    return text.getvalue(), {
        n: {f"{d:%Y-%m-%d}": v for d, v in p.items()} for n, p in prices.items()
    }


@pytest.mark.parametrize("seed", range(150))
@pytest.mark.filterwarnings("ignore:.*not Unicode")
def test_round_trip(seed, file):
    rng = random.Random(seed)
    text, expected = random_table(rng)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    path = file(rng.choice([bytes, gzip.compress])(text.encode(encoding)))
    assert as_dict(pv.read_prices(path)) == expected


@pytest.mark.parametrize("seed", range(20))
def test_the_end_of_a_block_may_fall_anywhere(seed, file):
    """Text is read in blocks of 2 MiB. Blank lines move the first block's end among the rows."""
    rng = random.Random(seed)
    text, expected = random_table(rng)
    lines = text.encode().splitlines(keepends=True)
    top, rest = b"".join(lines[:14]), b"".join(lines[14:])
    blanks = (b" " * 2**16 + b"\n") * 32
    filling = blanks[len(top) + rng.randrange(len(rest)) + 32 :]
    assert as_dict(pv.read_prices(file(top + filling + rest + blanks[: 2**19]))) == expected


def test_lines_longer_than_a_block(file):
    names = [f"A{number}".ljust(1000, "x") for number in range(2500)]
    days = pd.bdate_range("2020", periods=3)
    table = pd.DataFrame(np.arange(7500).reshape(3, 2500) + 0.5, days, names)
    np.testing.assert_array_equal(pv.read_prices(file(table.to_csv() + "Source: none\n")).T, table)


def test_line_numbers_carry_across_blocks(file):
    note = "a" * 8000 + "\r\n" + "b" * 8000
    rows = [f'{day:%Y-%m-%d},1.5,"{note}"' for day in pd.bdate_range("2020", periods=300)]
    with pytest.raises(pv.InputError, match=r"line 603 .*'x'"):
        pv.read_prices(file("\r\n".join(["Date,Close,Note", "", *rows, "2024-01-30,x,"])))


@pytest.mark.parametrize("seed", range(6))
def test_rows_in_any_order_and_file_give_what_pandas_pivots(seed, tmp_path):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([pd.bdate_range("2000", periods=2000), list("ABCDEFGHIJ")])
    whole = pd.DataFrame(rng.uniform(1, 9, (len(index), 2)), index, ["close", "volume"])
    whole = whole.rename_axis(["date", "ticker"]).sample(frac=0.9, random_state=seed)
    rows = whole.sample(120_000, replace=True, random_state=seed).reset_index()
    paths = [tmp_path / f"{number}.parquet" for number in range(rng.integers(1, 4))]
    for number, path in enumerate(paths):
        rows[number :: len(paths)].to_parquet(path, index=False)
    bars = pv.read_bars(paths).sortby("asset")
    expected = rows.drop_duplicates().pivot(index="ticker", columns="date")
    np.testing.assert_array_equal(bars.price, expected["close"].sort_index(axis=1))
    np.testing.assert_array_equal(bars.volume, expected["volume"].sort_index(axis=1))
    other = rows.sample(1, random_state=seed).assign(close=10.0)
    pd.concat([pd.read_parquet(paths[-1]), other]).to_parquet(paths[-1], index=False)
    with pytest.raises(pv.InputError, match=f"{other.ticker.item()}.* and 10.0"):
        pv.read_prices(paths)


@pytest.mark.parametrize("hours", [0, 16])
@pytest.mark.parametrize("start", ["1969-12-30", "2024-01-29"])
def test_typed_time_stamps_give_their_dates(start, hours, tmp_path):
    days = pd.bdate_range(start, periods=4)
    stamps = (days + pd.Timedelta(hours=hours)).rename("date")
    pd.DataFrame({"A": 1.5}, stamps).to_parquet(tmp_path / "a.parquet")
    assert pv.read_prices(tmp_path / "a.parquet").indexes["time"].tolist() == days.tolist()


def damaged(content, rng):
    place = rng.randrange(len(content))
    junk = rng.choice(
        [b'"', b",", b";", b"\n", b"\x00", b"\xff", b"-", b"9" * 30, rng.randbytes(8)]
    )
    return rng.choice(
        [
            content[:place],
            content[place:],
            content[:place] + junk + content[place:],
            content[:place] + junk + content[place + len(junk) :],
            content[:place] + content[place + rng.randint(1, 40) :],
        ]
    )


def read_or_refuse(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pv.DataWarning)
        try:
            return pv.read_prices(path)
        except pv.InputError as error:
            message = str(error)
    assert path.name in message
    return None


@pytest.mark.parametrize("seed", range(10))
def test_damaged_text(seed, file):
    rng = random.Random(seed)
    for _ in range(50):
        prices = read_or_refuse(file(damaged(random_table(rng)[0].encode(), rng)))
        assert prices is None or prices.dims == ("asset", "time")


@pytest.mark.parametrize("ending", ["csv.gz", "csv.bz2", "csv.xz", "csv.zip", "xlsx", "parquet"])
def test_damaged_containers(ending, tmp_path, file):
    table = pd.DataFrame({"AAA": np.arange(1, 61) / 8}, pd.bdate_range("2024", periods=60))
    whole = tmp_path / f"whole.{ending}"
    {"xlsx": table.to_excel, "parquet": table.to_parquet}.get(ending, table.to_csv)(whole)
    rng = random.Random(ending)
    results = [
        read_or_refuse(file(damaged(whole.read_bytes(), rng), f"x.{ending}")) for _ in range(40)
    ]
    assert sum(result is None for result in results) > 20
    if ending != "parquet":  # which has no checksum
        assert all(r is None or r.values[0].tolist() == table["AAA"].tolist() for r in results)
