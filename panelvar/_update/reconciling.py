"""Reconcile a night's data with an archive, and plan its new dates, series, labels and cells."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute
from dask.delayed import Delayed, delayed
from numpy.typing import NDArray

from panelvar._archive.digests import input_variables
from panelvar._archive.templates import blank_like, days_of, relabelled, with_wide_marks
from panelvar._archive.verifying import LoadedBlock
from panelvar._errors import InputError, some_of
from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._forecast.announcements import checked_calendar, how_known, with_calendar
from panelvar._forecast.inputs import in_messages, recorded_inputs
from panelvar._forecast.settings import ANNOUNCEMENTS_ATTR, Settings
from panelvar._panel.bridge import asset_names, calendars_of
from panelvar._panel.changes import changes_of, returns_output, with_kinds
from panelvar._panel.chunks import Chunk, chunk_slices, is_lazy, map_chunks, map_chunks_lazily
from panelvar._panel.labels import as_panel, day_numbers, show_date
from panelvar._panel.quality import flag_attrs
from panelvar._series.announcement_calendar import CALENDAR, CalendarRow, as_text, rows_of
from panelvar._series.kinds import CHANGE_KIND, is_absolute
from panelvar._types import Bools, Floats, Ints, PanelLike
from panelvar._update.admitting import AdmittedData
from panelvar._update.comparing import Differences, GivenRows, Policy, compare_block
from panelvar._update.target import Record
from panelvar._version import __version__

Panels = dict[str, Floats]
NO_DAYS = np.empty(0, np.int64)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a night changes in the archived series, whether they are a forecast's or a book's."""

    new: AdmittedData
    old: xr.Dataset
    """The template of the archived series."""
    template: xr.Dataset
    """The same afterwards. It has the new dates and names, and any new series last."""
    sizes: tuple[int, ...]
    """How many series each block then has."""
    differences: Differences
    changes: dict[str, NDArray[Any]]
    """The cells that change in the returns and in each input over the series, in order."""
    was_current: Bools
    """Which series had a return on the archive's last date."""

    @cached_property
    def is_current(self) -> Bools:
        """Which series have a return on the last date once the changes are made."""
        last_day, changes = days_of(self.template)[-1], self.changes["returns"]
        current: Bools = self.was_current & (last_day == days_of(self.old)[-1])
        on_last_day = changes[changes["day"] == last_day]
        current[on_last_day["row"]] = ~np.isnan(on_last_day["new"])
        return current

    @cached_property
    def is_waiting(self) -> Bools:
        """Which series are held back, for a file that is too short or for a suspect move."""
        rows = [*self.differences.held_back, *self.differences.held_as_suspect]
        return np.isin(np.arange(self.template.sizes["asset"]), rows)

    @property
    def absent(self) -> list[Any]:
        """The series that were up to date, are not held back, and now lack the last date."""
        is_absent = self.was_current & ~self.is_current & ~self.is_waiting
        return list(self.template["asset"].to_numpy()[is_absent].tolist())

    @cached_property
    def counts(self) -> dict[str, int]:
        """What the night adds, as its commit records it."""
        added, repairs = self.differences.changes("returns", restate=False), self.new.repairs
        return {
            "dates": self.template.sizes["time"] - self.old.sizes["time"],
            "returns": int(np.isfinite(added["new"]).sum()),
            "restated": len(self.changes["returns"]) - len(added),
            "listed": self.template.sizes["asset"] - self.old.sizes["asset"],
            "renamed": len(repairs.new_names),
            "repairs": len(repairs.new),
            "suspects": len(self.differences.suspects),
        }

    def extended_over_time(self, archived: Panels, make: Callable[[list[str]], Panels]) -> Panels:
        """Extend each input that is one series over time to the new dates, by its variable.

        Archived dates keep their values. The new ones come from the night's data. For the inputs
        that those lack, `make` takes the names, and gives values for at least the new dates.
        """
        time = self.template["time"].to_numpy()
        is_new = ~np.isin(days_of(self.template), days_of(self.old))
        variables, given = inputs_over_time(self.old), self.new.over_time
        lacking = [name for name in variables if name not in given]
        made = make(lacking) if lacking and is_new.any() else {}
        extended = {}
        for name, variable in variables.items():
            values = np.full(len(time), np.nan)
            if name in made:
                values[-len(made[name]) :] = made[name]
            elif is_new.any():
                values[is_new] = _on_dates(given[name], time[is_new], in_messages(name))
            values[~is_new] = archived[variable]
            extended[variable] = values
        return extended


