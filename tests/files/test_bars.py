import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar import read_bars
from panelvar._cli.main import main
from tests.support import shared_file

DATES = pd.bdate_range("2024-01-29", periods=4, name="Date")
FIELDS = {"Open": "open", "High": "high", "Low": "low", "Close": "price", "Volume": "volume"}


def long_table():
    rows = pd.MultiIndex.from_product([DATES, ["AAA", "BBB"]], names=["Date", "Ticker"])
    close = 20.25 + np.arange(8)
    columns = [close - 0.5, close + 1, close - 1, close, 1000 + np.arange(8)]
    return pd.DataFrame(dict(zip(FIELDS, columns, strict=True)), rows)


def write_each(table, path):
    path.mkdir()
    for name, rows in table.groupby("Ticker"):
        rows.droplevel("Ticker").to_csv(path / f"{name}.csv")


def write_arrays(table, path):
    path.mkdir()
    for name in ("AAA", "BBB"):
        table.to_xarray().sel(Ticker=[name]).to_netcdf(path / f"{name}.nc")


def write_sheets(tables, path):
    with path.open("wb") as stream, pd.ExcelWriter(stream, engine="openpyxl") as book:
        for name, table in tables.items():
            table.to_excel(book, sheet_name=name)


def joined_names(table):
    wide = table.unstack()
    return wide.set_axis([f"{asset}.{field}" for field, asset in wide.columns], axis=1)


WRITERS = {
    "long": lambda t, p: t.to_csv(p),
    "newest first": lambda t, p: t.sort_index(ascending=[False, True]).to_csv(p),
    "continental": lambda t, p: t.to_csv(p, sep=";", decimal=","),
    "parquet": lambda t, p: t.reset_index().to_parquet(p),
    "fields over assets": lambda t, p: t.unstack().to_csv(p),
    "assets over fields": lambda t, p: t.unstack().swaplevel(axis=1).sort_index(axis=1).to_csv(p),
    "joined names": lambda t, p: joined_names(t).to_csv(p),
    "a row a field": lambda t, p: t.rename_axis(columns="field").stack().rename("value").to_csv(p),
    "a file each": write_each,
    "netCDF": lambda t, p: t.to_xarray().to_netcdf(p),
    "a netCDF file each": write_arrays,
    "a sheet a field": lambda t, p: write_sheets({f: t[f].unstack() for f in t}, p),
    "a sheet each": lambda t, p: write_sheets({a: t.xs(a, level=1) for a in ("AAA", "BBB")}, p),
}


@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.parametrize("layout", WRITERS)
def test_every_layout_gives_every_field(tmp_path, layout, adjusted):
    table, path = long_table(), tmp_path / "bars"
    WRITERS[layout](table.assign(**{"Adj Close": table.Close / 2}) if adjusted else table, path)
    bars = read_bars(path)
    xr.testing.assert_equal(bars["price"], pv.read_prices(path))
    for label, field in FIELDS.items():
        scale = 0.5 if adjusted and field != "volume" else 1
        np.testing.assert_array_equal(bars[field], scale * table[label].unstack().T)


def test_volume_is_adjusted_for_a_split_and_not_for_a_dividend(file):
    bars = read_bars(
        file(
            "Date,Open,Close,Adj Close,Volume\n2024-01-29,102,100,49,10\n"
            "2024-01-30,99,98,49,20\n2024-01-31,51,50,50,60\n"
        )
    )
    np.testing.assert_allclose(bars["open"][0], [49.98, 49.5, 51])
    assert bars["volume"].values.tolist() == [[20, 40, 60]]


def test_adjusted_columns_of_its_own_are_taken_as_they_are(file):
    path = file(
        "date,open,close,volume,adj_open,adj_close,adj_volume\n2024-01-29,102,100,10,50.5,50,21\n"
    )
    assert read_bars(path).to_dataarray().values.ravel().tolist() == [50, 50.5, 21]
    quoted = read_bars(path, value_column="close")
    assert quoted.to_dataarray().values.ravel().tolist() == [100, 102, 10]


def test_prices_of_an_unknown_scale_are_left_out(file):
    header = "Date,High,Low,Adj Close\n2024-01-29,102,99,"
    assert read_bars(file(header + "100.5\n"))["high"].item() == 102
    with pytest.warns(pv.DataWarning, match="left out for stem"):
        assert list(read_bars(file(header + "50.5\n"))) == ["price"]


def test_a_range_that_is_adjusted_already_is_not_adjusted_again(file):
    path = file("Date,High,Low,Close,Adj Close\n2024-01-29,51,49,100.5,50.25\n")
    assert read_bars(path)["high"].item() == 51


