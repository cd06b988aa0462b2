"""Call a function on each chunk of a Dataset's assets, as one task, wherever Dask computes it.

`bridge` gives an array for each asset. This is for all else: a file, a table, a sum over assets.

The task gets every variable of its chunk at once, in memory, and only its result leaves it. That is
what bounds memory. Given several reductions of one panel, Dask may finish one before it starts the
next, and hold the whole panel meanwhile. So reductions that belong together share one function. The
price is that the task shares no work with anything computed beside it.

Select variables and days before the call: only what the Dataset holds is read.
"""

import logging
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import compute
from dask.delayed import Delayed, delayed
from numpy.typing import NDArray

from panelvar._errors import merging_warnings
from panelvar._files.packed import Packed, as_dask, is_packed
from panelvar._files.size_limits import batches
from panelvar._panel.outputs import Output
from panelvar._types import Floats

Result = TypeVar("Result")

# Partial results are merged so many at a time, so that those of a large universe never pile up.
_MERGED_AT_ONCE = 8


@dataclass(frozen=True)
class Chunk:
    number: int
    assets: slice
    """Where its assets lie in the whole Dataset."""
    data: xr.Dataset
    """In memory, with all other dimensions whole."""


def log_stage(until: float) -> None:
    """Say that the computations from now on bring a job of several to this share of its work.

    The command's progress follows that, instead of starting again with each computation.
    """
    logging.getLogger("panelvar.progress").debug(
        "working up to %.2f", until, extra={"until": until}
    )


def is_lazy(dataset: xr.Dataset) -> bool:
    return any(array.chunks is not None for array in dataset.data_vars.variables.values())


def rows_of(panel: xr.DataArray) -> Iterator[Floats]:
    """Give the series of a panel that `is_in_memory`, a chunk at a time, over (series, time)."""
    scheduler = "synchronous" if is_packed(panel) else None
    for own in chunk_slices(panel.chunks[0] if panel.chunks else panel.shape[:1]):
        (values,) = compute(panel.data[own], scheduler=scheduler)
        yield values.reshape(-1, panel.sizes["time"])


