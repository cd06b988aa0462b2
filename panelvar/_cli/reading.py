"""What every command that reads prices shares: the flags, and saying what was read."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, cast

from panelvar._cli.progress import progress, tell
from panelvar._errors import InputError, printable
from panelvar._files.options import (
    Dialect,
    Option,
    Options,
    ReadOptions,
    Request,
    as_fallbacks,
    checked,
    declared,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from panelvar._files.tables.events import Repair


def add_flags(
    parser: argparse.ArgumentParser,
    declaration: type[Dialect],
    title: str = "how files are read (worked out from each file by default)",
    prefix: str = "",
) -> None:
    """Add a group with a flag for each of the options in one of the readers' declarations."""
    group = parser.add_argument_group(title)
    for flag, (_, entry) in _flags(declaration, prefix).items():
        if not (entry.metavar or entry.choices):
            group.add_argument(flag, action="store_true", help=entry.meaning)
            continue
        group.add_argument(
            flag,
            action="append" if entry.from_flags else "store",
            type=entry.flag_type,
            choices=entry.choices,
            metavar=entry.metavar,
            help=entry.meaning + ("; may be repeated" if entry.from_flags else ""),
        )


def options_from(
    arguments: argparse.Namespace, declaration: type[Options], prefix: str = ""
) -> Options:
    """Return the keywords for a reader that the flags of `add_flags` give."""
    options = {}
    for flag, (name, entry) in _flags(declaration, prefix).items():
        value = getattr(arguments, flag.removeprefix("--").replace("-", "_"))
        if entry.from_flags:
            try:
                value = entry.from_flags(value) if value else None
            except InputError as error:
                raise InputError(f"{flag} {error}") from None
        options[name] = value
    return checked(cast(Options, options), declaration)


def _flags(declaration: type, prefix: str) -> dict[str, tuple[str, Option]]:
    return {
        f"--{prefix}{entry.flag or name}".replace("_", "-"): (name, entry)
        for name, entry in declared(declaration).items()
        if entry.flag is not None
    }


def add_reading_arguments(parser: argparse.ArgumentParser, *, checks: bool = True) -> None:
    """Every flag that the `load_` functions look at."""
    add_flags(parser, ReadOptions)
    add = parser.add_argument_group("what the files hold, and repairs").add_argument
    add("--returns", choices=["log", "simple"], help="they hold returns of this kind, not prices")
    add("--percent", action="store_true", help="the returns are in per cent")
    add("--events", metavar="TABLE", help="splits, dividends and renames to apply to the prices")
    add("--mask", metavar="TABLE", help="findings of `panelvar check -o` to take out of the data")
    if checks:
        add("--no-check", action="store_true", help="do not count what looks wrong in the data")


def repairs_dialect(arguments: argparse.Namespace) -> Dialect:
    """Events, masks and rates come from elsewhere, so they share only what no file can show."""
    return as_fallbacks(options_from(arguments, Dialect))


def load_bars(
    paths: Sequence[str],
    arguments: argparse.Namespace,
    say: Callable[[str], None] = tell,
    *,
    known_absolute: Iterable[str] = (),
) -> xr.Dataset:
    """`price` and whichever other fields the files have, repaired. See `changes_from`."""
    from panelvar._checks.adjusting import repaired_bars
    from panelvar._checks.bar_scaling import as_bars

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

    if arguments.percent and not arguments.returns:
        raise InputError("--percent is for returns: add --returns log or --returns simple")
    request = Request(
        options_from(arguments, ReadOptions), arguments.returns, arguments.percent, bars
    )
    panel, fields = read_values(list(paths), request, known_absolute)
    say(printable(f"read {panel.attrs['source']}"))
    arguments.source_line = panel.attrs["source"]  # for an archive to keep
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
