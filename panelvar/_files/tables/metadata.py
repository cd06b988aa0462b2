"""A table of facts about assets, such as their sectors, as coordinates."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of, warn
from panelvar._files.finder import Table
from panelvar._files.options import Dialect, PathLike, Request
from panelvar._files.tables.table import read_table
from panelvar._files.vocabulary import ASSET_NAMES, fold
from panelvar._series.kinds import ABSOLUTE, CHANGE_KIND, KINDS, is_absolute, stated_kinds
from panelvar._types import Bools

# Results have dimensions and variables of these names.
_TAKEN = re.compile(
    r"asset|time|model|level|portfolio|test|prices|returns|sigma|jump|pit|hits?|status|quality"
    r"|as_of|observations|rank|path|(next_|jump_).*|value_at_risk|expected_shortfall"
    r"|announcement_calendar|hypothetical_returns"
)


def read_metadata(path: PathLike, dialect: Dialect) -> Table:
    return read_table(
        path, dialect, expect=("sector", "industry", "country", "currency", CHANGE_KIND)
    )


def names_declared_absolute(table: Table) -> set[str]:
    """Return every cell of the rows whose `change_kind` is absolute.

    Which column names the assets is known only once the prices are read.
    """
    names: set[str] = set()
    for column, header in enumerate(table.names):
        if _coordinate_name(header) == CHANGE_KIND:
            rows = _kinds(table, column) == ABSOLUTE.name
            names.update(n for c in range(len(table.names)) for n in table.text(c)[rows].tolist())
    return names


def absolute_assets(panel: xr.DataArray, request: Request) -> Bools:
    """Return which assets the request or the panel itself declares absolute."""
    asked = np.array([request.is_absolute(name) for name in panel.indexes["asset"]])
    if CHANGE_KIND not in panel.coords:
        return asked
    return np.asarray(asked | is_absolute(panel).to_numpy())


def with_absolute(panel: xr.DataArray, request: Request) -> xr.DataArray:
    """State the kind of the assets that the request names, and leave the others as they are."""
    absolute = absolute_assets(panel, request)
    if not absolute.any():
        return panel
    kinds = np.where(absolute, ABSOLUTE.name, stated_kinds(panel))
    return panel.assign_coords({CHANGE_KIND: ("asset", kinds)})


def with_metadata(panel: xr.DataArray, table: Table) -> xr.DataArray:
    """Add each column as a coordinate over `asset`, named in lower case with underscores."""
    assets = pd.Index(panel["asset"].to_numpy())
    # Of ticker, name and ISIN, the one that the prices go by.
    matches = [assets.isin(table.text(column)).sum() for column in range(len(table.names))]
    by = int(np.argmax(matches))
    if not matches[by]:
        theirs = table.text(table.find(*ASSET_NAMES) or 0)
        raise InputError(
            f"{table.source} names none of the assets: it has "
            f"{some_of(list(theirs), 3) or 'no rows'}, "
            f"and the prices have {some_of(list(assets), 3)}"
        )
    names = table.text(by)
    coords: dict[str, Any] = {}
    for column, header in enumerate(table.names):
        if column != by and (name := _coordinate_name(header)):
            if name in coords:
                raise InputError(f"{table.source} has more than one column like {header!r}")
            coords[name] = ("asset", _aligned(table, column, names, assets))
    if CHANGE_KIND in coords:
        kinds = coords[CHANGE_KIND][1]
        coords[CHANGE_KIND] = ("asset", np.where(kinds == "", stated_kinds(panel), kinds))
    if absent := list(assets[~assets.isin(names)]):
        warn(f"{table.source} has no row for {some_of(absent)}")
    return panel.assign_coords(coords)


def _coordinate_name(header: str) -> str:
    name = re.sub(r"\W+", "_", header.casefold()).strip("_")
    return f"asset_{name}" if _TAKEN.fullmatch(name) else name


def _aligned(table: Table, column: int, names: NDArray[np.str_], assets: pd.Index) -> NDArray[Any]:
    """Return a column's cell for each of the `assets`. `names` has each row's asset."""
    rows = pd.DataFrame({"asset": names, "cell": _cells(table, column)})
    rows = rows[rows["asset"].isin(assets)].drop_duplicates()
    if (again := rows["asset"].duplicated()).any():
        row = int(rows.index[again][0])
        raise InputError(
            f"{table.where(row)} gives {names[row]} a second, different {table.names[column]!r}"
        )
    spellings = rows["cell"].drop_duplicates().astype(str)
    if (
        rows["cell"].dtype.kind != "f"
        and (alike := spellings.map(fold).duplicated(keep=False)).any()
    ):
        twins = some_of([repr(name) for name in spellings[alike]])
        warn(f"{table.source}: {twins} count as different values of {table.names[column]!r}")
    cells = rows.set_index("asset")["cell"].reindex(assets)
    return cells.to_numpy() if cells.dtype.kind == "f" else cells.fillna("").to_numpy().astype(str)


def _cells(table: Table, column: int) -> NDArray[Any]:
    """Return a column as numbers if it holds nothing else, or else as text.

    A code such as 0005 is text, and so is NA alone.
    """
    if _coordinate_name(table.names[column]) == CHANGE_KIND:
        return _kinds(table, column)
    text = table.text(column)
    if any(re.fullmatch(r"0\d+", cell) for cell in text):
        return text
    try:
        numbers = table.numbers(column)
    except InputError:
        return text
    return text if np.isnan(numbers).all() else numbers


def _kinds(table: Table, column: int) -> NDArray[np.str_]:
    kinds = np.asarray(np.strings.lower(table.text(column)))
    for row in np.flatnonzero(~np.isin(kinds, ["", *KINDS]))[:1].tolist():
        raise InputError(
            f"{table.where(row)}: the {CHANGE_KIND} is {str(kinds[row])!r}; write log or "
            "absolute, or leave it empty"
        )
    return kinds
