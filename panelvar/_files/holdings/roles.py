"""Say what each column of a table of holdings is."""

from dataclasses import replace

import numpy as np

from panelvar._errors import InputError, some_of
from panelvar._files.cells.numbers import is_missing
from panelvar._files.cells.text import Text, quoted
from panelvar._files.finder import Table
from panelvar._files.holdings import words
from panelvar._files.holdings.sections import Notes, chosen_role, each, is_named
from panelvar._files.holdings.words import Header
from panelvar._files.options import HoldingsOptions
from panelvar._files.vocabulary import CURRENCIES, key
from panelvar._types import Bools, Floats

_CHOSEN = -1
"""The rank of a column that the user has named."""


def settle(name: str, *roles: str) -> str:
    """The option that says what a column is, for a message."""
    flags = " or ".join(f"--positions-column '{name}={role}'" for role in roles)
    return f"{flags} (columns={{{name!r}: {roles[0]!r}}} in Python)"


def skipping(name: str, values: list[str]) -> str:
    """The option that leaves rows out, for a message."""
    flag = f"--positions-skip '{name}={','.join(values)}'"
    return f"{flag} (skip_where={{{name!r}: {values!r}}} in Python)"


class Holdings:
    """A section with the role of each column. It remembers which columns were used."""

    def __init__(self, table: Table, choices: HoldingsOptions, notes: Notes) -> None:
        self.table, self.choices, self.notes = table, choices, notes
        self.names = [name or str(place + 1) for place, name in enumerate(table.names)]
        self.used: dict[int, str] = {}
        self._skip_rows()
        self.headers = [self._header(place) for place in range(len(self.names))]
        for place in range(len(self.names)):
            if not self.is_chosen(place):
                self._read_cells(place)

    def __len__(self) -> int:
        return len(self.table)

    def is_chosen(self, place: int) -> bool:
        return self.headers[place].rank == _CHOSEN

    def recast(self, place: int, role: str, rank: int = 999) -> None:
        self.headers[place] = replace(self.headers[place], role=role, rank=rank)

    def all(self, role: str) -> list[int]:
        """The columns of a role, the best first."""
        places = [place for place, header in enumerate(self.headers) if header.role == role]
        return sorted(places, key=self._merit)

    def best(self, role: str) -> int | None:
        places = self.all(role)
        if len(places) > 1 and self._merit(places[0]) == self._merit(places[1]):
            first, second = places[:2]
            if not np.array_equal(self.table.text(first), self.table.text(second)):
                raise InputError(
                    f"{self.table.source} has more than one column like {self.names[first]!r} "
                    f"(columns {first + 1} and {second + 1}); choose with "
                    + settle(str(first + 1), role)
                )
        return places[0] if places else None

    def use(self, role: str) -> int | None:
        place = self.best(role)
        if place is not None:
            self.used[place] = role
        return place

    def name(self, role: str) -> str:
        place = self.best(role)
        return role if place is None else self.names[place]

    def text(self, role: str) -> Text:
        place = self.use(role)
        return np.full(len(self), "") if place is None else self.cells(place)

    def cells(self, place: int) -> Text:
        """With "" for a dash and the like. NA and NAN are tickers."""
        cells = self.table.text(place)
        markers = self.table.page.dialect.get("missing", ())
        blank = each(cells, lambda c: c in markers or (is_missing(c) and not c.isalpha()))
        return np.where(blank, "", cells)

    def numbers(self, role: str) -> Floats:
        place = self.use(role)
        if place is None:
            return np.full(len(self), np.nan)
        values = self.table.numbers(place) * self.headers[place].scale
        self.refuse(np.isinf(values), f"the {role} is missing or infinite")
        return values

    def refuse(self, rows: Bools, message: str) -> None:
        if rows.any():
            raise InputError(f"{self.table.where(int(rows.argmax()))}: {message}")

    def check_other_columns(self) -> None:
        """Refuse a column that has no role, yet looks as if it changed the positions."""
        for place in [*self.all("label"), *self.all("kind")]:
            if self.is_chosen(place):
                continue
            name, cells = self.names[place], self.cells(place)
            written = {key(cell): str(cell) for cell in np.unique(cells) if cell}
            is_idle = set(written) <= {"1", "10", "100"} and self.table.is_numeric(place)
            is_idle = is_idle and bool((np.nan_to_num(self.table.numbers(place), nan=1) == 1).all())
            if written and not is_idle and words.MODIFIERS.search(words.spaced(name)):
                raise InputError(
                    f"{self.table.source}: the column {name!r} may change the size or the sign of "
                    f"the positions. Give it a role, such as {settle(name, 'multiplier')}, or "
                    "the role 'label' if it changes nothing"
                )
            if _are_sides(set(written)) and not words.OPINIONS.search(name):
                raise InputError(
                    f"{self.table.source}: the column {name!r} may mark short positions. "
                    f"Say whether it does with {settle(name, 'side', 'label')}"
                )
            twice = {"lot"} if {"summary", "lot"} <= set(written) else set()
            if gone := [cell for word, cell in written.items() if word in (*words.CLOSED, *twice)]:
                raise InputError(
                    f"{self.table.source}: the rows with {some_of(gone)} under {name!r} may not "
                    f"be held, or may repeat others. Leave them out with {skipping(name, gone)}, "
                    f"or keep them with {settle(name, 'label')}"
                )

    def _merit(self, place: int) -> tuple[bool, int, int]:
        header = self.headers[place]
        order = {"base": 0, "": 1, "local": 2}[header.basis]
        if header.role in ("currency", "price"):
            order = -order
        # "Amount" is the documented name, so a value in a named currency does not outrank it.
        return not self.is_chosen(place), 0 if header.word == "amount" else order, header.rank

    def _skip_rows(self) -> None:
        for wanted, values in (self.choices.get("skip_where") or {}).items():
            for place, name in enumerate(self.names):
                if is_named(wanted, name, place):
                    unwanted = {value.strip().casefold() for value in values}
                    rows = each(self.table.text(place), lambda c, u=unwanted: c.casefold() in u)  # type: ignore[misc]
                    self.notes.remarks.append(f"rows skipped by {name!r}: {rows.sum():,}")
                    self.table.keep(~rows)
        if not len(self):
            raise InputError(f"{self.table.source}: every row is skipped")

    def _header(self, place: int) -> Header:
        header = words.read_header(self.table.names[place])
        role = chosen_role(self.choices, self.table.names[place], place)
        return header if role is None else replace(header, role=role, rank=_CHOSEN)

    def _read_cells(self, place: int) -> None:
        """Correct what a header says by what stands under it."""
        header, table = self.headers[place], self.table
        if table.has_numbers(place) and table.is_numeric(place):
            if header.word == "valor" and len(self.all("asset")) > 1 and not self.all("amount"):
                self.recast(place, "amount")  # Spanish for a value, and a Swiss security's number
            elif header.word == "unit" and not self.all("quantity"):
                self.recast(place, "quantity")
            return
        cells = {str(cell) for cell in np.unique(self.cells(place)) if cell}
        keys = set(map(key, cells))
        if not cells:
            if header.role != "amount" or len(self.all("amount")) > 1:
                self.recast(place, "label")
        elif header.role in ("amount", "price") and cells <= set(CURRENCIES):
            # One header over two columns: the currency, and then the number.
            if table.names[place + 1 : place + 2] == [""]:
                self.headers[place + 1] = header
                self.names[place + 1] = self.names[place]
            self.headers[place] = Header("currency", 999, basis=header.basis)
        elif header.role in ("kind", "quantity") and keys <= {"long", "short"}:
            self.recast(place, "side")
        elif header.role == "label" and keys <= {"put", "call"}:
            self.recast(place, "put_call")
        elif header.role == "label" and keys & set(words.DERIVATIVES):
            self.recast(place, "kind")
        elif header.role == "label" and cells <= set(CURRENCIES) and len(cells) > 1:
            if not self.all("currency"):
                self.recast(place, "currency")
        elif header.word in words.VAGUE_SIZES and not table.has_numbers(place):
            self.recast(place, "label" if header.word == "size" else "asset")
        elif place == 0 and not table.names[0] and not self.all("asset"):
            self.recast(place, "asset")
        elif header.role == "unit" and not self.all("dv01"):
            self.recast(place, "label")
            if scaled := [cell for cell in cells if words.scale_in(cell)[0] != 1]:
                raise InputError(
                    f"{table.source}: {self.names[place]!r} gives the unit {quoted(scaled[0])}. "
                    f"State it with --positions-scale (scale= in Python), and add "
                    + settle(self.names[place], "label")
                )


def _are_sides(keys: set[str]) -> bool:
    if "short" in keys and len(keys) < 6:
        return True
    is_pair = keys <= {*words.LONG, *words.SHORT} and bool(keys & set(words.SHORT))
    return is_pair and (len(keys) > 1 or len(min(keys)) > 2)
