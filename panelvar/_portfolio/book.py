"""A book with its data: as it is prepared, perhaps lazily, and as one task has it in memory."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._forecast.settings import BookSettings, Settings
from panelvar._models.protocol import Model
from panelvar._panel.bridge import Series
from panelvar._panel.checkpoints import NO_CHECKPOINTS, Checkpoints
from panelvar._panel.doubts import Suspects
from panelvar._panel.labels import day_numbers
from panelvar._panel.outputs import INPUT_PREFIX
from panelvar._portfolio.agreement import LINEAR_SCALE, QUOTE_SCALE
from panelvar._portfolio.currencies import Rates
from panelvar._portfolio.exposures import Ledger, Netting, Tree
from panelvar._portfolio.gathering import INPUT_ROW, gathered
from panelvar._portfolio.options import HeldOptions, OptionMarket, is_old_price
from panelvar._portfolio.series import HeldSeries
from panelvar._series.instruments import USUAL_STOCK_MOVE, Exposures
from panelvar._types import Bools, Floats, Ints

Uncovered: TypeAlias = Literal["refuse", "leave_out", "proxy", "proxy_or_leave_out"]

Resumption: TypeAlias = Callable[
    ["Book", int, Model, range], tuple[Mapping[str, Floats], Checkpoints]
]
"""Gives a night's panels of inputs, from as far back as a model needs them for one row and a block
of dates, and that row's checkpoints."""

ROW_OF_INPUTS = "row_of_inputs"
_USUAL_YIELD_MOVE = 5.0  # in basis points a day
_FEWEST_CHANGES = 20
_NO_NODES = np.empty(0, np.int64)


class UncoveredError(InputError):
    """A position cannot be revalued, and the policy does not say what to do about it."""


class UncoveredPolicy(NamedTuple):
    """What is done about a position that cannot be revalued from its own prices.

    Attributes:
        leaves_out: Its portfolio is measured without it. Otherwise the portfolio has no figure.
        proxies_always: A proxy stands in for it on any day, and also once its prices have ended.
            Otherwise one does so only on past days, for a position that was too young.
    """

    leaves_out: bool = False
    proxies_always: bool = False

    def error(self, cause: str, *, lacks_proxy: bool = False, is_still: bool = False) -> InputError:
        """Return the refusal of some positions, with the remedies that are left."""
        proxy = 'pass uncovered="proxy" (--proxy) to measure them by a proxy'
        if is_still:
            proxy = "mask the days on which their prices are stale (--mask) and use --proxy"
        elif lacks_proxy or self.proxies_always:
            proxy = (
                "give older series of their kind (a yield's in the same `unit`), name proxies "
                "(--proxies) that have a forecast, give data that begin later"
            )
        leave_out = "proxy_or_leave_out" if self.proxies_always else "leave_out"
        return UncoveredError(
            f'{cause}. Take them out of the book, {proxy}, or pass uncovered="{leave_out}" '
            "(--leave-out) to measure the rest and be told the share that is not covered"
        )


POLICIES = {
    "refuse": UncoveredPolicy(),
    "leave_out": UncoveredPolicy(leaves_out=True),
    "proxy": UncoveredPolicy(proxies_always=True),
    "proxy_or_leave_out": UncoveredPolicy(leaves_out=True, proxies_always=True),
}


class ChangeRows(NamedTuple):
    """The rows of `Book.changes`: all the series that a book's scenarios may draw on.

    First come the held series, then the foreign stocks among them in their own currencies, then
    the exchange rates, and last the proxies. An index of −1 means that there is none.

    Attributes:
        names: Each row's asset or currency, which seeds its residuals.
        absolute: Whether each row's changes are differences.
        series: The held series whose inputs and announcements each row has.
        proxy: The row of each row's proxy.
        has_named_proxy: Whether the user named that proxy, for each held series.
        local: The row that has each held series in its own currency.
        rate: The row of the exchange rate that each held series is converted or valued at.
        last_resorts: The rows of the mean of all the assets, and of all the absolute series if any
            is held. They lend their dates to an absolute series that has ended and has no proxy.
    """

    names: list[str]
    absolute: Bools
    series: Ints
    proxy: Ints
    has_named_proxy: Bools
    local: Ints
    rate: Ints
    last_resorts: list[int]


