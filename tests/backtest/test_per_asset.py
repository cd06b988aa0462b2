"""What `backtest` takes, and how it meets awkward samples."""

import numpy as np
import pytest
import xarray as xr

import panelvar as pv
from tests.backtest.forecasts import from_hits, names_of_tests, normal_risk

FEW = ["kupiec", "duration"]


@pytest.fixture(scope="module")
def risk():
    return normal_risk(3, 600, ragged=True)


def complete(days, positions):
    """`from_hits`, with ES and PIT."""
    risk = from_hits(days, positions)
    spread = np.random.default_rng(0).random(days)
    pit = np.where(risk.returns < 0, 0.99 + 0.01 * spread, 0.99 * spread)
    return risk.assign(expected_shortfall=1.2 * risk.value_at_risk, pit=("time", pit))


def test_no_hits():
    verdict = pv.backtest(complete(250, []))
    assert verdict.kupiec_statistic == pytest.approx(5.025, abs=5e-4)
    assert verdict.kupiec_pvalue == pytest.approx(0.025, abs=5e-4)
    assert verdict.kupiec_exact_pvalue == pytest.approx(0.095, abs=5e-4)
    assert (verdict.traffic_light_zone, verdict.z2_statistic) == ("green", 1)
    assert verdict.du_escanciano_exact_pvalue == pytest.approx(2 * 0.99**250)
    for test in ("independence", "duration", "first_failure", "dynamic_quantile", "z1"):
        assert verdict[f"{test}_status"] == "too_few_hits"


def test_one_hit_on_the_last_day():
    verdict = pv.backtest(complete(250, [249]))
    assert verdict.independence_status == verdict.duration_status == "too_few_hits"
    assert verdict.conditional_coverage_statistic == pytest.approx(verdict.kupiec_statistic.item())
    assert verdict.first_failure_statistic == verdict.kupiec_statistic


def test_all_hits():
    verdict = pv.backtest(complete(250, range(250)))
    assert verdict.kupiec_statistic == pytest.approx(-500 * np.log(0.01))
    assert (verdict.traffic_light_zone, verdict.frtb_desk_failed) == ("red", 1)
    assert verdict.independence_status == verdict.duration_status == "only_hits"
    assert pv.summarize(verdict).conditional_coverage_rejected == 1
    assert all(not verdict[name] > 0.05 for name in verdict.data_vars if name.endswith("t_pvalue"))


def test_three_days_pass_nothing():
    verdict = pv.backtest(complete(3, []))
    assert verdict.status == verdict.traffic_light_status == "too_few_days"
    assert verdict.kupiec_statistic == pytest.approx(-6 * np.log(0.99))
    summary = pv.summarize(verdict)
    assert summary.kupiec_tested == 0
    assert np.isnan([summary.kupiec_rejected, summary.green_share]).all()
    assert summary.hit_rate_upper > 0.5


@pytest.mark.parametrize("level", [0.5, 0.99, 0.9999])
def test_every_missing_figure_has_a_reason(level):
    rng = np.random.default_rng(1)
    shape = (120, 40)
    hit = rng.random(shape) < rng.choice([0, 0.05, 0.5, 1], (120, 1))
    known = np.arange(40) < rng.choice([0, 1, 2, 3, 12, 25, 40], (120, 1))
    depth = np.where(rng.random((120, 1)) < 0.3, rng.integers(2, size=(120, 1)), rng.random(shape))
    arrays = {
        "returns": np.where(known, -1.0 * hit * (1.5 + depth), np.nan),
        "value_at_risk": np.ones(shape),
        "expected_shortfall": np.ones(shape) * rng.choice([0.5, 1, 2, np.nan], (120, 1)),
        "pit": np.where(hit, level + (1 - level) * depth, level * depth),
    }
    risk = xr.Dataset({n: (("asset", "time"), a) for n, a in arrays.items()}, {"level": level})
    with np.errstate(all="raise", under="ignore"):
        verdict = pv.backtest(risk, tests="all")
    for name in set(names_of_tests(verdict)) - {"traffic_light", "frtb"}:
        pvalues = verdict.get(f"{name}_exact_pvalue", verdict[f"{name}_pvalue"])
        assert (pvalues.notnull() == (verdict[f"{name}_status"] == "ok")).all(), name
        assert not ((pvalues < 0) | (pvalues > 1)).any(), name


def test_gaps_are_counted_and_change_nothing():
    whole = complete(300, [3, 4, 90, 200, 201])
    gapped = whole.assign_coords(time=5 + 2 * np.arange(300)).reindex(time=np.arange(605))
    gapped["returns"][[0, 1, 10, 12, 14]] = -5.0  # with no forecast
    gapped["value_at_risk"][20] = 1.0  # with no return
    gapped["returns"][22], gapped["value_at_risk"][22] = -np.inf, 1.0
    verdict, expected = pv.backtest(gapped), pv.backtest(whole)
    assert (verdict.days_without_forecast, verdict.days_skipped) == (5, 3)
    assert verdict.hit.count() == verdict.pit.count() == 300
    apart = ["hit", "pit", "time", "days_without_forecast", "days_skipped"]
    xr.testing.assert_equal(verdict.drop_vars(apart), expected.drop_vars(apart))


def test_a_loss_equal_to_var_is_no_hit():
    assert pv.backtest(from_hits(9, [3]).assign(value_at_risk=2.0), tests=[]).hits == 0


