import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import panelvar as pv
from tests.models.support import BUILT_IN_MODELS
from tests.support import panel, random_returns

WITH_PATHS = [name for name, model in BUILT_IN_MODELS.items() if model.has_paths]


def test_plain_models_take_the_root_of_time_and_the_result_says_which():
    returns = random_returns(2, 1100)
    one, ten = (pv.forecast(returns, list(BUILT_IN_MODELS), horizon=days) for days in (1, 10))
    by_root = (ten.horizon_method == "square_root_of_time").values
    assert ten.model[~by_root].values.tolist() == ["ewma", "garch", "gjr", "adaptive", "pooled"]
    for name in ("next_value_at_risk", "next_expected_shortfall"):
        ratios = (ten[name] / one[name]).values
        assert_allclose(ratios[by_root], np.sqrt(10))
        assert ((ratios[~by_root] > 1.5) & (ratios[~by_root] < 5)).all()
    assert ten.attrs["horizon"] == 10
    assert "10 days" in ten.next_value_at_risk.long_name
    xr.testing.assert_equal(ten.value_at_risk.drop_vars("horizon_method"), one.value_at_risk)


def test_paths_are_seeded_and_the_same_for_an_asset_wherever_it_is():
    returns = random_returns(3, 1100)
    risk = pv.forecast(returns, WITH_PATHS, horizon=10, paths=10_000, seed=5)
    lazy = pv.forecast(returns[::-1].chunk(asset=2), WITH_PATHS, horizon=10, paths=10_000, seed=5)
    xr.testing.assert_identical(lazy.compute().sortby("asset"), risk)
    other = pv.forecast(returns, WITH_PATHS, horizon=10, paths=10_000, seed=6).next_value_at_risk
    assert (other != risk.next_value_at_risk).all()
    assert_allclose(other, risk.next_value_at_risk, rtol=0.12)


def test_on_normal_noise_the_paths_meet_the_closed_form():
    returns = panel(np.random.default_rng(0).normal(0, 0.01, (20, 1000)))
    risk = pv.forecast(returns, "garch", 0.99, horizon=10, paths=10_000)
    expected = 0.01 * np.sqrt(10) * stats.norm.ppf(0.99)
    assert_allclose(risk.next_value_at_risk.mean(), expected, rtol=0.05)


@pytest.mark.parametrize("name", WITH_PATHS)
def test_a_path_is_what_the_model_would_make_of_it_day_by_day(name):
    returns = random_returns(1, 1110)[0]
    days, model = returns.time.values.astype("M8[D]").astype(int), BUILT_IN_MODELS[name]
    shocks = np.array([[7, -1, 0.5, 2, -3, 1]])

    def last_run(values):
        return list(model.scenarios(pv.History(values, days[: len(values)], len(values))))[-1]

    history = returns.values[:1100]
    losses = last_run(history).paths(shocks)[0]
    for shock, loss in zip(shocks[0], losses, strict=True):
        assert_allclose(loss, shock * last_run(history).scale[-1], rtol=1e-12)
        history = np.append(history, -loss)
