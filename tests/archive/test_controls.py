"""The limits, stresses and factors that a book's archive keeps, and the age of a breach."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar._cli.main import main
from tests.archive.support import MODELS, snapshot, some_prices

PRICES = some_prices(4, 110).to_pandas().T
DAYS, RUN = PRICES.index, 100
CRASH = {"crash": {"A0": -0.5}}


def book(amount=1000):
    return pd.DataFrame({"desk": ["x", "y"], "asset": ["A0", "A1"], "amount": [amount, 500]})


def limits(size=400, measure="stress", node="x", **more):
    return pd.DataFrame([{"node": node, "measure": measure, "limit": size, **more}])


def saved(path, hierarchy="desk", **controls):
    returns = pv.log_returns(PRICES[:RUN])
    risk = pv.portfolio_risk(returns, book(), MODELS[0], 0.9, hierarchy=hierarchy)
    pv.save(risk, path, **controls)
    return path


def night(path, number, prices=PRICES, **given):
    return pv.update(path, prices[RUN - 3 : RUN + number], **given)


def age(uses):
    """The first night of the one breach, counted from the run, and its number of nights."""
    since, nights = uses[["in_breach_since", "nights_in_breach"]].iloc[0]
    assert uses["newly_in_breach"].iloc[0] == (nights == 1)
    return (DAYS.get_loc(since) + 1 - RUN, nights) if nights else None


def test_a_breach_ages_once_for_each_night(tmp_path):
    path = saved(tmp_path / "fund.nc", limits=limits(), stresses=CRASH, others="stay")
    assert age(pv.check_limits(path)) == (0, 1)
    assert age(night(path, 1).limits) == (0, 2)
    again = night(path, 1, limits=limits(), stresses=CRASH, others="stay")
    assert (again.changed, age(again.limits)) == (False, (0, 2))
    assert age(night(path, 1, positions=book(1200)).limits) == (0, 2)
    done = night(path, 3)
    assert age(done.limits) == (0, 3)
    assert done.limits[["used", "previous_utilisation"]].to_numpy().tolist() == [[600, 1.5]]
    pd.testing.assert_frame_equal(pv.check_limits(pv.open_archive(path)), done.limits)
    xr.testing.assert_identical(pv.stress_test(path), done.stresses)
    pv.verify(path)


def test_random_nights_against_a_diary(tmp_path):
    """The diary has the standing commits, each with its night, its amount and its limit."""
    path, random = saved(tmp_path, limits=limits(800, "gross")), np.random.default_rng(5)
    diary, ages = [(0, 1000, 800)], set()
    for _ in range(16):
        day, amount, size = diary[-1]
        if len(diary) > 1 and random.random() < 0.25:
            pv.rollback(path)
            diary.pop()
        else:
            day, given = day + int(random.random() < 0.7), {}
            if random.random() < 0.4:
                amount = int(random.choice([700, 1000, 1300]))
                given["positions"] = book(amount)
            if random.random() < 0.4:
                size = int(random.choice([0, 600, 800, 1100]))
                given["limits"] = limits(size, "gross") if size else False
            if night(path, day, **given).changed:
                diary.append((day, amount, size))
        if not diary[-1][2]:
            with pytest.raises(pv.InputError, match="keeps limits"):
                pv.check_limits(path)
            continue
        streak = []
        for day, is_over in {day: 0 < size < amount for day, amount, size in diary}.items():
            streak = [*streak, day] if is_over else []
        uses = pv.check_limits(path)
        assert uses["limit"].item() == diary[-1][2]
        assert age(uses) == ((streak[0], len(streak)) if streak else None)
        ages.add(len(streak))
    assert {0, 1, 2, 3} <= ages


def test_two_limits_on_one_figure_have_their_own_ages(tmp_path):
    both = pd.concat([limits(900, "net"), limits(1100, "net")])
    done = night(
        saved(tmp_path, limits=both), 1, positions=book(1200), limits=both[::-1].assign(node="X")
    )
    assert done.limits["nights_in_breach"].tolist() == [1, 2]


def test_controls_are_replaced_and_removed_without_prices_and_a_rollback_puts_them_back(tmp_path):
    path = saved(tmp_path, limits=limits(), stresses=CRASH, factors=["A2"])
    first, before = night(path, 1), pv.export(path)
    period = {"past": slice(DAYS[10], DAYS[20].to_datetime64())}
    done = pv.update(path, limits=limits(9000), stresses=period, factors=False)
    assert (done.stresses["scenario"].item(), done.factors) == ("past", None)
    assert done.limits["status"].item() == "within"
    assert not pv.update(path, stresses=period).changed
    assert pv.update(path, limits=False, stresses={}).stresses is None
    pd.testing.assert_frame_equal(pv.export(path), before)
    pv.rollback(path), pv.rollback(path)
    back = night(path, 1)
    pd.testing.assert_frame_equal(back.limits, first.limits)
    xr.testing.assert_identical(back.factors, first.factors)
    xr.testing.assert_identical(back.stresses, first.stresses)


def test_own_factors_grow_and_their_end_stops_no_night(tmp_path):
    own = pv.log_returns(PRICES[["A2"]].set_axis(["value"], axis=1))
    path = saved(tmp_path, factors=own.sel(time=slice(DAYS[RUN - 1])))
    with pytest.warns(pv.DataWarning, match="the factors cannot be measured: .* is missing"):
        assert night(path, 8).factors is None
    done = night(path, 9, factors=own.isel(time=slice(-12, None)))
    whole = pv.factor_risk(factors=own, model=MODELS[0], level=0.9, **done.book)
    xr.testing.assert_identical(done.factors, whole)


def test_shocks_factors_and_nodes_follow_a_rename(tmp_path):
    given = {"stresses": CRASH, "factors": ["A0"], "limits": limits(node="x/A0")}
    path = saved(tmp_path, ["desk", "asset"], **given)
    events = pd.DataFrame({"asset": ["A0"], "date": DAYS[RUN], "new_name": "NEW"})
    prices = PRICES.rename(columns={"A0": "NEW"})
    for number, more in enumerate([{"events": events}, {}, given], 1):
        done = night(path, number, prices, **more)
        assert done.limits[["node", "used"]].to_numpy().tolist() == [["x/NEW", 500]]
        assert age(done.limits) == (0, number + 1)
        assert not done.pnl["revised"].any()
        assert done.factors["factor"][0] == "NEW"


def test_controls_on_series_that_are_not_held_equal_a_full_run(tmp_path):
    returns = pv.log_returns(some_prices(8, 100)).assign_coords(sector=("asset", list("aaacbbcc")))
    held, sectors = book()[:1], {"a": {"a": -0.2}, "b": {"b": -0.1}}
    kept = {"c": {"c": -0.2}, "one": {"A3": -0.1}}
    risk = pv.portfolio_risk(returns[:, :-1], held, MODELS[0], 0.9)
    pv.save(risk, tmp_path, stresses=kept, factors="sector")
    done = pv.update(tmp_path, returns=returns[:, -3:])
    assert not done.needs_attention
    xr.testing.assert_equal(done.stresses["pnl"], pv.stress_test(returns, held, kept)["pnl"])
    factors = pv.factor_risk(returns, held, "sector", model=MODELS[0], level=0.9)
    xr.testing.assert_equal(done.factors["contribution"], factors["contribution"])
    # Of these sectors' members the archive has only the sums.
    found, whole = pv.stress_test(tmp_path, None, sectors), pv.stress_test(returns, held, sectors)
    for name in ("pnl", "explained_share"):
        xr.testing.assert_allclose(found[name], whole[name], rtol=1e-6)
    with pytest.raises(pv.InputError, match="keeps only the series that it needs"):
        pv.stress_test(tmp_path, scenarios={"other": {"A4": -0.1}})


def test_what_can_no_longer_be_measured_has_no_figure(tmp_path):
    table = pd.concat([limits(9000, scenario="crash"), limits(9000), limits(9000, "gross")])
    path = saved(tmp_path, limits=table, stresses=CRASH | {"dip": {"A1": -0.1}})
    uses = night(path, 1, stresses={"dip": {"A1": -0.1}}).limits
    assert uses["status"].tolist() == ["no figure", "within", "within"]
    assert "names the scenario 'crash', and there is none" in uses["reason"][0]
    uses = night(path, 2, limits=table.assign(limit=8000)).limits
    assert (uses["status"][0], age(uses)) == ("no figure", (1, 2))


def test_a_stress_that_cannot_move_a_new_holding_stops_no_night(tmp_path):
    old = {"old": slice(DAYS[2], DAYS[9]), "crash": {"A0": -0.5}}
    prices = PRICES.assign(oil=PRICES["A3"].where(DAYS[20] < DAYS))
    changes = pv.changes(prices[:RUN], absolute=["oil"])
    held = pd.DataFrame({"desk": ["x", "y"], "asset": ["A0", "oil"], "quantity": [10, 0]})
    risk = pv.portfolio_risk(changes, held, MODELS[0], 0.9, prices=prices[:RUN], hierarchy="desk")
    table = pd.concat([limits(1e6, node=node) for node in ("total", "x")])
    pv.save(risk, tmp_path, limits=table, stresses=old)
    with pytest.warns(pv.DataWarning, match="the stress 'old' cannot be measured: .* move oil"):
        done = night(tmp_path, 1, prices, positions=held.assign(quantity=10))
    assert done.limits["status"].tolist() == ["no figure", "within"]
    assert done.stresses["pnl"].sel(scenario="crash").notnull().all()
    assert done.needs_attention


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"limits": limits(node="z")}, "names the node 'z'"),
        ({"limits": {"x": 5}}, "a file or a DataFrame"),
        ({"stresses": {"s": {"Q": -0.1}}}, "shocks 'Q'"),
        ({"stresses": {"s": {"A0": object()}}}, "must be a number"),
        ({"stresses": xr.Dataset({"pnl": 1})}, "a dict by name"),
        ({"others": "stay"}, "goes with shocks"),
        ({"factors": ["Q"]}, "have no Q"),
    ],
)
def test_a_new_control_that_cannot_be_measured_is_refused(tmp_path, given, message):
    with pytest.raises(pv.InputError, match=message):
        saved(tmp_path / "none", **given)
    assert not (tmp_path / "none").exists()
    if "Q" in message:
        before = snapshot(path := saved(tmp_path / "fund"))
        with pytest.raises(pv.InputError, match=message):
            night(path, 1, **given)
        assert snapshot(path) == before


def test_the_commands_need_the_archive_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    prices = some_prices(3, 260).to_pandas().T.rename_axis(index="date")
    prices[:-1].to_csv("old.csv"), prices[-4:].to_csv("new.csv")
    book().to_csv("book.csv", index=False), limits().to_csv("limits.csv", index=False)
    flags = "--positions book.csv --hierarchy desk --models hs250 --limits limits.csv"
    assert main(f"portfolio old.csv {flags} --shock A0=-50% --factors A2 -o fund".split()) == 6
    assert main(["update", "fund", "new.csv", "--json", "night.json"]) == 6
    (use,), since = json.loads(Path("night.json").read_text())["limits"], prices.index[-2].date()
    assert (use["in_breach_since"], use["nights_in_breach"]) == (str(since), 2)
    assert f"since {since}, 2 nights" in capsys.readouterr().out
    assert main(["stress", "fund"]) == 0
    assert "A0=-50%" in capsys.readouterr().out
    assert main(["stress", "fund", "--shock", "A1=-10%", "--others", "stay", "-o", "s.nc"]) == 0
    assert pv.open_archive("s.nc")["pnl"].sel(asset="total").values == pytest.approx(-50)
    assert main(["report", "fund"]) == 0
    pv.report(pv.open_archive("fund"), "python.html")
    page = Path("report.html").read_text("utf-8")
    assert page == Path("python.html").read_text("utf-8")
    assert all(text in page for text in (f"since {since}, 2 nights", "A0=-50%", "specific"))
    assert main(["update", "fund", "--no-limits"]) == 0
    assert "Updated fund, with no new returns." in capsys.readouterr().out
    for words in (
        "update fund",
        "stress old.csv",
        "stress fund --hierarchy desk",
        "stress fund -o fund",
        "stress fund --max-gap 30",
    ):
        assert main(words.split()) == 1
