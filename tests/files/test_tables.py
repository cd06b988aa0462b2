"""Small tables with named columns, metadata, and writing."""

import csv

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar._cli.main import main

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


NAMES = ["=1+1", "+A", "-B", "@C", "''=D", "'E", "NA", "0005", 'a,"b"', "Nestlé"]


def without_data(file):
    """Prices in which each of the names gets a finding."""
    return file(pd.DataFrame({"X": [1.5], **dict.fromkeys(NAMES, np.nan)}, ["2024-01-30"]).to_csv())


def test_written_names_stay_text_and_come_back(file, tmp_path):
    path = tmp_path / "out.csv"
    assert main(["check", str(without_data(file)), "-o", str(path)]) == 0
    rows = list(csv.DictReader(path.read_text("utf-8").splitlines()))
    written = [row["asset"] for row in rows if row["kind"] == "no_data"]
    assert "'=1+1" in written
    assert not any(name.startswith(tuple("=+-@")) for name in written)
    again = file(pd.DataFrame(1.5, ["2024-01-30"], written).to_csv())
    assert sorted(pv.read_prices(again).asset.values) == sorted(set(NAMES) - {"''=D"} | {"'=D"})


def test_a_failed_write_leaves_the_old_file(file, tmp_path, monkeypatch, capsys):
    def full_disk(table, path, **options):
        path.write_text("half")
        raise OSError("disk full")

    prices, path = without_data(file), file("old", "out/out.csv")
    monkeypatch.setattr(pd.DataFrame, "to_csv", full_disk)
    assert main(["check", str(prices), "-o", str(path)]) == 1
    assert "out.csv: disk full" in capsys.readouterr().err
    assert [(p.name, p.read_text()) for p in path.parent.iterdir()] == [("out.csv", "old")]
