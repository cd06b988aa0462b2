"""What each row of a vendor's table of corporate actions does to a price: shares, cash or nothing.

A column whose header says what it holds, such as `dividend`, is read as that. One that does not,
such as `value`, is read by the row's type. A type or a column that could change a price and is left
unread is refused by name.
"""

import copy
import enum
import itertools
import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from panelvar._errors import InputError
from panelvar._files.cells.numbers import is_missing
from panelvar._files.cells.text import Text, cells_where, in_quotes
from panelvar._files.finder import Table
from panelvar._files.vocabulary import keys_of
from panelvar._types import Bools, Floats

STATED, IMPLIED, BONUS, CONFIRMED = _BASES = ("stated", "implied", "bonus", "confirmed")
"""What a table may say of an event besides its size. See `Repair.basis`."""

_SPLITS = keys_of("""
    split_ratio split splits stock_splits stock_split split_factor split_coefficient splitverhältnis
""")
_BONUSES = keys_of("bonus bonus_ratio bonus_issue bonus_shares stock_dividend stk_div")
_DIVIDENDS = keys_of("""
    dividend dividends ex_dividend dividend_amount div_cash div cash_dividend cash_div cash_amount
    dividend_per_share dps divamt gross_dividend regular_dividend dividende dividendo
""")
_SPECIALS = keys_of("""
    special_dividend extra_dividend capital_gain capital_gains return_of_capital capital_return
""")
_RATIOS = keys_of("ratio factor terms verhältnis")
_VALUES = keys_of("amount value rate gross_amount amount_per_share betrag")
_EVENT_TYPES = keys_of("action event corporate_action corp_action purpose") + tuple(
    subject + noun
    for subject in keys_of("""
        action event corporate_action corp_action ca dividend div distribution payment split
        adjustment
    """)
    for noun in ("type", "kind", "name", "code")
)
_TYPES = ("type", "kind", "category", "typ", "art", *_EVENT_TYPES)
_CANCELLED_FLAGS = keys_of("cancelled canceled is_cancelled is_canceled deleted is_deleted")
_STATUSES = keys_of("status event_status action_status dividend_status")
_DESCRIPTIONS = keys_of("description details subject label note notes comment remarks")
NAMES = (*_SPLITS, *_BONUSES, *_DIVIDENDS, *_RATIOS, "kind")
"""Headers that tell a table of events from its title."""

_OLD = {"old", "from", "before", "pre", "denominator"}
_NEW = {"new", "to", "after", "post", "numerator"}
_COUNTS = {"split", "ratio", "rate", "factor", "quantity", "qty", "share", "shares", "units"}
_FACE_VALUES = {"face", "fv", "par", "nominal"}
_PAIR = re.compile(
    r"(?i)(?<![\d/:.,])(\d+(?:[.,]\d+)?)\s*(?::|/|-?\s*(?:for|to|für)\s*-?)\s*(\d+(?:[.,]\d+)?)"
    r"(?![/:]?\d)"
)
# Of a header that is not known: it may hold an event, it cannot, or it may only restate one.
_MAY_BE_EVENT = re.compile(
    r"split|ratio\b|factor|bonus|rights|subscription|spin|merger|special|capital|distribution"
    r"|\bdiv|cash|amount|\bshares\b|numerator|denominator|\bscrip$|consolidation|gain|\b(roc|extra)\b"
)
_NO_EVENT = re.compile(
    r"yield|date|currency|frequen|tax|frank|payout|growth|annual|outstanding|market|\b(id|year|flag)\b"
)
_RESTATES = re.compile(r"adj|cum|factor|%|\b(net|gross|total|previous|prior)\b")
_OTHER_UNIT = re.compile(r"%|\b(pct|percent|cents?|pence|p|c|gbx)\b")
_MANY = 4
_CANCELLED = re.compile(r"(?i)cancel|withdraw|delet|rescind|void|supersed")


class _Type(enum.IntFlag):
    """What the words of a row say that it is. It may be several things at once."""

    CASH, REGULAR, SPECIAL, SPLIT, REVERSE, FORWARD, BONUS = 1, 2, 4, 8, 16, 32, 64
    SPIN_OFF, RIGHTS, TAKEOVER, HARMLESS, UNKNOWN = 128, 256, 512, 1024, 2048


