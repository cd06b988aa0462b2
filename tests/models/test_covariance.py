"""`covariance`, on markets whose covariance is known."""

import os
import subprocess
import sys

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from tests.support import Quality, computing_nothing, panel


def market(assets=40, days=1200, seed=0):
    """Normal returns with a market and four sectors, and their covariance."""
    rng = np.random.default_rng(seed)
    sectors = 0.006 * (np.arange(assets)[:, None] % 4 == np.arange(4))
    loading = np.column_stack([rng.uniform(0.005, 0.012, assets), sectors])
    own = rng.uniform(0.006, 0.015, assets)
    values = loading @ rng.normal(size=(5, days)) + own[:, None] * rng.normal(size=(assets, days))
    return panel(values), loading @ loading.T + np.diag(own**2)


def ragged():
    returns = market(36, 1100)[0]
    returns[0, :1040] = returns[1, 1060:] = returns[2, ::7] = returns[3, :1090] = np.nan
    returns[4], returns[5] = np.nan, 0.0
    return returns


def matrix(returns, **options):
    return pv.covariance(returns, dense=True, **options)["covariance"].values


def on_average(returns, **options):
    """Over ten dates, since each day's scales have an error of their own."""
    return matrix(returns, at=returns["time"][-400::40], **options).mean(axis=0)


def correlation(covariance):
    sigma = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sigma, sigma)


def least_variance(covariance):
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return weights / weights.sum()


@pytest.mark.parametrize("assets", [1, 2, 5, 60])
def test_a_known_covariance_is_found(assets):
    returns, truth = market(assets)
    found = on_average(returns)
    assert np.abs(np.sqrt(np.diag(found) / np.diag(truth)) - 1).mean() < 0.11
    assert np.abs(correlation(found) - correlation(truth)).mean() < 0.05


def test_more_assets_than_days_give_a_good_book_and_an_honest_figure():
    returns, truth = market(300, 200)
    cov = pv.covariance(returns, dense=True)
    found, loading = cov["covariance"].values, cov["loading"].values
    assert_allclose(found, loading @ loading.T + np.diag(cov["specific_variance"]), atol=1e-18)
    assert_array_equal(found, found.T)
    assert np.linalg.eigvalsh(found).min() > 0
    book, best = least_variance(found), least_variance(truth)
    assert np.sqrt(book @ truth @ book / (best @ truth @ best)) < 1.3
    assert np.sqrt(book @ truth @ book / (book @ found @ book)) < 1.2


@pytest.mark.parametrize("horizon", [1, 10])
def test_a_date_knows_nothing_of_itself_or_later(horizon):
    returns, stops = ragged(), [1, 19, 20, 300, 1060, 1085, 1099]
    calendar = pd.DataFrame({"asset": "A7", "date": returns["time"].values[50::62]})
    options = {"market": "auto", "horizon": horizon, "announcements": calendar, "dense": True}
    every = pv.covariance(returns, at=returns["time"][stops], **options)
    for number, stop in enumerate(stops):
        alone = pv.covariance(returns[:, :stop], **options)
        xr.testing.assert_identical(every.isel(time=number, drop=True), alone)


def test_any_chunks_and_scheduler_give_the_same_bits():
    returns = ragged()
    options = {"market": "auto", "at": returns["time"][-2:], "horizon": 5, "dense": True}
    expected = pv.covariance(returns, **options)
    for chunks, scheduler in [({"asset": 1}, "threads"), ({"asset": 7, "time": 99}, "sync")]:
        with computing_nothing():
            lazy = pv.covariance(returns.chunk(chunks), **options)
        with dask.config.set(scheduler=scheduler):
            xr.testing.assert_identical(lazy.compute(), expected)
    by_date = returns.copy(data=np.asfortranarray(returns.values))
    xr.testing.assert_identical(pv.covariance(by_date, **options), expected)


def test_the_threads_of_blas_change_no_bit():
    program = (
        "import hashlib, panelvar as pv; r = pv.simulate.market(assets=300, days=600)['returns'];"
        "print(hashlib.sha256(pv.covariance(r, dense=True).covariance.values.tobytes()).digest())"
    )
    digests = {
        subprocess.check_output(
            [sys.executable, "-c", program], env=os.environ | {"OPENBLAS_NUM_THREADS": threads}
        )
        for threads in "12"
    }
    assert len(digests) == 1


