"""The questions with which the page opens."""

from typing import Any

import numpy as np
import pandas as pd

from panelvar._backtest.sample import hit_probability
from panelvar._backtest.verdict import Decision, Verdict
from panelvar._checks.findings import count_findings
from panelvar._presentation.units import percent
from panelvar._report import findings, news, wording
from panelvar._report.attention import RISKIEST, Attention, reasons_in_words, recent_findings
from panelvar._report.evidence import Evidence
from panelvar._report.focus import Focus
from panelvar._report.parts import Answer, Cell, Column, Row, Table, link_to, named
from panelvar._report.tables import ranking_table
from panelvar._report.wording import counted, sentence

_MOST_EVENTS, _CLOSEST, _MOST_FINDINGS = 6, 5, 4


def answers(evidence: Evidence, attention: Attention) -> list[Answer]:
    possible = [
        _riskiest(evidence),
        _today(evidence, attention),
        news.changes(evidence),
        news.announcements(evidence),
        _trust(evidence),
        _data(evidence, attention),
    ]
    return [answer for answer in possible if answer]


def _riskiest(evidence: Evidence) -> Answer:
    focus, assets = evidence.focus, evidence.assets[evidence.assets["is_leaf"]]
    question, known = f"What is riskiest {focus.ahead}?", assets[assets["ok"]]
    if known.empty:
        why = wording.listed([wording.status_text(s) for s in assets["status"].unique()])
        return Answer("tomorrow", question, f"There is no figure from {focus.model}: {why}.")
    ranked = known[known["rankable"]]
    if ranked.empty:
        answer = "Each series has its own unit, so none is ranked."
        shown = f"{min(len(known), RISKIEST)} of {counted(len(known), 'asset')}"
        details = [f"The {focus.confidence} VaR and ES of {shown}, in the panel's order:"]
    else:
        answer, details = _top_of_ranking(focus, ranked)
        if absolute := len(known) - len(ranked):
            details.append(f"Not ranked, having their own units: {counted(absolute, 'asset')}.")
    if lacking := len(assets) - len(known):
        details.append(f"Not ranked, for want of a figure: {counted(lacking, focus.noun)}.")
    table = _riskiest_table(evidence, (known if ranked.empty else ranked).head(RISKIEST))
    return Answer("tomorrow", question, answer, details, table, (f"All {focus.noun}s", "assets"))


def _top_of_ranking(focus: Focus, ranked: pd.DataFrame) -> tuple[str, list[str]]:
    first = ranked.iloc[0]
    limit, beyond = (
        wording.loss_with_unit(first["unit"], first[name])
        for name in ("value_at_risk", "expected_shortfall")
    )
    rate = percent(hit_probability(focus.level))
    details = [f"The chance of losing more is {rate}, and such a loss averages {beyond} (ES)."]
    if first["quality"]:
        details.append(
            f"That figure is doubtful: {', '.join(wording.mark_texts(first['quality']))}."
        )
    if len(ranked) > RISKIEST:
        median = wording.loss_with_unit(first["unit"], ranked["value_at_risk"].median())
        details.append(f"The median of {counted(len(ranked), focus.noun)} is {median}.")
    return f"{first['name']}, with a {focus.confidence} VaR of {limit}.", details


def _riskiest_table(evidence: Evidence, top: pd.DataFrame) -> Table:
    chances, assets = top["jump_probability"].notna().any(), top.to_dict("records")
    notes = [_note(evidence, asset) for asset in assets]
    ahead = evidence.focus.column_ahead
    columns = [Column(evidence.focus.noun.title(), "name"), Column(f"VaR {ahead}"), Column("ES")]
    if chances:
        columns.append(Column("Jump chance"))
    if any(notes):
        columns.append(Column("Note", "sentence"))
    rows = []
    for asset, note in zip(assets, notes, strict=True):
        unit, limit, bar = asset["unit"], asset["value_at_risk"], 0.0
        if unit.is_share and limit > 0:
            bar = unit.convert(limit) / unit.convert(top["value_at_risk"].max())
        cells: list[Cell | str] = [
            named(asset["name"]),
            Cell(wording.with_own_unit(unit, wording.loss(unit, limit)), bar=bar),
            wording.with_own_unit(unit, wording.loss(unit, asset["expected_shortfall"])),
        ]
        if chances:
            cells.append(wording.share(asset["jump_probability"]))
        if any(notes):
            cells.append(Cell(note, "warn"))
        rows.append(Row(cells))
    return Table(columns, rows)


