import base64
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar._panel.quality import Quality
from panelvar._report import attention
from panelvar._report.formats import link_to
from panelvar._report.page import writing
from tests.report.pages import ODD, SCRIPT, eventful_returns

webdriver = pytest.importorskip("selenium.webdriver")
wait = pytest.importorskip("selenium.webdriver.support.wait")

QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --lang=en-US"
)
CUT_OFF = """const shown = document.querySelectorAll(
    "#answers td, #listing td.sentence, #evidence > .scroll:first-of-type td.word");
return [...shown].filter((cell) => cell.getBoundingClientRect().right > innerWidth - 14)
    .map((cell) => cell.textContent);"""
UNPACKED = """unpack(JSON.parse(byId("packed").textContent), dates.length).then((held) =>
    arguments[0](labels.names.map((_, asset) => Array.from(held.ofAsset(asset), (cell) =>
        [cell?.gain, cell?.valueAtRisk, cell?.flags & BREACH]))));"""


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not program or not driver:
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in [*QUIET.split(), f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # it will not start as root otherwise
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


@pytest.fixture(scope="module")
def many(risk):
    """Forty assets: the eight eventful ones, and 32 plain ones, some with awkward names."""
    names = [*risk["asset"].to_numpy(), "A", "=1+1", *(f"A{number}" for number in range(30))]
    many = risk.isel(asset=[*range(8), *[7] * 32]).assign_coords(asset=names).copy(deep=True)
    many["next_value_at_risk"] = many["next_value_at_risk"] * np.linspace(1, 5, 40)
    # A0 has had a VaR for four days, and breached it on one.
    many["value_at_risk"].loc[{"asset": "A0"}] = [np.nan] * 616 + [-0.5, 1, 1, 1]
    # A28 is in the red zone, and A29's figure is doubtful.
    many["value_at_risk"].loc[{"asset": "A28"}] *= 0.5
    many["next_quality"].loc[{"asset": "A29"}] = Quality.STALE
    return many


@pytest.fixture(scope="module")
def address(chromium, many, tmp_path_factory):
    path = tmp_path_factory.mktemp("browser") / "report.html"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(attention, "MOST_CHARTS", 1)
        pv.report(many, path, assets=ODD)
    return path.as_uri()


@pytest.fixture
def browser(chromium, address):
    resize(chromium, 1280)
    visit(chromium, address)
    yield chromium
    assert chromium.get_log("browser") == []


def visit(browser, address):
    browser.get("about:blank")
    browser.get(address)
    until(browser, lambda: browser.find_elements("css selector", "body[data-ready]"))


def until(browser, holds):
    wait.WebDriverWait(browser, 30, poll_frequency=0.02).until(lambda _: holds())


def readout(browser):
    return find(browser, "#asset-chart .readout").text


def span(browser, chart="#asset-chart"):
    return [find(browser, chart).get_attribute(f"data-{end}") for end in ("from", "to")]


def downloaded(browser, listing, path):
    allowed = {"behavior": "allow", "downloadPath": str(path.parent)}
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", allowed)
    find(browser, f"{listing} .download").click()
    until(browser, path.exists)
    return pd.read_csv(path, index_col=0)


def resize(browser, width):
    screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)


def find(browser, selector):
    return browser.find_element("css selector", selector)


def column(browser, title):
    """The cells that a reader sees, from the top."""
    return browser.execute_script(
        """const [head, ...rows] = document.querySelector("#listing table").rows;
        const at = [...head.cells].findIndex((cell) => cell.textContent === arguments[0]);
        return rows.filter((row) => row.offsetHeight).map((row) => row.cells[at].innerText);""",
        title,
    )


def sort_by(browser, title):
    browser.find_element("xpath", f"//*[@id='listing']//thead//th[.='{title}']").click()


def numbers(cells):
    return [float(cell.replace("−", "-").rstrip("%")) for cell in cells if cell != "–"]


