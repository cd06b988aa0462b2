"""Where an asset's filters stood on a past day, so that an update need not begin at the first.

A checkpoint only spares work. With it, without it, or with an older one, the bits are the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._types import Ints

# A checkpoint lies this many returns further back than tonight needs, for late reports and
# restatements.
_MARGIN = 32


class Checkpoint(NamedTuple):
    """The state of one filter after it had taken in some returns."""

    returns: int
    """How many returns the filter had taken in."""
    last_day: int
    state: bytes | memoryview


@dataclass(frozen=True)
class Checkpoints:
    """One asset's checkpoints, by the filter's name. The returns before them must be unchanged."""

    saved: dict[str, Checkpoint] = field(default_factory=dict)
    renews: bool = False
    """Whether `resume` saves later checkpoints in their place."""

    def resume(
        self,
        name: str,
        state: Sequence[NDArray[Any]],
        advance: Callable[[slice], object],
        days: Ints,
        needed: int,
        earliest: int = 0,
    ) -> int:
        """Bring a filter forward, but not past the return at index `needed`.

        Returns the index of the next return that it must take in. `state` holds the filter's arrays
        as they are before any return, and is changed in place. `advance` takes in a slice of the
        returns, and changes the same arrays. `days` are the dates of all the returns. No
        checkpoint is made before the index `earliest`.
        """
        first, saved = 0, self.saved.get(name)
        if saved and saved.returns <= needed and days[saved.returns - 1] == saved.last_day:
            first, offset = saved.returns, 0
            for array in state:
                array[:] = np.frombuffer(saved.state, array.dtype, len(array), offset)
                offset += array.nbytes
        if self.renews and (stop := needed - _MARGIN) > first and stop >= earliest:
            advance(slice(first, stop))
            first, reached = stop, b"".join(array.tobytes() for array in state)
            self.saved[name] = Checkpoint(stop, int(days[stop - 1]), reached)
        return first


NO_CHECKPOINTS = Checkpoints()
