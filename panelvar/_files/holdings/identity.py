"""Of each position, which asset it is, whose it is, and on what date it is held."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._files.cells.dates import as_datetimes, is_date, parse_dates
from panelvar._files.cells.text import Text, cells_where, text_column
from panelvar._files.holdings import words
from panelvar._files.holdings.roles import HoldingsTable, role_option, skip_option
from panelvar._files.vocabulary import fold, key
from panelvar._types import Bools

ONLY_PORTFOLIO = "portfolio"
_NO_DESK = "(none)"  # as a hierarchy names such a node
_PORTFOLIOS = ("portfolio", "book", "fund", "account")
_CHILDREN = ("book", "strategy", "trader", "sleeve", "subaccount", "manager")
_CARRIED_OVER, _ONE_PRICE = 0.4, 1.005
_DATE_IN_DIGITS = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")
_DATE_IN_TEXT = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|\w{3,9} \d\d?, \d{4}|\d\d?.\w{3,9}.\d{4}"
)


def assign_fund_roles(holdings: HoldingsTable) -> None:
    """Decide whether a column of funds names the owners or the assets.

    A fund is an owner of positions in one file, and a position in the next.
    """
    for column in holdings.columns_of("portfolio"):
        if holdings.is_chosen(column) or holdings.headers[column].word not in ("fund", "fundname"):
            continue
        others = holdings.columns_of("asset")
        if not others:
            holdings.set_role(column, "asset")
            continue
        funds, assets = holdings.cells(column), holdings.cells(others[0])
        count = len(set(funds))
        is_paired = 1 < count == len(set(assets)) == len(set(zip(funds, assets, strict=True)))
        if is_paired and holdings.headers[column].word == "fundname":
            holdings.set_role(column, "asset")
        elif is_paired and holdings.headers[others[0]].word != "asset":
            name = holdings.names[column]
            raise InputError(
                f"{holdings.table.source}: each {name!r} has one row of its own, so it may be a "
                f"holding or its owner; say which with {role_option(name, 'label', 'portfolio')}"
            )


def assets_of(holdings: HoldingsTable) -> Text:
    """Return each row's asset.

    A row with no ticker goes by the next identifier that it has.
    """
    assets = holdings.text("asset" if holdings.columns_of("asset") else "underlying")
    for column in holdings.columns_of("asset")[1:]:
        if (rows := (assets == "") & (holdings.cells(column) != "")).any():
            assets = np.where(rows, holdings.cells(column), assets)
            holdings.notes.remarks.append(
                f"named by {holdings.names[column]!r}, having no {holdings.name('asset')!r}: "
                + some_of(list(assets[rows]))
            )
    if (assets == "").any():
        assets = np.where(assets == "", holdings.text("underlying"), assets)
    holdings.refuse(assets == "", "the asset is missing")
    return assets


def check_one_security(holdings: HoldingsTable, rows: pd.DataFrame) -> None:
    """Refuse a ticker that two companies share, as on two exchanges."""
    columns = holdings.columns_of("asset")
    if not columns or holdings.headers[columns[0]].word in words.IDENTIFIERS:
        return
    plain = rows["kind"].isin(["amount", "quantity"]).to_numpy()
    for index in columns[1:]:
        word = holdings.headers[index].word
        if word not in (*words.NAMES, "isin", "cusip"):
            continue
        cells = pd.Series(holdings.cells(index))
        # Lots of one company may spell its name differently, but they begin it alike.
        stems = (
            cells.map(lambda c: key(c).removeprefix("the")[:5]) if word in words.NAMES else cells
        )
        known = rows.assign(stem=stems, name=cells)[plain & (cells != "")]
        same = known.groupby([column for column in ("date", "asset") if column in rows])
        if (mixed := same["stem"].transform("nunique") > 1).any():
            asset = known["asset"][mixed].iloc[0]
            names = list(known["name"][known["asset"] == asset].unique())
            column = holdings.names[index]
            raise InputError(
                f"{holdings.table.source}: {asset} stands for more than one security: "
                f"{some_of(names)}. Name the assets by another column, as with "
                f"{role_option(column, 'asset')}, or leave one out with "
                f"{skip_option(column, names[-1:])}"
            )


def one_spelling(cells: Text) -> Text:
    """Spell names that differ only as Main and MAIN do as the first of them is spelled."""
    codes, distinct = pd.factorize(cells)
    first: dict[str, str] = {}
    names = [first.setdefault(" ".join(fold(name).split()), name) for name in distinct]
    return np.asarray(np.array(names, str)[codes])


def portfolios_of(holdings: HoldingsTable) -> Text:
    """Return each row's portfolio.

    A name that two owners share is told apart by theirs, as in Rates/Main.
    """
    owners = [
        column
        for column in holdings.columns_of("portfolio")
        if holdings.is_chosen(column)
        or holdings.headers[column].word in _PORTFOLIOS
        or len(set(holdings.cells(column)) - {""}) > 1
    ]
    if not owners:
        accounts = _accounts_in_headings(holdings)
        return _desks(holdings) if accounts is None else accounts
    first = owners[0]
    names = one_spelling(holdings.cells(first))
    holdings.refuse(names == "", f"the portfolio is missing under {holdings.names[first]!r}")
    holdings.used[first] = "portfolio"
    for column in sorted([*owners[1:], *holdings.columns_of("group")], reverse=True):
        cells = one_spelling(holdings.cells(column))
        is_parent = column < first or (
            holdings.headers[column].word not in _CHILDREN
            and holdings.headers[first].word != "portfolio"
        )
        is_shared = pd.Series(cells).groupby(names).nunique().max() > 1
        if holdings.is_chosen(column) or (is_parent and is_shared):
            holdings.refuse(cells == "", f"the {holdings.names[column]} is missing")
            names = np.char.add(np.char.add(cells, "/"), names)
            holdings.used[column] = "portfolio"
    return names


def _accounts_in_headings(holdings: HoldingsTable) -> Text | None:
    """Return each row's heading if the headings name several accounts, or else None."""
    headings = holdings.table.headings
    titles = {_DATE_IN_TEXT.sub("", title) for title in set(headings)}
    is_account = re.compile(r"(?i)\b(account|portfolio|depot|konto)\b|\d{3}").search
    if len(titles) > 1 and all(map(is_account, titles)):
        holdings.notes.remarks.append("the heading of each section names its portfolio")
        return np.array([_DATE_IN_TEXT.sub("", title).strip(" ,") for title in headings])
    return None


