"""What each row of a vendor's table of corporate actions does to a price: shares, cash or nothing.

A column whose header says what it holds, such as `dividend`, is read as that. One that does not,
such as `value`, is read by the row's type. A type or a column that could change a price and has no
reading here is refused by name.
"""

import copy
import enum
import math
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from panelvar._errors import InputError
from panelvar._files.cells.numbers import is_missing
from panelvar._files.cells.text import Text, cells_where, in_quotes
from panelvar._files.finder import Table
from panelvar._files.vocabulary import field_key, key, keys_of
from panelvar._types import Bools, Floats

STATED, BONUS, CONFIRMED = BASES = ("stated", "bonus", "confirmed")
"""What a table may say of an event besides its size. See `Repair.basis`."""

_SPLIT_NAMES = keys_of("""
    split_ratio split splits stock_splits stock_split split_factor split_coefficient splitverhältnis
""")
_BONUS_NAMES = keys_of("bonus bonus_ratio bonus_issue bonus_shares stock_dividend stk_div")
_DIVIDEND_NAMES = keys_of("""
    dividend dividends ex_dividend dividend_amount div_cash div cash_dividend cash_div cash_amount
    dividend_per_share dps divamt gross_dividend distribution dividende dividendo
""")
_EXTRA_NAMES = keys_of("""
    special_dividend extra_dividend capital_gain capital_gains return_of_capital capital_return
""")
_RATIO_NAMES = keys_of("ratio factor terms verhältnis")
_VALUE_NAMES = keys_of("amount value rate gross_amount amount_per_share betrag")
_TYPE_NAMES = keys_of("""
    type action event kind action_type event_type corporate_action corporate_action_type ca_type
    dividend_type distribution_type split_type adjustment_type category purpose typ art
""")
_DESCRIPTION_NAMES = keys_of("description details subject label note notes comment remarks")
NAMES = (*_SPLIT_NAMES, *_BONUS_NAMES, *_DIVIDEND_NAMES, *_RATIO_NAMES, "kind")
"""Headers that tell a table of events from its title."""

_OLD, _NEW = (
    {"old", "from", "before", "pre", "denominator"},
    {"new", "to", "after", "post", "numerator"},
)
_SHARE_WORDS = {"split", "ratio", "rate", "factor", "quantity", "qty", "share", "shares", "units"}
_FACE_WORDS = {"face", "fv", "par", "nominal"}
_SHARES = re.compile(
    r"(?<![\d/:.,])(\d+(?:[.,]\d+)?)\s*(?::|/|-?\s*(?:for|to|für)\s*-?)\s*(\d+(?:[.,]\d+)?)"
    r"(?![/:]?\d)",
    re.IGNORECASE,
)
_MAY_MOVE_PRICES = re.compile(
    r"split|ratio\b|factor|bonus|rights|subscription|spin|merger|special|capital|distribution"
    r"|\bdiv|cash|amount|\bshares\b|numerator|denominator"
)
_NO_EVENT = re.compile(
    r"yield|date|currency|frequen|tax|frank|payout|growth|annual|outstanding|market|\b(id|year|flag)\b"
)
_DERIVED = re.compile(r"adj|cum|factor|\b(net|gross|total|previous|prior)\b")
_OTHER_UNIT = re.compile(r"%|\b(pct|percent|cents?|pence|p|c|gbx)\b")
_CANCELLED = re.compile(r"(?i)cancel|withdraw|delet|rescind|void|supersed")
_SUBUNITS = {"GBp": "GBP", "GBX": "GBP", "ZAc": "ZAR", "ZAC": "ZAR", "ILA": "ILS"}
_SAME_SIZE = 0.02


class Type(enum.Flag):
    """What the words of a row say that it is. It may be several things at once."""

    NOTHING = 0
    CASH = enum.auto()
    SPECIAL = enum.auto()
    """Paid besides the regular dividend."""
    SPLIT = enum.auto()
    REVERSE = enum.auto()
    FORWARD = enum.auto()
    BONUS = enum.auto()
    SPIN_OFF = enum.auto()
    RIGHTS = enum.auto()
    TAKEOVER = enum.auto()
    HARMLESS = enum.auto()
    UNKNOWN = enum.auto()


