"""What is doubtful or missing in a result's figures for tomorrow, as a sentence for each kind."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import xarray as xr

from panelvar._errors import some_of
from panelvar._panel.quality import Quality
from panelvar._portfolio.limits import holds_nothing
from panelvar._report import book, data, formats
from panelvar._report.focus import Focus

_MOST_BOOKS = 10
_MOST_MOVES, _MOST_NAMES = 3, 5


def doubts_of(focus: Focus, stresses: xr.Dataset | None = None) -> list[str]:
    """Say every kind of doubt that there is, under any model. Long lists of names are cut."""
    doubts = list(_of_figures(focus))
    if focus.is_book and book.has_breakdowns(focus):
        nodes = book.with_depths(focus, focus.assets)
        roots = focus.assets[(nodes["depth"] == 0)[focus.assets.index]]
        for breakdown in book.breakdowns(focus, roots[:_MOST_BOOKS], 1):
            whose = f"{breakdown.portfolio['name']}: " if len(roots) > 1 else ""
            doubts += [whose + doubt for doubt in breakdown.doubts]
    if stresses is not None:
        doubts += _of_stresses(stresses)
    return doubts


def doubts_of_history(focus: Focus) -> list[str]:
    """Count the leading model's past forecasts by their marks. All began young."""
    if (table := data.mark_table(focus.leading)) is None:
        return []
    marked = table.rows.query("past > 0 and mark != 'young'")
    counts = ", ".join(f"{row.past:,} {row.mark}" for row in marked.itertuples())
    return [f"past forecasts of {focus.model} that are marked: {counts}"] if counts else []


def _of_figures(focus: Focus) -> Iterator[str]:
    """Give the leading model's faults of each kind, and apart from those the other models'."""
    if (table := data.fault_table(focus)) is None:
        return
    empty = set(focus.tomorrow["asset"].to_numpy()[holds_nothing(focus.risk).to_numpy()])
    for why, faults in table.rows.groupby("why", sort=False):
        what = str(why).removeprefix("Doubtful: ").replace("No figure", "no figure")
        most = _MOST_MOVES if "suspect move" in what else _MOST_NAMES
        by_model = dict(zip(faults["model"], faults["names"], strict=True))
        if leading := [name for name in by_model.pop(focus.model, []) if name not in empty]:
            yield f"{what}: {some_of(leading, most)}"
        told = {*empty, *leading}
        further = {model: [n for n in own if n not in told] for model, own in by_model.items()}
        if names := list(dict.fromkeys(chain(*further.values()))):
            models = ", ".join(model for model, own in further.items() if own)
            yield f"by {models}, {what}: {some_of(names, most)}"


def _of_stresses(stresses: xr.Dataset) -> Iterator[str]:
    marks = stresses["scenario_quality"].transpose("scenario", "asset").to_numpy()
    names = stresses["scenario"].to_numpy()
    moves = [move for move in np.unique(stresses["suspect_move"]).tolist() if move]
    for mark in Quality:
        if marked := names[(marks & mark).any(axis=1)].tolist():
            (text,) = formats.mark_texts(mark, some_of(moves, _MOST_MOVES))
            yield f"in the stresses, {text}: {some_of(marked, _MOST_MOVES)}"
    if lacking := names[stresses["pnl"].isnull().any("asset").to_numpy()].tolist():
        yield f"stresses without a figure: {some_of(lacking)}"
