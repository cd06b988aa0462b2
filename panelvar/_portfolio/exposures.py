"""Net a book's rows into what each portfolio, or each node of its hierarchy, is exposed to.

Memory follows the rows: nothing here is as large as dates × portfolios × assets.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._files.holdings.roles import role_option
from panelvar._files.vocabulary import fold
from panelvar._panel.tree import TOTAL
from panelvar._portfolio.holdings import Holdings, as_text
from panelvar._portfolio.options import HeldOptions, OptionRows
from panelvar._portfolio.series import Sensitivities
from panelvar._series.instruments import AGREES_WITHIN, Exposures
from panelvar._series.options import Contracts, Legs, Options
from panelvar._series.subunits import HUNDREDTH
from panelvar._types import Bools, Floats, Ints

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
    # A book of many dates repeats the same few rows.
    keys = {name: holdings.codes(name) for name in ("asset", "portfolio", *holdings.text_columns)}
    alike = pd.DataFrame(keys).groupby(list(keys), sort=False).ngroup().to_numpy()
    distinct = replace(holdings, table=holdings.table[~pd.Index(alike).duplicated()])
    labels = [_labels(distinct, descriptions, name) for name in hierarchy]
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
    return Tree(names, parent, np.zeros(len(paths), np.int64), lineage), leaf.astype(np.int64)[
        alike
    ]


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
            f"the hierarchy names {name!r}, but the book has only {some_of(known, 12)}. To keep a "
            f"file's column of numbers, read it with {role_option(name, 'label')}"
        )
    if found[0] in ("portfolio", "asset", *holdings.text_columns):
        labels = holdings.text(found[0])
    else:
        labels = as_text(descriptions[found[0]].to_numpy())[holdings.codes("asset")]
    return np.where(labels == "", UNNAMED, labels)


class Shares(NamedTuple):
    """The rows that state both shares and a market value, and are held beyond that value's date.

    Attributes:
        units: Each row's units, in today's shares. It is 0 for any other row.
        is_foreign: Whether its price is yet to be multiplied by the exchange rate.
        after: The last date on which it is worth its stated value. Then it follows its price.
    """

    units: Floats
    is_foreign: Bools
    after: Ints

    def at_prices(self, rows: Sensitivities, prices: Floats, rates: Floats | None) -> "Shares":
        """Hold each row's value against the `prices` and `rates` (series, eve) of its date.

        Shares that explain the value count as they are, in pounds or in pence. Otherwise the row
        holds what its value would buy. A value stands until there is a price, which may then be
        anywhere, so that the value shows only the unit.
        """
        own, count, after = np.flatnonzero(self.units), self.units.copy(), self.after.copy()
        series, is_in_base = rows.series[own], self.is_foreign[own] & ~rows.local[own]
        rates = np.broadcast_to(1.0, prices.shape) if rates is None else rates
        priced_from, rated_from = (np.isnan(x).sum(axis=1)[series] for x in (prices, rates))
        known_from = np.maximum(priced_from, rated_from * is_in_base)
        dates = after[own] = np.clip(known_from, after[own], prices.shape[1] - 1)
        rate = np.where(is_in_base, rates[series, dates], 1.0)
        bought = rows.linear[own] / (prices[series, dates] * rate)
        counts = [count[own], count[own] * HUNDREDTH]
        near = np.array([1 - AGREES_WITHIN, 1 + AGREES_WITHIN])[:, None]
        least, most = np.where(dates > self.after[own], [[0.1], [10.0]], near)
        agree = [(least <= bought / units) & (bought / units <= most) for units in counts]
        count[own] = np.select(agree, counts, bought)
        return Shares(count, self.is_foreign, after)


@dataclass(frozen=True)
class Ledger:
    """The rows of a book, indexed by the dates on which they are held.

    A *batch* is the rows that are held over the same dates. Dates are indices on the time axis.

    Attributes:
        rows: Each row's sensitivity, in the order of the holdings.
        terms: Each row's terms, if any is an option that is not linear.
        leaf: Each row's leaf in the tree.
        stated: The date after each row's own. An undated row is also held before it.
        shares: The rows that turn from an amount into shares, if there are any.
    """

    rows: Sensitivities
    terms: OptionRows | None
    leaf: Ints
    stated: Ints
    shares: Shares | None
    _by_batch: Ints
    _batch_bounds: Ints
    _batch_first: Ints
    _batch_stop: Ints

    @classmethod
    def of(
        cls,
        rows: Sensitivities,
        terms: OptionRows | None,
        leaf: Ints,
        stated: Ints,
        shares: Shares | None,
        first: Ints,
        stop: Ints,
    ) -> "Ledger":
        """Index the rows, each of which bears the moves from its `first` date up to its `stop`."""
        order = np.lexsort((stop, first))
        order = order[(first < stop)[order]]
        is_new = np.diff(first[order], prepend=-1) | np.diff(stop[order], prepend=-1)
        begins = np.flatnonzero(is_new)
        bounds = np.append(begins, len(order))
        batches = order, bounds, first[order[begins]], stop[order[begins]]
        return cls(rows, terms, leaf, stated, shares, *batches)

    def scaled(self, sizes: Floats, quotes: Floats) -> "Ledger":
        """Return the ledger with each row's size, and the unit of its terms, multiplied so."""
        rows, terms = self.rows, self.terms
        rows = rows._replace(linear=rows.linear * sizes, options=rows.options * sizes)
        if terms is not None:
            terms = terms._replace(per_quote=terms.per_quote * quotes)
        return replace(self, rows=rows, terms=terms)

    def changes(self) -> Ints:
        """Return the dates on which the rows are not those of the date before."""
        dates = np.union1d(self._batch_first, self._batch_stop)
        if self.shares is None:
            return dates
        return np.union1d(dates, self.shares.after[self.shares.units != 0] + 1)

    def rows_on(self, date: int, chosen: Ints) -> Sensitivities:
        """Return the sensitivities that some rows have on a date."""
        rows = self.rows.where(chosen)
        if self.shares is None:
            return rows
        count, is_foreign, after = (values[chosen] for values in self.shares)
        follows = (count != 0) & (date > after)
        return rows._replace(
            linear=np.where(follows, count, rows.linear),
            per_level=rows.per_level | follows,
            local=rows.local | follows & is_foreign,
        )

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
        options: The contracts of all the rows that are held with them, if there are any.
        is_fixed: Whether the exposures are the same at all prices and rates, and on all dates.
    """

    def __init__(
        self,
        rows: Sensitivities,
        chosen: Ints,
        nodes: Ints,
        series_count: int,
        options: HeldOptions | None = None,
    ) -> None:
        self.rows, self.chosen, self.nodes, self.options = rows, chosen, nodes, options
        self.is_fixed = not (rows.per_level.any() or rows.local.any() or options)
        cells = (nodes * series_count + rows.series[:, None]).ravel()
        entries, self._entry = np.unique(cells, return_inverse=True)
        self._portfolio, self._series = np.divmod(entries, series_count)
        self._series_count = series_count
        if options is not None:
            own, depth = np.flatnonzero(rows.options), nodes.shape[1]
            contract = options.contract_of(chosen[own]).repeat(depth)
            self._legs = _netted(
                Legs(nodes[own].ravel(), contract, rows.options[own].repeat(depth))
            )
            self._is_foreign = np.zeros(series_count, np.bool_)
            self._is_foreign[rows.series[own]] = rows.local[own]

    def exposures(self, prices: Floats, rates: Floats, date: int) -> Exposures:
        """Value the rows at each series' price and exchange rate. What nets to 0 has no entry.

        The options stand as they did at the close before the `date`.
        """
        rows = self.rows
        price = np.where(rows.per_level, prices[rows.series], 1.0)
        worth = price * np.where(rows.local, rates[rows.series], 1.0)
        linear = self._net(np.where(rows.linear == 0, 0.0, rows.linear * worth))
        held = Exposures(self._portfolio, self._series, linear)
        if self.options is not None:
            contracts = self.options.on(date)
            legs = self._legs.where(contracts.terms.days_left[self._legs.contract] > 0)
            rates = np.where(self._is_foreign, rates, 1.0)[contracts.series[legs.contract, 0]]
            legs = legs._replace(units=legs.units * rates)
            held = _with_options(held, contracts, legs, self._series_count)
        return held.where(held.is_held())

    def _net(self, values: Floats) -> Floats:
        for_each_node = np.repeat(values, self.nodes.shape[1])
        return np.bincount(self._entry, for_each_node, len(self._series)).astype(np.float64)


def _netted(legs: Legs) -> Legs:
    """Return one leg for each owner and contract, sorted by both, and none for what cancels."""
    count = legs.contract.max(initial=0) + 1
    cells, leg = np.unique(legs.owner * count + legs.contract, return_inverse=True)
    units, gross = (np.bincount(leg, x).astype(np.float64) for x in (legs.units, abs(legs.units)))
    return Legs(cells // count, cells % count, units).where(~(np.abs(units) <= _ROUNDING * gross))


def _with_options(held: Exposures, contracts: Contracts, legs: Legs, size: int) -> Exposures:
    """Add portfolios' netted `legs` to their linear entries, among `size` series."""
    if not len(legs.owner):
        return held
    series = contracts.series[legs.contract]
    series[np.isnan(contracts.value[legs.contract]), 1:] = -1
    of_legs, linear_cells = legs.owner[:, None] * size + series, held.portfolio * size + held.series
    cells = np.union1d(linear_cells, of_legs[series >= 0])
    linear = np.zeros(len(cells))
    linear[cells.searchsorted(linear_cells)] = held.linear
    entries = np.where(series < 0, -1, cells.searchsorted(of_legs))
    options = Options.of(contracts, legs, entries, len(cells))
    return Exposures(cells // size, cells % size, linear, options)


def combined(first: Exposures, second: Exposures, times: Floats, series_count: int) -> Exposures:
    """Return each portfolio's entries in `first`, plus so many `times` its entries in `second`."""
    total = np.zeros((len(times), series_count))
    total[first.portfolio, first.series] = first.linear
    cells, added = (second.portfolio, second.series), second.linear * times[second.portfolio]
    net = total[cells] + added
    total[cells] = np.where(np.abs(net) < _ROUNDING * np.abs(added), 0.0, net)
    kept = np.flatnonzero(total)
    held = Exposures(kept // series_count, kept % series_count, total.ravel()[kept])
    parts = []
    for some, factors in ((first, np.ones(len(times))), (second, times)):
        if some.options is not None:
            contracts, (entry, contract, units) = some.options.contracts, some.options.legs()
            parts.append((some.portfolio[entry], contract, units * factors[some.portfolio[entry]]))
    if not parts:
        return held
    legs = _netted(Legs._make(map(np.concatenate, zip(*parts, strict=True))))
    held = _with_options(held, contracts, legs, series_count)
    return held.where(held.is_held())


def repeated(held: Exposures, count: int) -> Exposures:
    """Return the entries of one portfolio as those of `count` portfolios."""
    copies = held.where(np.tile(np.arange(len(held.series)), count))
    return copies._replace(portfolio=np.repeat(np.arange(count), len(held.series)))


def without(held: Exposures, dropped: Exposures, series_count: int) -> Exposures:
    """Return the entries of `held` whose portfolio and series are not among those `dropped`."""
    cells, unwanted = (some.portfolio * series_count + some.series for some in (held, dropped))
    return held.where(~np.isin(cells, unwanted))