class Ages(NamedTuple):
    """How old each row's last price, or its exchange rate, is on some eves; over (date, row).

    Attributes:
        days: In calendar days; NaN before the first price.
        is_old: Whether it has missed three weekdays.
        has_ended: Whether it is older than `max_gap`.
    """

    days: Floats
    is_old: Bools
    has_ended: Bools


@dataclass(frozen=True)
class PreparedBook:
    """A book and its data, checked and lined up. Nothing is computed yet.

    Attributes:
        settings: Those of the run.
        time_labels: The dates of the returns, with their attributes.
        tree: The portfolios, or the nodes of the hierarchy.
        series: The series that it holds.
        ledger: Its rows.
        base_currency: The currency of its P&L, if any is known.
        rows: What the rows of `returns`, `parts` and `proxies` are, in that order.
        rates: All the exchange rates, if any were given and can be read.
        descriptions: The user's coordinates, such as a sector, over the series.
        arrays: The data, without coordinates, and lazy if the user's are:

            - `returns` (series, date), in the base currency if the series is converted;
            - `parts` (part, date), if the book has exchange rates: their changes, after the
              returns of its foreign stocks in their own currencies;
            - `proxies` (proxy, date), and `members`: how many series each is the mean of;
            - if any row needs them, `prices`, `splits` and `rates` (series, date and tomorrow),
              each as known on the eve;
            - if any row may be in another unit than its series, the factors of `agreement` (row);
            - the models' inputs, each over (input row, date) or over the dates alone, and each
              series' `row_of_inputs`, or −1.
        resumption: As in `MarketData`.
        recent_from: The first date that is asked for, if that is near the end.
    """

    settings: Settings
    time_labels: xr.Variable
    tree: Tree
    series: HeldSeries
    ledger: Ledger
    base_currency: str | None
    rows: ChangeRows
    rates: Rates | None
    descriptions: Mapping[str, xr.Variable]
    arrays: Mapping[str, xr.DataArray]
    resumption: Resumption | None = None
    recent_from: int = 0

    @property
    def time(self) -> NDArray[Any]:
        return self.time_labels.to_numpy()

    @property
    def rules(self) -> BookSettings:
        assert self.settings.book is not None
        return self.settings.book

    @property
    def inputs(self) -> dict[str, xr.Variable]:
        """The models' inputs, by name."""
        return {
            name.removeprefix(INPUT_PREFIX): array.variable
            for name, array in self.arrays.items()
            if name.startswith(INPUT_PREFIX)
        }

    def without_data(self) -> "PreparedBook":
        """Return the part that is sent to a task, which gets the arrays from Dask."""
        return replace(self, rates=None, descriptions={}, arrays={})

    @cached_property
    def in_memory(self) -> "Book | None":
        """The book that all the tasks share, unless its arrays are lazy."""
        if any(array.chunks is not None for array in self.arrays.values()):
            return None
        arrays = {
            name: array.to_numpy() if INPUT_ROW in array.dims else np.ascontiguousarray(array)
            for name, array in self.arrays.items()
        }
        return Book(self, arrays)

    @cached_property
    def gathered(self) -> xr.DataArray:
        """The argument of each task, from which it makes its `Book` unless that is `in_memory`."""
        return xr.DataArray(0) if self.in_memory else gathered(self.arrays)

    def load(self) -> "Book":
        """Compute the arrays, for a question that needs no daily history."""
        arrays = xr.Dataset(self.arrays).compute()
        book = replace(self, arrays={name: arrays[name] for name in self.arrays}).in_memory
        assert book is not None
        return book


