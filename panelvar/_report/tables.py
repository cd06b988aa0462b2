"""The one kind of table that the terminal and the page show, and the formats of its columns.

A table keeps its figures as they were computed, in a DataFrame. Its columns say how each is
headed, written and explained. `lines` gives its text form, and the macro `grid` in
`page/templates/parts.html` its HTML form. All text here is plain: the page escapes it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from enum import Enum
from functools import cached_property, partial
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from panelvar._errors import printable
from panelvar._presentation.units import MISSING, UNIT, LossUnit, percent
from panelvar._report import formats

RowValues: TypeAlias = dict[Any, Any]
"""One row of a DataFrame, by column."""

_MONEY = LossUnit(None, of_book=True)


@dataclass(frozen=True, slots=True)
class Cell:
    """A cell's text, with what only the page can show.

    Attributes:
        tone: "bad", "warn" or "good", which the text must say too, for a reader who sees no
            colour. Or "unranked", for a figure that sorts last.
        link: What follows the # in the address that it leads to.
        bar: The length of a bar beside the number, from 0 to 1.
        axis: Makes the cell a bar alone, which starts here, from 0 to 1, and may be negative.
        indent: A node's depth in a book's tree.
        value: The number to sort by and to download, where the text is none, as "<0.001" is.
    """

    text: str
    tone: str = ""
    link: str = ""
    bar: float = 0.0
    axis: float | None = None
    indent: int = 0
    value: float | None = None


class Format(Enum):
    """How the values of a column are written: their kind, and the function that gives the text.

    The function of a "loss" takes the row's `unit` before the value. A "name" heads its row, and
    only a "sentence" may be wrapped. A "number" and a "loss" are aligned to the right.
    """

    NAME = "name", str
    ASSET = "name", lambda name: Cell(name, link=formats.link_to(name))
    DAY = "name", lambda day: Cell(day, link=formats.link_to(day=day))
    WORD = "word", str
    DATE = "word", formats.date
    LEVEL = "word", percent
    SENTENCE = "sentence", str
    LOSS = "loss", LossUnit.show
    GAIN = "loss", formats.gain
    CHANGE = "loss", formats.change
    COUNT = "number", formats.number
    EXPECTED = "number", partial(formats.number, decimals=1)  # an expected count
    SIZE = "number", partial(formats.number, decimals=2)  # a multiple, or a severity
    SCORE = "number", partial(formats.number, decimals=3)
    STORED = "number", partial(formats.number, decimals=6)  # a return as the archive has it
    WHOLE_SHARE = "number", partial(formats.share, decimals=0)
    SHARE = "number", formats.share
    RATE = "number", partial(formats.share, decimals=2)
    PVALUE = "number", formats.pvalue
    FIGURES = "number", str  # text already, such as an interval

    def __init__(self, kind: str, write: Callable[..., Any]) -> None:
        self.kind, self.write = kind, write
        self.is_number = kind in ("number", "loss")


@dataclass(frozen=True)
class Column:
    """One column that a table can show.

    Attributes:
        key: Its name. Keys such as "cause:market" form a group, which is chosen as "cause:".
        title: The heading. The page gives it a capital, unless it is `verbatim`, as a name is.
        value: Works out the value from a row. By default it is the row's own, under the key.
            None leaves the cell empty, and a `Cell` is shown as it is.
        short: The heading in the terminal, if it differs.
        optional: Whether to leave the column out if no row has anything in it.
    """

    key: str
    title: str
    format: Format
    value: Callable[[RowValues], object] | None = None
    _: KW_ONLY
    short: str = ""
    optional: bool = False
    verbatim: bool = False


@dataclass(frozen=True)
class ReportTable:
    """Figures, and the columns that show them.

    Attributes:
        note: Explains the table as a whole.
        column_notes: Explain columns, by their key, wherever they are shown.
        unit: The unit of its losses. None if each row has its own, in the column `unit`.
        rest: Tells of the rows that were left out.
    """

    rows: pd.DataFrame
    columns: Sequence[Column]
    title: str = ""
    note: str = ""
    column_notes: Mapping[str, str] = field(default_factory=dict)
    unit: LossUnit | None = _MONEY
    rest: str = ""

    def choose(self, *chosen: str | Column) -> Self:
        """Show these columns, in this order: the table's own by their key, and any further one."""
        columns = []
        for choice in chosen:
            columns += [choice] if isinstance(choice, Column) else self._columns_of(choice)
        return replace(self, columns=columns)

    def without(self, *keys: str) -> Self:
        dropped = [column for key in keys for column in self._columns_of(key)]
        return replace(self, columns=[own for own in self.columns if own not in dropped])

    def head(self, count: int, rest: str = "And {:,} more.") -> Self:
        """Keep the first rows. `rest` has a place for the number of the others."""
        others = len(self.rows) - count
        return replace(self, rows=self.rows[:count], rest=rest.format(others) if others > 0 else "")

    @cached_property
    def cells(self) -> dict[Column, list[Cell]]:
        """The cells of each column that is shown. A book's money is rounded for the whole table."""
        keys, unit, shown = self.rows.columns.tolist(), self.unit, {}
        rows: list[RowValues] = [
            {key: None if value is pd.NA else value for key, value in zip(keys, row, strict=True)}
            for row in self.rows.to_numpy(object).tolist()
        ]
        if unit and unit.of_book:
            losses = [own.key for own in self.columns if own.format.kind == "loss"]
            unit = unit.rounded_for([row[key] for key in losses if key in keys for row in rows])
        for column in self.columns:
            cells = [self._cell(column, row, unit) for row in rows]
            if not column.optional or any(cell.text not in ("", MISSING) for cell in cells):
                shown[column] = cells
        return shown

    @property
    def legend(self) -> str:
        """The note of the table, and those of the columns that are shown."""
        notes = [self.note, *(self.column_notes.get(column.key) for column in self.cells)]
        return " ".join(filter(None, notes))

    def lines(self) -> list[str]:
        """Give the text form: the title, and the cells in aligned columns."""
        aligned = []
        for column, cells in self.cells.items():
            texts = [printable(column.short or column.title)]
            texts += ["  " * cell.indent + printable(cell.text) for cell in cells]
            align, width = str.rjust if column.format.is_number else str.ljust, max(map(len, texts))
            aligned.append([align(text, width) for text in texts])
        rows = ["  ".join(row).rstrip() for row in zip(*aligned, strict=True)]
        return list(filter(None, [self.title, *rows, self.rest]))

    def _columns_of(self, key: str) -> list[Column]:
        """Look up a group of columns, which may be empty, or one column, which must be there."""
        if key.endswith(":"):
            return [own for own in self.columns if own.key.startswith(key)]
        return [{own.key: own for own in self.columns}[key]]

    def _cell(self, column: Column, row: RowValues, unit: LossUnit | None) -> Cell:
        """Write one cell. A loss in a series' own unit names it, unless a column does."""
        if column.value:
            value = column.value(row)
        else:
            value = row.get(column.key) if column.optional else row[column.key]
        if value is None or isinstance(value, Cell):
            return value or Cell("")
        if column.format.kind != "loss":
            written = column.format.write(value)
            if isinstance(written, Cell):
                return written
            is_bound = isinstance(value, float) and written.startswith("<")
            return Cell(written, value=float(f"{value:.3g}") if is_bound else None)
        unit = unit or row[UNIT]
        text = column.format.write(unit, value)
        if unit.is_own and not any(other.key == UNIT for other in self.columns):
            text = formats.with_own_unit(unit, text)
        return Cell(text)


def blank_unless(applies: ArrayLike, values: ArrayLike) -> NDArray[Any]:
    """Put None, for an empty cell, where a number has no meaning. NaN would read as missing."""
    return np.where(applies, values, np.array(None))
