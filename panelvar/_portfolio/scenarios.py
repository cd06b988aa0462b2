"""The first stage: joint scenarios, in which each past date moves every series at once.

A series moves by its own filtered change of that date, times its scale of today. Where it is too
young to have one, its proxy fills in. Where only its exchange rate is, it moves by the sum of two
*parts*: its own scenario in its own currency, and the rate's. Nothing here knows a position's size.
"""

import math

import numpy as np

from panelvar._forecast.horizon import Horizon, without_drift
from panelvar._jit import kernel, step, unsigned
from panelvar._models.protocol import Model
from panelvar._panel.quality import LONG_GAP_DAYS
from panelvar._portfolio.book import Book
from panelvar._portfolio.model_runs import Cover, OwnScenarios, mean_squares, model_runs
from panelvar._portfolio.moves import DayScenarios, Fills, changes_in
from panelvar._portfolio.proxies import recent_sizes, regression_of, residual_draws
from panelvar._series.instruments import Exposures, moves_of
from panelvar._types import Bools, Floats, Ints

_BORROWED_SCENARIOS = 60
_NO_SUMS = np.empty((0, 0))


class JointScenarios:
    """One model's scenarios of a book's series, for each date of a block.

    The model runs once, however many portfolios are then measured. The block is tomorrow alone by
    default, and needs no earlier block.

    Attributes:
        horizons: The numbers of days above one that the scenarios can be widened to, by default
            those of the book's settings. A model that goes by the root of time has none.
        corrects: Whether portfolios get the correction for correlation.
        weeks: The number of each date's calendar week.
        reach: The first date on which a series has a move, of its own or filled in. This and the
            next five are over (day, row).
        price_reach: The same for a foreign stock in its own currency.
        falls_short: Whether it is covered, but may not reach as far back as a portfolio's others.
        guide: The row whose dates and scale a series follows while it is `BY_PROXY`.
        stands_alone: Whether it has a forecast from its own prices, at least in its own currency.
        lacks_proxy: Whether a proxy is wanted for it, and none is there.
        is_filled: For each day, whether anything is filled in.
        any_short: For each day, whether any series `falls_short`.
        any_marked: For each day, whether any series has a mark.
    """

    def __init__(
        self, book: Book, model: Model, block: range | None = None, horizon: Horizon | None = None
    ) -> None:
        self.book, self.model = book, model
        self.horizons = (horizon or book.settings.horizon).longer if model.uses_horizons else ()
        self.block = block = block or book.tomorrow_alone
        self.corrects = book.rules.correct_correlation and model.has_paths
        self.weeks = np.cumsum(np.diff((book.days + 3) // 7, prepend=0) != 0)
        self._dates, held = np.asarray(block), book.held_series(block)
        self._runs = model_runs(book, model, block, len(held) + 1, self.horizons)
        self._leads = self._runs.leads
        self._latest: DayScenarios | None = None
        self._no_slots, self._ones = np.full(len(book.changes), -1), np.ones(len(book.changes))

        self._runs.run(held)
        unaided = self.own.cover.copy()
        wanted = self._wanting_a_proxy(held)
        by_parts = self._run_parts(held)
        # A series that is `by_parts` gets no proxy itself, but its parts may.
        is_filled = self._fill_by_proxies(self._wanted_parts(by_parts) | wanted & ~by_parts)
        self.price_reach, self.stands_alone = self.reach, self.own.cover == Cover.COVERED
        self._fill_by_parts(by_parts, is_filled)
        is_filled |= self._is_sum
        self._drop_the_few(is_filled)
        self._runs.mark_by_rates(held)

        own = self.own
        self.lacks_proxy = (wanted | by_parts) & (own.cover < Cover.COVERED)
        if block[-1] == book.tomorrow and not book.policy.proxies_always:
            # The proxy was only asked for to learn whether the refusal can point to one.
            by_proxy = np.flatnonzero(own.cover[-1, : book.size] == Cover.BY_PROXY)
            own.cover[-1, by_proxy] = unaided[-1, by_proxy]
        self.falls_short, self._factors = self._falling_short(), self._horizon_factors()
        # These are looked up on every date, which is quickest in a list.
        self.is_filled: list[bool] = np.any(is_filled, axis=1).tolist()
        self.any_short: list[bool] = np.any(self.falls_short, axis=1).tolist()
        self.any_marked: list[bool] = np.any(own.quality, axis=1).tolist()
        self._any_parts: list[bool] = np.any(by_parts, axis=1).tolist()
        self._oldest: list[int] = own.start.min(axis=1).tolist()

    @property
    def own(self) -> OwnScenarios:
        """What the model gives each held series, and each part and proxy that is needed."""
        return self._runs.own

    def day(self, date: int) -> int:
        """Return the index of a date in the block."""
        return date - self.block.start

    def root_of_time(self, days: int) -> float:
        """Return what the moves over so many `days` are still to be multiplied by."""
        return 1.0 if self.model.uses_horizons else math.sqrt(days)

    def on(self, date: int, oldest: int | None = None, days: int = 1) -> DayScenarios:
        """Return one date's scenarios for a kernel, by default from the oldest of any series."""
        book, day = self.book, self.day(date)
        if (root := self.root_of_time(days)) > 1:
            return self.on(date, oldest)._replace(lowest=-1 / root)
        if days > 1:
            factors = self._factors[self.horizons.index(days), day]
            return self.on(date, oldest)._replace(factors=factors)
        oldest = self._oldest[day] if oldest is None else min(oldest, self._oldest[day])
        if self._latest is not None and (self._latest.date, self._latest.oldest) == (date, oldest):
            return self._latest
        of_rows = book.changes, book.series.absolute, self._ones
        scenarios = DayScenarios(
            self.own, self._fills, self._no_slots, _NO_SUMS, *of_rows, day, date, oldest
        )
        if self._any_parts[day]:
            series, dates = np.flatnonzero(self._is_sum[day]), np.arange(oldest, date)
            slots, sums = self._no_slots.copy(), np.zeros((len(series), len(dates)))
            slots[series] = np.arange(len(series))
            for parts in (book.rows.local[series], book.rows.rate[series]):
                rows, of_series = np.unique(parts[parts >= 0], return_inverse=True)
                sums[parts >= 0] += changes_in(scenarios, rows, dates)[of_series]
            scenarios = scenarios._replace(sum_slot=slots, sums_of_parts=sums)
        self._latest = scenarios
        return scenarios

    def choose_dates(self, date: int, held: Exposures, dates: Ints, *, cut: bool = True) -> None:
        """Fill `dates` (portfolio, scenario) with each portfolio's, the latest last, or with −1.

        They are the last dates on which something that it holds traded, from the first scenario of
        its oldest position on. A portfolio of young positions alone takes the dates of their
        proxies. With `cut`, they go no further back than every position reaches.
        """
        day, own = self.day(date), self.own
        leaders = self._leader[day, held.series] if self._any_parts[day] else held.series
        reach = self.reach[day] if cut else np.zeros_like(self.reach[day])
        rows = (own.start[day], own.length[day], self._leads[day], self.guide[day], reach)
        observed, oldest = self.book.observed, self._oldest[day]
        _choose_dates(held.portfolio, held.series, leaders, *rows, observed, oldest, date, dates)

    def changes(self, date: int, series: Ints, dates: Ints, days: int = 1) -> Floats:
        """Return (series, scenario): the log returns or differences of the scenarios `dates`."""
        return changes_in(self.on(date, int(dates.min(initial=date)), days), series, dates)

    def moves(self, date: int, series: Ints, dates: Ints, days: int = 1) -> Floats:
        """Return (scenario, series): the simple returns or differences of the scenarios `dates`."""
        absolute = self.book.series.absolute[series]
        moves = moves_of(self.changes(date, series, dates, days).T, absolute)
        return np.maximum(moves, np.where(absolute, -np.inf, -1 / self.root_of_time(days)))

    def path_moves(self, series: int, dates: Ints, correction: Floats, paths: Ints) -> Floats:
        """Return a series' move along each path, from the block's last date on.

        `paths` is over (path, day), and has indices into a portfolio's scenarios `dates`.
        """
        date, leader, ratio = self.block[-1], series, 1.0
        changes = self.changes(date, np.array([series]), dates)[0]
        if self.own.cover[-1, series] == Cover.BY_PROXY:  # its scale responds as its guide's would
            leader = int(self.guide[-1, series])
            of_leader = self.changes(date, np.array([leader]), dates)[0]
            ratio = float(np.abs(changes).sum() / np.abs(of_leader).sum())
        shocks = without_drift(-changes * correction / (ratio * self.own.scale[-1, leader]))
        losses = self._runs.paths[leader](shocks[paths]).sum(axis=1)
        return moves_of(-ratio * losses, self.book.series.absolute[series])

    def _horizon_factors(self) -> Floats:
        """Return (horizon, day, row). A series that only a proxy covers follows its guide."""
        for factors in self._runs.factors:
            days, rows = np.nonzero(self.own.cover == Cover.BY_PROXY)
            factors[days, rows] = factors[days, self.guide[days, rows]]
        return self._runs.factors

    def _wanting_a_proxy(self, held: list[int]) -> Bools:
        """Return (day, row): the held series that lack all their scenarios, or the oldest ones."""
        book, own = self.book, self.own
        younger = (own.start > own.start.min(axis=1, keepdims=True)) | ~self._leads
        lacks_some = self._lacks_some() & younger
        for row in np.flatnonzero(lacks_some.any(axis=0) & book.rows.absolute).tolist():
            # The scenarios of a yield may begin a little late only because the model waits for its
            # first moves. The mean of other yields is not called in for that.
            if not book.rows.has_named_proxy[row]:
                lacks_some[:, row] &= self._is_young(row) | ~self._leads[:, row]
        is_held = np.zeros(len(book.changes), np.bool_)
        is_held[held] = True
        return np.asarray((lacks_some | self._lacks_all()) & is_held)

    def _is_young(self, row: int) -> Bools:
        """Return, for each day, whether a row began or resumed well after the data's first date."""
        days = self.book.days
        begins = np.minimum(self._spell_begins(row), len(days) - 1)
        return np.asarray(days[begins] - days[0] > self.book.settings.max_gap)

    def _lacks_some(self) -> Bools:
        """Return (day, row): whether a series is covered, by fewer scenarios than the window."""
        return np.asarray((self.own.cover == Cover.COVERED) & (self.own.length < self.model.window))

    def _lacks_all(self) -> Bools:
        """Return (day, row): whether a series is not covered, and the policy asks for a proxy."""
        cover, policy = self.own.cover, self.book.policy
        lacking: Bools = (cover == Cover.NO_PRICES) | (cover == Cover.TOO_LITTLE_HISTORY)
        if policy.proxies_always:
            lacking |= cover == Cover.ENDED
        return lacking & (policy.proxies_always or not policy.leaves_out)

    def _run_parts(self, held: list[int]) -> Bools:
        """Run the model on the parts of the series whose exchange rate has lacked some date.

        Return (day, row): whether a series is short of scenarios for that reason.
        """
        book, rows = self.book, self.book.rows
        by_parts = np.zeros(self._leads.shape, np.bool_)
        converted = (rows.local >= 0) | book.series.cash & (rows.rate >= 0)
        for series in np.intersect1d(held, np.flatnonzero(converted)).astype(np.int64):
            lacked = ~book.observed[series] & (book.days - book.days[0] > book.settings.max_gap)
            if rows.local[series] >= 0:
                lacked &= book.observed[rows.local[series]]
            if lacked.any():
                by_parts[:, series] = self._dates > lacked.argmax()
        if not by_parts.any():
            return by_parts
        by_parts &= self._lacks_some() | self._lacks_all()
        series = np.flatnonzero(by_parts.any(axis=0))
        self._runs.run(np.setdiff1d([rows.local[series], rows.rate[series]], -1).tolist())
        by_parts[:, series] &= self._needs_filling()[:, rows.rate[series]]
        return by_parts

    def _needs_filling(self) -> Bools:
        """Return (day, row): whether a row has anything less than a full window of its own."""
        return np.asarray((self.own.cover != Cover.COVERED) | self._lacks_some())

    def _wanted_parts(self, by_parts: Bools) -> Bools:
        """Return (day, row): the parts that want a proxy, for the series that are `by_parts`."""
        wanted = np.zeros(by_parts.shape, np.bool_)
        for series in np.flatnonzero(by_parts.any(axis=0)):
            for part in (self.book.rows.local[series], self.book.rows.rate[series]):
                if part >= 0:
                    wanted[:, part] |= by_parts[:, series]
        return wanted & self._needs_filling() if wanted.any() else wanted

    def _fill_by_proxies(self, wanted: Bools) -> Bools:
        """Set up the fills, `reach` and `guide`. Return (day, row): whether a proxy fills in."""
        rows = self.book.rows
        proxies = np.setdiff1d(rows.proxy[wanted.any(axis=0)], -1).tolist()
        self._runs.run(proxies)
        self.guide = np.tile(rows.proxy.astype(np.int32), (len(self.block), 1))
        # A future that has ended may have nothing of its kind. Others then lend it their dates.
        unled = wanted & rows.absolute & (self.own.cover == Cover.ENDED)
        unled &= ~self._leads[:, rows.proxy] | (rows.proxy < 0)
        alone = np.zeros_like(unled)
        for guide in rows.last_resorts:
            if guide not in proxies and (unled & ~alone).any():
                self._runs.run([guide])
            led = unled & ~alone & self._leads[:, [guide]]
            self.guide[led], alone[led] = guide, True
        filled = np.flatnonzero((wanted & (self.guide >= 0)).any(axis=0))
        self._fills = self._fills_of(filled, wanted, alone)
        is_filled = np.zeros(wanted.shape, np.bool_)
        is_filled[:, filled] = self._fills.stretch != 0
        self.reach = self.own.start.copy()
        for guide in {*proxies, *rows.last_resorts}:
            if (led := is_filled & (self.guide == guide)).any():
                begins = self._spell_begins(guide)[:, None].astype(np.int32)
                np.minimum(self.reach, begins, out=self.reach, where=led)
        return is_filled

    def _spell_begins(self, row: int) -> Ints:
        """Return, for each day, the date of a row's first change after its last long gap so far."""
        dates = np.flatnonzero(self.book.observed[row])
        if not len(dates):
            return self._dates
        begins = dates[np.append(True, np.diff(self.book.days[dates]) > LONG_GAP_DAYS)]
        return np.asarray(begins[np.maximum(begins.searchsorted(self._dates) - 1, 0)])

    def _fill_by_parts(self, by_parts: Bools, is_filled: Bools) -> None:
        """Cover the series that are `by_parts` by the sum of those, where both are covered.

        This sets two arrays over (day, row): `_is_sum`, and `_leader`, the row whose trading days
        count as those of a series.
        """
        own, rows = self.own, self.book.rows
        self._is_sum = np.zeros(by_parts.shape, np.bool_)
        if not by_parts.any():
            return
        self._leader = np.tile(np.arange(by_parts.shape[1]), (len(self.block), 1))
        self.price_reach, has_moves = self.reach.copy(), self._leads | is_filled
        for series in np.flatnonzero(by_parts.any(axis=0)).tolist():
            local, rate, days = rows.local[series], rows.rate[series], by_parts[:, series]
            main = local if local >= 0 else rate
            is_sum = self._is_sum[:, series] = days & has_moves[:, main] & has_moves[:, rate]
            of_parts = np.maximum(self.reach[:, main], self.reach[:, rate])
            self.reach[is_sum, series] = np.minimum(self.reach[:, series], of_parts)[is_sum]
            self.guide[is_sum, series] = np.where(self._leads[is_sum, main], main, rows.proxy[main])
            own.cover[is_sum & (own.cover[:, series] != Cover.COVERED), series] = Cover.BY_PROXY
            if local >= 0:  # the stock's own prices are as old, and as doubtful, as ever
                self._leader[days & self._leads[:, local], series] = local
                self.price_reach[days, series] = self.reach[days, local]
                self.stands_alone[days, series] = self.stands_alone[days, local]
                own.quality[is_sum, series] |= own.quality[is_sum, local]

    def _drop_the_few(self, is_filled: Bools) -> None:
        """Uncover a forecast that has only a few scenarios, and nothing to fill them up."""
        own = self.own
        too_few = (own.cover == Cover.COVERED) & ~self._leads & ~is_filled
        own.cover[too_few] = Cover.TOO_LITTLE_HISTORY
        own.start[too_few] = self._dates[np.nonzero(too_few)[0]]

    def _falling_short(self) -> Bools:
        """Return (day, row): the young held series whose moves begin after the oldest scenario."""
        own = self.own
        is_full = (own.cover == Cover.COVERED) & (own.length >= self.model.window)
        begins_late = self.reach > own.start.min(axis=1, keepdims=True)
        short: Bools = (own.cover >= Cover.COVERED) & ~is_full & begins_late
        short[:, self.book.size :] = False
        for row in np.flatnonzero(short.any(axis=0)).tolist():
            short[:, row] &= self._is_young(row) | (own.cover[:, row] == Cover.BY_PROXY)
        return short

    def _fills_of(self, filled: Ints, wanted_on: Bools, alone: Bools) -> Fills:
        """Regress the rows `filled` on their proxies, and mark those that only a proxy covers.

        A row that is `alone` has a beta of 0, and so moves as it did itself.
        """
        book, own, oldest = self.book, self.own, self.own.start.min()
        slots, draws = self._no_slots.copy(), np.zeros((len(filled), book.tomorrow))
        proxies, alone = book.rows.proxy[filled], alone[:, filled].T
        wanted = (wanted_on[:, filled] & self._leads[:, proxies] & (proxies >= 0)).T
        beta, residual = np.zeros((2, *wanted.shape))
        for slot, row in enumerate(filled.tolist()):
            lacked = oldest + np.flatnonzero(~book.observed[row, oldest : self.block[-1]])
            slots[row], draws[slot, lacked] = slot, residual_draws(book, row, lacked)
            if (days := wanted[slot]).any():
                beta[slot], residual[slot] = np.where(days, regression_of(book, row, self.block), 0)
            if (days := alone[slot]).any():
                residual[slot, days] = recent_sizes(book, row, self._dates[days])
        cover, stretch = own.cover[:, filled].T, (wanted | alone).astype(np.float64)
        own.cover[:, filled] = np.where(
            alone | wanted & (cover != Cover.COVERED), Cover.BY_PROXY, cover
        ).T

        # Where a series has a forecast of its own, that says how large its scenarios are.
        cells = slot_of, days = np.nonzero(wanted & (cover == Cover.COVERED))
        rows, guides = filled[slot_of], proxies[slot_of]
        of_guides, index = np.unique(guides * len(self.block) + days, return_inverse=True)
        usual = mean_squares(own, *np.divmod(of_guides, len(self.block)))[index]
        # A model whose scale follows the series makes all series' losses alike in size.
        count, borrowed = own.length[days, rows], _BORROWED_SCENARIOS * self.model.has_paths
        squares = count * mean_squares(own, rows, days) + borrowed * usual
        variance = own.scale[days, rows] ** 2 * squares / (count + borrowed)
        implied = (beta[cells] * own.scale[days, guides]) ** 2 * usual + residual[cells] ** 2
        stretch[cells] = np.sqrt(variance / implied)
        seen = book.observed[filled]
        listed = np.where(seen.any(axis=1), seen.argmax(axis=1), book.tomorrow)
        by_day = beta.T.copy(), residual.T.copy(), stretch.T.copy()
        return Fills(slots, listed, draws, np.ascontiguousarray(self.guide[:, filled]), *by_day)


@kernel
def _choose_dates(
    portfolios: Ints,
    held: Ints,
    leaders: Ints,
    start: Ints,
    count: Ints,
    leads: Bools,
    guide: Ints,
    reach: Ints,
    observed: Bools,
    oldest: int,
    date: int,
    dates: Ints,
) -> None:
    """The first three are over the entries: each one's portfolio, series, and row with dates."""
    traded, stop = np.empty(date - oldest, np.bool_), 0
    for portfolio in range(len(dates)):
        begin, first = stop, 0
        while stop < len(held) and portfolios[unsigned(stop)] == portfolio:
            first = max(first, reach[unsigned(held[unsigned(stop)])])
            stop += 1
        leading = leaders[begin:stop]
        earliest, unbroken = _earliest(leading, start, count, leads, date)
        if earliest == date:
            leading = guide[leading].astype(np.int64)
            earliest, unbroken = _earliest(leading, start, count, leads, date)
        first = max(first, earliest)
        traded[:] = unbroken <= first
        if unbroken > first:
            for series in leading:
                if leads[series]:
                    for past in range(len(traded)):
                        traded[past] |= observed[series, unsigned(oldest + past)]
        chosen = dates[portfolio]
        scenario, past = len(chosen), date - 1
        while scenario and past >= first:
            if traded[unsigned(past - oldest)]:
                scenario -= 1
                chosen[unsigned(scenario)] = past
            past -= 1
        chosen[:scenario] = -1


@step
def _earliest(rows: Ints, start: Ints, count: Ints, leads: Bools, date: int) -> tuple[int, int]:
    """Return the first date of the leading rows' scenarios, and that of those with no holiday."""
    earliest = unbroken = date
    for row in rows:
        if leads[unsigned(row)]:
            earliest = min(earliest, start[unsigned(row)])
            if date - start[unsigned(row)] == count[unsigned(row)]:
                unbroken = min(unbroken, start[unsigned(row)])
    return earliest, unbroken