class Valuation(NamedTuple):
    """Some portfolios at the prices and rates of a date's eve. Do not change its arrays.

    Attributes:
        sizes: Each entry's part of its portfolio's gross size, which all shares are shares of.
        roots: The whole book that each portfolio is a part of.
        is_empty: Which portfolios hold nothing, as when the rows of two desks cancel exactly.
        across_a_split: The portfolios with shares that were counted across a likely split.
        partial: The portfolios that lack a position, which had no size yet on that past date.
        bearing: If there are any, the entries that count in the P&L, which needs no size.
    """

    date: int
    exposures: Exposures
    sizes: Floats
    roots: Ints
    is_empty: Bools
    across_a_split: Ints = _NO_NODES
    partial: Ints = _NO_NODES
    bearing: Exposures | None = None

    @property
    def bearing_moves(self) -> Exposures:
        """The entries that count in the P&L."""
        return self.exposures if self.bearing is None else self.bearing


class Book:
    """A prepared book with its arrays in memory. It keeps caches, so each task has its own.

    A *date* is an index on the time axis, and `tomorrow` follows the last one. The first `size`
    rows of `changes` are the held series.
    """

    def __init__(self, prepared: PreparedBook, arrays: Mapping[str, Floats]) -> None:
        self.settings, self.rules, self.time = prepared.settings, prepared.rules, prepared.time
        self.tree, self.series, self.ledger = prepared.tree, prepared.series, prepared.ledger
        if LINEAR_SCALE in arrays:
            self.ledger = self.ledger.scaled(arrays[LINEAR_SCALE], arrays[QUOTE_SCALE])
        if (shares := self.ledger.shares) is not None:
            shares = shares.at_prices(self.ledger.rows, arrays["prices"], arrays.get("rates"))
            self.ledger = replace(self.ledger, shares=shares)
        self.policy, self.arrays = POLICIES[self.rules.uncovered], arrays
        self.size, self.tomorrow = arrays["returns"].shape
        self.portfolios, self.days = len(self.tree.names), day_numbers(self.time)
        self.rows, self.tomorrow_alone = prepared.rows, range(self.tomorrow, self.tomorrow + 1)
        # The same rows are held throughout a spell.
        dates = np.arange(self.tomorrow + 1)
        self._spells = np.searchsorted(self.ledger.changes(), dates, "right").tolist()
        self._netting: tuple[int, Netting] | None = None
        self._valuation: Valuation | None = None
        self._suspects: dict[int, Suspects] = {}
        self._resumption = prepared.resumption
        self.inputs = {
            name.removeprefix(INPUT_PREFIX): values
            for name, values in arrays.items()
            if name.startswith(INPUT_PREFIX)
        }
        self.recent_from, self.recent_runs = prepared.recent_from, dict[str, Any]()

    def for_a_task(self) -> "Book":
        """Return a copy that has valued no date yet, and shares all else."""
        _ = self.observed
        return copy.copy(self)

    # The series

    @cached_property
    def changes(self) -> Floats:
        """(row, date): the log returns or differences."""
        return np.concatenate(
            [self.arrays[x] for x in ("returns", "parts", "proxies") if x in self.arrays]
        )

    @cached_property
    def observed(self) -> Bools:
        """(row, date): whether there is a change."""
        return np.isfinite(self.changes)

    def members_of(self, proxy: int) -> Floats:
        """Return how many series the proxy in this row is the mean of on each date."""
        members: Floats = self.arrays["members"][proxy - len(self.changes)]
        return members

    def inputs_for(
        self, row: int, model: Model, block: range
    ) -> tuple[Mapping[str, Floats], Checkpoints]:
        """Return the panels of inputs that a model may read, and the checkpoints of a row."""
        inputs = {k: x for k, x in self.inputs.items() if x.ndim == 1 or k in model.uses_inputs}
        if self._resumption is None:
            return inputs, NO_CHECKPOINTS
        recent, checkpoints = self._resumption(self, row, model, block)
        return {name: recent.get(name, x) for name, x in inputs.items()}, checkpoints

    def observed_series(
        self, row: int, until: int | None = None, panels: Mapping[str, Floats] = {}
    ) -> Series:
        """Return a row as a model takes it, perhaps only up to its first change from a date on.

        Its inputs come from the `panels`. One that is no asset has only the shared ones.
        """
        series, inputs, stop = self.rows.series[row], {}, self.tomorrow
        if until is not None and (later := self.observed[row, until:]).any():
            stop = until + int(later.argmax()) + 1
        own = int(self.arrays[ROW_OF_INPUTS][series]) if series >= 0 else -1
        for name, values in panels.items():
            if values.ndim == 2:
                values = values[own] if own >= 0 else np.full(self.tomorrow, np.nan)
            inputs[name] = values[: stop - self.tomorrow or None]
        calendar = str(self.series.calendars[series]) if series >= 0 else ""
        name, absolute = self.rows.names[row], bool(self.rows.absolute[row])
        changes, days = self.changes[row, :stop], self.days[:stop]
        return Series.of_row(name, changes, days, inputs, calendar, absolute)

    def suspects_of(self, row: int) -> Suspects:
        """Judge each of a row's changes: whether it may be a bad print or a split."""
        if row not in self._suspects:
            seen, absolute = self.observed[row], bool(self.rows.absolute[row])
            changes, days = self.changes[row, seen], self.days[seen]
            self._suspects[row] = Suspects.among(changes, days, absolute)
        return self._suspects[row]

    def rows_behind(self, series: int) -> list[int]:
        """Return a held series' row, and any of its own currency's changes and of its rate."""
        rows = (series, int(self.rows.local[series]), int(self.rows.rate[series]))
        return [row for row in rows if row >= 0]

    def priced(self, row: int) -> Bools:
        """Return the dates from a row's first change on, but for gaps longer than `max_gap` days.

        The move across such a gap is not in the returns. A series that has ended is in one.
        """
        dates, priced = np.flatnonzero(self.observed[row]), np.zeros(self.tomorrow, np.bool_)
        if len(dates):
            priced[dates[0] :] = True
            following = np.append(dates[1:], self.tomorrow)
            gaps = np.diff(self.days[dates], append=self.days[-1])
            for gap in np.flatnonzero(gaps > self.settings.max_gap):
                priced[dates[gap] + 1 : following[gap]] = False
        return priced

    def lack_of_rate(self, series: int) -> str:
        """Return a phrase for a message, if a stock or a contract lacks its rate on some date."""
        rate = self.rows.rate[series]
        if rate < 0 or self.series.cash[series]:
            return ""
        own = self.rows.local[series] if self.rows.local[series] >= 0 else series
        is_lacking = (self.priced(own) & ~self.priced(rate)).any()
        return f"for lack of the rate of {self.rows.names[rate]}" if is_lacking else ""

    def last_dates(self, dates: range) -> Ints:
        """Return (date, row): the last earlier date on which the row has a change, or −1."""
        earlier = self.observed[:, : dates.start][:, ::-1]
        last = np.full((len(dates), len(earlier)), -1)
        if dates.start:
            last[0] = np.where(earlier.any(axis=1), dates.start - 1 - earlier.argmax(axis=1), -1)
        eves = np.arange(dates.start, dates.stop - 1)
        last[1:] = np.where(self.observed[:, eves].T, eves[:, None], -1)
        return np.maximum.accumulate(last)

    def price_ages(self, dates: range) -> Ages:
        """Return each row's age on the eve of each date: of its price, or its rate if older."""
        last = self.last_dates(dates)
        eves = self.days[np.maximum(np.asarray(dates) - 1, 0), None]
        ages = np.where(last < 0, np.nan, eves - self.days[last])
        has_ended = ages > self.settings.max_gap
        foreign = np.flatnonzero(self.rows.rate >= 0)
        rates, is_contract = self.rows.rate[foreign], ~self.series.converted[foreign]
        # A contract is valued at the last quote, which may lie before all the dates.
        of_rates = np.where((last[:, rates] < 0) & is_contract, eves - self.days[0], ages[:, rates])
        ages[:, foreign] = np.where(
            last[:, foreign] < 0, np.nan, np.fmax(ages[:, foreign], of_rates)
        )
        needs_new_rates = ~(is_contract & self.policy.proxies_always)
        has_ended[:, foreign] |= (of_rates > self.settings.max_gap) & needs_new_rates
        return Ages(ages, is_old_price(ages, eves), has_ended)

    def on_eve(self, name: str, date: int) -> Floats:
        """Return each series' `prices` or `rates` as known before a date, or NaN if it has none."""
        return self.arrays[name][:, date] if name in self.arrays else np.full(self.size, np.nan)

    # The positions

    def held_series(self, dates: range) -> list[int]:
        """Return the series that are held on any of these dates, but for the riskless ones."""
        held = np.zeros(self.size, np.bool_)
        held[self.ledger.rows.all_series(self.ledger.held_on(dates))] = True
        return [int(series) for series in np.flatnonzero(held & ~self.series.riskless)]

    def valuation(self, date: int) -> Valuation:
        """Return the book's own nodes, with the exposures that bear the move of this date."""
        netting, last = self.netting(date), self._valuation
        is_fixed = netting.is_fixed and not len(self._usual_moves)
        if last is None or (last.date != date and not is_fixed):
            last = self._valuation = self._valued(netting, date)
        return last

    def _valued(self, netting: Netting, date: int) -> Valuation:
        held = netting.exposures(self.on_eve("prices", date), self.on_eve("rates", date), date)
        is_empty = np.zeros(self.portfolios, np.bool_)
        is_empty[netting.nodes[(netting.rows.linear != 0) | (netting.rows.options != 0)]] = True
        is_empty[held.portfolio] = False
        sizes = self.gross_sizes(date, held)
        doubtful = np.concatenate([_NO_NODES, *(nodes for *_, nodes in self.splits_crossed(date))])
        whole = Valuation(date, held, sizes, self.tree.root, is_empty, doubtful)
        if date == self.tomorrow or not (absent := np.isnan(sizes)).any():
            return whole
        # An undated row is measured only once it has a size, which must not come from later days.
        if not self.policy.leaves_out:
            undated = netting.rows.all_series(date < self.ledger.stated[netting.chosen])
            absent &= np.isin(held.series, undated)
        return whole._replace(
            exposures=held.where(~absent),
            sizes=sizes[~absent],
            partial=held.portfolio[absent],
            bearing=held.where(~absent | held.is_valued()),
        )

    def valuation_of(self, date: int, held: Exposures, portfolios: int | None) -> Valuation:
        """Size other exposures: of the book's nodes, or else of so many separate `portfolios`."""
        roots = self.tree.root if portfolios is None else np.arange(portfolios)
        is_empty = np.bincount(held.portfolio, minlength=len(roots)) == 0
        return Valuation(date, held, self.gross_sizes(date, held), roots, is_empty)

    @property
    def last(self) -> Valuation:
        """The book as it is held for tomorrow."""
        return self.valuation(self.tomorrow)

    def exposures_of(self, chosen: Bools, groups: Ints | None = None) -> Exposures:
        """Return tomorrow's exposures of some rows: by node, or by each row's index in `groups`."""
        whole, date = self.netting(self.tomorrow), self.tomorrow
        rows = whole.chosen[chosen[whole.chosen]]
        nodes = self.tree.lineage[self.ledger.leaf[rows]] if groups is None else groups[rows, None]
        netting = Netting(self.ledger.rows_on(date, rows), rows, nodes, self.size, whole.options)
        return netting.exposures(self.on_eve("prices", date), self.on_eve("rates", date), date)

    def gross_sizes(self, date: int, held: Exposures) -> Floats:
        """Return each entry's size as an amount of a stock. Cash in the base currency has none.

        An absolute series counts as much as the stock that would gain or lose as much in a day.
        """
        relative_moves = np.where(self.series.riskless, 0.0, 1.0)
        relative_moves[self.series.absolute] = self._usual_moves[:, date] / USUAL_STOCK_MOVE
        return held.gross_sizes(relative_moves[held.series])

    @cached_property
    def _usual_moves(self) -> Floats:
        """(absolute series, date and tomorrow): the mean size of the changes before, or NaN."""

        def so_far(changes: Floats) -> tuple[Floats, Ints]:
            changes = np.pad(changes, ((0, 0), (1, 0)), constant_values=np.nan)
            totals = np.nancumsum(np.abs(changes), axis=1)
            counts = np.cumsum(np.isfinite(changes), axis=1)
            return np.where(totals > 0, totals / np.maximum(counts, 1), np.nan), counts

        absolute = np.flatnonzero(self.series.absolute)
        usual, counts = so_far(self.arrays["returns"][absolute])
        # Until its own changes tell, a yield is taken to move as most do, and another as its proxy.
        of_a_yield = _USUAL_YIELD_MOVE / self.series.basis_points[absolute, None]
        is_early = np.isnan(usual) | (counts + 1 < _FEWEST_CHANGES)
        usual = np.where(is_early & ~np.isnan(of_a_yield), of_a_yield, usual)
        proxies = self.rows.proxy[absolute]
        if (has_proxy := np.isnan(of_a_yield[:, 0]) & (proxies >= 0)).any():
            own, of_proxies = usual[has_proxy], so_far(self.changes[proxies[has_proxy]])[0]
            usual[has_proxy] = np.where(np.isnan(own), of_proxies, own)
        return usual

    def splits_crossed(self, date: int) -> Iterator[tuple[int, int, Ints]]:
        """Yield each series whose shares are carried to a date across a likely split.

        With it come the date of the nearest such split, and the nodes that hold those shares.
        """
        if not self._has_likely_splits:
            return
        netting, splits = self.netting(date), self.arrays["splits"]
        of_rows, counted = netting.rows.series, self.ledger.stated[netting.chosen]
        crossed = netting.rows.per_level & (splits[of_rows, date] > splits[of_rows, counted])
        for series in np.unique(of_rows[crossed]).tolist():
            split = int(splits[series].searchsorted(splits[series, date])) - 1
            yield series, split, netting.nodes[crossed & (of_rows == series)].ravel()

    @cached_property
    def _has_likely_splits(self) -> bool:
        return "splits" in self.arrays and bool(self.arrays["splits"][:, -1].any())

    def netting(self, date: int) -> Netting:
        """Return the netting of the rows that are held on a date."""
        if self._netting is None or self._netting[0] != self._spells[date]:
            rows = self.ledger.held_on(range(date, date + 1))
            nodes = self.tree.lineage[self.ledger.leaf[rows]]
            held = self.ledger.rows_on(date, rows)
            netting = Netting(held, rows, nodes, self.size, self._options_among(rows))
            self._netting = self._spells[date], netting
            self._valuation = None
        return self._netting[1]

    def _options_among(self, rows: Ints) -> HeldOptions | None:
        if self.ledger.terms is None or not self.ledger.rows.options[rows].any():
            return None
        rows = rows[self.ledger.rows.options[rows] != 0]
        return HeldOptions(self.ledger.terms.where(rows), self._option_market)

    @cached_property
    def _option_market(self) -> OptionMarket:
        prices = self.arrays.get("prices")
        return OptionMarket(self.series, prices, self.observed[: self.size], self.days)
