"""The unit of a book's values: money, or thousands of it, which may change from date to date."""

import numpy as np
import pandas as pd

from panelvar._errors import InputError
from panelvar._files.holdings import words
from panelvar._files.holdings.roles import HoldingsTable
from panelvar._files.options import book_option
from panelvar._types import Floats

_THOUSAND = 1000.0
_STEP_WITHIN = np.log(3) / np.log(_THOUSAND)  # a price may treble between two statements
_FEWEST_VALUES = 3
_LEAST_PRICE = 0.5  # a bond is worth about 1 for each of its principal


def values_in_money(holdings: HoldingsTable, role: str, keys: pd.DataFrame) -> Floats:
    """Return a role's money, in the unit that an option, the header or the small print states.

    `keys` has each row's `portfolio` and `asset`, and its `date` if the book is dated.
    """
    column, table = holdings.use(role), holdings.table
    if column is None:
        return np.full(len(holdings), np.nan)
    name, header = holdings.names[column], holdings.headers[column]
    values, stated = holdings.numbers(role), holdings.options.get("scale")
    if not stated and (table.has_percent(column) or "%" in name):
        raise InputError(
            f"{table.source}: the amounts are in per cent under {name!r}; give amounts of money, "
            f"or the money that 1 stands for with {book_option('scale')}"
        )
    scale = stated or header.scale
    if not stated and scale == 1:
        scale = words.scale_in_prose(table.small_print)
    if "date" in keys and stated != 1 and scale in (1, _THOUSAND):
        scales = _scales_by_date(holdings, name, table.numbers(column), keys, scale != 1)
        if scales is not None:
            return table.numbers(column) * scales
    if stated or scale != header.scale:
        values = table.numbers(column) * scale
    if not stated and scale != 1:
        holdings.notes.remarks.append(f"{name!r} is in units of {scale:,.0f}")
    elif not stated and holdings.word("quantity") in words.FILED_SHARES:
        _refuse_filings_in_thousands(holdings, name, values, keys)
    return values


def _scales_by_date(
    holdings: HoldingsTable, name: str, values: Floats, keys: pd.DataFrame, is_declared: bool
) -> Floats | None:
    """Return each row's unit if some dates are in thousands and others are not, or else None.

    `is_declared` is whether the file or the user has spoken of thousands.
    """
    has_shares = bool(holdings.columns_of("quantity"))
    shares = holdings.numbers("quantity") if has_shares else np.ones(len(values))
    levels = _levels_by_date(
        keys, np.abs(values), np.abs(shares), 1 if has_shares else _FEWEST_VALUES
    )
    if levels is None:
        return None
    by_portfolio = levels.groupby(keys["portfolio"])
    below_top = (by_portfolio.transform("max") - levels).to_numpy()
    has_step = (by_portfolio.transform("nunique") > 1).to_numpy()
    holdings.refuse(below_top > 1, f"{name!r} has more than two units over the dates; give it one")
    holdings.refuse(
        (below_top == 1) & (not has_shares and not is_declared),
        f"{name!r} is about a thousandth of what it is on other dates. Say whether this date is "
        f"in thousands with {book_option('scale', '1000', '1')}",
    )
    in_thousands = np.where(has_step, below_top == 1, is_declared)
    if not is_declared and holdings.word("quantity") in words.FILED_SHARES:
        _refuse_filings_in_thousands(holdings, name, np.where(in_thousands, np.nan, values), keys)
    dates = keys["date"][in_thousands]
    holdings.notes.remarks.append(
        f"{name!r} is in thousands on {dates.nunique():,} of the dates, from {dates.min():%F} to "
        f"{dates.max():%F}, and not on the others"
    )
    return np.where(in_thousands, _THOUSAND, 1.0)


def _levels_by_date(
    keys: pd.DataFrame, values: Floats, shares: Floats, fewest: int
) -> pd.Series | None:
    """Return by how many factors of 1,000 each row's date differs from its portfolio's first.

    A step counts if both the values and the values per share of the assets that two dates share
    take it, of which there must be the `fewest`. Without any step, the result is None.
    """
    rows = keys.assign(value=values, shares=shares)[(values > 0) & (shares > 0)]
    held = rows.groupby(["portfolio", "asset", "date"])[["value", "shares"]].sum()
    logs = np.log(held.assign(price=held["value"] / held["shares"])) / np.log(_THOUSAND)
    statement = pd.Series(held.index.get_level_values("date"), held.index)
    logs["statement"] = statement.groupby("portfolio").rank(method="dense")
    steps = logs.groupby(["portfolio", "asset"]).diff().query("statement == 1")
    by_date = steps.groupby(["portfolio", "date"])
    usual = by_date.median()
    step = usual["price"].round()
    is_step = ((usual["price"] - step).abs() < _STEP_WITHIN) & (usual["value"].round() == step)
    step = step.where(is_step & (by_date.size() >= fewest), 0)
    if not step.any():
        return None
    dates = pd.MultiIndex.from_frame(keys[["portfolio", "date"]])
    levels = step.reindex(dates.unique().sort_values(), fill_value=0).groupby("portfolio").cumsum()
    return pd.Series(levels.reindex(dates).to_numpy(), keys.index)


def _refuse_filings_in_thousands(
    holdings: HoldingsTable, name: str, values: Floats, keys: pd.DataFrame
) -> None:
    """Refuse a 13F filing whose shares are nearly all worth next to nothing."""
    is_small = pd.Series(np.abs(values) < _LEAST_PRICE * holdings.numbers("quantity"))
    filings = [keys[name] for name in ("portfolio", "date") if name in keys]
    holdings.refuse(
        is_small.groupby(filings).transform("mean").to_numpy() > 0.8,
        f"{name!r} is below 1 a share, as in filings made in thousands. State its unit with "
        + book_option("scale", "1000", "1"),
    )
