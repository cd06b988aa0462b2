"""An update carries on a run's inputs and kinds of change."""

import numpy as np
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import Quality, main
from tests.archive.support import (
    LEVELS,
    MODELS,
    archived,
    assert_is_full_run,
    assert_same_bits,
    edit_value,
    parts,
    snapshot,
    some_prices,
    stored,
    write_prices,
)
from tests.models.implied import Implied, inputs_for

OWN = [Implied(window=40)]


def test_inputs_go_on_with_listings_and_late_reports(path):
    prices = some_prices()
    inputs = xr.Dataset(inputs_for(prices))
    late = prices[:4].copy()
    late[0, -3:] = np.nan
    archived(path, late[:, :-2], models=OWN, inputs=inputs)
    pv.update(path, late[:, -6:-1], inputs=inputs.isel(time=slice(-6, -1)), models=OWN)
    pv.update(path, prices.chunk(asset=3), inputs=inputs.chunk(asset=2), models=OWN)
    assert_is_full_run(path, prices, models=OWN, inputs=inputs)


def test_an_input_that_differs_is_a_restatement(tmp_path):
    prices = some_prices()
    inputs, revised = inputs_for(prices), inputs_for(prices)
    revised["implied"][1, -4] = 0.5
    folder = archived(tmp_path / "risk", prices[:, :-2], models=OWN, inputs=inputs)
    with pytest.warns(pv.DataWarning, match="restate archived inputs.*A1 on 2001-06-27"):
        done = pv.update(folder, prices[:, -6:], inputs=revised, models=OWN)
    assert done.restated_inputs[["asset", "restated", "input"]].values.tolist() == [
        ["A1", 0.5, "implied"]
    ]
    assert_is_full_run(folder, prices, models=OWN, inputs=inputs)
    pv.update(folder, prices[:, -6:], inputs=revised, models=OWN, restate=True)
    assert_is_full_run(folder, prices, models=OWN, inputs=revised)


def test_an_update_does_not_go_on_without_an_input_or_with_an_altered_one(tmp_path):
    prices = some_prices()
    inputs = inputs_for(prices)
    folder = archived(tmp_path / "risk", prices[:, :-2], models=OWN, inputs=inputs)
    before = snapshot(folder)
    for given, message in [
        ({"fear": inputs["fear"]}, "made with the input implied"),
        (inputs | {"fear": inputs["fear"][:-1]}, "'fear' lacks the new dates 2001-07-02"),
        (inputs | {"implied": inputs["fear"]}, r"must be over \(asset, time\)"),
    ]:
        with pytest.raises(pv.InputError, match=message):
            pv.update(folder, prices, inputs=given, models=OWN)
    assert snapshot(folder) == before
    edit_value(parts(folder)[0], "input_implied")
    with pytest.raises(pv.ArchiveError, match=r"altered|bytes"):
        pv.update(folder, prices, inputs=inputs, models=OWN)


def test_an_input_that_lacks_the_new_day_is_named(tmp_path):
    prices = some_prices()
    inputs = inputs_for(prices)
    folder = archived(tmp_path / "risk", prices[:, :-2], models=OWN, inputs=inputs)
    inputs["implied"] = inputs["implied"][:, :-1]
    with pytest.warns(pv.DataWarning, match="'implied' ends on 2001-06-29"):
        assert pv.update(folder, prices, inputs=inputs, models=OWN).forecast == 0


def test_the_command_gives_what_the_library_gives_with_an_automatic_market(tmp_path):
    prices, folder = some_prices(30, 270), tmp_path / "risk"
    file = write_prices(prices[:, :-2], tmp_path / "prices.csv")
    assert main(["run", file, "-o", str(folder), "--models", "adaptive"]) == 0
    prices = pv.read_prices(write_prices(prices, tmp_path / "later.csv"))
    pv.update(folder, prices[:, -5:])
    risk = stored(folder)
    assert risk.attrs["market"] == "auto"
    assert_same_bits(risk, pv.forecast(pv.log_returns(prices), "adaptive", market="auto"))


def mixed_levels():
    levels = some_prices(4).round(2)
    levels[:2] = (levels[:2] - levels[:2].mean()).round(2)
    return levels


def forecast_of(levels, absolute, **options):
    moves = pv.changes(levels, absolute=absolute).chunk(asset=2)
    return pv.forecast(moves, MODELS, LEVELS, **options)


@pytest.mark.parametrize("short", [False, True])
def test_each_series_keeps_its_kind(path, short):
    levels = mixed_levels()
    pv.save(forecast_of(levels[:3, :-3], ["A0", "A1"], short=short), path)
    pv.update(path, levels[:3, -6:-1])
    pv.update(path, returns=pv.changes(levels, absolute=["A0", "A1"]))
    assert_same_bits(stored(path), forecast_of(levels, ["A0", "A1"], short=short))


def test_a_listing_has_its_stated_kind_or_else_that_of_all_others(tmp_path):
    levels = mixed_levels()[::-1]
    archived(tmp_path / "stocks", levels[:2, :-1])
    pv.update(
        tmp_path / "stocks",
        levels.assign_coords(change_kind=("asset", ["", "", *["absolute"] * 2])),
    )
    assert_same_bits(stored(tmp_path / "stocks"), forecast_of(levels, ["A0", "A1"]))
    pv.save(forecast_of(levels[:3, :-1], True), tmp_path / "yields")
    pv.update(tmp_path / "yields", levels)
    assert_same_bits(stored(tmp_path / "yields"), forecast_of(levels, True))


def test_another_kind_is_refused_and_one_tick_is_a_restatement(tmp_path):
    levels, folder = some_prices(2).round(2), tmp_path / "risk"
    pv.save(forecast_of(levels[:, :-1], "A0"), folder)
    with pytest.raises(
        pv.InputError, match="has absolute changes of A0, and the new data have log"
    ):
        pv.update(folder, returns=pv.log_returns(levels))
    with pytest.raises(pv.InputError, match="has log changes of A1"):
        pv.update(folder, levels.assign_coords(change_kind="absolute"))
    levels[0, -4] += 0.01
    with pytest.warns(pv.DataWarning, match="restate"):
        assert len(pv.update(folder, levels[:, -6:]).restatements) == 2


@pytest.mark.filterwarnings("ignore:prices that are not positive")
def test_a_dropped_price_is_marked_as_in_a_full_run(path):
    prices = some_prices(3)
    prices[0, -20] = prices[1, -3] = -1
    archived(path, prices[:, :-4])
    for stop in (-3, -2, -1, None):
        pv.update(path, prices[:, -8:stop])
    assert_is_full_run(path, prices)
    assert (stored(path).next_quality[0] == [Quality.PRICE_DROPPED] * 2 + [0]).all()
    assert not pv.update(path, prices).changed
