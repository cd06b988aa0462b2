"""What a user can say about a file. Whatever is left at None is worked out from the file."""

import codecs
import os
import zoneinfo
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from panelvar._errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]
Layout: TypeAlias = Literal["wide", "long", "transposed"]
ReturnKind: TypeAlias = Literal["log", "simple"]

DATE_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
LAYOUTS = ("wide", "long", "transposed")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Dialect:
    """How the cells of a table are written."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None
    sheet: str | None = None
    skip_rows: int | None = None
    missing: Sequence[str] = ()
    is_fallback: bool = False
    """Whether `decimal` and `date_order` only settle what the file itself leaves ambiguous."""

    def __post_init__(self) -> None:
        if self.separator is not None:
            sign = _SEPARATOR_NAMES.get(self.separator, self.separator)
            if not isinstance(sign, str) or len(sign) != 1 or not sign.isascii() or sign in '"\r\n':
                raise InputError(f"separator must be one sign, 'tab' or 'space'; got {sign!r}")
            object.__setattr__(self, "separator", sign)
        _check_choice("decimal", self.decimal, (".", ","))
        _check_choice("date_order", self.date_order, DATE_ORDERS)
        if self.skip_rows is not None and not (
            isinstance(self.skip_rows, int) and self.skip_rows >= 0
        ):
            raise InputError(f"skip_rows must be 0 or more; got {self.skip_rows!r}")
        markers = [self.missing] if isinstance(self.missing, str | float | int) else self.missing
        object.__setattr__(self, "missing", tuple(str(marker).strip() for marker in markers))
        self._check_names()

    def _check_names(self) -> None:
        try:
            if self.encoding is not None:
                "".encode(codecs.lookup(self.encoding).name)
        except (LookupError, TypeError, UnicodeError):
            raise InputError(
                f"encoding must be a name such as utf-8, cp1252 or gbk; got {self.encoding!r}"
            ) from None
        try:
            if self.timezone is not None:
                zoneinfo.ZoneInfo(self.timezone)
        except (KeyError, ValueError, TypeError, OSError):
            raise InputError(
                f"timezone must be a name such as Asia/Tokyo or UTC; got {self.timezone!r}"
            ) from None


@dataclass(frozen=True)
class Shape:
    """Where the dates, the names and the values are."""

    layout: Layout | None = None
    date_column: str | None = None
    asset_column: str | None = None
    value_column: str | None = None
    table_number: int | None = None
    keep_where: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """Names of columns, each with the cells that a row must have there."""

    def __post_init__(self) -> None:
        number = self.table_number
        if number is not None and not (isinstance(number, int) and number >= 1):
            raise InputError(f"table_number must be 1 or more; got {number!r}")
        _check_choice("layout", self.layout, LAYOUTS)
        if self.layout == "wide" and self.asset_column is not None:
            raise InputError("a wide table has a column for each asset, and so no asset_column")


@dataclass(frozen=True)
class Request:
    """Everything that was asked of a reader."""

    dialect: Dialect
    shape: Shape
    returns: ReturnKind | None = None
    """None for prices."""
    percent: bool = False
    absolute: bool | frozenset[str] = False
    """All or the names of the series that move by differences. Their values stay as written."""
    bars: bool = False
    """Whether open, high, low and volume are wanted too."""
    drop_unreadable: bool = False

    def __post_init__(self) -> None:
        _check_choice("kind", self.returns, ("log", "simple"))

    def is_absolute(self, name: str) -> bool:
        return self.absolute if isinstance(self.absolute, bool) else name in self.absolute

    def with_absolute(self, names: Iterable[str]) -> "Request":
        if self.absolute is True:
            return self
        return replace(self, absolute=frozenset(names).union(self.absolute or ()))

    @property
    def what(self) -> str:
        return "returns" if self.returns else "prices"


def row_filter(given: Mapping[str, object] | None) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """What a user gave as `keep_where`, for a `Shape`."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"keep_where must be like {{'SERIES': 'EQ'}}; got {given!r}")
    pairs = []
    for name, cells in (given or {}).items():
        several = cells if isinstance(cells, Iterable) and not isinstance(cells, str) else [cells]
        pairs.append((str(name), tuple(str(cell).strip() for cell in several)))
    return tuple(pairs)


def option(name: str, *values: str) -> str:
    """Name an option in a message, for the command and for Python at once."""
    flag = "--" + name.replace("_", "-")
    if not values:
        return f"{flag} ({name}= in Python)"
    return " or ".join(f"{flag} {value}" for value in values) + f" ({name}= in Python)"


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
