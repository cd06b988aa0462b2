"""A few lines of public Python give the bits of each command."""

import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.one_path.files import (
    BAD_PRINT,
    DATES,
    FLAGS,
    REPAIRS,
    add_stray,
    assert_same_archives,
    bars,
    command,
    stored,
    unwarned,
)

BOOK = f"all.csv {FLAGS} --positions shares.csv"


@pytest.fixture
def archive():
    pv.save(pv.forecast(pv.read_panel("past.csv", **REPAIRS), ["hs250", "pooled"]), "risk")
    return "risk"


def test_check():
    add_stray("all.csv")
    command("check all.csv --events events.csv -o findings.csv")
    with unwarned():
        findings = pv.check_prices(pv.read_panel("all.csv", events="events.csv"))
    assert {"spike", "gap"} <= set(findings["kind"])
    assert Path("findings.csv").read_text() == findings.to_csv(index=False)


def test_run():
    wide = pv.simulate.market(assets=30, days=400)["returns"].fillna(0).cumsum("time")
    (100 * np.exp(wide)).to_pandas().T.to_csv("wide.csv")
    command("run wide.csv -o command")
    models = ["hs250", "jumping", "adaptive", "pooled"]
    pv.save(pv.forecast(pv.read_panel("wide.csv"), models, market="auto"), "python")
    assert "market_activity" in stored("python")
    assert_same_archives("python", "command")


def test_run_with_bars_repairs_and_announcements():
    command(f"run all.csv {FLAGS} --announcements calendar.csv --models pooled -o command")
    data = pv.read_panel("all.csv", **REPAIRS)
    pv.save(pv.forecast(data, "pooled", market="auto", announcements="calendar.csv"), "python")
    assert stored("python")["announcement_calendar"].sel(asset="NEW").item()
    assert_same_archives("python", "command")


@pytest.mark.parametrize("book", ["shares.csv", "amounts.csv"])
def test_portfolio(book):
    Path("amounts.csv").write_text("asset,amount\nNEW,1000\nB,-500\n")
    command(f"portfolio all.csv {FLAGS} --positions {book} --models pooled -o command")
    data = pv.read_panel("all.csv", **REPAIRS)
    pv.save(pv.portfolio_risk(data, pv.read_book(book), ["pooled"], market="auto"), "python")
    assert_same_archives("python", "command")


def test_trades_and_limits(capsys):
    Path("trades.csv").write_text("asset,quantity\nD,40\n")
    Path("limits.csv").write_text("node,measure,limit\nportfolio,stress,10\n")
    command(f"portfolio {BOOK} --models pooled --trades trades.csv --limits limits.csv", 6)
    printed, data = capsys.readouterr().out, pv.read_panel("all.csv", **REPAIRS)
    book = pv.read_book("shares.csv")
    change = pv.what_if(data, book, pv.read_book("trades.csv"), "pooled")
    assert f"{change['best_size'].sel(level=0.99).item():,.2f}" in printed
    risk, stresses = pv.portfolio_risk(data, book, "pooled"), pv.stress_test(data, book)
    used = pv.check_limits(risk, "limits.csv", stresses=stresses)["used"].item()
    assert f" {used:,.0f} " in printed.split("Limits")[-1]


def test_stress():
    command(f"stress {BOOK} --shock A=-20% -o command.nc")
    data = pv.read_panel("all.csv", **REPAIRS)
    stresses = pv.stress_test(data, pv.read_book("shares.csv"), {"A=-20%": {"A": "-20%"}})
    xr.testing.assert_identical(stored("command.nc"), stresses)


