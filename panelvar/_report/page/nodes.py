"""The view of each portfolio or node of a book: its limits, its stresses and all its positions."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._portfolio.limits import WITHIN, holds_nothing
from panelvar._report import book, formats
from panelvar._report.focus import EMPTY, Focus
from panelvar._report.page import sections
from panelvar._report.page.evidence import Evidence
from panelvar._report.stresses import scenario_table
from panelvar._report.tables import Cell, Column, Format, ReportTable, RowValues, blank_unless

MOST_VIEWS, MOST_POSITION_ROWS = 300, 100_000
_LOADED_AT_ONCE, _MOST_PARTS, _FIRST_POSITIONS = 50, 12, 15
_MARKS = {
    "proxied": "proxied",
    "left-out": "left out of the figures",
    "old-price": "price {price_age:.0f} days old",
}


@dataclass(frozen=True)
class NodeView:
    """What the page shows of one portfolio, above its chart.

    Attributes:
        index: Its index in the result.
        parent: The name of the node that it is a part of, if the result has that.
        children: The names of its parts.
        remarks: Its last day, its size, and what its figures leave out.
        limits: Its own, and those in breach or near it further down its tree.
        tables: The parts of ES by sector, and the worst scenarios.
    """

    index: int
    parent: str
    children: list[str]
    remarks: list[str]
    limits: ReportTable | None
    stresses: ReportTable | None
    positions: sections.Listing | None
    tables: list[ReportTable]


def as_shown(focus: Focus) -> Focus:
    """Tell a portfolio that holds nothing from one that lacks data."""
    is_empty = xr.Variable("asset", np.atleast_1d(holds_nothing(focus.risk)))
    tomorrow = focus.tomorrow.assign(status=focus.tomorrow["status"].where(~is_empty, EMPTY))
    return replace(focus, tomorrow=tomorrow)


def views(evidence: Evidence, stresses: xr.Dataset | None) -> Iterator[NodeView]:
    """Yield a view of each portfolio while the page has room, the one that it opens with first.

    The order is: those asked for, the top of the tree, those in breach, then level by level.
    """
    focus = evidence.focus
    if not focus.is_book:
        return
    nodes = book.with_depths(focus, evidence.assets)
    by_level = book.by_level(focus, evidence.assets).index
    first = dict.fromkeys([*evidence.asked, by_level[0], *evidence.attention.groups["limit"]])
    order = list(first | dict.fromkeys(by_level))[: max(MOST_VIEWS, len(first))]
    if stresses is not None:
        stresses = stresses.drop_dims(["position", "series"], errors="ignore")
    records = nodes.to_dict("index")
    children = nodes.groupby("parent")["name"].agg(list).to_dict()
    rows, descriptions = 0, sections.shown_descriptions(focus, "position")
    for number, (index, breakdown) in enumerate(_breakdowns(focus, nodes.loc[order])):
        if rows > MOST_POSITION_ROWS and number >= len(evidence.asked):
            return
        name = (node := records[index])["name"]
        remarks, positions, tables = [], None, []
        if breakdown:
            rows += len(breakdown.positions)
            remarks = [breakdown.size, *breakdown.remarks]
        if breakdown and len(breakdown.positions):
            positions = _positions(evidence, breakdown, descriptions)
            tables = list(breakdown.summaries())
        yield NodeView(
            index=int(index),
            parent=node["parent"] if node["depth"] else "",
            children=children.get(name, []),
            remarks=[*_last_day(focus, node), *remarks],
            limits=None if evidence.limits is None else _limits(evidence.limits, children, name),
            stresses=None if stresses is None else stress_table(stresses.isel(asset=[index])),
            positions=positions,
            tables=tables,
        )


def _breakdowns(focus: Focus, nodes: pd.DataFrame) -> Iterator[tuple[int, book.Breakdown | None]]:
    if not book.has_breakdowns(focus):
        yield from ((index, None) for index in nodes.index)
        return
    for start in range(0, len(nodes), _LOADED_AT_ONCE):
        some = nodes.iloc[start : start + _LOADED_AT_ONCE]
        yield from zip(some.index, book.breakdowns(focus, some, _MOST_PARTS), strict=True)


def _last_day(focus: Focus, node: RowValues) -> Iterator[str]:
    # An exception is told among the reasons for attention.
    if not node["breach"] and np.isfinite([node["move"], node["todays_var"]]).all():
        move, var = formats.gain(node["unit"], node["move"]), node["unit"].show(node["todays_var"])
        yield f"P&L {focus.lately} {move}, within its VaR of {var}"


def limit_table(limits: pd.DataFrame) -> ReportTable:
    """Tabulate the limits in breach, then those in their warning band, and then the others."""
    table = book.limit_table(limits, formats.mark_texts)
    rows = table.rows.sort_values("status", key=lambda each: each == WITHIN, kind="stable")
    rows["warning"] = blank_unless(rows["warning"].notna(), rows["warning"])
    band = Column("warning", "warning from", Format.SHARE, optional=True)
    shares = ("utilisation", "previous_utilisation")
    table = table.choose("node", "status", "on", *shares, "used", "limit", band, "notes")
    return replace(table, rows=rows)


def _limits(limits: pd.DataFrame, children: dict[Hashable, list[str]], name: str) -> ReportTable:
    family = [name]
    for member in family:  # which grows as it is read
        family += children.get(member, [])
    is_below = limits["node"].isin(family) & (limits["status"] != WITHIN)
    return limit_table(limits[(limits["node"] == name) | is_below])


def stress_table(stresses: xr.Dataset, roots: int = 1) -> ReportTable:
    """Tabulate the scenarios, with the worst for any of the first `roots` portfolios first."""
    worst = np.fmin.reduce(stresses.variables["pnl"].transpose("asset", ...).to_numpy()[:roots])
    table = scenario_table(stresses, formats.mark_texts)
    note = "P&L of today's positions, with nothing traded meanwhile. The worst comes first."
    gains = table.choose("pnl:").columns
    if len(gains) == 1:
        gains = [replace(gains[0], title="P&L")]
    elif table.choose("share:").columns:
        note += " Each share is the least favourable among these portfolios."
    table = table.choose("scenario", *gains, "share:", "what", "marks")
    return replace(
        table, rows=table.rows.take(np.argsort(worst, kind="stable")), title="Stresses", note=note
    )


def _positions(
    evidence: Evidence, breakdown: book.Breakdown, descriptions: dict[str, "pd.Series[str]"]
) -> sections.Listing:
    focus, held, name = evidence.focus, breakdown.positions, breakdown.portfolio["name"]
    further = {key: held[key].to_numpy() for key in ("price_age", *book.GREEKS) if key in held}
    has_options = any((abs(further[key]) > 0).any() for key in ("gamma", "vega") if key in further)
    greeks = [Column(greek, greek, Format.LOSS) for greek in book.GREEKS if has_options]
    parts, is_proxied = book.parts_of(held), held.get("next_proxied", np.zeros(len(held)))
    is_left_out = np.isnan(parts["part"]) & breakdown.portfolio["ok"]
    marks = np.array([is_proxied, is_left_out, held["old_price"]], bool)  # in the order of `_MARKS`
    further["tags"] = np.array([" ".join(compress(_MARKS, own)) for own in marks.T.tolist()])
    table = book.part_table(focus, parts | further, "position", len(held))
    rows, described = sections.with_descriptions(table.rows, descriptions)
    share = Column("share", "share of ES", Format.SHARE)
    notes = Column("notes", "notes", Format.SENTENCE, _notes, optional=True)
    table = table.choose("name", "amount", "dv01", "part", share, *greeks, *described, notes)
    note = (
        f"The parts add up to the {focus.confidence} ES {focus.ahead}. One below zero is a hedge."
    )
    if has_options:
        note += " An option stands under its underlying, and its amount is its delta."
    table = replace(table, rows=rows, note=note)
    filters = {
        tag: f"{tag.replace('-', ' ').capitalize()} ({count:,})"
        for tag, count in zip(_MARKS, marks.sum(axis=1), strict=True)
        if count
    }
    today = formats.date(evidence.today)
    about = {"Portfolio": name, "Date": today} | sections.about_figures(focus, focus.horizon)
    order, file = "Largest part of ES first", f"positions {name} {today}"
    return sections.Listing(table, "positions", filters, order, _FIRST_POSITIONS, file, about)


def _notes(position: RowValues) -> Cell:
    notes = ", ".join(_MARKS[tag] for tag in position["tags"].split())
    return Cell(notes.format_map(position), "warn")
