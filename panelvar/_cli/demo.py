"""`panelvar demo`: the whole job on a simulated market."""

import argparse
import hashlib
import json
import os
import shlex
import shutil
import subprocess
import sys
from itertools import count
from pathlib import Path

from panelvar._cli.main import main
from panelvar._cli.progress import tell
from panelvar._errors import InputError

_FOLDER = "panelvar-demo"
_FILES = ("prices.csv", "sectors.csv", "next_day.csv", "book.csv", "risk.nc", "report.html")
_RECORD = ".written-by-demo.json"
_ASSETS, _DAYS, _SEED = 60, 2000, 0
_SPLIT, _STALE, _DELISTED = "SIM0013", "SIM0027", "SIM0041"
_AMOUNTS = (400_000, 250_000, 300_000, 150_000, 200_000, 350_000, -250_000, -150_000)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", metavar="FOLDER", help=f"where to write its files (default: {_FOLDER})"
    )


def run(arguments: argparse.Namespace) -> int:
    folder = _free_folder(arguments.output)
    folder.mkdir(parents=True, exist_ok=True)
    for name in _FILES:
        (folder / name).unlink(missing_ok=True)
    prices, sectors, _, _, archive, page = (_argument(folder / name) for name in _FILES)
    tell(
        f"Simulating {_ASSETS} stocks over {_DAYS:,} days. The first run after an install also "
        "compiles, and is slower."
    )
    steps = (
        ["run", prices, "--metadata", sectors, "-o", archive],
        ["report", archive, "-o", page, "--title", "Market risk of simulated stocks"],
    )
    try:
        _write_inputs(folder)
        for step in steps:
            print(f"\n$ {_command(step)}", flush=True)
            if code := main(step):
                return code
    finally:
        written = {name: _digest(folder / name) for name in _FILES if (folder / name).exists()}
        (folder / _RECORD).write_text(json.dumps(written, indent=1))
    _suggest(folder)
    return 0


def _free_folder(given: str | None) -> Path:
    """A folder in which no file that the demo writes is anyone else's."""
    first = Path(given or _FOLDER).expanduser()
    if (taken := _in_the_way(first)) is None:
        return first
    why = f"{taken} was not written by the demo, or has changed since, and is left as it is"
    if given:
        raise InputError(f"{why}; name another folder with -o")
    others = (Path(f"{_FOLDER}-{number}") for number in count(2))
    folder = next(other for other in others if _in_the_way(other) is None)
    tell(f"{why}. Writing to {folder} instead.")
    return folder


def _in_the_way(folder: Path) -> Path | None:
    if not folder.is_dir():
        return folder if os.path.lexists(folder) else None
    written = {}
    if os.path.lexists(record := folder / _RECORD):
        try:
            written = dict(json.loads(record.read_text()))
        except (OSError, TypeError, ValueError):
            return record
    for path in filter(os.path.lexists, (folder / name for name in _FILES)):
        if path.is_symlink() or not path.is_file() or written.get(path.name) != _digest(path):
            return path
    return None


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write_inputs(folder: Path) -> None:
    import numpy as np
    import pandas as pd

    from panelvar._files.writing import write_csv
    from panelvar.simulate import market

    stocks = market(assets=_ASSETS, days=_DAYS + 1, seed=_SEED)
    growth = pd.DataFrame(stocks["returns"].T.to_pandas()).cumsum().apply(np.exp)
    prices = 100 * growth.rename_axis(index="date", columns=None)
    dates = prices.index
    prices.loc[: dates[-200], _SPLIT] *= 2
    prices.loc[dates[-10] :, _STALE] = prices[_STALE].iloc[-10]
    prices.loc[dates[-120] :, _DELISTED] = np.nan
    table = prices.round(4).reset_index()
    write_csv(table[:-1], folder / "prices.csv")
    write_csv(table[-5:], folder / "next_day.csv")
    sectors = pd.DataFrame({name: stocks[name].to_numpy() for name in ("asset", "sector")})
    write_csv(sectors, folder / "sectors.csv")
    held = prices.drop(columns=[_SPLIT, _STALE]).dropna(axis="columns").columns[: len(_AMOUNTS)]
    write_csv(pd.DataFrame({"asset": held, "amount": _AMOUNTS}), folder / "book.csv")


def _suggest(folder: Path) -> None:
    prices, _, next_day, book, archive, page = (_argument(folder / name) for name in _FILES)
    tomorrow = _argument(folder / "tomorrow.csv")
    suggestions = {
        "see what is wrong with the prices": ["check", prices],
        "run every backtest": ["backtest", archive],
        "the risk of a book of positions": ["portfolio", prices, "--positions", book],
        "add the next day, as a nightly job would": ["update", archive, next_day],
        "tomorrow's figures for a spreadsheet": ["export", archive, "-o", tomorrow],
    }
    print(
        "\nThese data are simulated, and say nothing of any real market. Three faults were "
        f"planted:\na split in {_SPLIT}, a stale price in {_STALE}, and the delisting of "
        f"{_DELISTED}.\n\nOpen {page} in a browser. Then try:"
    )
    for purpose, words in suggestions.items():
        print(f"\n  # {purpose}\n  {_command(words)}")
    print("\nFor your own prices, give their file to the run command at the top.")


def _argument(path: Path) -> str:
    """A path that no command can take for a flag."""
    return str(path.absolute() if str(path).startswith("-") else path)


def _command(words: list[str]) -> str:
    """As it must be typed here, where `panelvar` may not be on the path."""
    program = ["panelvar"] if shutil.which("panelvar") else [sys.executable, "-m", "panelvar"]
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)([*program, *words])
