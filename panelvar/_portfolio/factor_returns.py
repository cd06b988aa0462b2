"""The factors of `factor_risk`: a user's returns, series of the panel, or market and sectors.

They are put on the dates of the book's returns, and refused if they cannot explain its scenarios.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, listed, some_of, warn
from panelvar._panel.dataset import as_returns
from panelvar._panel.doubts import describe_move, suspect_moves
from panelvar._panel.labels import day_numbers, show_date
from panelvar._portfolio.book import Book
from panelvar._portfolio.proxies import UNIVERSE, Proxy, proxy_arrays
from panelvar._portfolio.series import SECTOR, Facts
from panelvar._series.instruments import moves_of
from panelvar._series.kinds import is_absolute
from panelvar._types import Bools, DataLike, Floats, Ints

FactorsLike: TypeAlias = DataLike | str | Sequence[str]

MARKET = "market"
DAYS_A_FACTOR = 5
"""A regression needs this many days for each of its factors."""

_RISK_FREE = "rf"  # published beside Fama and French's factors
# Of the scenarios: those that a factor may lack in all, and in gaps longer than any holiday.
_MOST_LACKING, _MOST_IN_GAPS, _LONGEST_HOLIDAY = 0.1, 0.05, 6
_LARGEST_USUAL_RETURN = 0.075  # the VIX has 0.05, and a quiet factor in per cent 0.15
_FEWEST_FALLS = 0.02
_MOST_EXPLAINED = 0.995  # of a factor's variance by the others: errors are then 14 times as large
_ROUNDING = 1e-9
_FILLED_IN = 5  # so many equal returns in a row stand for missing ones
# Of squared correlations with the book's series: that across a day over that of the same day, at
# which to warn and to refuse, and the least that is no chance, times the number of days.
_LAGS, _IS_SHIFTED, _NO_CHANCE = 4.0, 15.0, 25.0


@dataclass(frozen=True)
class Factors:
    """Some factors' changes on the dates of a book's returns.

    Attributes:
        absolute: Whether each one's changes are differences.
        totals: (date + 1, factor): the sum of the log returns or differences before each date.
        known: (date, factor): whether it has a change of that date.
        suspect: (date, factor): whether that change may be a bad print.
        apply_to: (series, factor): the factors that each of the book's series is regressed on.
    """

    names: NDArray[np.str_]
    absolute: Bools
    totals: Floats
    known: Bools
    suspect: Bools
    apply_to: Bools

    def moves(self, since: Ints, dates: Ints) -> Floats:
        """Return (..., factor): the simple returns or differences from `since` through `dates`."""
        return moves_of(self.totals[dates + 1] - self.totals[since], self.absolute)


def factors_of(choice: FactorsLike, facts: Facts, book: Book, dates: Ints) -> Factors:
    """Return the factors that a user's `choice` stands for, checked on the scenario `dates`."""
    if isinstance(choice, str) and choice == SECTOR:
        return _market_and_sectors(facts, book)
    is_given = isinstance(choice, xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series)
    panel = _given(choice, book) if is_given else _named(choice, facts.panel)
    factors = _on_dates(panel, book)
    if len(dates):
        _check_dates(factors, book, dates, warns_of_holidays=is_given)
        _check_values(factors, book, dates, checks_unit=is_given)
        _check_timing(factors, book, dates, refuses=is_given)
    return factors


def own_factors(returns: Any) -> xr.DataArray:
    """Return a user's factors over (asset, time), in memory."""
    if isinstance(returns, pd.Series):
        returns = returns.to_frame(returns.name or "factor")
    if isinstance(returns, xr.DataArray) and "factor" in returns.dims:
        returns = returns.rename(factor="asset")
    try:
        panel = as_returns(returns)
    except InputError as error:
        raise InputError(f"the factors cannot be used: {error}") from None
    if "asset" not in panel.dims:
        name = panel["asset"].item() if "asset" in panel.coords else panel.name or "factor"
        panel = panel.drop_vars("asset", errors="ignore").expand_dims(asset=[name])
    if panel.ndim > 2:
        raise InputError("factors must be over (factor, time)")
    is_factor = np.strings.lower(panel["asset"].to_numpy().astype(str)) != _RISK_FREE
    return panel.isel(asset=is_factor).compute().drop_attrs()


def _given(returns: Any, book: Book) -> xr.DataArray:
    panel = own_factors(returns)
    if (panel["time"].dtype.kind == "M") != (book.time.dtype.kind == "M"):
        raise InputError("factors must be over (factor, time), with dates if the returns have any")
    # A yield may well stand still, but returns that do were filled in with 0 or with the last one.
    runs = (panel != panel.shift(time=1)).to_numpy().cumsum().reshape(panel.shape)
    return panel.where(
        is_absolute(panel) | panel.copy(data=np.bincount(runs.flat)[runs] < _FILLED_IN)
    )


