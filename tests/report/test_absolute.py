"""Absolute changes beside log returns, from the backtest to the page."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import panelvar as pv
from panelvar._cli.main import main
from panelvar._presentation.units import LossUnit
from panelvar._report import terminal
from panelvar._series.kinds import ABSOLUTE
from tests.report.pages import written
from tests.support import random_returns, shared_file

MODELS = ["hs250", "jumping"]
OWN_UNIT = "fall in the series' own unit"


def mixed_risk(spread_times=1, **options):
    """SPREAD moves by hundreds and RATE by ten-thousandths. Each series has a late breach."""
    moves = random_returns(4, 600, seed=5).assign_coords(asset=["SPREAD", "CALM", "RATE", "WILD"])
    moves = moves * xr.DataArray([1e4, 1, 0.02, 3], dims="asset")
    moves[0, -1], moves[1:, -2] = -900, [-0.1, -0.002, -0.3]
    moves[0] *= spread_times
    moves = moves.assign_coords(
        change_kind=("asset", ["absolute", "log", "absolute", "log"]),
        unit=("asset", ["bp", "USD", "", ""]),
        desk=("asset", ["a", "a", "b", "b"]),
    )
    return pv.forecast(moves, MODELS, 0.99, **options)


@pytest.fixture(scope="module")
def mixed():
    return mixed_risk()


@pytest.fixture(scope="module")
def archive(mixed, tmp_path_factory):
    pv.save(mixed, path := tmp_path_factory.mktemp("mixed") / "risk.nc")
    return str(path)


def tomorrow(risk, asset):
    return risk["next_value_at_risk"].sel(asset=asset, model="hs250").item()


@pytest.mark.parametrize(
    ("loss", "text"),
    [(0.07, "0.0700"), (0.0007, "0.000700"), (0.09999, "0.100"), (55.29, "55.29"), (-0.0, "0.00")],
)
def test_an_absolute_loss_has_enough_digits(loss, text):
    assert LossUnit(ABSOLUTE).show(loss) == text


def test_the_unit_of_one_series_changes_nothing_that_is_pooled(mixed):
    scaled = mixed_risk(spread_times=100)
    summary = pv.summarize(pv.backtest(mixed, tests="kupiec"))
    xr.testing.assert_allclose(pv.summarize(pv.backtest(scaled, tests="kupiec")), summary)
    of_prices = pv.backtest(mixed.sel(asset=["CALM", "WILD"]), tests=[])
    np.testing.assert_allclose(summary["pinball"], of_prices["pinball"].mean("asset"))
    for score in ("pinball", "fz0"):
        pair = (pv.compare(risk, score=score).drop_vars("asset_score") for risk in (mixed, scaled))
        xr.testing.assert_allclose(*pair)
    assert pv.verdict(scaled) == pv.verdict(mixed)


def test_the_command_ranks_prices_and_lists_the_others(mixed, capsys):
    print(terminal.tomorrow(mixed, 10, changes=False))
    ranked, listed, _ = (part.splitlines() for part in capsys.readouterr().out.split("\n\n"))
    assert [line.split()[0] for line in ranked[2:]] == ["WILD", "CALM"]
    assert listed[2].split()[:3:2] == ["SPREAD", f"{tomorrow(mixed, 'SPREAD'):.2f}"]
    assert listed[3].split()[:3:2] == ["RATE", f"{tomorrow(mixed, 'RATE'):.5f}"]
    assert listed[2].endswith("fall in bp")
    assert listed[3].endswith(OWN_UNIT)


def test_export_gives_each_row_its_unit(mixed, archive):
    rows = pv.export(archive).query("model == 'hs250'").set_index("asset")
    assert list(rows["unit"]) == ["fall in bp", "share of value", OWN_UNIT, "share of value"]
    assert rows["value_at_risk"]["SPREAD"] == tomorrow(mixed, "SPREAD")
    assert rows["value_at_risk"]["WILD"] == -np.expm1(-tomorrow(mixed, "WILD"))
    assert list(rows["log_value_at_risk"].notna()) == [False, True, False, True]


@pytest.mark.parametrize("table", ["assets", "breaches"])
def test_the_backtests_files_give_each_row_its_unit(archive, table, capsys):
    words = ["backtest", archive, "--tests", "kupiec", "--table", table, "--format"]
    expected = {"SPREAD": "fall in bp", "CALM": "log return", "RATE": OWN_UNIT}
    assert main([*words, "csv"]) == 0
    from_csv = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert main([*words, "json"]) == 0
    for rows in (from_csv, pd.DataFrame(json.loads(capsys.readouterr().out)["rows"])):
        assert expected.items() <= dict(zip(rows["asset"], rows["unit"], strict=True)).items()


def test_a_plot_is_in_the_series_own_unit(mixed):
    ax = pv.plot.value_at_risk(mixed, asset="SPREAD", model="hs250", ax=Figure().subplots())
    assert (ax.get_ylabel(), np.nanmax(ax.lines[0].get_ydata())) == ("loss (fall in bp)", 900)
    ax = pv.plot.returns(mixed, asset="SPREAD", model="jumping", ax=Figure().subplots())
    assert ax.get_ylabel() == "rise in bp"


@pytest.mark.usefixtures("no_pictures")
def test_the_page_ranks_no_absolute_series(mixed, tmp_path):
    page = written(mixed, tmp_path)
    assert list(page.rows("tomorrow")) == ["WILD", "CALM"]
    assert page.rows("today")["SPREAD"]["Change today"] == "−900.00 bp"
    rows = page.rows("assets")
    assert list(rows) == ["WILD", "CALM", "SPREAD", "RATE"]
    assert rows["RATE"]["VaR tomorrow"] == f"{tomorrow(mixed, 'RATE'):.5f}"
    assert rows["RATE"]["Loss as"] == OWN_UNIT
    assert OWN_UNIT in page.notices()
    assert "of their own are not ranked" in page.text("changes")
    assert f"a 2 {rows['CALM']['VaR tomorrow']} {rows['CALM']['VaR tomorrow']}" in page.text(
        "evidence"
    )


@pytest.mark.usefixtures("no_pictures")
def test_a_short_position_loses_on_a_rise(tmp_path):
    risk = mixed_risk(short=True).sel(asset=["SPREAD", "RATE"])
    page = written(risk, tmp_path)
    assert "none is ranked" in page.text("tomorrow")
    assert page.rows("assets")["SPREAD"]["Loss as"] == "rise in bp"
    assert page.rows("tomorrow")["SPREAD"]["VaR tomorrow"] == f"{tomorrow(risk, 'SPREAD'):.2f} bp"
    assert page.rows("assets")["SPREAD"]["Gain today"] == "+900.00"


def test_the_day_on_which_oil_went_below_zero(tmp_path):
    levels = pd.read_csv(shared_file("data/wti.csv"), index_col=0, parse_dates=True)["2019":"2020"]
    risk = pv.forecast(pv.changes(levels, absolute=True), "hs250", 0.99)
    hit = pv.breaches(risk).set_index("time").loc["2020-04-20"]
    assert (hit["loss"], hit["unit"]) == (55.29, OWN_UNIT)
    pv.save(risk, tmp_path / "wti.nc")
    rows = pv.export(tmp_path / "wti.nc", date="2020-04-20")
    assert (rows["loss"].item(), rows["hit"].item()) == (55.29, 1)
    assert not rows.columns.str.startswith("log_").any()
