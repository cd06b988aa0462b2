"""The files of `panelvar backtest -o`: an assessment as a flat table, in CSV or JSON."""

import json
import math
import sys
from dataclasses import asdict
from typing import Any

import pandas as pd
import xarray as xr

from panelvar._backtest.assessment import Assessment
from panelvar._backtest.verdict import verdict_of
from panelvar._errors import InputError
from panelvar._io.writing import replacing, write_csv
from panelvar._panel.outcomes import HORIZON
from panelvar._panel.outputs import NOTES
from panelvar._panel.tree import PARENT, is_parent
from panelvar._presentation.units import UNIT, loss_units, stored_unit_names
from panelvar._version import __version__


def assessment_table(assessment: Assessment, name: str) -> pd.DataFrame:
    """The table `assets`, `summary`, `comparison` or `days`, by model and level, labels first."""
    data = _part(assessment, name)
    order = ["model", "level", *(dim for dim in data.dims if dim not in ("model", "level"))]
    frame = data.to_dataframe(dim_order=order)
    labels = [column for column in frame.columns if column in data.coords]
    return frame[[*labels, *data.data_vars]].reset_index()


def _part(assessment: Assessment, name: str) -> xr.Dataset:
    if name == "summary":
        return assessment.summary.drop_dims("time")
    if name == "days":
        return assessment.summary[["breach_share"]]
    if name == "assets":
        backtests = assessment.backtests
        return backtests.drop_vars(PARENT) if is_parent(backtests).any() else backtests
    if assessment.comparison is None:
        raise InputError("there is no comparison, since fewer than two models have forecasts")
    pooled = assessment.comparison.drop_dims("asset", errors="ignore")
    return pooled.assign({setting: pooled.attrs[setting] for setting in ("benchmark", "score")})


def write_backtest_table(
    rows: pd.DataFrame, risk: xr.Dataset, whole: Assessment, path: str, *, name: str, form: str
) -> None:
    """Write one of a backtest's tables as "csv", or as "json" with the conclusion of `whole`."""
    if "time" in rows:  # the assets' metadata may have a date too
        rows = rows.rename(columns={"date": "asset_date", "time": "date"})
    units = loss_units(risk)
    notes: dict[str, Any] = {UNIT: "; ".join(dict.fromkeys(unit.stored_name for unit in units))}
    notes |= {note: risk.attrs[note] for note in NOTES if note in risk.attrs}
    if HORIZON not in rows or form == "json":
        notes[HORIZON] = whole.summary.attrs[HORIZON]
    by_row = {}
    if "asset" in rows and any(unit.is_own for unit in units):
        by_row[UNIT] = stored_unit_names(risk, rows)
    if form == "csv":
        write_csv(rows.assign(**notes | by_row), path)
    else:
        verdict = verdict_of(whole)
        heading = {"panelvar_version": __version__, "table": name, **notes}
        conclusion = {"conclusion": str(verdict), "verdict": asdict(verdict)}
        _write_json(heading | conclusion, rows.assign(**by_row), path)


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
