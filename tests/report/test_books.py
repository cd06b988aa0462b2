"""A book's page leads with its tree and its stresses."""

import re

import pandas as pd
import pytest

import panelvar as pv
from panelvar._cli.main import main
from panelvar._panel.quality import Quality
from panelvar._report.page import nodes
from tests.report.pages import ODD, Page, eventful_returns, written

pytestmark = pytest.mark.usefixtures("no_pictures")

BOOK = pd.DataFrame(
    {
        "asset": [ODD, "CRASH", "RALLY", "SPLIT"],
        "amount": [3e6, 2e7, -1e6, 2e6],
        "desk": ["Growth", "Growth", "<Macro>", "<Macro>"],
        "strategy": ["Core", "Event", "Core", "Core"],
    }
)
LEVELS = ["desk", "strategy"]
SCENARIOS = {"last day": slice("2003-05-16", "2003-05-19"), "crash": {"CRASH": -0.5}}


@pytest.fixture(scope="module")
def book():
    return pv.portfolio_risk(eventful_returns(), BOOK, "hs250", 0.99, hierarchy=LEVELS)


def figure(text):
    return float(text.replace("−", "-").replace(",", ""))


def test_the_tree_comes_first_and_nothing_pools_parents_with_children(book, tmp_path):
    page = written(book, tmp_path)
    assert page.part("answers").find("article").get("id") == "tree"
    rows, own = page.rows("tree"), book.sel(asset="Growth/Event").squeeze()
    assert list(rows) == ["total", "<Macro>", "Core", "Growth", "Event"]
    assert rows["Event"]["VaR tomorrow"] == f"{own['next_value_at_risk'].item():,.0f}"
    part = own["next_contribution_to_parent"].item()
    assert rows["Event"]["Part of parent's ES"] == f"{part:,.0f}"
    assert rows["Event"]["P&L today"].endswith("exception")
    assert set(page.rows("tomorrow")) == {"<Macro>/Core", "Growth/Core", "Growth/Event"}
    assert max(page.packed("labels")["days"]["judged"]) == 3
    assert "parent" not in page.rows("assets")["total"]


@pytest.mark.parametrize("form", ["in memory", "archived", "as release 0.2.0 archived it"])
def test_the_page_tells_of_proxies_and_old_prices(tmp_path, form):
    returns = eventful_returns().copy()
    returns.loc["RALLY", : returns["time"][-61]] = float("nan")
    returns.loc["SPLIT", "2003-05-13":] = float("nan")
    amounts = {"CRASH": 2e6, "RALLY": 1e6, "SPLIT": 1e6}
    risk = pv.portfolio_risk(returns, amounts, "hs250", 0.99, uncovered="proxy", proxies="CRASH")
    if form != "in memory":
        pv.save(risk, tmp_path / "book.nc")
        risk = pv.open_archive(tmp_path / "book.nc")
    if "0.2.0" in form:
        risk = risk.drop_vars(["old_price", "stress_refused", "next_proxied"])
    written(risk, tmp_path)
    (page,) = (path.read_text("utf-8") for path in tmp_path.glob("*.html"))
    assert f"Measured with a proxy: {'' if '0.2.0' in form else 'RALLY ('}25.0% of the" in page
    assert ("and a proxy for RALLY." in page) == ("0.2.0" not in form)
    assert "Old prices, whose moves since are in no figure: SPLIT (7 days)" in page
    assert "a proxy stood for up to 25.0% of it" in page


@pytest.mark.parametrize("last_day", ["2003-05-14", "2003-05-15", "2003-05-19"])
def test_the_ages_alone_tell_which_prices_are_old(tmp_path, last_day):
    """A price of Friday 9 May is old by Wednesday. One of Tuesday 13 May is not on Thursday."""
    returns = eventful_returns().sel(time=slice(last_day)).copy()
    returns.loc["CRASH", "2003-05-10":] = returns.loc["SPLIT", "2003-05-14":] = float("nan")
    risk = pv.portfolio_risk(returns, {"CRASH": 2e6, "SPLIT": 1e6}, "hs250", 0.99)
    text = written(risk.drop_vars("old_price"), tmp_path).text("books")
    assert "CRASH (" in text
    assert ("SPLIT (" in text) == (last_day == "2003-05-19")
    assert text == written(risk, tmp_path).text("books")


def test_a_book_with_one_model_selected_has_its_changes(book, tmp_path):
    whole = written(book, tmp_path).rows("changes")
    assert written(book.sel(model="hs250", level=0.99), tmp_path).rows("changes") == whole


