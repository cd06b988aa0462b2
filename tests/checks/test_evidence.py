"""Peers, bars and volume as evidence."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar._cli.main import main
from tests.support import panel

DAY = 60


def prices(fall_of_peers=0.0, fall=-0.4):
    """Twelve stocks in two sectors. The first falls as in a 3-for-2 split."""
    returns = 0.01 * np.random.default_rng(1).standard_normal((12, 100))
    returns[1:6, DAY] += fall_of_peers
    returns[0, DAY] = fall
    closes = panel(50 * np.exp(returns.cumsum(axis=1)))
    return closes.assign_coords(sector=("asset", ["Travel"] * 6 + ["Food"] * 6))


def bars():
    price = prices()
    fields = {"open": price * 1.001, "high": price * 1.01, "low": price * 0.99}
    return xr.Dataset({"price": price, **fields, "volume": 0 * price + 1000})


def kinds(data):
    return pv.check_prices(data)["kind"].tolist()


def test_a_fall_that_the_sector_shared_is_no_split_and_is_not_masked():
    assert kinds(prices()) == ["split"]
    assert kinds(prices(+0.12)) == ["split"]
    shared = prices(-0.12)
    found = pv.check_prices(shared)
    assert found["kind"].tolist() == ["real_move"]
    xr.testing.assert_equal(pv.adjust_prices(shared, mask=found), shared)
    pd.testing.assert_frame_equal(pv.check_prices(shared.chunk(asset=5)), found, check_exact=True)


def test_a_split_on_a_bad_day_and_a_change_of_unit_for_all_stay_alarms():
    assert kinds(prices(-0.15, -0.15 - np.log(2))) == ["split"]
    cents = prices(fall=0)
    cents[:, DAY:] *= 100
    assert set(kinds(cents)) <= {"split", "large_move"}
    assert len(kinds(cents)) == 12


def test_trading_through_a_move_takes_both_the_range_and_volume():
    data = bars()
    assert kinds(data) == ["split"]
    data["high"][0, DAY] = data["price"][0, DAY - 1]
    assert kinds(data) == ["split"]  # a high that was left unadjusted
    assert kinds(data.drop_vars("volume")) == ["real_move"]
    data["volume"][0, DAY] = 4000
    assert kinds(data) == ["real_move"]


def test_a_gap_on_huge_volume_is_news():
    data = bars()
    data["volume"][0, DAY] = 20_000
    (found,) = pv.check_prices(data).itertuples()
    assert found.kind == "large_move"
    assert "20 times the usual volume" in found.detail


@pytest.mark.parametrize(
    ("field", "factor", "words"),
    [
        ("high", 0.9, "is below the low"),
        ("price", 1.02, "the close .* is above the high"),
        ("open", 0.9, "the open .* is below the low"),
        ("low", 0, "the low is 0"),
        ("high", np.inf, "the high is inf"),
        ("volume", -1, "the volume is -1000"),
    ],
)
def test_an_impossible_bar_is_named_once(field, factor, words):
    data = bars().isel(asset=[3])
    data[field][0, 10] *= factor
    found = pv.check_prices(data)
    assert found[["asset", "date", "kind"]].values.tolist() == [
        ["A3", data.indexes["time"][10], "impossible_bar"]
    ]
    assert found["detail"].str.contains(words).all()


def test_an_absolute_series_may_have_bars_below_zero():
    data = bars().isel(asset=[3]).drop_vars("volume") - 50
    assert kinds(data.assign_coords(change_kind="absolute")) == []


def test_the_command_checks_the_bars(tmp_path, capsys):
    data = bars().isel(asset=[3, 4]).drop_vars("sector").rename(price="close")
    data["high"][0, 10] = 5
    data.to_dataframe().rename_axis(["ticker", "date"]).to_csv(tmp_path / "bars.csv")
    assert main(["check", str(tmp_path / "bars.csv")]) == 0
    assert "the high 5 is below the low" in capsys.readouterr().out
