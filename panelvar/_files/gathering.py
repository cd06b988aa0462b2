"""Read every file that was named, and join them as one panel."""

import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from panelvar._errors import DataWarning, some_of
from panelvar._files import limits
from panelvar._files.arrays import open_array
from panelvar._files.dates import ORDER_NAMES, AmbiguousDates
from panelvar._files.extracting import read_grid
from panelvar._files.grid import clean_text
from panelvar._files.layout import field_rank
from panelvar._files.options import DATE_ORDERS, PathLike, Request, option
from panelvar._files.pieces import Conflict, Piece, joined
from panelvar._files.sources import NoTable, Source, checked_paths, find_sources
from panelvar._files.table import open_grids, resplit
from panelvar._files.vocabulary import FIELD_NAMES, field_key, fold
from panelvar._files.workbooks import SheetGrid, sheet_grids


@dataclass
class _FilesRead:
    pieces: list[Piece] = field(default_factory=list)
    arrays: dict[str, xr.DataArray] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    notes: Counter[str] = field(default_factory=Counter)
    passed_over: list[str] = field(default_factory=list)
    empty: list[NoTable] = field(default_factory=list)
    ambiguous: list[AmbiguousDates] = field(default_factory=list)


def gather(paths: PathLike | Iterable[PathLike], request: Request) -> tuple[xr.DataArray, str, str]:
    """The (asset, time) panel, a name for its files, and notes on how they were read."""
    paths = checked_paths(paths)
    got = _read_all(paths, request)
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
    return _as_one(got.pieces, got.arrays), name, "; ".join(notes)


def _read_all(paths: Iterable[PathLike], request: Request) -> _FilesRead:
    got = _FilesRead()
    for source in find_sources(paths, got.passed_over):
        try:
            if source.format in ("netcdf", "zarr"):
                array, notes = open_array(source, request)
                got.arrays[source.name] = array / 100 if request.percent else array
            else:
                got.pieces.append(_read_table(source, request))
                notes = got.pieces[-1].notes
        except NoTable as error:
            got.empty.append(error.with_traceback(None))
        except AmbiguousDates as error:
            got.ambiguous.append(error.with_traceback(None))
        else:
            got.names.append(source.name)
            got.notes.update(notes)
    return got


def _read_as_the_others(
    paths: Iterable[PathLike], request: Request, first: _FilesRead
) -> _FilesRead:
    """A file of a few days cannot show its order of day and month, but its fellows may."""
    orders = [order for order in DATE_ORDERS if f"dates {ORDER_NAMES[order]}" in first.notes]
    if len(orders) != 1:
        raise first.ambiguous[0]
    dialect = replace(request.dialect, date_order=orders[0], is_fallback=True)
    got = _read_all(paths, replace(request, dialect=dialect))
    got.notes["ambiguous dates read as in the other files"] = len(first.ambiguous)
    return got


def _read_table(source: Source, request: Request) -> Piece:
    if source.format == "workbook":
        piece = _read_workbook(sheet_grids(source, request.dialect), source, request)
    else:
        piece = read_grid(open_grids(source, request.dialect)[0], request)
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
                pieces[sheet.sheet] = read_grid(resplit(sheet, request.dialect), request)
            except NoTable as error:
                errors.append(error)
    if not pieces:
        raise errors[0] if errors else NoTable(f"{source.name} has no visible sheet")
    for name, piece in pieces.items():
        if piece.is_named_by_file and len(pieces) > 1:
            piece.names = [clean_text(name)]
    try:
        whole = joined(list(pieces.values()))
    except Conflict as conflict:
        raise Conflict(f"{conflict}. Choose one sheet with {option('sheet')}") from None
    whole.notes = list(dict.fromkeys(note for piece in pieces.values() for note in piece.notes))
    if unused := [repr(s.sheet) for s in sheets if s.sheet not in pieces and s.row(0)]:
        whole.notes.append(f"passed over the sheets {some_of(unused)}")
    return whole


def _as_one(pieces: list[Piece], arrays: dict[str, xr.DataArray]) -> xr.DataArray:
    stored = list(arrays.values())
    assets = [name for array in stored for name in array.indexes["asset"]]
    if stored and not pieces and len(set(assets)) == len(assets):
        if len(stored) == 1:
            return stored[0]
        common = set.intersection(*(set(array.coords) for array in stored))
        stored = [array.drop_vars(set(array.coords) - common) for array in stored]
        return xr.concat(stored, "asset", join="outer", coords="minimal").sortby("time")
    for name, array in arrays.items():
        limits.check_cells(name, *array.shape)
        days = array["time"].to_numpy().astype("M8[D]").astype(np.int64)
        pieces.append(Piece(name, list(array.indexes["asset"]), days, array.to_numpy()))
    whole = joined(pieces)
    _warn_of_respelled_names(whole)
    time = whole.days.astype("M8[D]").astype("M8[ns]")
    return xr.DataArray(
        whole.values, {"asset": np.array(whole.names), "time": time}, ("asset", "time")
    )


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