def _named(choice: Any, panel: xr.DataArray) -> xr.DataArray:
    if isinstance(choice, Mapping) or np.ndim(choice) > 1:
        raise InputError("the factors' returns need dates and names: pass them as a DataFrame")
    names = list(dict.fromkeys(np.array(choice, ndmin=1).astype(str).ravel().tolist()))
    if unknown := [name for name in names if name not in panel.get_index("asset")]:
        raise InputError(
            f"factors are {SECTOR!r}, series of the returns, or a panel of their own; the returns "
            f"have no {some_of(unknown)}"
        )
    return panel.sel(asset=names)


def _on_dates(panel: xr.DataArray, book: Book) -> Factors:
    """Line the factors up. A change on a date that the book's returns lack counts on their next."""
    if not panel.sizes["asset"]:
        raise InputError("there is no factor")
    changes, days = panel.to_numpy().T, day_numbers(panel["time"].to_numpy())
    absolute = is_absolute(panel).broadcast_like(panel["asset"]).to_numpy()
    known, suspect = np.isfinite(changes), np.zeros(changes.shape, np.bool_)
    for factor, seen in enumerate(known.T):
        suspect[seen, factor] = suspect_moves(changes[seen, factor], absolute[factor])
    totals = np.pad(np.where(known, changes, 0.0).cumsum(axis=0), ((1, 0), (0, 0)))
    row = pd.Index(days).get_indexer(pd.Index(book.days))
    return Factors(
        names=panel["asset"].to_numpy().astype(str),
        absolute=absolute,
        totals=totals[days.searchsorted(np.append(book.days[0] - 1, book.days), "right")],
        known=known[row] & (row >= 0)[:, None],
        suspect=suspect[row] & (row >= 0)[:, None],
        apply_to=np.ones((book.size, len(absolute)), np.bool_),
    )


def _market_and_sectors(facts: Facts, book: Book) -> Factors:
    """Return the mean of all the assets, and each sector's mean beyond its beta to that market.

    Together they are collinear, since the sectors make up the market. So a series is regressed on
    the market and its own sector alone.
    """
    sectors = facts.text(SECTOR)
    held = sectors[facts.index_of(book.series.assets)]
    names = sorted(set(held[book.series.is_asset].tolist()) - {""})
    if not names:
        raise InputError(
            f"factors={SECTOR!r} needs the sectors of the book's assets: a column of the book, or "
            "the coordinate `sector` on the returns (--metadata)"
        )
    labelled = facts.panel.assign_coords({SECTOR: ("asset", sectors[facts.priced])})
    means = [Proxy(UNIVERSE), *(Proxy(SECTOR, name) for name in names)]
    changes = proxy_arrays(means, Facts(facts.holdings, labelled, facts.others), None)[
        "proxies"
    ].to_numpy()
    recent = np.nan_to_num(changes[:, -book.settings.models[0].window :])
    recent -= recent.mean(axis=1, keepdims=True)
    betas = recent[1:] @ recent[0] / (recent[0] @ recent[0] or np.inf)
    beyond = changes[1:] - betas[:, None] * changes[0]
    is_apart = np.abs(np.nan_to_num(beyond)).max(axis=1) > _ROUNDING
    if merged := np.array(names)[~is_apart].tolist():
        warn(
            f"there is no factor for {some_of(merged)}: a sector needs three members among the "
            "returns, and others beside them. Beyond the market, their risk counts as specific"
        )
    names = [MARKET, *np.array(names)[is_apart].tolist()]
    panel = xr.DataArray(
        np.vstack([changes[0], beyond[is_apart]]), {"asset": names, "time": book.time}
    )
    apply_to = (held[:, None] == names) & book.series.is_asset[:, None]
    apply_to[:, 0] = True
    return replace(_on_dates(panel, book), apply_to=apply_to)


def _check_dates(factors: Factors, book: Book, dates: Ints, *, warns_of_holidays: bool) -> None:
    """Refuse a factor that lacks many of the scenarios' weekdays, and warn of a few."""
    dates = dates[np.is_busday(book.days[dates].astype("datetime64[D]"))]
    span = " to ".join(map(show_date, book.time[dates[[0, -1]]]))
    doubtful = []
    for name, known in zip(factors.names, factors.known[dates].T, strict=True):
        if not len(lacking := dates[~known]):
            continue
        gaps = np.bincount(np.cumsum(known)[~known])
        in_gaps = gaps[gaps > _LONGEST_HOLIDAY].sum()
        first, last = map(show_date, book.time[lacking[[0, -1]]])
        when = first if first == last else f"between {first} and {last}"
        if len(lacking) > _MOST_LACKING * len(dates) or in_gaps > _MOST_IN_GAPS * len(dates):
            raise InputError(
                f"the factor {name} is missing on {len(lacking):,} of the {len(dates):,} dates of "
                f"the scenarios ({when}), or only repeats a value; give its daily returns from "
                f"{span}"
            )
        if warns_of_holidays or in_gaps:
            doubtful.append(f"{name} on {len(lacking):,} ({when})")
    if doubtful:
        warn(
            f"factors are missing on some of the {len(dates):,} dates of the scenarios, and are "
            f"taken not to move then: {some_of(doubtful, 3)}"
        )


