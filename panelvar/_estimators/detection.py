"""Volatility and jumps of the past, from one fit on each asset's whole sample."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import xarray as xr

from panelvar._errors import InputError
from panelvar._estimators.ranking import RankTest
from panelvar._estimators.smoothing import KernelLike, Window, checked_kernel, named_window
from panelvar._estimators.thresholds import NORMAL, Reference, calibrated_threshold
from panelvar._panel.arguments import checked_tolerance, one_of, whole_number
from panelvar._panel.bridge import Results, Series, map_series
from panelvar._panel.dataset import as_returns
from panelvar._panel.doubts import data_quality
from panelvar._panel.outputs import Output, dataset_attrs
from panelvar._panel.quality import Quality, Status, quality_output, status_output
from panelvar._types import Bools, DataLike, Floats, Mask, Masks

Method: TypeAlias = Literal["order_statistics", "threshold", "lee_mykland"]

_BANDWIDTH = 100
_LEAST_BANDWIDTH = 3
_MAX_ROUNDS = 100
_RUNAWAY_SHARE = 0.25
_OUTPUTS = (
    Output("returns", "log return of the day, as fitted"),
    Output("sigma", "volatility of the day without jumps"),
    Output("jump", "whether the day was a jump", dtype=np.bool_),
    Output("jump_probability", "share of jumps among the days before"),
    quality_output("quality", "what is doubtful in the day's figures", ("time",)),
    status_output("ok, or why the asset has no fit"),
)
_MEAN_ABSOLUTE_NORMAL = math.sqrt(2 / math.pi)

JumpTest = Callable[[Floats, Bools], Bools]
"""Given the normalised returns and the flags so far, gives those flags and its own."""


class WholeFit(NamedTuple):
    """σ and the flags of each day, from one fit on a whole series."""

    sigma: Floats
    jump: Bools
    converged: bool = True


def detect_jumps(
    returns: DataLike,
    *,
    bandwidth: int | None = _BANDWIDTH,
    tolerance: float = 0.05,
    method: Method = "order_statistics",
    kernel: KernelLike = "uniform",
    reference: Any = "normal",
    type_one_control: bool = True,
    demean: bool = False,
    jump_window: int = 60,
) -> xr.Dataset:
    """Split each asset's past into a local volatility and jumps.

    This is one fit on the whole sample, so a day's flag depends on later days. It is for a study
    of the past; `forecast` gives figures as they were known at the time.

    Args:
        returns: The Dataset of `read_panel`. Or daily log returns over (asset, time), or in a
            pandas table with the dates down.
        bandwidth: The number of days in the window of σ. None takes all of each asset's days.
        tolerance: The chance of a false alarm: for each rank with "order_statistics", and for
            the whole series with the other methods.
        method: "order_statistics" flags a day that is too extreme for its rank (the paper's
            Algorithm 2). "threshold" is the same iteration with the one threshold θ(p/2; n, n).
            "lee_mykland" holds each day against the bipower σ of the `bandwidth` − 1 days before
            it; its authors take a bandwidth of 16 for daily returns.
        kernel: The weights in σ. "uniform": equal, on the day and those before it. "exponential":
            falling with age, with a span of `bandwidth`. "two_sided": equal, centred on the day.
            "gaussian": a bell centred on the day, with the window's ends at three standard
            deviations. Your own weights, which set the bandwidth: a sequence in date order that
            ends on the day itself, or a mapping from offsets, such as `{-1: 1, 0: 2, 1: 1}`.
        reference: The law of an ordinary day: "normal", or a Student-t such as
            `scipy.stats.t(5)`, which is scaled to unit variance.
        type_one_control: Unflag the days whose move is smaller than σ.
        demean: Take each asset's mean off its returns first.
        jump_window: The number of days before a day whose flags give its jump probability.

    Returns:
        `returns` (as fitted), `sigma`, `jump`, `jump_probability` and `quality` over
        (asset, time), and each asset's `status`. Lazy if the returns are. A missing return is
        skipped, and its outputs are missing. `sigma` is also missing where a window has no
        unflagged movement, and throughout if the asset has fewer returns than the bandwidth.
        `jump` is False wherever `sigma` is missing.

    Raises:
        InputError: An option is out of range or not one of the method's, or the values are prices.

    Examples:
        >>> import pandas as pd
        >>> returns = pd.Series([0.01, -0.01] * 100, pd.bdate_range("2024-01-01", periods=200))
        >>> returns["2024-08-05"] = -0.08
        >>> past = detect_jumps(returns, bandwidth=50, method="threshold")
        >>> past["time"][past["jump"]].dt.strftime("%F").item(), round(past["sigma"][-1].item(), 6)
        ('2024-08-05', 0.01)
    """
    one_of("method", method, get_args(Method))
    shape = checked_kernel(kernel)
    detector = _Detector(
        method=method,
        bandwidth=_checked_bandwidth(bandwidth, shape),
        tolerance=checked_tolerance(tolerance),
        kernel=shape,
        reference=Reference.of(reference),
        type_one_control=_switch("type_one_control", type_one_control),
        demean=_switch("demean", demean),
        jump_window=whole_number("jump_window", jump_window, least=1),
    )
    if method == "lee_mykland" and (shape != "uniform" or detector.reference != NORMAL):
        raise InputError("lee_mykland has its own window and law: leave out kernel and reference")
    if method == "lee_mykland" and bandwidth is None:
        raise InputError("lee_mykland tests a day against earlier ones: give it a bandwidth")
    result = map_series(detector, as_returns(returns), _OUTPUTS)
    title = "Volatility and jumps, from one fit on the whole sample"
    return result.assign_attrs(dataset_attrs(title, parameters=detector.as_json()))


@dataclass(frozen=True)
class _Detector:
    """The checked arguments of `detect_jumps`, and its fit of one asset."""

    method: str
    bandwidth: int | None
    tolerance: float
    kernel: str | Window
    reference: Reference
    type_one_control: bool
    demean: bool
    jump_window: int

    def __call__(self, series: Series) -> Results:
        returns = series.values - series.values.mean() if self.demean else series.values
        bandwidth = self.bandwidth or max(len(returns), _LEAST_BANDWIDTH)
        if len(returns) < bandwidth:
            return {"returns": returns, "quality": Quality.NO_SIGMA, "status": Status.TOO_SHORT}
        fit = self._fit(returns, bandwidth)
        return {
            "returns": returns,
            "sigma": fit.sigma,
            "jump": fit.jump,
            "jump_probability": _share_of_jumps_before(fit, self.jump_window),
            "quality": fit_quality(fit) | data_quality(series.values, series.days, bandwidth),
            "status": Status.NO_SIGMA if np.isnan(fit.sigma).all() else Status.OK,
        }

    def as_json(self) -> str:
        settings = vars(self) | {"reference": str(self.reference)}
        if isinstance(self.kernel, Window) and self.kernel.weights is not None:
            first = self.kernel.ahead + 1 - self.kernel.length
            settings["kernel"] = dict(enumerate(self.kernel.weights.tolist(), first))
        return json.dumps(settings)

    def _fit(self, returns: Floats, bandwidth: int) -> WholeFit:
        if self.method == "lee_mykland":
            return lee_mykland(returns, bandwidth, self.tolerance)
        control = self.type_one_control
        test: JumpTest = RankTest(self.tolerance, self.reference, tails_only=control)
        if self.method == "threshold":
            test = partial(flag_by_threshold, tolerance=self.tolerance, law=self.reference)
        kernel = self.kernel
        window = kernel if isinstance(kernel, Window) else named_window(kernel, bandwidth)
        return iterate(returns, window, test, control, _MAX_ROUNDS)


def _checked_bandwidth(bandwidth: int | None, kernel: str | Window) -> int | None:
    if isinstance(kernel, Window):
        if bandwidth not in (_BANDWIDTH, kernel.length):
            raise InputError(
                f"the kernel's weights span {kernel.length} days, but bandwidth is {bandwidth}; "
                "leave bandwidth out"
            )
        return kernel.length
    if bandwidth is None:
        return None
    return whole_number("bandwidth", bandwidth, least=_LEAST_BANDWIDTH)


def _switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def _share_of_jumps_before(fit: WholeFit, window: int) -> Floats:
    """The share of jumps among the `window` days before each day that have a σ."""
    totals = np.zeros((2, len(fit.jump)))
    totals[:, 1:] = np.cumsum([fit.jump[:-1], ~np.isnan(fit.sigma[:-1])], axis=1)
    jumps, judged = totals[:, window:] - totals[:, :-window]
    share = np.full(len(fit.jump), np.nan)
    np.divide(jumps, judged, out=share[window:], where=judged > 0)
    return share


def fit_quality(fit: WholeFit) -> Masks:
    """Each day's marks: no σ, flags that did not settle, or a runaway fit."""
    missing = np.isnan(fit.sigma)
    marks = np.where(missing, Quality.NO_SIGMA, 0)
    if not fit.converged:
        marks |= Quality.NOT_CONVERGED
    if np.count_nonzero(fit.jump) > _RUNAWAY_SHARE * np.count_nonzero(~missing):
        marks |= Quality.RUNAWAY_FIT
    return marks.astype(Mask)


