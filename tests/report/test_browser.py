import os
import shutil

import numpy as np
import pytest

import panelvar as pv
from panelvar._report import attention
from tests.report.pages import ODD, SCRIPT

webdriver = pytest.importorskip("selenium.webdriver")

QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage"
)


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
def address(chromium, risk, tmp_path_factory):
    """Forty assets: the eight eventful ones, and 32 plain ones, one of them named by a letter."""
    names = [*risk["asset"].to_numpy(), "A", *(f"A{number}" for number in range(31))]
    many = risk.isel(asset=[*range(8), *[7] * 32]).assign_coords(asset=names)
    many["next_value_at_risk"] = many["next_value_at_risk"] * np.linspace(1, 5, 40)
    path = tmp_path_factory.mktemp("browser") / "report.html"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(attention, "MOST_CHARTS", 1)
        pv.report(many, path, assets=ODD)
    return path.as_uri()


@pytest.fixture
def browser(chromium, address):
    resize(chromium, 1280)
    chromium.get(address)
    yield chromium
    assert chromium.get_log("browser") == []


def resize(browser, width):
    screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)


def find(browser, selector):
    return browser.find_element("css selector", selector)


def column(browser, title):
    """The cells that a reader sees, from the top."""
    return browser.execute_script(
        """const [head, ...rows] = document.getElementById("listing").rows;
        const at = [...head.cells].findIndex((cell) => cell.textContent === arguments[0]);
        return rows.filter((row) => row.offsetHeight).map((row) => row.cells[at].innerText);""",
        title,
    )


def sort_by(browser, title):
    browser.find_element("xpath", f"//table[@id='listing']//button[.='{title}']").click()


def numbers(cells):
    return [float(cell.replace("−", "-").rstrip("%")) for cell in cells if cell != "–"]


@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_fits_and_its_pictures_load(browser, width):
    resize(browser, width)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    pictures = browser.execute_script(
        "return [...document.images].map((i) => [i.naturalWidth, i.getBoundingClientRect().width])"
    )
    assert len(pictures) == 7
    assert all(natural and shown > 280 for natural, shown in pictures)
    first, second = (find(browser, anchor).rect for anchor in ("#tomorrow", "#today"))
    assert (first["y"] == second["y"]) == (width == 1280)
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def test_numbers_sort_as_numbers_and_blanks_go_last(browser):
    assert find(browser, "#count").text == "Showing 25 of 40"
    for title in ("VaR", "Today"):
        for descending in (True, False):
            sort_by(browser, title)
            find(browser, "#more").click()
            cells = column(browser, title)
            assert len(cells) == 40
            assert cells[-2:] == ["–", "–"]
            assert numbers(cells) == sorted(numbers(cells), reverse=descending)
    assert min(limits := numbers(column(browser, "VaR"))) < 10 < max(limits)
    assert column(browser, "Asset")[0] == "CRASH"


def test_names_sort_as_people_count(browser):
    sort_by(browser, "Asset")
    names = column(browser, "Asset")
    assert names.index("A2") < names.index("A10")


@pytest.mark.parametrize(
    ("typed", "found"),
    [(ODD, [ODD]), ("</script>", [SCRIPT]), (" crash ", ["CRASH"]), ("r&d jump", ["RALLY"])],
)
def test_search_looks_in_names_sectors_and_notes(browser, typed, found):
    find(browser, "#search").send_keys(typed)
    assert column(browser, "Asset") == found
    assert browser.title.startswith("Market risk")


def test_an_exact_ticker_comes_first_and_no_match_is_said(browser):
    find(browser, "#search").send_keys("a")
    assert column(browser, "Asset")[0] == "A"
    find(browser, "#search").send_keys("zz")
    assert (column(browser, "Asset"), find(browser, "#count").text) == ([], "Nothing matches")


def test_the_filter_leads_to_a_chart(browser):
    find(browser, "#filter [value=breach]").click()
    assert column(browser, "Asset") == ["CRASH"]
    find(browser, "#listing tr:not([hidden]) a").click()
    assert "Breached today: lost 11.31%" in find(browser, ":target").text


@pytest.mark.usefixtures("no_pictures")
def test_a_series_in_its_own_unit_is_not_sorted_among_the_others(chromium, risk, tmp_path):
    kinds = ("asset", ["log", "absolute", "log"])
    pv.report(risk.isel(asset=[0, 1, 2]).assign_coords(change_kind=kinds), tmp_path / "mixed.html")
    resize(chromium, 1280)
    chromium.get((tmp_path / "mixed.html").as_uri())
    for expected in ([ODD, "RALLY", "CRASH"], ["RALLY", ODD, "CRASH"]):
        sort_by(chromium, "VaR")
        assert column(chromium, "Asset") == expected
