"""The top of a table: where its data begin, which columns hold dates, and which rows head them.

`find_head` tells the data from what stands above. The functions after it choose, among those upper
rows, the one that names the fields and the one that names the assets.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from panelvar._errors import InputError, some_of
from panelvar._files import vocabulary as words
from panelvar._files.cells.dates import could_be_date, is_date, not_daily
from panelvar._files.cells.numbers import is_missing, is_number
from panelvar._files.cells.text import clean_text, in_quotes
from panelvar._files.containers.grid import Body, Grid, Row, Types
from panelvar._files.containers.sources import NoTable
from panelvar._files.options import Request, option
from panelvar._files.vocabulary import (
    DATE_NAMES,
    DATE_PART_NAMES,
    FIELD_NAMES,
    field_key,
    is_like_ticker,
    key,
    month_number,
)

_SAMPLE_ROWS = 24
_PACKED = re.compile(r"\d{8}(\.0)?")
_STAMP = re.compile(r"1\d{7}00(000){0,3}")  # a whole hour or half hour since 2001
_DATE_RANKS = {name: rank for rank, name in enumerate(DATE_NAMES)}
_UNIT = re.compile(rf"[(\[].*[)\]]|[%$€£¥]|(in )?({'|'.join(words.CURRENCIES)})", re.IGNORECASE)
_HEADER_ROWS = 30
_PADDING = r"^\s+|(\.0)?\s*$"
_YEAR, _MONTH = r"(1[89]|20)\d\d", "(0?[1-9]|1[012])"
_PERIODS = {
    "monthly": rf"{_YEAR}(0[1-9]|1[012])|{_YEAR}[-/.:mM]{_MONTH}|{_MONTH}[-/.]{_YEAR}"
    rf"|[^\W\d]{{3,9}}[-. /]+({_YEAR}|\d\d)|{_YEAR}[- ][^\W\d]{{3,9}}",
    "quarterly": rf"{_YEAR}[- :]?[Qq][1-4]|[Qq][1-4][- /]?{_YEAR}",
    "yearly": _YEAR,
}
_RUN_TOGETHER = re.compile(
    rf"\d{{20}}|{_YEAR}[01]\d[0-3]\d\d*[A-Z]{{2}}|\w{{4}}{_YEAR}[01]\d[0-3]\d"
)


@dataclass
class Head:
    """The top of a dated table: its titles and headers, and its first rows of data."""

    grid: Grid
    above: list[Row]
    """Titles and headers."""
    sample: list[Row]
    """The first rows of data."""
    date_columns: list[int]
    """The likeliest first. Empty if the dates run across the last row above."""
    width: int
    """The usual number of fields."""

    def cells(self, column: int) -> list[str]:
        """Return the sample's cells in a column that are not empty."""
        return [cell for row in self.sample if (cell := row.at(column))]

    def named_column(self, name: str, what: str, rows: Sequence[Row] | None = None) -> int:
        """Return the column that a user means by a name, or by a number counted from 1."""
        column = _named_column(self.above if rows is None else rows, name, self.width)
        if column is None:
            raise no_such_column(self.grid, self.above, name, what)
        return column


def no_such_column(grid: Grid, above: Sequence[Row], name: str, what: str) -> InputError:
    names = [in_quotes(cell) for row in above[-1:] for cell in row.cells if cell.strip()]
    there = f"; its columns are {some_of(names, 12)}" if names else ""
    return InputError(f"{grid.name} has no column {name!r} for the {what}{there}")


def is_date_name(cell: str) -> bool:
    return _date_rank(cell) is not None


