"""Every function that takes returns or prices takes the Dataset of `read_panel` in their place."""

import inspect
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.one_path.files import CALENDAR, DATES, EVENTS, MASK, REPAIRS, SHARES, bars, stored
from tests.release.surface import public_names
from tests.support import random_returns

TRADES = pd.DataFrame({"asset": ["D"], "quantity": [40]})


def by_hand():
    """All that the Dataset holds, from the separate steps, and under the new names."""
    adjusted = pv.adjust_prices(pv.read_bars("all.csv"), EVENTS, mask=MASK)
    renames = EVENTS[EVENTS["new_name"] != ""]
    quoted = pv.adjust_prices(pv.read_prices("all.csv"), renames, mask=MASK)
    splits = EVENTS[EVENTS["split_ratio"] != 1].replace("OLD", "NEW")
    of_models = {"inputs": adjusted, "announcements": CALENDAR.replace("OLD", "NEW")}
    return SimpleNamespace(
        bars=adjusted,
        quoted=quoted,
        returns=pv.log_returns(adjusted["price"]),
        of_models=of_models,
        of_shares={"prices": quoted, "events": splits},
        of_both={"prices": quoted, "events": splits, **of_models},
    )


def after_a_night(prices, **options):
    past = pv.read_bars("past.csv").sel(asset=["A", "B", "D"])
    pv.save(pv.forecast(pv.log_returns(past["price"]), "pooled", inputs=past), "a", overwrite=True)
    with pytest.warns(pv.DataWarning, match="restate"):
        pv.update("a", prices, **options)
    return stored("a")


# Each function, with its further arguments, and what must be given to it without the Dataset.
CASES = {
    "adjust_prices": lambda data, h: (
        pv.adjust_prices(data, mask=MASK)[list(h.bars)].drop_attrs(),
        h.bars.drop_attrs(),
    ),
    "changes": lambda data, h: (pv.changes(data), pv.changes(h.bars["price"])),
    "check_prices": lambda data, h: (pv.check_prices(data), pv.check_prices(h.bars)),
    "covariance": lambda data, h: (
        pv.covariance(data, announcements=CALENDAR),
        pv.covariance(h.returns, **h.of_models),
    ),
    "detect_jumps": lambda data, h: (pv.detect_jumps(data), pv.detect_jumps(h.returns)),
    "factor_risk": lambda data, h: (
        pv.factor_risk(data, SHARES, ["D"], announcements=CALENDAR),
        pv.factor_risk(h.returns, SHARES, ["D"], **h.of_both),
    ),
    "fit_garch": lambda data, h: (pv.fit_garch(data), pv.fit_garch(h.returns)),
    "forecast": lambda data, h: (
        pv.forecast(data, ["hs250", "pooled"], announcements=CALENDAR),
        pv.forecast(h.returns, ["hs250", "pooled"], **h.of_models),
    ),
    "integrated_variance": lambda data, h: (
        pv.integrated_variance(data),
        pv.integrated_variance(h.returns),
    ),
    "joint_scenarios": lambda data, h: (
        pv.joint_scenarios(data, announcements=CALENDAR),
        pv.joint_scenarios(h.returns, **h.of_models),
    ),
    "log_returns": lambda data, h: (pv.log_returns(data), h.returns),
    "market_activity": lambda data, h: tuple(
        pv.market_activity(xr.concat([x] * 3, "asset").assign_coords(asset=range(12)))
        for x in (data, h.returns)
    ),
    "portfolio_risk": lambda data, h: (
        pv.portfolio_risk(data, SHARES, "pooled", announcements=CALENDAR, benchmark=TRADES),
        pv.portfolio_risk(h.returns, SHARES, "pooled", benchmark=TRADES, **h.of_both),
    ),
    "scenario_pnl": lambda data, h: (
        pv.scenario_pnl(data, SHARES, "pooled", announcements=CALENDAR),
        pv.scenario_pnl(h.returns, SHARES, "pooled", **h.of_both),
    ),
    "stress_test": lambda data, h: (
        pv.stress_test(data, SHARES),
        pv.stress_test(h.returns, SHARES, **h.of_shares),
    ),
    "update": lambda data, h: (
        after_a_night(data),
        after_a_night(pv.read_bars("all.csv"), **REPAIRS),
    ),
    "what_if": lambda data, h: (
        pv.what_if(data, {"NEW": 1e4}, TRADES, "pooled", announcements=CALENDAR),
        pv.what_if(h.returns, {"NEW": 1e4}, TRADES, "pooled", **h.of_both),
    ),
    "paper.dither_prices": lambda data, h: (
        pv.paper.dither_prices(data),
        pv.paper.dither_prices(h.quoted),
    ),
    "paper.hindsight_forecast": lambda data, h: (
        pv.paper.hindsight_forecast(data, "hs250"),
        pv.paper.hindsight_forecast(h.returns, "hs250"),
    ),
}


