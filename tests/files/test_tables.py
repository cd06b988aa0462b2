"""Small tables with named columns, metadata, and writing."""

import csv

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar._files.tables.table import read_table
from panelvar._io.writing import write_csv

PRICES = "Date,NA,0005,AAA\n2024-01-30,1.5,2.5,3.5\n"


def test_a_table_under_titles_and_over_a_total(file):
    table = read_table(
        file(
            "My book\nDate:;2024-01-02\n\nTicker;Amount (EUR);Date\nNA;1.234,5;21.02.2023\n"
            "0005;(12);22.02.2023\n;;\nX;5%;\nTotal;1227,5;\nSource: our desk\n"
        )
    )
    assert table.text(table.find("asset", "ticker")).tolist() == ["NA", "0005", "X"]
    assert table.numbers(table.require("amounts", "amount")).tolist() == [1234.5, -12, 0.05]
    assert table.dates(2).astype("M8[D]").astype(str).tolist() == [
        "2023-02-21",
        "2023-02-22",
        "NaT",
    ]
    assert table.where(2).endswith("stem.csv, line 8")
    with pytest.raises(pv.InputError, match=r"no column for weights.*'Ticker'"):
        table.require("weights", "weight")
    with pytest.raises(pv.InputError, match="line 6: '0005' under 'Ticker' is not a date"):
        table.dates(0)


def test_a_company_named_total_stays(file):
    assert len(read_table(file("asset,amount\nBP,5\nShell,6\nTOTAL,7\n"))) == 3
    assert len(read_table(file("asset,amount\nBP,5\nShell,6\nTOTAL,11\n"))) == 2


@pytest.mark.parametrize("row", ["B,1,000", "B", "B,1O"])
def test_a_damaged_row_is_named(row, file):
    with pytest.raises(pv.InputError, match="line 3"):
        read_table(file(f"asset,amount\nA,5\n{row}\n")).numbers(1)


def test_metadata(file):
    facts = (
        "Name;Code;GICS Sector;Region;Cap;Level\nB;0005;Banks;NA;1,5;1\nA;NA;Oil;EU;;2\nZ;Z;;;;\n"
    )
    with pytest.warns(pv.DataWarning, match="no row for AAA"):
        prices = pv.read_prices(file(PRICES), metadata=file(facts, "facts.csv"))
    assert prices["gics_sector"].values.tolist() == ["Oil", "Banks", ""]
    assert prices["region"].values.tolist() == ["EU", "NA", ""]
    np.testing.assert_array_equal(prices["cap"], [np.nan, 1.5, np.nan])
    assert "asset_level" in prices.coords


@pytest.mark.parametrize(
    ("facts", "cause"),
    [("ticker,sector\nX,a\n", "none of the assets"), ("ticker,sector\nNA,a\nNA,b\n", "line 3.*NA")],
)
def test_metadata_that_does_not_fit(facts, cause, file):
    with pytest.raises(pv.InputError, match=cause):
        pv.read_prices(file(PRICES), metadata=file(facts, "facts.csv"))


def test_a_sector_typed_in_two_ways_is_pointed_out(file):
    facts = file("ticker,sector\nNA,Banks\n0005,banks\nAAA,Oil\n", "facts.csv")
    with pytest.warns(pv.DataWarning, match="'Banks', 'banks'"):
        pv.read_prices(file(PRICES), metadata=facts)


NAMES = ["=1+1", "+A", "-B", "@C", "'=D", "'E", "NA", "0005", 'a,"b"', "Nestlé"]


def test_written_names_stay_text_and_come_back(tmp_path):
    path = tmp_path / "out.csv"
    write_csv(pd.DataFrame({"date": "2024-01-30", "asset": NAMES, "close": 0.1 + 0.2}), path)
    cells = [cell for row in csv.reader(path.read_text("utf-8").splitlines()) for cell in row]
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells)
    prices = pv.read_prices(path)
    assert prices["asset"].values.tolist() == NAMES
    assert (prices == 0.1 + 0.2).all()
    write_csv(prices.to_pandas().T.reset_index(), path)
    assert "'=1+1" in path.read_text("utf-8")
    assert pv.read_prices(path).equals(prices)


def test_negative_numbers_stay_numbers(capsys):
    write_csv(pd.DataFrame({"a": pd.Categorical(["-x", None]), "b": [-1.5, None], "c": [-1, "-"]}))
    assert capsys.readouterr().out == "a,b,c\n'-x,-1.5,-1\n,,'-\n"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    class Unwritable:
        def __str__(self):
            raise OSError("disk full")

    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(OSError, match=r"out\.csv: disk full"):
        write_csv(pd.DataFrame({"a": [Unwritable()]}), path)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out.csv", "old")]
