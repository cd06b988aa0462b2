"""What the Dataset of `read_panel` holds, and what survives the handling of it."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.one_path.files import (
    BAD_PRINT,
    CALENDAR,
    DATES,
    EVENTS,
    MASK,
    RENAMED_ON,
    REPAIRS,
    SHARES,
    add_stray,
    bars,
    kept_repairs,
    stored,
    table_in,
    unwarned,
)
from tests.support import Quality, computing_nothing

BARS = ["price", "open", "high", "low", "volume"]


def closes():
    return bars().pivot(index="date", columns="asset", values="close")


def test_it_is_the_released_steps_in_one():
    data = pv.read_panel("all.csv", **REPAIRS)
    adjusted = pv.adjust_prices(pv.read_bars("all.csv"), EVENTS, mask=MASK)
    assert list(data) == ["returns", *BARS, "quoted"]
    assert {variable.dims for variable in data.values()} == {("asset", "time")}
    xr.testing.assert_equal(data[BARS], adjusted)
    xr.testing.assert_equal(data["returns"][:, 1:], pv.log_returns(adjusted["price"]))
    assert data["returns"][:, 0].isnull().all()

    quoted = closes()
    quoted["NEW"] = quoted["NEW"].fillna(quoted.pop("OLD"))
    quoted.loc[MASK["date"], "B"] = np.nan
    np.testing.assert_array_equal(data["quoted"].sel(asset=list(quoted)), quoted.T)


def test_the_repairs_and_findings_are_tables():
    data = pv.read_panel("all.csv", events=EVENTS)
    repairs = table_in(data, "repairs")
    assert repairs.iloc[0, :4].tolist() == ["A", "split", *[f"{DATES[270]:%F}"] * 2]
    xr.testing.assert_equal(pv.read_panel("all.csv", events=repairs), data)
    assert repairs["action"].value_counts().to_dict() == {"split": 3, "dividend": 3, "rename": 1}
    findings = table_in(data, "findings")
    assert findings["detail"].tolist() == pv.check_prices(data)["detail"].tolist()
    assert findings.iloc[0][["asset", "kind"]].tolist() == ["B", "spike"]
    masked = pv.read_panel("all.csv", events=EVENTS, mask=findings, check=False)
    assert masked["quoted"].sel(asset="B", time=BAD_PRINT).isnull()
    assert "findings" not in masked.attrs


def test_nothing_is_held_twice_or_read_unasked():
    data = pv.read_panel("all.csv", bars=False, mask=MASK)
    assert list(data) == ["returns", "price", "quoted"]
    assert np.shares_memory(data["price"].values, data["quoted"].values)


def test_it_reads_once(monkeypatch):
    piped = io.TextIOWrapper(io.BytesIO(Path("all.csv").read_bytes()))
    monkeypatch.setattr(sys, "stdin", piped)
    xr.testing.assert_equal(pv.read_panel("-", **REPAIRS), pv.read_panel("all.csv", **REPAIRS))


def test_other_tables_follow_the_options_of_the_prices():
    Path("p.csv").write_text("date;A;quoted\n01/02/2024;100;7\n02/02/2024;50,5;7,1\n")
    Path("e.csv").write_text("asset;date;split_ratio\nA;02/02/2024;2\n")
    Path("m.csv").write_text("asset,quoted\nA,NYSE\nquoted,LSE\n")
    data = pv.read_panel("p.csv", events="e.csv", metadata="m.csv", date_order="dmy")
    assert data["price"].sel(asset="A").values.tolist() == [50, 50.5]
    assert data["asset_quoted"].values.tolist() == ["NYSE", "LSE"]


@pytest.mark.parametrize("name", ["OLD", "NEW"])
def test_a_renamed_asset_has_the_metadata_of_either_name(name):
    Path("m.csv").write_text(f"asset,currency,lot\nA,USD,1\nB,USD,1\nD,USD,1\n{name},EUR,50\n")
    with unwarned():
        data = pv.read_panel("all.csv", events=EVENTS, metadata="m.csv").sel(asset="NEW")
    assert (data["currency"].item(), data["lot"].item()) == ("EUR", 50)


def test_a_name_that_is_reused_keeps_its_later_events_and_announcements():
    prices = closes()[["OLD", "NEW"]].fillna({"OLD": closes()["A"]})
    prices.to_csv("reused.csv")
    Path("m.csv").write_text("asset,sector\nOLD,Funds\nNEW,Banks\n")
    events = EVENTS[:3].replace("A", "OLD")
    data = pv.read_panel("reused.csv", events=events, metadata="m.csv")
    assert data["sector"].to_series().to_dict() == {"OLD": "Funds", "NEW": "Banks"}
    assert abs(data["returns"]).max() < 0.1

    by_hand = CALENDAR.assign(asset=np.where(CALENDAR["date"] < RENAMED_ON, "NEW", "OLD"))
    expected = pv.forecast(data["returns"][:, 1:], "pooled", announcements=by_hand)
    xr.testing.assert_equal(pv.forecast(data, "pooled", announcements=CALENDAR), expected)


def test_the_empty_column_of_an_old_name_is_no_asset():
    closes()[-6:].to_csv("wide.csv")
    data = pv.read_panel("wide.csv", events=EVENTS)
    assert data["asset"].values.tolist() == ["A", "B", "D", "NEW"]
    np.testing.assert_array_equal(data["quoted"].sel(asset="NEW"), closes()["NEW"][-6:])


def test_absolute_series_move_by_differences():
    levels = closes()[["A", "B"]].assign(B=lambda table: table["B"] - 100)
    levels.to_csv("levels.csv")
    data = pv.read_panel("levels.csv", absolute="B")
    expected = pv.forecast(pv.changes(levels, absolute="B"), "hs250")
    xr.testing.assert_identical(pv.forecast(data, "hs250"), expected)


def test_files_of_returns_give_returns_alone():
    (100 * closes()[["A", "B"]].pct_change()[1:]).to_csv("returns.csv")
    data = pv.read_panel("returns.csv", returns="simple", percent=True, mask=MASK)
    expected = pv.read_returns("returns.csv", kind="simple", percent=True)
    expected.loc["B", MASK["date"].to_numpy()] = np.nan
    assert list(data) == ["returns"]
    xr.testing.assert_identical(pv.forecast(data, "hs250"), pv.forecast(expected, "hs250"))
    assert "split" in pv.check_prices(data)["kind"].tolist()
    with pytest.raises(pv.InputError, match="but to rename"), unwarned():
        pv.read_panel("returns.csv", returns="simple", percent=True, events=EVENTS)
    with pytest.raises(pv.InputError, match="is for returns"):
        pv.read_panel("all.csv", percent=True)
    with pytest.raises(pv.InputError, match="returns must be one of"):
        pv.read_panel("returns.csv", returns=True)


def test_stray_dates_are_left_out_and_listed():
    clean = pv.read_panel("all.csv", **REPAIRS)
    add_stray("all.csv")
    with pytest.warns(pv.DataWarning, match=r"2061-03-01 \(of A\) .* are left out"):
        data = pv.read_panel("all.csv", **REPAIRS)
    xr.testing.assert_equal(data, clean)
    assert table_in(data, "out_of_step").iloc[:, :3].values.tolist() == [["A", "2061-03-01", 51]]
    assert table_in(clean, "out_of_step").empty
    assert "gap" in table_in(data, "findings")["kind"].tolist()
    with pytest.raises(pv.InputError, match="has no dates"):
        pv.check_prices(data.isel(time=[]))
    with unwarned():
        masked = pv.read_panel("all.csv", mask=table_in(data, "out_of_step")[["asset", "date"]])
    assert table_in(masked, "out_of_step").empty


def test_a_store_is_not_computed_unless_it_is_checked():
    store = pv.read_bars("all.csv").sel(asset=["A", "B", "D"])
    store.to_netcdf("store.nc")
    events = EVENTS[EVENTS["asset"] != "OLD"]
    with computing_nothing():
        data = pv.read_panel("store.nc", events=events, mask=MASK)
        risk = pv.forecast(data, "pooled")
    assert all(variable.chunks for variable in data.values())
    assert "findings" not in data.attrs
    xr.testing.assert_identical(risk.compute(), pv.forecast(data.compute(), "pooled"))
    assert len(table_in(pv.read_panel("store.nc", check=True), "findings"))


def test_a_stray_date_of_a_store_is_found_behind_empty_rows():
    later = pd.bdate_range(DATES[0], periods=len(DATES) + 12)
    store = pv.read_prices("all.csv").sel(asset=["A", "B", "D"]).reindex(time=later)
    store[0, -1] = 51.0
    store.to_netcdf("store.nc")
    with pytest.warns(pv.DataWarning, match="out of step"):
        assert pv.read_panel("store.nc")["time"][-1] < later[-1]


@pytest.mark.parametrize("read_with", [14, 30])
@pytest.mark.parametrize("max_gap", [None, 14, 30])
def test_max_gap_is_the_readers_unless_it_is_given(read_with, max_gap):
    prices = closes()[["B", "D"]][:-5]
    prices.iloc[260:275, 0] = np.nan
    prices.to_csv("gap.csv")
    given, used = ({"max_gap": max_gap} if max_gap else {}), max_gap or read_with
    expected = pv.forecast(pv.log_returns(prices, max_gap=used), "hs250", max_gap=used)
    assert expected["returns"].sel(asset="B", time=DATES[275]).notnull() == (used == 30)
    data = pv.read_panel("gap.csv", max_gap=read_with)
    xr.testing.assert_equal(pv.forecast(data, "hs250", **given), expected)
    assert pv.forecast(data, "hs250", **given).attrs["max_gap"] == used
    assert pv.adjust_prices(data, mask=MASK[:1]).attrs["max_gap"] == read_with


def through_parquet(data):
    data.to_dataframe().to_parquet("data.parquet")
    return pd.read_parquet("data.parquet").to_xarray()


def through_netcdf(data):
    data.to_netcdf("data.nc")
    return xr.load_dataset("data.nc")


@pytest.mark.parametrize(
    "handle", [lambda data: data.where(data.notnull()), through_parquet], ids=["where", "parquet"]
)
def test_the_mark_of_a_dropped_price_comes_from_the_price(handle):
    prices = closes()[["B"]]
    prices.iloc[-20] = 0
    prices.to_csv("zero.csv")
    with pytest.warns(pv.DataWarning, match="not positive"):
        data = pv.read_panel("zero.csv")
    handled = handle(data)
    assert not pv.forecast(handled["returns"], "hs250")["next_quality"] & Quality.PRICE_DROPPED
    risk = pv.forecast(handled, "hs250")
    assert risk["next_quality"] & Quality.PRICE_DROPPED
    xr.testing.assert_equal(risk, pv.forecast(data, "hs250"))


@pytest.mark.parametrize(
    "handle",
    [
        lambda data: data.sel(asset=["NEW", "B", "A", "D"]),
        lambda data: data.chunk(asset=2),
        lambda data: data.chunk(time=50).compute(),
        lambda data: data.assign_coords(sector=("asset", list("abab"))),
        lambda data: data.where(data["price"] > 0),
        lambda data: data.transpose().copy(deep=True).drop_encoding(),
        through_netcdf,
    ],
)
def test_ordinary_handling_keeps_the_repairs(handle):
    data = pv.read_panel("all.csv", **REPAIRS)
    expected = pv.portfolio_risk(data, SHARES, "hs250")
    xr.testing.assert_equal(
        pv.portfolio_risk(handle(data), SHARES, "hs250")["returns"], expected["returns"]
    )
    pv.save(pv.forecast(handle(data), "hs250").chunk().compute(), "risk.nc")
    assert len(kept_repairs("risk.nc")) == 9


@pytest.mark.parametrize(
    "handle",
    [
        lambda data: data.assign_coords(asset=list("wxyz")),
        lambda data: data.drop_attrs(),
        lambda data: xr.concat([pv.read_panel("other.csv", bars=False), data], "asset"),
    ],
    ids=["relabelled", "without attributes", "joined"],
)
def test_repairs_that_are_lost_are_named(handle):
    closes()[["D"]].add_prefix("OTHER").to_csv("other.csv")
    data = pv.read_panel("all.csv", bars=False, **REPAIRS)
    with pytest.warns(pv.DataWarning, match="the repairs of .* are not on record"):
        pv.forecast(handle(data), "hs250")


def test_reading_the_datasets_own_file_warns_of_the_repairs_it_loses():
    pv.read_panel("all.csv").to_netcdf("plain.nc")
    pv.read_panel("plain.nc")
    pv.read_panel("all.csv", **REPAIRS).to_netcdf("repaired.nc")
    with pytest.warns(pv.DataWarning, match="read without their repairs"):
        pv.read_panel("repaired.nc")


def test_a_selection_of_assets_keeps_their_repairs_alone():
    data = pv.read_panel("all.csv", **REPAIRS).sel(asset=["NEW"])
    pv.save(pv.forecast(data, "hs250"), "risk.nc")
    pv.save(pv.portfolio_risk(data, SHARES[2:], "hs250"), "book.nc")
    for path in ("risk.nc", "book.nc"):
        kept = kept_repairs(path)
        assert kept[["name", "action"]].values.tolist() == [["OLD", "split"], ["OLD", "rename"]]
    pv.save(pv.forecast(pv.read_panel("all.csv", **REPAIRS), "hs250").sel(asset=["A"]), "a.nc")
    assert kept_repairs("a.nc")["name"].tolist() == ["A"]
    assert pv.history("a.nc")[["files", "repairs"]].values.tolist() == [["all.csv", 1]]


def test_a_selection_of_dates_keeps_every_return_and_the_shares_of_its_day():
    data = pv.read_panel("all.csv", **REPAIRS)
    later = pv.forecast(data.isel(time=slice(20, None)), "hs250")
    xr.testing.assert_equal(later["returns"], data["returns"][:, 20:])

    before_the_split = data.sel(time=slice(DATES[265]))
    risk = pv.portfolio_risk(before_the_split, SHARES[:1].drop(columns="date"), "hs250")
    assert risk["amount"].item() == pytest.approx(100 * closes().loc[DATES[265], "A"])
    dated, whole = (pv.portfolio_risk(d, SHARES, "hs250") for d in (before_the_split, data))
    xr.testing.assert_allclose(dated["returns"], whole["returns"].sel(time=dated["time"]))


@pytest.mark.parametrize("is_book", [False, True], ids=["forecast", "book"])
def test_an_archive_of_the_dates_before_a_rename_goes_on_under_the_new_name(is_book):
    def measured(data):
        if is_book:
            return pv.portfolio_risk(data, SHARES, pv.Historical(window=100), 0.9)
        return pv.forecast(data, "pooled")

    data = pv.read_panel("all.csv", **REPAIRS)
    pv.save(measured(data.sel(time=slice(DATES[140]))), "risk")
    for first, last in ((135, 160), (155, 299)):
        bars()[bars()["date"].between(DATES[first], DATES[last])].to_csv("next.csv", index=False)
        done = pv.update("risk", pv.read_panel("next.csv"))
        assert (done.listed, done.findings.empty) == ([], True)
    for name in ("returns", "value_at_risk"):
        xr.testing.assert_allclose(stored("risk")[name], measured(data)[name], rtol=1e-9)


def test_further_repairs_join_the_datasets_own():
    whole = pv.read_panel("all.csv", **REPAIRS)
    first = pv.read_panel("all.csv", events=EVENTS[:4]).assign(note=lambda data: data["price"] * 0)
    further = pv.adjust_prices(first.drop_vars("note"), EVENTS, mask=MASK)
    xr.testing.assert_allclose(further, whole, rtol=1e-15)
    assert further.attrs["repairs"] == whole.attrs["repairs"]
    xr.testing.assert_equal(pv.adjust_prices(whole, EVENTS), whole)
    assert "note" in pv.adjust_prices(first, mask=MASK)
    with pytest.raises(pv.InputError, match="keep the variable 'quoted'"):
        pv.adjust_prices(whole.drop_vars("quoted"), EVENTS)


def test_further_repairs_shift_the_bars_of_an_absolute_series_once():
    false_move = pd.DataFrame({"asset": ["A"], "date": DATES[270], "kind": "large_move"})
    first = pv.read_panel("all.csv", absolute="A", mask=false_move)
    whole = pv.read_panel("all.csv", absolute="A", mask=pd.concat([false_move, MASK]))
    xr.testing.assert_allclose(pv.adjust_prices(first, mask=MASK), whole)


@pytest.mark.parametrize("last", [260, 280], ids=["before the split", "after it"])
def test_further_repairs_mend_the_split_in_a_file_of_returns_once(last):
    np.log(closes()[["A", "B"]]).diff()[1:].to_csv("returns.csv")
    data = pv.read_panel("returns.csv", returns="log", mask=EVENTS[:1]).isel(time=slice(last))
    xr.testing.assert_allclose(pv.adjust_prices(data, mask=MASK), data)
