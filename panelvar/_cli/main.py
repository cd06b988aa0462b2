"""The `panelvar` command. Its modules import the library only when they run, so help is quick."""

import argparse
import atexit
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from panelvar._cli.progress import telling_of_compilation
from panelvar._errors import InputError
from panelvar._version import __version__

COMMANDS = {
    "demo": "try it all on a simulated market, with no download",
    "run": "forecast every asset on every day, backtest, and write an archive",
    "update": "add the latest days to an archive",
    "rollback": "undo updates of an archive, or list its commits",
    "backtest": "judge the forecasts of an archive, or someone else's",
    "portfolio": "VaR and ES of a book of positions",
    "stress": "what a book would lose in past periods, or under shocks",
    "report": "write an archive's results as one HTML file",
    "export": "write a day's figures, or tomorrow's, as CSV",
    "verify": "check that an archive is whole",
    "check": "say what was read from price files, and what looks wrong",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = _parser(words[0] if words else "")
    if not words:
        parser.print_help(sys.stderr)
        return 2
    arguments = parser.parse_args(words)
    if argv is None:
        # Looking for cycles among the libraries' objects costs a short run a second, most at exit.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a ticker the terminal cannot show
    try:
        with warnings.catch_warnings(), telling_of_compilation():
            warnings.showwarning = _show_warning
            return int(arguments.run(arguments))
    except BrokenPipeError:
        # The reader left, as `head` does. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        print(f"panelvar: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("panelvar: interrupted", file=sys.stderr)
        return 130


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="panelvar",
        description="Jump-aware volatility, Value at Risk and backtests for panels of assets.",
        epilog="Start with: panelvar demo",
    )
    parser.add_argument("--version", action="version", version=f"panelvar {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # An abbreviation that works today would break when a later flag shares its start.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"panelvar._cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *details: object, **named: object) -> None:
    print(f"panelvar: warning: {message}", file=sys.stderr)