_SHARES, _OTHER = _Type.SPLIT | _Type.BONUS, _Type.SPIN_OFF | _Type.RIGHTS | _Type.TAKEOVER
# The words that a pattern matches are used up, so that a stock dividend is not also a dividend.
_TYPE_WORDS = {
    0: r"(common|preferred|ordinary) (stock|shares?)|^(stock|equity|etf|fund|adr|reit|none)$",
    _Type.SPIN_OFF: r"spin ?(off|out)|split ?off|demerger|carve ?out|in specie|abspaltung",
    _Type.RIGHTS: r"\brights?\b|subscription|warrant|entitlement|(open|exchange) offer"
    r"|capital (reduction|increase)|bezugsrecht|配股"
    # A scrip or the like may be given in money or in shares.
    r"|\bscrip\b(?! issue)|^sd$|\bdvse\b|\bdiv\w* (paid )?(in )?(stock|shares|kind)",
    _Type.CASH
    | _Type.SPECIAL: r"(bonus|special|extra) (cash )?div|capital (gain|re[tp])|of capital",
    _Type.BONUS: r"bonus|(stock|stk|share) div|(scrip|capitali[sz]ation) issue"
    r"|gratisaktie|送股|转增",
    _Type.SPLIT | _Type.REVERSE: r"reverse|consolidation|regroupement|zusammenlegung|併合",
    _Type.SPLIT | _Type.FORWARD: r"forward($|(?=.* split))|sub ?division",
    _Type.SPLIT: r"split|分割|拆股",
    _Type.CASH: r"\bdiv|cash|distribution|interest|coupon|ausschüttung|分红|派息|配当",
    _Type.SPECIAL: r"special|extra\b|supplement|\bsc\b",
    _Type.REGULAR: r"regular|\bordinary|interim|final|quarterly|monthly|annual",
    _Type.TAKEOVER: r"merger|acqui|takeover|tender|buy ?back|liquidat|conversion|redemption",
    _Type.HARMLESS: r"\b[ae]gm\b|meeting|earnings|results|listed|listing|rename|change of name"
    r"|(name|ticker|symbol|isin) ?change|^(blank|level|weekends)$",
}


class Action(NamedTuple):
    """A split or a dividend, as one row of the table gives it."""

    row: int
    action: str
    amount: float
    basis: str = ""
    is_extra: bool = False
    """Whether it is a bonus issue or a special dividend, which may come besides the usual event."""


class _Ratio(NamedTuple):
    """A cell that gives a number of shares, or their ratio."""

    row: int
    value: float
    is_percent: bool = False
    is_pair: bool = False
    """Whether it is written as `3:2` or `3-for-2`."""


def _spaced(text: str) -> str:
    """Return a header or a type as words in lower case."""
    return " ".join(re.findall(r"[^\W_]+|%", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower()))


@lru_cache(maxsize=4096)
def _type_of(text: str) -> int:
    rest, found = _spaced(text), None
    for meaning, pattern in _TYPE_WORDS.items():
        rest, count = re.subn(pattern, " ", rest)
        found = (found or 0) | meaning if count else found
    return _Type.UNKNOWN * (not is_missing(text)) if found is None else int(found)


def _ratio_in(text: str) -> float | None:
    """Return a ÷ b, if a text has exactly one `a:b` or `a-for-b`."""
    found = [[float(part.replace(",", ".")) for part in pair] for pair in _PAIR.findall(text)]
    return found[0][0] / found[0][1] if len(found) == 1 and all(found[0]) else None


def is_same_size(action: str, one: float, other: float) -> bool:
    """Whether two dividends, or two splits either way round, differ by no more than rounding."""
    if action == "split":
        one, other = math.log(one), math.log(other)
    return math.isclose(abs(one), abs(other), rel_tol=0.02)


def numbers_in(table: Table, column: int, rows: Bools, what: str) -> tuple[Floats, Bools, Bools]:
    """Return the numbers in some rows of a column, which are percentages, and which are pairs."""
    values, is_percent, is_pair = np.zeros(len(table)), *np.zeros((2, len(table)), bool)
    if what != "a dividend" and not table.is_typed(column):
        cells = table.text(column)
        is_pair = rows & cells_where(cells, _ratio_in)
        values[is_pair] = [_ratio_in(cell) for cell in cells[is_pair].tolist()]
    if (is_plain := rows & ~is_pair).any():
        plain = copy.copy(table)
        plain.keep(is_plain)
        parsed = plain.parse([column])
        values[is_plain] = parsed.values[0]
        is_percent[is_plain] = False if parsed.percent is None else parsed.percent[0]
    if (wrong := (values < 0) | np.isinf(values)).any():
        table.refuse(wrong, f"{what} cannot be {values[wrong][0]:g}")
    return values, is_percent, is_pair


