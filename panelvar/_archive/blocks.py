"""How an archive is divided into blocks of assets and parts, and where a block's work is done."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

import dask.array as da
import dask.local
import dask.threaded
import xarray as xr
from dask.base import compute, get_scheduler, persist
from dask.delayed import delayed
from dask.highlevelgraph import HighLevelGraph

from panelvar._panel.bridge import assets_per_chunk
from panelvar._panel.chunks import chunk_sizes, even_sizes

Result = TypeVar("Result")

# Not the number of workers at hand: a run is resumed on any cluster with the same blocks.
_NOMINAL_WORKERS = 3


@dataclass
class Tuning:
    """Tests and benchmarks lower these, so that a small archive behaves as a large one does."""

    smallest_block_cells: int = 125_000
    """A block of fewer asset-days spends more on its files and labels than on its models."""
    small_archive_cells: int = 500_000
    """So few asset-days are quicker to rewrite whole each night than to read from two files."""
    fold_days: int = 32
    """A tail of so many days is folded into the part before it, in one block of so many a night."""
    long_part_days: int = 512
    """A part of so many days is never written again."""
    checkpoint_days: int = 32
    """The models' checkpoints are renewed after so many days."""


TUNING = Tuning()


def is_small(template: xr.Dataset) -> bool:
    """Whether an archive is too small to gain by tails or checkpoints."""
    return template.variables["returns"].size <= TUNING.small_archive_cells


def usual_block_size(assets: int, days: int) -> int:
    """Return how many assets a block should have, in a panel of this shape."""
    worthwhile = TUNING.smallest_block_cells // max(days, 1)
    return max(assets_per_chunk(assets, days, _NOMINAL_WORKERS), worthwhile)


def block_sizes(dataset: xr.Dataset) -> tuple[int, ...]:
    """Return the number of assets in each block: the Dask chunks, or else the usual size.

    A Dataset without assets is one block.
    """
    if any(
        array.chunks and "asset" in array.dims for array in dataset.data_vars.variables.values()
    ):
        return chunk_sizes(dataset)
    assets = dataset.sizes.get("asset", 0)
    return even_sizes(assets, usual_block_size(assets, dataset.sizes.get("time", 1))) or (0,)


def with_shared_computed(dataset: xr.Dataset) -> xr.Dataset:
    """Compute the variables that every block waits for, such as the market, before any block.

    In one graph with the blocks, they would hold all the returns in memory until they are known.
    """
    lazy = {name: array.data for name, array in dataset.items() if array.chunks is not None}
    by_asset = [name for name in lazy if "asset" in dataset[name].dims]
    layers = {layer for name in by_asset for layer in lazy[name].dask.layers}
    shared = [name for name in lazy if name not in by_asset and lazy[name].name in layers]
    if not shared:
        return dataset
    computed = persist(*(lazy[name] for name in shared))
    results = {array.name: dict(array.dask) for array in computed}
    values = {name: array.data for name, array in dataset.items()}
    values |= zip(shared, compute(*computed), strict=True)
    for name in by_asset:
        array = lazy[name]
        graph = HighLevelGraph(
            {**array.dask.layers, **results},
            {**array.dask.dependencies, **{layer: set() for layer in results}},
        )
        values[name] = da.Array(
            graph.cull_layers([array.name]), array.name, array.chunks, meta=array
        )
    return dataset.copy(deep=False, data=values)


def computes_in_this_process() -> bool:
    return get_scheduler(cls=da.Array) in (dask.threaded.get, dask.local.get_sync)


def run_all(jobs: Iterable[Callable[[], Result]]) -> list[Result]:
    """Call each job as a Dask task of its own, and return the results in order."""
    return list(compute(*(delayed(job, name="archive", pure=False)() for job in jobs)))
