import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar._forecast.announcements import announcement_days, coming_announcements
from panelvar._panel.announced import Announcements
from tests.support import computing_nothing, random_returns


@dataclass(frozen=True, kw_only=True)
class Due(pv.Model):
    """Its VaR shows what it was told: 1 if nothing is due, 2 if something is, 5 if unknown."""

    window: int = 99
    uses_announcements = True

    def scenarios(self, history):
        due, past = np.full(len(history.returns) + 1, np.nan), np.zeros(len(history.returns))
        if history.announcements is not None:
            due, past = history.announcements.due, history.announcements.reacted
        sigma = np.append(1, 1 + np.cumsum(past))
        yield pv.Scenarios(
            losses=np.ones(len(past)), scale=1 + np.nan_to_num(due, nan=4), sigma=sigma
        )


def random_calendar(returns, seed=0, stamped=False):
    rng, time = np.random.default_rng(seed), returns.indexes["time"]
    rows = pd.DataFrame(
        [
            (asset, time[0] + pd.Timedelta(days=int(day + rng.integers(20))))
            for asset in returns.asset.values[:-1]
            for day in range(30, (time[-1] - time[0]).days + 90, 91)
        ],
        columns=["asset", "date"],
    )
    rows["timing"] = rng.choice(["before", "after", "unknown"], len(rows))
    if stamped:
        rows["known_from"] = rows.date - pd.to_timedelta(rng.integers(-2, 30, len(rows)), "D")
    return rows


def day(text):
    return float(np.datetime64(text, "D").astype(int))


def january(rows, without=(), until="2024-02-01"):
    dates = pd.bdate_range("2023-12-01", until).difference(pd.to_datetime(list(without)))
    found = Announcements.from_text(rows, dates.to_numpy().astype("M8[D]").astype(np.int64))
    labels = dates.strftime("%m-%d")
    due, reacted = pd.Series(found.due[:-1], labels), pd.Series(found.reacted, labels)
    return due[due > 0].to_dict(), reacted[reacted > 0].to_dict(), found


@pytest.mark.parametrize(
    ("rows", "without", "due", "reacted"),
    [
        ("2024-01-10,before", [], {"01-10": 1}, {"01-10": 1}),
        ("2024-01-12,after", [], {"01-15": 1}, {"01-15": 1}),
        ("2024-01-10,unknown", [], {"01-10": 0.5, "01-11": 0.5}, {"01-10": 0.5, "01-11": 0.5}),
        ("2024-01-13,unknown", [], {"01-15": 1}, {"01-15": 1}),
        ("2024-01-12,after", ["2024-01-15"], {"01-16": 1}, {"01-16": 1}),
        ("2024-01-16,before", ["2024-01-15"], {}, {"01-16": 1}),
        ("2024-01-10,before,2024-01-09", [], {"01-10": 1}, {"01-10": 1}),
        ("2024-01-10,before,2024-01-10", [], {}, {"01-10": 1}),
        ("2024-01-10,before,2024-01-11", [], {}, {}),
        ("2024-01-10,before,,2024-01-09", [], {}, {}),
        ("2024-01-10,before,,2024-01-10", [], {"01-10": 1}, {}),
    ],
)
def test_what_is_due_and_what_reacted(rows, without, due, reacted):
    later = "2024-02-15,before"  # so that the rows never run out
    assert january(f"{rows};{later}", without)[:2] == (due, reacted)


def test_rows_run_out_and_a_horizon_sees_those_ahead():
    found = january("2024-01-10,before")[2]
    assert np.isnan(found.due[1:]).tolist() == (found.days >= day("2024-01-10")).tolist()
    assert np.isnan(found.ahead(3)).all()
    found = january("2024-02-02,after;2024-02-07,before,2024-02-02")[2]
    np.testing.assert_array_equal(found.ahead(4), [0, 1, np.nan, np.nan])
    assert np.isnan(january("2025-01-10,before")[2].due).all()


