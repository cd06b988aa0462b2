"""The reductions across assets."""

from functools import partial

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from arch.bootstrap import MCS
from scipy import stats

import panelvar as pv
from panelvar._backtest.assessment import assess, assess_briefly
from panelvar._backtest.pooling import confidence_set_pvalues, diebold_mariano, rate_interval
from panelvar._backtest.verdict import verdict_of
from scripts.jump_scores import BIN_STARTS, jump_scores
from tests.backtest.forecasts import normal_risk
from tests.support import computing_nothing, random_returns

FEW = ["traffic_light", "kupiec", "z2"]
JOBS = {
    "backtest": lambda risk: pv.backtest(risk, tests="all", common_days=True),
    "summarize": lambda risk: pv.summarize(pv.backtest(risk, tests=FEW)),
    "grouped": lambda risk: pv.summarize(pv.backtest(risk, tests=FEW, by="year"), by="sector"),
    "compare": pv.compare,
    "compare by year": lambda risk: pv.compare(risk, score="fz0", by="year"),
    "compare by sector": lambda risk: pv.compare(risk, by="sector"),
    "pit_deviation": pv.pit_deviation,
}


@pytest.fixture(scope="module")
def risk():
    return normal_risk(7, 500, {"right": 1, "low": 0.75, "near": 1.01}, ragged=True)


@pytest.fixture(scope="module")
def forecast():
    return pv.forecast(
        random_returns(3, 700), ["hs250", "jumping", pv.Jumping(label="j", window=200)]
    )


@pytest.mark.parametrize("job", JOBS)
def test_lazy_and_the_same_bits_for_any_chunking(risk, job):
    expected = JOBS[job](risk.assign_attrs(look_ahead="Hindsight."))
    assert expected.attrs["look_ahead"] == "Hindsight."
    for chunks in ({"asset": 3, "model": 1, "time": 300}, {"asset": (1, 6)}):
        lazy = risk.chunk(chunks).assign_attrs(look_ahead="Hindsight.")
        if "sector" in expected.dims:
            lazy = lazy.assign_coords(sector=risk.sector)
        with computing_nothing():
            result = JOBS[job](lazy)
        xr.testing.assert_identical(result.compute(), expected)


def test_summary_figures(risk):
    verdict = pv.backtest(risk, tests=FEW)
    summary = pv.summarize(verdict, significance=0.2).sel(model="low", level=0.99)
    verdict = verdict.sel(model="low", level=0.99)
    pvalues = np.sort(verdict.kupiec_exact_pvalue)
    discoveries = np.flatnonzero(pvalues <= 0.2 * np.arange(1, 8) / 7).max() + 1
    interval = rate_interval(
        verdict.hit.sum("asset").values, verdict.hit.count("asset").values, 0.2
    )
    expected = {
        "assets": 7,
        "hit_rate": verdict.hit.mean(),
        "hit_rate_lower": interval[0],
        "hit_rate_upper": interval[1],
        "kupiec_rejected": np.mean(pvalues <= 0.2),
        "kupiec_rejected_fdr": discoveries / 7,
        "yellow_share": (verdict.traffic_light_zone == "yellow").mean(),
        "pinball": verdict.pinball.mean(),
        "fz0": verdict.fz0.mean(),
        "pit_deviation": pv.pit_deviation(verdict).mean(),
    }
    for name, value in expected.items():
        assert summary[name].item() == pytest.approx(float(value)), name
    np.testing.assert_allclose(summary.breach_share, verdict.hit.to_pandas().mean())


def test_false_discovery_control_clears_a_correct_model():
    summary = pv.summarize(pv.backtest(normal_risk(200, 400, {"right": 1}, [0.9]), tests="kupiec"))
    assert summary.kupiec_rejected > 0.02
    assert summary.kupiec_rejected_fdr == 0


def test_a_group_is_its_members_alone(risk):
    mines = risk.isel(asset=risk.sector == "mines")
    yearly = pv.backtest(risk, tests=FEW, by="year")
    grouped = pv.summarize(yearly, by="sector").sel(sector="mines", year=2002, drop=True)
    alone = pv.summarize(pv.backtest(mines, tests=FEW, start="2002"))
    xr.testing.assert_equal(grouped.sel(time="2002"), alone)
    narrowed = pv.summarize(yearly.sel(year=2002, asset=mines.asset)).drop_vars("year")
    xr.testing.assert_equal(narrowed, alone)
    for job in (pv.compare, lambda *a, **k: pv.pit_deviation(*a, **k).to_dataset()):
        by_sector = job(risk, by="sector").sel(sector="mines", drop=True)
        xr.testing.assert_equal(
            *(d.drop_dims("asset", errors="ignore") for d in (by_sector, job(mines)))
        )
        by_year = job(risk, by="year").sel(year=2002, drop=True)
        xr.testing.assert_equal(by_year, job(risk, start="2002"))


