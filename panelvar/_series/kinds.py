"""The kinds of change: how a series' move is taken from its levels, checked and shown.

A panel says which kind each asset has in the coordinate `change_kind`. Without it, all are log.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._types import Bools, Floats

Losses = TypeVar("Losses", bound=Any)

CHANGE_KIND = "change_kind"
CHANGE_KIND_ATTRS = {"long_name": "how the day's change is taken: log or absolute"}

# A NaN with one more bit set, as R's NA is. It says why a return is missing, and survives chunks,
# selections and archives, which a warning does not.
DROPPED_PRICE = np.uint64(0x7FFC << 48).view(np.float64)

_DIFFERENCE_DIGITS, _SINGLE_PRECISION_DIGITS = 12, 6
_SMALLEST_MAGNITUDE = 1e-3


class ChangeKind(ABC):
    name: ClassVar[str]

    @abstractmethod
    def is_level(self, values: Floats) -> Bools:
        """Return which of the values a change can start or end at."""

    @abstractmethod
    def take(self, before: Floats, after: Floats) -> Floats:
        """Return the changes between pairs of levels. Each depends on its own pair alone."""

    @abstractmethod
    def shown(self, losses: Losses, short: bool) -> Losses:
        """Convert stored losses to the unit in which they are shown."""

    @abstractmethod
    def unit(self, short: bool) -> str:
        """Return the name of the unit in which losses are shown."""


class LogChange(ChangeKind):
    name = "log"

    def is_level(self, values: Floats) -> Bools:
        return (values > 0) & (values < np.inf)

    def take(self, before: Floats, after: Floats) -> Floats:
        return np.log(after / before)

    def shown(self, losses: Losses, short: bool) -> Losses:
        shares: Losses = np.expm1(losses) if short else -np.expm1(-losses)
        return shares

    def unit(self, short: bool) -> str:
        return "share of a short position's value" if short else "share of value"


class AbsoluteChange(ChangeKind):
    name = "absolute"

    def is_level(self, values: Floats) -> Bools:
        return np.isfinite(values)

    def take(self, before: Floats, after: Floats) -> Floats:
        """In binary, 4.37 − 4.34 is not 14.37 − 14.34. Rounded, equal ticks stay tied."""
        before, after = _as_quoted(before), _as_quoted(after)
        size = np.maximum(np.abs(before), np.abs(after))
        return _rounded(after - before, size, _DIFFERENCE_DIGITS) + 0.0  # and no −0

    def shown(self, losses: Losses, short: bool) -> Losses:
        return losses

    def unit(self, short: bool) -> str:
        return f"{'rise' if short else 'fall'} in the series' own unit"


LOG, ABSOLUTE = LogChange(), AbsoluteChange()
KINDS: dict[str, ChangeKind] = {kind.name: kind for kind in (LOG, ABSOLUTE)}


def stated_kinds(data: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Return the name of each asset's kind, or "" where none is stated, without coordinates."""
    dims = ("asset",) if "asset" in data.dims else ()
    if CHANGE_KIND not in data.coords:
        return xr.DataArray(np.full([data.sizes[dim] for dim in dims], ""), dims=dims)
    coord = data[CHANGE_KIND].variable
    if not set(coord.dims) <= set(dims):
        raise InputError(f"{CHANGE_KIND} must be a coordinate over asset, not over {coord.dims}")
    given = np.broadcast_to(coord.to_numpy(), [data.sizes[dim] for dim in dims])
    names = np.asarray(np.where(pd.isna(given), "", given), str)
    names = np.asarray(np.strings.lower(np.strings.strip(names)))
    for place in np.flatnonzero(~np.isin(names, ["", *KINDS]))[:1]:
        whose = f" of {data['asset'].to_numpy().flat[place]}" if "asset" in data.coords else ""
        raise InputError(
            f"the {CHANGE_KIND}{whose} is {str(given.flat[place])!r}; write {' or '.join(KINDS)}"
        )
    return xr.DataArray(names, dims=dims)


def is_absolute(data: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """For each asset, whether its changes are differences."""
    return stated_kinds(data) == ABSOLUTE.name


def kind_names(absolute: Bools) -> NDArray[np.str_]:
    """Return the values of the coordinate `change_kind`."""
    return np.where(absolute, ABSOLUTE.name, LOG.name)


def kind_of(absolute: bool) -> ChangeKind:
    return ABSOLUTE if absolute else LOG


def is_dropped_price(returns: Floats) -> Bools:
    """Which returns are missing because the day's price was zero or negative."""
    bits = np.array(DROPPED_PRICE).view(np.uint64)
    without_sign = returns.view(np.uint64) & np.uint64(2**63 - 1)
    return np.asarray(without_sign == bits)


def _as_quoted(levels: Floats) -> Floats:
    """A level that was kept in single precision stands for the short decimal next to it."""
    with np.errstate(over="ignore"):
        single = levels.astype(np.float32) == levels
    decimal = _rounded(levels, np.abs(levels), _SINGLE_PRECISION_DIGITS)
    is_next_to_it = np.abs(decimal - levels) <= 2.0**-23 * np.abs(levels)
    in_256ths = 256 * levels == np.rint(256 * levels)  # as bonds are quoted, and exact already
    return np.where(single & is_next_to_it & ~in_256ths, decimal, levels)


def _rounded(values: Floats, size: Floats, digits: int) -> Floats:
    """Round the values at the last of so many significant digits of `size`.

    A whole number over an exact power of ten is the same float for any number of digits.
    """
    magnitude = np.floor(np.log10(np.maximum(size, _SMALLEST_MAGNITUDE))).astype(np.int64)
    power = (10 ** np.clip(digits - 1 - magnitude, 0, 18)).astype(np.float64)
    rounded: Floats = np.rint(values * power) / power
    return rounded