def find_head(grid: Grid, request: Request) -> Head:
    """Go down a grid to the first row of data, or to a row of dates across the top."""
    above: list[Row] = []
    named: dict[int, int] = {}
    layout, asked = request.options.get("layout"), request.options.get("date_column")
    while row := grid.row(len(above)):
        dates = [c for c in range(len(row.cells)) if is_date(row.at(c))]
        if layout in (None, "transposed") and _runs_across(grid, above, dates, layout):
            sample = grid.first_rows(len(above) + 1 + _SAMPLE_ROWS)[len(above) + 1 :]
            return Head(grid, [*above, row], sample, [], len(row.cells))
        if layout != "transposed" and (found := _data_dates(grid, above, dates, named, asked)):
            return _head_from(grid, above, found)
        if not dates:
            named |= _date_names(row, asked)
        above.append(row)
    raise _no_dates(grid, above, named, request)


def _date_rank(cell: str) -> int | None:
    # pandas renames a second Date to Date.1
    return _DATE_RANKS.get(field_key(cell).rstrip("0123456789") if "." in cell else field_key(cell))


def _date_names(row: Row, asked: str | None) -> dict[int, int]:
    if asked is not None:
        column = _named_column([row], asked, 0)
        return {} if column is None else {column: 0}
    ranks = ((column, _date_rank(cell)) for column, cell in enumerate(row.cells))
    return {column: rank for column, rank in ranks if rank is not None}


def _named_column(rows: Sequence[Row], name: str, width: int) -> int | None:
    for simplify in (clean_text, key):
        for row in reversed(rows):
            cells = [simplify(cell) for cell in row.cells]
            if simplify(name) and simplify(name) in cells:
                return cells.index(simplify(name))
    return int(name) - 1 if name.isdecimal() and 1 <= int(name) <= width else None


def _runs_across(grid: Grid, above: list[Row], dates: list[int], layout: str | None) -> bool:
    """Whether the next row is a header of dates, with numbers below them."""
    row, below = grid.row(len(above)), grid.row(len(above) + 1)
    if not (row and below and dates) or any(is_date(below.at(column)) for column in dates[:50]):
        return False
    if layout is None and len(dates) < max(2, len(row.cells) - 8, len(row.cells) / 2):
        return False
    return all(is_number(below.at(c)) or is_missing(below.at(c)) for c in dates[:5]) and any(
        is_number(later.at(c)) for later in grid.first_rows()[len(above) + 1 :] for c in dates
    )


def _data_dates(
    grid: Grid, above: list[Row], dates: list[int], named: dict[int, int], asked: str | None
) -> list[int]:
    """Return the next row's columns of dates, likeliest first, or [] if it is no row of data.

    `dates` are its cells that are spelled as dates, `named` ranks the columns that a row above
    heads as dates, and `asked` is the user's `date_column`.
    """
    row = grid.row(len(above))
    assert row is not None
    if grid.has_schema and not above:
        return []
    ranked = sorted(named, key=named.__getitem__)
    if asked is not None:
        if not ranked and (numbered := _named_column([], asked, len(row.cells))) is not None:
            ranked = [numbered]
        return [column for column in ranked if could_be_date(row.at(column))]
    # A volume can look like 20240131, so such a column counts only if no other has dates.
    spelled = [column for column in dates if not _PACKED.fullmatch(row.at(column))]
    if found := [column for column in ranked if column in dates]:
        return found + [column for column in spelled if column not in found]
    if (
        ranked
        and could_be_date(row.at(ranked[0]))
        and not (spelled if named[ranked[0]] == 0 else dates)
    ):
        return [c for c in ranked if named[c] == named[ranked[0]] and could_be_date(row.at(c))]
    if not (dates or named) and _STAMP.fullmatch(row.at(0)):
        later = grid.first_rows(len(above) + 12)[len(above) :]
        return [0] if all(_STAMP.fullmatch(other.at(0)) for other in later) else []
    if not dates or not any(is_number(row.at(c)) for c in range(len(row.cells)) if c not in dates):
        return []
    later = grid.first_rows(len(above) + 12)[len(above) + 1 :]
    if not named and any(_names_dates(other) for other in later[:-1]):
        return []  # the details of an export
    return spelled or dates[:1] + [c for c in dates[1:] if later and is_date(later[0].at(c))]