def test_common_days(risk):
    own, common = (pv.backtest(risk, tests=FEW, common_days=flag) for flag in (False, True))
    masked = risk.where(risk.value_at_risk.notnull().all(["model", "level"]))
    xr.testing.assert_equal(common[["hits", "hit"]], pv.backtest(masked, tests=[])[["hits", "hit"]])
    assert (common.observations + common.days_set_aside == own.observations).all()
    assert common.days_set_aside.any()


def test_a_model_with_no_forecast_is_named(risk):
    risk = risk.assign(value_at_risk=risk.value_at_risk.where(risk.model != "low"))
    with pytest.warns(pv.DataWarning, match="no usable forecast of low"):
        verdict = pv.backtest(risk, tests=FEW, common_days=True)
    expected = ["no_common_days", "no_forecasts", "no_common_days"]
    assert list(verdict.kupiec_status[:, 0, 0]) == expected


def test_years_are_periods(risk):
    yearly = pv.backtest(risk, tests=FEW, by="year").drop_dims("time")
    assert list(yearly.year) == [2001, 2002, 2003]
    for period in (
        {"start": "2002", "end": "2002"},
        {"start": 2002, "end": np.datetime64("2002-12-31")},
    ):
        cut = pv.backtest(risk, tests=FEW, **period).drop_dims("time")
        xr.testing.assert_equal(yearly.sel(year=2002, drop=True), cut)


def test_any_order_and_any_dimensions(risk):
    verdict = pv.backtest(risk, tests=FEW)
    turned = risk.transpose("time", "asset", "level", "model").isel(time=slice(None, None, -1))
    xr.testing.assert_identical(pv.backtest(turned, tests=FEW), verdict)
    for choice in ({"asset": 1}, {"model": 1}, {"level": 1}, {"asset": 1, "model": 0, "level": 0}):
        xr.testing.assert_identical(pv.backtest(risk.isel(choice), tests=FEW), verdict.isel(choice))
    desks = pv.backtest(risk.expand_dims(desk=["x", "y"]), tests=FEW)
    assert desks.hits.dims == ("model", "level", "desk", "asset")
    xr.testing.assert_identical(desks.sel(desk="y", drop=True), verdict)


def test_money_gives_the_same_tests_in_its_own_unit(risk):
    money = risk.assign({n: risk[n] * 2.0**20 for n in risk.data_vars if n != "pit"})
    money["returns"].attrs["units"] = "EUR"
    ours, plain = pv.backtest(money), pv.backtest(risk)
    assert ours.pinball.units == pv.summarize(ours).pinball.units == "EUR"
    pvalues = [name for name in ours.data_vars if name.endswith("pvalue")]
    xr.testing.assert_equal(ours[pvalues], plain[pvalues])


def test_a_seed_moves_simulated_pvalues_only(risk):
    first, second = (pv.backtest(risk, tests=FEW, seed=seed) for seed in (0, 1))
    assert first.kupiec_exact_pvalue.equals(second.kupiec_exact_pvalue)
    assert 0 < abs(first.duration_exact_pvalue - second.duration_exact_pvalue).max() < 0.05


def test_wrong_sign(risk):
    with pytest.raises(pv.InputError, match="VaR of right is negative"):
        pv.backtest(risk.assign(value_at_risk=-risk.value_at_risk))
    one = risk.assign(value_at_risk=risk.value_at_risk * xr.where(risk.asset == "A1", -1, 1))
    with pytest.warns(pv.DataWarning, match="is negative: A1"):
        verdict = pv.backtest(one.chunk(asset=1), tests=FEW).compute()
    assert list(verdict.status[0, 0]) == ["ok", "wrong_sign", "ok"]
    assert verdict.hit.sel(asset="A1").isnull().all()
    with pytest.warns(pv.DataWarning, match="is negative: A1"):
        assert set(pv.breaches(one).asset) == {"A0", "A2"}
    with pytest.warns(pv.DataWarning, match="is negative: A1"):
        assert (pv.compare(one).assets == 2).all()


def test_inputs_that_contradict_each_other_are_not_tested(risk):
    wrong = risk.assign(pit=1 - risk.pit, expected_shortfall=-risk.expected_shortfall)
    verdict = pv.backtest(wrong.sel(model="low"), tests=["z2", "du_escanciano"])
    assert (verdict.z2_status == "es_below_var").all()
    assert (verdict.du_escanciano_status == "invalid_pit").all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: r.returns, {}, "must be an xarray Dataset"),
        (lambda r: r.drop_vars("value_at_risk"), {}, "lack value_at_risk"),
        (lambda r: r.drop_vars("level"), {}, "assign_coords"),
        (lambda r: r.assign_coords(level=[97.5, 99]), {}, "write 0.975"),
        (lambda r: r.isel(asset=[]), {}, "no asset"),
        (lambda r: r.drop_vars("pit"), {"tests": "berkowitz"}, "needs pit"),
        (lambda r: r, {"tests": ["kupeic"]}, "kupiec"),
        (lambda r: r, {"start": "2030"}, "run from 2001-01-02"),
        (lambda r: r, {"end": "03/04/2002"}, "such as 2008"),
        (lambda r: r, {"by": "sector"}, "to summarize"),
        (lambda r: r, {"by": "country"}, "sector, year"),
    ],
)
def test_mistakes_are_explained(risk, change, options, message):
    with pytest.raises(pv.InputError, match=message):
        pv.backtest(change(risk), **options)
