"""One asset as the checks see it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panelvar._types import Bools, Floats, Ints


@dataclass(frozen=True)
class Moves:
    """The log returns between an asset's usable days. Move i ends on `positions[i]`."""

    returns: Floats
    positions: Ints
    prices: Floats | None
    """One more than the returns, or None if only the returns are known."""

    def show(self, first: int, last: int) -> str:
        """The moves from `first` to `last`: as prices if there are any."""
        if self.prices is None:
            with np.errstate(over="ignore"):
                return ", then ".join(
                    f"{np.expm1(r):+,.1%}" for r in self.returns[first : last + 1]
                )
        return " → ".join(f"{price:.8g}" for price in self.prices[first : last + 2])


def runs(marked: Bools) -> list[tuple[int, int]]:
    """The first and last place of each run of True."""
    edges: NDArray[Any] = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))
