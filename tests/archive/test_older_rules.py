"""An archive of release 0.2.0 goes on under today's rules, and keeps the days that it has.

That release wrote those in `older_rules/`, by `python -m tests.archive.test_older_rules`. It made
their market from 27 stocks and 3 yields, and simulated ten days by paths without being asked.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from panelvar._archive.manifest import Manifest
from panelvar._forecast import inputs
from tests.support import panel

FOLDER = Path(__file__).with_name("older_rules")
MODEL, LEVEL, DAYS = pv.Adaptive(window=10, min_returns=32), 0.8, 44
DESK = pd.DataFrame({"asset": ["A27", "A28"], "quantity": [900, -600]})
DAILY = ["returns", "value_at_risk", "expected_shortfall", "pit", "quality"]
pytestmark = pytest.mark.filterwarnings("ignore:.*Past figures stay as they were published")


def changes(days):
    """Exact fractions, so that they are the same on every machine."""
    steps = np.random.RandomState(0).randint(-20, 21, (30, DAYS + 3))
    kinds = ("asset", ["log"] * 27 + ["absolute"] * 3)
    return panel(steps[:, :days] / 1024).assign_coords(change_kind=kinds)


def full_run(name, days, **options):
    if name == "book.nc":
        return pv.portfolio_risk(changes(days), DESK, MODEL, LEVEL, **options)
    return pv.forecast(changes(days), MODEL, LEVEL, horizon=10, **options)


def copied(name, folder):
    return shutil.copy(FOLDER / name, folder / name)


def daily(path, days=DAYS):
    return pv.open_archive(path)[DAILY].isel(time=slice(days)).compute()


@pytest.mark.parametrize("name", ["forecast.nc", "book.nc"])
def test_its_days_stay_through_nights_and_a_rollback(name, tmp_path):
    path = copied(name, tmp_path)
    before, published = daily(path), pv.export(path)
    assert not np.allclose(
        before["value_at_risk"], full_run(name, DAYS)["value_at_risk"], 1e-3, 0, True
    )
    for days, findings in [(DAYS + 1, ["older_rules"]), (DAYS + 2, [])]:
        done = pv.update(path, returns=changes(days))
        assert (done.changed, done.findings["finding"].tolist()) == (True, findings)
        xr.testing.assert_equal(daily(path), before)
    pv.rollback(path, to=before["time"].values[-1])
    xr.testing.assert_equal(daily(path), before)
    pd.testing.assert_frame_equal(pv.export(path, published=published["date"][0]), published)
    pv.verify(path)


def test_the_first_night_says_from_when_a_corrected_rule_changes_a_book(tmp_path):
    path = copied("book.nc", tmp_path)
    old, new = daily(path)["value_at_risk"], full_run("book.nc", DAYS)["value_at_risk"]
    first = old["time"][(abs(old - new) > 1e-3).squeeze()][0].values
    with pytest.warns(pv.DataWarning, match="a corrected rule changes"):
        done = pv.update(path, returns=changes(DAYS + 1))
    assert done.notices[["asset", "date"]].values.tolist() == [[old["asset"].item(), first]]
    assert not done.needs_attention


@pytest.mark.parametrize(("early", "findings"), [(29, ["older_rules"]), (30, [])])
def test_a_market_that_began_among_too_few_assets_is_named(early, findings, tmp_path, monkeypatch):
    returns = changes(DAYS + 1).drop_vars("change_kind")
    returns[early:, :35] = np.nan
    with monkeypatch.context() as older:
        older.setattr(inputs, "ENOUGH_ASSETS", 0)
        pv.save(pv.forecast(returns[:, :DAYS], MODEL, LEVEL, market="auto"), tmp_path / "risk.nc")
    monkeypatch.setattr(Manifest, "has_only_older_figures", True)
    done = pv.update(tmp_path / "risk.nc", returns=returns)
    assert done.findings["finding"].tolist() == findings


def test_its_yields_go_on_without_the_market_and_by_the_same_paths(tmp_path):
    path = copied("forecast.nc", tmp_path)
    found = pv.update(path, returns=changes(DAYS + 1)).tomorrow.isel(asset=slice(27, None))
    by_paths = full_run("forecast.nc", DAYS + 1, paths=10_000).isel(asset=slice(27, None))
    assert found["horizon_method"].item() == "paths"
    for name in ("next_value_at_risk", "next_value_at_risk_standard_error"):
        assert_array_equal(found[name], by_paths[name])
    assert np.isnan(pv.open_archive(path)["market_activity"][-1])  # 27 stocks are too few


def test_a_books_restatement_replaces_only_the_figures_that_it_moves(tmp_path):
    path, revised = copied("book.nc", tmp_path), changes(DAYS + 1)
    before = daily(path)["value_at_risk"]
    revised[27, DAYS - 4] = -0.05
    pv.update(path, returns=revised, restate=True)
    after, now = daily(path)["value_at_risk"], pv.portfolio_risk(revised, DESK, MODEL, LEVEL)
    assert_array_equal(after[..., : DAYS - 3], before[..., : DAYS - 3])
    assert_allclose(after[..., DAYS - 3 :], now["value_at_risk"][..., DAYS - 3 : DAYS], rtol=1e-12)


def test_its_column_named_horizon_is_no_horizon(tmp_path):
    path = copied("forecast.nc", tmp_path)
    rows = pv.export(path)
    assert (set(rows["horizon"]), set(rows["asset_horizon"])) == ({10}, {"long term"})
    pv.report(pv.open_archive(path), tmp_path / "page.html")
    assert "over the next 10 days" in (tmp_path / "page.html").read_text("utf-8")


if __name__ == "__main__":
    assert pv.__version__ == "0.2.0"
    FOLDER.mkdir()
    risk = full_run("forecast.nc", DAYS, market="auto")
    pv.save(risk.assign_coords(horizon=("asset", ["long term"] * 30)), FOLDER / "forecast.nc")
    pv.save(full_run("book.nc", DAYS, market="auto"), FOLDER / "book.nc")
