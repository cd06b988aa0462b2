import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from panelvar._cli.main import main
from tests.portfolio.support import random_prices
from tests.support import random_returns

BOOK = pd.DataFrame(
    [
        ("Equities", "Value", "A0", 3e6),
        ("Equities", "Value", "A1", 1e6),
        ("Equities", "Growth", "A2", 2e6),
        ("Macro", "Hedge", "A1", -1e6),
    ],
    columns=["desk", "strategy", "asset", "amount"],
)
NODES = ["total", "Equities", "Equities/Growth", "Equities/Value", "Macro", "Macro/Hedge"]
MODELS = ["hs250", "adaptive"]


@pytest.fixture(scope="module")
def risk():
    returns = pv.log_returns(random_prices())
    return pv.portfolio_risk(returns, BOOK, MODELS, hierarchy=["desk", "strategy"])


def test_every_node_has_the_risk_of_its_own_rows(risk):
    assert risk.asset.values.tolist() == NODES
    assert risk.parent.values.tolist() == ["", "total", "Equities", "Equities", "total", "Macro"]
    books = pd.DataFrame(
        {"total": [3e6, 0, 2e6], "Equities/Value": [3e6, 1e6, 0]}, ["A0", "A1", "A2"]
    )
    flat = pv.portfolio_risk(pv.log_returns(random_prices()), books, MODELS)
    for name in ("returns", "value_at_risk", "next_expected_shortfall", "next_contribution"):
        assert_array_equal(risk[name].sel(asset=flat.asset.values), flat[name])


def test_children_add_up_to_their_parent_and_diversify_it(risk):
    shortfall, children = risk.next_expected_shortfall, ["Equities", "Macro"]
    parts = risk.next_contribution_to_parent.sel(asset=children)
    assert_allclose(parts.sum("asset"), shortfall.sel(asset="total"))
    saved = shortfall.sel(asset=children).sum("asset") - shortfall.sel(asset="total")
    assert_allclose(risk.next_diversification.sel(asset="total"), saved)
    # The total holds no A1, since the desks cancel. Macro's part is still its loss on those days.
    plain = risk.sel(model="hs250", level=0.99)
    gains = plain.returns[:, -250:].to_pandas().T.sort_values("total")["Macro"]
    by_hand = -(gains[:3] @ np.array([0.4, 0.4, 0.2]))
    assert_allclose(plain.next_contribution_to_parent.sel(asset="Macro"), by_hand)


def test_nothing_that_is_pooled_counts_a_parent(risk):
    leaves = risk.isel(asset=[2, 3, 5]).drop_vars("parent")
    pooled = {"tests": "kupiec"}
    xr.testing.assert_equal(*(pv.summarize(pv.backtest(r, **pooled)) for r in (risk, leaves)))
    xr.testing.assert_equal(pv.compare(risk).score_ratio, pv.compare(leaves).score_ratio)
    xr.testing.assert_equal(pv.pit_deviation(risk), pv.pit_deviation(leaves))
    assert replace(pv.verdict(risk), total=None) == pv.verdict(leaves)


def test_the_command_prints_the_tree_in_whole_units(risk, tmp_path, capsys):
    random_prices().to_pandas().T.to_csv(tmp_path / "prices.csv")
    BOOK.to_csv(tmp_path / "book.csv", index=False)
    words = [str(tmp_path / "prices.csv"), "--positions", str(tmp_path / "book.csv")]
    assert main(["portfolio", *words, "--hierarchy", "desk,strategy", "--models", "hs250"]) == 0
    lines = capsys.readouterr().out.splitlines()[4:10]
    assert [line.split()[0] for line in lines] == [name.split("/")[-1] for name in NODES]
    assert lines[0].split()[1] == f"{risk.next_value_at_risk[0, 1, 0].item():,.0f}"


def test_a_column_that_is_not_there_is_refused():
    with pytest.raises(pv.InputError, match="hierarchy names 'region', but the book has only"):
        pv.portfolio_risk(random_returns(), BOOK, "hs250", hierarchy="region")


def test_no_coordinate_of_a_users_overwrites_a_result(risk):
    names = [*risk.data_vars, "parent", "position", "scenario"]
    returns = pv.log_returns(random_prices()).assign_coords(
        {n: ("asset", [7, 8, 9]) for n in names}
    )
    labelled = pv.portfolio_risk(returns, BOOK, MODELS, hierarchy=["desk", "strategy"])
    xr.testing.assert_equal(labelled.drop_vars([f"position_{name}" for name in names]), risk)


def test_memory_follows_the_rows():
    returns, number = random_returns(200, 400), np.arange(400)
    table = {"portfolio": number.astype(str), "date": returns.time.values, "amount": 1.0}
    book = pd.DataFrame(table | {"asset": returns.asset.values[number % 200]})
    pv.portfolio_risk(returns[:2, -260:], {"A0": 1}, "hs250")  # compiling takes memory too
    tracemalloc.start()
    risk = pv.portfolio_risk(returns.chunk(), book, "hs250")
    assert (risk.next_value_at_risk.compute() > 0).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 400 * 400 * 200 / 8


@pytest.mark.parametrize(
    ("portfolios", "options", "message"),
    [
        (20_001, {}, "at most 20,000"),
        (1, {"horizon": 10**9}, "at most 2,500 days"),
        (1, {"horizon": 10, "paths": 10**7}, "2,500,000 paths or fewer"),
        (1000, {"horizon": 250, "paths": 10**5}, "ask for fewer paths"),
    ],
)
def test_a_run_past_a_limit_is_refused(portfolios, options, message):
    books = pd.DataFrame(np.ones((3, portfolios)), ["A0", "A1", "A2"])
    with pytest.raises(pv.InputError, match=message):
        pv.portfolio_risk(random_returns(), books, "adaptive", **options)
