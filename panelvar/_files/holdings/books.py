"""Read a book of positions: row by row, or added up to an array of amounts."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Unpack, cast

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, some_of, warn
from panelvar._files import size_limits
from panelvar._files.cells.text import Text, cells_where, in_quotes
from panelvar._files.containers.columnar import FRAME_DIALECT, frame_grid
from panelvar._files.containers.grid import Grid
from panelvar._files.containers.opening import open_grids
from panelvar._files.containers.sources import NoTable, Sources
from panelvar._files.finder import SCHEMA, Page
from panelvar._files.holdings import identity, words
from panelvar._files.holdings.money import money_of
from panelvar._files.holdings.option_terms import TERMS, TEXT_TERMS
from panelvar._files.holdings.roles import HoldingsTable, role_option
from panelvar._files.holdings.sections import (
    Notes,
    chosen_roles,
    find_sections,
    is_named,
    roles_in,
)
from panelvar._files.holdings.sizes import NUMBERS, assign_size_roles, sizes_of
from panelvar._files.holdings.total_rows import drop_lots, drop_totals
from panelvar._files.holdings.wide import find_wide, has_tickers_across, wide_rows
from panelvar._files.holdings.words import read_header
from panelvar._files.options import (
    HoldingsOptions,
    PathLike,
    book_option,
    checked,
    explains_options,
)
from panelvar._files.size_limits import MAX_DENSE_POSITIONS
from panelvar._files.vocabulary import key
from panelvar._series.instruments import POSITION_KINDS
from panelvar._types import Floats

_TEXTS = ("asset", "portfolio", "kind", "currency")
_SOME_TEXTS = ("unit", "put_call", *TEXT_TERMS)
_VARIABLES = (
    *_TEXTS,
    *NUMBERS,
    "price_scale",
    "underlying_price",
    "date",
    "unit",
    "put_call",
    *TERMS,
)
_NOT_TEXTS = set(_VARIABLES) - {*_TEXTS, *_SOME_TEXTS}
_PORTFOLIOS_FROM = "portfolios_from"


@explains_options
def read_book(path: PathLike, **options: Unpack[HoldingsOptions]) -> xr.Dataset:
    """Read a file of holdings for `portfolio_risk`, as a broker, a fund or a risk system wrote it.

    Titles, totals and small print are left out. A column that could change a position's sign,
    size, unit, kind, date or owner is honoured, or refused with the option that settles it.

    Args:
        path: A CSV, Excel or Parquet file.

    Returns:
        Over `row`, with nothing added up: `asset`, `portfolio`, `kind`, `currency`, `amount`,
        `quantity`, `multiplier`, `delta`, `gamma`, `dv01` and `price`. If the file has them,
        also `date`, `unit`, `put_call` ("call", "put" or ""), `underlying_price` (or else a strike
        near the money), and `price_scale`: 0.01 for a price in pence or per cent of par, and NaN
        for one that was paid. An option that can be revalued in full has `strike`, `expiry`,
        `implied_volatility`, `rate`, `dividend_yield`, `exercise` and `volatility_series`, and its
        `price` is per unit. The file's other columns of text are coordinates. The attributes
        `columns_used`, `columns_passed_over` and `notes` say how it was read.

    Raises:
        InputError: A column or a cell is missing, unreadable or ambiguous, or a value is not its
            quantity times its price. The message names the line or the column.

    Warns:
        DataWarning: A total does not add up, or a table below the holdings is not read.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "book.csv")
        ...     _ = path.write_text("Symbol,Side,Value ($000)\\nIBM,Long,50\\nKO,Short,20\\n")
        ...     read_book(path).amount.values
        array([ 50000., -20000.])
    """
    return read_holdings(path, checked(options, HoldingsOptions)).book


@dataclass(frozen=True)
class BookReading:
    """A book, and how it was read. The book's attributes say the same in words.

    Attributes:
        book: As `read_book` gives it.
        used: The role and the header of each column that was used.
        passed_over: The headers of the other columns.
        notes: What else was decided.
    """

    book: xr.Dataset
    used: list[tuple[str, str]]
    passed_over: list[str]
    notes: list[str]


def read_holdings(path: PathLike, options: HoldingsOptions) -> BookReading:
    """Read a file as `read_book` does, with options that are `checked`."""
    _check_roles(options)
    with Sources(path) as sources:
        grids = [grid for source in sources for grid in open_grids(source, options)]
        return _read_grids(str(path), grids, options, has_totals=True)


def _check_roles(options: HoldingsOptions) -> None:
    for name, role in chosen_roles(options).items():
        if role not in words.ROLES:
            raise InputError(
                f"the role of {name!r} must be one of {', '.join(words.ROLES)}; got {role!r}"
            )


def book_of(frame: pd.DataFrame, hierarchy: Sequence[str] = ()) -> xr.Dataset:
    """Read a DataFrame with a row for each position. Unlike a file, it has no row to leave out."""
    grid = frame_grid(frame, "the positions")
    grids = [grid] if len(frame.columns) else []
    # A level of the hierarchy is kept even if its cells are numbers, such as a strategy's code.
    levels = [name for name in map(str, frame.columns) if key(name) in map(key, hierarchy)]
    labels = {name: "label" for name in levels if read_header(name).role == "label"}
    options = cast(HoldingsOptions, {**FRAME_DIALECT, "columns": labels})
    return _read_grids(grid.name, grids, options, has_totals=False).book


def for_hierarchy(book: xr.Dataset, hierarchy: Sequence[str]) -> xr.Dataset:
    """Return the book as a hierarchy sees it: desks are then parts of one book, not portfolios.

    So a desk with no rows on a date is closed, and a trade may open a new one.
    """
    is_by_desk = book.attrs.get(_PORTFOLIOS_FROM) == "desk"
    if not is_by_desk or not hierarchy or "portfolio" in map(key, hierarchy):
        return book
    return book.assign(portfolio=("row", np.full(book.sizes["row"], identity.ONLY_PORTFOLIO)))


@dataclass
class _Section:
    """The rows of one section, and how they were read."""

    rows: pd.DataFrame
    used: list[tuple[str, str]]
    passed_over: list[str] = field(default_factory=list)
    money: dict[str, str] = field(default_factory=dict)
    is_by_desk: bool = False


def _read_grids(
    name: str, grids: Sequence[Grid], options: HoldingsOptions, *, has_totals: bool
) -> BookReading:
    """Find the one book among the grids, with a row for each position or else wide, and read it."""
    pages = [Page(grid, options, grid.first_rows()) for grid in grids if grid.row(0)]
    if not pages:
        raise NoTable(f"{name} is empty")
    for page in pages:
        size_limits.check_book_rows(page.grid.name, len(page.lines))
    notes, layout = Notes(), options.get("layout")
    found = []
    if layout in (None, "long"):
        found = [sections for page in pages if (sections := find_sections(page, options, notes))]
    if layout is None and not chosen_roles(options):
        found = [sections for sections in found if not has_tickers_across(sections[0])]
    wide = []
    if not found and layout != "long":
        wide = [table for page in pages if (table := find_wide(page, options))]
    sources = [sections[0].source for sections in found] + [one.table.source for one in wide]
    if not sources:
        raise _no_holdings(pages[0], options)
    if len(sources) > 1:
        raise InputError(
            f"{name} holds several tables: {some_of(sources)}. "
            f"Name one file, or its sheet with {book_option('sheet')}"
        )
    if wide:
        _check_named(sources[0], [wide[0].table.names], chosen_roles(options))
        rows = wide_rows(wide[0], options, notes, has_totals)
        return _reading(sources[0], [_Section(rows, [("amount", "every cell")])], notes)
    wanted = [*chosen_roles(options), *(options.get("skip_where") or ())]
    _check_named(sources[0], [section.names for section in found[0]], wanted)
    parts = [_read(HoldingsTable(section, options, notes), has_totals) for section in found[0]]
    return _reading(sources[0], parts, notes)


def _reading(source: str, parts: list[_Section], notes: Notes) -> BookReading:
    """Join the sections as a book, say in its attributes how it was read, and give the warnings."""
    used = list(dict.fromkeys(column for part in parts for column in part.used))
    passed_over = list(dict.fromkeys(header for part in parts for header in part.passed_over))
    remarks = list(dict.fromkeys(notes.remarks + notes.warnings))
    book = _assembled(source, parts)
    book.attrs = {
        "source": source,
        "columns_used": "; ".join(f"{role}: {header}" for role, header in used),
        "columns_passed_over": "; ".join(passed_over),
        **parts[0].money,
        "notes": "\n".join(remarks),
    }
    if all(part.is_by_desk for part in parts):
        book.attrs[_PORTFOLIOS_FROM] = "desk"
    for message in notes.warnings:
        warn(message)
    return BookReading(book, used, passed_over, remarks)


def _no_holdings(page: Page, options: HoldingsOptions) -> InputError:
    """Make the refusal of a file in which no book was found, naming the column that it lacks."""

    def known(row: int) -> int:
        return sum(role != "label" for role in roles_in(page.names(row), options))

    rows = page.rows_without_numbers() or page.rows[:1].tolist() or [SCHEMA]
    names = page.names(max(rows, key=known))
    roles = roles_in(names, options)
    listed = some_of([in_quotes(name) for name in names], 20)
    if not set(roles) & set(words.SIZES):
        lacking = (
            "amounts of money or quantities: name one 'amount', or use "
            f"{role_option('HEADER', 'amount', 'quantity')}, with {book_option('scale')} for "
            "weights. If each column is an asset or a portfolio, take out any other, and use "
            + book_option("layout", "wide")
        )
    elif "asset" not in roles:
        lacking = f"the assets' names: name one 'asset', or use {role_option('HEADER', 'asset')}"
    else:
        return InputError(f"{page.grid.name} has no positions under its header")
    return InputError(f"{page.grid.name} has no column for {lacking}. Its columns are {listed}")


def _check_named(source: str, headers: list[list[str]], wanted: Iterable[str]) -> None:
    """Refuse an option that names a column which none of the headers has."""
    columns = [column for header in headers for column in enumerate(header)]
    for name in wanted:
        if not any(is_named(name, header, column) for column, header in columns):
            raise InputError(
                f"{source} has no column {name!r}. Its columns are "
                + some_of([in_quotes(header) for _, header in columns], 20)
            )


def _read(holdings: HoldingsTable, has_totals: bool) -> _Section:
    """Read one section, by the steps that this folder's docstring lists."""
    table = holdings.table
    identity.assign_fund_roles(holdings)
    if not any(holdings.columns_of(role) for role in words.SIZES):
        raise InputError(f"{table.source} has no amounts of money or quantities under its header")
    if has_totals:
        drop_lots(holdings)
        drop_totals(holdings)
    if not len(holdings):
        raise InputError(f"{table.source} has no positions under its header")
    assets = identity.assets_of(holdings)
    table.check_widths(may_be_short=cells_where(assets, words.CASH_NAME.search))
    holdings.check_other_columns()
    assign_size_roles(holdings)
    money = money_of(holdings)
    portfolios = identity.portfolios_of(holdings)
    keys = pd.DataFrame({"asset": assets, "portfolio": portfolios})
    if (dates := identity.dates_of(holdings, assets, portfolios)) is not None:
        keys["date"] = dates
    rows = sizes_of(holdings, keys, money).join(keys.drop(columns="asset"))
    identity.check_one_security(holdings, rows)
    # Each owner of a portfolio was put before its name, as in Rates/Main.
    owners = [holdings.names[c] for c, role in holdings.used.items() if role == "portfolio"][::-1]
    used = [
        (role, "/".join(owners) if role == "portfolio" else holdings.names[column])
        for column, role in sorted(holdings.used.items())
    ]
    others = [name for column, name in enumerate(holdings.names) if column not in holdings.used]
    stated = {"amounts_in": money.amounts_in, "base_currency": money.base}
    return _Section(
        pd.concat([rows, _labels(holdings)], axis=1).set_axis(table.lines),
        used,
        others,
        {name: value for name, value in stated.items() if value},
        identity.are_named_by_desks(holdings),
    )


