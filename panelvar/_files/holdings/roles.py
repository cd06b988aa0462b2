"""Say what each column of a table of holdings is."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from panelvar._errors import InputError, some_of
from panelvar._files.cells.numbers import is_missing
from panelvar._files.cells.text import Text, cells_where, in_quotes
from panelvar._files.finder import Table
from panelvar._files.holdings import words
from panelvar._files.holdings.sections import Notes, chosen_role, is_named
from panelvar._files.holdings.words import HeaderMeaning
from panelvar._files.options import HoldingsOptions, book_option
from panelvar._files.vocabulary import CURRENCIES, key
from panelvar._series.subunits import SUBUNIT_SPELLINGS
from panelvar._types import Bools, Floats

_CODES = {*CURRENCIES, *SUBUNIT_SPELLINGS}
_WHOLE = re.compile(r"\d*|[1-9]\d*(\W\d{3})+")
_CHOSEN = -1
"""The rank of a column that the user has named."""


def role_option(name: str, *roles: str) -> str:
    """Name, for a message, the option that gives a column one of some roles."""
    flags = " or ".join(f"--positions-column '{name}={role}'" for role in roles)
    return f"{flags} (columns={{{name!r}: {roles[0]!r}}} in Python)"


def skip_option(name: str, values: list[str]) -> str:
    """Name, for a message, the option that leaves out the rows with some cells."""
    flag = f"--positions-skip '{name}={','.join(values)}'"
    return f"{flag} (skip_where={{{name!r}: {values!r}}} in Python)"


class HoldingsTable:
    """A table of holdings with the role of each column, and a record of those that were used."""

    def __init__(self, table: Table, options: HoldingsOptions, notes: Notes) -> None:
        self.table, self.options, self.notes = table, options, notes
        self.refuse = table.refuse
        self.names = [name or str(column + 1) for column, name in enumerate(table.names)]
        self.used: dict[int, str] = {}
        self._cells: dict[tuple[int, int], Text] = {}
        self._skip_rows()
        self.headers = [self._header(column) for column in range(len(self.names))]
        for column in range(len(self.names)):
            if not self.is_chosen(column):
                self._read_cells(column)

    def __len__(self) -> int:
        return len(self.table)

    def is_chosen(self, column: int) -> bool:
        """Whether the user gave the column its role."""
        return self.headers[column].rank == _CHOSEN

    def set_role(self, column: int, role: str, rank: int = 999) -> None:
        self.headers[column] = replace(self.headers[column], role=role, rank=rank)

    def columns_of(self, role: str) -> list[int]:
        """Return the columns that have a role, the best first."""
        columns = [column for column, header in enumerate(self.headers) if header.role == role]
        return sorted(columns, key=self._merit)

    def best(self, role: str) -> int | None:
        """Return the best column of a role, or None. Two as good that differ are refused."""
        columns = self.columns_of(role)
        if len(columns) > 1 and self._merit(columns[0]) == self._merit(columns[1]):
            first, second = columns[:2]
            if not np.array_equal(self.table.text(first), self.table.text(second)):
                raise InputError(
                    f"{self.table.source} has more than one column like {self.names[first]!r} "
                    f"(columns {first + 1} and {second + 1}); choose with "
                    + role_option(str(first + 1), role)
                )
        return columns[0] if columns else None

    def use(self, role: str) -> int | None:
        """Return the best column of a role, and record that it was used."""
        column = self.best(role)
        if column is not None:
            self.used[column] = role
        return column

    def name(self, role: str) -> str:
        """Return the header of a role's best column, for a message."""
        column = self.best(role)
        return role if column is None else self.names[column]

    def word(self, role: str) -> str:
        """Return the known word that heads a role's best column, or "" if there is no column."""
        column = self.best(role)
        return "" if column is None else self.headers[column].word

    def text(self, role: str) -> Text:
        """Use the best column of a role as text. Without one, every cell is ""."""
        column = self.use(role)
        return np.full(len(self), "") if column is None else self.cells(column)

    def cells(self, column: int) -> Text:
        """Return a column as text, with "" for a dash and the like. NA and NAN are tickers."""
        known = column, len(self)  # rows are only ever taken out
        if known not in self._cells:
            cells, marks = self.table.text(column), self.table.page.dialect.get("missing", ())
            blank = cells_where(cells, lambda c: c in marks or (is_missing(c) and not c.isalpha()))
            self._cells[known] = np.where(blank, "", cells)
            self._cells[known].flags.writeable = False
        return self._cells[known]

    def numbers(self, role: str) -> Floats:
        """Use the best column of a role as numbers, in the unit that its header states."""
        column = self.use(role)
        if column is None:
            return np.full(len(self), np.nan)
        values = self.table.numbers(column) * self.headers[column].scale
        self.refuse(np.isinf(values), f"the {role} is missing or infinite")
        return values

    def numbers_for_a_check(self, role: str) -> Floats:
        """Return a role's numbers, or NaN if they are unreadable and only check the amounts."""
        try:
            return self.numbers(role)
        except InputError as error:
            if not self.columns_of("amount"):
                raise
            self.notes.remarks.append(f"the values are not checked against the {role}: {error}")
            return np.full(len(self), np.nan)

    def check_other_columns(self) -> None:
        """Refuse a column that has no role, yet looks as if it changed the positions."""
        for column in [*self.columns_of("label"), *self.columns_of("kind")]:
            if self.is_chosen(column):
                continue
            name, cells = self.names[column], self.cells(column)
            written = {key(cell): str(cell) for cell in np.unique(cells) if cell}
            is_idle = set(written) <= {"1", "10", "100"} and self._has_only_ones(column)
            is_idle |= "vega" in key(name) and self._has_option_terms()
            if written and not is_idle and (found := words.MODIFIERS.search(words.spaced(name))):
                role = found[0].lower() if found[0].lower() in words.ROLES else "multiplier"
                raise InputError(
                    f"{self.table.source}: the column {name!r} may change the size or the sign of "
                    f"the positions. Give it a role, such as {role_option(name, role)}, or "
                    "the role 'label' if it changes nothing"
                )
            if _are_sides(set(written)) and not words.OPINIONS.search(name):
                raise InputError(
                    f"{self.table.source}: the column {name!r} may mark short positions. "
                    f"Say whether it does with {role_option(name, 'side', 'label')}"
                )
            twice = {"lot"} if {"summary", "lot"} <= set(written) else set()
            if gone := [cell for word, cell in written.items() if word in (*words.CLOSED, *twice)]:
                raise InputError(
                    f"{self.table.source}: the rows with {some_of(gone)} under {name!r} may not "
                    f"be held, or may repeat others. Leave them out with "
                    f"{skip_option(name, gone)}, or keep them with {role_option(name, 'label')}"
                )

    def _has_option_terms(self) -> bool:
        symbols = (
            cells_where(self.cells(c), words.CONTRACT.search) for c in self.columns_of("asset")
        )
        return bool(self.columns_of("strike")) or any(found.any() for found in symbols)

    def _has_only_ones(self, column: int) -> bool:
        if not self.table.is_numeric(column):
            return False
        return bool((np.nan_to_num(self.table.numbers(column), nan=1) == 1).all())

    def _merit(self, column: int) -> tuple[bool, int, int]:
        header = self.headers[column]
        order = {"base": 0, "": 1, "local": 2}[header.basis]
        if header.role in ("currency", "price"):
            order = -order
        # "Amount" is the documented name, so a value in a named currency does not outrank it.
        return not self.is_chosen(column), 0 if header.word == "amount" else order, header.rank

    def _spellings_of_put_and_call(self, role: str) -> set[str]:
        """Without a delta or a strike, the types C and P may be common and preferred shares."""
        if role == "kind" and (self.columns_of("delta") or self.columns_of("strike")):
            return {"p", "c", "pe", "ce"}
        return {"put", "call"} if role == "label" else set()

    def _skip_rows(self) -> None:
        for wanted, values in (self.options.get("skip_where") or {}).items():
            for column, name in enumerate(self.names):
                if is_named(wanted, name, column):
                    rows = is_among(self.table.text(column), values)
                    self.notes.remarks.append(f"rows skipped by {name!r}: {rows.sum():,}")
                    self.table.keep(~rows)
        if not len(self):
            raise InputError(f"{self.table.source}: every row is skipped")

    def _header(self, column: int) -> HeaderMeaning:
        header = words.read_header(self.table.names[column])
        role = chosen_role(self.options, self.table.names[column], column)
        if role in words.NARROW_ROLES:
            return replace(header, role=words.NARROW_ROLES[role], rank=_CHOSEN, word=key(role))
        if role == "dv01":
            return replace(header, role=role, rank=_CHOSEN, word=role)
        return header if role is None else replace(header, role=role, rank=_CHOSEN)

    def _read_cells(self, column: int) -> None:
        """Correct what a header says by what stands under it."""
        header, table = self.headers[column], self.table
        if table.has_numbers(column) and table.is_numeric(column):
            # Valor is Spanish for a value, and a Swiss security's number.
            is_value = header.word == "valor" and len(self.columns_of("asset")) > 1
            if is_value and not self.columns_of("amount"):
                self.set_role(column, "amount")
            elif header.word == "unit" and not self.columns_of("quantity"):
                self.set_role(column, "quantity")
            elif header.word == "vol" and cells_where(self.cells(column), _WHOLE.fullmatch).all():
                self.set_role(column, "label")  # whole numbers may be a volume
            return
        cells = {str(cell) for cell in np.unique(self.cells(column)) if cell}
        keys = set(map(key, cells))
        if not cells:
            if header.role != "amount" or len(self.columns_of("amount")) > 1:
                self.set_role(column, "label")
        elif header.role in ("amount", "price") and cells <= set(CURRENCIES):
            # One header over two columns: the currency, and then the number.
            if table.names[column + 1 : column + 2] == [""]:
                self.headers[column + 1] = header
                self.names[column + 1] = self.names[column]
            self.headers[column] = HeaderMeaning("currency", 999, basis=header.basis)
        elif header.role in ("kind", "quantity") and keys <= {"long", "short"}:
            self.set_role(column, "side")
        elif keys <= self._spellings_of_put_and_call(header.role):
            self.set_role(column, "put_call")
        elif header.word == "exp":  # over numbers, it may be an exposure
            self.set_role(column, "expiry")
        elif header.role == "label" and _are_types(self.names[column], cells):
            self.set_role(column, "kind")
        elif header.role == "label" and cells <= _CODES and len(cells) > 1:
            if not self.columns_of("currency"):
                self.set_role(column, "currency")
        elif header.word in words.VAGUE_SIZES and not table.has_numbers(column):
            self.set_role(column, "label" if header.word == "size" else "asset")
        elif column == 0 and not table.names[0] and not self.columns_of("asset"):
            self.set_role(column, "asset")
        elif header.role == "unit" and not self.columns_of("dv01"):
            self.set_role(column, "label")
            if scaled := [cell for cell in cells if words.scale_in(cell)[0] != 1]:
                raise InputError(
                    f"{table.source}: {self.names[column]!r} gives the unit "
                    f"{in_quotes(scaled[0])}. State it with {book_option('scale')}, and add "
                    + role_option(self.names[column], "label")
                )


def is_among(cells: Text, names: Iterable[str]) -> Bools:
    """Return which cells are one of the names, in any case."""
    folded = {name.casefold() for name in names}
    return cells_where(cells, lambda cell: cell.casefold() in folded)


def _are_types(name: str, cells: set[str]) -> bool:
    """Whether cells name derivatives or a bond, or any security under a header like AssetType."""
    if set(map(key, cells)) & {*words.DERIVATIVES, "bond"}:
        return True
    is_named_so = words.TYPE_HEADER.search(words.spaced(name)) is not None
    return is_named_so and any(words.SECURITY.search(c) or words.BOND.search(c) for c in cells)


def _are_sides(keys: set[str]) -> bool:
    if "short" in keys and len(keys) < 6:
        return True
    is_pair = keys <= {*words.LONG, *words.SHORT} and bool(keys & set(words.SHORT))
    return is_pair and (len(keys) > 1 or len(min(keys)) > 2)
