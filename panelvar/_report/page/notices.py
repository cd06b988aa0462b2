"""The warnings at the top of the page, and at its foot the settings and what was left out."""

from collections.abc import Iterator

from panelvar._errors import listed
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.settings import recorded_models
from panelvar._panel.outputs import NOTES
from panelvar._presentation.units import percent
from panelvar._report import formats
from panelvar._report.formats import counted
from panelvar._report.page.evidence import Evidence
from panelvar._report.page.sections import MOST_DESCRIPTIONS, MOST_FINDINGS, MOST_ROWS, descriptions
from panelvar._report.tomorrow import method_words
from panelvar._series.kinds import ABSOLUTE
from panelvar._version import __version__

_TOLD_ELSEWHERE = {"Conventions", "title", "models", "inputs", "horizon", *NOTES}
_SETTING_NAMES = {
    "panelvar_version": "Forecast by panelvar",
    "max_gap": "Longest gap, in calendar days",
    "position": "Position",
    "market": "Market",
    "start": "First day forecast",
    "announcements": "Announcements",
    "seed": "Seed",
    "uncovered": "Positions not covered",
    "correct_correlation": "Correlation corrected (1 is yes)",
}


def cautions(evidence: Evidence) -> Iterator[str]:
    """Yield a warning for each thing that changes the meaning of every figure on the page."""
    focus = evidence.focus
    yield from (str(focus.daily.attrs[note]) for note in NOTES if note in focus.daily.attrs)
    if focus.settings.short:
        yield "These are the risks of short positions: a loss is a rise in the price."
    if focus.absolute_series:
        yield (
            f"Changes are absolute for {counted(focus.absolute_series, 'asset')}: a loss there is "
            f"a {ABSOLUTE.unit(focus.settings.short)}, and is not ranked against any other."
        )
    if focus.settings.start is not None:
        yield (
            f"Forecasts start on {focus.settings.start}. The charts, the worst days and the "
            "backtests say nothing of earlier days."
        )
    if (days := focus.daily_horizon) > 1:
        yield (
            f"VaR, ES, exceptions and backtests span {days} days. In the charts and the lists of "
            f"days, a date stands for the {days} sessions that begin with it. Jumps are of one day."
        )
    elif focus.horizon > 1:
        yield (
            f"VaR and ES ahead span {focus.horizon} days. Today's exceptions, the backtests and "
            "the charts are of one-day forecasts."
        )
    uncovered = evidence.assets.loc[evidence.assets["ok"], "uncovered_share"]
    if partial := int((uncovered > 0).sum()):
        yield (
            f"Unmeasurable positions are left out of {counted(partial, 'portfolio')}: "
            f"up to {formats.share(uncovered.max())} of the gross book. Their risk is in no figure."
        )
    dates = evidence.assets["as_of"].dropna()
    if len(dates) and dates.max() > evidence.today:
        yield (
            f"The history was cut at {formats.date(evidence.today)}, but the figures {focus.ahead} "
            f"are still those made on {formats.date(dates.max())}."
        )


def settings(evidence: Evidence) -> Iterator[tuple[str, str]]:
    focus, daily = evidence.focus, evidence.focus.daily
    time = daily["time"].to_numpy()
    span = f"{formats.date(time[0])} to {formats.date(time[-1])}"
    yield (
        "Data",
        f"{counted(len(evidence.assets), focus.noun)}, {counted(len(time), 'day')}, {span}",
    )
    yield "This page", f"{focus.model} at {focus.confidence}"
    yield "Levels", ", ".join(percent(level) for level in daily["level"].to_numpy())
    yield "Horizon", counted(focus.horizon, "day")
    if focus.other_horizons:
        yield "Other horizons, in days", ", ".join(map(str, focus.other_horizons))
    if (unit := focus.shared_unit) is not None:
        conversion = "e^x − 1" if unit.short else "1 − e^−x"
        stored = f": {conversion} of the stored log loss x" if unit.is_share else ""
        yield "Unit of loss", unit.name + stored
    if focus.absolute_series:
        yield "Unit of absolute series", f"{ABSOLUTE.unit(focus.settings.short)}, as stored"
    if inputs := list(recorded_inputs(focus.risk)):
        yield "Inputs", f"{listed(inputs)}, for the models that can use them"
    yield from _models(evidence)
    for name, value in daily.attrs.items():
        if name not in _TOLD_ELSEWHERE:
            yield _SETTING_NAMES.get(name, str(name)), str(value)
    yield "Report by panelvar", __version__


def left_out(evidence: Evidence, views: int) -> Iterator[tuple[str, str]]:
    """Yield each thing that the page omits, and the flag or command that gives it.

    `views` is the number of portfolios that have a view of their own.
    """
    focus, noun, assets = evidence.focus, evidence.focus.noun, len(evidence.assets)
    if views and (others := assets - views):
        yield f"The positions and stresses of {counted(others, 'more portfolio')}", "--asset NAME"
    if assets > MOST_ROWS:
        rows = counted(assets - MOST_ROWS, noun)
        yield f"Rows of the least pressing {rows}, past the first {MOST_ROWS:,}", "panelvar export"
    if (mild := len(evidence.findings) - MOST_FINDINGS) > 0:
        yield f"The mildest {counted(mild, 'finding')} in the data", "panelvar check"
    if unshown := list(descriptions(focus))[MOST_DESCRIPTIONS:]:
        yield f"The table's columns for {listed(unshown)}", "pv.open_archive"
    if evidence.coming is None and not focus.is_book:
        yield "Coming announcements, for want of a calendar", "run --announcements FILE"
    if len(focus.models) > 1:
        yield f"Answers by other models than {focus.model}", "--model NAME"
    if focus.daily.sizes["level"] > 1:
        yield f"Answers at other levels than {focus.confidence}", "--level P"
    if focus.other_horizons:
        yield "Answers, backtests and charts at the other horizons", "--horizon DAYS"
    yield "Tests of ES, of durations and of the whole distribution", "panelvar backtest"


def _models(evidence: Evidence) -> Iterator[tuple[str, str]]:
    daily = evidence.focus.daily
    records = recorded_models(daily)
    for model in evidence.focus.models:
        text = "its parameters are not recorded"
        if record := records.get(model):
            parameters = ", ".join(f"{k}={v}" for k, v in record.get("parameters", {}).items())
            text = ": ".join(filter(None, [record.get("class"), parameters]))
        if "horizon_method" in daily.coords:
            methods = daily["horizon_method"].broadcast_like(daily["model"])
            text += f"; horizon by {method_words(methods.sel(model=model).to_numpy())}"
        yield f"Model {model}", text