def _names_dates(row: Row) -> bool:
    return not any(map(is_date, row.cells)) and any(map(is_date_name, row.cells))


def _head_from(grid: Grid, above: list[Row], dates: list[int]) -> Head:
    """Make the head, once the rows `above` the first dated row of data are known."""
    start = len(above)
    while start > grid.has_schema and _is_data(above[start - 1], dates[0], above[: start - 1]):
        start -= 1
    if grid.has_schema:
        start = 1
    sample = grid.first_rows(start + _SAMPLE_ROWS)[start:]
    dated = [row for row in sample if row.at(dates[0])[:1].isdigit()] or sample
    counts = Counter(len(row.cells) for row in dated)
    width = max(counts, key=lambda count: (counts[count], count))
    head = Head(grid, above[:start], sample, dates, width)
    if _lacks_first_name(head):
        last = head.above.pop()
        head.above.append(Row(last.line, ["", *last.cells]))
    return head


def _is_data(row: Row, column: int, above: list[Row]) -> bool:
    """Whether a row just above the data belongs to them: it has no price, or a damaged date."""
    cell = row.at(column)
    if is_date(cell):
        return True
    if is_date_name(cell):
        return False
    numbers = [row.at(c) for c in range(len(row.cells)) if c != column and is_number(row.at(c))]
    if any(re.search(r"\d[.,]\d", number) for number in numbers):
        return True
    under_header = any(is_date_name(header.at(column)) for header in above)
    return bool(numbers) and (cell[:1].isdigit() or (under_header and is_missing(cell)))


def _lacks_first_name(head: Head) -> bool:
    """Whether the header is one cell short at its start, as R writes it over row names."""
    if not head.grid.separator or not head.above:
        return False
    header, last = head.above[-1], head.cells(head.width - 1)
    most = head.width if head.grid.separator == " " else 1  # a last cell may have spaces in it
    if not 0 < head.width - len(header.cells) <= most or not last:
        return False
    column = head.date_columns[0]
    if column:
        return is_date_name(header.at(column - 1))
    has_date_word = any(is_date_name(word) for word in re.split(r"[\s_]", header.at(0)))
    return not has_date_word and not all(cell.isdigit() for cell in last)


def _no_dates(grid: Grid, rows: list[Row], named: dict[int, int], request: Request) -> InputError:
    """Make the refusal of a grid in which no dated row was found."""
    asked = request.options.get("date_column")
    if not rows:
        return NoTable(f"{grid.name} is empty")
    if asked is not None and not named and not asked.isdecimal():
        return no_such_column(grid, [max(rows, key=lambda row: len(row.cells))], asked, "dates")
    column = min(named, key=named.__getitem__, default=None)
    if cause := why_undated(grid, rows, column):
        return (InputError if named else NoTable)(f"{grid.name} {cause}")
    if column is not None:
        header = next(n for n, row in enumerate(rows) if column in _date_names(row, asked))
        below = [row for row in rows[header + 1 :] if any(map(is_number, row.cells))]
        if not below:
            return NoTable(f"{grid.name} has a header, but no rows of {request.what}")
        return InputError(
            f"{grid.where(below[0].line)}: {in_quotes(below[0].at(column))} under "
            f"{rows[header].at(column)!r} is not a date with a day, month and year. If the dates "
            f"are elsewhere, name their column with {option('date_column')}"
        )
    start = (grid.separator or ", ").join(rows[0].cells)
    return NoTable(
        f"{grid.name} has no column of dates with numbers beside it; it starts {in_quotes(start)}. "
        f"If it is a table of {request.what}, try {option('date_column')} or "
        f"{option('separator')}"
    )


def unmerged(head: Head, row: Row, columns: list[int]) -> Row:
    """Repeat a field that is written once, over the names of all its assets."""
    labels = [label for column in columns if (label := row.at(column))]
    if not labels or not _are_field_names(labels) or all(map(is_like_ticker, labels)):
        return row
    below = head.above[head.above.index(row) + 1]
    cells, last = [row.at(column) for column in range(columns[-1] + 1)], ""
    for column in columns:
        last = cells[column] or last
        cells[column] = last if below.at(column) else cells[column]
    return Row(row.line, cells + row.cells[len(cells) :])


