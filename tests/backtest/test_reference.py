"""Against published figures, and against arch and vartests."""

import json
from decimal import Decimal

import numpy as np
import pytest
import vartests
import xarray as xr
from scipy import stats

import panelvar as pv
from panelvar._backtest.distribution import anderson_darling_pvalue
from tests.backtest.forecasts import from_hits, normal_risk
from tests.support import shared_file


@pytest.fixture(scope="module")
def reference():
    return json.loads(shared_file("reference/backtests.json").read_text())


def as_printed(figure):
    half_a_digit = 0.5 * 10.0 ** Decimal(repr(figure)).as_tuple().exponent
    return pytest.approx(figure, abs=half_a_digit, rel=1e-9)


def judge(case, test, positions=None, **options):
    positions = range(case["hits"]) if positions is None else positions
    risk = from_hits(case["observations"], positions, case["level"])
    return pv.backtest(risk, tests=test, **options)


def test_published_kupiec(reference):
    for case in reference["published"]["kupiec"]:
        verdict = judge(case, "kupiec")
        assert verdict.kupiec_statistic.item() == as_printed(case["statistic"])
        if case["pvalue"] is not None:
            assert verdict.kupiec_pvalue.item() == as_printed(case["pvalue"])


def test_published_kupiec_regions(reference):
    for days, level, fewest, most in reference["published"]["kupiec_non_rejection"][0]["rows"]:
        returns = -2.0 * (np.arange(days) < np.arange(70)[:, None])
        risk = xr.Dataset({"returns": (("asset", "time"), returns), "value_at_risk": 1.0})
        verdict = pv.backtest(risk.assign_coords(level=level), tests="kupiec")
        passed = np.flatnonzero(verdict.kupiec_pvalue > 0.05)
        assert list(passed) == list(range(fewest or 1, most + 1))


@pytest.mark.parametrize("test", ["independence", "conditional_coverage"])
def test_published_christoffersen(reference, test):
    (case,) = reference["published"][test]
    runs = 5 + 10 * np.arange(case["n01"])
    verdict = judge(case, test, [*runs, *(runs[: case["n11"]] + 1)])
    assert verdict[f"{test}_statistic"].item() == as_printed(case["statistic"])
    assert verdict[f"{test}_pvalue"].item() == as_printed(case["pvalue"])


def test_published_binomial_and_first_failure(reference):
    published = reference["published"]
    (case,) = published["binomial_z"]
    assert judge(case, "binomial").binomial_statistic.item() == as_printed(case["statistic"])
    (case,) = published["binomial_exact"]
    assert judge(case, "binomial").binomial_greater_pvalue.item() == as_printed(case["pvalue"])
    (case,) = published["time_until_first_failure"]
    verdict = judge(case, "first_failure", [case["first_hit_day"] - 1, 900])
    assert verdict.first_failure_statistic.item() == as_printed(case["statistic"])
    assert verdict.first_failure_pvalue.item() == as_printed(case["pvalue"])


def test_published_traffic_light(reference):
    (case,) = reference["published"]["traffic_light"]
    verdict = judge(case, ["traffic_light", "binomial"], window=case["observations"])
    assert verdict.traffic_light_zone == case["zone"]
    assert verdict.traffic_light_probability.item() == as_printed(case["cumulative_probability"])
    assert verdict.binomial_greater_pvalue.item() == as_printed(case["type_1_probability"])
    assert np.isnan(verdict.traffic_light_add_on)
    (table,) = reference["published"]["basel_table"]
    for hits in table["hits"]:
        verdict = judge(table, "traffic_light", range(hits))
        probability = table["cumulative_probability"][hits]
        assert verdict.traffic_light_probability == pytest.approx(probability, abs=5e-5)
        assert verdict.traffic_light_zone == table["zone"][hits]
        assert verdict.traffic_light_add_on == table["plus_factor"][hits]


def test_published_anderson_darling_points(reference):
    table = reference["published"]["anderson_darling"][0]
    pvalues = [anderson_darling_pvalue(point) for point in table["critical_value"]]
    assert pvalues == pytest.approx(table["significance"], abs=2e-5)


def z2_pvalue(days, statistic, law):
    """The p-value of a history with this Z2, under forecasts from this law."""
    limit = law.ppf(0.975)
    shortfall = law.expect(lb=limit, conditional=True)
    total = (1 - statistic) * days * 0.025
    returns = np.zeros(days)
    returns[: int(total)] = -shortfall * total / int(total)
    variables = {"returns": ("time", returns), "value_at_risk": limit}
    risk = xr.Dataset(variables | {"expected_shortfall": shortfall}, {"level": 0.975})
    verdict = pv.backtest(risk, tests="z2")
    assert verdict.z2_statistic == pytest.approx(statistic)
    return verdict.z2_pvalue.item()


def test_published_z2(reference):
    year, normal, student = reference["published"]["acerbi_szekely_z2"]
    # Within three standard errors of 4,999 draws.
    assert z2_pvalue(250, year["critical_value"][0], stats.norm()) == pytest.approx(0.05, abs=0.01)
    for case, law, error in ((normal, stats.norm(), 0.003), (student, stats.t(3), 0.006)):
        pvalue = z2_pvalue(case["observations"], case["statistic"], law)
        assert pvalue == pytest.approx(case["pvalue"], abs=error)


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