@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_fits_and_its_pictures_load(browser, width):
    resize(browser, width)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    pictures = browser.execute_script(
        "return [...document.images].map((i) => [i.naturalWidth, i.getBoundingClientRect().width])"
    )
    assert len(pictures) == 3
    assert all(natural and shown > 280 for natural, shown in pictures)
    assert browser.execute_script(CUT_OFF) == []
    first, second = (find(browser, anchor).rect for anchor in ("#tomorrow", "#today"))
    assert (first["y"] == second["y"]) == (width == 1280)
    brief = find(browser, "#in-brief [href='#trust'] + b")
    assert brief.text == find(browser, "#trust .answer").text
    assert brief.rect["y"] < 500
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def test_numbers_sort_as_numbers_and_blanks_go_last(browser):
    assert find(browser, "#listing .caption").text == "Showing 25 of 40. Riskiest tomorrow first."
    for title in ("VaR tomorrow", "Return today"):
        for descending in (True, False):
            sort_by(browser, title)
            find(browser, "#listing .show-more").click()
            cells = column(browser, title)
            assert len(cells) == 40
            assert cells[-2:] == ["–", "–"]
            assert numbers(cells) == sorted(numbers(cells), reverse=descending)
    assert min(limits := numbers(column(browser, "VaR tomorrow"))) < 10 < max(limits)
    assert column(browser, "Asset")[0] == "CRASH"
    assert find(browser, "#listing .caption").text.endswith("Sorted by Return today, lowest first.")
    lift = "arguments[0].scrollTop = 300; return arguments[0].scrollTop"
    assert browser.execute_script(lift, box := find(browser, "#listing .scroll")) > 100
    assert find(browser, "#listing thead th").rect["y"] == pytest.approx(box.rect["y"], abs=1)


def test_a_rate_from_a_few_days_is_not_ranked(browser):
    sort_by(browser, "Exception rate")
    find(browser, "#listing .show-more").click()
    assert "1 in 4" in column(browser, "Exception rate")[-2:]


def test_names_sort_as_people_count(browser):
    sort_by(browser, "Asset")
    names = column(browser, "Asset")
    assert names.index("A2") < names.index("A10")


@pytest.mark.parametrize(
    ("typed", "found"),
    [
        (ODD, [ODD]),
        ("</script>", [SCRIPT]),
        (" crash ", ["CRASH"]),
        ("r&d jump", ["RALLY"]),
        ("crash nope a1 a", ["A", "A1", "CRASH"]),
        ("a1, rally", ["A1", "RALLY"]),
        ("hav", []),
        ("breach", ["CRASH"]),
        ("breaches", ["CRASH"]),
        ("breached", ["CRASH"]),
        ("exceptions", ["CRASH"]),
    ],
)
def test_search_looks_in_names_sectors_and_notes(browser, typed, found):
    find(browser, "#listing input").send_keys(typed)
    assert sorted(column(browser, "Asset")) == found
    assert browser.title.startswith("Market risk")


def test_an_exact_ticker_comes_first_and_no_match_is_said(browser):
    find(browser, "#listing input").send_keys("a")
    assert column(browser, "Asset")[0] == "A"
    find(browser, "#listing input").send_keys("zz")
    assert column(browser, "Asset") == []
    assert find(browser, "#listing .caption").text == "Nothing matches. Search: “azz”."


def test_the_filter_leads_to_a_chart(browser):
    find(browser, "#listing [value=breach]").click()
    assert column(browser, "Asset") == ["CRASH"]
    find(browser, "#listing tr:not([hidden]) a").click()
    until(browser, lambda: "Exception today: lost 11.31%" in find(browser, "#asset-view").text)
    assert readout(browser).endswith("exception, jump, announcement")


@pytest.mark.parametrize("name", [SCRIPT, ODD, "A29"])
def test_a_link_opens_any_chart_at_its_day_with_exact_values(browser, address, many, name):
    visit(browser, f"{address}#{link_to(name, '2002-10-01')}")
    day = many.sel(asset=name, time="2002-10-01", model="hs250", level=0.99)
    gain, limit = np.expm1(day["returns"].item()), -np.expm1(-day["value_at_risk"].item())
    assert find(browser, "#asset-view .name").text == name
    expected = f"2002-10-01 · Return {gain:+.2%} · that day's 99% VaR {limit:.2%}"
    assert readout(browser).replace("−", "-").startswith(expected)
    assert browser.title.startswith("Market risk")


