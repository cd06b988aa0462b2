"""All the models' forecasts for one asset."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panelvar._forecast.horizon import (
    STANDARD_ERRORS,
    measure_paths,
    standard_errors,
    without_drift,
)
from panelvar._forecast.measures import Measures
from panelvar._forecast.runs import history_of, last_scenarios, measure_run, runs_of
from panelvar._forecast.settings import Settings
from panelvar._forecast.variables import MODEL_VARIABLES, WITH_NEXT
from panelvar._models.protocol import Model, Scenarios
from panelvar._models.recursive import Shortcuts
from panelvar._panel.bridge import Results, Series
from panelvar._panel.checkpoints import NO_CHECKPOINTS, Checkpoints
from panelvar._panel.doubts import Suspects, doubts_of, mark_figures
from panelvar._panel.labels import day_numbers
from panelvar._panel.quality import Quality, Status
from panelvar._types import Floats, Mask

_UNKNOWN = np.full(1, np.nan)
_REASONS = {
    Quality.VAR_NOT_POSITIVE: Status.VAR_NOT_POSITIVE,
    Quality.NO_SIGMA: Status.NO_SIGMA,
}


class Forecasts:
    """One asset's forecasts, over (model, …, day), for its days from `start` to tomorrow."""

    def __init__(self, models: int, levels: int, start: int, tomorrow: int) -> None:
        self.start = start
        shape = (models, tomorrow + 1 - start)
        self.value_at_risk, self.expected_shortfall = np.full((2, models, levels, shape[1]), np.nan)
        self.pit = np.full(shape, np.nan)
        self.from_model = {output.name: output.missing(shape) for output in MODEL_VARIABLES}
        self.quality = self.from_model["quality"]
        self.standard_errors = np.full((len(STANDARD_ERRORS), models, levels), np.nan)

    def blank_those_not_positive(self) -> None:
        """Remove and mark each VaR that is no loss, and its ES."""
        not_positive = self.value_at_risk <= 0
        if np.count_nonzero(not_positive):
            self.value_at_risk[not_positive] = self.expected_shortfall[not_positive] = np.nan
            self.quality[not_positive.any(axis=1)] |= Mask(Quality.VAR_NOT_POSITIVE)

    def results(self, ended: bool) -> dict[str, Any]:
        """The variables of a forecast, except `returns` and `as_of`.

        An asset that has `ended` gets no figure for tomorrow.
        """
        results: dict[str, Any] = {"pit": self.pit[:, :-1]}
        measures = {
            "value_at_risk": self.value_at_risk,
            "expected_shortfall": self.expected_shortfall,
        }
        for name, values in (measures | self.from_model).items():
            if name not in WITH_NEXT:  # what a forecast knows of its eve belongs to the eve
                results[name] = values[..., 1:]
                continue
            results[name] = values[..., :-1]
            if not ended:
                results[f"next_{name}"] = values[..., -1]
        if not ended:
            results.update(zip(STANDARD_ERRORS, self.standard_errors, strict=True))
        models = range(len(self.quality))
        results["status"] = [Status.ENDED if ended else self._status(model) for model in models]
        return results

    def _status(self, model: int) -> Status:
        if not any(map(math.isnan, self.value_at_risk[model, :, -1])):
            return Status.OK
        quality = int(self.quality[model, -1])
        return next((why for bit, why in _REASONS.items() if quality & bit), Status.TOO_SHORT)