def _labels(holdings: HoldingsTable) -> pd.DataFrame:
    """Return the user's columns of text, under names that no variable of the book has."""
    labels: dict[str, Text] = {}
    sector = holdings.use("sector")
    for column, header in enumerate(holdings.headers):
        is_desk = header.word == "desk"  # whichever role the user gave it
        groups = is_desk or header.role in ("portfolio", "group", "sector")
        role = holdings.used.get(column)
        is_variable = role in (*NUMBERS, *words.FRACTIONS, "asset", "date", "currency", "unit")
        is_variable |= role in TEXT_TERMS and role == holdings.names[column]
        is_text = groups or holdings.is_chosen(column) or not holdings.table.is_numeric(column)
        if is_variable or not is_text or not holdings.table.names[column]:
            continue
        name = "sector" if column == sector else holdings.names[column]
        while name in (*_VARIABLES, "row", *labels):
            name += "_label"
        cells = holdings.cells(column)
        labels[name] = identity.one_spelling(cells) if groups else cells
    if any(holdings.table.headings):
        labels.setdefault("section", holdings.table.headings)
    return pd.DataFrame(labels, index=range(len(holdings)))


def _assembled(source: str, parts: list[_Section]) -> xr.Dataset:
    """Join the sections' rows as one Dataset, unless one section may repeat another."""
    tables = [part.rows for part in parts]
    if any("price_scale" in table for table in tables):
        tables = [table.assign(price_scale=table.get("price_scale", 1.0)) for table in tables]
    rows = pd.concat(tables).sort_index()
    held = pd.concat([p.rows["asset"][p.rows["kind"] != "option"].drop_duplicates() for p in parts])
    is_alike = len({("date" in part.rows, *part.money.items()) for part in parts}) == 1
    if held.duplicated().any() or not is_alike:
        raise InputError(
            f"{source} has a second table of holdings, which may repeat the first or differ in "
            f"its currency or date (their rows begin on lines "
            f"{some_of([part.rows.index[0] for part in parts])}). Choose one by the number of "
            f"lines above its header, with {book_option('skip_rows')}"
        )
    quoted_in = rows[(rows["currency"] != "") & (rows["kind"] != "cash")].groupby("asset")
    if len(mixed := quoted_in["currency"].nunique().loc[lambda counts: counts > 1]):
        raise InputError(f"{source} gives {some_of(list(mixed.index))} more than one currency")
    rows = rows.assign(**{name: np.nan for name in NUMBERS if name not in rows})
    arrays = {
        name: ("row", cells.to_numpy() if name in _NOT_TEXTS else _as_text(cells))
        for name, cells in rows.items()
    }
    variables = {name: arrays.pop(name) for name in _VARIABLES if name in arrays}
    return xr.Dataset(variables, {"row": rows.index.to_numpy(), **arrays})


