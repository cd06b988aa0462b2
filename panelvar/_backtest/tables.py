"""An assessment as flat tables, for files."""

from dataclasses import dataclass

import pandas as pd
import xarray as xr

from panelvar._backtest.assessment import Assessment
from panelvar._errors import InputError
from panelvar._presentation.units import UNIT, loss_units, stored_unit_names


@dataclass(frozen=True)
class AnnotatedTable:
    """Rows, with what a reader of the file must know to use them."""

    rows: pd.DataFrame
    notes: dict[str, str]
    """The `unit` of the losses, and `look_ahead` if the forecasts were made with hindsight."""
    has_own_units: bool
    """Whether the rows have a column `unit`, since their assets differ in it."""

    @classmethod
    def of(cls, rows: pd.DataFrame, risk: xr.Dataset) -> "AnnotatedTable":
        """Annotate a table of `assessment_table` or `breaches` that was made from `risk`."""
        rows, units = rows.rename(columns={"time": "date"}), loss_units(risk)
        notes = {UNIT: "; ".join(dict.fromkeys(unit.stored_name for unit in units))}
        if "look_ahead" in risk.attrs:
            notes["look_ahead"] = risk.attrs["look_ahead"]
        has_own_units = "asset" in rows and any(unit.is_own for unit in units)
        if has_own_units:
            rows[UNIT] = stored_unit_names(risk, rows)
        return cls(rows, notes, has_own_units)

    def with_notes_as_columns(self) -> pd.DataFrame:
        """For a format that has no other place for them."""
        own = {UNIT: self.rows[UNIT]} if self.has_own_units else {}
        return self.rows.assign(**(self.notes | own))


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
        assert assessment.backtests is not None
        return assessment.backtests
    if assessment.comparison is None:
        raise InputError("there is no comparison, since fewer than two models have forecasts")
    pooled = assessment.comparison.drop_dims("asset", errors="ignore")
    return pooled.assign({setting: pooled.attrs[setting] for setting in ("benchmark", "score")})
