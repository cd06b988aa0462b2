"""What the header of someone else's table of forecasts says: "VaR 99%", "es_975", "var_hs_99"."""

import re
from dataclasses import dataclass

from panelvar._files.vocabulary import CURRENCIES

_MEASURES = {
    "expected_shortfall": r"expected[\W_]*shortfall|conditional[\W_]*var|c[\W_]?var|tvar|etl|es",
    "value_at_risk": r"value[\W_]*at[\W_]*risk|var",
}
_LEVEL = re.compile(r"(?<![a-z\d])(?:0[.,_]([5-9]\d*)|(9\d)[.,_]?(\d{0,2}))(?![a-z\d])")
_HORIZON = re.compile(r"(?<![a-z\d])(\d+)[\W_]*(?:d|days?)(?![a-z])")
_FILLERS = {"at", "in", "daily", "forecast", "pct", "percent", *(c.lower() for c in CURRENCIES)}


@dataclass(frozen=True)
class Heading:
    measure: str
    level: float | None = None
    model: str = ""
    days: int = 1


def read_heading(name: str) -> Heading | None:
    """None unless the column holds a VaR or an ES."""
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
    if {"level", "confidence", "breach", "hit", "exception", "limit", "date"} & set(words):
        return None
    return Heading(measure, level, "_".join(words), days)
