"""What only a portfolio's result has: the positions and the past dates behind its risk."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import some_of
from panelvar._report import wording
from panelvar._report.evidence import Evidence
from panelvar._report.parts import Book, Cell, Column, Row, Table

MOST_BOOKS = 10
_MOST_PARTS, _MOST_SCENARIOS = 8, 5


def explained(evidence: Evidence) -> list[int]:
    """The positions of those asked for, and of the riskiest."""
    if evidence.focus.books is None:
        return []
    ranked = evidence.assets.index[evidence.assets["ok"]].tolist()
    asked = [position for position in evidence.focus.asked if position in ranked]
    return list(dict.fromkeys([*asked, *ranked[:MOST_BOOKS]]))


def books(evidence: Evidence) -> Iterator[Book]:
    if evidence.focus.books is None:
        return
    chosen = explained(evidence)
    loaded = evidence.focus.books.isel(asset=chosen).compute()
    for number, position in enumerate(chosen):
        book, row = loaded.isel(asset=number), evidence.assets.loc[[position]].iloc[0]
        parts = book[["amount", "next_contribution"]].reset_coords().to_dataframe()
        parts = parts[parts["amount"].fillna(0) != 0]
        tables = [_contributions(evidence, parts, "Position")]
        if "sector" in parts and 1 < parts["sector"].nunique() < len(parts):
            sectors = parts.groupby("sector")[["amount", "next_contribution"]].sum(min_count=1)
            tables.append(_contributions(evidence, sectors, "Sector"))
        tables.append(_worst_days(evidence, book))
        outlook = wording.outlook(evidence.focus, row["value_at_risk"], row["expected_shortfall"])
        yield Book(row["name"], outlook, list(_remarks(evidence, book, parts)), tables)


def _contributions(evidence: Evidence, parts: pd.DataFrame, what: str) -> Table:
    unit, figures = evidence.focus.unit, parts[["amount", "next_contribution"]].dropna()
    total = figures["next_contribution"].sum()
    figures = figures.sort_values("next_contribution", key=abs, ascending=False, kind="stable")
    lines = list(figures[:_MOST_PARTS].itertuples(name=None))
    if len(rest := figures[_MOST_PARTS:]):
        lines.append((wording.counted(len(rest), "other"), *rest.sum()))
    rows = [
        Row(
            [
                Cell(str(name) or wording.NONE),
                wording.loss(unit, amount),
                wording.loss(unit, part),
                wording.share(part / total if total else np.nan, 0),
            ]
        )
        for name, amount, part in lines
    ]
    columns = [Column(what, "name"), *map(Column, ["Amount", "Part of ES", "Share"])]
    note = "The parts add up to ES. One below zero is a hedge." * (what == "Position")
    return Table(columns, rows, note)


def _worst_days(evidence: Evidence, book: xr.Dataset) -> Table:
    dates, losses = (
        book[name].to_numpy()[:_MOST_SCENARIOS] for name in ("worst_date", "worst_loss")
    )
    rows = [
        Row([wording.date(date), wording.loss(evidence.focus.unit, loss)])
        for date, loss in zip(dates, losses, strict=True)
    ]
    note = f"What the book would lose on a day like that one, as {evidence.focus.model} scales it."
    return Table([Column("Worst scenarios", "name"), Column("One-day loss")], rows, note)


def _remarks(evidence: Evidence, book: xr.Dataset, parts: pd.DataFrame) -> Iterator[str]:
    unit = evidence.focus.unit
    net, gross = parts["amount"].sum(), parts["amount"].abs().sum()
    yield (
        f"{wording.counted(len(parts), 'position')}: net {wording.loss_with_unit(unit, net)}, "
        f"gross {wording.loss_with_unit(unit, gross)}"
    )
    if uncovered := float(book["next_uncovered_share"]):
        names = some_of(parts.index[parts["next_contribution"].isna()].tolist())
        yield f"In no figure: {wording.share(uncovered)} of the gross book ({names})"
    if not np.isnan(stressed := float(book["stressed_expected_shortfall"])):
        start, end = (wording.date(book[n].to_numpy()[()]) for n in ("stress_start", "stress_end"))
        lacking = float(book["stress_uncovered_share"])
        yield (
            f"In its worst 250 days, {start} to {end}, the one-day ES was "
            f"{wording.loss_with_unit(unit, stressed)}"
            + f"; up to {wording.share(lacking)} of the book had no prices then"
            * (lacking > 0)
        )
