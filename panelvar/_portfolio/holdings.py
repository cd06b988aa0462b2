"""A book as one table with a row for each position, however it was given.

This file makes that table, joins books, follows a book from night to night, and turns it into the
Dataset that an archive stores. Nothing is added up or valued here.
"""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._files.holdings.books import book_of, for_hierarchy
from panelvar._files.holdings.identity import ONLY_PORTFOLIO
from panelvar._files.holdings.words import SIZES, read_header
from panelvar._files.options import option
from panelvar._files.vocabulary import fold
from panelvar._panel.arguments import one_of
from panelvar._panel.labels import (
    asset_labels,
    day_numbers,
    refuse_several_levels,
    with_checked_labels,
)
from panelvar._series.instruments import (
    AMOUNT,
    BALANCE,
    CALL,
    CASH,
    NUMBER_COLUMNS,
    OPTION_PRICE,
    POSITION_KINDS,
    PUT,
    SIZE_COLUMNS,
    Option,
    PositionKind,
)
from panelvar._types import Bools, Floats, Ints

PositionsLike: TypeAlias = (
    xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series | Mapping[str, float]
)

VOLATILITY_SERIES = "volatility_series"
MONEY_ATTRS = ("amounts_in", "base_currency")
_KEYS = ("asset", "portfolio", "start", "until")
_NO_LABELS = ("row", "date", "underlying_price")
_MOST_VOLATILITY = 10.0
_KEY_OF_DIM = {"asset": "asset", "portfolio": "portfolio", "time": "start"}


