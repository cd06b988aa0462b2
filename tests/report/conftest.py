import pytest

import panelvar as pv
from panelvar._report import attention, charts
from tests.report.pages import eventful_returns


@pytest.fixture(scope="session")
def risk():
    return pv.forecast(eventful_returns(), ["hs250", "jumping"])


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing is most of a small report's time."""
    monkeypatch.setattr(charts, "_figure", lambda draw, reading: charts.Figure("", "", reading))


@pytest.fixture
def one_chart(monkeypatch):
    monkeypatch.setattr(attention, "MOST_CHARTS", 1)
