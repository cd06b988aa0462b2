"""The rows of data below a header: which they are, whose they are, and what the others say."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of, warn
from panelvar._files import finder, size_limits
from panelvar._files.cells.dates import show_day
from panelvar._files.cells.numbers import is_missing, is_number
from panelvar._files.cells.text import Column, in_quotes, labels, show
from panelvar._files.containers.grid import Body, Grid, Row
from panelvar._files.containers.sources import NoTable
from panelvar._files.options import option
from panelvar._files.prices.panels import Observations
from panelvar._files.totals import is_named_as_total, is_undated_total
from panelvar._files.vocabulary import fold, is_like_ticker, key
from panelvar._types import Bools, Floats

# Spreadsheets leave out the separators at the ends of rows, but for many rows at a time.
_TRIMMED_RUN = 5
_MOST_LISTED = 1000


@dataclass
class Rows:
    """The rows of a body that hold data.

    Attributes:
        is_data: Which of the body's rows they are.
        days: The date of each, or None if the dates run across the top.
        asset_column: The column that names each one's asset, or None if the header does.
    """

    grid: Grid
    body: Body
    is_data: Bools
    days: NDArray[Any] | None
    asset_column: int | None

    @cached_property
    def assets(self) -> tuple[list[str], NDArray[Any]]:
        """The names in the `asset_column`, and for each row the index of its own."""
        assert self.asset_column is not None
        names, codes = labels(self.column(self.asset_column))
        return names, codes.astype(np.min_scalar_type(len(names)))

    @cached_property
    def lines(self) -> Any:
        return self.body.lines if self._is_whole_body else self.body.lines[self.is_data]

    def column(self, column: int) -> Column:
        cells = self.body.columns[column]
        return cells if self._is_whole_body else cells.filter(self.is_data)

    def line(self, row: int) -> int:
        return int(self.lines[row])

    def where(self, row: int) -> str:
        return self.grid.where(self.line(row))

    def only(self, keep: Bools) -> "Rows":
        is_data = self.is_data.copy()
        is_data[self.is_data] = keep
        return replace(self, is_data=is_data, days=None if self.days is None else self.days[keep])

    def matching(self, wanted: Mapping[int, Sequence[str]]) -> "Rows":
        """Keep the rows that have, in each of some columns, one of the wanted cells."""
        rows = self
        for column, cells in wanted.items():
            names, codes = labels(rows.column(column))
            is_wanted = np.isin(list(map(fold, names)), list(map(fold, cells)))
            if not is_wanted.any():
                raise NoTable(
                    f"{self.grid.name} has no row with {' or '.join(map(repr, cells))}, which "
                    f"{option('keep_where')} asks for; that column has "
                    + some_of([repr(name) for name in names], 12)
                )
            rows = rows.only(is_wanted[codes])
        return rows

    def check_widths(self, named: int, spare: Sequence[int] = ()) -> None:
        """Refuse a row of the wrong width. A `spare` column may hold a remark, but no number."""
        slipped = {}
        for column in spare:
            cells = self.body.columns[column]
            for row in np.flatnonzero(cells.is_valid().to_numpy() & self.is_data).tolist():
                if is_number(cells[row].as_py().strip()):
                    slipped[row] = column + 1
                    break
        trimmed = self._trimmed_rows(named)
        finder.check_widths(self.grid, self.body, self.is_data, named, slipped, trimmed)

    def _trimmed_rows(self, named: int) -> set[int]:
        """Return the short rows that a spreadsheet may have saved so: bare dates, and long runs."""
        ragged = self.body.ragged
        short = [row for row, count in ragged.items() if self.is_data[row] and count < named]
        if not short or len(short) == np.count_nonzero(self.is_data):
            return set()
        last, trimmed = np.flatnonzero(self.is_data)[-1], set()
        runs = itertools.groupby(
            enumerate(short), lambda pair: (pair[1] - pair[0], ragged[pair[1]])
        )
        for (_, count), members in runs:
            run = [row for _, row in members]
            if len(run) >= _TRIMMED_RUN or (count == 1 and run[-1] != last):
                trimmed.update(run)
        return trimmed

    @cached_property
    def _is_whole_body(self) -> bool:
        return bool(self.is_data.all())


@dataclass
class Cells:
    """The cells of one field as they are written, and the asset and the date of each.

    A wide table has an asset for each column and a date for each row. A long one has both for each
    row, and a transposed one a date for each column.

    Attributes:
        rows: The rows that the cells are in.
        columns: Their columns' numbers in the grid.
        labels: For each column, the header that names its field, or "".
        names: The assets.
        assets: Indexes into `names`, which broadcast over (column, row).
        days: Days since 1970, which broadcast likewise.
    """

    rows: Rows
    columns: list[int]
    labels: list[str]
    names: list[str]
    assets: NDArray[Any]
    days: NDArray[Any]

    def written(self) -> list[Column]:
        """Load the columns. They are not kept, since a long table's are large."""
        return [self.rows.column(column) for column in self.columns]

    @cached_property
    def for_messages(self) -> list[Column]:
        return self.written()

    def in_quotes(self, column: int, row: int) -> str:
        return in_quotes(self.for_messages[column][row].as_py())

    def where(self, column: int, row: int) -> str:
        """Name a cell by its line, its asset and its date."""
        shape = len(self.columns), len(self.rows.lines)
        name = self.names[np.broadcast_to(self.assets, shape)[column, row]]
        whose = name or f"column {self.columns[column] + 1}"
        date = show_day(np.broadcast_to(self.days, shape)[column, row])
        return f"{self.rows.where(row)} ({whose} on {date})"

    def observations(self, values: Floats) -> Observations:
        """Return the cells' `values`, with their assets and dates."""
        source = self.rows.grid.name
        return Observations(source, self.names, self.assets, self.days, values, self.rows.where)