@dataclass(frozen=True)
class Holdings:
    """The positions of a book.

    Attributes:
        table: A row for each position. `asset` and `portfolio` are categorical, and so are `start`
            and `until` if the book is dated: a row is held from the close of `start` to that of
            `until`, which is missing while nothing has replaced it. The numbers are those of
            `NUMBER_COLUMNS`. Any other column is categorical text, with "" for an empty cell.
            An array of amounts has no column `kind`, and no rows for its zeros, so a category may
            have no row. A book that has prices, or amounts beside quantities, has `price_scale`:
            the money that 1 of `price` stands for, or NaN for a row that is not to be held against
            its series. `price_day` is the calendar day on which a row was priced and counted, where
            a night or a join has given it another `start`. An option's `expiry` is one too.
        asset_facts: The coordinates that an array of amounts had over its assets, indexed by asset.
        amounts_in: "base" or "local", if the book or its user has said what its amounts are in.
        base_currency: The one currency of its amounts, if it names one.
    """

    table: pd.DataFrame
    asset_facts: pd.DataFrame
    amounts_in: str | None = None
    base_currency: str | None = None

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def assets(self) -> NDArray[np.str_]:
        """The names of the assets, sorted."""
        return _categories(self.table["asset"])

    @cached_property
    def portfolios(self) -> NDArray[Any]:
        """The names of the portfolios, in the order in which they were given."""
        return _categories(self.table["portfolio"])

    @cached_property
    def dates(self) -> NDArray[Any] | None:
        """The dates of the positions, sorted, or None for a book that is held on every day."""
        return _categories(self.table["start"]) if "start" in self.table else None

    @cached_property
    def text_columns(self) -> list[str]:
        """The names of the columns that are neither keys nor numbers."""
        return [name for name in self.table.columns if name not in (*_KEYS, *NUMBER_COLUMNS)]

    @cached_property
    def rows_by_kind(self) -> dict[PositionKind, Bools]:
        """For each kind of position that the book has, which rows are of it."""
        if "kind" not in self.table:
            return {AMOUNT: np.ones(len(self), np.bool_)}
        codes, names = self.codes("kind"), _categories(self.table["kind"]).tolist()
        return {POSITION_KINDS[name]: codes == code for code, name in enumerate(names)}

    def is_kind(self, test: Callable[[PositionKind], bool]) -> Bools:
        """Return which rows are of a kind that passes the test."""
        chosen = np.zeros(len(self), np.bool_)
        for kind, rows in self.rows_by_kind.items():
            if test(kind):
                chosen |= rows
        return chosen

    @property
    def is_revalued(self) -> Bools:
        """Which rows are options that have all the terms to be revalued in full."""
        return ~np.isnan(self.number("strike"))

    def price_days(self, last_day: int) -> tuple[Ints, Bools]:
        """Return the calendar day of each row's price, and whether that is the row's own date."""
        day = self.number("price_day")
        is_dated = np.isnan(day) & (self.dates is not None)
        if self.dates is not None:
            day[is_dated] = day_numbers(self.dates)[self.codes("start")[is_dated]]
        return np.nan_to_num(day, nan=last_day).astype(np.int64), is_dated

    def with_assets(self, names: NDArray[np.str_]) -> "Holdings":
        """Return the book with further `assets`, which have no rows."""
        if np.isin(names, self.assets).all():
            return self
        assets = self.table["asset"].cat.set_categories(np.union1d(self.assets, names))
        facts = self.asset_facts.reindex(assets.cat.categories)
        return replace(self, table=self.table.assign(asset=assets), asset_facts=facts)

    def is_current(self) -> Bools:
        """Return which rows no later positions have replaced."""
        if self.dates is None:
            return np.ones(len(self), np.bool_)
        return self.codes("until") < 0

    def codes(self, name: str) -> Ints:
        """Return each row's index among the categories of a column, or −1 if it is missing."""
        return np.asarray(self.table[name].array.codes, np.int64)

    def number(self, name: str, otherwise: float = np.nan) -> Floats:
        """Return a column of numbers, with `otherwise` for an empty cell or an absent column."""
        if name not in self.table:
            return np.full(len(self), otherwise, np.float64)
        values = self.table[name].to_numpy()
        return np.where(np.isnan(values), otherwise, values)

    def text(self, name: str) -> NDArray[np.str_]:
        """Return each row's text in a column or in the facts of its asset, or "" if it has none."""
        if name in self.table:
            return _categories(self.table[name]).astype(str)[self.codes(name)]
        if name in self.asset_facts:
            return as_text(self.asset_facts[name].to_numpy())[self.codes("asset")]
        return np.full(len(self), "")

    def text_by_asset(
        self, name: str, rows: Bools | None = None, *, strict: bool = False
    ) -> NDArray[np.str_]:
        """Return the text that the rows, or the chosen ones, give each of the `assets`.

        An asset whose rows disagree gets "", or with `strict`, an error.
        """
        if name in self.asset_facts:
            return as_text(self.asset_facts[name].to_numpy())
        if name not in self.table:
            return np.full(len(self.assets), "")
        text, asset = self.text(name), self.codes("asset")
        stated = text != ""
        if rows is not None:
            stated &= rows
        found = np.full(len(self.assets), "", text.dtype)
        found[asset[stated]] = text[stated]
        differ = stated & (found[asset] != text)
        if strict and differ.any():
            raise InputError(f"the book gives {self.names_of(differ)} more than one {name}")
        found[asset[differ]] = ""
        return found

    def names_of(self, rows: Bools) -> str:
        """List the assets of some rows, for a message."""
        return some_of(list(self.assets[np.unique(self.codes("asset")[rows])]))


def as_text(values: NDArray[Any]) -> NDArray[np.str_]:
    """Return the values as text, with "" for those that are missing."""
    if values.dtype.kind == "U":
        return values
    return np.asarray(np.where(pd.isna(values), "", values.astype(object)), str)


def storable(values: NDArray[Any]) -> NDArray[Any]:
    """Return the values in a type that netCDF can hold: Python's objects become text."""
    return as_text(values) if values.dtype.kind in "OT" else values


def _categories(column: pd.Series) -> NDArray[Any]:
    return storable(column.dtype.categories.to_numpy())  # type: ignore[union-attr]


# From what a user passes


def as_holdings(positions: PositionsLike | Holdings, hierarchy: Sequence[str] = ()) -> Holdings:
    """Bring positions in any form that `portfolio_risk` takes to one table, and check them."""
    if isinstance(positions, Holdings):
        return positions
    if isinstance(positions, xr.Dataset):
        holdings = _from_rows(for_hierarchy(positions.compute(), hierarchy))
    elif isinstance(positions, pd.DataFrame) and _has_a_row_for_each_position(positions):
        holdings = _from_rows(for_hierarchy(book_of(positions, hierarchy), hierarchy))
    else:
        holdings = _from_array(_as_array(positions).compute())
    _check_numbers(holdings)
    return holdings


