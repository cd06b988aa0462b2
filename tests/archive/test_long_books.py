"""A book of several years: what its night reads, writes and goes on from changes no figure."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar._archive.packing import packed, unpacked
from panelvar._archive.storage import LocalFolder
from tests.archive.internals import load_whole_archive
from tests.archive.support import (
    assert_same_bits,
    flip_bit_of,
    intercept,
    some_prices,
    stored,
    tune,
)

pytestmark = pytest.mark.filterwarnings("ignore::panelvar.DataWarning")

# The run ends with 2023, and the nights begin another year.
PRICES = some_prices(3, 804).assign_coords(time=pd.bdate_range(end="2024-01-03", periods=804))
BARS = {"price": PRICES, "high": PRICES * 1.01, "low": PRICES * np.linspace(0.97, 0.99, 804)}
BOOK, RUN = {"A1": 1e3, "A0": -400.0}, 800


def run(stop, bars=BARS):
    returns = pv.log_returns(PRICES[:, :stop])
    return pv.portfolio_risk(returns, BOOK, pv.Pooled(window=300), 0.99, inputs=bars)


def night(path, stop, bars=BARS, days=4, **options):
    return pv.update(path, PRICES[:, stop - days : stop], inputs=bars, **options)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "book"
    with pytest.MonkeyPatch.context() as patch:
        tune(patch, small_archive_cells=0)
        pv.save(run(RUN + 1), path)
    return path


@pytest.fixture
def path(saved, tmp_path, monkeypatch):
    tune(monkeypatch, small_archive_cells=0)
    return shutil.copytree(saved, tmp_path / "book")


def test_a_night_reads_recent_inputs_and_writes_its_own_years(path, monkeypatch):
    before, read, written = stored(path), [], []
    intercept(monkeypatch, LocalFolder, "read", before=read.append)
    intercept(monkeypatch, LocalFolder, "add", before=lambda _, name: written.append(name))
    night(path, RUN + 3)
    assert {name.split("-")[4] for name in read if "inputs-of" in name} == {"2023"}
    assert {name.split("-")[4] for name in written if "-of-" in name} == {"2023", "2024"}
    assert_same_bits(stored(path), run(RUN + 3))
    read.clear()
    pv.rollback(path)
    assert {name.split("-")[4] for name in read if "-of-" in name} == {"2023"}
    assert_same_bits(stored(path), before)
    assert not [name for name in load_whole_archive(path).manifest.tables if "2024" in name]


def test_a_restated_input_outdates_the_checkpoints(path):
    bars = BARS | {"low": BARS["low"].copy()}
    bars["low"][:, RUN - 50] *= 0.8
    done = night(path, RUN + 2, bars, days=60, restate=True)
    assert len(done.restated_inputs) == 2
    night(path, RUN + 3, bars)
    assert_same_bits(stored(path), run(RUN + 3, bars))


def test_damaged_checkpoints_are_made_anew_and_damaged_returns_refused(path):
    next(path.glob("tables/*checkpoints*")).write_bytes(b"")
    night(path, RUN + 2)
    pv.verify(path)
    flip_bit_of(next(path.glob("tables/*returns-of-2021*")), pv.log_returns(PRICES).data[0, 99])
    with pytest.raises(pv.ArchiveError, match=r"book-returns-of-2021 .* has been altered"):
        night(path, RUN + 3)


def test_a_packed_table_comes_back_with_its_types():
    variables = {
        "level": (("asset", "time"), [[1.0, np.nan]], {"flag_masks": np.uint32([1, 2])}),
        "text": ("asset", np.array(["トヨタ"], object)),
        "none": ("row", np.empty(0, bool)),
        "day": ((), np.datetime64("NaT", "s")),
    }
    table = xr.Dataset(variables, {"asset": ["A"], "time": PRICES["time"][:2]}, {"a": [None, "\n"]})
    back = unpacked(packed(table))
    xr.testing.assert_identical(back, table)
    assert back.dtypes == table.dtypes
    assert back["level"].attrs["flag_masks"].dtype == np.uint32
