"""A stock market with the features that make risk hard to forecast."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from panelvar._jit import kernel
from panelvar._panel.arguments import number_between
from panelvar._types import Floats, Ints
from panelvar.simulate._paths import COMMON_JUMPS, SimulatedPath, simulated, stream

_SECTORS = (
    "Consumer",
    "Energy",
    "Financials",
    "Health care",
    "Industrials",
    "Materials",
    "Technology",
    "Utilities",
)
_MARKET, _SECTOR, _ASSET = range(3)
_YEAR, _QUARTER = 260, 65  # in weekdays
_MARKET_SIGMA, _SECTOR_SIGMA, _OWN_SIGMA = 0.0085, 0.005, 0.0105
_LATE_SHARE = 0.15


class _Factor(NamedTuple):
    shocks: Floats
    """Standard normal."""
    sigma: Floats


def market(
    *,
    assets: int = 100,
    days: int = 2500,
    seed: int = 0,
    chunk_size: int | None = None,
    common_jumps: float | None = None,
) -> xr.Dataset:
    """Daily returns of a simulated stock market.

    A stock moves with the market, with its sector and by itself. Volatility clusters, rises after
    losses, and comes in spells that all stocks share. A stock jumps on the day of its quarterly
    results, at random about twice a year, and with the whole market about once a year. About 15%
    of the stocks are listed late, within the first half of the days.

    Args:
        assets: The number of stocks. A stock does not depend on how many others there are.
        days: The number of weekdays, from 2000-01-03.
        seed: The same seed gives the same market.
        chunk_size: Make the result lazy, with this many stocks in a chunk. By default it is lazy
            above a million values. The numbers are the same either way.
        common_jumps: How many times a year the whole market jumps, and each sector by itself;
            0 for never. By default the market does so once a year, and no sector does.

    Returns:
        `returns`, `sigma` and `jump_size` over (asset, time), missing before a listing, with a
        `sector` coordinate. `(returns - jump_size) / sigma` is standard normal. With
        `common_jumps`, also `market_jump` and `sector_jump`, the shared parts of `jump_size`.

    Raises:
        InputError: A size or the seed is not a whole number in range, or the rate is negative.

    Examples:
        >>> stocks = market(assets=3, days=500)
        >>> stocks["returns"].shape, stocks["sector"].values.tolist()
        ((3, 500), ['Consumer', 'Energy', 'Financials'])
    """
    title = "Simulated stock market"
    if common_jumps is None:
        result = simulated(title, partial(_stocks, 1, 0), assets, days, seed, chunk_size)
    else:
        rate = int(common_jumps) if isinstance(common_jumps, bool) else common_jumps
        rate = number_between("common_jumps", rate, 0, _YEAR, closed=True)
        draw = partial(_stocks, rate, rate)
        result = simulated(title, draw, assets, days, seed, chunk_size, COMMON_JUMPS)
        result.attrs["common_jumps"] = rate
    return result.assign_coords(sector=("asset", np.resize(_SECTORS, assets)))


def _stocks(
    market_rate: float, sector_rate: float, seed: int, days: int, numbers: Ints
) -> Iterator[SimulatedPath]:
    """A `Draw` of stocks, with these yearly rates of jumps of the market and of each sector."""
    # Each chunk draws the common factors again, which keeps them out of the graph.
    rng = stream(seed, _MARKET)
    common = _factor(rng, days, _MARKET_SIGMA, swing=0.42, leverage=0.7)
    crashes = _random_jumps(rng, days, market_rate, mean=-1.5, spread=3) * common.sigma
    stress = np.sqrt(common.sigma / _MARKET_SIGMA)
    sectors = {
        sector: _sector(stream(seed, _SECTOR, sector), stress, sector_rate)
        for sector in np.unique(numbers % len(_SECTORS))
    }
    for number in numbers:
        sector, sector_jump = sectors[number % len(_SECTORS)]
        yield _stock(stream(seed, _ASSET, number), common, sector, stress, crashes, sector_jump)


def _sector(rng: np.random.Generator, stress: Floats, rate: float) -> tuple[_Factor, Floats]:
    """Draw a sector's factor and its jumps, which are about as large as the market's."""
    factor = _factor(rng, len(stress), _SECTOR_SIGMA * stress)
    return factor, _random_jumps(rng, len(stress), rate, mean=0, spread=6) * factor.sigma


def _stock(
    rng: np.random.Generator,
    common: _Factor,
    sector: _Factor,
    stress: Floats,
    crashes: Floats,
    sector_jump: Floats,
) -> SimulatedPath:
    """Draw one stock from the factors and jumps that it shares, and its own."""
    days = len(stress)
    beta = rng.uniform(0.6, 1.4)
    own = _factor(rng, days, _OWN_SIGMA * rng.lognormal(0, 0.3) * stress)
    parts = (_Factor(common.shocks, beta * common.sigma), sector, own)
    news = _random_jumps(rng, days, per_year=2, mean=0, spread=4) + _results_days(rng, days)
    market_jump = beta * crashes
    jump_size = market_jump + news * own.sigma + sector_jump
    returns = sum((part.sigma * part.shocks for part in parts), jump_size)
    sigma = np.sqrt(sum((part.sigma**2 for part in parts), np.zeros(days)))
    path = np.array([returns, sigma, jump_size, market_jump, sector_jump])
    if rng.random() < _LATE_SHARE:
        path[:, : rng.integers(days // 2 + 1)] = np.nan
    return SimulatedPath(*path)


def _factor(
    rng: np.random.Generator,
    days: int,
    typical: Floats | float,
    swing: float = 0.28,
    leverage: float = 0.4,
) -> _Factor:
    """Draw shocks whose log volatility has the deviation `swing`, and rises after a loss."""
    shocks, news, regime = rng.standard_normal((3, days + 1))
    news[1:] = np.sqrt(1 - leverage**2) * news[1:] - leverage * shocks[:-1]
    level = (_persistent(news, 0.95) + _persistent(regime, 0.995)) * (swing / np.sqrt(2))
    return _Factor(shocks[1:], typical * np.exp(level[1:]))


def _random_jumps(
    rng: np.random.Generator, days: int, per_year: float, mean: float, spread: float
) -> Floats:
    struck = rng.integers(days, size=rng.poisson(per_year * days / _YEAR))
    sizes = np.zeros(days)
    sizes[struck] = mean + spread * _heavy_tailed(rng, len(struck))
    return sizes


def _results_days(rng: np.random.Generator, days: int) -> Floats:
    """Draw a jump every 13 weeks, now and then a day or a week off."""
    due = np.arange(rng.integers(_QUARTER), days, _QUARTER)
    due += rng.choice([-5, -1, 0, 1, 5], len(due), p=[0.05, 0.1, 0.7, 0.1, 0.05])
    due = due[(due >= 0) & (due < days)]
    sizes = np.zeros(days)
    sizes[due] = rng.uniform(2, 4.5) * _heavy_tailed(rng, len(due))
    return sizes


def _heavy_tailed(rng: np.random.Generator, count: int) -> Floats:
    """Student-t with 6 degrees of freedom and unit variance."""
    return rng.standard_t(6, count) / math.sqrt(1.5)


@kernel
def _persistent(shocks: Floats, memory: float) -> Floats:
    """An autoregression of unit variance, stationary from its first day."""
    levels = shocks.copy()
    weight = np.sqrt(1 - memory * memory)
    for day in range(1, len(levels)):
        levels[day] = memory * levels[day - 1] + weight * shocks[day]
    return levels
