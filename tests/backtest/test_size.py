"""Small, seeded versions of the simulations behind the tables of docs/evidence/backtests.md."""

import pytest

import panelvar as pv
from scripts.backtest_size import (
    MARKETS,
    comparisons,
    coverage,
    overlapping_rejections,
    pooled_rejections,
    ranking_rejections,
    rejections,
    true_forecasts,
    with_fault,
)
from tests.backtest.forecasts import names_of_tests, normal_risk


@pytest.mark.parametrize(("paths", "days"), [(600, 250), (300, 2500)])
def test_false_alarms(paths, days):
    shares = {test: found["deciding"] for test, found in rejections(paths, days, False).items()}
    assert set(shares) == set(names_of_tests(pv.backtest(normal_risk(1, 30))))
    assert shares.pop("traffic_light") == pytest.approx(0.108, abs=0.05)
    assert shares.pop("frtb") == 0
    assert {test: share for test, share in shares.items() if not 0.004 < share < 0.09} == {}


def test_each_test_finds_its_fault():
    shares = {test: found["deciding"] for test, found in rejections(80, 2500, True).items()}
    assert shares.pop("first_failure") > 0.12  # it looks at one hit alone
    assert {test: share for test, share in shares.items() if share < 0.35} == {}


@pytest.mark.parametrize("days", [250, 2500])
def test_the_pooled_interval_covers(days):
    for _, correlation, slow in MARKETS[1:]:
        ours, binomial = coverage(500, days, correlation, slow)
        assert 0.91 < ours < 0.985
        assert binomial < 0.55


def test_comparisons_of_assets_that_move_together():
    assert max(comparisons(200, 500, handicap=1.0, assets=4)) < 0.09
    assert min(comparisons(50, 2500, handicap=2.0, assets=4)) > 0.7


def test_false_alarms_and_power_on_overlapping_periods():
    alarms = overlapping_rejections(150, 10, 1000, law="normal")
    assert {test: share for test, share in alarms.items() if share > 0.08} == {}
    found = overlapping_rejections(40, 10, 2500, faulty=True)
    assert min(found["kupiec"], found["z1"], found["z2"]) > 0.4


def test_verdicts_and_rankings_on_overlapping_periods():
    risk = true_forecasts((60, 3, 1000), 10, correlation=0.5)
    ranked = ranking_rejections(risk)
    assert ranked.pop("low out") > 0.1
    assert max((pooled_rejections(risk) | ranked).values()) < 0.12
    assert pooled_rejections(with_fault(risk, "very low"))["verdict"] > 0.9
