"""Returns that are not daily, or not log returns, never give a figure without a mark."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import panelvar as pv
from panelvar._panel.doubts import unless_daily_returns
from tests.support import Quality, computing_nothing, panel, random_returns

BOTH = np.uint32(Quality.NOT_DAILY | Quality.SUSPECT_UNIT)


def every(step):
    dates = pd.date_range(end="2020", periods=300, freq=step)
    return random_returns(2, 300).assign_coords(time=dates)


def marks_of(risk):
    """The marks that occur on the days with a figure, and tomorrow."""
    daily = risk.quality.values[risk.value_at_risk.notnull().all("level").values]
    return set(np.append(daily, risk.next_quality) & BOTH)


@pytest.mark.parametrize("step", ["W-FRI", "BME", "QS"])
def test_weekly_and_monthly_returns_are_marked(step):
    returns = every(step)
    with pytest.warns(pv.DataWarning, match="A0, A1 are not daily.*pass daily returns"):
        risk = pv.forecast(returns, "hs250")
    assert marks_of(risk) == {Quality.NOT_DAILY}
    with computing_nothing(), pytest.warns(pv.DataWarning, match="every asset are not daily"):
        lazy = pv.forecast(returns.chunk(asset=1), "hs250")
    xr.testing.assert_equal(lazy.compute(), risk)


def test_a_weekly_fund_among_daily_assets_is_marked_alone():
    returns = random_returns(2, 1400)
    returns[1] = returns[1].where(returns.time.dt.dayofweek == 4)
    with pytest.warns(pv.DataWarning, match="of A1 are not daily"):
        risk = pv.forecast(returns, "hs250")
    assert [marks_of(risk.sel(asset=name)) for name in ("A0", "A1")] == [{0}, {Quality.NOT_DAILY}]


def test_monthly_prices_say_why_they_give_no_returns():
    prices = np.exp(every("BME").cumsum("time"))
    with pytest.warns(pv.DataWarning, match="not daily.*max_gap=14"):
        assert pv.log_returns(prices).isnull().all()
    assert pv.log_returns(prices, max_gap=35).notnull().all()


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize("factor", [100, 10_000])
def test_per_cent_and_basis_points_are_marked_unless_declared_absolute(factor, short):
    returns = random_returns(2, 300)
    returns[1] *= factor
    with pytest.warns(pv.DataWarning, match="of A1 are too large.*per cent.*basis points"):
        risk = pv.forecast(returns, "hs250", short=short)
    assert marks_of(risk.sel(asset="A0")) == {0}
    assert marks_of(risk.sel(asset="A1")) == {Quality.SUSPECT_UNIT}
    xr.testing.assert_equal(pv.forecast(returns.chunk(asset=1), "hs250", short=short), risk)
    declared = returns.assign_coords(change_kind="absolute")
    assert marks_of(pv.forecast(declared, "hs250", short=short)) == {0}


def test_a_book_inherits_the_marks_of_what_it_holds():
    returns = random_returns(2, 300)
    returns[1] *= 100
    assert not pv.portfolio_risk(returns, {"A0": 1}, "hs250").next_quality & BOTH
    with pytest.warns(pv.DataWarning, match="of A1 are too large"):
        risk = pv.portfolio_risk(returns, {"A0": 1, "A1": 1}, "hs250")
    assert risk.next_quality & BOTH == Quality.SUSPECT_UNIT
    with pytest.warns(pv.DataWarning, match="not daily"):
        risk = pv.portfolio_risk(every("W"), {"A0": 1}, "hs250")
    assert risk.next_quality & BOTH == Quality.NOT_DAILY


def test_wild_and_thin_daily_assets_are_not_marked():
    rng = np.random.default_rng(0)
    coin = 0.06 * rng.standard_t(3, 600)
    between_two_ticks = np.diff(np.log(rng.choice([0.02, 0.03], 601)))
    seldom_traded = np.where(rng.random(600) < 0.6, 0.03 * rng.standard_normal(600), np.nan)
    seldom_traded[-1] = 0.01
    assert marks_of(pv.forecast(panel([coin, between_two_ticks, seldom_traded]), "hs250")) == {0}


def test_each_mark_is_that_of_the_days_before_it_counted_one_by_one():
    rng = np.random.default_rng(1)
    returns = rng.standard_normal(500) * np.repeat([1, 0.01, 0.45, 0.01, 1], 100)
    days = np.cumsum(rng.choice([1, 7], 500, p=[0.25, 0.75]))
    expected = np.zeros(500, np.uint32)
    for eve in range(500):
        steps = np.diff(days[: eve + 1])[-20:] >= 5
        weeks = [abs(returns[day - 4 : day + 1].sum()) > 0.5 for day in range(4, eve + 1)][-90:]
        if steps.sum() >= 5 and steps.mean() > 0.75:
            expected[eve] += Quality.NOT_DAILY
        if sum(weeks) >= 12 and np.mean(weeks) > 0.4:
            expected[eve] += Quality.SUSPECT_UNIT
        latest = unless_daily_returns(returns[: eve + 1], days[: eve + 1], False)[-1]
        assert latest == expected[eve]
    assert len(set(expected)) == 4
    assert_array_equal(unless_daily_returns(returns, days, False), expected)


@pytest.mark.filterwarnings("ignore::panelvar.DataWarning")
def test_an_update_marks_as_a_full_run_does(tmp_path):
    returns = random_returns(2, 420)
    returns[1, 340:] *= 100
    full = pv.forecast(returns, "hs250")
    assert marks_of(full.sel(asset="A1")) > {0}
    pv.save(pv.forecast(returns[:, :370], "hs250"), tmp_path / "risk")
    pv.update(tmp_path / "risk", returns=returns[:, 369:])
    with pv.open_archive(tmp_path / "risk") as updated:
        assert_array_equal(updated.quality, full.quality)
        assert_array_equal(updated.next_quality, full.next_quality)
