"""Archives of every format version must open for ever. Never rewrite those in `kept/`.

For a new version, add a folder with `python -m tests.archive.test_formats`.
"""

import hashlib
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import FORMAT_VERSION, TUNING
from tests.support import panel

KEPT = Path(__file__).with_name("kept")
ARCHIVES = [
    KEPT / f"v{n + 1}" / name for n in range(FORMAT_VERSION) for name in ("risk.nc", "risk")
]
NAMES = ["NA", "0005", "Nestlé"]
WINDOW, LEVEL = 10, 0.8
each_archive = pytest.mark.parametrize("path", ARCHIVES, ids=lambda p: f"{p.parent.name}/{p.name}")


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


def test_each_version_is_kept():
    assert sorted(KEPT.glob("v*/risk*")) == sorted(ARCHIVES)


@each_archive
def test_a_kept_archive_opens_with_its_values(path):
    pv.verify(path)
    risk = pv.open_archive(path).compute().sel(model="hs10", level=LEVEL, drop=True)
    assert_equal(risk["returns"], returns(16))
    np.testing.assert_array_equal(risk["value_at_risk"][:, 12], third_worst(12))
    np.testing.assert_array_equal(risk["value_at_risk"][:, 15], third_worst(15))
    np.testing.assert_array_equal(risk["next_value_at_risk"], third_worst(16))
    assert (risk["jump"].dtype, risk["status"].values.tolist()) == (bool, ["ok"] * 3)
    assert (risk["as_of"] == pd.Timestamp("2001-01-23")).all()
    night = pv.export(path, published="2001-01-19")
    np.testing.assert_array_equal(night["log_value_at_risk"], third_worst(14))


@each_archive
def test_a_kept_archive_can_be_updated(path, tmp_path):
    copy = (shutil.copytree if path.is_dir() else shutil.copy)(path, tmp_path / path.name)
    pv.update(copy, returns=returns(17))
    pv.verify(copy)
    np.testing.assert_array_equal(pv.export(copy)["log_value_at_risk"], third_worst(17))


def test_the_manual_is_enough_to_read_and_check_a_folder():
    manual = (KEPT.parents[2] / "docs" / "archive.md").read_text(encoding="utf-8")
    folder, namespace = ARCHIVES[-1], {}
    exec(re.search(r"```python\n(import json.*?)```", manual, re.DOTALL)[1], namespace)
    assert_equal(namespace["read_folder"](folder), pv.open_archive(folder).compute())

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
    TUNING.small_archive_cells = 0  # so that the folder has tails
    ARCHIVES[-1].parent.mkdir(parents=True)
    for archive in ARCHIVES[-2:]:
        first = returns(14).chunk(asset=2)
        pv.save(pv.forecast(first, pv.Historical(window=WINDOW), LEVEL), archive)
        pv.update(archive, returns=returns(16))
    shutil.rmtree(ARCHIVES[-1] / "retired")
