"""Findings in the prices, what a night did, and an archive's commits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from panelvar._errors import printable, some_of
from panelvar._report.printed.tables import format_table

if TYPE_CHECKING:
    from panelvar._update.outcome import Update

_MOST_ROWS = 20


def findings_text(findings: pd.DataFrame, top: int) -> str:
    rows = [
        (
            asset or "(all)",
            f"{date:%Y-%m-%d}",
            "" if end == date else f"{end:%Y-%m-%d}",
            kind,
            detail,
        )
        for asset, date, end, kind, detail in findings.head(top)[
            ["asset", "date", "end", "kind", "detail"]
        ].itertuples(index=False)
    ]
    text = format_table(["asset", "date", "until", "kind", "detail"], rows, left=range(5))
    if len(findings) > top:
        text += (
            f"\n\nand {len(findings) - top:,} more: --top 0 shows all, and -o writes them as CSV"
        )
    return text


def commits_text(commits: pd.DataFrame) -> str:
    from panelvar._archive.manifest import COUNTS

    rows = [
        (
            str(commit["commit"]),
            f"{commit['kind']}, withdrawn" if commit["withdrawn"] else commit["kind"],
            commit["time"],
            commit["last_date"],
            ", ".join(f"{name} {commit[name]:,}" for name in COUNTS if commit[name]),
            commit["files"] or commit["source"],
        )
        for commit in commits.to_dict("records")
    ]
    header = ("commit", "kind", "time", "last date", "added", "from")
    return format_table(header, rows, left=range(1, len(header)))


def night_lines(done: Update, archive: str, restate: bool, on_suspect: str) -> Iterator[str]:
    from panelvar._panel.labels import show_date
    from panelvar._update.outcome import REASONS

    if done.changed:
        dates = some_of([show_date(date) for date in done.dates], 3) or "none"
        yield (f"Added {done.returns:,} returns to {archive}. New dates: {dates}")
    else:
        yield (f"Nothing was added, and {archive} is unchanged.")
    renamed = [f"{old} to {new}" for old, new in done.renamed.items()]
    lists = {"New listings": done.listed, "Renamed": renamed, "Not on the last date": done.absent}
    for title, names in lists.items():
        if names:
            yield (printable(f"{title}: {some_of(names, 10)}"))
    if done.announcements:
        yield (f"Announcements added or withdrawn: {done.announcements:,}")
    if done.listed and done.absent:
        yield ("If one of these was renamed, roll back, and give its new_name in --events.")
    yield from _rows(
        done.held_back,
        "Held back, since the prices do not reach back to their last archived day; update again "
        "with a longer file",
    )
    fate = "committed, and marked suspect_move"
    if on_suspect == "hold":
        fate = "their assets are held back; --on-suspect mark commits them"
    yield from _rows(done.suspects.drop(columns="held"), f"Suspect moves ({fate})")
    for reason, rows in done.unused.groupby("reason"):
        yield from _rows(rows.drop(columns="reason"), f"Unused rows ({REASONS[str(reason)]})")
    verdict = "applied" if restate else "not applied; --restate applies them"
    yield from _rows(done.restatements, f"Returns that the new file restates ({verdict})")
    yield from _rows(done.restated_inputs, f"Inputs that the new file restates ({verdict})")


def _rows(table: pd.DataFrame, title: str) -> Iterator[str]:
    from panelvar._panel.labels import show_date

    def shown(column: str, cell: Any) -> object:
        if column in ("date", "end", "last_archived"):
            return show_date(cell)
        if isinstance(cell, float):
            return "missing" if math.isnan(cell) else f"{cell:.6f}"
        return cell

    if table.empty:
        return
    first = table.head(_MOST_ROWS).itertuples(index=False)
    rows = [list(map(shown, table.columns, row)) for row in first]
    header = [name.replace("_", " ") for name in table.columns]
    yield (f"\n{title}: {len(table):,}\n{format_table(header, rows, left=(0, 1))}")
    if len(table) > len(rows):
        yield (f"and {len(table) - len(rows):,} more, which --findings writes to a file")
