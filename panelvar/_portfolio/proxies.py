"""Stand-ins for the days that a series lacks: its beta to a proxy, and a residual of its size.

By default a series' proxy is the mean change of the series of its own kind: of the assets with log
returns, of the exchange rates, of the yields, of the spreads, or of those in the same other unit.
On a curve, the nearest maturities count most.
"""

import hashlib
from collections.abc import Mapping
from functools import partial
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._jit import kernel
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.chunks import Chunk, reduce_to_arrays
from panelvar._panel.labels import in_one_chunk
from panelvar._panel.outputs import Output
from panelvar._portfolio.book import Book
from panelvar._portfolio.currencies import Rates
from panelvar._portfolio.holdings import as_text
from panelvar._portfolio.market import OTHERS_SECTOR
from panelvar._portfolio.series import CURRENCY, SECTOR, Facts, HeldSeries, basis_points_in
from panelvar._presentation.units import UNIT
from panelvar._series.kinds import is_absolute
from panelvar._series.yields import YIELD, curve_and_maturity, kind_by_name, names_a_volatility
from panelvar._types import Bools, Floats, Ints

Proxies: TypeAlias = str | Mapping[str, str] | None

UNIVERSE = "universe"
_SERIES, _CURRENCY, _CURRENCIES = "series", "currency", "currencies"

_LARGEST_MEMBER = 0.5  # a larger return is more likely a fault than the market
_FIXED_POINT = 2.0**32  # whole numbers add up to the same bits in any order
_FEWEST_IN_SECTOR = 3
# In basis points a day. The units of a yield are a hundredfold apart, so only one can fit.
_USUAL_YIELD_MOVES = (0.25, 25.0)
_MEANS = [Output(name, name, ("proxy", "time")) for name in ("proxies", "members")]
_SUMS = Output("sums", "terms of the means", ("sum", "group", "time"), np.int64)

_PRIOR_BETA, _PRIOR_BETA_SPREAD = 1.0, 0.5
_PRIOR_RESIDUAL, _PRIOR_DAYS = 0.02, 3.0
_PRIOR_BETA_OF_A_VOLATILITY = -3.0  # to a mean of assets
_BETA_DECAY, _RESIDUAL_DECAY = 0.995, 0.98
_RECENT_CHANGES = 100


class Proxy(NamedTuple):
    """A series that stands in for others.

    Attributes:
        kind: `UNIVERSE`, `SECTOR`, `_CURRENCIES`, `YIELD`, `SPREAD` or `UNIT` for the mean of a
            group; `_SERIES` or `_CURRENCY` for one that the user named.
        name: That of the sector, the unit, the series or the currency.
        basis_points: Those in one unit of a mean of yields or spreads.
        held_by: The last of the book's dates whose rows may make a series one of its members.
        near: The yield or spread whose neighbours on its curve count most, if it is on one.
        currency: The currency whose moves are added, for a foreign stock, where the returns have no
            currencies to convert the members by.
    """

    kind: str
    name: str = ""
    basis_points: float = 0.0
    held_by: int = 0
    near: str = ""
    currency: str = ""

    @property
    def is_named(self) -> bool:
        return self.kind in (_SERIES, _CURRENCY)


ALL_ABSOLUTE = Proxy(UNIT)
"""The mean of all the absolute series, whatever their units. It serves for its dates."""


