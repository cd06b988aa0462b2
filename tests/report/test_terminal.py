"""The terminal shows the figures of the page, as plain text, without loading the page."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar._cli.main import main
from tests.report.pages import written
from tests.support import random_returns

HOSTILE = "B\x1b[2J{0}"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    returns = random_returns(3, 400, seed=2).assign_coords(asset=["A", HOSTILE, "C"])
    returns[:, -1] = -0.08
    (100 * np.exp(returns.cumsum("time"))).T.to_pandas().to_csv("prices.csv")
    book = {"asset": ["A", HOSTILE, "C"], "amount": [3e6, -1e6, 2e6], "desk": ["x", "x", "y"]}
    pd.DataFrame(book).to_csv("book.csv", index=False)
    limits = {"node": ["x", "y"], "measure": "VaR", "level": 0.99, "limit": [1e4, 1e12]}
    pd.DataFrame(limits).to_csv("limits.csv", index=False)


def printed_rows(text, title):
    """The table under a title, as {first cell: further cells}."""
    lines = text.split(title)[1].split("\n\n")[0].splitlines()[2:]
    return {cells[0]: cells[1:] for cells in (re.split(r"  +", line.strip()) for line in lines)}


def whole(figure):
    return f"{float(figure.replace('−', '-').replace(',', '')):,.0f}"


@pytest.mark.usefixtures("files", "no_pictures")
def test_a_book_has_the_same_figures_in_the_terminal_and_on_the_page(tmp_path, capsys):
    words = "prices.csv --positions book.csv --hierarchy desk --models hs250 --limits limits.csv"
    assert main(["portfolio", *words.split(), "-o", "book.nc", "--verbose"]) == 6
    text = capsys.readouterr().out
    page = written(pv.open_archive("book.nc"), tmp_path, limits="limits.csv")

    tree = printed_rows(text, "The book's 99% risk")
    assert list(tree) == list(page.rows("tree")) == ["total", "x", "y"]
    for node, row in page.rows("tree").items():
        assert tree[node][:2] == [whole(row["VaR tomorrow"]), whole(row["ES tomorrow"])]
    parts = printed_rows(text, "Largest parts of the 99% ES")
    assert {name: [whole(amount), whole(part)] for name, (amount, part, _) in parts.items()} == {
        name: [whole(row["Amount"]), whole(row["Part of ES"])]
        for name, row in page.rows("positions").items()
    }
    changes, limits = printed_rows(text, "Largest changes"), printed_rows(text, "\nLimits")
    assert list(changes) == list(page.rows("changes"))
    assert changes["x"][1] == whole(page.rows("changes")["x"]["VaR tomorrow"])
    assert limits["x"][3] == page.rows("limits")["x"]["Utilisation"]
    assert limits["y"][3] == page.rows("limits")["y"]["Utilisation"] == "<0.1%"


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    "line",
    [
        "run prices.csv -o risk.nc --models hs250",
        "portfolio prices.csv --positions book.csv --models hs250",
        "stress prices.csv --positions book.csv",
    ],
)
def test_no_name_steers_the_terminal(line, capsys):
    assert main(line.split()) == 0
    text = capsys.readouterr().out
    assert "B\\x1b[2J{0}" in text
    assert "\x1b" not in text


@pytest.mark.usefixtures("files")
def test_the_portfolio_that_loses_most_in_a_stress_is_the_one_shown(capsys):
    words = "prices.csv --positions book.csv --shock C=-50% --top 1"
    assert main(["stress", *words.split()]) == 0
    text = capsys.readouterr().out
    assert text.startswith("y: stress tests")
    assert "x: stress tests" not in text


@pytest.mark.usefixtures("files")
def test_the_causes_of_a_change_add_up_in_the_unit_that_is_shown(capsys):
    words = "prices.csv -o risk.nc --models hs250 --levels 0.996"
    assert main(["run", *words.split()]) == 0
    changes = printed_rows(capsys.readouterr().out, "Largest changes")
    before, after = (float(cell.rstrip("%")) for cell in changes["A"][:2])
    causes = map(float, re.findall(r"[+-][\d.]+", changes["A"][2]))
    assert after - before > 1  # in log losses it would be 0.05 points more
    assert sum(causes) == pytest.approx(after - before, abs=0.02)


@pytest.mark.usefixtures("files")
def test_the_text_commands_load_nothing_of_the_page():
    program = """
import sys
from panelvar._cli.main import main
assert main(["check", "prices.csv"]) == 0
assert "numba" not in sys.modules
for line in ["run prices.csv -o risk.nc --models hs250", "export risk.nc"]:
    assert main(line.split()) == 0
print([name for name in sys.modules if name == "matplotlib" or "_report.page" in name])
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).endswith("[]\n")


@pytest.mark.usefixtures("files")
def test_the_positions_that_are_not_shown_are_summed(capsys):
    words = "prices.csv --positions book.csv --hierarchy desk --models hs250 --top 1 --verbose"
    assert main(["portfolio", *words.split()]) == 0
    parts = printed_rows(capsys.readouterr().out, "Largest parts of the 99% ES")
    assert parts["A"][0] == "3,000,000"
    assert parts["2 others"][0] == "1,000,000"