def test_the_limits_of_a_night():
    Path("limits.csv").write_text("node,measure,level,limit\nportfolio,stress,,10\n")
    for path in ("command", "python"):
        command(f"portfolio past.csv {FLAGS} --positions shares.csv --models pooled -o {path}")
    command("update command night.csv --limits limits.csv --json night.json", 6)
    done = pv.update("python", pv.read_panel("night.csv"))
    uses = pv.check_limits(stored("python"), "limits.csv", stresses=pv.stress_test(**done.book))
    (printed,) = json.loads(Path("night.json").read_text())["limits"]
    assert printed["used"] == pytest.approx(uses["used"].item(), rel=1e-14)
    assert_same_archives("python", "command")


def test_rollback_and_verify(archive):
    pv.save(pv.forecast(pv.read_panel("past.csv", **REPAIRS), ["hs250", "pooled"]), "command")
    for path in (archive, "command"):
        pv.update(path, pv.read_panel("night.csv"))
    command("rollback command")
    pv.rollback(archive)
    assert_same_archives(archive, "command")
    command("verify command")
    next(Path("command").glob("part-*")).write_bytes(b"damaged")
    command("verify command", 1)
    with pytest.raises(pv.ArchiveError, match="is damaged"):
        pv.verify("command")


def test_export(archive):
    command("export risk -o command.csv")
    pv.export(archive, "python.csv")
    assert Path("python.csv").read_bytes() == Path("command.csv").read_bytes()


def test_report(archive):
    command("report risk -o command.html")
    pv.report(pv.open_archive(archive), "python.html")
    assert Path("python.html").read_bytes() == Path("command.html").read_bytes()


def test_backtest(archive):
    command("backtest risk --tests kupiec -o tests.json")
    written, risk = json.loads(Path("tests.json").read_text()), pv.open_archive(archive)
    expected = pv.backtest(risk, tests="kupiec")["kupiec_statistic"].to_series()
    rows = pd.DataFrame(written["rows"]).set_index(list(expected.index.names))
    assert rows["kupiec_statistic"].to_dict() == expected.to_dict()
    assert written["conclusion"] == str(pv.verdict(risk))


@pytest.mark.parametrize("name", ["portfolio", "stress"])
def test_a_book_of_shares_is_valued_from_one_reading(name, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("all.csv").read_bytes())))
    models = "--models hs250" if name == "portfolio" else ""
    command(f"{name} - {FLAGS} --positions shares.csv {models} -o piped.nc")
    command(f"{name} {BOOK} {models} -o named.nc")
    xr.testing.assert_identical(stored("piped.nc"), stored("named.nc"))


def test_shares_follow_a_rename_and_a_split_under_the_old_name():
    Path("shares.csv").write_text(f"date,asset,quantity\n{DATES[5]:%F},NEW,70\n")
    command(f"portfolio {BOOK} --models hs250 -o book.nc")
    risk, last_price = stored("book.nc"), bars().query("asset == 'NEW'")["close"].iloc[-1]
    assert risk["amount"].item() == pytest.approx(3 * 70 * last_price)
    assert not risk["quality"].any()


def test_a_masked_price_values_no_shares():
    Path("shares.csv").write_text("asset,quantity\nB,100\n")
    command(f"portfolio {BOOK} --models hs250 -o book.nc")
    closes = bars().query("asset == 'B'").set_index("date")["close"]
    before, _, after = closes[BAD_PRINT - pd.offsets.BDay() :][:3]
    pnl = stored("book.nc")["returns"].sel(time=BAD_PRINT + pd.offsets.BDay())
    assert pnl.item() == pytest.approx(100 * (after - before))


@pytest.mark.parametrize(
    "line",
    [f"run all.csv {FLAGS} --models hs250", f"portfolio {BOOK} --models hs250", f"stress {BOOK}"],
    ids=["run", "portfolio", "stress"],
)
def test_every_command_leaves_out_a_stray_date(line, capsys):
    command(f"{line} -o clean.nc")
    add_stray("all.csv")
    command(f"{line} -o stray.nc")
    assert re.search("warning: the rows dated 2061-03-01 .* left out", capsys.readouterr().err)
    xr.testing.assert_identical(stored("stray.nc"), stored("clean.nc"))
