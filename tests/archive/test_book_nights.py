"""What a book's night keeps of the prices and rates that it is given, and what it compares with."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.support import LEVELS, MODELS, some_prices, stored

pytestmark = pytest.mark.filterwarnings("ignore::panelvar.DataWarning")

PRICES = some_prices(3, 60).to_pandas().T
RATES = PRICES[["A2"]].set_axis(["EUR"], axis=1) / 50
SHARES = pd.DataFrame({"asset": ["A0", "A1"], "quantity": 100, "currency": ["USD", "EUR"]})


def measured(prices, rates):
    money = {"base_currency": "USD", "rates_quote": "base_per_unit", "exchange_rates": rates}
    returns = pv.log_returns(prices)
    return pv.portfolio_risk(returns, SHARES, MODELS[0], LEVELS, prices=prices, **money)


@pytest.fixture
def book(tmp_path):
    pv.save(measured(PRICES[:-1], RATES[:-1]), tmp_path)
    return tmp_path


def test_a_price_that_is_held_back_values_no_shares(book):
    before, night = stored(book)["amount"].sel(position="A0"), PRICES[-4:].copy()
    night.iloc[-1, 0] *= 10
    done = pv.update(book, night, exchange_rates=RATES, on_suspect="hold")
    assert done.suspects["held"].tolist() == [True]
    np.testing.assert_array_equal(done.tomorrow["amount"].sel(position="A0"), before)


def test_new_days_need_their_rates_and_a_restatement_reaches_those(book):
    with pytest.raises(pv.InputError, match="exchange rates end on"):
        pv.update(book, PRICES[-4:])
    corrected = RATES.copy()
    corrected.iloc[-3] *= 1.01
    pv.update(book, PRICES[-4:], exchange_rates=corrected[-4:], restate=True)
    xr.testing.assert_allclose(stored(book)["returns"], measured(PRICES, corrected)["returns"])


def test_withdrawn_figures_are_not_the_previous_ones(book):
    first = pv.update(book, PRICES[-4:], exchange_rates=RATES).previous
    pv.rollback(book)
    pv.update(book, PRICES[-4:-1], positions=SHARES.assign(quantity=1))
    pv.rollback(book)
    pv.update(book, PRICES[-4:], exchange_rates=RATES)
    again = pv.update(book, PRICES[-4:], positions=SHARES.assign(quantity=2))
    xr.testing.assert_equal(again.previous, first)
