from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import panelvar as pv
from panelvar._estimators.garch_fit import GarchParameters
from panelvar._models.garch import garch_factors
from panelvar._panel.announced import Announcements
from tests.models.bars import bars_of, quarterly
from tests.models.slow_horizon import pooled_factors
from tests.models.slow_measures import slow_measures
from tests.models.support import BUILT_IN_MODELS
from tests.support import computing_nothing, panel, random_returns, shared_file

WITH_PATHS = [name for name, model in BUILT_IN_MODELS.items() if model.has_paths]
HORIZONS = [1, 2, 10, 70]
FIGURES = ["value_at_risk", "expected_shortfall"]
NEXT_FIGURES = [f"next_{name}" for name in FIGURES]
SMALL_MODELS = [
    pv.Historical(window=100),
    pv.Jumping(window=100, bandwidth=20),
    pv.Ewma(window=100),
    pv.Gjr(window=200, refit_every=90),
    pv.Adaptive(window=150, min_returns=100),
    pv.Pooled(window=150),
]


@cache
def ragged():
    """Returns with jumps, holes, a late start and a seven-day week; and every option's input."""
    returns = random_returns(3, 700, seed=3).assign_coords(time=pd.date_range("2020", periods=700))
    returns[:, 37::91] *= 8
    returns[:2, returns.time.dt.weekday > 4] = np.nan
    returns[1, :150], returns[0, 500:504] = np.nan, np.nan
    dates = quarterly(returns[:2], first=30).assign(
        known_from=lambda d: d.date - pd.Timedelta(days=9)
    )
    market = pv.market_activity(random_returns(12, 700).assign_coords(time=returns.time))
    return returns, {"inputs": bars_of(returns), "announcements": dates, "market": market}


def forecast(days=slice(None), chunk=None, **options):
    returns, inputs = ragged()
    returns = returns[:, days].chunk(asset=chunk) if chunk else returns[:, days]
    return pv.forecast(returns, SMALL_MODELS, **{"horizon": HORIZONS, **inputs, **options})


full_run = cache(forecast)


class TestAList:
    def test_it_gives_var_and_es_a_dimension(self):
        risk = forecast(horizon=np.array([10, 1, 10]))
        assert risk.horizon.values.tolist() == risk.attrs["horizon"] == [1, 10]
        assert risk.value_at_risk.dims == ("model", "level", "horizon", "asset", "time")
        assert risk.next_expected_shortfall.dims == ("model", "level", "horizon", "asset")
        assert risk.outcome.dims == ("horizon", "asset", "time")
        assert risk.pit.dims == ("model", "asset", "time")

    @pytest.mark.parametrize("short", [False, True])
    def test_the_outcome_is_of_the_assets_own_sessions(self, short):
        risk = forecast(short=short, start="2021-06-01")
        for asset in risk.asset.values:
            returns = ragged()[0].sel(asset=asset).to_series().dropna() * (-1 if short else 1)
            for days in HORIZONS:
                expected = returns.rolling(days).sum().shift(1 - days).reindex(risk.time.values)
                assert_allclose(risk.outcome.sel(asset=asset, horizon=days), expected, atol=1e-14)

    def test_one_day_keeps_its_bits(self):
        plain = forecast(horizon=1)
        listed = full_run().sel(horizon=1, drop=True).drop_vars("horizon_method")
        xr.testing.assert_equal(listed[list(plain.data_vars)], plain)
        assert_array_equal(listed.outcome, plain.returns)

    @pytest.mark.parametrize("paths", [None, 200])
    def test_a_single_number_gives_the_same_figure_for_tomorrow(self, paths):
        single, listed = (forecast(horizon=days, paths=paths) for days in (10, HORIZONS))
        assert {"outcome", "horizon"}.isdisjoint(single.variables)
        for name in (*NEXT_FIGURES, "next_value_at_risk_standard_error"):
            assert_array_equal(single[name], listed[name].sel(horizon=10))
        assert single.next_value_at_risk.notnull().all()
        assert_array_equal(listed.value_at_risk, full_run().value_at_risk)

    def test_a_horizon_does_not_depend_on_the_others(self):
        alone = forecast(horizon=[10])
        xr.testing.assert_equal(alone, full_run().sel(horizon=[10]))

    @pytest.mark.parametrize("day", [362, 420, 505, 551, 552, 699])
    def test_each_day_is_what_its_eve_said_of_tomorrow(self, day):
        traded = ragged()[0][:, day].notnull().values
        eve, full = forecast(slice(day)).isel(asset=traded), full_run().isel(asset=traded, time=day)
        for name in FIGURES:
            assert full[name].sel(model=SMALL_MODELS[-1].name).notnull().all()
            assert_array_equal(eve[f"next_{name}"], full[name])

    def test_chunks_and_a_start_change_no_bit(self):
        with computing_nothing():
            lazy = forecast(chunk=2, start="2021-03-03")
        later = {"time": slice("2021-03-03", None)}
        xr.testing.assert_equal(lazy.compute().sel(later), full_run().sel(later))

    def test_a_longer_horizon_has_the_larger_figure(self):
        assert full_run().value_at_risk.diff("horizon").min() > 0

    @pytest.mark.parametrize("horizon", [[], [0, 10], [1, 2.5], [1, 2501], "10", range(1, 99)])
    def test_a_bad_one_is_refused(self, horizon):
        with pytest.raises(pv.InputError, match="horizon"):
            pv.forecast(random_returns(1, 300), "hs250", horizon=horizon)

    def test_a_label_may_have_the_name_unless_the_dimension_needs_it(self):
        returns = random_returns(2, 300).assign_coords(horizon=("asset", ["near", "far"]))
        assert pv.forecast(returns, "hs250", horizon=10).horizon.dims == ("asset",)
        assert pv.forecast(returns, "hs250", horizon=[10]).asset_horizon.dims == ("asset",)
        assert "horizon" not in pv.forecast(returns[0].assign_coords(horizon=5), "hs250").coords


