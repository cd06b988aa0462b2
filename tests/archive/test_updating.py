import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import REGISTRY
from tests.archive.support import (
    LEVELS,
    MODELS,
    archived,
    assert_is_full_run,
    assert_same_bits,
    both_kinds,
    run_on,
    snapshot,
    some_prices,
    stored,
)


def test_every_model_gives_the_bits_of_a_full_run(tmp_path):
    prices = some_prices(2, 1256)  # the last days hold a refit of the GARCH models
    prices[1, 1249] = np.nan
    path = archived(tmp_path / "risk", prices[:, :1248], models=list(REGISTRY))
    for stop in (1250, 1251, 1252, 1256):
        pv.update(path, prices[:, stop - 6 : stop])
    assert_is_full_run(path, prices, models=list(REGISTRY))


@pytest.mark.parametrize("options", [{"short": True}, {"horizon": 10, "seed": 3, "max_gap": 20}])
def test_the_archives_settings_are_kept(tmp_path, options):
    prices = some_prices()
    path = archived(tmp_path / "risk", prices[:, :-3], **options)
    pv.update(path, prices.chunk(asset=3))
    assert_is_full_run(path, prices, **options)


def test_a_second_identical_update_changes_nothing(either_path):
    prices = some_prices()
    archived(either_path, prices[:, :-2])
    done = pv.update(either_path, prices[:, -4:].to_pandas().T)
    assert (done.changed, len(done.dates), done.returns, done.forecast) == (True, 2, 10, 5)
    before = snapshot(either_path)
    for given in (prices[:, -4:], prices, prices[:, :50]):
        assert not pv.update(either_path, given).changed
    assert snapshot(either_path) == before
    assert_is_full_run(either_path, prices)


def test_an_update_gives_its_figures_with_their_unit_and_those_of_the_night_before(path):
    levels = some_prices(2).assign_coords(unit=("asset", ["", "bp"]))
    first = pv.forecast(pv.changes(levels[:, :-1], absolute=["A1"]), MODELS, LEVELS)
    pv.save(first, path)
    assert pv.update(path, levels[:, :-1]).previous is None
    for _ in range(2):  # the second changes nothing
        done = pv.update(path, levels[:, -3:])
        assert_same_bits(done.tomorrow, stored(path).drop_dims("time"))
        assert_same_bits(done.previous, first.drop_dims("time"))
    assert done.unit.to_dict() == {"A0": "log return", "A1": "fall in bp"}


@pytest.mark.filterwarnings("ignore:unused rows .a new asset.s only price")
def test_listings_delistings_and_late_markets_night_after_night(either_path):
    rng = np.random.default_rng(1)
    prices = some_prices(7, 112)
    prices[0, 98:] = np.nan  # delisted, and ended by the last night
    prices[5, :103] = prices[6, :107] = np.nan  # listed
    prices[3:, 105] = np.nan  # a day on which only the late market trades
    prices[1:5, 96:] = prices[1:5, 96:].where(rng.random((4, 16)) > 0.1)
    archived(either_path, prices[:5, :100])
    for stop in (101, 104, 105, 106, 107, 108, 109, 112):
        tonight = prices[:, stop - 8 : stop].copy()
        if stop < 112:
            tonight[1:3, -1] = np.nan
        pv.update(either_path, tonight.dropna("asset", how="all").dropna("time", how="all")[::-1])
    assert_same_bits(pv.open_archive(either_path), run_on(prices))
    pv.verify(either_path)
    assert stored(either_path)["status"].values[0].tolist() == [
        "ended",
        *["ok"] * 4,
        *["too_short"] * 2,
    ]


def test_a_late_market_may_bring_a_date_before_the_last(path):
    prices = some_prices()
    prices[1:, -3] = np.nan
    early = prices.copy()
    early[0, -3:] = np.nan
    archived(path, early.dropna("time", how="all"))
    assert list(pv.update(path, prices[:1, -5:]).dates) == [prices["time"].values[-3]]
    assert_is_full_run(path, prices)


def test_many_listings_bring_their_history_and_their_labels(either_path):
    prices = some_prices(400, 70).assign_coords(sector=("asset", ["IT"] * 3 + ["Utilities"] * 397))
    prices = prices.assign_coords(asset=[*"ABC", *(f"LONGER{n}" for n in range(397))])
    archived(either_path, prices[:3, :-1], models=MODELS[:1])
    assert pv.update(either_path, prices).listed == prices["asset"].values[3:].tolist()
    assert_is_full_run(either_path, prices, models=MODELS[:1], chunk=400)