def test_an_asset_without_a_figure_says_why_and_changes_no_other():
    returns = ragged()
    cov = pv.covariance(returns, dense=True)
    statuses = ["ok", "ended", "ok", "too_short", "no_data", "no_sigma", "ok"]
    assert cov["status"].values[:7].tolist() == statuses
    assert cov["quality"].values[[0, 6]].tolist() == [Quality.YOUNG, 0]
    is_ok = (cov["status"] == "ok").values
    assert_array_equal(cov["covariance"].notnull(), np.outer(is_ok, is_ok))
    assert_array_equal(cov["covariance"][is_ok, is_ok], matrix(returns[is_ok]))


def test_an_asset_needs_twenty_returns():
    returns, _ = market(2, 100)
    returns[0, :-19] = returns[1, :-20] = np.nan
    assert pv.covariance(returns)["status"].values.tolist() == ["too_short", "ok"]


def test_a_price_that_has_all_but_stood_still_for_a_year_is_not_taken_for_cash():
    returns, _ = market(4)
    returns[0, -250:] = returns[1, -249:] = 0
    returns[2] *= 1e-160
    cov = pv.covariance(returns)
    assert cov["status"].values.tolist() == ["no_sigma", "ok", "no_sigma", "ok"]
    assert cov["quality"][1] == Quality.STALE
    assert np.isfinite(cov["loading"][[1, 3]]).all()


@pytest.mark.parametrize("young", [10, 45])
@pytest.mark.parametrize("days", [25, 120])
def test_young_assets_do_not_pass_for_diversifiers(young, days):
    returns, truth = market(60)
    whole = correlation(matrix(returns))
    returns[:young, :-days] = np.nan
    found = matrix(returns)
    assert_allclose(correlation(found)[:young, young:].mean(), whole[:young, young:].mean(), 0.25)
    assert_allclose(np.sqrt(np.diag(found) / np.diag(truth))[:young].mean(), 1, 0.15)


def test_a_young_inverse_fund_or_bond_fund_is_not_taken_for_a_stock():
    returns, _ = market(60)
    returns[0], returns[1] = (
        np.random.default_rng(1).normal(0, 0.003, 1200),
        -returns[2:].mean("asset"),
    )
    returns[:2, :-60] = np.nan
    mixes = np.vstack([np.eye(60)[:2], np.arange(60) > 1])
    assert_allclose(correlation(mixes @ matrix(returns) @ mixes.T)[2, :2], [0, -1], atol=0.2)


@pytest.mark.parametrize("lacking", [np.arange(1200) < 950, np.arange(1200) % 7 < 2])
def test_a_market_that_lacks_days_of_another_keeps_its_own_correlations(lacking):
    returns = panel(np.vstack([market(20)[0], market(20, seed=1)[0]]))
    returns[20:, lacking] = np.nan
    alone = correlation(matrix(returns[20:]))
    assert_allclose(correlation(matrix(returns))[20:, 20:].mean(), alone.mean(), 0.1)


def test_a_suspension_is_no_calm_but_a_rate_that_seldom_moves_is():
    returns, truth = market(20)
    returns[0, -600:-30] = returns[1, :-100] = returns[2, -200:] = 0
    returns[3, np.arange(1200) % 25 > 0] = 0
    ratios = np.sqrt(np.diag(matrix(returns)) / np.diag(truth))
    assert_allclose(ratios[:3], 1, atol=0.25)
    assert ratios[3] < 0.4


def test_holidays_do_not_thin_the_correlations():
    returns, _ = market()
    whole = correlation(on_average(returns))
    returns[:20, ::5] = np.nan
    assert_allclose(correlation(on_average(returns))[:20, 20:].mean(), whole[:20, 20:].mean(), 0.05)