def choose_proxies(
    choice: Proxies,
    series: HeldSeries,
    stocks: Ints,
    currencies: list[str],
    facts: Facts,
    rates: Rates | None,
) -> list[Proxy | None]:
    """Check the user's choice, and return the proxy of each row that may have one.

    Those are the held series, then the foreign `stocks` among them in their own currencies, and
    then the rates of the `currencies`.
    """
    absolute = dict(zip(facts.assets[facts.priced], facts.absolute[facts.priced], strict=True))
    named = dict(choice) if isinstance(choice, Mapping) else {}
    default = choice if isinstance(choice, str) else UNIVERSE
    with_rates = set() if rates is None else set(rates.currencies.tolist()) - absolute.keys()
    if unknown := sorted(named.keys() - set(facts.assets.tolist()) - with_rates):
        raise InputError(f"proxies names {some_of(unknown)}, which the book does not hold")
    of_assets = {name for key, name in named.items() if not {key, name} <= with_rates}
    if unknown := sorted({default, *of_assets} - {UNIVERSE, SECTOR} - absolute.keys()):
        raise InputError(
            f"a proxy is {UNIVERSE!r}, {SECTOR!r} or a series of the returns; "
            f"got {some_of(unknown)}"
        )
    sectors = np.full(len(facts.assets), "")
    if SECTOR in (default, *of_assets):
        of_others = [] if facts.others is None else facts.others[OTHERS_SECTOR].to_numpy().tolist()
        if not (known := {*facts.by_returns(SECTOR).tolist(), *of_others} - {""}):
            raise InputError(
                "a sector's proxy needs the coordinate `sector` on the returns (--metadata)"
            )
        sectors = facts.first_text(SECTOR)
        sectors = np.where(np.isin(sectors, list(known)), sectors, "")
    units = facts.first_text(UNIT) if series.absolute.any() else sectors

    def named_for(key: str, name: str, is_absolute: bool) -> Proxy | None:
        if name in with_rates:
            return Proxy(_CURRENCY, name)
        if absolute.get(name, False) != is_absolute:
            if key in named:
                raise InputError(f"{name} cannot be the proxy of {key}: one alone is absolute")
            return None
        return None if name in (UNIVERSE, SECTOR, key) else Proxy(_SERIES, name)

    of_series: list[Proxy | None] = []
    for index, asset in enumerate(facts.index_of(series.assets).tolist()):
        key = str(facts.assets[asset])
        name, is_absolute = named.get(key, default), bool(series.absolute[index])
        if series.cash[index]:
            of_series.append(None)
        elif proxy := named_for(key, name, is_absolute):
            of_series.append(proxy)
        elif is_absolute:
            of_series.append(_of_like_kind(key, str(units[asset]), int(facts.first_held[asset])))
        elif name == SECTOR and sectors[asset]:
            of_series.append(Proxy(SECTOR, str(sectors[asset])))
        else:
            of_series.append(Proxy(UNIVERSE))
    of_currencies = [
        named_for(key, named[key], False) if key in named.keys() & with_rates else None
        for key in currencies
    ]
    of_stocks = [of_series[stock] for stock in stocks]
    if len(stocks) and (_member_currencies(facts) == "").all():
        for stock in stocks:
            if proxy := of_series[stock]:
                of_series[stock] = proxy._replace(currency=str(series.currencies[stock]))
    return [*of_series, *of_stocks, *(proxy or Proxy(_CURRENCIES) for proxy in of_currencies)]


def _member_currencies(facts: Facts) -> NDArray[np.str_]:
    """Return the currency by which each asset of the returns is converted in a proxy, or "".

    The book's word does not count, or a proxy would depend on what other portfolios hold.
    """
    return np.where(facts.absolute, "", facts.by_returns(CURRENCY))[facts.priced]


def _of_like_kind(name: str, unit: str, held_by: int = 0) -> Proxy | None:
    """Return the group of an absolute series. Without a unit, nothing is known to be like it."""
    basis_points = float(basis_points_in(np.array([unit]))[0])
    if np.isfinite(basis_points):
        near = name if curve_and_maturity(name) else ""
        return Proxy(kind_by_name(name) or YIELD, "", basis_points, held_by, near)
    return Proxy(UNIT, unit.strip(), held_by=held_by) if unit.strip() else None


def proxy_arrays(
    proxies: list[Proxy], facts: Facts, rates: Rates | None
) -> dict[str, xr.DataArray]:
    """Return (proxy, time): the changes of the `proxies`, and how many `members` each is a mean of.

    `members` is 0 where a proxy is no plain mean that holds the series it stands in for.
    """
    panel = facts.panel
    if rates is not None:
        panel = rates.converted(panel, _member_currencies(facts), or_local=True)
    plain = [proxy._replace(currency="") for proxy in proxies]
    distinct = sorted(set(plain))
    rows = [distinct.index(proxy) for proxy in plain]
    means, counts = (x.isel(proxy=rows) for x in _means(distinct, facts, panel, rates))
    if rates is not None:
        as_assets = means.rename(proxy="asset").assign_coords(time=panel["time"].variable)
        currencies = np.array([proxy.currency for proxy in proxies])
        in_base = rates.converted(as_assets, currencies, or_local=True)
        means = xr.DataArray(in_base.variable).rename(asset="proxy")
    return {"proxies": in_one_chunk(means, "proxy"), "members": in_one_chunk(counts, "proxy")}


