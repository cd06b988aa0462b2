"""Models whose scale comes from a recursive filter, which need not start at the first return."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from panelvar._models.protocol import History, Model, Scenarios
from panelvar._panel.checkpoints import NO_CHECKPOINTS, Checkpoints
from panelvar._types import Floats


@dataclass(frozen=True)
class Shortcuts:
    """The work that a caller allows a filter to skip. No figure that it asks for changes.

    Attributes:
        checkpoints: The asset's saved filter states, from which an update goes on.
        losses_only: Only `losses` and `scale` will be read, as for a book.
    """

    checkpoints: Checkpoints = NO_CHECKPOINTS
    losses_only: bool = False

    def resume(
        self,
        model: Model,
        history: History,
        state: Sequence[NDArray[Any]],
        advance: Callable[[slice, Floats, int], Floats],
    ) -> tuple[slice, Floats]:
        """Bring `state` as near to the eve of the first forecast as a checkpoint can.

        `advance` takes in a span of days, and appends their losses to those that it is given. Its
        last argument is `days_without_scale`.

        Returns:
            The days that are left, and the window of losses before them.
        """
        if not (self.checkpoints.saved or self.checkpoints.renews):
            return slice(0, None), np.empty(0)
        window = np.full(model.window, np.nan)

        def before(day: int) -> Floats:
            return window[max(model.window - day, 0) :]

        def take_in(span: slice) -> None:
            unscaled = self.days_without_scale(model, span.start, span.stop)
            before(span.stop)[:] = advance(span, before(span.start), unscaled)[-model.window :]

        name, eve = checkpoint_name(model), history.start - 1
        arrays = [*state, window]
        first = self.checkpoints.resume(name, arrays, take_in, history.days, eve, model.warm_up)
        return slice(first, None), before(first)

    def days_without_scale(self, model: Model, first: int, wanted: int) -> int:
        """How many days from `first` on have a scale that no forecast from the day `wanted` reads.

        A jump probability needs them all.
        """
        return max(wanted - model.window - 1 - first, 0) if self.losses_only else 0


NO_SHORTCUTS = Shortcuts()


@dataclass(frozen=True, kw_only=True)
class RecursiveModel(Model):
    """The base of the built-in models that can take `Shortcuts`."""

    def scenarios(self, history: History) -> Iterable[Scenarios]:
        return self._run_filter(history, NO_SHORTCUTS)

    @abstractmethod
    def _run_filter(self, history: History, shortcuts: Shortcuts) -> Iterable[Scenarios]:
        """Yield what `scenarios` does."""


def scenarios_of(model: Model, history: History, shortcuts: Shortcuts) -> Iterable[Scenarios]:
    """Ask any model for its scenarios, with the shortcuts if it can take them."""
    if can_resume(model):
        return model._run_filter(history, shortcuts)
    return model.scenarios(history)


def can_resume(model: Model) -> TypeGuard[RecursiveModel]:
    """Whether a model takes shortcuts.

    A subclass with `scenarios` of its own takes none: it may show the filter other returns, or
    read all of the filter's past values.
    """
    return isinstance(model, RecursiveModel) and type(model).scenarios is RecursiveModel.scenarios


def checkpoint_name(model: Model) -> str:
    """The name of a model's checkpoint. Going on from it, a filter reads no earlier input."""
    return f"model {model.name}"
