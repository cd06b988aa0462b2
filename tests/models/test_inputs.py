"""Named inputs: matched by label, shown to a model up to the eve alone, and kept."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from tests.models.implied import Implied, inputs_for
from tests.support import computing_nothing, random_returns

LEVEL, OWN = 0.95, (Implied(),)


@pytest.fixture
def returns():
    returns = random_returns(4, 200)
    returns[1, :30] = returns[2, 150:153] = np.nan
    return returns


def run(returns, inputs, models=OWN, **options):
    return pv.forecast(returns, models, LEVEL, inputs=inputs, **options)


def test_a_model_gets_each_days_own_input(returns):
    inputs = inputs_for(returns)
    scale = (inputs["implied"] * inputs["fear"])[2].where(returns[2].notnull(), drop=True).values
    losses = -returns[2].dropna("time").values[1:] / scale[:-1]
    expected = np.quantile(losses[-100:], LEVEL, method="weibull") * scale[-1]
    assert_allclose(run(returns, inputs).next_value_at_risk[0, 0, 2], expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["implied", "fear"])
@pytest.mark.parametrize("day", [131, 153, 199])
def test_changing_an_input_from_a_day_on_changes_no_forecast_up_to_it(returns, name, day):
    changed = inputs_for(returns)
    changed[name][..., day:] *= 3
    before, after = run(returns, inputs_for(returns)), run(returns, changed)
    assert_array_equal(*(risk.value_at_risk[..., : day + 1] for risk in (before, after)))
    assert (before.next_value_at_risk != after.next_value_at_risk).all()


def test_inputs_beyond_the_last_return_are_not_seen(returns):
    earlier = run(returns[:, :170], inputs_for(returns))
    later = run(returns, inputs_for(returns)).isel(time=170)
    assert_array_equal(earlier.next_value_at_risk, later.value_at_risk)


@pytest.mark.parametrize(
    ("of_returns", "of_inputs", "scheduler"),
    [
        ({"asset": 1}, None, "threads"),
        (None, {"asset": 3}, "synchronous"),
        ({"asset": 3, "time": 70}, {"asset": 2, "time": 50}, "processes"),
    ],
)
def test_any_chunks_give_the_same_bits_lazily(returns, of_returns, of_inputs, scheduler):
    inputs = xr.Dataset(inputs_for(returns))
    with computing_nothing():
        lazy = run(
            returns.chunk(of_returns) if of_returns else returns,
            inputs.chunk(of_inputs) if of_inputs else inputs,
        )
    assert lazy.value_at_risk.chunks
    computed = lazy.compute(scheduler=scheduler, num_workers=1)
    xr.testing.assert_identical(computed, run(returns, inputs))


def test_inputs_are_matched_by_name_and_date(returns):
    inputs = inputs_for(returns)
    table = inputs["implied"].T.to_pandas().iloc[::-1, ::-1].assign(other=1.0)
    table.loc[pd.Timestamp("1999-01-04")] = 9.0
    table.index += pd.Timedelta(hours=16)
    shuffled = {"fear": inputs["fear"].to_series(), "implied": table}
    xr.testing.assert_identical(run(returns, shuffled), run(returns, inputs))
    xr.testing.assert_identical(run(returns[3], inputs), run(returns, inputs).isel(asset=3))


def test_the_result_keeps_what_was_used_and_overwrites_no_figure(returns):
    @dataclass(frozen=True, kw_only=True)
    class Clashing(pv.Historical):
        uses_inputs = ("sigma",)

    implied = inputs_for(returns)["implied"]
    risk = run(returns, {"sigma": implied, "unused": implied}, [Clashing(window=50)])
    assert risk.attrs["inputs"] == '["sigma"]'
    assert [name for name in risk if name.startswith("input_")] == ["input_sigma"]
    assert_array_equal(risk["input_sigma"], implied.where(returns.notnull()))
    assert risk["sigma"].isnull().all()


def test_a_model_sees_no_other_models_inputs(returns):
    @dataclass(frozen=True, kw_only=True)
    class Undeclared(Implied):
        uses_inputs = ()

    with pytest.raises(pv.InputError, match="'undeclared' reads the input 'implied'"):
        run(returns, inputs_for(returns), [Implied(), Undeclared()])


def test_what_an_input_lacks_is_said_and_leaves_no_forecast(returns):
    implied = inputs_for(returns)["implied"]
    with pytest.warns(pv.DataWarning, match="'implied' lacks A3; implied must do without"):
        risk = run(returns, {"implied": implied[:3]})
    assert risk.status.values.tolist() == [["ok", "ok", "ok", "no_sigma"]]
    with pytest.warns(pv.DataWarning, match="'implied' ends on 2001-10-05"):
        assert run(returns, {"implied": implied[:, :-1]}).next_value_at_risk.isnull().all()
    with pytest.warns(pv.DataWarning, match="'implied' lacks A0, A2, A3"):
        run(returns, {"implied": implied[1]})


def test_inputs_that_cannot_be_meant_are_refused(returns):
    implied = inputs_for(returns)["implied"]
    for inputs, message in [
        (implied, "must be a Dataset, or a dict"),
        ({"implied": implied.assign_coords(asset=list("abcd"))}, "no asset in common"),
        ({"implied": implied.expand_dims(strike=2)}, "dimension 'strike'"),
        ({"implied": implied.values}, "the input 'implied' must be an xarray DataArray"),
        ({"market_activity": implied[0]}, "pass it as market="),
    ]:
        with pytest.raises(pv.InputError, match=message):
            run(returns, inputs)
    misspelt = pytest.warns(pv.DataWarning, match="no model uses the inputs implide; they ask")
    with misspelt, pytest.raises(pv.InputError, match="which it was not given"):
        run(returns, {"implide": implied})


def test_a_position_in_a_book_has_its_inputs(returns):
    inputs = inputs_for(returns)
    model = Implied(quantile="inverted_cdf")
    own = run(returns, inputs, [model]).next_value_at_risk.sel(asset="A3").item()
    for panel in (returns, returns.chunk(asset=2)):
        book = pv.portfolio_risk(panel, {"A3": 100, "A0": 0}, model, LEVEL, inputs=inputs)
        assert_allclose(book.next_value_at_risk, -100 * np.expm1(-own), rtol=1e-12)


class TestAutomaticMarket:
    def test_it_is_the_panels_own_activity_from_thirty_assets_on(self):
        returns = random_returns(30, 280)
        with computing_nothing():
            auto = pv.forecast(returns.chunk(asset=7), "adaptive", market="auto", short=True)
        given = pv.forecast(returns, "adaptive", market=pv.market_activity(returns), short=True)
        xr.testing.assert_identical(auto.compute(), given.assign_attrs(market="auto"))
        again = pv.forecast(returns, "adaptive", market=given, short=True)
        xr.testing.assert_identical(again, given)

    @pytest.mark.parametrize(("assets", "model"), [(29, "adaptive"), (30, "hs250")])
    def test_nothing_is_made_that_is_not_needed_or_not_reliable(self, assets, model):
        returns = random_returns(assets, 260)
        auto = pv.forecast(returns, model, market="auto")
        xr.testing.assert_identical(auto, pv.forecast(returns, model))

    def test_a_book_takes_it_from_all_assets(self):
        returns = random_returns(30, 280)
        auto, given = (
            pv.portfolio_risk(returns, {"A0": 1}, "adaptive", market=market)
            for market in ("auto", pv.market_activity(returns))
        )
        xr.testing.assert_equal(auto, given)

    @pytest.mark.parametrize("model", ["adaptive", "pooled"])
    def test_a_thirtieth_listing_changes_no_earlier_forecast(self, model):
        returns = random_returns(30, 330)
        returns[29, :300] = np.nan
        whole = pv.forecast(returns.chunk(asset=7), model, market="auto").compute()
        before = pv.forecast(returns[:29], model, market="auto")
        for name in ("value_at_risk", "jump_probability"):
            assert_array_equal(whole[name][..., :29, :301], before[name][..., :301])
            assert (whole[name][..., :29, 301:] != before[name][..., 301:]).all()
        assert_array_equal(whole["market_activity"].notnull(), np.arange(330) >= 300)
        xr.testing.assert_equal(pv.forecast(returns, model, market=whole), whole)
        book, earlier = (
            pv.portfolio_risk(data, {"A0": 1, "A1": -2}, model, market="auto")["value_at_risk"]
            for data in (returns, returns[:29])
        )
        assert_array_equal(book[..., :301], earlier[..., :301])

    @pytest.mark.parametrize("stocks", [29, 30])
    def test_absolute_series_neither_make_it_nor_follow_it(self, stocks):
        returns, models = random_returns(stocks + 4, 280), ["adaptive", "pooled"]
        returns.coords["change_kind"] = ("asset", ["log"] * stocks + ["absolute"] * 4)
        mixed = pv.forecast(returns, models, market="auto")["value_at_risk"]
        for part in (slice(stocks), slice(stocks, None)):
            apart = pv.forecast(returns[part], models, market="auto")["value_at_risk"]
            assert_array_equal(mixed.isel(asset=part), apart)
        desk = pd.DataFrame({"asset": returns["asset"][-2:], "quantity": [900, -600]})
        beside_stocks, alone = (
            pv.portfolio_risk(data, desk, models, market="auto")["next_value_at_risk"]
            for data in (returns, returns[stocks:])
        )
        assert_array_equal(beside_stocks, alone)

    def test_another_word_is_refused(self, returns):
        with pytest.raises(pv.InputError, match='market must be "auto"'):
            pv.forecast(returns, "adaptive", market="yes")
