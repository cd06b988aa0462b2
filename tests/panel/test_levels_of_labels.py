"""pandas tables with a MultiIndex are understood, or refused with the remedy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.support import random_returns

CLOSE = (100 * np.exp(random_returns(2, 300).cumsum("time"))).T.to_pandas()
ADJUSTED = CLOSE.mul(np.linspace(0.9, 1, 300), axis=0)


def download(**fields):
    """As yfinance lays it out."""
    fields = {"Close": CLOSE, "High": CLOSE + 1, "Volume": CLOSE * 0} | fields
    return pd.concat(fields, axis=1, names=["Price", "Ticker"])


@pytest.mark.parametrize("function", [pv.log_returns, pv.changes])
@pytest.mark.parametrize(
    ("table", "closes"),
    [
        (download(), CLOSE),
        (download().swaplevel(axis=1), CLOSE),
        (download().loc[:, (slice(None), ["A1"])], CLOSE[["A1"]]),
        (download(**{"Adj Close": ADJUSTED}), ADJUSTED),
        (download(**{"Adj Close": ADJUSTED[["A1"]] * np.nan}), CLOSE),  # after a failed ticker
    ],
)
def test_returns_are_taken_from_the_closes_of_a_download(function, table, closes):
    xr.testing.assert_identical(function(table), function(closes))


@pytest.mark.parametrize(
    "call",
    [
        lambda: pv.log_returns(download().drop(columns="Close", level=0)),
        lambda: pv.log_returns(download(**{"Adj Close": ADJUSTED[["A1"]]})),
        lambda: pv.log_returns(pd.concat({"x": download()}, axis=1)),
        lambda: pv.forecast(download().diff(), "hs250"),
        lambda: pv.check_prices(download()),
        lambda: pv.portfolio_risk(random_returns(2, 300), download(), "hs250"),
        lambda: pv.portfolio_risk(random_returns(2, 300), download().iloc[0], "hs250"),
        lambda: pv.portfolio_risk(random_returns(2, 300), {("desk", "A0"): 1}, "hs250"),
    ],
)
def test_what_is_ambiguous_is_refused(call):
    with pytest.raises(pv.InputError, match=r"several levels of labels.*(xs|unstack)"):
        call()
