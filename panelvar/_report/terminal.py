"""What the commands print. Each function takes a result, and returns text with no final newline."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._backtest.assessment import Assessment
from panelvar._backtest.attribution import ATTRIBUTION
from panelvar._backtest.verdict import verdict_of
from panelvar._errors import InputError, printable, some_of, warn
from panelvar._panel.outputs import HYPOTHETICAL
from panelvar._panel.tree import PARENT, has_hierarchy
from panelvar._portfolio.explaining import largest_changes
from panelvar._report import book, data, formats
from panelvar._report.backtests import (
    asset_backtest_table,
    attribution_table,
    coverage_table,
    ranking_table,
    rejection_table,
)
from panelvar._report.factors import factor_table, leading_portfolio, parts_by_node_table
from panelvar._report.focus import Focus, focus_on
from panelvar._report.stresses import node_table, position_table, scenario_table, stress_remarks
from panelvar._report.tables import ReportTable
from panelvar._report.tomorrow import asset_table, explained_change_table

if TYPE_CHECKING:
    from panelvar._update.outcome import Update

MOST_ASSETS_SHOWN = 12
"""A backtest of more assets than this has no table of each."""

_WIDTH = 100
_MOST_ATTRIBUTIONS = 50
_MOST_CHANGES, _MOST_ROWS_OF_A_NIGHT, _MOST_SUSPECTS = 5, 20, 30
_MOST_FACTORS, _MOST_FACTOR_COLUMNS, _MOST_NODES = 12, 4, 40

_Lines: TypeAlias = list[str]


def tomorrow(risk: xr.Dataset, top: int, *, changes: bool = True) -> str:
    """Tomorrow's figures for the `top` riskiest assets or portfolios, and the largest changes."""
    # Each of these is wanted several times, and so is read once.
    focus = focus_on(risk.assign(risk.drop_dims("time").compute().data_vars))
    blocks = list(_portfolios(focus, top) if focus.is_book else _assets(focus, top))
    return _text([*blocks, _changes(focus, top) if changes else []])


def _assets(focus: Focus, top: int) -> Iterator[_Lines]:
    known = focus.assets[focus.assets["ok"]]
    by = f"{focus.ahead}, by {focus.model} at {focus.confidence}"
    figures = ("name", "as_of", *book.MEASURES, "over:", "jump_probability", "var_by:")
    if len(ranked := known[known["rankable"]]):
        count = f"{min(top, len(ranked))} of {len(ranked):,} assets"
        title = f"Riskiest {by}: {count} (loss as {ranked['unit'].iloc[0].name})"
        yield [title, *asset_table(focus, ranked[:top]).choose(*figures, "marks").lines()]
    if len(others := known[~known["rankable"]]):
        count = f"the first {min(top, len(others))} of {len(others):,}"
        title = f"Absolute changes {by}: {count} (not ranked, since each has its own unit)"
        yield [title, *asset_table(focus, others[:top]).choose(*figures, "unit", "marks").lines()]
    if known.empty:
        yield ["No asset has a forecast for tomorrow."]
    doubts = data.status_table(focus).lines()
    if suspects := data.suspect_table(focus):
        rest = "and {:,} more, which `panelvar export` lists"
        doubts += suspects.head(max(top, _MOST_SUSPECTS), rest).lines()
    yield doubts


def _portfolios(focus: Focus, top: int) -> Iterator[_Lines]:
    portfolios = focus.assets
    if has_hierarchy(focus.daily):
        nodes = book.with_depths(focus, portfolios)
        tree = book.tree_table(focus, nodes).choose("node", *book.TREE_FIGURES, "over:", "notes")
        yield tree.in_whole_money().lines()
        if greeks := book.greeks_by_node(focus, nodes):
            yield greeks.in_whole_money().lines()
        portfolios = nodes[:1]  # the details are the total's
    others = [focus_on(focus.whole, focus.model, focus.level, d) for d in focus.other_horizons]
    for breakdown in book.breakdowns(focus, portfolios[:top], top):
        own = breakdown.portfolio
        risk = f"risk {focus.ahead}, as of {formats.date(own['as_of'])}, in {own['unit'].name}"
        by_model = book.model_table(focus, own["name"])
        yield [f"{own['name']}: {risk}. {breakdown.size}", *by_model.lines()]
        for other in others:
            title = f"{own['name']}: risk {other.ahead}"
            yield [title, *book.model_table(other, own["name"]).lines()]
        if own["expected_shortfall"] > 0:
            yield from (table.lines() for table in breakdown.tables)
            yield breakdown.remarks
    if len(portfolios) > top:
        yield [f"{len(portfolios) - top:,} less risky portfolios are not shown; --top shows more."]
    yield _wrapped(str(focus.risk.attrs.get(HYPOTHETICAL, "")))


