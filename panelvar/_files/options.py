"""The readers' options, each declared once. Whatever is not given is worked out from the file.

To add an option, declare it in `Dialect`, `ReadOptions` or `HoldingsOptions`, and look it up where
it is needed. The readers' keywords, their docstrings and the command's flags all follow from the
declaration. `--help` imports this module, so it must import nothing heavy.
"""

import codecs
import csv
import inspect
import math
import os
import textwrap
import zoneinfo
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import (
    Annotated,
    Any,
    Literal,
    TypeAlias,
    TypedDict,
    TypeVar,
    cast,
    get_args,
    get_type_hints,
)

from panelvar._errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]
Layout: TypeAlias = Literal["wide", "long", "transposed"]
Greeks: TypeAlias = Literal["unit", "contract", "position"]
ReturnKind: TypeAlias = Literal["log", "simple"]
Options = TypeVar("Options", bound="Dialect")
Reader = TypeVar("Reader", bound=Callable[..., Any])

DATE_ORDERS: tuple[DateOrder, ...] = get_args(DateOrder)
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Option:
    """What one option means, how its value is checked, and how it is given as a flag.

    Attributes:
        meaning: A phrase in lower case, for the docstring and for `--help` alike.
        metavar: What stands for the value in `--help`. Without it or `choices`, the flag is a
            switch.
        example: A value as Python writes it, in backticks, for the docstring.
        choices: The only values that it may have.
        check: Takes the option's name and value, refuses a wrong one, and returns its plain form.
        flag: The flag's name, if it is not the option's. None if the option has no flag.
        flag_type: Converts the flag's text.
        from_flags: Makes the value from the texts of a flag that may be repeated.
    """

    meaning: str
    metavar: str | None = None
    example: str = ""
    choices: tuple[str, ...] | None = None
    check: Callable[[str, Any], Any] | None = None
    flag: str | None = ""
    flag_type: Callable[[str], Any] = str
    from_flags: Callable[[list[str]], Any] | None = None


@dataclass(frozen=True)
class Fallback:
    """A value that was given for another file. It settles only what this one leaves open."""

    value: str


# Checks of the values


def _separator(name: str, given: Any) -> str:
    sign = _SEPARATOR_NAMES.get(given, given)
    if not isinstance(sign, str) or len(sign) != 1 or not sign.isascii() or sign in '"\r\n':
        raise InputError(f"{name} must be one sign, 'tab' or 'space'; got {given!r}")
    return sign


def _encoding(name: str, given: Any) -> str:
    try:
        codec = codecs.lookup(given).name
        "".encode(codec)  # some codecs, such as hex, are not for text
    except (LookupError, TypeError, UnicodeError):
        raise InputError(
            f"{name} must be a name such as utf-8, cp1252 or gbk; got {given!r}"
        ) from None
    return codec


def _timezone(name: str, given: Any) -> str:
    try:
        return zoneinfo.ZoneInfo(given).key
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            f"{name} must be a name such as Asia/Tokyo or UTC; got {given!r}"
        ) from None


def _at_least(least: int) -> Callable[[str, Any], int]:
    def check(name: str, given: Any) -> int:
        if not isinstance(given, int) or given < least:
            raise InputError(f"{name} must be {least} or more; got {given!r}")
        return given

    return check


def _positive(name: str, given: Any) -> float:
    if not isinstance(given, int | float) or not 0 < given < math.inf:
        raise InputError(f"{name} must be a positive number; got {given!r}")
    return given


def _multipliers(name: str, given: Any) -> float | dict[str, float]:
    if isinstance(given, Mapping):
        return {str(asset): _positive(name, number) for asset, number in given.items()}
    return _positive(name, given)


def _text(name: str, given: Any) -> str:
    return str(given)


def _texts(name: str, given: Any) -> tuple[str, ...]:
    """Return one cell or several as a tuple of texts."""
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    return tuple(str(cell).strip() for cell in ([given] if is_one else given))


def _all_or_names(name: str, given: Any) -> bool | frozenset[str]:
    if isinstance(given, str):
        return frozenset([given])
    if isinstance(given, Iterable):
        return frozenset(map(str, given))
    # NumPy's True is no bool, and the number 1 may name an asset.
    return bool(given) if str(given) in ("True", "False") else frozenset([str(given)])


