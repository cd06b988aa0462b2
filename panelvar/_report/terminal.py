"""What the commands print. Each function takes a result, and returns text with no final newline."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from panelvar._backtest.assessment import Assessment
from panelvar._report.printed import data, trades, verdict
from panelvar._report.printed.book_changes import book_changes_text
from panelvar._report.printed.books import books_text
from panelvar._report.printed.changes import changes_text
from panelvar._report.printed.limits import limits_text
from panelvar._report.printed.outlook import assets_text, quality_text
from panelvar._report.printed.stresses import stresses_text

if TYPE_CHECKING:
    from panelvar._update.outcome import Update

MOST_ASSETS_SHOWN = verdict.MOST_ASSETS_SHOWN


def tomorrow(risk: xr.Dataset, top: int, *, changes: bool = True) -> str:
    """Tomorrow's figures for the `top` riskiest assets or portfolios, and the largest changes."""
    if "position" in risk.dims:
        risk = risk.compute()
        blocks = [books_text(risk, top), book_changes_text(risk, top) if changes else ""]
    else:
        blocks = [assets_text(risk, top), changes_text(risk, top) if changes else ""]
    return "\n\n".join(filter(None, blocks))


def quality(risk: xr.Dataset) -> str:
    """How many of each model's forecasts bear each quality mark."""
    return quality_text(risk)


def backtests(
    shown: Assessment, *, whole: Assessment | None = None, every_test: bool = False
) -> str:
    """A backtest's tables, and last its conclusion: that of `whole`, if `shown` is grouped."""
    return "\n\n".join(filter(None, verdict.backtest_blocks(shown, whole or shown, every_test)))


def limits(uses: pd.DataFrame) -> str:
    """The result of `check_limits`, with the most used limit first."""
    return limits_text(uses)


def stresses(result: xr.Dataset, top: int) -> str:
    """The result of `stress_test`, for the `top` portfolios that lose most."""
    return stresses_text(result, top)


def what_if(change: xr.Dataset, top: int) -> str:
    """The result of `what_if`: the risk before and after, and the `top` trades that save most."""
    return f"{trades.before_and_after(change)}\n\n{trades.candidates(change, top)}"


def night(done: Update, archive: str, *, restate: bool, on_suspect: str) -> str:
    """What an update added to `archive`, and what it held back, suspected or left unused."""
    return "\n".join(data.night_lines(done, archive, restate, on_suspect))


def findings(found: pd.DataFrame, top: int) -> str:
    """The first `top` findings of the data checks."""
    return data.findings_text(found, top)


def commits(table: pd.DataFrame) -> str:
    """An archive's commits, as `history` and `rollback` return them."""
    return data.commits_text(table)
