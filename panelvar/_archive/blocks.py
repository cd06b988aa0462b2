"""Call a function on each block of a Dataset's assets, wherever Dask computes that block."""

import uuid
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any, Generic, TypeVar

import dask.array as da
import dask.local
import dask.threaded
import numpy as np
import xarray as xr
from dask.base import get_scheduler
from dask.core import flatten
from numpy.typing import NDArray

from panelvar._panel.bridge import assets_per_chunk

Result = TypeVar("Result")

_SMALLEST_BLOCK_CELLS = 20_000
# Not the number of workers at hand: a run is resumed on any cluster with the same blocks.
_NOMINAL_WORKERS = 3


def usual_block_size(assets: int, days: int) -> int:
    worthwhile = _SMALLEST_BLOCK_CELLS // max(days, 1)
    return max(assets_per_chunk(assets, days, _NOMINAL_WORKERS), worthwhile)


def block_sizes(dataset: xr.Dataset) -> tuple[int, ...]:
    """The Dask chunks of the largest variable, if there are any. No assets count as one block."""
    assets = dataset.sizes.get("asset", 0)
    chunked = [a for a in dataset.data_vars.values() if a.chunks and "asset" in a.dims]
    if chunked:
        return tuple(filter(None, max(chunked, key=lambda array: array.size).chunksizes["asset"]))
    size = usual_block_size(assets, dataset.sizes.get("time", 1))
    return tuple(min(size, assets - start) for start in range(0, assets, size)) or (0,)


def block_slices(sizes: Iterable[int]) -> list[slice]:
    edges = [0, *accumulate(sizes)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def is_lazy(dataset: xr.Dataset) -> bool:
    return any(array.chunks is not None for array in dataset.data_vars.values())


def computes_in_this_process() -> bool:
    return get_scheduler(cls=da.Array) in (dask.threaded.get, dask.local.get_sync)


def map_asset_blocks(
    function: Callable[[int, xr.Dataset], Result],
    dataset: xr.Dataset,
    sizes: tuple[int, ...],
    numbers: Iterable[int] | None = None,
) -> list[Result]:
    """`function(number, block)` for the blocks in `numbers`, or all. Only its results come back."""
    chosen = list(range(len(sizes)) if numbers is None else numbers)
    if not chosen:
        return []
    if not is_lazy(dataset):
        slices = block_slices(sizes)
        blocks = (dataset.isel(asset=slices[n], missing_dims="ignore").compute() for n in chosen)
        return [function(number, block) for number, block in zip(chosen, blocks, strict=True)]
    graph, keys = block_graph(function, dataset, sizes, chosen)
    # Asked for key by key, so that a cluster reports each block as it is done.
    return list(get_scheduler(cls=da.Array)(graph, keys))


def run_all(jobs: Iterable[Callable[[], Result]]) -> list[Result]:
    """Call each as a task of its own."""
    graph = {f"archive-{uuid.uuid4().hex}": (job,) for job in jobs}
    return list(get_scheduler(cls=da.Array)(graph, list(graph)))


def block_graph(
    function: Callable[[int, xr.Dataset], object],
    dataset: xr.Dataset,
    sizes: tuple[int, ...],
    numbers: list[int],
) -> tuple[Any, list[Any]]:
    """One task for each block, which takes all variables at once: what they share runs once."""
    varying = [
        name
        for name, variable in dataset.variables.items()
        if name in dataset.data_vars or "asset" in variable.dims
    ]
    axes = {dim: axis for axis, dim in enumerate(dict.fromkeys(["asset", *dataset.dims]))}
    arguments: list[Any] = [da.arange(len(sizes), chunks=1), (0,)]
    for name in varying:
        variable = dataset.variables[name]
        chunks = tuple(sizes if dim == "asset" else (n,) for dim, n in variable.sizes.items())
        if variable.chunks is None:
            array = da.from_array(variable.to_numpy(), chunks, name=False)
        else:
            array = variable.data.rechunk(chunks)
        arguments += [array, tuple(axes[dim] for dim in variable.dims)]
    shared = {name: dataset.variables[name] for name in dataset.coords if name not in varying}
    headers = [(n, dataset[n].dims, dataset[n].attrs, n in dataset.coords) for n in varying]
    call = _BlockCall(function, xr.Dataset(coords=shared, attrs=dataset.attrs), headers)
    used = tuple(sorted({axis for index in arguments[1::2] for axis in index}))
    tasks = da.blockwise(
        call,
        used,
        *arguments,
        name=f"store-{call.token}",
        align_arrays=False,
        meta=np.empty((0,) * len(used), object),
    )
    every = list(flatten(tasks.__dask_keys__()))
    keys = [every[number] for number in numbers]
    return tasks.__dask_optimize__(tasks.__dask_graph__(), keys), keys


@dataclass(frozen=True)
class _BlockCall(Generic[Result]):
    """Puts the labels back on a block's arrays."""

    function: Callable[[int, xr.Dataset], Result]
    shared: xr.Dataset
    headers: list[tuple[Hashable, tuple[Hashable, ...], dict[Any, Any], bool]]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, number: NDArray[np.int64], *arrays: NDArray[Any]) -> Result:
        coords = dict(self.shared.variables)
        variables: dict[Hashable, xr.Variable] = {}
        for (name, dims, attrs, is_coord), values in zip(self.headers, arrays, strict=True):
            (coords if is_coord else variables)[name] = xr.Variable(dims, values, attrs)
        return self.function(int(number[0]), xr.Dataset(variables, coords, self.shared.attrs))
