"""`panelvar demo`: the whole job on a simulated market.

The library is imported late, so that the processes that compile its kernels start first.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
from itertools import count
from pathlib import Path

from panelvar._cli.compiling import compiling_on_spare_cores
from panelvar._cli.flags import DEMO_FOLDER, Demo
from panelvar._cli.main import main
from panelvar._cli.progress import tell
from panelvar._errors import InputError

_FILES = (
    *("prices.csv", "sectors.csv", "earnings.csv", "book.csv", "next_day.csv"),
    *("risk.nc", "report.html"),
)
_RECORD = ".written-by-demo.json"


def demo(flags: Demo) -> int:
    with compiling_on_spare_cores():
        return _demonstrate(_free_folder(flags.output))


def _demonstrate(folder: Path) -> int:
    from panelvar._archive.digests import file_digest
    from panelvar._cli.demo_files import ASSETS, DAYS, write_inputs

    folder.mkdir(parents=True, exist_ok=True)
    for name in _FILES:
        (folder / name).unlink(missing_ok=True)
    tell(f"Simulating {ASSETS} stocks over {DAYS:,} days.")
    try:
        write_inputs(folder)
        for purpose, step in _steps(folder).items():
            print(f"\n# {purpose}\n$ {_command(step)}", flush=True)
            if code := main(step):
                return code
    finally:
        written = {name: file_digest(folder / name) for name in _FILES if (folder / name).exists()}
        (folder / _RECORD).write_text(json.dumps(written, indent=1))
    _suggest(folder)
    return 0


def _steps(folder: Path) -> dict[str, list[str]]:
    """Return the words of each command, by its purpose."""
    prices, sectors, earnings, book, next_day, archive, page = (
        _argument(folder / name) for name in _FILES
    )
    universe, calendar = [prices, "--metadata", sectors], ["--announcements", earnings]
    desks, few = [*universe, "--positions", book, "--hierarchy", "desk"], ["--top", "3"]
    title = ["--title", "Market risk of simulated stocks"]
    return {
        "forecast from bars and earnings dates": ["run", *universe, *calendar, "-o", archive],
        "a book with three desks": ["portfolio", *desks, *calendar, "--models", "pooled", *few],
        "a crash in one sector": ["stress", *desks, "--shock", "Financials=-20%", *few],
        "a night: add the next day": ["update", archive, next_day, *few],
        "one page to share": ["report", archive, "-o", page, *title],
    }


def _free_folder(given: str | None) -> Path:
    """A folder in which no file that the demo writes is anyone else's."""
    first = Path(given or DEMO_FOLDER).expanduser()
    if (taken := _in_the_way(first)) is None:
        return first
    why = f"{taken} was not written by the demo, or has changed since, and is left as it is"
    if given:
        raise InputError(f"{why}; name another folder with -o")
    others = (Path(f"{DEMO_FOLDER}-{number}") for number in count(2))
    folder = next(other for other in others if _in_the_way(other) is None)
    tell(f"{why}. Writing to {folder} instead.")
    return folder


def _in_the_way(folder: Path) -> Path | None:
    """Return a path that the demo would replace and did not write, if the folder has one."""
    from panelvar._archive.digests import file_digest

    if not folder.is_dir():
        return folder if os.path.lexists(folder) else None
    written = {}
    if os.path.lexists(record := folder / _RECORD):
        try:
            written = dict(json.loads(record.read_text()))
        except (OSError, TypeError, ValueError):
            return record
    for path in filter(os.path.lexists, (folder / name for name in _FILES)):
        if path.is_symlink() or not path.is_file() or written.get(path.name) != file_digest(path):
            return path
    return None


def _suggest(folder: Path) -> None:
    from panelvar._cli.demo_files import DELISTED, SPLIT, STALE

    prices, *_, archive, page = (_argument(folder / name) for name in _FILES)
    tomorrow = _argument(folder / "tomorrow.csv")
    suggestions = {
        "see what is wrong with the prices": ["check", prices],
        "run every backtest": ["backtest", archive],
        "tomorrow's figures for a spreadsheet": ["export", archive, "-o", tomorrow],
        "undo the night": ["rollback", archive],
    }
    print(
        "\nThese data are simulated, and say nothing of any real market. Three faults were "
        f"planted:\na split in {SPLIT}, a stale price in {STALE}, and the delisting of "
        f"{DELISTED}.\n\nOpen {page} in a browser. Then try:"
    )
    for purpose, words in suggestions.items():
        print(f"\n  # {purpose}\n  {_command(words)}")
    print("\nFor your own prices, give their file to the run command at the top.")


def _argument(path: Path) -> str:
    """Return a path as text that no command can take for a flag."""
    return str(path.absolute() if str(path).startswith("-") else path)


def _command(words: list[str]) -> str:
    """Return a command as it must be typed here, where `panelvar` may not be on the path."""
    program = ["panelvar"] if shutil.which("panelvar") else [sys.executable, "-m", "panelvar"]
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)([*program, *words])
