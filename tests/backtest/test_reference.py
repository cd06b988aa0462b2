"""Against arch and vartests."""

import json

import numpy as np
import pytest
import vartests

import panelvar as pv
from tests.backtest.forecasts import from_hits, normal_risk
from tests.support import shared_file


@pytest.fixture(scope="module")
def reference():
    return json.loads(shared_file("reference/backtests.json").read_text())


def test_sequences(reference):
    for case in reference["sequences"]:
        risk = from_hits(case["n"], case["hit_positions"], case["level"])
        verdict = pv.backtest(risk, tests=["kupiec", "binomial", "duration"])
        expected = {
            "binomial_pvalue": case["binomial_pvalue"]["two_sided"],
            "binomial_greater_pvalue": case["binomial_pvalue"]["greater"],
            "binomial_less_pvalue": case["binomial_pvalue"]["less"],
            **{f"kupiec_{name}": value for name, value in case["kupiec"].items()},
        }
        for name, value in expected.items():
            assert verdict[name].item() == pytest.approx(value, rel=1e-10)
        for name, error in (("statistic", 1e-7), ("pvalue", 1e-7), ("shape", 1e-5)):
            value = case["duration"][name] or np.nan
            assert verdict[f"duration_{name}"].item() == pytest.approx(value, error, nan_ok=True)


@pytest.mark.parametrize("days", [120, 900])
def test_against_vartests(days):
    risk = normal_risk(4, days, {"low": 0.85}, [0.975], seed=days).squeeze()
    verdict = pv.backtest(risk)
    for asset in risk.asset.values:
        one, ours = risk.sel(asset=asset), verdict.sel(asset=asset)
        hits = (-one.returns > one.value_at_risk).values.astype(int)
        theirs = {
            "kupiec": vartests.kupiec_test(hits, 0.975),
            "binomial": vartests.binomial_test(hits, 0.975, alternative="two-sided"),
            "duration": vartests.duration_test(hits),
            "berkowitz_tail": vartests.berkowitz_tail_test(
                one.returns.values, one.value_at_risk.values, 0.975
            ),
        }
        for test, answer in theirs.items():
            assert ours[f"{test}_pvalue"].item() == pytest.approx(answer["p-value"], rel=1e-5)


def test_against_arch():
    arch = pytest.importorskip("arch.univariate.backtest")
    risk = normal_risk(4, 500, {"low": 0.7}, [0.99]).squeeze()
    verdict = pv.backtest(risk)
    for asset in risk.asset.values:
        ours = verdict.sel(asset=asset)
        pair = risk.returns.sel(asset=asset).values, risk.value_at_risk.sel(asset=asset).values
        theirs = {
            "kupiec": arch.kupiec_pof(*pair, 0.01),
            "independence": arch.christoffersen_independence(*pair),
            "conditional_coverage": arch.christoffersen_conditional_coverage(*pair, 0.01),
        }
        for test, answer in theirs.items():
            assert ours[f"{test}_statistic"].item() == pytest.approx(answer.stat, rel=1e-8)
            assert ours[f"{test}_pvalue"].item() == pytest.approx(answer.pval, rel=1e-7)
        light = arch.traffic_light(*pair)
        assert (ours.traffic_light_zone, ours.traffic_light_hits) == (light.zone, light.exceptions)
