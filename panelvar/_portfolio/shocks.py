"""Shocks to named series, sectors or currencies, which the other series follow by regression."""

import math
import re
from collections.abc import Mapping
from difflib import get_close_matches
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from panelvar._errors import InputError, some_of, warn
from panelvar._panel.doubts import suspect_moves
from panelvar._panel.labels import as_prices, day_numbers
from panelvar._portfolio.currencies import Rates
from panelvar._portfolio.marks import SUSPECT_MOVE, SuspectMove
from panelvar._portfolio.past import Changes, Past, takes_a_proxy
from panelvar._portfolio.proxies import means_of_others, regression_of
from panelvar._portfolio.series import SECTOR, Facts, basis_points_in
from panelvar._presentation.units import UNIT
from panelvar._types import Bools, DataLike, Floats, Ints, Mask

Shock: TypeAlias = Mapping[str, float | str]

REGRESSION_DAYS, FEWEST_DAYS = 500, 60
_DAYS_FOR_LAGS = 10  # for each driver; with fewer, its three slopes would be mostly noise
_LAG_ERRORS = (2.5, 3.0)  # the standard errors from which a lag begins to count, and counts whole
_FAR_FETCHED = 5.0  # the shocks' joint size in standard deviations, over the largest one's own
_OF_AN_ARCHIVE = (
    ". An archive keeps only the series that it needs: to add one, give the stress to `update` "
    "with two years of prices"
)
_SIZE = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))\s*(%|bps?|)")


class _Regression(NamedTuple):
    """Least squares through zero on the shocked series, over the last dates that all have.

    A market that closes earlier shows the same news a day later, and so does a stale price. So a
    series is regressed on the drivers' changes of its previous and its next session too, and its
    beta is the sum of the three slopes (Dimson's), where the lags matter beyond chance.

    Attributes:
        drivers: (date, driver) on all the dates, with 0 where there is no change. Each is scaled to
            a mean square of 1 on the `dates`.
        sizes: The shocks on that scale.
        suspect: The largest suspect move of a driver on the `dates`, which distorts every beta.
    """

    dates: Ints
    drivers: Floats
    sizes: Floats
    suspect: SuspectMove | None

    def follow(self, daily: Floats) -> Floats:
        """Return each series' expected change under the shocks, or NaN if it has too few days."""
        expected = np.full(len(daily), np.nan)
        for row, values in enumerate(daily):
            dates, regressors = self._regressors(np.flatnonzero(np.isfinite(values)))
            if len(dates) >= max(FEWEST_DAYS, 2 * len(self.sizes)):
                expected[row] = self._expected(values[dates], regressors)
        return expected

    def _expected(self, changes: Floats, regressors: Floats) -> float:
        """Return a series' change by the same day's slopes, or by all if a lag is beyond chance."""
        # Each estimate is a weighted sum of the changes. These are the weights with the same day
        # alone, then with the previous session too, and then with the next.
        count = len(self.sizes)
        weights = np.array(
            [
                np.linalg.lstsq(regressors[:, :used].T, np.resize(self.sizes, used))[0]
                for used in range(count, regressors.shape[1] + 1, count)
            ]
        )
        plain, with_lags = weights[[0, -1]] @ changes
        residuals = changes - regressors @ np.linalg.lstsq(regressors, changes)[0]
        of_lags = np.diff(weights, axis=0)
        # White's standard errors: the usual ones take a turbulent week for a lag.
        errors = np.maximum(np.linalg.norm(of_lags * residuals, axis=1), np.finfo(float).eps)
        evidence = np.max(np.abs(of_lags @ changes) / errors, initial=0.0)
        return float(np.interp(evidence, _LAG_ERRORS, (plain, with_lags)))

    def explained(self, gains: Floats) -> float:
        """Return the R² of a portfolio's daily P&L, which is given for the `dates`."""
        _, regressors = self._regressors(self.dates)
        fitted = regressors @ np.linalg.lstsq(regressors, gains)[0]
        return float(fitted @ fitted / (gains @ gains)) if gains.any() else math.nan

    def _regressors(self, sessions: Ints) -> tuple[Ints, Floats]:
        """Return those of a series' sessions that are among the `dates`, and their regressors.

        The same day's come first, then the previous session's, and then the next one's.
        """
        used = np.flatnonzero(np.isin(sessions, self.dates))
        shifts = (0, -1, 1) if len(used) >= _DAYS_FOR_LAGS * len(self.sizes) else (0,)
        padded = np.pad(self.drivers[sessions], ((1, 1), (0, 0)))
        return sessions[used], np.hstack([padded[1 + used + shift] for shift in shifts])


