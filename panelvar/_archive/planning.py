"""Work out what an update changes: the dates, the assets, and each block's returns."""

from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute, persist
from dask.delayed import Delayed, delayed
from numpy.typing import NDArray

from panelvar._archive.blocks import block_slices, usual_block_size
from panelvar._archive.extending import Extension, Loaded, Source
from panelvar._archive.opening import Archive
from panelvar._archive.published import timeless
from panelvar._archive.reconciling import NOTHING, Findings, Rules, reconcile
from panelvar._errors import InputError, some_of
from panelvar._panel.labels import day_numbers
from panelvar._panel.returns import log_returns
from panelvar._types import Floats, Ints
from panelvar._version import __version__


@dataclass(frozen=True)
class Plan:
    template: xr.Dataset
    """As `Archive.template`, for the updated archive."""
    extensions: list[Extension]
    loaded: list[Delayed | None]
    """For each block that is archived already, its `Loaded`."""
    findings: list[Findings]
    outgoing: xr.Dataset
    """The figures for tomorrow that the update replaces."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(extension.labels.sizes["asset"] for extension in self.extensions)


def plan_update(archive: Archive, given: xr.DataArray, are_prices: bool, rules: Rules) -> Plan:
    old = archive.template
    given = _with_labels_like(given, old)
    assets = np.concatenate([old["asset"], given["asset"][_is_new(given, old)]])
    sizes = _block_sizes(archive, len(assets))
    sources = [
        Source(block, record, archive.labels_of(number), archive.data_variables)
        for number, (block, record) in enumerate(
            zip(archive.blocks, archive.manifest.blocks, strict=True)
        )
    ]
    loaded = list(persist(*(delayed(source.load, name="load", pure=False)() for source in sources)))
    figures = compute(*(delayed(_figures)(block, list(timeless(archive))) for block in loaded))
    loaded += [None] * (len(sizes) - len(sources))
    places = given.get_index("asset").get_indexer(pd.Index(assets))
    blocks = [places[block] for block in block_slices(sizes)]
    findings = _reconcile_blocks(rules, loaded, blocks, given, are_prices)
    changes = [found.changes(rules) for found in findings]
    time = _time_axis(old["time"].to_numpy(), given["time"].to_numpy(), changes)
    template = _template(old, given, assets, time)
    first_new = int(np.append(~np.isin(day_numbers(time), rules.days), True).argmax())
    extensions = [
        Extension(source, template.isel(asset=block), changed, first_new)
        for source, block, changed in zip_longest(sources, block_slices(sizes), changes)
    ]
    return Plan(template, extensions, loaded, findings, archive.joined(figures, {}))


def _with_labels_like(given: xr.DataArray, old: xr.Dataset) -> xr.DataArray:
    if (given["time"].dtype.kind == "M") != (old["time"].dtype.kind == "M"):
        raise InputError(
            "of the archive and the new data, one has dates and the other step numbers"
        )
    names = given["asset"].to_numpy().astype(str)
    if old["asset"].dtype.kind not in "iu":
        return given.assign_coords(asset=names)
    if odd := [name for name in names if not name.removeprefix("-").isdecimal()]:
        raise InputError(f"the archive's assets have numbers, and these do not: {some_of(odd)}")
    return given.assign_coords(asset=names.astype(np.int64))


def _is_new(given: xr.DataArray, old: xr.Dataset) -> NDArray[np.bool_]:
    return ~given.get_index("asset").isin(old["asset"].to_numpy())


def _block_sizes(archive: Archive, assets: int) -> tuple[int, ...]:
    """New listings fill up the last block, and then new ones."""
    sizes = [block.assets for block in archive.blocks]
    room = max(*sizes, usual_block_size(assets, archive.template.sizes["time"]))
    rest = assets - sum(sizes[:-1])
    return (*sizes[:-1], *(min(room, rest - start) for start in range(0, rest, room)))


def _figures(loaded: Loaded, names: list[str]) -> dict[str, NDArray[Any]]:
    return {name: loaded.recent[name] for name in names}


def _reconcile_blocks(
    rules: Rules,
    loaded: list[Delayed | None],
    blocks: list[Ints],
    given: xr.DataArray,
    are_prices: bool,
) -> list[Findings]:
    """`blocks` says where in `given` each block's assets are, with -1 for those that it lacks."""
    present = {n: places[places >= 0] for n, places in enumerate(blocks) if (places >= 0).any()}

    def by_block(panel: xr.DataArray) -> list[Any]:
        if panel.chunks is None:
            return [panel.to_numpy()[rows] for rows in present.values()]
        ordered = panel.data[np.concatenate(list(present.values()))]
        chunked = ordered.rechunk((tuple(map(len, present.values())), -1))
        return list(chunked.to_delayed(optimize_graph=False).ravel())

    returns = by_block(log_returns(given, max_gap=rules.max_gap) if are_prices else given)
    prices = by_block(given) if are_prices else [None] * len(present)
    days = day_numbers(given["time"].to_numpy())
    tasks = [
        delayed(partial(_reconcile, rules, blocks[number], days), pure=False)(loaded[number], *new)
        for number, *new in zip(present, returns, prices, strict=True)
    ]
    found = dict(zip(present, compute(*tasks), strict=True))
    return [found.get(number, NOTHING) for number in range(len(blocks))]


