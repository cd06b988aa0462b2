"""The warnings at the top of the page, and at its foot the settings and what was left out."""

import json
from collections.abc import Iterator

from panelvar._backtest.conclusion import percent
from panelvar._report import wording
from panelvar._report.attention import MOST_CHARTS, Attention
from panelvar._report.charts import CHART_DAYS
from panelvar._report.evidence import Evidence
from panelvar._report.listing import MOST_DESCRIPTIONS, MOST_ROWS
from panelvar._report.tables import MOST_FINDINGS, descriptions
from panelvar._report.wording import counted
from panelvar._version import __version__

_TOLD_ELSEWHERE = {"Conventions", "title", "models", "look_ahead", "position", "horizon"}
_SETTING_NAMES = {
    "panelvar_version": "Forecast by panelvar",
    "max_gap": "Longest gap, in calendar days",
    "seed": "Seed",
}


def notices(evidence: Evidence) -> Iterator[str]:
    """What changes the meaning of every figure on the page."""
    focus = evidence.focus
    if "look_ahead" in focus.daily.attrs:
        yield str(focus.daily.attrs["look_ahead"])
    if focus.unit.short:
        yield "These are the risks of short positions: a loss is a rise in the price."
    if focus.horizon > 1:
        yield (
            f"VaR and ES ahead span {focus.horizon} days. Today's breaches, the backtests and the "
            "charts are of one-day forecasts."
        )
    dates = evidence.assets["as_of"].dropna()
    if len(dates) and dates.max() > evidence.today:
        yield (
            f"The history was cut at {wording.date(evidence.today)}, but the figures {focus.ahead} "
            f"are still those made on {wording.date(dates.max())}."
        )


def settings(evidence: Evidence) -> Iterator[tuple[str, str]]:
    focus, daily = evidence.focus, evidence.focus.daily
    time = daily["time"].to_numpy()
    span = f"{wording.date(time[0])} to {wording.date(time[-1])}"
    yield (
        "Data",
        f"{counted(len(evidence.assets), focus.noun)}, {counted(len(time), 'day')}, {span}",
    )
    yield "This page", f"{focus.model} at {focus.confidence}"
    yield "Levels", ", ".join(percent(level) for level in daily["level"].to_numpy())
    yield "Horizon", counted(focus.horizon, "day")
    conversion = "e^x − 1" if focus.unit.short else "1 − e^−x"
    stored = f": {conversion} of the stored log loss x" if focus.unit.is_share else ""
    yield "Unit of loss", focus.unit.name + stored
    if "position" in daily.attrs:
        yield "Position", str(daily.attrs["position"])
    if focus.uses_market:
        yield "Market", "its activity was an input to the models that can use it"
    yield from _models(evidence)
    for name, value in daily.attrs.items():
        if name not in _TOLD_ELSEWHERE:
            yield _SETTING_NAMES.get(name, str(name)), str(value)
    yield "Report by panelvar", __version__


def left_out(evidence: Evidence, attention: Attention) -> Iterator[str]:
    focus, noun = evidence.focus, evidence.focus.noun
    if attention.uncharted:
        yield (
            f"The charts of {counted(attention.uncharted, f'further {noun}')} that need attention: "
            f"the page draws the {MOST_CHARTS} most pressing. The table's filter lists them all."
        )
    if others := len(evidence.assets) - len(attention.charted) - attention.uncharted:
        yield f"The charts of {counted(others, noun)} with nothing new. --asset NAME adds any."
    if (rows := len(evidence.assets) - MOST_ROWS) > 0:
        yield (
            f"The rows of {counted(rows, noun)}: the table keeps {MOST_ROWS:,}, first those that "
            "need attention and then the riskiest. panelvar export writes them all."
        )
    if evidence.findings is not None and (mild := len(evidence.findings) - MOST_FINDINGS) > 0:
        yield f"The {mild:,} mildest findings in the data. panelvar check lists them all."
    if unshown := list(descriptions(evidence))[MOST_DESCRIPTIONS:]:
        yield f"The columns {wording.listed(unshown)} of the table."
    if attention.charted and focus.daily.sizes["time"] > CHART_DAYS:
        yield f"All but the last {CHART_DAYS} days in the charts of VaR, but not in the backtests."
    if len(focus.models) > 1 or focus.daily.sizes["level"] > 1:
        yield (
            f"The answers by other models and levels than {focus.model} at {focus.confidence}. "
            "--model and --level choose them."
        )
    yield "The tests of ES, durations and the whole distribution. panelvar backtest runs them."


def _models(evidence: Evidence) -> Iterator[tuple[str, str]]:
    daily = evidence.focus.daily
    try:
        records = dict(json.loads(daily.attrs.get("models", "{}")))
    except (TypeError, ValueError):
        records = {}
    for model in evidence.focus.models:
        text = "its parameters are not recorded"
        if isinstance(record := records.get(model), dict):
            parameters = ", ".join(f"{k} = {v}" for k, v in record.get("parameters", {}).items())
            text = ": ".join(filter(None, [record.get("class"), parameters]))
        if "horizon_method" in daily.coords:
            methods = daily["horizon_method"].broadcast_like(daily["model"])
            text += f"; horizon by {str(methods.sel(model=model).item()).replace('_', ' ')}"
        yield f"Model {model}", text