def test_a_listing_without_a_label_gets_a_missing_one(tmp_path):
    prices = some_prices(3).assign_coords(asset=[7, 8, 9])
    labels = {"sector": ("asset", ["IT", "Oil"]), "rank": ("asset", [1, 2])}
    path = archived(tmp_path / "risk", prices[:2].assign_coords(labels))
    pv.update(path, prices.assign_coords(asset=["7", "8", "9"]))
    risk = stored(path)
    assert risk["asset"].values.tolist() == [7, 8, 9]
    assert risk["sector"].values.tolist() == ["IT", "Oil", ""]
    np.testing.assert_array_equal(risk["rank"], [1, 2, np.nan])


def test_a_selection_may_span_a_part_and_its_tail(path):
    prices = some_prices()
    pv.update(archived(path, prices[:, :-3]), prices)
    opened, expected = pv.open_archive(path)["pit"], run_on(prices)["pit"].compute()
    for days in (-1, -4, slice(-5, -1), slice(None, None, -2), [-2, 3]):
        xr.testing.assert_identical(opened.isel(time=days).compute(), expected.isel(time=days))


def test_a_split_between_two_files_is_no_loss(path):
    prices = some_prices()
    archived(path, prices[:, :-1])
    assert pv.update(path, prices[:, -3:] / 4).restatements.empty
    assert_is_full_run(path, prices)


def test_an_asset_without_overlap_is_held_back_and_catches_up_later(path):
    prices = some_prices()
    archived(path, prices[:, :-3])
    tonight = prices[:, -4:].copy()
    tonight[2, 0] = np.nan
    with pytest.warns(pv.DataWarning, match="held back.*A2 to 2001-06-27$"):
        done = pv.update(path, tonight)
    assert (done.held_back["asset"].tolist(), done.forecast, done.expected) == (["A2"], 4, 5)
    without = prices.copy()
    without[2, -3:] = np.nan
    assert_is_full_run(path, without)
    assert not len(pv.update(path, prices[:, -4:]).dates)
    assert_is_full_run(path, prices)


def test_a_file_with_no_overlap_at_all_changes_nothing(tmp_path):
    prices = some_prices(7)
    path = archived(tmp_path / "risk", prices[:, :-3])
    with pytest.warns(pv.DataWarning, match="and 2 more"):
        done = pv.update(path, prices[:, -3:])
    assert (done.changed, done.forecast) == (False, 0)
    with pytest.raises(pv.InputError, match=r"one date.*reach back"):
        pv.update(path, prices[:, -1:])


def test_a_restatement_is_named_and_applied_only_on_request(path):
    prices = some_prices()
    archived(path, prices[:, :-1])
    revised = prices.copy()
    revised[3, 70] *= 1.01
    revised[1, 100] = np.nan
    with pytest.warns(pv.DataWarning, match="restate.*A1 on 2001-05-22.*A3 on 2001-04-10"):
        found = pv.update(path, revised).restatements
    assert found["asset"].tolist() == ["A1", "A1", "A3", "A3"]
    np.testing.assert_allclose(
        (found["restated"] - found["archived"])[2:], np.log([1.01, 1 / 1.01])
    )
    assert_is_full_run(path, prices)
    assert pv.update(path, revised, restate=True).changed
    assert_is_full_run(path, revised)
    assert not pv.update(path, revised, restate=True).changed


def test_a_withdrawn_last_price_is_not_counted_twice(tmp_path):
    prices = some_prices()
    path = archived(tmp_path / "risk", prices[:, :-1])
    prices[0, -2] = np.nan
    with pytest.warns(pv.DataWarning, match="held back|restate"):
        assert pv.update(path, prices).held_back["asset"].tolist() == ["A0"]
    pv.update(path, prices, restate=True)
    assert_is_full_run(path, prices)


def test_returns_can_be_given_instead_of_prices(tmp_path):
    prices = some_prices()
    returns = pv.log_returns(prices)
    path = archived(tmp_path / "risk", prices[:, :-2])
    with pytest.warns(pv.DataWarning, match="held back"):
        assert not pv.update(path, returns=returns[:, -1:]).changed
    pv.update(path, returns=returns[:, -2:])
    assert_is_full_run(path, prices)


def test_tails_stay_short_and_old_parts_untouched(path):
    prices = some_prices(6, 70)
    archived(path, prices[:, :58], models=MODELS[:1])
    blocks = json.loads((path / "manifest.json").read_text())["blocks"]
    for stop in range(59, 71):
        bases = {block["parts"][0]["file"] for block in blocks}
        pv.update(path, prices[:, :stop])
        blocks = json.loads((path / "manifest.json").read_text())["blocks"]
        assert len(bases - {block["parts"][0]["file"] for block in blocks}) <= 1
        tails = [stop - 1 - part["first_day"] for block in blocks for part in block["parts"][1:]]
        assert len(tails) <= 3
        assert max(tails) <= 6
    assert len(list(path.glob("part-*"))) == 3 + len(tails)


@dataclass(frozen=True, kw_only=True)
class Doubled(pv.Historical):
    pass