def _as_text(cells: pd.Series) -> Text:
    return np.array(cells.fillna("").tolist(), str)


# A book as one dense array of amounts


@explains_options
def read_positions(path: PathLike, **options: Unpack[HoldingsOptions]) -> xr.DataArray:
    """Read a book as amounts of money, with the rows of the same position added up.

    It reads what `read_book` reads, and takes the same options. A quantity becomes money at the
    price beside it. The rows of one portfolio and date are its whole book from that close on.

    Args:
        path: A CSV, Excel or Parquet file.

    Returns:
        The amounts over (portfolio, asset), and over `time` too if there are dates. The
        attributes say which columns were used and which were passed over.

    Raises:
        InputError: As for `read_book`; or a row is no amount of money, or the array would be too
            large. `read_book` takes those.
    """
    return _added_up(read_holdings(path, checked(options, HoldingsOptions)))


def _added_up(reading: BookReading) -> xr.DataArray:
    book = reading.book
    attrs = dict(book.attrs)
    rows = pd.DataFrame({name: book[name].to_numpy() for name in ("portfolio", "asset")})
    rows["amount"] = _money(book, dict(reading.used))
    if "date" in book:
        rows["time"] = book["date"].to_numpy()
    if book["amount"].isnull().all() and _currencies(book) > 1:
        attrs["amounts_in"] = "local"
    _warn_of_netting(book, rows)
    amounts = _amounts_of(attrs["source"], rows)
    return amounts.assign_coords(_descriptions(book)).assign_attrs(attrs)