def _changes(focus: Focus, top: int) -> _Lines:
    try:
        count = top if focus.is_book else min(top, _MOST_CHANGES)
        largest = largest_changes(focus.leading_one_day, count)
        ranked = largest[[not focus.units[index].is_own for index in largest]]
        if not len(ranked):
            return []
        table = explained_change_table(focus, ranked)
    except InputError as error:  # the job itself is done
        warn(f"the changes in VaR are not explained: {error}")
        return []
    if focus.is_book:
        return table.in_whole_money().lines()
    return replace(table, title=f"{table.title} (causes in points)").lines()


def quality(risk: xr.Dataset) -> str:
    """How many of each model's forecasts bear each quality mark."""
    table = data.mark_table(risk)
    return _text([table.lines() if table else ["No forecast is marked as doubtful."]])


def backtests(
    shown: Assessment, *, whole: Assessment | None = None, every_test: bool = False
) -> str:
    """A backtest's tables, and last its conclusion: that of `whole`, if `shown` is grouped."""
    attribution = []
    if f"{ATTRIBUTION}_zone" in shown.backtests:
        rest = "and {:,} more, in no worse a zone, which -o writes to a file"
        attribution = _explained(attribution_table(shown.backtests).head(_MOST_ATTRIBUTIONS, rest))
        if len(shown.left_out) == shown.summary.sizes["model"]:
            return _text([attribution, ["There is no VaR to test. --var-column names its column."]])
    headline_tests = ("kupiec_rejected", "conditional_coverage_rejected")
    coverage = coverage_table(shown.summary).without(*headline_tests if every_test else ["zones"])
    blocks = [_wrapped(str(shown.summary.attrs.get("look_ahead", ""))), _explained(coverage)]
    if every_test and (rejections := rejection_table(shown)):
        blocks.append(_explained(rejections))
    by_asset = shown.backtests
    if every_test and by_asset.sizes["asset"] <= MOST_ASSETS_SHOWN:
        blocks.append(asset_backtest_table(by_asset).lines())
    blocks.append(attribution)
    if shown.left_out:
        names = some_of(shown.left_out, 20)
        blocks.append(_wrapped(f"Left out of the ranking, having no forecast: {names}."))
    if shown.comparison is not None:
        blocks.append(_explained(ranking_table(shown.comparison).without("confidence_set_pvalue")))
    whole = whole or shown
    # Results with further dimensions have no single conclusion.
    if set(whole.summary["hits"].dims) == {"model", "level"}:
        blocks.append(_wrapped(f"Conclusion: {verdict_of(whole)}"))
    return _text(blocks)


def limits(uses: pd.DataFrame) -> str:
    """The result of `check_limits`, with the most used limit first."""
    table = book.limit_table(uses)
    lines, new = table.in_whole_money().lines(), table.rows.query("newly_in_breach")
    if names := [f"{own['node']} ({book.limited_figure(own)})" for own in new.to_dict("records")]:
        lines.append(f"Newly in breach, or not known to have been before: {some_of(names, 20)}")
    return _text([lines])


