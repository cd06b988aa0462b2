"""Write a backtest's tables as CSV or JSON."""

import argparse
import json
import math
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from panelvar._backtest.assessment import Assessment
from panelvar._backtest.breaches import breaches
from panelvar._backtest.tables import AnnotatedTable, assessment_table
from panelvar._backtest.verdict import verdict_of
from panelvar._cli.progress import progress, tell
from panelvar._errors import InputError
from panelvar._io.writing import replacing, write_csv
from panelvar._version import __version__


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
    """`shown` may be grouped; the conclusion is that of the `whole`."""
    if output.table == "breaches":
        with progress("listing breaches"):
            rows = breaches(risk, start=arguments.start, end=arguments.end)
    else:
        rows = assessment_table(shown, output.table)
    table = AnnotatedTable.of(rows, risk)
    if output.format == "csv":
        write_csv(table.with_notes_as_columns(), output.path)
    else:
        heading = {"panelvar_version": __version__, "table": output.table, **table.notes}
        verdict = verdict_of(whole)
        conclusion = {"conclusion": str(verdict), "verdict": asdict(verdict)}
        _write_json(heading | conclusion, table.rows, output.path)
    if output.path != "-":
        tell(f"wrote {len(rows):,} rows to {output.path}")


def _write_json(heading: dict[str, Any], table: pd.DataFrame, path: str) -> None:
    rows = (
        json.dumps(dict(zip(table.columns, map(_plain, row), strict=True)), allow_nan=False)
        for row in table.astype(object).itertuples(index=False)
    )
    text = json.dumps(heading)[:-1] + ', "rows": [\n' + ",\n".join(rows) + "\n]}\n"
    if path == "-":
        sys.stdout.write(text)
    else:
        with replacing(path) as draft:
            draft.write_text(text, encoding="ascii")


def _plain(cell: Any) -> Any:
    """JSON has no NaN, infinity or date."""
    if isinstance(cell, pd.Timestamp):
        return cell.date().isoformat()
    return None if pd.isna(cell) or (isinstance(cell, float) and math.isinf(cell)) else cell
