"""Threads, upgrades, Windows, and input that is cut short."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import panelvar as pv
from tests.archive.internals import LIBRARY_LOCK, _LibraryLock
from tests.archive.support import archived, some_prices, stored

CALLEE = "from panelvar._jit import kernel\n@kernel\ndef inner(): return {}"
CALLER = """
from panelvar._jit import kernel
from panelvar.callee import inner
@kernel
def outer(_): return inner() + {}
"""
# Each step is a new start after an upgrade, without the cost of a process.
UPGRADES = f"""
import importlib, pathlib, sys
from unittest import mock
from numba.core.caching import IndexDataCacheFile

def start(inner, outer, upgrade=None):
    for name, text in (("callee", {CALLEE!r}.format(inner)), ("caller", {CALLER!r}.format(outer))):
        file = pathlib.Path("panelvar", name + ".py")
        if not file.exists() or file.read_text() != text:
            file.write_text(text)
        sys.modules.pop("panelvar." + name, None)
    importlib.invalidate_caches()
    kernel = importlib.import_module("panelvar.caller").outer
    if upgrade:
        pathlib.Path("panelvar/callee.py").write_text({CALLEE!r}.format(upgrade))
    print(kernel(0), len(kernel.stats.cache_hits))

start(1, 10), start(1, 10), start(2, 10)
with mock.patch.object(IndexDataCacheFile, "_save_data", side_effect=OSError(28, "disk full")):
    start(2, 20)
start(2, 20), start(2, 20)
for index in pathlib.Path("cache").rglob("caller.outer*.nbi"):
    index.write_bytes(index.read_bytes().replace(b"numba.core", b"numba.gone"))
start(2, 20), start(2, 20)
start(3, 20, upgrade=4), start(4, 20)
"""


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


def test_a_shared_cache_runs_no_code_of_an_earlier_version_even_after_a_failed_write(tmp_path):
    (package := tmp_path / "panelvar").mkdir()
    (package / "__init__.py").touch()
    shutil.copy(Path(pv.__file__).with_name("_jit.py"), package)
    own = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    printed = subprocess.check_output(
        [sys.executable, "-BPc", UPGRADES], cwd=tmp_path, env=os.environ | own, text=True
    )
    answers, hits = np.array([line.split() for line in printed.splitlines()], int).T.tolist()
    assert answers == [11, 11, 12, 22, 22, 22, 22, 22, 23, 24]
    assert hits == [0, 1, 0, 0, 0, 1, 0, 1, 0, 0]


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