def _note(evidence: Evidence, asset: dict[Any, Any]) -> str:
    notes = ["doubtful"] if asset["quality"] else []
    if (as_of := wording.date(asset["as_of"])) != wording.date(evidence.today):
        notes.append(f"as of {as_of}")
    return ", ".join(notes)


def _today(evidence: Evidence, attention: Attention) -> Answer:
    focus, assets, groups = evidence.focus, evidence.assets, attention.groups
    question, day = "What jumped or breached today?", wording.date(evidence.today)
    priced = assets["move"].notna()
    judged = int((priced & assets["limit"].notna()).sum())
    if not judged and not groups["jump"]:
        answer = f"Nothing can be said: {focus.model} had no forecast for {day}."
        return Answer("today", question, answer)
    answer = counted(len(groups["breach"]), "breach") if judged else "no VaR to breach"
    if evidence.jump_model:
        answer += f" and {counted(len(groups['jump']), 'jump')}"
    expected = judged * hit_probability(focus.level)
    details = []
    if judged > 1 and assets["is_leaf"].all():
        decimals = 2 if expected < 1 else 1 if expected < 10 else 0
        details.append(
            f"Of {counted(judged, focus.noun)} with a one-day {focus.confidence} VaR, "
            f"{expected:,.{decimals}f} would breach it on an average day."
        )
    details += _how_unusual(evidence)
    if evidence.jump_model is None:
        details.append("No model here looks for jumps.")
    else:
        details.append(wording.JUMP)
    if evidence.jump_model not in (None, focus.model):
        details.append(f"Jumps are as flagged by the model “{evidence.jump_model}”.")
    if unjudged := int(priced.sum()) - judged:
        details.append(f"With a return, but no VaR to breach: {counted(unjudged, focus.noun)}.")
    if silent := int((~priced & ~assets["status"].isin(["ended", "no_data"])).sum()):
        details.append(f"Still without a return for that day: {counted(silent, focus.noun)}.")
    events = list(dict.fromkeys(groups["breach"] + groups["jump"]))
    if not events:
        used = (-assets["move"] / assets["limit"]).dropna().sort_values(ascending=False)
        events = used.index[used > 0][:_CLOSEST].tolist() if judged > 1 else used.index.tolist()
        if events and judged > 1:
            details.append("Closest to their VaR:")
    table = _events_table(evidence, events) if events else None
    more = ("This day in full, and any other", link_to(day=day))
    return Answer("today", question, sentence(f"{answer} on {day}"), details, table, more)


def _how_unusual(evidence: Evidence) -> list[str]:
    judged, hits = (evidence.counts[name].to_numpy() for name in ("judged", "hit"))
    shares = hits[judged > 0] / judged[judged > 0]
    day = evidence.focus.daily["time"].to_numpy() == evidence.today
    today = hits[day].sum() / max(judged[day].sum(), 1)
    if not today or len(shares) < 100 or judged.max() < 2:
        return []
    as_bad = int(np.count_nonzero(shares >= today)) - 1
    return [f"As large a share breached on {as_bad:,} of the {len(shares) - 1:,} days before."]


def _events_table(evidence: Evidence, events: list[int]) -> Table:
    focus, shown = evidence.focus, evidence.assets.loc[events[:_MOST_EVENTS]]
    rows = []
    for asset in shown.to_dict("records"):
        unit = asset["unit"]
        what = ", ".join(name for name in ("breach", "jump") if asset[name])
        cells: list[Cell | str] = [
            named(asset["name"]),
            wording.with_own_unit(unit, wording.move(unit, asset["move"])),
            wording.with_own_unit(unit, wording.loss(unit, asset["limit"])),
            Cell(what, "bad" if asset["breach"] else "warn") if what else "none",
        ]
        rows.append(Row(cells))
    gain = Column(gain_title(focus))
    columns = [Column(focus.noun.title(), "name"), gain, Column("VaR today")]
    columns.append(Column("Event", "sentence"))
    rest = len(events) - len(rows)
    return Table(columns, rows, f"And {rest:,} more." if rest else "")


