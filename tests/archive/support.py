"""Small markets, and ways to compare archives, to damage them, and to disturb their storage."""

import hashlib
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import TUNING, load_whole_archive
from tests.support import random_returns

MODELS = (pv.Historical(window=40), pv.Jumping(window=40, bandwidth=20, jump_window=10))
LEVELS = (0.9, 0.95)
both_kinds = pytest.mark.parametrize("name", ["risk.nc", "risk"])


def tune(monkeypatch, **sizes):
    for name, size in sizes.items():
        monkeypatch.setattr(TUNING, name, size)


def intercept(monkeypatch, storage, operation, before=None, after=None):
    """Call functions with the arguments of an operation of a `Storage`, before and after it."""
    original = getattr(storage, operation)

    def intercepted(self, *arguments, **options):
        if before:
            before(*arguments)
        result = original(self, *arguments, **options)
        if after:
            after(*arguments)
        return result

    monkeypatch.setattr(storage, operation, intercepted)


def some_prices(assets=5, days=130, seed=0):
    return 50 * np.exp(random_returns(assets, days, seed).cumsum("time"))


def run_on(prices, models=MODELS, chunk=2, **options):
    """A lazy forecast."""
    return pv.forecast(pv.log_returns(prices).chunk(asset=chunk), models, LEVELS, **options)


def archived(path, prices, **options):
    pv.save(run_on(prices, **options), path)
    return path


def stored(path):
    """All of an archive, as `open_archive` gives it but with each part opened only once."""
    archive = load_whole_archive(path)
    return archive.template.assign(archive.load(list(archive.data_variables), {}).data_vars)


def assert_same_bits(found, expected):
    found, expected = found.compute(), expected.compute()
    xr.testing.assert_identical(found, expected)
    for name, array in expected.data_vars.items():
        assert found[name].dtype == array.dtype, name
        if array.dtype.kind == "f":
            known = array.notnull().values
            assert found[name].values[known].tobytes() == array.values[known].tobytes(), name


def assert_is_full_run(path, prices, **options):
    assert_same_bits(stored(path), run_on(prices, **options))
    pv.verify(path)


def snapshot(path):
    """Each file's digest and time of writing."""
    files = [path] if path.is_file() else [file for file in path.rglob("*") if file.is_file()]
    return {f: (hashlib.sha256(f.read_bytes()).hexdigest(), f.stat().st_mtime_ns) for f in files}


def parts(folder):
    return sorted(folder.glob("part-*.nc"))


def edit_value(file, variable="value_at_risk"):
    """Change one number as a netCDF program would, leaving a valid file."""
    with netCDF4.Dataset(file, "a") as opened:
        opened[variable][(-1,) * opened[variable].ndim] = 0.123


def flip_bit_of(file, values):
    """Change one bit of the stored `values`, as a failing disk would."""
    data = bytearray(file.read_bytes())
    data[data.index(values.tobytes()) + 2] ^= 1
    file.write_bytes(data)


def write_prices(prices, path):
    prices.to_pandas().T.rename_axis("date").to_csv(path)
    return str(path)


def python(*words, **options):
    """Start Python in a process of its own, able to import the tests."""
    root = Path(__file__).resolve().parents[2]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.Popen([sys.executable, *map(str, words)], cwd=root, text=True, **options)
