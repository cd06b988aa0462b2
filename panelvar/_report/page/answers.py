"""The questions with which the page opens, and their answers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._backtest.sample import hit_probability
from panelvar._backtest.verdict import Decision, Verdict
from panelvar._checks.findings import count_findings
from panelvar._errors import InputError, listed, some_of
from panelvar._panel.labels import day_numbers
from panelvar._panel.outcomes import horizon_words
from panelvar._panel.outputs import NOTES
from panelvar._panel.tree import has_hierarchy
from panelvar._portfolio.limits import WARNING, WITHIN
from panelvar._presentation.units import percent
from panelvar._report import book, formats
from panelvar._report import factors as by_factor
from panelvar._report.attention import EVENTS, RISKIEST, breaches_by_node, closest_to_var
from panelvar._report.backtests import ranking_table
from panelvar._report.findings import ADVICE, finding_table
from panelvar._report.focus import Focus
from panelvar._report.formats import counted, with_unit
from panelvar._report.page.evidence import DAYS_AHEAD, Evidence
from panelvar._report.page.nodes import limit_table, stress_table
from panelvar._report.tables import Cell, Column, Format, ReportTable, RowValues
from panelvar._report.tomorrow import asset_table, change_table, explained_change_table, outlook
from panelvar._series.announcement_calendar import CALENDAR, rows_of

FIRST_FINDINGS = 4
_MOST_EVENTS, _CLOSEST, _MOST_CHANGES, _MOST_ANNOUNCEMENTS = 6, 5, 5, 6
_MOST_NODES, _MOST_STRESSES, _MOST_STRESSED_NODES = 40, 20, 4
_MOST_FACTORS, _MOST_FACTOR_COLUMNS = 15, 5
_MOST_NAMED = 3
_TIMINGS = {"before": "before the close", "after": "after the close"}
_PINBALL = (
    "The pinball loss charges a model a little on each day that its VaR was higher than needed, "
    "and much for the part of a loss that went beyond it."
)


@dataclass(frozen=True)
class Answer:
    """One box at the top of the page. `more` is the text and the target of a link under it."""

    anchor: str
    question: str
    answer: str
    details: Sequence[str] = ()
    table: ReportTable | None = None
    more: tuple[str, str] | None = None
    second_table: ReportTable | None = None


def answers(evidence: Evidence) -> list[Answer]:
    """Answer the questions that any result raises, where there is something to say."""
    questions = (_riskiest, _today, _changes, _announcements, _trust, _data)
    return [answer for question in questions if (answer := question(evidence))]


def in_brief(answered: Sequence[Answer], focus: Focus) -> list[Answer]:
    """Pick the answers that must be on the first screen, though their boxes are further down."""
    anchors = ("limits", "today", "trust", "faults") if focus.is_book else ("trust", "faults")
    return [answer for answer in answered if answer.anchor in anchors]


def book_answers(
    evidence: Evidence,
    stresses: xr.Dataset | None,
    factors: xr.Dataset | None,
) -> Iterator[Answer]:
    """Answer the questions with which a book's page leads."""
    if has_hierarchy(evidence.focus.daily):
        upper = book.by_level(evidence.focus, evidence.assets)[:_MOST_NODES].sort_index()
        yield _tree(evidence, upper)
    if evidence.limits is not None:
        yield _limits(evidence.limits)
    if stresses is not None:
        yield _stresses(evidence, stresses)
    if has_hierarchy(evidence.focus.daily):
        yield from _greeks(evidence, upper)
    if factors is not None:
        yield _factors(evidence, factors)


def _riskiest(evidence: Evidence) -> Answer:
    focus, assets = evidence.focus, evidence.assets[evidence.assets["is_leaf"]]
    question, known = f"What is riskiest {focus.ahead}?", assets[assets["ok"]]
    if known.empty:
        why = listed([formats.status_text(status) for status in assets["status"].unique()])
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
    top = (known if ranked.empty else ranked)[:RISKIEST]
    bars = partial(_with_bar, highest=top["value_at_risk"].max())
    caution = partial(_caution, today=formats.date(evidence.today))
    # The box has room for one more figure. The table of assets has them all.
    table = asset_table(focus, top)
    further = table.choose("over:", "jump_probability").columns[0]
    table = table.choose(
        "name",
        Column("bars", f"VaR {focus.column_ahead}", Format.LOSS, bars),
        *("expected_shortfall", further),
        Column("note", "note", Format.SENTENCE, caution, optional=True),
    )
    return Answer("tomorrow", question, answer, details, table, (f"All {focus.noun}s", "assets"))


