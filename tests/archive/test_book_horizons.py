"""A book's archive with several horizons, through its nights to its exports and its page."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import main
from tests.archive.support import assert_same_bits, some_prices, stored, write_prices
from tests.archive.test_horizons import HORIZONS, LEVELS, MODELS
from tests.report.pages import written
from tests.support import random_returns

BOOK = pd.DataFrame(
    {
        "asset": ["A0", "A1", "A1", "A2"],
        "desk": ["Long", "Long", "Pairs", "Pairs"],
        "amount": [3e5, 1e5, 2e5, -2e5],
    }
)


def measured(returns, positions=BOOK, horizon=HORIZONS):
    return pv.portfolio_risk(returns, positions, MODELS, LEVELS, hierarchy="desk", horizon=horizon)


@pytest.mark.parametrize(("name", "compact", "seed"), [("risk", True, 0), ("risk.nc", False, 1)])
def test_random_nights_and_rollbacks_equal_a_full_run(tmp_path, name, compact, seed):
    rng, path = np.random.default_rng(seed), tmp_path / name
    final = random_returns(3, 100, seed)
    final[1, rng.random(100) < 0.2] = np.nan
    states = [(final[:, :70], BOOK.assign(date=final["time"].values[0]))]
    pv.save(measured(*states[0]), path, compact=compact)
    for step in range(4):
        if step == 2:
            states.pop()
            pv.rollback(path)
        else:
            last, book = states[-1]
            known, new = (
                last.combine_first(final[:, : last.sizes["time"] + rng.integers(1, 5)]),
                None,
            )
            if rng.random() < 0.5:
                known[0, -rng.integers(6, 12)] *= -2
            if step % 2:
                new = BOOK.assign(date=known["time"].values[-1])
                new["amount"] *= rng.uniform(0.5, 2, len(new))
            done = pv.update(path, returns=known, positions=new, restate=True)
            assert done.horizons == HORIZONS
            states.append((known, pd.concat([book, new])))
        pv.save(measured(*states[-1]), tmp_path / f"{step}.nc", compact=compact)
        assert_same_bits(stored(path), stored(tmp_path / f"{step}.nc"))
    pv.verify(path)


def test_export_has_a_row_for_each_horizon(tmp_path):
    returns, path = random_returns(3, 60), tmp_path / "risk.nc"
    pv.save(risk := measured(returns[:, :-1]), path)
    pv.update(path, returns=returns)
    night = {"published": returns["time"].values[-2]}
    for name, rows in [
        ("value_at_risk", pv.export(path, **night)),
        ("contribution", pv.export(path, **night, contributions=True)),
    ]:
        expected = risk[f"next_{name}"].to_series()
        found = rows.set_index(expected.index.names)[name]
        assert found.to_dict() == expected[expected != 0].to_dict()

    day = pv.export(path, date=returns["time"].values[-5])
    day = day.query("asset == 'Long' and model == 'hs30' and level == 0.9")
    losses = [-np.expm1(returns[:2, -5:stop].sum("time")).values @ [3e5, 1e5] for stop in (-4, -2)]
    np.testing.assert_allclose(day["loss"], [*losses, np.nan])
    assert day["status"].tolist() == ["ok", "ok", "no_outcome"]


def test_the_page_shows_the_horizon_that_leads_and_limits_at_any(tmp_path):
    returns = random_returns(3, 120)
    returns[:2, -10:] = -0.02
    risk = measured(returns)
    limits = pd.DataFrame({"node": "Long", "measure": "VaR", "level": 0.95, "horizon": [1, 10]})
    page = written(risk, tmp_path, model="hs30", horizon=10, limits=limits.assign(limit=1e4))
    own = risk.sel(model="hs30", level=0.95, asset="Long")
    for days in (1, 10):
        var = f"{own['next_value_at_risk'].sel(horizon=days).item():,.0f}"
        assert var in page.text("tree")
        assert var in page.text("limits")
    row = page.rows("today")["Long"]
    assert row["P&L over the last 10 days"] == f"−{-4e5 * np.expm1(-0.2):,.0f}"


def test_one_night_serves_every_horizon_and_its_limits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    prices = some_prices(3, 300)
    write_prices(prices[:, :-1], "old.csv"), write_prices(prices, "new.csv")
    BOOK.to_csv("book.csv", index=False)
    limits = {"node": "total", "measure": "VaR", "level": 0.99, "horizon": [1, 10], "limit": 1e7}
    pd.DataFrame(limits).to_csv("limits.csv", index=False)
    flags = "--positions book.csv --hierarchy desk --models adaptive --horizon 1,10"
    assert main(f"portfolio old.csv -o risk {flags}".split()) == 0
    before = stored("risk")["next_value_at_risk"].sel(asset="total", level=0.99)
    assert (
        main(["update", "risk", "new.csv", "--limits", "limits.csv", "--json", "night.json"]) == 0
    )
    expected = pv.portfolio_risk(
        pv.read_panel("new.csv"), BOOK, "adaptive", hierarchy="desk", horizon=[1, 10]
    )
    xr.testing.assert_equal(stored("risk"), expected)
    after = expected["next_value_at_risk"].sel(asset="total", level=0.99).values.ravel()
    uses = pd.DataFrame(json.loads((tmp_path / "night.json").read_text())["limits"])
    np.testing.assert_allclose(uses["used"], after)
    np.testing.assert_allclose(uses["previous_utilisation"], before.values.ravel() / 1e7)
    assert main(["verify", "risk"]) == 0
    printed = capsys.readouterr()
    assert "panelvar backtest risk --horizon 10" in printed.out
    assert "earlier figures for tomorrow: 1" in printed.out
    assert printed.out.count("10-day VaR  10-day ES") == 2
    assert "warning" not in printed.err
