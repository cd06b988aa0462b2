"""The law of the jumps' sizes, pooled over assets."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import warn
from panelvar._panel.arguments import number_between
from panelvar._panel.chunks import (
    Chunk,
    reduce_to_arrays,
)
from panelvar._panel.outputs import Output, dataset_attrs
from panelvar._panel.quality import Status, status_output
from panelvar._types import Floats
from panelvar.paper._deconvolution import POINTS, deconvolve
from panelvar.paper._fits import fitted_days

_LEAST_JUMPS = 300
_SIZES = {"point": POINTS}
_OUTPUTS = (
    Output("size", "size of a jump, as a log return", ("point",)),
    Output("density", "density of the jumps without the Brownian part", ("point",)),
    Output("detected", "histogram of the flagged returns, on the scale of `filled`", ("point",)),
    Output("filled", "density of the flagged returns with the central gap filled", ("point",)),
    Output("gap", "half the width of the central gap, as a log return", ()),
    Output("filled_share", "share of the probability that comes from the fill", ()),
    Output("jumps", "flagged days", (), np.int64),
    status_output("ok, too_few_jumps or mostly_filled"),
)


def jump_size_distribution(fit: xr.Dataset, *, gap: float = 4.5) -> xr.Dataset:
    """The density of the jumps' sizes, by the deconvolution of the paper's appendix.

    A flagged return is a jump plus the day's Brownian move, and small jumps go unflagged. A cubic
    through both sides of that central gap fills it. The Brownian part is then divided out of the
    characteristic function. All the assets of `fit` are pooled; select one first for its own law.

    The gap is taken to be as wide on every day, so the method suits a σ that changes little, as
    with `detect_jumps(returns, bandwidth=None)`. The fill is an extrapolation, which is sound
    only if most jumps are larger than the gap.

    Args:
        fit: The result of `detect_jumps`, or any Dataset with `returns`, `sigma` and `jump`.
        gap: Returns within this many σ of zero are replaced by the fill. Below the default, most
            estimators miss some of the jumps. It widens by itself over a centre with no flags, so
            0 fills just that.

    Returns:
        `density`, which integrates to 1 over the coordinate `size`; the histogram before and
        after the fill (`detected`, `filled`); `gap`, `filled_share`, the number of `jumps`, and
        `status`. With fewer than 300 jumps beyond the gap, `status` is "too_few_jumps" and the
        figures are missing. If over half of the law is fill, it is "mostly_filled", and the figures
        are not to be trusted. Days with no return or no σ are left out. Lazy if the fit is.

    Raises:
        InputError: `fit` lacks one of the three variables, or `gap` is not from 0 to 20.

    Warns:
        DataWarning: There are too few jumps.

    Examples:
        >>> import panelvar as pv
        >>> paths = pv.simulate.merton(assets=50, jump_mean=-1.0, jump_std=0.2)
        >>> law = jump_size_distribution(pv.detect_jumps(paths["returns"], bandwidth=None))
        >>> round((law["size"] * law["density"]).integrate("size").item(), 1)
        -1.0
    """
    gap = number_between("gap", gap, 0, 20, closed=True)
    returns, sigma, jump = (array.variable for array in fitted_days(fit))
    days = xr.Dataset({"returns": returns, "sigma": sigma, "jump": jump})
    # Only the flagged days leave a chunk, so a large universe is never in memory at once.
    estimate = partial(_estimate, gap=gap)
    variables = reduce_to_arrays(_flagged, np.hstack, estimate, days, _OUTPUTS, _SIZES)
    attrs = dataset_attrs("Distribution of the jumps' sizes", gap_in_sigmas=gap)
    return xr.Dataset(variables, attrs=attrs).set_coords("size")


def _flagged(chunk: Chunk) -> Floats:
    returns, sigma, jump = (chunk.data[name].to_numpy() for name in ("returns", "sigma", "jump"))
    taken = jump & np.isfinite(returns) & (sigma > 0)
    return np.array([returns[taken], sigma[taken]], np.float64)


def _estimate(flagged: Floats, gap: float) -> dict[str, NDArray[Any]]:
    moves, sigmas = flagged
    usable = np.count_nonzero(np.abs(moves) >= gap * np.median(sigmas)) if len(moves) else 0
    found: dict[str, Any] = {o.name: o.missing(tuple(_SIZES[d] for d in o.dims)) for o in _OUTPUTS}
    found["jumps"] = len(moves)
    if usable < _LEAST_JUMPS:
        warn(
            f"too few jumps for a distribution: {usable} beyond the gap, and it takes "
            f"{_LEAST_JUMPS}; pool more assets or a longer history"
        )
        found["status"] = "too_few_jumps"
    else:
        law = deconvolve(moves, sigmas, gap)
        found |= law._asdict()
        found["status"] = "mostly_filled" if law.filled_share > 0.5 else Status.OK
    return {output.name: np.asarray(found[output.name], output.dtype) for output in _OUTPUTS}
