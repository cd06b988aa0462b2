import json
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from panelvar._estimators import pooled_filter
from panelvar._estimators.pooled_filter import FEATURES, DailyInputs, SeriesTraits
from panelvar._models import pooled
from panelvar._models.registry import lead_model
from panelvar._panel.labels import day_numbers
from tests.models.bars import bars_of, quarterly
from tests.models.slow_pooled import slow_features
from tests.models.support import continued_from_an_archive
from tests.support import Quality, panel, random_returns

LONG = SeriesTraits(short=False, absolute=False)
VECTOR = pv.Pooled()._vector


def var(returns, model="pooled", **options):
    risk = pv.forecast(returns, model, 0.99, **options)
    return risk.value_at_risk.squeeze(["model", "level"]).values


@cache
def dirty_days():
    """With a break, a halt, a calm weekday, holes in every input, and dates that run out."""
    returns, random = random_returns(1, 900, seed=5)[0], np.random.default_rng(1)
    dates = day_numbers(returns.time.values)
    returns[dates % 7 == 4] *= 0.3
    returns[30::65] *= 6
    returns[400], returns[500:506] = -0.5, 0
    fields = [*(v.values for v in bars_of(returns).values()), *random.uniform(0.3, 2, (2, 900))]
    for field in fields[1:]:
        field[30:][random.random(870) < 0.05] = np.nan
    reacted = np.zeros(901)
    reacted[[95, 160, 225]], reacted[[290, 291]] = 1, 0.5
    due = np.where(np.arange(900) < 300, reacted[1:], np.nan)
    return DailyInputs(returns.values, dates, *fields[:6], fields[6] - 1, reacted[:-1], due)


def filtered(days, state=None):
    state = state or pooled_filter.first_state()
    outlook = pooled_filter.Outlook(np.array([3, 70]))
    run = pooled_filter.run_filter(state, days, LONG, VECTOR, keep_features=True, outlook=outlook)
    return run._replace(horizon_factor=run.horizon_factor.T)  # the days first, as in the others


def test_the_kernel_is_its_slow_twin():
    days = dirty_days()
    fast = filtered(days)
    places, bases, rows, _ = zip(*slow_features(*days[:2], days[2:7], *days[7:]), strict=True)
    slow = pd.DataFrame(rows)[list(FEATURES)]
    assert_array_equal(np.flatnonzero(fast.scale > 0), places)
    for place, name in enumerate(FEATURES):
        assert slow[name].abs().max() > 0.02, name
        assert_allclose(fast.features[19:, place], slow[name], atol=1e-10, err_msg=name)
    terms = slow * VECTOR[: len(FEATURES)]
    assert_allclose(fast.scale[19:], np.array(bases) * np.exp(terms.sum(axis=1)))
    assert_allclose(fast.market_factor[19:], np.exp(terms[list(pooled_filter.MARKET)].sum(axis=1)))
    assert_array_equal(fast.jump[20:], np.abs(days.returns[20:]) > 3 * np.array(bases[:-1]))


@pytest.mark.parametrize("cut", [1, 19, 95, 401, 899])
def test_the_filter_goes_on_from_a_stored_state_with_the_same_bits(cut):
    days, state = dirty_days(), pooled_filter.first_state()
    filtered(DailyInputs(*(values[:cut] for values in days)), state)
    stored = pooled_filter.PooledState(*(np.frombuffer(a.tobytes(), a.dtype).copy() for a in state))
    rest = filtered(DailyInputs(*(values[cut:] for values in days)), stored)
    for whole, part in zip(filtered(days), rest, strict=True):
        assert_array_equal(whole[cut:], part)


