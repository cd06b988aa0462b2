import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar._cli.main import main
from tests.support import shared_file

DATES = pd.bdate_range("2020-01-01", periods=400, name="date")


def dirty_levels(offset=0):
    levels = np.random.default_rng(1).normal(0, 0.04, 400).cumsum().round(2)
    levels[100] += 3
    levels[200:210] = levels[199]
    levels[250:270] = np.nan
    levels[330:] += 2
    panel = xr.DataArray([(levels + offset).round(2)], {"asset": ["S"], "time": DATES.values})
    return panel.assign_coords(change_kind=("asset", ["absolute"]))


def test_an_absolute_series_is_judged_by_its_differences():
    found = pv.check_prices(dirty_levels())
    assert dict(zip(found["kind"], found["date"], strict=True)) == {
        "spike": DATES[100],
        "large_move": DATES[330],
        "stale": DATES[200],
        "gap": DATES[249],
    }
    pd.testing.assert_frame_equal(pv.check_prices(dirty_levels(10)), found)


def test_a_mask_takes_out_its_false_moves_and_no_others():
    levels = dirty_levels()
    found = pv.check_prices(levels).query("kind != 'stale'")
    before, after = pv.changes(levels), pv.changes(pv.adjust_prices(levels, mask=found))
    assert abs(after).max() < 0.2
    assert np.flatnonzero((before != after) & before.notnull()).tolist() == [99, 100, 329]


@pytest.mark.parametrize("column", ["split_ratio", "dividend"])
def test_events_are_refused_by_name(column):
    events = pd.DataFrame({"asset": ["S"], "date": DATES[5:6], column: [2]})
    with pytest.raises(pv.InputError, match="cannot apply to S"):
        pv.adjust_prices(dirty_levels(), events)


def test_levels_about_zero_are_read_only_when_declared(tmp_path):
    path, facts = tmp_path / "s.csv", tmp_path / "facts.csv"
    levels = np.random.default_rng(2).normal(-0.03, 0.05, 400).round(2)
    pd.DataFrame({"S": levels, "P": 0.1}, DATES).to_csv(path)
    facts.write_text("asset,Change Kind\nS,Absolute\nP,\n")
    with pytest.raises(pv.InputError, match="--absolute"):
        pv.read_prices(path)
    for prices in (pv.read_prices(path, absolute="S"), pv.read_prices(path, metadata=facts)):
        assert prices["change_kind"].values.tolist() == ["absolute", ""]
        np.testing.assert_array_equal(prices[0], levels)
    with pytest.raises(pv.InputError, match="names T, but"):
        pv.read_prices(path, absolute=["S", "T"])
    facts.write_text("asset,change_kind\nS,abs\n")
    with pytest.raises(pv.InputError, match="line 2: the change_kind is 'abs'"):
        pv.read_prices(path, metadata=facts)


@pytest.mark.parametrize(
    ("text", "percent"),
    [
        ("date,S,P\n2024-01-30,-3,10\n", True),
        ("date,S,P\n2024-01-30,-3%,10%\n", False),
        ("date,asset,return %\n2024-01-30,S,-3\n2024-01-30,P,10\n", False),
        ("asset,2024-01-30,2024-01-31\nS,-3,-3\nP,10,10\n", True),
    ],
)
def test_differences_stay_as_written(tmp_path, text, percent):
    path, facts = tmp_path / "r.csv", tmp_path / "facts.csv"
    path.write_text(text)
    facts.write_text("asset,hedge,change_kind\nS,P,absolute\nP,S,log\n")
    for declared in ({"absolute": ["S"]}, {"metadata": facts}):
        changes = pv.read_returns(path, kind="simple", percent=percent, **declared)
        assert changes[:, 0].values.tolist() == [-3, np.log1p(0.1)]


def test_a_negative_level_keeps_its_sign(tmp_path):
    (path := tmp_path / "p.csv").write_text("date,asset,PRC\n2024-01-30,S,-3\n2024-01-30,P,-3\n")
    assert pv.read_prices(path, absolute="S").values.ravel().tolist() == [-3, 3]


def test_the_command_names_the_flag_until_it_is_given(tmp_path, capsys):
    levels = 2 + np.random.default_rng(3).normal(0, 0.03, (400, 2)).cumsum(axis=0).round(2)
    pd.DataFrame(levels - [0, 10], DATES, ["10 Yr", "S"]).to_csv(path := tmp_path / "y.csv")
    assert main(["check", str(path)]) == 0
    assert capsys.readouterr().out.count("use --absolute") == 2
    for choice in ("all", "10 Yr,S"):
        assert main(["check", str(path), "--absolute", choice]) == 0
        assert "nothing that looks wrong" in capsys.readouterr().out


def looks_like_a_yield(name, levels):
    prices = pd.DataFrame({name: levels}, pd.bdate_range("1980", periods=len(levels)))
    return "like_a_yield" in pv.check_prices(prices)["kind"].tolist()


@pytest.mark.parametrize("name", ["DGS10", "T10Y2Y", "^TNX", "US10Y", "bund_yield", "3M Euribor"])
def test_names_of_yields(name):
    assert looks_like_a_yield(name, np.array([4.1, 4.2]))
    assert not looks_like_a_yield(name, np.array([94.1, 94.2]))


@pytest.mark.parametrize("name", ["High Yield", "Dividend Yield ETF", "OAS", "MO", "0005", "T"])
def test_names_of_prices(name):
    assert not looks_like_a_yield(name, np.array([4.1, 4.2]))


def test_real_yields_are_told_from_real_rates_by_their_values():
    def alarms(name):
        panel = pv.read_prices(shared_file(f"data/{name}"), absolute=True).to_numpy()
        return sum(looks_like_a_yield("x", row[np.isfinite(row)]) for row in panel)

    assert (alarms("us_treasury_yields.csv"), alarms("ecb_fx.csv")) == (12, 0)
