"""The positions, returns and settings of a portfolio run, as the tasks see them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from panelvar._forecast.settings import BookSettings, Settings
from panelvar._panel.bridge import Series
from panelvar._panel.labels import day_numbers
from panelvar._panel.outputs import INPUT_PREFIX
from panelvar._portfolio.exposures import Exposures, Ledger, Netting
from panelvar._portfolio.hierarchy import Tree
from panelvar._portfolio.instruments import HeldSeries
from panelvar._types import Bools, Floats, Ints

Uncovered: TypeAlias = Literal["refuse", "leave_out", "proxy"]

USUAL_MOVE = 0.01  # of a stock in a day


@dataclass(frozen=True)
class Terms:
    """What is known before anything is computed."""

    settings: Settings
    time: NDArray[Any]
    tree: Tree
    series: HeldSeries
    ledger: Ledger
    proxy: Ints
    """For each series, which of the proxies stands in for it; −1 if none does."""
    calendars: NDArray[np.str_]
    """Each series' announcements."""

    @property
    def rules(self) -> BookSettings:
        assert self.settings.book is not None
        return self.settings.book


class Book:
    """One task's view of a run. It is not shared between threads.

    Dates are places on the time axis, and `tomorrow` follows the last. The `arrays` are:

    - `returns` (series, date) and `proxies` (proxy, date);
    - `members` (proxy, date): how many assets a proxy is the mean of;
    - if any row needs them, `levels`, `splits` and `rates` (series, date and tomorrow), each as
      known on the eve;
    - the models' inputs, each over (series, date) or over the dates alone.
    """

    def __init__(self, terms: Terms, arrays: Mapping[str, Floats]) -> None:
        self.terms, self.arrays = terms, arrays
        self.size, self.tomorrow = arrays["returns"].shape
        self.portfolios = len(terms.tree.names)
        # The same rows are held throughout a spell.
        changes = np.union1d(terms.ledger.first, terms.ledger.stop)
        self._spells = np.searchsorted(changes, np.arange(self.tomorrow + 1), "right").tolist()
        self._spell = -1
        self._netting: Netting | None = None
        self._exposures: Exposures | None = None
        self._date, self._netted_away = -1, np.zeros(self.portfolios, np.bool_)

    @cached_property
    def returns(self) -> Floats:
        """The book's series, and then the proxies."""
        return np.concatenate([self.arrays["returns"], self.arrays["proxies"]])

    @cached_property
    def proxy(self) -> Ints:
        """For each series, its proxy's place in `returns`, or −1."""
        return np.where(self.terms.proxy < 0, -1, self.size + self.terms.proxy)

    @cached_property
    def days(self) -> Ints:
        return day_numbers(self.terms.time)

    @cached_property
    def observed(self) -> Bools:
        return np.isfinite(self.returns)

    def series(self, row: int) -> Series:
        """A proxy has only the inputs that all assets share."""
        terms, is_held = self.terms, row < self.size
        inputs = {}
        for name, values in self.arrays.items():
            if name.startswith(INPUT_PREFIX):
                if values.ndim == 2:
                    values = values[row] if is_held else np.full(self.tomorrow, np.nan)
                inputs[name.removeprefix(INPUT_PREFIX)] = values
        if is_held:
            name, calendar = str(terms.series.names[row]), str(terms.calendars[row])
            absolute = terms.series.absolute[row]
        else:
            name, calendar, absolute = "a proxy", "", terms.series.absolute[self.proxy == row].any()
        return Series.of_row(name, self.returns[row], self.days, inputs, calendar, bool(absolute))

    def exposures(self, date: int) -> Exposures:
        """Those that bear the move of this date. Do not change them."""
        netting = self._netting_on(date)
        if self._exposures is None or not (netting.is_fixed or date == self._date):
            self._date = date
            levels, rates = self.on_eve("levels", date), self.on_eve("rates", date)
            self._exposures = netting.exposures(levels, rates)
            self._netted_away[:] = False
            self._netted_away[netting.nodes[netting.rows.linear != 0]] = True
            self._netted_away[self._exposures.portfolio] = False
        return self._exposures

    def on_eve(self, name: str, date: int) -> Floats:
        return self.arrays[name][:, date] if name in self.arrays else np.full(self.size, np.nan)

    def ever_held(self, dates: range) -> list[int]:
        ledger = self.terms.ledger
        held = np.zeros(self.size, np.bool_)
        held[ledger.rows.series[ledger.rows_of(ledger.runs(dates))]] = True
        return [int(series) for series in np.flatnonzero(held & ~self.terms.series.riskless)]

    def netted_away(self, date: int) -> Bools:
        """The portfolios whose rows cancel exactly, as those of two desks may."""
        self.exposures(date)
        return self._netted_away

    def across_a_split(self, date: int) -> Ints:
        """The portfolios with shares that were counted on the other side of a likely split."""
        if "splits" not in self.arrays:
            return np.empty(0, np.int64)
        netting, splits = self._netting_on(date), self.arrays["splits"]
        series, counted = netting.rows.series, netting.first if self.terms.ledger.dated else -1
        crossed = netting.rows.per_level & (splits[series, date] != splits[series, counted])
        nodes: Ints = netting.nodes[crossed].ravel()
        return nodes

    def unit_sizes(self, date: int) -> Floats:
        """For each series, how much of the gross book an exposure of 1 is.

        An absolute series counts as much as the stock that would gain or lose as much in a day.
        """
        sizes = np.ones(self.size)
        if len(self._usual_moves):
            sizes[self.terms.series.absolute] = self._usual_moves[:, date] / USUAL_MOVE
        return sizes

    @cached_property
    def _usual_moves(self) -> Floats:
        """(absolute series, date and tomorrow): the mean size of the changes before."""
        changes = np.pad(self.arrays["returns"][self.terms.series.absolute], ((0, 0), (1, 0)))
        totals = np.nancumsum(np.abs(changes), axis=1)
        counts = np.maximum(np.cumsum(np.isfinite(changes), axis=1) - 1, 1)
        return np.where(totals > 0, totals / counts, USUAL_MOVE)

    def _netting_on(self, date: int) -> Netting:
        if self._netting is None or self._spells[date] != self._spell:
            runs = self.terms.ledger.runs(range(date, date + 1))
            self._netting = Netting(self.terms.ledger, runs, self.terms.tree, self.size)
            self._spell, self._exposures = self._spells[date], None
        return self._netting