def stresses(result: xr.Dataset, top: int) -> str:
    """The result of `stress_test`, for the `top` portfolios that lose most."""
    is_tree = has_hierarchy(result)
    roots = np.flatnonzero(result[PARENT] == "") if is_tree else np.arange(result.sizes["asset"])
    roots = roots[np.argsort(result["pnl"].min("scenario").to_numpy()[roots], kind="stable")]
    # Of the periods that were sought, the details are of each length's worst.
    is_runner_up = (result["kind"] == "worst") & ~result["scenario"].str.startswith("worst")
    detailed, tables = result.isel(scenario=~is_runner_up.to_numpy()), []
    for root in roots[:top]:
        tables.append(scenario_table(result.isel(asset=[root])).without("what"))
        if is_tree:
            tables.append(node_table(detailed))
        tables.append(position_table(detailed, root, top))
    blocks = [table.in_whole_money().lines() for table in tables]
    if len(roots) > top:
        blocks.append([f"{len(roots) - top:,} portfolios that lose less are not shown; see --top."])
    return _text([*blocks, list(stress_remarks(result))])


def factors(result: xr.Dataset, top: int) -> str:
    """The result of `factor_risk`: one portfolio in full, and each one's parts of ES."""
    tables = [factor_table(result, leading_portfolio(result), max(top, _MOST_FACTORS))]
    if result.sizes["asset"] > 1:
        tables.append(parts_by_node_table(result, _MOST_FACTOR_COLUMNS).head(max(top, _MOST_NODES)))
    return _text(table.lines() for table in tables)


def what_if(change: xr.Dataset, top: int) -> str:
    """The result of `what_if`: the risk before and after, and the `top` trades that save most."""
    rest = "{:,} trades that save less are not shown; --top shows more."
    tables = [book.what_if_table(change), book.trade_table(change).head(top, rest)]
    return _text(table.in_whole_money().lines() for table in tables)


def night(done: "Update", archive: str, *, restate: bool, on_suspect: str) -> str:
    """What an update added to `archive`, and what it held back, suspected or left unused."""
    from panelvar._update.outcome import REASONS  # no other command needs the nightly job

    account = [f"Nothing was added, and {archive} is unchanged."]
    if done.changed:
        dates = some_of([formats.date(date) for date in done.dates], 3) or "none"
        account = [f"Added {done.returns:,} returns to {archive}. New dates: {dates}"]
    renamed = [f"{old} to {new}" for old, new in done.renamed.items()]
    lists = {"New listings": done.listed, "Renamed": renamed, "Not on the last date": done.absent}
    account += [f"{title}: {some_of(names, 10)}" for title, names in lists.items() if names]
    if done.announcements:
        account.append(f"Announcements added or withdrawn: {done.announcements:,}")
    if done.listed and done.absent:
        account.append("If one of these was renamed, roll back, and give its new_name in --events.")

    held_back = (
        "Held back, since the prices do not reach back to their last archived day; update again "
        "with a longer file"
    )
    fate = "committed, and marked suspect_move"
    if on_suspect == "hold":
        fate = "their assets are held back; --on-suspect mark commits them"
    applied = "applied" if restate else "not applied; --restate applies them"
    found = {
        held_back: done.held_back,
        f"Suspect moves ({fate})": done.suspects.drop(columns="held"),
        **{
            f"Unused rows ({REASONS[str(reason)]})": rows.drop(columns="reason")
            for reason, rows in done.unused.groupby("reason")
        },
        f"Returns that the new file restates ({applied})": done.restatements,
        f"Inputs that the new file restates ({applied})": done.restated_inputs,
    }
    tables = [data.night_table(rows, title) for title, rows in found.items() if len(rows)]
    rest = "and {:,} more, which --findings writes to a file"
    return _text([account, *(table.head(_MOST_ROWS_OF_A_NIGHT, rest).lines() for table in tables)])


def commits(table: pd.DataFrame) -> str:
    """An archive's commits, as `history` and `rollback` return them."""
    return _text([data.commit_table(table).lines()])


def _explained(table: ReportTable) -> _Lines:
    """Give a table with its legend, which most tables in the terminal go without."""
    return [*table.lines(), *_wrapped(table.legend)]


def _wrapped(text: str) -> _Lines:
    return textwrap.wrap(printable(text), _WIDTH, break_on_hyphens=False)


def _text(blocks: Iterable[_Lines]) -> str:
    """Join blocks of lines, with an empty one between. No name in them can steer the terminal."""
    return "\n\n".join("\n".join(map(printable, lines)) for lines in blocks if lines)
