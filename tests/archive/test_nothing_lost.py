import threading

import dask
import numpy as np
import pytest

import panelvar as pv
from tests.archive.internals import main
from tests.archive.support import (
    archived,
    assert_same_bits,
    both_kinds,
    parts,
    python,
    run_on,
    snapshot,
    some_prices,
    stored,
    write_prices,
)

PRICES = some_prices(4, 260)


def trials(archive, kind, *words):
    """What each disturbed command left, what an undisturbed one gives, and all their messages."""
    process = python("-m", "tests.archive.crashing", archive, kind, *words)
    messages = process.communicate(timeout=300)[1]
    assert process.returncode == 0, messages
    assert "Traceback" not in messages
    folders = sorted(archive.parent.glob("trial-*"), key=lambda folder: int(folder.name[6:]))
    whole = stored(archive.parent / "undisturbed" / archive.name)
    return [folder / archive.name for folder in folders], whole, messages


def run_words(tmp_path, output="ARCHIVE"):
    prices = write_prices(PRICES, tmp_path / "prices.csv")
    return ["run", prices, "-o", str(output), "--models", "hs250", "--chunk-size", "2"]


@pytest.mark.parametrize(
    ("name", "job", "kind"),
    [
        ("risk.nc", "run", "kill"),
        ("risk", "run", "kill"),
        ("risk", "update", "kill"),
        ("risk.nc", "update", "full"),
        ("risk", "update", "full"),
    ],
)
def test_a_kill_or_a_full_disk_leaves_the_old_archive_or_the_new(tmp_path, name, job, kind):
    path = archived(tmp_path / name, PRICES[:, :-1], models=["hs250"])
    words = run_words(tmp_path)
    left, new, messages = trials(
        path, kind, *(words if job == "run" else [job, "ARCHIVE", words[1]])
    )
    old, ages = stored(path), []
    for archive in left:
        pv.verify(archive)
        found = stored(archive)
        ages.append("old" if found.sizes == old.sizes else "new")
        assert_same_bits(found, old if ages[-1] == "old" else new)
    assert ages == sorted(ages, reverse=True)
    assert ages.count("old") >= 2
    if kind == "full":
        assert messages.count(f"{name}: File too large") == len(left) - 1
    last_undone = left[ages.count("old") - 1]
    pv.update(last_undone, pv.read_prices(words[1]))
    assert stored(last_undone).sizes["time"] == new.sizes["time"]
    assert not list(last_undone.parent.rglob(".*"))


def test_a_killed_run_is_refused_and_then_resumed(tmp_path, capsys):
    left, whole, _ = trials(tmp_path / "risk", "kill", *run_words(tmp_path))
    unfinished = [path for path in left if not (path / "manifest.json").exists()]
    assert {len(parts(path)) for path in unfinished} == {0, 1, 2}
    for path in unfinished[1:]:
        with pytest.raises(pv.ArchiveError, match="half-written"):
            pv.open_archive(path)
        before = {part: snapshot(part) for part in parts(path)}
        assert main(run_words(tmp_path, path)) == 0
        assert {part: snapshot(part) for part in before} == before
        assert (f"{len(before)} of 2 parts were there" in capsys.readouterr().err) == bool(before)
        assert_same_bits(stored(path), whole)


def stopped_half_way(risk, path):
    """Leave the parts that the computation gave before it failed."""
    calls = []

    def stop(block):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return block

    pit = risk["pit"].data.map_blocks(stop, meta=np.empty((0, 0, 0)), name="fixed-name")
    risk = risk.assign(pit=risk["pit"].copy(data=pit))
    with dask.config.set(scheduler="sync"), pytest.raises(KeyboardInterrupt):
        pv.save(risk, path)
    assert len(parts(path)) == 1
    return risk, calls


def test_save_resumes_the_same_computation(tmp_path):
    risk, calls = stopped_half_way(run_on(PRICES), tmp_path / "risk")
    pv.save(risk, tmp_path / "risk")
    assert len(calls) == 3
    assert_same_bits(stored(tmp_path / "risk"), run_on(PRICES))


@pytest.mark.parametrize(
    "other",
    [
        lambda risk: run_on(PRICES**2),
        lambda risk: run_on(PRICES, short=True),
        lambda risk: risk.assign(value_at_risk=2 * risk["value_at_risk"]),
    ],
)
def test_another_computation_takes_none_of_the_parts_left(tmp_path, other):
    risk = other(stopped_half_way(run_on(PRICES), tmp_path / "risk")[0])
    pv.save(risk, tmp_path / "risk")
    assert_same_bits(stored(tmp_path / "risk"), risk)
    assert len(parts(tmp_path / "risk")) == 2


def test_the_command_mixes_no_other_input_into_an_archive(tmp_path):
    words = run_words(tmp_path, tmp_path / "risk")
    main(words)
    other = PRICES.copy()
    other[3, 5] *= 1.01
    write_prices(other, words[1])
    main(words)
    expected = pv.forecast(pv.log_returns(pv.read_prices(words[1])), "hs250")
    assert_same_bits(stored(tmp_path / "risk"), expected)


@both_kinds
def test_a_second_writer_is_turned_away_and_a_reader_is_not(tmp_path, name):
    path = archived(tmp_path / name, PRICES[:, :-1])
    writing, go_on = threading.Event(), threading.Event()

    def wait(block):
        writing.set()
        assert go_on.wait(120)
        return block

    risk = run_on(PRICES)
    slow = risk["pit"].data.map_blocks(wait, meta=np.empty((0, 0, 0)), name="slow")
    first = threading.Thread(
        target=pv.save, args=(risk.assign(pit=risk["pit"].copy(data=slow)), path)
    )
    first.start()
    try:
        assert writing.wait(120)
        second = python("-m", "panelvar", "update", path, write_prices(PRICES, tmp_path / "p.csv"))
        assert "being written by another process" in second.communicate(timeout=120)[1]
        assert second.returncode == 1
        with pytest.raises(pv.ArchiveError, match="being written"):
            pv.save(risk, path)
        with dask.config.set(scheduler="sync"):
            assert stored(path).sizes["time"] == 258
    finally:
        go_on.set()
        first.join()
    assert_same_bits(stored(path), risk)


RESUME = """
import sys, dask, pytest, panelvar as pv
from tests.archive.internals import LocalFolder
from tests.archive.support import intercept

def stop_after_one_part(draft, name):
    if name.startswith("part") and parts and sys.argv[3] == "stop":
        sys.exit(0)
    parts.extend([name] * name.startswith("part"))

parts = []
intercept(pytest.MonkeyPatch(), LocalFolder, "add", before=stop_after_one_part)
dask.config.set(scheduler="sync")
returns = pv.log_returns(pv.read_prices(sys.argv[1])).chunk(asset=10)
pv.save(pv.forecast(returns, "adaptive", market="auto"), sys.argv[2])
print(len(parts))
"""


def test_a_stopped_save_resumes_in_another_process(tmp_path):
    prices = some_prices(30, 260)
    prices = prices.assign_coords(asset=prices["asset"].astype(object))
    prices.to_dataset(name="close").to_netcdf(file := tmp_path / "prices.nc")
    for fate in ("stop", "go on"):
        process = python("-c", RESUME, file, tmp_path / "risk", fate)
        printed, messages = process.communicate(timeout=300)
        assert process.returncode == 0, messages
    assert printed.strip() == "2"
    expected = pv.forecast(pv.log_returns(pv.read_prices(file)), "adaptive", market="auto")
    assert_same_bits(stored(tmp_path / "risk"), expected)
