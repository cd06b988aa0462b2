"""Tomorrow's scenarios, and the figures that are read from them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import panelvar as pv
from tests.support import panel, random_returns

COVARIANCE = np.array([[4, 2, 1], [2, 9, -1], [1, -1, 2]]) * 1e-6
AMOUNTS = {"A0": 3e6, "A1": 1e6, "A2": -2e6}
TINY = panel(np.log1p([[-0.1, 0.02, 0.04, -0.02], [-0.05, 0.0, 0.05, 0.04]]))


def normal_returns(days=6000):
    return panel(np.random.default_rng(1).multivariate_normal([0] * 3, COVARIANCE, days).T)


def ragged_returns():
    returns = random_returns(4, 1150)
    returns += 0.7 * returns[0]
    returns[1, :100] = returns[2, ::17] = np.nan
    return returns


@pytest.mark.parametrize(
    "model", ["hs250", "hs1000", "filtered", "ewma", "garch", "gjr", "adaptive", "pooled"]
)
def test_a_portfolios_sum_gives_back_its_var_and_es(model):
    returns = random_returns(4, 1300)
    returns[1, :250] = returns[2, ::17] = np.nan
    books = pd.DataFrame({"all": [3, 1, -2, 1], "few": [0, 0, 5, 0]}, returns.asset.values) * 1e3
    scenarios = pv.scenario_pnl(returns, books, model)
    risk = pv.portfolio_risk(returns, books, model, 0.975).isel(model=0, level=0)
    for name in books:
        gains = scenarios.pnl.sel(asset=name).sum("position", min_count=1).dropna("scenario")
        losses, own = np.sort(-gains.values)[::-1], risk.sel(asset=name)
        weights = np.clip(len(losses) * 0.025 - np.arange(len(losses)), 0, 1)
        quantile = np.quantile(losses, 0.975, method=scenarios.attrs["quantile"])
        assert quantile == pytest.approx(own.next_value_at_risk.item(), rel=1e-10)
        assert np.average(losses, weights=weights) == pytest.approx(own.next_expected_shortfall)
        assert losses.std() == pytest.approx(own.next_volatility.item())
    moved = scenarios.move.rename(series="position") * risk.amount * scenarios.correction
    np.testing.assert_allclose(scenarios.pnl.fillna(0), moved.transpose("asset", ...).fillna(0))


@pytest.mark.parametrize("model", [pv.Adaptive, pv.Pooled])
@pytest.mark.parametrize("days", [310, 319, 320, 321, 322, 900])
def test_the_days_before_the_window_are_skimmed_at_no_cost_to_a_scenario(model, days):
    """A subclass is shown no shortcut."""
    returns = random_returns(2, days).copy()
    returns[:, 25::63] *= 6
    market = abs(returns[1].drop_vars("asset")) * 100
    skimming, whole = (
        pv.scenario_pnl(returns, {"A0": 1}, kind(window=300), market=market).move.values
        for kind in (model, type("Whole", (model,), {}))
    )
    assert np.isfinite(whole).sum() > 280
    np.testing.assert_array_equal(skimming, whole)


def test_a_tiny_book_by_hand():
    book, model = {"A0": 100, "A1": -200}, pv.Historical(window=4)
    scenarios = pv.scenario_pnl(TINY, book, model)
    assert scenarios.pnl.dims == ("asset", "scenario", "position")
    assert (scenarios.scenario.values == TINY.time.values).all()
    np.testing.assert_allclose(scenarios.pnl[0], [[-10, 10], [2, 0], [4, -10], [-2, -8]])
    risk = pv.portfolio_risk(TINY, book, model, 0.75, benchmark={"A1": 100}).squeeze()
    # The P&L is 0, 2, −6, −10; the benchmark's −5, 0, 5, 4; the difference 5, 2, −11, −14.
    assert risk.next_volatility.item() == pytest.approx(np.sqrt(91 / 4))
    np.testing.assert_allclose(risk.next_marginal_expected_shortfall, [0.02, -0.04])
    assert risk.next_beta.item() == pytest.approx(-56 / 62)
    assert risk.next_tracking_error.item() == pytest.approx(np.sqrt(265 / 4))


def test_normal_returns_give_the_closed_forms():
    returns, amounts, index = (
        normal_returns(),
        np.array([*AMOUNTS.values()]),
        np.array([1e6, 1e6, 0]),
    )
    weights = {"A0": 0.5, "A1": 0.5}
    risk = pv.portfolio_risk(
        returns, AMOUNTS, pv.Historical(window=6000), 0.95, benchmark=weights
    ).squeeze()
    volatility, active = np.sqrt(amounts @ COVARIANCE @ amounts), amounts - index
    slopes = COVARIANCE @ amounts / volatility
    assert risk.next_volatility.item() == pytest.approx(volatility, rel=0.03)
    marginal = slopes * norm.pdf(norm.ppf(0.95)) / 0.05
    np.testing.assert_allclose(risk.next_marginal_expected_shortfall, marginal, atol=3e-4)
    shares = amounts * slopes / volatility
    np.testing.assert_allclose(risk.next_value_at_risk_share, shares, atol=0.04)
    assert risk.next_value_at_risk_share.sum() == pytest.approx(1)
    beta = amounts @ COVARIANCE @ index / (index @ COVARIANCE @ index)
    assert risk.next_beta.item() == pytest.approx(beta, rel=0.03)
    error = np.sqrt(active @ COVARIANCE @ active)
    assert risk.next_tracking_error.item() == pytest.approx(error, rel=0.03)
    assert risk.next_relative_value_at_risk.item() == pytest.approx(1.645 * error, rel=0.05)


def test_the_share_of_var_is_of_the_scenarios_at_var_and_not_of_the_worst():
    moves = np.zeros((2, 100))
    moves[0, 0], moves[1, 1:] = -0.5, np.linspace(-0.02, 0.02, 99)
    risk = pv.portfolio_risk(
        panel(moves), {"A0": 1, "A1": 1}, pv.Historical(window=100), 0.9
    ).squeeze()
    assert risk.next_contribution[0] > 0.6 * risk.next_expected_shortfall
    assert risk.next_value_at_risk_share[0] < 0.05


@pytest.mark.parametrize("horizon", [1, 5])
def test_marginal_es_times_the_amount_is_the_contribution(horizon):
    risk = pv.portfolio_risk(ragged_returns(), AMOUNTS, "ewma", horizon=horizon, paths=1000)
    xr.testing.assert_allclose(
        risk.next_marginal_expected_shortfall * risk.amount, risk.next_contribution
    )
    np.testing.assert_allclose(risk.next_value_at_risk_share.sum("position"), 1)


def test_a_benchmark_changes_no_other_figure_and_its_difference_is_a_book():
    returns = ragged_returns()
    risk = pv.portfolio_risk(returns, AMOUNTS, "ewma", benchmark="A3")
    relative = ["next_beta", "next_tracking_error", "next_relative_value_at_risk"]
    xr.testing.assert_identical(
        risk.drop_vars(relative), pv.portfolio_risk(returns, AMOUNTS, "ewma")
    )
    difference = pv.portfolio_risk(returns, AMOUNTS | {"A3": -2e6}, "ewma")
    np.testing.assert_allclose(risk.next_relative_value_at_risk, difference.next_value_at_risk)
    np.testing.assert_allclose(risk.next_tracking_error, difference.next_volatility)
    lazy = pv.portfolio_risk(returns.chunk(asset=1), AMOUNTS, "ewma", benchmark="A3")
    assert lazy.next_beta.chunks is not None
    xr.testing.assert_identical(lazy[relative].compute(), risk[relative])


def test_a_benchmark_may_be_one_of_the_portfolios():
    books = pd.DataFrame({"fund": [2, 4], "index": [1, 2]}, ["A0", "A3"]) * 100
    risk = pv.portfolio_risk(ragged_returns(), books, "ewma", benchmark="index").isel(model=0)
    np.testing.assert_allclose(risk.next_beta, [2, 1])
    np.testing.assert_allclose(risk.next_tracking_error, [risk.next_volatility[1], 0])
    assert (risk.next_relative_value_at_risk.sel(asset="index") == 0).all()


def test_a_position_that_is_left_out_has_no_pnl():
    scenarios = pv.scenario_pnl(
        TINY, {"A0": 3, "Z": 1}, pv.Historical(window=4), uncovered="leave_out"
    )
    assert scenarios.pnl.sel(position="Z").isnull().all()
    assert scenarios.uncovered_share.item() == 0.25


def test_bad_input_is_refused():
    returns = ragged_returns()
    with pytest.raises(pv.InputError, match="one model"):
        pv.scenario_pnl(returns, AMOUNTS, ["ewma", "hs250"])
    with pytest.raises(pv.InputError, match="cannot be used for a portfolio"):
        pv.scenario_pnl(returns, AMOUNTS, "jumping")
    with pytest.raises(TypeError, match="'paths'"):
        pv.scenario_pnl(returns, AMOUNTS, "ewma", horizon=10, paths=1000)
    with pytest.raises(pv.InputError, match="takes one horizon"):
        pv.scenario_pnl(returns, AMOUNTS, "ewma", horizon=[1, 10])
    with pytest.raises(pv.InputError, match="benchmark 'SPY' is no series"):
        pv.portfolio_risk(returns, AMOUNTS, "ewma", benchmark="SPY")
    with pytest.raises(pv.InputError, match="Z in the benchmark"):
        pv.portfolio_risk(returns, AMOUNTS, "ewma", benchmark={"Z": 5}, uncovered="leave_out")