def _top_of_ranking(focus: Focus, ranked: pd.DataFrame) -> tuple[str, list[str]]:
    first, rate = ranked.iloc[0], percent(hit_probability(focus.level))
    var, shortfall = (with_unit(first["unit"], first[name]) for name in book.MEASURES)
    details = [f"The chance of losing more is {rate}, and such a loss averages {shortfall} (ES)."]
    if marks := formats.mark_texts(first["quality"], first["suspect_move"]):
        details.append(f"That figure is doubtful: {', '.join(marks)}.")
    if len(ranked) > RISKIEST:
        median = with_unit(first["unit"], ranked["value_at_risk"].median())
        details.append(f"The median of {counted(len(ranked), focus.noun)} is {median}.")
    return f"{first['name']}, with a {focus.confidence} VaR of {var}.", details


def _with_bar(asset: RowValues, highest: float) -> Cell | float:
    unit, var = asset["unit"], float(asset["value_at_risk"])
    if unit.is_share and var > 0:
        return Cell(unit.show(var), bar=unit.convert(var) / unit.convert(highest))
    return var


def _caution(asset: RowValues, today: str) -> Cell:
    notes = ["doubtful"] if asset["quality"] else []
    if (as_of := formats.date(asset["as_of"])) != today:
        notes.append(f"as of {as_of}")
    return Cell(", ".join(notes), "warn")


def _today(evidence: Evidence) -> Answer:
    focus, assets, groups = evidence.focus, evidence.assets, evidence.attention.groups
    question = f"What {'jumped or ' if evidence.jump_model else ''}exceeded its VaR today?"
    day = formats.date(evidence.today)
    priced = assets["move"].notna()
    judged = int((priced & assets["todays_var"].notna()).sum())
    if not judged and not groups["jump"]:
        answer = f"Nothing can be said: {focus.model} had no forecast for {day}."
        return Answer("today", question, answer)
    answer = counted(len(groups["breach"]), "exception") if judged else "no VaR to exceed"
    details = ["An exception is a loss beyond VaR."]
    if focus.daily_horizon > 1:
        details = [f"An exception is a loss {focus.lately} beyond the VaR made before them."]
    if judged > 1 and assets["is_leaf"].all():
        expected = judged * hit_probability(focus.level)
        decimals = 2 if expected < 1 else 1 if expected < 10 else 0
        details.append(
            f"Of {counted(judged, focus.noun)} with a {horizon_words(focus.daily_horizon)} "
            f"{focus.confidence} VaR, "
            f"{expected:,.{decimals}f} would exceed it on an average day."
        )
    details += _how_unusual(evidence.days, day)
    if evidence.jump_model is None:
        details.append("No model here looks for jumps.")
    else:
        answer += f" and {counted(len(groups['jump']), 'jump')}"
        details.append("A jump is a move too large for the asset's recent volatility to explain.")
        if evidence.jump_model != focus.model:
            details.append(f"Jumps are as flagged by the model “{evidence.jump_model}”.")
    if unjudged := int(priced.sum()) - judged:
        details.append(f"With a return, but no VaR to exceed: {counted(unjudged, focus.noun)}.")
    if silent := int((~priced & ~assets["status"].isin(["ended", "no_data"])).sum()):
        details.append(f"Still without a return for that day: {counted(silent, focus.noun)}.")

    events = assets.loc[list(dict.fromkeys(groups["breach"] + groups["jump"]))]
    if events.empty:
        events = closest_to_var(assets)
        if judged > 1:
            events = events[events["move"] < 0][:_CLOSEST]
            details += ["Closest to their VaR:"] if len(events) else []
    event = Column("event", "event", Format.SENTENCE, _event)
    table = asset_table(focus, events).choose("name", "move", "todays_var", event)
    answer = formats.capitalized(f"{answer} on {day}.")
    if focus.is_book and groups["breach"] and len(assets) > 1:
        answer = f"{answer[:-1]}: {some_of(events['name'].tolist(), _MOST_NAMED)}."
    more = ("This day in full, or any day or period", formats.link_to(day=evidence.last_judged))
    return Answer("today", question, answer, details, table.head(_MOST_EVENTS), more)


