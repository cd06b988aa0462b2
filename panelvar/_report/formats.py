"""How figures and codes are written, in the terminal and on the page alike."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias
from urllib.parse import quote

import numpy as np
import pandas as pd

from panelvar._errors import printable
from panelvar._panel.labels import show_date
from panelvar._panel.quality import quality_names
from panelvar._presentation.units import MISSING, LossUnit

MarkNamer: TypeAlias = Callable[[int, str], list[str]]
"""`mark_names` or `mark_texts`."""

_STATUSES = {
    "no_data": "no returns at all",
    "not_returns": "values that are not daily returns",
    "too_short": "too short a history",
    "ended": "prices have ended",
    "no_sigma": "prices stand still, so no volatility",
    "var_not_positive": "VaR would be zero or less",
    "fit_failed": "the model could not be fitted",
    "not_forecast": "no forecast was given",
}
_MARKS = {
    "no_sigma": "no volatility",
    "not_converged": "fit did not settle",
    "runaway_fit": "fit calls over a quarter of days jumps",
    "refit_failed": "last refit failed",
    "var_not_positive": "VaR not positive",
    "stale": "stale prices",
    "implausible": "VaR far above any past move",
    "partial_book": "part of the book is left out",
    "price_dropped": "a price at or below zero was dropped",
    "long_gap": "long gap in the prices",
    "young": "short history",
    "suspect_move": "rests on a suspect move",
    "proxied": "part of the book moves by a proxy",
    "old_price": "a position is valued at an old price",
    "not_daily": "returns are a week or more apart",
    "suspect_unit": "returns look like per cent or basis points",
    "volatility_held": "lacks the risk of a change in an option's volatility",
    "hypothetical": "an undated option is taken at today's moneyness and time to expiry",
}


def number(value: float, decimals: int = 0) -> str:
    return MISSING if math.isnan(value) else f"{value:,.{decimals}f}"


def share(value: float, decimals: int = 1) -> str:
    """Write a share in per cent. One above zero never reads as zero, but as "<0.1%"."""
    if math.isnan(value):
        return MISSING
    smallest = 0.01 / 10**decimals
    return f"<{smallest:.{decimals}%}" if 0 < value < smallest / 2 else f"{value:.{decimals}%}"


def pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else number(value, 3)


def date(label: Any) -> str:
    if pd.isna(label):
        return MISSING
    return show_date(int(label) if isinstance(label, float) else label)


def day_of_year(label: Any) -> str:
    """Write a date that is near, as in "2 May". A step is written as its number."""
    if not isinstance(label, np.datetime64 | pd.Timestamp):
        return f"day {date(label)}"
    return f"{pd.Timestamp(label).day} {pd.Timestamp(label):%b}"


def gain(unit: LossUnit, value: float) -> str:
    """Write a stored gain as it is shown, with its sign."""
    sign = "+" if value > 0 else "-" if value < 0 else ""
    return sign + unit.show(-value).lstrip("-")


def change(unit: LossUnit, value: float) -> str:
    """Write a change in a loss as it is shown, with its sign. That of a share is in points."""
    if math.isnan(value):
        return MISSING
    text = f"{100 * value:z.2f}" if unit.is_share else unit.show(value)
    return text if text.startswith("-") else f"+{text}"


def with_unit(unit: LossUnit, loss: float) -> str:
    """Write a loss for a sentence, followed by the name of its unit if the user gave one."""
    is_named = not math.isnan(loss) and unit.label not in ("", "money")
    return f"{unit.show(loss)} {unit.label}" if is_named else unit.show(loss)


def with_own_unit(unit: LossUnit, figure: str) -> str:
    """Follow a written figure by the name of its unit, if that is the series' own."""
    return f"{figure} {unit.label}" if unit.is_own and unit.label and figure != MISSING else figure


def link_to(asset: str | None = None, day: str | None = None) -> str:
    """Return the link to an asset's chart, to a day, or to the chart at that day."""
    given = {key: name for key, name in (("asset", asset), ("day", day)) if name is not None}
    return "&".join(f"{key}={quote(printable(name), safe='')}" for key, name in given.items())


def spaced(code: object) -> str:
    """Write a code such as `too_few_days` as words."""
    return str(code).replace("_", " ")


def status_text(status: str) -> str:
    return _STATUSES.get(status, spaced(status))


def mark_names(quality: int, suspect_move: str = "") -> list[str]:
    """Name the marks by their codes. `suspect_move` is the text of the move behind that mark."""
    return [with_move(name, name, suspect_move) for name in quality_names(int(quality))]


def mark_texts(quality: int, suspect_move: str = "") -> list[str]:
    """Name the marks in words, as `mark_names` does by their codes."""
    names = quality_names(int(quality))
    return [with_move(name, _MARKS.get(name, spaced(name)), suspect_move) for name in names]


def with_move(mark: str, text: str, suspect_move: str) -> str:
    """Follow a text about a mark by the move behind it, if the mark is `suspect_move`."""
    return f"{text} ({suspect_move})" if mark == "suspect_move" and suspect_move else text


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 asset", "1,200 assets" or "no asset"."""
    plural = noun + ("es" if noun.endswith("ch") else "s")
    return f"{count:,} {plural}" if count > 1 else f"{count or 'no'} {noun}"


def capitalized(text: str) -> str:
    """Give a capital to text that starts with a word of ours, and not with a user's name."""
    return text[:1].upper() + text[1:]
