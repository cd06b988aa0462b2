"""What `detect_jumps` promises with its default options."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.estimators.slow_fit import slow_fit
from tests.support import Quality, computing_nothing, panel, random_returns, shared_file


def awkward_series(kind, seed):
    rng = np.random.default_rng(seed)
    returns = 0.01 * rng.standard_t(3, rng.integers(150, 400))
    if kind == "tied":
        returns = np.round(returns * 128) / 128
    elif kind == "lopsided":
        returns = np.where(returns < 0, 0.3 * returns, returns) + 0.004
    elif kind == "still":
        returns[40:110] = 0
        returns[90] = 0.05
    elif kind == "thin":
        returns[rng.random(len(returns)) < 0.7] = 0
    elif kind == "vast range":
        returns[60:120] *= 1e-14
    return returns


@pytest.mark.parametrize("case", ["merton", "ibm_demeaned", "ge_h50", "aapl_odd_p01"])
def test_it_gives_the_answers_of_the_authors_program(case):
    table = pd.read_csv(shared_file("reference/order_statistics.csv.gz"))
    rows = table[table["case"] == case]
    settings = {name: rows[name].iloc[0] for name in ("bandwidth", "tolerance")}
    fit = pv.detect_jumps(rows["returns"], **settings)
    np.testing.assert_array_equal(fit["jump"], rows["jump"])
    np.testing.assert_allclose(fit["sigma"], rows["sigma"], rtol=1e-12)


@pytest.mark.parametrize("control", [True, False])
@pytest.mark.parametrize("kind", ["plain", "tied", "lopsided", "still", "thin", "vast range"])
def test_it_agrees_with_the_slow_fit(kind, control):
    for seed, (bandwidth, tolerance) in enumerate([(20, 0.05), (37, 0.3), (100, 0.05), (8, 0.2)]):
        returns = awkward_series(kind, seed)
        expected = slow_fit(returns, bandwidth, tolerance, control=control)
        fit = pv.detect_jumps(
            panel(returns), bandwidth=bandwidth, tolerance=tolerance, type_one_control=control
        )
        np.testing.assert_array_equal(fit["jump"], expected.jump)
        np.testing.assert_allclose(fit["sigma"], expected.sigma, rtol=1e-15)


def test_it_recovers_the_volatility_and_the_large_jumps_of_mertons_process():
    truth = pv.simulate.merton(assets=20)
    fit = pv.detect_jumps(truth["returns"])
    assert (fit["sigma"] / truth["sigma"]).mean() == pytest.approx(1, abs=0.01)
    assert fit["jump"].values[abs(truth["jump_size"]) > 10 * truth["sigma"]].all()
    assert fit["jump"].values[truth["jump_size"] == 0].mean() < 0.002


def test_jump_probability_is_the_share_of_flags_on_the_days_before():
    returns = random_returns(1, 500)[0]
    returns[200:330] = 0
    fit = pv.detect_jumps(returns, jump_window=20)
    flags = fit["jump"].where(fit["sigma"].notnull()).to_series()
    expected = flags.rolling(20, min_periods=1).mean().shift().to_numpy(copy=True)
    expected[:20] = np.nan
    assert np.nanmax(expected) > 0
    np.testing.assert_allclose(fit["jump_probability"], expected, atol=1e-15)


def test_chunks_company_and_layout_change_no_bit():
    returns = pv.simulate.market(assets=9, days=700, seed=1)["returns"]
    whole = pv.detect_jumps(returns)
    with computing_nothing():
        lazy = pv.detect_jumps(returns.chunk(asset=2, time=100))
    xr.testing.assert_identical(lazy.compute(), whole)
    xr.testing.assert_identical(pv.detect_jumps(returns.T[::-1]), whole)
    xr.testing.assert_identical(pv.detect_jumps(returns[4]), whole.isel(asset=4))
    assert "sector" in whole.coords


def test_empty_dates_change_nothing():
    returns = random_returns(2, 400)
    every_day = pd.date_range(returns["time"].values[0], returns["time"].values[-1])
    fit = pv.detect_jumps(returns.reindex(time=every_day))
    xr.testing.assert_identical(fit.sel(time=returns["time"]), pv.detect_jumps(returns))
    assert fit["sigma"].count() == returns.size


def test_the_answer_is_in_the_units_of_the_returns():
    returns = random_returns()
    fit, scaled = pv.detect_jumps(returns), pv.detect_jumps(100 * returns)
    np.testing.assert_array_equal(scaled["jump"], fit["jump"])
    np.testing.assert_allclose(scaled["sigma"], 100 * fit["sigma"], rtol=1e-14)


def test_awkward_assets_get_their_status_and_stop_nobody():
    returns = random_returns(7, 600)
    returns[1, :300] = returns[2, 300:] = returns[3, 99:] = returns[4] = np.nan
    returns[5] = returns[6, 200:400] = 0
    fit = pv.detect_jumps(returns)
    assert fit["status"].values.tolist() == [*["ok"] * 3, "too_short", "no_data", "no_sigma", "ok"]
    assert fit["sigma"].count("time").values[:6].tolist() == [600, 300, 300, 0, 0, 0]
    lacking = fit["sigma"].isnull()
    assert lacking[6, 299:400].all()
    assert not (fit["jump"] & lacking).any()
    marked = (fit["quality"] & Quality.NO_SIGMA.value) > 0
    np.testing.assert_array_equal(marked, lacking & returns.notnull())
    assert (fit["quality"][6, 204:400] & Quality.STALE.value).all()
    assert not fit["quality"][:3].any()


def test_a_fit_that_runs_away_or_does_not_settle_is_marked():
    wild = panel(np.random.default_rng(0).standard_cauchy(1000) ** 3 * 1e-6)
    fit = pv.detect_jumps(wild)
    assert fit["jump"].mean() > 0.25
    assert (fit["quality"] == Quality.RUNAWAY_FIT).all()
    unsettled = pv.paper.hindsight_forecast(wild, pv.Filtered(max_rounds=2))  # the same fit
    assert (unsettled["next_quality"] & Quality.NOT_CONVERGED.value).all()


def test_an_infinite_return_is_named_and_skipped():
    returns = random_returns(1, 300)
    returns[0, 1] = np.inf
    with pytest.warns(pv.DataWarning, match="A0 on 2001-01-03"):
        fit = pv.detect_jumps(returns)
    assert fit["sigma"].count() == 299


def test_prices_are_refused():
    with pytest.raises(pv.InputError, match="look like prices"):
        pv.detect_jumps(100 * np.exp(random_returns().cumsum("time")))


def test_a_long_series_needs_no_table_of_thresholds():
    returns = pd.Series(0.01 * np.random.default_rng(0).standard_t(4, 100_000))
    pv.detect_jumps(returns[:200])
    tracemalloc.start()
    fit = pv.detect_jumps(returns)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * returns.to_numpy().nbytes
    assert not fit["quality"].any()