def _how_unusual(days: pd.DataFrame, today: str) -> list[str]:
    days = days[days["judged"] > 0]
    shares = days["hit"] / days["judged"]
    todays_share = shares[days["date"] == today].sum()
    if not todays_share or len(days) < 100 or days["judged"].max() < 2:
        return []
    as_bad = int((shares >= todays_share).sum()) - 1
    return [f"As large a share had one on {as_bad:,} of the {len(days) - 1:,} days before."]


def _event(asset: RowValues) -> Cell:
    what = ", ".join(word for key, word in EVENTS.items() if asset[key])
    return Cell(what, "bad" if asset["breach"] else "warn") if what else Cell("none")


def _changes(evidence: Evidence) -> Answer | None:
    focus, question, details = evidence.focus, "What changed since yesterday?", []
    if not evidence.assets["ok"].any():
        return None
    try:
        largest = focus.largest_changes(_MOST_CHANGES)
    except InputError as error:
        reason = formats.capitalized(f"{error}.")
        return Answer("changes", question, "That cannot be said.", [reason])
    if not len(largest):
        return Answer("changes", question, f"No VaR of {focus.model} changed.")
    rows = evidence.assets.loc[largest]
    if rows["rankable"].any():
        details.append(f"The largest changes in the one-day {focus.confidence} VaR.")
    try:
        table = explained_change_table(focus, largest).choose("name", "before", "after", "why")
    except InputError as error:
        is_cut = (rows["as_of"] > evidence.today).any()
        if is_cut or focus.horizon > 1 or evidence.today != focus.daily["time"].to_numpy()[-1]:
            return None
        details.append(f"The causes are not known: {error}.")
        table = change_table(
            focus, rows.assign(before=rows["todays_var"], after=rows["value_at_risk"])
        )
    if not rows["rankable"].all():
        details.append("Series in a unit of their own are not ranked, and come in order.")
    first = table.rows.iloc[0]
    before, after = (with_unit(first["unit"], first[when]) for when in ("before", "after"))
    moved = "rose" if first["after"] > first["before"] else "fell"
    answer = f"{first['name']}'s VaR {moved} from {before} to {after}."
    return Answer("changes", question, answer, details, table)


def _announcements(evidence: Evidence) -> Answer | None:
    focus, question = evidence.focus, "Which announcements are coming?"
    if (coming := evidence.coming) is None:
        return None
    if coming.empty:
        answer = f"No announcement is known for the next {DAYS_AHEAD} days."
        return Answer("coming", question, answer, _where_the_calendar_ends(focus))
    rows = evidence.assets.merge(coming, left_on="name", right_on="asset")
    rows = rows.sort_values("date", kind="stable")
    soonest = rows["date"].iloc[0]
    answer = (
        f"{counted(len(rows), 'announcement')} in the next {DAYS_AHEAD} days, "
        f"{(rows['date'] == soonest).sum():,} of them dated {formats.date(soonest)}."
    )
    details = ["The soonest come first, and among them the riskiest."]
    if focus.uses_announcements:
        details.append(f"{focus.model} allows for each on the day that first trades on it.")
    else:
        details.append(f"The VaR of {focus.model} does not allow for them; that of pooled does.")
    rows["when"] = [_TIMINGS.get(timing, "hour unknown") for timing in rows["timing"]]
    dates = Column("date", "date", Format.DATE), Column("when", "when", Format.SENTENCE)
    table = asset_table(focus, rows).choose("name", *dates, "value_at_risk")
    rest = "And {:,} more: filter the table of assets to see them."
    return Answer("coming", question, answer, details, table.head(_MOST_ANNOUNCEMENTS, rest))


def _where_the_calendar_ends(focus: Focus) -> list[str]:
    """Say so if the calendar has run out, which must not read as a quiet fortnight."""
    texts = focus.daily[CALENDAR].to_numpy().ravel().tolist()
    last = max((row.date for text in texts for row in rows_of(text)), default=None)
    if last is None:
        return ["The calendar has no date for these assets."]
    if last > day_numbers(focus.daily["time"].to_numpy()[-1:])[0]:
        return []
    date = formats.date(np.datetime64(int(last), "D"))
    return [f"The calendar ends on {date}, so it may need newer dates."]