class TestBars:
    returns = random_returns(1, 400, seed=2)
    bars = bars_of(returns)

    def test_each_part_is_used_alone_and_recorded(self):
        seen = [var(self.returns)]
        for names in (["volume"], ["high", "low"], ["price", "high", "low"], list(self.bars)):
            risk = pv.forecast(self.returns, "pooled", 0.99, inputs=self.bars[names])
            assert json.loads(risk.attrs["inputs"]) == sorted(names)
            assert all(abs(risk.value_at_risk[0, 0] / v - 1).max() > 0.01 for v in seen)
            seen.append(risk.value_at_risk[0, 0].values)

    def test_bars_that_are_all_missing_or_flat_are_closes_alone(self):
        flat = dict.fromkeys(("price", "open", "high", "low"), self.bars.price)
        for inputs in (self.bars * np.nan, flat):
            assert_array_equal(var(self.returns, inputs=inputs), var(self.returns))

    @pytest.mark.parametrize(
        ("name", "times"), [("high", 0.5), ("high", np.inf), ("low", -1), ("low", 0), ("open", 2)]
    )
    def test_an_impossible_bar_is_a_missing_one_and_the_check_names_it(self, name, times):
        bad, missing = self.bars.copy(deep=True), self.bars.copy(deep=True)
        bad[name][0, 300] *= times
        for field in ("open", "high", "low"):
            missing[field][0, 300] = np.nan
        assert_array_equal(var(self.returns, inputs=bad), var(self.returns, inputs=missing))
        named = pv.check_prices(bad).query("kind == 'impossible_bar'")
        assert named.date.tolist() == [self.bars.time[300]]

    def test_rescaling_changes_nothing_even_if_the_prices_change_scale_midway(self):
        scaled = self.bars * xr.where(self.bars.time < self.bars.time[200], 7.0, 1 / 3)
        scaled["volume"] = self.bars.volume * 1234.5
        expected = var(self.returns, inputs=self.bars)
        assert_allclose(var(self.returns, inputs=scaled), expected, rtol=1e-9)

    def test_a_short_position_is_a_long_one_in_the_inverted_price(self):
        inverted = (1 / self.bars).rename(high="low", low="high").assign(volume=self.bars.volume)
        short = var(self.returns, inputs=self.bars, short=True)
        assert_allclose(short, var(-self.returns, inputs=inverted), rtol=1e-9)

    def test_an_absolute_series_is_the_log_of_a_price_wherever_zero_lies(self):
        levels = (np.log(self.bars) - np.log(50)).assign(volume=self.bars.volume)
        assert levels.low.min() < 0
        moves = self.returns.assign_coords(change_kind=("asset", ["absolute"]))
        expected = var(self.returns, inputs=self.bars)
        assert_allclose(var(moves, inputs=levels), expected, rtol=1e-9)


def test_a_falling_market_raises_the_risk_and_its_activity_serves_alone():
    returns = random_returns(30, 300)
    returns[1:, -2] = -0.02
    mirrored = returns.copy()
    mirrored[1:, -2] = 0.02
    down, up = (pv.forecast(r, "pooled", 0.99, market="auto") for r in (returns, mirrored))
    assert down.market_direction[-2] < -1 < 1 < up.market_direction[-2]
    assert down.value_at_risk[0, 0, 0, -1] > 1.1 * up.value_at_risk[0, 0, 0, -1]
    lazy = pv.forecast(returns[::-1].chunk(asset=7), "pooled", 0.99, market="auto")
    assert_array_equal(lazy.market_direction, down.market_direction)
    alone = var(returns[:1], market=pv.market_activity(returns))
    assert var(returns[:1])[0, -1] < alone[0, -1] < down.value_at_risk[0, 0, 0, -1]


def test_a_seven_day_market_learns_its_calm_weekends():
    time = pd.date_range("2020-01-01", periods=1500)
    weekend = time.day_of_week >= 5
    moves = random_returns(1, 1500).values[0] * np.where(weekend, 0.4, 1)
    risk = var(pd.Series(moves, time))[-350:]
    assert 0.35 < risk[weekend[-350:]].mean() / risk[~weekend[-350:]].mean() < 0.6


class TestAnnouncements:
    @staticmethod
    @cache
    def reacting():
        """The first stock moves eight times as much on its days, and the second no more."""
        returns = random_returns(2, 1000, seed=6)
        usual = float(abs(returns).mean())
        returns[:, 40::63] = usual * np.outer([8, 1], (-1) ** np.arange(16))
        return returns

    def test_the_day_has_the_assets_own_reactions_and_the_next_is_spared_them(self):
        dates = quarterly(self.reacting(), timings=["before"])
        risk = pv.forecast(self.reacting(), "pooled", 0.99, announcements=dates).squeeze()
        eve, day, after = (risk.value_at_risk[:, 985 + n].values for n in (-1, 0, 1))
        assert day[0] / eve[0] > 4 > 2.5 > day[1] / eve[1]
        assert after[0] < 1.6 * eve[0]
        assert risk.jump_probability[0, 985] > 0.5 > 0.1 > risk.jump_probability[0, 984]

    def test_when_the_rows_run_out_the_echoes_take_over(self):
        dates = quarterly(self.reacting(), last=100, timings=["before"])
        returns = random_returns(1, 1000, seed=6)
        returns[0, 40::65] = 0.08  # 91 days apart
        risk = var(returns, announcements=dates[dates.asset == returns.asset.item()])[0]
        assert risk[950] > 1.5 * risk[947]

    @pytest.mark.parametrize("paths", [None, 10_000])
    def test_one_inside_the_horizon_counts(self, paths):
        returns = self.reacting()[:1, :980]
        dates = quarterly(self.reacting()[:1], timings=["before"])

        def over(days):
            options = {"announcements": dates, "horizon": days, "paths": paths}
            return pv.forecast(returns, "pooled", 0.99, **options).next_value_at_risk.item()

        assert over(6) / over(5) > 1.5 > 1.25 > over(5) / over(4)


