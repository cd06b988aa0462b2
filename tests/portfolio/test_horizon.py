"""Paths over a horizon, for assets and for books."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import panelvar as pv
from tests.support import panel

STEPS = np.random.default_rng(0).permutation(norm.ppf(np.arange(0.5, 250) / 250)) / 100


@dataclass(frozen=True, kw_only=True)
class Steady(pv.Model):
    """Its scale never responds, so its paths are sums of independent days."""

    last: int = 0
    has_paths: ClassVar[bool] = True

    def scenarios(self, history):
        yield pv.Scenarios(
            losses=-history.returns,
            scale=np.ones(len(history.returns) + 1),
            weights=1.0 * (np.arange(self.window) >= self.window - self.last)
            if self.last
            else None,
            paths=np.copy,
        )


@pytest.mark.parametrize("drift", [-0.0015, 0.0015])
def test_paths_carry_no_drift(drift):
    returns, expected = panel([STEPS + drift]), norm.ppf(0.99) * STEPS.std() * 10
    own = pv.forecast(returns, Steady(), 0.99, horizon=100, paths=10_000)
    assert_allclose(own.next_value_at_risk, expected, rtol=0.05)
    book = pv.portfolio_risk(returns, {"A0": 1}, Steady(), 0.99, horizon=100, paths=10_000)
    assert_allclose(book.next_value_at_risk, -np.expm1(-own.next_value_at_risk))


def test_paths_follow_a_models_weights():
    returns = panel(STEPS * np.repeat([1, 3], 125))
    risk = pv.forecast(returns, Steady(last=125), 0.99, horizon=25)
    assert_allclose(risk.next_value_at_risk, norm.ppf(0.99) * returns[125:].std() * 5, rtol=0.05)


def test_the_standard_error_is_the_spread_over_seeds():
    runs = [
        pv.forecast(panel(STEPS), Steady(), 0.975, horizon=10, paths=2000, seed=seed)
        for seed in range(40)
    ]
    assert runs[0].attrs["paths"] == 2000
    for name in ("next_value_at_risk", "next_expected_shortfall"):
        stated = np.mean([run[f"{name}_standard_error"].item() for run in runs])
        assert_allclose(np.std([run[name].item() for run in runs]), stated, rtol=0.3)
