"""What every command that reads prices shares: the flags, and saying what was read."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

    from panelvar._files.options import Dialect


def add_dialect_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """The flags that say how any table is written."""
    group = parser.add_argument_group("how files are read (worked out from each file by default)")
    add = group.add_argument
    add("--separator", metavar="SIGN", help="between fields: a sign, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="SIGN", help="the decimal sign: . or ,")
    add("--encoding", metavar="NAME", help="such as utf-8, cp1252, cp1251, gbk or shift_jis")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 03/04/2020")
    add("--timezone", metavar="ZONE", help="the market's, for time stamps: such as Asia/Tokyo")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--skip-rows", type=int, metavar="N", help="how many lines stand above the header")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="a further marker of a missing value; may be repeated",
    )
    return group


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Every flag that `load_prices` and `load_returns` look at."""
    add_dialect_arguments(parser)
    parser.add_argument("--returns", choices=["log", "simple"])


def dialect_of(arguments: argparse.Namespace) -> Dialect:
    """What the flags of `add_dialect_arguments` say."""
    from dataclasses import fields

    from panelvar._files.options import Dialect

    return Dialect(**{field.name: getattr(arguments, field.name) for field in fields(Dialect)})


def load_prices(paths: Sequence[str], arguments: argparse.Namespace) -> xr.DataArray:
    from panelvar._files.reading import read_prices

    return read_prices(list(paths))


def load_returns(
    paths: Sequence[str], arguments: argparse.Namespace, *, check: bool = False
) -> xr.DataArray:
    from panelvar._panel.returns import MAX_GAP, log_returns

    max_gap = getattr(arguments, "max_gap", None) or MAX_GAP
    return log_returns(load_prices(paths, arguments), max_gap=max_gap)
