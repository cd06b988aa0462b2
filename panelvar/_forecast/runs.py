"""Ask a model for its scenarios, check what it gives, and cut that to the days wanted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from panelvar._errors import InputError
from panelvar._forecast.measures import Measures, measure
from panelvar._forecast.variables import MODEL_VARIABLES
from panelvar._models.protocol import MARKET_ACTIVITY, NO_MARKET, History, Model, Scenarios
from panelvar._models.recursive import NO_SHORTCUTS, Shortcuts, scenarios_of
from panelvar._models.shared_inputs import SHARED_INPUTS
from panelvar._panel.announced import Announcements
from panelvar._panel.bridge import Series
from panelvar._types import Floats

_PER_DAY = ("scale", "jump_scenarios", *(output.name for output in MODEL_VARIABLES))


def history_of(
    series: Series, start: int, stop: int, *, short: bool = False, horizons: tuple[int, ...] = ()
) -> History:
    """The series and its inputs as they were known on the eve of day `stop`."""
    returns = series.values[:stop]
    inputs = {name: values[:stop] for name, values in series.inputs.items()}
    if series.is_absolute:  # a yield has no part in the market of stocks
        inputs |= {name: np.full(len(returns), NO_MARKET) for name in inputs.keys() & SHARED_INPUTS}
    for values in (returns, *inputs.values()):
        values.flags.writeable = False
    days = series.days[:stop]
    announced = Announcements.from_text(series.calendar, days) if series.calendar else None
    return History(
        returns,
        days,
        start,
        market=inputs.get(MARKET_ACTIVITY),
        inputs=inputs,
        announcements=announced,
        short=short,
        absolute=series.is_absolute,
        horizons=horizons,
    )


def runs_of(
    model: Model, history: History, shortcuts: Shortcuts = NO_SHORTCUTS
) -> Iterator[tuple[int, Scenarios]]:
    """Yield each run's first day and its scenarios, from `history.start` or the warm-up on.

    Losses that slide come with exactly the model's window before the first day.
    """
    tomorrow = len(history.returns)
    day = max(history.start, model.warm_up, 1)
    if day > tomorrow:
        return
    shown = _shown_to(model, history, day)
    for run in scenarios_of(model, shown, shortcuts):
        last = tomorrow if run.last is None else run.last
        if last < day:
            continue
        _check(model, run, day, last, shown)
        yield day, _last_days(run, last - day + 1, model.window)
        day = last + 1
    if day <= tomorrow:
        raise InputError(f"the model {model.name!r} gave no scenarios for day {day} of {tomorrow}")


def last_scenarios(run: Scenarios, window: int) -> tuple[Floats, Floats | None]:
    """The unscaled losses of a run's last day that are not missing, and their weights if any."""
    losses = run.losses[-1] if run.losses.ndim == 2 else run.losses[-window:]
    known, weights = ~np.isnan(losses), None
    if run.weights is not None:
        weights = np.atleast_2d(run.weights)[-1, known]
    elif run.jump_scenarios is not None and run.jump_probability is not None:
        jumps, probability = run.jump_scenarios[-1, known].astype(bool), run.jump_probability[-1]
        if jumps.any() and not jumps.all():
            weights = np.where(jumps, probability / jumps.sum(), (1 - probability) / (~jumps).sum())
    return losses[known], weights


def horizon_factors(run: Scenarios, horizons: Sequence[int]) -> Floats:
    """What multiplies a run's scenarios to span each of `History.horizons`, over (horizon, day)."""
    if run.horizon_factor is not None and len(run.horizon_factor):
        return run.horizon_factor
    return np.broadcast_to(np.sqrt(horizons)[:, None], (len(horizons), len(run.scale)))


def measure_run(
    model: Model,
    run: Scenarios,
    realized: Floats,
    levels: Sequence[float],
    out: Measures | None = None,
) -> Measures:
    """VaR, ES and PIT on each day of a run. `realized` is each day's loss, or NaN."""
    jumps = None
    if run.jump_scenarios is not None and run.jump_probability is not None:
        jumps = run.jump_scenarios, run.jump_probability
    return measure(
        run.losses,
        run.scale,
        realized,
        model.window,
        levels,
        model.quantile,
        weights=run.weights,
        jumps=jumps,
        out=out,
    )