def with_amounts_in(holdings: Holdings, amounts_in: str | None) -> Holdings:
    """Record the user's word on the currency of the amounts, unless the book contradicts it."""
    if amounts_in is None:
        return holdings
    if holdings.amounts_in not in (None, one_of("amounts_in", amounts_in, ("base", "local"))):
        raise InputError(
            f"the book shows that its amounts are in the {holdings.amounts_in} currency, but "
            f"{option('amounts_in')} is {amounts_in}"
        )
    return replace(holdings, amounts_in=amounts_in)


def _has_a_row_for_each_position(frame: pd.DataFrame) -> bool:
    """Whether a DataFrame is laid out as a file of holdings is, and is no matrix of amounts."""
    types = {pd.api.types.infer_dtype(cells) for _, cells in frame.items()}
    if types & {"string", "categorical"}:
        return True
    # The assets may be numbered. A matrix has its assets or dates in the index, where a ticker or
    # a portfolio can look like a header only by chance.
    if frame.index.dtype.kind not in "iu" and "asset" not in frame.columns:
        return False
    roles = {read_header(str(header)).role for header in frame.columns}
    return "asset" in roles and not roles.isdisjoint(SIZES)


def _check_numbers(holdings: Holdings) -> None:
    for kind, rows in holdings.rows_by_kind.items():
        for name in kind.needs:
            lacking = rows & ~np.isfinite(holdings.number(name))
            if lacking.any():
                row = holdings.table.iloc[int(lacking.argmax())]
                raise InputError(
                    f"the {name} of {row['asset']} in {row['portfolio']} is missing or infinite; "
                    f"write 0 for an asset that is not held, or fill the last {name} forward"
                )
        for name in kind.defaults:
            if (infinite := rows & np.isinf(holdings.number(name))).any():
                raise InputError(f"the {name} of {holdings.names_of(infinite)} is infinite")
    _check_options(holdings)


def _check_options(holdings: Holdings) -> None:
    rows, volatility = holdings.is_revalued, holdings.number("implied_volatility")
    is_option = holdings.is_kind(lambda kind: isinstance(kind, Option))
    if (lacking := is_option & ~rows & np.isnan(holdings.number("delta"))).any():
        raise InputError(
            f"an option on {holdings.names_of(lacking)} needs put_call, strike, expiry, and its "
            "implied_volatility or price; or else a delta"
        )
    if not rows.any():
        return
    faults = {
        "strike must be above 0": ~(holdings.number("strike") > 0),
        "strike is infinite": np.isinf(holdings.number("strike")),
        "implied_volatility must be a fraction a year, such as 0.25 for 25%": (volatility <= 0)
        | (volatility > _MOST_VOLATILITY),
        "rate must be a fraction a year": np.abs(holdings.number("rate")) > 1,
        "dividend_yield must be a fraction a year": np.abs(holdings.number("dividend_yield")) > 1,
        "exercise must be european or american": ~np.isin(
            holdings.text("exercise"), ["", "european", "american"]
        ),
    }
    for fault, is_faulty in faults.items():
        for row in np.flatnonzero(rows & is_faulty)[:1].tolist():
            asset = holdings.text("asset")[row]
            raise InputError(f"row {row + 1} of the positions, an option on {asset}: its {fault}")


