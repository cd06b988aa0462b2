from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import LocalFolder, main
from tests.archive.support import (
    MODELS,
    archived,
    assert_is_full_run,
    assert_same_bits,
    intercept,
    run_on,
    snapshot,
    some_prices,
    stored,
)

pytestmark = pytest.mark.filterwarnings("ignore::panelvar.DataWarning")


def date(prices, place):
    return str(prices["time"].values[place])[:10]


def test_each_kind_of_update_is_undone_to_the_bit(either_path):
    prices = some_prices(7).assign_coords(rank=("asset", range(7)))
    prices[1:, 122] = np.nan
    first = prices[:4, :124].copy()
    first[0, 122:] = np.nan
    revised = prices.copy()
    revised[2, 60] *= 1.02
    revised[3, 124] = 0
    events = pd.DataFrame({"asset": ["A1"], "date": [date(prices, 126)], "new_name": ["LONGER"]})
    yields = (
        prices[4:, :128].drop_vars("rank").assign_coords(change_kind=("asset", ["absolute"] * 3))
    )
    nights = [
        {"prices": prices[:4, 118:125]},  # a late market, with a date before the last
        {"prices": revised[:4, :126], "restate": True},
        {"prices": prices[:4, 120:127], "events": events},
        {"prices": yields},
    ]
    archived(either_path, first.dropna("time", how="all"))
    states = []
    for night in nights:
        states.append(stored(either_path))
        assert pv.update(either_path, **night).changed
    for state in states[:1:-1]:
        assert len(pv.rollback(either_path)) == 1
        assert_same_bits(stored(either_path), state)
        pv.verify(either_path)
    assert pv.rollback(either_path, to=date(prices, 123))["commit"].tolist() == [2, 3]
    assert_same_bits(stored(either_path), states[0])
    pv.update(either_path, prices[:4])  # the rename is forgotten too
    assert_is_full_run(either_path, prices[:4])


def test_the_market_and_the_calendar_go_back_too(tmp_path):
    prices, model = some_prices(30, 300), pv.Adaptive()
    path = archived(tmp_path / "risk", prices[:, :-2], models=[model], chunk=16, market="auto")
    before = stored(path)
    dates = pd.DataFrame({"asset": ["A1"], "date": [date(prices, -1)], "timing": ["before"]})
    for announcements in (dates, dates.assign(timing="after")):
        pv.update(path, prices[:, -5:-1] * [1, 1, 1, 1.1], announcements=announcements)
        if announcements is dates:
            between = stored(path)
    pv.rollback(path)
    assert_same_bits(stored(path), between)
    pv.rollback(path)
    assert_same_bits(stored(path), before)
    pv.update(path, prices[:, -5:])
    assert_is_full_run(path, prices, models=[model], market="auto")


def test_what_was_published_stays_on_record_as_withdrawn(either_path):
    prices = some_prices(6)
    archived(either_path, prices[:5, :-2], models=MODELS[:1])
    bad = prices.copy()
    bad[2, -2] /= 2
    printed = {}
    for stop in (-2, -1, None):
        pv.update(either_path, bad[: 5 if stop == -2 else 6, :stop])
        printed[date(prices[:, :stop], -1)] = pv.export(either_path)
    pv.rollback(either_path, to=date(prices, -3))
    pv.update(either_path, prices[:5, :-1])
    for day, table in printed.items():
        expected = table if day == date(prices, -3) else table.assign(withdrawn=True)
        edition = 1 if day == date(prices, -2) else None  # only that date has another
        found = pv.export(either_path, published=day, edition=edition)
        pd.testing.assert_frame_equal(found, expected)
    for edition in (None, 2):
        corrected = pv.export(either_path, published=date(prices, -2), edition=edition)
        pd.testing.assert_frame_equal(corrected, pv.export(either_path))
    commits = pv.history(either_path)
    assert commits["kind"].tolist() == ["run", "update", "update", "rollback", "update"]
    assert commits["withdrawn"].tolist() == [False, True, True, False, False]
    assert commits.loc[4, ["dates", "returns", "listed"]].tolist() == [1, 5, 0]
    pv.rollback(either_path)
    with pytest.raises(pv.ArchiveError, match="record of what was published"):
        archived(either_path, prices)


def test_a_rollback_that_fails_changes_nothing(either_path, monkeypatch):
    prices = some_prices()
    pv.update(archived(either_path, prices[:, :-1]), prices)

    def full_disk(draft, name):
        if name in ("manifest.json", either_path.name):
            raise OSError("no space left")

    intercept(monkeypatch, LocalFolder, "add", before=full_disk)
    with pytest.raises(pv.ArchiveError, match="unchanged"):
        pv.rollback(either_path)
    assert_is_full_run(either_path, prices)
    assert len(pv.history(either_path)) == 2


@pytest.mark.parametrize("is_repeated", [True, False])
def test_a_rollback_that_was_cut_off_is_not_done_twice(path, monkeypatch, is_repeated):
    def cut_off(*ignored):
        raise KeyboardInterrupt

    prices = some_prices(2)
    archived(path, prices[:, :-2], models=MODELS[:1])
    for stop in (-1, None):
        pv.update(path, prices[:, :stop])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        intercept(patch, LocalFolder, "commit", after=cut_off)
        pv.rollback(path)
    if not is_repeated:  # an earlier date is no repetition
        assert pv.rollback(path, date(prices, -3))["commit"].tolist() == [2]
        return
    with pytest.warns(pv.DataWarning, match="nothing more was undone"):
        assert pv.rollback(path)["commit"].tolist() == [3]
    assert_is_full_run(path, prices[:, :-1], models=MODELS[:1])
    assert pv.rollback(path)["commit"].tolist() == [2]


