"""Net a book's rows into what each portfolio, or each node of its hierarchy, is exposed to.

Memory follows the rows: nothing here is as large as dates × portfolios × assets.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._files.vocabulary import fold
from panelvar._panel.tree import TOTAL
from panelvar._portfolio.holdings import Holdings, as_text
from panelvar._portfolio.series import Sensitivities
from panelvar._series.instruments import Exposures
from panelvar._types import Floats, Ints

UNNAMED = "(none)"
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Tree:
    """The totals that a book's rows are added up into. Children follow their parent.

    Attributes:
        names: Each node's label along `asset`.
        parent: The index of each node's parent, or −1.
        root: The index of the whole book that each node is a part of.
        lineage: (leaf, depth): the nodes that a leaf's rows count in, from the root down.
    """

    names: NDArray[Any]
    parent: Ints
    root: Ints
    lineage: Ints

    def children(self, node: int) -> list[int]:
        return [int(child) for child in np.flatnonzero(self.parent == node)]


def tree_of(
    holdings: Holdings, descriptions: Mapping[str, xr.Variable], hierarchy: Sequence[str]
) -> tuple[Tree, Ints]:
    """Return the tree, and each row's leaf. The `descriptions` are over the book's assets."""
    if not hierarchy:
        each = np.arange(len(holdings.portfolios))  # is a root and a leaf
        flat = Tree(holdings.portfolios, np.full(len(each), -1), each, each[:, None])
        return flat, holdings.codes("portfolio")
    if not len(holdings):
        raise InputError("the book holds nothing, so it has no hierarchy")
    labels = [_labels(holdings, descriptions, name) for name in hierarchy]
    leaf, leaves = pd.MultiIndex.from_arrays(labels).factorize(sort=True)
    lines = [[path[:depth] for depth in range(len(path) + 1)] for path in leaves]
    paths = sorted({path for line in lines for path in line})
    index_of = {path: index for index, path in enumerate(paths)}
    names = np.array(["/".join(path) or TOTAL for path in paths])
    if len(twice := names[pd.Index(names).duplicated()]):
        raise InputError(
            f"two nodes of the hierarchy would be named {str(twice[0])!r}; rename one. The whole "
            f"book is {TOTAL!r}, and a slash joins the levels"
        )
    parent = np.array([index_of[path[:-1]] if path else -1 for path in paths])
    lineage = np.array([[index_of[path] for path in line] for line in lines])
    return Tree(names, parent, np.zeros(len(paths), np.int64), lineage), leaf.astype(np.int64)


def _labels(
    holdings: Holdings, descriptions: Mapping[str, xr.Variable], name: str
) -> NDArray[np.str_]:
    """Return each row's label at one level of the hierarchy."""
    known = list(dict.fromkeys(["portfolio", "asset", *descriptions, *holdings.text_columns]))
    # A column whose header the book needed for itself has `_label` added.
    spellings = (fold(f"{name}_label"), fold(name))
    found = [other for wanted in spellings for other in known if fold(other) == wanted]
    if not found:
        raise InputError(
            f"the hierarchy names {name!r}, but the book has only {some_of(known, 12)}"
        )
    if found[0] in ("portfolio", "asset", *holdings.text_columns):
        labels = holdings.text(found[0])
    else:
        labels = as_text(descriptions[found[0]].to_numpy())[holdings.codes("asset")]
    return np.where(labels == "", UNNAMED, labels)