def _from_rows(book: xr.Dataset) -> Holdings:
    """Make holdings from the Dataset that `read_book` gives."""
    lacking = [name for name in ("asset", "portfolio", "kind") if name not in book.variables]
    if lacking or not book.sizes.get("row"):
        raise InputError(
            "a Dataset of positions must be one from read_book, with at least one row; this one "
            + (f"lacks {some_of(lacking)}" if lacking else "has none")
        )
    if unknown := sorted(set(book["kind"].to_numpy().tolist()) - set(POSITION_KINDS)):
        raise InputError(
            f"a position's kind is one of {', '.join(POSITION_KINDS)}; got {unknown[0]!r}"
        )
    cells = {dim: as_text(book[dim].to_numpy()) for dim in ("asset", "portfolio")}
    if "date" in book.variables:
        cells["time"] = book["date"].to_numpy().astype("datetime64[D]").astype("datetime64[s]")
        if (undated := np.isnat(cells["time"])).any():
            raise InputError(f"a row of {cells['asset'][undated][0]} has no date")
    codes, labels = {}, {}
    for dim, values in cells.items():
        codes[dim], labels[dim] = pd.factorize(values, sort=dim != "portfolio")
    until = None
    if "time" in codes:
        until = _next_dates(codes["portfolio"], codes["time"], len(labels["time"]))
    numbers = {name: book[name].to_numpy() for name in SIZE_COLUMNS if name in book.variables}
    numbers |= _own_prices(book) | _option_terms(book)
    others = {
        str(name): variable
        for name, variable in book.variables.items()
        if variable.dims == ("row",) and name not in (*cells, *_NO_LABELS)
        if name not in NUMBER_COLUMNS or variable.dtype.kind in "OUT"
    }
    if "amount" in book and "quantity" in book:
        is_balance = (book["kind"] == CASH.name) & book["amount"].isnull()
        is_balance &= book["quantity"].notnull()
        others["kind"] = xr.Variable("row", np.where(is_balance, BALANCE.name, book["kind"]))
    return _from_codes(labels, codes, until, numbers, others, book.attrs)


def _own_prices(book: xr.Dataset) -> dict[str, Floats]:
    """Return the columns `price` and `price_scale`, if any row can be held against its series.

    An option's `price` is that of its underlying.
    """
    count = book.sizes["row"]
    price, amount, quantity, underlying = (
        book[name].to_numpy() if name in book else np.full(count, np.nan)
        for name in ("price", "amount", "quantity", "underlying_price")
    )
    price = np.where(book["kind"].to_numpy() == Option.name, underlying, price)
    if "price_scale" in book:
        return {"price": price, "price_scale": book["price_scale"].to_numpy()}
    if np.isnan(price).all() and np.isnan(amount * quantity).all():
        return {}
    return {"price": price, "price_scale": np.ones(count)}


def _option_terms(book: xr.Dataset) -> dict[str, Floats]:
    """Return `Option.terms`, which are NaN but in the rows that can be revalued in full."""
    if not {"put_call", "strike", "expiry"} <= set(book.variables):
        return {}
    if book["expiry"].dtype.kind != "M":  # it is a label
        return {}
    expiry, terms = book["expiry"].to_numpy(), {}
    for name in Option.terms:
        column = book.get("price" if name == OPTION_PRICE else name)
        is_given = column is not None and column.dtype.kind in "fiu"
        terms[name] = np.asarray(column if is_given else np.full(len(expiry), np.nan), np.float64)
    terms["expiry"] = np.where(np.isnat(expiry), np.nan, day_numbers(expiry))
    rows = (book["kind"].to_numpy() == Option.name) & np.isin(book["put_call"], [CALL, PUT])
    rows &= ~np.isnan(terms["strike"] + terms["expiry"])
    rows &= ~np.isnan(np.fmax(terms["implied_volatility"], terms[OPTION_PRICE]))
    return {name: np.where(rows, x, np.nan) for name, x in terms.items()} if rows.any() else {}


def _next_dates(portfolio: Ints, date: Ints, dates: int) -> Ints:
    """Return the index of the next date of each row's portfolio, or `dates` if it has none."""
    next_date = np.full(len(date), dates)
    for rows in pd.Series(date).groupby(portfolio).indices.values():
        own_dates = np.unique(date[rows])
        next_date[rows] = np.append(own_dates, dates)[own_dates.searchsorted(date[rows], "right")]
    return next_date


def _from_array(array: xr.DataArray) -> Holdings:
    amounts = array.to_numpy()
    held = np.nonzero(amounts)
    codes = dict(zip(map(str, array.dims), held, strict=True))
    labels = {dim: array[dim].to_numpy() for dim in codes}
    until = codes["time"] + 1 if "time" in codes else None
    others = {
        str(name): coord.variable for name, coord in array.coords.items() if name not in codes
    }
    return _from_codes(labels, codes, until, {"amount": amounts[held]}, others, array.attrs)