# The words that a pattern matches are used up, so that a stock dividend is not also a dividend.
_TYPE_WORDS = (
    (Type.HARMLESS, r"(common|preferred|ordinary) (stock|shares?)|^(blank|level|weekends)$"),
    (
        Type.SPIN_OFF,
        r"spin ?(off|out)|split ?off|demerger|carve ?out|in specie|\bsoff\b|abspaltung",
    ),
    (
        Type.RIGHTS,
        r"\brights?\b|subscription|warrant|entitlement|open offer|exchange offer|\brhts\b"
        r"|capital (reduction|increase)|bezugsrecht|配股",
    ),
    (
        Type.CASH | Type.SPECIAL,
        r"(bonus|special|extra) (cash )?div\w*|capital (gain|re[tp])|of capital",
    ),
    (
        Type.BONUS,
        r"bonus|(stock|share) div\w*|(scrip|capitali[sz]ation) issue|\b(bonu|dvse)\b|gratisaktie"
        r"|送股|转增",
    ),
    (Type.SPLIT | Type.REVERSE, r"reverse|consolidat|\bsplr\b|regroupement|zusammenlegung|併合"),
    (Type.SPLIT | Type.FORWARD, r"forward|sub ?division|\bsplf\b"),
    (Type.SPLIT, r"split|分割|拆股"),
    (Type.SPECIAL, r"special|extra\b|supplement|\bsc\b"),
    (Type.CASH, r"\bdiv|cash|distribution|interest|coupon|\bdvca\b|ausschüttung|分红|派息|配当"),
    (Type.TAKEOVER, r"merger|acqui|takeover|tender|buy ?back|liquidat|conversion|redemption"),
    (
        Type.HARMLESS,
        r"\b[ae]gm\b|meeting|earnings|results|listed|listing|rename"
        r"|(name|ticker|symbol|isin) ?change"
        r"|change of name|^(stock|equity|etf|fund|adr|reit|cs|none)$|regular|ordinary|interim|final"
        r"|quarterly|monthly|annual",
    ),
)
_SHARE_TYPES = Type.SPLIT | Type.BONUS


class Action(NamedTuple):
    """A split or a dividend, as one row of the table gives it."""

    row: int
    action: str
    amount: float
    basis: str = ""
    type: Type = Type.NOTHING

    @property
    def is_bonus(self) -> bool:
        return self.type == Type.BONUS or self.basis == BONUS


class _Numbers(NamedTuple):
    """A column's cells as numbers, which are NaN where there is none."""

    values: Floats
    is_percent: Bools
    is_pair: Bools
    """Whether a cell is written as `3:2` or `3-for-2`."""


def _spaced(text: str) -> str:
    """Return a header or a type as words in lower case."""
    return " ".join(re.findall(r"[^\W_]+|%", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower()))


@lru_cache(maxsize=4096)
def _type_of(text: str) -> Type:
    if is_missing(text):
        return Type.NOTHING
    rest, found = _spaced(text), Type.NOTHING
    for meaning, pattern in _TYPE_WORDS:
        rest, count = re.subn(pattern, " ", rest)
        found |= meaning if count else Type.NOTHING
    return found or Type.UNKNOWN


def is_same_size(one: float, other: float) -> bool:
    """Whether two dividends, or the logarithms of two ratios, differ by no more than rounding."""
    return math.isclose(abs(one), abs(other), rel_tol=_SAME_SIZE)


def split_ratios(table: Table, column: int) -> Floats:
    """Return each row's new shares for one old. Vendors write 1, 0 or nothing for no split."""
    ratios = _numbers(table, column, np.ones(len(table), bool), "a split ratio").values
    return np.where(ratios > 0, ratios, 1.0)


