"""Checks on scalar arguments, so that the same mistake gets the same message everywhere.

docs/performance.md states the limits on sizes.
"""

import math
from collections.abc import Iterable
from itertools import islice
from numbers import Integral, Real
from typing import TypeVar

from panelvar._errors import InputError

Item = TypeVar("Item")

MOST_LISTED = 1_000
_MOST_WHOLE = 2**63 - 1  # kernels and netCDF have 64 bits


def whole_number(name: str, value: object, *, least: int, most: float = _MOST_WHOLE) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}")
    if int(value) > most:
        raise InputError(f"{name} may be at most {most:,}; got {int(value):,}")
    return int(value)


def checked_seed(seed: object) -> int:
    return whole_number("seed", seed, least=0, most=math.inf)


def at_most(name: str, items: Iterable[Item], most: int = MOST_LISTED) -> list[Item]:
    """List the items, and refuse too many without going through them all."""
    if len(listed := list(islice(items, most + 1))) > most:
        raise InputError(f"{name} may list at most {most:,}, and lists more; take fewer at a time")
    return listed


def number_between(
    name: str, value: object, low: float, high: float = math.inf, *, closed: bool = False
) -> float:
    """Refuse all but a number between the bounds, which are allowed themselves if `closed`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (closed and low <= number <= high):
            return number
    rule = f"from {low:g} to {high:g}" if closed else f"above {low:g} and below {high:g}"
    if (low, high) == (-math.inf, math.inf):
        rule = "that is finite"
    raise InputError(f"{name} must be a number {rule}; got {value!r}")


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} must be one of {', '.join(known)}; got {value!r}")
    return value


def checked_tolerance(tolerance: float) -> float:
    """Check a chance of false alarms. A half or more is a confidence level given by mistake."""
    return number_between("tolerance, the chance of a false alarm,", tolerance, 0, 0.5)


def checked_levels(levels: float | Iterable[float]) -> tuple[float, ...]:
    """Confidence levels as floats, in the order given."""
    given = at_most("levels", levels) if isinstance(levels, Iterable) else [levels]
    if isinstance(levels, str) or not given:
        raise InputError(f"levels must be one or more numbers, such as 0.99; got {levels!r}")
    checked = tuple(_checked_level(level) for level in given)
    if len(set(checked)) < len(checked):
        raise InputError(f"levels holds a level more than once: {list(checked)}")
    return checked


def _checked_level(level: object) -> float:
    rule = "a level is the confidence of the VaR, from 0.5 up to but not including 1"
    if not isinstance(level, Real):
        raise InputError(f"{rule}, such as 0.99; got {level!r}")
    number = float(level)
    if 0.5 <= number < 1:
        return number
    if 50 <= number < 100:
        raise InputError(f"{rule}; got {number:g}: for {number:g}%, write {number / 100:g}")
    if 0 < number < 0.5:
        raise InputError(
            f"{rule}; got {number:g}: for a loss exceeded on {100 * number:g}% of days, "
            f"write {1 - number:g}"
        )
    raise InputError(f"{rule}, such as 0.99; got {number:g}")
