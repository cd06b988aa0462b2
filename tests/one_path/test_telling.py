"""What the commands tell on stderr: their progress, warnings and errors."""

import re
from pathlib import Path

import numpy as np

import panelvar as pv
from tests.one_path.files import command


def test_the_bar_never_falls(capsys, monkeypatch):
    monkeypatch.setattr("panelvar._cli.progress._LOOK_SECONDS", 0.001)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    returns = pv.simulate.market(assets=30, days=400)["returns"].fillna(0)
    prices = (100 * np.exp(returns.cumsum("time"))).to_pandas().T
    prices[:-2].to_csv("past.csv")
    prices[-4:].to_csv("night.csv")
    for doing, line in {
        "with adaptive": "run past.csv --models adaptive --chunk-size 3 -o risk",
        "Updating": "update risk night.csv",
        "backtesting": "backtest risk --by year --tests kupiec",
    }.items():
        command(f"{line} --threads 1")
        bars = re.findall(rf"{doing}: +(\d+)% \|", capsys.readouterr().err)
        shares = [int(share) for share in bars]
        assert shares[-1] > 30  # past the first stage of a run or a night
        assert shares == sorted(shares)


def test_a_name_in_a_file_cannot_steer_the_terminal(capsys):
    Path("odd.csv").write_text("date,A\x1b[2J\n2024-01-02,100\n2024-01-03,0\n2024-01-04,101\n")
    Path("book.csv").write_text("asset,amount\nA\x1b[2J,100\n")
    command("stress odd.csv --positions book.csv --replay 2024-01-02:2024-01-04", 1)
    told = capsys.readouterr().err
    assert re.findall(r"panelvar: (\w+): .*A\\x1b\[2J", told) == ["warning", "error"]
    assert "\x1b" not in told
