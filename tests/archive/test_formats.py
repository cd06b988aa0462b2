"""Archives of every format version must open for ever.

`python -m tests.archive.test_formats` adds the current version's to `kept/`. Once a release has
written that version, never rewrite them.
"""

import hashlib
import json
import re
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import FORMAT_VERSION, TUNING
from tests.support import panel

KEPT = Path(__file__).with_name("kept")
FILES = ("risk.nc", "risk")
NAMES = ["NA", "0005", "Nestlé"]
WINDOW, LEVEL, HORIZONS = 10, 0.8, [1, 3]


def returns(days):
    """Exact fractions, so that they are the same on every machine."""
    steps = np.arange(days) * np.array([[5], [7], [11]]) % 17
    return panel((steps - 8) / 512, names=NAMES).assign_coords(sector=("asset", ["a", "b", "é"]))


def third_worst(days):
    """The VaR at 80% after so many days, worked out by hand."""
    return np.sort(-returns(days).values[:, -WINDOW:])[:, -3]


def assert_equal(left, right):
    """In any unit of time, which pandas 2 would tell apart."""
    xr.testing.assert_equal(*(d.assign_coords(time=d.time.astype("M8[ns]")) for d in (left, right)))


def write(path):
    """Write a run and a night. `small_archive_cells` must be 0, so that the folder has tails."""
    first = returns(14).chunk(asset=2)
    pv.save(pv.forecast(first, pv.Historical(window=WINDOW), LEVEL, horizon=HORIZONS), path)
    pv.update(path, returns=returns(16))
    shutil.rmtree(path / "retired", ignore_errors=True)
    return path


def copy_of(version, name, folder):
    kept = KEPT / f"v{version}" / name
    return (shutil.copytree if kept.is_dir() else shutil.copy)(kept, folder / name)


@pytest.fixture(params=[(n + 1, name) for n in range(FORMAT_VERSION) for name in FILES], ids=str)
def path(request, tmp_path, as_if_large):
    return copy_of(*request.param, tmp_path)


def one_day(rows):
    return rows.query("horizon == 1")["log_value_at_risk"]


def test_a_kept_archive_opens_with_its_values(path):
    pv.verify(path)
    risk = pv.open_archive(path).compute().sel(model="hs10", level=LEVEL, drop=True)
    if "horizon" in risk.dims:
        assert_equal(
            risk["outcome"].sel(horizon=3, drop=True),
            returns(16).rolling(time=3).sum().shift(time=-2),
        )
        risk = risk.sel(horizon=1, drop=True)
    assert risk["quality"].dtype == risk["next_quality"].dtype == np.uint32
    assert_equal(risk["returns"], returns(16))
    np.testing.assert_array_equal(risk["value_at_risk"][:, 12], third_worst(12))
    np.testing.assert_array_equal(risk["value_at_risk"][:, 15], third_worst(15))
    np.testing.assert_array_equal(risk["next_value_at_risk"], third_worst(16))
    assert (risk["jump"].dtype, risk["status"].values.tolist()) == (bool, ["ok"] * 3)
    assert (risk["as_of"] == pd.Timestamp("2001-01-23")).all()
    night = pv.export(path, published="2001-01-19")
    np.testing.assert_array_equal(one_day(night), third_worst(14))


def test_a_kept_archive_can_be_updated_and_rolled_back(path):
    before = pv.open_archive(path).compute()
    nights = {date: pv.export(path, published=date) for date in ("2001-01-19", "2001-01-23")}
    for days in (17, 18):
        pv.update(path, returns=returns(days)[:2])  # the second block has nothing new
        pv.verify(path)
        np.testing.assert_array_equal(one_day(pv.export(path))[:2], third_worst(days)[:2])
    plain = xr.load_dataset(path) if path.is_file() else read_folder(path)
    assert plain["quality"].dtype == plain["quality"].attrs["flag_masks"].dtype == np.uint32
    pv.rollback(path, to="2001-01-23")
    pv.verify(path)
    xr.testing.assert_equal(pv.open_archive(path).compute(), before)
    for date, rows in nights.items():
        pd.testing.assert_frame_equal(pv.export(path, published=date), rows)


@pytest.mark.parametrize("name", FILES)
def test_a_rollback_or_a_night_without_figures_migrates_too(name, tmp_path):
    rename = pd.DataFrame({"asset": ["NA"], "date": ["2001-03-01"], "new_name": ["NB"]})
    for number, change in enumerate(
        [pv.rollback, partial(pv.update, returns=returns(16), events=rename)]
    ):
        (folder := tmp_path / str(number)).mkdir()
        path = copy_of(2, name, folder)
        nights = {date: pv.export(path, published=date) for date in ("2001-01-19", "2001-01-23")}
        change(path)
        assert len(pv.history(path)) == 3
        pv.verify(path)
        pv.update(path, returns=returns(17))
        for date, rows in nights.items():
            pd.testing.assert_frame_equal(pv.export(path, published=date)[rows.columns], rows)


def read_folder(folder):
    """Read a folder as the manual does, without panelvar."""
    manual, namespace = (KEPT.parents[2] / "docs" / "archive.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"```python\n(import json.*?)```", manual, re.DOTALL)[1], namespace)
    return namespace["read_folder"](folder)


def test_the_manual_is_enough_to_read_and_check_a_folder(tmp_path, as_if_large):
    folder = write(tmp_path / "risk")
    assert_equal(read_folder(folder), pv.open_archive(folder).compute())

    manifest = json.loads((folder / "manifest.json").read_text())
    assert [len(block["parts"]) for block in manifest["blocks"]] == [2, 2]
    checksum = manifest.pop("checksum")
    text = json.dumps(manifest, sort_keys=True, separators=(",", ":"))
    assert hashlib.sha256(text.encode()).hexdigest() == checksum
    days = returns(16)["time"].values.astype("datetime64[D]").astype("<i8").tobytes()
    digests = [
        hashlib.sha256(name.encode() + b"\0" + days + row.astype("<f8").tobytes()).hexdigest()
        for name, row in zip(NAMES, returns(16).values, strict=True)
    ]
    assert sum(int(digest, 16) for digest in digests) % 2**256 == int(manifest["input_digest"], 16)


if __name__ == "__main__":
    TUNING.small_archive_cells = 0
    (KEPT / f"v{FORMAT_VERSION}").mkdir()
    for name in FILES:
        write(KEPT / f"v{FORMAT_VERSION}" / name)
