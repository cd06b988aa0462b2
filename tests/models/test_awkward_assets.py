import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.models.support import BUILT_IN_MODELS, continued_from_an_archive
from tests.support import Quality, panel, random_returns, shared_file


def marked(quality, bit):
    return (quality & bit).values != 0


@pytest.fixture(scope="module")
def risk():
    names = ["plain", "late", "delisted", "short", "empty", "constant", "woke", "gap"]
    returns = panel(random_returns(8, 1600).values, names=names)
    returns[1, :300] = returns[2, 1500:] = returns[3, :1585] = returns[4] = np.nan
    returns[5] = returns[6, 1100:1300] = 0
    returns[7, 1200:1300] = np.nan
    return pv.forecast(returns, list(BUILT_IN_MODELS))


@pytest.mark.parametrize("model", BUILT_IN_MODELS)
def test_each_asset_gets_its_status(risk, model):
    own = risk.sel(model=model)
    flat = "var_not_positive" if model.startswith("hs") else "no_sigma"
    woke = "no_sigma" if model in ("filtered", "jumping") else "ok"
    expected = ["ok", "ok", "ended", "too_short", "no_data", flat, woke, "ok"]
    assert own.status.values.tolist() == expected
    assert (own.next_value_at_risk.notnull() == (own.status == "ok")).all()
    assert own.value_at_risk.sel(asset=["short", "empty", "constant"]).isnull().all()
    assert own.value_at_risk.sel(asset="delisted")[:, 1499].notnull().all()


def test_as_of_is_the_date_of_the_last_return(risk):
    assert risk.as_of.sel(asset="delisted") == risk.time[1499]
    assert risk.as_of.sel(asset="plain") == risk.time[-1]
    assert risk.as_of.sel(asset="empty").isnull()


def test_a_price_that_stands_still_is_marked_from_its_fifth_day(risk):
    quality = risk.quality.sel(asset="woke")
    days = np.arange(1600)
    assert (marked(quality, Quality.STALE) == ((days >= 1105) & (days <= 1370))).all()
    jumping = risk.sel(asset="woke", model="jumping")
    without = marked(jumping.quality, Quality.NO_SIGMA)
    assert without[1200:1540].all()
    assert (jumping.value_at_risk[0, 349:].isnull() == without[349:]).all()
    assert not (risk.jump & risk.sigma.isnull()).any()


def test_a_long_gap_is_marked_while_it_is_in_the_window(risk):
    quality = risk.quality.sel(asset="gap", model="hs250")
    assert np.flatnonzero(marked(quality, Quality.LONG_GAP)).tolist() == list(range(1300, 1550))


def test_a_var_far_beyond_any_move_in_the_window_is_marked():
    returns = random_returns(1, 420)[0]
    returns[150:310] *= 1e-3
    risk = pv.forecast(returns, pv.Ewma(window=200, decay=0.8), 0.995).squeeze()
    largest = np.abs(returns).rolling(time=200).max().shift(time=1)
    assert (marked(risk.quality, Quality.IMPLAUSIBLE) == (risk.value_at_risk > 2 * largest)).all()
    assert marked(risk.quality, Quality.IMPLAUSIBLE).any()


def test_the_euro_rates():
    returns = pv.log_returns(pv.read_prices(shared_file("data/ecb_fx.csv")))
    risk = pv.forecast(returns.sel(asset=["RUB", "BGN", "CZK"]), list(BUILT_IN_MODELS))
    assert (risk.status.sel(asset="RUB") == "ended").all()
    assert risk.next_value_at_risk.sel(asset="RUB").isnull().all()
    assert not (risk.value_at_risk.sel(asset="BGN") <= 0).any()
    echo = risk.sel(asset="CZK", model="jumping", time="2018-01-15", level=0.99)
    assert echo.value_at_risk > 0.4
    assert marked(echo.quality, Quality.IMPLAUSIBLE)


