"""From a sample of jump plus noise, with its centre missing, to the density of the jump."""

from typing import NamedTuple

import numpy as np

from panelvar._types import Floats

POINTS = 512
_CELLS_PER_POINT = 16
_FLANK_BINS = 8
_SIGNAL_IN_ERRORS = 3.5
_WIDEST_OWN_GAP = 6.0


class Deconvolved(NamedTuple):
    size: Floats
    density: Floats
    detected: Floats
    filled: Floats
    gap: float
    filled_share: float


def deconvolve(moves: Floats, sigmas: Floats, gap_in_sigmas: float) -> Deconvolved:
    """`moves` are the returns of flagged days, and `sigmas` those days' volatilities."""
    typical = float(np.median(sigmas))
    # No estimator flags less than its threshold, so the gap is at least that wide.
    own_gap = min(float(np.min(np.abs(moves) / sigmas)), _WIDEST_OWN_GAP)
    gap = max(gap_in_sigmas, own_gap) * typical
    reach = max(float(np.abs(moves).max()), gap) + 4 * typical
    # Twice as wide as the result, since the discrete transform wraps around.
    edges = np.linspace(-2 * reach, 2 * reach, 2 * POINTS * _CELLS_PER_POINT + 1)
    cell = edges[1] - edges[0]
    centres = edges[:-1] + cell / 2
    detected = np.histogram(moves, len(centres), (edges[0], edges[-1]))[0].astype(np.float64)
    inside = np.abs(centres) < gap
    filled = detected.copy()
    filled[inside] = cell * np.maximum(_cubic_across(moves, gap, typical)(centres[inside]), 0)
    filled_share = float(filled[inside].sum() / filled.sum())
    mass = _as_probabilities(_on_points(_without_noise(filled, cell, sigmas, filled_share)))
    width = cell * _CELLS_PER_POINT
    return Deconvolved(
        size=_on_points(centres) / _CELLS_PER_POINT,
        density=mass / width,
        detected=_on_points(detected) / (filled.sum() * width),
        filled=_on_points(filled) / (filled.sum() * width),
        gap=gap,
        filled_share=filled_share,
    )


def _cubic_across(moves: Floats, gap: float, sigma: float) -> np.polynomial.Polynomial:
    """Moves per unit of size, by one cubic through the histogram on both sides of the gap."""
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
    return points[POINTS // 2 : -POINTS // 2]


def _as_probabilities(mass: Floats) -> Floats:
    """The nearest masses that are not negative and add up to 1: all are lowered, and cut at 0."""
    falling = np.sort(mass)[::-1]
    lowered_by = np.max((np.cumsum(falling) - 1) / np.arange(1, len(mass) + 1))
    probabilities: Floats = np.maximum(mass - lowered_by, 0)
    return probabilities