def test_the_last_factor_raises_the_least_variance_and_keeps_its_book():
    cov = pv.covariance(market(91)[0], dense=True)
    found, even = cov["covariance"].values, cov["loading"].values[:, -1]
    book, without = least_variance(found), found - np.outer(even, even)
    assert_allclose(book, least_variance(without), atol=1e-10)
    least, specific = book @ without @ book, cov["specific_variance"].values
    plain, risks = least_variance(np.diag(specific)), book**2 * specific
    weights, unhedged = 0.5 ** (np.arange(1000) / 350), plain @ without @ plain
    error = (
        5 * least * risks.sum() ** 2 / (risks @ risks) * (weights @ weights) / weights.sum() ** 2
    )
    given_back = (unhedged - least) * error / (unhedged + 4 * error)
    assert_allclose(even**2, 0.3 * 90 / 121 * least + given_back)


def test_the_least_variance_of_a_broad_universe_is_not_flattered():
    returns, truth = market(1000, 250)
    found = matrix(returns)
    book = least_variance(found)
    assert 0.85 < np.sqrt(book @ truth @ book / (book @ found @ book)) < 1.2


def test_a_cross_rate_and_a_copy_stay_hedges():
    rng = np.random.default_rng(0)
    waves = np.exp(0.5 * np.sin(np.arange(1200) / 60 + rng.uniform(0, 6, (5, 1))))
    rates = 0.005 * waves * rng.normal(size=(5, 1200))
    crosses = [rates[i] - rates[j] for i in range(5) for j in range(i)]
    found = matrix(panel([*rates, *crosses, rates[0]]))
    assert np.linalg.eigvalsh(found).min() > 0
    for legs, amounts in [([1, 0, 5], [1, -1, -1]), ([0, 15], [1, -1])]:
        hedged = amounts @ found[np.ix_(legs, legs)] @ amounts
        assert hedged < 0.02 * found[legs, legs].sum()


def test_an_absolute_series_is_in_its_own_unit():
    levels = np.exp(market(8)[0].cumsum("time"))
    levels[0] = np.log(levels[0])
    units = np.array([1e4, *np.ones(7)])
    small, large = (
        matrix(pv.changes(x, absolute=["A0"])) for x in (levels, levels * units[:, None])
    )
    assert_allclose(large, small * np.outer(units, units), rtol=1e-6)


def test_a_lasting_change_of_scale_is_followed():
    returns, truth = market()
    returns[0, :-150] /= 30
    assert 0.5 < np.sqrt(matrix(returns)[0, 0] / truth[0, 0]) < 1.5


@pytest.mark.parametrize(("horizon", "ahead"), [(1, 1), (10, 6)])
def test_an_announcement_adds_to_the_specific_variance_alone(horizon, ahead):
    returns, _ = market()
    last = returns.indexes["time"][-1]

    def with_one_in(days):
        calendar = {"asset": ["A0"], "date": last + pd.offsets.BDay(days), "timing": "before"}
        return pv.covariance(returns, announcements=pd.DataFrame(calendar), horizon=horizon)

    due, later = with_one_in(ahead), with_one_in(40)
    assert_allclose(*((x["loading"] ** 2).sum("factor") for x in (due, later)), rtol=0.01)
    assert_allclose(due["specific_variance"][1:], later["specific_variance"][1:], rtol=0.01)
    assert due["specific_variance"][0] > 1.5 * later["specific_variance"][0]


def test_an_announcement_counts_in_full_for_an_asset_that_others_replicate():
    returns, _ = market(8)
    returns[1] = returns[0]
    tomorrow = returns.indexes["time"][-1] + pd.offsets.BDay()
    calendar = pd.DataFrame({"asset": ["A0"], "date": tomorrow, "timing": "before"})
    found = matrix(returns, announcements=calendar)
    assert found[0, 0] > 4 * found[1, 1]


def test_correlations_follow_the_last_weeks():
    returns, _ = market()
    usual = correlation(matrix(returns)).mean()
    returns[:, -30:] = np.random.default_rng(0).permuted(returns.values[:, -300:], axis=1)[:, :30]
    assert 0.6 < correlation(matrix(returns)).mean() / usual < 0.85


def test_an_assets_own_calm_is_taken_only_in_part():
    returns, _ = market()
    calm = returns.copy()
    calm[0, -60:] /= 2
    sigma, usual = (pv.forecast(x[:1], "pooled")["next_sigma"].item() for x in (calm, returns))
    taken = np.log(matrix(calm)[0, 0] / matrix(returns)[0, 0]) / 2 / np.log(sigma / usual)
    assert 0.5 < taken < 0.8