def _desk_column(holdings: HoldingsTable) -> int | None:
    return next(
        (c for c in holdings.columns_of("group") if holdings.headers[c].word == "desk"), None
    )


def _desks(holdings: HoldingsTable) -> Text:
    """Return each row's portfolio where nothing else names one: its desk, if the book has desks."""
    column = _desk_column(holdings)
    if column is None:
        return np.full(len(holdings), ONLY_PORTFOLIO)
    holdings.used[column] = "portfolio"
    desks = one_spelling(holdings.cells(column))
    return np.where(desks == "", _NO_DESK, desks)


def are_named_by_desks(holdings: HoldingsTable) -> bool:
    """Whether the portfolios that `portfolios_of` gave are the desks, for want of other owners."""
    owners = [column for column, role in holdings.used.items() if role == "portfolio"]
    return owners == [_desk_column(holdings)]


def dates_of(holdings: HoldingsTable, assets: Text, owners: Text) -> NDArray[np.datetime64] | None:
    """Return the date from which each row is held, or None for an undated book.

    The date on which a lot was bought is no such date.
    """
    table, positions = holdings.table, np.char.add(owners, assets)
    column = holdings.use("date")
    for other in holdings.columns_of("label"):
        if holdings.is_chosen(other) or not _holds_dates(holdings, other):
            continue
        cells = holdings.cells(other)
        dated = positions if column is None else np.char.add(positions, holdings.cells(column))
        if _dates_the_book(holdings, other, dated, cells) and column is None:
            column, holdings.used[other] = other, "date"
    if column is None:
        return _dates_in_headings(holdings)
    dates = table.dates(column)
    name, count = holdings.names[column], len(np.unique(dates))
    recurs = pd.Series(dates).groupby(positions).nunique().max() > 1
    changes = pd.Series(dates).groupby(owners).nunique().max() > 1
    if changes and not recurs and not holdings.is_chosen(column):
        doubt = (
            f"{table.source}: no asset is held on two of the dates under {name!r}, so they may "
            "be those of lots or quotes, and each date's rows are taken for the whole book. "
            f"Say which with {role_option(name, 'label', 'date')}"
        )
        if any(words.LOTS.search(header) for header in holdings.names):
            raise InputError(doubt)
        if count > 2:
            holdings.notes.warnings.append(doubt)
    return dates


