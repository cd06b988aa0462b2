"""The tables of missing and doubtful figures, and of what updates did to an archive."""

from collections import Counter

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.manifest import COUNTS
from panelvar._errors import some_of
from panelvar._panel.chunks import Chunk, merge_partial_sums, reduce_chunks
from panelvar._panel.quality import Quality, Status, quality_names
from panelvar._report import formats
from panelvar._report.focus import Focus
from panelvar._report.tables import Column, Format, ReportTable, RowValues

MOST_NAMED = 20
_MODEL = Column("model", "model", Format.NAME)
_OF_A_NIGHT = {
    "asset": Format.NAME,
    "rows": Format.COUNT,
    **dict.fromkeys(("date", "end"), Format.DATE),
}


def status_table(focus: Focus) -> ReportTable:
    """Count each model's assets by their status, and name the first that have no figure."""
    names, rows = focus.tomorrow["asset"].to_numpy(), []
    for model, statuses in zip(
        focus.models, focus.tomorrow["status"][:, 0].to_numpy(), strict=True
    ):
        counts = []
        for status, count in Counter(statuses.tolist()).most_common():
            which = f" ({some_of(names[statuses == status].tolist(), 3)})"
            counts.append(f"{count:,} {status}{'' if status == Status.OK else which}")
        rows.append({"model": model, "statuses": "; ".join(counts)})
    columns = [_MODEL, Column("statuses", f"{focus.noun}s by status", Format.SENTENCE)]
    return ReportTable(pd.DataFrame(rows), columns)


def fault_table(focus: Focus) -> ReportTable | None:
    """Tabulate each model's missing and doubtful figures for tomorrow, by their reason."""
    rows = []
    for model in focus.models:
        own = focus.tomorrow.sel(model=model, level=focus.level)
        faults: dict[str, list[str]] = {}
        assets = own.to_dataframe()[["status", "quality", "suspect_move"]]
        for name, status, quality, move in assets.itertuples():
            if status != Status.OK:
                faults.setdefault(f"No figure: {formats.status_text(status)}", []).append(name)
                continue
            for mark, text in zip(quality_names(quality), formats.mark_texts(quality), strict=True):
                faults.setdefault(f"Doubtful: {text}", []).append(
                    formats.with_move(mark, name, move)
                )
        for reason, names in sorted(faults.items(), key=lambda fault: -len(fault[1])):
            rows.append({"model": model, "why": reason, "names": names})
    columns = [
        _MODEL,
        Column("why", "why", Format.SENTENCE),
        Column("count", f"{focus.noun}s", Format.COUNT, lambda fault: len(fault["names"])),
        Column(
            "which", "which", Format.SENTENCE, lambda fault: some_of(fault["names"], MOST_NAMED)
        ),
    ]
    title = f"Figures {focus.ahead} that are missing or doubtful"
    return ReportTable(pd.DataFrame(rows), columns, title) if rows else None


def suspect_table(focus: Focus) -> ReportTable | None:
    """Tabulate the moves for which any model's figure for tomorrow is marked `suspect_move`."""
    moves = focus.tomorrow["suspect_move"].sel(level=focus.level).to_series()
    marked = moves[moves != ""].reset_index()
    rows = marked.groupby(["asset", "suspect_move"])["model"].agg(", ".join).reset_index()
    columns = [
        Column("asset", focus.noun, Format.NAME),
        Column("suspect_move", "move", Format.SENTENCE),
        Column("model", "models", Format.SENTENCE),
    ]
    title = "Moves that may be a bad print or a split, and mark tomorrow's figures suspect_move"
    return ReportTable(rows, columns, title) if len(rows) else None


def mark_table(risk: xr.Dataset) -> ReportTable | None:
    """Count each model's forecasts that bear each quality mark, in the past and for tomorrow."""
    counts = reduce_chunks(_count_marks, merge_partial_sums, risk[["quality", "next_quality"]])
    counts = counts.assign_coords(mark=quality_names(sum(Quality)))
    rows = counts.to_dataframe(["model", "mark"]).query("past > 0 or tomorrow > 0").reset_index()
    columns = [
        _MODEL,
        Column("mark", "mark", Format.WORD),
        Column("past", "asset-days", Format.COUNT),
        Column("tomorrow", "assets tomorrow", Format.COUNT),
    ]
    title = "Forecasts that are marked as doubtful"
    return ReportTable(rows, columns, title) if len(rows) else None


def _count_marks(chunk: Chunk) -> xr.Dataset:
    counts = xr.Dataset(coords={"model": chunk.data["model"].to_numpy()})
    for when, name in (("past", "quality"), ("tomorrow", "next_quality")):
        marked = [marks[marks > 0] for marks in chunk.data[name].transpose("model", ...).to_numpy()]
        rows = [[np.count_nonzero(marks & bit.value) for bit in Quality] for marks in marked]
        counts[when] = ("model", "mark"), rows
    return counts


def night_table(rows: pd.DataFrame, title: str) -> ReportTable:
    """Tabulate an update's findings of one kind. Their moves and returns are as stored."""
    columns = []
    for key, cells in rows.items():
        usual = Format.STORED if cells.dtype.kind == "f" else Format.WORD
        columns.append(Column(str(key), formats.spaced(key), _OF_A_NIGHT.get(str(key), usual)))
    return ReportTable(rows, columns, f"{title}: {len(rows):,}")


def commit_table(commits: pd.DataFrame) -> ReportTable:
    """Tabulate an archive's commits, as `pv.history` and `rollback` return them."""
    kinds = commits["kind"].mask(commits["withdrawn"], commits["kind"] + ", withdrawn")
    columns = [
        Column("commit", "commit", Format.COUNT),
        Column("kind", "kind", Format.WORD),
        Column("time", "time", Format.WORD),
        Column("last_date", "last date", Format.WORD),
        Column("added", "added", Format.WORD, _added),
        Column("from", "from", Format.WORD, lambda commit: commit["files"] or commit["source"]),
    ]
    return ReportTable(commits.assign(kind=kinds), columns)


def _added(commit: RowValues) -> str:
    return ", ".join(f"{name} {commit[name]:,}" for name in COUNTS if commit[name])