def _from_codes(
    labels: Mapping[str, Any],
    codes: Mapping[str, NDArray[np.integer]],
    until: Ints | None,
    numbers: Mapping[str, NDArray[Any]],
    others: Mapping[str, xr.Variable | pd.Categorical],
    attrs: Mapping[Hashable, Any],
) -> Holdings:
    """Make holdings from each row's index into the `labels` of asset, portfolio and time.

    `until` is an index into the dates too, and is past their end for a row that is still held.
    Each of the `others` is over `row`, or over some of the three dimensions.
    """
    columns: dict[str, Any] = {
        _KEY_OF_DIM[dim]: pd.Categorical.from_codes(codes[dim], pd.Index(labels[dim]))
        for dim in codes
    }
    if until is not None:
        until = np.where(until < len(labels["time"]), until, -1)
        columns["until"] = pd.Categorical.from_codes(until, dtype=columns["start"].dtype)
    columns |= {name: values.astype(np.float64) for name, values in numbers.items()}
    facts = {}
    for name, variable in others.items():
        if isinstance(variable, pd.Categorical):
            columns[name] = variable
            continue
        if variable.dims == ("asset",):
            facts[name] = variable.to_numpy()
            continue
        text = as_text(variable.to_numpy())
        if variable.dims != ("row",):
            cells = tuple(codes[str(dim)] for dim in variable.dims)
            text = np.broadcast_to(text[cells], len(codes["asset"]))
        is_the_kind = name == "kind" and variable.dims == ("row",)
        while not is_the_kind and name in (*_KEYS, *NUMBER_COLUMNS, "kind", *columns):
            name += "_label"
        columns[name] = pd.Categorical(text)
    money = (attrs.get(name) or None for name in MONEY_ATTRS)
    return Holdings(pd.DataFrame(columns), pd.DataFrame(facts, columns["asset"].categories), *money)


def _as_array(positions: PositionsLike) -> xr.DataArray:
    """Return amounts over ([time,] portfolio, asset), with the assets named as text and sorted."""
    array = positions if isinstance(positions, xr.DataArray) else _from_pandas(positions)
    if "asset" not in array.dims and "asset" in array.coords:
        array = array.expand_dims("asset")
    if "asset" not in array.indexes or not set(array.dims) <= {"time", "portfolio", "asset"}:
        raise InputError(
            "positions must be over a labelled 'asset' dimension, and may be over 'portfolio' and "
            f"'time' too; got {array.dims}"
        )
    if array.dtype.kind not in "fiu" or array.size == 0:
        raise InputError("positions must hold at least one amount of money, as a number")
    if "portfolio" not in array.dims:
        array = array.expand_dims("portfolio")
        if "portfolio" not in array.coords:
            array = array.assign_coords(portfolio=[ONLY_PORTFOLIO])
    if "time" in array.dims:
        array = with_checked_labels(array, "positions")
    assets = asset_labels(array.get_index("asset"), "positions").astype(str)
    portfolios = asset_labels(array.get_index("portfolio"), "the portfolios of positions")
    array = array.assign_coords(asset=assets, portfolio=portfolios).isel(asset=np.argsort(assets))
    return array.astype(np.float64).transpose(..., "portfolio", "asset")


def _from_pandas(positions: object) -> xr.DataArray:
    if isinstance(positions, Mapping):
        positions = pd.Series(positions)
    if isinstance(positions, pd.Series):
        positions = positions.to_frame(ONLY_PORTFOLIO)
    if not isinstance(positions, pd.DataFrame):
        raise InputError(
            "positions must be a DataArray over 'asset', a pandas Series or DataFrame, or a dict "
            f"of amounts; got {type(positions).__name__}. For a file, use read_book or "
            "read_positions"
        )
    refuse_several_levels(positions, "positions")
    dated = isinstance(positions.index, pd.DatetimeIndex)
    dims = ("time", "asset") if dated else ("asset", "portfolio")
    return xr.DataArray(positions.rename_axis(index=None, columns=None), dims=dims)


# Books joined, and a book from night to night


def priced_until(holdings: Holdings, date: Any) -> Holdings:
    """Record that undated positions were priced and counted by `date`, if no day is known."""
    is_plain = "price_scale" not in holdings.table and np.isnan(holdings.number("quantity")).all()
    if holdings.dates is not None or is_plain:
        return holdings
    days = holdings.number("price_day", day_numbers(np.array([date]))[0])
    return replace(holdings, table=holdings.table.assign(price_day=days))


