"""Work out what an update changes: the dates, the assets, and each block's returns."""

from collections.abc import Hashable, Mapping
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

from panelvar._archive.blocks import usual_block_size
from panelvar._archive.digests import input_variables
from panelvar._archive.published import timeless
from panelvar._archive.reading import Archive
from panelvar._forecast.settings import Settings
from panelvar._forecast.variables import forecast_outputs
from panelvar._panel.changes import changes_of, returns_output, with_kinds
from panelvar._panel.checkpoints import Checkpoints
from panelvar._panel.chunks import Chunk, chunk_slices, is_lazy, map_chunks, map_chunks_lazily
from panelvar._panel.labels import day_numbers
from panelvar._series.kinds import CHANGE_KIND, is_absolute
from panelvar._types import Bools, Floats, Ints
from panelvar._update.admitting import NewData
from panelvar._update.announcements import with_newer_calendar
from panelvar._update.extending import Extension, Loaded, Source
from panelvar._update.reconciling import Findings, NewRows, Policy, reconcile
from panelvar._update.repairing import relabelled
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
    keep_editions: int | None = None
    """Keep only so many of the earlier editions, and do not add `outgoing` to them."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(extension.labels.sizes["asset"] for extension in self.extensions)

    def count_added(self) -> int:
        return sum(
            int(np.isfinite(f.changes("returns", False)["new"]).sum()) for f in self.findings
        )

    def count_restated(self) -> int:
        made = sum(len(extension.changes["returns"]) for extension in self.extensions)
        return made - sum(len(found.changes("returns", False)) for found in self.findings)


def load_blocks(archive: Archive) -> tuple[list[Source], list[Delayed | None]]:
    """Each block, and its `Loaded`, which stays where it was read."""
    sources = [
        Source(archive.path, block, record, archive.labels_of(number), archive.data_variables)
        for number, (block, record) in enumerate(
            zip(archive.blocks, archive.manifest.blocks, strict=True)
        )
    ]
    loads = (delayed(source.load, name="load", pure=False)() for source in sources)
    return sources, list(persist(*loads))


def plan_update(archive: Archive, new: NewData, settings: Settings, policy: Policy) -> Plan:
    old, given = relabelled(archive.template, new.repairs.new_names), new.panel
    old_days = day_numbers(old["time"].to_numpy())
    assets = np.concatenate([old["asset"], given["asset"][_is_new(given, old)]])
    sizes = _block_sizes(archive, len(assets))
    sources, loaded = load_blocks(archive)
    figures = compute(*(delayed(_figures)(block, list(timeless(archive))) for block in loaded))
    loaded += [None] * (len(sizes) - len(sources))
    places = given.get_index("asset").get_indexer(pd.Index(assets))
    blocks = [places[block] for block in chunk_slices(sizes)]
    findings = _reconcile_blocks(settings, policy, old_days, loaded, blocks, new)
    changes = [
        {n: found.changes(n, policy.restate) for n in input_variables(old)} for found in findings
    ]
    moved = [of_block["returns"] for of_block in changes]
    time = extended_time(old["time"].to_numpy(), given["time"].to_numpy(), moved)
    template = extended_template(old, given, assets, time)
    template = with_newer_calendar(template, old, new.announcements, settings)
    first_new = int(np.append(~np.isin(day_numbers(time), old_days), True).argmax())
    extensions = [
        Extension(source, template.isel(asset=block), changed, first_new)
        for source, block, changed in zip_longest(sources, chunk_slices(sizes), changes)
    ]
    return Plan(template, extensions, loaded, findings, archive.joined(figures, {}))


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
    settings: Settings,
    policy: Policy,
    old_days: Ints,
    loaded: list[Delayed | None],
    blocks: list[Ints],
    new: NewData,
) -> list[Findings]:
    """`blocks` says where in `new` each block's assets are, with −1 for those that it lacks."""
    present = {n: places[places >= 0] for n, places in enumerate(blocks) if (places >= 0).any()}
    given = new.panel
    panels = {"returns": given, **new.by_asset}
    if new.are_prices:
        panels |= {"returns": changes_of(given, settings.max_gap), "prices": given}
    # Each keeps its own days: the prices have one more than their returns.
    unaligned = {name: (("asset", f"{name}_day"), panel.data) for name, panel in panels.items()}
    in_order = xr.Dataset(unaligned).isel(asset=np.concatenate(list(present.values())))
    divide = map_chunks_lazily if is_lazy(in_order) else map_chunks
    parts = divide(_values, in_order, tuple(map(len, present.values())))
    days, absolute = day_numbers(given["time"].to_numpy()), is_absolute(given).to_numpy()
    tasks = [
        delayed(
            partial(_reconcile, settings, policy, old_days, blocks[number], days, absolute[rows]),
            pure=False,
        )(loaded[number], part)
        for part, (number, rows) in zip(parts, present.items(), strict=True)
    ]
    found = dict(zip(present, compute(*tasks), strict=True))
    return [found.get(number, Findings()) for number in range(len(blocks))]