def test_stresses_follow_the_tree_with_the_worst_first(book, tmp_path):
    stresses = pv.stress_test(eventful_returns(), BOOK, SCENARIOS, hierarchy=LEVELS, others="stay")
    pv.save(book, tmp_path / "book.nc")
    pv.save(stresses, tmp_path / "stress.nc")
    words = [tmp_path / "book.nc", "--stresses", tmp_path / "stress.nc", "-o", tmp_path / "a.html"]
    assert main(["report", *map(str, words)]) == 0
    page = Page(tmp_path / "a.html")
    rows = page.rows("stresses")
    assert list(rows) == ["crash", "last day"]
    assert (rows["crash"]["Growth"], rows["crash"]["<Macro>"]) == ("−10,000,000", "0")
    assert "total would lose 10,000,000 in “crash”" in page.text("stresses")
    with pytest.raises(pv.InputError, match="as of 2003-05-19, and the forecasts as of 2003-05-16"):
        written(book.isel(time=slice(-1)), tmp_path, stresses=stresses)
    with pytest.raises(pv.InputError, match="another book: they lack total"):
        written(book, tmp_path, stresses=stresses.drop_sel(asset="total"))


def test_limits_in_breach_come_first(book, tmp_path):
    limit = book["next_value_at_risk"].sel(asset="Growth").item() / 2
    table = {"node": ["total", "Growth"], "measure": "VaR", "limit": [1e9, limit]}
    page = written(book, tmp_path, limits=pd.DataFrame(table))
    rows = page.rows("limits")
    assert list(rows) == ["Growth", "total"]
    assert rows["Growth"]["Utilisation"] == "200.0%"
    assert rows["Growth"]["Measure"] == "1-day 99% VaR, hs250"
    assert rows["total"]["Status"] == "within"
    assert "No: 1 of 2 limits in breach (none new), at Growth." in page.text("in-brief")
    assert [name for name, row in page.rows("tree").items() if row["Limits"]] == ["Growth"]


def test_each_node_has_its_own_limits_stresses_and_positions(book, tmp_path):
    stresses = pv.stress_test(eventful_returns(), BOOK, SCENARIOS, hierarchy=LEVELS, others="stay")
    names = ["Growth", "Growth/Event", "Growth/Core", "<Macro>"]
    limits = pd.DataFrame({"node": names, "measure": "VaR", "limit": [1e9, 100, 1e9, 100]})
    page = written(book, tmp_path, limits=limits, stresses=stresses)
    for name in book["asset"].to_numpy():
        view, own = page.view_of(name), book.sel(asset=name).squeeze()
        parts = own["next_contribution"].to_series()[own["amount"].to_numpy() != 0]
        shown = {key: figure(row["Part of ES"]) for key, row in view.rows("positions").items()}
        assert shown == pytest.approx(parts.to_dict(), abs=0.5)
        shown = {key: figure(row["P&L"]) for key, row in view.rows("node-stresses").items()}
        gains = stresses["pnl"].sel(asset=name).to_series()
        assert shown == pytest.approx(gains.to_dict(), abs=0.5)
    assert list(page.view_of("Growth").rows("node-limits")) == ["Growth/Event", "Growth"]
    assert "within its VaR" in page.view_of("Growth/Core").text("node")
    assert "within its VaR" not in page.view_of("Growth/Event").text("node")
    assert "It has no limit" in page.view_of("<Macro>/Core").text("node")


def test_an_archives_page_has_the_ages_and_the_warning_band(tmp_path):
    returns, path = eventful_returns(), tmp_path / "fund"
    risk = pv.portfolio_risk(returns.isel(time=slice(-1)), BOOK, "hs250", 0.99, hierarchy=LEVELS)
    limits = pd.DataFrame(
        [
            {"node": "total", "measure": "gross", "limit": 26.5e6},
            {"node": "<Macro>/Core", "measure": "gross", "limit": 4e6, "warning": "70%"},
            {"node": "Growth", "measure": "VaR", "limit": 100},
        ]
    )
    pv.save(risk, path, limits=limits)
    assert written(path, tmp_path).rows("limits")["Growth"]["Status"] == "breach, new limit"
    pv.update(path, returns=returns.isel(time=slice(-5, None)))
    page = written(path, tmp_path)
    assert [(row["Status"], row["Warning from"]) for row in page.rows("limits").values()] == [
        ("breach since 2003-05-16, 2 nights", ""),
        ("warning", "70.0%"),
        ("within", ""),
    ]
    assert "at Growth. Close to a limit: <Macro>/Core." in page.text("in-brief")
    assert re.findall(r">(breach|warning)<", page.source)[:2] == ["warning", "breach"]
    assert list(page.view_of("<Macro>").rows("node-limits")) == ["<Macro>/Core"]


