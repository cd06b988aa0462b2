"""What a vendor does to its history after a dividend is no restatement, and a real one still is."""

import numpy as np
import pytest

import panelvar as pv
from tests.archive.support import some_prices

pytestmark = pytest.mark.filterwarnings("ignore:the new data restate")


def decimals(count):
    return lambda prices: prices.round(count)


def significant(count):
    return np.vectorize(lambda price: float(f"{price:.{count}g}"))


def single_precision(prices):
    return prices.astype(np.float32).astype(float).round(6)


@pytest.fixture
def restated(tmp_path):
    """Gives the row and column of each price whose return an update finds restated."""

    def find(old, new):
        if not (path := tmp_path / "risk").exists():
            pv.save(pv.forecast(pv.log_returns(old), pv.Historical(window=10), 0.9), path)
        found = pv.update(path, new).restatements
        rows = old.get_index("asset").get_indexer(found["asset"])
        return list(zip(rows, old.get_index("time").get_indexer(found["date"]), strict=True))

    return find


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
    restated, before, after, factor, reach
):
    true = some_prices(30, 600) * np.geomspace(0.2, 20, 30)[:, None]
    old = true.copy(data=before(true.values))
    assert restated(old, true.copy(data=after(true.values * factor))[:, -reach:]) == []
    true[20, -1] *= 1.004
    assert restated(old, true.copy(data=after(true.values * factor))[:, -reach:]) == [(20, 599)]


@pytest.mark.parametrize("digits", [2, 4])
def test_three_units_of_the_last_digit_are_a_restatement(restated, digits):
    old = some_prices(1, 600).round(digits)
    new = old.copy()
    new[0, 300] = round(new[0, 300].item() + 3 * 10.0**-digits, digits)
    assert restated(old, new) == [(0, 300), (0, 301)]


def test_a_few_round_prices_are_not_taken_for_coarse_ones(restated):
    old = some_prices(1, 3).copy(data=[[100.0, 101, 102]])
    assert restated(old, old.copy(data=[[100.0, 101, 103]])) == [(0, 2)]