def gain_title(focus: Focus) -> str:
    if focus.absolute_series:
        return "Gain" if focus.settings.short else "Change"
    return "Return" if focus.units[0].is_share else "P&L"


def _trust(evidence: Evidence) -> Answer:
    focus, assessment = evidence.focus, evidence.assessment
    question = "Which model to trust?" if len(focus.models) > 1 else "Can the model be trusted?"
    verdict = evidence.verdicts[focus.level]
    # That the forecasts look ahead is a notice at the top of the page.
    details = [verdict.reason, *(text for n, text in verdict.caveats.items() if n != "look_ahead")]
    if verdict.contenders and focus.model not in verdict.contenders:
        details.append(f"This page leads with {focus.model}; --model chooses another.")
    if assessment.left_out and len(assessment.left_out) < len(focus.models):
        details.append(f"Not ranked, having no forecast: {wording.listed(assessment.left_out)}.")
    if focus.horizon > 1:
        details.append("This judges the one-day forecasts.")
    table = ranking_table(evidence) if assessment.comparison is not None else None
    answer = _in_short(evidence, verdict)
    return Answer("trust", question, answer, details, table, ("The evidence", "evidence"))


def _in_short(evidence: Evidence, verdict: Verdict) -> str:
    if verdict.decision == Decision.UNDECIDED:
        return "There are too few forecasts to say."
    if verdict.decision == Decision.TIE:
        return f"Too close to call: {wording.listed(verdict.contenders)}."
    if evidence.assessment.comparison is not None:
        doubt = "" if verdict.decision == Decision.TRUST else ", but has faults of its own"
        return f"{verdict.model} is the best, with 95% confidence{doubt}."
    rate = evidence.assessment.summary["hit_rate"].sel(level=verdict.level, model=verdict.model)
    stated = percent(hit_probability(verdict.level))
    return f"{verdict.model} was breached on {rate.item():.2%} of days, against {stated}."


def _data(evidence: Evidence, attention: Attention) -> Answer:
    focus, faults, groups = evidence.focus, evidence.faults, attention.groups
    problems = []
    if faults is not None and len(faults):
        problems.append(f"{counted(len(faults), 'finding')} in the returns")
    if groups["doubtful"]:
        problems.append(counted(len(groups["doubtful"]), "doubtful figure"))
    if groups["none"]:
        problems.append(f"{counted(len(groups['none']), focus.noun)} with no figure")
    details, table = [], None
    if faults is None:
        details.append("P&L is not searched for bad prices: run panelvar check on the price files.")
    elif faults.empty:
        details.append("The returns show no likely split, spike, stale run or long gap.")
    else:
        recent = counted(len(recent_findings(evidence)), "finding")
        details.append(
            f"{count_findings(faults)}. These are not repaired. In the last 250 days, which "
            f"weigh most on tomorrow's figures: {recent}."
        )
        table = _findings_table(first_findings(evidence))
    clean = "No figure is missing or doubtful." if faults is None else "Nothing was found."
    answer = sentence(wording.listed(problems)) if problems else clean
    table = table or _figures_table(evidence, attention)
    more = ("All that was found", "data") if problems else None
    return Answer("faults", "What is wrong with the data?", answer, details, table, more)


def first_findings(evidence: Evidence) -> pd.DataFrame:
    """Those among the answers: the recent before the worst."""
    faults, recent = evidence.faults, recent_findings(evidence)
    assert faults is not None
    first = pd.concat([recent, faults.drop(recent.index)]) if len(recent) else faults
    return first.head(_MOST_FINDINGS)


def _findings_table(first: pd.DataFrame) -> Table:
    rows = [
        Row([*findings.cells_of(found)[:2], f"{found['detail']}. {findings.advice(found)}"])
        for found in first.to_dict("records")
    ]
    columns = [Column("Asset", "name"), Column("Date", "word"), Column("Finding", "sentence")]
    return Table(columns, rows)


def _figures_table(evidence: Evidence, attention: Attention) -> Table | None:
    faults = [(at, why) for why in ("doubtful", "none") for at in attention.groups[why]]
    names, words = evidence.assets["name"], reasons_in_words(evidence, attention)
    rows = [Row([named(names[at]), words[at][why]]) for at, why in faults[:_MOST_FINDINGS]]
    columns = [Column(evidence.focus.noun.title(), "name"), Column("Finding", "sentence")]
    return Table(columns, rows) if rows else None
