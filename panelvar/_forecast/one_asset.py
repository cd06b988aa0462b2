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
from panelvar._forecast.measures import Measures, measure
from panelvar._forecast.runs import last_scenarios, runs_of
from panelvar._forecast.settings import Settings
from panelvar._models.protocol import History, Model, Scenarios
from panelvar._panel.announced import Announcements
from panelvar._panel.bridge import Results, Series
from panelvar._panel.checkpoints import NO_CHECKPOINTS, Checkpoints
from panelvar._panel.doubts import Suspects, doubts_of, mark_figures
from panelvar._panel.quality import Quality, Status
from panelvar._types import Floats

# A daily fit holds a row of scenarios per day, so a very long series is taken in pieces.
_DAYS_AT_ONCE = 8192
_UNKNOWN = np.full(1, np.nan)
_REASONS = {
    Quality.VAR_NOT_POSITIVE: Status.VAR_NOT_POSITIVE,
    Quality.NO_SIGMA: Status.NO_SIGMA,
}


class Forecasts:
    """The forecasts, over (model, …, day), for the days from `start` to tomorrow."""

    def __init__(self, models: int, levels: int, start: int, tomorrow: int) -> None:
        self.start = start
        shape = (models, tomorrow + 1 - start)
        self.value_at_risk, self.expected_shortfall = np.full((2, models, levels, shape[1]), np.nan)
        self.pit, self.jump_probability, self.sigma = np.full((3, *shape), np.nan)
        self.standard_errors: dict[str, Floats] = {}
        self.jump = np.zeros(shape, np.bool_)
        self.quality = np.zeros(shape, np.uint16)

    def blank_those_not_positive(self) -> None:
        not_positive = self.value_at_risk <= 0
        if np.count_nonzero(not_positive):
            self.value_at_risk[not_positive] = self.expected_shortfall[not_positive] = np.nan
            self.quality[not_positive.any(axis=1)] |= np.uint16(Quality.VAR_NOT_POSITIVE)

    def results(self, ended: bool) -> dict[str, Any]:
        """The variables of a forecast, but for `returns` and `as_of`."""
        results: dict[str, Any] = {"sigma": self.sigma[:, 1:], "jump": self.jump[:, 1:]}
        results["pit"] = self.pit[:, :-1]
        for name in ("value_at_risk", "expected_shortfall", "jump_probability", "quality"):
            results[name] = getattr(self, name)[..., :-1]
            if not ended:
                results[f"next_{name}"] = getattr(self, name)[..., -1]
        if not ended:
            results |= self.standard_errors
        models = range(len(self.quality))
        results["status"] = [Status.ENDED if ended else self._status(model) for model in models]
        return results

    def _status(self, model: int) -> Status:
        if not any(map(math.isnan, self.value_at_risk[model, :, -1])):
            return Status.OK
        quality = int(self.quality[model, -1])
        return next((why for bit, why in _REASONS.items() if quality & bit), Status.TOO_SHORT)


def history_of(
    series: Series,
    start: int,
    stop: int,
    *,
    short: bool = False,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    losses_only: bool = False,
) -> History:
    """The series and its inputs as they were known on the eve of day `stop`."""
    returns = series.values[:stop]
    inputs = {name: values[:stop] for name, values in series.inputs.items()}
    for values in (returns, *inputs.values()):
        values.flags.writeable = False
    days = series.days[:stop]
    announced = Announcements.from_text(series.calendar, days) if series.calendar else None
    return History(
        returns,
        days,
        start,
        inputs=inputs,
        announcements=announced,
        short=short,
        absolute=series.is_absolute,
        _checkpoints=checkpoints,
        _losses_only=losses_only,
    )


def forecast_asset(
    settings: Settings,
    time: NDArray[Any],
    last_day: int,
    since: int,
    checkpoints: Mapping[str, Checkpoints],
    series: Series,
    *,
    in_pieces: bool = True,
) -> Results:
    """The variables of a forecast, with figures from the position `since` on the axis `time`."""
    tomorrow = len(series.values)
    start = int(series.positions.searchsorted(since))
    forecasts = Forecasts(len(settings.models), len(settings.levels), start, tomorrow)
    realized = np.concatenate((-series.values, _UNKNOWN))
    own, last_runs = checkpoints.get(series.name, NO_CHECKPOINTS), {}
    at_once = _DAYS_AT_ONCE if in_pieces else tomorrow + 1
    for piece in range(start, tomorrow + 1, at_once):
        stop = min(piece + at_once - 1, tomorrow)
        history = history_of(series, piece, stop, short=settings.short, checkpoints=own)
        for number, model in enumerate(settings.models):
            for first, run in runs_of(model, history):
                _enter(forecasts, number, model, settings.levels, first, run, realized)
                last_runs[number] = run
    needed = start - 1 - max(map(_span, settings.models))
    suspects = Suspects.among(series.values, series.days, series.is_absolute, own, needed)
    for number, run in last_runs.items():
        _mark_doubts(forecasts, number, settings.models[number], series, suspects)
        if settings.horizon.days > 1:
            _reach_horizon(forecasts, number, settings, run)
    forecasts.blank_those_not_positive()
    ended = last_day - series.days[-1] > settings.max_gap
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
    count = len(run.scale)
    days = slice(first - forecasts.start, first - forecasts.start + count)
    jumps = None
    if run.jump_scenarios is not None and run.jump_probability is not None:
        jumps = run.jump_scenarios, run.jump_probability
    measure(
        run.losses,
        run.scale,
        realized[first : first + count],
        model.window,
        levels,
        model.quantile,
        weights=run.weights,
        jumps=jumps,
        out=Measures(
            forecasts.value_at_risk[number, :, days],
            forecasts.expected_shortfall[number, :, days],
            forecasts.pit[number, days],
        ),
    )
    for name in ("sigma", "jump", "jump_probability", "quality"):
        if getattr(run, name) is not None:
            getattr(forecasts, name)[number, days] = getattr(run, name)
    if np.count_nonzero(has_scale := (run.scale > 0) & (run.scale < np.inf)) < count:
        no_scale = ~has_scale
        forecasts.quality[number, days][no_scale] |= np.uint16(Quality.NO_SIGMA)
        forecasts.sigma[number, days][no_scale] = np.nan
        forecasts.jump_probability[number, days][no_scale] = np.nan
        forecasts.jump[number, days][no_scale] = False


def _span(model: Model) -> int:
    """The number of returns on which a forecast rests."""
    return max(model.window, model.warm_up)


def _mark_doubts(
    forecasts: Forecasts, number: int, model: Model, series: Series, suspects: Suspects
) -> None:
    first, span = max(model.warm_up, 1, forecasts.start), _span(model)
    marks = doubts_of(series, suspects, first, span)
    figures = forecasts.value_at_risk[number], forecasts.expected_shortfall[number]
    mark_figures(series.values, series.days, suspects, *figures, model.window, span, marks)
    forecasts.quality[number, first - forecasts.start :] |= marks


def _reach_horizon(forecasts: Forecasts, number: int, settings: Settings, run: Scenarios) -> None:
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
        for name, values in zip(STANDARD_ERRORS, errors, strict=True):
            unknown = np.full(forecasts.value_at_risk.shape[:-1], np.nan)
            forecasts.standard_errors.setdefault(name, unknown)[number, known] = values[known]
        figures = measure_paths(totals, settings.levels, model.quantile)
        value_at_risk[known], shortfall[known] = (values[known] for values in figures)
