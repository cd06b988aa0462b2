"""`panelvar update`: the daily job."""

from __future__ import annotations

import argparse
import json
import sys
import warnings
from contextlib import redirect_stdout, suppress
from typing import TYPE_CHECKING, Any

from panelvar._cli.cluster import add_cluster_arguments, computing
from panelvar._cli.holdings import add_book_arguments, load_book
from panelvar._cli.inputs import add_announcements_arguments, load_announcements, tell_of_bars
from panelvar._cli.limits import (
    IN_BREACH,
    add_limits_arguments,
    checked_limits,
    load_limits,
    print_limits,
)
from panelvar._cli.outlook import TOO_FEW_FORECASTS, add_top_argument
from panelvar._cli.portfolio import load_rates
from panelvar._cli.progress import progress, tell
from panelvar._cli.reading import add_reading_arguments, load_bars, load_panel, repairs_dialect
from panelvar._errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from panelvar._update.outcome import Update

SUSPECTS_HELD, NOT_REPORTED = 4, 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        f"Exit codes: 0 done; 1 failed, and the archive is unchanged; {TOO_FEW_FORECASTS} done, "
        f"but too few assets got a forecast; {SUSPECTS_HELD} done, but assets with a suspect move "
        f"were held back; {NOT_REPORTED} committed, but what was to follow failed; "
        f"{IN_BREACH} done, but a limit is in breach."
    )
    add = parser.add_argument
    add("archive", metavar="ARCHIVE", help="the file or folder that `run` or `portfolio` wrote")
    add(
        "prices",
        nargs="+",
        metavar="PRICES",
        help="the last few days, or the whole history; they must reach back to each asset's last "
        "archived day",
    )
    add("--restate", action="store_true", help="replace archived returns that PRICES contradict")
    add(
        "--on-suspect",
        choices=["mark", "hold"],
        default="mark",
        help="a move that may be a bad print or a split is committed and marked, or its asset is "
        "held back (default: mark)",
    )
    add("--findings", metavar="CSV", help="write all that was held back, suspect or unused here")
    add("--json", metavar="FILE", help="write the outcome here, even of a failure; - for stdout")
    add(
        "--min-coverage",
        type=_share,
        default=0.5,
        metavar="SHARE",
        help="of the assets that were alive before, this share must have a forecast as of the "
        "last date (default: 0.5)",
    )
    add("--positions", metavar="TABLE", help="for a book's archive: the positions from now on")
    add("--exchange-rates", metavar="TABLE", help="for a book in several currencies")
    add_limits_arguments(parser)
    add_book_arguments(parser)
    add_announcements_arguments(parser)
    add_top_argument(parser)
    add_cluster_arguments(parser)
    add_reading_arguments(parser, checks=False)


def run(arguments: argparse.Namespace) -> int:
    """Do the night. Whatever fails, the exit code and the JSON say whether the archive changed."""
    from panelvar import open_archive
    from panelvar._io.writing import file_to_write, write_csv

    if arguments.json not in (None, "-"):
        file_to_write(arguments.json)
    outcome: dict[str, Any] = {"exit_code": 1, "error": None, "changed": False}
    try:
        if arguments.findings not in (None, "-"):
            file_to_write(arguments.findings)
        prose = sys.stderr if arguments.json == "-" else sys.stdout
        with redirect_stdout(prose), computing(arguments):
            limits = load_limits(arguments)
            done = _update(arguments, outcome)
            outcome |= done.to_dict()
            if arguments.findings:
                write_csv(done.findings, arguments.findings)
            risk = open_archive(arguments.archive).assign(done.tomorrow.data_vars)
            outcome["exit_code"] = _report(done, risk, arguments)
            if limits:
                book = done._book_arguments or {}
                uses = checked_limits(risk, limits, arguments, book, done.previous)
                outcome["limits"] = json.loads(uses.to_json(orient="records", double_precision=15))
                outcome["exit_code"] = print_limits(uses) or outcome["exit_code"]
            sys.stdout.flush()
        _write_json(outcome, arguments.json)
    except (BrokenPipeError, KeyboardInterrupt) as error:
        code = 130 if isinstance(error, KeyboardInterrupt) else 141
        _write_failure(outcome, code, "interrupted", arguments.json)
        raise
    except Exception as error:
        expected = isinstance(error, InputError | OSError)
        message, code = (
            str(error) if expected else repr(error),
            NOT_REPORTED if outcome["changed"] else 1,
        )
        _write_failure(outcome, code, message, arguments.json)
        if not outcome["changed"]:
            raise
        tell(f"panelvar: error: {arguments.archive} has been updated, but then: {message}")
        return code
    return int(outcome["exit_code"])


