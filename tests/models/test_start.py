"""`start` leaves the earlier forecasts missing, and changes no later bit."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar._cli.main import main

MODELS = ["hs250", "jumping", "adaptive"]


@pytest.fixture(scope="module")
def returns():
    values = 0.01 * np.random.default_rng(0).standard_t(4, (560, 4))
    table = pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=560), list("ABCD"))
    table.iloc[::7, 1] = np.nan
    table.iloc[420:, 2] = np.nan
    table.iloc[:505, 3] = np.nan
    return table


def blanked_before(risk, start):
    daily = [name for name in risk.data_vars if "time" in risk[name].dims and name != "returns"]
    empty = {"jump": False, "quality": np.uint32(0)}
    later = risk["time"] >= start
    return risk.assign({name: risk[name].where(later, empty.get(name, np.nan)) for name in daily})


@pytest.mark.parametrize("start", ["2019", "2021-11-27", datetime.date(2022, 2, 22)])
def test_only_the_earlier_forecasts_differ(returns, start):
    expected = blanked_before(pv.forecast(returns, MODELS), pd.Timestamp(start))
    risk = pv.forecast(returns, MODELS, start=start)
    xr.testing.assert_equal(risk, expected)
    assert risk.attrs["start"] == str(start)


def test_a_start_among_whole_numbers(returns):
    steps = returns.reset_index(drop=True)
    expected = blanked_before(pv.forecast(steps, "hs250"), 500)
    xr.testing.assert_equal(pv.forecast(steps, "hs250", start=500), expected)
    with pytest.raises(pv.InputError, match="whole number"):
        pv.forecast(steps, "hs250", start="2021-01-04")


@pytest.mark.parametrize("start", ["03/04/2021", "2021-02-30", "", 1.5, pd.NaT, "2030-01-01"])
def test_a_start_that_is_no_day_of_the_data_is_refused(returns, start):
    with pytest.raises(pv.InputError, match="start"):
        pv.forecast(returns, "hs250", start=start)


def test_an_update_keeps_the_start(returns, tmp_path):
    prices = (100 * np.exp(returns.cumsum())).rename_axis("date")
    prices[:-3].drop(columns="B").to_csv(tmp_path / "old.csv")
    prices.to_csv(tmp_path / "new.csv")
    for name in ("old", "new"):
        words = ["run", f"{tmp_path}/{name}.csv", "-o", f"{tmp_path}/{name}/", "--models", "hs250"]
        assert main([*words, "--start", "2021-12-01"]) == 0
    pv.update(tmp_path / "old", prices)
    updated, whole = (pv.open_archive(tmp_path / name).load() for name in ("old", "new"))
    limits = updated["value_at_risk"].sel(asset=["A", "B"], time=slice("2021-11-30", "2021-12-01"))
    assert (limits.notnull() == [False, True]).all()
    xr.testing.assert_allclose(updated["pit"].sortby("asset"), whole["pit"])
