"""The tables below the answers: positions, all the assets, the worst days, models and findings."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelvar._backtest.basel import YEAR
from panelvar._backtest.verdict import Calibration
from panelvar._checks.findings import KINDS
from panelvar._panel.outcomes import horizon_words
from panelvar._panel.tree import PARENT, has_hierarchy
from panelvar._portfolio.exposures import UNNAMED
from panelvar._presentation.units import MISSING, UNIT
from panelvar._report import formats
from panelvar._report.attention import EVENTS, REASONS, worst_days
from panelvar._report.backtests import coverage_table, ranking_table
from panelvar._report.findings import finding_table
from panelvar._report.focus import Focus
from panelvar._report.page.evidence import Evidence
from panelvar._report.tables import Cell, Column, Format, ReportTable, RowValues
from panelvar._report.tomorrow import asset_table
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._series.kinds import ABSOLUTE, CHANGE_KIND

MOST_ROWS, MOST_FINDINGS, MOST_DESCRIPTIONS = 20_000, 2_000, 3
_MOST_GROUPS, _LONGEST_DESCRIPTION = 30, 60
_SHORT_REASONS = {"limit": "limit in breach"} | EVENTS | {"data": "suspect data"}
_CALIBRATIONS: dict[str, Cell] = {
    Calibration.SOUND: Cell("within range"),
    Calibration.UNCONFIRMED: Cell("within a wide range"),
    Calibration.TOO_MANY_HITS: Cell("too many", "bad"),
    Calibration.TOO_FEW_HITS: Cell("too few", "warn"),
    Calibration.UNEVEN: Cell("uneven", "warn"),
    Calibration.TOO_FEW_DAYS: Cell("too few days"),
    Calibration.NO_FORECASTS: Cell("too few days"),
}


class Listing(NamedTuple):
    """A table that can be sorted, searched, filtered and downloaded.

    Attributes:
        nouns: What its rows are.
        filters: The label of each tag that its rows may have, in the column `tags`.
        order: The order of its rows, in words.
        first_rows: How many are shown at first.
        file: The name of the download.
        about: Further columns of the download, each with its value on every row.
    """

    table: ReportTable
    nouns: str
    filters: dict[str, str]
    order: str
    first_rows: int
    file: str
    about: dict[str, object]


def about_figures(focus: Focus, days: int) -> dict[str, object]:
    """Say what a download's losses are of. With absolute series, each row has its own unit."""
    about = {"Model": focus.model, "Level": focus.level, "Horizon in days": days}
    return about if focus.absolute_series else about | {"Unit": focus.units[0].name}


def all_assets(evidence: Evidence) -> Listing:
    """Tabulate every asset. If not all fit: those that need attention, and then the riskiest."""
    focus, attention, today = evidence.focus, evidence.attention, formats.date(evidence.today)
    wanted = dict.fromkeys([*attention.charted, *attention.reasons, *evidence.assets.index])
    rows = evidence.assets[evidence.assets.index.isin(list(wanted)[:MOST_ROWS])]
    reasons = [list(attention.reasons.get(index, ())) for index in rows.index]
    rows = rows.assign(reasons=pd.Series(reasons, rows.index))
    rows["tags"] = rows["reasons"].map(" ".join) + np.where(rows["rankable"], "", " own-unit")
    rows, described = with_descriptions(rows, shown_descriptions(focus))
    note = (
        f"VaR and ES are losses {focus.ahead} at {focus.confidence}, {losses_are(focus)}. "
        f"They are by {focus.model} unless another model is named. "
        f"“VaR {focus.lately}” is the {horizon_words(focus.daily_horizon)} VaR that the move "
        f"{focus.lately} was held against. The exception rate is "
        "over the whole history; under 250 days it is given as a count, and is not ranked. "
        "A Kupiec p below 0.05 says that it is further from the stated rate than luck explains."
    )
    basel = []
    if focus.daily_horizon == 1:
        basel = [
            Column("exceptions", "exceptions in 250 days", Format.COUNT),
            Column("zone", "Basel zone", Format.WORD, _zone),
        ]
        note += " For the Basel zone, a day with no VaR counts as an exception too."
    if focus.absolute_series:
        note += " Absolute series have no rank: sorted by a loss, they stay at the end."
    table = replace(asset_table(focus, rows), note=note).choose(
        "name",
        *described,
        *["unit"] if focus.absolute_series else [],
        *("value_at_risk", "expected_shortfall", "over:", "jump_probability", "var_by:"),
        *("move", "todays_var"),
        Column("rate", "exception rate", Format.FIGURES, _exception_rate),
        Column("pvalue", "Kupiec p", Format.PVALUE),
        *basel,
        Column("notes", "notes", Format.SENTENCE, partial(_notes, today=today)),
    )
    nouns, order = f"{focus.noun}s", f"Riskiest {focus.ahead} first"
    filters = {
        tag: f"{REASONS[tag]} ({len(own):,})" for tag, own in attention.groups.items() if own
    }
    about = {"Date": today} | about_figures(focus, focus.horizon)
    return Listing(table, nouns, filters, order, 25, f"{nouns} {today}", about)


