"""Judge a very large move: a spike, a split, or real, as its peers, its bar and its volume say."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from panelvar._checks.findings import Finding

# New shares for one old, and roughly how often each occurs, with 2-for-1 as 1.
_SPLITS = {
    2: 1,
    3 / 2: 0.2,
    3: 0.1,
    5 / 2: 0.005,
    **dict.fromkeys([4, 5, 10], 0.03),
    **dict.fromkeys([6, 7, 8, 15, 20, 25, 30, 40, 50, 100, 1000], 0.005),
    **{1 / old: 0.015 for old in (2, 3, 4, 5, 10)},
    **{1 / old: 0.005 for old in (6, 7, 8, 12, 15, 20, 25, 30, 40, 50, 100, 200, 1000)},
    2 / 3: 0.001,
}
_RATIOS, _SHARES = np.array(list(_SPLITS)), np.array(list(_SPLITS.values()))
# How common a true move of 1 in log is beside a 2-for-1 split, at a daily size of 2%.
_TRUE_MOVES = 0.01
_LARGE_SIZES = 12
# The least share of a move that its peers made, or that its bar covers, for that to count.
_SECTOR_SHARE, _MARKET_SHARE, _TRADED_SHARE = 0.15, 0.1, 0.5
# In multiples of the usual volume.
_BUSY_DAY, _VOLUME_SURGE = 2, 5
# A larger move is never taken as real: it is rather a change of unit, shared or not.
_LARGEST_REAL = math.log(4)


class LargeMove(NamedTuple):
    """A move that may be an error, with the evidence on it. NaN is unknown.

    Moves are log returns, or an absolute series' differences in its `unit`.
    """

    day: int
    move: float
    usual: float
    """The mean size of the asset's moves around it."""
    shown: str
    unit: float | None
    below_high: float = 0.0
    spike_end: int | None = None
    traded_through: float = math.nan
    volume_surge: float = math.nan
    peers_move: float = math.nan
    """The mean move of its sector that day, or else of the market."""
    peers_spread: float = math.nan
    has_sector: bool = False

    def judged(self) -> Finding | None:
        """Return the move's finding, or None if it is no news for this series.

        Peers, bar and volume can lower a finding's rank, but never remove it.
        """
        size, day = abs(self.move), self.day
        peers = self._of_peers()
        if self.spike_end is not None:
            # A vendor's bad day is shared too, and a bad print widens its own bar.
            detail = f"{self.shown} reverses at once" + (f", but {peers}" if peers else "")
            return Finding("spike", day, self.spike_end, size / 10 if peers else size, detail)
        ratio = self._split_ratio(self.move, self.usual)
        if not ratio and size <= min(_LARGE_SIZES * self.usual, _LARGEST_REAL):
            return None
        # On a quiet day, a wide range is rather a high that missed the split.
        was_traded = self.traded_through >= _TRADED_SHARE and not self.volume_surge < _BUSY_DAY
        if was_traded and size <= _LARGEST_REAL:
            share = min(self.traded_through, 1)
            return self._real(f"the day's range covers {share:.0%} of it")
        if peers:
            ratio = self._split_ratio(
                self.move - self.peers_move, max(self.usual, self.peers_spread)
            )
            if not ratio and size <= _LARGEST_REAL:
                return self._real(peers)
        # A split multiplies the number of shares that trade. A reverse one is often news as well.
        is_news = self.volume_surge >= _VOLUME_SURGE * (ratio or 1) and (ratio or 1) >= 1
        if ratio and not is_news:
            detail = f"{self.shown} looks like {_split_name(ratio)}"
            return Finding("split", day, day, size, detail, ratio)
        volume = f" on {self.volume_surge:,.0f} times the usual volume" if is_news else ""
        causes = "real news, a spin-off" if self.unit is None else "real news"
        detail = f"{self.shown}{volume}: {causes} or an error"
        return Finding("large_move", day, day, size / 2 if is_news else size, detail)

    def _real(self, why: str) -> Finding:
        detail = f"{self.shown} is likely real: {why}"
        return Finding("real_move", self.day, self.day, abs(self.move), detail)

    def _of_peers(self) -> str:
        """Describe the peers' move if it bears this one out, or else return ""."""
        if not self.peers_move / self.move >= (_SECTOR_SHARE if self.has_sector else _MARKET_SHARE):
            return ""
        if self.unit is not None:
            return "its peers moved the same way"
        return f"its peers moved {math.expm1(self.peers_move):+.0%}"

    def _split_ratio(self, move: float, usual: float) -> float | None:
        """Return the ratio of a split, if that explains a move better than news does.

        After a split, what is left of the move is an ordinary day's. True moves thin out as a power
        of their size, come with volatility, and mostly hit a price that is already down, while a
        company splits its shares near their high.
        """
        if self.unit is not None or move == 0:
            return None
        scale = max(usual, 0.004)
        left = (move + np.log(_RATIOS)) / scale
        densities = _SHARES * 0.375 / scale * (1 + left**2 / 4) ** -2.5  # Student's t, 4 degrees
        news = _TRUE_MOVES * (scale / 0.02) ** 2 / move**4
        if move < 0:
            news *= math.exp(min(8 * self.below_high, 3))
        best = int(densities.argmax())
        is_near = abs(left[best]) * scale < min(8 * scale, 0.2)
        return float(_RATIOS[best]) if is_near and densities.sum() > news else None


def _split_name(ratio: float) -> str:
    shares = Fraction(ratio).limit_denominator(1000)
    name = (
        f"a {shares.numerator}-for-{shares.denominator} {'split' if ratio > 1 else 'reverse split'}"
    )
    return f"{name}, or a change of unit" if max(ratio, 1 / ratio) > 99 else name
