import json

import dask
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import map_chunks_lazily
from tests.archive.support import (
    LEVELS,
    MODELS,
    archived,
    assert_same_bits,
    both_kinds,
    flip_bit_of,
    parts,
    run_on,
    snapshot,
    some_prices,
    stored,
)
from tests.support import computing_nothing, random_returns

NAMES = ["NA", "0005", "Nestlé", "GOOGL", "トヨタ 7203"]


@pytest.fixture(scope="module")
def risk():
    prices = some_prices().assign_coords(asset=NAMES)
    prices[1, :] = np.nan
    sectors = np.array(["Energy", np.nan, "Café", "IT", "IT"], object)
    return run_on(prices).assign_coords(sector=("asset", sectors), weight=("asset", range(5)))


@both_kinds
def test_a_forecast_comes_back_identical_and_lazy(risk, tmp_path, name):
    pv.save(risk, tmp_path / name)
    with computing_nothing():
        back = pv.open_archive(tmp_path / name)
    assert back["value_at_risk"].chunksizes["asset"] == (2, 2, 1)
    assert_same_bits(back, risk)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@both_kinds
@pytest.mark.parametrize(
    "subset",
    [
        lambda risk: risk.compute(),
        lambda risk: risk.isel(asset=2),
        lambda risk: risk.isel(time=-1, model=0),
        lambda risk: risk.isel(asset=[4, 0], time=slice(0, 0)),
        lambda risk: risk[["next_value_at_risk", "as_of"]],
        lambda risk: risk.drop_vars("asset").transpose("time", ...).chunk(time=50),
        lambda risk: risk.assign_coords(asset=range(5), time=range(129)),
    ],
)
def test_any_subset_comes_back_identical(risk, tmp_path, name, subset):
    pv.save(subset(risk), tmp_path / name)
    assert_same_bits(pv.open_archive(tmp_path / name), subset(risk))
    pv.verify(tmp_path / name)


@both_kinds
def test_further_dimensions_and_types_come_back(tmp_path, name):
    rng = np.random.default_rng(0)
    dates = pd.to_datetime(["2020-03-16 16:00:00.5", None, "1929-10-29 00:00:00.0"]).to_numpy()
    book = xr.Dataset(
        {
            "returns": (("asset", "time"), rng.normal(size=(2, 4)), {"units": "€"}),
            "contribution": (("asset", "position"), rng.normal(size=(2, 3)).astype("f4")),
            "worst_date": (("asset", "scenario"), np.stack([dates, dates[::-1]])),
            "wait": ("position", pd.to_timedelta([1, 2, 3], "h")),
            "covered": ((), True),
            "count": ("position", np.array([255, 0, 1], np.uint8)),
        },
        {"asset": ["long", "short"], "position": ["a", "b", "c"], "desk": ("other", ["x"])},
        {"seed": str(2**70), "levels": np.array([0.9, 0.99]), "names": ["é", "b"]},
    )
    pv.save(book.chunk(asset=1), tmp_path / name)
    assert_same_bits(pv.open_archive(tmp_path / name).compute(), book)
    pv.verify(tmp_path / name)


@both_kinds
def test_a_portfolios_result_is_saved_and_exported_as_it_is(tmp_path, name):
    returns = random_returns(3, 300).assign_coords(sector=("asset", ["IT", "Oil", "IT"]))
    book = pv.portfolio_risk(returns.chunk(asset=2), {"A0": 100, "A1": -50, "A2": 20}, "hs250")
    pv.save(book, tmp_path / name)
    assert_same_bits(pv.open_archive(tmp_path / name).compute(), book)
    rows = pv.export(tmp_path / name)
    np.testing.assert_array_equal(rows["value_at_risk"], book["next_value_at_risk"].values.ravel())
    pv.save(book.drop_encoding(), tmp_path / name)
    with pytest.raises(pv.InputError, match="portfolio"):
        pv.update(tmp_path / name, some_prices())


def test_plain_xarray_reads_a_file_and_each_part(risk, tmp_path):
    pv.save(risk, tmp_path / "risk.nc")
    pv.save(risk, tmp_path / "risk")
    whole = xr.load_dataset(tmp_path / "risk.nc")
    pieces = [xr.load_dataset(part) for part in parts(tmp_path / "risk")]
    for plain in (whole, xr.concat(pieces, "asset", data_vars="minimal")):
        xr.testing.assert_equal(plain.drop_vars("sector"), risk.compute().drop_vars("sector"))
        assert plain["sector"].values.tolist() == ["Energy", "", "Café", "IT", "IT"]
        assert plain.attrs["panelvar_format_version"] == 3
        assert plain["quality"].attrs["flag_meanings"].startswith("no_sigma")
    assert whole["time"].encoding["units"] == "days since 1970-01-01"