def held_from(holdings: Holdings, date: Any) -> Holdings:
    """Date undated positions, so that they are held from the close of `date`."""
    if holdings.dates is not None:
        return holdings
    holdings = priced_until(holdings, date)
    start = pd.Series(date, holdings.table.index, pd.CategoricalDtype(pd.Index(np.array([date]))))
    until = pd.Series(None, start.index, start.dtype)
    return replace(holdings, table=holdings.table.assign(start=start, until=until))


def held_throughout(holdings: Holdings, time: NDArray[Any]) -> Holdings:
    """Date undated positions before the first of the dates `time`, as counted on the last."""
    eve = time[0] - (np.timedelta64(1, "D") if time.dtype.kind == "M" else 1)
    return held_from(priced_until(holdings, time[-1]), eve)


def one_after_another(books: Sequence[Holdings]) -> Holdings:
    """Join dated books, each of which replaces the earlier ones of its portfolios.

    A file replaces a portfolio from the date of its first row in it. An array states all its
    portfolios on all its dates, and so replaces them from its first date.
    """
    whole = _concatenated(books)
    dates, portfolios = (whole.table[key].cat.categories for key in ("start", "portfolio"))
    start, until, portfolio = (whole.codes(key) for key in ("start", "until", "portfolio"))
    until[until < 0] = len(dates)
    replaced_from, stop = np.full(len(portfolios), len(dates)), len(whole)
    for book in reversed(books):
        rows, stop = slice(stop - len(book), stop), stop - len(book)
        until[rows] = np.minimum(until[rows], replaced_from[portfolio[rows]])
        if "kind" in book.table:
            np.minimum.at(replaced_from, portfolio[rows], start[rows])
        else:
            first = dates.get_indexer(book.table["start"].cat.categories)[0]
            np.minimum.at(replaced_from, portfolios.get_indexer(pd.Index(book.portfolios)), first)
    ends = pd.Categorical.from_codes(np.where(until < len(dates), until, -1), dates)
    table = whole.table.assign(until=ends)[start < until]
    return replace(whole, table=table.reset_index(drop=True))


def with_further_rows(book: Holdings, more: Holdings, portfolios: Ints, last_date: Any) -> Holdings:
    """Append trades or a benchmark to a book. `portfolios` has each new row's index among its own.

    A column that the new rows lack is filled in where the book's rows of the same asset agree on
    it. If only one side is dated, the other is held from `last_date`.
    """
    book, more = (_with_facts_as_columns(side, side.asset_facts.columns) for side in (book, more))
    if book.dates is not None or more.dates is not None:
        book, more = held_from(book, last_date), held_from(more, last_date)
    filled = {"portfolio": pd.Categorical.from_codes(portfolios, pd.Index(book.portfolios))}
    stated = set(map(fold, ["kind", "put_call", "exercise", VOLATILITY_SERIES, *more.text_columns]))
    for name in book.text_columns:
        if fold(name) not in stated:
            by_asset = pd.Series(book.text_by_asset(name), book.assets)
            filled[name] = pd.Categorical(by_asset.reindex(more.text("asset"), fill_value=""))
    whole = _concatenated([book, replace(more, table=more.table.assign(**filled))])
    return replace(whole, amounts_in=book.amounts_in, base_currency=book.base_currency)


def _concatenated(books: Sequence[Holdings]) -> Holdings:
    """Return the rows of all the books, which must all be dated or all be undated.

    Where they differ in a fact of an asset or in what they say of their money, the last counts.
    """
    books = _spelt_alike(books)
    text_columns = list(dict.fromkeys(name for book in books for name in book.text_columns))
    books = [_with_facts_as_columns(book, text_columns) for book in books]
    categories = {
        "asset": np.unique(np.concatenate([book.assets for book in books])),
        "portfolio": pd.unique(pd.Index([name for b in books for name in b.portfolios.tolist()])),
    }
    if dates := [book.dates for book in books if book.dates is not None]:
        categories["start"] = categories["until"] = np.unique(np.concatenate(dates))
    tables = []
    for book in books:
        keys = {key: book.table[key].cat.set_categories(x) for key, x in categories.items()}
        lacking = [name for name in text_columns if name not in book.table]
        blanks = {name: AMOUNT.name if name == "kind" else "" for name in lacking}
        tables.append(book.table.assign(**keys, **blanks))
    table = pd.concat(tables, ignore_index=True).astype(dict.fromkeys(text_columns, "category"))
    facts = pd.DataFrame(index=table["asset"].cat.categories)
    for name in dict.fromkeys(name for book in books for name in book.asset_facts):
        known = pd.concat([book.asset_facts[name] for book in books if name in book.asset_facts])
        facts[name] = known[~known.index.duplicated(keep="last")]
    amounts_in = base_currency = None
    for book in books:
        amounts_in = book.amounts_in or amounts_in
        base_currency = book.base_currency or base_currency
    return Holdings(table, facts, amounts_in, base_currency)


