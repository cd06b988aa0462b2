"""Stand-ins for the days that a series lacks: its beta to a proxy, and a residual of its size."""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._jit import kernel
from panelvar._panel.labels import in_one_chunk
from panelvar._portfolio.book import Book
from panelvar._portfolio.holdings import as_text
from panelvar._portfolio.series import SECTOR, Facts, HeldSeries
from panelvar._series.kinds import is_absolute
from panelvar._types import Floats, Ints

Proxies: TypeAlias = str | Mapping[str, str] | None

UNIVERSE = "universe"

_LARGEST_MEMBER = 0.5  # a larger return is more likely a fault than the market
_FIXED_POINT = 2.0**32  # whole numbers add up to the same bits in any order
_FEWEST_IN_SECTOR = 3

_PRIOR_BETA, _PRIOR_BETA_SPREAD = 1.0, 0.5
_PRIOR_RESIDUAL, _PRIOR_DAYS = 0.02, 3.0
_BETA_DECAY, _RESIDUAL_DECAY = 0.995, 0.98


def proxy_series(
    choice: Proxies, series: HeldSeries, facts: Facts, panel: xr.DataArray
) -> tuple[Ints, dict[str, xr.DataArray]]:
    """Each held series' proxy, or −1; and the arrays `proxies` and `members` of a `Book`."""
    wanted = _chosen(choice, series, facts, panel)
    keys = sorted({(UNIVERSE, ""), *filter(None, wanted)})
    bare = xr.DataArray(panel.variable)
    usable = (abs(bare) < _LARGEST_MEMBER) & ~is_absolute(panel)
    whole = (bare * _FIXED_POINT).where(usable, 0.0).round()

    def mean_of(members: Ints | slice) -> tuple[xr.DataArray, xr.DataArray]:
        count = usable.isel(asset=members).sum("asset").astype(np.float64)
        total = whole.isel(asset=members).sum("asset", skipna=False)
        return total / _FIXED_POINT / count.where(count > 0), count

    universe, found = mean_of(slice(None)), []
    for kind, name in keys:
        if kind == UNIVERSE:
            found.append(universe)
        elif kind == SECTOR:
            own = mean_of(np.flatnonzero(as_text(panel[SECTOR].to_numpy()) == name))
            enough = own[1] >= _FEWEST_IN_SECTOR
            found.append((own[0].where(enough, universe[0]), own[1].where(enough, universe[1])))
        else:
            named = bare.isel(asset=panel.get_index("asset").get_loc(name))
            found.append((named, xr.zeros_like(named)))
    arrays = {
        name: in_one_chunk(xr.concat([pair[place] for pair in found], "proxy"), "proxy")
        for place, name in enumerate(("proxies", "members"))
    }
    places = {key: place for place, key in enumerate(keys)}
    return np.array([-1 if key is None else places[key] for key in wanted]), arrays


def _chosen(
    choice: Proxies, series: HeldSeries, facts: Facts, panel: xr.DataArray
) -> list[tuple[str, str] | None]:
    absolute = dict(zip(panel["asset"].to_numpy(), is_absolute(panel).to_numpy(), strict=True))
    named = dict(choice) if isinstance(choice, Mapping) else {}
    default = choice if isinstance(choice, str) else UNIVERSE
    if unknown := sorted(named.keys() - set(series.assets.tolist()) - absolute.keys()):
        raise InputError(f"proxies names {some_of(unknown)}, which the book does not hold")
    choices = {default, *named.values()}
    if unknown := sorted(choices - {UNIVERSE, SECTOR} - absolute.keys()):
        raise InputError(
            f"a proxy is {UNIVERSE!r}, {SECTOR!r} or a series of the returns; "
            f"got {some_of(unknown)}"
        )
    if SECTOR in choices and SECTOR not in panel.coords:
        raise InputError(
            "a sector's proxy needs the coordinate `sector` on the returns (--metadata)"
        )
    known = set(as_text(panel[SECTOR].to_numpy()).tolist()) - {""} if SECTOR in choices else set()
    own_sectors = (
        facts.text(SECTOR)[facts.index_of(series.assets)]
        if known
        else np.full(len(series.names), "")
    )
    wanted: list[tuple[str, str] | None] = []
    for place, asset in enumerate(series.assets.tolist()):
        name = named.get(asset, default)
        if series.priced[place] and absolute.get(name, False) != series.absolute[place]:
            if asset in named:
                raise InputError(f"{name} cannot be the proxy of {asset}: one alone is absolute")
            name = UNIVERSE
        if series.cash[place]:
            wanted.append(None)
        elif name == SECTOR and own_sectors[place] in known:
            wanted.append((SECTOR, str(own_sectors[place])))
        elif name in (UNIVERSE, SECTOR, asset):
            wanted.append(None if series.absolute[place] else (UNIVERSE, ""))
        else:
            wanted.append(("series", name))
    return wanted


class Regression(NamedTuple):
    """Of a series on its proxy, for each date and for tomorrow, from the days before it alone."""

    beta: Floats
    residual: Floats
    """The standard deviation of what the proxy leaves unexplained."""


def regression_of(book: Book, series: int) -> Regression:
    own, proxy = book.changes[series], book.changes[book.proxy[series]]
    members = book.members_of(book.proxy[series])
    # A mean that holds the series itself would explain too much of it.
    is_member = (members > 0) & (np.abs(own) < _LARGEST_MEMBER)
    others = (proxy * members - own) / np.where(members > 1, members - 1, np.nan)
    result = Regression(np.empty(book.tomorrow + 1), np.empty(book.tomorrow + 1))
    priors = np.full(book.tomorrow + 1, _PRIOR_RESIDUAL)
    if book.series.absolute[series]:  # its unit is unknown, but must be like its proxy's
        counts = np.maximum(np.cumsum(np.isfinite(proxy)), 1)
        priors[1:] = np.sqrt(np.nancumsum(proxy**2) / counts)
    _regress(own.copy(), np.where(is_member, others, proxy), priors, result)
    return result


@kernel
def _regress(own: Floats, proxy: Floats, priors: Floats, result: Regression) -> None:
    """Weighted least squares through zero, drawn to the prior while the days are few."""
    xx = xy = recent_xx = recent_xy = recent_yy = days = 0.0
    prior_days = _PRIOR_DAYS
    for date in range(len(priors)):
        beta, variance = _PRIOR_BETA, priors[date] ** 2
        for _ in range(2):  # the smaller the residual, the sooner the days outweigh the prior
            weight = variance / _PRIOR_BETA_SPREAD**2 + 1e-300
            beta = (xy + weight * _PRIOR_BETA) / (xx + weight)
            left = max(recent_yy - 2 * beta * recent_xy + beta**2 * recent_xx, 0.0)
            variance = (left + prior_days * priors[date] ** 2) / (days + prior_days)
        result.beta[date], result.residual[date] = beta, np.sqrt(variance)
        if date < len(own) and np.isfinite(own[date] + proxy[date]):
            x, y = proxy[date], own[date]
            xx, xy = _BETA_DECAY * xx + x * x, _BETA_DECAY * xy + x * y
            recent_xx = _RESIDUAL_DECAY * recent_xx + x * x
            recent_xy = _RESIDUAL_DECAY * recent_xy + x * y
            recent_yy = _RESIDUAL_DECAY * recent_yy + y * y
            days, prior_days = _RESIDUAL_DECAY * days + 1, _RESIDUAL_DECAY * prior_days


def residual_draws(book: Book, row: int) -> Floats:
    """Draw from Student's t with 4 degrees and variance 1, by a series' name and each date."""
    name, days = str(book.series.names[row]), book.days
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
