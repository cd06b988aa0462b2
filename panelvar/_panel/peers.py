"""How an asset's peers moved on a day: those of its sector, and those of the whole market.

Peers have the same kind of change, since yields and stocks make no one market. Their moves are
added up as whole numbers, so the totals of chunks merge exactly, in any order.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._series.kinds import is_absolute
from panelvar._types import Bools, Floats, Ints

FEWEST_PEERS = 4
_STEPS_IN_ONE = 2**24


class Moments(NamedTuple):
    """The count, mean and mean square of a group's moves. The means are NaN with too few."""

    assets: Ints
    mean: Floats
    mean_square: Floats

    @classmethod
    def of(cls, totals: Ints) -> "Moments":
        """From the sums that `Peers.totals` gives."""
        whole = np.where(totals[0] >= FEWEST_PEERS, totals[0] * _STEPS_IN_ONE, np.nan)
        return cls(totals[0], *(totals[1:] / whole))

    @property
    def variance(self) -> Floats:
        """The variance of the moves across the assets."""
        return np.maximum(self.mean_square - self.mean**2, 0)


@dataclass(frozen=True)
class Peers:
    """The sector and the kind of change of each asset in a universe."""

    sectors: NDArray[Any]
    codes: Ints
    """Each asset's index in `sectors`. Those with no sector share the index after the last."""
    absolute: Bools
    cap: float
    """A larger move counts as this large, so that one bad print does not move its peers."""

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray, by: str | None, cap: float) -> "Peers":
        """Take the sectors from the coordinate `by`. By default it is `sector`, if there is one."""
        offered = [str(n) for n, c in data.coords.items() if c.dims == ("asset",) and n != "asset"]
        if by is None:
            by = next((name for name in offered if name.lower() == "sector"), None)
        elif by not in offered:
            raise InputError(
                f"cannot take the sectors from {by!r}: it must be a coordinate over asset. "
                f"Here there is {', '.join(offered) or 'none'}"
            )
        labels = np.full(data.sizes["asset"], "") if by is None else data[by].to_numpy()
        labels = np.where(pd.isna(labels), "", labels.astype(str))
        sectors = np.unique(labels[labels != ""])
        codes = np.where(labels == "", len(sectors), np.searchsorted(sectors, labels))
        return cls(sectors, codes, is_absolute(data).to_numpy(), cap)

    def sums(self, assets: slice, counts: NDArray[Any]) -> Ints:
        """Add up a chunk's flags or whole numbers, from (asset, time) to (kind, sector, time)."""
        sums = np.zeros((2, len(self.sectors) + 1, counts.shape[-1]), np.int64)
        for row, kind, code in zip(counts, self.absolute[assets], self.codes[assets], strict=True):
            sums[int(kind), code] += row
        return sums

    def totals(self, assets: slice, moves: Floats) -> Ints:
        """A chunk's part of the `Moments`, over (moment, kind, sector, time). NaN is no move."""
        return np.stack([self.sums(assets, terms) for terms in self._terms(moves)])

    def around(
        self, totals: Ints, assets: Ints, days: Ints, own: Floats
    ) -> tuple[Moments, Moments]:
        """The moments of the market and of the sector on the day of each of some moves.

        `assets`, `days` and `own` give each move's indices and size, which is left out of both. The
        market leaves out the sector too, unless that leaves too few.
        """
        kinds, codes, own_terms = self.absolute[assets] * 1, self.codes[assets], self._terms(own)
        everyone = totals.sum(axis=2)[:, kinds, days] - own_terms
        sector = (totals[:, kinds, codes, days] - own_terms) * (codes < len(self.sectors))
        outside = everyone - sector
        market = np.where(outside[0] >= FEWEST_PEERS, outside, everyone)
        return Moments.of(market), Moments.of(sector)

    def _terms(self, moves: Floats) -> list[Ints]:
        known = ~np.isnan(moves)
        capped = np.clip(np.where(known, moves, 0), -self.cap, self.cap)
        steps, squares = (np.rint(v * _STEPS_IN_ONE).astype(np.int64) for v in (capped, capped**2))
        return [known.astype(np.int64), steps, squares]
