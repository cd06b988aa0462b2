"""Each statistic against a slow, obvious version, and each exact p-value against a full count."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import xlogy

import panelvar as pv
from panelvar._backtest.distribution import anderson_darling_pvalue
from tests.backtest.forecasts import from_hits, normal_risk

LEVEL, RATE = 0.9, 0.1


@pytest.fixture(scope="module", params=range(4))
def case(request):
    """A ragged series with many hits, some at either end, its judged days, and its verdict."""
    risk = normal_risk(1, 400, {"low": 0.8}, [LEVEL], request.param, ragged=True).squeeze()
    judged = risk.time[(risk.returns + risk.value_at_risk).notnull()]
    for day in judged[[request.param, -1 - request.param]]:
        risk["returns"].loc[day], risk["pit"].loc[day] = -0.05, 0.999
    days = risk.to_dataframe().dropna().assign(loss=lambda days: -days.returns)
    days = days.rename(columns={"value_at_risk": "v", "expected_shortfall": "e"})
    days["hit"] = (days.loss > days.v).astype(float)
    return days, pv.backtest(risk, tests="all", window=100)


def test_counts_and_scores(case):
    days, verdict = case
    excess = (days.loss - days.v)[days.hit == 1]
    fz0 = days.hit * (days.loss - days.v) / (RATE * days.e) + days.v / days.e + np.log(days.e) - 1
    expected = {
        "observations": len(days),
        "hits": len(excess),
        "expected_hits": len(days) * RATE,
        "hit_rate": days.hit.mean(),
        "mean_excess": excess.mean(),
        "largest_excess": excess.max(),
        "pinball": ((days.loss - days.v) * (days.hit - RATE)).mean(),
        "fz0": fz0.mean(),
    }
    assert {name: verdict[name].item() for name in expected} == pytest.approx(expected, rel=1e-12)
    assert verdict.hit.to_series().dropna().equals(days.hit)


@pytest.mark.parametrize("seed", range(4))
def test_rolling_traffic_light(seed):
    risk = normal_risk(1, 400, {"low": 0.8}, [LEVEL], seed, ragged=True).squeeze()
    verdict = pv.backtest(risk, tests=["traffic_light", "rolling_traffic_light"], window=100)
    days = risk.to_dataframe()[["returns", "value_at_risk"]].dropna(how="all")
    days = days[days.dropna().index[0] : days.returns.last_valid_index()]
    hits = (-days.returns > days.value_at_risk).rolling(100).sum().dropna()
    exceptions = hits + days.isna().any(axis=1).rolling(100).sum().dropna()
    probability = stats.binom.cdf(exceptions, 100, RATE)
    assert verdict.rolling_hits.to_series().dropna().equals(hits)
    assert verdict.traffic_light_exceptions == exceptions.iloc[-1]
    assert verdict.rolling_probability.dropna("time").values == pytest.approx(probability)
    zones = (probability >= 0.95) * 1 + (probability >= 0.9999)
    assert list(verdict.rolling_zone.dropna("time")) == list(zones)
    assert verdict.traffic_light_hits == hits.iloc[-1]


@pytest.mark.parametrize("constant", [False, True])
def test_dynamic_quantile(case, constant):
    days, verdict = case
    if constant:
        risk = from_hits(len(days), np.flatnonzero(days.hit), LEVEL)
        verdict = pv.backtest(risk, tests="dynamic_quantile")
    centred = days.hit - RATE
    columns = [days.v**0, *([] if constant else [days.v]), *(centred.shift(k) for k in range(1, 5))]
    design, target = np.column_stack(columns)[4:], centred.to_numpy()[4:]
    fitted = design @ np.linalg.lstsq(design, target)[0]
    statistic = fitted @ fitted / (RATE * LEVEL)
    assert verdict.dynamic_quantile_statistic == pytest.approx(statistic, rel=1e-9)
    assert verdict.dynamic_quantile_pvalue == pytest.approx(stats.chi2.sf(statistic, len(columns)))


def test_acerbi_szekely(case):
    days, verdict = case
    beyond = (days.loss * days.hit / days.e).sum()
    realised = days.v + (days.loss - days.v) * days.hit / RATE
    assert verdict.z1_statistic == pytest.approx(1 - beyond / days.hit.sum())
    assert verdict.z2_statistic == pytest.approx(1 - beyond / (len(days) * RATE))
    assert verdict.minimally_biased_statistic == pytest.approx((1 - realised / days.e).mean())


def test_mcneil_frey(case):
    days, verdict = case
    residuals = (days.loss / days.e - 1)[days.hit == 1].to_numpy()
    statistic = stats.ttest_1samp(residuals, 0).statistic
    drawn = np.random.default_rng(0).choice(residuals - residuals.mean(), (4000, len(residuals)))
    pvalue = np.mean(stats.ttest_1samp(drawn, 0, axis=1).statistic >= statistic)
    assert verdict.mcneil_frey_statistic == pytest.approx(statistic)
    assert verdict.mcneil_frey_pvalue == pytest.approx(pvalue, abs=0.02)


def test_du_escanciano(case):
    days, verdict = case
    centred = np.maximum(days.pit.to_numpy() - LEVEL, 0) / RATE - RATE / 2
    count = len(centred)
    statistic = centred.mean() * np.sqrt(count / (RATE * (1 / 3 - RATE / 4)))
    covariances = np.array([np.mean(centred[k:] * centred[: count - k]) for k in range(6)])
    portmanteau = count * np.sum((covariances[1:] / covariances[0]) ** 2)
    assert verdict.du_escanciano_statistic == pytest.approx(statistic)
    assert verdict.du_escanciano_pvalue == pytest.approx(2 * stats.norm.sf(abs(statistic)))
    assert verdict.du_escanciano_conditional_statistic == pytest.approx(portmanteau)
    assert verdict.du_escanciano_conditional_pvalue == pytest.approx(stats.chi2.sf(portmanteau, 5))


def test_berkowitz(case):
    days, verdict = case
    scores = stats.norm.ppf(days.pit)
    line = stats.linregress(scores[:-1], scores[1:])
    errors = scores[1:] - line.intercept - line.slope * scores[:-1]
    gain = stats.norm.logpdf(errors, scale=errors.std()).sum() - stats.norm.logpdf(scores[1:]).sum()
    assert verdict.berkowitz_statistic == pytest.approx(2 * gain)
    assert verdict.berkowitz_pvalue == pytest.approx(stats.chi2.sf(2 * gain, 3))


def test_berkowitz_tail(case):
    days, verdict = case
    scores, cut = stats.norm.ppf(days.pit), stats.norm.ppf(LEVEL)
    tail, below = scores[scores > cut], np.sum(scores <= cut)
    fitted = stats.norm.fit(stats.CensoredData(tail, left=np.full(below, cut)))

    def likelihood(law):
        return law.logpdf(tail).sum() + below * law.logcdf(cut)

    gain = likelihood(stats.norm(*fitted)) - likelihood(stats.norm())
    assert verdict.berkowitz_tail_statistic == pytest.approx(2 * gain, abs=1e-5)


def test_uniformity(case):
    days, verdict = case
    known = {"loc": 0, "scale": 1}
    fit = stats.goodness_of_fit(stats.uniform, days.pit, known_params=known, n_mc_samples=1)
    assert verdict.uniformity_statistic == pytest.approx(fit.statistic)


def test_the_pieces_of_the_anderson_darling_law_meet():
    for joint in (2, 6):
        before, after = anderson_darling_pvalue(joint - 1e-9), anderson_darling_pvalue(joint)
        assert before == pytest.approx(after, rel=0.01)


@pytest.fixture(scope="module")
def every_history():
    """All histories of 9 days, with their probability and verdict."""
    hits = np.array(list(itertools.product([0, 1], repeat=9)))
    risk = xr.Dataset({"returns": (("asset", "time"), -2.0 * hits), "value_at_risk": 1.0})
    tests = ["binomial", "kupiec", "first_failure", "independence", "conditional_coverage"]
    verdict = pv.backtest(risk.assign_coords(level=0.7), tests=tests).drop_dims("time")
    chance = 0.3 ** hits.sum(axis=1) * 0.7 ** (9 - hits.sum(axis=1))
    return hits, verdict.to_dataframe().assign(chance=chance)


@pytest.mark.parametrize(
    "test", ["kupiec", "first_failure", "independence", "conditional_coverage"]
)
def test_exact_pvalues_count_every_history(every_history, test):
    table = every_history[1].dropna(subset=f"{test}_statistic")
    assert len(table) > 500
    for _, peers in table.groupby("hits") if test == "independence" else [(None, table)]:
        statistics, chance = peers[f"{test}_statistic"].to_numpy(), peers.chance.to_numpy()
        expected = (statistics >= statistics[:, None] - 1e-9) @ chance / chance.sum()
        assert peers[f"{test}_exact_pvalue"].to_numpy() == pytest.approx(expected, rel=1e-9)


def test_markov_ratio_of_every_history(every_history):
    for hits, row in zip(every_history[0], every_history[1].itertuples(), strict=True):
        counts = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / 8
        ratio = 2 * (xlogy(counts, counts) - xlogy(counts, expected)).sum()
        assert row.conditional_coverage_statistic - row.kupiec_statistic == pytest.approx(
            ratio, abs=1e-9
        )


@pytest.mark.parametrize(("days", "level"), [(9, 0.7), (99, 0.99), (250, 0.99), (40, 0.5)])
def test_binomial_is_scipys(days, level):
    returns = -2.0 * (np.arange(days) < np.arange(days + 1)[:, None])
    risk = xr.Dataset({"returns": (("asset", "time"), returns), "value_at_risk": 1.0})
    ours = pv.backtest(risk.assign_coords(level=level), tests="binomial").binomial_pvalue
    theirs = [stats.binomtest(hits, days, round(1 - level, 9)).pvalue for hits in range(days + 1)]
    assert ours.values == pytest.approx(theirs, rel=1e-9, abs=1e-300)


@pytest.mark.parametrize(
    ("hits", "exceeded", "failed"),
    [((30, 12), [0, 0], 0), ((31, 12), [1, 0], 1), ((30, 13), [0, 1], 1)],
)
def test_frtb_limits(hits, exceeded, failed):
    returns = np.zeros(300)
    returns[:50] = -9  # before the last 250 days
    returns[-hits[0] :], returns[-hits[1] :] = -1.5, -3
    limits = xr.DataArray([1.0, 2.0], {"level": [0.975, 0.99]})
    risk = xr.Dataset({"returns": ("time", returns), "value_at_risk": limits})
    verdict = pv.backtest(risk, tests="frtb")
    assert (list(verdict.frtb_exceeded), verdict.frtb_desk_failed) == (exceeded, failed)
    alone = pv.backtest(risk.sel(level=[0.99]), tests="frtb").frtb_desk_failed.item()
    assert alone == 1 if exceeded[1] else pd.isna(alone)