def screen_undated(
    rows: Rows, headers: Sequence[Row], columns: list[int], *, drop_unreadable: bool
) -> list[str]:
    """Refuse a row that has data but no date, warn of remarks, and return the footers.

    `columns` are those that are read, with the dates first and any names of assets last.
    """
    grid, body = rows.grid, rows.body
    undated = np.flatnonzero(~rows.is_data)
    end = np.flatnonzero(rows.is_data).max(initial=-1) + 1
    taken = [body.columns[column].take(undated) for column in columns]
    filled = np.flatnonzero(np.any([cells.is_valid().to_numpy() for cells in taken], axis=0))
    header_keys = {tuple(key(header.at(column)) for column in columns) for header in headers}
    found: dict[str, list[str]] = {"footer": [], "remark": [], "data": []}
    for count, index in enumerate(filled):
        size_limits.check_strays(grid.name, count)
        row, written = int(undated[index]), [show(cells[index].as_py()).strip() for cells in taken]
        label, cells = written[0], [cell for cell in written[1:] if not is_missing(cell)]
        if not cells and not key(label):
            continue
        line = int(body.lines[row])
        if tuple(map(key, written)) in header_keys:
            # Files were joined or pages printed, unless a new title makes it another's table.
            if found["remark"]:
                raise _second_table(grid.where(line))
            continue
        asset = "" if rows.asset_column is None else written[-1]
        is_ticker = is_like_ticker(asset) and is_named_as_total(asset)
        if any(map(is_undated_total, [label, *cells[:3]])) and not is_ticker:
            kind: str = "footer" if row >= end else "remark"
        else:
            kind = _kind_of_row(label, cells, is_below=row >= end, is_ragged=row in body.ragged)
        if kind == "header":
            raise _second_table(grid.where(line))
        if kind != "data":
            found[kind].append(f"line {line} ({in_quotes(label or cells[0])})")
            continue
        problem = f"{in_quotes(label)} is not a date" if label else "a row has values but no date"
        found[kind].append(f"{grid.where(line)}: {problem}")
        if not drop_unreadable:
            raise InputError(f"{found[kind][0]}. Mend it, or use {option('drop_unreadable')}")
    if found["data"]:
        warn_of_dropped("rows without a date", found["data"], len(found["data"]))
    if found["remark"]:
        warn(f"{grid.name}: passed over rows that have no date: {some_of(found['remark'])}")
    return found["footer"]


def warn_of_dropped(what: str, listed: Iterable[str], count: int) -> None:
    more = f"; and {count - _MOST_LISTED:,} more" if count > _MOST_LISTED else ""
    warn(f"dropped {what} ({count:,}): {'; '.join(itertools.islice(listed, _MOST_LISTED))}{more}")


def _second_table(where: str) -> InputError:
    return InputError(
        f"{where} has no date, and looks like the header of a second table. "
        f"Choose one with {option('table_number', '1', '2')}"
    )


def _kind_of_row(
    label: str, cells: list[str], *, is_below: bool, is_ragged: bool
) -> Literal["data", "footer", "remark", "header"]:
    """Say what an undated row is, from the `label` in place of its date, and its filled cells."""
    has_number = any(map(is_number, cells))
    digit_groups = len(re.findall(r"\d+", label))
    if re.fullmatch(r"\d[\W\d]*", label) and (has_number or digit_groups > 1 or is_ragged):
        return "data"
    if has_number and (digit_groups > 1 or not is_below or (is_ragged and not label)):
        return "data"
    if is_below:
        return "remark" if has_number and (is_missing(label) or label[0] == "#") else "footer"
    return "header" if cells and not label.startswith("#") else "remark"
