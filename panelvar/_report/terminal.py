"""What the commands print. Each function takes a result, and returns text with no final newline."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._backtest.assessment import Assessment
from panelvar._backtest.attribution import ATTRIBUTION
from panelvar._backtest.verdict import verdict_of
from panelvar._errors import InputError, printable, some_of, warn
from panelvar._panel.outputs import HYPOTHETICAL
from panelvar._panel.tree import PARENT, has_hierarchy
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
from panelvar._report.stresses import (
    node_table,
    position_table,
    scenario_table,
    stress_remarks,
    without_runners_up,
)
from panelvar._report.tables import ReportTable
from panelvar._report.tomorrow import asset_table, explained_change_table
from panelvar._types import Ints

MOST_ASSETS_SHOWN = 12
"""A backtest of more assets than this has no table of each."""

WIDTH = 100
_MOST_ATTRIBUTIONS = 50
_MOST_CHANGES, _MOST_ROWS_OF_A_NIGHT, _MOST_SUSPECTS = 5, 20, 30
_MOST_FACTORS, _MOST_FACTOR_COLUMNS, _MOST_NODES = 12, 4, 40

Lines: TypeAlias = list[str]


def tomorrow(risk: xr.Dataset, top: int, *, changes: bool = True) -> str:
    """Tomorrow's figures for the `top` riskiest assets or portfolios, and the largest changes."""
    focus = focus_on(risk)
    blocks = list(_portfolios(focus, top) if focus.is_book else riskiest(focus, top))
    if not focus.is_book:
        blocks.append(_statuses(focus, top))
    if changes and (table := changes_in(focus, top if focus.is_book else min(top, _MOST_CHANGES))):
        blocks.append(table.lines())
    return joined(blocks)


def riskiest(focus: Focus, top: int) -> Iterator[Lines]:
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


def _statuses(focus: Focus, top: int) -> Lines:
    doubts = data.status_table(focus).lines()
    if suspects := data.suspect_table(focus):
        rest = "and {:,} more, which `panelvar export` lists"
        doubts += suspects.head(max(top, _MOST_SUSPECTS), rest).lines()
    return doubts


def _portfolios(focus: Focus, top: int) -> Iterator[Lines]:
    portfolios = focus.assets
    if has_hierarchy(focus.daily):
        nodes = book.with_depths(focus, portfolios)
        tree = book.tree_table(focus, nodes).choose("node", *book.TREE_FIGURES, "over:", "notes")
        yield tree.lines()
        if greeks := book.greeks_by_node(focus, nodes):
            yield greeks.lines()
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
    yield wrapped(str(focus.risk.attrs.get(HYPOTHETICAL, "")))


def changes_in(focus: Focus, chosen: int | Ints) -> ReportTable | None:
    """Explain so many of the largest changes in VaR, or those of the assets at these indices."""
    try:
        if isinstance(chosen, int):
            largest = focus.largest_changes(chosen)
            chosen = largest[[not focus.units[index].is_own for index in largest]]
        if not len(chosen):
            return None
        table = explained_change_table(focus, chosen)
    except InputError as error:  # the job itself is done
        warn(f"the changes in VaR are not explained: {error}")
        return None
    if focus.is_book:
        return replace(table, unit=focus.units[0])
    return replace(table, title=f"{table.title} (causes in points)")


def quality(risk: xr.Dataset) -> str:
    """How many of each model's forecasts bear each quality mark."""
    table = data.mark_table(risk)
    return joined([table.lines() if table else ["No forecast is marked as doubtful."]])