def test_assets_with_no_sector_are_a_group(risk):
    sectors = np.array(["a", None, "a", np.nan, "", "b", "b"], object)
    verdict = pv.backtest(risk.assign_coords(sector=("asset", sectors)), tests=[])
    assets = pv.summarize(verdict, by="sector").assets[0, 0].to_series()
    assert assets.to_dict() == {"(none)": 3, "a": 2, "b": 2}


def test_summarize_refuses_what_would_mislead(risk):
    verdict = pv.backtest(risk, tests=[])
    with pytest.raises(pv.InputError, match="result of backtest"):
        pv.summarize(risk)
    with pytest.raises(pv.InputError, match="start="):
        pv.summarize(verdict.sel(time="2002"))
    with pytest.raises(pv.InputError, match=r"backtest\(risk, by='year'\)"):
        pv.summarize(verdict, by="year")


def test_pit_deviation_is_the_papers(risk):
    pit = risk.pit.where(risk.pit.notnull().all("model"))
    points = xr.DataArray(np.arange(1, 100) / 100, {"percentile": np.arange(1, 100)})
    expected = abs((pit <= points).sum("time") / pit.count("time") - points).mean("asset")
    xr.testing.assert_allclose(pv.pit_deviation(risk), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("score", ["pinball", "fz0"])
def test_models_are_compared_on_common_days(risk, score):
    means = pv.backtest(risk, tests=[], common_days=True)[score]
    base = means.sel(model="near", drop=True)
    ratios = means / base if score == "pinball" else np.exp(means - base)
    comparison = pv.compare(risk, benchmark="near", score=score)
    xr.testing.assert_allclose(comparison.asset_score_ratio, ratios)
    xr.testing.assert_allclose(comparison.score_ratio, ratios.median("asset"))
    xr.testing.assert_allclose(comparison.share_won, (ratios < 1).mean("asset"))
    low = comparison.sel(model="low")
    assert (low.diebold_mariano_statistic > 2).all()
    assert not low.in_confidence_set.any()
    assert comparison.diebold_mariano_pvalue.sel(model="near").isnull().all()


def test_copies_of_an_asset_are_no_further_evidence(risk):
    alone = pv.compare(risk.isel(asset=0))
    copies = risk.isel(asset=[0] * 20).assign_coords(asset=np.arange(20))
    for name in ("returns", "value_at_risk"):
        copies[name] = copies[name] * (1 + copies.asset)
    expected = alone.asset_diebold_mariano_statistic
    np.testing.assert_allclose(pv.compare(copies).diebold_mariano_statistic, expected, rtol=1e-4)


def test_diebold_mariano_by_its_formula():
    differences = np.random.default_rng(0).normal(0.1, 1, 400)
    cosines = np.cos(np.pi * np.arange(1, 16)[:, None] * (np.arange(400) + 0.5) / 400)
    variance = np.mean((np.sqrt(2 / 400) * cosines @ differences) ** 2)
    statistic = differences.mean() / np.sqrt(variance / 400)
    assert diebold_mariano(differences) == pytest.approx((statistic, 2 * stats.t.sf(statistic, 15)))


def test_confidence_set_is_archs():
    losses = np.random.default_rng(3).normal([0, 0.05, 0.1, 0.3], 1, (1000, 4))
    theirs = MCS(losses, 0.05, reps=2000, block_size=20, bootstrap="circular", seed=0)
    theirs.compute()
    ours = confidence_set_pvalues(losses.T.copy(), np.ones(1000, int), seed=0)
    assert ours == pytest.approx(theirs.pvalues.sort_index().to_numpy().ravel(), abs=0.04)


def test_a_set_of_two_is_the_pairs_test(risk):
    pair = pv.compare(risk.sel(model=["right", "near"]))
    expected = pair.diebold_mariano_pvalue.sel(model="near")
    np.testing.assert_allclose(pair.confidence_set_pvalue.min("model"), expected)


def test_equal_models_tie(risk):
    twins = risk.sel(model=["low", "right", "right"]).assign_coords(model=["a", "b", "c"])
    assert (pv.compare(twins).confidence_set_pvalue[1:] == 1).all()


def test_a_model_with_no_forecast_is_named_and_then_left_out(risk):
    idle = risk.assign(value_at_risk=risk.value_at_risk.where(risk.model != "right"))
    with pytest.warns(pv.DataWarning, match="no usable forecast of right"):
        status = pv.compare(idle.chunk(asset=3)).status.values[:, 0]
    assert list(status) == ["no_forecasts", "no_common_days", "no_common_days"]
    for common_days in (False, True):
        assessment = assess(idle, common_days=common_days)
        assert assessment.left_out == ("right",)
        assert list(assessment.summary.assets.sel(model=["right", "low"], level=0.99)) == [0, 7]
        expected = pv.compare(risk.drop_sel(model="right")).drop_dims("asset")
        xr.testing.assert_identical(assessment.comparison.drop_dims("asset"), expected)


def test_the_brief_assessment_has_the_lead_level_alone_and_the_same_verdict(risk):
    brief = assess_briefly(risk)
    assert brief.summary.level.values.tolist() == [0.99]
    assert verdict_of(brief) == verdict_of(assess(risk))


@pytest.mark.parametrize("common_days", [False, True])
def test_models_that_are_idle_in_some_chunks_only_are_judged_as_in_one(risk, common_days):
    number = risk.asset.copy(data=np.arange(7))
    is_idle = (risk.model == "right") | (risk.model == "low") & (number < 2)
    is_idle = is_idle | (risk.model == "near") & (number > 4)
    risk = risk.assign(value_at_risk=risk.value_at_risk.where(~is_idle))
    whole, chunked = (assess(data, common_days=common_days) for data in (risk, risk.chunk(asset=1)))
    expected = pv.compare(risk.drop_sel(model="right"))
    own_tests = [name for name in expected if name.startswith("asset_diebold")]
    xr.testing.assert_identical(*(own.drop_vars(own_tests) for own in (whole.comparison, expected)))
    assert whole.comparison.assets.max() == 3
    for part in ("summary", "comparison", "backtests"):
        xr.testing.assert_identical(getattr(chunked, part), getattr(whole, part))


@pytest.mark.parametrize(("idle", "passes"), [([], 1), (["right"], 2), (["right", "low"], 1)])
def test_a_verdict_reads_the_chunks_again_only_to_rank_without_an_idle_model(risk, idle, passes):
    risk = risk.assign_coords(asset=["total", *"abcdef"], parent=("asset", ["", *["total"] * 6]))
    risk = risk.assign(value_at_risk=risk.value_at_risk.where(~risk.model.isin(idle)))
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    lazy = risk.chunk(asset=3)
    limits = lazy.value_at_risk.data
    lazy["value_at_risk"].data = limits.map_blocks(read, meta=limits._meta)
    with dask.config.set(scheduler="sync"):
        calibration = pv.verdict(lazy).calibration
    assert [name for name, found in calibration.items() if found == "no_forecasts"] == idle
    assert len(reads) == 3 * passes


def test_breaches(forecast):
    forecast = forecast.assign_coords(sector=("asset", ["x", "y", "z"]))
    table = pv.breaches(forecast, start="2001-06")
    pd.testing.assert_frame_equal(pv.breaches(forecast.chunk(asset=2), start="2001-06"), table)
    assert len(table) == pv.backtest(forecast, tests=[], start="2001-06").hits.sum()
    cells = {dim: xr.DataArray(table[dim].to_numpy(), dims="row") for dim in forecast.dims}
    found = forecast.sel(cells)
    assert list(table.excess) == list(-found.returns.values - found.value_at_risk.values)
    assert list(table.sector) == list(found.sector.values)
    own = (table.model != "hs250").to_numpy()
    assert list(table.jump[own]) == list(found.jump.values[own])
    lent = table[~own & (table.jump_model == "jumping")]
    flags = forecast.jump.sel(model="jumping").to_series()
    assert list(lent.jump) == list(flags[list(zip(lent.asset, lent.time, strict=True))])
    assert lent.jump.any()
    assert table.jump[table.jump_model.isna()].isna().all()


def test_no_breaches_is_an_empty_table(risk):
    table = pv.breaches(risk.assign(value_at_risk=risk.value_at_risk * 99))
    assert table.empty
    assert list(table) == list(pv.breaches(risk))


def test_jump_scores(forecast):
    options = {"flags_of": "jumping", "models": ["jumping", "j"]}
    scores = jump_scores(forecast, **options)
    xr.testing.assert_identical(jump_scores(forecast.chunk(asset=2), **options).compute(), scores)
    days = forecast.jump_probability.sel(model=["jumping", "j"]).to_series().unstack("model")
    days = days.assign(jump=forecast.jump.sel(model="jumping").to_series()).dropna()
    ours = scores.sel(model="j")
    assert ours.brier.item() == pytest.approx(((days.j - days.jump) ** 2).mean(), abs=1e-9)
    bins = days.groupby(pd.cut(days.j, [*BIN_STARTS, 2], right=False), observed=False)
    np.testing.assert_allclose(ours.bin_jump_rate, bins.jump.mean().astype(float))
    np.testing.assert_allclose(ours.bin_probability, bins.j.mean(), atol=1e-8)


@pytest.mark.parametrize("name", ["hits", "hit_rate", "pinball", "asset_score"])
def test_a_coordinate_with_the_name_of_a_figure_does_not_replace_it(risk, name):
    labelled = risk.assign_coords({name: ("asset", np.arange(7.0))})
    for job in (partial(pv.backtest, tests="kupiec"), pv.compare):
        found, expected = job(labelled), job(risk)
        assert found.data_vars.keys() == expected.data_vars.keys()
        assert all(found[figure].variable.equals(expected[figure].variable) for figure in expected)
    assert pv.verdict(labelled) == pv.verdict(risk)
