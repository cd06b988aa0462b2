"""Read the measure, level, model and horizon from headers such as "VaR 99%" or "es_975"."""

import re
from dataclasses import dataclass, replace

from panelvar._errors import InputError
from panelvar._files.finder import Table
from panelvar._files.options import option
from panelvar._files.vocabulary import CURRENCIES

_MEASURES = {
    "expected_shortfall": r"expected[\W_]*shortfall|conditional[\W_]*var|c[\W_]?var|tvar|etl|es",
    "value_at_risk": r"value[\W_]*at[\W_]*risk|var",
}
_LEVEL = re.compile(r"(?<![a-z\d])(?:0[.,_]([5-9]\d*)|(9\d)[.,_]?(\d{0,2}))(?![a-z\d])")
DAYS = r"b?d|(?:(?:business|trading)[\W_]*)?days?"
_HORIZON = re.compile(rf"(?<![a-z\d])(\d+)[\W_]*(?:{DAYS})(?![a-z])")
_FILLERS = {"at", "in", "daily", "forecast", "pct", "percent", *(c.lower() for c in CURRENCIES)}
UNNAMED = {"asset": "the asset", "model": "the model"}
"""The labels of a table that names no asset, or no model."""


@dataclass(frozen=True)
class Heading:
    """What the header of a column of forecasts says: its measure, level, model and horizon."""

    measure: str
    level: float | None = None
    model: str = ""
    days: int = 1


def read_heading(name: str) -> Heading | None:
    """Read a header such as "VaR 99%". Returns None unless it names a VaR or an ES."""
    text = re.sub(r"(?i)(var|es|risk|shortfall)(?=\d)", r"\1 ", name).lower()
    for measure, pattern in _MEASURES.items():
        text, found = re.subn(rf"(?<![a-z])(?:{pattern})(?![a-z])", " ", text, count=1)
        if found:
            return _details(measure, text)
    return None


def _details(measure: str, text: str) -> Heading | None:
    days, level = 1, None
    if horizon := _HORIZON.search(text):
        days, text = int(horizon[1]), text.replace(horizon[0], " ", 1)
    if digits := _LEVEL.search(text):
        level = float("0." + "".join(filter(None, digits.groups())))
        text = text[: digits.start()] + " " + text[digits.end() :]
    words = [word for word in re.findall(r"[^\W_]+", text) if word not in _FILLERS]
    if {"level", "confidence", "breach", "hit", "exception", "limit", "date", "horizon"} & set(
        words
    ):
        return None
    return Heading(measure, level, "_".join(words), days)


def days_in(name: str) -> int | None:
    """Return the horizon that a header such as "10d P&L" states."""
    horizon = _HORIZON.search(re.sub(r"(?<=[a-z])(?=\d)", " ", name.lower()))
    return int(horizon[1]) if horizon else None


def var_headings(table: Table, horizon: int | None = None) -> dict[int, Heading]:
    """Return the columns of VaR whose headers state this horizon, or else the shortest."""
    found = {c: h for c, name in enumerate(table.names) if (h := read_heading(name))}
    of_var = {c: h for c, h in found.items() if h.measure == "value_at_risk"}
    stated = {heading.days for heading in of_var.values()}
    days = horizon if horizon in stated else min(stated, default=1)
    return {column: heading for column, heading in of_var.items() if heading.days == days}


def chosen_headings(table: Table, chosen: str | None, horizon: int | None) -> dict[int, Heading]:
    """Return the columns of VaR and ES, each with its level and model if known."""
    found = {c: h for c, name in enumerate(table.names) if (h := read_heading(name))}
    of_var = var_headings(table, horizon)
    if chosen or not of_var:
        column = table.require("the VaR", chosen or "var")
        of_var = {column: replace(found.get(column, Heading("")), measure="value_at_risk")}
    (days,) = {heading.days for heading in of_var.values()}
    if len({heading.model for heading in of_var.values()}) > 1:
        if table.find("model", "method") is not None:
            raise InputError(
                f"{table.source} names models both in a column and in its header; "
                f"choose one VaR with {option('var_column')}"
            )
        found = {c: replace(h, model=h.model or UNNAMED["model"]) for c, h in found.items()}
        of_var = {column: found[column] for column in of_var}
    models, levels = ({getattr(h, key) for h in of_var.values()} for key in ("model", "level"))
    of_es = {}
    for column, heading in found.items():
        # An ES that names no level or model has that of the VaR, if there is only one.
        if len(levels) == 1:
            heading = replace(heading, level=heading.level or min(levels))
        if len(models) == 1:
            heading = replace(heading, model=heading.model or min(models))
        is_es = heading.measure == "expected_shortfall" and heading.days == days
        if is_es and column not in of_var and (heading.level or None in levels):
            of_es[column] = heading
    headings = of_var | of_es
    if table.find("model", "method") is not None:
        return {column: replace(heading, model="") for column, heading in headings.items()}
    return headings
