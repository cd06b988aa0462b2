"""Archives meet pipes, other processors, and other programs."""

import io
import sys

import numpy as np
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import main
from tests.archive.support import archived, snapshot, some_prices, stored
from tests.release import archives

TICKERS = ["トヨタ", "Nestlé"]


def as_on_windows(monkeypatch, *, is_terminal=False):
    """Put in place of stdout and stderr a stream in cp1252, and give what it receives."""
    received = io.BytesIO()
    received.isatty = lambda: is_terminal
    stream = io.TextIOWrapper(received, "cp1252", newline="\r\n", write_through=True)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, stream)
    return received


@pytest.fixture(scope="module")
def japanese(tmp_path_factory):
    prices = some_prices(2, 70).assign_coords(asset=TICKERS)
    return archived(tmp_path_factory.mktemp("pipes") / "トヨタ.nc", prices)


@pytest.mark.parametrize("by_command", [True, False])
def test_a_pipe_gets_the_bytes_of_the_file(japanese, by_command, tmp_path, monkeypatch):
    pv.export(japanese, tmp_path / "file.csv")
    received = as_on_windows(monkeypatch)
    main(["export", str(japanese), "-o", "-"]) if by_command else pv.export(japanese, "-")
    assert received.getvalue() == (tmp_path / "file.csv").read_bytes()
    assert all(name.encode() in received.getvalue() for name in TICKERS)


@pytest.mark.parametrize("ending", ["", ".lost"], ids=["stdout", "stderr"])
def test_a_log_is_in_utf8_and_a_terminal_spells_out_what_it_lacks(japanese, ending, monkeypatch):
    for is_terminal, expected in [(False, "トヨタ".encode()), (True, rb"\u30c8\u30e8\u30bf")]:
        received = as_on_windows(monkeypatch, is_terminal=is_terminal)
        main(["verify", f"{japanese}{ending}"])
        assert expected in received.getvalue()


@pytest.mark.parametrize("name", ["forecast", "book"])
def test_an_update_on_another_processor_restates_nothing(name, tmp_path, monkeypatch):
    def nights(path):
        repeated = archives.add_night(path, 40, restate=True)
        assert snapshot(path) == before[path], repeated
        rates = {"exchange_rates": archives.RATES[:41]} if name == "book" else {}
        return pv.update(path, archives.QUOTED[:41], restate=True, **rates)

    here, there = tmp_path / name, tmp_path / f"{name}-there"
    for path in (here, there):
        events = archives.EVENTS[:1] if name == "forecast" else None
        pv.save(archives.full_run(name, 40), path, events=events)
    before, published = {path: snapshot(path) for path in (here, there)}, pv.export(there)
    expected = nights(here)
    for function in (np.log, np.log1p, np.exp, np.expm1):
        monkeypatch.setattr(np, function.__name__, lambda x, f=function: f(x) * (1 + 2**-52))
    found = nights(there)
    monkeypatch.undo()
    assert found.restatements.empty
    assert str(found).replace("-there", "") == str(expected)
    assert (stored(there)["returns"][:, -1] != stored(here)["returns"][:, -1]).any()
    assert pv.export(there, published=archives.DATES[39]).equals(published)


def test_xarray_opens_a_single_file_as_a_tree(tmp_path):
    pv.save(archives.full_run("book", 40), book := tmp_path / "book.nc")
    prices = some_prices(4, 70)
    forecast = archived(tmp_path / "risk.nc", prices[:2, :-2])
    pv.update(forecast, prices[:3, :-1])
    pv.update(forecast, prices)
    pv.rollback(forecast)
    for path in (book, forecast):
        with xr.open_datatree(path) as tree:
            np.testing.assert_array_equal(tree["value_at_risk"], stored(path)["value_at_risk"])
    assert len(pv.export(forecast, published=prices["time"].values[-3])["asset"].unique()) == 2


def packed_into_integers(risk):
    risk["value_at_risk"].encoding = {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -1}
    return risk


@pytest.mark.parametrize(
    ("tool", "message"),
    [
        pytest.param(lambda x: x.isel(time=slice(9)), r"shape .*9,?\), and", id="ncks -d time"),
        pytest.param(lambda x: x.isel(asset=[1]), "has the shape", id="ncks -d asset"),
        pytest.param(lambda x: x.drop_vars("pit"), "pit is missing", id="ncks -x"),
        pytest.param(lambda x: x.transpose(), "has the shape", id="ncpdq -a"),
        pytest.param(packed_into_integers, "value_at_risk has the type int16", id="ncpdq -P"),
        pytest.param(lambda x: x.assign(pit=x["pit"].astype("f4")), "float32", id="ncpdq -M"),
        pytest.param(lambda x: x.isel(level=0), "has the shape", id="ncwa"),
        pytest.param(lambda x: x.expand_dims("record"), "has the shape", id="ncecat"),
        pytest.param(lambda x: x.assign_attrs(panelvar_manifest=3), "manifest", id="ncatted"),
    ],
)
def test_a_file_that_another_program_has_reshaped_is_refused(japanese, tool, message, tmp_path):
    tool(xr.load_dataset(japanese).drop_encoding()).to_netcdf(path := tmp_path / "risk.nc")
    for reader in (pv.verify, pv.open_archive, pv.export, pv.history, pv.rollback):
        with pytest.raises(pv.ArchiveError, match=message):
            reader(path)


def test_a_folder_whose_index_is_cut_is_refused(tmp_path):
    (index,) = archived(tmp_path / "risk", some_prices(2, 70)).glob("index/*.nc")
    xr.load_dataset(index).isel(time=slice(9)).to_netcdf(index)
    with pytest.raises(pv.ArchiveError, match=f"{index.name} .*time has the shape"):
        pv.open_archive(tmp_path / "risk")
