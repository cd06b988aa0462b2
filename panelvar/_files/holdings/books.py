"""Read a book of positions, row by row. The steps are in `holdings`."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._files.containers.decoding import naming_encodings
from panelvar._files.containers.grid import Grid, quoted
from panelvar._files.containers.sources import NoTable, Source, find_sources
from panelvar._files.holdings import identity, words
from panelvar._files.holdings.money import money_of
from panelvar._files.holdings.roles import Holdings, settle
from panelvar._files.holdings.sections import (
    Notes,
    Page,
    Section,
    Text,
    chosen_roles,
    each,
    find_sections,
    is_named,
    roles_in,
)
from panelvar._files.holdings.sizes import NUMBERS, place_sizes, sizes_of
from panelvar._files.holdings.totals import drop_totals
from panelvar._files.holdings.wide import wide_rows, wide_section
from panelvar._files.options import Dialect, HoldingsOptions, PathLike, checked, explains_options
from panelvar._files.tables.table import open_grids
from panelvar._files.vocabulary import key

_TEXTS = ("asset", "portfolio", "kind", "currency")
_VARIABLES = (*_TEXTS, *NUMBERS, "date", "unit")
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
        `quantity`, `multiplier`, `delta`, `gamma`, `dv01` and `price`, and `date` and `unit` if
        the file has them. Its other columns of text are coordinates. The attributes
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
    options = checked(options, HoldingsOptions)
    _check_roles(options)
    with naming_encodings() as guesses:
        sources = find_sources(path, [])
        grids = [grid for source in sources for grid in open_grids(source, options, guesses)]
        return _book(str(path), grids, options, options)


def _check_roles(options: HoldingsOptions) -> None:
    for name, role in chosen_roles(options).items():
        if role not in words.ROLES:
            raise InputError(
                f"the role of {name!r} must be one of {', '.join(words.ROLES)}; got {role!r}"
            )


def book_of(frame: pd.DataFrame) -> xr.Dataset:
    """A DataFrame with a row for each position, read by the same rules as a file."""
    content = frame.to_csv(index=any(frame.index.names)).encode()
    dialect = Dialect(separator=",", decimal=".", encoding="utf-8", skip_rows=0)
    source = Source("the positions", "positions", lambda: io.BytesIO(content), len(content))
    return _book(source.name, open_grids(source, dialect, {}), dialect, {})


def for_hierarchy(book: xr.Dataset, hierarchy: Sequence[str]) -> xr.Dataset:
    """Return the book as a hierarchy sees it: desks are then parts of one book, not portfolios.

    So a desk with no rows on a date is closed, and a trade may open a new one.
    """
    is_by_desk = book.attrs.get(_PORTFOLIOS_FROM) == "desk"
    if not is_by_desk or not hierarchy or "portfolio" in map(key, hierarchy):
        return book
    return book.assign(portfolio=("row", np.full(book.sizes["row"], identity.ONLY_PORTFOLIO)))


def label_of(book: xr.Dataset, name: str) -> Text:
    """Each row's cell in a column of text, whatever the case of its name."""
    labels = [str(n) for n, cells in book.variables.items() if cells.dtype.kind in "UO"]
    for wanted in (f"{name}_label", name):
        for label in sorted(labels, key=lambda label: label != wanted):
            if key(label) == key(wanted):
                return np.asarray(book[label].to_numpy(), str)
    raise InputError(f"the book has no column {name!r}; it has {some_of(labels, 20)}")


@dataclass
class _Part:
    """The rows of one section, and how they were read."""

    rows: pd.DataFrame
    used: list[str]
    passed_over: list[str] = field(default_factory=list)
    money: dict[str, str] = field(default_factory=dict)
    is_by_desk: bool = False


def _book(
    name: str, grids: Sequence[Grid], dialect: Dialect, choices: HoldingsOptions
) -> xr.Dataset:
    pages = [Page(grid, dialect) for grid in grids if grid.row(0)]
    if not pages:
        raise NoTable(f"{name} is empty")
    notes = Notes()
    is_wide = choices.get("layout") in ("wide", "transposed")
    found = [] if is_wide else [s for page in pages if (s := find_sections(page, choices, notes))]
    if not found and choices.get("layout") != "long":
        found = [[section] for page in pages if (section := wide_section(page, choices))]
        is_wide = True
    if not found:
        raise _no_holdings(pages[0], choices)
    if len(found) > 1:
        raise InputError(
            f"{name} holds several tables: {some_of([sections[0].source for sections in found])}. "
            "Name one file, or its sheet with --positions-sheet (sheet= in Python)"
        )
    sections = found[0]
    _check_named(sections, choices)
    if is_wide:
        parts = [_Part(wide_rows(sections[0], choices, notes), ["amount: every cell"])]
    else:
        parts = [_read(Holdings(section, choices, notes)) for section in sections]
    book = _assembled(sections[0].source, parts)
    for message in notes.warnings:
        warnings.warn(message, DataWarning, stacklevel=4)
    return book.assign_attrs(notes="\n".join(dict.fromkeys(notes.remarks + notes.warnings)))