def reconcile(target: Record, new: AdmittedData, policy: Policy, due: Ints = NO_DAYS) -> Plan:
    """Compare the new data with the archived series, block by block where each was read.

    The days that are `due` are added even if no series has a return on them.
    """
    settings, given = target.settings, new.panel
    old = relabelled(target.labels, new.repairs.new_names)
    assets = np.concatenate([old["asset"], given["asset"][_is_new(given, old)]])
    sizes, loaded = zip(*target.blocks(len(assets)), strict=True)
    indexes = given.get_index("asset").get_indexer(pd.Index(assets))
    slices = chunk_slices(sizes)
    compare = partial(compare_block, policy, settings.short, days_of(old))
    of_blocks = _compare_blocks(
        compare, loaded, [indexes[block] for block in slices], new, settings.max_gap
    )
    differences = Differences.joined(of_blocks, [block.start for block in slices])
    changes = {name: differences.changes(name, policy.restate) for name in input_variables(old)}
    changed = np.union1d(changes["returns"]["day"], due)
    time = _extended_time(old["time"].to_numpy(), given["time"].to_numpy(), changed)
    template = extended_template(old, given, assets, time)
    was_current = target.as_of.to_numpy() == old["time"].to_numpy()[-1]
    return Plan(
        new=new,
        old=target.labels,
        template=with_newer_calendar(template, old, new.announcements, settings),
        sizes=sizes,
        differences=differences,
        changes=changes,
        was_current=np.pad(was_current, (0, len(assets) - len(was_current))),
    )


def inputs_over_time(labels: xr.Dataset) -> dict[str, str]:
    """The variable of each recorded input that is one series over time, by the input's name."""
    recorded = recorded_inputs(labels).items()
    return {name: variable for name, variable in recorded if "asset" not in labels[variable].dims}


def _on_dates(given: PanelLike, dates: NDArray[Any], what: str) -> Floats:
    """Return the values of a series over time on the new `dates`, all of which it must have."""
    series = as_panel(given, what)
    if series.dims != ("time",):
        raise InputError(f"{what} must be one series over time; got dimensions {series.dims}")
    known = pd.Index(day_numbers(series["time"].to_numpy()))
    indexes = known.get_indexer(pd.Index(day_numbers(dates)))
    if (indexes < 0).any():
        lacking = [show_date(date) for date in dates[indexes < 0]]
        raise InputError(f"{what} lacks the new dates {some_of(lacking)}")
    return series.to_numpy()[indexes]


def _is_new(given: xr.DataArray, old: xr.Dataset) -> NDArray[np.bool_]:
    return ~given.get_index("asset").isin(old["asset"].to_numpy())


def _compare_blocks(
    compare: Callable[[LoadedBlock | None, GivenRows], Differences],
    loaded: Sequence[Delayed | None],
    blocks: list[Ints],
    new: AdmittedData,
    max_gap: int,
) -> list[Differences]:
    """Compare each block with its new data, in a task beside the block's archived values.

    `blocks` has the index in `new` of each block's series, with −1 for those that it lacks.
    """
    present = {n: indexes[indexes >= 0] for n, indexes in enumerate(blocks) if (indexes >= 0).any()}
    given = new.panel
    panels = {"returns": given, **new.by_asset}
    if new.are_prices:
        panels |= {"returns": changes_of(given, max_gap), "prices": given}
    # Each keeps its own days: the prices have one more than their returns.
    unaligned = {name: (("asset", f"{name}_day"), panel.data) for name, panel in panels.items()}
    in_order = xr.Dataset(unaligned).isel(asset=np.concatenate(list(present.values())))
    divide = map_chunks_lazily if is_lazy(in_order) else map_chunks
    parts = divide(_values, in_order, tuple(map(len, present.values())))
    days, absolute, tasks = days_of(given), is_absolute(given).to_numpy(), []
    for part, (number, rows) in zip(parts, present.items(), strict=True):
        label = partial(GivenRows.of, blocks[number] >= 0, days, absolute[rows])
        tasks.append(delayed(compare, pure=False)(loaded[number], delayed(label, pure=False)(part)))
    found = dict(zip(present, compute(*tasks), strict=True))
    return [found.get(number, Differences()) for number in range(len(blocks))]


def _values(chunk: Chunk) -> dict[str, Floats]:
    return {str(name): array.to_numpy() for name, array in chunk.data.items()}