def test_the_browser_unpacks_every_figure(browser, many):
    gains, limits, breaches = np.array(browser.execute_async_script(UNPACKED), float).T
    own = many.sel(model="hs250", level=0.99)
    hit = pv.backtest(own, tests=[])["hit"]
    np.testing.assert_allclose(gains.T, np.expm1(own["returns"]), atol=5.1e-5)
    np.testing.assert_allclose(limits.T, -np.expm1(-own["value_at_risk"]) + 0 * hit, atol=5.1e-5)
    np.testing.assert_array_equal(breaches.T, hit == 1)


def test_the_chart_zooms_and_reads_by_mouse_and_touch(browser, address):
    visit(browser, f"{address}#asset=CRASH")
    canvas, whole = find(browser, "#asset-chart canvas"), span(browser)
    mouse = webdriver.ActionChains(browser, duration=0)
    mouse.move_to_element(canvas).perform()
    assert whole[0] < (middle := readout(browser)[:10]) < whole[1]
    mouse.click_and_hold().move_by_offset(100, 0).release().perform()
    assert middle == span(browser)[0] < span(browser)[1] < whole[1]
    find(browser, "#asset-chart [data-days='0']").click()
    assert span(browser) == ["2001-01-02", "2003-05-19"]
    box = browser.execute_script("return arguments[0].getBoundingClientRect()", canvas)
    for kind, points in [("Start", [{"x": box["x"] + 100, "y": box["y"] + 50}]), ("End", [])]:
        touch = {"type": f"touch{kind}", "touchPoints": points}
        browser.execute_cdp_cmd("Input.dispatchTouchEvent", touch)
    until(browser, lambda: "#asset=CRASH&day=2001-0" in browser.current_url)
    assert f"day={readout(browser)[:10]}&" in browser.current_url


def test_a_day_names_who_breached_and_who_jumped(browser, address, many):
    def listed():
        return [line.split(" ") for line in find(browser, "#day-view tbody").text.splitlines()]

    assert [row[0] for row in listed()] == ["CRASH", "RALLY"]
    day = (link := find(browser, "#worst a")).text
    link.click()
    until(browser, lambda: find(browser, "#day-view h3").text == day)
    find(browser, "#events .show-more").click()
    own = many.sel(model="hs250", level=0.99, time=day)
    breached = own["asset"][-own["returns"] > own["value_at_risk"]].to_numpy()
    assert {row[0] for row in listed() if "exception" in row[1]} == set(breached)
    visit(browser, f"{address}#asset=NOPE")
    assert "no asset of that name" in find(browser, "#asset-view").text
    visit(browser, f"{address}#day=2003-05-18")
    assert find(browser, "#day-view h3").text == "2003-05-16"
    assert "no returns for 2003-05-18" in find(browser, "#day-view").text


@pytest.mark.usefixtures("no_pictures")
def test_a_full_page_holds_fewer_days_and_still_opens_a_finding(
    chromium, many, tmp_path, monkeypatch
):
    def size_within(most):
        monkeypatch.setattr(writing, "MOST_BYTES", most)
        pv.report(many, tmp_path / "small.html", assets="RALLY")
        return (tmp_path / "small.html").stat().st_size

    most = size_within(10**9) - 15_000
    assert most - 3_000 < size_within(most) <= most
    size_within(0)
    resize(chromium, 1280)
    visit(chromium, (tmp_path / "small.html").as_uri())
    held_from = re.search(r"for the last \d+ days, from ([-\d]+)", find(chromium, "#held").text)[1]
    find(chromium, "#findings input").send_keys("split")
    find(chromium, "#findings tbody tr:not([hidden]) .sentence").click()
    until(chromium, lambda: find(chromium, "#asset-view .name").text == "SPLIT")
    assert readout(chromium).startswith("2002-12-31 · Return −50.00%")
    assert held_from > "2002-12-31"
    for name, says in [("RALLY", "Return"), ("CRASH", "holds no figures")]:
        visit(chromium, f"{(tmp_path / 'small.html').as_uri()}#asset={name}&day=2002-01-02")
        assert says in readout(chromium)


