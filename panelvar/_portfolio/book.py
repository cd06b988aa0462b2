"""A book with its data: as it is prepared, perhaps lazily, and as one task has it in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._forecast.settings import BookSettings, Settings
from panelvar._panel.bridge import Series
from panelvar._panel.labels import day_numbers
from panelvar._panel.outputs import INPUT_PREFIX
from panelvar._portfolio.exposures import Ledger, Netting, Tree
from panelvar._portfolio.series import HeldSeries
from panelvar._series.instruments import USUAL_STOCK_MOVE, Exposures
from panelvar._types import Bools, Floats, Ints

Uncovered: TypeAlias = Literal["refuse", "leave_out", "proxy"]

_OLD_AFTER_WEEKDAYS = 3  # more than a long weekend explains


class UncoveredPolicy(NamedTuple):
    """What is done about a position that cannot be revalued from its own prices.

    Attributes:
        leaves_out: Its portfolio is measured without it. Otherwise the portfolio has no figure.
        proxies_always: A proxy stands in for it on any day, and also once its prices have ended.
            Otherwise one does so only on past days, for a position that was too young.
    """

    leaves_out: bool = False
    proxies_always: bool = False

    def error(self, cause: str) -> InputError:
        """Return the refusal of some positions, with the remedies that are left."""
        proxy = 'pass uncovered="proxy" (--proxy) to measure them by a proxy'
        if self.proxies_always:
            proxy = "name proxies (--proxies) that have a forecast"
        return InputError(
            f'{cause}. Take them out of the book, {proxy}, or pass uncovered="leave_out" '
            "(--leave-out) to measure the rest and be told the share that is not covered"
        )


POLICIES = {
    "refuse": UncoveredPolicy(),
    "leave_out": UncoveredPolicy(leaves_out=True),
    "proxy": UncoveredPolicy(proxies_always=True),
}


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
        proxy: For each series, the index of its proxy among `arrays["proxies"]`, or −1.
        descriptions: The user's coordinates, such as a sector, over the series.
        arrays: The data, without coordinates, and lazy if the user's are:

            - `returns` (series, date), in the base currency if the series is converted;
            - `proxies` (proxy, date), and `members`: how many series each is the mean of;
            - if any row needs them, `levels`, `splits` and `rates` (series, date and tomorrow),
              each as known on the eve;
            - the models' inputs, each over (series, date) or over the dates alone.
    """

    settings: Settings
    time_labels: xr.Variable
    tree: Tree
    series: HeldSeries
    ledger: Ledger
    base_currency: str | None
    proxy: Ints
    descriptions: Mapping[str, xr.Variable]
    arrays: Mapping[str, xr.DataArray]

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
        return replace(self, descriptions={}, arrays={})

    def load(self) -> "Book":
        """Compute the arrays, for a question that needs no daily history."""
        arrays = xr.Dataset(self.arrays).compute()
        return Book(self, {name: np.array(arrays[name], order="C") for name in self.arrays})


class _Valuation(NamedTuple):
    """The book's exposures on a date, and the portfolios whose rows then cancel exactly."""

    date: int
    exposures: Exposures
    netted_away: Bools


