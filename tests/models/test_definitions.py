"""Each model against its definition, and against other people's programs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from tests.estimators.slow_fit import slow_fit
from tests.estimators.test_garch import by_arch, simulate
from tests.models.slow_measures import slow_measures
from tests.support import Quality, panel, random_returns, shared_file


def figures_of(risk, day):
    own = risk.isel(model=0, level=0, time=day)
    return [own.value_at_risk, own.expected_shortfall, own.pit]


def pinball(risk):
    excess = -risk.returns - risk.value_at_risk
    return (excess * ((excess > 0) - (1 - risk.level))).mean("time")


def test_every_column_of_the_authors_program():
    expected = pd.read_csv(shared_file("reference/point_in_time.csv.gz"))
    risk = pv.forecast(panel(expected.pop("returns")), ["hs250", "filtered", "jumping"])
    names = {"var": "value_at_risk", "es": "expected_shortfall", "pit": "pit"}
    for column, values in expected.items():
        if column in risk:
            got = risk[column].sel(model="jumping")
        else:
            model, name, *level = column.split("_")
            got = risk[names[name]].sel(model=model, **({"level": float(*level)} if level else {}))
        assert values.count() > 400
        assert_allclose(got[values.notna().values], values.dropna(), rtol=1e-9)


@pytest.mark.parametrize("quantile", ["inverted_cdf", "weibull"])
@pytest.mark.parametrize("kind", [pv.Filtered, pv.Jumping])
def test_filtered_and_jumping_follow_from_a_fresh_fit(kind, quantile):
    returns = random_returns(1, 260, seed=5)[0]
    model = kind(window=120, bandwidth=40, tolerance=0.1, jump_window=15, quantile=quantile)
    risk = pv.forecast(returns, model, 0.975)
    shares = []
    for day in range(159, 260, 7):
        past = returns.values[day - 159 : day]
        sigma, jump, *_ = slow_fit(past, 40, 0.1)
        losses, jump = (-past / sigma * sigma[-1])[-120:], jump[-120:]
        shares.append(jump[-15:].mean())
        weights = np.where(jump, shares[-1] / max(jump.sum(), 1), (1 - shares[-1]) / (~jump).sum())
        weights = weights if kind is pv.Jumping else np.ones(120)
        expected = slow_measures(losses, weights, -returns.values[day], 0.975, quantile)
        assert_allclose(figures_of(risk, day), expected, rtol=1e-9)
        assert_allclose(risk.jump_probability[0, day], shares[-1])
        assert_allclose(risk.sigma[0, day - 1], sigma[-1])
        assert risk.jump[0, day - 1] == jump[-1]
    assert min(shares) == 0 < max(shares)


def test_historical_is_pandas_rolling_quantile():
    returns = random_returns(1, 600)[0]
    expected = (-returns.to_series()).rolling(250).quantile(0.99, "higher").shift()
    assert_array_equal(pv.forecast(returns, "hs250", 0.99).value_at_risk[0, 0], expected)


def test_ewma_is_riskmetrics():
    returns = random_returns(1, 900)[0]
    risk = pv.forecast(returns, pv.Ewma(window=200), 0.99)
    sigma = (returns.to_series() ** 2).ewm(alpha=0.06, adjust=False).mean().shift().values ** 0.5
    losses = (-returns.values / sigma)[699:899] * sigma[899]
    expected = slow_measures(losses, np.ones(200), -returns.values[899], 0.99, "weibull")
    assert_allclose(figures_of(risk, 899), expected, rtol=1e-9)


@pytest.mark.parametrize("name", ["garch", "gjr"])
def test_garch_is_archs_refit_with_its_window_filtered_anew(name):
    returns = simulate(3, 1300)
    risk = pv.forecast(panel(returns), name, 0.99)
    for refit, day in [(1000, 1000), (1000, 1249), (1250, 1250), (1250, 1299)]:
        fit = by_arch(returns[refit - 1000 : refit], name == "gjr")
        longer = by_arch(returns[refit - 1000 : day + 1], name == "gjr").model.fix(fit.params)
        losses = -longer.std_resid[-1001:-1] * longer.conditional_volatility[-1] / 100
        expected = np.quantile(losses, 0.99, method="weibull")
        assert_allclose(risk.value_at_risk[0, 0, day], expected, rtol=3e-3)


def test_gjr_scores_as_the_baseline_made_with_arch():
    baseline = pd.read_csv(shared_file("reference/gjr_baseline.csv"), keep_default_na=False)[::6]
    prices = pv.read_prices(shared_file("data/sp500_adjusted.csv.gz"))
    returns = pv.log_returns(prices.sel(asset=list(baseline.asset), time=slice("2001", None)))
    risk = pv.forecast(returns, "gjr", 0.99).isel(time=slice(1100, None))
    assert abs(np.median(pinball(risk).squeeze() / baseline["pinball_0.99"].values) - 1) < 0.01


@pytest.mark.parametrize("thin_from", [0, 1000])
def test_on_a_thinly_traded_stock_a_degenerate_refit_is_marked_and_harmless(thin_from):
    days = np.arange(2600)
    log_prices = pd.Series(simulate(4, 2600).cumsum())
    log_prices[(days > thin_from) & (days // 8 % 2 == 1)] = np.nan
    risk = pv.forecast(panel(log_prices.ffill().diff()), ["gjr", "hs1000"], 0.99)
    failed = (risk.quality[0] & Quality.REFIT_FAILED).values != 0
    assert failed[-1]
    assert failed[1001] == (thin_from == 0)
    assert risk.value_at_risk[0, 0, 1001:].notnull().all()
    assert pinball(risk)[0] < 1.5 * pinball(risk)[1]


def test_models_with_equal_settings_share_one_fit():
    fits = []

    class Watched(pv.Jumping):
        def scenarios(self, history):
            for run in super().scenarios(history):
                fits.append(run.losses)
                yield run

    models = [Watched(), Watched(jump_window=20), Watched(bandwidth=50)]
    pv.forecast(random_returns(3, 400), models)
    assert (len(fits), len({id(losses) for losses in fits})) == (9, 6)