def _values(chunk: Chunk) -> dict[str, Floats]:
    return {str(name): array.to_numpy() for name, array in chunk.data.items()}


def _reconcile(
    settings: Settings,
    policy: Policy,
    old_days: Ints,
    places: Ints,
    days: Ints,
    absolute: Bools,
    loaded: Loaded | None,
    panels: dict[str, Floats],
) -> Findings:
    inputs = dict(panels)
    returns, prices = inputs.pop("returns"), inputs.pop("prices", None)
    archived = dict(loaded.panels) if loaded else {}
    for name in ("returns", *inputs):
        values = archived.get(name, np.empty((0, len(old_days))))
        if listings := len(places) - len(values):
            archived[name] = np.vstack([values, np.full((listings, len(old_days)), np.nan)])
    own = dict(enumerate(map(Checkpoints, loaded.state.rows))) if loaded else {}
    given = NewRows(np.flatnonzero(places >= 0), days, absolute, returns, prices, inputs, own)
    return reconcile(settings, old_days, archived, given, policy)


def extended_time(
    old: NDArray[Any], given: NDArray[Any], changes: list[NDArray[Any]]
) -> NDArray[Any]:
    """Add the dates that get a return, and any empty ones that the file has on the way there."""
    old_days, days = day_numbers(old), day_numbers(given)
    changed = np.unique(np.concatenate([np.unique(block["day"]) for block in changes]))
    on_the_way = (days > old_days[-1]) & (days < changed.max(initial=old_days[-1]))
    wanted = (np.isin(days, changed) | on_the_way) & ~np.isin(days, old_days)
    return np.sort(np.concatenate([old, given[wanted].astype(old.dtype)]))


def extended_template(
    old: xr.Dataset, given: xr.DataArray, assets: NDArray[Any], time: NDArray[Any]
) -> xr.Dataset:
    listed = given.isel(asset=_is_new(given, old))
    if CHANGE_KIND in old.coords or is_absolute(listed).any():
        old = with_kinds(old, is_absolute(old).to_numpy())
    coords = {}
    for name, coord in old.coords.items():
        values = {"asset": assets, "time": time}.get(str(name), coord.to_numpy())
        if coord.dims == ("asset",) and name != "asset" and listed.sizes["asset"]:
            values = _extended_label(values, listed, str(name))
        coords[name] = xr.Variable(coord.dims, values, coord.attrs)
    template = blank_like(old, coords, old.attrs | {"panelvar_version": __version__})
    if is_absolute(listed).any():
        template["returns"].attrs.update(returns_output(template).attrs)
    for output in forecast_outputs(time.dtype, 1):  # an earlier release knew fewer marks
        if output.name in template:
            template[output.name].attrs.update(output.extra_attrs)
    return template


def blank_like(
    old: xr.Dataset, coords: Mapping[Hashable, xr.Variable], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """A template with the variables of `old`, on other assets and dates."""
    sizes = {**old.sizes, "asset": coords["asset"].size, "time": coords["time"].size}
    arrays = {
        name: xr.Variable(
            array.dims,
            np.broadcast_to(np.zeros((), array.dtype), [sizes[dim] for dim in array.dims]),
            array.attrs,
        )
        for name, array in old.data_vars.items()
    }
    return xr.Dataset(arrays, coords, attrs)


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
