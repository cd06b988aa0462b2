"""What the data check found, and what to do about each finding."""

from typing import Any

import numpy as np
import pandas as pd

from panelvar._checks.findings import KINDS
from panelvar._report import wording
from panelvar._report.evidence import Evidence
from panelvar._report.parts import Cell, Column, Row, Table, link_to

MOST_FINDINGS = 2_000
_DAYS_AROUND = 30
_ADVICE = {
    "not_daily": "Give daily prices, or leave the series out.",
    "like_a_yield": "If it is a yield or a spread, run again with --absolute.",
    "spike": "Ask the vendor. If it is a bad print, take it out with --mask.",
    "split": "If it was a split or a spin-off, give it with --events, or use --mask.",
    "not_positive": "Correct the price, or use --absolute if the series may cross zero.",
    "no_data": "Check the name and its column in the price file.",
    "filled_weekends": "Take the weekends out with --mask.",
    "large_move": "Use --mask on it, unless news explains it.",
    "peg": "Do not rely on its VaR: stress a break of the peg.",
    "stale": "If it was not trading, take the stretch out with --mask; it makes VaR too low.",
    "gap": "Supply the missing prices, or check that the name is still the same asset's.",
    "impossible_bar": "Correct the open, high and low at their source.",
    "real_move": "Nothing: keep it in the data.",
    "empty_row": "If it was a holiday, take the date out with --mask.",
}


def findings_table(evidence: Evidence) -> Table | None:
    if evidence.findings is None or evidence.findings.empty:
        return None
    rows = []
    for finding in evidence.findings.head(MOST_FINDINGS).to_dict("records"):
        name, date, detail = cells_of(finding)
        kind, severity = KINDS[finding["kind"]][1], f"{finding['severity']:.2f}"
        rows.append(Row([name, date, kind, severity, detail, advice(finding)], finding["kind"]))
    columns = [Column("Asset", "name"), Column("Date", "word"), Column("Kind", "word")]
    columns += [Column("Severity"), Column("Finding", "sentence"), Column("What to do", "sentence")]
    note = (
        "An archive holds returns only. panelvar check -o findings.csv sees the prices, and may "
        "find more. Delete the rows that are real, and give the rest to panelvar run as --mask."
    )
    return Table(columns, rows, note)


def kinds_found(evidence: Evidence) -> list[tuple[str, str, int]]:
    """For the table's filter: each kind's key, label and count."""
    if evidence.findings is None:
        return []
    counts = evidence.findings["kind"].head(MOST_FINDINGS).value_counts()
    return [(k, KINDS[k][2].capitalize(), int(counts[k])) for k in KINDS if k in counts]


def cells_of(finding: dict[Any, Any]) -> list[Cell | str]:
    """The asset, the date and the detail. The first leads to the chart at that date."""
    name, date = str(finding["asset"]), wording.date(finding["date"])
    return [Cell(name or "all", link=link_to(name or None, date)), date, finding["detail"]]


def advice(finding: dict[Any, Any]) -> str:
    return _ADVICE[finding["kind"]]


def days_around(evidence: Evidence, findings: pd.DataFrame) -> dict[int, list[slice]]:
    """By the asset's position, the days that a chart needs to show these findings."""
    positions = dict(zip(evidence.assets["name"], evidence.assets.index, strict=True))
    days = np.searchsorted(evidence.focus.daily["time"].to_numpy(), findings["date"].to_numpy())
    spans: dict[int, list[slice]] = {}
    for name, day in zip(findings["asset"], days.tolist(), strict=True):
        if name in positions:
            span = slice(max(day - _DAYS_AROUND, 0), day + _DAYS_AROUND + 1)
            spans.setdefault(positions[name], []).append(span)
    return spans