def events(evidence: Evidence) -> Listing:
    """Give the frame of the list of a day or a period, which `days.js` fills."""
    filters = {"breach": "With an exception"}
    if evidence.jump_model:
        filters["jump"] = "With a jump"
    return Listing(ReportTable(pd.DataFrame(), []), "events", filters, "", 10, "", {})


def losses_are(focus: Focus) -> str:
    """Name the units of the losses, as in "as a share of value" or "in EUR"."""
    ways = []
    if (unit := focus.shared_unit) is not None:
        ways.append(f"as a {unit.name}" if unit.is_share else f"in {unit.name}")
    if focus.absolute_series:
        ways.append(f"as a {ABSOLUTE.unit(focus.settings.short)}")
    return ", or ".join(ways)


def descriptions(focus: Focus, dim: str = "asset") -> dict[str, "pd.Series[str]"]:
    """Return the coordinates that describe an asset by its index, or a position by its name."""
    data = focus.daily if dim == "asset" else focus.risk
    names = None if dim == "asset" else data.indexes.get(dim)
    told_elsewhere = {dim, CHANGE_KIND, CALENDAR}
    if focus.absolute_series:
        told_elsewhere.add(UNIT)
    if has_hierarchy(focus.daily):
        told_elsewhere.add(PARENT)
    return {
        str(name): pd.Series(coord.to_numpy(), names).map(lambda x: "" if pd.isna(x) else str(x))
        for name, coord in data.coords.items()
        if coord.dims == (dim,) and name not in told_elsewhere
    }


def shown_descriptions(focus: Focus, dim: str = "asset") -> dict[str, "pd.Series[str]"]:
    first = list(descriptions(focus, dim).items())[:MOST_DESCRIPTIONS]
    return {name: labels.map(_shortened) for name, labels in first}


def with_descriptions(
    rows: pd.DataFrame, described: dict[str, "pd.Series[str]"]
) -> tuple[pd.DataFrame, list[Column]]:
    """Add some `descriptions` to the rows that have their index, and give their columns."""
    columns = [Column(f"about:{name}", name, Format.WORD, verbatim=True) for name in described]
    return rows.assign(**{column.key: described[column.title] for column in columns}), columns


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_DESCRIPTION else text[: _LONGEST_DESCRIPTION - 1] + "…"


def _exception_rate(row: RowValues) -> Cell:
    """Write a rate, or under a year of days a count: 1 in 12 is no rate of 8%."""
    hits, days = row["hits"], row["observations"]
    if days >= YEAR:
        return Cell(formats.share(hits / days, 2))
    if not days > 0:
        return Cell(MISSING)
    return Cell(f"{hits:,.0f} in {days:,.0f}", "unranked", value=round(hits / days, 4))


def _zone(asset: RowValues) -> Cell:
    zone = "" if math.isnan(asset["exceptions"]) else asset["zone"]
    return Cell(zone, {"red": "bad", "yellow": "warn"}.get(zone, ""))


def _notes(asset: RowValues, today: str) -> Cell:
    reasons = asset["reasons"]
    notes = [text for reason, text in _SHORT_REASONS.items() if reason in reasons]
    if "doubtful" in reasons:
        marks = formats.mark_texts(asset["quality"], asset["suspect_move"])
        notes.append(f"doubtful: {', '.join(marks)}")
    if "none" in reasons:
        notes.append(formats.status_text(asset["status"]))
    if "coming" in reasons:
        notes.append(f"announces {asset['announces']}")
    if (last := formats.date(asset["as_of"])) not in (today, MISSING):
        notes.append(f"last return {last}")
    return Cell("; ".join(notes), "bad" if {"breach", "limit"} & set(reasons) else "")