def test_the_manifest_records_the_run_and_a_digest_that_ignores_chunks(tmp_path):
    def manifest(name, prices, chunk):
        return json.loads(
            (archived(tmp_path / name, prices, chunk=chunk) / "manifest.json").read_text()
        )

    first = manifest("a", some_prices(), 2)
    assert first["panelvar_version"] == pv.__version__
    assert first["settings"]["models"]["hs40"]["parameters"]["window"] == 40
    assert first["settings"]["levels"] == list(LEVELS)
    assert manifest("b", some_prices()[::-1], 3)["input_digest"] == first["input_digest"]
    assert manifest("c", some_prices(seed=1), 2)["input_digest"] != first["input_digest"]


@both_kinds
def test_each_chunk_is_computed_once(tmp_path, name):
    calls = []

    def counted(block):
        calls.append(block.shape)
        return block

    returns = random_returns(4, 60).chunk(asset=2)
    returns.data = returns.data.map_blocks(counted, meta=np.empty((0, 0)))
    pv.save(pv.forecast(returns, MODELS, LEVELS), tmp_path / name)
    assert calls == [(2, 60)] * 2


def test_the_market_is_made_first_so_that_no_block_waits_for_all_the_returns(tmp_path):
    steps = []

    def noted(step):
        return lambda block: steps.append(step) or block

    returns = random_returns(30, 300).chunk(asset=10)
    expected = pv.forecast(returns, "adaptive", market="auto").compute()
    returns.data = returns.data.map_blocks(noted("read"), meta=np.empty((0, 0)))
    risk = pv.forecast(returns, "adaptive", market="auto")
    risk["pit"].data = risk["pit"].data.map_blocks(noted("forecast"), meta=np.empty((0, 0, 0)))
    with dask.config.set(scheduler="sync"):
        pv.save(risk, tmp_path / "risk")
    assert steps == ["read"] * 3 + ["read", "forecast"] * 3
    assert_same_bits(pv.open_archive(tmp_path / "risk"), expected)


@both_kinds
def test_one_asset_or_one_day_reads_little_else(tmp_path, name):
    values = np.random.default_rng(0).normal(size=(64, 1024))
    pv.save(xr.Dataset({"returns": (("asset", "time"), values)}), path := tmp_path / name)
    flip_bit_of(path if path.is_file() else parts(path)[0], values[40, 900:902])
    returns = pv.open_archive(path)["returns"]
    np.testing.assert_array_equal(returns[20], values[20])
    np.testing.assert_array_equal(returns[:, 500], values[:, 500])
    with pytest.raises(pv.ArchiveError, match="damaged"):
        returns[40].compute()


@pytest.mark.parametrize(
    "selection",
    [
        {"asset": slice(None, None, -2), "time": -3},
        {"time": slice(100, 3, -7), "model": 1},
        {"asset": [3, 0], "time": [5, 120], "level": 0},
        {"time": slice(5, 5)},
    ],
)
def test_selections_agree_with_those_in_memory(risk, tmp_path, selection):
    pv.save(risk, tmp_path / "risk.nc")
    assert_same_bits(pv.open_archive(tmp_path / "risk.nc").isel(selection), risk.isel(selection))


@both_kinds
def test_an_archive_can_be_saved_over_itself(risk, tmp_path, name):
    pv.save(risk, tmp_path / name)
    pv.save(pv.open_archive(tmp_path / name).isel(asset=slice(1, 4)), tmp_path / name)
    assert_same_bits(pv.open_archive(tmp_path / name).compute(), risk.isel(asset=slice(1, 4)))


@both_kinds
def test_a_failing_task_leaves_the_old_archive(risk, tmp_path, name):
    def fail(block, block_id=None):
        if block_id[0] == 2:
            raise ZeroDivisionError
        return block

    path = archived(tmp_path / name, some_prices(seed=1))
    old = pv.open_archive(path).compute()
    broken = risk["returns"].copy(data=risk["returns"].data.map_blocks(fail, dtype=float))
    with dask.config.set(scheduler="sync"), pytest.raises(ZeroDivisionError):
        pv.save(risk.assign(returns=broken), path)
    assert_same_bits(pv.open_archive(path).compute(), old)
    pv.verify(path)
    assert [entry.name for entry in tmp_path.iterdir()] == [name]


def test_a_link_stays_a_link_and_a_file_keeps_its_mode(risk, tmp_path):
    archived(tmp_path / "real.nc", some_prices()).chmod(0o640)
    (tmp_path / "link.nc").symlink_to("real.nc")
    pv.save(risk, tmp_path / "link.nc")
    assert (tmp_path / "link.nc").is_symlink()
    assert (tmp_path / "real.nc").stat().st_mode & 0o777 == 0o640
    assert pv.open_archive(tmp_path / "real.nc").compute()["asset"].values.tolist() == NAMES


