import pytest

import panelvar as pv
from panelvar._report import attention
from panelvar._report.page import charts
from tests.report.pages import announcements, eventful_returns


@pytest.fixture(scope="session")
def risk():
    with pytest.warns(pv.DataWarning, match="none of these models uses"):
        return pv.forecast(eventful_returns(), ["hs250", "jumping"], announcements=announcements())


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing is most of a small report's time."""
    monkeypatch.setattr(charts, "_picture", lambda draw, reading: charts.Picture("", "", reading))


@pytest.fixture
def one_chart(monkeypatch):
    monkeypatch.setattr(attention, "MOST_CHARTS", 1)
