"""Numbers and codes as a reader wants them."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from panelvar._backtest.basel import YEAR
from panelvar._panel.labels import show_date
from panelvar._panel.quality import quality_names
from panelvar._presentation.units import LossUnit
from panelvar._report.focus import Focus
from panelvar._report.parts import Cell
from panelvar._series.kinds import ABSOLUTE

NONE = "–"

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
}
JUMP = "A jump is a move too large for the asset's recent volatility to explain."
PINBALL = (
    "The pinball loss charges a model a little on each day that its VaR was higher than needed, "
    "and much for the part of a loss that went beyond it."
)
PIT = (
    "A PIT is the percentile at which a day's loss fell in its forecast, and a sound model's are "
    "spread evenly."
)


def status_text(status: str) -> str:
    return _STATUSES.get(status, status.replace("_", " "))


def mark_texts(quality: int) -> list[str]:
    return [_MARKS.get(name, name.replace("_", " ")) for name in quality_names(int(quality))]


def counted(number: int, noun: str) -> str:
    """Such as "1 asset", "1,200 assets" or "no asset"."""
    plural = noun + ("es" if noun.endswith("ch") else "s")
    return f"{number:,} {plural}" if number > 1 else f"{number or 'no'} {noun}"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def sentence(text: str) -> str:
    """For text that starts with a word of ours, and never with a user's name for something."""
    return f"{text[0].upper()}{text[1:]}."


def share(value: float, digits: int = 1) -> str:
    return NONE if math.isnan(value) else f"{value:.{digits}%}"


def breach_rate(hits: float, days: float) -> Cell | str:
    """Under a year of days it is a count, and is not ranked: 1 in 12 is no rate of 8%."""
    if days >= YEAR:
        return share(hits / days, 2)
    return Cell(f"{hits:,.0f} in {days:,.0f}", "unranked") if days > 0 else NONE


def pvalue(value: float) -> str:
    return NONE if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def loss(unit: LossUnit, value: float) -> str:
    return NONE if math.isnan(value) else unit.show(value)


def loss_with_unit(unit: LossUnit, value: float) -> str:
    """For a sentence."""
    named = not math.isnan(value) and unit.label not in ("", "money")
    return f"{loss(unit, value)} {unit.label}" if named else loss(unit, value)


def with_own_unit(unit: LossUnit, figure: str) -> str:
    """For a table with no column of units, where only a unit that differs by row is named."""
    return f"{figure} {unit.label}" if unit.is_own and unit.label and figure != NONE else figure


def losses_are(focus: Focus) -> str:
    """Such as "as a share of value" or "in EUR"."""
    ways = []
    if (unit := focus.shared_unit) is not None:
        ways.append(f"as a {unit.name}" if unit.is_share else f"in {unit.name}")
    if focus.absolute_series:
        ways.append(f"as a {ABSOLUTE.unit(focus.settings.short)}")
    return ", or ".join(ways)


def outlook(focus: Focus, asset: "pd.Series[Any] | dict[Any, Any]") -> str:
    if math.isnan(asset["value_at_risk"]):
        return ""
    unit = asset["unit"]
    show = loss if unit.is_own else loss_with_unit
    limit, beyond = show(unit, asset["value_at_risk"]), show(unit, asset["expected_shortfall"])
    text = f"VaR {limit} and ES {beyond} {focus.ahead}"
    return f"{text}, as a {unit.name}" if unit.is_own else text


def move(unit: LossUnit, gain: float) -> str:
    """A day's gain or loss of the position, with its sign."""
    if math.isnan(gain):
        return NONE
    return ("+" if gain > 0 else "−" if gain < 0 else "") + loss(unit, -gain).lstrip("-")


def date(label: Any) -> str:
    if pd.isna(label):
        return NONE
    return show_date(int(label) if isinstance(label, float) else label)
