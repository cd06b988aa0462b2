"""What every command that reads prices shares: the flags, and saying what was read."""

from __future__ import annotations

import argparse
import csv
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

from panelvar._cli.progress import progress, tell
from panelvar._errors import InputError, printable

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from panelvar._files.options import Dialect
    from panelvar._files.tables.events import Repair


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


def add_reading_arguments(parser: argparse.ArgumentParser, *, checks: bool = True) -> None:
    """Every flag that the `load_` functions look at."""
    add = add_dialect_arguments(parser).add_argument
    add(
        "--layout",
        choices=["wide", "long", "transposed"],
        help="a column for each asset, a row for each asset and date, or a row for each asset",
    )
    add("--date-column", metavar="NAME", help="the column of dates: a name, or a number from 1")
    add("--asset-column", metavar="NAME", help="the column that names the assets")
    add("--value-column", metavar="NAME", help="the column of prices or returns")
    add("--table-number", type=int, metavar="N", help="which of a file's tables, counted from 1")
    add(
        "--keep-where",
        action="append",
        metavar="COLUMN=CELL",
        help="read only such rows, as in SERIES=EQ; may be repeated",
    )
    add(
        "--drop-unreadable",
        action="store_true",
        help="go on past cells that are no number or no date, and list them",
    )
    add = parser.add_argument_group("what the files hold, and repairs").add_argument
    add("--returns", choices=["log", "simple"], help="they hold returns of this kind, not prices")
    add("--percent", action="store_true", help="the returns are in per cent")
    add(
        "--absolute",
        action="append",
        metavar="all|A,B",
        help="series that move by differences: yields, spreads, and prices that cross zero",
    )
    add("--metadata", metavar="TABLE", help="a row for each asset, with its sector and the like")
    add("--events", metavar="TABLE", help="splits, dividends and renames to apply to the prices")
    add("--mask", metavar="TABLE", help="findings of `panelvar check -o` to take out of the data")
    if checks:
        add("--no-check", action="store_true", help="do not count what looks wrong in the data")


def dialect_of(arguments: argparse.Namespace) -> Dialect:
    """What the flags of `add_dialect_arguments` say."""
    from dataclasses import fields

    from panelvar._files.options import Dialect

    names = [field.name for field in fields(Dialect) if field.name != "is_fallback"]
    return Dialect(**{name: getattr(arguments, name) for name in names})


def repairs_dialect(arguments: argparse.Namespace) -> Dialect:
    """Events, masks and rates come from elsewhere, so they share only what no file can show."""
    from panelvar._files.options import Dialect

    return Dialect(decimal=arguments.decimal, date_order=arguments.date_order, is_fallback=True)


def load_bars(
    paths: Sequence[str],
    arguments: argparse.Namespace,
    say: Callable[[str], None] = tell,
    *,
    known_absolute: Iterable[str] = (),
) -> xr.Dataset:
    """`price` and whichever other fields the files have, repaired. See `changes_from`."""
    from panelvar._checks.adjusting import repaired_bars
    from panelvar._files.prices.bars import as_bars

    _need_prices(arguments)
    bars = as_bars(*_read(paths, arguments, say, known_absolute, bars=True))
    if not (arguments.events or arguments.mask):
        return bars
    return repaired_bars(bars, _repairs(bars["price"], arguments, say))


def load_returns(
    paths: Sequence[str],
    arguments: argparse.Namespace,
    *,
    check: bool = False,
    known_absolute: Iterable[str] = (),
) -> xr.DataArray:
    """Daily changes, from files of prices or of returns. `check` counts what looks wrong."""
    panel = load_panel(paths, arguments, known_absolute=known_absolute)
    if check:
        tell_findings(panel, arguments)
    return panel if arguments.returns else changes_from(panel, arguments)


def changes_from(prices: xr.DataArray, arguments: argparse.Namespace) -> xr.DataArray:
    """Log returns, or differences for the series that were declared absolute."""
    from panelvar._panel.changes import MAX_GAP, changes, log_returns
    from panelvar._series.kinds import CHANGE_KIND

    max_gap = getattr(arguments, "max_gap", None)
    take = changes if CHANGE_KIND in prices.coords else log_returns
    return take(prices, max_gap=MAX_GAP if max_gap is None else max_gap)


def load_panel(
    paths: Sequence[str],
    arguments: argparse.Namespace,
    say: Callable[[str], None] = tell,
    *,
    known_absolute: Iterable[str] = (),
) -> xr.DataArray:
    """Prices, or with --returns changes. Says what was read, and what was repaired.

    `known_absolute` names series that need no flag, such as an archive's. They may be absent.
    """
    from panelvar._checks.adjusting import repaired

    panel, _ = _read(paths, arguments, say, known_absolute, bars=False)
    if not (arguments.events or arguments.mask):
        return panel
    return repaired(panel, _repairs(panel, arguments, say), are_prices=not arguments.returns)