class TestOwnModels:
    @dataclass(frozen=True, kw_only=True)
    class Linear(pv.Historical):
        rows: int = 0
        uses_horizons = True

        def scenarios(self, history):
            for run in super().scenarios(history):
                factors = np.outer(history.horizons[self.rows :], run.scale)
                yield replace(run, horizon_factor=factors)

    def test_one_may_give_its_own_factor(self):
        risk = pv.forecast(random_returns(1, 300), self.Linear(), horizon=HORIZONS)
        assert risk.horizon_method.item() == "direct"
        for name in (*FIGURES, *NEXT_FIGURES):
            xr.testing.assert_equal(
                risk[name], (risk[name].sel(horizon=1) * risk.horizon).transpose(*risk[name].dims)
            )

    def test_a_factor_of_the_wrong_shape_is_refused(self):
        with pytest.raises(pv.InputError, match="horizon_factor must be"):
            pv.forecast(random_returns(1, 300), self.Linear(rows=1), horizon=HORIZONS)


def test_the_factors_of_pooled_are_their_slow_twins():
    returns = random_returns(1, 520, seed=5)[0]
    days = returns.time.values.astype("M8[D]").astype(int)
    returns[days % 7 == 4] *= 0.3
    returns[30::65] *= 6
    returns[400] = -0.5
    activity = np.random.default_rng(1).uniform(0.3, 2, 520)
    # Each timing, a row that is known late, one that is withdrawn, and dates that run out.
    dates = days[[95, 160, 225, 231, 290]].astype(float)
    known = np.array([dates[0] - 80, -np.inf, dates[2] - 8, -np.inf, -np.inf])
    withdrawn = np.array([np.inf, np.inf, np.inf, dates[3] - 20, np.inf])
    calendar = Announcements(days, dates, np.array([0.0, 1, 2, 0, 2]), known, withdrawn)
    bars = {name: values.values for name, values in bars_of(returns).items()}
    history = pv.History(returns.values, days, 20, activity, bars, calendar, horizons=(2, 10, 70))
    [run] = pv.Pooled().scenarios(history)
    assert_allclose(run.horizon_factor[:, 19:], pooled_factors(history), rtol=1e-9)