@pytest.mark.parametrize("cell", ["oops", "#VALUE!", "-5", "inf", '"1,5"'])
def test_a_bad_cell_is_named_and_refuses_nothing(file, cell):
    path = file(f"Date,Close,Volume\n2024-01-30,1.5,1.2K\n2024-01-31,2.5,{cell}\n")
    with pytest.warns(pv.DataWarning, match=r"'Volume'.*line 3 \(stem on 2024-01-31\)"):
        bars = read_bars(path)
    np.testing.assert_array_equal(bars.to_dataarray()[:, 0], [[1.5, 2.5], [1200, np.nan]])


def test_two_volumes_on_one_day_are_named(file):
    path = file("Date,Close,Volume\n2024-01-30,1.5,7\n2024-01-31,2.5,8\n2024-01-31,2.5,9\n")
    with pytest.warns(pv.DataWarning, match="volume has two.*stem on 2024-01-31"):
        np.testing.assert_array_equal(read_bars(path)["volume"], [[7, np.nan]])


def test_tickers_are_no_fields(file):
    path = file("Date,AAPL,LOW,V,IBM\n2024-01-30,1.5,2.5,3.5,4.5\n")
    assert list(read_bars(path)) == list(read_bars(path, value_column="AAPL")) == ["price"]


def test_the_file_is_opened_no_more_often_than_for_prices(file, monkeypatch):
    path, calls, opening = file(long_table().to_csv()), [], Path.open
    monkeypatch.setattr(Path, "open", lambda *given: calls.append(1) or opening(*given))
    pv.read_prices(path)
    for_prices = len(calls)
    read_bars(path)
    assert len(calls) == 2 * for_prices > 0


@pytest.mark.parametrize(
    "name",
    [
        "yahoo.csv",
        "yfinance_multi.csv",
        "stooq_bulk.txt",
        "nasdaq.csv",
        "investing.csv",
        "crsp.csv",
    ],
)
def test_vendors_layouts(name):
    path = shared_file(f"data/layouts/{name}")
    with warnings.catch_warnings(action="error"):
        bars = read_bars(path)
    xr.testing.assert_equal(bars["price"], pv.read_prices(path))
    inside = (bars["low"] <= bars["price"] + 1e-6) & (bars["price"] <= bars["high"] + 1e-6)
    assert ((inside & (bars["volume"] >= 0)) == bars["price"].notnull()).all()


@pytest.mark.parametrize("lazy", [False, True])
def test_events_and_masks_apply_to_every_field(file, lazy):
    bars = read_bars(file(long_table().to_csv()))
    events = pd.DataFrame(
        {"asset": "AAA", "date": DATES[1:3], "split": [1.25, 1], "dividend": [0, 2.425]}
    )
    mask = pd.DataFrame({"asset": ["BBB"], "date": DATES[1:2]})
    got = pv.adjust_prices(bars.chunk(asset=1) if lazy else bars, events, mask=mask)
    assert bool(got.chunks) == lazy
    xr.testing.assert_equal(got["price"], pv.adjust_prices(bars["price"], events, mask=mask))
    for field in ("open", "high", "low"):
        np.testing.assert_allclose((bars / got)[field], [[1.375, 1.1, 1, 1], [1, np.nan, 1, 1]])
    np.testing.assert_allclose((got / bars)["volume"], [[1.25, 1, 1, 1], [1, np.nan, 1, 1]])


def test_the_commands_flags_repair_every_field(file, capsys):
    """A field that missed the split or the mask would make an impossible bar."""
    table = long_table().astype(float)
    table.loc[(DATES[0], "AAA"), ["Open", "High", "Low", "Close"]] *= 2
    table.loc[(DATES[1], "BBB"), "High"] = 1
    words = ["check", str(file(table.to_csv()))]
    assert main(words) == 0
    assert "impossible_bar" in capsys.readouterr().out
    events = file("asset,date,split\nAAA,2024-01-30,2\n", "events.csv")
    mask = file("asset,date\nBBB,2024-01-30\n", "mask.csv")
    assert main([*words, "--events", str(events), "--mask", str(mask)]) == 0
    assert "found nothing that looks wrong" in capsys.readouterr().out


def test_a_volume_on_a_date_without_prices_goes_nowhere_else(file):
    text = "date,ticker,field,value\n2024-01-30,A,close,1.5\n2024-01-30,B,close,2.5\n"
    bars = pv.read_bars(file(text + "2024-01-31,B,volume,7\n2024-01-30,B,volume,9\n"))
    np.testing.assert_array_equal(bars.volume, [[np.nan], [9]])