def _numbers(table: Table, column: int, rows: Bools, what: str) -> _Numbers:
    """Read some rows of a column, and refuse a number that `what` cannot be."""
    cells = table.text(column) if not table.is_typed(column) else np.full(len(table), "")
    values, is_percent = np.full(len(table), np.nan), np.zeros(len(table), bool)
    is_pair = rows & cells_where(cells, _ratio_in) & (what != "a dividend")
    values[is_pair] = [_ratio_in(cell) for cell in cells[is_pair].tolist()]
    if (is_plain := rows & ~is_pair).any():
        plain = copy.copy(table)
        plain.keep(is_plain)
        parsed = plain.parse([column])
        values[is_plain] = parsed.values[0]
        is_percent[is_plain] = False if parsed.percent is None else parsed.percent[0]
    if (wrong := (values < 0) | np.isinf(values)).any():
        table.refuse(wrong, f"{what} cannot be {values[wrong][0]:g}")
    return _Numbers(values, is_percent, is_pair)


def _ratio_in(text: str) -> float | None:
    """Return a ÷ b, if a text has exactly one `a:b` or `a-for-b`."""
    found = [[float(part.replace(",", ".")) for part in pair] for pair in _SHARES.findall(text)]
    return found[0][0] / found[0][1] if len(found) == 1 and all(found[0]) else None


