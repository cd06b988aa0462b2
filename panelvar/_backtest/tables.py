"""An assessment as flat tables, for files."""

import pandas as pd
import xarray as xr

from panelvar._backtest.assessment import Assessment
from panelvar._errors import InputError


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
