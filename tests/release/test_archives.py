"""An archive that a release wrote opens whole, and can be updated and rolled back."""

import json
import shutil

import numpy as np
import pytest

import panelvar as pv
from tests.release import archives
from tests.release.surface import KEPT
from tests.release.test_releases import losses

FOLDERS = sorted(path.parent for path in KEPT.glob("*/contents.json"))
each_archive = pytest.mark.parametrize(
    "path",
    [folder / name for folder in FOLDERS for name in archives.NAMES],
    ids=lambda path: f"{path.parent.name}/{path.name}",
)


def recorded(path):
    return json.loads(path.with_name("contents.json").read_text())[path.name]


def assert_is_full_run(path, days):
    stored, expected = pv.open_archive(path), archives.full_run(path.name, days)
    for name in ("returns", "value_at_risk", "next_expected_shortfall"):
        # The last bit of a logarithm depends on the processor that wrote the archive.
        np.testing.assert_allclose(stored[name], expected[name], rtol=1e-11, err_msg=name)


def test_a_release_with_books_is_kept():
    assert "0.2.0" in [folder.name for folder in FOLDERS]


@each_archive
def test_it_opens_whole(path):
    pv.verify(path)
    assert losses(recorded(path), archives.contents(path)) == []


@each_archive
def test_it_takes_a_night_with_a_kept_split_and_rolls_back_to_its_run(path, tmp_path):
    copy = tmp_path / path.name
    (shutil.copytree if path.is_dir() else shutil.copy)(path, copy)
    archives.add_night(copy, 46)
    assert_is_full_run(copy, 46)
    editions = {key: table for key, table in recorded(path).items() if key.startswith("edition ")}
    assert losses(editions, archives.contents(copy)) == []
    pv.rollback(copy, to=archives.DATES[39])
    assert_is_full_run(copy, 40)
    pv.verify(copy)
