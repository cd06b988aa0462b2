"""What an update records so that it can be undone, and `rollback`, which undoes it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.digests import input_variables, plain_attrs
from panelvar._archive.journal import (
    REPAIRS,
    ROLLBACK,
    Date,
    Entry,
    KeptRepairs,
    Origin,
    commit_table,
    date_text,
    new_entry,
    standing_updates,
)
from panelvar._archive.published import current_date, current_figures, read_edition
from panelvar._archive.reading import Archive, as_path, load_whole_archive
from panelvar._archive.tables import Records, read_table
from panelvar._errors import InputError
from panelvar._forecast.settings import Settings
from panelvar._models.protocol import Model
from panelvar._panel.changes import returns_output
from panelvar._panel.chunks import chunk_slices
from panelvar._panel.labels import day_numbers
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._series.kinds import is_absolute
from panelvar._update.book_record import (
    BookRecord,
    is_book,
    rewriting,
    with_outgoing,
    withdrawing,
)
from panelvar._update.committing import writing
from panelvar._update.extending import Extension
from panelvar._update.planning import Plan, blank_like, load_blocks
from panelvar._update.reconciling import CHANGE, on_days
from panelvar._update.repairing import relabelled
from panelvar._update.series_inputs import archived_series

Tables = dict[str, xr.Dataset | None]


def undoable(
    archive: Archive, plan: Plan, entry: Entry, new_names: Mapping[str, str], tables: Tables
) -> Records:
    """The records of an update that writes `tables`, with all that undoes it.

    New dates and new assets need only be cut off, so most nights no value has to be kept.
    """
    old, new, name = archive.template, plan.template, f"undo-{entry['commit']}"
    then, now = plain_attrs(old.attrs), plain_attrs(new.attrs)
    replaced = {key: key in archive.manifest.tables for key in tables if key != REPAIRS}
    undo = {
        "last_date": current_date(archive),
        "assets": old.sizes["asset"],
        "editions": len(archive.manifest.published),
        "days": np.setdiff1d(_days(new), _days(old)).tolist(),
        "names": {new_name: old_name for old_name, new_name in new_names.items()},
        "attrs": {
            key: then.get(key) for key in sorted({*then, *now}) if then.get(key) != now.get(key)
        },
        "types": {
            key: old[key].dtype.str if key in old.coords else None
            for key in map(str, new.coords)
            if key != "asset" and (key not in old.coords or old[key].dtype != new[key].dtype)
        },
        "tables": replaced,
    }
    kept = {f"{name}-{key}": read_table(archive, key) for key, had in replaced.items() if had}
    if (cells := _overwritten(archive, plan)).sizes["cell"]:
        kept[name] = cells
    if (labels := _relabelled_assets(old, new)).sizes["cell"]:
        kept[f"{name}-labels"] = labels
    return Records((*archive.manifest.commits, entry | {"undo": undo}), {**tables, **kept})


def _overwritten(archive: Archive, plan: Plan) -> xr.Dataset:
    """The archived values that the plan replaces, missing ones among them."""
    old, found = archive.template, []
    for extension, block in zip(plan.extensions, chunk_slices(plan.sizes), strict=True):
        for variable, changes in extension.changes.items():
            places = changes["row"] + block.start
            had = (places < old.sizes["asset"]) & np.isin(changes["day"], _days(old))
            names = np.full(had.sum(), variable)
            found.append((names, places[had], changes["day"][had], changes["old"][had]))
    columns = map(np.concatenate, zip(*found, strict=True))
    named = zip(("panel", "place", "day", "value"), columns, strict=True)
    return xr.Dataset({name: ("cell", values) for name, values in named})


def _relabelled_assets(old: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    """The labels, such as their calendars, of the archived assets for which any is changed."""
    assets, labels = old.sizes["asset"], {}
    differs = np.zeros(assets, np.bool_)
    for name, coord in old.coords.items():
        if coord.dims == ("asset",) and name != "asset":
            then, now = coord.to_numpy(), new[name].to_numpy()[:assets]
            if (changed := (then != now) & ~pd.isna(then)).any():
                labels[f"old_{name}"], differs = then, differs | changed
    columns = labels | {"place": np.arange(assets)}
    return xr.Dataset({name: ("cell", values[differs]) for name, values in columns.items()})


def rollback(
    archive: str | os.PathLike[str], to: Date | None = None, *, models: Iterable[Model] = ()
) -> pd.DataFrame:
    """Undo an archive's last update, or all since a date.

    Afterwards the archive is as it was before them, bit for bit, and so is the next update. The
    figures that they published stay on record, and `export` marks them as withdrawn. Whatever
    happens meanwhile, the archive is the old one or the new one, whole. A rollback reaches back to
    the run that made the archive, but undoes no update that release 0.1.0 made.

    Args:
        archive: The file or the folder.
        to: Undo every update that left the archive ending after this date.
        models: The archive's models that are of your own classes, as for `update`.

    Returns:
        The rows of `history` that were undone. There are none if the archive ends by `to`.

    Raises:
        InputError: There is no update to undo, or `to` lies beyond the reach.
        ArchiveError: The archive is damaged, or another process is writing it.

    Examples:
        >>> import tempfile
        >>> import panelvar as pv
        >>> returns = pv.simulate.merton(assets=2, days=300)["returns"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pv.save(pv.forecast(returns[:, :-1], ["hs250"]), folder)
        ...     _ = pv.update(folder, returns=returns)
        ...     len(rollback(folder)), pv.open_archive(folder).sizes["time"]
        (1, 299)
    """
    day = None if to is None else date_text(to)
    commits, undone = (_of_book if is_book(archive) else _of_forecast)(archive, day, models)
    table = commit_table(commits)
    return table[table["commit"].isin([entry["commit"] for entry in undone])]


def _of_book(
    archive: str | os.PathLike[str], day: str | None, models: Iterable[Model]
) -> tuple[Sequence[Entry], list[Entry]]:
    """The book is computed again from what the earlier commits gave."""
    with rewriting(as_path(archive)) as commit:
        stored = load_whole_archive(archive)
        commits, undone = stored.manifest.commits, _to_undo(stored, day)
        if undone:
            numbers = [entry["commit"] for entry in undone]
            record = BookRecord.of(stored, models, before=numbers[0])
            risk = record.result()
            commits = (*commits, new_entry(commits, ROLLBACK, risk, Origin()) | {"undid": numbers})
            records = Records(commits, withdrawing(stored, record, numbers[0]))
            commit(stored, risk, with_outgoing(stored, records))
    return commits, undone


def _of_forecast(
    archive: str | os.PathLike[str], day: str | None, models: Iterable[Model]
) -> tuple[Sequence[Entry], list[Entry]]:
    """The archive's commits afterwards, and those that were undone."""
    with writing(as_path(archive)) as commit:
        stored = load_whole_archive(archive)
        commits, undone = stored.manifest.commits, _to_undo(stored, day)
        if undone:
            plan = _plan(stored, undone)
            days, old = _days(plan.template), stored.template
            computes = any(extension.since().min() < len(days) for extension in plan.extensions)
            settings = Settings.to_continue(old, models) if computes else Settings.of(old)
            series = {k: on_days(v, _days(old), days) for k, v in archived_series(stored).items()}
            records = _records(stored, plan, undone)
            commit(stored, plan, settings, series, records)
            commits = records.commits
    return commits, undone


def reach(archive: Archive) -> str:
    """The earliest date on which a rollback can leave the archive."""
    updates = standing_updates(archive.manifest.commits)
    return str(updates[0]["undo"]["last_date"]) if updates else current_date(archive)


def _to_undo(archive: Archive, day: str | None) -> list[Entry]:
    """The oldest first."""
    updates = standing_updates(archive.manifest.commits)
    if day is None:
        if not updates:
            raise InputError(f"{archive.path} records no update that could be undone")
        return updates[-1:]
    if day.startswith("step") != reach(archive).startswith("step"):
        raise InputError(f"the archive ends on {current_date(archive)}, and {day} is not like that")
    if _in_order(day) < _in_order(reach(archive)):
        raise InputError(
            f"a rollback of {archive.path} reaches back to {reach(archive)}, and not to {day}; "
            "an earlier state needs a run of its own"
        )
    return [entry for entry in updates if _in_order(entry["last_date"]) > _in_order(day)]


def _in_order(day: str) -> tuple[int, str]:
    return len(day), day  # step 99 comes before step 100


def _plan(archive: Archive, undone: Sequence[Entry]) -> Plan:
    template = archive.template
    for entry in reversed(undone):
        template = _labels_before(archive, template, entry)
    editions, outgoing = undone[0]["undo"]["editions"], current_figures(archive)
    was_replaced = editions < len(archive.manifest.published)
    figures = read_edition(archive, editions) if was_replaced else outgoing
    days, cells = _days(template), _cells_to_restore(archive, undone)
    cells = cells[np.isin(cells["day"], days)]
    first_other = int(np.append(days != _days(archive.template)[: len(days)], True).argmax())
    sources, loaded = load_blocks(archive)
    extensions = []
    for source, block in zip(sources, archive.slices, strict=True):
        if (labels := template.isel(asset=block)).sizes["asset"]:
            own = cells[
                cells["place"].between(block.start, block.start + labels.sizes["asset"] - 1)
            ]
            changes = {n: _changes(own[own["panel"] == n], block) for n in input_variables(labels)}
            known = figures.isel(asset=block)
            values = {str(name): array.to_numpy() for name, array in known.items()}
            extensions.append(Extension(source, labels, changes, first_other, values))
    return Plan(template, extensions, loaded[: len(extensions)], [], outgoing, editions)


def _labels_before(archive: Archive, template: xr.Dataset, entry: Entry) -> xr.Dataset:
    undo, table = entry["undo"], f"undo-{entry['commit']}-labels"
    labels = xr.Dataset(coords=template.coords).isel(
        asset=slice(undo["assets"]), time=~np.isin(_days(template), undo["days"])
    )
    if table in archive.manifest.tables:
        kept = read_table(archive, table)
        for key, then in kept.drop_vars("place").items():
            coord = labels[name := str(key).removeprefix("old_")].variable
            values = coord.to_numpy().astype(np.result_type(coord.dtype, then.dtype))
            values[kept["place"].to_numpy()] = then.to_numpy()
            labels = labels.assign_coords({name: coord.copy(data=values)})
    for name, dtype in undo["types"].items():
        if dtype is None:
            labels = labels.drop_vars(name)
        else:
            labels = labels.assign_coords({name: labels[name].variable.astype(dtype)})
    attrs = {k: value for k, value in (template.attrs | undo["attrs"]).items() if value is not None}
    before = blank_like(template, relabelled(labels, undo["names"]).coords.variables, attrs)
    if is_absolute(template).any() and not is_absolute(before).any():
        before["returns"].attrs.update(returns_output(before).attrs)
    return before


def _cells_to_restore(archive: Archive, undone: Sequence[Entry]) -> pd.DataFrame:
    """The newest first, since of several values for one cell the last is taken."""
    names = [f"undo-{entry['commit']}" for entry in reversed(undone)]
    tables = [read_table(archive, n).to_dataframe() for n in names if n in archive.manifest.tables]
    return pd.concat(tables) if tables else pd.DataFrame(columns=["panel", "place", "day", "value"])


def _changes(cells: pd.DataFrame, block: slice) -> NDArray[Any]:
    changes = np.zeros(len(cells), CHANGE)
    changes["row"], changes["day"] = cells["place"] - block.start, cells["day"]
    changes["new"] = cells["value"]
    return changes


def _records(archive: Archive, plan: Plan, undone: Sequence[Entry]) -> Records:
    commits, published = archive.manifest.commits, archive.manifest.published
    tables: Tables = {}
    if REPAIRS in archive.manifest.tables:
        tables[REPAIRS] = KeptRepairs.of(archive).before(undone[0]["commit"]).table()
    labels = archive.template
    for entry in reversed(undone):
        name, undo = f"undo-{entry['commit']}", entry["undo"]
        if entry["published"]:  # with its own labels, since the archive may lose some of them
            number = undo["editions"] + 1
            figures = read_edition(archive, number) if number < len(published) else plan.outgoing
            as_named = figures.assign_coords(asset=labels["asset"].variable)
            tables[f"withdrawn-{entry['commit']}"] = as_named.drop_vars(CALENDAR, errors="ignore")
        for key, had in undo["tables"].items():
            tables[key] = read_table(archive, f"{name}-{key}") if had else None
        spent = [key for key in archive.manifest.tables if f"{key}-".startswith(f"{name}-")]
        tables |= dict.fromkeys(spent)
        labels = _labels_before(archive, labels, entry)
    entry = new_entry(commits, ROLLBACK, plan.template, Origin())
    return Records((*commits, entry | {"undid": [done["commit"] for done in undone]}), tables)


def _days(labels: xr.Dataset) -> NDArray[np.int64]:
    return day_numbers(labels["time"].to_numpy())