def _spelt_alike(books: Sequence[Holdings]) -> list[Holdings]:
    """Give each column the spelling that it has in the first book that has it."""
    spellings: dict[str, str] = {}
    renamed = []
    for book in books:
        own = [*book.text_columns, *book.asset_facts]
        names = {name: spellings.get(fold(name), name) for name in own}
        names = {name: earlier for name, earlier in names.items() if earlier not in own}
        table, facts = book.table.rename(columns=names), book.asset_facts.rename(columns=names)
        renamed.append(replace(book, table=table, asset_facts=facts))
        spellings = {fold(name): name for name in own} | spellings
    return renamed


def _with_facts_as_columns(holdings: Holdings, names: Sequence[str] | pd.Index) -> Holdings:
    """Move those of the assets' facts that have one of the `names` into the table."""
    reserved = (*_KEYS, *NUMBER_COLUMNS, "kind")
    moved = [
        name for name in holdings.asset_facts.columns if name in names and name not in reserved
    ]
    table = holdings.table.assign(**{name: pd.Categorical(holdings.text(name)) for name in moved})
    return replace(holdings, table=table, asset_facts=holdings.asset_facts.drop(columns=moved))


# As an archive stores it. The names of the variables are part of the format.


def holdings_table(holdings: Holdings) -> xr.Dataset:
    """Return the Dataset that an archive keeps of a book."""
    labels = {"asset": holdings.assets, "portfolio": holdings.portfolios}
    variables: dict[str, Any] = {}
    if holdings.dates is not None:
        labels["time"] = holdings.dates
        until = np.where(holdings.is_current(), len(holdings.dates), holdings.codes("until"))
        variables["until"] = ("row", until)
    for dim in labels:
        variables[f"{dim}_place"] = ("row", holdings.codes(_KEY_OF_DIM[dim]))
    for name in NUMBER_COLUMNS:
        if name in holdings.table:
            variables[f"number_{name}"] = ("row", holdings.number(name))
    others: dict[str, Any] = {}
    for number, name in enumerate(holdings.text_columns):
        column = holdings.table[name].cat.remove_unused_categories()
        texts, order = np.unique(_categories(column).astype(str), return_inverse=True)
        variables[f"texts_{number}"] = (f"text_{number}", texts)
        others[name] = ("row", order.astype(np.int32)[column.array.codes])
    for name in holdings.asset_facts.columns:
        others[name] = ("asset", storable(holdings.asset_facts[name].to_numpy()))
    # A user's columns are numbered, since netCDF cannot have every name.
    variables |= {f"column_{number}": column for number, column in enumerate(others.values())}
    money = {name: stated for name in MONEY_ATTRS if (stated := getattr(holdings, name))}
    return xr.Dataset(variables, labels, {"columns": json.dumps(list(others)), **money})


def holdings_of(table: xr.Dataset) -> Holdings:
    """Return the book that `holdings_table` stored."""
    values = {str(name): variable.to_numpy() for name, variable in table.variables.items()}
    dims = [dim for dim in _KEY_OF_DIM if f"{dim}_place" in values]
    others: dict[str, xr.Variable | pd.Categorical] = {}
    for number, name in enumerate(json.loads(table.attrs["columns"])):
        others[name] = column = table.variables[f"column_{number}"]
        if (texts := values.get(f"texts_{number}")) is not None:  # format 2 had each row's text
            others[name] = pd.Categorical.from_codes(column.to_numpy(), pd.Index(texts))
    return _from_codes(
        {dim: values[dim] for dim in dims},
        {dim: values[f"{dim}_place"] for dim in dims},
        values.get("until"),
        {name: values[f"number_{name}"] for name in NUMBER_COLUMNS if f"number_{name}" in values},
        others,
        table.attrs,
    )
