"""Threads, upgrades, Windows, and input that is cut short."""

import os
import pickle
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import panelvar as pv
from tests.archive.internals import LIBRARY_LOCK, _LibraryLock
from tests.archive.support import archived, python, some_prices, stored

KERNELS = {
    "callee": "from panelvar._jit import kernel\n@kernel\ndef inner(): return {}",
    "caller": "from panelvar._jit import kernel\nfrom panelvar.callee import inner\n"
    "@kernel\ndef outer(_): return inner()\nprint(outer(0), len(outer.stats.cache_hits))",
}


def test_a_worker_with_four_threads_reads_compressed_netcdf(tmp_path):
    prices = some_prices(64, 2000)
    prices = prices.assign_coords(asset=prices["asset"].astype(object))
    packed = {"close": {"zlib": True, "chunksizes": (2, 50)}}
    prices.to_dataset(name="close").to_netcdf(tmp_path / "prices.nc", encoding=packed)
    private = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=4, host="127.0.0.1", **private) as cluster,
        Client(cluster) as client,
    ):
        worker = client.run(os.getpid)
        for _ in range(3):
            pv.save(pv.read_prices(tmp_path / "prices.nc").to_dataset(name="p"), tmp_path / "out")
        assert client.run(os.getpid) == worker
    np.testing.assert_array_equal(stored(tmp_path / "out")["p"], prices)


def test_input_is_read_under_the_lock_of_the_archive_s_writer():
    # Asked one by one, since the combined lock of older xarray always says that it is locked.
    with pickle.loads(pickle.dumps(_LibraryLock())):
        assert all(lock.locked() for lock in LIBRARY_LOCK.locks)
    assert not any(lock.locked() for lock in LIBRARY_LOCK.locks)


def test_a_shared_cache_runs_no_callee_and_needs_no_class_of_an_earlier_version(tmp_path):
    (package := tmp_path / "panelvar").mkdir()
    (package / "__init__.py").touch()
    shutil.copy(Path(pv.__file__).with_name("_jit.py"), package)
    (package / "caller.py").write_text(KERNELS["caller"])
    own = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    answers = []
    for value in (1, 1, 2):
        (package / "callee.py").write_text(KERNELS["callee"].format(value))
        process = python("-BP", "-c", "import panelvar.caller", env=os.environ | own)
        answers.append(process.communicate(timeout=120)[0].strip())
    assert answers == ["1 0", "1 1", "2 0"]
    (index,) = (tmp_path / "cache").rglob("caller.outer*.nbi")
    index.write_bytes(index.read_bytes().replace(b"numba.core", b"numba.gone"))
    process = python("-BP", "-c", "import panelvar.caller", env=os.environ | own)
    assert process.communicate(timeout=120)[0].strip() == "2 0"


def test_no_file_is_renamed_over_one_that_is_open(tmp_path, monkeypatch):
    prices = some_prices(2, 60)
    path, rename, seen = archived(tmp_path / "risk.nc", prices[:, :-1]), Path.replace, []

    def as_windows(self, target):
        seen.append(str(target) in {file.path for file in psutil.Process().open_files()})
        return rename(self, target)

    monkeypatch.setattr(Path, "replace", as_windows)
    pv.update(path, prices)
    assert seen == [False]


@pytest.mark.parametrize("days", [30, None], ids=["fixed", "records"])
@pytest.mark.parametrize("kind", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
def test_a_classic_file_that_is_cut_short_is_refused(tmp_path, kind, days):
    with netCDF4.Dataset(path := tmp_path / "p.nc", "w", format=f"NETCDF3_{kind}") as file:
        file.title = "odd length"
        file.createDimension("time", days)
        file.createVariable("time", "i2", "time").units = "days since 2020-01-01"
        file["time"][:] = np.arange(30)
        file.createVariable("AAA", "f8", "time")[:] = np.arange(1.0, 31)
    np.testing.assert_array_equal(pv.read_prices(path), [np.arange(1.0, 31)])
    whole = path.read_bytes()
    for length in (len(whole) - 1, len(whole) - 100, 40):
        path.write_bytes(whole[:length])
        with pytest.raises(pv.InputError, match="cut short"):
            pv.read_prices(path)
