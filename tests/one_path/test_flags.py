"""A flag that is not at its default gives what the argument of the same meaning gives."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.one_path.files import CALENDAR, DATES, assert_same_archives, command, stored

BOOK = "gappy.csv --positions book.csv --max-gap 30"


@pytest.fixture
def data():
    """30 assets, of which `GAP` lacks three weeks and `YOUNG` has 15 days, and a book of both."""
    returns = pv.simulate.market(assets=30, days=len(DATES))["returns"].fillna(0)
    prices = (100 * np.exp(returns.cumsum("time"))).to_pandas().T.set_axis(DATES)
    prices.columns = ["OLD", "GAP", "YOUNG", *prices.columns[3:]]
    prices.iloc[270:285, 1] = prices.iloc[:-15, 2] = np.nan
    prices.to_csv("gappy.csv")
    Path("book.csv").write_text("asset,amount\nOLD,1000\nGAP,700\nYOUNG,-500\n")
    return pv.read_panel("gappy.csv", max_gap=30)


def test_run(data):
    CALENDAR.assign(timing="15:00").to_csv("calendar.csv", index=False)
    command(
        "run gappy.csv --max-gap 30 --models pooled --levels 0.95 --no-market --horizon 3 "
        f"--paths 2000 --short --start {DATES[250]:%F} --announcements calendar.csv "
        "--session-close 14:00 --compact -o command"
    )
    calendar = pv.read_announcements("calendar.csv", close="14:00")
    options = {"horizon": 3, "paths": 2000, "short": True, "start": DATES[250]}
    risk = pv.forecast(data, "pooled", 0.95, announcements=calendar, **options)
    pv.save(risk, "python", compact=True)
    assert_same_archives("python", "command")


def test_portfolio(data):
    command(
        f"portfolio {BOOK} --models pooled --levels 0.95 --horizon 3 --paths 2000 --proxy "
        "--proxies YOUNG=OLD --no-correlation-correction -o command"
    )
    options = {"horizon": 3, "paths": 2000, "market": "auto", "correct_correlation": False}
    options |= {"uncovered": "proxy", "proxies": {"YOUNG": "OLD"}}
    pv.save(pv.portfolio_risk(data, pv.read_book("book.csv"), "pooled", 0.95, **options), "python")
    assert_same_archives("python", "command")


def test_stress(data):
    first, last = f"{DATES[269]:%F}", f"{DATES[285]:%F}"
    scenarios = f"--replay gap={first}:{last} --shock OLD=-5% --others stay"
    command(f"stress {BOOK} {scenarios} --leave-out -o command.nc")
    scenarios = {"gap": slice(first, last), "OLD=-5%": {"OLD": "-5%"}}
    options = {"others": "stay", "uncovered": "leave_out"}
    expected = pv.stress_test(data, pv.read_book("book.csv"), scenarios, **options)
    xr.testing.assert_identical(stored("command.nc"), expected)


def test_backtest(data):
    risk = pv.forecast(data.isel(asset=[0, 1]), ["hs250", "pooled"], 0.975)
    pv.save(risk, "risk")
    command("backtest risk --common-days --tests kupiec -o tests.json")
    rows = pd.DataFrame(json.loads(Path("tests.json").read_text())["rows"])
    expected = pv.backtest(risk, tests="kupiec", common_days=True)["kupiec_statistic"]
    assert sorted(rows["kupiec_statistic"]) == sorted(expected.values.ravel())

    command(
        "backtest risk --score fz0 --benchmark pooled --tests z2 --table comparison -o scores.json"
    )
    rows = pd.DataFrame(json.loads(Path("scores.json").read_text())["rows"])
    expected = pv.compare(risk, benchmark="pooled", score="fz0")
    assert rows["score_ratio"].tolist() == expected["score_ratio"].values.ravel().tolist()


def test_an_updated_archive_has_editions_and_is_replaced_only_if_asked(data):
    prices = data["price"].sel(asset=["OLD"])
    pv.save(pv.forecast(pv.log_returns(prices[:, :-1]), "hs250"), "risk")
    pv.update("risk", prices)
    pv.update("risk", prices.where(prices["time"] < DATES[-1], 0.95 * prices), restate=True)
    command(f"export risk --published {DATES[-1]:%F} --edition 2 -o command.csv")
    for edition in (1, 2):
        pv.export("risk", "python.csv", published=DATES[-1], edition=edition)
        assert (Path("python.csv").read_text() == Path("command.csv").read_text()) == (edition == 2)

    command("run gappy.csv --models hs250 -o risk", 1)
    command("run gappy.csv --models hs250 -o risk --overwrite")
    assert len(pv.history("risk")) == 1
