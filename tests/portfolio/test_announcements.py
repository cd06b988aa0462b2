import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from tests.support import panel


@pytest.fixture(scope="module")
def earnings():
    """Returns in which the first stock falls by 8 sigma each quarter, at irregular dates."""
    rng = np.random.default_rng(1)
    values = rng.normal(0, 0.01, (2, 900))
    days = np.arange(40, 870, 63) + rng.integers(-9, 9, 14)
    values[0, days] = -0.08
    returns = panel(values, names=["A", "B"])
    return returns, returns.indexes["time"][days]


def book_risk(earnings, sessions_ahead, **options):
    returns, dates = earnings
    coming = returns.indexes["time"][-1] + pd.offsets.BDay(sessions_ahead)
    rows = pd.DataFrame({"asset": "A", "date": [*dates, coming], "timing": "before"})
    book = {"A": 100, "B": 10}
    return pv.portfolio_risk(returns, book, "pooled", 0.99, announcements=rows, **options)


def test_a_past_earnings_move_does_not_come_back_on_an_ordinary_day(earnings):
    ordinary = book_risk(earnings, 30)
    undated = pv.portfolio_risk(earnings[0], {"A": 100, "B": 10}, "pooled", 0.99)
    assert ordinary.attrs["announcements"] == "taken_as_known"
    assert ordinary.worst_loss.max() < 4.5
    assert undated.worst_loss.max() > 6
    assert book_risk(earnings, 1).next_value_at_risk > 3 * ordinary.next_value_at_risk


def test_an_announcement_within_the_horizon_counts(earnings):
    within, beyond = (book_risk(earnings, ahead, horizon=5) for ahead in (4, 30))
    assert within.next_value_at_risk > 1.5 * beyond.next_value_at_risk
