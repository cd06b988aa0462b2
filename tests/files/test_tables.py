"""Small tables with named columns, metadata, and writing."""

import csv

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar._io.writing import write_csv

PRICES = "Date,NA,0005,AAA\n2024-01-30,1.5,2.5,3.5\n"


def test_a_table_under_titles_and_over_a_total(file):
    path = file(
        "My desks\nDate:;2024-01-02\n\nDesk;PnL (EUR);VaR 99;Date\n;(net);;\n"
        "NA;1.234,5;2.000;21.02.2023\n0005;(12);30;21.02.2023\n;;;\nTotal;1222,5;;\nSource: us\n"
    )
    risk = pv.read_forecasts(path, unit="EUR").squeeze()
    assert risk.returns.to_series().to_dict() == {"NA": 1234.5, "0005": -12}
    assert risk.time == np.datetime64("2023-02-21")
    with pytest.raises(pv.InputError, match=r"no column for the return.*'Desk'"):
        pv.read_forecasts(path, unit="EUR", return_column="gain")
    with pytest.raises(pv.InputError, match="line 7: '0005' under 'Desk' is not a date"):
        pv.read_forecasts(path, unit="EUR", date_column="Desk")


@pytest.mark.parametrize("row", ["2024-01-31,1,000,2", "2024-01-31", "2024-01-31,1O,2"])
def test_a_damaged_row_is_named(row, file):
    with pytest.raises(pv.InputError, match="line 3"):
        pv.read_forecasts(file(f"date,pnl,var99\n2024-01-30,5,6\n{row}\n"), unit="EUR")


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