def heads_dates(head: Head, row: Row) -> bool:
    """Whether a row has a word such as "Date" over the column of dates."""
    return is_date_name(row.at(head.date_columns[0]))


def is_header(head: Head, row: Row, columns: list[int]) -> bool:
    """Whether a row above the data could be the header.

    A title has few cells, and a row of groups or units stands beside the real header.
    """
    filled = [column for column in columns[:50] if head.sample[0].at(column)]
    if sum(bool(row.at(column)) for column in filled) < len(filled) - 1:
        return False
    anchors = [r for r in head.above if heads_dates(head, r) and any(map(r.at, columns))]
    if not anchors or row in anchors:
        return True
    names = [name for column in columns if (name := anchors[-1].at(column))]
    is_ambiguous = len(set(names)) < len(names) or len(names) < len(filled) / 2
    return is_ambiguous and not _are_field_names(names)


def _are_field_names(names: list[str]) -> bool:
    return all(field_key(name) in words.FIELD_NAMES for name in names)


def names_over_fields(
    head: Head, header: Row, named: list[int], ranks: dict[int, float], repeats: bool
) -> dict[int, str] | None:
    """Return each column's asset, from the nearest row that tells columns of one field apart."""
    corner = head.date_columns[0]
    rows = [row for row in head.above if row is not header]
    rows.sort(
        key=lambda r: (field_key(r.at(corner)) not in words.ASSET_RANKS, abs(r.line - header.line))
    )
    for row in rows:
        names, last = {}, ""
        for column in range(max(*ranks, *named) + 1):
            is_label = column == corner and len(head.date_columns) == 1
            last = names[column] = ("" if is_label else clean_text(row.at(column))) or last
        found = [names[column] for column in ranks]
        if not all(found) or (len(set(found)) == 1 and _are_field_names(found[:1]) and not repeats):
            continue
        is_labelled = field_key(row.at(corner)) in words.ASSET_RANKS
        if repeats:
            if len({(names[c], words.key_with_unit(header.at(c))) for c in ranks}) == len(
                ranks
            ) and (is_labelled or not _are_field_names(found) or all(map(str.isupper, found))):
                return names
        elif len(set(found)) == 1 and (
            is_labelled
            or (
                (row.line < header.line or (len(named) > 1 and not _UNIT.fullmatch(found[0])))
                and not row.at(corner)
                and all(row.at(c) == found[0] for c in named)
            )
        ):
            return names
    return None


def row_of_names(head: Head, rows: list[Row], columns: list[int]) -> Row | None:
    """Return the header, or among several the one that gives each column a name of its own."""
    filled = [c for c in columns if head.sample[0].at(c) or head.sample[-1].at(c)] or columns

    def merit(row: Row) -> tuple[float, ...]:
        names = [name for column in filled if (name := name_at(head, row, column))]
        corner = row.at(head.date_columns[0])
        return (
            len(set(names)) > 1 or len(names) == len(filled) == 1,
            heads_dates(head, row),
            len(set(names)),
            not any(map(is_date, names[:3])),
            -words.ASSET_RANKS.get(field_key(corner), len(words.ASSET_RANKS)),
            not all(map(_UNIT.fullmatch, names)),
            not all(map(is_number, names)),
            sum(bool(row.at(column)) for column in columns),
            row.line,
        )

    return rows[0] if len(rows) == 1 else max(rows, key=merit, default=None)


def name_at(head: Head, row: Row, column: int) -> str:
    """Return the name that a header gives to a column of values."""
    name = clean_text(row.at(column))
    beside = len(head.date_columns) > 1 and column - 1 in head.date_columns
    if not name and beside and not is_date_name(row.at(column - 1)):
        return clean_text(row.at(column - 1))  # the name stands over the pair's dates
    return name


