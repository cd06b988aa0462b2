"""What every command that reads a book shares: the flags, and saying what was read."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import TYPE_CHECKING

from panelvar._cli.progress import tell
from panelvar._errors import printable

if TYPE_CHECKING:
    import xarray as xr


def add_book_arguments(parser: argparse.ArgumentParser) -> None:
    """Every flag that `load_book` looks at."""
    add = parser.add_argument_group("how the book is read (worked out by default)").add_argument
    add(
        "--positions-column",
        action="append",
        default=[],
        type=_pair,
        metavar="HEADER=ROLE",
        help="what a column is: asset, amount, quantity, price, side, portfolio, date and so on, "
        "or label if it changes nothing; may be repeated",
    )
    add(
        "--positions-skip",
        action="append",
        default=[],
        type=_pair,
        metavar="HEADER=A,B",
        help="leave out the rows with these cells in that column; may be repeated",
    )
    add("--positions-scale", type=float, metavar="N", help="the money that a value of 1 stands for")
    add("--positions-layout", choices=["wide", "long"], help="wide if every cell is an amount")
    add("--positions-sheet", metavar="NAME", help="the sheet of a workbook")
    add("--positions-skip-rows", type=int, metavar="N", help="the lines above the header")
    add("--positions-separator", metavar="SIGN", help="the sign between fields")
    add("--positions-encoding", metavar="NAME", help="such as utf-8 or cp1252")
    add("--positions-decimal", choices=[".", ","], metavar="SIGN", help="if not that of --decimal")
    add("--positions-date-order", choices=["dmy", "mdy", "ymd"], help="if not that of --date-order")


def load_book(path: str, arguments: argparse.Namespace, hierarchy: Iterable[str]) -> xr.Dataset:
    from panelvar._files.holdings.books import book_from_file, choices_of
    from panelvar._files.options import Dialect, Shape
    from panelvar._files.vocabulary import fold

    # The book comes from elsewhere, so the prices' flags settle only what it leaves ambiguous.
    dialect = Dialect(
        separator=arguments.positions_separator,
        decimal=arguments.positions_decimal or arguments.decimal,
        encoding=arguments.positions_encoding,
        date_order=arguments.positions_date_order or arguments.date_order,
        sheet=arguments.positions_sheet,
        skip_rows=arguments.positions_skip_rows,
        is_fallback=not (arguments.positions_decimal or arguments.positions_date_order),
    )
    skipped: dict[str, list[str]] = {}
    for header, cells in arguments.positions_skip:
        skipped.setdefault(header, []).extend([cells, *cells.split(",")])
    roles, shape = dict(arguments.positions_column), Shape(arguments.positions_layout)
    choices = choices_of(roles, skipped, arguments.positions_scale, shape)
    book = book_from_file(path, dialect, choices)
    others, levels = book.attrs["columns_passed_over"].split("; "), set(map(fold, hierarchy))
    used = book.attrs["columns_used"]
    if in_tree := [header for header in others if fold(header) in levels]:
        used += f"; hierarchy: {', '.join(in_tree)}"
    lines = [f"Read {book.sizes['row']:,} rows of {path} ({used})"]
    if passed_over := "; ".join(header for header in others if header not in in_tree):
        lines.append(f"  passed over: {passed_over}")
    for line in [*lines, *(f"  {note}" for note in book.attrs["notes"].splitlines())]:
        tell(printable(line))
    return book


def _pair(text: str) -> tuple[str, str]:
    header, sign, value = text.rpartition("=")
    if not sign or not header.strip():
        raise argparse.ArgumentTypeError(f"must be a column's header, =, and a value; got {text!r}")
    return header.strip(), value.strip()
