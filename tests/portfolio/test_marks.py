"""Marks follow the risk, say which move they are for, and a DV01 is no amount."""

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar._panel.quality import Quality
from panelvar._report import terminal
from panelvar._report.book import limit_table
from tests.portfolio.support import rows
from tests.support import random_returns, shared_file

SUSPECT = int(Quality.SUSPECT_MOVE)
SPLIT = -40


def suspect(quality):
    return (np.asarray(quality) & SUSPECT) != 0


def day(returns, index):
    return str(returns.time.to_index()[index].date())


@pytest.fixture(scope="module")
def returns():
    """Twelve stocks, of which the first has a missed 7-for-1 split."""
    returns = random_returns(12, 600).assign_coords(asset=list("ABCDEFGHIJKL"))
    returns[0, SPLIT] = -np.log(7)
    return returns


@pytest.fixture(scope="module")
def move(returns):
    return f"-85.7% on {day(returns, SPLIT)}"


@pytest.fixture(scope="module")
def books(returns):
    books = pd.DataFrame(1e6, returns.asset.values, ["equal", "little"])
    books.loc["A", "little"] = 1e3
    return books


@pytest.fixture(scope="module")
def risk(returns, books):
    return pv.portfolio_risk(returns, books, ["hs250", "adaptive"])


def test_a_missed_split_marks_the_book_whose_risk_it_makes_from_the_next_day_on(
    returns, risk, move
):
    equal = risk.sel(asset="equal")
    assert suspect(equal.next_quality).all()
    assert equal.next_suspect_move.values.tolist() == [f"A {move}"] * 2
    assert not suspect(equal.quality[:, : SPLIT + 1]).any()
    assert suspect(equal.quality[:, SPLIT + 1 :]).all()
    assert (equal.suspect_date[:, SPLIT + 1 :] == returns.time[SPLIT].values).all()
    np.testing.assert_allclose(equal.suspect_size[:, SPLIT + 1 :], -6 / 7)
    assert equal.suspect_date[:, : SPLIT + 1].isnull().all()
    little = risk.sel(asset="little")
    assert not suspect(little.quality).any()
    assert (little.next_suspect_move == "").all()


@pytest.mark.parametrize("model", ["hs250", "adaptive"])
def test_the_mark_is_set_just_where_the_contributions_say_and_on_any_day(returns, model):
    generator = np.random.default_rng(1)
    amounts = generator.normal(1, 1.5, (12, 60))
    amounts[0] *= generator.uniform(0, 0.5, 60)
    books = pd.DataFrame(amounts, returns.asset.values).add_prefix("book ")
    risk = pv.portfolio_risk(returns[:, :-5], books, model).isel(model=0)
    of_shortfall = abs(risk.next_contribution.sel(position="A")) / risk.next_expected_shortfall
    of_gross = abs(risk.amount.sel(position="A")) / abs(risk.amount).sum("position")
    expected = (of_shortfall >= 0.1).any("level") | (of_gross >= 0.1)
    assert 3 < (expected & (of_gross < 0.1)).sum() < 50
    np.testing.assert_array_equal(suspect(risk.next_quality), expected)
    whole = pv.portfolio_risk(returns.chunk(asset=5), books, model).isel(model=0, time=-5)
    np.testing.assert_array_equal(whole.quality, risk.next_quality)


def test_any_mark_follows_the_risk():
    returns = random_returns(12, 300)
    returns[0] *= 8
    returns[0, -6:] = 0.0
    risk = pv.portfolio_risk(returns, dict.fromkeys(returns.asset.values, 1.0), "hs250")
    assert risk.next_quality.item() == Quality.STALE


def test_a_move_of_over_a_year_ago_marks_a_position_as_it_does_the_asset():
    returns = random_returns(12, 1100).assign_coords(asset=list("ABCDEFGHIJKL"))
    returns[0, -400] = -np.log(7)
    assert suspect(pv.forecast(returns[:1], "hs1000").next_quality).all()
    risk = pv.portfolio_risk(returns, dict.fromkeys("ABCDEFGHIJKL", 1.0), "hs1000")
    assert suspect(risk.quality[..., -100:]).all()
    assert risk.next_suspect_move.item() == f"A -85.7% on {day(returns, -400)}"


def test_stresses_are_marked_for_the_days_that_they_rest_on(returns, books, move):
    scenarios = {
        "across": slice(day(returns, SPLIT - 3), day(returns, SPLIT + 3)),
        "after": slice(day(returns, SPLIT), day(returns, -1)),
        "followed": {"A": -0.2},
    }
    stresses = pv.stress_test(returns, books, scenarios)
    assert suspect(stresses.scenario_quality).tolist() == [[1, 0], [0, 0], [1, 1]]
    named = stresses.suspect_move.sel(asset="equal").values.tolist()
    assert named == [f"A {move}", "", f"A {move}"]
    assert suspect(stresses.quality).all()
    assert f"suspect_move (A {move})" in terminal.stresses(stresses, 5)
    alone = pv.stress_test(returns, books, {"alone": {"A": -0.2}}, others="stay")
    assert not alone.quality.any()


