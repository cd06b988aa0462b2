"""Files of returns, and that the kind is never guessed."""

import numpy as np
import pandas as pd
import pytest

import panelvar as pv


def column(cells, name="AAA"):
    return pd.Series(
        cells, pd.bdate_range("2024", periods=len(cells), name="Date"), name=name
    ).to_csv()


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ([1.2, 0.5], {"kind": "log"}, [1.2, 0.5]),
        ([1.2, -0.5], {"kind": "simple"}, np.log([2.2, 0.5])),
        ([1.2, -0.5], {"kind": "log", "percent": True}, [0.012, -0.005]),
        ([1.2, -50], {"kind": "simple", "percent": True}, np.log([1.012, 0.5])),
        (["1.2%", "(0.5%)"], {"kind": "log"}, [0.012, -0.005]),
        (["1,2 %", "-0,5 %"], {"kind": "log", "percent": True}, [0.012, -0.005]),
    ],
)
def test_kinds(cells, options, expected, file):
    np.testing.assert_allclose(pv.read_returns(file(column(cells)), **options)[0], expected)


@pytest.mark.parametrize(
    "cells", [[0.85, 0.86, 0.84], [0.0012, 0.0013, 0.0011], [18.3, -37.6, 10.0]]
)
def test_small_or_negative_prices_are_prices(cells, file):
    assert pv.read_prices(file(column(cells))).values[0].tolist() == cells


@pytest.mark.parametrize("scale", [0.01, 1])
def test_returns_are_not_read_as_prices(scale, file):
    with pytest.raises(pv.InputError, match="--returns"):
        pv.read_prices(file(column(np.random.default_rng(0).normal(0, scale, 40))))


def test_per_cent_without_the_option(file):
    path = file(column(np.random.default_rng(0).normal(0, 1.5, 40)))
    with pytest.raises(pv.InputError, match="--percent"):
        pv.read_returns(path, kind="simple")
    with pytest.warns(pv.DataWarning, match="--percent"):
        pv.read_returns(path, kind="log")


def test_the_column_of_returns_is_chosen(file):
    path = file("date,ticker,close,ret,log_ret\n2024-01-30,A,9,0.5,0.25\n")
    assert pv.read_returns(path, kind="log").item() == 0.25
    assert pv.read_returns(path, kind="simple").item() == pytest.approx(np.log(1.5))
    assert pv.read_returns(file(column([2.5], "Return (%)")), kind="log").item() == 0.025
    with pytest.raises(pv.InputError, match="leave out --returns"):
        pv.read_returns(file(column([2.5], "Close")), kind="log")


def test_a_total_loss_is_named(file):
    with pytest.warns(pv.DataWarning, match="AAA on 2024-01-02"):
        returns = pv.read_returns(file(column([0, -1])), kind="simple")
    np.testing.assert_array_equal(returns, [[0, np.nan]])


def test_lazy_returns(tmp_path, file):
    pv.read_returns(file(column([10, -50])), kind="log").to_netcdf(tmp_path / "a.nc")
    returns = pv.read_returns(tmp_path / "a.nc", kind="simple", percent=True)
    assert returns.chunks
    np.testing.assert_allclose(returns[0], np.log([1.1, 0.5]))


@pytest.mark.parametrize("kind", [None, "percent"])
def test_the_kind_must_be_said(kind, file):
    with pytest.raises(pv.InputError, match="'log'"):
        pv.read_returns(file(column([0.1])), kind=kind)


@pytest.mark.parametrize("percent", [False, True])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("label", ["Log_Return_%", "Log Return (%)"])
def test_a_return_may_stand_beside_itself_in_per_cent(label, order, percent, file):
    dates = pd.bdate_range("2024", periods=2, name="Date")
    one = pd.DataFrame({"Log_Return": [0.01, -0.02], label: [1, -2]}, dates).iloc[:, ::order]
    for table in (one, one.assign(Ticker="A"), pd.concat({"A": one, "B": one}, axis=1)):
        returns = pv.read_returns(file(table.to_csv()), kind="log", percent=percent)
        np.testing.assert_allclose(returns[-1], [0.01, -0.02])