class ActionTable:
    """Reads the splits and dividends of a table.

    Args:
        table: The table.
        is_held: Which rows are of assets that have prices. No other is refused for its type.
        used: The columns that have another use, such as the dates.
    """

    def __init__(self, table: Table, is_held: Bools, used: set[int | None]) -> None:
        self.table, self.is_held, self._used = table, is_held, set(used)
        self._headers = [_spaced(name) for name in table.names]
        self._labels = self._joined(self._columns(_TYPE_NAMES))
        self._descriptions = self._joined(self._columns(_DESCRIPTION_NAMES))
        self._splits, self._bonuses = self._columns(_SPLIT_NAMES), self._columns(_BONUS_NAMES)
        self._pair = self._pair_of_columns()
        self._dividends = self._columns(_DIVIDEND_NAMES, most=1) + self._columns(_EXTRA_NAMES)
        self._ratios = self._columns(_RATIO_NAMES, most=1)
        self._values = self._columns(_VALUE_NAMES, most=1) if self._says_types() else []
        self._is_live = ~cells_where(self._joined(self._columns(("status",))), _CANCELLED.search)
        self._bases = self._joined(self._columns(("basis",)))

    @property
    def has_events(self) -> bool:
        """Whether any column could give a split or a dividend."""
        columns = (self._splits, self._bonuses, self._pair, self._dividends, self._ratios)
        return any(columns) or self._says_types()

    def actions(self) -> list[Action]:
        """Return the splits and dividends by row, or refuse one that is unclear."""
        actions = [*self._named_splits(), *self._named_dividends()]
        actions += self._by_type(actions)
        self._refuse_other_columns(actions)
        bases = self._bases.tolist()
        return [
            action._replace(basis=bases[action.row]) if bases[action.row] in BASES else action
            for action in sorted(actions, key=lambda action: (action.row, action.action))
        ]

    # The columns

    def _columns(self, names: tuple[str, ...], most: int | None = None) -> list[int]:
        """Take the columns with some names into use, those of the earlier names first."""
        found = dict.fromkeys(self.table.find(name) for name in names)
        columns = [column for column in found if column is not None and column not in self._used]
        self._used.update(columns[:most])
        return columns[:most]

    def _joined(self, columns: list[int]) -> Text:
        cells = np.full(len(self.table), "")
        for column in columns:
            cells = np.char.strip(np.char.add(np.char.add(cells, " "), self.table.text(column)))
        return cells

    def _pair_of_columns(self) -> list[int]:
        """Return the columns of new shares and of old ones, such as `split_to` and `split_from`."""
        sides: list[dict[frozenset[str], int]] = [{}, {}]
        for column, header in enumerate(self._headers):
            words = set(header.split())
            for side, marks in zip(sides, (_NEW, _OLD), strict=True):
                rest = frozenset(words - marks)
                is_count = rest <= _SHARE_WORDS or rest & _FACE_WORDS
                if words & marks and is_count and not self._holds_text(column):
                    side[rest] = column
        for rest in (rest for rest in sides[0] if rest in sides[1]):
            pair = [side[rest] for side in sides]
            self._used.update(pair)
            return pair[::-1] if rest & _FACE_WORDS else pair  # more shares, each worth less
        return []

    def _holds_text(self, column: int) -> bool:
        return not self.table.is_numeric(column) and bool((self.table.text(column) != "").any())

    def _says_types(self) -> bool:
        texts = np.unique(np.append(self._labels, self._descriptions)).tolist()
        return any(_type_of(text) & ~(Type.UNKNOWN | Type.HARMLESS) for text in texts)

    def _type(self, row: int) -> Type:
        """Return a row's type. Its description counts where no column of types says enough."""
        labelled, described = _type_of(self._labels[row]), _type_of(self._descriptions[row])
        if labelled & Type.SPLIT:
            return labelled | described & (Type.REVERSE | Type.FORWARD)
        is_vague = not labelled & ~(Type.HARMLESS | Type.UNKNOWN) and described != Type.UNKNOWN
        return (described or labelled) if is_vague else labelled

    def _refusal(self, row: int, problem: str) -> InputError:
        words = " ".join(filter(None, (self._labels[row], self._descriptions[row])))
        return InputError(
            f"{self.table.where(row)}: {in_quotes(words)} could change a price, and {problem}. "
            "Give it the type split and a split_ratio, or the type dividend and its worth per "
            "share under dividend; or take the row out"
        )

    # Columns that say what they hold

    def _named_splits(self) -> Iterator[Action]:
        table, rows = self.table, self._is_live
        if self._pair:
            new, old = (_numbers(table, c, rows, "a number of shares").values for c in self._pair)
            is_half = (new > 0) != (old > 0)
            table.refuse(is_half, "the old shares and the new ones are not both given")
            for row in np.flatnonzero(new > 0).tolist():
                yield from self._split(row, new[row] / old[row], is_pair=True, is_stated=True)
        for column in self._splits:
            ratios = _numbers(table, column, rows, "a split ratio")
            is_plain_one = (ratios.values == 1) & (self._labels == "")
            for row in np.flatnonzero((ratios.values > 0) & ~is_plain_one).tolist():
                yield from self._split(row, *(part[row] for part in ratios), is_total=True)
        for column in self._bonuses:
            ratios = _numbers(table, column, rows, "a bonus")
            for row in np.flatnonzero(ratios.values > 0).tolist():
                is_percent = ratios.is_percent[row]
                scale = 100 if "%" in self._headers[column] and not is_percent else 1
                yield _bonus(row, ratios.values[row] / scale, is_percent or scale == 100)

    def _split(
        self,
        row: int,
        ratio: float,
        is_percent: bool = False,
        is_pair: bool = False,
        *,
        is_total: bool = False,
        is_stated: bool = False,
    ) -> Iterator[Action]:
        """Give a row's split, the way round that its words say. `is_total` is the header's word."""
        kind, labelled = self._type(row), _type_of(self._labels[row])
        is_other = (labelled if is_total else kind) & (Type.SPIN_OFF | Type.RIGHTS | Type.TAKEOVER)
        if is_other and self._bases[row] != CONFIRMED:
            if self.is_held[row] and (ratio != 1 or is_pair):
                raise self._refusal(row, "its ratio is not that of a split")
            return
        is_plain_total = is_total and not is_pair and not is_percent and ratio > 1
        if kind & Type.BONUS and not kind & Type.SPLIT and not is_plain_total:
            yield _bonus(row, ratio, is_percent)
            return
        if is_percent:
            raise InputError(f"{self.table.where(row)}: a split ratio cannot be a percentage")
        worded = _ratio_in(f"{self._labels[row]} {self._descriptions[row]}")
        if kind & (Type.REVERSE | Type.FORWARD):
            is_turned, is_stated = (ratio < 1) != bool(kind & Type.REVERSE), True
        elif worded and not is_stated and is_same_size(math.log(worded), math.log(ratio)):
            is_turned, is_stated = (ratio < 1) != (worded < 1), True
        else:
            is_turned = False
        if ratio != 1:
            amount = 1 / ratio if is_turned else ratio
            yield Action(row, "split", float(amount), STATED if is_stated else "", Type.SPLIT)

    def _named_dividends(self) -> Iterator[Action]:
        for column in self._dividends:
            is_extra = field_key(self.table.names[column]) in _EXTRA_NAMES
            yield from self._cash(column, self._is_live, Type.SPECIAL if is_extra else Type.NOTHING)

    def _cash(self, column: int, rows: Bools, of_column: Type = Type.NOTHING) -> Iterator[Action]:
        table, amounts = self.table, _numbers(self.table, column, rows, "a dividend")
        is_paid = amounts.values > 0
        table.refuse(
            is_paid & amounts.is_percent, "a dividend is money per share, not a percentage"
        )
        if is_paid.any() and _OTHER_UNIT.search(self._headers[column]):
            raise InputError(
                f"{table.source}: {table.names[column]!r} may be in another unit than the prices. "
                "Give money per share as the prices are quoted, and name the column 'dividend'"
            )
        has_words = ((self._labels != "") | (self._descriptions != "")).tolist()
        for row, amount in zip(
            np.flatnonzero(is_paid).tolist(), amounts.values[is_paid].tolist(), strict=True
        ):
            if not has_words[row]:
                yield Action(row, "dividend", amount, "", of_column)
                continue
            labelled = _type_of(self._labels[row])
            is_other = labelled & (Type.RIGHTS | Type.BONUS) and not labelled & Type.CASH
            if is_other and self.is_held[row] and self._bases[row] != CONFIRMED:
                raise self._refusal(row, f"{table.names[column]!r} may not be cash that it pays")
            yield Action(row, "dividend", amount, "", of_column | self._type(row) & Type.SPECIAL)

    # Columns that the type explains

    def _by_type(self, named: list[Action]) -> list[Action]:
        """Read what the named columns have not given, and refuse a type that is left unanswered."""
        table = self.table
        has_words = (self._labels != "") | (self._descriptions != "")
        kinds = np.zeros(len(table), np.int64)
        kinds[has_words] = [self._type(row).value for row in np.flatnonzero(has_words).tolist()]
        has_split, has_cash = self._rows_with("split", named), self._rows_with("dividend", named)

        def are(kind: Type) -> Bools:
            return np.asarray(self._is_live & (kinds & kind.value > 0))

        is_cash = are(Type.CASH) | (are(Type.SPECIAL | Type.HARMLESS) & ~are(_SHARE_TYPES))
        is_other = are(Type.SPIN_OFF | Type.RIGHTS | Type.TAKEOVER | Type.UNKNOWN)
        may_split = self._is_live & ~are(Type.CASH | Type.UNKNOWN) | are(_SHARE_TYPES)
        found: list[Action] = []
        for column in self._ratios:
            found += self._typed_splits(column, may_split & ~has_split)
        for column in self._values:
            has_split = self._rows_with("split", named + found)
            found += self._typed_splits(column, are(_SHARE_TYPES) & ~is_cash & ~has_split)
            found += self._cash(column, is_cash & ~is_other & ~has_cash)
        has_split = self._rows_with("split", named + found)
        for row in np.flatnonzero(are(_SHARE_TYPES) & ~has_split).tolist():
            if ratio := _ratio_in(f"{self._labels[row]} {self._descriptions[row]}"):
                found += self._split(row, ratio, is_pair=True)

        has_split, has_cash = (self._rows_with(a, named + found) for a in ("split", "dividend"))
        is_unanswered = self.is_held & ~has_split & ~has_cash
        is_labelled = cells_where(self._labels, lambda label: _type_of(label) & _SHARE_TYPES)
        has_number = np.zeros(len(table), bool)
        for column in (*self._ratios, *self._values):
            has_number |= cells_where(table.text(column), _says_something)
        is_nil = np.zeros(len(table), bool)
        for column in (*self._dividends, *self._values):
            is_nil |= cells_where(table.text(column), re.compile(r"0([.,]0*)?").fullmatch)
        for rows, problem in (
            (are(_SHARE_TYPES) & ~has_split & (is_unanswered | is_labelled), "has no ratio"),
            (are(Type.CASH) & is_unanswered & ~is_nil, "has no amount"),
            (are(Type.SPIN_OFF | Type.RIGHTS) & is_unanswered, "is no split or dividend"),
            (is_other & is_unanswered & has_number, "is no split or dividend"),
        ):
            if (rows := rows & self.is_held).any():
                raise self._refusal(int(rows.argmax()), problem)
        return found

    def _typed_splits(self, column: int, rows: Bools) -> Iterator[Action]:
        ratios = _numbers(self.table, column, rows, "a split ratio")
        for row in np.flatnonzero(ratios.values > 0).tolist():
            yield from self._split(row, *(part[row] for part in ratios))

    def _rows_with(self, action: str, actions: list[Action]) -> Bools:
        rows = np.zeros(len(self.table), bool)
        rows[[one.row for one in actions if one.action == action]] = True
        return rows

    def _refuse_other_columns(self, actions: list[Action]) -> None:
        """Refuse a column that could change a price, unless it only restates a row's event."""
        table = self.table
        has_event = self._rows_with("split", actions) | self._rows_with("dividend", actions)
        for column, header in enumerate(self._headers):
            if (
                column in self._used
                or _NO_EVENT.search(header)
                or not _MAY_MOVE_PRICES.search(header)
            ):
                continue
            rows = cells_where(table.text(column), _says_something) & self.is_held & self._is_live
            is_derived = _DERIVED.search(header) or key(header) in _DIVIDEND_NAMES + _RATIO_NAMES
            is_derived = is_derived or "%" in header
            table.refuse(
                rows & ~has_event if is_derived else rows,
                f"the column {table.names[column]!r} could change a price, and is not understood. "
                "Name it split_ratio, bonus, dividend or special_dividend, or take it out",
            )


