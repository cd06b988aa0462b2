"""Read every file that was named, and join them as one panel."""

import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._files import limits
from panelvar._files.cells.dates import ORDER_NAMES, AmbiguousDates
from panelvar._files.containers.decoding import naming_encodings
from panelvar._files.containers.grid import clean_text
from panelvar._files.containers.sources import NoTable, Source, checked_paths, find_sources
from panelvar._files.containers.workbooks import SheetGrid, sheet_grids
from panelvar._files.options import DATE_ORDERS, Fallback, PathLike, Request, option
from panelvar._files.prices.arrays import VALUES, open_array
from panelvar._files.prices.bars import bar_fields, placed, warn
from panelvar._files.prices.extracting import read_grid
from panelvar._files.prices.layout import field_rank
from panelvar._files.prices.pieces import Conflict, FieldCells, Piece, joined
from panelvar._files.tables.metadata import CHANGE_KIND, absolute_assets, stated_kinds
from panelvar._files.tables.table import open_grids, resplit
from panelvar._files.vocabulary import FIELD_NAMES, field_key, fold


@dataclass
class _FilesRead:
    pieces: list[Piece] = field(default_factory=list)
    arrays: dict[str, xr.Dataset] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    notes: Counter[str] = field(default_factory=Counter)
    passed_over: list[str] = field(default_factory=list)
    empty: list[NoTable] = field(default_factory=list)
    ambiguous: list[AmbiguousDates] = field(default_factory=list)


class Gathered(NamedTuple):
    panel: xr.DataArray
    other_fields: dict[str, xr.DataArray]
    name: str
    """Of the files, for messages."""
    notes: str
    """How they were read."""


def gather(paths: PathLike | Iterable[PathLike], request: Request) -> Gathered:
    paths = checked_paths(paths)
    with naming_encodings() as guesses:
        got = _read_all(paths, request, guesses)
        if got.ambiguous:
            got = _read_as_the_others(paths, request, got)
    names = got.names
    if not names:
        raise got.empty[0] if got.empty else NoTable(f"{some_of(paths)} holds no table")
    if got.empty:
        message = f"left out {len(got.empty):,} of {len(got.empty) + len(names):,} files: "
        warnings.warn(message + some_of(got.empty, 3), DataWarning, stacklevel=3)
    notes = [
        n if c == len(names) else f"{n} in {c:,} of them" for n, c in got.notes.most_common(12)
    ]
    notes += [some_of(got.passed_over, 3)] if got.passed_over else []
    name = names[0] if len(names) == 1 else f"{len(names):,} files ({some_of(names, 2)})"
    return Gathered(*_as_one(got.pieces, got.arrays), name, "; ".join(notes))


def _read_all(paths: Iterable[PathLike], request: Request, guesses: dict[str, str]) -> _FilesRead:
    got = _FilesRead()
    for source in find_sources(paths, got.passed_over):
        try:
            if source.format in ("netcdf", "zarr"):
                if request.options.get("keep_where") or request.options.get("table_number") not in (
                    None,
                    1,
                ):
                    raise InputError(
                        f"{source.name} holds arrays, with no rows or tables to choose"
                    )
                array, notes = open_array(source, request)
                got.arrays[source.name] = (
                    _from_percent(array, request) if request.percent else array
                )
            else:
                got.pieces.append(_read_table(source, request, guesses))
                notes = got.pieces[-1].notes
        except NoTable as error:
            got.empty.append(error.with_traceback(None))
        except AmbiguousDates as error:
            got.ambiguous.append(error.with_traceback(None))
        else:
            got.names.append(source.name)
            got.notes.update(notes)
    return got


def _from_percent(stored: xr.Dataset, request: Request) -> xr.Dataset:
    absolute = absolute_assets(stored[VALUES], request)
    return stored / xr.DataArray(np.where(absolute, 1, 100), dims="asset")


def _read_as_the_others(
    paths: Iterable[PathLike], request: Request, first: _FilesRead
) -> _FilesRead:
    """A file of a few days cannot show its order of day and month, but its fellows may."""
    orders = [order for order in DATE_ORDERS if f"dates {ORDER_NAMES[order]}" in first.notes]
    if len(orders) != 1:
        raise first.ambiguous[0]
    got = _read_all(paths, request.with_options({"date_order": Fallback(orders[0])}), {})
    got.notes["ambiguous dates read as in the other files"] = len(first.ambiguous)
    return got


def _read_table(source: Source, request: Request, guesses: dict[str, str]) -> Piece:
    if source.format == "workbook":
        piece = _read_workbook(sheet_grids(source, request.options), source, request)
    else:
        piece = read_grid(open_grids(source, request.options, guesses)[0], request)
    if np.isnan(piece.values[:1]).all() and np.isnan(piece.values).all():
        raise NoTable(
            f"{source.name} has dates, but no {request.what} ({'; '.join(piece.notes)}). "
            f"Another column can be chosen with {option('value_column')}"
        )
    return piece


