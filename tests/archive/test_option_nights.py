"""Options in an archive age and expire, and no night rewrites their past."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.support import LEVELS, MODELS, some_prices, stored

pytestmark = pytest.mark.filterwarnings("ignore::panelvar.DataWarning")

PRICES = some_prices(3, 80).to_pandas().T.set_axis(["A", "B", "VOL"], axis=1)
RUN, DATES = 60, PRICES.index
SPOT = PRICES.iloc[RUN - 1]
BOOK = pd.DataFrame(
    {
        "asset": ["A", "A", "B"],
        "put_call": ["call", "put", "put"],
        "quantity": [-3, 2, 5],
        "multiplier": 100,
        "strike": [SPOT.A * 0.8, SPOT.A, SPOT.B],
        "expiry": DATES[[RUN + 3, RUN + 8, -1]] + pd.to_timedelta([0, 0, 200], "D"),
        "implied_volatility": [0.3, np.nan, 0.25],
        "price": [np.nan, SPOT.A / 40, np.nan],
        "volatility_series": ["VOL", "VOL", ""],
    }
)
DAILY = ["returns", "value_at_risk", "expected_shortfall", "quality"]
TOMORROW = ["next_value_at_risk", "next_expected_shortfall", "value", "delta", "gamma", "vega"]


def measured(prices, book=BOOK):
    return pv.portfolio_risk(pv.log_returns(prices), book, MODELS[0], LEVELS, prices=prices)


def assert_close(found, expected):
    bare = (risk.reset_coords(drop=True) for risk in (found, expected))
    xr.testing.assert_allclose(*bare, rtol=1e-9)


def assert_goes_on(path, first, days, statements=()):
    """Up to the run's last day the archive is the run, and from then on a dated book."""
    found, dated = stored(path), pd.concat([BOOK.assign(date=DATES[RUN - 1]), *statements])
    assert_close(found[DAILY].sel(time=first["time"]), first[DAILY])
    full, later = measured(PRICES[:days], dated), {"time": DATES[RUN:days]}
    assert_close(found[DAILY].sel(later), full[DAILY].sel(later))
    assert_close(found[TOMORROW], full[TOMORROW])


@pytest.fixture(scope="module")
def first():
    return measured(PRICES[:RUN])


@pytest.fixture
def path(first, tmp_path):
    pv.save(first, tmp_path)
    return tmp_path


@pytest.mark.parametrize("seed", range(2))
def test_random_nights_and_rollbacks_are_a_full_run(seed, first, path):
    rng, nights = np.random.default_rng(seed), [(RUN, [])]
    for _ in range(6):
        days, statements = nights[-1]
        if len(nights) > 1 and rng.random() < 0.3:
            pv.rollback(path)
            nights.pop()
        else:
            days, positions = days + rng.integers(1, 4), None
            if rng.random() < 0.3:
                positions = BOOK[2:].assign(quantity=rng.integers(1, 9), volatility_series="VOL")
                statements = [*statements, positions.assign(date=DATES[days - 1])]
            pv.update(path, PRICES[days - 6 : days], positions=positions)
            nights.append((days, statements))
        assert_goes_on(path, first, *nights[-1])


def test_an_option_ends_at_its_intrinsic_value(tmp_path):
    run = measured(PRICES[:RUN], BOOK[:1])
    pv.save(run, tmp_path)
    done = pv.update(tmp_path, PRICES)
    gains = stored(tmp_path)["returns"].sel(time=DATES[RUN:]).squeeze()
    payoff = -300 * (PRICES.A.iloc[RUN + 3] - BOOK.strike[0])
    assert gains.sum() == pytest.approx(payoff - run["value"].sum())
    assert not gains[4:].fillna(0).any()
    assert not done.tomorrow["value"].any()


@pytest.mark.parametrize(("name", "error"), [("A", np.nan), ("VOL", np.nan), ("A", 1.004)])
def test_a_late_or_corrected_price_changes_no_earlier_day(name, error, tmp_path):
    known = PRICES[:RUN].copy()
    known.loc[DATES[RUN - 1], name] *= error
    run = measured(known)
    pv.save(run, tmp_path)
    pv.update(tmp_path, PRICES[RUN - 5 : RUN + 1], restate=error > 0)
    assert_goes_on(tmp_path, run.isel(time=slice(-1)), RUN + 1)


def test_a_split_changes_no_figure(first, path):
    night = PRICES[RUN - 3 : RUN + 3].copy()
    night.loc[DATES[RUN + 1] :, "A"] /= 4
    split = pd.DataFrame({"asset": ["A"], "date": DATES[RUN + 1], "split_ratio": 4})
    pv.update(path, night, events=split)
    assert_goes_on(path, first, RUN + 3)


def test_the_volatility_series_follows_its_rename(path):
    rename = pd.DataFrame({"asset": ["VOL"], "date": DATES[RUN], "new_name": "VIX"})
    pv.update(path, PRICES[: RUN + 2].rename(columns={"VOL": "VIX"}), events=rename)
    assert_close(
        stored(path)["next_value_at_risk"],
        measured(PRICES[: RUN + 2], BOOK.assign(date=DATES[RUN - 1]))["next_value_at_risk"],
    )


def test_a_nights_book_is_stressed_as_it_has_aged(path):
    done, shock = pv.update(path, PRICES[: RUN + 6]), {"fall": {"A": -0.1, "VOL": 0.5}}
    prices, dated = PRICES[: RUN + 6], BOOK.assign(date=DATES[RUN - 1])
    expected = pv.stress_test(pv.log_returns(prices), dated, shock, prices=prices)
    assert_close(pv.stress_test(**done.book, scenarios=shock)["pnl"], expected["pnl"])


# Release 0.2.0 wrote this archive, by `measured(TICKS[:60], DELTAS)`.
OLDER = Path(__file__).with_name("older_rules") / "options.nc"
DELTAS = pd.DataFrame(
    {"asset": ["A"], "quantity": 10, "multiplier": 100, "delta": 0.1, "gamma": 0.2}
    | {"put_call": "call", "strike": 55, "expiry": "2001-06-15", "price": 0.2}
)
TICKS = pd.DataFrame({"A": 50 + np.random.RandomState(0).randint(-8, 9, 62) / 4}, DATES[:62])


def test_an_archive_of_parabolas_keeps_what_it_published(tmp_path):
    path = shutil.copy(OLDER, tmp_path)
    before, published = stored(path)[DAILY], pv.export(path)
    done = pv.update(path, TICKS)
    xr.testing.assert_equal(stored(path)[DAILY].sel(time=before["time"]), before)
    pd.testing.assert_frame_equal(pv.export(path, published=published["date"][0]), published)
    today = measured(TICKS, DELTAS.drop(columns="price"))
    assert_close(done.tomorrow[TOMORROW], today[TOMORROW])
    assert not np.allclose(
        today["returns"].sel(time=before["time"])[..., 1:], before["returns"][..., 1:]
    )
    pv.rollback(path)
    xr.testing.assert_equal(stored(path)[DAILY], before)
