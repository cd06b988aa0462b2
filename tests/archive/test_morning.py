"""The day's P&L against the published VaR, and the one screen that the commands print."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from tests.portfolio.support import random_prices

FUND = Path(__file__).parents[2] / "datasets/fund"
SHARES = pd.DataFrame(
    {"desk": ["x", "x", "y"], "asset": ["A0", "A1", "A2"], "quantity": [30_000, -10_000, 20_000]}
)


@pytest.fixture
def prices():
    """Three stocks, of which A0 falls by 15% on the last day."""
    prices = random_prices(3, 262)
    prices[0, -1] = 0.85 * prices[0, -2]
    return prices


def saved(path, prices, **options):
    options |= {"prices": prices, "hierarchy": "desk"}
    risk = pv.portfolio_risk(pv.log_returns(prices), SHARES, "hs250", 0.99, **options)
    pv.save(risk, path)
    return risk


@pytest.mark.parametrize("horizon", [1, 10, [1, 5], [5, 10]])
def test_the_day_is_judged_by_the_published_var_with_the_eves_positions(prices, tmp_path, horizon):
    saved(tmp_path, prices[:, :-1], horizon=horizon)
    one_day = saved(tmp_path.with_suffix(".nc"), prices[:, :-1])["next_value_at_risk"]
    done = pv.update(tmp_path, prices[:, -3:], positions=SHARES.assign(quantity=1))
    gains = SHARES["quantity"].to_numpy() * (prices[:, -1] - prices[:, -2]).values
    rows = done.pnl.set_index("asset")
    assert rows["pnl"].tolist() == pytest.approx([gains.sum(), gains[:2].sum(), gains[2]])
    assert rows["value_at_risk"].tolist() == one_day.values.ravel().tolist()
    assert rows["published"].all()
    assert rows["exception"].tolist() == [True, True, False]
    assert next(iter(rows["positions"]["total"].items())) == ("A0", pytest.approx(gains[0]))
    assert rows["positions"]["y"] == {}
    pd.testing.assert_frame_equal(pv.update(tmp_path, prices[:, -3:]).pnl, done.pnl)


def test_a_restatement_does_not_move_the_var_that_the_day_is_judged_by(prices, tmp_path):
    published = saved(tmp_path, prices[:, :-2])["next_value_at_risk"].values.ravel()
    for day in range(10, 20, 2):
        prices[:, day] *= 0.9
    table = pv.update(tmp_path, prices, restate=True).pnl
    history = pv.open_archive(tmp_path)["value_at_risk"].values[0, 0]
    assert (history[:, -2] > published).all()
    assert table["value_at_risk"].tolist() == [*published, *history[:, -1]]
    assert table["published"].tolist() == [True] * 3 + [False] * 3


def test_the_positions_pnl_adds_up_with_options_rates_and_currencies():
    data = pv.read_panel(FUND / "prices.csv", absolute=["10 Yr"]).isel(time=slice(-260, None))
    data["returns"].loc["INDEX"][-1] = np.nan  # the option's volatility moves without it
    risk = pv.portfolio_risk(
        data,
        pv.read_book(FUND / "book.csv"),
        "hs250",
        0.99,
        hierarchy=["desk"],
        base_currency="USD",
        exchange_rates=pv.read_prices(FUND / "rates.csv"),
        rates_quote="base_per_unit",
    )
    assert risk["last_pnl"].sel(asset="total", position="INDEX") != 0
    expected = risk["returns"].isel(time=-1).fillna(0).values
    assert risk["last_pnl"].sum("position").values == pytest.approx(expected)