def _currencies(book: xr.Dataset) -> int:
    return len({*book["currency"].to_numpy(), book.attrs.get("base_currency", "")} - {""})


def _money(book: xr.Dataset, headers: dict[str, str]) -> Floats:
    """Return each row as money, and refuse one that is none. `headers` has each role's header."""
    priced = book["quantity"] * book["price"] * book["multiplier"].fillna(1)
    if "price_scale" in book:
        priced = priced * book["price_scale"].fillna(1)
    priced = priced.where(book["kind"] != "cash", book["quantity"])
    # A price is in its asset's own currency, which the other rows' amounts may not be in.
    is_mixed = book["amount"].notnull().any() and book.attrs.get("amounts_in") != "local"
    money = book["amount"] if is_mixed and _currencies(book) > 1 else book["amount"].fillna(priced)
    unfit = (money.isnull() | ~book["kind"].isin(["amount", "cash", "quantity"])).to_numpy()
    if unfit.any():
        row = book.isel(row=int(unfit.argmax()))
        role = (
            "strike" if row.get("strike", 0) > 0 else POSITION_KINDS[row["kind"].item()].needs[-1]
        )
        raise InputError(
            f"{book.attrs['source']}, line {row['row'].item()}: {row['asset'].item()} is given by "
            f"{headers.get(role, role)!r}, which is not money. read_positions gives only amounts "
            "of money; use read_book"
        )
    return np.asarray(money.to_numpy())