def _says_something(cell: str) -> bool:
    """Whether a cell has a number other than those that vendors write for no event."""
    return bool(re.match(r"\W{0,2}\d", cell)) and not re.fullmatch(r"[01]([.,]0*)?(e0)?", cell)


def _bonus(row: int, ratio: float, is_percent: bool) -> Action:
    """Return a bonus of so many shares for each one held, as a split.

    Vendors also write the shares after it, as in 21:20 or 1.05, and no bonus is near that size.
    """
    if is_percent:
        return Action(row, "split", 1 + float(ratio), STATED, Type.BONUS)
    if 1 < ratio < 1.5:
        return Action(row, "split", float(ratio), STATED, Type.BONUS)
    return Action(row, "split", 1 + float(ratio), BONUS, Type.BONUS)


def in_currency_of_prices(
    table: Table, names: list[str], actions: list[Action], currencies: Mapping[str, str]
) -> list[Action]:
    """Bring dividends from pounds to pence or back, and refuse those in another currency.

    `names` has each row's asset, and `currencies` each held asset's currency, or "" if it is not
    known. Its dividends must then at least agree with one another.
    """
    column = table.find("currency", "ccy", "dividend_currency", "currency_code", "währung")
    if column is None:
        return actions
    cells, converted = table.text(column).tolist(), []
    first_seen: dict[str, str] = {}
    for action in actions:
        name, paid_in = names[action.row], cells[action.row]
        if action.action == "dividend" and name in currencies and not is_missing(paid_in):
            quoted_in = currencies[name] or first_seen.setdefault(name, paid_in)
            (paid, paid_per), (quoted, quoted_per) = map(_main_currency, (paid_in, quoted_in))
            if paid != quoted or (paid_per != quoted_per and not currencies[name]):
                whose = "prices are" if currencies[name] else "first dividend is"
                raise InputError(
                    f"{table.where(action.row)}: the currency of this dividend is {paid_in}, and "
                    f"{name}'s {whose} in {quoted_in}. Give it in the currency of the prices"
                )
            if paid_per != quoted_per:
                action = action._replace(amount=action.amount * quoted_per / paid_per)
        converted.append(action)
    return converted


def _main_currency(code: str) -> tuple[str, int]:
    """Return a currency, and how many of the code's units make one of it."""
    return (_SUBUNITS[code], 100) if code in _SUBUNITS else (code.upper(), 1)
