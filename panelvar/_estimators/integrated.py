"""The variance of a whole sample, with or without its jumps."""

import math
from functools import partial
from typing import Literal, TypeAlias, get_args

import numpy as np
import xarray as xr

from panelvar._errors import InputError
from panelvar._estimators.ranking import RankTest
from panelvar._estimators.thresholds import NORMAL, calibrated_threshold
from panelvar._panel.arguments import checked_tolerance, number_between, one_of
from panelvar._panel.bridge import Results, Series, map_series
from panelvar._panel.dataset import as_returns
from panelvar._panel.inputs import per_day
from panelvar._panel.outputs import Output
from panelvar._types import Bools, DataLike, Floats

Method: TypeAlias = Literal["order_statistics", "threshold", "bipower", "realized"]

_TRUNCATING = ("order_statistics", "threshold")


def integrated_variance(
    returns: DataLike,
    *,
    method: Method = "order_statistics",
    tolerance: float = 0.05,
    time_step: float | None = None,
    sigma: float | xr.DataArray | None = None,
) -> xr.DataArray:
    """Each asset's variance summed over its whole sample, with the jumps taken out.

    The first two methods make one pass, and measure each return against s, by default the root
    mean square of all of them. Jumps that dominate s hide the smaller ones, and the result is then
    too large, as on the paper's own Merton paths: pass `sigma=detect_jumps(returns)["sigma"]`.

    Args:
        returns: The Dataset of `read_panel`. Or daily log returns over (asset, time), or in a
            pandas table with the dates down.
        method: "order_statistics" sums r² over the days that are not too extreme for their rank
            (the paper's Algorithm 1). "threshold" sums it over those with |r| ≤ θ(p/2; n, n) s
            (Mancini's estimator, calibrated to the tolerance). "bipower" is π/2 times the sum of
            the products of neighbouring |r|. "realized" sums every r², jumps included.
        tolerance: p, the chance of a false alarm, for the first two methods.
        time_step: δt, for "threshold" only. The threshold is then √(2 ln(1/δt)) s, whatever the
            tolerance. It is 1/252 for daily returns if the unit of time is a year.
        sigma: s, for the first two methods: a number, or a DataArray over asset, time or both.

    Returns:
        The sum, without the time dimension: divide by the number of returns for a daily variance.
        Lazy if the returns are. Missing returns are skipped; an asset with fewer than two, or
        with a return that has no `sigma`, has no result.

    Raises:
        InputError: An option is out of range or not one of the method's, or the values are prices.

    Examples:
        >>> import pandas as pd
        >>> returns = pd.Series([0.01, -0.01] * 50 + [0.2])
        >>> round(integrated_variance(returns, method="realized").item(), 6)
        0.05
        >>> round(integrated_variance(returns, method="threshold").item(), 6)
        0.01
    """
    one_of("method", method, get_args(Method))
    tolerance = checked_tolerance(tolerance)
    if sigma is not None and method not in _TRUNCATING:
        raise InputError(f'method="{method}" has no use for sigma; leave it out')
    settings: dict[str, str | float] = {"method": method}
    if time_step is not None:
        if method != "threshold":
            raise InputError(f'time_step is for method="threshold" only; got method="{method}"')
        settings["time_step"] = number_between("time_step", time_step, 0, 1)
    elif method in _TRUNCATING:
        settings["tolerance"] = tolerance
    output = Output(
        "integrated_variance", "variance summed over the days", (), extra_attrs=settings
    )
    estimate = partial(_of_series, method, tolerance, time_step)
    panel = as_returns(returns)
    inputs = {} if sigma is None else {"sigma": per_day("sigma", sigma, panel)}
    return map_series(estimate, panel, [output], inputs=inputs)[output.name]


def _of_series(method: str, tolerance: float, time_step: float | None, series: Series) -> Results:
    returns = series.values
    if len(returns) < 2:
        return {}
    if method == "bipower":
        return {"integrated_variance": math.pi / 2 * np.abs(returns[1:] * returns[:-1]).sum()}
    if method in _TRUNCATING and returns.any():
        scale = series.inputs.get("sigma", np.sqrt(np.mean(returns**2)))
        if not np.all(scale > 0):
            return {}
        returns = returns[~_jumps(returns / scale, method, tolerance, time_step)]
    return {"integrated_variance": np.sum(returns**2)}


def _jumps(z: Floats, method: str, tolerance: float, time_step: float | None) -> Bools:
    if method == "order_statistics":
        # Negated, because Algorithm 1 starts its walk at the largest return.
        return RankTest(tolerance, NORMAL, tails_only=False)(-z, np.zeros(len(z), np.bool_))
    if time_step is None:
        return np.abs(z) > calibrated_threshold(tolerance, len(z))
    return np.abs(z) > math.sqrt(-2 * math.log(time_step))
