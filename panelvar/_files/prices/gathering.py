"""Read every file that was named, and join them as one panel."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from panelvar._errors import InputError, some_of, warn
from panelvar._files import size_limits
from panelvar._files.cells.dates import AmbiguousDates, as_datetimes
from panelvar._files.cells.text import clean_text
from panelvar._files.containers.opening import open_grids, resplit
from panelvar._files.containers.sources import NoTable, Source, Sources
from panelvar._files.containers.workbooks import SheetGrid, sheet_grids
from panelvar._files.options import Fallback, PathLike, Request, option
from panelvar._files.packed import Packed
from panelvar._files.prices.arrays import open_array
from panelvar._files.prices.layout import bar_fields, field_rank
from panelvar._files.prices.panels import VALUES, Conflict, Panel, joined
from panelvar._files.prices.reader import Decisions, read_grid
from panelvar._files.tables.metadata import absolute_assets
from panelvar._files.vocabulary import FIELD_NAMES, field_key, fold
from panelvar._series.kinds import CHANGE_KIND, stated_kinds


class Gathered(NamedTuple):
    """The values of some files, as they are written there.

    Attributes:
        panel: The prices or returns over (asset, time).
        other_fields: The fields of bars, on the same labels, as `bar_fields` names them.
        name: The files, for messages.
        notes: How they were read.
    """

    panel: xr.DataArray
    other_fields: dict[str, xr.DataArray]
    name: str
    notes: str


class _File(NamedTuple):
    """One file's tables as a panel, or its arrays, which stay lazy."""

    name: str
    content: Panel | xr.Dataset
    notes: list[str]
    date_orders: Sequence[str] = ()


class _Attempt(NamedTuple):
    """What came of reading all the files once."""

    files: list[_File]
    empty: list[NoTable]
    ambiguous: list[AmbiguousDates]


def gather(paths: PathLike | Iterable[PathLike], request: Request) -> Gathered:
    """Read the files. Among several, one that holds no table is left out with a warning."""
    with Sources(paths) as sources:
        attempt = _read_all(sources, request)
        if ambiguous := attempt.ambiguous:
            order = Fallback(_order_of_the_others(attempt))
            attempt = _read_all(sources, request.with_options({"date_order": order}))
    files, empty = attempt.files, attempt.empty
    if not files:
        raise empty[0] if empty else NoTable(f"{some_of(sources.paths)} holds no table")
    if empty:
        warn(f"left out {len(empty):,} of {len(empty) + len(files):,} files: {some_of(empty, 3)}")
    counts = Counter(note for file in files for note in dict.fromkeys(file.notes))
    if ambiguous:
        counts["ambiguous dates read as in the other files"] = len(ambiguous)
    notes = [
        note if count == len(files) else f"{note} in {count:,} of them"
        for note, count in counts.most_common(12)
    ]
    if sources.passed_over:
        notes.append(some_of(sources.passed_over, 3))
    names = [file.name for file in files]
    name = names[0] if len(names) == 1 else f"{len(names):,} files ({some_of(names, 2)})"
    return Gathered(*_as_one(files, request.packs), name, "; ".join(notes))


def _read_all(sources: Sources, request: Request) -> _Attempt:
    attempt = _Attempt([], [], [])
    for source in sources:
        try:
            if source.format in ("netcdf", "zarr"):
                attempt.files.append(_read_arrays(source, request))
            else:
                attempt.files.append(_read_tables(source, request))
        except NoTable as error:
            attempt.empty.append(error.with_traceback(None))
        except AmbiguousDates as error:
            attempt.ambiguous.append(error.with_traceback(None))
    return attempt


def _order_of_the_others(attempt: _Attempt) -> str:
    """Return the one order of day and month that the other files show, or refuse.

    A file of a few days cannot show its own.
    """
    orders = {order for file in attempt.files for order in file.date_orders}
    if len(orders) != 1:
        raise attempt.ambiguous[0]
    return orders.pop()


def _read_arrays(source: Source, request: Request) -> _File:
    if request.options.get("keep_where") or request.options.get("table_number", 1) != 1:
        raise InputError(f"{source.name} holds arrays, with no rows or tables to choose")
    stored, notes = open_array(source, request)
    if request.percent:
        absolute = absolute_assets(stored[VALUES], request)
        stored = stored / xr.DataArray(np.where(absolute, 1, 100), dims="asset")
    return _File(source.name, stored, notes)


def _read_tables(source: Source, request: Request) -> _File:
    if source.format == "workbook":
        file = _read_workbook(source, request)
    else:
        panel, decisions = read_grid(open_grids(source, request.options)[0], request)
        file = _File(source.name, panel, decisions.notes, decisions.date_orders)
    if file.content.fields[VALUES].is_empty:
        notes = "; ".join(dict.fromkeys(file.notes))
        raise NoTable(
            f"{source.name} has dates, but no {request.what} ({notes}). "
            f"Another column can be chosen with {option('value_column')}"
        )
    return file


