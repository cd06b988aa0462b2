"""An update gives the bits of a full run, whatever has become of the blocks' states."""

import json
import shutil
from dataclasses import dataclass, replace

import netCDF4
import numpy as np
import pytest

import panelvar as pv
from tests.archive.internals import (
    Checkpoints,
    Settings,
    block_update,
    forecast_since,
    main,
    pooled_filter,
    stored_checkpoints,
)
from tests.archive.support import LEVELS, assert_same_bits, stored, tune
from tests.archive.test_formats import read_folder
from tests.support import random_returns

MODELS = (pv.Adaptive(window=40, min_returns=30), pv.Pooled(window=40), pv.Ewma(window=40))
ASSETS, DAYS = 30, 420


@pytest.fixture(autouse=True)
def short_histories_resume(monkeypatch):
    tune(monkeypatch, small_archive_cells=0)


@pytest.fixture
def filtered(monkeypatch):
    """The number of days of each call of pooled's filter."""
    counts, run_filter = [], pooled_filter.run_filter

    def counting(state, days, *rest, **options):
        counts.append(len(days.returns))
        return run_filter(state, days, *rest, **options)

    monkeypatch.setattr(pooled_filter, "run_filter", counting)
    return counts


def dirty_returns(assets=ASSETS):
    returns = random_returns(assets, DAYS, 3).copy()
    returns[:, 25::63] *= 6  # jumps, which echo
    returns[0, :330] = 0  # no scale until after the checkpoint
    returns[1, :200] = np.nan  # still young
    returns[2, 100:300:3] = np.nan
    returns[3, [50, 385]] = -0.7  # suspect
    return returns


def full_run(returns, market="auto", **options):
    return pv.forecast(returns.chunk(asset=ASSETS), MODELS, LEVELS, market=market, **options)


def resumable(path, returns, **options):
    pv.save(full_run(returns[:, :400], **options), path)
    return path


def states(path):
    return list(path.glob("state/*"))


def blocks(path):
    return json.loads((path / "manifest.json").read_text())["blocks"]


@pytest.mark.parametrize("seven_days", [False, True])
def test_filters_give_the_same_bits_from_any_checkpoint(seven_days):
    returns = dirty_returns(4)
    if seven_days:
        returns["time"] = returns["time"].values[0] + np.arange(DAYS).astype("m8[D]")
    full = pv.forecast(returns, MODELS, LEVELS, horizon=3)
    saved = {name: Checkpoints(renews=True) for name in returns["asset"].values}
    for since in (76, 90, 150, 300, 390, 419):
        found = forecast_since(
            Settings.to_continue(full, ()), returns, {}, since, checkpoints=saved
        )
        assert_same_bits(found, full.isel(time=slice(since, None)))
    assert [len(own.saved) for own in saved.values()] == [4] * 4


@pytest.mark.filterwarnings("ignore::panelvar.DataWarning")
@pytest.mark.parametrize("start", [None, 387, 410])
def test_the_command_takes_the_checkpoints_from_its_one_pass(tmp_path, monkeypatch, start):
    returns, file = dirty_returns(6), tmp_path / "prices.csv"
    prices = 100 * np.exp(returns.fillna(0).cumsum("time")).where(returns.notnull())
    prices[4, 300:] = prices[5, :-1] = np.nan  # one has ended, and one has no return
    prices.T.to_pandas().to_csv(file)
    start, models = start and str(prices["time"].values[start])[:10], ["adaptive", "pooled"]
    flags = ["--models", ",".join(models), "--horizon", "1,5", *["--start", start] * bool(start)]
    with monkeypatch.context() as patch:
        patch.delattr(block_update, "forecast_rows")  # the second pass
        assert main(["run", str(file), "-o", str(tmp_path / "command"), *flags]) == 0
    risk = pv.forecast(pv.read_panel(file), models, horizon=[1, 5], start=start)
    pv.save(risk, tmp_path / "saved")
    found, expected = (stored(tmp_path / name) for name in ("command", "saved"))
    assert_same_bits(found, expected)
    found, expected = (states(tmp_path / name)[0].read_bytes() for name in ("command", "saved"))
    assert found == expected
    assert found.count(b"model pooled") == 4


@pytest.mark.parametrize("fate", ["kept", "deleted", "damaged", "of other code"])
def test_a_state_spares_work_and_changes_no_bit(tmp_path, monkeypatch, filtered, fate):
    returns, options = dirty_returns(), {"short": fate == "kept"}
    path = resumable(tmp_path / "risk", returns, **options)
    [file] = states(path)
    if fate == "deleted":
        shutil.rmtree(file.parent)
    elif fate == "damaged":
        file.write_bytes(file.read_bytes()[:-8] + bytes(8))
    elif fate == "of other code":
        monkeypatch.setattr(stored_checkpoints, "_code_digest", lambda: b"0" * 64)
    pv.verify(path)
    for stop, resumes in ((401, fate == "kept"), (403, True)):
        filtered.clear()
        pv.update(path, returns=returns[:, stop - 5 : stop])
        assert (max(filtered) < 100) == resumes
    assert len(states(path)) == 1
    assert_same_bits(stored(path), full_run(returns[:, :403], **options))