def test_one_bad_print_leaves_an_assets_figure_alone():
    returns, _ = market(8)
    clean = matrix(returns)[0, 0]
    returns[0, -400] = -4
    assert matrix(returns)[0, 0] < 1.6 * clean


def test_the_betas_are_pulled_towards_their_mean():
    rng = np.random.default_rng(0)
    betas = np.repeat([0.3, 0.6], 50)[:, None]
    moves = betas * rng.normal(size=1200) + np.sqrt(1 - betas**2) * rng.normal(size=(100, 1200))
    first = pv.covariance(panel(0.01 * moves))["loading"].values[:, 0]
    assert 1.6 < first[50:].mean() / first[:50].mean() < 1.9


def test_independent_days_add_up():
    returns, _ = market()
    ratios = np.diag(on_average(returns, horizon=10)) / np.diag(on_average(returns))
    assert_allclose(ratios.mean(), 10, rtol=0.1)


@pytest.mark.parametrize("each", [1, 15])
def test_a_horizon_allows_for_closing_hours(each):
    rng = np.random.default_rng(0)
    first, second = 0.007 * rng.normal(size=(2, 1500))
    closes = np.repeat([first + second, first + np.roll(second, 1)], each, axis=0)
    found = on_average(panel(closes + 0.004 * rng.normal(size=closes.shape)), horizon=10)
    own = 10 * 2 * 0.004**2 / each
    both, hedge = np.full(2 * each, 1 / each), np.repeat([1, -1], each) / each
    assert_allclose(np.sqrt(both @ found @ both / (78 * 0.007**2 + own)), 1, atol=0.12)
    assert_allclose(np.sqrt(hedge @ found @ hedge / (2 * 0.007**2 + own)), 1, atol=0.3)


def test_dates_may_be_given_in_any_form():
    returns = market(3, 300)[0].assign_coords(factor=("asset", list("abc")))
    monday = pv.covariance(returns, at="2002-01-07")
    assert monday["loading"].dims == ("asset", "factor")
    assert monday["asset_factor"].values.tolist() == list("abc")
    listed = pv.covariance(returns.to_pandas().T, at=[pd.Timestamp("2002-01-06"), "2000"])
    assert listed["loading"].dims == ("time", "asset", "factor")
    assert_array_equal(listed["loading"][0], monday["loading"])
    assert listed["status"][1].values.tolist() == ["no_data"] * 3
    steps = pv.covariance(returns.drop_vars("time"), at=[300])
    assert_array_equal(steps["loading"][0], pv.covariance(returns.drop_vars("time"))["loading"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": []}, "at least one date"),
        ({"at": ["03/04/2001"]}, "at must be a date"),
        ({"at": [None]}, "at must be a date"),
        ({"at": "2030-01-01"}, "the last return is of 2001-02-12"),
        ({"horizon": [1, 10]}, "takes one horizon"),
        ({"horizon": 0}, "horizon must"),
        ({"at": ["2001-02-01"] * 600, "dense": True}, "5 GB"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(pv.InputError, match=message):
        pv.covariance(market(1000, 30)[0], **options)


def test_next_sigma_is_the_last_sigma_with_what_the_calendar_adds():
    returns, _ = market(3, 1300)
    returns[2, -30:] = np.nan
    tomorrow = returns.indexes["time"][-1] + pd.offsets.BDay()
    calendar = pd.DataFrame({"asset": ["A0"], "date": tomorrow, "timing": "before"})
    risk = pv.forecast(returns, ["ewma", "hs250", "pooled"], announcements=calendar)
    ratios = (risk["next_sigma"] / risk["sigma"].isel(time=-1)).values
    assert_array_equal(ratios[:2], [[1, 1, np.nan], [np.nan] * 3])
    assert ratios[2, 0] > 2
    assert_allclose(ratios[2, 1], 1, atol=0.2)


def test_next_sigma_is_archived_updated_and_exported(tmp_path):
    returns, _ = market(3, 100)
    pv.save(pv.forecast(returns[:, :-2], "pooled", 0.99), tmp_path / "risk")
    pv.update(tmp_path / "risk", returns=returns)
    expected = pv.forecast(returns, "pooled")["next_sigma"].values[0]
    assert_array_equal(pv.export(tmp_path / "risk")["sigma"], expected)
    assert (expected > 0).all()