def test_no_function_is_left_out():
    takers = {
        name
        for name, thing in public_names().items()
        if inspect.isfunction(thing) and not name.startswith("read_")
        if {"returns", "prices", "levels"} & set(list(inspect.signature(thing).parameters)[:1])
    }
    assert takers | {"update"} == set(CASES)


@pytest.mark.parametrize("is_lazy", [False, True], ids=["in memory", "lazy"])
@pytest.mark.parametrize("name", CASES)
def test_the_dataset_stands_for_its_parts(name, is_lazy):
    data = pv.read_panel("all.csv", **REPAIRS)
    found, expected = CASES[name](data.chunk(asset=3) if is_lazy else data, by_hand())
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected)
    else:
        xr.testing.assert_identical(found.compute(), expected)


def test_prices_and_exchange_rates_may_be_such_datasets():
    data, hand = pv.read_panel("all.csv", **REPAIRS), by_hand()
    rates = np.exp(random_returns(1, 300).cumsum("time")).to_pandas().T
    rates = rates.set_axis(DATES).set_axis(["EUR"], axis=1)
    rates.to_csv("rates.csv")
    book = SHARES.assign(currency=["USD", "EUR", "USD"])
    options = {"base_currency": "USD", "rates_quote": "base_per_unit", **hand.of_shares}
    expected = pv.stress_test(hand.returns, book, exchange_rates=rates, **options)
    options |= {"prices": data, "exchange_rates": pv.read_panel("rates.csv")}
    xr.testing.assert_equal(pv.stress_test(hand.returns, book, **options), expected)


@dataclass(frozen=True, kw_only=True)
class OfPrices(pv.Model):
    uses_inputs = ("price", "spread")

    def scenarios(self, history):
        scale = history.inputs["price"] * history.inputs["spread"]
        yield pv.Scenarios(losses=-history.returns[1:] / scale[:-1], scale=scale)


def test_a_model_finds_any_variable_that_it_names():
    data = pv.read_panel("all.csv", bars=False, **REPAIRS)
    assert "input_price" not in pv.forecast(data, "pooled")
    data["spread"] = xr.ones_like(data["price"])
    model = OfPrices(label="own", window=100)
    assert (pv.forecast(data, model, 0.9)["input_spread"].fillna(1) == 1).all()
    given = pv.forecast(data, model, 0.9, inputs={"spread": 2 * data["spread"]})
    assert (given["input_spread"].fillna(2) == 2).all()


def test_a_result_or_bars_are_not_taken_for_returns():
    data = pv.read_panel("all.csv", **REPAIRS)
    for other in (pv.forecast(data, "hs250", short=True), pv.read_bars("all.csv")):
        with pytest.raises(pv.InputError, match="or the Dataset of read_panel"):
            pv.forecast(other, "hs250")


def test_a_dataset_that_is_too_short_for_every_model_is_refused():
    bars()[:400].to_csv("short.csv", index=False)
    data = pv.read_panel("short.csv")
    with pytest.raises(pv.InputError, match="it has 99 returns, and hs250 needs 250"):
        pv.forecast(data, "hs250")
    statuses = pv.forecast(data, ["hs250", "pooled"])["status"].isel(asset=0)
    assert statuses.values.tolist() == ["too_short", "ok"]