def _by_header(check_entry: Callable[[str, Any], Any]) -> Callable[[str, Any], dict[str, Any]]:
    def check(name: str, given: Any) -> dict[str, Any]:
        if not isinstance(given, Mapping):
            raise InputError(f"{name} must be a dict whose keys are headers; got {given!r}")
        return {str(header): check_entry(name, entry) for header, entry in given.items()}

    return check


# Values from repeated flags


def _cells_from_flags(texts: list[str]) -> dict[str, list[str]]:
    cells: dict[str, list[str]] = {}
    for text in texts:
        header, sign, cell = text.partition("=")
        if not (header.strip() and sign):
            raise InputError(f"must be a column's header, =, and a value; got {text!r}")
        cells.setdefault(header.strip(), []).append(cell.strip())
    return cells


def _listed_cells_from_flags(texts: list[str]) -> dict[str, list[str]]:
    """Return the cells by header, each text both whole and split at its commas."""
    return {
        header: [cell for listed in lists for cell in (listed, *listed.split(","))]
        for header, lists in _cells_from_flags(texts).items()
    }


def _roles_from_flags(texts: list[str]) -> dict[str, str]:
    return {header: roles[-1] for header, roles in _cells_from_flags(texts).items()}


def _multipliers_from_flags(texts: list[str]) -> float | dict[str, float]:
    pairs = [text.rpartition("=") for text in texts]
    try:
        numbers = {asset.strip(): float(number) for asset, _, number in pairs}
    except ValueError:
        numbers = {}
    if not numbers or ("" in numbers and len(texts) > 1):
        raise InputError(f"must be one number, or ASSET=N for each asset; got {' '.join(texts)!r}")
    return numbers.get("", numbers)


def _names_from_flags(texts: list[str]) -> bool | set[str]:
    """Return True for `all`, or else the names.

    Names are separated as in a CSV file, so one with a comma in it can be quoted.
    """
    rows = csv.reader([text.replace("\n", " ") for text in texts], skipinitialspace=True)
    names = {name.strip() for row in rows for name in row} - {""}
    if not names:
        raise InputError("needs the word all, or the names of some series")
    return True if names == {"all"} else names


# The declarations


class Dialect(TypedDict, total=False):
    """How the cells of a table are written. Every reader takes these."""

    separator: Annotated[
        str | None, Option("the sign between fields, or 'tab' or 'space'", "SIGN", check=_separator)
    ]
    decimal: Annotated[
        Literal[".", ","] | Fallback | None,
        Option("the decimal sign, '.' or ','", "SIGN", choices=(".", ",")),
    ]
    encoding: Annotated[
        str | Fallback | None,
        Option("the encoding of text, such as cp1252, cp1251 or gbk", "NAME", check=_encoding),
    ]
    date_order: Annotated[
        DateOrder | Fallback | None,
        Option("how to read 03/04/2020", example='`"dmy"`', choices=DATE_ORDERS),
    ]
    timezone: Annotated[
        str | Fallback | None,
        Option(
            "the market's zone, such as Asia/Tokyo, for times that are given in another",
            "ZONE",
            check=_timezone,
        ),
    ]
    sheet: Annotated[str | None, Option("the name of a workbook's sheet", "NAME", check=_text)]
    skip_rows: Annotated[
        int | None,
        Option("how many lines to pass over at the top", "N", check=_at_least(0), flag_type=int),
    ]
    missing: Annotated[
        Sequence[str],
        Option(
            "further markers of a missing value",
            "TEXT",
            example='`["-99.99"]`',
            check=_texts,
            from_flags=list,
        ),
    ]


