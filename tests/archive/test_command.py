import json

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from tests.archive.internals import ENOUGH_ASSETS, main
from tests.archive.support import (
    assert_same_bits,
    snapshot,
    some_prices,
    stored,
    write_prices,
)
from tests.support import shared_file


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, and give its exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        code = main(line.split())
        return code, *capsys.readouterr()

    return run


def test_run_ranks_by_adaptive_and_accounts_for_every_asset(command):
    prices = some_prices(6, 420).assign_coords(asset=["calm", "wild", "gone", "new", "peg", "none"])
    prices[1:3] = prices[1:3] ** 4
    prices[2, 380:] = prices[3, :400] = prices[5] = np.nan
    prices[4] = 1.0
    write_prices(prices, "prices.csv")
    code, out, err = command("run prices.csv -o risk.nc --models hs250,jumping,adaptive -v")
    risk = stored("risk.nc")
    assert code == 0
    assert_same_bits(
        risk,
        pv.forecast(pv.log_returns(pv.read_prices("prices.csv")), ["hs250", "jumping", "adaptive"]),
    )
    title, _, first, second, blank = out.splitlines()[2:7]
    assert "by adaptive at 99%: 2 of 2 assets (loss as share of value)" in title
    worst = 1 - np.exp(-risk["next_value_at_risk"].sel(model="adaptive", level=0.99, asset="wild"))
    assert first.split()[:3] == ["wild", "2002-08-12", f"{worst.item():.2%}"]
    assert (second.split()[0], blank) == ("calm", "")
    for account in ("1 ended (gone)", "1 too_short (new)", "(peg)", "stale", "Conclusion"):
        assert account in out
    assert "100%" in err
    assert f"own returns alone (a market needs {ENOUGH_ASSETS} assets)" in err


@pytest.mark.parametrize("short", ["", "--short"])
def test_the_market_is_used_stored_and_extended(command, short):
    prices = some_prices(ENOUGH_ASSETS, 280)
    write_prices(prices[:, :-2], "old.csv")
    write_prices(prices, "all.csv")
    told = command(f"run old.csv -o a --models adaptive -v {short}")[2]
    assert "uses the market's activity" in told
    assert command("update a all.csv")[0] == 0
    command(f"run all.csv -o b.nc --models adaptive {short}")
    assert_same_bits(stored("a"), stored("b.nc"))
    assert stored("a")["market_activity"][-2:].notnull().all()


def test_the_market_can_be_declined(command):
    write_prices(some_prices(ENOUGH_ASSETS, 280), "prices.csv")
    command("run prices.csv -o risk --models adaptive")
    told = command("run prices.csv -o risk --models adaptive --no-market -v")[2]
    assert "alone (--no-market)" in told
    assert_same_bits(stored("risk"), pv.forecast(stored("risk")["returns"], "adaptive"))


def test_a_repeated_run_writes_nothing_and_prints_the_same(command, tmp_path):
    write_prices(some_prices(4, 360), "prices.csv")
    line = "run prices.csv -o risk/ --models jumping --chunk-size 2 -v"
    printed = command(line)[1]
    before = snapshot(tmp_path / "risk")
    _, again, told = command(f"{line} --threads 1")
    assert "2 of 2 parts were there" in told
    assert (again, snapshot(tmp_path / "risk")) == (printed, before)
    run = pv.history("risk").iloc[0]
    assert (run["files"], f"read {run['source']}") == ("prices.csv", told.splitlines()[0])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--models jumpin", "no model 'jumpin'; choose from"),
        ("--levels 99", "for 99%, write 0.99"),
        ("--levels 0.9999", "beyond the reach"),
        ("--models hs1000,garch", "too short: it has 259 returns, and hs1000 needs 1,000"),
        ("-o prices.csv", "not a panelvar archive"),
        ("-o nowhere/risk.nc", "no folder"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(command, tmp_path, flags, message):
    write_prices(some_prices(2, 260), "prices.csv")
    before = snapshot(tmp_path)
    code, out, err = command(f"run prices.csv -o risk.nc {flags}")
    assert (code, out, err.count("panelvar: error:")) == (1, "", 1)
    assert message in err
    assert snapshot(tmp_path) == before


def test_a_model_without_enough_days_is_named_and_stops_no_other(command):
    write_prices(some_prices(2, 260), "prices.csv")
    code, out, err = command("run prices.csv -o risk.nc --models jumping,hs250 --horizon 10")
    assert code == 0
    assert "jumping needs 349" in err
    assert "Riskiest over the next 10 days, by hs250" in out


def test_a_run_in_which_no_asset_gets_a_forecast_says_so(command):
    write_prices(some_prices(2, 260) * 0 + 7, "prices.csv")
    code, out, err = command("run prices.csv -o risk.nc --models hs250")
    assert code == 3
    assert "no figure: VaR would be zero or less: A0, A1" in out
    assert "no asset got a forecast" in err


def test_update_names_what_it_left_and_signals_too_few_forecasts(command):
    prices = some_prices(4, 270)
    write_prices(prices[:, :-2], "old.csv")
    command("run old.csv -o risk/ --models hs250")
    new = prices[:, -6:].copy()
    new[0, :4] = np.nan
    new[1, 0] *= 1.02
    write_prices(new, "new.csv")
    code, out, _ = command("update risk new.csv --findings found.csv")
    assert code == 0
    assert "Added 6 returns" in out
    assert "3 of 4 assets have a forecast" in out
    assert pd.read_csv("found.csv").iloc[:, :3].values.tolist() == [
        ["held_back", "A0", "2002-01-10"],
        ["restated", "A1", "2002-01-08"],
    ]
    assert "archived day: A0 to 2002-01-10" in " ".join(out.split())
    code, out, err = command("update risk new.csv --min-coverage 0.9")
    assert code == 3
    assert "unchanged" in out
    assert "only 3 of 4" in err
    assert "Restated 1 archived value of A1" in command("update risk new.csv --restate")[1]
    assert "first of 2 editions" in command("export risk --published 2002-01-14")[2]


def test_real_rates_with_pegs_and_ended_series(command, tmp_path):
    out = command(f"run {shared_file('data/ecb_fx.csv')} -o fx/ --models hs250 --top 41")[1]
    ranking = out.split("\n\n")[1]
    assert "USD" in ranking
    assert "RUB" not in ranking
    assert json.loads((tmp_path / "fx/manifest.json").read_text())["sizes"]["asset"] == 41
