"""Models whose scale comes from a recursive filter, which need not start at the first return."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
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

    def runs(
        self,
        model: Model,
        history: History,
        state: Sequence[NDArray[Any]],
        advance: Callable[[slice, Floats, int], Scenarios],
    ) -> Iterator[Scenarios]:
        """Run a filter from its checkpoint on. A run ends where a new checkpoint is made.

        `advance` takes a span of days into `state`, and gives their scenarios. It is also given the
        window of losses before the span, and the number of the span's first days whose scale is
        not read. A jump probability needs them all.
        """
        size, name, eve = model.window, checkpoint_name(model), history.start - 1
        arrays = [*state, window := np.full(size, np.nan)]
        for span in self.checkpoints.spans(name, arrays, history.days, eve, earliest=model.warm_up):
            wanted = min(history.start, span.stop or history.start)
            unscaled = max(wanted - size - 1 - span.start, 0) if self.losses_only else 0
            run = advance(span, window[max(size - span.start, 0) :], unscaled)
            if span.stop:
                window[max(size - span.stop, 0) :] = run.losses[-size:]
                run = replace(run, last=span.stop)
            yield run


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
