"""Ask a model for its scenarios, check what it gives, and cut that to the days wanted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from panelvar._errors import InputError
from panelvar._models.protocol import History, Model, Scenarios, history_for
from panelvar._types import Floats

_PER_DAY = ("scale", "jump_scenarios", "jump_probability", "sigma", "jump", "quality")


def runs_of(model: Model, history: History) -> Iterator[tuple[int, Scenarios]]:
    """Each run's first day and its scenarios, from `history.start` or the model's first day on.

    Losses that slide come with exactly the model's window before the first day.
    """
    tomorrow = len(history.returns)
    day = max(history.start, model.warm_up, 1)
    if day > tomorrow:
        return
    for run in model.scenarios(history_for(model, history, day)):
        last = tomorrow if run.last is None else run.last
        if last < day:
            continue
        _check(model, run, day, last, tomorrow)
        yield day, _last_days(run, last - day + 1, model.window)
        day = last + 1
    if day <= tomorrow:
        raise InputError(f"the model {model.name!r} gave no scenarios for day {day} of {tomorrow}")


def window_of(run: Scenarios, day: int, window: int) -> Floats:
    """The unscaled losses of one day of a run, counted from the run's first."""
    losses: Floats = run.losses[day] if run.losses.ndim == 2 else run.losses[day : day + window]
    return losses


def last_scenarios(run: Scenarios, window: int) -> tuple[Floats, Floats | None]:
    """The unscaled losses of a run's last day that are not missing, and their weights if any."""
    losses = window_of(run, len(run.scale) - 1, window)
    known, weights = ~np.isnan(losses), None
    if run.weights is not None:
        weights = np.atleast_2d(run.weights)[-1, known]
    elif run.jump_scenarios is not None and run.jump_probability is not None:
        jumps, probability = run.jump_scenarios[-1, known].astype(bool), run.jump_probability[-1]
        if jumps.any() and not jumps.all():
            weights = np.where(jumps, probability / jumps.sum(), (1 - probability) / (~jumps).sum())
    return losses[known], weights


def _check(model: Model, run: Scenarios, first: int, last: int, tomorrow: int) -> None:
    """The kernels check no bounds, so a wrong shape must stop here."""
    days, wanted = np.size(run.scale), last - first + 1
    rows, row = (days, model.window), (model.window,)
    allowed = {
        "losses": ((np.size(run.losses),), rows),
        "prior": (row,),
        "weights": (row, rows),
        "jump_scenarios": (rows,),
    }
    fault = None
    for name in ("losses", "prior", "weights", *_PER_DAY):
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
    if len(run.scale) == days and len(run.losses) == (
        days if run.losses.ndim == 2 else window + days - 1
    ):
        return run
    cut = {name: array[-days:] for name in _PER_DAY if (array := getattr(run, name)) is not None}
    if run.weights is not None and run.weights.ndim == 2:
        cut["weights"] = run.weights[-days:]
    if run.losses.ndim == 2:
        return replace(run, losses=run.losses[-days:], **cut)
    length = window + days - 1
    losses = run.losses[-length:]
    if len(losses) < length:  # the window is still filling
        prior = () if run.prior is None else run.prior
        losses = np.concatenate([np.full(length, np.nan), prior, losses])[-length:]
    return replace(run, losses=losses, **cut)
