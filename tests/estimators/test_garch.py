import numpy as np
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from scipy import optimize, stats

import panelvar as pv
from panelvar._estimators.garch_fit import log_likelihood, starting_variance
from tests.support import computing_nothing, panel, random_returns, shared_file


def simulate(seed, days=1500, omega=2e-6, alpha=0.04, gamma=0.1, beta=0.88, nu=6):
    shocks = np.random.default_rng(seed).standard_t(nu, days) * np.sqrt(1 - 2 / nu)
    returns, variance = np.empty(days), 1e-4
    for day in range(days):
        returns[day] = shocks[day] * np.sqrt(variance)
        variance = (
            omega + (alpha + gamma * (returns[day] < 0)) * returns[day] ** 2 + beta * variance
        )
    return returns


def slow_log_likelihood(returns, point):
    omega, rise, fall, beta, nu = *point[:4], 1 / point[4]
    variances = [omega + ((rise + fall) / 2 + beta) * starting_variance(returns)]
    for move in returns[:-1]:
        variances.append(omega + (fall if move < 0 else rise) * move**2 + beta * variances[-1])
    return stats.t.logpdf(returns, nu, scale=np.sqrt(np.array(variances) * (1 - 2 / nu))).sum()


def by_arch(returns, asymmetric):
    model = arch_model(100 * returns, mean="Zero", o=int(asymmetric), dist="t", rescale=False)
    return model.fit(disp="off", show_warning=False)


@pytest.mark.parametrize("point", [[0.05, 0.03, 0.12, 0.85, 0.2], [0.7, 0.3, 0.01, 0.1, 0.01]])
def test_the_likelihood_and_its_gradient_are_the_obvious_ones(point):
    returns, point = 100 * simulate(0, 301), np.array(point)
    value, gradient = log_likelihood(returns, point)
    assert_allclose(value, slow_log_likelihood(returns, point), rtol=1e-12)
    numerical = optimize.approx_fprime(point, lambda p: slow_log_likelihood(returns, p), 1e-7)
    assert_allclose(gradient, numerical, rtol=1e-3)


@pytest.mark.parametrize("asymmetric", [False, True])
def test_the_fit_is_archs(asymmetric):
    returns = simulate(1)
    ours, theirs = pv.fit_garch(panel(returns), asymmetric=asymmetric), by_arch(returns, asymmetric)
    assert ours.converged
    assert_allclose(ours.log_likelihood, theirs.loglikelihood + 1500 * np.log(100), atol=1e-3)
    assert_allclose(100 * ours.sigma, theirs.conditional_volatility, rtol=2e-3)
    named = [1e4 * ours.omega, ours.alpha, *[ours.gamma] * asymmetric, ours.beta, ours.nu]
    assert_allclose(named, theirs.params, rtol=1e-2)


@pytest.mark.parametrize("asymmetric", [False, True])
def test_on_fifty_stocks_the_likelihood_is_never_below_archs(asymmetric):
    prices = pv.read_prices(shared_file("data/sp500_adjusted.csv.gz"))
    returns = pv.log_returns(prices).dropna("asset")[::7][:50, -1000:]
    ours = pv.fit_garch(returns, asymmetric=asymmetric)
    theirs = [by_arch(row, asymmetric).loglikelihood for row in returns.values]
    assert len(theirs) == 50
    assert (ours.log_likelihood - 1000 * np.log(100) - theirs).min() > -0.01


def test_the_answer_is_in_the_inputs_units():
    returns = panel(simulate(2))
    plain, tiny = pv.fit_garch(returns), pv.fit_garch(returns * 1e-6)
    assert_allclose(tiny.sigma, plain.sigma * 1e-6, rtol=1e-12)
    assert_allclose(tiny.omega, plain.omega * 1e-12, rtol=1e-12)


def test_each_asset_gets_its_own_status_lazily():
    values = np.stack([simulate(seed) for seed in range(5)])
    values[1, 50:], values[2], values[3] = np.nan, 0, np.nan
    values[4, np.arange(1500) // 8 % 2 == 0] = 0
    with computing_nothing():
        fits = pv.fit_garch(panel(values).chunk(asset=2))
    fits = fits.compute()
    assert fits.status.values.tolist() == ["ok", "too_short", "no_sigma", "no_data", "fit_failed"]
    assert fits.converged.values.tolist() == [True, False, False, False, False]
    assert fits.sigma[1:].isnull().all()


def test_an_asset_whose_squares_underflow_stops_no_other():
    returns = random_returns(2, 300)
    returns[0] *= 1e-170
    assert pv.fit_garch(returns).status.values.tolist() == ["no_sigma", "ok"]
    risk = pv.forecast(returns, pv.Garch(window=200))
    assert risk.status.values.tolist() == [["no_sigma", "ok"]]
