"""The traffic light and the desk rule count as a supervisor counts."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar._cli.main import main

RULES = ["traffic_light", "frtb", "rolling_traffic_light"]


def desk(hits=4, days=300):
    table = pd.DataFrame({"pnl": 1.0, "var99": 10.0}, pd.bdate_range("2023-01-02", periods=days))
    table.iloc[100 : 100 + hits, 0] = -11
    return table.rename_axis("date")


def judged(table, tmp_path):
    table.to_csv(tmp_path / "desk.csv")
    risk = pv.read_forecasts(tmp_path / "desk.csv", unit="EUR")
    return pv.backtest(risk, tests=RULES).squeeze()


@pytest.mark.parametrize("lacking", [0, 1])
def test_a_day_with_no_figure_is_an_exception_shown_apart(tmp_path, capsys, lacking):
    table = desk()
    table.iloc[200:220, lacking] = np.nan
    verdict = judged(table, tmp_path)
    assert (verdict.traffic_light_hits, verdict.traffic_light_missing_days) == (4, 20)
    assert (verdict.traffic_light_exceptions, verdict.traffic_light_zone) == (24, "red")
    assert (verdict.frtb_exceptions, verdict.frtb_desk_failed, verdict.hits) == (24, 1, 4)
    assert main(["backtest", str(tmp_path / "desk.csv"), "--unit", "EUR"]) == 0
    assert "red (4 hits + 20 missing, +1.00, multiplier 2.00)" in capsys.readouterr().out


def test_the_warm_up_a_holiday_and_tomorrow_are_no_exceptions(tmp_path):
    table = desk()
    table.iloc[:45, 1], table.iloc[200:204], table.iloc[-1, 0] = np.nan, np.nan, np.nan
    verdict = judged(table, tmp_path)
    assert (verdict.traffic_light_exceptions, verdict.traffic_light_zone) == (4, "green")
    assert verdict.rolling_zone.count() == 1


def test_the_worse_of_actual_and_hypothetical_holds(tmp_path, capsys):
    table = desk(3).rename(columns={"pnl": "Actual P&L"})
    table["Hypothetical P&L"] = np.roll(desk(6)["pnl"], 50)
    verdict = judged(table, tmp_path)
    assert verdict.traffic_light_actual_exceptions == 3
    assert verdict.traffic_light_exceptions == verdict.traffic_light_hypothetical_exceptions == 6
    assert verdict.rolling_exceptions[-1] == verdict.frtb_exceptions == 6
    assert main(["backtest", str(tmp_path / "desk.csv"), "--unit", "EUR"]) == 0
    assert "actual 3, hypothetical 6" in capsys.readouterr().out


def test_the_multipliers():
    returns = np.where(np.arange(250) < np.arange(12)[:, None], -2.0, 0.0)
    risk = xr.Dataset({"returns": (("asset", "time"), returns)}, {"level": 0.99})
    verdict = pv.backtest(risk.assign(value_at_risk=xr.ones_like(risk.returns)), tests=RULES)
    expected = [1.5] * 5 + [1.7, 1.76, 1.83, 1.88, 1.92, 2, 2]
    assert verdict.traffic_light_multiplier.values.tolist() == expected
    assert verdict.rolling_multiplier.isel(time=-1).values.tolist() == expected
