"""What every command that reads prices shares: the flags, and saying what was read."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

from panelvar._cli.progress import progress, tell
from panelvar._errors import InputError, printable

if TYPE_CHECKING:
    import pandas as pd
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


def add_reading_arguments(parser: argparse.ArgumentParser, *, checks: bool = True) -> None:
    """Every flag that `load_prices` and `load_returns` look at."""
    add = add_dialect_arguments(parser).add_argument
    add(
        "--layout",
        choices=["wide", "long", "transposed"],
        help="a column for each asset, a row for each asset and date, or a row for each asset",
    )
    add("--date-column", metavar="NAME", help="the column of dates: a name, or a number from 1")
    add("--asset-column", metavar="NAME", help="the column that names the assets")
    add("--value-column", metavar="NAME", help="the column of prices or returns")
    add = parser.add_argument_group("what the files hold, and repairs").add_argument
    add("--returns", choices=["log", "simple"], help="they hold returns of this kind, not prices")
    add("--percent", action="store_true", help="the returns are in per cent")
    add("--metadata", metavar="TABLE", help="a row for each asset, with its sector and the like")
    add("--events", metavar="TABLE", help="splits and dividends to adjust the prices for")
    add("--mask", metavar="TABLE", help="findings of `panelvar check -o` to take out of the data")
    if checks:
        add("--no-check", action="store_true", help="do not count what looks wrong in the data")


def dialect_of(arguments: argparse.Namespace) -> Dialect:
    """What the flags of `add_dialect_arguments` say."""
    from dataclasses import fields

    from panelvar._files.options import Dialect

    names = [field.name for field in fields(Dialect) if field.name != "is_fallback"]
    return Dialect(**{name: getattr(arguments, name) for name in names})


def load_prices(paths: Sequence[str], arguments: argparse.Namespace) -> xr.DataArray:
    """Prices, with the repairs that were asked for."""
    if arguments.returns:
        raise InputError("prices are needed here, so --returns cannot be used")
    return load_panel(paths, arguments)


def load_returns(
    paths: Sequence[str], arguments: argparse.Namespace, *, check: bool = False
) -> xr.DataArray:
    """Log returns, from files of prices or of returns. `check` counts what looks wrong."""
    from panelvar._panel.changes import MAX_GAP, log_returns

    panel = load_panel(paths, arguments)
    if check:
        tell_findings(panel, arguments)
    if arguments.returns:
        return panel
    max_gap = getattr(arguments, "max_gap", None)
    return log_returns(panel, max_gap=MAX_GAP if max_gap is None else max_gap)


def load_panel(
    paths: Sequence[str], arguments: argparse.Namespace, say: Callable[[str], None] = tell
) -> xr.DataArray:
    """Prices, or with --returns log returns. Says what was read, and what was repaired."""
    from panelvar._files.options import Request, Shape
    from panelvar._files.reading import read_panel

    if arguments.percent and not arguments.returns:
        raise InputError("--percent is for returns: add --returns log or --returns simple")
    if arguments.events and arguments.returns:
        raise InputError("--events adjusts prices, and cannot be used with --returns")
    shape = Shape(
        arguments.layout, arguments.date_column, arguments.asset_column, arguments.value_column
    )
    request = Request(dialect_of(arguments), shape, arguments.returns, arguments.percent)
    panel = read_panel(list(paths), request, arguments.metadata)
    say(printable(f"read {panel.attrs['source']}"))
    return _with_repairs(panel, arguments, say) if arguments.events or arguments.mask else panel


def tell_findings(panel: xr.DataArray, arguments: argparse.Namespace) -> None:
    """Count on stderr what looks wrong in the result of `load_panel`."""
    from panelvar._checks.findings import count_findings

    if not arguments.no_check:
        findings = findings_of(panel, arguments)
        advice = "; `panelvar check` lists them" if len(findings) else ""
        tell(f"checked the data: {count_findings(findings)}{advice}")


def findings_of(panel: xr.DataArray, arguments: argparse.Namespace) -> pd.DataFrame:
    from panelvar._checks.checking import check_prices, check_returns

    with progress("checking") if panel.chunks else nullcontext():
        return check_returns(panel) if arguments.returns else check_prices(panel)


def _with_repairs(
    panel: xr.DataArray, arguments: argparse.Namespace, say: Callable[[str], None]
) -> xr.DataArray:
    from panelvar._checks.adjusting import read_repairs, repaired
    from panelvar._files.options import Dialect

    # These tables come from elsewhere, so they share only what no file can show by itself.
    dialect = Dialect(decimal=arguments.decimal, date_order=arguments.date_order, is_fallback=True)
    repairs = read_repairs(panel, arguments.events, arguments.mask, dialect)
    actions = [repair.action for repair in repairs]
    splits, dividends = actions.count("split"), actions.count("dividend")
    masked = len(actions) - splits - dividends
    say(f"repairs: splits {splits:,}, dividends {dividends:,}, masked findings {masked:,}")
    return repaired(panel, repairs, are_prices=not arguments.returns)
