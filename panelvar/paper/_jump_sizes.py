"""The law of the jumps' sizes, pooled over assets."""

from functools import partial
from typing import Any, NamedTuple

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
from panelvar.paper._fits import fitted_days

_POINTS = 512
_CELLS_PER_POINT = 16
_FLANK_BINS = 8
_SIGNAL_IN_ERRORS = 3.5
_WIDEST_OWN_GAP = 6.0
_LEAST_JUMPS = 300
_SIZES = {"point": _POINTS}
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
    """Two rows: the returns of a chunk's flagged days, and their σ."""
    returns, sigma, jump = (chunk.data[name].to_numpy() for name in ("returns", "sigma", "jump"))
    taken = jump & np.isfinite(returns) & (sigma > 0)
    return np.array([returns[taken], sigma[taken]], np.float64)


def _estimate(flagged: Floats, gap: float) -> dict[str, NDArray[Any]]:
    """The `_OUTPUTS`, from the `_flagged` days of all assets."""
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
        law = _deconvolve(moves, sigmas, gap)
        found |= law._asdict()
        found["status"] = "mostly_filled" if law.filled_share > 0.5 else Status.OK
    return {output.name: np.asarray(found[output.name], output.dtype) for output in _OUTPUTS}


class _Deconvolved(NamedTuple):
    size: Floats
    density: Floats
    detected: Floats
    filled: Floats
    gap: float
    filled_share: float


def _deconvolve(moves: Floats, sigmas: Floats, gap_in_sigmas: float) -> _Deconvolved:
    """Estimate the density of a jump from a sample of jump plus noise whose centre is missing.

    `moves` are the returns of the flagged days, and `sigmas` those days' volatilities.
    """
    typical = float(np.median(sigmas))
    # No estimator flags less than its threshold, so the gap is at least that wide.
    own_gap = min(float(np.min(np.abs(moves) / sigmas)), _WIDEST_OWN_GAP)
    gap = max(gap_in_sigmas, own_gap) * typical
    reach = max(float(np.abs(moves).max()), gap) + 4 * typical
    # Twice as wide as the result, since the discrete transform wraps around.
    edges = np.linspace(-2 * reach, 2 * reach, 2 * _POINTS * _CELLS_PER_POINT + 1)
    cell = edges[1] - edges[0]
    centres = edges[:-1] + cell / 2
    detected = np.histogram(moves, len(centres), (edges[0], edges[-1]))[0].astype(np.float64)
    inside = np.abs(centres) < gap
    filled = detected.copy()
    filled[inside] = cell * np.maximum(_cubic_across(moves, gap, typical)(centres[inside]), 0)
    filled_share = float(filled[inside].sum() / filled.sum())
    mass = _as_probabilities(_on_points(_without_noise(filled, cell, sigmas, filled_share)))
    width = cell * _CELLS_PER_POINT
    return _Deconvolved(
        size=_on_points(centres) / _CELLS_PER_POINT,
        density=mass / width,
        detected=_on_points(detected) / (filled.sum() * width),
        filled=_on_points(filled) / (filled.sum() * width),
        gap=gap,
        filled_share=filled_share,
    )


def _cubic_across(moves: Floats, gap: float, sigma: float) -> np.polynomial.Polynomial:
    """Fit one cubic to the histogram on both sides of the gap, in moves per unit of size."""
    outside = np.sort(np.abs(moves[np.abs(moves) >= gap]))
    # Narrow flanks follow the shape best, but the cubic needs enough moves to stand on.
    width = max(2 * sigma, outside[min(400, len(outside) // 4)] - gap)
    edges = np.linspace(gap, gap + width, _FLANK_BINS + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    counts = np.concatenate([np.histogram(side * moves, edges)[0] for side in (-1, 1)])
    return np.polynomial.Polynomial.fit(
        np.concatenate([-centres, centres]), counts * _FLANK_BINS / width, deg=3
    )


def _without_noise(counts: Floats, cell: float, sigmas: Floats, filled_share: float) -> Floats:
    """Divide the characteristic function by that of the Brownian part, and transform back."""
    frequencies = 2 * np.pi * np.fft.rfftfreq(len(counts), cell)
    observed = np.fft.rfft(counts / counts.sum())
    spread = np.quantile(sigmas, (np.arange(32) + 0.5) / 32)
    brownian = np.exp(-0.5 * np.outer(frequencies, spread) ** 2).mean(axis=1)
    # The division magnifies sampling error without bound. So keep the frequencies at which the
    # signal stands out of it, and fade out beyond them. The fill has errors of its own.
    error = 1 / np.sqrt(counts.sum())
    floor = max(3 * error, filled_share / 8)
    clear = (np.abs(observed) > _SIGNAL_IN_ERRORS * error) & (brownian > 3 * floor)
    last = frequencies[max(np.flatnonzero(clear).max(initial=0), 1)]
    end = min(1.6 * last, frequencies[brownian > floor].max())
    taper = np.interp(frequencies, [last, end], [1, 0])
    ratio = np.divide(observed, brownian, out=np.zeros_like(observed), where=taper > 0)
    return np.fft.irfft(taper * ratio)


def _on_points(cells: Floats) -> Floats:
    """Add up the cells of each point of the result, which is the middle half of the grid."""
    points: Floats = cells.reshape(-1, _CELLS_PER_POINT).sum(axis=1)
    return points[_POINTS // 2 : -_POINTS // 2]


def _as_probabilities(mass: Floats) -> Floats:
    """Project masses onto the simplex: all are lowered alike, and cut at 0, to add up to 1."""
    falling = np.sort(mass)[::-1]
    lowered_by = np.max((np.cumsum(falling) - 1) / np.arange(1, len(mass) + 1))
    probabilities: Floats = np.maximum(mass - lowered_by, 0)
    return probabilities
