"""The kernels of local volatility: how the days around a day are weighted in its σ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from panelvar._errors import InputError
from panelvar._jit import kernel
from panelvar._types import Bools, Floats

KernelName: TypeAlias = Literal["uniform", "exponential", "two_sided", "gaussian"]
KernelLike: TypeAlias = KernelName | Sequence[float] | Floats | Mapping[int, float]

_LONGEST_KERNEL = 1_000_000


@dataclass(frozen=True)
class Window:
    """The window of a day's σ: `length` consecutive days, of which `ahead` follow that day."""

    length: int
    ahead: int = 0
    weights: Floats | None = None
    """In date order. Equal if there are none, and no `decay`."""
    decay: float | None = None
    """Weights that shrink by this factor a day, and reach back to the start of the series."""

    def update(self, sigma: Floats, squares: Floats, jump: Bools, changed: Bools) -> None:
        """Set `sigma` from the unflagged days, wherever a `changed` day is in the window.

        A day too near an end takes the σ of the nearest full window. A window in which no
        unflagged day moved has none.
        """
        first, stop = self.length - 1 - self.ahead, len(sigma) - self.ahead
        if self.weights is None and self.decay is None:
            _update_uniform(sigma[first:stop], squares, jump, changed, self.length)
        else:
            kept = (~jump).astype(np.float64)
            sums = self._sums(squares * kept)
            # Weights that reach back for ever would let σ sink towards zero in a standstill.
            moves = np.append(0, np.cumsum(~jump & (squares > 0)))
            known = (moves[self.length :] > moves[: -self.length]) & (sums > 0) & (sums < np.inf)
            sigma[first:stop] = np.sqrt(np.where(known, sums, np.nan) / self._sums(kept))
        sigma[:first], sigma[stop:] = sigma[first], sigma[stop - 1]

    def _sums(self, values: Floats) -> Floats:
        if self.weights is not None:
            return _weighted_sums(values, self.weights)
        return _decaying_sums(values, self.decay or 0.0)[self.length - 1 :]


def named_window(name: str, bandwidth: int) -> Window:
    if name == "exponential":
        return Window(bandwidth, decay=1 - 2 / (bandwidth + 1))
    if name == "uniform":
        return Window(bandwidth)
    ahead = (bandwidth - 1) // 2
    if name == "two_sided":
        return Window(bandwidth, ahead)
    offsets = np.arange(ahead + 1 - bandwidth, ahead + 1)
    return Window(bandwidth, ahead, np.exp(-0.5 * (6 * offsets / bandwidth) ** 2))


def checked_kernel(given: KernelLike) -> str | Window:
    """A kernel's name, or the window that a user's weights describe."""
    if isinstance(given, str):
        if given not in get_args(KernelName):
            names = ", ".join(get_args(KernelName))
            raise InputError(f"kernel must be one of {names}, or weights; got {given!r}")
        return given
    if isinstance(given, pd.Series):
        raise InputError(
            "kernel cannot be a pandas Series: pass its .to_numpy() for weights in date order, "
            "or its .to_dict() for weights by offset"
        )
    if not isinstance(given, Mapping):
        weights = _checked_weights(given)
        return Window(len(weights), 0, weights)
    if not all(isinstance(offset, Integral) for offset in given):
        raise InputError(
            "a kernel's keys are offsets in days, such as -1 for the day before; "
            f"got {list(given)[:5]}"
        )
    values = _checked_weights(list(given.values()))
    first, last = min(0, *given), max(0, *given)
    if last - first >= _LONGEST_KERNEL:
        raise InputError(
            f"a kernel's offsets may span {_LONGEST_KERNEL:,} days; got {first:,} to {last:,}"
        )
    weights = np.zeros(last - first + 1)
    weights[np.array(list(given)) - first] = values
    return Window(len(weights), int(last), weights)


def _checked_weights(given: object) -> Floats:
    try:
        weights = np.array(given, np.float64)
    except (TypeError, ValueError):
        weights = np.empty(0)
    usable = weights.ndim == 1 and np.all(np.isfinite(weights) & (weights >= 0))
    if not usable or np.count_nonzero(weights) < 2:
        raise InputError(
            "a kernel's weights must be a row of finite numbers, none negative and at least two "
            f"above zero; got {given!r:.80}"
        )
    return weights


@kernel
def _update_uniform(
    sigma: Floats, squares: Floats, jump: Bools, changed: Bools, length: int
) -> None:
    """The σ of every run of `length` days, in O(n), with sums rounded as if they were exact.

    A running sum would keep the rounding of days long gone: a still stretch would not sum to zero,
    and equal windows would not tie. So each window is the end of one block of `length` days and
    the start of the next, and each part carries its rounding error beside it.
    """
    ends, end_errors = np.empty(length), np.empty(length)
    for block in range(0, len(sigma), length):
        if not _count(changed[block : block + 2 * length - 1]):
            continue
        total = error = 0.0
        for offset in range(length - 1, -1, -1):
            day = block + offset
            total, error = _add(total, error, 0.0 if jump[day] else squares[day])
            ends[offset], end_errors[offset] = total, error
        kept = length - _count(jump[block : block + length])
        total = error = 0.0
        for offset in range(min(length, len(sigma) - block)):
            if offset:
                day = block + offset + length - 1
                total, error = _add(total, error, 0.0 if jump[day] else squares[day])
                kept += int(jump[day - length]) - int(jump[day])
            whole, rest = _add(total, error + end_errors[offset], ends[offset])
            sigma[block + offset] = np.sqrt((whole + rest) / kept) if whole > 0 else np.nan


@kernel
def _count(flags: Bools) -> int:
    count = 0
    for day in range(len(flags)):
        count += flags[day]
    return count


@kernel
def _add(total: float, error: float, value: float) -> tuple[float, float]:
    """Knuth's two-sum: the new total, and the error with this addition's rounding added."""
    result = total + value
    taken = result - total
    return result, error + ((total - (result - taken)) + (value - taken))


@kernel
def _weighted_sums(values: Floats, weights: Floats) -> Floats:
    """The weighted sum of every run of `len(weights)` values."""
    # Not np.correlate, whose BLAS may add in an order that depends on its threads.
    sums = np.zeros(len(values) - len(weights) + 1)
    for offset in range(len(weights)):
        weight, shifted = weights[offset], values[offset:]
        for day in range(len(sums)):
            sums[day] += weight * shifted[day]
    return sums


@kernel
def _decaying_sums(values: Floats, decay: float) -> Floats:
    sums = values.copy()
    for day in range(1, len(sums)):
        sums[day] += decay * sums[day - 1]
    return sums
