"""A page of a result with several horizons shows one, says which, and judges it by its outcomes."""

import numpy as np
import pytest

import panelvar as pv
from tests.report.pages import written
from tests.support import random_returns


@pytest.fixture(scope="module")
def risk():
    """SLIDE loses 1.2% on each of its last ten sessions, around a holiday. LATE lacks the last."""
    returns = random_returns(3, 620).assign_coords(asset=["SLIDE", "CALM", "LATE"])
    returns[0, -11:], returns[1, -11:] = -0.012, 0.001
    returns[0, -4] = returns[2, -1] = np.nan
    return pv.forecast(returns, ["hs250", "adaptive"], 0.99, horizon=[1, 10])


def shown(loss):
    return f"{-np.expm1(-loss.item()):.2%}"


def test_the_shortest_leads_and_the_others_stand_beside_it(risk, tmp_path):
    page = written(risk, tmp_path, model="hs250")
    own, row = risk.sel(model="hs250", asset="SLIDE"), page.rows("listing")["SLIDE"]
    assert row["VaR tomorrow"] == shown(own["next_value_at_risk"].sel(horizon=1))
    assert row["ES over 10 days"] == shown(own["next_expected_shortfall"].sel(horizon=10))
    assert "No exception" in page.text("today")
    assert "This judges the one-day forecasts." in page.text("trust")
    assert "--horizon DAYS" in page.text("left-out")


@pytest.mark.parametrize("chosen_by", ["argument", "selection"])
def test_a_longer_one_is_breached_by_the_sessions_that_end_today(risk, tmp_path, chosen_by):
    if chosen_by == "argument":
        page = written(risk.chunk(asset=2), tmp_path, model="hs250", horizon=10)
    else:
        page = written(risk.sel(horizon=10), tmp_path, model="hs250")
    own, rows = risk.sel(model="hs250", horizon=10), page.rows("today")
    assert "1 exception" in page.text("today")
    assert rows["SLIDE"]["Return over the last 10 days"] == f"−{-np.expm1(-0.12):.2%}"
    assert rows["SLIDE"]["VaR over the last 10 days"] == shown(own["value_at_risk"][0, 0, -11])
    assert "LATE" not in rows
    hits = (-own["outcome"] > own["value_at_risk"]).sum(["level", "asset"])
    assert page.packed("labels")["days"]["hit"] == hits.values.tolist()
    assert "This judges the 10-day forecasts." in page.text("trust")
    assert "span 10 days" in page.notices()
    assert "Exceptions in 250 days" not in page.rows("listing")["SLIDE"]


def test_a_horizon_that_the_result_lacks_is_refused(risk, tmp_path):
    with pytest.raises(pv.InputError, match="no horizon of 5 days; the result has 1, 10"):
        written(risk, tmp_path, horizon=5)