class ActionTable:
    """Reads the splits and dividends of a table, and refuses what it cannot read as either.

    Args:
        table: The table.
        is_held: Which rows are of assets that have prices. No other is refused for its type.
        used: The columns that have another use, such as the dates.

    Attributes:
        actions: The splits and dividends.
        has_events: Whether any column could give one.
    """

    def __init__(self, table: Table, is_held: Bools, used: set[int | None]) -> None:
        self.table, self._used = table, set(used)
        self.actions: list[Action] = []
        self._headers = [_spaced(name) for name in table.names]
        self._has_split, self._has_cash = np.zeros((2, len(table)), bool)
        bases = np.char.lower(self._text(("basis",)))
        self._bases = np.where(np.isin(bases, _BASES), bases, "")
        labels, notes, self._units = map(self._text, (_TYPES, _DESCRIPTIONS, ("unit",)))
        self._is_live = ~self._are_cancelled(labels)
        is_stock = np.isin(np.char.lower(labels), ("stock", "share", "shares"))
        of_events = table.find(*_EVENT_TYPES)
        if of_events is not None or cells_where(labels, lambda s: _type_of(s) & _Type.CASH).any():
            labels = np.where(is_stock, "stock dividend", labels)
        self._words = np.char.strip(np.char.add(np.char.add(labels, " "), notes))
        self._labelled, noted = (
            np.array([*map(_type_of, t.tolist())], int) for t in (labels, notes)
        )
        # A description is the type where no column of types says enough, or else gives a direction.
        is_vague = (self._labelled & ~int(_Type.UNKNOWN) == 0) & (noted & ~int(_Type.UNKNOWN) > 0)
        self._types = np.where(is_vague, noted, self._labelled)
        self._types |= noted & (_Type.REVERSE | _Type.FORWARD) * self._are(_Type.SPLIT)
        self._numeric: list[int] = []
        self._read_by_header()
        self._read_by_type()
        self._note_convention()
        # `stock` is the type of the security if another row has such a type, or the rows are many.
        if len(table) < _MANY and not ((self._labelled == 0) & ~is_stock & (labels != "")).any():
            table.refuse(
                is_stock & is_held & self._has_cash & ~self._are(_Type.CASH),
                "the type 'stock' may mean that this dividend is paid in shares. If so, give it "
                "in a column named bonus; if not, give it the type cash",
            )
        self.has_events = bool(self._numeric or self._are(_SHARES | _Type.CASH | _OTHER).any())
        if self.has_events:
            self._refuse_unread(is_held & self._is_live)
        elif table.find(*_TYPES) is not None:  # a quiet day's file has only meetings, or no rows
            self.has_events = bool(self._are(_Type.HARMLESS).all())

    def _columns(self, names: tuple[str, ...]) -> list[int]:
        """Take the columns with some names into use, those of the earlier names first."""
        found = dict.fromkeys(self.table.find(name) for name in names)
        columns = [column for column in found if column is not None and column not in self._used]
        self._used.update(columns)
        return columns

    def _text(self, names: tuple[str, ...]) -> Text:
        cells = np.full(len(self.table), "")
        for column in self._columns(names):
            cells = np.char.strip(np.char.add(np.char.add(cells, " "), self.table.text(column)))
        return cells

    def _are_cancelled(self, labels: Text) -> Bools:
        """Return which rows are void by a flag, a status, or a type such as `Cancelled split`."""
        is_void = np.isin(np.char.lower(self._text(_CANCELLED_FLAGS)), ("true", "yes", "y", "1"))
        is_void |= cells_where(self._text(_STATUSES), _CANCELLED.search)
        return is_void | cells_where(
            labels,
            lambda label: _CANCELLED.search(label) and _type_of(label) & (_SHARES | _Type.CASH),
        )

    def _are(self, kind: int) -> Bools:
        return np.asarray(self._types & kind > 0)

    def _ratios(self, column: int, rows: Bools, what: str = "a split ratio") -> Iterator[_Ratio]:
        """Give the numbers above zero in some rows of a column, but for a split's plain 1."""
        self._numeric.append(column)
        values, is_percent, is_pair = numbers_in(self.table, column, rows & self._is_live, what)
        is_nil = (values == 1) & ~is_pair & ~self._are(_Type.BONUS) & (what == "a split ratio")
        found = np.flatnonzero((values > 0) & ~is_nil)
        return map(
            _Ratio,
            *(part.tolist() for part in (found, values[found], is_percent[found], is_pair[found])),
        )

    def _read_by_header(self) -> None:
        """Read the columns that say what they hold, but for the rows whose type contradicts it."""
        is_confirmed = self._bases == CONFIRMED
        rows = (self._labelled & _OTHER == 0) | is_confirmed
        sides = [self._ratios(column, rows, "a number of shares") for column in self._new_and_old()]
        new, old = [{cell.row: cell.value for cell in side} for side in sides] or ({}, {})
        if halves := new.keys() ^ old.keys():
            where = self.table.where(min(halves))
            raise InputError(f"{where}: the old shares and the new ones are not both given")
        for row in new:
            self._add_shares(_Ratio(row, new[row] / old[row], is_pair=True), STATED)
        for column in self._columns(_SPLITS):
            for cell in self._ratios(column, rows):
                if cell.is_pair or cell.is_percent or cell.value < 1:
                    self._add_shares(cell)
                elif cell.value > 1:  # by the header, these are all the shares after a bonus
                    self._add_split(cell)
        for column in self._columns(_BONUSES):
            for cell in self._ratios(column, rows, "a bonus"):
                is_bare = "%" in self._headers[column] and not cell.is_percent
                self._add_bonus(_Ratio(cell.row, cell.value / 100, True) if is_bare else cell)
        rows = self._labelled & (_Type.RIGHTS | _Type.BONUS) == 0
        rows |= (self._labelled & _Type.CASH > 0) | is_confirmed
        self._read_cash(self._columns(_DIVIDENDS), rows, self._are(_Type.SPECIAL))
        self._read_cash(self._columns(("distribution",)), rows, self._are(_Type.SPECIAL))
        for column in self._columns(_SPECIALS):
            self._read_cash([column], rows, np.ones(len(rows), bool))

    def _new_and_old(self) -> list[int]:
        """Return the columns of new shares and of old ones, such as `split_to` and `split_from`."""
        new, old = (
            {
                frozenset(words - marks): column
                for column, words in enumerate(set(header.split()) for header in self._headers)
                if words & marks and (words - marks <= _COUNTS or words & _FACE_VALUES)
            }
            for marks in (_NEW, _OLD)
        )
        for rest in (rest for rest in new if rest in old):
            pair = [new[rest], old[rest]]
            if rest or all(map(self.table.is_numeric, pair)):  # a bare From and To may be dates
                self._used.update(pair)
                return pair[::-1] if rest & _FACE_VALUES else pair  # more shares, each worth less
        return []

    def _read_by_type(self) -> None:
        """Read what a row still lacks from a column such as `ratio` or `value`, or its words."""
        is_shares, is_other = self._are(_SHARES), self._are(_OTHER | _Type.UNKNOWN)
        is_cash = self._are(_Type.REGULAR | _Type.SPECIAL) & ~self._are(_SHARES | _Type.HARMLESS)
        is_cash |= self._are(_Type.CASH)
        ratios = self._columns(_RATIOS)
        values = self._columns(_VALUES) if (is_shares | is_cash | is_other).any() else []
        for column in ratios + values:
            rows = (is_shares | (self._types == 0)) if column in ratios else (is_shares & ~is_cash)
            for cell in self._ratios(column, rows & ~is_other & ~self._has_split):
                self._add_shares(cell)
        self._read_cash(values, is_cash & ~is_other & ~self._has_cash, self._are(_Type.SPECIAL))
        for row in np.flatnonzero(
            is_shares & ~is_other & self._is_live & ~self._has_split
        ).tolist():
            if ratio := _ratio_in(self._words[row]):
                self._add_shares(_Ratio(row, ratio, is_pair=True))

    def _read_cash(self, columns: list[int], rows: Bools, is_special: Bools) -> None:
        """Read the first of some columns of dividends, which the others restate."""
        self._numeric += columns
        if not columns:
            return
        table, column = self.table, columns[0]
        cash, is_percent, _ = numbers_in(table, column, rows & self._is_live, "a dividend")
        is_other_unit = cells_where(
            self._units, lambda unit: _OTHER_UNIT.search(f"{unit.lower()} {self._headers[column]}")
        )
        table.refuse(
            (cash > 0) & (is_percent | is_other_unit),
            f"{table.names[column]!r} is a percentage, or in another unit than the prices. Give "
            "money per share as the prices are quoted, and name the column 'dividend'",
        )
        paid = np.flatnonzero(cash > 0)
        self._has_cash[paid] = True
        parts = (part[paid].tolist() for part in (cash, self._bases, is_special))
        self.actions += map(Action, paid.tolist(), itertools.repeat("dividend"), *parts)

    def _add(self, row: int, ratio: float, basis: str, is_bonus: bool) -> None:
        self._has_split[row] = True
        basis = str(self._bases[row]) or basis
        self.actions.append(Action(row, "split", ratio, basis, is_bonus or basis == BONUS))

    def _add_shares(self, cell: _Ratio, basis: str = "") -> None:
        if self._types[cell.row] & _SHARES == _Type.BONUS:
            self._add_bonus(cell)
        elif cell.is_percent:
            raise InputError(f"{self.table.where(cell.row)}: a split ratio cannot be a percentage")
        elif cell.value != 1:
            self._add_split(cell, basis)

    def _add_split(self, cell: _Ratio, basis: str = "") -> None:
        """Add a split, the way round that its row's words say."""
        kind, ratio = self._types[cell.row], cell.value
        worded, is_reverse = _ratio_in(self._words[cell.row]), ratio < 1
        if kind & (_Type.REVERSE | _Type.FORWARD):
            is_reverse, basis = bool(kind & _Type.REVERSE), STATED
        elif worded and not basis and is_same_size("split", worded, ratio):
            is_reverse, basis = worded < 1, STATED
        self._add(cell.row, ratio if is_reverse == (ratio < 1) else 1 / ratio, basis, False)

    def _add_bonus(self, cell: _Ratio) -> None:
        """Add a bonus of so many shares for each one held, as a split.

        Vendors also write the shares after it, as in 21:20 or 1.05, and few are near that size.
        """
        is_total = 1 < cell.value < 1.5 and not cell.is_percent
        self._add(cell.row, cell.value + (not is_total), STATED if cell.is_percent else BONUS, True)

    def _note_convention(self) -> None:
        """Mark the small reverse splits that the table's way of writing shows to be just that.

        A ratio may be worded, as in `17-for-18`. And splits of 5-for-4 to 3-for-1 are far more
        common than their reverses, so a table that is full of them has new shares for old.
        """
        splits = {n: a for n, a in enumerate(self.actions) if a.action == "split" and not a.basis}
        small = {n: split for n, split in splits.items() if 0.8 < split.amount < 1}
        if not small:
            return
        ratios = np.array([split.amount for split in splits.values()])
        forward, reverse = (((r >= 1.25) & (r <= 3.01)).sum() for r in (ratios, 1 / ratios))
        is_implied = np.full(len(self.table), forward >= 2 + 3 * reverse)
        for column in self._numeric:
            is_implied |= cells_where(self.table.text(column), re.compile("(?i)for|für").search)
        for n, split in small.items():
            self.actions[n] = split._replace(basis=IMPLIED if is_implied[split.row] else "")

    def _has_number(self, column: int) -> Bools:
        """Return which cells have a number other than those that vendors write for no event."""
        nil = "[01]" if re.search("split|ratio|factor", self._headers[column]) else "0"
        number = re.compile(rf"(?!{nil}([.,]0*)?(e0)?$)\W{{0,2}}\d")
        return cells_where(self.table.text(column), number.match)

    def _refuse_unread(self, rows: Bools) -> None:
        """Refuse a column or a type that could change a price, unless it restates a row's event."""
        table, is_unread = self.table, rows & ~self._has_split & ~self._has_cash
        lacks_split = (self._labelled & _SHARES > 0) | (self._types == _Type.BONUS)
        lacks_split &= rows & ~self._has_split
        lacks_cash = rows & (self._labelled & _Type.CASH > 0) & ~self._has_cash
        lacks_cash |= is_unread & self._are(_Type.CASH)
        is_due = self._are(_SHARES | _Type.SPIN_OFF | _Type.RIGHTS)
        for column in self._numeric if (is_unread | lacks_cash).any() else []:
            lacks_cash &= ~cells_where(table.text(column), re.compile(r"0([.,]0*)?").fullmatch)
            is_due = is_due | self._has_number(column) & ~self._are(_Type.HARMLESS)
        if (wrong := is_unread & is_due | lacks_split | lacks_cash).any():
            table.refuse(
                wrong,
                f"{in_quotes(self._words[wrong][0] or 'this row')} could change a price, and its "
                "effect is not given. Give it the type split and a split_ratio, or the type "
                "dividend and its worth per share under dividend; or take the row out",
            )
        for column, header in enumerate(self._headers):
            if column in self._used or _NO_EVENT.search(header) or not _MAY_BE_EVENT.search(header):
                continue
            is_suspect = is_unread if _RESTATES.search(header) else rows
            if "factor" in header and table.find(*_SPLITS) is not None:
                cells = table.text(column)  # a running product stays the same between events
                is_suspect = is_suspect & np.append(True, cells[1:] != cells[:-1])
                is_suspect &= np.append(cells[1:] != cells[:-1], True)
            table.refuse(
                self._has_number(column) & is_suspect,
                f"the column {table.names[column]!r} could change a price, and is not understood. "
                "Name it split_ratio, bonus, dividend or special_dividend, or take it out",
            )
