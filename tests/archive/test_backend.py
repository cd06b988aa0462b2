"""`xarray.open_dataset(..., engine="panelvar")`."""

import pickle
import subprocess
import sys
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import panelvar as pv
from panelvar._archive.reading import StoredBlock
from tests.archive.support import archived, assert_same_bits, intercept, some_prices, stored

TESTS = Path(__file__).parents[1]
KEPT = sorted(
    [*TESTS.glob("archive/kept/*/risk*"), *TESTS.glob("release/kept/*/book*")],
)
_PROJECT = tomllib.loads((TESTS.parent / "pyproject.toml").read_text("utf-8"))["project"]
ENGINE = EntryPoint("", _PROJECT["entry-points"]["xarray.backends"]["panelvar"], "").load()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Three blocks, each with a tail."""
    prices = some_prices(5, 70)
    path = archived(tmp_path_factory.mktemp("backend") / "risk", prices[:, :-2])
    pv.update(path, prices)
    return path


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_every_kind_of_archive_opens(path):
    with xr.open_datatree(path, engine=ENGINE) as tree:
        assert_same_bits(tree.to_dataset(), pv.open_archive(path))


def test_the_installed_engine_is_found_by_name_and_claims_a_folder(folder):
    for engine in ("panelvar", None):
        assert_same_bits(xr.open_dataset(f"{folder}/", engine=engine), stored(folder))
    assert not any(map(ENGINE().guess_can_open, [folder.parent, KEPT[1], b"bytes", None]))


def test_nothing_is_read_but_the_selection(folder, monkeypatch):
    windows = []
    intercept(monkeypatch, StoredBlock, "read", before=lambda _, window: windows.append(window))
    risk = xr.open_dataset(folder, engine=ENGINE, drop_variables=["pit", "unknown"])
    assert "pit" not in risk
    assert repr(risk)
    assert not windows
    risk["returns"].isel(asset=[4, 1], time=-1).load()
    assert [(w["asset"], w["time"]) for w in windows] == [
        (slice(1, 2), slice(68, 69)),
        (slice(0, 1), slice(68, 69)),
    ]


def test_any_selection_is_that_of_the_array_in_memory(folder):
    rng = np.random.default_rng(0)
    expected = stored(folder)["value_at_risk"]
    lazy = [xr.open_dataset(folder, engine=ENGINE), pv.open_archive(folder)]

    def some_index(size):
        step = int(rng.choice([1, 2, -1]))
        indexes = [int(rng.integers(-size, size)), rng.integers(0, size, 3), slice(0, 0)]
        indexes += [slice(int(rng.integers(size)), None, step), slice(None)]
        return indexes[rng.choice(5, p=[0.2, 0.3, 0.03, 0.3, 0.17])]

    points = {dim: xr.DataArray([4, 0, 3], dims="point") for dim in ("asset", "time")}
    selections = [{d: some_index(size) for d, size in expected.sizes.items()} for _ in range(20)]
    for selection in [points, *selections]:
        for risk in lazy:
            found = risk["value_at_risk"].isel(selection).compute()
            xr.testing.assert_identical(found, expected.isel(selection))


@pytest.mark.filterwarnings("ignore:The specified chunks separate the stored chunks")
@pytest.mark.parametrize(("chunks", "sizes"), [({}, (2, 2, 1)), ({"asset": 3}, (3, 2)), (-1, (5,))])
def test_chunks_follow_the_blocks_unless_others_are_asked_for(folder, chunks, sizes):
    risk = pickle.loads(pickle.dumps(xr.open_dataset(folder, engine=ENGINE, chunks=chunks)))
    assert risk.chunksizes["asset"] == sizes
    assert_same_bits(risk, stored(folder))


def test_listing_the_engine_imports_no_reader():
    program = "import sys, panelvar._backend; print(*(m for m in sys.modules if 'panelvar' in m))"
    imported = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert sorted(imported) == ["panelvar", "panelvar._backend", "panelvar._version"]
