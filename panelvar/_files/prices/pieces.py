"""Panels as plain arrays: building one from rows, and joining several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from panelvar._errors import InputError
from panelvar._files import limits
from panelvar._files.cells.dates import show_day
from panelvar._types import Floats

_BATCH_ROWS = 32_768


class Conflict(InputError):
    """An asset has two different values on one date."""


@dataclass
class FieldCells:
    """Values of a field other than the price, in any order, each with its asset and day."""

    field: str
    names: list[str]
    assets: Any
    """Positions in `names`."""
    days: Any
    values: Floats

    @classmethod
    def of_panel(cls, field: str, names: list[str], days: Any, values: Floats) -> "FieldCells":
        assets = np.repeat(np.arange(len(names)), len(days))
        return cls(field, names, assets, np.tile(days, len(names)), values.ravel())


@dataclass
class Piece:
    """The part of a panel that one file, sheet or group of columns holds."""

    source: str
    names: list[str]
    days: Any
    """Days since 1970, rising."""
    values: Floats
    """(asset, time)"""
    notes: list[str] = field(default_factory=list)
    """What was read, and what was chosen."""
    is_named_by_file: bool = False
    other_fields: list[FieldCells] = field(default_factory=list)


def from_wide(
    source: str, names: list[str], days: Any, values: Floats, where: Callable[[int], str]
) -> Piece:
    """Sort the dates of an (asset, row) array. `where(row)` names a row in a message."""
    steps = np.diff(days)
    if (steps > 0).all():
        return Piece(source, names, days, values)
    if (steps < 0).all():
        return Piece(source, names, days[::-1], np.ascontiguousarray(values[:, ::-1]))
    calendar, first, places = np.unique(days, return_index=True, return_inverse=True)
    panel = np.take(values, first, axis=1)
    for row in np.flatnonzero(first[places] != np.arange(len(days))).tolist():
        known, new = panel[:, places[row]], values[:, row]
        if (clash := _differ(known, new)).any():
            asset = int(clash.argmax())
            raise _conflict(where(row), names[asset], days[row], known[asset], new[asset])
        np.copyto(known, new, where=~np.isnan(new))
    return Piece(source, names, calendar, panel)


def from_long(
    source: str,
    names: list[str],
    assets: Any,
    days: Any,
    values: Floats,
    where: Callable[[int], str],
) -> Piece:
    """Put each row's value in its place. `assets` gives each row's position in `names`."""
    first = days.min()
    # A batch at a time: temporaries as long as the table cost more than the work itself.
    batches = [slice(start, start + _BATCH_ROWS) for start in range(0, len(days), _BATCH_ROWS)]
    is_used = np.zeros(days.max() - first + 1, bool)
    for batch in batches:
        is_used[days[batch] - first] = True
    calendar, columns = np.flatnonzero(is_used) + first, np.cumsum(is_used) - 1
    limits.check_cells(source, len(names), len(calendar))

    def places_of(rows: slice) -> Any:
        return columns[days[rows] - first] + assets[rows] * np.int64(len(calendar))

    panel = np.full(len(names) * len(calendar), np.nan)
    known = ~np.isnan(values)
    for batch in batches:
        rows = slice(None) if known[batch].all() else known[batch]
        panel[places_of(batch)[rows]] = values[batch][rows]
    has_repeats = np.count_nonzero(panel == panel) < np.count_nonzero(known)
    if has_repeats and (clash := known & (panel[places := places_of(slice(None))] != values)).any():
        row = int(clash.argmax())
        other = np.flatnonzero((places == places[row]) & _differ(values, values[row]))[0]
        raise _conflict(where(other), names[assets[row]], days[row], values[row], values[other])
    return Piece(source, names, calendar, panel.reshape(len(names), len(calendar)))


def joined(pieces: Sequence[Piece]) -> Piece:
    """Join by asset and date. Where pieces overlap, they must agree."""
    if len(pieces) == 1:
        return pieces[0]
    rows = {name: None for piece in pieces for name in piece.names}
    places = {name: row for row, name in enumerate(rows)}
    calendar = np.unique(np.concatenate([piece.days for piece in pieces]))
    limits.check_cells(f"{pieces[0].source} and the other files", len(places), len(calendar))
    panel = np.full((len(places), len(calendar)), np.nan)
    for piece in pieces:
        cells = np.ix_([places[name] for name in piece.names], calendar.searchsorted(piece.days))
        known = panel[cells]
        if (clash := _differ(known, piece.values)).any():
            asset, day = np.argwhere(clash)[0]
            name, date = piece.names[asset], piece.days[day]
            other = next(p for p in pieces if name in p.names and date in p.days)
            raise Conflict(
                f"{other.source} and {piece.source} give {name} different values on "
                f"{show_day(date)}: {known[asset, day]} and {piece.values[asset, day]}"
            )
        panel[cells] = np.where(np.isnan(piece.values), known, piece.values)
    others = [cells for piece in pieces for cells in piece.other_fields]
    return Piece(pieces[0].source, list(places), calendar, panel, other_fields=others)


def _differ(first: Any, second: Any) -> Any:
    return (first < second) | (first > second)


def _conflict(where: str, name: str, day: int, first: float, second: float) -> Conflict:
    return Conflict(
        f"{where}: the date {show_day(day)} is repeated, with different values for {name}: "
        f"{first} and {second}. One value per asset and day is needed"
    )
