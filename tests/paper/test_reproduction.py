import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import panelvar as pv

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"


@pytest.fixture
def reproduce(monkeypatch):
    def run(*arguments):
        monkeypatch.syspath_prepend(SCRIPTS)
        monkeypatch.setattr(sys, "argv", ["reproduce_paper.py", *map(str, arguments)])
        runpy.run_path(str(SCRIPTS / "reproduce_paper.py"), run_name="__main__")

    return run


def write_stand_ins(folder):
    """Simulated prices under the names of the real files."""
    returns = pv.simulate.market(assets=3, days=2400, seed=1)["returns"].fillna(0.001)
    prices = (50 * np.exp(returns.cumsum("time"))).round(2).to_pandas().T.rename_axis("Date")
    for name in ("sp500_adjusted.csv.gz", "sp500_unadjusted.csv.gz"):
        prices.to_csv(folder / name)
    prices.iloc[:, :2].set_axis(["Close", "Adj Close"], axis=1).to_csv(folder / "ibm.csv")


def test_a_quick_run_writes_every_figure_and_table(reproduce, tmp_path, capsys):
    write_stand_ins(tmp_path)
    reproduce(tmp_path, "--quick", "-o", tmp_path / "out")
    printed, results = capsys.readouterr().out, (tmp_path / "out/results.md").read_text("utf-8")
    figures = {figure.name for figure in (tmp_path / "out").glob("*.png")}
    assert all(f"({name})" in results for name in figures)
    assert {path.name for path in (SCRIPTS.parent / "docs/figures/paper").iterdir()} < figures
    assert "nan" not in printed
    assert "3 stocks, with hindsight (looks ahead)" in printed
    row = next(line for line in printed.splitlines() if "VG+BM, order_statistics" in line)
    assert float(row.split("|")[2]) == pytest.approx(2.5, abs=0.1)


def test_missing_files_are_named_before_any_work(reproduce, tmp_path, capsys):
    with pytest.raises(SystemExit):
        reproduce(tmp_path, "--only", "simulations", "ibm", "-o", tmp_path / "out")
    assert "has no ibm.csv;" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
