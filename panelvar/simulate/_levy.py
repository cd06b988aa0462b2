"""The paper's two processes: Brownian motion with Merton's jumps, or with variance-gamma ones."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from panelvar._errors import InputError
from panelvar._panel.arguments import number_between
from panelvar._types import Floats, Ints
from panelvar.simulate._paths import SimulatedPath, simulated, stream

_Jumps = Callable[[np.random.Generator, int], Floats]


def merton(
    *,
    assets: int = 1000,
    days: int = 5000,
    seed: int = 0,
    time_step: float = 0.004,
    drift: float = 0.0,
    volatility: float = 0.5,
    jump_rate: float = 10.0,
    jump_mean: float = 0.0,
    jump_std: float = 1.5,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """Independent paths of Merton's process, dX = b dt + σ dW + γ dN, with normal jumps γ.

    The defaults are the paper's: 1,000 paths of 5,000 steps over 20 units of time.

    Args:
        assets: The number of paths. A path does not depend on how many others there are.
        days: The number of steps, labelled as weekdays from 2000-01-03.
        seed: The same seed gives the same paths, and the same Brownian part for any jumps.
        time_step: δt, the length of a step.
        drift: b, per unit of time.
        volatility: σ, per square root of a unit of time.
        jump_rate: λ, the expected number of jumps per unit of time. 0 gives pure noise.
        jump_mean: μ, the mean of a jump.
        jump_std: δ, the standard deviation of a jump.
        chunk_size: Make the result lazy, with this many paths in a chunk. By default it is lazy
            above a million values. The numbers are the same either way.

    Returns:
        Over (asset, time): `returns`; `sigma`, which is σ√δt; and `jump_size`, the sum of the
        step's jumps. Nothing is missing.

    Raises:
        InputError: A parameter is out of range.

    Examples:
        >>> paths = merton(assets=2, days=500)
        >>> dict(paths.sizes), round(float(paths["sigma"][0, 0]), 4)
        ({'asset': 2, 'time': 500}, 0.0316)
    """
    brownian = _brownian_settings(time_step, drift, volatility)
    settings: dict[str, Any] = {
        "jump_rate": _not_negative("jump_rate", jump_rate),
        "jump_mean": number_between("jump_mean", jump_mean, -math.inf),
        "jump_std": _not_negative("jump_std", jump_std),
    }
    number_between("jump_rate × time_step", jump_rate * time_step, 0, 1e9, closed=True)
    jumps = partial(_compound_poisson, time_step=time_step, **settings)
    draw = partial(_with_brownian_part, jumps, **brownian)
    result = simulated("Simulated Merton process", draw, assets, days, seed, chunk_size)
    return result.assign_attrs(brownian | settings)


def variance_gamma(
    *,
    assets: int = 1000,
    days: int = 5000,
    seed: int = 0,
    time_step: float = 0.004,
    drift: float = 0.0,
    volatility: float = 0.5,
    jump_drift: float = 0.0,
    jump_volatility: float = 1.5,
    variance_rate: float = 0.004,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """Independent paths of a variance-gamma process plus a Brownian motion.

    dX = b dt + σ dZ + α dV + β dW(V), where V is a gamma process with mean t and variance kt.
    The defaults are the paper's. The process jumps infinitely often, so every step has a jump.

    Args:
        assets: The number of paths. A path does not depend on how many others there are.
        days: The number of steps, labelled as weekdays from 2000-01-03.
        seed: The same seed gives the same paths, and the same Brownian part for any jumps.
        time_step: δt, the length of a step.
        drift: b, per unit of time.
        volatility: σ of the Brownian part, per square root of a unit of time.
        jump_drift: α, which skews the jumps.
        jump_volatility: β, the scale of the jumps.
        variance_rate: k. The larger it is, the heavier the tails.
        chunk_size: Make the result lazy, with this many paths in a chunk. By default it is lazy
            above a million values. The numbers are the same either way.

    Returns:
        Over (asset, time): `returns`; `sigma`, which is σ√δt; and `jump_size`, the step's
        variance-gamma part. Nothing is missing.

    Raises:
        InputError: A parameter is out of range.

    Examples:
        >>> paths = variance_gamma(assets=20)
        >>> round(float(paths["returns"].std()), 2)  # √((0.5² + 1.5²) × 0.004)
        0.1
    """
    brownian = _brownian_settings(time_step, drift, volatility)
    settings: dict[str, Any] = {
        "jump_drift": number_between("jump_drift", jump_drift, -math.inf),
        "jump_volatility": _not_negative("jump_volatility", jump_volatility),
        "variance_rate": number_between("variance_rate", variance_rate, 0),
    }
    jumps = partial(_gamma_timed, time_step=time_step, **settings)
    draw = partial(_with_brownian_part, jumps, **brownian)
    title = "Simulated variance-gamma process with a Brownian part"
    return simulated(title, draw, assets, days, seed, chunk_size).assign_attrs(brownian | settings)


def _not_negative(name: str, value: float) -> float:
    if number_between(name, value, -math.inf) < 0:
        raise InputError(f"{name} cannot be negative; got {value!r}")
    return float(value)


def _brownian_settings(time_step: float, drift: float, volatility: float) -> dict[str, Any]:
    return {
        "time_step": number_between("time_step", time_step, 0),
        "drift": number_between("drift", drift, -math.inf),
        "volatility": _not_negative("volatility", volatility),
    }


def _with_brownian_part(
    jumps: _Jumps,
    seed: int,
    days: int,
    numbers: Ints,
    *,
    time_step: float,
    drift: float,
    volatility: float,
) -> Iterator[SimulatedPath]:
    """A `Draw` of Brownian motion plus what `jumps` gives for each step."""
    sigma = volatility * math.sqrt(time_step)
    for number in numbers:
        rng = stream(seed, number)
        continuous = rng.normal(drift * time_step, sigma, days)
        jump_size = jumps(rng, days)
        yield SimulatedPath(continuous + jump_size, sigma, jump_size)


def _compound_poisson(
    rng: np.random.Generator,
    days: int,
    *,
    time_step: float,
    jump_rate: float,
    jump_mean: float,
    jump_std: float,
) -> Floats:
    """The sum of each step's normal jumps, whose number is Poisson."""
    counts = rng.poisson(jump_rate * time_step, days)
    struck = counts > 0
    sizes = np.zeros(days)
    sizes[struck] = rng.normal(counts[struck] * jump_mean, np.sqrt(counts[struck]) * jump_std)
    return sizes


def _gamma_timed(
    rng: np.random.Generator,
    days: int,
    *,
    time_step: float,
    jump_drift: float,
    jump_volatility: float,
    variance_rate: float,
) -> Floats:
    """The variance-gamma increments: a Brownian motion with drift, run on a gamma clock."""
    elapsed = rng.gamma(time_step / variance_rate, variance_rate, days)
    return jump_drift * elapsed + jump_volatility * np.sqrt(elapsed) * rng.standard_normal(days)