@pytest.mark.parametrize("still", [0, 0.6])
def test_a_heavy_tail_of_pooled_thins_as_the_manual_says(still):
    random, model, levels = np.random.default_rng(1), pv.Pooled(window=400), [0.95, 0.99]
    moves = 0.01 * random.standard_t(2, 900) * (random.random(900) >= still)
    moves[600:] = np.where(random.random(300) < 0.03, -0.4, moves[600:])
    returns = panel(moves)
    days = returns.time.values.astype("M8[D]").astype(int)
    [run] = model.scenarios(pv.History(moves, days, 20, horizons=(10,)))
    risk = pv.forecast(returns, model, levels, horizon=[1, 10]).squeeze()
    prior, shares = run.prior / np.abs(run.prior).mean(), []
    for day in range(500, 900, 19):
        sizes = np.abs(run.losses[day - 400 : day])
        size = sizes.sum() / min(400, 2 * np.count_nonzero(sizes)) * run.scale[day - 1]
        for level in levels:
            usual = slow_measures(prior * size, np.ones(400), 0, level, "weibull")
            for name, bound in zip(FIGURES, usual, strict=False):
                one, ten = risk[name].sel(level=level).values[:, day]
                shares.append(np.clip(1.1 * bound / one, 0.75, 1))
                later = shares[-1] ** 2 * (run.horizon_factor[0, day - 1] ** 2 - 1)
                assert_allclose(ten, one * np.sqrt(1 + later), rtol=1e-5)
    assert {0.75, 1} < set(shares)


@pytest.mark.parametrize("kind", ["short", "absolute"])
def test_a_tail_of_rises_or_of_absolute_changes_is_left_whole(kind):
    returns = panel(0.01 * np.random.default_rng(1).standard_t(2, (1, 900)))
    if kind == "absolute":
        returns = pv.changes(returns.cumsum("time"), absolute=True)
    risk = pv.forecast(returns, "pooled", [0.9, 0.99], horizon=[1, 10], short=kind == "short")
    growth = risk.next_expected_shortfall.squeeze().values
    assert_allclose(growth[0, 1] / growth[0, 0], growth[1, 1] / growth[1, 0])


def test_the_variance_of_ewma_grows_for_sixty_sessions():
    risk = pv.forecast(random_returns(1, 1000), "ewma", 0.99, horizon=[1, 10, 100, 101])
    one, ten, *long = risk.next_value_at_risk.values.ravel() ** 2
    assert_allclose([ten / one, (long[1] - long[0]) / one], [10 + 45 * 0.00504, 1.3])


def test_a_short_session_counts_once_in_its_week():
    returns = panel(np.random.default_rng(0).normal(0, 0.01, (10, 1500)))
    returns[:, returns.time.dt.weekday == 0] *= 0.3
    risk = pv.forecast(returns, "pooled", 0.99, horizon=[1, 10], start="2005").value_at_risk
    one, ten = risk.groupby("time.weekday").mean().mean(["model", "level", "asset"])
    assert one[0] < 0.5 * one[1]
    assert_allclose(ten, np.sqrt(2 * np.sum(one.values**2)), rtol=0.06)
    assert ten.max() < 1.03 * ten.min()


@pytest.mark.parametrize(("name", "alpha", "gamma"), [("garch", 0.1, 0.0), ("gjr", 0.03, 0.14)])
def test_a_simulated_garch_gets_its_true_var(name, alpha, gamma):
    random, omega, beta = np.random.default_rng(0), 5e-6, 0.85

    def simulate(variance, days):
        for _ in range(days):
            move = np.sqrt(variance) * random.standard_normal(variance.shape)
            yield move, variance
            variance = omega + (alpha + gamma * (move < 0)) * move**2 + beta * variance

    moves, variances = np.transpose(list(simulate(np.full(8, 1e-4), 3000)), (1, 2, 0))
    model = replace(BUILT_IN_MODELS[name], window=2000, refit_every=1000)
    risk = pv.forecast(panel(moves), model, 0.99, horizon=[1, 10, 40]).value_at_risk[0, 0].values
    by_root = []
    for pick in (np.argmin, np.argmax):  # each asset's calmest and wildest day
        days = 2000 + pick(variances[:, 2000:], axis=1)
        start = np.tile(variances[range(8), days], (20_000, 1))
        totals = np.cumsum([move for move, _ in simulate(start, 40)], axis=0)
        truth = -np.quantile(totals[[9, 39]], 0.01, axis=1)
        assert_allclose((risk[1:, range(8), days] / truth).mean(axis=1), 1, atol=0.1)
        by_root.append(np.mean(risk[0, range(8), days] * np.sqrt(40) / truth[1]))
    assert by_root[0] < 0.8 < 1.05 < by_root[1]


