"""What the simulators share: seeds, labels and laziness."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import dask.array
import numpy as np
import xarray as xr

from panelvar._errors import InputError
from panelvar._panel.arguments import checked_seed, whole_number
from panelvar._panel.bridge import Results, assets_per_chunk, map_blocks
from panelvar._panel.changes import RETURNS
from panelvar._panel.outputs import Output, dataset_attrs
from panelvar._types import Floats, Ints

_FIRST_DAY = np.datetime64("2000-01-03")
_MOST_CELLS_IN_MEMORY = 1_000_000
_MOST_ASSETS, _MOST_DAYS, _MOST_CHUNKS = 1_000_000, 10_000_000, 100_000
_OUTPUTS = (
    RETURNS,
    Output("sigma", "true standard deviation of the day's return without its jump"),
    Output("jump_size", "true jump within the day's return; 0 if there is none"),
)
COMMON_JUMPS = (
    Output("market_jump", "the part of jump_size that came with the whole market"),
    Output("sector_jump", "the part of jump_size that came with the sector"),
)


class SimulatedPath(NamedTuple):
    returns: Floats
    sigma: Floats | float
    jump_size: Floats
    market_jump: Floats | float = 0
    sector_jump: Floats | float = 0


Draw = Callable[[int, int, Ints], Iterable[SimulatedPath]]
"""Given the seed, the number of days and some assets' numbers, draws their paths."""


def stream(seed: int, *key: int) -> np.random.Generator:
    """Random numbers that belong to one key, so that no path depends on which others are drawn."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def simulated(
    title: str,
    draw: Draw,
    assets: int,
    days: int,
    seed: int,
    chunk_size: int | None,
    more_truth: tuple[Output, ...] = (),
) -> xr.Dataset:
    """Label the paths that `draw` makes. A lazy result's graph holds only the recipe."""
    assets = whole_number("assets", assets, least=1, most=_MOST_ASSETS)
    days = whole_number("days", days, least=1, most=_MOST_DAYS)
    seed = checked_seed(seed)
    if chunk_size is None and assets * days > _MOST_CELLS_IN_MEMORY:
        chunk_size = assets_per_chunk(assets, days)
    if chunk_size is None:
        numbers = np.arange(assets)
    elif assets > _MOST_CHUNKS * whole_number("chunk_size", chunk_size, least=1):
        raise InputError(
            f"{assets:,} assets of {days:,} days, {chunk_size:,} to a chunk, are past the limit of "
            f"{_MOST_CHUNKS:,} chunks; simulate fewer, or give a larger chunk_size"
        )
    else:
        numbers = dask.array.arange(assets, chunks=chunk_size)
    names = [f"SIM{number:04d}" for number in range(assets)]
    time = np.busday_offset(_FIRST_DAY, np.arange(days)).astype("datetime64[us]")
    outputs = (*_OUTPUTS, *more_truth)
    result = map_blocks(
        partial(_block, draw, seed, days, [output.name for output in outputs]),
        [xr.DataArray(numbers, coords={"asset": names}, dims="asset")],
        outputs,
        {"time": time},
    )
    # The seed is text, since netCDF has no room for an integer above 64 bits.
    return result.assign_attrs(dataset_attrs(title, seed=str(seed)))


def _block(draw: Draw, seed: int, days: int, names: list[str], numbers: Ints) -> Results:
    arrays = {name: np.empty((len(numbers), days)) for name in names}
    for row, path in enumerate(draw(seed, days, numbers)):
        for name in names:
            arrays[name][row] = getattr(path, name)
    return arrays