def test_every_variable_is_there_and_described(risk):
    assert risk.value_at_risk.dims == ("model", "level", "asset", "time")
    assert risk.next_value_at_risk.dims == ("model", "level", "asset")
    assert len(risk.data_vars) == 17
    assert all(variable.attrs["long_name"] for variable in risk.values())
    assert all(
        "units" in variable.attrs for variable in risk.values() if variable.dtype.kind != "M"
    )
    assert risk.sigma.sel(model="hs250").isnull().all()
    meanings = risk.quality.flag_meanings.split()
    assert dict(zip(meanings, risk.quality.flag_masks, strict=True))["stale"] == 32


def test_the_result_records_its_models(tmp_path):
    models = [pv.Jumping(window=np.int64(120), label="mine"), pv.Adaptive(cap=np.inf), "hs250"]
    risk = pv.forecast(random_returns(1, 300), models)
    assert risk.model.values.tolist() == ["mine", "adaptive(cap=inf)", "hs250"]
    assert json.loads(risk.attrs["models"])["mine"]["parameters"]["window"] == 120
    xr.testing.assert_identical(continued_from_an_archive(risk, models, tmp_path), risk)


def test_further_dimensions_broadcast_and_pandas_is_accepted():
    returns = random_returns(2, 300)
    plain = pv.forecast(returns, "hs250")
    desks = xr.concat([returns, -returns], pd.Index(["long", "short"], name="desk"))
    both = pv.forecast(desks.transpose("time", "desk", "asset"), "hs250")
    assert both.value_at_risk.dims == ("model", "level", "desk", "asset", "time")
    xr.testing.assert_equal(both.sel(desk="long", drop=True), plain)
    short = pv.forecast(returns, "hs250", short=True)
    xr.testing.assert_equal(both.sel(desk="short", drop=True), short)
    assert short.attrs["position"] == "short"
    xr.testing.assert_identical(pv.forecast(returns.to_pandas().T, "hs250"), plain)


@pytest.mark.parametrize(
    ("models", "levels", "message"),
    [
        ("hs250", 99, "for 99%, write 0.99"),
        ("hs250", [0.01], "exceeded on 1% of days, write 0.99"),
        ("hs250", [1], "not including 1"),
        ("hs250", "0.99", "one or more numbers"),
        ("hs250", [0.99, 0.99], "more than once"),
        ("hs250", 0.999, "beyond the reach of hs250.*at least 999"),
        ("jumpy", 0.99, "no model 'jumpy'; choose from hs250"),
        ([], 0.99, "models is empty"),
        (["hs250", pv.Historical()], 0.99, "two models are named 'hs250'"),
        (pv.Jumping, 0.99, r"pass Jumping\(\)"),
    ],
)
def test_a_mistaken_argument_says_what_is_meant(models, levels, message):
    with pytest.raises(pv.InputError, match=message):
        pv.forecast(random_returns(1, 30), models, levels)


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        (pv.Historical, {"window": 1}),
        (pv.Historical, {"window": 250.5}),
        (pv.Historical, {"quantile": "linear"}),
        (pv.Historical, {"label": ""}),
        (pv.Jumping, {"tolerance": 5}),
        (pv.Jumping, {"jump_window": 251}),
        (pv.Ewma, {"decay": 1}),
        (pv.Gjr, {"refit_every": 0}),
        (pv.Adaptive, {"break_size": 2}),
        (pv.Adaptive, {"fast_weight": float("nan")}),
    ],
)
def test_a_parameter_out_of_range_is_named(kind, parameters):
    with pytest.raises(pv.InputError, match=next(iter(parameters))):
        kind(**parameters)


def test_an_asset_has_ended_if_it_lacks_only_a_last_date_that_is_far_ahead():
    returns = random_returns(3, 320).isel(time=[*range(300), 319]).copy()
    returns[0, -1] = np.nan
    status = pv.forecast(returns, "hs250")["status"].squeeze()
    assert status.values.tolist() == ["ended", "ok", "ok"]