@pytest.mark.filterwarnings("ignore::panelvar.DataWarning")
def test_a_restatement_and_its_rollback_reach_behind_the_state(tmp_path):
    returns = dirty_returns()
    path, restated = resumable(tmp_path / "risk", returns), returns.copy()
    restated[5, 60] = 0.2
    pv.update(path, returns=restated[:, :400], restate=True)
    before = stored(path)
    pv.update(path, returns=restated[:, 397:402])
    found, market = stored(path), pv.market_activity(restated[:, :402])
    assert_same_bits(found, full_run(restated[:, :402], found).assign_attrs(found.attrs))
    np.testing.assert_array_equal(found["market_activity"][-2:], market[-2:])
    pv.rollback(path)
    assert_same_bits(stored(path), before)
    pv.rollback(path)
    pv.update(path, returns=returns[:, 397:402])
    assert_same_bits(stored(path), full_run(returns[:, :402]))


@dataclass(frozen=True, kw_only=True)
class Demeaned(pv.Adaptive):
    def scenarios(self, history):
        return super().scenarios(replace(history, returns=history.returns - 0.001))


def test_a_subclass_is_shown_the_whole_history(tmp_path):
    returns, models = dirty_returns(4)[1:3], [Demeaned(window=40, min_returns=30)]
    pv.save(pv.forecast(returns[:, :400], models, LEVELS), tmp_path / "risk")
    pv.update(tmp_path / "risk", returns=returns[:, :401], models=models)
    assert_same_bits(stored(tmp_path / "risk"), pv.forecast(returns[:, :401], models, LEVELS))


def test_a_long_part_is_never_written_again(tmp_path, monkeypatch):
    tune(monkeypatch, fold_days=3, long_part_days=5, checkpoint_days=4)
    returns, path = random_returns(2, DAYS, 1), tmp_path / "risk"
    pv.save(full_run(returns[:, :400], None), path)
    first, seen = blocks(path)[0]["parts"][0], set()
    for stop in range(402, 417, 2):
        pv.update(path, returns=returns[:, stop - 5 : stop])
        seen |= set(states(path))
    parts = blocks(path)[0]["parts"]
    assert parts[0] == first
    assert 3 <= len(parts) <= 5
    assert len(seen) == 5
    assert_same_bits(stored(path), full_run(returns[:, :416], None))
    pv.verify(path)
    pv.rollback(path, returns["time"].values[401])
    assert_same_bits(stored(path), full_run(returns[:, :402], None))


def test_an_edit_behind_the_state_is_still_refused(tmp_path):
    returns = dirty_returns(4)
    path = resumable(tmp_path / "risk", returns)
    with netCDF4.Dataset(path / blocks(path)[0]["parts"][0]["file"], "a") as part:
        part["returns"][3, 10] = 0.123
    with pytest.raises(pv.ArchiveError, match="altered"):
        pv.update(path, returns=returns[:, 397:402])


def test_a_move_is_judged_by_the_usual_ones_before_the_state(tmp_path):
    returns = random_returns(2, DAYS, 1).copy()
    returns[0] *= 0.05
    returns[:, 401] = 0.05
    path = resumable(tmp_path / "risk", returns)
    with pytest.warns(pv.DataWarning, match="suspect"):
        done = pv.update(path, returns=returns[:, 397:402])
    assert done.suspects["asset"].tolist() == returns["asset"].values[:1].tolist()


@pytest.mark.filterwarnings("ignore::panelvar.DataWarning")
def test_a_night_reads_the_bars_that_it_needs_and_checks_those(tmp_path):
    returns = dirty_returns(4)
    returns[3, 150:402] = np.nan  # it has ended, and comes back on the second night
    price = np.exp(returns.fillna(0).cumsum("time"))
    bars = {"price": price, "high": price * np.exp(abs(returns) + 0.01), "low": price * 0.97}
    path = resumable(tmp_path / "risk", returns, inputs=bars)
    copy = shutil.copytree(path, tmp_path / "copy")
    with netCDF4.Dataset(copy / blocks(copy)[0]["parts"][0]["file"], "a") as part:
        part["input_high"][3, 100] = 9.0
    for archive in (path, copy):
        pv.update(archive, returns=returns[:, 397:402], inputs=bars)
    with pytest.raises(pv.ArchiveError, match="altered"):
        pv.update(copy, returns=returns[:, 148:404], inputs=bars)
    with pytest.raises(pv.ArchiveError, match="altered"):
        pv.verify(copy)
    pv.update(path, returns=returns[:, 148:404], inputs=bars)
    assert_same_bits(stored(path), full_run(returns[:, :404], inputs=bars))
    pv.rollback(path, returns["time"].values[399])
    assert_same_bits(stored(path), full_run(returns[:, :400], inputs=bars))
    assert read_folder(path).sizes["time"] == 400