@dataclass(frozen=True)
class Ledger:
    """The rows of a book, indexed by the dates on which they are held.

    A *batch* is the rows that are held over the same dates. Dates are indices on the time axis.

    Attributes:
        rows: Each row's sensitivity, in the order of the holdings.
        leaf: Each row's leaf in the tree.
        first: The first date whose move each row bears.
        is_dated: Whether the book has dates.
    """

    rows: Sensitivities
    leaf: Ints
    first: Ints
    is_dated: bool
    _by_batch: Ints
    _batch_bounds: Ints
    _batch_first: Ints
    _batch_stop: Ints

    @classmethod
    def of(cls, rows: Sensitivities, leaf: Ints, first: Ints, stop: Ints, dated: bool) -> "Ledger":
        """Index the rows. `stop` is the first date whose move each row no longer bears."""
        order = np.lexsort((stop, first))
        order = order[(first < stop)[order]]
        is_new = np.diff(first[order], prepend=-1) | np.diff(stop[order], prepend=-1)
        begins = np.flatnonzero(is_new)
        bounds = np.append(begins, len(order))
        return cls(
            rows, leaf, first, dated, order, bounds, first[order[begins]], stop[order[begins]]
        )

    def scaled(self, linear: Floats, quadratic: Floats) -> "Ledger":
        """Return the ledger with each row's two coefficients multiplied by these factors."""
        rows = self.rows
        rows = rows._replace(linear=rows.linear * linear, quadratic=rows.quadratic * quadratic)
        return replace(self, rows=rows)

    def changes(self) -> Ints:
        """Return the dates on which other rows are held than on the date before."""
        return np.union1d(self._batch_first, self._batch_stop)

    def held_on(self, dates: range) -> Ints:
        """Return the indices of the rows that are held on any of these dates."""
        is_held = (self._batch_first < dates.stop) & (self._batch_stop > dates.start)
        begins, ends = self._batch_bounds[:-1][is_held], self._batch_bounds[1:][is_held]
        lengths = ends - begins
        skipped = begins - (np.cumsum(lengths) - lengths)
        rows: Ints = self._by_batch[np.arange(lengths.sum()) + np.repeat(skipped, lengths)]
        return rows


class Netting:
    """Adds up some rows for every node that they count in, at any prices and exchange rates.

    Attributes:
        chosen: The indices of those rows in the ledger.
        rows: Their sensitivities.
        nodes: (row, depth): the nodes that each counts in.
        is_fixed: Whether the exposures are the same at all prices and rates.
    """

    def __init__(self, ledger: Ledger, chosen: Ints, nodes: Ints, series_count: int) -> None:
        self.chosen, self.nodes = chosen, nodes
        self.rows = Sensitivities._make(values[chosen] for values in ledger.rows)
        self.is_fixed = not (self.rows.per_level.any() or self.rows.local.any())
        cells = (nodes * series_count + self.rows.series[:, None]).ravel()
        entries, self._entry = np.unique(cells, return_inverse=True)
        self._portfolio, self._series = np.divmod(entries, series_count)

    def exposures(self, prices: Floats, rates: Floats) -> Exposures:
        """Value the rows at each series' price and exchange rate. What nets to 0 has no entry."""
        netted = self.netted(prices, rates)
        return netted.where(netted.is_held())

    def netted(self, prices: Floats, rates: Floats) -> Exposures:
        """Value the rows as `exposures` does, with the same entries at all prices and rates."""
        rows = self.rows
        price = np.where(rows.per_level, prices[rows.series], 1.0)
        worth = price * np.where(rows.local, rates[rows.series], 1.0)
        linear = self._net(np.where(rows.linear == 0, 0.0, rows.linear * worth))
        quadratic = self._net(np.where(rows.quadratic == 0, 0.0, rows.quadratic * worth * price))
        return Exposures(self._portfolio, self._series, linear, quadratic)

    def _net(self, values: Floats) -> Floats:
        for_each_node = np.repeat(values, self.nodes.shape[1])
        return np.bincount(self._entry, for_each_node, len(self._series)).astype(np.float64)


def combined(first: Exposures, second: Exposures, times: Floats, series_count: int) -> Exposures:
    """Return each portfolio's entries in `first`, plus so many `times` its entries in `second`."""
    totals = np.zeros((2, len(times), series_count))
    for total, own, added in zip(totals, first[2:], second[2:], strict=True):
        total[first.portfolio, first.series] = own
        cells, added = (second.portfolio, second.series), added * times[second.portfolio]
        net = total[cells] + added
        total[cells] = np.where(np.abs(net) < _ROUNDING * np.abs(added), 0.0, net)
    held = np.flatnonzero(totals.any(axis=0))
    linear, quadratic = (total.ravel()[held] for total in totals)
    return Exposures(held // series_count, held % series_count, linear, quadratic)


def repeated(held: Exposures, count: int) -> Exposures:
    """Return the entries of one portfolio as those of `count` portfolios."""
    portfolio = np.repeat(np.arange(count), len(held.series))
    linear, quadratic = np.tile(held.linear, count), np.tile(held.quadratic, count)
    return Exposures(portfolio, np.tile(held.series, count), linear, quadratic)


def without(held: Exposures, dropped: Exposures, series_count: int) -> Exposures:
    """Return the entries of `held` whose portfolio and series are not among those `dropped`."""
    cells, unwanted = (some.portfolio * series_count + some.series for some in (held, dropped))
    return held.where(~np.isin(cells, unwanted))
