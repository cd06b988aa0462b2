"""A setting has one default, and an attribute that cannot be read is named."""

import inspect

import numpy as np
import pytest

import panelvar as pv
from panelvar._forecast.horizon import Horizon
from panelvar._forecast.settings import BookSettings, Settings
from tests.backtest.forecasts import from_hits
from tests.support import random_returns


@pytest.mark.parametrize("function", [pv.forecast, pv.portfolio_risk])
@pytest.mark.parametrize("record", [Settings, Horizon, BookSettings])
def test_a_signature_repeats_the_defaults_of_the_records(function, record):
    parameters = inspect.signature(function).parameters
    defaults = {
        name: parameters[name].default
        for name in record.arguments()
        if name in parameters and parameters[name].default is not None
    }
    assert record.checked(**defaults) == record()


@pytest.mark.parametrize("attrs", [{"horizon": "1d"}, {"inputs": "prices.csv"}, {"inputs": 3}])
def test_someone_elses_attribute_with_the_name_of_a_setting_is_named(attrs):
    (name,) = attrs
    with pytest.raises(pv.InputError, match=f"the attribute {name} is"):
        pv.breaches(from_hits(300, [5]).assign_attrs(attrs))


@pytest.mark.parametrize("models", ["garch", '["garch"]', '{"the model": "garch"}', 1])
def test_someone_elses_attribute_models_is_passed_over(models):
    risk = from_hits(300, [5]).assign_coords(time=np.arange(300).astype("M8[D]"))
    assert pv.verdict(risk.assign_attrs(models=models)) == pv.verdict(risk)


def test_a_horizon_records_its_seed_even_if_it_is_the_default():
    assert pv.forecast(random_returns(1, 260), "hs250", horizon=10).attrs["seed"] == "0"