def _trust(evidence: Evidence) -> Answer:
    focus, assessment = evidence.focus, evidence.assessment
    question = "Which model to trust?" if len(focus.models) > 1 else "Can the model be trusted?"
    verdict = evidence.verdicts[focus.level]
    # That the forecasts look ahead is a notice at the top of the page.
    details = [verdict.reason, *([verdict.total.reason] if verdict.total else [])]
    details += [text for name, text in verdict.caveats.items() if name not in NOTES]
    if verdict.contenders and focus.model not in verdict.contenders:
        details.append(f"This page leads with {focus.model}; --model chooses another.")
    if assessment.left_out and len(assessment.left_out) < len(focus.models):
        details.append(f"Not ranked, having no forecast: {listed(assessment.left_out)}.")
    if focus.horizon > 1 or focus.other_horizons:
        details.append(f"This judges the {horizon_words(focus.daily_horizon)} forecasts.")
    rates, table = assessment.summary["hit_rate"].sel(level=focus.level).to_series(), None
    if evidence.ranking is not None:
        table = ranking_table(evidence.ranking.sel(level=[focus.level]), focus.noun)
        rows = table.rows.join(rates, on="model").sort_values("pooled_score_ratio", kind="stable")
        rate = Column("hit_rate", "exception rate", Format.RATE)
        table = replace(table, rows=rows, note=_PINBALL)
        table = table.choose("model", "standing", rate, "pooled_score_ratio")
    answer = _in_short(verdict, rates, is_ranked=table is not None)
    return Answer("trust", question, answer, details, table, ("The evidence", "evidence"))


def _in_short(verdict: Verdict, rates: "pd.Series[float]", is_ranked: bool) -> str:
    if verdict.decision == Decision.UNDECIDED:
        return "There are too few forecasts to say."
    if verdict.decision == Decision.TIE:
        return f"Too close to call: {listed(verdict.contenders)}."
    if is_ranked:
        doubt = "" if verdict.decision == Decision.TRUST else ", but has faults of its own"
        return f"{verdict.model} is the best, with 95% confidence{doubt}."
    rate, stated = rates[str(verdict.model)], percent(hit_probability(verdict.level))
    return f"{verdict.model} was exceeded on {rate:.2%} of days, against {stated}."


def _data(evidence: Evidence) -> Answer:
    focus, attention = evidence.focus, evidence.attention
    faults, groups = attention.faults, attention.groups
    problems = []
    if len(faults):
        problems.append(f"{counted(len(faults), 'finding')} in the returns")
    if groups["doubtful"]:
        problems.append(counted(len(groups["doubtful"]), "doubtful figure"))
    if groups["none"]:
        problems.append(f"{counted(len(groups['none']), focus.noun)} with no figure")
    if proxied := book.proxied_positions(focus.leading):
        problems.append(f"a proxy for {some_of(proxied, _MOST_NAMED)}")
    if len(faults):
        detail = (
            f"{count_findings(faults)}. These are not repaired. In the last 250 days, which "
            f"weigh most on tomorrow's figures: {counted(attention.recent_faults, 'finding')}."
        )
        advised = Column("advised", "finding", Format.SENTENCE, _with_advice)
        table = finding_table(faults[:FIRST_FINDINGS]).choose("name", "date", advised)
    else:
        detail = "P&L is not searched for bad prices: run panelvar check on the price files."
        if evidence.is_checked:
            detail = "The returns show no likely split, spike, stale run or long gap."
        first = [(i, why) for why in ("doubtful", "none") for i in groups[why]][:FIRST_FINDINGS]
        rows = evidence.assets.loc[[index for index, _ in first]]
        rows = rows.assign(finding=[attention.reasons[index][why] for index, why in first])
        table = asset_table(focus, rows).choose(
            "name", Column("finding", "finding", Format.SENTENCE)
        )
    answer = "Nothing was found." if evidence.is_checked else "No figure is missing or doubtful."
    more = None
    if problems:
        answer, more = formats.capitalized(f"{listed(problems)}."), ("All that was found", "data")
    return Answer("faults", "What is wrong with the data?", answer, [detail], table, more)


def _with_advice(finding: RowValues) -> str:
    return f"{finding['detail']}. {ADVICE[finding['kind']]}"


