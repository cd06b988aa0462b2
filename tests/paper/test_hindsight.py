from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import panelvar as pv
from tests.support import Quality, computing_nothing, random_returns

MODELS = ["filtered", "jumping", "garch", "gjr", "hs250", "ewma"]
RETURNS = random_returns(2, 1200)


@pytest.fixture(scope="module")
def risk():
    return pv.paper.hindsight_forecast(RETURNS, MODELS, 0.99)


def test_the_jump_models_use_the_fit_of_detect_jumps():
    returns = random_returns(1, 33_300)[0]  # longer than a model yields in one run
    risk = pv.paper.hindsight_forecast(returns, ["filtered", "jumping"], 0.975).squeeze("level")
    fit = pv.detect_jumps(returns)
    sigma, jump = fit["sigma"].values, fit["jump"].values
    for day in range(349, 33_300, 173):
        losses, flags = (-returns.values / sigma)[day - 250 : day], jump[day - 250 : day]
        chance = flags[-60:].mean()
        shares = np.where(flags, chance / max(flags.sum(), 1), (1 - chance) / (~flags).sum())
        expected = [
            sigma[day - 1] * np.quantile(losses, 0.975 - 1e-12, method="inverted_cdf", weights=w)
            for w in (np.ones(250), shares)
        ]
        np.testing.assert_allclose(risk["value_at_risk"][:, day], expected, rtol=1e-12)
    for name in ("sigma", "jump", "jump_probability"):
        np.testing.assert_array_equal(risk[name][1, 349:], fit[name][349:])


@pytest.mark.parametrize("model", ["garch", "gjr"])
def test_the_garch_models_use_the_fit_of_fit_garch(risk, model):
    sigma = pv.fit_garch(RETURNS[0], asymmetric=model == "gjr")["sigma"].values
    losses = (-RETURNS[0].values / sigma)[100:1100]
    expected = sigma[1100] * np.quantile(losses, 0.99, method="weibull")
    assert risk["value_at_risk"].sel(model=model)[0, 0, 1100] == pytest.approx(expected)


def test_it_covers_the_days_of_forecast_and_only_fitted_models_differ(risk):
    honest = pv.forecast(RETURNS, MODELS, 0.99)
    assert "look_ahead" not in honest.attrs
    xr.testing.assert_equal(risk["pit"].notnull(), honest["pit"].notnull())
    differs = (abs(risk["value_at_risk"] - honest["value_at_risk"]) > 0).any(["asset", "time"])
    assert differs.values.ravel().tolist() == [True] * 4 + [False] * 2


def test_all_that_comes_from_it_says_that_it_looks_ahead(risk, tmp_path):
    assert "looks ahead" in risk["value_at_risk"].attrs["long_name"]
    pv.save(risk, tmp_path / "risk.nc")
    verdict = pv.backtest(risk, tests=["kupiec"])
    derived = [verdict, pv.summarize(verdict), pv.pit_deviation(risk), pv.breaches(risk)]
    with pv.open_archive(tmp_path / "risk.nc") as saved:
        for result in (risk, saved, *derived):
            assert "look ahead" in result.attrs["look_ahead"]


def test_it_leaves_no_mark_on_later_forecasts(risk):
    assert "ahead" not in pv.forecast(RETURNS, "hs250")["value_at_risk"].attrs["long_name"]


def test_it_is_lazy_and_the_same_in_chunks(risk):
    with computing_nothing():
        lazy = pv.paper.hindsight_forecast(RETURNS.chunk(asset=1), MODELS, 0.99)
    xr.testing.assert_identical(lazy.compute(), risk)


def test_awkward_assets_stop_nobody():
    returns = random_returns(4, 1100)
    returns[0, 300:500], returns[1], returns[2, :900] = 0, 0, np.nan
    risk = pv.paper.hindsight_forecast(returns, [pv.Jumping(bandwidth=50), "garch"])
    assert risk["status"][0].values.tolist() == ["ok", "no_sigma", "too_short", "ok"]
    assert (risk["status"][1, 1:3] != "ok").all()
    after_the_standstill = risk.isel(model=0, asset=0, time=600)
    assert after_the_standstill["value_at_risk"].isnull().all()
    assert after_the_standstill["quality"] & Quality.NO_SIGMA.value


def test_a_model_with_no_hindsight_form_is_refused():
    @dataclass(frozen=True, kw_only=True)
    class Own(pv.Jumping):
        pass

    with pytest.raises(pv.InputError, match="'own' has no hindsight form"):
        pv.paper.hindsight_forecast(RETURNS, Own())