def forecast_asset(
    settings: Settings,
    time: NDArray[Any],
    since: int,
    checkpoints: Mapping[str, Checkpoints],
    series: Series,
) -> Results:
    """Forecast one asset with every model, from the position `since` on the axis `time`."""
    tomorrow = len(series.values)
    start = int(series.positions.searchsorted(since))
    forecasts = Forecasts(len(settings.models), len(settings.levels), start, tomorrow)
    realized = np.concatenate((-series.values, _UNKNOWN))
    history = history_of(series, start, tomorrow, short=settings.short)
    shortcuts = Shortcuts(checkpoints.get(series.name, NO_CHECKPOINTS))
    last_runs = {}
    for number, model in enumerate(settings.models):
        for first, run in runs_of(model, history, shortcuts):
            _enter(forecasts, number, model, settings.levels, first, run, realized)
            last_runs[number] = run
    needed = start - 1 - max(map(_span, settings.models))
    suspects = Suspects.among(
        series.values, series.days, series.is_absolute, shortcuts.checkpoints, needed
    )
    for number, run in last_runs.items():
        _mark_doubts(forecasts, number, settings.models[number], series, suspects)
        if settings.horizon.days > 1:
            _reach_horizon(forecasts, number, settings, run)
    forecasts.blank_those_not_positive()
    ended = day_numbers(time[-1:])[0] - series.days[-1] > settings.max_gap
    as_of = time[series.positions[-1]]
    return forecasts.results(ended) | {"returns": series.values, "as_of": as_of}


def _enter(
    forecasts: Forecasts,
    number: int,
    model: Model,
    levels: tuple[float, ...],
    first: int,
    run: Scenarios,
    realized: Floats,
) -> None:
    """Measure a run that begins on day `first`, and store it as that of model `number`."""
    count = len(run.scale)
    days = slice(first - forecasts.start, first - forecasts.start + count)
    out = Measures(
        forecasts.value_at_risk[number, :, days],
        forecasts.expected_shortfall[number, :, days],
        forecasts.pit[number, days],
    )
    measure_run(model, run, realized[first : first + count], levels, out)
    for name, values in forecasts.from_model.items():
        if getattr(run, name) is not None:
            values[number, days] = getattr(run, name)
    has_scale = (run.scale > 0) & (run.scale < np.inf)
    if np.count_nonzero(has_scale) < count:
        no_scale = days.start + np.flatnonzero(~has_scale)
        forecasts.quality[number, no_scale] |= Mask(Quality.NO_SIGMA)
        for output in MODEL_VARIABLES:
            if output.name != "quality":
                forecasts.from_model[output.name][number, no_scale] = output.missing(())


def _span(model: Model) -> int:
    """The number of returns on which a forecast rests."""
    return max(model.window, model.warm_up)


def _mark_doubts(
    forecasts: Forecasts, number: int, model: Model, series: Series, suspects: Suspects
) -> None:
    """Add to one model's `quality` what is doubtful in the returns and in its figures."""
    first, span = max(model.warm_up, 1, forecasts.start), _span(model)
    marks = doubts_of(series, suspects, first, span)
    figures = forecasts.value_at_risk[number], forecasts.expected_shortfall[number]
    mark_figures(series.values, series.days, suspects, *figures, model.window, span, marks)
    forecasts.quality[number, first - forecasts.start :] |= marks


def _reach_horizon(forecasts: Forecasts, number: int, settings: Settings, run: Scenarios) -> None:
    """Replace one model's VaR and ES for tomorrow by those over the horizon.

    `run` is the model's last. Without paths the figures grow with the root of the days.
    """
    model = settings.models[number]
    value_at_risk = forecasts.value_at_risk[number, :, -1]
    shortfall = forecasts.expected_shortfall[number, :, -1]
    if run.paths is None:
        value_at_risk *= np.sqrt(settings.horizon.days)
        shortfall *= np.sqrt(settings.horizon.days)
    elif (known := value_at_risk > 0).any():
        losses, weights = last_scenarios(run, model.window)
        draws = settings.horizon.draw(len(losses), weights)
        totals = run.paths(without_drift(losses, weights)[draws]).sum(axis=1)
        errors = standard_errors(totals, settings.levels)
        forecasts.standard_errors[:, number, known] = errors[:, known]
        figures = measure_paths(totals, settings.levels, model.quantile)
        value_at_risk[known], shortfall[known] = (values[known] for values in figures)
