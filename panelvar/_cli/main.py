"""The `panelvar` command. Only the command that runs is imported, so help is quick."""

import argparse
import atexit
import gc
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from panelvar._cli.flags import COMMANDS, UNKNOWN
from panelvar._cli.progress import (
    begin_telling,
    prepare_streams,
    tell,
    tell_error,
    tell_warning,
    telling_of_compilation,
)
from panelvar._errors import InputError, UnknownOutcomeError
from panelvar._version import __version__


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    prepare_streams()
    parser = _parser()
    if not words:
        parser.print_help(sys.stderr)
        return 2
    values = vars(parser.parse_args(words))
    name = values["command"]
    begin_telling(verbose=values.get("verbose", True))
    if argv is None:
        # Looking for cycles among the libraries' objects costs a short run a second, most at exit.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings(), telling_of_compilation():
            warnings.showwarning = _show_warning
            run = pkgutil.resolve_name(f"{__package__}.{COMMANDS[name].module}:{name}")
            code = int(run(COMMANDS[name].flags.filled(values)))
            print(end="", flush=True)  # at exit, a failure to write could not be told
            return code
    except BrokenPipeError:
        # The reader left, as `head` does. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        tell_error(error)
        return UNKNOWN if isinstance(error, UnknownOutcomeError) else 1
    except MemoryError:
        tell_error("out of memory; use fewer threads, smaller chunks, or fewer models and levels")
        return 1
    except KeyboardInterrupt:
        tell("panelvar: interrupted")
        return 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Give the message without the usage, whose many flags would bury it."""
        tell(f"{self.prog}: error: {message}\nSee `{self.prog} --help`.")
        self.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="panelvar",
        description="Jump-aware volatility, Value at Risk and backtests for panels of assets.",
        epilog="Start with: panelvar demo",
    )
    parser.add_argument("--version", action="version", version=f"panelvar {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (flags, _, summary) in COMMANDS.items():
        # An abbreviation that works today would break when a later flag shares its start.
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=flags.EPILOG, allow_abbrev=False
        )
        command.set_defaults(command=name)
        flags.add_to(command)
    return parser


def _show_warning(message: Warning | str, *details: object, **named: object) -> None:
    tell_warning(message)
