"""Which normalised returns are too extreme for their rank: the walk inwards from both tails."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from panelvar._estimators.thresholds import Reference
from panelvar._jit import kernel
from panelvar._types import Bools, Floats, Ints

_HEADROOM = 1.15  # a tail holds this many times the days it needs, so it is seldom rebuilt


class RankTest:
    """The order-statistics test of one series, which is called round after round.

    A longer series takes more rounds, and the late ones move few days. So the order of each tail
    is kept between calls, and only the days whose z has changed are placed anew.
    """

    def __init__(self, tolerance: float, law: Reference, *, tails_only: bool) -> None:
        """`tails_only` stops the walk inside |z| < 1, for a caller who unflags such days."""
        self._tolerance, self._tails_only = tolerance, tails_only
        self._normal_bound = -float(special.ndtri(tolerance))
        self._tails = _Tail(1, law), _Tail(-1, law)
        self._last_z: Floats | float = math.nan

    def __call__(self, z: Floats, flagged: Bools) -> Bools:
        """Add the days that fail the test to `flagged`. A day whose z is missing is not ranked."""
        size = len(z) - int(np.count_nonzero(np.isnan(z)))
        depth = size // 2
        if self._tails_only:
            depth = min(depth, int(max(np.count_nonzero(z <= -1), np.count_nonzero(z >= 1))))
        moved, self._last_z = z != self._last_z, z
        lower, upper = (tail.outermost(z, moved, depth, size) for tail in self._tails)
        flags = flagged.copy()
        _walk(lower, upper, size, self._tolerance, self._normal_bound, flags)
        return flags


class _Ranked(NamedTuple):
    """Days from the most extreme inwards."""

    days: Ints
    keys: Floats
    """z in the lower tail and −z in the upper."""
    beyond: Floats
    """The chance that one draw lies further out."""


class _Tail:
    """One tail of the series, kept in order: every day whose key is at most a cutoff."""

    def __init__(self, sign: int, law: Reference) -> None:
        self._sign, self._law = sign, law
        self._cutoff = -math.inf
        self._ranked = _Ranked(np.empty(0, np.int64), np.empty(0), np.empty(0))

    def outermost(self, z: Floats, moved: Bools, depth: int, size: int) -> _Ranked:
        """The `depth` most extreme of `size` days, after ranking anew those that have `moved`."""
        arrivals = self._rank(z, moved)
        self._ranked = _Ranked(*_merge(self._ranked, arrivals, moved, self._sign))
        if len(self._ranked.days) < depth:
            reach = min(int(_HEADROOM * depth), size - 1)
            self._cutoff = np.partition(self._sign * z, reach)[reach]  # missing values go last
            self._ranked = self._rank(z, True)
        return _Ranked._make(column[:depth] for column in self._ranked)

    def _rank(self, z: Floats, among: Bools | bool) -> _Ranked:
        """Sort the days `among` these that lie beyond the cutoff."""
        within = z <= self._cutoff if self._sign > 0 else z >= -self._cutoff
        # Ties go by date, so the upper tail, which is read from its end, has the latest first.
        days = np.flatnonzero(within & among)[:: self._sign]
        keys = self._sign * z[days]
        order = np.argsort(keys)
        ordered = keys[order]
        if (ordered[1:] == ordered[:-1]).any():  # the stable sort is several times slower
            order = np.argsort(keys, kind="stable")
        return _Ranked(days[order], ordered, self._law.cdf(ordered))


@kernel
def _merge(old: _Ranked, new: _Ranked, moved: Bools, sign: int) -> tuple[Ints, Floats, Floats]:
    """Merge the days of `old` that have not moved with those of `new`, in order."""
    room = len(old.days) + len(new.days)
    days, keys, beyond = np.empty(room, np.int64), np.empty(room), np.empty(room)
    count = taken = 0
    for index in range(len(old.days) + 1):
        last = index == len(old.days)
        if not last and moved[old.days[index]]:
            continue
        day, key = (0, np.inf) if last else (old.days[index], old.keys[index])
        while taken < len(new.days) and (
            last
            or new.keys[taken] < key
            or (new.keys[taken] == key and sign * new.days[taken] < sign * day)
        ):
            days[count], keys[count] = new.days[taken], new.keys[taken]
            beyond[count] = new.beyond[taken]
            count, taken = count + 1, taken + 1
        if not last:
            days[count], keys[count], beyond[count] = day, key, old.beyond[index]
            count += 1
    return days[:count], keys[:count], beyond[:count]


@kernel
def _walk(
    lower: _Ranked, upper: _Ranked, size: int, tolerance: float, normal_bound: float, flags: Bools
) -> None:
    """Test the two tails in turn, the lower first.

    The rank-th most extreme of `size` draws lies beyond a point if at least `rank` of them do,
    so the test is a binomial tail, and needs no table of thresholds.
    """
    rank = other_rank = 1
    for step in range(2 * len(lower.days)):
        index = step // 2
        day = upper.days[index] if step % 2 else lower.days[index]
        chance = upper.beyond[index] if step % 2 else lower.beyond[index]
        if not _plainly_ordinary(rank, size, chance, normal_bound) and not flags[day]:
            flags[day] = _binomial_tail(rank, size, chance) <= tolerance
        size -= flags[day]
        rank, other_rank = other_rank, rank + 1 - flags[day]


@kernel
def _plainly_ordinary(count: int, size: int, chance: float, normal_bound: float) -> bool:
    """Whether P(X ≥ count) is surely above the tolerance, whose normal quantile is given.

    The tail is at least ½, and so above any tolerance, up to the mean. From there, for a chance up
    to ¼, it is at least its normal approximation (Slud's inequality).
    """
    excess = count - size * chance
    if excess <= 0:
        return True
    return chance <= 0.25 and excess**2 < normal_bound**2 * size * chance * (1 - chance)


@kernel
def _binomial_tail(count: int, size: int, chance: float) -> float:
    """P(X ≥ count), for a count above the mean, where the terms shrink from the first.

    X is Binomial(size, chance), and this is I(chance; count, size − count + 1).
    """
    odds = chance / (1 - chance)
    term = total = 1.0
    for hits in range(count, size):
        term *= odds * (size - hits) / (hits + 1)
        total += term
        if term < 1e-13 * total:
            break
    ways = math.lgamma(size + 1.0) - math.lgamma(count + 1.0) - math.lgamma(size - count + 1.0)
    return total * math.exp(ways + count * math.log(chance) + (size - count) * math.log1p(-chance))
