"""`start` leaves a book's earlier forecasts missing, and changes no other bit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar._cli.main import main
from tests.archive.support import assert_same_bits, stored
from tests.portfolio.support import random_prices
from tests.support import random_returns

BOOK = pd.DataFrame({"asset": ["A0", "A1", "A2"], "desk": list("XXY"), "amount": [3e5, -1e5, 2e5]})


def test_only_the_earlier_forecasts_differ():
    returns = random_returns(3, 300)
    returns[0, 270], returns[1, ::7], returns[2, :200] = -0.9, np.nan, np.nan
    start, options = returns["time"].values[280], {"hierarchy": "desk", "horizon": [1, 5]}
    whole = pv.portfolio_risk(returns, BOOK, "pooled", **options)
    risk = pv.portfolio_risk(returns.chunk(), BOOK, "pooled", start=start, **options).compute()
    xr.testing.assert_equal(*(x.sel(time=slice(start, None)) for x in (risk, whole)))
    xr.testing.assert_equal(risk["returns"], whole["returns"])
    for name in ("value_at_risk", "pit", "outcome", "proxied_share", "suspect_date"):
        assert whole[name][..., :280].notnull().any()
        assert risk[name][..., :280].isnull().all()
    assert not risk["quality"][..., :280].any()


@pytest.mark.parametrize("start", ["03/04/2001", "2030-01-01"])
def test_a_start_that_is_no_day_of_the_data_is_refused(start):
    with pytest.raises(pv.InputError, match="start"):
        pv.portfolio_risk(random_returns(3, 260), BOOK, "hs250", start=start)


def test_an_update_keeps_the_start_even_where_it_restates_earlier_days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices = random_prices(3, 280).to_pandas().T.rename_axis("date")
    start = str(prices.index[270].date())
    prices[:-3].to_csv("old.csv")
    prices.iloc[260, 0] *= 1.01
    prices.to_csv("new.csv")
    BOOK.to_csv("book.csv", index=False)
    for name in ("old", "new"):
        words = ["portfolio", f"{name}.csv", "--positions", "book.csv", "-o", f"{name}.nc"]
        assert main([*words, "--models", "hs250", "--start", start]) == 0
    main(["update", "old.nc", "new.csv", "--restate"])
    assert_same_bits(updated := stored("old.nc"), stored("new.nc"))
    assert updated["value_at_risk"].dropna("time").sizes["time"] == 10


def test_the_earlier_days_take_no_room(tmp_path):
    returns = random_returns(2, 3000)
    books = pd.DataFrame(np.arange(40.0).reshape(2, 20), ["A0", "A1"])
    risk = pv.portfolio_risk(returns, books, "hs250", start=returns["time"].values[-5])
    pv.save(risk, tmp_path / "book")
    daily = sum(x.nbytes for x in risk.values() if {"model", "time"} <= set(x.dims))
    stored_bytes = sum(file.stat().st_size for file in tmp_path.rglob("*.nc"))
    assert stored_bytes - risk["returns"].nbytes < daily / 4
