"""Find the tables of holdings in a file, among whatever else it has."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._files import limits
from panelvar._files.cells.numbers import is_number
from panelvar._files.containers.grid import Column, Grid, clean_text, first_rows, quoted, show
from panelvar._files.holdings import words
from panelvar._files.options import Dialect, HoldingsOptions, option
from panelvar._files.tables.table import Columns
from panelvar._files.vocabulary import key
from panelvar._types import Bools, Ints

Text = NDArray[np.str_]
_NUMBER = r"^[\s'=\"(+−-]*(\pL{0,3}\p{Sc}|[A-Z]{3} )?[\s(+−-]*[.,]?\d[\d.,'’\pZ]*([eE][-+]?\d+)?"
_NUMBER += r"\s*(\p{Sc}|%|[A-Z]{3}|kr|zł|円|元)?[\s)\"-]*$"
_REMARK = re.compile(r"^[#*©]|: |:$|\w+,? \w+,? \w+,? \w+")


def chosen_roles(options: HoldingsOptions) -> dict[str, str]:
    """Return the role that the user gave to each column, by its header or its number."""
    roles = dict(options.get("columns") or {})
    for role, name in (
        ("date", options.get("date_column")),
        ("asset", options.get("asset_column")),
        ("amount", options.get("value_column")),
    ):
        if name is not None:
            roles[name] = role
    return roles


def chosen_role(options: HoldingsOptions, name: str, place: int) -> str | None:
    roles = chosen_roles(options).items()
    return next((role for wanted, role in roles if is_named(wanted, name, place)), None)


@dataclass
class Notes:
    """What was decided on the way. The warnings may bear on a figure."""

    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def is_named(wanted: str, name: str, place: int) -> bool:
    plain = [re.sub(r"[\s_]+", " ", text).strip().casefold() for text in (wanted, name)]
    return plain[0] in (plain[1], str(place + 1))


def each(cells: Text, test: Callable[[str], object]) -> Bools:
    """Test each different cell once."""
    codes, distinct = pd.factorize(cells)
    return np.asarray(np.array([bool(test(cell)) for cell in distinct], bool)[codes])


class Section(Columns):
    """The rows under one header, which may be repeated."""

    def __init__(self, page: "Page", header: int, names: list[str], rows: Ints) -> None:
        columns = [column.take(rows) for column in page.columns[: len(names)]]
        super().__init__(page.grid, page.dialect, names, page.lines[rows], columns)
        self.page, self.header, self.rows = page, header, rows
        self.headings = np.full(len(rows), "")
        self.small_print = ""
        cells = (cell for row in rows[:200] for cell in page.cells(int(row)))
        self._sample = [re.sub(r"^[$€£¥(+ -]+|[$€£¥)% ]+$", "", cell) for cell in cells]

    @property
    def lines(self) -> Ints:
        return self._lines

    def keep(self, rows: Bools) -> None:
        self.rows, self.headings = self.rows[rows], self.headings[rows]
        self._lines = self._lines[rows]
        self._columns = [column.filter(rows) for column in self._columns]

    def has_numbers(self, column: int) -> bool:
        return bool(self.page.numeric[column, self.rows].any())

    def is_numeric(self, column: int) -> bool:
        numbers = self.page.numeric[column, self.rows].sum()
        return bool(2 * numbers > self.page.filled[column, self.rows].sum())

    def money_signs(self, column: int) -> Text:
        """What stands beside each number: $, EUR or nothing."""
        cells = self._columns[column]
        if cells.type != pa.string():
            return np.full(len(self), "")
        signs = pc.replace_substring_regex(cells, r"[eE][-+]?\d+|[^\pL\p{Sc}]", "").fill_null("")
        return np.where(self.page.numeric[column, self.rows], np.array(signs.to_pylist(), str), "")

    def check_widths(self, may_be_short: Bools) -> None:
        """Refuse a line whose cells may have slipped into other columns."""
        if not self._grid.separator:
            return
        named, widths = len(self.names), self.page.widths[self.rows]
        is_long = self.page.filled[named:, self.rows].any(axis=0) | (widths < 0)
        for row in np.flatnonzero(is_long | (widths < named) & ~may_be_short)[:1]:
            raise InputError(
                f"{self.where(int(row))} has {abs(widths[row])} fields, and the header {named}; "
                f"mend the line, or name the {option('separator')}"
            )


class Page:
    """All the cells of a file or a sheet, and which of them are filled, or numbers."""

    def __init__(self, grid: Grid, dialect: Dialect) -> None:
        self.grid, self.dialect = grid, dialect
        head = first_rows(grid)
        width = max(len(row.cells) for row in head)
        body = grid.body(head[0].line, width, range(width))
        limits.check_book_rows(grid.name, len(body.lines))
        self.columns, self.lines = list(body.columns.values()), body.lines
        self._schema = head[0].cells if grid.has_schema else None
        self.widths = np.full(len(self.lines), width)
        self.widths[list(body.ragged)] = list(body.ragged.values())
        self.filled = np.array([_matches(c, r"[^\s\pZ`:=_-]") for c in self.columns])
        self.numeric = np.array([_matches(c, _NUMBER) for c in self.columns])
        self.rows = np.flatnonzero(self.filled.any(axis=0))

    def cells(self, row: int) -> list[str]:
        """Row −1 is the header of a format that keeps it apart."""
        if row < 0:
            return list(self._schema or ())
        cells = [clean_text(show(column[row].as_py())) for column in self.columns]
        return [re.sub(r"^Unnamed: \d+$", "", cell) for cell in cells]

    def names(self, row: int) -> list[str]:
        names = self.cells(row)
        while row >= 0 and names and not names[-1]:
            names.pop()
        return names

    def wordy_rows(self) -> list[int]:
        """The rows with no number, which may be headers."""
        if self._schema is not None:
            return [-1]
        rows = self.rows[~self.numeric[:, self.rows].any(axis=0)]
        limits.check_strays(self.grid.name, len(rows))
        return [int(row) for row in rows if self.filled[:, row].sum() > 1 or row == self.rows[0]]

    def between(self, above: int, below: int) -> Ints:
        return self.rows[self.rows.searchsorted(above + 1) : self.rows.searchsorted(below)]

    def text(self, row: int) -> str:
        return " ".join(filter(None, self.cells(row)))


def _matches(column: Column, pattern: str) -> Bools:
    if column.type != pa.string():
        return np.asarray(column.is_valid().to_numpy())
    return np.asarray(pc.match_substring_regex(column, pattern).fill_null(False).to_numpy())


def roles_in(names: list[str], choices: HoldingsOptions) -> list[str]:
    return [chosen_role(choices, n, p) or words.read_header(n).role for p, n in enumerate(names)]


def find_sections(page: Page, choices: HoldingsOptions, notes: Notes) -> list[Section]:
    """One section for each different header of holdings. Other tables are named in the notes."""
    headers = _headers(page, choices)
    ends = dict(zip(headers, [*headers[1:], len(page.lines)], strict=False))
    held = [row for row in headers if _heads_holdings(page.names(row), choices)]
    held = [row for row in held if not _heads_trades(page.names(row))] or held
    alike: dict[tuple[str, ...], list[int]] = {}
    for row in held:
        alike.setdefault(tuple(map(key, page.names(row))), []).append(row)
    if page.dialect.get("skip_rows") is not None and held:
        alike = dict([next(iter(alike.items()))])
        held = next(iter(alike.values()))
    for row in headers:
        if held and row not in held and page.numeric[:, page.between(row, ends[row])].any():
            is_harmless = row < held[0] or _heads_trades(page.names(row))
            (notes.remarks if is_harmless else notes.warnings).append(
                f"{page.grid.where(int(page.lines[row]))}: a second table is not read as "
                f"holdings ({quoted(page.text(row))})"
            )
    sections = [
        _section(page, {row: ends[row] for row in rows}, choices) for rows in alike.values()
    ]
    return [section for section in sections if len(section)]


def _headers(page: Page, choices: HoldingsOptions) -> list[int]:
    headers: list[int] = []
    for row in page.wordy_rows():
        names = page.names(row)
        known = sum(role != "label" for role in roles_in(names, {}))
        below = page.between(row, len(page.lines))[:1]
        has_own_width = bool(headers) and len(below) > 0 and page.numeric[:, below].any()
        has_own_width = has_own_width and (
            page.widths[headers[-1]] != page.widths[row] == page.widths[below[0]]
        )
        # Columns that the user names by number would make a header of any row.
        is_chosen = _heads_holdings(names, choices) and (not headers or known > 1)
        if is_chosen or has_own_width or known > 2 or _heads_holdings(names, {}):
            headers.append(row)
    return headers


def _heads_holdings(names: list[str], choices: HoldingsOptions) -> bool:
    roles = roles_in(names, choices)
    headers = [words.read_header(name) for name in names]
    sizes = sum(role in words.SIZES for role in roles)
    # "Holding" and "Position" may name the asset too, and so may a column with no name.
    vague = any(header.word in words.VAGUE_SIZES for header in headers) and sizes > 1
    funds = any(header.word in ("fund", "fundname") for header in headers)
    named = "asset" in roles or "underlying" in roles or funds or vague or names[:1] == [""]
    return sizes > 0 and named


def _heads_trades(names: list[str]) -> bool:
    return any(words.TRANSACTIONS.search(words.spaced(name)) for name in names)


def _section(page: Page, ends: dict[int, int], choices: HoldingsOptions) -> Section:
    first = next(iter(ends))
    names = page.names(first)
    roles = np.array(roles_in(names, choices))
    sized = np.asarray(page.numeric[np.flatnonzero(np.isin(roles, words.SIZES))].any(axis=0))
    assets = np.flatnonzero(roles == "asset")
    preamble = [page.text(int(row)) for row in page.between(-1, first)[-30:]]
    kept, headings, small_print = [], [], preamble
    for header, end in ends.items():
        rows = page.between(header, end)
        if len(rows) and _is_units(page.cells(int(rows[0]))):
            units = page.cells(int(rows[0]))
            names = [f"{n} {u}".strip() for n, u in zip(page.names(header), units, strict=False)]
            rows = rows[1:]
        above = page.between(-1, header)[-1:]
        is_titled = len(above) and page.filled[:, above].sum() == 1
        title = page.text(int(above[0])) if is_titled else ""
        heading = np.full(len(rows), title if len(ends) > 1 or _is_heading(title) else "", object)
        keep = np.ones(len(rows), bool)
        last_sized = rows[sized[rows]].max(initial=-1)
        for place in np.flatnonzero(~sized[rows]):
            row = int(rows[place])
            is_title = end < len(page.lines) and place == len(rows) - 1
            if _is_prose(page, row, len(names), assets, row > last_sized, is_title):
                keep[place] = False
                if row < last_sized:
                    heading[place:] = page.text(row)[:80]
                else:
                    small_print.append(page.text(row))
        kept.append(rows[keep])
        headings.append(heading[keep])
    section = Section(page, first, names, np.concatenate(kept))
    section.headings = np.concatenate(headings).astype(str)
    section.small_print = "\n".join(small_print)
    return section


def _is_heading(title: str) -> bool:
    return bool(words.HEADING.search(title) or words.SHORT_HEADING.search(title))


def _is_units(cells: list[str]) -> bool:
    def is_unit(cell: str) -> bool:
        is_bracketed = re.fullmatch(r"[(\[].*[)\]]|", cell) and not is_number(cell)
        return bool(is_bracketed or re.fullmatch(r"\(?[$€£']?000s?\)?|%", cell))

    return all(map(is_unit, cells))


def _is_prose(
    page: Page, row: int, width: int, assets: Ints, is_below: bool, is_title: bool
) -> bool:
    """Whether a row with no size is a heading or small print, and no position that lacks one."""
    if page.grid.has_schema:
        return False
    places = np.flatnonzero(page.filled[:, row])
    text = page.cells(row)[places[0]]
    if len(places) == 1:
        is_name = places[0] in assets and (" " not in text or width < 3)
        return not is_name or is_title or _is_heading(text) or bool(_REMARK.search(text))
    is_short = 0 < page.widths[row] < width or not np.isin(places[1:], assets).any()
    is_remark = _REMARK.search(text) or (" " in text and places[0] not in assets)
    return bool(is_below and is_short and is_remark and (len(places) < 4 or len(text) > 40))