# A date in three columns


class DatePartsGrid(Grid):
    """A grid whose column of years holds the whole date, year first."""

    def __init__(self, grid: Grid, header_line: int, parts: list[int]) -> None:
        super().__init__(grid.name, grid.stem, "", [])
        self.separator, self.has_schema = grid.separator, grid.has_schema
        self._grid, self._header_line, self._parts = grid, header_line, parts

    @property
    def description(self) -> str:
        return f"{self._grid.description}; dates from three columns"

    def where(self, line: int) -> str:
        return self._grid.where(line)

    def row(self, number: int) -> Row | None:
        row = self._grid.row(number)
        if row is None or row.line < self._header_line or len(row.cells) <= max(self._parts):
            return row
        cells = list(row.cells)
        if row.line == self._header_line:
            for column, name in zip(self._parts, ("date", "month", "day"), strict=True):
                cells[column] = name
        else:
            for column in self._parts:
                cells[column] = re.sub(_PADDING, "", row.at(column))
            cells[self._parts[0]] = " ".join(cells[column] for column in self._parts).strip()
        return Row(row.line, cells)

    def body(
        self, first_line: int, width: int, columns: Sequence[int], plain: Types | None = None
    ) -> Body:
        plain = {c: kind for c, kind in (plain or {}).items() if c not in self._parts}
        body = self._grid.body(first_line, width, sorted({*columns, *self._parts}), plain)
        texts = (body.columns[column].cast(pa.string()).fill_null("") for column in self._parts)
        parts = (pc.replace_substring_regex(text, _PADDING, "") for text in texts)
        dates = pc.utf8_trim(pc.binary_join_element_wise(*parts, " "), " ")
        body.columns = {
            **body.columns,
            self._parts[0]: pc.if_else(pc.equal(dates, ""), None, dates),
        }
        return body


def with_joined_dates(grid: Grid) -> DatePartsGrid | None:
    """Return a grid with its year, month and day joined, or None if it needs no joining."""
    for number, row in enumerate(grid.first_rows(_HEADER_ROWS)):
        keys = [key(cell) for cell in row.cells[:50]]
        parts = [c for names in DATE_PART_NAMES for c, name in enumerate(keys) if name in names]
        kinds = sum(not set(names).isdisjoint(keys) for names in DATE_PART_NAMES)
        if len(parts) == kinds == 3 and (below := grid.row(number + 1)):
            has_date = any(is_date(cell.strip()) for cell in below.cells)
            return None if has_date else DatePartsGrid(grid, row.line, parts)
    return None


# Why a table has no dates


def why_undated(grid: Grid, rows: Sequence[Row], date_column: int | None) -> str | None:
    """Return the rest of a sentence that starts with the file's name, if the cause can be told."""
    if any(sum(month_number(cell.strip()) is not None for cell in r.cells) >= 3 for r in rows[:20]):
        return "has the months across the top, but a date must be in one column, with a row a day"
    cells = [row.at(date_column or 0) for row in rows]
    for period, pattern in _PERIODS.items():
        found = [cell for cell in cells if re.fullmatch(pattern, cell)]
        is_likely = date_column is not None or period != "yearly"
        if is_likely and len(found) >= max(2, len(cells) / 2):
            return not_daily(period, found[0])
    if date_column is not None:
        return None
    joined = [r for r in rows if grid.separator == " " or len(r.cells) == 1]
    if sum(any(map(_RUN_TOGETHER.search, row.cells)) for row in joined) > len(rows) / 2:
        return (
            "seems to have fields of fixed width, with no sign between them. Only its publisher's "
            "layout says where each ends: convert it to CSV, as pandas.read_fwf can"
        )
    if re.search(r"\d{4}", grid.stem) and any(
        field_key(cell) in FIELD_NAMES for row in rows[:20] for cell in row.cells
    ):
        return (
            f"has no column of dates. A date in the file's name ({grid.stem!r}) is not read: add "
            "it to each row"
        )
    return None