def _read_news(arguments: argparse.Namespace) -> dict[str, Any]:
    """Read the night's files, and give the arguments of `update` that hold them."""
    from panelvar._checks.adjusting import read_repairs
    from panelvar._panel.provenance import Provenance, with_provenance
    from panelvar._update.updating import ReadingHints

    hints, are_prices = ReadingHints.of(arguments.archive), arguments.returns is None
    if hints.book is None and (arguments.positions or arguments.exchange_rates or arguments.limits):
        raise InputError(
            "--positions, --exchange-rates and --limits are for the archive of `panelvar "
            f"portfolio`, and {arguments.archive} is a forecast's"
        )
    as_quoted = argparse.Namespace(**vars(arguments) | {"events": None, "mask": None})
    bars = None
    if are_prices and "price" in hints.inputs:
        bars = load_bars(arguments.prices, as_quoted, known_absolute=hints.absolute)
        tell_of_bars(bars, hints.inputs)
        panel = bars["price"]
    else:
        panel = load_panel(arguments.prices, as_quoted, known_absolute=hints.absolute)
    tables = arguments.events, arguments.mask, repairs_dialect(arguments)
    provenance = Provenance(
        files=(*arguments.prices, *filter(None, [arguments.positions])),
        source=as_quoted.source_line,
        repairs=tuple(read_repairs(panel, *tables, hints.names, are_prices)),
    )
    news = {
        "prices" if are_prices else "returns": with_provenance(panel, provenance),
        "inputs": bars,
        "announcements": load_announcements(arguments),
        "exchange_rates": load_rates(arguments),
    }
    if hints.book is not None and arguments.positions:
        news["positions"] = load_book(arguments.positions, arguments, hints.book.hierarchy)
    return news


def _update(arguments: argparse.Namespace, outcome: dict[str, Any]) -> Update:
    from panelvar import update
    from panelvar._update.outcome import FindingWarning

    news = _read_news(arguments)
    with progress("Updating"), warnings.catch_warnings(action="ignore", category=FindingWarning):
        done = update(
            arguments.archive, restate=arguments.restate, on_suspect=arguments.on_suspect, **news
        )
        outcome["changed"] = done.changed  # at once, since any later failure must tell it
    return done


def _report(done: Update, risk: xr.Dataset, arguments: argparse.Namespace) -> int:
    """Print the night, and give its exit code. `risk` is the updated archive."""
    from panelvar._report import terminal

    print(
        terminal.night(
            done, arguments.archive, restate=arguments.restate, on_suspect=arguments.on_suspect
        )
    )
    print()
    what = "portfolios" if "position" in done.tomorrow.dims else "assets"
    changes = what == "portfolios" or len(done.dates) > 0
    print(terminal.tomorrow(risk, arguments.top, changes=changes))
    coverage = f"{done.forecast:,} of {done.expected:,} {what} have a forecast as of the last date"
    if done.forecast < arguments.min_coverage * max(done.expected, 1):
        tell(f"panelvar: error: only {coverage}; --min-coverage is {arguments.min_coverage:g}")
        return TOO_FEW_FORECASTS
    print(f"\n{coverage}.")
    return SUSPECTS_HELD if done.suspects["held"].any() else 0


def _write_json(outcome: dict[str, Any], path: str | None) -> None:
    from panelvar._io.writing import replacing

    text = json.dumps(outcome, indent=1)
    if path == "-":
        print(text)
    elif path:
        with replacing(path) as draft:
            draft.write_text(f"{text}\n", encoding="utf-8")


def _write_failure(outcome: dict[str, Any], code: int, message: str, path: str | None) -> None:
    with suppress(OSError, InputError):  # the failure itself is what must be told
        _write_json(outcome | {"exit_code": code, "error": message}, path)


def _share(text: str) -> float:
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a share from 0 to 1, such as 0.9; got {text!r}")