def make_foreign(kind, path):
    match kind:
        case "text":
            path.write_text("date,A\n")
        case "netcdf" | "classic":
            form = "NETCDF4" if kind == "netcdf" else "NETCDF3_CLASSIC"
            xr.Dataset({"x": ("y", [1.0])}).to_netcdf(path, format=form)
        case "folder" | "other manifest":
            path.mkdir()
            (path / ("notes.txt" if kind == "folder" else "manifest.json")).write_text("{}")
        case "newer file":
            archived(path, some_prices())
            with netCDF4.Dataset(path, "a") as file:
                file.panelvar_format_version = 99
        case "newer folder":
            manifest = archived(f"{path}/", some_prices()) and path / "manifest.json"
            manifest.write_text(
                json.dumps(json.loads(manifest.read_text()) | {"format_version": 99})
            )
        case "part":
            parts(archived(path.with_name("folder"), some_prices()))[0].rename(path)


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("text", "not a panelvar archive"),
        ("netcdf", "not a panelvar archive: it is a netCDF file"),
        ("classic", "another program's netCDF file"),
        ("folder", "not a panelvar archive"),
        ("other manifest", "another program's"),
        ("newer file", "version 99.*newer panelvar"),
        ("newer folder", "version 99.*newer panelvar"),
        ("part", "one file of an archive that is a folder"),
    ],
)
def test_what_is_no_archive_of_ours_is_refused_by_name_and_left_alone(risk, tmp_path, kind, reason):
    path = tmp_path / "theirs.nc"
    make_foreign(kind, path)
    before = snapshot(tmp_path)
    for attempt in (
        lambda: pv.open_archive(path),
        lambda: pv.verify(path),
        lambda: pv.export(path),
        lambda: pv.update(path, some_prices()),
        lambda: pv.save(risk, path, overwrite=True),
    ):
        with pytest.raises(pv.ArchiveError, match=f"theirs.nc.*{reason}"):
            attempt()
    assert snapshot(tmp_path) == before


def test_a_users_files_inside_an_archive_are_kept(risk, tmp_path):
    path = archived(tmp_path / "risk", some_prices())
    theirs = [path / "notes.txt", path / "part-mine.nc", path / "index" / "mine.nc"]
    for file in theirs:
        file.write_text("mine")
    pv.save(risk, path)
    archived(path, some_prices(seed=2))
    assert [file.read_text() for file in theirs] == ["mine"] * 3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda risk: risk["returns"], "takes a Dataset"),
        (lambda risk: risk.assign_attrs(flag=None), "attribute 'flag'"),
        (lambda risk: risk.assign_attrs(flag={"a": 1}), "attribute 'flag'"),
        (lambda risk: risk.assign_attrs(flag=[[1], [2, 3]]), "attribute 'flag'"),
        (lambda risk: risk.isel(asset=[]), "nothing to save"),
        (lambda risk: risk.assign(z=risk["pit"] * 1j), "z has values of type complex"),
        (lambda risk: risk.assign_coords(x=("level", np.array(["a", 1], object))), "x holds 1"),
        (lambda risk: risk.stack(both=["model", "level"]), "several levels"),
    ],
)
@both_kinds
def test_what_netcdf_cannot_hold_is_refused_before_any_work(risk, tmp_path, name, spoil, message):
    with computing_nothing(), pytest.raises(pv.InputError, match=message):
        pv.save(spoil(risk), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_events_that_cannot_be_read_leave_no_folder(risk, tmp_path):
    with pytest.raises(pv.InputError, match=r"absent\.csv"):
        pv.save(risk, tmp_path / "risk", events=tmp_path / "absent.csv")
    assert not list(tmp_path.iterdir())


def test_a_missing_folder_or_archive_is_named(risk, tmp_path):
    with pytest.raises(pv.ArchiveError, match=r"no folder .*nowhere"):
        pv.save(risk, tmp_path / "nowhere" / "risk.nc")
    with pytest.raises(pv.ArchiveError, match=r"no archive at .*risk\.nc"):
        pv.open_archive(tmp_path / "risk.nc")


def test_the_graph_of_a_lazy_market_holds_no_values():
    import cloudpickle

    returns = pv.simulate.market(assets=2000, days=5000, chunk_size=50)["returns"]
    with computing_nothing():
        tasks = map_chunks_lazily(print, pv.forecast(returns, "hs250"))
    assert len(tasks) == 40
    assert len(cloudpickle.dumps(dict(tasks[0].dask))) < returns.nbytes / 50


@both_kinds
def test_the_days_on_which_an_asset_is_not_listed_take_no_room(tmp_path, name):
    values = np.random.default_rng(0).normal(size=(2, 2, 6, 4000))
    risk = xr.Dataset({"value_at_risk": (("model", "level", "asset", "time"), values)})
    values[..., 0, :], values[..., 1:3, :3300], values[..., 3:, 700:] = np.nan, np.nan, np.nan
    values[1, 1, 3, 900], values[0, 0, 4, -1] = -np.nan, 1.0
    pv.save(risk.chunk(asset=4), path := tmp_path / name)
    assert sum(file.stat().st_size for file in [*parts(path)] or [path]) < 0.4 * values.nbytes
    assert stored(path)["value_at_risk"].values.tobytes() == values.tobytes()