def _reconcile(
    rules: Rules,
    places: Ints,
    days: Ints,
    loaded: Loaded | None,
    returns: Floats,
    prices: Floats | None,
) -> Findings:
    archived = np.full((len(places), len(rules.days)), np.nan)
    if loaded:
        archived[: len(loaded.returns)] = loaded.returns
    return reconcile(rules, archived, np.flatnonzero(places >= 0), days, returns, prices)


def _time_axis(old: NDArray[Any], given: NDArray[Any], changes: list[NDArray[Any]]) -> NDArray[Any]:
    """Add the dates that get a return, and any empty ones that the file has on the way there."""
    old_days, days = day_numbers(old), day_numbers(given)
    changed = np.unique(np.concatenate([np.unique(block["day"]) for block in changes]))
    on_the_way = (days > old_days[-1]) & (days < changed.max(initial=old_days[-1]))
    wanted = (np.isin(days, changed) | on_the_way) & ~np.isin(days, old_days)
    return np.sort(np.concatenate([old, given[wanted].astype(old.dtype)]))


def _template(
    old: xr.Dataset, given: xr.DataArray, assets: NDArray[Any], time: NDArray[Any]
) -> xr.Dataset:
    listed = given.isel(asset=_is_new(given, old))
    coords = {}
    for name, coord in old.coords.items():
        values = {"asset": assets, "time": time}.get(str(name), coord.to_numpy())
        if coord.dims == ("asset",) and name != "asset" and listed.sizes["asset"]:
            values = _extended_label(values, listed, str(name))
        coords[name] = xr.Variable(coord.dims, values, coord.attrs)
    sizes = {**old.sizes, "asset": len(assets), "time": len(time)}
    arrays = {
        name: xr.Variable(
            array.dims,
            np.broadcast_to(np.zeros((), array.dtype), [sizes[dim] for dim in array.dims]),
            array.attrs,
        )
        for name, array in old.data_vars.items()
    }
    return xr.Dataset(arrays, coords, old.attrs | {"panelvar_version": __version__})


def _extended_label(old: NDArray[Any], listed: xr.DataArray, name: str) -> NDArray[Any]:
    """A label such as the sector: a new listing has what the new data say, or none."""
    if name in listed.coords and listed[name].dims == ("asset",):
        new = listed[name].to_numpy()
        if (new.dtype.kind in "UO") == (old.dtype.kind in "UO"):
            return np.concatenate([old, new])
    count = listed.sizes["asset"]
    if old.dtype.kind == "U":
        return np.concatenate([old, np.full(count, "")])
    if old.dtype.kind == "b":
        old = old.astype(float)
    return pd.Series(old, dtype=old.dtype).reindex(range(len(old) + count)).to_numpy()