def backtests(
    shown: Assessment, *, whole: Assessment | None = None, every_test: bool = False
) -> str:
    """A backtest's tables, and last its conclusion: that of `whole`, if `shown` is grouped."""
    attribution = []
    if f"{ATTRIBUTION}_zone" in shown.backtests:
        rest = "and {:,} more, in no worse a zone, which -o writes to a file"
        attribution = _explained(attribution_table(shown.backtests).head(_MOST_ATTRIBUTIONS, rest))
        if len(shown.left_out) == shown.summary.sizes["model"]:
            return joined(
                [attribution, ["There is no VaR to test. --var-column names its column."]]
            )
    headline_tests = ("kupiec_rejected", "conditional_coverage_rejected")
    coverage = coverage_table(shown.summary).without(*headline_tests if every_test else ["zones"])
    blocks = [wrapped(str(shown.summary.attrs.get("look_ahead", ""))), _explained(coverage)]
    if every_test and (rejections := rejection_table(shown)):
        blocks.append(_explained(rejections))
    by_asset = shown.backtests
    if every_test and by_asset.sizes["asset"] <= MOST_ASSETS_SHOWN:
        blocks.append(asset_backtest_table(by_asset).lines())
    blocks.append(attribution)
    if shown.left_out:
        names = some_of(shown.left_out, 20)
        blocks.append(wrapped(f"Left out of the ranking, having no forecast: {names}."))
    if shown.comparison is not None:
        blocks.append(_explained(ranking_table(shown.comparison).without("confidence_set_pvalue")))
    whole = whole or shown
    # Results with further dimensions have no single conclusion.
    if set(whole.summary["hits"].dims) == {"model", "level"}:
        blocks.append(wrapped(f"Conclusion: {verdict_of(whole)}"))
    return joined(blocks)


def stresses(result: xr.Dataset, top: int) -> str:
    """The result of `stress_test`, for the `top` portfolios that lose most."""
    is_tree = has_hierarchy(result)
    roots = np.flatnonzero(result[PARENT] == "") if is_tree else np.arange(result.sizes["asset"])
    roots = roots[np.argsort(result["pnl"].min("scenario").to_numpy()[roots], kind="stable")]
    detailed, tables = without_runners_up(result), []
    for root in roots[:top]:
        tables.append(scenario_table(result.isel(asset=[root])).without("what"))
        if is_tree:
            tables.append(node_table(detailed))
        tables.append(position_table(detailed, root, top))
    blocks = [table.lines() for table in tables]
    if len(roots) > top:
        blocks.append([f"{len(roots) - top:,} portfolios that lose less are not shown; see --top."])
    return joined([*blocks, list(stress_remarks(result))])


def factors(result: xr.Dataset, top: int) -> str:
    """The result of `factor_risk`: one portfolio in full, and each one's parts of ES."""
    tables = [factor_table(result, leading_portfolio(result), max(top, _MOST_FACTORS))]
    if result.sizes["asset"] > 1:
        tables.append(parts_by_node_table(result, _MOST_FACTOR_COLUMNS).head(max(top, _MOST_NODES)))
    return joined(table.lines() for table in tables)


def what_if(change: xr.Dataset, top: int) -> str:
    """The result of `what_if`: the risk before and after, and the `top` trades that save most."""
    rest = "{:,} trades that save less are not shown; --top shows more."
    tables = [book.what_if_table(change), book.trade_table(change).head(top, rest)]
    return joined(table.lines() for table in tables)


def findings(table: pd.DataFrame) -> str:
    """The `findings` of an update, with a table for each kind."""
    rest, blocks = "and {:,} more, which --findings writes to a file", []
    for kind, rows in table.groupby("finding", sort=False):
        found = data.night_table(rows.drop(columns="finding").dropna(axis=1, how="all"), str(kind))
        blocks.append(found.head(_MOST_ROWS_OF_A_NIGHT, rest).lines())
    return joined(blocks)


def commits(table: pd.DataFrame) -> str:
    """An archive's commits, as `history` and `rollback` return them."""
    return joined([data.commit_table(table).lines()])


def _explained(table: ReportTable) -> Lines:
    """Give a table with its legend, which most tables in the terminal go without."""
    return [*table.lines(), *wrapped(table.legend)]


def wrapped(text: str, indent: str = "") -> Lines:
    """Break a text into lines, of which the later ones have the `indent`."""
    return textwrap.wrap(printable(text), WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def joined(blocks: Iterable[Lines]) -> str:
    """Join blocks of lines, with an empty one between. No name in them can steer the terminal."""
    return "\n\n".join("\n".join(map(printable, lines)) for lines in blocks if lines)