def _read_workbook(sheets: list[SheetGrid], source: Source, request: Request) -> Piece:
    """Sheets may hold an asset each, a field each, or notes."""
    ranks = {s: rank for s in sheets if (rank := field_rank(s.sheet, request)) is not None}
    best = min(ranks, key=ranks.__getitem__, default=None)
    fields = [s for s in sheets if field_key(s.sheet) in FIELD_NAMES and not s.sheet.isupper()]
    pieces: dict[str, Piece] = {}
    errors = []
    for sheet in sheets:
        if best is None or sheet is best or sheet not in fields:
            try:
                pieces[sheet.sheet] = _read_sheet(sheet, request)
            except NoTable as error:
                errors.append(error)
    if not pieces:
        raise errors[0] if errors else NoTable(f"{source.name} has no visible sheet")
    for name, piece in pieces.items():
        if piece.is_named_by_file and len(pieces) > 1:
            piece.names = [clean_text(name)]
            piece.other_fields = [replace(c, names=piece.names) for c in piece.other_fields]
    try:
        whole = joined(list(pieces.values()))
    except Conflict as conflict:
        raise Conflict(f"{conflict}. Choose one sheet with {option('sheet')}") from None
    whole.notes = list(dict.fromkeys(note for piece in pieces.values() for note in piece.notes))
    others = (
        bar_fields({s: s.sheet for s in sheets if s in fields}, best.sheet, request) if best else {}
    )
    for sheet, name in others.items():
        try:
            other = _read_sheet(sheet, replace(request, bars=False))
            whole.other_fields += [FieldCells.of_panel(name, other.names, other.days, other.values)]
        except InputError as error:
            warn(f"the sheet {sheet.sheet!r} is left out: {error}")
    if unused := [
        repr(s.sheet) for s in sheets if s.sheet not in pieces and s not in others and s.row(0)
    ]:
        whole.notes.append(f"passed over the sheets {some_of(unused)}")
    return whole


def _read_sheet(sheet: SheetGrid, request: Request) -> Piece:
    if request.is_absolute(clean_text(sheet.sheet)):  # its one asset is named after it later
        request = request.with_absolute([clean_text(sheet.stem)])
    return read_grid(resplit(sheet, request.options), request)


def _as_one(
    pieces: list[Piece], arrays: dict[str, xr.Dataset]
) -> tuple[xr.DataArray, dict[str, xr.DataArray]]:
    stored = list(arrays.values())
    assets = [name for array in stored for name in array.indexes["asset"]]
    if stored and not pieces and len(set(assets)) == len(assets):
        lazy = stored[0] if len(stored) == 1 else _concatenated(stored)
        return lazy[VALUES], {str(name): lazy[name] for name in lazy.data_vars if name != VALUES}
    for source, array in arrays.items():
        limits.check_cells(source, *array[VALUES].shape)
        names = list(array.indexes["asset"])
        days = array["time"].to_numpy().astype("M8[D]").astype(np.int64)
        values = {str(name): array[name].to_numpy() for name in array.data_vars}
        pieces.append(Piece(source, names, days, values.pop(VALUES)))
        pieces[-1].other_fields = [
            FieldCells.of_panel(f, names, days, v) for f, v in values.items()
        ]
    whole = joined(pieces)
    _warn_of_respelled_names(whole)
    time = whole.days.astype("M8[D]").astype("M8[ns]")
    coords = {"asset": np.array(whole.names), "time": time}
    panel = xr.DataArray(whole.values, coords, ("asset", "time"))
    return panel, placed(whole.other_fields, panel) if whole.other_fields else {}


def _concatenated(stored: list[xr.Dataset]) -> xr.Dataset:
    # A kind of change must not be lost because another file states none.
    if any(CHANGE_KIND in array.coords for array in stored):
        stored = [a.assign_coords({CHANGE_KIND: ("asset", stated_kinds(a))}) for a in stored]
    common = set.intersection(*(set(array.coords) for array in stored))
    fields = {name for array in stored for name in array.data_vars}
    stored = [
        array.drop_vars(set(array.coords) - common).assign(
            {name: xr.full_like(array[VALUES].variable, np.nan) for name in fields - set(array)}
        )
        for array in stored
    ]
    return xr.concat(stored, "asset", join="outer", coords="minimal").sortby("time")


def _warn_of_respelled_names(panel: Piece) -> None:
    """A name typed in another way cuts an asset in two, which then never share a date."""
    first: dict[str, int] = {}
    twins = []
    for row, name in enumerate(panel.names):
        other = first.setdefault(fold(name), row)
        if other != row and np.isnan(panel.values[row] + panel.values[other]).all():
            twins.append(f"{panel.names[other]!r} and {name!r}")
    if twins:
        message = f"these are read as two assets, but may be one: {some_of(twins)}"
        warnings.warn(message, DataWarning, stacklevel=4)
