"""Refuse strikes that are in another unit than their series, or of other shares.

Without the underlying's price, nothing else shows that. One far strike may well be real, so all
those of an underlying and a date must be far from every price of the three years before.
"""

import numpy as np
import pandas as pd

from panelvar._errors import InputError
from panelvar._portfolio.claims import Claims
from panelvar._portfolio.market import Splits
from panelvar._series.options import DAYS_A_YEAR
from panelvar._types import Floats, Ints

_DAYS_SEARCHED = 3 * 365
_FEWEST_QUOTES = 20
# Multiples of the highest price and of the lowest. Puts are bought much further out than calls.
_FAR_ABOVE, _FAR_BELOW = 1.5, 0.25
_FAR_IN_DEVIATIONS = 2.5
_DEVIATION_PER_MEDIAN = 1.48 * np.sqrt(252)  # of a year, over the median size of a day's move


def check_strikes(
    claims: Claims,
    last: Floats,
    per_quote: Floats,
    prices: Floats,
    days: Ints,
    row_of: Ints,
    splits: Splits,
) -> None:
    """Check the rows' strikes, given their `last` quotes and what turns those into their unit.

    `prices` has a column for each of the `days`, and `row_of` is each series' row in it.
    """
    ratios = claims.strike / (per_quote * last)
    rows = np.flatnonzero(ratios > 0)
    is_far = pd.Series((ratios[rows] > _FAR_ABOVE) | (ratios[rows] < _FAR_BELOW))
    rows = rows[is_far.groupby([claims.series[rows], claims.day[rows]]).transform("all")]
    for _, group in pd.Series(rows).groupby([claims.series[rows], claims.day[rows]]):
        own, row = group.to_numpy(), group.iloc[0]
        asset, day, ratio = claims.assets[claims.series[row]], claims.day[row], ratios[own]
        past = prices[row_of[claims.series[row]], (days <= day) & (days > day - _DAYS_SEARCHED)]
        if len(past := past[past > 0] / last[row]) < _FEWEST_QUOTES:
            continue
        volatility = np.median(np.abs(np.diff(np.log(past)))) * _DEVIATION_PER_MEDIAN
        deviations = volatility * np.sqrt(np.maximum(claims.days_left[own], 0) / DAYS_A_YEAR)
        reach = np.exp(_FAR_IN_DEVIATIONS * deviations)
        is_above = ratio > past.max() * np.maximum(reach, _FAR_ABOVE)
        is_below = ratio < past.min() * np.minimum(1 / reach, _FAR_BELOW)
        factor = np.maximum(ratio, 1 / ratio)
        # A strike of next to nothing is real too: it makes a call a forward.
        if not (is_above.all() or (is_below & (factor < 200)).all()):
            continue
        if 50 < np.median(factor) < 200:
            cause = "If one of the two is in pence or cents, give it a currency such as GBX"
        elif claims.is_dated[row] and day < days[-1] and not splits.get(asset):
            cause = "If the series is adjusted for a later split, give the prices as quoted"
        else:
            continue
        raise InputError(
            f"an option on {asset} has the strike {claims.strike[row]:,.6g}, but its series is "
            f"quoted at {last[row]:,.6g} on {claims.date_of(row)}. {cause}. Or give the row its "
            "underlying_price, which settles what the strike is in"
        )
