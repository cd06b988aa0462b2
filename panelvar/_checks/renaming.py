"""Let an asset's history follow its new name."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, some_of, warn
from panelvar._files.options import Dialect, as_fallbacks
from panelvar._files.tables.announcements import AnnouncementsLike, read_calendar
from panelvar._files.tables.events import Repair
from panelvar._panel.labels import day_numbers
from panelvar._panel.provenance import occasion_of
from panelvar._series.announcement_calendar import as_table
from panelvar._types import Bools, Floats


def renames_until(
    repairs: Iterable[Repair], day: int, applied: Iterable[Repair] = (), assets: Iterable[str] = ()
) -> list[Repair]:
    """Return the renames that have taken effect by a day, the earliest first.

    The early dates of a renamed panel have later names. So a later rename counts too if it was
    `applied`, or if `assets` have its new name in place of the old.
    """
    renames = sorted((r for r in repairs if r.action == "rename"), key=lambda r: r.first)
    occasions, names, due = set(map(occasion_of, applied)), set(assets), []
    for rename in reversed(renames):
        is_ahead = rename.new_name in names and rename.asset not in names
        if rename.first <= day or is_ahead or occasion_of(rename) in occasions:
            due.append(rename)
        if is_ahead:
            names.add(rename.asset)
    return due[::-1]


def not_yet_applied(renames: Iterable[Repair], applied: Iterable[Repair]) -> list[Repair]:
    """Return the renames that are not among those `applied`.

    A rename that was applied twice could take the history of an asset that reuses the old name.
    """
    occasions = set(map(occasion_of, applied))
    return [rename for rename in renames if occasion_of(rename) not in occasions]


def under_new_names(
    repairs: Iterable[Repair], renames: Sequence[Repair], assets: Iterable[str]
) -> list[Repair]:
    """Return the repairs other than renames, under their assets' new names.

    One that is dated after a rename stays with the old name, if one of `assets` has it.
    """
    by_name, in_use = defaultdict(list), set(assets)
    for repair in repairs:
        if repair.action != "rename":
            by_name[repair.asset].append(repair)
    for rename in renames:
        for repair in by_name.pop(rename.asset, []):
            stays = repair.first > rename.first and rename.asset in in_use
            name = rename.asset if stays else rename.new_name
            by_name[name].append(repair._replace(asset=name))
    # An event that is listed under both names happened once.
    return [r for own in by_name.values() for r in (dict.fromkeys(own) if renames else own)]


def named_as_in(earlier: Sequence[Repair], later: Sequence[Repair]) -> list[Repair]:
    """Give a later account of an event the name under which the `earlier` repairs have it.

    Vendors list an asset's past under its latest name. An event after a rename is left alone if it
    has the old name, which may be another company's by then.
    """
    renames = sorted((r for r in (*earlier, *later) if r.action == "rename"), key=lambda r: r.first)
    if not renames:
        return list(later)

    def event_of(repair: Repair) -> tuple[str, str, int]:
        name, kind, day = occasion_of(repair)
        for rename in renames:
            if name == rename.asset and day <= rename.first and kind != "rename":
                name = rename.new_name
        return name, kind, day

    names = {event_of(repair): repair.asset for repair in earlier}
    return [repair._replace(asset=names.get(event_of(repair), repair.asset)) for repair in later]


def following_renames(
    announcements: AnnouncementsLike | None,
    renames: Sequence[Repair],
    assets: Iterable[str],
    dialect: Dialect,
) -> AnnouncementsLike | None:
    """Return the announcements under their assets' new names, in the market of the prices.

    One that is dated after a rename stays with the old name, if one of `assets` has it. `dialect`
    is that of the prices.
    """
    if announcements is None or not (renames or dialect):
        return announcements
    calendar, in_use = read_calendar(announcements, as_fallbacks(dialect)), set(assets)
    for rename in renames:
        for row in calendar.pop(rename.asset, []):
            stays = row.date > rename.first and rename.asset in in_use
            name = rename.asset if stays else rename.new_name
            calendar[name] = [*calendar.get(name, ()), row]
    return as_table(calendar)


def renamed(
    fields: Mapping[str, xr.DataArray], renames: Sequence[Repair]
) -> dict[str, xr.DataArray]:
    """Join each old name's days to the new name's, in `price` and in the panels on its labels.

    The asset takes the old name's place. Its coordinates, such as the sector, are the new name's,
    or the old name's where those are empty.
    """
    price = fields["price"]
    if not renames or "asset" not in price.dims:
        return dict(fields)
    names = price["asset"].to_numpy().astype(str)
    if not np.isin(names, [rename.asset for rename in renames]).any():
        return dict(fields)
    involved = np.isin(names, [name for r in renames for name in (r.asset, r.new_name)])
    order = ["price", *(name for name in fields if name != "price")]
    values = np.stack([fields[name].isel(asset=involved).to_numpy() for name in order], axis=-2)
    rows = dict(zip(names[involved].tolist(), values, strict=True))
    origins = {name: [index] for index, name in enumerate(names.tolist())}
    days = day_numbers(price["time"].to_numpy())
    if replaced := [r.new_name for r in renames if _rename(rows, origins, r, days < r.first)]:
        warn(f"before it was renamed, the old name's prices replace those of {some_of(replaced)}")
    labels = _labels_like(list(rows), price)
    sources = np.array([origins[name][0] for name in rows])
    joined, result = np.stack(list(rows.values())), {}
    arrangement = np.argsort(np.append(np.flatnonzero(~involved), sources), kind="stable")
    for number, name in enumerate(order):
        field = fields[name]
        coords = _last_stated(field, [origins[asset] for asset in rows]) | {"asset": labels}
        changed = field.isel(asset=sources).copy(data=joined[:, number]).assign_coords(coords)
        whole = xr.concat([field.isel(asset=~involved), changed], "asset").isel(asset=arrangement)
        result[name] = whole.assign_coords(asset=_labels_like(whole["asset"].to_numpy(), price))
    return result


def _rename(
    rows: dict[str, Floats], origins: dict[str, list[int]], rename: Repair, before: Bools
) -> bool:
    """Apply one rename to `rows`, which holds each asset's values over (field, day).

    `origins` has the indices in the panel that each asset was joined from, the oldest name first.
    Returns whether the new name had other prices before the rename, which are lost.
    """
    if rename.asset not in rows:
        return False
    old, new = rows[rename.asset], rows.get(rename.new_name)
    quoted = ~np.isnan(old[0])
    is_empty_column = new is not None and not quoted.any()  # as a wide file keeps for an old name
    if not (is_empty_column or (quoted & before).any()):  # by now the name is another asset's
        return False
    del rows[rename.asset]
    if new is None:
        rows[rename.new_name], origins[rename.new_name] = old, origins[rename.asset]
        return False
    origins[rename.new_name] = origins[rename.asset] + origins[rename.new_name]
    has_new = ~np.isnan(new[0])
    differs = quoted & has_new & (old[0] != new[0])
    is_reused = (differs & ~before).any()
    if is_reused:
        rows[rename.asset] = np.where(before, np.nan, old)
    is_lost = bool((differs & before).any())
    from_old = (before & (quoted | is_lost)) | (~before & ~has_new & (not is_reused))
    rows[rename.new_name] = np.where(from_old, old, new)
    return is_lost


def _last_stated(panel: xr.DataArray, origins: list[list[int]]) -> dict[Hashable, object]:
    """Take each coordinate over asset from the last of an asset's `origins` that has a value."""
    coords: dict[Hashable, object] = {}
    for name, coord in panel.coords.items():
        if coord.dims == ("asset",):
            is_empty = pd.isna(coord.to_numpy()) | (coord.to_numpy().astype(str) == "")
            stated = ([index for index in own if not is_empty[index]] or own for own in origins)
            coords[name] = coord.variable[[indices[-1] for indices in stated]]
    return coords


def _labels_like(names: Iterable[object], panel: xr.DataArray) -> np.ndarray:
    labels = np.array([str(name) for name in names])
    if panel["asset"].dtype.kind not in "iu":
        return labels
    if odd := [name for name in labels if not name.removeprefix("-").isdecimal()]:
        raise InputError(f"the assets have numbers, and these new names do not: {some_of(odd)}")
    return labels.astype(np.int64)
