"""Bad data at night: each accident is named, harms no other asset, and can be undone."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import LocalFolder, Quality, main
from tests.archive.support import (
    MODELS,
    archived,
    assert_is_full_run,
    intercept,
    snapshot,
    some_prices,
    stored,
    write_prices,
)

ONE = {"models": MODELS[:1]}
RUN = ["--models", "hs250", "--levels", "0.99", "--no-check"]


def with_rows(prices, asset, *dates):
    """`asset=None` gives the rows to every asset."""
    table = prices.to_pandas().T
    for number, date in enumerate(dates):
        table.loc[pd.Timestamp(date), asset or table.columns] = 50.0 + number
    return xr.DataArray(table.T, dims=("asset", "time")).copy()


def day(prices, place):
    return pd.Timestamp(prices["time"].values[place])


def marked(risk):
    return ((risk["next_quality"] & Quality.SUSPECT_MOVE) != 0).all("model").values.tolist()


@pytest.mark.parametrize(
    ("asset", "dates"),
    [
        ("A1", ["2061-07-04", "2061-07-05"]),
        ("A1", ["2061-07-04"]),
        ("A1", ["2001-07-12"]),
        ("NEW", ["2001-09-03", "2001-09-04"]),
        (None, ["2161-07-06", "2161-07-07"]),
    ],
)
def test_dates_out_of_step_are_held_back_and_named(tmp_path, asset, dates):
    prices = some_prices(days=140)
    path = archived(tmp_path / "risk", prices[:, :129], **ONE)
    with pytest.warns(pv.DataWarning, match=f"out of step.*{asset or 'A0'} from {dates[0]}"):
        done = pv.update(path, with_rows(prices[:, 125:130], asset, *dates))
    assert set(done.unused["rows"]) == {len(dates)}
    assert (done.forecast, done.expected, done.listed) == (5, 5, [])
    assert pv.update(path, prices[:, 125:]).restatements.empty  # and nothing is counted twice
    assert_is_full_run(path, prices, **ONE)


def test_a_file_of_one_ticker_is_judged_by_the_archives_universe(tmp_path):
    prices = some_prices()
    path = archived(tmp_path / "risk", prices, **ONE)
    with pytest.warns(pv.DataWarning, match="out of step"):
        assert not pv.update(path, with_rows(prices[1:2, -3:], "A1", "2001-07-12")).changed


def test_a_market_comes_back_from_long_holidays(tmp_path):
    prices = some_prices(8, 140).drop_isel(time=range(130, 137))
    path = archived(tmp_path / "risk", prices[:, :130], **ONE)
    assert pv.update(path, prices[:3, -5:]).unused.empty
    pv.update(path, prices[:, -5:])
    assert_is_full_run(path, prices, **ONE)


@pytest.mark.parametrize("asset", ["A1", "empty"])
def test_a_far_future_row_does_not_end_the_universe_of_a_run(tmp_path, capsys, asset):
    prices = with_rows(some_prices(days=260), "A1", "2061-07-04", "2061-07-05")
    if asset == "empty":
        prices[:, -2:] = np.nan
    file = write_prices(prices, tmp_path / "prices.csv")
    assert main(["run", file, "-o", str(tmp_path / "risk"), *RUN]) == 0
    assert (stored(tmp_path / "risk")["status"] == "ok").all()
    if asset == "A1":
        assert "2061-07-04, 2061-07-05 (of A1) are out of step" in capsys.readouterr().err
    with pytest.warns(pv.DataWarning, match="2061-07-04.*out of step"):
        pv.forecast(pv.log_returns(prices), "hs250")


@pytest.mark.parametrize("factor", [0.5, 2 / 3, 10])
def test_a_suspect_move_is_committed_and_marked_as_a_run_marks_it(tmp_path, factor):
    prices = some_prices(days=180)
    prices[2, 129:] *= factor
    path = archived(tmp_path / "risk", prices[:, :129])
    with pytest.warns(pv.DataWarning, match="suspect moves, committed.*A2 on 2001-07-02$"):
        done = pv.update(path, prices[:, 125:130])
    assert marked(done.tomorrow) == [False, False, True, False, False]
    assert pv.export(path).query("asset == 'A2'")["quality"].str.contains("suspect_move").all()
    assert pv.update(path, prices[:, 125:]).suspects.empty
    assert_is_full_run(path, prices)
    marks = stored(path)["quality"].values[0, 2] & Quality.SUSPECT_MOVE
    assert np.flatnonzero(marks).tolist() == list(range(129, 169))  # while it is in the window


def test_holding_a_suspect_has_its_own_exit_code_and_harms_no_other(tmp_path, capsys):
    prices = some_prices()
    path = archived(tmp_path / "risk", prices[:, :-2], **ONE)
    bad = prices.copy()
    bad[2, -1] /= 100
    file = write_prices(bad[:, -5:], tmp_path / "night.csv")
    assert main(["update", str(path), file, "--on-suspect", "hold", "--json", "-"]) == 4
    outcome = json.loads(capsys.readouterr().out)
    assert [(s["asset"], s["date"], s["held"]) for s in outcome["suspects"]] == [
        ("A2", "2001-07-02", True)
    ]
    assert [outcome[key] for key in ("exit_code", "forecast", "expected", "returns")] == [
        4,
        4,
        5,
        8,
    ]
    assert stored(path)["returns"][2, -2:].isnull().all()
    assert pv.update(path, prices[:, -5:], on_suspect="hold").forecast == 5


def test_no_row_is_left_unused_in_silence(tmp_path):
    prices = some_prices(6, 150)
    prices[0, 125:145] = prices[5, :-1] = np.nan
    path = archived(tmp_path / "risk", prices[:5, 3:140], **ONE)
    with pytest.warns(pv.DataWarning, match="unused rows"):
        unused = pv.update(path, prices).unused.set_index(["reason", "asset"])
    assert unused.loc["after_gap"]["date"].to_dict() == {"A0": day(prices, 145)}
    assert unused.loc["lone_price"]["date"].to_dict() == {"A5": day(prices, -1)}
    assert unused.loc["before_archive"]["rows"].tolist() == [3] * 5


def test_coverage_is_judged_against_those_alive_before(tmp_path, capsys):
    prices = some_prices(days=150)
    path = archived(tmp_path / "risk", prices[:, :130], **ONE)
    assert main(["update", str(path), write_prices(prices[:1], tmp_path / "night.csv")]) == 3
    printed = capsys.readouterr()
    assert "only 1 of 5 assets" in printed.err
    assert "not on the last date: A1, A2, A3, A4" in printed.out


@pytest.mark.parametrize("week", ["1111111", "1111001"])
def test_an_assets_own_week_decides_what_is_a_gap(tmp_path, week):
    dates = np.busday_offset("2024-06-17", np.arange(-120, 2), weekmask=week)  # a Monday
    returns = pv.log_returns(some_prices(days=122).assign_coords(time=dates.astype("M8[s]")))
    path = tmp_path / "risk"
    pv.save(pv.forecast(returns.sel(time=slice("2024-06-14")), MODELS[:1], 0.9), path)
    with pytest.warns(pv.DataWarning, match="held back"):
        assert not pv.update(path, returns=returns[:, -2:]).changed
    assert not len(pv.update(path, returns=returns.sel(time=slice("2024-06-15", None))).held_back)
    np.testing.assert_array_equal(stored(path)["returns"], returns)


def test_a_seven_day_markets_tomorrow_is_saturday():
    dates = pd.date_range(end="2024-06-14", periods=400)  # a Friday
    returns = pd.Series(np.resize([0.01, -0.01], 400), dates)
    returns[pd.Timestamp("2024-06-15") - pd.Timedelta(days=91)] = -0.2
    risk = pv.forecast(returns, "adaptive", 0.99).squeeze()
    assert risk["next_value_at_risk"] > 1.5 * risk["value_at_risk"][-1]  # the anniversary


def test_a_runs_repairs_are_kept_and_need_not_be_given_again(tmp_path):
    prices = some_prices(days=270).round(2)
    prices[1, 262:] /= 2
    prices[3, 263] *= 3
    date = [f"{day(prices, place):%F}" for place in (262, 263, 267)]
    events, mask = tmp_path / "events.csv", tmp_path / "mask.csv"
    events.write_text(f"asset,date,split,dividend\nA1,{date[0]},2,\nA0,{date[2]},,1.5\n")
    mask.write_text(f"asset,date\nA3,{date[1]}\n")
    path, repairs = str(tmp_path / "risk"), ["--events", str(events), "--mask", str(mask)]
    first = write_prices(prices[:, :265], tmp_path / "first.csv")
    assert main(["run", first, "-o", path, *RUN, *repairs]) == 0
    assert pv.update(path, prices[:, 258:]).restatements.empty
    expected = pv.log_returns(pv.adjust_prices(prices, events, mask=mask))
    np.testing.assert_allclose(stored(path)["returns"], expected, atol=1e-14)
    assert not pv.update(path, prices, events=events, mask=mask).changed
    assert pv.history(path).loc[0, ["files", "repairs"]].tolist() == [first, 3]


def test_a_kept_split_is_not_applied_to_prices_that_are_adjusted_already(tmp_path):
    prices = some_prices()
    events = pd.DataFrame({"asset": ["A1"], "date": [day(prices, -1)], "split_ratio": [2]})
    path = tmp_path / "risk"
    pv.save(pv.forecast(pv.log_returns(prices[:, :-1]), MODELS[:1], 0.9), path, events=events)
    pv.update(path, prices[:, -3:])
    np.testing.assert_array_equal(stored(path)["returns"], pv.log_returns(prices))


def test_a_repair_that_the_file_does_not_reach_is_named(tmp_path):
    prices = some_prices()
    path = archived(tmp_path / "risk", prices[:, :-1], **ONE)
    events = pd.DataFrame({"asset": ["A1"], "date": [day(prices, 100)], "dividend": [2.0]})
    with pytest.warns(pv.DataWarning, match="repairs lie before.*A1"):
        pv.update(path, prices[:, -3:], events=events)
    assert pv.update(path, prices, restate=True).restatements["asset"].tolist() == ["A1"]


@pytest.mark.parametrize("vendor", ["splits the rows", "renames the history"])
def test_the_history_follows_a_new_name(path, vendor):
    prices = some_prices()
    table = prices.to_pandas().T.rename(columns={"A1": "LONGER"})
    if vendor == "splits the rows":
        table["A1"] = table["LONGER"].iloc[:-2]
        table.loc[table.index[:-2], "LONGER"] = np.nan
    events = pd.DataFrame({"asset": ["A1"], "date": [day(prices, -2)], "new_name": ["LONGER"]})
    archived(path, prices[:, :-2])
    done = pv.update(path, table[-5:-1], events=events)
    assert (done.renamed, done.listed, done.forecast) == ({"A1": "LONGER"}, [], 5)
    assert pv.update(path, table[-5:]).returns == 5
    assert_is_full_run(path, prices.assign_coords(asset=["A0", "LONGER", "A2", "A3", "A4"]))


def test_a_rename_that_comes_too_late_says_what_to_do(tmp_path):
    prices = some_prices()
    path = archived(tmp_path / "risk", prices[:, :-1], **ONE)
    tonight = prices[:, -3:].assign_coords(asset=["A0", "B", "A2", "A3", "A4"])
    done = pv.update(path, tonight)
    assert (done.listed, done.absent) == (["B"], ["A1"])
    events = pd.DataFrame({"asset": ["A1"], "date": [day(prices, -1)], "new_name": ["B"]})
    with pytest.warns(pv.DataWarning, match="A1 to B. Roll back"):
        assert not pv.update(path, tonight, events=events).changed
    pv.rollback(path)
    assert pv.update(path, tonight, events=events).forecast == 5


def test_a_name_that_is_used_again_stays_with_its_new_owner():
    nan, dates = np.nan, pd.bdate_range("2024-01-01", periods=4)
    prices = pd.DataFrame(
        {"A": [10, 11, 70, 71], "B": [nan, nan, 6, nan], "C": [nan] * 3 + [7]}, dates
    )
    events = pd.DataFrame(
        {"asset": ["A", "B"], "date": dates[2:], "new_name": ["B", "C"], "split_ratio": [2, 1]}
    )
    adjusted = pv.adjust_prices(prices, events).to_pandas()
    assert sorted(adjusted.index) == ["A", "C"]
    np.testing.assert_array_equal(adjusted.loc[["A", "C"]], [[nan, nan, 70, 71], [5, 5.5, 6, 7]])


def test_the_exit_code_says_whether_the_archive_has_changed(tmp_path, monkeypatch):
    prices = some_prices()
    path = archived(tmp_path / "risk", prices[:, :-1], **ONE)
    report, before = tmp_path / "night.json", snapshot(path)
    words = ["update", str(path), write_prices(prices, tmp_path / "p.csv"), "--json", str(report)]
    assert main([*words, "--findings", str(tmp_path / "nodir/f.csv")]) == 1
    assert snapshot(path) == before
    assert "nodir" in json.loads(report.read_text())["error"]

    (folder := tmp_path / "going").mkdir()
    intercept(monkeypatch, LocalFolder, "commit", after=lambda *ignored: folder.rmdir())
    assert main([*words, "--findings", str(folder / "f.csv")]) == 5
    outcome = json.loads(report.read_text())
    assert (outcome["exit_code"], outcome["changed"], outcome["returns"]) == (5, True, 5)
