"""The tables of stress tests: by scenario, by node and by position."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import some_of
from panelvar._panel.quality import Quality
from panelvar._panel.tree import PARENT, has_hierarchy
from panelvar._report import formats
from panelvar._report.book import as_of_phrase, old_price_remark
from panelvar._report.tables import Column, Format, ReportTable, blank_unless

_Figures: TypeAlias = dict[str, NDArray[Any]]
"""The variables of `stress_test` over scenario, and then asset."""

_NOTES = {
    "share:explained": "“Explained” is the share of daily variance that a shock accounts for."
}


def scenario_table(
    stresses: xr.Dataset, name_marks: formats.MarkNamer = formats.mark_names
) -> ReportTable:
    """Tabulate the P&L of some portfolios, with a row for each scenario.

    Each share is the least favourable among the portfolios. `start` and `end` are the first
    portfolio's, and `what` has every one's.
    """
    own = {
        str(name): variable.transpose("scenario", ...).to_numpy()
        for name, variable in stresses.variables.items()
        if "scenario" in variable.dims and set(variable.dims) <= {"scenario", "asset"}
    }
    names, rows = stresses.variables["asset"].to_numpy(), {"scenario": own["scenario"]}
    columns = [Column("scenario", "scenario", Format.NAME)]
    for key, title in (("start", "from"), ("end", "to")):
        rows[key] = np.array(["" if pd.isna(day) else formats.date(day) for day in own[key][:, 0]])
        columns.append(Column(key, title, Format.WORD, optional=True))
    for name, gains in zip(names, own["pnl"].T, strict=True):
        rows[f"pnl:{name}"] = gains
        short = "P&L" if len(names) == 1 else ""
        columns.append(Column(f"pnl:{name}", str(name), Format.LOSS, short=short, verbatim=True))
    shares = {
        "explained": np.fmin.reduce(own["explained_share"], axis=1),
        "proxied": np.fmax.reduce(own["proxied_share"], axis=1),
        "not covered": np.fmax.reduce(own["uncovered_share"], axis=1),
    }
    for title, share in shares.items():
        if (share > 0).any():
            rows[f"share:{title}"] = blank_unless(~np.isnan(share), share)
            columns.append(Column(f"share:{title}", title, Format.SHARE))
    columns.append(Column("what", "what", Format.SENTENCE))
    columns.append(Column("marks", "marks", Format.SENTENCE, optional=True))
    texts = {"what": _descriptions(own), "marks": list(_marks(own, name_marks))}
    title = f"{some_of(names.tolist())}: stress tests {as_of_phrase(stresses, 'pnl')}"
    return ReportTable(pd.DataFrame({**rows, **texts}), columns, title, column_notes=_NOTES)


def _marks(stresses: _Figures, name_marks: formats.MarkNamer) -> Iterator[str]:
    """Name the marks that each scenario has in any portfolio, but for those shown as shares."""
    marks = np.bitwise_or.reduce(stresses["scenario_quality"], axis=1).tolist()
    for own, moves in zip(marks, stresses["suspect_move"].tolist(), strict=True):
        shown = own & ~(Quality.PROXIED | Quality.PARTIAL_BOOK)
        yield ", ".join(name_marks(shown, "; ".join(dict.fromkeys(filter(None, moves)))))


def _descriptions(stresses: _Figures) -> list[str]:
    """Describe each scenario. A worst period is described by its dates, which differ by root."""
    texts: list[str] = stresses["description"].tolist()
    for row in np.flatnonzero(stresses["kind"] == "worst"):
        periods = dict.fromkeys(zip(stresses["start"][row], stresses["end"][row], strict=True))
        texts[row] = "; ".join(f"{formats.date(a)} to {formats.date(b)}" for a, b in periods)
    return texts


def without_runners_up(stresses: xr.Dataset) -> xr.Dataset:
    """Keep, of the periods that were sought, each length's worst."""
    is_runner_up = (stresses["kind"] == "worst") & ~stresses["scenario"].str.startswith("worst")
    return stresses.isel(scenario=~is_runner_up.to_numpy())


def node_table(stresses: xr.Dataset) -> ReportTable:
    return _by_part("node", stresses["pnl"].transpose("asset", "scenario"))


def position_table(stresses: xr.Dataset, index: int, top: int) -> ReportTable:
    """Tabulate a portfolio's positions that gain or lose most anywhere, the largest loss first."""
    gains = stresses["position_pnl"].isel(asset=index).transpose("position", "scenario")
    sizes = abs(gains).fillna(0).max("scenario").to_numpy()
    largest = gains[np.argsort(-sizes, kind="stable")[: min(top, np.count_nonzero(sizes))]]
    return _by_part("position", largest.sortby(largest.min("scenario")))


def _by_part(part: str, gains: xr.DataArray) -> ReportTable:
    """Tabulate P&L over (part, scenario)."""
    rows = pd.DataFrame(gains.to_pandas()).add_prefix("pnl:").reset_index(names="name")
    columns = [Column("name", part, Format.NAME)]
    for scenario in gains["scenario"].to_numpy():
        columns.append(Column(f"pnl:{scenario}", scenario, Format.LOSS, verbatim=True))
    return ReportTable(rows, columns)


def stress_remarks(stresses: xr.Dataset) -> Iterator[str]:
    """Say how the scenarios were made, and what is left out of them or doubtful."""
    kinds = stresses["kind"].to_numpy()
    if "worst" in kinds:
        yield f"The periods were {stresses['description'][0].item()}."
    if stresses["explained_share"].notnull().any():
        yield (
            "Series that a shock does not name follow it by regression; `explained` is the share "
            "of the book's daily variance that this accounts for."
        )
    elif "shock" in kinds:
        yield "Series that a shock does not name stay where they are."
    gains, everywhere = stresses["position_pnl"], ["scenario", "asset"]
    if left_out := gains["position"][gains.isnull().any(everywhere)].to_numpy().tolist():
        yield f"Left out of some scenarios: {some_of(left_out)}"
    if (is_old := stresses["old_price"] & (gains != 0).any(everywhere)).any():
        yield old_price_remark(stresses["price_age"][is_old].to_series())
    if has_hierarchy(stresses):  # the table of scenarios has the marks of the total alone
        moves = stresses["suspect_move"].sel(asset=stresses[PARENT] != "").to_series()
        marked = moves[moves != ""].droplevel("scenario").items()
        if nodes := list(dict.fromkeys(f"{node} ({move})" for node, move in marked)):
            yield f"Marked suspect_move in some scenarios: {some_of(nodes, 20)}"