def _read_workbook(source: Source, request: Request) -> _File:
    """Read a workbook, whose sheets may hold an asset each, a field each, or notes."""
    sheets = sheet_grids(source, request.options)
    ranks = {s: rank for s in sheets if (rank := field_rank(s.sheet, request)) is not None}
    best = min(ranks, key=ranks.__getitem__, default=None)
    of_fields = [s for s in sheets if field_key(s.sheet) in FIELD_NAMES and not s.sheet.isupper()]
    tables: dict[SheetGrid, tuple[Panel, Decisions]] = {}
    errors = []
    for sheet in sheets:
        if best is None or sheet is best or sheet not in of_fields:
            try:
                tables[sheet] = _read_sheet(sheet, request)
            except NoTable as error:
                errors.append(error)
    if not tables:
        raise errors[0] if errors else NoTable(f"{source.name} has no visible sheet")
    panels, notes, orders = [], [], []
    for sheet, (panel, decisions) in tables.items():
        if decisions.is_named_after_file and len(tables) > 1:
            panel.names = [clean_text(sheet.sheet)]
        panels.append(panel)
        notes += decisions.notes
        orders += decisions.date_orders
    bars = bar_fields({s: s.sheet for s in of_fields}, best.sheet, request) if best else {}
    for sheet, field in bars.items():
        try:
            panel, _ = _read_sheet(sheet, replace(request, bars=False))
            panels.append(replace(panel, fields={field: panel.fields[VALUES]}))
        except InputError as error:
            warn(f"the sheet {sheet.sheet!r} is left out: {error}")
    try:
        whole = joined(panels)
    except Conflict as conflict:
        raise Conflict(f"{conflict}. Choose one sheet with {option('sheet')}") from None
    if unread := [repr(s.sheet) for s in sheets if s not in tables and s not in bars and s.row(0)]:
        notes.append(f"passed over the sheets {some_of(unread)}")
    return _File(source.name, whole, notes, orders)


def _read_sheet(sheet: SheetGrid, request: Request) -> tuple[Panel, Decisions]:
    if request.is_absolute(clean_text(sheet.sheet)):  # its one asset is named after it later
        request = request.with_absolute([clean_text(sheet.stem)])
    return read_grid(resplit(sheet, request.options), request)


def _as_one(files: list[_File], packs: bool) -> tuple[xr.DataArray, dict[str, xr.DataArray]]:
    """Join the files. Arrays stay lazy if there is no table among them, and no asset is in two."""
    panels = [file.content for file in files if isinstance(file.content, Panel)]
    arrays = {file.name: file.content for file in files if isinstance(file.content, xr.Dataset)}
    assets = [name for stored in arrays.values() for name in stored.indexes["asset"]]
    if not panels and len(set(assets)) == len(assets):
        stored = list(arrays.values())
        whole = stored[0] if len(stored) == 1 else _concatenated(stored)
    else:
        panel = joined(panels + [_loaded(name, stored) for name, stored in arrays.items()])
        _warn_of_respelled_names(panel.names, panel.fields[VALUES])
        coords = {"asset": np.array(panel.names), "time": as_datetimes(panel.days)}
        is_large = len(panel.names) * len(panel.days) > size_limits.MAX_DENSE_CELLS
        array = Packed.lazy if packs and is_large else Packed.dense
        fields = {f: (("asset", "time"), array(panel.fields.pop(f))) for f in list(panel.fields)}
        whole = xr.Dataset(fields, coords)
    return whole[VALUES], {str(name): whole[name] for name in whole.data_vars if name != VALUES}


def _loaded(name: str, stored: xr.Dataset) -> Panel:
    size_limits.check_cells(name, *stored[VALUES].shape)
    days = stored["time"].to_numpy().astype("M8[D]").astype(np.int64)
    fields = {str(field): Packed.whole(stored[field].to_numpy()) for field in stored.data_vars}
    return Panel(name, list(stored.indexes["asset"]), days, fields)


def _concatenated(stored: list[xr.Dataset]) -> xr.Dataset:
    # A kind of change must not be lost because another file states none.
    if any(CHANGE_KIND in array.coords for array in stored):
        stored = [a.assign_coords({CHANGE_KIND: stated_kinds(a).variable}) for a in stored]
    common = set.intersection(*(set(array.coords) for array in stored))
    fields = {name for array in stored for name in array.data_vars}
    stored = [
        array.drop_vars(set(array.coords) - common).assign(
            {name: xr.full_like(array[VALUES].variable, np.nan) for name in fields - set(array)}
        )
        for array in stored
    ]
    return xr.concat(stored, "asset", join="outer", coords="minimal").sortby("time")


def _warn_of_respelled_names(names: list[str], values: Packed) -> None:
    """Warn of two names that differ only in spelling, and never share a date."""
    first: dict[str, int] = {}
    twins = []
    for row, name in enumerate(names):
        other = first.setdefault(fold(name), row)
        if other != row and np.isnan(sum(values[n : n + 1].dense() for n in (row, other))).all():
            twins.append(f"{names[other]!r} and {name!r}")
    if twins:
        warn(f"these are read as two assets, but may be one: {some_of(twins)}")