def test_the_csv_has_plain_numbers_and_names_as_text(browser, tmp_path):
    rows = downloaded(browser, "#listing", tmp_path / "assets-2003-05-19.csv")
    assert len(rows) == 40
    assert {"'=1+1", ODD, SCRIPT} <= set(rows.index)
    words = ["sector", "Basel zone", "Notes", "Date", "Model", "Unit"]
    assert list(rows.select_dtypes(exclude="number")) == words
    assert rows["Return today"][["CRASH", "RALLY"]].tolist() == [-0.1131, 0.1618]
    assert np.isnan(rows["Return today"]["LATE"])
    assert rows["Exception rate"]["A0"] == 0.25
    about = rows[["Date", "Model", "Level", "Horizon in days", "Unit"]].drop_duplicates()
    assert about.to_numpy().tolist() == [["2003-05-19", "hs250", 0.99, 1, "share of value"]]


def test_a_search_finds_zones_and_doubtful_figures(browser, many):
    own = many.sel(model="hs250", level=0.99)
    zones = pv.backtest(own, tests="traffic_light")["traffic_light_zone"]
    for typed, chosen in [("red", zones == "red"), ("doubtful", own["next_quality"] > 0)]:
        find(browser, "#listing input").clear()
        find(browser, "#listing input").send_keys(typed)
        assert set(column(browser, "Asset")) == set(own["asset"][chosen].to_numpy()) != set()


def type_date(browser, field, day):
    """Key by key, in the order of the browser's language, with the focus left where it is."""
    find(browser, "#day-view h3").click()
    find(browser, field).send_keys("")
    webdriver.ActionChains(browser, duration=0).send_keys(f"{pd.Timestamp(day):%m%d%Y}").perform()


def test_a_date_that_is_typed_key_by_key_opens_that_day(browser):
    for day in ["2002-10-01", "2002-10-15", "2002-10-31", "2001-11-23", "2003-01-06"]:
        type_date(browser, "#pick-day", day)
        assert find(browser, "#day-view h3").text == day
    type_date(browser, "#pick-day", "2003-12-25")
    assert "no returns for 2003-12-25" in find(browser, "#day-view").text


def test_a_period_counts_and_lists_who_had_an_exception(browser, many, tmp_path):
    hit = pv.backtest(many.sel(model="hs250", level=0.99), tests=[])["hit"]
    counts = hit.sel(time=slice("2002-06-01", "2003-01-31")).sum("time").to_series()
    counts = counts[counts > 0].rename({"=1+1": "'=1+1"})
    type_date(browser, "#pick-day", "2002-06-01")
    type_date(browser, "#pick-until", "2003-01-31")
    assert find(browser, "#day-view h3").text == "2002-06-03 to 2003-01-31"
    assert find(browser, "#day-view .answer").text == f"{len(counts)} assets had an exception."
    assert f"{counts.sum():.0f} of " in find(browser, "#day-view .details").text
    rows = downloaded(browser, "#events", tmp_path / "exceptions-2002-06-03-2003-01-31.csv")
    assert rows["Exceptions"].to_dict() == counts.to_dict()
    own = many.sel(model="hs250", level=0.99, time=slice("2002-06-01", "2003-01-31"))
    excess = (np.expm1(own["returns"]) / np.expm1(-own["value_at_risk"])).sel(asset="A28")
    assert rows["Worst day"]["A28"] == f"{excess.to_series().idxmax():%Y-%m-%d}"
    assert (-rows["Return"] >= rows["VaR that day"]).all()
    about = rows[["From", "To", "Model", "Level"]].drop_duplicates().to_numpy().tolist()
    assert about == [["2002-06-03", "2003-01-31", "hs250", 0.99]]
    find(browser, "#events input").send_keys("</script>")
    assert find(browser, "#events tbody th").text == SCRIPT
    for button, shown in [
        ("unit=month", "06-03 to 2002-06-28"),
        ("step='1'", "07-01 to 2002-07-31"),
    ]:
        find(browser, f"#day-view [data-{button}]").click()
        assert find(browser, "#day-view h3").text == f"2002-{shown}"