def test_only_falls_make_the_variance_of_gjr_persist():
    # The persistence is 0.5 + (0.3 × 2² + 0.1 × 1 + 0.1 × 1) / 3, and the skewness 0.48 / 2^1.5.
    parameters, losses = GarchParameters(0.1, 0.1, 0.2, 0.5, np.inf), np.array([2.0, -1, -1])
    factor = garch_factors(parameters, losses, np.ones(1), (2,))
    assert_allclose(factor, np.sqrt(1 + 0.5 + 1.4 / 3 + 0.1) * (1 + 0.28 * 0.48 / 2**1.5))


def test_on_real_stocks_the_direct_method_agrees_with_paths():
    returns = pv.log_returns(pv.read_prices(shared_file("data/sp500_adjusted.csv.gz")))
    returns = returns.dropna("asset")[::20]
    options = {"horizon": [5, 20, 60], "start": "2016-12-30"}
    direct, simulated = (
        pv.forecast(returns, WITH_PATHS, 0.99, paths=paths, **options).next_value_at_risk
        for paths in (None, 2000)
    )
    assert_allclose((direct / simulated).median("asset"), 1, atol=0.1)


def test_plain_models_take_the_root_of_time_and_the_result_says_which():
    returns = random_returns(2, 1100)
    one, ten = (pv.forecast(returns, list(BUILT_IN_MODELS), horizon=days) for days in (1, 10))
    by_root = (ten.horizon_method == "square_root_of_time").values
    assert ten.model[~by_root].values.tolist() == ["ewma", "garch", "gjr", "adaptive", "pooled"]
    for name in ("next_value_at_risk", "next_expected_shortfall"):
        ratios = (ten[name] / one[name]).values
        assert_allclose(ratios[by_root], np.sqrt(10))
        assert ((ratios[~by_root] > 1.5) & (ratios[~by_root] < 5)).all()
    assert ten.attrs["horizon"] == 10
    assert "10 days" in ten.next_value_at_risk.long_name
    xr.testing.assert_equal(ten.value_at_risk.drop_vars("horizon_method"), one.value_at_risk)


def test_paths_are_seeded_and_the_same_for_an_asset_wherever_it_is():
    returns = random_returns(3, 1100)
    risk = pv.forecast(returns, WITH_PATHS, horizon=10, paths=10_000, seed=5)
    lazy = pv.forecast(returns[::-1].chunk(asset=2), WITH_PATHS, horizon=10, paths=10_000, seed=5)
    xr.testing.assert_identical(lazy.compute().sortby("asset"), risk)
    other = pv.forecast(returns, WITH_PATHS, horizon=10, paths=10_000, seed=6).next_value_at_risk
    assert (other != risk.next_value_at_risk).all()
    assert_allclose(other, risk.next_value_at_risk, rtol=0.12)


def test_on_normal_noise_the_paths_meet_the_closed_form():
    returns = panel(np.random.default_rng(0).normal(0, 0.01, (20, 1000)))
    risk = pv.forecast(returns, "garch", 0.99, horizon=10, paths=10_000)
    expected = 0.01 * np.sqrt(10) * norm.ppf(0.99)
    assert_allclose(risk.next_value_at_risk.mean(), expected, rtol=0.05)


@pytest.mark.parametrize("name", WITH_PATHS)
def test_a_path_is_what_the_model_would_make_of_it_day_by_day(name):
    returns = random_returns(1, 1110)[0]
    days, model = returns.time.values.astype("M8[D]").astype(int), BUILT_IN_MODELS[name]
    shocks = np.array([[7, -1, 0.5, 2, -3, 1]])

    def last_run(values):
        return list(model.scenarios(pv.History(values, days[: len(values)], len(values))))[-1]

    history = returns.values[:1100]
    losses = last_run(history).paths(shocks)[0]
    for shock, loss in zip(shocks[0], losses, strict=True):
        assert_allclose(loss, shock * last_run(history).scale[-1], rtol=1e-12)
        history = np.append(history, -loss)