class ReadOptions(Dialect, total=False):
    """The options of the readers of prices, bars and returns."""

    layout: Annotated[
        Layout | None,
        Option(
            "a column for each asset (wide), a row for each asset and date (long), or a row for "
            "each asset (transposed)",
            choices=get_args(Layout),
        ),
    ]
    date_column: Annotated[
        str | None,
        Option("the column of dates, by its name or its number from 1", "NAME", check=_text),
    ]
    asset_column: Annotated[
        str | None, Option("the column that names the assets", "NAME", check=_text)
    ]
    value_column: Annotated[
        str | None,
        Option("the column of prices or returns, or a netCDF variable", "NAME", check=_text),
    ]
    table_number: Annotated[
        int | None,
        Option(
            "which of the tables that stand one below another, counted from 1",
            "N",
            check=_at_least(1),
            flag_type=int,
        ),
    ]
    keep_where: Annotated[
        Mapping[str, Any] | None,
        Option(
            "read only the rows with these cells",
            "COLUMN=CELL",
            example='`{"SERIES": ["EQ", "BE"]}`',
            check=_by_header(_texts),
            from_flags=_cells_from_flags,
        ),
    ]
    drop_unreadable: Annotated[
        bool,
        Option("go on past a cell that is no number or no date, and list those in a warning"),
    ]
    absolute: Annotated[
        bool | str | Iterable[str],
        Option(
            "the series that move by differences, such as yields, spreads and prices that cross "
            "zero; their values stay as written, and their coordinate change_kind says so",
            "all|A,B",
            example='`["10 Yr"]`, or `True` for all',
            check=_all_or_names,
            from_flags=_names_from_flags,
        ),
    ]
    metadata: Annotated[
        PathLike | None,
        Option(
            "a table with a row for each asset, whose other columns, such as sector or "
            "change_kind, become coordinates",
            "TABLE",
        ),
    ]


class HoldingsOptions(Dialect, total=False):
    """The options of the readers of books. Their flags begin with `--positions-`."""

    columns: Annotated[
        Mapping[str, str] | None,
        Option(
            "the role of a column, named by its header or its number: asset, amount, quantity, "
            "price, side, portfolio, date and so on, or label if it changes nothing",
            "HEADER=ROLE",
            example='`{"Position": "quantity"}`',
            check=_by_header(_text),
            flag="column",
            from_flags=_roles_from_flags,
        ),
    ]
    skip_where: Annotated[
        Mapping[str, Any] | None,
        Option(
            "leave out the rows with these cells",
            "HEADER=A,B",
            example='`{"Put/Call": ["Put", "Call"]}`',
            check=_by_header(_texts),
            flag="skip",
            from_flags=_listed_cells_from_flags,
        ),
    ]
    not_totals: Annotated[
        Sequence[str],
        Option(
            "assets whose names could pass for a total's",
            "NAME",
            example='`["SUM"]`',
            check=_texts,
            from_flags=list,
        ),
    ]
    scale: Annotated[
        float | None,
        Option(
            "the money that 1 stands for in the column of values, such as 1000",
            "N",
            check=_positive,
            flag_type=float,
        ),
    ]
    multiplier: Annotated[
        float | Mapping[str, float] | None,
        Option(
            "the units in one contract or lot, where the file states none: for all, or by asset",
            "[ASSET=]N",
            example='`100` or `{"ES": 50}`',
            check=_multipliers,
            from_flags=_multipliers_from_flags,
        ),
    ]
    greeks: Annotated[
        Greeks | None,
        Option(
            "what a delta or a gamma is of: one unit, one contract, or the whole position",
            choices=get_args(Greeks),
        ),
    ]
    layout: Annotated[
        Layout | None,
        Option(
            "wide if every cell is an amount, as with assets down and portfolios across",
            choices=get_args(Layout),
        ),
    ]
    date_column: Annotated[
        str | None, Option("the column that dates the book", check=_text, flag=None)
    ]
    asset_column: Annotated[
        str | None, Option("the column that names the assets", check=_text, flag=None)
    ]
    value_column: Annotated[
        str | None, Option("the column of amounts of money", check=_text, flag=None)
    ]


# What follows from the declarations


