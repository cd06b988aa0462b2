from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from tests.models.slow_horizon import expected_scales
from tests.models.slow_measures import slow_measures
from tests.models.test_definitions import figures_of, pinball
from tests.support import computing_nothing, panel, random_returns, shared_file


def slow_scales(returns, market, model):
    """As in docs/evidence/adaptive.md and docs/horizons.md.

    Gives each day's scale, whether it was a jump, and the scale of the 70 sessions from it on.
    """
    fast = slow = long = falls = xy = xx = moves = 0
    activity, own, scale = 1, np.nan, np.nan
    scales, jumps, excess, spans, span = [], [], {}, [], np.nan

    def calendar_factor(date):
        return 1 + model.calendar * sum(
            weight * excess.get(date - timedelta(91 * quarter + shift), 0) / 8
            for quarter in range(1, 9)
            for shift, weight in {0: 1, -1: 0.15, 1: 0.15, -7: 0.15, 7: 0.15}.items()
        )

    for date, move in returns.items():
        scales.append(scale)
        spans.append(span)
        size = abs(move)
        jumps.append(size > model.jump_size * own)
        if jumps[-1]:
            excess[date] = min(size / own, model.break_size) - model.jump_size
        if move:
            capped = for_fast = size
            if moves >= 20:
                capped = min(size, model.cap * own)
                for_fast = max(capped, size - model.break_size * own)
                level = model.fast_weight * fast + (1 - model.fast_weight) * slow
                xy, xx = xy + falls / level * (capped / level - 1), xx + (falls / level) ** 2
            moves += 1
            fast += max(1 - model.fast_decay, 1 / moves) * (for_fast - fast)
            falls += max(1 - model.fast_decay, 1 / moves) * (-np.sign(move) * capped - falls)
            slow += max(1 - model.slow_decay, 1 / moves) * (capped - slow)
            long += max(0.001, 1 / moves) * (slow - long)
        if market is not None:
            today = 1 if np.isnan(market[date]) else market[date]
            activity = model.market_decay * activity + (1 - model.market_decay) * today
        if moves < 20:
            continue
        leverage = (model.leverage_inertia * model.leverage + xy) / (model.leverage_inertia + xx)
        own, with_market = (
            max(weight * fast + (1 - weight) * slow + leverage * falls, slow / 2)
            for weight in (model.fast_weight, model.market_fast_weight)
        )
        ordinary = own if market is None else with_market * activity**model.market_power
        scale = ordinary * calendar_factor(date + pd.offsets.BDay())
        if len(scales) % 13 == 250 % 13:  # the days that are compared
            medium = slow if market is None else slow * activity**model.market_power
            later = pd.bdate_range(date, periods=71)[2:]
            level = slow * np.exp(np.clip(np.log(long / slow), -1.5, 1.5) * (market is None))
            ahead = expected_scales(ordinary, medium, level, 69) * [*map(calendar_factor, later)]
            span = np.sqrt(scale**2 + np.sum(ahead**2))
    return np.array(scales), np.array(jumps), np.array(spans)


def value_at_risk(returns, model="adaptive"):
    return pv.forecast(returns, model, 0.99).value_at_risk.squeeze()


@pytest.mark.parametrize("with_market", [False, True])
def test_the_kernel_follows_the_equations(with_market):
    universe = random_returns(12, 900, seed=6)
    returns = universe[0].copy()
    returns[400], returns[500:506], returns[600:603] = -0.9, 0, np.nan
    market = pv.market_activity(universe) if with_market else None
    model = pv.Adaptive(window=500)
    risk = pv.forecast(returns, model, 0.99, market=market, horizon=[1, 70])
    over_70 = risk.sel(horizon=70).dropna("time", subset=["returns"]).value_at_risk.squeeze()
    risk = risk.sel(horizon=1).dropna("time", subset=["returns"])
    observed = returns.to_series().dropna()
    scales, jumps, spans = slow_scales(observed, market.to_series() if with_market else None, model)
    assert_array_equal(risk.jump[0, 249:], jumps[249:])
    for day in range(250, len(observed), 13):
        losses = np.clip(-observed.values / scales, -20, 20)[max(day - 500, 0) : day] * scales[day]
        expected = slow_measures(losses, np.ones(len(losses)), -observed.iloc[day], 0.99, "weibull")
        assert_allclose(figures_of(risk, day), expected, rtol=1e-9)
        assert_allclose(over_70[day], expected[0] * spans[day] / scales[day], rtol=1e-9)


def test_a_halt_filled_with_the_last_price_leaves_the_var_standing():
    returns = random_returns(20, 720)
    returns[:, 690:710] = 0
    risk = value_at_risk(returns)
    assert (risk[:, 710] / risk[:, 690]).median() > 0.95
    without_calendar = value_at_risk(returns, pv.Adaptive(calendar=0))
    assert (without_calendar[:, 710] / without_calendar[:, 690]).min() > 0.9