def iterate(
    returns: Floats, window: Window, test: JumpTest, control: bool, max_rounds: int
) -> WholeFit:
    """Estimate σ from the unflagged days and flag by `test`, in turn, until the flags settle."""
    squares, sizes = returns * returns, np.abs(returns)
    jump = np.zeros(len(returns), np.bool_)
    sigma = _plain_sigma(squares, window)
    for _ in range(max_rounds):
        flags = test(returns / sigma, jump)
        if control:
            flags &= ~(sizes < sigma)
        changed, jump = flags != jump, flags
        if not changed.any():
            break
        window.update(sigma, squares, jump, changed)
    return WholeFit(sigma, jump & ~np.isnan(sigma), not changed.any())


def flag_by_threshold(z: Floats, flagged: Bools, *, tolerance: float, law: Reference) -> Bools:
    """A `JumpTest` that flags each |z| beyond the one threshold θ(p/2; n, n)."""
    size = np.count_nonzero(~np.isnan(z))
    return flagged | (np.abs(z) > calibrated_threshold(tolerance, int(size), law))


def lee_mykland(returns: Floats, bandwidth: int, tolerance: float) -> WholeFit:
    """Lee and Mykland's test of each return against the bipower σ of the days before it."""
    products = np.abs(returns[1:-1] * returns[:-2])
    sigma = np.full(len(returns), np.nan)
    bipower = _plain_sigma(products, Window(bandwidth - 2))[bandwidth - 3 :]
    sigma[bandwidth - 1 :] = bipower / _MEAN_ABSOLUTE_NORMAL
    return WholeFit(sigma, np.abs(returns) / sigma > _gumbel_bound(len(returns), tolerance))


def _gumbel_bound(size: int, tolerance: float) -> float:
    """The level that the largest |z| of `size` normal draws exceeds with chance `tolerance`.

    It is taken from the limiting Gumbel law.
    """
    root = math.sqrt(2 * math.log(size))
    centre = root - math.log(math.pi * math.log(size)) / (2 * root)
    return centre - math.log(-math.log1p(-tolerance)) / root


def _plain_sigma(squares: Floats, window: Window) -> Floats:
    """σ with no day flagged."""
    sigma, every_day = np.empty(len(squares)), np.ones(len(squares), np.bool_)
    window.update(sigma, squares, ~every_day, every_day)
    return sigma