def assert_bars_of(table, bars):
    for label, field in FIELDS.items():
        np.testing.assert_array_equal(bars[field][0], table[label])


@pytest.mark.parametrize("seed", range(40))
def test_a_printed_table_keeps_its_columns_whatever_spaces_it_has(file, seed):
    rng = np.random.default_rng(seed)
    table = long_table().xs("AAA", level=1) * 10 ** rng.integers(4)
    further = {
        "end": DATES + pd.Timedelta("23:59:59"),
        "Stock Splits": 0.0,
        "Name": "Alder Works",
        "Net Change": [np.nan, -0.5, np.nan, 12.25],
    }
    shown = table.assign(**{name: cells for name, cells in further.items() if rng.random() < 0.5})
    shown = shown.sample(frac=1, axis=1, random_state=rng)
    shown = shown.rename(columns={"Close": rng.choice(["Close", "Closing Price"])})
    shown = shown.tz_localize(rng.choice([None, "America/New_York"]))
    shown = shown.rename_axis(rng.choice(["Date", "Trade Date", None]))
    if shown.index.name and rng.random() < 0.5:
        text = shown.reset_index().to_string(index=rng.random() < 0.5, na_rep="")
    else:
        text = shown.to_string(na_rep="")
    assert_bars_of(table, read_bars(file(rng.choice(["", "Prices of the week\n\n"]) + text)))


@pytest.mark.filterwarnings("ignore::panelvar.DataWarning")
def test_names_between_spaces_never_slip(file):
    ragged = file("open close end\n2024-03-13 50.1 50.8 2024-03-13 23:59:59")
    assert read_bars(ragged)["price"].item() == 50.8
    with pytest.raises(pv.InputError, match="the header names"):
        read_bars(file(long_table().xs("AAA", level=1, drop_level=False).to_string()))


@pytest.mark.parametrize("pattern", ["<{}Fixed>", "Bid{}", "{}_raw", "stock_{}_px"])
def test_fields_with_one_affix_go_together(file, pattern):
    table = long_table().xs("AAA", level=1)
    prices = table.drop(columns="Volume")
    shown = prices.rename(columns=pattern.format).join([2 * prices, table.Volume])
    assert_bars_of(table, read_bars(file(shown.to_csv()), value_column=pattern.format("Close")))


@pytest.mark.parametrize("pattern", ["Bid{}", "{}Fixed"])
def test_a_few_bars_with_an_affix_are_not_four_assets(file, pattern):
    table = long_table().xs("AAA", level=1).drop(columns="Volume")[:3]
    with pytest.raises(pv.InputError, match="one asset's open, high, low and close"):
        read_bars(file(table.rename(columns=pattern.format).to_csv()))


def test_a_plain_volume_is_that_of_the_only_asset(file):
    table = long_table().xs("AAA", level=1)
    bars = read_bars(
        file(table.rename(columns=lambda n: n if n == "Volume" else f"A.{n}").to_csv())
    )
    assert bars.asset.values.tolist() == ["A"]
    assert_bars_of(table, bars)


@pytest.mark.parametrize(
    ("name", "is_volume"),
    [
        *[(name, True) for name in ("No.of Shrs", "Shares Traded", "Total Traded Quantity", "Qty")],
        *[(name, False) for name in ("Shares", "Shares Outstanding", "No. of Trades", "Bid Qty")],
    ],
)
def test_a_count_of_the_shares_traded_is_the_volume(file, name, is_volume):
    assert ("volume" in read_bars(file(f"Date,Close,{name}\n2024-01-29,50.5,1200\n"))) == is_volume


@pytest.mark.filterwarnings("ignore::panelvar.DataWarning")
def test_the_further_samples_of_bars_events_and_calendars_give_what_is_expected():
    folder = shared_file("data/more_cases")
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        if case["reader"] == "read_bars":
            bars = read_bars(folder / name, **case["options"])
            assert {field: bars[field][0].values.tolist() for field in case["values"]} == case[
                "values"
            ]
        elif case["reader"] == "adjust_prices":
            prices = pd.DataFrame(case["prices"]).rename(index=pd.Timestamp)
            adjusted = pv.adjust_prices(prices, folder / name)
            np.testing.assert_allclose(adjusted, list(case["values"].values()))
        elif case["reader"] == "read_announcements":
            rows = pv.read_announcements(folder / name, **case["options"]).astype(str).to_numpy()
            assert {asset: cells for asset, *cells in rows} == case["values"]
