"""The tables of `factor_risk`: one portfolio's factors, and the parts of ES of every node."""

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._forecast.settings import Settings
from panelvar._panel.tree import has_hierarchy
from panelvar._portfolio.factors import SPECIFIC
from panelvar._presentation.units import percent
from panelvar._report import formats
from panelvar._report.focus import ahead
from panelvar._report.tables import Cell, Column, Format, ReportTable, RowValues, blank_unless
from panelvar._series.kinds import ABSOLUTE, CHANGE_KIND

_NOTE = (
    "An exposure is the money that moves as the factor does. A part is the mean loss that the "
    "factor causes in the scenarios that make ES, and one below zero is a hedge. “Specific” is the "
    "rest, so the parts add up to ES."
)
_OF_ABSOLUTE = " The exposure to {} is the gain for a rise of 1 in its own unit."


def figure_split(factors: xr.Dataset) -> str:
    """Name the figure that is split, as in "97.5% ES tomorrow, by pooled"."""
    span = ahead(Settings.of(factors).horizon.days)
    return f"{percent(factors['level'].item())} ES {span}, by {factors['model'].item()}"


def factor_table(factors: xr.Dataset, index: int, top: int) -> ReportTable:
    """Tabulate one portfolio's `top` factors by their part of ES, then the others and the rest."""
    own = factors.isel(asset=index)
    rows = own[["exposure", "contribution"]].to_dataframe().reset_index()
    specific, rows = rows[rows["factor"] == SPECIFIC], rows[rows["factor"] != SPECIFIC]
    rows = rows[rows["exposure"].ne(0) | rows["contribution"].ne(0)]
    rows = rows.sort_values("contribution", key=abs, ascending=False, kind="stable")
    if len(others := rows[top:]) > 1:
        name, part = formats.counted(len(others), "other"), others["contribution"].sum(min_count=1)
        rows = pd.concat([rows[:top], pd.DataFrame({"factor": [name], "contribution": [part]})])
    rows = pd.concat([rows, specific], ignore_index=True)
    shortfall = float(own["expected_shortfall"])
    rows["share"] = rows["contribution"] / (shortfall or np.nan)
    rows["exposure"] = blank_unless(rows["exposure"].notna(), rows["exposure"])
    columns = [
        Column("factor", "factor", Format.NAME),
        Column("exposure", "exposure", Format.LOSS),
        Column("contribution", "part of ES", Format.LOSS),
        Column("share", "share", Format.SHARE),
    ]
    absolute = rows["factor"][rows[CHANGE_KIND] == ABSOLUTE.name].tolist()
    note = _NOTE + (_OF_ABSOLUTE.format(", ".join(absolute)) if absolute else "")
    title = f"{own['asset'].item()}: the factors behind the {figure_split(factors)}"
    return ReportTable(rows, columns, title, note)


def with_bars(table: ReportTable) -> ReportTable:
    """Add to a `factor_table` a chart of the parts, with the hedges left of its axis."""
    parts = table.rows["contribution"].fillna(0)
    lowest, highest = min(parts.min(), 0), max(parts.max(), 0)
    width = (highest - lowest) or 1.0

    def bar(row: RowValues) -> Cell:
        return Cell("", bar=np.nan_to_num(row["contribution"]) / width, axis=-lowest / width)

    return table.choose(
        "factor", Column("bar", "", Format.WORD, bar), "share", "contribution", "exposure"
    )


def parts_by_node_table(factors: xr.Dataset, top: int) -> ReportTable:
    """Tabulate every portfolio's parts of ES, for the `top` factors with the largest anywhere."""
    parts = pd.DataFrame(factors["contribution"].to_pandas()).reset_index(drop=True)
    specific = parts.pop(SPECIFIC)
    names = parts.abs().max().sort_values(ascending=False, kind="stable").index.tolist()
    rows = (
        parts[names[:top]]
        .add_prefix("part:")
        .assign(
            name=factors["asset"].to_numpy(),
            expected_shortfall=factors["expected_shortfall"].to_numpy(),
            others=parts[names[top:]].sum(axis=1, min_count=1),
            specific=specific,
        )
    )
    columns = [
        Column("name", "portfolio", Format.NAME),
        Column("expected_shortfall", "ES", Format.LOSS),
        *(Column(f"part:{name}", name, Format.LOSS, verbatim=True) for name in names[:top]),
        Column("others", "others", Format.LOSS, optional=True),
        Column("specific", SPECIFIC, Format.LOSS),
    ]
    return ReportTable(rows, columns, "The factors' parts of each one's ES")


def leading_portfolio(factors: xr.Dataset) -> int:
    """Return the index of the portfolio to show in full: a tree's total, or else the riskiest."""
    if has_hierarchy(factors):
        return 0
    return int(factors["expected_shortfall"].fillna(-1).to_numpy().argmax())