def test_the_scale_catches_up_with_a_break_at_once():
    returns = panel(np.random.default_rng(0).normal(0, 0.0005, 700))
    returns[690] = -0.15
    assert value_at_risk(returns)[690] < 0.002
    assert value_at_risk(returns)[691] > 0.02


def test_after_the_franc_was_freed_no_day_of_the_next_six_is_a_hit():
    returns = pv.log_returns(pv.read_prices(shared_file("data/ecb_fx.csv"))).sel(asset="CHF")
    after = slice("2015-01-16", "2015-01-23")
    assert (-returns < value_at_risk(returns)).sel(time=after).values.tolist() == [True] * 6


def test_quarterly_jumps_are_foreseen():
    returns = panel(np.random.default_rng(1).normal(0, 0.01, 1500))
    earnings = np.arange(1500) % 65 == 30  # 65 weekdays are 91 days
    returns[earnings] = 0.08 * np.random.default_rng(2).choice([-1, 1], earnings.sum())
    risk = pv.forecast(returns, "adaptive", 0.99).squeeze().isel(time=slice(800, None))
    on, off = risk.isel(time=earnings[800:]), risk.isel(time=~earnings[800:])
    assert on.jump.all()
    assert on.jump_probability.min() > 10 * off.jump_probability.median()
    assert on.value_at_risk.min() > 3 * off.value_at_risk.median()


def test_a_level_beyond_the_filling_window_waits_for_it():
    risk = pv.forecast(random_returns(1, 600)[0], "adaptive", [0.99, 0.999])
    assert risk.next_value_at_risk.notnull().values.tolist() == [[True, False]]
    assert risk.status == "too_short"


def test_it_beats_the_gjr_baseline_and_is_exceeded_as_often_as_it_says():
    baseline = pd.read_csv(shared_file("reference/gjr_baseline.csv"), keep_default_na=False)
    prices = pv.read_prices(shared_file("data/sp500_adjusted.csv.gz"))
    returns = pv.log_returns(prices.sel(asset=list(baseline.asset), time=slice("2001", None)))
    for market, bound in ((None, 0.975), (pv.market_activity(returns), 0.95)):
        risk = pv.forecast(returns, "adaptive", 0.99, market=market).isel(time=slice(1100, None))
        assert np.median(pinball(risk).squeeze() / baseline["pinball_0.99"].values) <= bound
        assert 0.009 <= (-risk.returns > risk.value_at_risk).mean() <= 0.011


class TestMarketActivity:
    @pytest.fixture
    def returns(self):
        returns = random_returns(30, 400, seed=7)
        returns[:5, :150], returns[7, 200:230] = np.nan, 0
        return returns

    def test_it_is_the_root_mean_square_of_the_scaled_moves(self):
        sizes = np.linspace(0.5, 3, 15)
        values = np.resize([0.01, -0.01], (15, 100)) * np.arange(1, 16)[:, None]
        values[:, -1] *= sizes
        values[0, -1], values[1, -1] = 0, 50  # one stands still, and one is capped
        expected = np.sqrt(np.mean(np.append(sizes[2:], 6) ** 2) / (np.pi / 2))
        activity = pv.market_activity(panel(values))
        assert_allclose(activity[-1], expected, rtol=1e-5)
        assert activity.isnull().values.tolist() == [True] * 20 + [False] * 80

    @pytest.mark.parametrize("size", [1, 7])
    def test_it_is_lazy_and_the_same_bits_in_any_chunks_and_order(self, returns, size):
        with computing_nothing():
            lazy = pv.market_activity(returns[::-1].chunk(asset=size))
            risk = pv.forecast(returns.chunk(asset=10), "adaptive", market=lazy)
        eager = pv.market_activity(returns)
        xr.testing.assert_identical(lazy.compute(), eager)
        xr.testing.assert_identical(risk.compute(), pv.forecast(returns, "adaptive", market=eager))
        xr.testing.assert_identical(risk.market_activity.compute(), eager)

    def test_no_later_day_reaches_a_forecast_through_it(self, returns):
        changed = returns.copy()
        changed[10:, 350:] *= 5
        first, second = (
            pv.forecast(r, "adaptive", market=pv.market_activity(r)).value_at_risk[0, 0, 9]
            for r in (returns, changed)
        )
        assert_array_equal(first[:351], second[:351])
        assert second[351] > first[351]

    def test_what_is_no_market_is_refused(self, returns):
        market = pv.market_activity(returns)
        elsewhere = market.assign_coords(time=market.time + np.timedelta64(5000, "D"))
        wrong = [
            (returns, "one series"),
            (returns[9], "negative"),
            (elsewhere, "no date in common"),
        ]
        for given, message in wrong:
            with pytest.raises(pv.InputError, match=message):
                pv.forecast(returns, "adaptive", market=given)
        with pytest.warns(pv.DataWarning, match="market ends on 2002"):
            pv.forecast(returns, "adaptive", market=market[:-3])
        with pytest.raises(pv.InputError, match="from 10"):
            pv.market_activity(returns[:3])