def _holds_dates(holdings: HoldingsTable, column: int) -> bool:
    name = words.spaced(holdings.names[column])
    cells = [cell for cell in holdings.cells(column)[:200] if cell]
    if holdings.table.is_numeric(column) and not re.search(r"(?i)date|quarter|period|year", name):
        cells = cells if all(map(_DATE_IN_DIGITS.fullmatch, cells)) else []
    is_period = re.search(r"(?i)\b(date|quarter|period|month|year|accession)\b", name)
    is_dated = bool(cells) and (all(map(is_date, cells)) or bool(is_period))
    return is_dated and not words.OTHER_DATES.search(name) and "holding period" not in name.lower()


def _dates_the_book(holdings: HoldingsTable, column: int, positions: Text, cells: Text) -> bool:
    """Refuse a column of dates by which a position may be repeated rather than added to."""
    name, word = holdings.names[column], holdings.headers[column].word
    pairs = len(set(zip(positions, cells, strict=True)))
    count, dates = len(set(positions)), len(set(cells))
    is_complete = pairs > 0.7 * count * dates and "" not in cells
    if word in words.VAGUE_DATES and not word.startswith("trad") and is_complete:
        return True
    may_be_trades = (word.startswith("trad") and not is_complete) or "settle" in word
    if pairs > count and (not may_be_trades or _look_like_statements(holdings, positions, cells)):
        raise InputError(
            f"{holdings.table.source}: an asset has rows on several dates under {name!r}. They may "
            "be lots, to be added up, or the book on each date; say which with "
            + role_option(name, "label", "date")
        )
    holdings.notes.remarks.append(f"{name!r} does not date the book: all its rows are held")
    return False


def _look_like_statements(holdings: HoldingsTable, positions: Text, dates: Text) -> bool:
    """Whether the rows of each date look like the whole book on that date, and not like lots.

    Lots of one asset are all valued at one price, and are seldom bought on the same days as others.
    """
    rows = pd.DataFrame({"position": positions, "date": pd.factorize(dates)[0]})
    held = rows.drop_duplicates().sort_values("date")
    is_carried_over = held.groupby("position")["date"].diff() == 1
    later = held["date"] > 0
    count = held["date"].nunique()
    is_always_held = count > 2 and held["position"].value_counts().max() == count
    if (len(held) >= 2 * count or is_always_held) and is_carried_over[
        later
    ].mean() >= _CARRIED_OVER:
        return True
    if not holdings.columns_of("quantity") or holdings.word("amount") in ("", "amount"):
        return False
    shares = np.abs(holdings.numbers("quantity"))
    prices = np.abs(holdings.numbers("amount")) / np.where(shares > 0, shares, np.nan)
    by_position = pd.Series(prices).groupby(positions)
    spreads = (by_position.max() / by_position.min())[by_position.count() > 1]
    return bool((spreads > _ONE_PRICE).mean() >= 0.5)


def has_dates_of_lots(holdings: HoldingsTable) -> bool:
    """Whether a column that does not date the book says when each row was bought."""
    return any(
        words.LOTS.search(holdings.names[column]) and is_date(str(max(holdings.cells(column))))
        for column in holdings.columns_of("label")
        if column not in holdings.used
    )


def _dates_in_headings(holdings: HoldingsTable) -> NDArray[np.datetime64] | None:
    table = holdings.table
    codes, titles = pd.factorize(table.headings)
    found = [(_DATE_IN_TEXT.findall(title) or [""])[0] for title in titles]
    if len(set(filter(is_date, found))) < 2:
        return None
    undated: Bools = ~cells_where(np.array(found), is_date)[codes]
    holdings.refuse(undated, "the date is missing from the heading, and other sections have one")
    days = parse_dates(text_column(found), table.page.dialect, lambda _: table.source).days
    holdings.notes.remarks.append("the heading of each section gives its date")
    return as_datetimes(days[codes])
