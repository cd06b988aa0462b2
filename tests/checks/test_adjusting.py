import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from tests.support import computing_nothing, panel, shared_file

NAN = np.nan


def prices(*values):
    """From Monday 2024-01-01 on."""
    return panel([values], "2024-01-01", ["NA"])


def table(**columns):
    return pd.DataFrame({"asset": "NA", "date": ["2024-01-03"], **columns})


@pytest.mark.parametrize(
    ("quoted", "event", "adjusted"),
    [
        ((100, 102, 52, 53), {"split_ratio": 2}, (50, 51, 52, 53)),
        ((99, 102, 70, 71), {"split_ratio": "3:2"}, (66, 68, 70, 71)),
        ((1, 1.1, 12, 13), {"Split": "1-for-10"}, (10, 11, 12, 13)),
        ((100, 102, NAN, 53), {"split_ratio": 2}, (50, 51, NAN, 53)),
        ((200, 100, 98, 99), {"dividend": 2, "split_ratio": 0}, (196, 98, 98, 99)),
        ((200, 100, 49, 50), {"dividend": 1, "split_ratio": 2}, (98, 49, 49, 50)),
        ((NAN, NAN, 52, 53), {"split_ratio": 2}, (NAN, NAN, 52, 53)),
        ((100, 102, NAN, NAN), {"split_ratio": 2}, (100, 102, NAN, NAN)),
    ],
)
def test_events(quoted, event, adjusted):
    given = prices(*quoted)
    np.testing.assert_allclose(pv.adjust_prices(given, table(**event))[0], adjusted)
    np.testing.assert_array_equal(given[0], quoted)


@pytest.mark.parametrize(
    ("row", "masked"),
    [
        ({}, (10, 11, NAN, 20, 21)),
        ({"asset": "", "end": "2024-01-04"}, (10, 11, NAN, NAN, 21)),
        ({"kind": "gap", "end": "2024-01-04"}, (10, 11, 22, 20, 21)),
        ({"kind": "large_move"}, (20, 22, NAN, 20, 21)),
        ({"kind": "split", "split_ratio": 0.5}, (20, 22, 22, 20, 21)),
    ],
)
def test_mask(row, masked):
    np.testing.assert_allclose(
        pv.adjust_prices(prices(10, 11, 22, 20, 21), mask=table(**row))[0], masked
    )


def test_a_split_in_both_tables_is_applied_once():
    split = table(split_ratio=2)
    assert pv.adjust_prices(prices(100, 102, 52), split, mask=split).item(0) == 50


def test_lazy_and_labelled():
    given = prices(100, 102, 52).assign_coords(sector=("asset", ["x"]))
    with computing_nothing():
        lazy = pv.adjust_prices(given.chunk(), table(split_ratio=2))
    assert lazy.compute().identical(pv.adjust_prices(given, table(split_ratio=2)))
    assert list(lazy["sector"].values) == ["x"]


@pytest.mark.parametrize(
    ("events", "cause"),
    [
        (None, "needs a table"),
        (table(), "no column for splits"),
        (table(split_ratio=-2), "cannot be -2"),
        (table(split_ratio="two"), "'two'"),
        (table(dividend=-1), "cannot be -1"),
        (table(dividend="2%"), "percentage"),
        (table(dividend=1, date=[None]), "date is missing"),
        (pd.concat([table(split_ratio=2), table(split_ratio=3)]), "second time"),
    ],
)
def test_bad_events(events, cause):
    with pytest.raises(pv.InputError, match=cause):
        pv.adjust_prices(prices(100, 102, 52), events)


def test_doubtful_events():
    with pytest.warns(pv.DataWarning, match="adjusted already: NA on 2024-01-03"):
        pv.adjust_prices(prices(50, 51, 52), table(split_ratio=2))
    with pytest.warns(pv.DataWarning, match="no prices here: XYZ"):
        pv.adjust_prices(prices(50, 51, 52), table(asset="XYZ", split_ratio=2))


@pytest.mark.filterwarnings("ignore::panelvar.DataWarning")
def test_real_events_give_the_vendors_adjusted_returns():
    quoted, theirs = (
        pv.read_prices(shared_file(f"data/sp500_{name}.csv.gz"))
        for name in ("unadjusted", "adjusted")
    )
    ours = pv.adjust_prices(quoted, shared_file("data/sp500_events.csv.gz"))

    def days_apart(mine):
        return int((abs(pv.log_returns(mine) - pv.log_returns(theirs)) > 0.003).sum())

    # The quoted prices are rounded, and the vendor's events lack some spin-offs.
    assert days_apart(ours) < days_apart(quoted) / 50


@pytest.mark.parametrize(
    ("quoted", "event", "doubt", "expected"),
    [
        ((100, 102, 52), {"split_ratio": "1:2"}, "inverted", (50, 51, 52)),
        ((10, 11, 104), {"split_ratio": 10}, "inverted", (100, 110, 104)),
        ((100, 100, 80), {"split_ratio": "1:2"}, "no such split", (100, 100, 80)),
        ((10, 11, 10), {"dividend": 35}, "not below the price", (10, 11, 10)),
        ((10, 10, 10), {"dividend": 6}, "did not fall", (10, 10, 10)),
    ],
)
def test_events_are_held_against_the_prices(quoted, event, doubt, expected):
    with pytest.warns(pv.DataWarning, match=f"{doubt}.*NA on 2024-01-03"):
        adjusted = pv.adjust_prices(prices(*quoted), table(**event))
    np.testing.assert_allclose(adjusted[0], expected)


def test_a_dividend_may_exceed_what_is_left_of_the_price():
    adjusted = pv.adjust_prices(prices(100, 100, 20), table(dividend=80))
    np.testing.assert_allclose(adjusted[0], 20)


@pytest.mark.parametrize("asset", ["NA", "(all)"])
def test_a_mask_may_be_written_as_check_prints_it(asset):
    masked = pv.adjust_prices(prices(1, 2, 3, 4, 5), mask=table(asset=asset, until="2024-01-04"))
    np.testing.assert_array_equal(masked[0], [1, 2, NAN, NAN, 5])


def test_other_dates_in_a_mask_are_pointed_out():
    with pytest.warns(pv.DataWarning, match="'bis' are passed over"):
        pv.adjust_prices(prices(1, 2, 3, 4, 5), mask=table(bis="2024-01-04"))
