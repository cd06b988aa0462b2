"""`panelvar update`: the daily job."""

from __future__ import annotations

import argparse
import json
import math
import sys
from contextlib import redirect_stdout, suppress
from typing import TYPE_CHECKING, Any

from panelvar._cli.changes import print_changes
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
from panelvar._cli.outlook import TOO_FEW_FORECASTS, add_top_argument, print_tomorrow
from panelvar._cli.portfolio import load_rates
from panelvar._cli.progress import progress, tell
from panelvar._cli.reading import add_reading_arguments, load_bars, load_panel, repairs_dialect
from panelvar._cli.tables import format_table
from panelvar._errors import InputError, printable, some_of

if TYPE_CHECKING:
    from collections.abc import Callable

    import pandas as pd

    from panelvar._files.tables.risk_limits import Limit
    from panelvar._update.outcome import Update

SUSPECTS_HELD, NOT_REPORTED = 4, 5
_MOST_ROWS = 20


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
    """Whatever goes wrong, the exit code and the JSON say whether the archive has changed."""
    from panelvar._io.writing import file_to_write

    if arguments.json not in (None, "-"):
        file_to_write(arguments.json)
    outcome: dict[str, Any] = {"exit_code": 1, "error": None, "changed": False}
    try:
        if arguments.findings not in (None, "-"):
            file_to_write(arguments.findings)
        prose = sys.stderr if arguments.json == "-" else sys.stdout
        with redirect_stdout(prose), computing(arguments):
            limits = load_limits(arguments)
            done, unit = _update(arguments, lambda: outcome.update(changed=True))
            outcome |= done.to_dict()
            outcome["exit_code"] = _report(done, unit, arguments)
            if limits:
                uses = _limits_used(limits, arguments)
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


def _update(arguments: argparse.Namespace, on_commit: Callable[[], None]) -> tuple[Update, Any]:
    """What was done, and a value of the archive's `returns`, whose attributes give the unit."""
    from panelvar._archive.journal import Origin
    from panelvar._archive.reading import Archive, load_whole_archive
    from panelvar._forecast.settings import Settings
    from panelvar._panel.bridge import asset_names
    from panelvar._series.kinds import is_absolute
    from panelvar._update.admitting import NewData, admit, checked_panel
    from panelvar._update.book_record import BookRecord
    from panelvar._update.book_updating import BookNews, update_book
    from panelvar._update.reconciling import Policy
    from panelvar._update.repairing import RepairTables
    from panelvar._update.updating import update_with

    stored = load_whole_archive(arguments.archive)  # before the prices are read
    labels, of_book = stored.template, Settings.of(stored.template).book
    if of_book is not None:
        labels = BookRecord.of(stored).panels
    elif arguments.positions or arguments.exchange_rates or arguments.limits:
        raise InputError(
            "--positions, --exchange-rates and --limits are for the archive of `panelvar "
            f"portfolio`, and {arguments.archive} is a forecast's"
        )
    del stored  # it holds a single file open
    absolute = asset_names(labels).to_numpy()[is_absolute(labels).to_numpy()].tolist()
    tables = RepairTables(arguments.events, arguments.mask, repairs_dialect(arguments))
    policy = Policy(arguments.restate, arguments.on_suspect == "hold")
    are_prices = arguments.returns is None
    as_quoted = argparse.Namespace(**vars(arguments) | {"events": None, "mask": None})
    bars = None
    if are_prices and "price" in Settings.of(labels).inputs:
        bars = load_bars(arguments.prices, as_quoted, known_absolute=absolute)
        tell_of_bars(bars, Settings.of(labels).inputs)
        quotes = bars["price"]
    else:
        quotes = load_panel(arguments.prices, as_quoted, known_absolute=absolute)
    panel = checked_panel(quotes, None) if are_prices else checked_panel(None, quotes)
    source = (quotes if bars is None else bars).attrs.get("source", "")
    origin, announcements = Origin(arguments.prices, source), load_announcements(arguments)

    def admitted(stored: Archive) -> NewData:
        return admit(stored, panel, are_prices, bars, None, tables, announcements)

    if of_book is not None:
        path = arguments.positions
        book = load_book(path, arguments, of_book.hierarchy) if path else None
        given = (bars, None, announcements, book, load_rates(arguments))
        news = BookNews(panel, are_prices, tables, *given)
        origin = Origin([*arguments.prices, *filter(None, [arguments.positions])], source)
        with progress("Updating"):
            done = update_book(arguments.archive, news, policy, origin, on_commit=on_commit)
    else:
        with progress("Updating"):
            done = update_with(arguments.archive, admitted, policy, origin, on_commit=on_commit)
    return done, labels["returns"].variable[0, 0]