def _warn_of_netting(book: xr.Dataset, rows: pd.DataFrame) -> None:
    """Warn if one trader's or strategy's long cancels another's short in the array."""
    position = [rows[name] for name in rows if name != "amount"]
    for name in map(str, book.coords):
        if read_header(name).role in ("group", "portfolio"):
            owners = pd.Series(book[name].to_numpy()).groupby(position).transform("nunique")
            signs = np.sign(rows["amount"]).groupby(position).transform("nunique")
            if (netted := (owners > 1) & (signs > 1)).any():
                warn(
                    f"{book.attrs['source']}: longs and shorts of different {name!r} are netted "
                    f"in {some_of(list(rows['asset'][netted].unique()))}; read_book keeps them "
                    "apart, for hierarchy="
                )


def _amounts_of(source: str, rows: pd.DataFrame) -> xr.DataArray:
    """Add the rows up over (time, portfolio, asset). A portfolio stays until its next date."""
    dims = [dim for dim in ("time", "portfolio", "asset") if dim in rows]
    codes, labels = zip(*(pd.factorize(rows[dim], sort=dim == "time") for dim in dims), strict=True)
    shape = [len(index) for index in labels]
    if math.prod(shape) > MAX_DENSE_POSITIONS:
        sizes = " by ".join(f"{size:,} ({dim})" for dim, size in zip(dims, shape, strict=True))
        raise InputError(
            f"{source}: an array of {sizes} is past the limit of {MAX_DENSE_POSITIONS:,} amounts. "
            "Use read_book, which keeps only the rows"
        )
    amounts = np.zeros(shape)
    np.add.at(amounts, codes, rows["amount"].to_numpy())
    if "time" in dims:
        stated = np.zeros(amounts.shape[:2], np.bool_)
        stated[codes[:2]] = True
        for date in range(1, len(amounts)):
            amounts[date, ~stated[date]] = amounts[date - 1, ~stated[date]]
    coords = {
        dim: index.to_numpy() if dim == "time" else index.to_numpy(str)
        for dim, index in zip(dims, labels, strict=True)
    }
    return xr.DataArray(amounts, coords=coords, dims=dims, name="amount")


def _descriptions(book: xr.Dataset) -> dict[str, tuple[str, Text]]:
    """Return each asset's sector and currency as coordinates, where the book gives them."""
    coords = {}
    for name in ("sector", "currency"):
        if name not in book.variables or not any(book[name].to_numpy()):
            continue
        cells = pd.Series(book[name].to_numpy())
        by_asset = cells.mask(cells == "").groupby(book["asset"].to_numpy(), sort=False)
        mixed = by_asset.nunique().loc[lambda counts: counts > 1]
        if len(mixed):
            raise InputError(
                f"{book.attrs['source']} gives {some_of(list(mixed.index))} more than one {name}"
            )
        coords[name] = ("asset", np.array(by_asset.first().fillna("").tolist(), str))
    return coords
