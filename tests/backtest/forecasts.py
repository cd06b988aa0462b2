"""Forecasts whose truth is known."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import panelvar as pv


def from_hits(days, positions, level=0.99):
    """One series with a VaR of 1 and hits on these days."""
    returns = np.zeros(days)
    returns[list(positions)] = -2
    variables = {"returns": ("time", returns), "value_at_risk": ("time", np.ones(days))}
    return xr.Dataset(variables, {"level": level})


def normal_risk(assets=6, days=600, scales=None, levels=(0.975, 0.99), seed=0, ragged=False):
    """Normal returns of drifting volatility, and models that misjudge it by the given factors."""
    scales = scales or {"right": 1.0, "low": 0.7, "high": 1.5}
    rng = np.random.default_rng(seed)
    coords = {
        "asset": [f"A{number}" for number in range(assets)],
        "time": pd.bdate_range("2001-01-02", periods=days),
    }
    waves = np.sin(np.arange(days) / 40 + rng.uniform(0, 6, (assets, 1)))
    sigma = xr.DataArray(0.01 * np.exp(0.4 * waves), coords)
    returns = sigma * rng.standard_normal((assets, days))
    stated = xr.DataArray(list(scales.values()), {"model": list(scales)}) * sigma
    if ragged:
        returns = returns.where(rng.random(returns.shape) > 0.02)
        stated = stated.where(np.arange(days) >= rng.integers(0, days // 4, (*stated.shape[:2], 1)))
    level = xr.DataArray(list(levels), {"level": list(levels)})
    quantile = level.copy(data=stats.norm.ppf(levels))
    risk = xr.Dataset(
        {
            "returns": returns,
            "value_at_risk": stated * quantile,
            "expected_shortfall": stated
            * (np.exp(-(quantile**2) / 2) / np.sqrt(2 * np.pi) / (1 - level)),
            "pit": xr.apply_ufunc(stats.norm.cdf, -returns / stated),
        }
    )
    sectors = [("banks", "mines", "shops")[number % 3] for number in range(assets)]
    return risk.transpose("model", "level", "asset", "time").assign_coords(
        sector=("asset", sectors)
    )


def shortfall_pvalue(test, days, level, statistic, law):
    """The p-value of a history with this "z2" or "minimally_biased", under forecasts of a law."""
    limit, expected_hits = law.ppf(level), days * (1 - level)
    shortfall = law.expect(lb=limit, conditional=True)
    hits = int((1 - statistic) * expected_hits)
    # Z2 counts the whole loss of a hit, and the other what lies beyond VaR.
    base = 0 if test == "z2" else limit
    loss = base + ((1 - statistic) * shortfall - base) * expected_hits / hits
    variables = {"returns": ("time", -loss * (np.arange(days) < hits)), "value_at_risk": limit}
    risk = xr.Dataset(variables | {"expected_shortfall": shortfall}, {"level": level})
    verdict = pv.backtest(risk, tests=test)
    assert np.isclose(verdict[f"{test}_statistic"], statistic)
    return verdict[f"{test}_pvalue"].item()


def names_of_tests(backtests):
    """The tests that a result of `backtest` holds."""
    return [name.removesuffix("_status") for name in backtests if name.endswith("_status")]


def risk_with_horizons(assets, days, horizons=(1, 10)):
    """A normal random walk, with a `right` model and one that is 40% too `low`, at each horizon."""
    risk = normal_risk(assets, days, {"right": 1.0, "low": 0.6})
    steadying = (
        0.01 * stats.norm.ppf(0.99) / risk.value_at_risk.sel(model="right", level=0.99, drop=True)
    )
    returns = (risk.returns * steadying).assign_attrs(units="1")
    roots = xr.DataArray(np.sqrt(horizons), {"horizon": list(horizons)})
    sums = [returns.rolling(time=span).sum().shift(time=1 - span) for span in horizons[1:]]
    risk = risk.assign(
        returns=returns,
        outcome=xr.concat([returns, *sums], roots.horizon),
        value_at_risk=risk.value_at_risk * steadying * roots,
        expected_shortfall=risk.expected_shortfall * steadying * roots,
    )
    return risk.transpose("model", "level", "horizon", ...).assign_attrs(horizon=list(horizons))