@pytest.mark.parametrize("seed", range(4))
def test_due_agrees_with_a_slow_reading_of_each_eve(seed):
    returns = random_returns(2, 400, seed)
    rows = random_calendar(returns, seed, stamped=True)
    kept = np.random.default_rng(seed).random(400) > 0.1
    risk = pv.forecast(returns[:, kept], Due(), 0.99, announcements=rows)
    dates, told = risk.indexes["time"], risk.value_at_risk.values[0, 0, 0] - 1
    for eve, found in zip(dates[99:-1], told[100:], strict=True):
        known = rows[rows.known_from <= eve]
        firsts = [
            row.date + dt.timedelta(shift)
            for row in known.itertuples()
            for shift in {"before": (0, 0), "after": (1, 1), "unknown": (0, 1)}[row.timing]
        ]
        ahead = [first for first in firsts if first > eve]
        due = sum(first <= eve + pd.offsets.BDay() for first in ahead) / 2
        assert found == (due if ahead else 4)


@pytest.mark.parametrize("model", [Due(), "pooled"])
def test_no_forecast_knows_a_later_row_or_day_or_its_chunk(model):
    returns = random_returns(4, 400)
    rows = random_calendar(returns, stamped=True)
    whole = pv.forecast(returns, model, 0.99, announcements=rows)
    reacted = pv.forecast(returns, Due(), 0.99, announcements=rows).sigma[0].diff("time") > 0
    reactions = 1 + np.flatnonzero(reacted[:, :-1].any("asset"))
    assert (reactions > 100).sum() > 8
    for cut in [*reactions[reactions > 100], *reactions[reactions > 100] + 1][::2]:
        known = rows[rows.known_from <= returns.indexes["time"][cut - 1]]
        then = pv.forecast(returns[:, :cut], model, 0.99, announcements=known)
        np.testing.assert_array_equal(then.next_value_at_risk, whole.value_at_risk[..., cut])
        np.testing.assert_array_equal(then.sigma, whole.sigma[..., :cut])
    with computing_nothing():
        lazy = pv.forecast(returns.chunk(asset=3), model, 0.99, announcements=rows)
    xr.testing.assert_identical(lazy.compute(), whole)
    alone = pv.forecast(returns[1], model, 0.99, announcements=whole.isel(asset=[1]))
    xr.testing.assert_identical(alone, whole.isel(asset=1))


def test_the_result_keeps_its_calendar_and_says_how_it_was_known(tmp_path):
    returns = random_returns(3, 200)
    for stamped, said in ((False, "taken_as_known"), (True, "point_in_time")):
        rows = random_calendar(returns, stamped=stamped)
        pv.save(pv.forecast(returns, Due(), 0.99, announcements=rows), tmp_path / "risk.nc")
        risk = pv.open_archive(tmp_path / "risk.nc")
        assert risk.attrs["announcements"] == said
        pd.testing.assert_frame_equal(pv.read_announcements(risk), rows, check_dtype=False)
    assert "announcement_calendar" not in [*pv.backtest(risk).coords, *pv.breaches(risk)]
    again = pv.forecast(risk.returns, Due(), 0.99)
    assert "announcements" not in again.attrs
    assert (again.next_value_at_risk == 5).all()


def test_what_is_passed_over_is_reported():
    returns = random_returns(3, 200)
    rows = random_calendar(returns)
    with pytest.warns(pv.DataWarning, match="no prices here: ZZ"):
        pv.forecast(returns, Due(), 0.99, announcements=pd.concat([rows, rows.assign(asset="ZZ")]))
    with pytest.warns(pv.DataWarning, match="none of these models uses announcements"):
        pv.forecast(returns, "hs250", announcements=rows)
    with pytest.raises(pv.InputError, match="only step numbers"):
        pv.forecast(returns.assign_coords(time=range(200)), Due(), 0.99, announcements=rows)


def test_a_result_tells_which_days_reacted_and_what_is_coming():
    returns = random_returns(2, 200)
    time, name = returns.indexes["time"], returns.asset.values[0]
    dates = [time[50], time[-1], time[-1] + pd.Timedelta(days=40)]
    rows = pd.DataFrame({"asset": name, "date": dates, "timing": "after"})
    risk = pv.forecast(returns, Due(), 0.99, announcements=rows)
    assert np.argwhere(announcement_days(risk).values).tolist() == [[0, 51]]
    assert coming_announcements(risk).values.tolist() == [[name, time[-1], "after"]]
    plain = pv.forecast(returns, Due(), 0.99)
    assert not announcement_days(plain).any()
    assert coming_announcements(plain).empty
