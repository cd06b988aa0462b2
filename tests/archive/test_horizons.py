"""An archive with several horizons, from its run through its nights to its exports."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import main
from tests.archive.support import assert_same_bits, parts, some_prices, stored, write_prices
from tests.models.test_announcements import random_calendar
from tests.support import random_returns

HORIZONS, LEVELS = [1, 3, 10], (0.9, 0.95)
MODELS = (pv.Historical(window=30), pv.Adaptive(window=30, min_returns=40))


def run_on(returns, **options):
    return pv.forecast(returns.chunk(asset=2), MODELS, LEVELS, horizon=HORIZONS, **options)


def with_holidays(rng):
    """Five assets, of which one has holidays, one is halted, one ends and one is listed late."""
    returns = random_returns(5, 120, rng.integers(99))
    returns[1, rng.random(120) < 0.25] = np.nan
    returns[2, 72:78] = returns[3, 80:] = returns[4, :76] = np.nan
    return returns


@pytest.mark.parametrize(
    ("name", "compact", "seed"),
    [("risk", False, 0), ("risk", True, 1), ("risk.nc", True, 3)],
)
def test_random_nights_and_rollbacks_equal_a_full_run(tmp_path, as_if_large, name, compact, seed):
    rng, path = np.random.default_rng(seed), tmp_path / name
    final = with_holidays(rng)
    states = [final[:4, :70]]
    pv.save(run_on(states[0]), path, compact=compact)
    for step in range(10):
        if len(states) > 1 and rng.random() < 0.3:
            states.pop()
            pv.rollback(path)
        else:
            last = states[-1]
            known = final[:, : last.sizes["time"] + rng.integers(1, 6)]
            known = last.combine_first(known.dropna("asset", how="all"))
            if rng.random() < 0.3:  # one asset reports a day late
                known[0, -1] = np.nan
            if rng.random() < 0.4:
                known[rng.integers(3), -rng.integers(8, 30)] *= -2
            done = pv.update(path, returns=known, restate=True)
            assert done.horizons == HORIZONS
            states.append(known)
        pv.save(run_on(states[-1]), tmp_path / f"{step}.nc", compact=compact)
        assert_same_bits(stored(path), stored(tmp_path / f"{step}.nc"))
    pv.verify(path)


def test_a_newer_calendar_and_a_market_that_begins_rewrite_no_forecast(path, as_if_large):
    rng, returns = np.random.default_rng(0), random_returns(30, 320)
    returns[1, rng.random(320) < 0.2] = returns[29, :303] = np.nan
    options = {"models": "pooled", "horizon": HORIZONS, "market": "auto"}
    calendar, stop = random_calendar(returns), 300
    pv.save(pv.forecast(returns[:, :stop].chunk(asset=15), announcements=calendar, **options), path)
    for night in range(1, 4):
        before, days, stop = stored(path), stop, stop + rng.integers(2, 6)
        pv.update(path, returns=returns[:, :stop], announcements=random_calendar(returns, night))
        after = stored(path)
        full = pv.forecast(returns[:, :stop], announcements=after, **options)
        xr.testing.assert_equal(after, full)
        var = after["value_at_risk"][..., 2:29, :]
        np.testing.assert_array_equal(var[..., :days], before["value_at_risk"][..., 2:29, :])
        np.testing.assert_array_equal(var[..., days], before["next_value_at_risk"][..., 2:29])


def test_a_long_horizon_leaves_a_folder_few_parts(path):
    returns = random_returns(1, 150)
    pv.save(pv.forecast(returns[:, :140], MODELS[0], 0.9, horizon=[1, 60]), path)
    for days in range(141, 151):
        pv.update(path, returns=returns[:, days - 2 : days])
        assert len(parts(path)) <= 2
    assert_same_bits(stored(path), pv.forecast(returns, MODELS[0], 0.9, horizon=[1, 60]))


def test_a_compact_night_rounds_no_hit_into_an_outcome_that_it_fills_in(either_path):
    """The last two returns add up to exactly the VaR that was stored before they were known."""
    for seed in range(99):
        returns = random_returns(1, 62, seed)
        exact = pv.forecast(returns, MODELS[0], 0.9, horizon=[2])["value_at_risk"][..., -2].item()
        if float(np.float32(exact)) < exact:
            break
    returns[0, -2:] = -exact / 2
    pv.save(pv.forecast(returns[:, :-1], MODELS[0], 0.9, horizon=[2]), either_path, compact=True)
    before = stored(either_path)
    assert before["value_at_risk"][..., -1].item() < exact
    pv.update(either_path, returns=returns)
    day = pv.export(either_path, date=returns["time"].values[-2])
    assert (day["log_loss"].item(), day["hit"].item()) == (exact, 0)
    pv.rollback(either_path)
    assert_same_bits(stored(either_path), before)


def test_export_has_a_row_for_each_horizon(tmp_path):
    returns = random_returns(2, 60)
    risk, path = run_on(returns[:, :-1]).compute(), tmp_path / "risk.nc"
    pv.save(risk, path)
    pv.update(path, returns=returns)
    night = pv.export(path, published=returns["time"].values[-2])
    expected = risk["next_value_at_risk"].to_series()
    found = night.set_index(expected.index.names)["log_value_at_risk"]
    pd.testing.assert_series_equal(found[expected.index], expected, check_names=False)

    day = pv.export(path, date=returns["time"].values[-5])
    day = day.query("asset == 'A1' and model == 'hs30' and level == 0.9").set_index("horizon")
    losses = [-returns[1, -5].item(), -returns[1, -5:-2].sum().item(), np.nan]
    np.testing.assert_allclose(day["log_loss"], losses)
    assert day["status"].tolist() == ["ok", "ok", "no_outcome"]
    assert day["hit"].isna().tolist() == [False, False, True]
    assert "horizon_method" not in day
    assert day["pit"].notna().tolist() == [True, False, False]


def test_one_selected_horizon_is_exported_as_such_and_updated_only_as_a_list(tmp_path):
    returns = random_returns(2, 60)
    risk = run_on(returns[:, :-1])
    pv.save(risk.sel(horizon=3), tmp_path / "scalar.nc")
    day = pv.export(tmp_path / "scalar.nc", date=returns["time"].values[-5])
    assert set(day["horizon"]) == set(pv.export(tmp_path / "scalar.nc")["horizon"]) == {3}
    assert day["log_loss"][0] == pytest.approx(-returns[0, -5:-2].sum().item())
    with pytest.raises(pv.InputError, match=r"\.sel\(horizon=\[3\]\)"):
        pv.update(tmp_path / "scalar.nc", returns=returns)
    pv.save(risk.sel(horizon=[3]), tmp_path / "list.nc")
    pv.update(tmp_path / "list.nc", returns=returns)
    xr.testing.assert_equal(
        stored(tmp_path / "list.nc"), run_on(returns).sel(horizon=[3]).compute()
    )


@pytest.mark.parametrize("paths", [None, 200])
def test_the_commands_give_every_horizon(tmp_path, monkeypatch, capsys, paths):
    monkeypatch.chdir(tmp_path)
    prices = some_prices(3, 300)
    write_prices(prices[:, :-1], "old.csv"), write_prices(prices, "new.csv")
    flags = f"--models adaptive --horizon 1,10 {f'--paths {paths}' if paths else ''}"
    assert main(f"run old.csv -o risk {flags}".split()) == 0
    assert main(["update", "risk", "new.csv", "--json", "night.json"]) == 0
    assert json.loads((tmp_path / "night.json").read_text())["horizons"] == [1, 10]
    expected = pv.forecast(pv.read_panel("new.csv"), "adaptive", horizon=[1, 10], paths=paths)
    xr.testing.assert_equal(stored("risk"), expected)
    printed = capsys.readouterr()
    ten_days = expected["next_value_at_risk"].sel(level=0.99, horizon=10).max().item()
    assert printed.out.count("10-day VaR") == 2
    assert f"{-np.expm1(-ten_days):.2%}" in printed.out
    assert "Largest changes in one-day VaR" in printed.out
    assert "warning" not in printed.err
