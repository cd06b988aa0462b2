import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar._cli.main import main
from tests.support import panel, shared_file

ROOT = Path(__file__).resolve().parents[2]


def walks(assets=1, days=300, seed=0):
    steps = np.random.default_rng(seed).normal(0, 0.012, (assets, days))
    return panel(100 * np.exp(steps.cumsum(axis=1)))


def listed(prices, findings=None):
    """Each finding as (kind, asset, first position, last position)."""
    place = prices.indexes["time"].get_loc
    findings = pv.check_prices(prices) if findings is None else findings
    return [(f.kind, f.asset, place(f.date), place(f.end)) for f in findings.itertuples()]


def test_clean_prices_give_an_empty_table():
    findings = pv.check_prices(walks(50, 1000))
    assert findings.empty
    assert list(findings) == ["asset", "date", "end", "kind", "severity", "split_ratio", "detail"]


@pytest.mark.parametrize("ratio", [1.5, 2, 3, 4, 7, 20, 100, 1 / 2, 1 / 10])
@pytest.mark.parametrize("day", [1, 150, 299])
def test_split(ratio, day):
    prices = walks()
    prices[0, day:] /= ratio
    assert listed(prices) == [("split", "A0", day, day)]
    assert pv.check_prices(prices)["split_ratio"].item() == ratio


def test_a_crash_of_no_usual_ratio_is_no_split():
    prices = walks()
    prices[0, 150:] /= 1.75
    assert listed(prices) == [("large_move", "A0", 150, 150)]


@pytest.mark.parametrize(
    ("factor", "days"), [(100, 1), (0.01, 1), (0.5, 1), (1.2, 1), (2, 2), (10, 3)]
)
def test_spike(factor, days, tmp_path):
    prices = walks()
    prices[0, 150 : 150 + days] *= factor
    assert listed(prices) == [("spike", "A0", 150, 149 + days)]
    returns = pv.log_returns(prices)
    returns.T.to_pandas().to_csv(path := str(tmp_path / "returns.csv"))
    main(["check", path, "--returns", "log", "-o", output := str(tmp_path / "findings.csv")])
    findings = pd.read_csv(output, parse_dates=["date", "end"])
    assert listed(returns, findings) == [("spike", "A0", 149, 149 + days)]


def test_a_spike_among_three_prices():
    assert listed(panel([[492.00, 48754.21, 504.00]])) == [("spike", "A0", 1, 1)]


def test_stale_runs_start_at_five_unchanged_closes():
    prices = walks(2)
    prices[0, 100:105] = prices[0, 100].item()
    prices[1, 100:106] = prices[1, 100].item()
    assert listed(prices) == [("stale", "A1", 101, 105)]


def test_thin_trading_and_a_peg():
    prices = walks(2)
    prices[0, 101:201:2] = prices[0, 100:200:2].values
    prices[1, 100:250] = prices[1, 100].item() * (1 + 2e-5 * (np.arange(150) % 2))
    prices[1, 250:] *= prices[1, 100].item() / prices[1, 250].item() * 1.02
    assert listed(prices) == [("peg", "A1", 101, 249), ("stale", "A0", 101, 199)]


def test_missing_and_unusable_values():
    prices = walks(10)
    prices[0, 50:80] = np.nan
    prices[1, 20:22], prices[2, 30], prices[3, 40] = 0, -5, np.inf
    prices[4] = np.nan
    prices[5, :100] = prices[6, 250:] = np.nan  # a listing and a delisting are no faults
    prices[1:, 200] = prices[1:, 299] = np.nan
    assert sorted(listed(prices)) == [
        ("empty_row", "", 200, 200),
        ("empty_row", "", 299, 299),
        ("gap", "A0", 49, 80),
        ("no_data", "A4", 0, 299),
        ("not_positive", "A1", 20, 21),
        ("not_positive", "A2", 30, 30),
        ("not_positive", "A3", 40, 40),
    ]


def test_what_all_assets_share_is_listed_once():
    prices = walks(3)
    assert listed(prices[:, ::5]) == [("not_daily", "", 0, 59)]
    assert listed(prices[:, ::21]) == [("not_daily", "", 0, 14)]
    assert listed(prices.drop_isel(time=range(100, 130))) == [("gap", "", 99, 100)]
    prices[1] = prices[1].where(prices["time"].dt.dayofweek == 1)
    assert listed(prices) == [("not_daily", "A1", 0, 295)]


def test_weekends():
    every_day = walks(2).to_pandas().T.asfreq("D")
    assert pv.check_prices(every_day).empty
    findings = pv.check_prices(every_day.ffill())
    assert findings["kind"].tolist() == ["filled_weekends"] * 2
    mended = pv.adjust_prices(every_day.ffill(), mask=findings)
    np.testing.assert_array_equal(mended.T, every_day)


def test_chunks_and_shapes_change_nothing():
    prices = pv.read_prices(ROOT / "datasets/messy_prices.csv")
    findings = pv.check_prices(prices)
    for same in (prices.chunk(asset=3, time=400), prices.T, prices.to_pandas().T):
        pd.testing.assert_frame_equal(pv.check_prices(same), findings)
    pd.testing.assert_frame_equal(pv.check_prices(prices.sel(asset="FIRS")), findings[:1])
    desks = xr.concat([prices, prices], pd.Index(["x", "y"], name="desk"))
    assert pv.check_prices(desks)["asset"][:2].tolist() == ["FIRS, desk x", "FIRS, desk y"]


def test_the_example_files_are_what_their_generator_writes(tmp_path):
    runpy.run_path(ROOT / "datasets/generate.py")["write"](tmp_path)
    for path in tmp_path.rglob("*.csv"):
        assert path.read_text() == (ROOT / "datasets" / path.relative_to(tmp_path)).read_text()


def test_real_splits_are_found():
    measure = runpy.run_path(ROOT / "scripts/measure_splits.py")["measure"]
    prices = pv.read_prices(shared_file("data/sp500_unadjusted.csv.gz"))
    events = pd.read_csv(
        shared_file("data/sp500_events.csv.gz"), keep_default_na=False, parse_dates=["date"]
    )
    figures = measure(pv.check_prices(prices), events)
    assert figures["found %"] >= 90
    assert figures["right %"] >= 80


def test_real_bad_prints_are_found():
    findings = pv.check_prices(pv.read_prices(shared_file("data/sp500_adjusted.csv.gz")))
    spikes = {f"{f.asset} {f.date:%Y-%m-%d}" for f in findings.itertuples() if f.kind == "spike"}
    assert spikes >= {"AMG 2004-03-17", "CMCSA 2004-08-02", "IRM 2006-02-02"}
    assert len(spikes) < 15