def _means(
    proxies: list[Proxy], facts: Facts, panel: xr.DataArray, rates: Rates | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the changes and the `members` of the sorted `proxies`, before any `currency`."""
    bare, sectors = xr.DataArray(panel.variable), [p.name for p in proxies if p.kind == SECTOR]
    # The last group has the assets of all other sectors.
    groups = np.full(len(facts.assets), len(sectors))
    for number, name in enumerate(sectors):
        groups[facts.by_returns(SECTOR) == name] = number
    # A volatility moves several times as far as the assets, and the other way.
    groups[facts.absolute | facts.is_volatility] = -1
    by_group = _member_sums(bare, groups[facts.priced], len(sectors) + 1)

    def mean_of_assets(sector: str | None) -> tuple[xr.DataArray, xr.DataArray]:
        chosen = slice(None) if sector is None else [sectors.index(sector)]
        total, count = xr.DataArray(by_group[:, chosen].sum("group")).astype(np.float64)
        if facts.others is not None:
            own = (
                slice(None) if sector is None else facts.others[OTHERS_SECTOR].to_numpy() == sector
            )
            sums = facts.others.variable[int(rates is None)][:, own].sum(OTHERS_SECTOR)
            total, count = total + sums[0], count + sums[1]
        return total / _FIXED_POINT / count.where(count > 0), count

    universe, parts = mean_of_assets(None), []
    for group, alike in groupby(proxies, lambda proxy: proxy._replace(near="")):
        if group.kind == UNIVERSE:
            mean, count = universe
        elif group.kind == SECTOR:
            mean, count = mean_of_assets(group.name)
            enough = count >= _FEWEST_IN_SECTOR
            mean, count = mean.where(enough, universe[0]), count.where(enough, universe[1])
        elif group.kind == _SERIES:
            mean = bare.isel(asset=panel.get_index("asset").get_loc(group.name))
            count = xr.zeros_like(mean)
        elif group.kind == _CURRENCY:
            assert rates is not None
            mean = rates.of("carried", np.array([group.name])).isel(asset=0)
            count = xr.zeros_like(mean)
        else:
            mean, count = _means_of_group(group, [p.near for p in alike], facts, bare, rates)
        parts.append([x if "proxy" in x.dims else x.expand_dims("proxy") for x in (mean, count)])
    means, counts = (in_one_chunk(xr.concat(x, "proxy"), "proxy") for x in zip(*parts, strict=True))
    return means, counts


def _member_sums(returns: xr.DataArray, groups: Ints, count: int) -> xr.Variable:
    """Return (total or count, group, time): the terms of `count` means of assets, as whole numbers.

    A series whose group is −1 is in none.
    """
    data = xr.Dataset({"returns": returns.variable, "group": ("asset", groups)})
    sizes, add = {"sum": 2, "group": count, "time": returns.sizes["time"]}, partial(_sums_of, count)
    return reduce_to_arrays(add, partial(np.sum, axis=0), _named, data, [_SUMS], sizes)[_SUMS.name]


def _sums_of(count: int, chunk: Chunk) -> Ints:
    returns, groups = (
        np.require(chunk.data[name], requirements=["C", "W"]) for name in ("returns", "group")
    )
    sums = np.zeros((2, count, returns.shape[1]), np.int64)
    _add_members(returns, groups, sums)
    return sums


def _named(sums: Ints) -> dict[str, Ints]:
    return {_SUMS.name: sums}


@kernel
def _add_members(returns: Floats, groups: Ints, sums: Ints) -> None:
    for row, group in enumerate(groups):
        if group >= 0:
            own, totals, counts = returns[row], sums[0, group], sums[1, group]
            for date in range(len(own)):
                is_usable = abs(own[date]) < _LARGEST_MEMBER
                totals[date] += np.int64(np.rint((own[date] if is_usable else 0.0) * _FIXED_POINT))
                counts[date] += is_usable


def sector_sums(panel: xr.DataArray, sectors: NDArray[np.str_], rates: Rates | None) -> Ints:
    """Sum what the series of a panel in memory give to the means of assets.

    The result is over (in the base currency or their own, total or count, sector, time).
    """
    blank = np.full(panel.sizes["asset"], "")
    sector, currency = (
        as_text(panel[name].to_numpy()) if name in panel.coords else blank
        for name in (SECTOR, CURRENCY)
    )
    is_log = ~is_absolute(panel).to_numpy()
    is_asset = is_log & [not names_a_volatility(str(name)) for name in panel["asset"].to_numpy()]
    in_base = (
        panel
        if rates is None
        else rates.converted(panel, np.where(is_log, currency, ""), or_local=True)
    )
    groups = np.where(is_asset, pd.Index(sectors).get_indexer(pd.Index(sector)), -1)
    return np.array([_member_sums(side, groups, len(sectors)) for side in (in_base, panel)])


def means_of_others(others: xr.DataArray) -> tuple[NDArray[np.str_], Floats, Ints]:
    """Return the sectors that have series in `sector_sums` alone, with their means and counts.

    Both are over (sector, time), and the means are of log returns in the series' own currencies.
    """
    sectors, (totals, counts) = others[OTHERS_SECTOR].to_numpy(), others.to_numpy()[1]
    has_any = counts.any(axis=1) & (sectors != "")
    means = totals / _FIXED_POINT / np.where(counts > 0, counts, np.nan)
    return sectors[has_any], means[has_any], counts[has_any]


def _means_of_group(
    group: Proxy, near: list[str], facts: Facts, panel: xr.DataArray, rates: Rates | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the proxies that a group of currencies or absolute series gives, and their `members`.

    There is one proxy for each of the names `near`.
    """
    if group.kind == _CURRENCIES:
        assert rates is not None
        changes, means = rates.of("carried", rates.currencies), _mean_of_currencies
    else:
        members, factors = _absolute_members(group, facts)
        changes, names = panel.isel(asset=members), facts.assets[members].tolist()
        means = partial(_means_of_absolute, group.basis_points, names, factors, near)
    found = map_blocks(means, [changes], _MEANS, {"proxy": range(len(near))}, whole=["asset"])
    return found["proxies"].drop_vars("proxy"), found["members"].drop_vars("proxy")


def _absolute_members(group: Proxy, facts: Facts) -> tuple[Ints, Floats]:
    """Return a group's series, sorted by name, and the factor that brings each to the group's unit.

    The factor is NaN for one that has no unit, but the name of a yield or a spread.
    """
    units, members, factors = facts.first_text(UNIT, group.held_by), [], []
    candidates = np.flatnonzero(facts.absolute)
    for asset in candidates[np.argsort(facts.assets[candidates])].tolist():
        name = str(facts.assets[asset])
        own = _of_like_kind(name, str(units[asset]))
        if group == ALL_ABSOLUTE:
            factors.append(1.0)
        elif own is None and kind_by_name(name) == group.kind:
            factors.append(np.nan)
        elif own is not None and (own.kind, own.name) == (group.kind, group.name):
            factors.append(own.basis_points / group.basis_points if group.basis_points else 1.0)
        else:
            continue
        members.append(asset)
    return np.array(members), np.array(factors)


def _mean_of_currencies(changes: Floats) -> Results:
    counted = np.abs(changes) < _LARGEST_MEMBER
    mean = _weighted_mean(changes, counted, np.ones(len(changes)))
    return {"proxies": [mean], "members": [counted.sum(axis=0)]}


def _means_of_absolute(
    basis_points: float, names: list[str], factors: Floats, near: list[str], changes: Floats
) -> Results:
    """Average the `changes` (member, date) of a group, for each of the series `near`.

    On a date on which others on such a series' curve have a change, they alone count, each by the
    inverse square of its distance in log maturity.
    """
    is_unitless, counted = np.isnan(factors), np.isfinite(changes)
    changes = changes * np.where(is_unitless, 1.0, factors)[:, None]
    # A member without a unit is taken to have the group's, while its moves so far bear that out.
    sizes = np.where(counted, np.abs(changes) * basis_points, 0.0)[is_unitless]
    usual = sizes.cumsum(axis=1) / np.maximum(counted[is_unitless].cumsum(axis=1), 1)
    counted[is_unitless] &= (_USUAL_YIELD_MOVES[0] <= usual) & (usual < _USUAL_YIELD_MOVES[1])
    means = np.tile(_weighted_mean(changes, counted, np.ones(len(names))), (len(near), 1))
    members = np.tile(counted.sum(axis=0), (len(near), 1))

    curves, years = zip(
        *(curve_and_maturity(name) or (name, np.nan) for name in names), strict=True
    )
    for row, name in enumerate(near):
        if name:
            distance = np.abs(np.log(np.array(years) / years[names.index(name)]))
            others = (np.array(curves) == curves[names.index(name)]) & (distance > 0)
            on_curve = _weighted_mean(changes[others], counted[others], distance[others] ** -2)
            is_known = np.isfinite(on_curve)
            means[row, is_known], members[row, is_known] = on_curve[is_known], 0
    return {"proxies": means, "members": members}


def _weighted_mean(changes: Floats, counted: Bools, weights: Floats) -> Floats:
    """Average the `counted` of the `changes` (member, date), member by member in a fixed order."""
    total, whole = np.zeros((2, changes.shape[1]))
    for own, is_counted, weight in zip(changes, counted, weights, strict=True):
        total += np.where(is_counted, weight * own, 0.0)
        whole += weight * is_counted
    mean: Floats = total / np.where(whole > 0, whole, np.nan)
    return mean


class Regression(NamedTuple):
    """A series' regression on its proxy, for each of some dates from the earlier days alone.

    Attributes:
        beta: The slope.
        residual: The standard deviation of what the proxy leaves unexplained.
    """

    beta: Floats
    residual: Floats


def regression_of(book: Book, row: int, dates: range) -> Regression:
    rows, seen = book.rows, np.flatnonzero(book.observed[row, : dates[-1]])
    of_proxy, members = book.changes[rows.proxy[row]], book.members_of(rows.proxy[row])[seen]
    own, proxy = book.changes[row, seen], of_proxy[seen]
    # A mean that holds the series itself would explain too much of it.
    is_volatility = rows.series[row] >= 0 and book.series.is_volatility[rows.series[row]]
    is_usable = (np.abs(own) < _LARGEST_MEMBER) & (not is_volatility)
    is_member = (members > 0) & (rows.absolute[row] | is_usable)
    others = (proxy * members - own) / np.where(members > 1, members - 1, np.nan)
    result = Regression(np.empty(len(dates)), np.empty(len(dates)))
    priors = np.full(len(dates), _PRIOR_RESIDUAL)
    if rows.absolute[row] or row in rows.rate:  # it is no stock, but must be like its proxy
        counts = np.maximum(np.cumsum(np.isfinite(of_proxy)), 1)
        priors = np.append(_PRIOR_RESIDUAL, np.sqrt(np.nancumsum(of_proxy**2) / counts))[dates]
    scale = 1.0
    if is_volatility and not (rows.absolute[row] or rows.has_named_proxy[rows.series[row]]):
        scale = _PRIOR_BETA_OF_A_VOLATILITY
    proxy = scale * np.where(is_member, others, proxy)
    _regress(own, proxy, seen - dates.start, abs(scale) * priors, result)
    return result._replace(beta=scale * result.beta)


@kernel
def _regress(own: Floats, proxy: Floats, seen: Ints, priors: Floats, result: Regression) -> None:
    """Weighted least squares through zero, drawn to the prior while the days are few.

    `seen` has the day of each change, counted from the first day of the `result`.
    """
    xx = xy = recent_xx = recent_xy = recent_yy = days = beta = residual = 0.0
    prior_days, taken = _PRIOR_DAYS, 0
    for day in range(len(priors)):
        is_news = day == 0 or priors[day] != priors[day - 1]
        while taken < len(seen) and seen[taken] < day:
            x, y = proxy[taken], own[taken]
            taken, is_news = taken + 1, True
            if np.isfinite(x + y):
                xx, xy = _BETA_DECAY * xx + x * x, _BETA_DECAY * xy + x * y
                recent_xx = _RESIDUAL_DECAY * recent_xx + x * x
                recent_xy = _RESIDUAL_DECAY * recent_xy + x * y
                recent_yy = _RESIDUAL_DECAY * recent_yy + y * y
                days, prior_days = _RESIDUAL_DECAY * days + 1, _RESIDUAL_DECAY * prior_days
        if is_news:
            variance = priors[day] ** 2
            for _ in range(2):  # the smaller the residual, the sooner the days outweigh the prior
                weight = variance / _PRIOR_BETA_SPREAD**2 + 1e-300
                beta = (xy + weight * _PRIOR_BETA) / (xx + weight)
                left = max(recent_yy - 2 * beta * recent_xy + beta**2 * recent_xx, 0.0)
                variance = (left + prior_days * priors[day] ** 2) / (days + prior_days)
            residual = np.sqrt(variance)
        result.beta[day], result.residual[day] = beta, residual


def recent_sizes(book: Book, row: int, dates: Ints) -> Floats:
    """Return the root mean square of a row's last few changes before each of the dates."""
    changed = np.flatnonzero(book.observed[row])
    squares = np.append(0, np.cumsum(book.changes[row, changed] ** 2))
    stops = changed.searchsorted(dates)
    firsts = np.maximum(stops - _RECENT_CHANGES, 0)
    sizes: Floats = np.sqrt((squares[stops] - squares[firsts]) / (stops - firsts))
    return sizes


def residual_draws(book: Book, row: int, dates: Ints | Bools) -> Floats:
    """Draw from Student's t with 4 degrees and variance 1, by a series' name and each date."""
    name, days = book.rows.names[row], book.days[dates]
    key = int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()[:8], "little")
    bits = np.uint64(key) + days.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    # Cut at one day in 4,000, lest a single draw make a book's tail.
    uniform = np.clip((bits >> np.uint64(11)) / 2.0**53, 0.00025, 0.99975)
    root = np.sqrt(4 * uniform * (1 - uniform))
    squares = np.maximum(np.cos(np.arccos(root) / 3) / root - 1, 0)
    draws: Floats = np.sign(uniform - 0.5) * np.sqrt(2 * squares)
    return draws