class Shocker:
    """Turns a user's shocks into changes of the held series, by way of all that can be shocked.

    Those *factors* are the series of the returns, held or not and each in its own currency, and
    then the value of each foreign currency in the base. A foreign stock changes by the sum of two.
    Last come the means of each sector's other members, of which an archive keeps only sums.
    """

    def __init__(
        self, past: Past, facts: Facts, rates: Rates | None, prices: DataLike | None
    ) -> None:
        book, series = past.book, past.book.series
        self._past, self._panel, self._prices = past, facts.panel, prices
        currencies, self._further = np.empty(0, str), np.empty((0, book.tomorrow))
        if rates is not None:
            currencies, self._further = rates.currencies, rates.logs["carried"].to_numpy()
        sectors, self._counts, self._advice = (
            np.empty(0, str),
            np.empty((0, book.tomorrow), int),
            "",
        )
        if facts.others is not None:
            sectors, means, self._counts = means_of_others(facts.others)
            self._further, self._advice = np.vstack([self._further, means]), _OF_AN_ARCHIVE
        further = np.append(currencies, np.strings.add("the rest of ", sectors))
        self._names = np.append(facts.assets[facts.priced], further)
        self._absolute = np.pad(facts.absolute[facts.priced], (0, len(further)))
        blanks = np.full(len(currencies), "")
        self._sectors = np.concatenate([facts.text(SECTOR)[facts.priced], blanks, sectors])
        units = np.append(facts.text(UNIT)[facts.priced], np.full(len(further), ""))
        self._basis_points = basis_points_in(units)
        # With no unit, a series that is not held may as well be a yield.
        is_known = (units != "") | np.isin(self._names, series.assets)
        self._is_price = np.isnan(self._basis_points) & is_known
        # The two factors of each held series, or −1.
        self._own = np.where(series.priced, facts.index_of(series.assets), -1)
        foreign = self._panel.sizes["asset"] + np.searchsorted(currencies, series.currencies)
        self._rate = np.where(series.converted & (book.rows.rate >= 0), foreign, -1)
        self._unpriced = ~series.priced & ~series.cash

    def apply(self, name: str, shock: Shock, follow: bool) -> tuple[Changes, Floats]:
        """Return a shock's changes, and the share of each portfolio's variance that it explains."""
        book, past = self._past.book, self._past
        groups, changes = self._shocked(name, shock)
        explained, proxied = np.full(book.portfolios, np.nan), np.zeros(book.size, np.bool_)
        if not follow:
            changes = np.append(np.nan_to_num(changes, neginf=-np.inf), 0.0)
            values = changes[self._own] + changes[self._rate]
            values[self._unpriced | past.has_no_rate] = np.nan
            return Changes(values, proxied, np.zeros(book.size, Mask)), explained
        regression = self._regression(name, groups, changes)
        following = np.isnan(changes) & np.isin(range(len(changes)), [self._own, self._rate])
        changes[following] = regression.follow(self._daily(following))
        own, rate = (np.append(changes, 0.0)[factors] for factors in (self._own, self._rate))
        own[self._unpriced] = np.nan
        # What has too few days follows by way of its proxy.
        own_rows = np.where(book.rows.local >= 0, book.rows.local, np.arange(book.size))
        for values, rows in ((own, own_rows), (rate, book.rows.rate)):
            for series in np.flatnonzero(np.isnan(values)):
                if takes_a_proxy(book, row := rows[series], ~book.priced(row)):
                    of_proxy = regression.follow(book.changes[[book.rows.proxy[row]]])[0]
                    values[series] = (
                        regression_of(book, row, book.tomorrow_alone).beta[0] * of_proxy
                    )
                    proxied[series] = True
        own[past.has_no_rate] = np.nan
        held = past.held.where(np.isfinite(own + rate)[past.held.series])
        recent = past.daily[:, regression.dates]
        for node in range(book.portfolios):
            gains = held.of(node).pnl(lambda series: recent[series].T)
            explained[node] = regression.explained(gains.sum(axis=1))
        dates = range(regression.dates[0], book.tomorrow)
        marks = past.marks_of_regression(dates)
        if regression.suspect:
            marks |= SUSPECT_MOVE
        follows = np.append(following, False)
        marks[~(follows[self._own] | follows[self._rate] | proxied)] = 0
        proxied &= np.isfinite(own + rate)
        return Changes(own + rate, proxied, marks, dates, regression.suspect), explained

    def _shocked(self, name: str, shock: Shock) -> tuple[dict[str, Bools], Floats]:
        """Return the factors that each key moves, and each factor's change, or NaN if unnamed."""
        if not shock:
            raise InputError(f"the scenario {name!r} shocks nothing")
        sizes = {str(key): size for key, size in shock.items()}
        named, changes = np.isin(self._names, list(sizes)), np.full(len(self._names), np.nan)
        groups = {}
        for key, size in sizes.items():
            in_sector = (self._sectors == key) & (key != "")
            members = (self._names == key) | (in_sector & ~named)
            if not (members | in_sector).any():
                raise self._unknown_name(name, key)
            if len(set(self._absolute[members])) > 1:
                raise InputError(
                    f"the scenario {name!r} shocks {key}, of which only some series are absolute, "
                    "so one size cannot suit them all; name the series"
                )
            for factor in np.flatnonzero(members).tolist():
                changes[factor] = self._change(factor, size, f"in {name!r}, the shock to {key}")
            if members.any():
                groups[key] = members
        return groups, changes

    def _unknown_name(self, name: str, key: str) -> InputError:
        known = {n.casefold(): n for n in [*self._names.tolist(), *self._sectors.tolist()] if n}
        close = [known[match] for match in get_close_matches(key.casefold(), known)]
        advice = f"did you mean {' or '.join(close)}?"
        if not close:
            sectors = some_of(sorted(set(self._sectors.tolist()) - {""}), 12)
            advice = f"the series are {some_of(list(self._names))}, and " + (
                f"the sectors {sectors}" if sectors else "no sectors are given (--metadata)"
            )
        return InputError(
            f"the scenario {name!r} shocks {key!r}, which is no series or sector of the returns, "
            f"and no currency that has a rate; {advice}{self._advice}"
        )

    def _change(self, factor: int, size: object, what: str) -> float:
        """Return the log return or difference that a user's size of a shock stands for."""
        number, unit = _parsed(size, what)
        series = self._names[factor]
        if not self._absolute[factor]:
            if unit == "bp" or (unit == "" and isinstance(size, str) and abs(number) >= 1):
                raise InputError(
                    f"{what} is {size}, but {series} moves by returns: write it as -20% or -0.2. "
                    "If it is a yield or a spread, declare it absolute (--absolute)"
                )
            if (move := number / 100 if unit == "%" else number) < -1:
                raise InputError(f"{what} is {size}, a fall of over 100%; a fifth is -0.2 or -20%")
            return math.log1p(move) if move > -1 else -math.inf
        if unit == "%" and self._is_price[factor]:
            if not (level := self._last_price(series)) > 0:
                raise InputError(
                    f"{what} is {size}, but {series} has no positive last price to take that share "
                    "of; pass prices=, or write it as a number in its own unit"
                )
            return level * number / 100
        if unit == "%":
            raise InputError(
                f"{what} is {size}, but {series} is absolute, so a percentage could be points or a "
                "share of its level; write it in basis points, or as a number in its own unit. If "
                "it is a price, give it a `unit` such as USD in the metadata"
            )
        per_unit = float(self._basis_points[factor]) if unit else 1.0
        if math.isnan(per_unit):
            raise InputError(
                f"{what} is in basis points, but the unit of {series} is not given; add a column "
                "`unit` to the book or the metadata: percent, bp or decimal"
            )
        return number / per_unit

    def _last_price(self, name: str) -> float:
        """Return a series' last quote up to the last date of the returns, or NaN."""
        if self._prices is None:
            return math.nan
        quoted = as_prices(self._prices, "prices", quoted=True)
        is_known = day_numbers(quoted["time"].to_numpy()) <= self._past.book.days[-1]
        own = quoted.isel(asset=quoted["asset"].to_numpy().astype(str) == name, time=is_known)
        levels = own.to_numpy()
        return float(np.append(np.nan, levels[np.isfinite(levels)])[-1])

    def _daily(self, factors: Bools) -> Floats:
        """Return (factor, date): the changes of the chosen factors."""
        of_panel, further = np.split(factors, [self._panel.sizes["asset"]])
        daily = np.concatenate([self._panel.isel(asset=of_panel), self._further[further]])
        return np.where(np.isfinite(daily), daily, np.nan)

    def _mean(self, members: Bools) -> Floats:
        """Return the mean change of some factors, each counted for as many series as it is."""
        daily = np.ma.masked_invalid(self._daily(members))
        weights = np.ones(daily.shape)
        of_others = self._counts[members[len(members) - len(self._counts) :]]
        weights[len(weights) - len(of_others) :] = of_others
        return np.ma.filled(np.ma.average(daily, axis=0, weights=weights), np.nan)

    def _regression(self, name: str, groups: dict[str, Bools], changes: Floats) -> _Regression:
        """Set up the regression on the shocked groups. A sector moves by its members' mean."""
        keys, stay = some_of(list(groups)), 'pass others="stay" (--others stay)'
        sizes = np.array([changes[members].mean() for members in groups.values()])
        if np.isinf(sizes).any():
            raise InputError(f"in {name!r}, no series can follow a fall of 100%; {stay}")
        drivers = np.column_stack([self._mean(members) for members in groups.values()])
        dates = np.flatnonzero(np.isfinite(drivers).all(axis=1))[-REGRESSION_DAYS:]
        if len(dates) < (needed := max(FEWEST_DAYS, 2 * len(sizes))):
            raise InputError(
                f"in {name!r}, a regression on {keys} needs {needed} days on which each has a "
                f"return, and there are {len(dates)}; shock other series, or {stay}{self._advice}"
            )
        scales = np.sqrt((drivers[dates] ** 2).mean(axis=0))
        if still := [key for key, scale in zip(groups, scales, strict=True) if scale == 0]:
            raise InputError(
                f"in {name!r}, nothing can follow {still[0]}, which never moves; {stay}"
            )
        suspect = self._suspect_driver(groups, drivers, dates)
        drivers, sizes = np.nan_to_num(drivers) / scales, sizes / scales
        correlation = drivers[dates].T @ drivers[dates] / len(dates) + 1e-9 * np.eye(len(sizes))
        if sizes @ np.linalg.solve(correlation, sizes) > (_FAR_FETCHED * np.abs(sizes).max()) ** 2:
            message = (
                f"in {name!r}, the shocks to {keys} part series that have moved almost as one, so "
                "the regression says little of how the others would follow"
            )
            warn(message)
        return _Regression(dates, drivers, sizes, suspect)

    def _suspect_driver(
        self, groups: dict[str, Bools], drivers: Floats, dates: Ints
    ) -> SuspectMove | None:
        """Return the largest suspect move of the `drivers` (date, group) on some dates, if any."""
        moves = []
        for (key, members), changes in zip(groups.items(), drivers.T, strict=True):
            seen, absolute = np.flatnonzero(np.isfinite(changes)), bool(self._absolute[members][0])
            suspect = np.intersect1d(seen[suspect_moves(changes[seen], absolute)], dates)
            moves += [SuspectMove(key, date, changes[date], absolute) for date in suspect.tolist()]
        return max(moves, key=lambda move: abs(move.change), default=None)


def _parsed(size: object, what: str) -> tuple[float, str]:
    """Split the size of a shock into its number and its unit: `%`, `bp` or none."""
    if isinstance(size, str):
        if found := _SIZE.fullmatch(size.strip().lower().replace("\N{MINUS SIGN}", "-")):
            return float(found[1]), found[2][:2]
    elif isinstance(size, Real) and not isinstance(size, bool) and math.isfinite(size):
        return float(size), ""
    raise InputError(f"{what} must be a number, or text such as -20% or +100bp; got {size!r}")
