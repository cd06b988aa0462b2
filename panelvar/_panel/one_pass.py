"""Compute several reductions of a panel in one pass over its chunks.

Left to itself, Dask may finish one reduction before it starts the next, and hold the whole panel
meanwhile. On a cluster it also reads one chunk's variables on different workers. So all the work
that needs a single chunk of assets becomes one task.
"""

import sys
import uuid
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import dask.core
import xarray as xr
from dask.base import get_scheduler
from dask.core import flatten, literal, reverse_dict, toposort
from dask.optimization import cull

_SEVERAL = -1


def compute_in_one_pass(results: xr.Dataset, panel: xr.Dataset) -> xr.Dataset:
    """`results.compute()`, for results that are derived from `panel`."""
    lazy = {
        name: array.data for name, array in results.data_vars.items() if array.chunks is not None
    }
    if not lazy or _is_held_by_a_cluster(results):
        return results.compute()
    keys = [array.__dask_keys__() for array in lazy.values()]
    wanted = set(flatten(keys))
    graph, needs = cull(dict(results.__dask_graph__()), list(wanted))  # type: ignore[no-untyped-call]
    graph = _joined_by_chunk(graph, needs, wanted, _chunk_numbers(panel))
    computed = {}
    for name, chunks in zip(lazy, get_scheduler(cls=da.Array)(graph, keys), strict=True):
        finish, arguments = lazy[name].__dask_postcompute__()
        computed[name] = results.variables[name].copy(data=finish(chunks, *arguments))
    return results.assign(computed).compute()


def _is_held_by_a_cluster(results: xr.Dataset) -> bool:
    """A future cannot travel inside another task."""
    return "distributed" in sys.modules and bool(sys.modules["distributed"].futures_of(results))


def _chunk_numbers(panel: xr.Dataset) -> dict[Any, int]:
    return {
        key: key[1 + array.dims.index("asset")]
        for array in panel.data_vars.values()
        if array.chunks is not None and "asset" in array.dims
        for key in flatten(array.data.__dask_keys__())
    }


def _joined_by_chunk(
    graph: dict[Any, Any], needs: dict[Any, list[Any]], wanted: set[Any], starts: dict[Any, int]
) -> dict[Any, Any]:
    users = reverse_dict(needs)
    members = defaultdict(list)
    for key, number in _chunk_of_each_task(toposort(graph, needs), needs, users, starts).items():
        if number != _SEVERAL:
            members[number].append(key)
    name = f"chunk-{uuid.uuid4().hex}"
    for number, keys in members.items():
        inner = {key: graph.pop(key) for key in keys}
        inputs = list({need for key in keys for need in needs[key]} - inner.keys())
        outputs = [key for key in keys if key in wanted or users[key] - inner.keys()]
        graph[name, number] = (partial(_run, inner, inputs, outputs), *inputs)
        graph |= {key: (getitem, (name, number), place) for place, key in enumerate(outputs)}
    return graph


def _chunk_of_each_task(
    order: list[Any],
    needs: Mapping[Any, Iterable[Any]],
    users: Mapping[Any, Iterable[Any]],
    starts: dict[Any, int],
) -> dict[Any, int]:
    """The chunk that a task depends on; if it comes before them all, the one that it serves."""
    chunk_of: dict[Any, int] = {}
    for key in order:
        found = {chunk_of[need] for need in needs[key] if need in chunk_of}
        if key in starts:
            found.add(starts[key])
        if found:
            chunk_of[key] = _only(found)
    for key in reversed(order):
        if key not in chunk_of:
            chunk_of[key] = _only({chunk_of[user] for user in users[key]})
    return chunk_of


def _only(numbers: set[int]) -> int:
    return numbers.pop() if len(numbers) == 1 else _SEVERAL


def _run(graph: dict[Any, Any], inputs: list[Any], outputs: list[Any], *values: Any) -> Any:
    given = {key: (literal(value),) for key, value in zip(inputs, values, strict=True)}
    # The optimiser hands a selection down to the read, so that no more is read than is used.
    return dask.core.get(da.optimize(graph | given, outputs), outputs)
