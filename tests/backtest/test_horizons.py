"""Backtests of forecasts for several days, whose periods overlap."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import panelvar as pv
from panelvar._backtest.pooling import long_run_variance
from panelvar._cli.main import main
from tests.backtest.forecasts import names_of_tests, normal_risk, risk_with_horizons

ONE_DAY_ONLY = {
    "traffic_light",
    "frtb",
    "du_escanciano",
    "du_escanciano_conditional",
    "berkowitz",
    "berkowitz_tail",
    "uniformity",
}


@pytest.fixture(scope="module")
def risk():
    return risk_with_horizons(assets=4, days=1500)


def with_hits(days, positions, horizon=10):
    outcome = np.zeros(days)
    outcome[list(positions)] = -2
    variables = {"outcome": ("time", outcome), "value_at_risk": 1.0}
    return xr.Dataset(variables, {"level": 0.99, "horizon": horizon})


def test_a_longer_horizon_is_judged_against_its_outcome(risk):
    ten = risk.sel(horizon=10)
    tested, listed = pv.backtest(ten), pv.breaches(ten)
    hits = (-ten.outcome > ten.value_at_risk).sum("time").transpose(*tested.hits.dims)
    np.testing.assert_array_equal(tested.hits, hits)
    assert (tested.observations == 1500 - 9).all()
    assert (tested.days_without_forecast == 0).all()
    assert len(listed) == hits.sum()
    first = listed.iloc[0]
    assert first["loss"] == -ten.outcome.sel(asset=first["asset"], time=first["time"])
    assert set(listed["horizon"]) == {10}
    for result in (tested, pv.summarize(tested), pv.compare(ten), listed):
        assert result.attrs["horizon"] == 10
    found = pv.verdict(ten)
    assert (found.horizon, found.model, found.calibration["low"]) == (10, "right", "too_many_hits")
    assert found.reason.startswith("At 99% over 10 days, ")


def test_the_horizon_of_one_day_gives_the_bits_of_a_result_without_horizons(risk):
    one = risk.sel(horizon=1)
    plain = one.drop_vars(["outcome", "horizon"]).drop_attrs(deep=False)
    for function in (pv.backtest, pv.compare, lambda data: pv.summarize(pv.backtest(data))):
        xr.testing.assert_equal(function(one).drop_vars("horizon"), function(plain))
    assert pv.verdict(one) == pv.verdict(plain) == pv.verdict(one.drop_vars("returns"))


def test_rules_and_pits_of_one_day_are_left_out_with_their_reason(risk):
    tested = pv.backtest(risk.sel(horizon=10), tests="all")
    statuses = {name: tested[f"{name}_status"] for name in names_of_tests(tested)}
    assert {n for n, status in statuses.items() if (status == "one_day_only").all()} == ONE_DAY_ONLY
    assert tested.frtb_desk_failed.isnull().all()
    assert not {"pit", "rolling_zone"} & set(tested)
    assert "pit_deviation" not in pv.summarize(tested)
    with pytest.raises(pv.InputError, match="one-day VaR alone"):
        pv.backtest(risk.sel(horizon=10), tests="rolling_traffic_light")
    with pytest.raises(pv.InputError, match="PITs are of one day"):
        pv.pit_deviation(risk.sel(horizon=10))
    assert pv.pit_deviation(risk).attrs["horizon"] == 1


@pytest.mark.parametrize(
    "function",
    [
        pv.backtest,
        pv.compare,
        pv.verdict,
        pv.breaches,
        lambda risk: pv.plot.value_at_risk(risk, asset="A0", model="low"),
        lambda risk: pv.plot.universe(risk, model="low"),
        lambda risk: pv.plot.comparison(risk),
    ],
)
def test_a_horizon_is_never_guessed(risk, function):
    unclear = {
        r"choose one, as with \.sel\(horizon=10\)": risk,
        "without drop=True": risk.sel(horizon=10, drop=True),
        "do not say how many days": risk.sel(horizon=10, drop=True).drop_vars("outcome"),
        "judged against `outcome`": risk.sel(horizon=10).drop_vars("outcome"),
    }
    for message, forecasts in unclear.items():
        with pytest.raises(pv.InputError, match=message):
            function(forecasts)


def test_a_label_of_the_assets_is_no_horizon():
    risk = normal_risk(2, 300)
    labelled = risk.assign_coords(horizon=("asset", [10, 60]))
    xr.testing.assert_equal(pv.backtest(labelled).drop_vars("horizon"), pv.backtest(risk))
    assert set(pv.breaches(labelled)["horizon"]) == {10, 60}


def test_whole_runs_count_as_one_hit_each():
    runs = [start + day for start in (100, 300, 500, 700) for day in range(10)]
    tested = pv.backtest(with_hits(3000, runs), tests=["binomial", "kupiec"])
    law = stats.binom(300, 0.01)
    assert tested.binomial_greater_pvalue == pytest.approx(law.sf(3))
    assert tested.binomial_less_pvalue == pytest.approx(law.cdf(4))
    assert tested.kupiec_pvalue == pytest.approx(2 * law.sf(4) + law.pmf(4))
    bunched, scattered = (
        pv.backtest(with_hits(1000, hits), tests="kupiec") for hits in (runs, range(0, 1000, 25))
    )
    assert scattered.kupiec_pvalue < bunched.kupiec_pvalue / 100


def test_a_tail_that_no_sample_can_reach_is_not_added():
    runs = [start + day for start in (100, 300, 500) for day in range(10)]
    law = stats.binom(100, 0.01)
    tail = law.sf(3) + law.pmf(3) / 2
    assert tail < law.pmf(0) / 2
    assert pv.backtest(with_hits(1000, runs), tests="kupiec").kupiec_pvalue == pytest.approx(tail)
    assert pv.backtest(with_hits(1000, []), tests="kupiec").kupiec_pvalue == pytest.approx(
        0.99**100
    )


def test_other_tests_join_those_of_periods_that_do_not_overlap(risk):
    ten = risk.sel(horizon=10, model="low", level=0.975, asset="A0").dropna("time")
    as_one_day = ten.drop_vars(["returns", "horizon", "pit"]).rename(outcome="returns")
    as_one_day.attrs = {}
    parts = [pv.backtest(as_one_day.isel(time=slice(first, None, 10))) for first in range(10)]
    tested = pv.backtest(ten)
    for name in ("conditional_coverage_exact", "dynamic_quantile_exact", "duration_exact", "z2"):
        pvalues = [part[f"{name}_pvalue"].fillna(1).item() for part in parts]
        simes = stats.false_discovery_control(pvalues).min()
        assert tested[f"{name}_pvalue"] == pytest.approx(simes)
        assert tested[f"{name.removesuffix('_exact')}_pvalue"] == pytest.approx(simes)


def test_a_subsample_that_cannot_be_tested_counts_as_a_pass():
    alone = pv.backtest(with_hits(100, [40, 41], horizon=1), tests="independence")
    tested = pv.backtest(with_hits(1000, [400, 410]), tests="independence")
    assert tested.independence_pvalue == pytest.approx(10 * alone.independence_exact_pvalue.item())


def test_the_long_run_variance_spans_the_overlap():
    noise = np.random.default_rng(0).standard_normal((400, 259))
    sums = np.lib.stride_tricks.sliding_window_view(noise, 20, axis=1).sum(axis=-1)
    variances, freedoms = zip(*(long_run_variance(own, 20) for own in sums), strict=True)
    assert set(freedoms) == {240 // 60}
    assert np.mean(variances) == pytest.approx(sums.sum(axis=1).var(), rel=0.2)


def test_a_sample_that_was_spared_a_run_is_not_called_too_cautious():
    scattered = with_hits(2500, range(100, 2500, 301))
    assert pv.verdict(scattered).calibration == {"the model": "sound"}
    assert pv.verdict(scattered.assign_coords(horizon=1)).calibration["the model"] == "too_few_hits"


def test_periods_that_do_not_overlap_get_the_ordinary_tests(risk):
    apart = risk.sel(horizon=10).isel(time=slice(None, None, 10))
    as_one_day = apart.drop_vars(["returns", "horizon"]).rename(outcome="returns").drop_attrs()
    tested = pv.backtest(apart)
    np.testing.assert_array_equal(tested.kupiec_pvalue, pv.backtest(as_one_day).kupiec_pvalue)
    assert (tested.traffic_light_status == "one_day_only").all()
    weekly = risk.sel(horizon=10).isel(time=slice(None, None, 5))
    assert pv.backtest(weekly, tests=[]).attrs["overlap"] == 2


def test_a_short_sample_can_condemn_and_cannot_clear(risk):
    short = risk.sel(horizon=10).isel(time=slice(100))
    assert pv.verdict(short).reason.endswith(
        "under 120 days in common, too few to choose among them."
    )
    assert pv.verdict(with_hits(250, [])).decision == "undecided"
    assert pv.backtest(with_hits(250, [])).status == "too_few_days"
    found = pv.verdict(with_hits(250, range(0, 250, 3)))
    assert set(found.calibration.values()) == {"too_many_hits"}
    assert pv.backtest(with_hits(3, [1])).hits == 1


@pytest.mark.parametrize("score", ["pinball", "fz0"])
def test_a_calm_year_does_not_crown_the_lowest_var(risk, score):
    calm = risk.sel(horizon=10).isel(time=slice(250))
    calm = calm.assign(outcome=calm.outcome / 10)
    compared = pv.compare(calm, score=score)
    assert (compared.pooled_score_ratio.sel(model="low") < 0.8).all()
    assert (compared.in_confidence_set == 1).all()
    assert (compared.asset_diebold_mariano_pvalue.sel(model="low") > 0.05).all()


def test_an_asset_that_was_spared_weighs_no_more_than_another():
    pair = xr.concat([with_hits(1000, []), with_hits(1000, range(20))], "asset", data_vars="all")
    compared = pv.compare(pair.assign(value_at_risk=("model", [1.0, 0.5])))
    high, low = compared.asset_score.sum("asset").values
    assert compared.pooled_score_ratio[1] == pytest.approx(low / high)


@pytest.mark.parametrize("by", [None, "year", "sector"])
def test_any_chunking_gives_the_same_bits(risk, by):
    ten = risk.sel(horizon=10)
    lazy = pv.compare(ten.chunk(asset=3), by=by)
    assert lazy.confidence_set_pvalue.chunks
    xr.testing.assert_identical(lazy.compute(), pv.compare(ten, by=by))
    period, group = (by, None) if by == "year" else (None, by)
    eager, lazy = (
        pv.summarize(pv.backtest(data, tests="conditional_coverage", by=period), by=group)
        for data in (ten, ten.chunk(asset=1))
    )
    xr.testing.assert_identical(lazy.compute(), eager)


def test_plots_show_the_outcome_and_name_the_horizon(risk):
    ten = risk.sel(horizon=10)
    ax = pv.plot.value_at_risk(ten, asset="A0", model="low")
    hits = pv.backtest(ten, tests=[]).hits.sel(asset="A0", model="low", level=0.99).item()
    assert ax.get_title("left") == "A0, low: 99% 10-day risk"
    assert f"breaches: {hits} in 1,491 days" in [t.get_text() for t in ax.get_legend().get_texts()]
    assert "the 99% 10-day VaR" in pv.plot.universe(ten, model="low").get_title("left")
    assert "99% 10-day pinball" in pv.plot.comparison(ten).get_title("left")


def test_the_command_says_which_horizon_it_judged(tmp_path, capsys):
    returns = pv.simulate.market(assets=2, days=900, seed=1)["returns"]
    risk = pv.forecast(returns, ["hs250", "ewma"], [0.99], horizon=[1, 10])
    pv.save(risk, tmp_path / "both.nc")
    words = ["backtest", str(tmp_path / "both.nc")]
    assert main(words) == 0
    out, err = capsys.readouterr()
    assert "one-day VaR was exceeded" in out
    assert "has the horizons 1 and 10" in err
    assert main([*words, "--horizon", "10", "-o", str(tmp_path / "out.json")]) == 0
    out = " ".join(capsys.readouterr().out.split())
    assert "10-day VaR was exceeded" in out
    assert "are for one-day forecasts, and are left out" in out
    assert str(pv.verdict(risk.sel(horizon=10))) in out
    written = json.loads((tmp_path / "out.json").read_text())
    assert written["horizon"] == written["verdict"]["horizon"] == 10
    for days in (1, 10):
        assert main([*words, "--horizon", str(days), "--table", "summary"]) == 0
        assert set(pd.read_csv(io.StringIO(capsys.readouterr().out))["horizon"]) == {days}
    assert main([*words, "--horizon", "20"]) == 1
    assert "only of one-day and 10-day forecasts" in capsys.readouterr().err


def test_a_figure_for_tomorrow_alone_is_said_to_be_untested(tmp_path, capsys):
    returns = pv.simulate.market(assets=2, days=600, seed=1)["returns"]
    risk = pv.forecast(returns, ["hs250"], [0.99], horizon=10)
    found = pv.verdict(risk)
    assert found.horizon == pv.backtest(risk, tests=[]).attrs["horizon"] == 1
    assert "This judges the one-day VaR: the 10-day" in found.caveats["untested_horizon"]
    pv.save(risk, tmp_path / "ten.nc")
    assert main(["backtest", str(tmp_path / "ten.nc"), "--tests", "kupiec"]) == 0
    assert found.caveats["untested_horizon"] in " ".join(capsys.readouterr().out.split())
    assert main(["backtest", str(tmp_path / "ten.nc"), "--horizon", "10"]) == 1
    assert "run again with --horizon 1,10" in capsys.readouterr().err


@pytest.fixture
def read(tmp_path):
    def read_table(table, **options):
        table.to_csv(tmp_path / "desk.csv", index=False)
        return pv.read_forecasts(tmp_path / "desk.csv", unit="log", **options)

    return read_table


@pytest.fixture
def table(risk):
    own = risk.sel(model="right", level=0.99).isel(time=slice(300), asset=[0, 1])
    rows = own[["outcome", "value_at_risk"]].reset_coords(drop=True).to_dataframe().reset_index()
    return rows.rename(columns={"time": "date", "outcome": "pnl", "value_at_risk": "VaR 99"})


def test_a_table_of_several_horizons_comes_back(risk, read):
    part = risk.drop_vars("sector").isel(time=slice(100), asset=[0, 1])
    rows = part.to_dataframe().reset_index().rename(columns={"time": "date"})
    xr.testing.assert_allclose(read(rows), part, rtol=1e-12)


@pytest.mark.parametrize("written", ["{}", "{}d", "{} days", "{}-Day", "{}.0"])
def test_a_column_of_horizons_is_honoured(risk, table, read, written):
    table["Horizon (days)"] = table.pop("horizon").map(written.format)
    found = pv.backtest(read(table).sel(horizon=10), tests="kupiec").squeeze()
    own = risk.sel(model="right", level=0.99, horizon=10).isel(time=slice(300), asset=[0, 1])
    np.testing.assert_array_equal(found.kupiec_pvalue, pv.backtest(own).kupiec_pvalue)


def test_a_table_of_one_horizon_needs_no_choice(table, read):
    one, ten = (table[table["horizon"] == days] for days in (1, 10))
    xr.testing.assert_identical(read(one), read(one.drop(columns="horizon")))
    assert pv.verdict(read(ten)).horizon == 10
    in_headers = ten.drop(columns="horizon").rename(columns={"VaR 99": "10d VaR 99"})
    xr.testing.assert_identical(read(in_headers), read(ten))
    wide = one.drop(columns="horizon").assign(
        **{"10d P&L": ten["pnl"].to_numpy(), "VaR 99 10d": ten["VaR 99"].to_numpy()}
    )
    xr.testing.assert_identical(read(wide), read(one))
    xr.testing.assert_identical(read(wide, var_column="VaR 99 10d"), read(ten))
    xr.testing.assert_identical(read(wide, horizon=10), read(ten))
    for header in ("VaR 99 10bd", "10 business day VaR 99"):
        spelled = in_headers.rename(columns={"10d VaR 99": header})
        xr.testing.assert_identical(read(spelled), read(ten))
    with pytest.raises(pv.InputError, match="the horizon 10, not 20"):
        read(ten, horizon=20)


def test_overlapping_pnl_is_not_taken_for_that_of_single_days(table, read):
    ten = table[table["horizon"] == 10]
    unstated = ten.drop(columns="horizon")
    with pytest.raises(pv.InputError, match=r"seems to span 10 of its dates.*--horizon DAYS"):
        read(unstated)
    xr.testing.assert_identical(read(unstated, horizon=10), read(ten))
    assert "horizon" not in read(unstated, horizon=1).coords
    one = table[table["horizon"] == 1].drop(columns="horizon")
    smooth = one.groupby("asset")["pnl"].transform(lambda pnl: 3 * pnl.ewm(alpha=0.1).mean())
    waves = 0.01 * np.sin(np.arange(len(one)) / 7)
    for pnl in (smooth, waves, 0.01):
        assert "horizon" not in read(one.assign(pnl=pnl)).coords


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda t: t.query("horizon == 1").assign(horizon=10), "seems to be that of single days"),
        (lambda t: t.replace({"horizon": {10: "2W"}}), "such as 10 or 10d; got '2W'"),
        (lambda t: t.replace({"horizon": {10: 0}}), "a horizon is a number of days"),
        (lambda t: t.rename(columns={"VaR 99": "1-day VaR 99"}), "not the 1 of the VaR's header"),
        (lambda t: t.rename(columns={"pnl": "1d pnl"}), "does not span the days"),
    ],
)
def test_a_table_whose_horizons_cannot_be_right_is_refused(table, read, slip, message):
    with pytest.raises(pv.InputError, match=message):
        read(slip(table))


def test_two_spellings_of_a_desk_are_pointed_out(table, read):
    table.loc[0, "asset"] = "a0"
    with pytest.warns(pv.DataWarning, match="'a0', 'A0' count as different assets"):
        read(table)
