"""What only a portfolio's result has: the positions and the past dates behind its risk."""

from collections.abc import Iterator

import pandas as pd

from panelvar._errors import some_of
from panelvar._portfolio.summary import BookSummary, summarize_book
from panelvar._presentation.units import LossUnit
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
        summary = summarize_book(loaded.isel(asset=number))
        row, parts = evidence.assets.loc[[position]].iloc[0], summary.contributions
        note = "The parts add up to ES. One below zero is a hedge."
        tables = [_contributions(row["unit"], parts["position"], "Position", note)]
        if "sector" in parts and 1 < len(parts["sector"]) < len(parts["position"]):
            tables.append(_contributions(row["unit"], parts["sector"], "Sector"))
        tables.append(_worst_days(row["unit"], summary, evidence.focus.model))
        outlook = wording.outlook(evidence.focus, row)
        yield Book(row["name"], outlook, list(_remarks(row["unit"], summary)), tables)


def _contributions(unit: LossUnit, parts: pd.DataFrame, what: str, note: str = "") -> Table:
    lines = list(parts[:_MOST_PARTS].itertuples(name=None))
    if len(rest := parts[_MOST_PARTS:]):
        lines.append((wording.counted(len(rest), "other"), *rest.sum(min_count=1)))
    rows = [
        Row(
            [
                Cell(str(name) or wording.NONE),
                wording.loss(unit, amount),
                wording.loss(unit, part),
                wording.share(share, 0),
            ]
        )
        for name, amount, part, share in lines
    ]
    columns = [Column(what, "name"), *map(Column, ["Amount", "Part of ES", "Share"])]
    return Table(columns, rows, note)


def _worst_days(unit: LossUnit, summary: BookSummary, model: str) -> Table:
    rows = [
        Row([wording.date(date), wording.loss(unit, loss)])
        for date, loss in summary.worst_scenarios[:_MOST_SCENARIOS]
    ]
    note = f"What the book would lose on a day like that one, as {model} scales it."
    return Table([Column("Worst scenarios", "name"), Column("One-day loss")], rows, note)


def _remarks(unit: LossUnit, summary: BookSummary) -> Iterator[str]:
    net, gross = (wording.loss_with_unit(unit, total) for total in (summary.net, summary.gross))
    yield f"{wording.counted(summary.positions, 'position')}: net {net}, gross {gross}"
    if summary.uncovered_share:
        share = wording.share(summary.uncovered_share)
        yield f"In no figure: {share} of the gross book ({some_of(summary.left_out)})"
    if summary.proxied_share > 0:
        yield f"Measured with a proxy: {wording.share(summary.proxied_share)} of the gross book"
    if summary.old_prices:
        ages = [f"{name} ({days} days)" for name, days in summary.old_prices.items()]
        yield f"Old prices, whose moves since are in no figure: {some_of(ages)}"
    if summary.without_history:
        yield f"No stressed ES: a part of the history lacks {some_of(summary.without_history)}"
    if (stressed := summary.stressed) is not None:
        remark = (
            f"In its worst 250 days, {wording.date(stressed.start)} to "
            f"{wording.date(stressed.end)}, the one-day ES was "
            f"{wording.loss_with_unit(unit, stressed.expected_shortfall)}"
        )
        if stressed.uncovered_share > 0:
            share = wording.share(stressed.uncovered_share)
            remark += f"; up to {share} of the book had no prices then"
        if stressed.proxied_share > 0:
            remark += f"; a proxy stood for up to {wording.share(stressed.proxied_share)} of it"
        yield remark