def test_a_night_that_fails_before_its_commit_leaves_no_file(path, monkeypatch):
    prices = some_prices()
    before = snapshot(archived(path, prices[:, :-1]))

    def full_disk(draft, name):
        if name.startswith("index"):
            raise OSError("no space left")

    intercept(monkeypatch, LocalFolder, "add", before=full_disk)
    with pytest.raises(pv.ArchiveError, match="unchanged"):
        pv.update(path, prices)
    assert snapshot(path) == before


def test_a_commit_that_goes_through_and_then_fails_keeps_its_files(path, monkeypatch):
    prices = some_prices()
    archived(path, prices[:, :-1])

    def interrupt(*arguments):
        raise KeyboardInterrupt

    intercept(monkeypatch, LocalFolder, "commit", after=interrupt)
    with pytest.raises(KeyboardInterrupt):
        pv.update(path, prices)
    assert_is_full_run(path, prices)


def test_the_command_says_how_far_back_it_reaches(tmp_path, capsys):
    prices = some_prices()
    path = str(archived(tmp_path / "risk", prices[:, :-1], models=MODELS[:1]))
    before = stored(path)
    assert main(["rollback", path]) == 1
    pv.update(path, prices)
    assert main(["rollback", path, "--to", date(prices, -3)]) == 1
    assert f"reaches back to {date(prices, -2)}" in capsys.readouterr().err
    assert main(["rollback", path, "--to", date(prices, -1)]) == 0
    assert "unchanged" in capsys.readouterr().out
    assert main(["rollback", path]) == main(["rollback", path, "--list"]) == 0
    assert "update, withdrawn" in capsys.readouterr().out
    xr.testing.assert_identical(stored(path), before)
    assert main(["export", path, "--published", date(prices, -1)]) == 0
    assert "withdrawn" in capsys.readouterr().err


@dataclass(frozen=True, kw_only=True)
class WithBars(pv.Historical):
    uses_inputs = ("price", "high", "volume")


def test_bars_follow_a_split_and_a_rename_and_go_back(tmp_path):
    prices, models = some_prices(3), [WithBars(window=40, label="bars")]
    bars = xr.Dataset({"price": prices, "high": 1.01 * prices, "volume": 0 * prices + 1000})
    path = archived(tmp_path / "risk", prices[:, :-2], models=models, inputs=bars)
    before, tonight = stored(path), bars.isel(time=slice(-5, None)).copy(deep=True)
    for name, factor in {"price": 0.5, "high": 0.5, "volume": 2}.items():
        tonight[name][1, -2:] *= factor
    events = pd.DataFrame(
        {"asset": ["A1"], "date": [date(prices, -2)], "new_name": ["B"], "split_ratio": [2]}
    )
    assert pv.update(path, tonight, events=events, models=models).restated_inputs.empty
    named = bars.assign_coords(asset=["A0", "B", "A2"])
    assert_is_full_run(path, named["price"], models=models, inputs=named)
    pv.rollback(path)
    assert_same_bits(stored(path), before)


def test_withdrawn_figures_keep_the_names_of_their_night(path):
    prices = some_prices(2)
    archived(path, prices[:, :-2], models=MODELS[:1])
    pv.update(path, prices[:, :-1])
    events = pd.DataFrame({"asset": ["A1"], "date": [date(prices, -1)], "new_name": ["B"]})
    pv.update(path, prices, events=events)
    pv.rollback(path, to=date(prices, -3))
    for place, names in ((-2, {"A0", "A1"}), (-1, {"A0", "B"})):
        assert set(pv.export(path, published=date(prices, place))["asset"]) == names


def test_a_rollback_brings_back_the_event_that_a_night_replaced(path):
    prices = some_prices(2)
    events = pd.DataFrame({"asset": ["A1"], "date": [date(prices, -1)], "dividend": [1.0]})
    pv.save(run_on(prices[:, :-2], MODELS[:1]), path, events=events)
    pv.update(path, prices[:, :-1], events=events.assign(dividend=2.0))
    pv.rollback(path)
    pv.update(path, prices[:, -4:])
    expected = pv.log_returns(pv.adjust_prices(prices, events))
    np.testing.assert_allclose(stored(path)["returns"][:, -1], expected[:, -1])


def test_a_run_that_is_repeated_with_other_events_keeps_those(path):
    prices = some_prices(2)
    risk = run_on(prices[:, :-1], MODELS[:1])
    events = pd.DataFrame({"asset": ["A1"], "date": [date(prices, -1)], "dividend": [1.0]})
    pv.save(risk, path)
    pv.save(risk, path, events=events)
    assert pv.history(path)["repairs"].tolist() == [1]


def test_a_return_that_was_restated_twice_goes_back_to_the_first(path):
    prices = some_prices(1)
    before = stored(archived(path, prices[:, :-2], models=MODELS[:1]))
    for stop, factor in ((-1, 1.01), (None, 1.02)):
        revised = prices.copy()
        revised[0, 100] *= factor
        pv.update(path, revised[:, :stop], restate=True)
    pv.rollback(path, to=date(prices, -3))
    assert_same_bits(stored(path), before)
