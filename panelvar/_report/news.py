"""What changed since yesterday, and what is due."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError
from panelvar._forecast.settings import Settings
from panelvar._panel.labels import day_numbers
from panelvar._portfolio.changes import explain, largest_changes
from panelvar._report import wording
from panelvar._report.evidence import DAYS_AHEAD, Evidence
from panelvar._report.focus import Focus
from panelvar._report.parts import Answer, Cell, Column, Row, Table, named
from panelvar._report.wording import counted
from panelvar._series.announcement_calendar import CALENDAR, rows_of

_MOST_CHANGES, _MOST_ANNOUNCEMENTS = 5, 6
_SMALLEST_CAUSE = 0.02  # of the largest; a smaller one is not worth a reader's time
_CAUSES = {"scale": "volatility"}
_MEANINGS = {
    "calendar": "“Calendar” is an announcement, or the anniversary of a jump.",
    "scenarios": "“Scenarios” are past days that entered or left the model's window.",
}
_TIMINGS = {"before": "before the close", "after": "after the close"}


def changes(evidence: Evidence) -> Answer | None:
    """None for forecasts that say nothing of tomorrow."""
    focus, question = evidence.focus, "What changed since yesterday?"
    if not evidence.assets["ok"].any():
        return None
    risk, details = focus.of_the_lead, []
    try:
        places = largest_changes(risk, _MOST_CHANGES)
    except InputError as error:
        return Answer("changes", question, "That cannot be said.", [wording.sentence(str(error))])
    if not len(places):
        return Answer("changes", question, f"No VaR of {focus.model} changed.")
    chosen = evidence.assets.loc[places]
    try:
        explained = explain(risk.isel(asset=places)).squeeze(["model", "level"]).compute()
    except InputError as error:
        if (
            evidence.today != risk["time"].to_numpy()[-1]
            or (chosen["as_of"] > evidence.today).any()
        ):
            return None
        details.append(f"The causes are not known: {error}.")
        chosen = chosen.assign(before=chosen["limit"], after=chosen["value_at_risk"], causes="")
    else:
        chosen = _with_causes(chosen, explained)
    first = chosen.iloc[0]
    before, after = (wording.loss_with_unit(first["unit"], first[n]) for n in ("before", "after"))
    answer = f"{first['name']}'s VaR {'rose' if first['after'] > first['before'] else 'fell'}"
    if chosen["rankable"].any():
        details.insert(0, f"The largest changes in the one-day {focus.confidence} VaR.")
    if not chosen["rankable"].all():
        details.append("Series in a unit of their own are not ranked, and come in order.")
    table = _changes_table(focus, chosen)
    return Answer("changes", question, f"{answer} from {before} to {after}.", details, table)


def _with_causes(chosen: pd.DataFrame, explained: xr.Dataset) -> pd.DataFrame:
    before, after = (explained[f"{when}_value_at_risk"].to_numpy() for when in ("previous", "next"))
    chosen = chosen.assign(before=before, after=after)
    parts = explained["part"].transpose("asset", "cause").to_pandas()
    records = enumerate(chosen.to_dict("records"))
    return chosen.assign(causes=[_causes(asset, parts.iloc[n]) for n, asset in records])


def _causes(asset: dict[Any, Any], parts: "pd.Series[float]") -> str:
    """The largest first. Parts are stored losses; each takes its share of the change shown."""
    unit, before, after = asset["unit"], asset["before"], asset["after"]
    if not abs(after - before) > 0:
        return ""
    parts = parts * (unit.convert(after) - unit.convert(before)) / (after - before)
    parts = parts[parts.abs() > _SMALLEST_CAUSE * parts.abs().max()]
    texts = []
    for cause, part in parts.sort_values(key=abs, ascending=False).items():
        size = f"{100 * abs(part):.2f}" if unit.is_share else unit.show(abs(part))
        name = _CAUSES.get(str(cause), str(cause).replace("_", " "))
        texts.append(f"{name} {'+' if part > 0 else '−'}{size}")
    return ", ".join(texts)


def _changes_table(focus: Focus, chosen: pd.DataFrame) -> Table:
    columns = [Column(focus.noun.title(), "name"), Column("VaR today"), Column("VaR tomorrow")]
    note = ""
    if (chosen["causes"] != "").any():
        columns.append(Column("Why", "sentence"))
        notes = [text for cause, text in _MEANINGS.items() if cause in " ".join(chosen["causes"])]
        if any(unit.is_share for unit in chosen["unit"]):
            notes.insert(0, "Causes are in percentage points.")
        note = " ".join(notes)
    rows = []
    for asset in chosen.to_dict("records"):
        unit = asset["unit"]
        limits = [wording.loss(unit, asset[when]) for when in ("before", "after")]
        cells: list[Cell | str] = [named(asset["name"])]
        cells += [*(wording.with_own_unit(unit, limit) for limit in limits), asset["causes"]]
        rows.append(Row(cells[: len(columns)]))
    return Table(columns, rows, note)


def announcements(evidence: Evidence) -> Answer | None:
    """None if the run was given no calendar."""
    focus, question = evidence.focus, "Which announcements are coming?"
    if (coming := evidence.coming) is None:
        return None
    if coming.empty:
        answer = f"No announcement is known for the next {DAYS_AHEAD} days."
        return Answer("coming", question, answer, _where_the_calendar_ends(focus))
    coming = coming.merge(evidence.assets, left_on="asset", right_on="name")
    order = pd.Index(evidence.assets["name"]).get_indexer(pd.Index(coming["name"]))
    coming = coming.assign(order=order).sort_values(["date", "order"])
    soonest = coming[coming["date"] == coming["date"].iloc[0]]
    answer = (
        f"{counted(len(coming), 'announcement')} in the next {DAYS_AHEAD} days, "
        f"{len(soonest):,} of them dated {wording.date(soonest['date'].iloc[0])}."
    )
    details = ["The soonest come first, and among them the riskiest."]
    if _uses_announcements(focus):
        details.append(f"{focus.model} allows for each on the day that first trades on it.")
    else:
        details.append(f"The VaR of {focus.model} does not allow for them; that of pooled does.")
    rows = [
        Row(
            [
                named(row["name"]),
                wording.date(row["date"]),
                _TIMINGS.get(row["timing"], "hour unknown"),
                wording.with_own_unit(row["unit"], wording.loss(row["unit"], row["value_at_risk"])),
            ],
        )
        for row in coming.head(_MOST_ANNOUNCEMENTS).to_dict("records")
    ]
    columns = [Column("Asset", "name"), Column("Date", "word"), Column("When", "sentence")]
    rest = len(coming) - len(rows)
    note = f"And {rest:,} more: filter the table of assets to see them." if rest else ""
    table = Table([*columns, Column(f"VaR {focus.column_ahead}")], rows, note)
    return Answer("coming", question, answer, details, table)


def _uses_announcements(focus: Focus) -> bool:
    try:
        return Settings.to_continue(focus.of_the_lead).models[0].uses_announcements
    except InputError:
        return False


def _where_the_calendar_ends(focus: Focus) -> list[str]:
    """A calendar that has run out must not read as a quiet fortnight."""
    texts = focus.daily[CALENDAR].to_numpy().ravel().tolist()
    last = max((row.date for text in texts for row in rows_of(text)), default=None)
    if last is None:
        return ["The calendar has no date for these assets."]
    if last > day_numbers(focus.daily["time"].to_numpy()[-1:])[0]:
        return []
    date = wording.date(np.datetime64(int(last), "D"))
    return [f"The calendar ends on {date}, so it may need newer dates."]
