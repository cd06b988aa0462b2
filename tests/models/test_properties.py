"""What must hold for every model in the registry."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from tests.models.bars import bars_of, quarterly
from tests.models.support import BUILT_IN_MODELS
from tests.support import Quality, computing_nothing, random_returns

DAYS, LEVELS = 1400, (0.9, 0.975, 0.99)
FORECASTS = ["value_at_risk", "expected_shortfall", "jump_probability", "quality"]


@cache
def ragged():
    """A plain asset, one with tied returns, a late one with holes, and one that stands still."""
    returns = random_returns(4, DAYS, seed=3)
    returns[1] = returns[1].round(3)
    returns[2, :120] = returns[2, 1290:1293] = returns[2, 700:1400:37] = np.nan
    returns[3, 900:1030] = 0
    return returns.assign_coords(sector=("asset", list("aabb")))


@cache
def market():
    return pv.market_activity(random_returns(12, DAYS, seed=4))


@cache
def whole_market():
    risk = pv.forecast(random_returns(30, DAYS, seed=4), "pooled", market="auto")
    return risk[["market_activity", "market_direction"]]


@pytest.fixture(
    params=[
        *BUILT_IN_MODELS,
        *(f"{name}+market" for name, model in BUILT_IN_MODELS.items() if model.uses_market),
        "pooled+bars",
        "pooled+bars+whole_market+dates",
    ]
)
def case(request):
    return request.param


def given(case, returns):
    """What the case passes beside the returns."""
    dates = quarterly(ragged())
    offered = {
        "market": ("market", market),
        "whole_market": ("market", whole_market),
        "bars": ("inputs", lambda: bars_of(ragged())),
        "dates": ("announcements", lambda: dates[dates.asset.isin(returns.asset.values.ravel())]),
    }
    return {key: make() for key, make in map(offered.get, case.split("+")[1:])}


def run(case, returns, **options):
    return pv.forecast(returns, case.partition("+")[0], LEVELS, **given(case, returns) | options)


@cache
def full(case):
    risk = run(case, ragged())
    assert risk.value_at_risk[..., -1].notnull().all()
    return risk


@pytest.mark.parametrize("day", [349, 1000, 1249, 1250, 1333])
def test_changing_a_day_and_all_after_it_changes_no_forecast_up_to_it(case, day):
    changed = ragged().copy()
    changed[:, day:] = -5 * changed[:, day:] - 0.01 * (-1) ** np.arange(DAYS - day)
    options = {}
    if "bars" in case:
        options["inputs"] = bars_of(changed)
    if "whole_market" in case:
        options["market"] = whole_market() * xr.where(changed.time < changed.time[day], 1, 2)
    before, after = full(case), run(case, changed, **options)
    xr.testing.assert_identical(*(r[FORECASTS].isel(time=slice(day + 1)) for r in (before, after)))
    xr.testing.assert_identical(*(r.sigma[..., :day] for r in (before, after)))
    xr.testing.assert_identical(*(r.jump[..., :day] for r in (before, after)))
    assert not before.value_at_risk.equals(after.value_at_risk)


@pytest.mark.parametrize("day", [250, 1000, 1250, 1293, 1399])
def test_tomorrows_figures_are_what_that_day_shows_when_it_comes(case, day):
    earlier, later = run(case, ragged()[:, :day]), full(case).isel(time=day)
    traded = later.returns.notnull().values
    for name in FORECASTS:
        assert_array_equal(earlier[f"next_{name}"][..., traded], later[name][..., traded])


@pytest.mark.parametrize(
    ("chunks", "scheduler"),
    [({"asset": 1}, "threads"), ({"asset": 3, "time": 500}, "synchronous")],
)
def test_chunks_and_schedulers_give_the_same_bits_lazily(case, chunks, scheduler):
    given(case, ragged())
    with computing_nothing():
        lazy = run(case, ragged().T.chunk(chunks))
    assert all(variable.chunks for name, variable in lazy.items() if "market" not in name)
    declared = {name: (variable.dtype, variable.shape) for name, variable in lazy.items()}
    risk = lazy.compute(scheduler=scheduler)
    xr.testing.assert_identical(risk, full(case))
    assert declared == {name: (variable.dtype, variable.shape) for name, variable in risk.items()}


def test_other_processes_give_the_same_bits():
    models = list(BUILT_IN_MODELS)
    lazy = pv.forecast(ragged().chunk(asset=2), models, market=market())
    eager = pv.forecast(ragged(), models, market=market())
    xr.testing.assert_identical(lazy.compute(scheduler="processes", num_workers=2), eager)


def test_an_asset_alone_is_as_in_the_panel(case):
    xr.testing.assert_identical(run(case, ragged()[2]), full(case).isel(asset=2))


def test_a_model_is_the_same_beside_others_and_at_one_level(case):
    name = case.partition("+")[0]
    options = given(case, ragged()[:2])
    together = pv.forecast(ragged()[:2], list(BUILT_IN_MODELS), 0.99, **options).sel(model=name)
    alone = full(case).isel(asset=slice(2)).sel(model=name, level=[0.99])
    xr.testing.assert_equal(together, alone)


def test_empty_dates_change_nothing(case):
    returns = ragged()
    every_day = pd.date_range("2000-12-01", returns.time.values[-1] + np.timedelta64(3, "D"))
    with_empty_dates = returns.reindex(time=every_day)
    options = given(case, returns)
    options |= {k: options[k].reindex(time=every_day) for k in options.keys() - {"announcements"}}
    risk = pv.forecast(with_empty_dates, case.partition("+")[0], LEVELS, **options)
    xr.testing.assert_equal(risk.sel(time=returns.time), full(case))
    assert risk.value_at_risk.drop_sel(time=returns.time).isnull().all()


def test_a_hundred_times_the_returns_give_a_hundred_times_the_risk(case):
    with pytest.warns(pv.DataWarning, match="too large for log returns"):
        plain, scaled = full(case), run(case, 100 * ragged())
    for name in ("value_at_risk", "expected_shortfall", "sigma", "next_value_at_risk"):
        assert_allclose(scaled[name], 100 * plain[name], rtol=1e-9)
    for name in ("pit", "jump_probability", "jump"):
        assert_allclose(scaled[name], plain[name], rtol=1e-9)
    by_size = np.uint32(Quality.SUSPECT_MOVE | Quality.SUSPECT_UNIT)  # judged in log returns
    assert_array_equal(scaled.quality | by_size, plain.quality | by_size)


def test_figures_are_ordered(case):
    risk = full(case)
    assert not (risk.expected_shortfall < risk.value_at_risk).any()
    assert not (risk.value_at_risk.diff("level") < 0).any()
    assert not (risk.value_at_risk <= 0).any()
    assert not ((risk.pit <= 0) | (risk.pit >= 1)).any()
    assert (risk.value_at_risk.isnull() == risk.expected_shortfall.isnull()).all()


def test_forecasts_begin_when_the_model_has_its_returns(case):
    first = BUILT_IN_MODELS[case.partition("+")[0]].warm_up
    known = full(case).value_at_risk.isel(model=0, level=0, asset=0).notnull().values
    assert_array_equal(known, np.arange(DAYS) >= first)


@pytest.mark.parametrize("since", [1, 1100, 1250, 1291, 1399])
def test_the_last_dates_alone_are_those_of_the_full_run(case, since):
    risk, last_dates = run(case, ragged(), start=ragged().time.values[since]), slice(since, None)
    xr.testing.assert_equal(risk.isel(time=last_dates), full(case).isel(time=last_dates))


def test_a_series_so_long_that_it_is_taken_in_pieces_has_no_seam():
    returns = xr.DataArray(0.01 * np.random.default_rng(0).standard_t(4, 33_000), dims="time")
    returns = returns.assign_coords(time=np.arange(33_000))
    models = [kind(window=20, bandwidth=10) for kind in (pv.Filtered, pv.Jumping)]
    models.append(pv.Historical(window=20))
    whole, last_days = (pv.forecast(part, models, 0.9) for part in (returns, returns[-500:]))
    xr.testing.assert_identical(*(risk.isel(time=slice(-400, None)) for risk in (whole, last_days)))


@pytest.mark.parametrize("name", ["hs250", "filtered", "jumping"])
@pytest.mark.parametrize("start", [1, 77, 500])
def test_starting_later_changes_no_forecast_that_still_has_its_window(name, start):
    later = run(name, ragged()[:2, start:]).isel(time=slice(349, None))
    xr.testing.assert_identical(later, full(name).isel(asset=slice(2)).sel(time=later.time))