def test_a_young_asset_leans_on_the_pooled_tail_and_says_so():
    returns = panel(0.01 * np.random.default_rng(8).standard_t(6, (200, 260)))
    risk = pv.forecast(returns, "pooled", 0.99).squeeze()
    young = (risk.quality & Quality.YOUNG).values != 0
    assert (young == ((np.arange(260) >= 20) & (np.arange(260) < 250))).all()
    assert 0.007 < (-risk.returns > risk.value_at_risk).values[young].mean() < 0.015
    multiple = risk.value_at_risk[:, 20] / risk.sigma[:, 19] * np.sqrt(np.pi / 2)
    assert_allclose(multiple.median(), pv.Pooled().tail[pooled.TAIL_LEVELS.index(0.99)], rtol=0.05)


def test_a_halt_does_not_wear_the_scale_down():
    returns = random_returns(20, 600)
    returns[:, 500:520] = 0
    risk = var(returns)
    assert_allclose(np.median(risk[:, 520] / risk[:, 500]), 1, atol=0.03)


class TestCoefficients:
    def test_ones_own_are_used_recorded_and_restored(self, tmp_path):
        returns = random_returns(1, 60)
        plain, own = pv.Pooled(coefficients={}, label="plain"), {"constant": np.log(2)}
        models = [plain, pv.Pooled(coefficients=own), "pooled"]
        risk = pv.forecast(returns, models)
        assert risk.model.values.tolist() == ["plain", "pooled_refitted", "pooled"]
        assert_allclose(risk.sigma[1], 2 * risk.sigma[0])
        recorded = json.loads(risk.attrs["models"]).values()
        assert [r["parameters"]["fitted_until"] for r in recorded] == [None, None, "2016-12-31"]
        xr.testing.assert_identical(continued_from_an_archive(risk, models, tmp_path), risk)

    def test_an_archive_goes_on_with_those_of_an_earlier_release(self, tmp_path):
        coefficients = dict(pv.Pooled().coefficients) | {"long_size": 0.5}
        earlier = pv.Pooled(coefficients=coefficients, fitted_until="2010-12-31", label="pooled")
        prices = 50 * np.exp(random_returns(2, 80).cumsum("time"))
        pv.save(pv.forecast(pv.log_returns(prices[:, :75]), earlier), tmp_path / "risk")
        pv.update(tmp_path / "risk", prices)
        with pv.open_archive(tmp_path / "risk") as risk:
            updated = risk.value_at_risk.sel(model="pooled", level=0.99).values
        assert_array_equal(updated, var(pv.log_returns(prices), earlier))
        assert (updated != var(pv.log_returns(prices)))[:, -1].all()

    @pytest.mark.parametrize(
        ("parameters", "message"),
        [
            ({"coefficients": {"volumes": 1}}, "volumes.*does not know"),
            ({"coefficients": {"volume": np.nan}}, "volume is nan"),
            ({"coefficients": "mine.json"}, "must be a dict"),
            ({"tail": (1, 2)}, "15 rising numbers"),
            ({"tail": tuple(range(15, 0, -1))}, "15 rising numbers"),
            ({"fitted_until": "last year"}, "must be a date"),
        ],
    )
    def test_mistaken_ones_are_named(self, parameters, message):
        with pytest.raises(pv.InputError, match=message):
            pv.Pooled(**parameters)

    def test_the_verdict_says_when_it_judges_the_fitted_years(self):
        risk = pv.forecast(panel(random_returns(3, 700).values, "2016-01-04"), ["pooled", "hs250"])
        assert "pooled were fitted on markets up to 2016-12-31" in str(pv.verdict(risk))
        assert "fitted_years" not in pv.verdict(risk, start="2017").caveats
        assert "fitted_years" not in pv.verdict(risk.sel(model=["hs250"])).caveats

    def test_the_script_finds_a_planted_effect_and_reads_no_later_day(self, tmp_path):
        returns = random_returns(6, 1500)
        bars = bars_of(returns)
        volume = bars.volume.copy(data=np.random.default_rng(0).lognormal(0, 0.5, returns.shape))
        planted = returns * volume.shift(time=1, fill_value=1) ** 0.5
        planted[:, 1300:] = returns[:, 1300:] / volume.shift(time=1)[:, 1300:] ** 2
        table = bars_of(planted).assign(volume=volume).rename(price="close", time="date")
        table.to_dataframe().reset_index().to_parquet(tmp_path / "market.parquet")
        script, until = Path(__file__).parents[2] / "scripts/fit_pooled.py", returns.time[1299]
        options = ["-o", tmp_path / "own.json", "--until", str(until.values)[:10]]
        subprocess.run([sys.executable, script, tmp_path, *options], check=True)
        model = pv.Pooled(**json.loads((tmp_path / "own.json").read_text()))
        assert 0.35 < dict(model.coefficients)["volume"] < 0.65


def test_it_leads():
    assert lead_model(["hs250", "adaptive", "pooled"]) == "pooled"