def _shown_to(model: Model, history: History, start: int) -> History:
    """The history with the inputs that this model names, and no other model's."""
    named = {name: history.inputs[name] for name in model.uses_inputs if name in history.inputs}
    return replace(
        history,
        start=start,
        inputs=_ModelInputs(model, named),
        announcements=history.announcements if model.uses_announcements else None,
        horizons=history.horizons if model.uses_horizons else (),
    )


class _ModelInputs(dict[str, Floats]):
    """A model's inputs. Reading one that it lacks is an error that says how to get it."""

    def __init__(self, model: Model, inputs: Mapping[str, Floats]) -> None:
        super().__init__(inputs)
        self._model = model

    def __missing__(self, name: str) -> Floats:
        raise InputError(
            f"the model {self._model.name!r} reads the input {name!r}, which it was not given; "
            f"list it in the model's uses_inputs, and pass inputs={{{name!r}: ...}}"
        )


def _check(model: Model, run: Scenarios, first: int, last: int, history: History) -> None:
    """Refuse malformed scenarios. The kernels check no bounds, so a wrong shape stops here."""
    days, wanted = np.size(run.scale), last - first + 1
    tomorrow = len(history.returns)
    rows, row = (days, model.window), (model.window,)
    allowed = {
        "losses": ((np.size(run.losses),), rows),
        "prior": (row,),
        "weights": (row, rows),
        "jump_scenarios": (rows,),
        "horizon_factor": ((len(history.horizons), days),),
    }
    fault = None
    for name in ("losses", "prior", "weights", "horizon_factor", *_PER_DAY):
        array, shapes = getattr(run, name), allowed.get(name, ((days,),))
        if array is not None and not (isinstance(array, np.ndarray) and array.shape in shapes):
            fault = f"{name} must be a NumPy array of shape {shapes[-1]}, not {np.shape(array)}"
    if last > tomorrow:
        fault = "last lies beyond tomorrow"
    elif last == tomorrow and model.has_paths != (run.paths is not None):
        fault = "paths must be given if, and only if, the model sets has_paths"
    elif days < wanted:
        fault = f"scale must cover {wanted} days, from history.start on, not {days}"
    elif run.weights is not None and not (np.isfinite(run.weights) & (run.weights >= 0)).all():
        fault = "weights must be finite and not negative"
    elif run.jump_scenarios is not None and (
        run.jump_probability is None or run.weights is not None or np.ndim(run.losses) != 2
    ):
        fault = "jump_scenarios needs jump_probability and a row of losses per day, and no weights"
    elif np.ndim(run.losses) == 1 and len(run.losses) > last:
        fault = "losses must end on the eve of the last day that is forecast"
    if fault:
        raise InputError(f"the scenarios of the model {model.name!r} are malformed: {fault}")


def _last_days(run: Scenarios, days: int, window: int) -> Scenarios:
    """Cut a run to its last `days`, and pad a window that is still filling with the prior."""
    if len(run.scale) == days and len(run.losses) == (
        days if run.losses.ndim == 2 else window + days - 1
    ):
        return run
    cut = {name: array[-days:] for name in _PER_DAY if (array := getattr(run, name)) is not None}
    if run.weights is not None and run.weights.ndim == 2:
        cut["weights"] = run.weights[-days:]
    if run.horizon_factor is not None:
        cut["horizon_factor"] = run.horizon_factor[:, -days:]
    if run.losses.ndim == 2:
        return replace(run, losses=run.losses[-days:], **cut)
    length = window + days - 1
    losses = run.losses[-length:]
    if len(losses) < length:  # the window is still filling
        prior = () if run.prior is None else run.prior
        losses = np.concatenate([np.full(length, np.nan), prior, losses])[-length:]
    return replace(run, losses=losses, **cut)
