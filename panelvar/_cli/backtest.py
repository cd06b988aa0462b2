"""`panelvar backtest`: judge the forecasts of an archive, or someone else's."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from panelvar._cli.cluster import add_cluster_arguments, computing
from panelvar._cli.progress import progress, tell
from panelvar._cli.reading import add_flags, options_from
from panelvar._errors import InputError, some_of
from panelvar._files.options import Dialect

if TYPE_CHECKING:
    import xarray as xr

    from panelvar._backtest.assessment import Assessment

_COLUMNS = {"date": "dates", "asset": "assets", "return": "returns or P&L", "var": "VaR"}
_OF_TABLES = ("unit", "level", "negative_var", *(f"{name}_column" for name in _COLUMNS))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", help="an archive, or a table of date, asset, return or P&L, and VaR")
    add = parser.add_argument_group("what to judge").add_argument
    add("--models", type=_names, metavar="A,B", help="only these models")
    add("--levels", type=_names, metavar="0.975,0.99", help="only these levels")
    add("--assets", type=_names, metavar="A,B", help="only these assets")
    add("--start", metavar="DATE", help="the first day, such as 2008 or 2008-09-15")
    add("--end", metavar="DATE", help="the last day")
    add("--by", metavar="NAME", help="group by year, or by a coordinate such as sector")
    add("--tests", type=_names, metavar="A,B", help="only these tests, such as kupiec,duration,z2")
    add("--common-days", action="store_true", help="test on the days common to all models too")
    add("--benchmark", metavar="MODEL", help="rank against this model (default: the first)")
    add("--score", choices=["pinball", "fz0"], default="pinball", help="rank by VaR, or VaR and ES")
    add = parser.add_argument_group("what to write").add_argument
    add("-o", "--output", metavar="FILE", help="a .csv or .json file, or - for stdout")
    add("--format", choices=["csv", "json"], help="by default, as the file's name ends")
    add(
        "--table",
        choices=["assets", "summary", "comparison", "days", "breaches"],
        help="which table to write (default: assets, with every test of every asset)",
    )
    add = parser.add_argument_group("someone else's forecasts").add_argument
    add("--unit", help="of the returns and VaR: log, simple, percent, or a money such as EUR")
    add("--level", type=float, help="the confidence of the VaR, unless the table gives it")
    add("--negative-var", action="store_true", help="VaR and ES are written as negative numbers")
    for name, content in _COLUMNS.items():
        add(f"--{name}-column", metavar="NAME", help=f"the column of the {content}")
    add_flags(parser, Dialect)
    add_cluster_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from panelvar._backtest.assessment import DECIDING_TESTS, assess
    from panelvar._backtest.basel import ROLLING
    from panelvar._report import terminal

    output = checked_output(arguments)
    if ROLLING in (arguments.tests or ()):
        raise InputError(
            f"{ROLLING} is a daily series of each asset: get it from panelvar.backtest"
        )
    risk = _chosen(_forecasts(arguments), arguments)
    shared = ("tests", "benchmark", "score", "common_days", "start", "end")
    options: dict[str, Any] = {name: getattr(arguments, name) for name in shared}
    few = risk.sizes.get("asset", 1) <= terminal.MOST_ASSETS_SHOWN
    options["keep_assets"] = few or (output is not None and output.table == "assets")
    with computing(arguments):
        with progress("backtesting"):
            shown = assess(risk, by=arguments.by, **options)
            whole = shown
            if arguments.by:
                options |= {"tests": DECIDING_TESTS, "keep_assets": False}
                whole = assess(risk, **options)
        if output is not None:
            write_output(output, risk, shown, whole, arguments)
    if output is None or output.path != "-":
        every_test = bool(arguments.tests) or not arguments.by
        print(terminal.backtests(shown, whole=whole, every_test=every_test))
    return 0


@dataclass(frozen=True)
class Destination:
    path: str
    format: str
    table: str


def checked_output(arguments: argparse.Namespace) -> Destination | None:
    """What the flags ask for, refused before any work if it cannot be written."""
    if arguments.output is None and not (arguments.format or arguments.table):
        return None
    path = "-" if arguments.output is None else arguments.output
    target, source = (Path(name).expanduser().resolve() for name in (path, arguments.source))
    endings = [end for end in ("csv", "json") if f".{end}" in map(str.lower, target.suffixes)]
    form = arguments.format or (endings[0] if endings else "csv" if path == "-" else None)
    if path != "-":
        if target.is_relative_to(source):
            raise InputError(f"writing {path} would change {arguments.source}; name another file")
        if form is None:
            raise InputError(f"name {path} .csv or .json, or say which it is with --format")
        if target.is_dir() or not target.parent.is_dir():
            raise InputError(f"cannot write {path}: name a file in a folder that exists")
    return Destination(path, str(form), arguments.table or "assets")


def write_output(
    output: Destination,
    risk: xr.Dataset,
    shown: Assessment,
    whole: Assessment,
    arguments: argparse.Namespace,
) -> None:
    from panelvar._backtest.breaches import breaches
    from panelvar._backtest.tables import assessment_table
    from panelvar._report.export import write_backtest_table

    if output.table == "breaches":
        with progress("listing breaches"):
            rows = breaches(risk, start=arguments.start, end=arguments.end)
    else:
        rows = assessment_table(shown, output.table)
    write_backtest_table(rows, risk, whole, output.path, name=output.table, form=output.format)
    if output.path != "-":
        tell(f"wrote {len(rows):,} rows to {output.path}")


def _forecasts(arguments: argparse.Namespace) -> xr.Dataset:
    from panelvar._archive.reading import open_archive
    from panelvar._checks.loading import read_forecasts
    from panelvar._io.buckets import is_address

    source, is_remote = Path(arguments.source).expanduser(), is_address(arguments.source)
    if not (is_remote or source.exists()):
        raise InputError(f"there is no file or folder {arguments.source}")
    options = {name: getattr(arguments, name) for name in _OF_TABLES}
    if is_remote or source.is_dir() or source.suffix.lower() in (".nc", ".nc4"):
        if given := [name for name, value in options.items() if value not in (None, False)]:
            hint = "; choose among its levels with --levels" if given[0] == "level" else ""
            flag = "--" + given[0].replace("_", "-")
            raise InputError(f"{flag} is for a table of forecasts, not for an archive{hint}")
        return open_archive(arguments.source)
    if arguments.unit is None:
        raise InputError(
            f"{arguments.source} is no archive, so it is read as a table of returns and VaR. State "
            "their unit: --unit log, simple, percent, or a money such as EUR. (To forecast from "
            "prices, use panelvar run.)"
        )
    return read_forecasts(source, **options, **options_from(arguments, Dialect))


def _chosen(risk: xr.Dataset, arguments: argparse.Namespace) -> xr.Dataset:
    for dim in ("model", "level", "asset"):
        if (wanted := getattr(arguments, f"{dim}s")) is None:
            continue
        labels = [str(label) for label in risk[dim].to_numpy()] if dim in risk.dims else []
        places = {label: place for place, label in enumerate(labels)}
        if dim == "level":
            wanted = [name.rstrip("0") if name.startswith("0.") else name for name in wanted]
        if unknown := [name for name in wanted if name not in places]:
            raise InputError(
                f"{arguments.source} has no {dim} {some_of(unknown)}; "
                f"it has {some_of(labels, 10) or 'none'}"
            )
        risk = risk.isel({dim: [places[name] for name in dict.fromkeys(wanted)]})
    return risk


def _names(text: str) -> list[str]:
    if names := [name.strip() for name in text.split(",") if name.strip()]:
        return names
    raise argparse.ArgumentTypeError("must name at least one, with commas between several")
