"""`update` with the Dataset of `read_panel`: the bits of the command, and no repair twice."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.one_path.files import (
    DATES,
    EVENTS,
    FLAGS,
    MASK,
    REPAIRS,
    SHARES,
    add_stray,
    assert_same_archives,
    bars,
    command,
    stored,
    unwarned,
)

TONIGHTS = {"events": EVENTS[-2:], "mask": MASK[1:]}


def measured(data, is_book):
    return pv.portfolio_risk(data, SHARES, "pooled") if is_book else pv.forecast(data, "pooled")


def two_archives(risk):
    pv.save(risk, "command")
    shutil.copytree("command", "python")


@pytest.mark.parametrize("is_book", [False, True], ids=["forecast", "book"])
@pytest.mark.parametrize(
    ("to_the_reader", "to_update"),
    [
        (REPAIRS, {}),
        ({}, REPAIRS),
        (REPAIRS, REPAIRS),
        ({"events": "events.csv"}, {"mask": "mask.csv"}),
    ],
    ids=["reader", "update", "both", "one each"],
)
def test_a_nights_repairs_count_once_whoever_is_given_them(is_book, to_the_reader, to_update):
    two_archives(measured(pv.read_panel("past.csv", events=EVENTS[:-2], mask=MASK[:1]), is_book))
    command(f"update command night.csv {FLAGS}")
    done = pv.update("python", pv.read_panel("night.csv", **to_the_reader), **to_update)
    assert done.findings.empty
    found, expected = stored("python"), measured(pv.read_panel("all.csv", **REPAIRS), is_book)
    for name in ("returns", "value_at_risk", "next_value_at_risk"):
        xr.testing.assert_allclose(found[name], expected[name], rtol=1e-9)
    if to_the_reader.keys() == {"events"}:  # the bars were scaled once more, to the last bit
        xr.testing.assert_allclose(found, stored("command"), rtol=1e-12)
    else:
        assert_same_archives("python", "command")


@pytest.mark.parametrize("to_the_reader", [{}, TONIGHTS], ids=["none", "the new ones"])
def test_the_kept_repairs_reach_the_quoted_prices_and_bars(to_the_reader):
    two_archives(measured(pv.read_panel("past.csv", **REPAIRS), False))
    command("update command night.csv")
    assert pv.update("python", pv.read_panel("night.csv", **to_the_reader)).findings.empty
    xr.testing.assert_allclose(stored("python"), stored("command"), rtol=1e-12)
    if not to_the_reader:
        assert_same_archives("python", "command")


def test_a_later_account_of_an_event_replaces_the_readers():
    two_archives(measured(pv.read_panel("past.csv", **REPAIRS), False))
    command("update command night.csv")
    wrong = EVENTS[-1:].assign(split_ratio=2.9)
    pv.update("python", pv.read_panel("night.csv", events=wrong), events=EVENTS[-1:])
    xr.testing.assert_allclose(stored("python"), stored("command"), rtol=1e-12)


def test_the_event_of_an_asset_that_is_absent_tonight_is_kept():
    pv.save(measured(pv.read_panel("past.csv", events=EVENTS[:-1], mask=MASK), False), "risk")
    bars().query("asset != 'D'")[-18:].to_csv("without.csv", index=False)
    with pytest.warns(pv.DataWarning, match="no prices here: D"):
        data = pv.read_panel("without.csv", events=EVENTS[-1:])
    pv.update("risk", data)
    assert pv.update("risk", pv.read_panel("night.csv")).suspects.empty


@pytest.mark.parametrize("last", [-3, -1], ids=["before the split", "to the end"])
def test_a_selection_of_the_whole_history_serves_as_a_night(last):
    data = pv.read_panel("all.csv", **REPAIRS)
    pv.save(measured(data.isel(time=slice(-5)), False), "risk")
    assert pv.update("risk", data.sel(time=slice(DATES[-9], DATES[last]))).findings.empty
    expected = measured(data.sel(time=slice(DATES[last])), False)
    xr.testing.assert_allclose(stored("risk")["value_at_risk"], expected["value_at_risk"])


def test_a_rename_is_not_applied_again_to_a_name_that_was_reused():
    prices = bars().pivot(index="date", columns="asset", values="close")[["B", "D"]][:-5]
    renames = pd.DataFrame({"asset": ["B", "D"], "date": DATES[[-9, -8]], "new_name": ["C", "B"]})
    pv.save(pv.forecast(pv.log_returns(prices[:-5]), "hs250"), "risk")
    prices[-9:].to_csv("night.csv")
    done = pv.update("risk", pv.read_panel("night.csv", events=renames))
    assert (done.renamed, done.findings.empty) == ({"B": "C", "D": "B"}, True)
    np.testing.assert_array_equal(stored("risk")["returns"], pv.log_returns(prices))


def test_the_archives_absolute_series_and_max_gap_count():
    levels = bars().pivot(index="date", columns="asset", values="close")[["A", "B"]][:268]
    levels["B"] = (levels["B"] - levels["B"].iloc[-3]).round(3)
    levels.iloc[-18:-2, 0], levels.iloc[-2, 1] = np.nan, -999
    levels[:-4].to_csv("past.csv")
    levels[-25:].to_csv("night.csv")
    two_archives(pv.forecast(pv.read_panel("past.csv", absolute="B", max_gap=30), "hs250"))
    with unwarned():
        command("update command night.csv")
        pv.update("python", pv.read_panel("night.csv"))
    xr.testing.assert_identical(stored("python"), stored("command"))
    returns = stored("python")["returns"]
    assert returns.sel(asset="A")[-2].notnull()
    assert returns.sel(asset="B")[-1].item() == levels["B"].iloc[-1]


def test_a_stray_date_is_reported_by_the_night():
    two_archives(measured(pv.read_panel("past.csv", **REPAIRS), False))
    add_stray("night.csv")
    command("update command night.csv --findings findings.csv")
    with pytest.warns(pv.DataWarning, match="left out"):
        data = pv.read_panel("night.csv")
    with pytest.warns(pv.DataWarning, match="out of step"):
        done = pv.update("python", data)
    assert done.findings[["finding", "asset"]].values.tolist() == [["out_of_step", "A"]]
    assert pd.read_csv("findings.csv")["finding"].tolist() == ["out_of_step"]
    assert_same_archives("python", "command")
    for selection in (data.drop_sel(asset="A"), data.isel(time=slice(-1))):
        assert pv.update("python", selection).findings.empty


def test_a_date_that_the_archive_bridges_is_no_stray():
    prices = bars().pivot(index="date", columns="asset", values="close")[["A", "B", "D"]][:265]
    prices.iloc[-4:-1, :2] = np.nan
    two_archives(pv.forecast(pv.log_returns(prices[:-1]), "hs250"))
    prices.iloc[-1, 1] = np.nan
    prices[["A", "B"]][-6:].dropna(how="all").to_csv("night.csv")
    command("update command night.csv --min-coverage 0")
    with pytest.warns(pv.DataWarning, match="left out"):
        data = pv.read_panel("night.csv")
    assert pv.update("python", data).returns == 1
    assert_same_archives("python", "command")


def test_the_mask_of_a_file_of_returns_counts_once():
    returns = np.log(bars().pivot(index="date", columns="asset", values="close")[["B", "D"]]).diff()
    returns[1:-3].to_csv("past.csv")
    returns[-5:].to_csv("night.csv")
    EVENTS[-1:].to_csv("mask.csv", index=False)
    two_archives(pv.forecast(pv.read_panel("past.csv", returns="log"), "hs250"))
    with unwarned():
        command("update command night.csv --returns log --mask mask.csv")
        data = pv.read_panel("night.csv", returns="log", mask="mask.csv")
        pv.update("python", data, mask="mask.csv")
    assert abs(stored("python")["returns"].sel(asset="D")).max() < 0.1
    assert_same_archives("python", "command")


def test_yields_in_per_cent_are_read_as_the_archive_has_them():
    yields = pd.DataFrame({"10 Yr": 4 + np.arange(300) % 7 / 100}, DATES).map("{:.2f}%".format)
    yields[:-2].to_csv("past.csv")
    yields[-4:].to_csv("night.csv")
    two_archives(pv.forecast(pv.read_panel("past.csv", absolute=True), "hs250"))
    command("update command night.csv")
    with pytest.raises(pv.InputError, match="if they are yields, --absolute"):
        pv.read_panel("night.csv")
    assert pv.update("python", pv.read_panel("night.csv", known_absolute="10 Yr")).returns == 2
    assert_same_archives("python", "command")
