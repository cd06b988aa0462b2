"""Compression, folders, workbooks, Parquet, netCDF and Zarr, and the limits."""

import gzip
import shutil
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import panelvar as pv
from tests.files.support import as_dict, dated

DAYS = pd.bdate_range("2024-01-30", periods=3, name="Date")
TABLE = pd.DataFrame({"NA": [1.125, None, 1.375], "0005": [7.31, 7.59, 0.1 + 0.2]}, DAYS)
EXPECTED = {"NA": dated(1.125, None, 1.375), "0005": dated(7.31, 7.59, 0.1 + 0.2)}
LONG = TABLE.rename_axis(columns="ticker").stack().rename("close").reset_index()
ARRAY = xr.DataArray(TABLE.to_numpy(), {"date": DAYS.to_numpy(), "symbol": list(TABLE)})


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zip", "tar.gz"])
def test_compression_is_told_by_content(ending, tmp_path):
    TABLE.to_csv(tmp_path / f"a.csv.{ending}")
    assert (
        as_dict(pv.read_prices((tmp_path / f"a.csv.{ending}").rename(tmp_path / "b.dat")))
        == EXPECTED
    )


def test_zstandard(file):
    assert (
        as_dict(pv.read_prices(file(pa.compress(TABLE.to_csv().encode(), "zstd", True))))
        == EXPECTED
    )


@pytest.fixture
def folder(file):
    for name, ending in zip(TABLE, ["CSV", "csv.gz"], strict=True):
        content = TABLE[name].dropna().rename("Close").to_csv().encode()
        path = file(
            gzip.compress(content) if "gz" in ending else content, f"all [1]/x/{name}.{ending}"
        )
    for other in (".DS_Store", "~$open.xlsx", "README.txt", "chart.png"):
        file(b"\x00\x01", f"all [1]/{other}")
    return path.parents[1]


def test_a_file_for_each_asset(folder, monkeypatch):
    zipped = shutil.make_archive(folder.parent / "all", "zip", folder)
    monkeypatch.chdir(folder)
    for paths in (folder, zipped, "x/*", list(folder.glob("x/*")), folder.glob("x/*")):
        assert as_dict(pv.read_prices(paths)) == EXPECTED
    assert "chart.png" in pv.read_prices(folder).attrs["source"]


def test_a_failed_download_does_not_stop_a_folder(folder):
    (folder / "BAD.csv").write_text("<html><body>Too many requests</body></html>")
    with pytest.warns(pv.DataWarning, match=r"1 of 3 files.*BAD\.csv is an HTML"):
        assert as_dict(pv.read_prices(folder)) == EXPECTED


def test_files_are_joined_by_date_and_must_agree(file):
    early, late = file(TABLE[:2].to_csv(), "a.csv"), file(TABLE[1:].to_csv(), "b.csv")
    assert as_dict(pv.read_prices([late, early])) == EXPECTED
    other = file((2 * TABLE[1:]).to_csv(), "c.csv")
    with pytest.raises(pv.InputError, match=r"a\.csv and .*c\.csv give 0005 .* 2024-01-31"):
        pv.read_prices([early, other])


def test_a_file_for_each_day_settles_its_dates_by_the_others(file):
    paths = [
        file(f"Date,Ticker,Close\n{day:%d/%m/%Y},A,{day.day}\n", f"{day:%j}.csv") for day in DAYS
    ]
    prices = pv.read_prices(paths)
    assert as_dict(prices) == {"A": dated(30, 31, 1)}
    assert "as in the other files in 1 of them" in prices.attrs["source"]
    with pytest.raises(pv.InputError, match="--date-order"):
        pv.read_prices([*paths, file("Date,B\n01/30/2024,1\n")])


