"""A moment has one date in its market, however it is written and whatever holds it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar._cli.main import main

SYDNEY, NEW_YORK = "Australia/Sydney", "America/New_York"
MARKETS = [SYDNEY, NEW_YORK, "Europe/London", "Asia/Tokyo", "Asia/Kolkata", "Pacific/Auckland"]
WRITTEN_IN = ["UTC", NEW_YORK, "Europe/Berlin", "Asia/Tokyo", SYDNEY, "America/Los_Angeles"]

# Each takes moments in the zone that they are written in, and gives the columns of a table.
SPELLINGS = {
    "typed": lambda t: {"date": t},
    "offset": lambda t: {"date": t.strftime("%Y-%m-%dT%H:%M:%S%z")},
    "letters": lambda t: {"date": t.strftime("%Y-%m-%d %H:%M %Z")},
    "joined letters": lambda t: {"date": t.strftime("%b %d, %Y, %I:%M %p%Z")},
    "region": lambda t: {"date": t.strftime(f"%Y-%m-%d %H:%M:%S {t.tz}")},
    "seconds": lambda t: {"date": t.as_unit("s").astype("int64")},
    "two columns": lambda t: {"date": t.strftime("%Y-%m-%d"), "time": t.strftime("%H:%M:%S%z")},
    "compact time": lambda t: {
        "date": (u := t.tz_convert("UTC")).date,
        "event_time": u.strftime("%H%MZ"),
    },
    "typed date": lambda t: {"date": t.date, "time": t.strftime("%I:%M %p %Z")},
    "zone column": lambda t: {"date": t.tz_localize(None), "timezone": str(t.tz)},
    "three columns": lambda t: {"date": t.date, "time": t.time, "tz": t.strftime("%Z")},
    "date's header": lambda t: {f"Date ({t.tz})": t.tz_localize(None)},
    "time's header": lambda t: {"Date": t.date, f"Time ({t.tz})": t.strftime("%H:%M")},
}


def held_in(container, table, folder):
    if container == "frame":
        return table
    path = folder / f"table.{container}"
    table.to_csv(path, index=False) if container == "csv" else table.to_parquet(path, index=False)
    return path


@pytest.mark.parametrize("container", ["frame", "csv", "parquet"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_table_gives_the_markets_dates(spelling, container, tmp_path):
    rng = np.random.default_rng([len(spelling), len(container), ord(spelling[-1])])
    for market in rng.choice(MARKETS, 3, replace=False).tolist():
        days = pd.bdate_range("2024-01-02", periods=250)[np.sort(rng.choice(250, 8, replace=False))]
        minutes = 15 * rng.integers(0, 96, len(days)) + 7
        local = (days + pd.to_timedelta(minutes, "min")).tz_localize(market)
        columns = SPELLINGS[spelling](local.tz_convert(str(rng.choice(WRITTEN_IN))))

        def table(columns=columns, **others):
            return held_in(container, pd.DataFrame({"asset": "A", **columns, **others}), tmp_path)

        announced = pv.read_announcements(table(), timezone=market)
        assert announced.date.tolist() == days.tolist()
        assert announced.timing.tolist() == np.where(minutes >= 960, "after", "before").tolist()

        prices = pd.DataFrame({"A": 100.0}, pd.date_range("2024", "2025", tz=market))
        masked = pv.adjust_prices(prices, mask=table()).squeeze().to_pandas()
        assert masked.index[masked.isna()].tolist() == days.tolist()
        paid = pv.adjust_prices(prices, table(dividend=np.arange(1, 9) / 10)).squeeze().to_pandas()
        assert paid.index[paid.diff() > 0].tolist() == days.tolist()
        if container == "frame":
            continue
        read = pv.read_prices(table(close=np.arange(8) + 50.5), timezone=market)
        assert read.indexes["time"].tolist() == days.tolist()
        risk = pv.read_forecasts(table(pnl=-1.5, var99=2.5), unit="AUD", timezone=market)
        assert risk.indexes["time"].tolist() == days.tolist()
        book = pv.read_book(table(amount=1000), timezone=market)
        assert pd.DatetimeIndex(book["date"].values).tolist() == days.tolist()


def announced(date, timezone=None, **others):
    rows = pd.DataFrame({"asset": ["A"], "date": date, **others})
    ((_, day, timing),) = pv.read_announcements(rows, timezone=timezone).values
    return f"{day:%m-%d} {timing}"


@pytest.mark.parametrize(
    ("date", "timezone", "others", "expected"),
    [
        ("2024-05-01 22:30Z", SYDNEY, {}, "05-02 before"),
        ("2024-05-01 18:30", SYDNEY, {"tz": "Eastern Time"}, "05-02 before"),
        ("2024-05-02T00:00:00.000Z", NEW_YORK, {}, "05-02 unknown"),
        ("2024-05-02T00:00:00.000Z", None, {}, "05-02 unknown"),
        ("2024-05-02T00:00:00Z", NEW_YORK, {"time": "16:05"}, "05-02 after"),
        ("2024-05-02T04:00:00Z", NEW_YORK, {}, "05-02 unknown"),
        ("2024-05-02T04:00:00Z", NEW_YORK, {"time": "16:05"}, "05-02 after"),
        ("2024-05-01 20:00-04:00", NEW_YORK, {}, "05-01 after"),
        ("2024-05-02T00:30Z", NEW_YORK, {"when": "AMC"}, "05-01 after"),
        ("2024-05-02T20:30Z", None, {"when": "AMC"}, "05-02 after"),
        ("2024-05-02", SYDNEY, {"time": "2024-05-01T22:30:00Z"}, "05-02 before"),
        ("2024-05-01", SYDNEY, {"time_utc": "22:30"}, "05-02 before"),
        ("Apr 30, 2024, 4 PMEDT", None, {}, "04-30 after"),
        ("April 30, 2024 at 6 AM EDT", None, {}, "04-30 before"),
        ("2024-04-30 4:05 p.m. ET", SYDNEY, {}, "05-01 before"),
        ("2024-07-01 3:30 PM EST", NEW_YORK, {}, "07-01 before"),
        ("2024-05-01 3:30 PM (CT)", NEW_YORK, {}, "05-01 after"),
        ("2024-05-01 17:00 CST", "Asia/Shanghai", {}, "05-01 after"),
        ("30.04.2024 17.45 Uhr MESZ", "Europe/London", {}, "04-30 after"),
    ],
)
def test_an_announcement(date, timezone, others, expected):
    assert announced(date, timezone, **others) == expected


@pytest.mark.parametrize(
    ("date", "timezone", "others", "cause"),
    [
        ("2024-05-01 22:30Z", None, {}, "timezone"),
        ("2024-05-01 22:30Z", None, {"when": "BMO"}, "timezone"),
        ("2024-05-02 00:30Z", None, {"when": "AMC"}, "timezone"),
        ("2024-05-01", None, {"Time (UTC)": "22:30"}, "timezone"),
        ("2024-05-01 17:00 CST", SYDNEY, {}, "'CST'.*offset"),
        ("2024-05-01 17:00 XYZ", SYDNEY, {}, "'XYZ'.*offset"),
    ],
)
def test_a_moment_that_cannot_be_placed_is_refused(date, timezone, others, cause):
    with pytest.raises(pv.InputError, match=cause):
        announced(date, timezone, **others)


def test_an_announcement_without_a_date_is_left_out():
    rows = pd.DataFrame({"asset": [*"ABC"], "date": ["2024-05-02", None, "TBD"]})
    with pytest.warns(pv.DataWarning, match="no date are left out: B, C"):
        assert pv.read_announcements(rows).asset.tolist() == ["A"]


DAYS = pd.bdate_range("2024-03-25", periods=15)
MIDNIGHTS = DAYS.tz_localize(SYDNEY)


def test_midnight_in_utc_is_a_bare_date_in_prices(file):
    text = "date,A\n" + "".join(f"{day:%F}T00:00:00Z,1.5\n" for day in DAYS)
    assert pv.read_prices(file(text), timezone=NEW_YORK).indexes["time"].tolist() == DAYS.tolist()


def test_a_wide_table_with_its_times_in_a_column(tmp_path):
    utc = MIDNIGHTS.tz_convert("UTC")
    table = pd.DataFrame({"Date": utc.date, "Time (UTC)": utc.time, "A": 1.5, "TZ": 2.5})
    path = held_in("csv", table, tmp_path)
    read = pv.read_prices(path, timezone=SYDNEY)
    assert read.indexes["time"].tolist() == DAYS.tolist()
    assert read.asset.values.tolist() == ["A", "TZ"]
    with pytest.raises(pv.InputError, match="--timezone"):
        pv.read_prices(path)


def test_time_labels_in_memory():
    prices = pd.Series(np.arange(15.0) + 50, MIDNIGHTS)
    as_text = prices.set_axis(MIDNIGHTS.astype(str))  # with two offsets, as summer time ends
    for given in (prices, as_text, xr.DataArray(prices.rename_axis("time"))):
        assert pv.log_returns(given).indexes["time"].tolist() == DAYS[1:].tolist()
    for given in (
        prices.tz_convert("UTC"),
        xr.DataArray(prices.rename_axis("time").tz_convert("UTC")),
    ):
        with pytest.raises(pv.InputError, match=r"weekend in UTC.*tz_convert"):
            pv.log_returns(given)


@pytest.mark.parametrize(
    ("origin", "timezone"), [("00:00:00+11:00", None), ("00:00:00Z", SYDNEY), ("00:00:00", SYDNEY)]
)
def test_the_times_of_a_netcdf_file(origin, timezone, tmp_path):
    start = pd.Timestamp(f"2024-03-01 {origin}")
    hours = (MIDNIGHTS - (start if start.tz else start.tz_localize("UTC"))) // pd.Timedelta("1h")
    time = ("time", np.array(hours), {"units": f"hours since 2024-03-01 {origin}"})
    xr.Dataset({"A": ("time", np.arange(15.0) + 50)}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    read = pv.read_prices(tmp_path / "a.nc", timezone=timezone)
    assert read.indexes["time"].tolist() == DAYS.tolist()


def test_the_zone_of_the_prices_serves_the_other_tables(tmp_path):
    closes = 50 * np.exp(np.random.default_rng(0).normal(0, 0.01, 300).cumsum())
    prices = pd.DataFrame({"A": closes}, pd.bdate_range(end="2024-05-03", periods=300, name="date"))
    prices.to_csv(path := tmp_path / "prices.csv")
    moment = pd.DataFrame({"asset": ["A"], "date": "2024-05-01 22:30Z"})
    moment.assign(dividend=0.25).to_csv(events := tmp_path / "events.csv", index=False)
    expected = pv.adjust_prices(prices, moment.assign(date="2024-05-02", dividend=0.25))

    data = pv.read_panel(path, events=events, timezone=SYDNEY)
    np.testing.assert_allclose(data["price"], expected)
    for quoted in (pv.read_prices(path, timezone=SYDNEY), pv.read_bars(path, timezone=SYDNEY)):
        np.testing.assert_allclose(
            pv.log_returns(pv.adjust_prices(quoted, events)), data.returns[:, 1:]
        )
    np.testing.assert_allclose(pv.adjust_prices(prices, events, timezone=SYDNEY), expected)
    words = ["run", str(path), "--events", str(events), "--models", "hs250", "--timezone", SYDNEY]
    assert main([*words, "-o", str(tmp_path / "risk.nc")]) == 0
    stored = xr.load_dataset(tmp_path / "risk.nc")
    np.testing.assert_allclose(stored.returns[0, -3:], data.returns[0, -3:])
    risk = pv.forecast(data, ["pooled"], announcements=moment)
    assert pv.read_announcements(risk).date.item() == pd.Timestamp("2024-05-02")


def test_midnights_from_tuesday_to_saturday_are_american_evenings(tmp_path):
    days = pd.bdate_range("2024-05-06", periods=10)
    stamps = (days + pd.Timedelta(hours=20)).tz_localize(NEW_YORK).tz_convert("UTC")
    path = held_in("csv", pd.DataFrame({"date": stamps, "A": np.arange(10) + 50.5}), tmp_path)
    assert pv.read_prices(path, timezone=NEW_YORK).indexes["time"].tolist() == days.tolist()