def test_the_stressed_shortfall_limits_trades_and_scenarios_carry_the_mark(
    returns, books, risk, move
):
    assert suspect(risk.stress_quality).tolist() == [[1, 0], [1, 0]]
    assert risk.stress_suspect_move[0].values.tolist() == [f"A {move}", ""]
    limits = pd.DataFrame(
        {
            "node": ["equal", "equal", "little", "little"],
            "measure": ["ES", "stress"] * 2,
            "level": [0.99, None] * 2,
            "limit": 1e9,
        }
    )
    uses = pv.check_limits(risk, limits, stresses=pv.stress_test(returns, books))
    assert uses["quality"].tolist() == ["suspect_move"] * 2 + [""] * 2
    assert uses["suspect_move"].tolist() == [f"A {move}"] * 2 + [""] * 2
    assert "".join(limit_table(uses).lines()).count(f"suspect_move (A {move})") == 2

    change = pv.what_if(returns, books["little"], {"A": 1e6}, "hs250")
    assert change.suspect_move.values.ravel().tolist() == ["", f"A {move}"]
    assert f"suspect_move (A {move})" in terminal.what_if(change, 5)
    table = pv.scenario_pnl(returns, books, "hs250")
    assert table.suspect_move.values.tolist() == [f"A {move}", ""]


def test_a_book_names_the_move_wherever_it_shows_the_mark(returns, risk, move, tmp_path):
    assert f"suspect_move (A {move})" in terminal.tomorrow(risk, 5)
    pv.report(risk, tmp_path / "report.html")
    assert f"rests on a suspect move (A {move})" in (tmp_path / "report.html").read_text()
    pv.save(risk, tmp_path / "book.nc")
    assert set(pv.export(tmp_path / "book.nc")["suspect_move"]) == {f"A {move}", ""}
    assert set(pv.export(tmp_path / "book.nc", date=day(returns, -9))["suspect_move"]) == {move, ""}


@pytest.mark.parametrize("short", [False, True])
def test_an_asset_names_the_largest_move_so_far(returns, move, short, tmp_path):
    returns = returns.copy()
    returns[0, -20], returns[0, -2] = np.log(1.5), np.log(0.05)
    risk = pv.forecast(returns[:, :-2], "hs250", short=short)
    assert f"suspect_move ({move})" in terminal.tomorrow(risk, 12)
    pv.report(risk, tmp_path / "report.html")
    assert f"A ({move})" in (tmp_path / "report.html").read_text()

    pv.save(pv.forecast(returns, "hs250", 0.99, short=short), tmp_path / "risk.nc")
    for date, expected in [
        (day(returns, SPLIT), ""),
        (day(returns, -2), move),
        (None, f"-95.0% on {day(returns, -2)}"),
    ]:
        table = pv.export(tmp_path / "risk.nc", date=date)
        assert table["suspect_move"].tolist() == [expected] + [""] * 11


def test_every_marked_stock_of_a_real_market_says_why():
    data = pv.read_panel(shared_file("data/sp500_adjusted.csv.gz"))
    risk = pv.forecast(data, "adaptive", start="2016-08-01")
    marked = risk.asset.values[suspect(risk.next_quality[0])]
    lines = terminal.tomorrow(risk, 5).split("mark tomorrow's figures suspect_move")[1].splitlines()
    assert len(marked) > 10
    assert {line.split()[0] for line in lines if "% on 20" in line} == set(marked)


def test_a_dv01_stands_beside_the_gross_and_the_net_amount(tmp_path):
    levels = 4 + random_returns(2, 300).cumsum("time").assign_coords(asset=["stock", "10 Yr"])
    data = pv.changes(levels, absolute=["10 Yr"])
    book = rows(
        {"asset": "stock", "amount": -5e5},
        {"asset": "10 Yr", "dv01": 900, "unit": "percent"},
        {"asset": "10 Yr", "dv01": -50, "unit": "percent"},
    )
    risk = pv.portfolio_risk(data, book, "hs250", 0.99, prices=levels)
    assert risk.amount[0].to_series().to_dict() == {"10 Yr": 0, "stock": -5e5}
    assert risk.dv01[0].to_series().to_dict() == {"10 Yr": 850, "stock": 0}
    size = "2 positions, gross 500,000, net -500,000, DV01 850"
    assert size in terminal.tomorrow(risk, 5)
    pv.save(risk, tmp_path / "book.nc")
    assert pv.export(tmp_path / "book.nc", contributions=True)["dv01"].tolist() == [850, 0]