@pytest.mark.parametrize("paths", ["absent.csv", "", [], None, TABLE, "x" * 5000])
def test_what_is_no_file(paths):
    with pytest.raises(pv.InputError, match=r"no file|expected a path"):
        pv.read_prices(paths)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_mixes_numbers_and_text(tmp_path):
    rows = [
        ["Title"],
        [],
        [None, "Date", 7203],
        [None, DAYS[0], 1.234],
        [None, "31.01.2024", "1.234,5"],
    ]
    path = workbook(tmp_path / "a.xlsx", Notes=[["Read me"]], Data=rows)
    assert as_dict(pv.read_prices(path)) == {"7203": dated(1.234, 1234.5)}


def test_a_sheet_for_each_asset_or_field(tmp_path):
    def sheet(name, value):
        return [["Date", name], [DAYS[0], value]]

    path = workbook(tmp_path / "a.xlsx", AAA=sheet("Close", 1), LOW=sheet("Close", 2))
    assert as_dict(pv.read_prices(path)) == {"AAA": dated(1), "LOW": dated(2)}
    path = workbook(path, Volume=sheet("X", 9), Close=sheet("X", 1))
    assert as_dict(pv.read_prices(path)) == {"X": dated(1)}
    path = workbook(path, Old=sheet("X", 9), New=sheet("X", 1))
    with pytest.raises(pv.InputError, match="--sheet"):
        pv.read_prices(path)
    assert as_dict(pv.read_prices(path, sheet="new")) == {"X": dated(1)}
    with pytest.raises(pv.InputError, match="only Old, New"):
        pv.read_prices(path, sheet="Other")


FRAMES = {
    "wide": TABLE,
    "unnamed index": TABLE.rename_axis(None),
    "long": LONG,
    "long, shuffled": LONG.sample(frac=1, random_state=1),
    "stacked": LONG.set_index(["Date", "ticker"]),
    "two levels": pd.concat({"Close": TABLE, "Volume": 0 * TABLE + 5}, axis=1),
}


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("ending", ["parquet", "xlsx", "csv"])
def test_what_pandas_writes(kind, ending, tmp_path):
    frame, path = FRAMES[kind].round({"0005": 9, "close": 9}), tmp_path / f"a.{ending}"
    {"parquet": frame.to_parquet, "xlsx": frame.to_excel, "csv": frame.to_csv}[ending](path)
    assert as_dict(pv.read_prices(path).round(9)) == {**EXPECTED, "0005": dated(7.31, 7.59, 0.3)}


def test_parquet_types(tmp_path):
    frame = LONG.dropna().assign(
        Date=lambda rows: rows["Date"].dt.tz_localize("Asia/Tokyo"),
        ticker=lambda rows: rows["ticker"].astype("category"),
        close=lambda rows: [Decimal(repr(value)) for value in rows["close"]],
    )
    frame.to_parquet(tmp_path / "a.parquet")
    assert as_dict(pv.read_prices(tmp_path / "a.parquet")) == EXPECTED
    frame.reset_index(drop=True).to_feather(tmp_path / "a.feather")
    assert as_dict(pv.read_prices(tmp_path / "a.feather")) == EXPECTED


def test_parquet_in_partitions(tmp_path):
    LONG.to_parquet(tmp_path / "all", partition_cols=["ticker"], index=False)
    assert as_dict(pv.read_prices(tmp_path / "all")) == EXPECTED


STORED = {
    "unnamed": ARRAY,
    "newest first": ARRAY[::-1].rename("px_foo"),
    "fields": xr.Dataset({"close": 2 * ARRAY, "adj_close": ARRAY, "volume": 3 * ARRAY}),
    "a variable for each asset": TABLE.to_xarray(),
    "names as bytes": ARRAY.assign_coords(symbol=[b"NA", b"0005"]).T,
}


@pytest.mark.filterwarnings("ignore:.*Zarr")
@pytest.mark.parametrize("kind", STORED)
@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_arrays_stay_lazy(kind, ending, tmp_path):
    path = tmp_path / f"a.{ending}"
    (STORED[kind].to_netcdf if ending == "nc" else STORED[kind].to_zarr)(path)
    prices = pv.read_prices(path)
    assert prices.chunks == ((1, 1), (3,))
    assert prices.indexes["time"].is_monotonic_increasing
    assert as_dict(prices) == EXPECTED


