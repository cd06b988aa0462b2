"""What every command that reads a book shares: the flags, and saying what was read."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

from panelvar._cli.progress import tell
from panelvar._cli.reading import add_flags, options_from, repairs_dialect
from panelvar._errors import printable
from panelvar._files.options import HoldingsOptions

if TYPE_CHECKING:
    import xarray as xr

_PREFIX = "positions-"


def add_book_arguments(parser: argparse.ArgumentParser) -> None:
    """Every flag that `load_book` looks at."""
    add_flags(parser, HoldingsOptions, "how the book is read (worked out by default)", _PREFIX)


def load_book(path: str, arguments: argparse.Namespace, hierarchy: Iterable[str]) -> xr.Dataset:
    from panelvar._files.holdings.books import read_holdings
    from panelvar._files.vocabulary import fold

    # The book comes from elsewhere, so the prices' flags settle only what it leaves ambiguous.
    options = cast(HoldingsOptions, repairs_dialect(arguments))
    reading = read_holdings(path, options | options_from(arguments, HoldingsOptions, _PREFIX))
    book, levels = reading.book, set(map(fold, hierarchy))
    used = book.attrs["columns_used"]
    if in_tree := [header for header in reading.passed_over if fold(header) in levels]:
        used += f"; hierarchy: {', '.join(in_tree)}"
    lines = [f"Read {book.sizes['row']:,} rows of {path} ({used})"]
    if passed_over := [header for header in reading.passed_over if header not in in_tree]:
        lines.append(f"  passed over: {'; '.join(passed_over)}")
    for line in [*lines, *(f"  {note}" for note in reading.notes)]:
        tell(printable(line))
    return book