def _tree(evidence: Evidence, shown: pd.DataFrame) -> Answer:
    focus = evidence.focus
    states = dict.fromkeys(_near_a_limit(evidence.limits), Cell(WARNING, "warn"))
    for index in evidence.attention.groups["limit"]:
        states[evidence.assets["name"][index]] = Cell("breach", "bad")
    limits = Column("limits", "limits", Format.WORD, lambda n: states.get(n["name"]), optional=True)
    move = Column("move", f"P&L {focus.lately}", Format.GAIN, _marked_move)
    table = book.tree_table(focus, shown)
    table = table.choose("node", limits, *book.TREE_FIGURES, "over:", "todays_var", move)
    rest = "Click a node to see all of it."
    if deeper := len(evidence.assets) - len(shown):
        rest += f" The table of portfolios has {counted(deeper, 'more node')}."
    top = shown.iloc[0].to_dict()
    figures = outlook(focus, top) or f"no figure, {formats.status_text(top['status'])}"
    question, answer = "How does the book's risk add up?", f"{top['name']}: {figures}."
    return Answer("tree", question, answer, (), replace(table, rest=rest, unit=None))


def _greeks(evidence: Evidence, shown: pd.DataFrame) -> Iterator[Answer]:
    if greeks := book.greeks_by_node(evidence.focus, shown):
        top = greeks.rows.iloc[0]
        delta, vega = (formats.with_unit(top["unit"], top[name]) for name in ("delta", "vega"))
        answer = f"{top['name']}: a delta of {delta}, and a vega of {vega}."
        yield Answer("greeks", "What are its Greeks?", answer, (), greeks)


def _marked_move(node: RowValues) -> Cell:
    move = formats.gain(node["unit"], node["move"])
    return Cell(f"{move} exception", "bad") if node["breach"] else Cell(move)


def _near_a_limit(limits: pd.DataFrame | None) -> list[str]:
    return [] if limits is None else list(limits["node"][limits["status"] == WARNING].unique())


def _limits(limits: pd.DataFrame) -> Answer:
    breaches, new = int(limits["in_breach"].sum()), int(limits["newly_in_breach"].sum())
    answer = f"Yes, {counted(len(limits), 'limit')} checked."
    if breaches:
        count = f"{breaches:,} of {counted(len(limits), 'limit')} in breach ({new or 'none'} new)"
        answer = f"No: {count}, at {some_of(list(breaches_by_node(limits)), _MOST_NAMED)}."
    if warned := _near_a_limit(limits):
        answer += f" Close to a limit: {some_of(warned, _MOST_NAMED)}."
    shown = max((limits["status"] != WITHIN).sum(), _MOST_NODES)
    table = limit_table(limits).head(shown, "And {:,} more, all within their limits.")
    return Answer("limits", "Are we within limits?", answer, (), table)


def _stresses(evidence: Evidence, stresses: xr.Dataset) -> Answer:
    nodes = book.with_depths(evidence.focus, evidence.assets).sort_values("depth", kind="stable")
    shown = nodes[:_MOST_STRESSED_NODES]
    stresses, roots = stresses.isel(asset=shown.index.to_numpy()), (shown["depth"] == 0).sum()
    table = stress_table(stresses, roots)
    if len(nodes) > len(shown) or len(table.rows) > _MOST_STRESSES:
        table = replace(
            table, note=f"{table.note} Each portfolio's own view has all its scenarios."
        )
    scenario = table.rows["scenario"].iloc[0]
    worst = stresses["pnl"].sel(scenario=scenario).to_series()[:roots]
    answer = "No scenario makes a loss." if worst.notna().any() else "No scenario has a figure."
    if worst.min() < 0:
        loss = with_unit(evidence.focus.unit_of(worst.idxmin()), -worst.min())
        answer = f"{worst.idxmin()} would lose {loss} in “{scenario}”."
    return Answer("stresses", "How bad could it get?", answer, (), table.head(_MOST_STRESSES))


def _factors(evidence: Evidence, factors: xr.Dataset) -> Answer:
    question, index = "Which factors drive the risk?", by_factor.leading_portfolio(factors)
    own, figure = factors.isel(asset=index), by_factor.figure_split(factors)
    name, shortfall = own["asset"].item(), float(own["expected_shortfall"])
    if not shortfall > 0:
        return Answer("factors", question, f"{name} has no {figure}.")
    shares = own["contribution"].to_series() / shortfall
    answer = f"{name}: the largest part is {shares.idxmax()}, with {shares.max():.0%} of ES."
    details = [f"The {figure}, is {with_unit(evidence.focus.unit_of(name), shortfall)}."]
    chart = by_factor.with_bars(by_factor.factor_table(factors, index, _MOST_FACTORS))
    nodes = None
    if factors.sizes["asset"] > 1:
        nodes = by_factor.parts_by_node_table(factors, _MOST_FACTOR_COLUMNS).head(_MOST_NODES)
    return Answer("factors", question, answer, details, chart, second_table=nodes)
