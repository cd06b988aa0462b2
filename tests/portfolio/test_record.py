"""A book's archive from night to night, against full runs."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import LocalFolder, main
from tests.archive.support import intercept, stored

DATES = pd.bdate_range("2020-01-01", periods=290)
STEPS = np.random.default_rng(1).normal(0, 0.01, (290, 3))
PRICES = pd.DataFrame(100 * np.exp(STEPS.cumsum(axis=0)), DATES, ["A", "B", "C"])


def rows(day, **quantities):
    desks = ["Tech" if asset == "A" else "Banks" for asset in quantities]
    columns = {"asset": list(quantities), "desk": desks, "quantity": list(quantities.values())}
    return pd.DataFrame(columns).assign(date=DATES[day])


def full(book, prices, model="hs250", **options):
    adjusted = pv.adjust_prices(prices, options["events"]) if "events" in options else prices
    return pv.portfolio_risk(pv.log_returns(adjusted), book, model, 0.99, prices=prices, **options)


def assert_same(archive, risk):
    xr.testing.assert_equal(stored(archive).reset_coords(drop=True), risk.reset_coords(drop=True))


@pytest.mark.parametrize("name", ["book", "book.nc"])
def test_nights_equal_a_full_run_stay_published_and_roll_back(tmp_path, name):
    archive, options = tmp_path / name, {"hierarchy": "desk"}
    books = [rows(0, A=10, B=-5), rows(-2, A=20, C=7), rows(-1, C=9)]
    runs = [full(pd.concat(books[: n + 1]), PRICES[: 288 + n], **options) for n in range(3)]
    pv.save(runs[0], archive)
    first = pv.export(archive, contributions=True)
    pv.update(archive, PRICES[:-1], positions=books[1].drop(columns="date"))
    assert_same(archive, runs[1])
    assert pv.update(archive, PRICES[-3:], positions=books[2]).returns == 3
    assert_same(archive, runs[2])
    assert not pv.update(archive, PRICES[-3:], positions=books[2]).changed
    pd.testing.assert_frame_equal(
        pv.export(archive, published=DATES[-3], contributions=True), first
    )
    total = first[first["asset"] == "total"]
    shortfall = runs[0]["next_expected_shortfall"].sel(asset="total").item()
    assert total["contribution"].sum() == pytest.approx(shortfall)
    last = pv.export(archive)
    assert len(pv.rollback(archive)) == 1
    assert_same(archive, runs[1])
    pd.testing.assert_frame_equal(
        pv.export(archive, published=DATES[-1]), last.assign(withdrawn=True)
    )
    pv.rollback(archive, to=DATES[-3])
    assert_same(archive, runs[0])
    pv.verify(archive)


def test_undated_shares_are_carried_through_splits(tmp_path):
    quoted = PRICES.copy()
    events = pd.DataFrame({"asset": "A", "date": DATES[[100, -1]], "split_ratio": [2, 3]})
    quoted.loc[DATES[100] :, "A"] /= 2
    quoted.loc[DATES[-1] :, "A"] /= 3
    book = pd.DataFrame({"asset": ["A"], "quantity": [10]})
    pv.save(full(book, quoted[:-1], events=events[:1]), tmp_path)
    pv.update(tmp_path, quoted[-3:], events=events[1:])
    expected = full(book.assign(quantity=30), quoted, events=events)
    for name in ("amount", "value_at_risk", "next_value_at_risk"):
        xr.testing.assert_allclose(pv.open_archive(tmp_path)[name].compute(), expected[name])


def test_amounts_with_a_benchmark_a_listing_and_a_restatement(tmp_path):
    returns = pv.log_returns(PRICES)
    a, b, *_, young = returns["asset"].to_numpy().tolist()
    returns[-1, :-1] = np.nan
    options = {"models": "hs250", "levels": 0.99, "benchmark": b}
    pv.save(pv.portfolio_risk(returns[:-1, :-1], {a: 100.0}, **options), tmp_path)
    returns[0, -2] = -0.04
    done = pv.update(tmp_path, returns=returns[:, -3:], restate=True)
    assert (done.listed, len(done.restatements)) == ([young], 1)
    assert_same(tmp_path, pv.portfolio_risk(returns, {a: 100.0}, **options))
    pv.update(tmp_path, returns=returns[:, -3:], positions={a: 0.0})
    assert pv.open_archive(tmp_path)["amount"].to_numpy().tolist() == [[0]]


def test_what_cannot_be_continued_is_refused(tmp_path):
    risk = full(rows(0, A=10, B=5), PRICES[:-1], hierarchy="desk")
    pv.save(risk.isel(asset=[0]), tmp_path / "part")
    with pytest.raises(pv.InputError, match=r"Release 0\.1\.0 kept none"):
        pv.update(tmp_path / "part", PRICES)
    pv.save(risk, archive := tmp_path / "book")
    with pytest.raises(pv.InputError, match="lack desk, which the hierarchy needs"):
        pv.update(archive, PRICES, positions=rows(-1, A=1).drop(columns="desk"))
    with pytest.raises(pv.InputError, match="update it with prices"):
        pv.update(archive, returns=pv.log_returns(PRICES))
    assert_same(archive, risk)


def test_the_commands_print_limits_and_changes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PRICES[:-1].rename_axis("date").to_csv("old.csv")
    PRICES[-4:].rename_axis("date").to_csv("new.csv")
    (tmp_path / "book.csv").write_text("asset,desk,amount\nA,Tech,10000\nB,Banks,10000\n")
    (tmp_path / "today.csv").write_text("asset,desk,amount\nA,Tech,90000\nB,Banks,10000\n")
    (tmp_path / "limits.csv").write_text(
        "node,measure,level,limit\nTech,VaR,99%,1000\ntotal,stress,,50000\n"
    )
    limits = ["--limits", "limits.csv", "--shock", "A=-20%"]
    book = ["--positions", "book.csv", "--hierarchy", "desk", "--models", "hs250", "-o", "book/"]
    assert main(["portfolio", "old.csv", *book, *limits]) == 0
    assert "in breach" not in capsys.readouterr().out
    night = ["update", "book/", "new.csv", "--positions", "today.csv", "--json", "out.json"]
    assert main([*night, *limits, "-v"]) == 6
    printed = capsys.readouterr().out
    (row,) = (line for line in printed.splitlines() if line.startswith("Tech   1-day 99% VaR"))
    assert row.endswith("breach, new")
    assert "positions that did most" in printed
    used = json.loads((tmp_path / "out.json").read_text())["limits"]
    assert [row["status"] for row in used] == ["breach", "within"]
    assert used[0]["utilisation"] == pytest.approx(9 * used[0]["previous_utilisation"], rel=0.2)


@pytest.mark.parametrize(
    ("flags", "code"), [("--on-suspect hold", 4), ("--min-coverage 1 --returns log", 3)]
)
def test_a_breach_has_the_exit_code_before_any_other(tmp_path, monkeypatch, flags, code):
    monkeypatch.chdir(tmp_path)
    books = pd.DataFrame({"Fund": [1e4, 0], "Young": [0, 1e4]}, ["A", "C"])
    prices = PRICES.copy()
    if code == 3:
        prices.loc[: DATES[200], "C"] = np.nan
    prices.loc[DATES[-1], "A"] /= 100
    returns = pv.log_returns(prices)
    pv.save(pv.portfolio_risk(returns[:, :-1], books, "hs250", 0.99, uncovered="leave_out"), "book")
    (prices if code == 4 else returns.T.to_pandas())[-4:].rename_axis("date").to_csv("new.csv")
    for limit, expected in ((1e9, code), (1.5, 6)):
        (tmp_path / "limits.csv").write_text(f"node,measure,limit\nFund,VaR,{limit}\n")
        night = f"update book new.csv --limits limits.csv --json night.json {flags}"
        assert main(night.split()) == expected
        assert json.loads((tmp_path / "night.json").read_text())["exit_code"] == expected


def test_python_reaches_all_that_the_command_reports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices = PRICES.rename_axis("date")
    risk = full(rows(0, A=10), prices[:-2], horizon=5, base_currency="EUR")
    limits = pd.DataFrame({"node": risk["asset"], "measure": "VaR", "horizon": 5, "limit": 2})
    limits.to_csv("limits.csv", index=False)
    night = prices[-6:].copy()
    night.iloc[1, 0] *= 1.01
    night.iloc[-1, 0] *= 5
    night.to_csv("night.csv")
    for name in ("python", "command"):
        pv.save(risk, name, limits=limits)
        assert pv.update(name, prices[-4:-1]).previous.equals(risk.drop_dims("time"))
    before = pv.open_archive("python").drop_dims("time").compute()
    flags = "--limits limits.csv --findings findings.csv --json night.json"
    assert main(f"update command night.csv {flags}".split()) == 6
    with pytest.warns(pv.DataWarning, match="restate|suspect"):
        done = pv.update("python", pv.read_prices("night.csv"))
    assert done.findings["finding"].tolist() == ["restated", "restated", "suspect_move"]
    written = pd.read_csv("findings.csv", parse_dates=["date"])
    pd.testing.assert_frame_equal(written, done.findings, check_dtype=False)
    assert done.unit.tolist() == ["EUR"]
    used = pv.check_limits(done.tomorrow, limits, previous=done.previous)
    (printed,) = json.loads((tmp_path / "night.json").read_text())["limits"]
    for column in ("utilisation", "previous_utilisation", "newly_in_breach"):
        assert printed[column] == pytest.approx(used[column].item(), rel=1e-13)
    assert not printed["newly_in_breach"]
    # New positions on the same date are still compared with the night before.
    again = pv.update("python", prices[-4:-1], positions=rows(-1, A=1))
    xr.testing.assert_equal(again.previous, before)


def test_a_night_reads_no_table_of_an_earlier_night(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pv.save(full(rows(0, A=10), PRICES[:-3]), "book")
    for day in (-3, -2):
        pv.update("book", PRICES[day - 3 : day + 1], positions=rows(day, A=-day))
    PRICES[-4:].rename_axis("date").to_csv("night.csv")
    (tmp_path / "limits.csv").write_text("node,measure,limit\nTech,stress,1e9\n")
    opened = []
    intercept(monkeypatch, LocalFolder, "read", before=opened.append)
    assert main(["update", "book", "night.csv", "--limits", "limits.csv", "--shock", "A=-9%"]) == 0
    tables = Counter(name.rpartition("-")[0] for name in opened if name.startswith("tables/"))
    # The command looks at its labels before it reads the prices.
    assert tables.pop("tables/table-book-universe") == 2
    kinds = {name.removeprefix("tables/table-").split("-of-")[0] for name in tables}
    assert kinds == {"book-returns", "book-prices", "book-positions"}
    assert set(tables.values()) == {1}


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PRICES[:-1].rename_axis("date").to_csv("history.csv")
    PRICES[-3:].rename_axis("date").to_csv("night.csv")
    return tmp_path


def test_a_column_of_the_hierarchy_is_not_said_to_be_passed_over(files, capsys):
    (files / "book.csv").write_text("asset,amount,Strategy,Colour\nA,100,x,red\nB,50,y,red\n")
    flags = "--positions book.csv --hierarchy strategy --models hs250 -v"
    assert main(f"portfolio history.csv {flags} --trades book.csv -o book.nc".split()) == 0
    assert main(["update", "book.nc", "night.csv", "--positions", "book.csv", "-v"]) == 0
    told = capsys.readouterr().err
    assert told.count("; hierarchy: Strategy)\nbook.csv: passed over: Colour\n") == 3