def test_arrays_keep_coordinates_and_join(tmp_path, file):
    array = ARRAY.assign_coords(sector=("symbol", ["x", "y"]))
    array[:, :1].to_netcdf(tmp_path / "a.nc")
    array[:, 1:].to_netcdf(tmp_path / "b.nc")
    both = pv.read_prices([tmp_path / "a.nc", tmp_path / "b.nc"])
    assert both.chunks
    assert list(both["sector"].values) == ["x", "y"]
    packed = file(gzip.compress((tmp_path / "a.nc").read_bytes()), "a.nc.gz")
    assert as_dict(pv.read_prices([packed, file(TABLE[["0005"]].to_csv())])) == EXPECTED


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("kept", [0.5, 0.995])
def test_a_cut_netcdf_file(format, kept, tmp_path, file):
    coords = {"asset": list("ab"), "time": pd.bdate_range("2020", periods=500)}
    xr.Dataset(coords=coords).assign(close=(("asset", "time"), np.ones((2, 500)))).to_netcdf(
        tmp_path / "a.nc", format=format
    )
    content = (tmp_path / "a.nc").read_bytes()
    with pytest.raises(pv.InputError, match=r"cut\.nc"):
        pv.read_prices(file(content[: int(kept * len(content))], "cut.nc"))


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (ARRAY.assign_coords(symbol=["A", "A"]), "more than once: A"),
        (ARRAY.assign_coords(date=DAYS[[0, 0, 1]].to_numpy()), "2024-01-30"),
        (ARRAY.expand_dims(path=2), "dimensions"),
        (ARRAY.drop_vars("date"), "no dimension with dates"),
        (ARRAY.rename("returns"), "--returns"),
    ],
)
def test_arrays_that_are_refused(array, cause, tmp_path):
    array.to_netcdf(tmp_path / "a.nc")
    with pytest.raises(pv.InputError, match=cause):
        pv.read_prices(tmp_path / "a.nc")


def test_too_many_cells(file):
    days = pd.date_range("1950", periods=25_000).strftime("%Y-%m-%d")
    path = file("date,ticker,close\n" + "".join(f"{day},A{n},1.5\n" for n, day in enumerate(days)))
    with pytest.raises(pv.InputError, match=r"625,000,000 cells.*netCDF"):
        pv.read_prices(path)


def test_too_long_a_line(file):
    with pytest.raises(pv.InputError, match=r"line longer.*long layout"):
        pv.read_prices(file(b"a," * (4 * 2**20 + 10)))


def test_too_many_bytes(file, tmp_path):
    content = b"Date,A\n" + b"2024-01-30,1.5\n" * 2_500_000
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
    with pytest.raises(pv.InputError, match="decompress it first"):
        pv.read_prices(tmp_path / "a.zip")
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.writestr("b.csv", "")
        archive.getinfo("b.csv").file_size = 9 * 2**30  # as its directory will say
    with pytest.raises(pv.InputError, match="Split it by asset"):
        pv.read_prices(tmp_path / "b.zip")


def test_a_file_that_expands_too_far_is_refused_before_its_end(file):
    """Unpacked whole, it would be past the limit of bytes."""
    rows = gzip.compress(b"2024-01-30,1.5\n" * 200_000)
    with pytest.raises(pv.InputError, match="decompress it first"):
        pv.read_prices(file(gzip.compress(b"Date,A\n") + rows * 3000))


def test_too_many_stray_lines(file):
    with pytest.raises(pv.InputError, match="no rows of its table"):
        pv.read_prices(file("Date,A\n2024-01-30,1.5\n" + "x\n" * 50_001))


def test_a_stray_cell_in_the_far_corner(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(pv.InputError, match="XFD1048576"):
        pv.read_prices(tmp_path / "a.xlsx")