def _check_values(factors: Factors, book: Book, dates: Ints, *, checks_unit: bool) -> None:
    """Refuse factors that are no returns, or cannot be told apart. Warn of suspect moves."""
    names, changes = factors.names, np.diff(factors.totals, axis=0)[dates]
    suspect = factors.suspect[dates]
    usual = np.abs(changes * ~suspect).mean(axis=0)
    is_large = (usual > _LARGEST_USUAL_RETURN) & ~factors.absolute
    if (never_falls := (changes < 0).mean(axis=0) < _FEWEST_FALLS).any():
        raise InputError(
            f"the factor {some_of(list(names[never_falls]))} next to never falls, so it holds no "
            "daily returns; of prices, pass log_returns(prices)"
        )
    if checks_unit and is_large.any():
        raise InputError(
            f"the factor {some_of(list(names[is_large]))} looks like returns in per cent or basis "
            f"points: it moves by {usual[is_large].mean():.2g} a day, and 1% is 0.01. "
            "Divide per cent by 100 (--factors-hold percent)"
        )
    is_usable = (factors.known[dates] & ~suspect).all(axis=1)
    if is_usable.sum() < DAYS_A_FACTOR * len(names):
        raise InputError(
            f"{len(names):,} factors need {DAYS_A_FACTOR * len(names):,} scenarios on whose dates "
            f"all are known, and there are {is_usable.sum():,}; take fewer"
        )
    _refuse_collinear(names, changes[is_usable])
    if suspect.any():
        sizes = moves_of(changes, factors.absolute)
        moves = [
            f"{names[k]} {describe_move(sizes[t, k], factors.absolute[k], book.time[dates[t]])}"
            for t, k in np.argwhere(suspect)
        ]
        warn(f"suspect moves of factors are left out of the exposures: {some_of(moves)}")


def _check_timing(factors: Factors, book: Book, dates: Ints, *, refuses: bool) -> None:
    """Refuse factors that are dated a day early or late, and warn of one that may be.

    A market that closes later also leads the book by a day. So a factor is refused only if it then
    explains more than any factor does on the same day.
    """
    series = _standardised(book.changes[: book.size, dates].T)
    moves = _standardised(np.diff(factors.totals, axis=0)[dates])
    same_day, early, late = (
        np.square(np.roll(moves, days, axis=0).T @ series).mean(axis=1) for days in (0, 1, -1)
    )
    across = np.maximum(early, late)
    lags = (across > _LAGS * same_day) & (across * len(dates) > _NO_CHANCE)
    if not lags.any():
        return
    worst = int((across * lags).argmax())
    finding = (
        f"the book's series move with {some_of(list(factors.names[lags]))} of the day "
        f"{'before' if early[worst] > late[worst] else 'after'} (a correlation of "
        f"{across[worst] ** 0.5:.2f}) more than of the same day ({same_day[worst] ** 0.5:.2f})"
    )
    if refuses and across[worst] > max(_IS_SHIFTED * same_day[worst], same_day.max()):
        raise InputError(
            f"the factors' dates look shifted: {finding}. Give each return the date on which the "
            "book's markets react to it"
        )
    warn(f"{finding}, so those exposures are too small; check the dates and the closing hours")


def _standardised(changes: Floats) -> Floats:
    """Return the ranks over (date, series), scaled so that a product of two is a correlation."""
    ranks = pd.DataFrame(changes).rank()
    ranks -= ranks.mean()
    return np.asarray((ranks / (ranks**2).sum() ** 0.5).fillna(0.0))


def _refuse_collinear(names: NDArray[np.str_], changes: Floats) -> None:
    correlation = np.atleast_2d(np.corrcoef(changes.T))
    inverse = np.linalg.inv(correlation + _ROUNDING * np.eye(len(names)))
    explained = 1 - 1 / np.diag(inverse)
    if explained.max() > _MOST_EXPLAINED:
        worst = int(explained.argmax())
        slopes = np.abs(inverse[worst] / inverse[worst, worst])
        others = [str(name) for name in names[slopes > 0.05] if name != names[worst]]
        raise InputError(
            f"the factors are collinear: {explained[worst]:.1%} of the variance of {names[worst]} "
            f"is that of {listed(others) or 'the others'}, so their exposures cannot be told "
            "apart. Leave one out, or give its difference from the others"
        )