def _limits_used(limits: list[Limit], arguments: argparse.Namespace) -> pd.DataFrame:
    """A breach is new against the figures that were published the night before."""
    from panelvar._archive.reading import as_dataset, load_whole_archive
    from panelvar._update.book_record import BookRecord, published_before

    stored = load_whole_archive(arguments.archive)
    given = BookRecord.of(stored).arguments
    return checked_limits(as_dataset(stored), limits, arguments, given, published_before(stored))


def _report(done: Update, unit: Any, arguments: argparse.Namespace) -> int:
    from panelvar._archive.reading import open_archive
    from panelvar._cli.book_changes import print_book_changes
    from panelvar._cli.books import print_books

    if arguments.findings:
        _write_findings(done, arguments.findings)
    _print_account(done, arguments)
    print()
    what = "portfolios" if "position" in done.tomorrow.dims else "assets"
    if what == "portfolios":
        risk = open_archive(arguments.archive).compute()
        print_books(risk, arguments.top)
        print_book_changes(risk, arguments.top)
    else:
        print_tomorrow(done.tomorrow.assign(returns=unit), arguments.top)
        if len(done.dates):
            print_changes(open_archive(arguments.archive), arguments.top)
    coverage = f"{done.forecast:,} of {done.expected:,} {what} have a forecast as of the last date"
    if done.forecast < arguments.min_coverage * max(done.expected, 1):
        tell(f"panelvar: error: only {coverage}; --min-coverage is {arguments.min_coverage:g}")
        return TOO_FEW_FORECASTS
    print(f"\n{coverage}.")
    return SUSPECTS_HELD if done.suspects["held"].any() else 0


def _print_account(done: Update, arguments: argparse.Namespace) -> None:
    from panelvar._panel.labels import show_date
    from panelvar._update.outcome import REASONS

    if done.changed:
        dates = some_of([show_date(date) for date in done.dates], 3) or "none"
        print(f"Added {done.returns:,} returns to {arguments.archive}. New dates: {dates}")
    else:
        print(f"Nothing was added, and {arguments.archive} is unchanged.")
    renamed = [f"{old} to {new}" for old, new in done.renamed.items()]
    lists = {"New listings": done.listed, "Renamed": renamed, "Not on the last date": done.absent}
    for title, names in lists.items():
        if names:
            print(printable(f"{title}: {some_of(names, 10)}"))
    if done.announcements:
        print(f"Announcements added or withdrawn: {done.announcements:,}")
    if done.listed and done.absent:
        print("If one of these was renamed, roll back, and give its new_name in --events.")
    _print_rows(
        done.held_back,
        "Held back, since the prices do not reach back to their last archived day; update again "
        "with a longer file",
    )
    fate = "committed, and marked suspect_move"
    if arguments.on_suspect == "hold":
        fate = "their assets are held back; --on-suspect mark commits them"
    _print_rows(done.suspects.drop(columns="held"), f"Suspect moves ({fate})")
    for reason, rows in done.unused.groupby("reason"):
        _print_rows(rows.drop(columns="reason"), f"Unused rows ({REASONS[str(reason)]})")
    verdict = "applied" if arguments.restate else "not applied; --restate applies them"
    _print_rows(done.restatements, f"Returns that the new file restates ({verdict})")
    _print_rows(done.restated_inputs, f"Inputs that the new file restates ({verdict})")


def _print_rows(table: pd.DataFrame, title: str) -> None:
    from panelvar._panel.labels import show_date

    def shown(column: str, cell: Any) -> object:
        if column in ("date", "end", "last_archived"):
            return show_date(cell)
        if isinstance(cell, float):
            return "missing" if math.isnan(cell) else f"{cell:.6f}"
        return cell

    if table.empty:
        return
    first = table.head(_MOST_ROWS).itertuples(index=False)
    rows = [list(map(shown, table.columns, row)) for row in first]
    header = [name.replace("_", " ") for name in table.columns]
    print(f"\n{title}: {len(table):,}\n{format_table(header, rows, left=(0, 1))}")
    if len(table) > len(rows):
        print(f"and {len(table) - len(rows):,} more, which --findings writes to a file")


def _write_findings(done: Update, path: str) -> None:
    import pandas as pd

    from panelvar._io.writing import write_csv

    suspects = done.suspects["held"].map({True: "suspect_held", False: "suspect_move"})
    tables = [
        done.held_back.rename(columns={"last_archived": "date"}).assign(finding="held_back"),
        done.restatements.assign(finding="restated"),
        done.restated_inputs.assign(finding="restated_input"),
        done.suspects.assign(finding=suspects),
        done.unused.rename(columns={"reason": "finding"}).astype({"rows": "Int64"}),
    ]
    columns = ["finding", *done.restatements.columns]
    found = pd.concat([table for table in tables if len(table)] or tables[:1])
    further = [name for name in ("input", "move", "end", "rows") if name in found]
    write_csv(found.reindex(columns=[*columns, *further]), path)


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
