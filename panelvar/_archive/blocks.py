"""The blocks of assets into which an archive is divided, and where their work is done."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import dask.array as da
import dask.local
import dask.threaded
import xarray as xr
from dask.base import compute, get_scheduler
from dask.delayed import delayed

from panelvar._panel.bridge import assets_per_chunk
from panelvar._panel.chunks import chunk_sizes

Result = TypeVar("Result")

_SMALLEST_BLOCK_CELLS = 125_000  # a smaller one spends more on its files and labels than on models
# Not the number of workers at hand: a run is resumed on any cluster with the same blocks.
_NOMINAL_WORKERS = 3


def usual_block_size(assets: int, days: int) -> int:
    worthwhile = _SMALLEST_BLOCK_CELLS // max(days, 1)
    return max(assets_per_chunk(assets, days, _NOMINAL_WORKERS), worthwhile)


def block_sizes(dataset: xr.Dataset) -> tuple[int, ...]:
    """The Dask chunks, if there are any. No assets count as one block."""
    if any(array.chunks and "asset" in array.dims for array in dataset.data_vars.values()):
        return chunk_sizes(dataset)
    assets = dataset.sizes.get("asset", 0)
    size = usual_block_size(assets, dataset.sizes.get("time", 1))
    return tuple(min(size, assets - start) for start in range(0, assets, size)) or (0,)


def computes_in_this_process() -> bool:
    return get_scheduler(cls=da.Array) in (dask.threaded.get, dask.local.get_sync)


def run_all(jobs: Iterable[Callable[[], Result]]) -> list[Result]:
    """Call each as a task of its own."""
    return list(compute(*(delayed(job, name="archive", pure=False)() for job in jobs)))
