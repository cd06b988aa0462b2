"""Hold a book's amounts against its shares and its other rows, to see what unit they are in."""

import numpy as np
import pandas as pd

from panelvar._errors import InputError, warn
from panelvar._files.holdings.roles import role_option
from panelvar._files.options import book_option
from panelvar._portfolio.claims import Claims, RecentQuotes, gap
from panelvar._portfolio.series import HeldSeries
from panelvar._series.subunits import HUNDREDTH
from panelvar._types import Bools, Floats

_FAR_TOO_SMALL = 1 / 400  # pence and per cent of par explain 1 / 100
_MATCHES_WITHIN, _DIFFERS_BY = 0.03, 0.1
_FAR_LARGER = 5.0


def amount_scales(
    claims: Claims, series: HeldSeries, quotes: RecentQuotes, unit: Floats, rates: Floats
) -> Floats:
    """Return the factor of each row that states money, and refuse amounts in another unit.

    `unit` is the money that 1 of the row's series stands for, and `rates` what that money is worth
    in the base currency.
    """
    per_unit = claims.value / unit  # comparable with a quote, if the amount is in local money
    is_labelled = np.where(np.isnan(claims.book_unit), claims.series_unit, claims.book_unit) < 1
    # The shares may show that an amount beside GBX is in pounds all the same.
    in_subunits = claims.is_local & is_labelled & ~(per_unit < 10 * quotes.last)
    scales = np.where(in_subunits & (claims.money_unit == 1), HUNDREDTH, 1.0)
    per_unit = per_unit * scales

    as_local, as_base = gap(per_unit, quotes), gap(per_unit / rates, quotes)
    stated, other = np.where(claims.is_local, [as_local, as_base], [as_base, as_local])
    is_other = (other < _MATCHES_WITHIN) & (stated > _DIFFERS_BY) & (claims.money_unit == 1)
    currency = series.currencies[claims.series]
    if (refused := _most(is_other, ~np.isnan(stated), currency)).any():
        wrong, right = ("local", "base") if claims.is_local[refused].any() else ("base", "local")
        raise InputError(
            f"the amount of {claims.names_of(refused)} is its quantity times its price in the "
            f'{right} currency, and is taken to be in the {wrong} one: pass amounts_in="{right}" '
            f"(--amounts-in {right})"
        )

    is_judged = claims.is_implied & ~np.isnan(per_unit * quotes.last)
    is_small = per_unit < _FAR_TOO_SMALL * quotes.lowest * np.fmin(rates, 1)
    if (refused := _most(is_small, is_judged, claims.portfolio, claims.day)).any():
        row = int(refused.argmax())
        when = f" on {claims.date_of(row)}" if claims.is_dated[row] else ""
        raise InputError(
            f"the amount of {claims.names_of(refused)}{when} is far less than its quantity times "
            f"its quote. If it is in thousands, add {book_option('scale', '1000')}; if it is "
            f"right, ignore the quantities with {role_option('Quantity', 'label')}"
        )

    sizes = np.where(claims.is_counted, claims.size * quotes.last * unit * rates, claims.size)
    is_sized = (claims.is_amount | claims.is_counted) & ~series.absolute[claims.series]
    _check_unsaid(claims, np.where(is_sized, sizes, np.nan), rates, stated < _DIFFERS_BY)
    return scales


def _most(rows: Bools, among: Bools, *groups: np.ndarray) -> Bools:
    """Return the `rows` that are more than half of those that they are `among` in their group."""
    most = np.zeros(len(rows), np.bool_)
    if (rows & among).any():
        shares = pd.Series(rows[among]).groupby([group[among] for group in groups])
        most[among] = shares.transform("mean") > 0.5
    return most & rows


def _check_unsaid(claims: Claims, sizes: Floats, rates: Floats, is_proven: Bools) -> None:
    """Warn of amounts that are in the base currency only by default, where much hangs on that.

    One that fits its book only as a local amount is refused, as 100,000,000 of a yen stock is
    beside 1,000,000 of a dollar stock.
    """
    is_in_doubt = claims.is_unsaid & (rates < 1 / _FAR_LARGER) & ~is_proven
    if not is_in_doubt.any():
        return
    remedy = (
        'Pass amounts_in="local" (--amounts-in local) if each amount is in its own currency, or '
        'amounts_in="base" (--amounts-in base) if all are in the base. For an archive, name the '
        'base currency in the header of the new amounts, as in "Amount (USD)"'
    )
    largest = np.nanmax(sizes[~is_in_doubt], initial=0) or np.inf
    is_far_larger = sizes / largest > np.maximum(_FAR_LARGER, 1 / np.sqrt(rates))
    if (refused := is_in_doubt & is_far_larger).any():
        raise InputError(
            f"the amount of {claims.names_of(refused)} is far larger than any other position if it "
            f"is in the base currency, and is not if it is in its own. {remedy}"
        )
    warn(
        f"the amount of {claims.names_of(is_in_doubt)} is taken to be in the base currency, and "
        f"would be worth far less in its own. {remedy}"
    )