def test_the_marks_of_limits_and_stresses_are_in_words(book, tmp_path):
    risk = book.assign(next_quality=book["next_quality"] | Quality.OLD_PRICE)
    stresses = pv.stress_test(eventful_returns(), BOOK, SCENARIOS, hierarchy=LEVELS, others="stay")
    stresses["scenario_quality"].loc["crash", "Growth"] = Quality.OLD_PRICE
    limits = pd.DataFrame({"node": ["total"], "measure": "VaR", "limit": 100})
    page = written(risk, tmp_path, limits=limits, stresses=stresses)
    assert "valued at an old price" in page.rows("limits")["total"]["Notes"]
    assert page.rows("stresses")["crash"]["Marks"] == "a position is valued at an old price"


def test_money_is_whole_unless_that_would_hide_it(tmp_path):
    books = pd.DataFrame({"Fund": [1e7], "Weights": [1]}, index=["RALLY"])
    page = written(pv.portfolio_risk(eventful_returns(), books, "hs250"), tmp_path)
    shown = " ".join(row["VaR tomorrow"] for row in page.rows("assets").values())
    assert re.fullmatch(r"\d{3},\d{3} 0\.0\d{4}", shown)
    assert page.packed("packed")["decimals"] == [0, 5]


def test_a_portfolio_that_holds_nothing_has_a_view(tmp_path):
    books = pd.DataFrame({"Full": [1e6], "Empty": [0]}, index=["CRASH"])
    page = written(pv.portfolio_risk(eventful_returns(), books, "hs250", 0.99), tmp_path)
    assert "no position" in page.view_of("Empty").text("node")
    assert "with no figure" not in page.text("faults")
    assert "No figure: holds nothing" in page.text("data")


def test_a_full_page_keeps_the_nodes_asked_for_and_those_in_breach(book, tmp_path, monkeypatch):
    monkeypatch.setattr(nodes, "MOST_VIEWS", 1)
    limits = pd.DataFrame({"node": ["Growth/Core"], "measure": "VaR", "limit": 100})
    page = written(book, tmp_path, limits=limits, assets="<Macro>/Core")
    labels = page.packed("labels")
    kept = [labels["names"][int(index)] for index in labels["views"]]
    assert kept == ["<Macro>/Core", "total", "Growth/Core"]
    assert "positions and stresses of 3 more portfolios" in page.text("left-out")
    monkeypatch.setattr(nodes, "MOST_VIEWS", 300)
    monkeypatch.setattr(nodes, "MOST_POSITION_ROWS", 5)
    assert len(written(book, tmp_path).packed("labels")["views"]) == 2


def test_a_limit_without_a_figure_comes_before_any_breach(book, tmp_path):
    risk = book.copy(deep=True)
    risk["next_value_at_risk"].loc[{"asset": "<Macro>"}] = float("nan")
    table = {"node": ["Growth", "<Macro>"], "measure": "VaR", "limit": 100}
    rows = written(risk, tmp_path, limits=pd.DataFrame(table)).rows("limits")
    assert list(rows) == ["<Macro>", "Growth"]


def test_a_stress_shows_the_least_favourable_share_of_any_node(book, tmp_path):
    stresses = pv.stress_test(eventful_returns(), BOOK, SCENARIOS, hierarchy=LEVELS, others="stay")
    for name in ("explained_share", "proxied_share", "uncovered_share"):
        stresses[name][:] = 0.5
        stresses[name].loc[{"asset": "Growth"}] = 0.25
    row = written(book, tmp_path, stresses=stresses).rows("stresses")["crash"]
    assert (row["Explained"], row["Proxied"], row["Not covered"]) == ("25.0%", "50.0%", "50.0%")


def test_a_large_hedge_is_among_the_largest_parts(tmp_path):
    returns = eventful_returns().sel(asset=["CRASH", "CRASH", "RALLY"])
    returns["asset"] = ["LONG", "HEDGE", "SMALL"]
    risk = pv.portfolio_risk(returns, {"LONG": 2e6, "HEDGE": -1e6, "SMALL": 1e3}, "hs250", 0.99)
    assert list(written(risk, tmp_path).rows("books")) == ["LONG", "HEDGE", "SMALL"]