def tell_findings(panel: xr.DataArray | xr.Dataset, arguments: argparse.Namespace) -> None:
    """Count on stderr what looks wrong in the result of `load_panel` or `load_bars`."""
    from panelvar._checks.findings import count_findings

    if not arguments.no_check:
        findings = findings_of(panel, arguments)
        advice = "; `panelvar check` lists them" if len(findings) else ""
        tell(f"checked the data: {count_findings(findings)}{advice}")


def findings_of(panel: xr.DataArray | xr.Dataset, arguments: argparse.Namespace) -> pd.DataFrame:
    import xarray as xr

    from panelvar._checks.checking import check_prices, check_returns

    with progress("checking") if panel.chunks else nullcontext():
        if arguments.returns and isinstance(panel, xr.DataArray):
            return check_returns(panel)
        return check_prices(panel)


def _need_prices(arguments: argparse.Namespace) -> None:
    if arguments.returns:
        raise InputError("prices are needed here, so --returns cannot be used")


def _read(
    paths: Sequence[str],
    arguments: argparse.Namespace,
    say: Callable[[str], None],
    known_absolute: Iterable[str],
    *,
    bars: bool,
) -> tuple[xr.DataArray, dict[str, xr.DataArray]]:
    from panelvar._checks.loading import read_values
    from panelvar._files.options import Request, Shape, row_filter

    if arguments.percent and not arguments.returns:
        raise InputError("--percent is for returns: add --returns log or --returns simple")
    shape = Shape(
        arguments.layout,
        arguments.date_column,
        arguments.asset_column,
        arguments.value_column,
        arguments.table_number,
        row_filter(_cells_to_keep(arguments.keep_where or [])),
    )
    absolute = _absolute(arguments.absolute or [])
    request = Request(
        dialect_of(arguments),
        shape,
        arguments.returns,
        arguments.percent,
        absolute,
        bars,
        arguments.drop_unreadable,
    )
    panel, fields = read_values(list(paths), request, arguments.metadata, known_absolute)
    say(printable(f"read {panel.attrs['source']}"))
    if getattr(arguments, "leaves_out_strays", False):
        in_step = {"time": slice(_dates_in_step(panel, arguments.max_gap))}
        return panel.isel(in_step), {name: field.isel(in_step) for name, field in fields.items()}
    return panel, fields


def _dates_in_step(panel: xr.DataArray, max_gap: int) -> int:
    from panelvar._panel.calendars import dates_in_step, describe_out_of_step

    if (count := dates_in_step(panel, max_gap)) < panel.sizes["time"]:
        tell(
            printable(f"panelvar: warning: {describe_out_of_step(panel, count)}, and are left out")
        )
    return count


def _cells_to_keep(given: list[str]) -> dict[str, list[str]]:
    cells: dict[str, list[str]] = {}
    for text in given:
        column, sign, cell = text.partition("=")
        if not (column and sign):
            raise InputError(f"--keep-where needs COLUMN=CELL, such as SERIES=EQ; got {text!r}")
        cells.setdefault(column, []).append(cell)
    return cells


def _absolute(given: list[str]) -> bool | frozenset[str]:
    """Names are separated as in a CSV file, so one with a comma in it can be quoted."""
    rows = csv.reader([text.replace("\n", " ") for text in given], skipinitialspace=True)
    names = frozenset(name.strip() for row in rows for name in row) - {""}
    if given and not names:
        raise InputError("--absolute needs the word all, or the names of some series")
    return True if names == {"all"} else names


def _repairs(
    panel: xr.DataArray, arguments: argparse.Namespace, say: Callable[[str], None]
) -> list[Repair]:
    from panelvar._checks.adjusting import read_repairs

    tables = arguments.events, arguments.mask, repairs_dialect(arguments)
    repairs = read_repairs(panel, *tables, are_prices=not arguments.returns)
    arguments.applied_repairs = repairs  # for an archive to keep
    actions = [repair.action for repair in repairs]
    splits, dividends = actions.count("split"), actions.count("dividend")
    masked = len(actions) - splits - dividends - actions.count("rename")
    say(f"repairs: splits {splits:,}, dividends {dividends:,}, masked findings {masked:,}")
    if "rename" in actions:
        say(f"renames: {actions.count('rename'):,}")
    return repairs
