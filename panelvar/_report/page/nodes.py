"""The view of each portfolio or node of a book: its limits, its stresses and all its positions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._report import book, formats
from panelvar._report.focus import Focus
from panelvar._report.page import sections
from panelvar._report.page.evidence import Evidence
from panelvar._report.stresses import scenario_table
from panelvar._report.tables import Cell, Column, Format, ReportTable, RowValues, blank_unless

MOST_VIEWS, MOST_POSITION_ROWS = 300, 100_000
STRESS_NOTE = "P&L of today's positions, with nothing traded meanwhile. The worst comes first."
_LOADED_AT_ONCE, _MOST_PARTS, _FIRST_POSITIONS = 50, 12, 15
_MARKS = {"proxied": "Proxied", "left-out": "Left out", "old": "Old price"}


@dataclass(frozen=True)
class NodeView:
    """What the page shows of one portfolio, above its chart.

    Attributes:
        index: Its index in the result.
        parent: The name of the node that it is a part of, if the result has that.
        children: The names of its parts.
        remarks: Its last day, its size, and what its figures leave out.
        limits: Its own, and those in breach further down its tree.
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


def views(evidence: Evidence, stresses: xr.Dataset | None) -> Iterator[NodeView]:
    """Yield a view of each portfolio while the page has room, the one that it opens with first.

    The order is: those asked for, the top of the tree, those in breach, then level by level.
    """
    focus = evidence.focus
    if not focus.is_book:
        return
    nodes = book.with_depths(focus, evidence.assets)
    by_level = nodes.loc[evidence.assets.index].sort_values("depth", kind="stable").index
    first = dict.fromkeys([*evidence.asked, by_level[0], *evidence.attention.groups["limit"]])
    order = list(first | dict.fromkeys(by_level))[: max(MOST_VIEWS, len(first))]
    if stresses is not None:
        stresses = stresses.drop_dims(["position", "series"], errors="ignore")
    rows, descriptions = 0, sections.shown_descriptions(focus, "position")
    for number, (index, breakdown) in enumerate(_breakdowns(focus, nodes.loc[order])):
        if rows > MOST_POSITION_ROWS and number >= len(evidence.asked):
            return
        name, parent = nodes["name"][index], nodes["parent"][index]
        remarks, positions, tables = [], None, []
        if breakdown:
            rows += len(breakdown.positions)
            remarks = [breakdown.size, *breakdown.remarks]
        if breakdown and len(breakdown.positions):
            positions = _positions(evidence, breakdown, descriptions)
            tables = [table for table in breakdown.tables if table.columns[0].title != "position"]
        yield NodeView(
            index=int(index),
            parent=parent if nodes["depth"][index] else "",
            children=nodes.loc[nodes["parent"] == name, "name"].tolist(),
            remarks=[*_last_day(focus, nodes.loc[index].to_dict()), *remarks],
            limits=None if evidence.limits is None else _limits(evidence.limits, nodes, name),
            stresses=None if stresses is None else _stresses(stresses.isel(asset=[index])),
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
    shares = ("utilisation", "previous_utilisation")
    return book.limit_table(limits).choose(
        "node", "status", "on", *shares, "used", "limit", "notes"
    )


def _limits(limits: pd.DataFrame, nodes: pd.DataFrame, name: str) -> ReportTable:
    family, children = {name}, [name]
    while children := nodes.loc[nodes["parent"].isin(children), "name"].tolist():
        family.update(children)
    is_below = limits["node"].isin(family) & limits["in_breach"]
    return limit_table(limits[(limits["node"] == name) | is_below])


def _stresses(own: xr.Dataset) -> ReportTable:
    worst_first = np.argsort(own["pnl"].min("asset").to_numpy(), kind="stable")
    table = scenario_table(own.isel(scenario=worst_first))
    gain = replace(table.choose("pnl:").columns[0], title="P&L")
    table = table.choose("scenario", gain, "share:", "what", "marks")
    return replace(table, title="Stresses", note=STRESS_NOTE)


def _positions(
    evidence: Evidence, breakdown: book.Breakdown, descriptions: dict[str, "pd.Series[str]"]
) -> sections.Listing:
    focus, held, name = evidence.focus, breakdown.positions, breakdown.portfolio["name"]
    held = held.sort_values("part", key=abs, ascending=False, na_position="first", kind="stable")
    has_options = any(held[greek].fillna(0).any() for greek in ("gamma", "vega") if greek in held)
    greeks = book.GREEKS if has_options else ()
    rows = held[["amount", "dv01", "part", *greeks]].assign(
        name=held.index.astype(str),
        share=held["part"] / (held["part"].sum() or np.nan),
        amount=blank_unless((held["amount"] != 0) | (held["dv01"] == 0), held["amount"]),
        dv01=blank_unless(held["dv01"] != 0, held["dv01"]),
        price_age=held.get("price_age"),
    )
    marks = pd.DataFrame(
        {
            "proxied": held["next_proxied"].astype(bool) if "next_proxied" in held else False,
            "left-out": held["part"].isna() & breakdown.portfolio["ok"],
            "old": held["old_price"].astype(bool),
        }
    )
    rows["tags"] = [" ".join(marks.columns[own]) if own.any() else "" for own in marks.to_numpy()]
    described = []
    for title, labels in descriptions.items():
        rows[f"about:{title}"] = labels
        described.append(Column(f"about:{title}", title, Format.WORD, optional=True, verbatim=True))
    columns = [
        Column("name", "position", Format.NAME),
        Column("amount", "amount", Format.LOSS),
        Column("dv01", "DV01", Format.LOSS, optional=True),
        Column("part", "part of ES", Format.LOSS),
        Column("share", "share of ES", Format.SHARE),
        *(Column(greek, greek, Format.LOSS) for greek in greeks),
        *described,
        Column("notes", "notes", Format.SENTENCE, _notes, optional=True),
    ]
    note = (
        f"The parts add up to the {focus.confidence} ES {focus.ahead}. One below zero is a hedge."
    )
    if has_options:
        note += " An option stands under its underlying, and its amount is its delta."
    filters = {tag: f"{_MARKS[tag]} ({marks[tag].sum():,})" for tag in _MARKS if marks[tag].any()}
    today = formats.date(evidence.today)
    about = {"Portfolio": name, "Date": today} | sections.about_figures(focus, focus.horizon)
    return sections.Listing(
        ReportTable(rows, columns, "Positions", note),
        "positions",
        filters,
        "Largest part of ES first",
        _FIRST_POSITIONS,
        f"positions {name} {today}",
        about,
    )


def _notes(position: RowValues) -> Cell:
    words = {
        "proxied": "proxied",
        "left-out": "left out of the figures",
        "old": "price {price_age:.0f} days old",
    }
    return Cell(
        ", ".join(words[tag] for tag in position["tags"].split()).format_map(position), "warn"
    )