def _extended_time(old: NDArray[Any], given: NDArray[Any], changed: Ints) -> NDArray[Any]:
    """Return the `old` dates with those of the file that are `changed` or lie on the way to one."""
    old_days, days = day_numbers(old), day_numbers(given)
    on_the_way = (days > old_days[-1]) & (days < changed.max(initial=old_days[-1]))
    wanted = (np.isin(days, changed) | on_the_way) & ~np.isin(days, old_days)
    return np.sort(np.concatenate([old, given[wanted].astype(old.dtype)]))


def extended_template(
    old: xr.Dataset, given: xr.DataArray, assets: NDArray[Any], time: NDArray[Any]
) -> xr.Dataset:
    """Return the template on the new assets and dates, with the labels of any new listings."""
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
    template = with_wide_marks(template)
    for name in template.keys() & {"quality", "next_quality"}:  # a later release knows more marks
        template[name].attrs.update(flag_attrs())
    return template


def _extended_label(old: NDArray[Any], listed: xr.DataArray, name: str) -> NDArray[Any]:
    """Extend a coordinate such as the sector. A listing has what the new data say, or none."""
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


# A newer calendar, taken in so that no evening that is archived learns of it


@dataclass(frozen=True)
class _CalendarDays:
    """The days, counted from 1970, that decide what a newer calendar may change."""

    archived_to: int
    tonight: int
    """The last new date, or without one the day after the archive's last."""
    calendar_from: float
    """The newer calendar's first date. Many list only what is still to come."""

    def would_list(self, row: CalendarRow) -> bool:
        """Whether a row is still to be traded on, and the newer calendar should have it."""
        is_open = row.latest_reaction > self.archived_to
        return is_open and (row.date >= self.calendar_from or row.date > self.tonight)


def with_newer_calendar(
    updated: xr.Dataset,
    old: xr.Dataset,
    announcements: AnnouncementsLike | None,
    settings: Settings,
) -> xr.Dataset:
    """The template `updated`, with the calendar of `old` and what `announcements` change in it.

    An asset that they do not name keeps its rows. A new listing has no past to protect.
    """
    if announcements is None:
        return updated
    names = asset_names(updated).to_numpy().tolist()
    newer = checked_calendar(announcements, updated, names, settings.models)
    archived_to, last = int(days_of(old)[-1]), int(days_of(updated)[-1])
    first = min((row.date for rows in newer.values() for row in rows), default=math.inf)
    night = _CalendarDays(archived_to, max(last, archived_to + 1), first)
    texts = [
        as_text(_merged(rows_of(text), newer[name], night)) if name in newer else text
        for name, text in zip(names, _texts(old), strict=False)
    ]
    texts += [as_text(newer.get(name, ())) for name in names[len(texts) :]]
    updated = with_calendar(updated, texts)
    return updated.assign_attrs({ANNOUNCEMENTS_ATTR: how_known(updated)})


def changed_announcements(old: xr.Dataset, updated: xr.Dataset) -> int:
    """How many rows of the calendar an update adds or withdraws."""
    if CALENDAR not in updated.coords:
        return 0
    before, after = _texts(old), _texts(updated)
    before += [""] * (len(after) - len(before))
    pairs = zip(before, after, strict=True)
    return sum(len({*rows_of(new)} - {*rows_of(text)}) for text, new in pairs if new != text)


def _texts(labels: xr.Dataset) -> list[str]:
    return list(np.broadcast_to(calendars_of(labels), labels.sizes["asset"]).tolist())


def _merged(
    archived: list[CalendarRow], newer: list[CalendarRow], night: _CalendarDays
) -> Iterable[CalendarRow]:
    """Merge one asset's archived rows of the calendar with the newer ones.

    A row that is new or gone counts as known or withdrawn from tonight. A row's own `known_from`
    and `withdrawn_from` are kept, as far as they lie after the archive.
    """
    soonest = night.archived_to + 1
    standing = {row[:2]: row for row in newer if row.withdrawn_from > soonest}
    dropped = {row[:2] for row in newer} - standing.keys()
    for row in archived:
        if row.withdrawn_from <= soonest:
            yield row
        elif (same := standing.pop(row[:2], None)) is not None:
            yield row._replace(withdrawn_from=min(row.withdrawn_from, same.withdrawn_from))
        elif row[:2] in dropped:
            yield row._replace(withdrawn_from=max(soonest, row.known_from))
        elif night.would_list(row):
            until = max(night.tonight, row.known_from)
            yield row._replace(withdrawn_from=min(row.withdrawn_from, until))
        else:
            yield row
    for row in standing.values():
        known = night.tonight if row.known_from == -math.inf else max(row.known_from, soonest)
        if known < row.withdrawn_from:
            yield row._replace(known_from=known)
