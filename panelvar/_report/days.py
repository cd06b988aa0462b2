"""The days of the whole universe: how many breached and jumped on each, and the worst."""

from typing import Any

import numpy as np
import pandas as pd

from panelvar._report import wording
from panelvar._report.evidence import Evidence
from panelvar._report.parts import Cell, Column, Row, Table, link_to

_WORST = 10
_LEAST_COVER = 0.1


def day_counts(evidence: Evidence) -> pd.DataFrame:
    """For each day: its `date`, the assets `judged` and `hit`, and those `watched` and `jumped`."""
    counts = evidence.counts
    if evidence.jump_model is not None:
        counts = counts.sel(model=evidence.jump_model)
    days = pd.DataFrame({"date": [wording.date(day) for day in counts["time"].to_numpy()]})
    for name in ("judged", "hit", "watched", "jumped"):
        is_counted = name in ("judged", "hit") or evidence.jump_model is not None
        days[name] = counts[name].to_numpy() if is_counted else 0
    return days


def worst_days(evidence: Evidence, days: pd.DataFrame) -> Table | None:
    """By the share that breached, and the latest first among equals."""
    noun = evidence.focus.noun
    known = days[(days["hit"] > 0) & (days["judged"] >= _LEAST_COVER * days["judged"].max())]
    if known.empty:
        return None
    known = known.assign(share=known["hit"] / known["judged"])[::-1]
    worst = known.iloc[np.argsort(-known["share"].to_numpy(), kind="stable")[:_WORST]]
    columns = [Column("Day", "name"), Column("Breached"), Column("Share")]
    if evidence.jump_model:
        columns.append(Column("Jumped"))
    rows = [Row(_cells(day)[: len(columns)]) for day in worst.to_dict("records")]
    note = f"Days on which only a few of the {noun}s had a VaR are not ranked."
    return Table(columns, rows, note, "The worst days")


def _cells(day: dict[Any, Any]) -> list[Cell | str]:
    return [
        Cell(day["date"], link=link_to(day=day["date"])),
        f"{day['hit']:,} of {day['judged']:,}",
        wording.share(day["share"]),
        f"{day['jumped']:,}",
    ]