def test_a_users_own_model_must_be_handed_over_unchanged(tmp_path):
    prices, own = some_prices(), Doubled(window=40, label="own")
    path = archived(tmp_path / "risk", prices[:, :-1], models=[MODELS[0], own])
    with pytest.raises(pv.InputError, match=r"'own'.*models="):
        pv.update(path, prices)
    with pytest.raises(pv.InputError, match="not the archive's"):
        pv.update(path, prices, models=[Doubled(window=41, label="own")])
    pv.update(path, prices, models=[own])
    assert_is_full_run(path, prices, models=[MODELS[0], own])


def test_a_subset_of_models_and_variables_goes_on_as_that_subset(tmp_path):
    def subset(prices):
        return run_on(prices).isel(model=[1], level=[0]).drop_vars(["pit", "sigma"])

    prices = some_prices()
    pv.save(subset(prices[:, :-1]), tmp_path / "risk")
    pv.update(tmp_path / "risk", prices)
    assert_same_bits(stored(tmp_path / "risk"), subset(prices))


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda risk: risk.drop_vars("returns"), "lacks returns"),
        (lambda risk: risk.isel(asset=0), "lacks asset"),
        (lambda risk: risk.assign(mine=risk["pit"]), "does not give mine"),
        (lambda risk: risk.assign(pit=risk["pit"].astype("f4")), "single precision"),
        (lambda risk: risk.assign_attrs(look_ahead="It looks ahead."), "hindsight"),
    ],
)
def test_what_cannot_be_continued_is_refused(tmp_path, spoil, reason):
    pv.save(spoil(run_on(some_prices(2)[:, :-1])), tmp_path / "risk")
    with pytest.raises(pv.InputError, match=reason):
        pv.update(tmp_path / "risk", some_prices(2))


@both_kinds
def test_an_updated_archive_is_replaced_only_on_request(tmp_path, name):
    prices = some_prices()
    path = archived(tmp_path / name, prices[:, :-1])
    pv.update(path, prices)
    with pytest.raises(pv.ArchiveError, match="record of what was published"):
        archived(path, prices[:2])
    pv.save(run_on(prices[:2]), path, overwrite=True)
    assert_is_full_run(path, prices[:2])


def test_a_reader_keeps_the_archive_that_it_opened(either_path):
    prices = some_prices()
    reader = pv.open_archive(archived(either_path, prices[:, :-1]))
    revised = prices.copy()
    revised[:, 60] *= 1.01
    pv.update(either_path, revised, restate=True)
    assert_same_bits(reader, run_on(prices[:, :-1]))


def test_a_reader_of_a_folder_that_is_two_updates_behind_is_told(tmp_path):
    prices = some_prices()
    reader = pv.open_archive(archived(tmp_path / "risk", prices[:, :-2]))
    pv.update(tmp_path / "risk", prices[:, :-1])
    pv.update(tmp_path / "risk", prices)
    with pytest.raises(pv.ArchiveError, match="open it again"):
        reader.compute()


def test_the_market_is_extended_and_its_past_never_rewritten(path):
    prices, model = some_prices(40, 300), pv.Adaptive()
    late = prices.copy()
    late[:5, -3] = np.nan

    def market(prices):
        return pv.market_activity(pv.log_returns(prices))

    archived(path, late[:, :-2], models=[model], chunk=16, market=market(late[:, :-2]))
    pv.update(path, prices[:, -6:])
    expected = xr.concat([market(late[:, :-2]), market(prices)[-2:]], "time")
    assert expected[-3] != market(prices)[-3]
    assert_is_full_run(path, prices, models=[model], market=expected)


def test_a_market_of_the_users_own_is_extended_by_the_user(tmp_path):
    prices = some_prices(3, 300)
    own = pd.Series(np.linspace(3, 4, 300), prices["time"].values)
    options = {"models": [pv.Adaptive()], "market": own}
    path = archived(tmp_path / "risk", prices[:, :-2], **options)
    with pytest.raises(pv.InputError, match="market lacks the new dates"):
        pv.update(path, prices, market=own[:-1])
    pv.update(path, prices[:, :-1], market=own)
    assert_is_full_run(path, prices[:, :-1], **options)
    with pytest.raises(pv.InputError, match="as market="):
        pv.update(path, prices)
    with pytest.warns(pv.DataWarning, match="pass market="):
        pv.update(path, xr.concat([prices, some_prices(15, 300)[3:]], "asset"))


def test_steps_can_stand_for_dates(tmp_path):
    prices = some_prices().assign_coords(time=range(130))
    path = archived(tmp_path / "risk", prices[:, :-2])
    assert list(pv.update(path, prices[:, -3:]).dates) == [128, 129]
    assert_is_full_run(path, prices)
    assert len(pv.export(path, published=127)) == 5 * len(MODELS) * len(LEVELS)
