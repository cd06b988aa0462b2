"""The value, the Greeks and the marks of options, in the terminal, in files and on the page."""

import pytest

import panelvar as pv
from panelvar._cli.main import main
from tests.portfolio.support import rows
from tests.portfolio.test_options import PRICES, option
from tests.report.pages import written

pytestmark = pytest.mark.usefixtures("no_pictures")

BOOK = rows(
    option("put", 95, 40, -100, volatility_series="VIX", desk="Index"),
    option("call", 100, 60, 50, "B", desk="Stocks"),
    {"asset": "C", "quantity": 1000, "desk": "Stocks"},
)
GREEKS = ["value", "delta", "gamma", "vega"]
HYPOTHETICAL = "The history up to 2021-06-25 is hypothetical"


def measured(book=BOOK):
    returns = pv.log_returns(PRICES)
    return pv.portfolio_risk(returns, book, "hs250", 0.99, prices=PRICES, hierarchy="desk")


@pytest.fixture(scope="module")
def risk():
    return measured()


def test_the_commands_show_them(risk, tmp_path, capsys):
    prices, book, archive = (str(tmp_path / name) for name in ("p.csv", "b.csv", "risk"))
    PRICES.to_pandas().T.to_csv(prices)
    BOOK.to_csv(book, index=False)
    flags = ["--hierarchy", "desk", "--models", "hs250", "--levels", "0.99", "-o", archive]
    assert main(["portfolio", prices, "--positions", book, *flags, "-v"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    sums = risk[GREEKS].sum("position").sel(asset="Stocks")
    assert " ".join(["Stocks", *(f"{sums[name].item():,.0f}" for name in GREEKS)]) in printed
    assert f"gain the book {risk['vega'].sel(asset='total').sum().item():,.1f}" in printed
    assert "volatility_held" in printed
    assert HYPOTHETICAL in printed
    assert main(["backtest", archive]) == 0
    assert HYPOTHETICAL in " ".join(capsys.readouterr().out.split())


def test_the_export_has_them(risk, tmp_path):
    pv.save(risk, tmp_path)
    table = pv.export(tmp_path, contributions=True).query("asset == 'total'").set_index("position")
    expected = risk[GREEKS].sel(asset="total", position=["A", "B", "C"]).to_dataframe()
    assert table[GREEKS].equals(expected[GREEKS])
    marks = pv.export(tmp_path, date="2021-06-24").set_index("asset")["quality"]
    assert (marks["Index"], marks["Stocks"]) == ("hypothetical", "volatility_held hypothetical")


def test_the_page_has_them(risk, tmp_path):
    page = written(risk, tmp_path)
    vega = risk["vega"].sel(asset="Index").sum().item()
    assert page.rows("greeks")["Index"]["Vega"] == f"\N{MINUS SIGN}{-vega:,.0f}"
    assert "keep their volatility" in page.text("books")
    assert next(tmp_path.glob("*.html")).read_text("utf-8").count(HYPOTHETICAL) == 1


def test_a_gamma_alone_is_listed_and_an_unknown_value_is_not_shown_as_0(tmp_path):
    by_delta = {"asset": "B", "quantity": 1, "multiplier": 100, "delta": 0, "gamma": 0.02}
    risk = measured(rows(option(desk="Index"), by_delta | {"desk": "Stocks"}))
    pv.save(risk.assign(next_contribution=risk["next_contribution"] * 0), tmp_path / "risk")
    assert "B" in set(pv.export(tmp_path / "risk", contributions=True)["position"])
    assert written(risk, tmp_path).rows("greeks")["Stocks"]["Value"] == "\N{EN DASH}"


def test_a_dated_books_history_is_real():
    assert "hypothetical_history" not in measured(BOOK.assign(date="2021-06-01")).attrs
