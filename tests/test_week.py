"""The commands' features in combination, as a week's work meets them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar._checks.renaming import following_renames
from panelvar._cli.main import main
from panelvar._files.tables.events import Repair
from tests.support import panel, random_returns


@pytest.fixture
def prices(tmp_path, monkeypatch):
    """All the days are in all.csv; history.csv lacks the last, and night.csv has it."""
    monkeypatch.chdir(tmp_path)
    table = np.exp(panel(random_returns(3, 300), names=["A", "B", "C"]).cumsum("time"))
    table = table.to_pandas().T
    for name, rows in {"all": table, "history": table[:-1], "night": table[-3:]}.items():
        rows.to_csv(f"{name}.csv")
    return table


def command(line, **files):
    for name, text in files.items():
        Path(f"{name}.csv").write_text(text, encoding="utf-8")
    assert main(line.split()) == 0


def test_announcements_follow_a_rename_in_a_run_and_in_an_update(prices):
    past, today = (f"{prices.index[place]:%Y-%m-%d}" for place in (200, -1))
    first = f"asset,date,timing,known_from\nA,{past},before,2001-01-02\n"
    files = {
        "events": f"asset,date,new_name\nA,{today},Z\n",
        "first": first,
        "later": f"{first}A,{today},after,{today}\n",
    }
    flags = "--events events.csv --announcements later.csv"
    command(f"run all.csv -o full.nc --models pooled {flags}", **files)
    command("run history.csv -o risk.nc --models pooled --announcements first.csv")
    command(f"update risk.nc night.csv {flags}")
    full, updated = (pv.open_archive(f"{n}.nc").sel(asset="Z").compute() for n in ("full", "risk"))
    for risk in (full, updated):
        assert pv.read_announcements(risk)["date"].tolist() == list(prices.index[[200, -1]])
    np.testing.assert_array_equal(full["next_value_at_risk"], updated["next_value_at_risk"])


def test_a_company_that_takes_over_an_old_name_keeps_its_own_announcements():
    table = pd.DataFrame({"asset": "A", "date": ["1970-01-05", "1970-03-05"], "timing": "after"})
    renames = [Repair("A", "rename", 30, 30, new_name="Z")]
    moved = following_renames(table, renames, ["A", "Z"])
    assert dict(zip(moved["asset"], moved["date"].dt.month, strict=True)) == {"Z": 1, "A": 3}


def test_a_column_of_the_hierarchy_is_not_said_to_be_passed_over(prices, capsys):
    book = "asset,amount,Strategy,Colour\nA,100,x,red\nB,50,y,red\n"
    flags = "--positions book.csv --hierarchy strategy --models hs250"
    command(f"portfolio history.csv {flags} --trades book.csv -o book.nc", book=book)
    command("update book.nc night.csv --positions book.csv")
    said = capsys.readouterr().err
    assert said.count("; hierarchy: Strategy)\n  passed over: Colour\n") == 3


def test_positions_without_a_sector_have_a_row_with_a_name(prices, capsys):
    book = "asset,amount,sector\nA,100,Banks\nB,50,\n"
    command("portfolio all.csv --positions book.csv --models hs250", book=book)
    assert "\n(none)  " in capsys.readouterr().out


def test_limits_may_have_remarks_and_end_with_the_total(prices, capsys):
    limits = "node,measure,level,limit,Remarks\nx,VaR,0.99,500,new\ntotal,VaR,0.99,900,\n"
    flags = "--positions book.csv --hierarchy strategy --models hs250 --limits limits.csv"
    command(f"portfolio all.csv {flags}", book="asset,amount,strategy\nA,100,x\n", limits=limits)
    assert capsys.readouterr().out.count("within") == 2


@pytest.mark.filterwarnings("default::panelvar.DataWarning")
def test_a_night_says_which_shares_keep_an_old_market_value(prices, capsys):
    book = "asset,quantity,market value\nA,100,120\nB,50,\n"
    command("portfolio history.csv --positions book.csv --models hs250 -o book.nc", book=book)
    command("update book.nc night.csv")
    assert "warning: A: the market values that were last given stand" in capsys.readouterr().err