class Book:
    """A prepared book with its arrays in memory. It keeps caches, so each task has its own.

    A *date* is an index on the time axis, and `tomorrow` follows the last one. A *row* of `changes`
    is a held series or, from `size` on, a proxy.
    """

    def __init__(self, prepared: PreparedBook, arrays: Mapping[str, Floats]) -> None:
        self.settings, self.rules, self.time = prepared.settings, prepared.rules, prepared.time
        self.tree, self.series, self.ledger = prepared.tree, prepared.series, prepared.ledger
        self.policy, self.arrays = POLICIES[self.rules.uncovered], arrays
        self.size, self.tomorrow = arrays["returns"].shape
        self.portfolios, self.days = len(self.tree.names), day_numbers(self.time)
        self.proxy = np.where(prepared.proxy < 0, -1, self.size + prepared.proxy)
        """The row of each series' proxy, or −1."""
        # The same rows are held throughout a spell.
        dates = np.arange(self.tomorrow + 1)
        self._spells = np.searchsorted(self.ledger.changes(), dates, "right").tolist()
        self._netting: tuple[int, Netting] | None = None
        self._valuation: _Valuation | None = None
        self._sizes: tuple[Exposures, Floats] | None = None

    # The series

    @cached_property
    def changes(self) -> Floats:
        """(row, date): the log returns or differences."""
        return np.concatenate([self.arrays["returns"], self.arrays["proxies"]])

    @cached_property
    def observed(self) -> Bools:
        """(row, date): whether there is a change."""
        return np.isfinite(self.changes)

    def members_of(self, proxy: int) -> Floats:
        """Return how many series the proxy in this row is the mean of on each date."""
        members: Floats = self.arrays["members"][proxy - self.size]
        return members

    def observed_series(self, row: int) -> Series:
        """Return a row as a model takes it. A proxy has only the inputs that all assets share."""
        is_held, inputs = row < self.size, {}
        for name, values in self.arrays.items():
            if name.startswith(INPUT_PREFIX):
                if values.ndim == 2:
                    values = values[row] if is_held else np.full(self.tomorrow, np.nan)
                inputs[name.removeprefix(INPUT_PREFIX)] = values
        if is_held:
            name, calendar = str(self.series.names[row]), str(self.series.calendars[row])
            absolute = self.series.absolute[row]
        else:
            name, calendar, absolute = "a proxy", "", self.series.absolute[self.proxy == row].any()
        return Series.of_row(name, self.changes[row], self.days, inputs, calendar, bool(absolute))

    def last_dates(self, dates: range) -> Ints:
        """Return (date, row): the last earlier date on which the row has a change, or −1."""
        earlier = self.observed[:, : dates.start][:, ::-1]
        last = np.full((len(dates), len(earlier)), -1)
        if dates.start:
            last[0] = np.where(earlier.any(axis=1), dates.start - 1 - earlier.argmax(axis=1), -1)
        eves = np.arange(dates.start, dates.stop - 1)
        last[1:] = np.where(self.observed[:, eves].T, eves[:, None], -1)
        return np.maximum.accumulate(last)

    def price_ages(self, dates: range) -> tuple[Floats, Bools]:
        """Return (date, row): the age in days of the last price on the eve, and whether it is old.

        The age is NaN before the first price.
        """
        last = self.last_dates(dates)
        eves = self.days[np.maximum(np.asarray(dates) - 1, 0), None]
        ages = np.where(last < 0, np.nan, eves - self.days[last])
        old = ages >= _OLD_AFTER_WEEKDAYS
        missed = (self.days[last[old]], np.broadcast_to(eves, old.shape)[old])
        first, stop = ((days + 1).astype("datetime64[D]") for days in missed)
        old[old] = np.busday_count(first, stop) >= _OLD_AFTER_WEEKDAYS
        return ages, old

    def on_eve(self, name: str, date: int) -> Floats:
        """Return each series' `levels` or `rates` as known before a date, or NaN if it has none."""
        return self.arrays[name][:, date] if name in self.arrays else np.full(self.size, np.nan)

    # The positions

    def held_series(self, dates: range) -> list[int]:
        """Return the series that are held on any of these dates, but for the riskless ones."""
        held = np.zeros(self.size, np.bool_)
        held[self.ledger.rows.series[self.ledger.held_on(dates)]] = True
        return [int(series) for series in np.flatnonzero(held & ~self.series.riskless)]

    def exposures(self, date: int) -> Exposures:
        """Return the exposures that bear the move of this date. Do not change them."""
        return self._valuation_on(date).exposures

    def netted_away(self, date: int) -> Bools:
        """Return which portfolios have rows that cancel exactly, as those of two desks may."""
        return self._valuation_on(date).netted_away

    def exposures_of(self, chosen: Bools, groups: Ints | None = None) -> Exposures:
        """Return tomorrow's exposures of some rows: by node, or by each row's index in `groups`."""
        rows = self.netting(self.tomorrow).chosen
        rows = rows[chosen[rows]]
        nodes = self.tree.lineage[self.ledger.leaf[rows]] if groups is None else groups[rows, None]
        netting = Netting(self.ledger, rows, nodes, self.size)
        return netting.exposures(*(self.on_eve(x, self.tomorrow) for x in ("levels", "rates")))

    def gross_sizes(self, date: int, held: Exposures) -> Floats:
        """Return each entry's part of its portfolio's gross size, which all shares are shares of.

        An absolute series counts as much as the stock that would gain or lose as much in a day.
        Cash in the base currency does not count.
        """
        if self._sizes is not None and self._sizes[0] is held and not len(self._usual_moves):
            return self._sizes[1]
        relative_moves = np.where(self.series.riskless, 0.0, 1.0)
        relative_moves[self.series.absolute] = self._usual_moves[:, date] / USUAL_STOCK_MOVE
        self._sizes = held, held.gross_sizes(relative_moves[held.series])
        return self._sizes[1]

    @cached_property
    def _usual_moves(self) -> Floats:
        """(absolute series, date and tomorrow): the mean size of the changes before."""
        changes = np.pad(self.arrays["returns"][self.series.absolute], ((0, 0), (1, 0)))
        totals = np.nancumsum(np.abs(changes), axis=1)
        counts = np.maximum(np.cumsum(np.isfinite(changes), axis=1) - 1, 1)
        return np.where(totals > 0, totals / counts, USUAL_STOCK_MOVE)

    def across_a_split(self, date: int) -> Ints:
        """Return the portfolios with shares that were counted across a likely split from a date."""
        if "splits" not in self.arrays:
            return np.empty(0, np.int64)
        netting, splits = self.netting(date), self.arrays["splits"]
        counted = self.ledger.first[netting.chosen] if self.ledger.is_dated else self.tomorrow
        series = netting.rows.series
        crossed = netting.rows.per_level & (splits[series, date] != splits[series, counted])
        nodes: Ints = netting.nodes[crossed].ravel()
        return nodes

    def netting(self, date: int) -> Netting:
        """Return the netting of the rows that are held on a date."""
        if self._netting is None or self._netting[0] != self._spells[date]:
            rows = self.ledger.held_on(range(date, date + 1))
            nodes = self.tree.lineage[self.ledger.leaf[rows]]
            self._netting = self._spells[date], Netting(self.ledger, rows, nodes, self.size)
            self._valuation = None
        return self._netting[1]

    def _valuation_on(self, date: int) -> _Valuation:
        netting = self.netting(date)
        if self._valuation is None or not (netting.is_fixed or date == self._valuation.date):
            held = netting.exposures(self.on_eve("levels", date), self.on_eve("rates", date))
            netted_away = np.zeros(self.portfolios, np.bool_)
            netted_away[netting.nodes[netting.rows.linear != 0]] = True
            netted_away[held.portfolio] = False
            self._valuation = _Valuation(date, held, netted_away)
        return self._valuation