@pytest.mark.parametrize(
    ("link", "view", "chart"),
    [
        ("asset=CRASH&day=2002-10-01", "#asset-view", "#asset-chart"),
        ("day=2002-10-01&until=2002-10-31", "#day-view", "#days-chart"),
    ],
)
def test_a_copied_link_keeps_the_zoom(browser, address, link, view, chart):
    visit(browser, f"{address}#{link}")
    unzoomed = span(browser, chart)
    find(browser, f"{chart} [data-zoom='0.5']").click()
    find(browser, f"{view} .copy").click()
    seen = span(browser, chart), find(browser, f"{view} h3").text
    visit(browser, browser.current_url)
    assert (span(browser, chart), find(browser, f"{view} h3").text) == seen
    assert seen[0] != unzoomed


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext")
def test_a_print_repeats_the_headings_and_names_its_filter(browser):
    find(browser, "#listing input").send_keys("banks")
    small = {"paperHeight": 4, "paperWidth": 11}
    pdf = base64.b64decode(browser.execute_cdp_cmd("Page.printToPDF", small)["data"])
    text = subprocess.run(["pdftotext", "-", "-"], input=pdf, capture_output=True, check=True)
    pages = [page for page in text.stdout.decode().split("\f") if page.count("Banks") > 2]
    assert len(pages) > 1
    assert all("Kupiec" in page for page in pages)
    assert "Search: “banks”" in pages[0]


@pytest.mark.usefixtures("no_pictures")
def test_a_series_in_its_own_unit_is_not_sorted_among_the_others(chromium, risk, tmp_path):
    kinds = ("asset", ["log", "absolute", "log"])
    pv.report(risk.isel(asset=[0, 1, 2]).assign_coords(change_kind=kinds), tmp_path / "mixed.html")
    resize(chromium, 1280)
    chromium.get((tmp_path / "mixed.html").as_uri())
    for expected in ([ODD, "RALLY", "CRASH"], ["RALLY", ODD, "CRASH"]):
        sort_by(chromium, "VaR tomorrow")
        assert column(chromium, "Asset") == expected


@pytest.mark.usefixtures("no_pictures")
def test_a_desks_link_leads_to_its_limits_and_positions(chromium, tmp_path):
    returns = eventful_returns().assign_coords(sector=("asset", ['=cmd("a",1)'] * 8))
    held = {"asset": [ODD, SCRIPT, "YOUNG", "CRASH"], "desk": ["@Desk <b>"] * 3 + ["Other"]}
    book = pd.DataFrame(held).assign(amount=1e6)
    options = {"hierarchy": "desk", "uncovered": "proxy"}
    risk = pv.portfolio_risk(returns, book, "hs250", 0.99, **options)
    stresses = pv.stress_test(returns, book, {"a crash": {"CRASH": -0.5}}, **options)
    limits = pd.DataFrame({"node": ["@Desk <b>"], "measure": "VaR", "limit": 100})
    pv.report(risk, tmp_path / "fund.html", limits=limits, stresses=stresses)
    resize(chromium, 360)
    visit(chromium, (tmp_path / "fund.html").as_uri())
    find(chromium, "#limits tbody a").click()
    until(chromium, lambda: find(chromium, "#asset-view .name").text == "@Desk <b>")
    top = chromium.execute_script("return scrollY")
    assert 0 < find(chromium, "#node-limits").rect["y"] - top < 900
    assert "Limit in breach" in find(chromium, "#reasons").text
    sentences = chromium.find_elements("css selector", ".cards td.sentence:not(:empty)")
    assert min(cell.rect["width"] for cell in sentences) > 250
    assert chromium.execute_script("return document.documentElement.scrollWidth") <= 360
    rows = downloaded(chromium, "#positions", tmp_path / "positions-Desk-b-2003-05-19.csv")
    assert set(rows.index) == {ODD, SCRIPT, "YOUNG"}
    assert {*rows["Portfolio"], *rows["sector"]} == {"'@Desk <b>", '\'=cmd("a",1)'}
    shortfall = risk["next_expected_shortfall"].sel(asset="@Desk <b>").item()
    assert rows["Part of ES"].sum() == pytest.approx(shortfall, abs=1.5)
    find(chromium, "#positions input").send_keys("proxy")
    assert find(chromium, "#positions tbody").text.split()[0] == "YOUNG"
    find(chromium, "#day-view [data-unit=year]").click()
    hit = pv.backtest(risk.sel(time="2003"), tests=[])["hit"].drop_sel(asset="total")
    assert find(chromium, "#day-view .answer").text[0] == str((hit == 1).any("time").sum().item())
    find(chromium, "#listing input").send_keys("proxied")
    assert set(column(chromium, "Portfolio")) == {"total", "@Desk <b>"}
    assert chromium.title.startswith("Market risk")
    assert chromium.get_log("browser") == []
