"""Where an asset's filters stood on a past day, so that an update need not begin at the first.

A checkpoint only spares work. With it, without it, or with an older one, the bits are the same.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._types import Ints

# A checkpoint lies this many returns further back than tonight needs, for late reports and
# restatements.
_MARGIN = 32
CARRIED = "panelvar_checkpoints"
"""The variable in which a run hands each asset's checkpoints to `save`. It is never stored."""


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
    """Whether `spans` saves later checkpoints in their place."""
    next_eve: int = 0
    """The index of the return on which the next computation will begin, if that is known."""

    def spans(
        self,
        name: str,
        state: Sequence[NDArray[Any]],
        days: Ints,
        eve: int,
        *,
        reach: int = 0,
        earliest: int = 0,
    ) -> Iterator[slice]:
        """Yield the returns that a filter must take in, from `reach` before the index `eve` on.

        `state` holds the filter's arrays as they are before any return. They are set to a
        checkpoint's, and the filter must advance them in place over each span before it asks for
        the next. The last span has no stop. `days` are the dates of all the returns. No checkpoint
        is made before the index `earliest`.
        """
        first, saved = 0, self.saved.get(name)
        if saved and saved.returns <= eve - reach and days[saved.returns - 1] == saved.last_day:
            first, offset = saved.returns, 0
            for array in state:
                array[:] = np.frombuffer(saved.state, array.dtype, len(array), offset)
                offset += array.nbytes
        stop = max(eve, self.next_eve) - reach - _MARGIN
        if self.renews and stop > first and stop >= earliest:
            yield slice(first, stop)
            first, reached = stop, b"".join(array.tobytes() for array in state)
            self.saved[name] = Checkpoint(stop, int(days[stop - 1]), reached)
        yield slice(first, None)


NO_CHECKPOINTS = Checkpoints()
