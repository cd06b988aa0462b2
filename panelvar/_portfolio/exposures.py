"""What each total is exposed to on a date. Memory follows the book's rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelvar._portfolio.hierarchy import Tree
from panelvar._portfolio.instruments import Sensitivities
from panelvar._types import Bools, Floats, Ints


class Exposures(NamedTuple):
    """An entry for each portfolio and series that it holds, sorted by both.

    Coefficients are in the base currency, and NaN where a price or a rate is lacking.
    """

    portfolio: Ints
    series: Ints
    linear: Floats
    curved: Floats

    def where(self, kept: Bools | Ints | slice) -> "Exposures":
        return Exposures(
            self.portfolio[kept], self.series[kept], self.linear[kept], self.curved[kept]
        )

    def of(self, portfolio: int) -> "Exposures":
        return self.where(slice(*np.searchsorted(self.portfolio, [portfolio, portfolio + 1])))

    def gains(self, moves: Floats) -> Floats:
        """Each entry's P&L, from moves that have the entries last."""
        return (self.linear + self.curved * moves) * moves


def moves_of(changes: Floats, absolute: Bools | np.bool_) -> Floats:
    """Log returns become simple ones, and differences stay."""
    return np.where(absolute, changes, np.expm1(np.minimum(changes, 600.0)))


@dataclass(frozen=True)
class Ledger:
    """The rows of a book, in runs that are held over the same dates."""

    rows: Sensitivities
    leaf: Ints
    bounds: Ints
    """Where each run begins, and where the last ends."""
    first: Ints
    """For each run, the first date whose move it bears, as a place on the time axis."""
    stop: Ints
    dated: bool
    source: Ints
    """Each row's place among the holdings."""

    @classmethod
    def of(cls, rows: Sensitivities, leaf: Ints, first: Ints, stop: Ints, dated: bool) -> "Ledger":
        order = np.lexsort((stop, first))
        order = order[(first < stop)[order]]
        first, stop = first[order], stop[order]
        begins = np.flatnonzero(np.diff(first, prepend=-1) | np.diff(stop, prepend=-1))
        rows = Sensitivities._make(values[order] for values in rows)
        bounds = np.append(begins, len(order))
        return cls(rows, leaf[order], bounds, first[begins], stop[begins], dated, order)

    def runs(self, dates: range) -> Ints:
        return np.flatnonzero((self.first < dates.stop) & (self.stop > dates.start))

    def rows_of(self, runs: Ints) -> Ints:
        lengths = self.bounds[runs + 1] - self.bounds[runs]
        skipped = self.bounds[runs] - (np.cumsum(lengths) - lengths)
        rows: Ints = np.arange(lengths.sum()) + np.repeat(skipped, lengths)
        return rows


class Netting:
    """Adds up some rows of a ledger for every node that they count in."""

    def __init__(self, ledger: Ledger, runs: Ints, tree: Tree, series: int) -> None:
        chosen = ledger.rows_of(runs)
        self.rows = Sensitivities._make(values[chosen] for values in ledger.rows)
        self.first = np.repeat(ledger.first[runs], np.diff(ledger.bounds)[runs])
        self.nodes = tree.lineage[ledger.leaf[chosen]]
        keys = (self.nodes * series + self.rows.series[:, None]).ravel()
        entries, self._entry = np.unique(keys, return_inverse=True)
        self._portfolio, self._series = np.divmod(entries, series)
        self.is_fixed = not (self.rows.per_level.any() or self.rows.local.any())

    def exposures(self, levels: Floats, rates: Floats) -> Exposures:
        """At these levels and exchange rates of the series."""
        rows = self.rows
        level = np.where(rows.per_level, levels[rows.series], 1.0)
        worth = level * np.where(rows.local, rates[rows.series], 1.0)
        linear = self._net(np.where(rows.linear == 0, 0.0, rows.linear * worth))
        curved = self._net(np.where(rows.curved == 0, 0.0, rows.curved * worth * level))
        exposures = Exposures(self._portfolio, self._series, linear, curved)
        return exposures.where((linear != 0) | (curved != 0))

    def _net(self, values: Floats) -> Floats:
        spread = np.repeat(values, self.nodes.shape[1])
        return np.bincount(self._entry, spread, len(self._series)).astype(np.float64)