def worst_day_table(evidence: Evidence) -> ReportTable:
    columns = [
        Column("date", "day", Format.DAY),
        Column("hit", "exceptions", Format.FIGURES, "{hit:,} of {judged:,}".format_map),
        Column("share", "share", Format.SHARE),
        *([Column("jumped", "jumped", Format.COUNT)] if evidence.jump_model else []),
    ]
    note = f"Days on which only a few of the {evidence.focus.noun}s had a VaR are not ranked."
    return ReportTable(worst_days(evidence.days), columns, "The worst days", note)


def coverage(evidence: Evidence) -> ReportTable:
    """Tabulate each model's hit rate, with what the verdict makes of it."""
    noun = evidence.focus.noun
    table = coverage_table(evidence.assessment.summary.sortby("level", ascending=False), noun)

    def calibration(row: RowValues) -> Cell:
        return _CALIBRATIONS[evidence.verdicts[row["level"]].calibration[row["model"]]]

    note = (
        "A 99% VaR should be exceeded on 1% of days. “Uneven” is a rate that may be right "
        f"overall, but not {noun} by {noun} or day by day."
    )
    judged = Column("calibration", "exceptions", Format.WORD, calibration)
    figures = table.without("level", "model", "assets", "days_skipped").columns
    return replace(table, note=note).choose("model", "level", judged, *figures)


def comparison(evidence: Evidence) -> ReportTable | None:
    if evidence.ranking is None:
        return None
    table = ranking_table(evidence.ranking.sortby("level", ascending=False), evidence.focus.noun)
    figures = table.without("level", "model", "observations", "standing").columns
    return table.choose("model", "level", *figures)


def groups(evidence: Evidence) -> ReportTable | None:
    """Tabulate by the first coordinate that sorts the assets into a few groups, such as sectors."""
    focus, assets = evidence.focus, evidence.assets[evidence.assets["is_leaf"]]
    described, most = descriptions(focus), min(_MOST_GROUPS, len(assets) / 2)
    name = next((name for name in described if 1 < described[name].nunique() <= most), None)
    if name is None:
        return None
    assets = assets.assign(value_at_risk=assets["value_at_risk"].where(assets["rankable"]))
    by_group = assets.groupby(described[name].replace("", UNNAMED).rename("group"))
    rows = by_group["value_at_risk"].agg(["size", "median", "max"])
    rows = rows.join(by_group[["breach", "jump", "hits", "observations"]].sum()).reset_index()
    rows = rows.sort_values("median", ascending=False, kind="stable")
    columns = [
        Column("group", name, Format.NAME, verbatim=True),
        Column("size", f"{focus.noun}s", Format.COUNT),
        Column("median", f"median VaR {focus.column_ahead}", Format.LOSS),
        Column("max", "highest", Format.LOSS),
        Column("breach", "exceptions today", Format.COUNT),
        Column("jump", "jumps today", Format.COUNT),
        Column("rate", "exception rate", Format.FIGURES, _exception_rate),
    ]
    note = (
        f"By {focus.model} at {focus.confidence}. VaR is that of single {focus.noun}s "
        f"{focus.ahead}, and not of the group held together. The rate is over the whole history."
    )
    if focus.absolute_series:
        note += " The median and the highest VaR leave out absolute series."
    return ReportTable(rows, columns, f"By {name}", note, unit=focus.shared_unit or focus.units[0])


def findings(evidence: Evidence) -> Listing:
    note = (
        "An archive holds returns only. panelvar check -o findings.csv sees the prices, and may "
        "find more. Delete the rows that are real, and give the rest to panelvar run as --mask."
    )
    table = finding_table(evidence.findings[:MOST_FINDINGS]).without("until", "kind")
    counts, today = table.rows["kind"].value_counts(), formats.date(evidence.today)
    filters = {
        kind: f"{KINDS[kind][2].capitalize()} ({counts[kind]:,})"
        for kind in KINDS
        if kind in counts
    }
    table, file = replace(table, note=note), f"findings {today}"
    return Listing(table, "findings", filters, "Worst first", 10, file, {"Data until": today})