def _no_holdings(page: Page, choices: HoldingsOptions) -> InputError:
    def known(row: int) -> int:
        return sum(role != "label" for role in roles_in(page.names(row), choices))

    names = page.names(max(page.wordy_rows() or page.rows[:1].tolist() or [-1], key=known))
    roles = roles_in(names, choices)
    listed = some_of([quoted(name) for name in names], 20)
    if not set(roles) & set(words.SIZES):
        lacking = (
            "amounts of money or quantities: name one 'amount', or use "
            f"{settle('HEADER', 'amount', 'quantity')}, with --positions-scale (scale=) for weights"
        )
    elif "asset" not in roles:
        lacking = f"the assets' names: name one 'asset', or use {settle('HEADER', 'asset')}"
    else:
        return InputError(f"{page.grid.name} has no positions under its header")
    return InputError(f"{page.grid.name} has no column for {lacking}. Its columns are {listed}")


def _check_named(sections: list[Section], choices: HoldingsOptions) -> None:
    columns = [column for section in sections for column in enumerate(section.names)]
    for wanted in (*chosen_roles(choices), *(choices.get("skip_where") or ())):
        if not any(is_named(wanted, name, place) for place, name in columns):
            raise InputError(
                f"{sections[0].source} has no column {wanted!r}. Its columns are "
                + some_of([quoted(name) for _, name in columns], 20)
            )


def _read(holdings: Holdings) -> _Part:
    table = holdings.table
    identity.place_funds(holdings)
    if not any(holdings.all(role) for role in words.SIZES):
        raise InputError(f"{table.source} has no amounts of money or quantities under its header")
    drop_totals(holdings)
    if not len(holdings):
        raise InputError(f"{table.source} has no positions under its header")
    assets = identity.assets_of(holdings)
    table.check_widths(may_be_short=each(assets, words.CASH_NAME.search))
    holdings.check_other_columns()
    place_sizes(holdings)
    money = money_of(holdings)
    rows = sizes_of(holdings, assets, money)
    rows["portfolio"] = portfolios = identity.portfolios_of(holdings)
    if (dates := identity.dates_of(holdings, assets, portfolios)) is not None:
        rows["date"] = dates
    identity.check_one_security(holdings, rows)
    used = [f"{role}: {holdings.names[place]}" for place, role in sorted(holdings.used.items())]
    others = [name for place, name in enumerate(holdings.names) if place not in holdings.used]
    stated = {"amounts_in": money.amounts_in, "base_currency": money.base}
    return _Part(
        pd.concat([rows, _labels(holdings)], axis=1).set_axis(table.lines),
        used,
        others,
        {name: value for name, value in stated.items() if value},
        identity.are_named_by_desks(holdings),
    )


def _labels(holdings: Holdings) -> pd.DataFrame:
    """The user's columns of text, under names that no variable of the book has."""
    labels: dict[str, Text] = {}
    sector = holdings.use("sector")
    for place, header in enumerate(holdings.headers):
        is_desk = header.word == "desk"  # whichever role the user gave it
        groups = is_desk or header.role in ("portfolio", "group", "sector")
        is_variable = holdings.used.get(place) in (*NUMBERS, "asset", "date", "currency", "unit")
        is_text = groups or holdings.is_chosen(place) or not holdings.table.is_numeric(place)
        if is_variable or not is_text or not holdings.table.names[place]:
            continue
        name = "sector" if place == sector else holdings.names[place]
        while name in (*_VARIABLES, "row", *labels):
            name += "_label"
        cells = holdings.cells(place)
        labels[name] = identity.one_spelling(cells) if groups else cells
    if any(holdings.table.headings):
        labels.setdefault("section", holdings.table.headings)
    return pd.DataFrame(labels, index=range(len(holdings)))


def _assembled(source: str, parts: list[_Part]) -> xr.Dataset:
    rows = pd.concat([part.rows for part in parts]).sort_index()
    held = pd.concat([p.rows["asset"][p.rows["kind"] != "option"].drop_duplicates() for p in parts])
    is_alike = len({("date" in part.rows, *part.money.items()) for part in parts}) == 1
    if held.duplicated().any() or not is_alike:
        raise InputError(
            f"{source} has a second table of holdings, which may repeat the first or differ in "
            f"its currency or date (their rows begin on lines "
            f"{some_of([part.rows.index[0] for part in parts])}). Choose one by the number of "
            "lines above its header, with --positions-skip-rows (skip_rows= in Python)"
        )
    quoted_in = rows[(rows["currency"] != "") & (rows["kind"] != "cash")].groupby("asset")
    if len(mixed := quoted_in["currency"].nunique().loc[lambda counts: counts > 1]):
        raise InputError(f"{source} gives {some_of(list(mixed.index))} more than one currency")
    rows = rows.assign(**{name: np.nan for name in NUMBERS if name not in rows})
    arrays = {
        name: ("row", cells.to_numpy() if name in (*NUMBERS, "date") else _as_text(cells))
        for name, cells in rows.items()
    }
    variables = {name: arrays.pop(name) for name in _VARIABLES if name in arrays}
    attrs = {
        "source": source,
        "columns_used": "; ".join(dict.fromkeys(used for part in parts for used in part.used)),
        "columns_passed_over": "; ".join(dict.fromkeys(n for p in parts for n in p.passed_over)),
    }
    if all(part.is_by_desk for part in parts):
        attrs[_PORTFOLIOS_FROM] = "desk"
    return xr.Dataset(variables, {"row": rows.index.to_numpy(), **arrays}, attrs | parts[0].money)


def _as_text(cells: pd.Series) -> Text:
    return np.array(cells.fillna("").tolist(), str)
