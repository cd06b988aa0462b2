"""What a vendor does to its history after a dividend is no restatement, and a real one still is."""

import numpy as np
import pytest

from panelvar._forecast.settings import Settings
from panelvar._panel.changes import log_returns
from panelvar._panel.labels import day_numbers
from panelvar._update.reconciling import NewRows, Policy, reconcile
from tests.archive.support import some_prices


def decimals(count):
    return lambda prices: prices.round(count)


def significant(count):
    return np.vectorize(lambda price: float(f"{price:.{count}g}"))


def single_precision(prices):
    return prices.astype(np.float32).astype(float).round(6)


def restated(old, new):
    archived = log_returns(old)
    days, rows = day_numbers(archived["time"].values), np.arange(len(old))
    given = NewRows(
        rows, day_numbers(new["time"].values), rows < 0, log_returns(new).values, new.values
    )
    found = reconcile(Settings(), days, {"returns": archived.values}, given, Policy()).restated[
        "returns"
    ]
    return [(row, int(np.searchsorted(days, day)) + 1) for row, day in found[["row", "day"]]]


@pytest.mark.parametrize("reach", [3, 600])
@pytest.mark.parametrize(
    ("before", "after", "factor"),
    [
        (decimals(2), decimals(2), 0.9873),
        (decimals(4), decimals(4), 0.9873),
        (decimals(2), decimals(2), 0.9873 / 7),
        (decimals(2), decimals(2), 9.873),  # a reverse split: the old prices were the coarser
        (decimals(2), decimals(6), 0.9873),
        (decimals(6), decimals(2), 0.9873),
        (significant(5), significant(5), 0.9873),
        (single_precision, single_precision, 0.9873),
        (np.copy, np.copy, 0.9873),
    ],
)
def test_rescaled_and_rounded_prices_restate_nothing_but_a_real_change(
    before, after, factor, reach
):
    true = some_prices(30, 600) * np.geomspace(0.2, 20, 30)[:, None]
    old = true.copy(data=before(true.values))
    assert restated(old, true.copy(data=after(true.values * factor))[:, -reach:]) == []
    true[20, -1] *= 1.004
    assert restated(old, true.copy(data=after(true.values * factor))[:, -reach:]) == [(20, 599)]


@pytest.mark.parametrize("digits", [2, 4])
def test_three_units_of_the_last_digit_are_a_restatement(digits):
    old = some_prices(1, 600).round(digits)
    new = old.copy()
    new[0, 300] = round(new[0, 300].item() + 3 * 10.0**-digits, digits)
    assert restated(old, new) == [(0, 300), (0, 301)]


def test_a_few_round_prices_are_not_taken_for_coarse_ones():
    old = some_prices(1, 3).copy(data=[[100.0, 101, 102]])
    assert restated(old, old.copy(data=[[100.0, 101, 103]])) == [(0, 2)]