@cache
def declared(declaration: type) -> dict[str, Option]:
    """Return the options of `Dialect`, or of one of its subclasses, by name."""
    hints = get_type_hints(declaration, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


def checked(options: Options, declaration: type[Options]) -> Options:
    """Return the options that are not None, in their plain forms, and refuse any that is wrong."""
    known, plain = declared(cast(type, declaration)), {}
    for name, value in options.items():
        if name not in known:
            raise TypeError(
                f"unexpected keyword argument {name!r}; the options of this reader are "
                + ", ".join(known)
            )
        if isinstance(value, Fallback):
            plain[name] = Fallback(_checked_value(name, value.value, known[name]))
        elif value is not None:
            plain[name] = _checked_value(name, value, known[name])
    return cast(Options, plain)


def _checked_value(name: str, value: object, declaration: Option) -> Any:
    if declaration.choices:
        _check_choice(name, value, declaration.choices)
    return declaration.check(name, value) if declaration.check else value


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def explains_options(reader: Reader) -> Reader:
    """Add to a reader's docstring, before `Returns`, each option of its `**options: Unpack[…]`."""
    (declaration,) = get_args(get_type_hints(reader)["options"])
    section = "Keyword Args:\n"
    for name, entry in declared(declaration).items():
        example = f", as in {entry.example}" if entry.example else ""
        sentence = f"{name}: {entry.meaning[0].upper()}{entry.meaning[1:]}{example}."
        section += textwrap.fill(sentence, 92, initial_indent=" " * 4, subsequent_indent=" " * 8)
        section += "\n"
    docstring = inspect.cleandoc(reader.__doc__ or "")
    reader.__doc__ = docstring.replace("\nReturns:\n", f"\n{section}\nReturns:\n", 1)
    return reader


def option(name: str, *values: str, prefix: str = "") -> str:
    """Name an option in a message, for the command and for Python at once."""
    flag = f"--{prefix}{name.replace('_', '-')}"
    flags = " or ".join(f"{flag} {value}" for value in values) or flag
    return f"{flags} ({name}= in Python)"


def book_option(name: str, *values: str) -> str:
    """Name one of the `HoldingsOptions` in a message."""
    return option(name, *values, prefix="positions-")


def as_fallbacks(dialect: Dialect) -> Dialect:
    """Return what a table from another source, such as the events, shares with the prices."""
    given = {name: dialect.get(name) for name in ("decimal", "date_order", "encoding", "timezone")}
    shared = {name: Fallback(value) for name, value in given.items() if isinstance(value, str)}
    return cast(Dialect, shared)


def stated(value: str | Fallback | None) -> str | None:
    """Return an option's value if it was given for this very file."""
    return None if isinstance(value, Fallback) else value


def fallback(value: str | Fallback | None) -> str | None:
    """Return an option's value if it only settles what this file leaves open."""
    return value.value if isinstance(value, Fallback) else None


@dataclass(frozen=True)
class Request:
    """Everything that was asked of a reader of prices, bars or returns.

    Attributes:
        options: As `checked` gives them.
        returns: The kind of returns that the files hold, or None for prices.
        percent: Whether those returns are in per cent.
        bars: Whether open, high, low and volume are wanted too.
        packs: Whether a large table is to come lazily, as `Packed.lazy` gives it.
    """

    options: ReadOptions
    returns: ReturnKind | None = None
    percent: bool = False
    bars: bool = False
    packs: bool = False

    def __post_init__(self) -> None:
        if self.returns is not None:
            _check_choice("kind", self.returns, get_args(ReturnKind))
        if self.options.get("layout") == "wide" and "asset_column" in self.options:
            raise InputError("a wide table has a column for each asset, and so no asset_column")

    @property
    def what(self) -> str:
        return "returns" if self.returns else "prices"

    @cached_property
    def absolute(self) -> bool | frozenset[str]:
        """True if every series moves by differences, or else the names of those that do."""
        return cast(bool | frozenset[str], self.options.get("absolute", False))

    def is_absolute(self, name: str) -> bool:
        return self.absolute if isinstance(self.absolute, bool) else name in self.absolute

    def with_absolute(self, names: Iterable[str]) -> "Request":
        if self.absolute is True:
            return self
        return self.with_options({"absolute": frozenset(names).union(self.absolute or ())})

    def with_options(self, changes: ReadOptions) -> "Request":
        return replace(self, options=self.options | changes)
