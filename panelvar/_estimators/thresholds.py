"""The thresholds that tell a jump from an extreme value of the reference law."""

import math
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from panelvar._errors import InputError
from panelvar._types import Floats


@dataclass(frozen=True)
class Reference:
    """The law of an ordinary day's return over its σ: normal, or Student-t of unit variance."""

    dof: float = math.inf

    @classmethod
    def of(cls, reference: Any) -> "Reference":
        """Check the argument `reference`: "normal", or one of SciPy's frozen distributions."""
        family = getattr(getattr(reference, "dist", None), "name", None)
        if isinstance(reference, str) and reference == "normal":
            return cls()
        if family in ("norm", "t") and np.ndim(reference.mean()) == 0 and reference.mean() == 0:
            dof = math.inf if family == "norm" else reference.kwds.get("df") or reference.args[0]
            if dof > 2:
                return cls(float(dof))
        given = f"{family} with {reference.args or reference.kwds}" if family else repr(reference)
        raise InputError(
            'reference must be "normal", or a Student-t centred on 0 with more than 2 degrees of '
            f"freedom, such as scipy.stats.t(5); got {given}"
        )

    def __str__(self) -> str:
        return "normal" if self.dof == math.inf else f"t({self.dof:g})"

    def cdf(self, x: Floats) -> Floats:
        if self.dof == math.inf:
            return special.ndtr(x)
        return np.asarray(special.stdtr(self.dof, x / math.sqrt(1 - 2 / self.dof)), np.float64)

    def quantile(self, probability: Any) -> Any:
        if self.dof == math.inf:
            return special.ndtri(probability)
        return special.stdtrit(self.dof, probability) * math.sqrt(1 - 2 / self.dof)


NORMAL = Reference()


@overload
def order_statistic_threshold(p: float, k: int, n: int, *, reference: Any = ...) -> float: ...
@overload
def order_statistic_threshold(p: Any, k: Any, n: Any, *, reference: Any = ...) -> Any: ...
def order_statistic_threshold(p: Any, k: Any, n: Any, *, reference: Any = "normal") -> Any:
    """The paper's θ(p; k, n): what the k-th smallest of n draws exceeds with probability p.

    It solves I(Φ(θ); k, n − k + 1) = 1 − p, where I is the regularised incomplete beta function.
    The arguments are numbers, NumPy arrays or DataArrays, and broadcast against each other.

    Args:
        p: The tolerance, between 0 and 1.
        k: The rank, counted from the smallest: `k=n` is the maximum.
        n: The number of draws.
        reference: Their law: "normal", or a Student-t such as `scipy.stats.t(5)`, which is scaled
            to unit variance.

    Returns:
        The threshold in standard deviations. A DataArray, lazy or not, if any argument is one: it
        is then NaN where an argument is missing or out of range.

    Raises:
        InputError: An unlabelled argument is out of range.

    Examples:
        >>> round(order_statistic_threshold(0.05, 1, 1), 3)
        1.645
        >>> order_statistic_threshold(0.05, [250, 249, 248], 250).round(2)
        array([3.53, 2.98, 2.72])
    """
    law = Reference.of(reference)
    labelled = [value for value in (p, k, n) if isinstance(value, xr.DataArray)]
    xr.align(*labelled, join="exact", copy=False)
    p, k, n = (_checked(name, value) for name, value in zip("pkn", (p, k, n), strict=True))
    if not labelled and np.any(k > n):
        raise InputError(f"k is a rank among n draws, so it cannot be above n; got k={k}, n={n}")
    threshold = _threshold(p, n - k + 1.0, n, law)
    if not labelled:
        return threshold if np.ndim(threshold) else float(threshold)
    usable = _in_range("p", p) & _in_range("k", k) & _in_range("n", n) & (k <= n)
    threshold = threshold.where(usable).rename("threshold")
    threshold.attrs = {"long_name": "order-statistic threshold", "units": "1"}
    return threshold


def tail_threshold(
    tolerance: ArrayLike, rank: ArrayLike, size: ArrayLike, law: Reference = NORMAL
) -> Floats:
    """The level that the `rank`-th largest of `size` draws exceeds with chance `tolerance`.

    The arguments broadcast; a rank above the size gives NaN.
    """
    rank, size = np.asarray(rank, np.float64), np.asarray(size, np.float64)
    return np.asarray(_threshold(np.asarray(tolerance, np.float64), rank, size, law))


def calibrated_threshold(tolerance: float, size: int, law: Reference = NORMAL) -> float:
    """θ(p/2; n, n): the largest of n draws in absolute value exceeds it with probability near p."""
    return float(tail_threshold(tolerance / 2, 1, size, law))


def _threshold(tolerance: Any, rank: Any, size: Any, law: Reference) -> Any:
    # Worked in the lower tail, where a probability near 0 keeps digits that one near 1 would lose.
    return -law.quantile(special.betaincinv(rank, size - rank + 1, tolerance))


def _checked(name: str, value: Any) -> Any:
    if isinstance(value, xr.DataArray):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "fiu" or not np.all(_in_range(name, array)):
        rule = "a probability above 0 and below 1" if name == "p" else "a whole number from 1 up"
        raise InputError(f"{name} must be {rule}; got {value!r}")
    return array


def _in_range(name: str, value: Any) -> Any:
    if name == "p":
        return (value > 0) & (value < 1)
    return (value >= 1) & (value < math.inf) & (value == np.floor(value))
