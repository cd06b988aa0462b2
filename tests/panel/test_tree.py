import pandas as pd
import pytest
from matplotlib.figure import Figure

import panelvar as pv
from tests.support import random_returns


def pooled_assets(risk):
    return pv.summarize(pv.backtest(risk, tests=[]))["assets"].item()


def test_a_hierarchy_is_known_without_its_attributes():
    book = pd.DataFrame(
        {"team": ["FX/EM", "FX/EM", "Macro"], "asset": ["A0", "A1", "A2"], "amount": 1e6}
    )
    risk = pv.portfolio_risk(
        random_returns(3, 300), book, "hs250", 0.99, hierarchy=["team", "asset"]
    )
    assert risk.sizes["asset"] == 6
    risk["parent"].attrs["long_name"] = "reports to"
    assert pooled_assets(risk) == pooled_assets(risk.drop_attrs()) == 3
    assert pooled_assets(risk.sel(asset=["FX/EM", "FX/EM/A0", "Macro"])) == 2
    assert "across 3 portfolios" in pv.plot.universe(risk, ax=Figure().subplots()).get_title("left")


@pytest.mark.parametrize("parents", [["", "BRK", "BRK"], ["BRK", "BRK", "BRK"], [None, "BRK", 7]])
def test_a_column_of_parent_companies_makes_no_hierarchy(parents):
    returns = random_returns(3, 300).assign_coords(asset=["BRK", "BRK/B", "GEICO"])
    attrs = {"long_name": "node that this one is part of"}
    risk = pv.forecast(returns, "hs250", 0.99).assign_coords(parent=("asset", parents, attrs))
    assert pooled_assets(risk) == 3