def repacked(panels: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Compute what was lazily made of packed panels, here and once, and keep it packed.

    The warnings are those that the whole panels would give.
    """
    lazy = {panel.data.name: panel.variable for panel in panels.values() if not is_packed(panel)}
    if not lazy:
        return dict(panels)
    with merging_warnings():
        tasks = map_chunks_lazily(_packed, xr.Dataset(lazy))
        chunks = [task.compute(scheduler="synchronous") for task in tasks]
    arrays = {name: as_dask([chunk[name] for chunk in chunks]) for name in lazy}
    return {
        name: panel.copy(deep=False, data=arrays.get(panel.data.name, panel.data))
        for name, panel in panels.items()
    }


def _packed(chunk: Chunk) -> dict[Hashable, Packed]:
    return {name: Packed.of(array.to_numpy()) for name, array in chunk.data.items()}


def even_sizes(assets: int, size: int) -> tuple[int, ...]:
    """Divide the assets into chunks of one `size`, and a last one with the rest."""
    return tuple(len(range(assets)[batch]) for batch in batches(assets, size))


def chunk_sizes(dataset: xr.Dataset) -> tuple[int, ...]:
    """The number of assets in each Dask chunk of the largest variable, or in one chunk of all."""
    chunked = [a for a in dataset.data_vars.variables.values() if a.chunks and "asset" in a.dims]
    if not chunked:
        return (dataset.sizes.get("asset", 0),)
    return tuple(filter(None, max(chunked, key=lambda a: a.size).chunksizes["asset"])) or (0,)


def chunk_slices(sizes: Iterable[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise([0, *accumulate(sizes)])]


def map_chunks(
    function: Callable[[Chunk], Result],
    dataset: xr.Dataset,
    sizes: tuple[int, ...] | None = None,
    numbers: Iterable[int] | None = None,
) -> list[Result]:
    """Compute `function` of the chunks in `numbers`, or of all. A Dataset in memory needs no Dask.

    `sizes` divides the assets otherwise than the Dataset does.
    """
    sizes = sizes or chunk_sizes(dataset)
    chosen = list(range(len(sizes)) if numbers is None else numbers)
    if chosen and is_lazy(dataset):
        tasks = map_chunks_lazily(function, dataset, sizes)
        return list(compute(*(tasks[number] for number in chosen)))
    slices = chunk_slices(sizes)
    parts = {n: dataset.isel(asset=slices[n], missing_dims="ignore") for n in chosen}
    return [function(Chunk(n, slices[n], part.compute())) for n, part in parts.items()]


def map_chunks_lazily(
    function: Callable[[Chunk], object], dataset: xr.Dataset, sizes: tuple[int, ...] | None = None
) -> list[Delayed]:
    """`function` of each chunk, not yet computed. A kernel with several outputs still runs once."""
    sizes = sizes or chunk_sizes(dataset)
    varying = {
        name: variable
        for name, variable in dataset.variables.items()
        if name in dataset.data_vars or "asset" in variable.dims or variable.chunks is not None
    }
    axes = {dim: axis for axis, dim in enumerate(dict.fromkeys(["asset", *dataset.dims]))}
    arguments: list[Any] = [da.arange(len(sizes), chunks=1), (0,)]
    for variable in varying.values():
        arguments += [_in_chunks(variable, sizes), tuple(axes[dim] for dim in variable.dims)]
    shared = {name: dataset.variables[name] for name in dataset.coords if name not in varying}
    headers = [(name, v.dims, v.attrs, name in dataset.coords) for name, v in varying.items()]
    labels = xr.Dataset(coords=shared, attrs=dataset.attrs)
    used = tuple(sorted({axis for index in arguments[1::2] for axis in index}))
    # To Dask the results are the blocks of one array, so it optimises all variables together:
    # it moves a selection down into the read, and the reads into the task.
    results = da.blockwise(
        partial(_call, function, chunk_slices(sizes), labels, headers),
        used,
        *arguments,
        name=f"chunk-{uuid.uuid4().hex}",
        align_arrays=False,
        meta=np.empty((0,) * len(used), object),
    )
    return list(results.to_delayed().ravel())


def reduce_chunks(
    reduce: Callable[[Chunk], Result], merge: Callable[[list[Result]], Result], dataset: xr.Dataset
) -> Result:
    """`reduce` each chunk to a partial result, and `merge` neighbours until one is left.

    The bits are the same for any chunking if `merge` is exact: it joins, or adds whole numbers.
    """
    if not is_lazy(dataset):
        return map_chunks(reduce, dataset)[0]
    merged: Result = reduce_chunks_lazily(reduce, merge, dataset).compute()
    return merged


def reduce_chunks_lazily(
    reduce: Callable[[Chunk], Result], merge: Callable[[list[Result]], Result], dataset: xr.Dataset
) -> Delayed:
    """`reduce_chunks`, not yet computed."""
    partials = map_chunks_lazily(reduce, dataset)
    while len(partials) > 1:
        partials = [
            delayed(merge, name="merge", pure=False)(partials[first : first + _MERGED_AT_ONCE])
            for first in range(0, len(partials), _MERGED_AT_ONCE)
        ]
    return partials[0]


def reduce_to_arrays(
    reduce: Callable[[Chunk], Result],
    merge: Callable[[list[Result]], Result],
    finish: Callable[[Result], Mapping[str, NDArray[Any]]],
    dataset: xr.Dataset,
    outputs: Sequence[Output],
    sizes: Mapping[str, int],
) -> dict[str, xr.Variable]:
    """The `outputs` that `finish` makes of a reduction, as variables that are lazy if `dataset` is.

    `sizes` gives the length of each of their dimensions.
    """
    arrays: Mapping[str, Any]
    if is_lazy(dataset):
        later = delayed(finish, pure=False)(reduce_chunks_lazily(reduce, merge, dataset))
        shapes = {output.name: tuple(sizes[dim] for dim in output.dims) for output in outputs}
        arrays = {o.name: da.from_delayed(later[o.name], shapes[o.name], o.dtype) for o in outputs}
    else:
        arrays = finish(reduce_chunks(reduce, merge, dataset))
    return {o.name: xr.Variable(o.dims, arrays[o.name], o.attrs) for o in outputs}


def merge_partial_sums(partials: list[xr.Dataset]) -> xr.Dataset:
    """A `merge` that joins the variables over asset, and adds up the others, which are counts."""
    merged: dict[Hashable, xr.Variable] = {}
    first = partials[0]
    for name, variable in first.variables.items():
        parts = [part.variables[name] for part in partials]
        if "asset" in variable.dims:
            merged[name] = variable.concat(parts, "asset")  # type: ignore[no-untyped-call]
        elif name in first.coords:
            merged[name] = variable
        else:
            merged[name] = variable.copy(data=np.sum([part.data for part in parts], axis=0))
    coords = {name: merged.pop(name) for name in first.coords}
    return xr.Dataset(merged, coords, first.attrs)


def sum_chunks(counts: xr.Dataset) -> xr.Dataset:
    """Compute the sums over asset of flags or whole numbers, all in one pass."""
    if "asset" not in counts.dims:
        return counts.compute()
    over_assets = [name for name, array in counts.data_vars.items() if "asset" in array.dims]
    sums = reduce_chunks(_sum, merge_partial_sums, counts[over_assets])
    return counts.drop_dims("asset").compute().assign(sums.data_vars)


def _in_chunks(variable: xr.Variable, sizes: tuple[int, ...]) -> Any:
    chunks = tuple(sizes if dim == "asset" else (size,) for dim, size in variable.sizes.items())
    if variable.chunks is None:
        return da.from_array(variable.to_numpy(), chunks, name=False)
    return variable.data.rechunk(chunks)


def _call(
    function: Callable[[Chunk], Result],
    slices: list[slice],
    labels: xr.Dataset,
    headers: list[tuple[Hashable, tuple[Hashable, ...], dict[Any, Any], bool]],
    numbers: NDArray[np.int64],
    *arrays: NDArray[Any],
) -> Result:
    """Put the labels back on a chunk's arrays, and call `function` on it."""
    coords = dict(labels.variables)
    variables: dict[Hashable, xr.Variable] = {}
    for (name, dims, attrs, is_coord), values in zip(headers, arrays, strict=True):
        (coords if is_coord else variables)[name] = xr.Variable(dims, values, attrs)
    number = int(numbers[0])
    return function(Chunk(number, slices[number], xr.Dataset(variables, coords, labels.attrs)))


def _sum(chunk: Chunk) -> xr.Dataset:
    return chunk.data.sum("asset")
