"""A large table is kept packed, and gives the bits and the warnings of a small one."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import xarray as xr
from distributed import Client

import panelvar as pv
from panelvar._files import packed, size_limits
from panelvar._files.packed import Packed, is_packed
from panelvar._models.shared_inputs import given_shared_inputs
from panelvar._panel.changes import moves_between
from panelvar._series.kinds import DROPPED_PRICE, kind_of

ASSETS, DATES = 12, pd.bdate_range("2023-01-02", periods=60)
EVENTS = pd.DataFrame(
    [
        ("A01", DATES[45], 2, None),  # neither split is in the prices
        ("A10", DATES[45], 3, None),
        ("A02", DATES[40], None, "A11"),
        ("A07", DATES[40], None, "NEW"),
    ],
    columns=["asset", "date", "split_ratio", "new_name"],
)


def bars(seed=0):
    """Staggered listings with gaps, whose faults lie in different chunks."""
    random, tables = np.random.default_rng(seed), []
    for number in range(ASSETS):
        dates = DATES[random.integers(30) * (number > 0) : len(DATES) - 8 * (number == 5)]
        close = 50 * np.exp(random.normal(0, 0.01, len(dates)).cumsum())
        table = pd.DataFrame({"date": dates, "asset": f"A{number:02}", "close": close})
        table = table.assign(high=(1.01 * close).astype("f4"), low=0.99 * close, open=np.nan)
        table["volume"] = random.integers(1000, size=len(dates))
        table.loc[12, "close"] = {0: 0, 3: -999, 9: -1, 4: 500}.get(number, np.nan)
        tables.append(table.drop(index=5))
    return pd.concat(tables, ignore_index=True)


def as_large(monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_DENSE_CELLS", 0)
    monkeypatch.setattr(size_limits, "MAX_ROWS_AT_ONCE", 0)
    monkeypatch.setattr(packed, "CELLS_PER_CHUNK", 5 * len(DATES))


def read(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return pv.read_panel(path, **options), [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda table: table, {}),
        (lambda table: table.sort_values("date"), {"events": EVENTS}),
        (lambda table: table.sample(frac=1, random_state=0), {"absolute": ["A03"]}),
        (lambda table: table.assign(adj_close=table["close"] / 2), {"mask": EVENTS.iloc[:2, :2]}),
        (lambda table: pd.concat([table, table[:1].assign(date=pd.Timestamp("2061-01-03"))]), {}),
    ],
    ids=["by asset", "by date", "in no order", "adjusted", "stray"],
)
def test_a_large_table_reads_as_a_small_one(tmp_path, monkeypatch, change, options):
    change(bars()).to_parquet(path := tmp_path / "bars.parquet", index=False, row_group_size=100)
    small, expected = read(path, **options)
    as_large(monkeypatch)
    large, said = read(path, **options)

    assert said == expected
    assert said
    assert all(map(is_packed, large.drop_vars("returns").values()))
    assert len(large.chunksizes["asset"]) > 1
    large = large.compute(scheduler="synchronous")  # a warning now would be an error
    xr.testing.assert_identical(large, small)
    for name in small:
        assert large[name].to_numpy().tobytes() == small[name].to_numpy().tobytes()


def test_the_single_steps_stay_in_numpy_and_agree_with_pandas(tmp_path, monkeypatch):
    table = bars().sample(frac=1, random_state=1)
    for number, half in enumerate((table[:300], table[250:])):
        half.to_parquet(tmp_path / f"{number}.parquet", index=False)
    as_large(monkeypatch)
    found = pv.read_bars(tmp_path).rename(price="close").sortby("asset")

    assert not found.chunks
    for name in ("close", "high", "low", "volume"):
        np.testing.assert_array_equal(found[name], table.pivot(index="asset", columns="date")[name])


def test_a_large_table_is_named_by_its_values(tmp_path, monkeypatch):
    """A run resumes only if its data have the same name."""
    as_large(monkeypatch)
    names = []
    for price in (50, 50, 51):
        table = bars()
        table.loc[100, "close"] = price
        table.to_parquet(path := tmp_path / "bars.parquet")
        names.append(read(path, check=False)[0]["price"].data.name)
    assert names[0] == names[1] != names[2]
    early, late = (Packed.of(np.array([row])).lazy() for row in ([1, np.nan], [np.nan, 1]))
    assert early.name != late.name


def test_more_assets_than_a_byte_can_number_keep_their_own_prices(tmp_path):
    table = pd.DataFrame({"date": DATES[0], "close": np.arange(1.0, 301)})
    table.assign(asset=table["close"].map("A{:.0f}".format)).to_parquet(tmp_path / "a.parquet")
    assert pv.read_prices(tmp_path / "a.parquet").squeeze().values.tolist() == [*range(1, 301)]


def test_a_large_table_of_returns_is_refused_as_prices(tmp_path, monkeypatch):
    table = bars()
    table["close"] = np.random.default_rng(0).normal(0, 50, len(table))
    table.to_parquet(path := tmp_path / "bars.parquet")
    as_large(monkeypatch)
    with pytest.raises(pv.InputError, match="look like returns"):
        pv.read_panel(path)


@pytest.mark.parametrize("is_large", [False, True])
def test_the_wrong_variable_is_refused_at_any_size(tmp_path, monkeypatch, is_large):
    bars().to_parquet(path := tmp_path / "bars.parquet")
    if is_large:
        as_large(monkeypatch)
    data = read(path, check=False)[0].isel(time=slice(45, None))

    with pytest.raises(pv.InputError, match="look like returns"):
        pv.log_returns(data["returns"])
    with pytest.raises(pv.InputError, match="market holds negative values"):
        given_shared_inputs(data["returns"][0])["market_activity"].compute()


@pytest.mark.parametrize("is_large", [False, True])
def test_one_selected_asset_is_repaired_further(tmp_path, monkeypatch, is_large):
    table = bars()
    table.loc[(table["asset"] == "A01") & (table["date"] >= DATES[45]), "close"] /= 2
    table.to_parquet(path := tmp_path / "bars.parquet")
    expected = read(path, events=EVENTS[:1])[0].sel(asset="A01")
    if is_large:
        as_large(monkeypatch)
    found = pv.adjust_prices(read(path)[0].sel(asset="A01"), EVENTS[:1])

    xr.testing.assert_equal(found.compute(), expected)
    assert (expected["quoted"] / expected["price"])[44:46].values.tolist() == [2, 1]


def test_a_large_table_is_checked_once_a_cluster_holds_it(tmp_path, monkeypatch):
    bars().to_parquet(path := tmp_path / "bars.parquet")
    as_large(monkeypatch)
    data = read(path, check=False, bars=False)[0][["price"]]
    expected = pv.check_prices(data)
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, scheduler_kwargs={"dashboard": False}, **local):
        pd.testing.assert_frame_equal(pv.check_prices(data.persist()), expected)


def test_categories_come_in_order_of_appearance_and_unused_ones_not_at_all(tmp_path):
    names = pa.DictionaryArray.from_arrays([2, 0, 2, 0], ["A", "unused", "B"])
    table = pa.table({"date": DATES[[0, 0, 1, 1]], "asset": names, "close": [1.0, 2, 3, 4]})
    pyarrow.parquet.write_table(table, path := tmp_path / "bars.parquet", row_group_size=3)
    prices = pv.read_prices(path)

    assert prices["asset"].to_numpy().tolist() == ["B", "A"]
    assert prices.to_numpy().tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize(("value", "size"), [(0.5, 4), (-0.0, 4), (0.1, 8), (1e300, 8)])
def test_packing_keeps_every_bit_and_no_unlisted_day(value, size):
    dense = np.full((3, 6), np.nan)
    dense[0, [1, 3]], dense[2, 4:] = value, [value, DROPPED_PRICE]
    kept = Packed.of(dense)

    assert kept.values.nbytes == 5 * size
    assert kept.dense().tobytes() == dense.tobytes()
    assert kept[1:3].dense().tobytes() == dense[1:].tobytes()


@pytest.mark.parametrize("dates", [1, 5, 9000])
def test_moves_of_rows_end_to_end_are_those_of_each_row_alone(dates):
    random = np.random.default_rng(dates)
    levels = random.choice([np.nan, np.inf, 0, -1, 1.25, 2.1, 3.7], (9, dates))
    levels[[0, 4, 8]] = np.nan
    days, absolute = random.integers(1, 4, dates).cumsum(), random.random(9) < 0.4
    expected = np.full(levels.shape, np.nan)
    for row, moves, kind in zip(levels, expected, map(kind_of, absolute), strict=True):
        moves[np.isfinite(row) & ~kind.is_level(row)] = DROPPED_PRICE
        known = np.flatnonzero(kind.is_level(row))
        taken = kind.take(row[known[:-1]], row[known[1:]])
        moves[known[1:]] = np.where(np.diff(days[known]) <= 6, taken, np.nan)

    assert moves_between(days, 6, levels, absolute).tobytes() == expected.tobytes()


def test_a_book_is_updated_from_a_large_table(tmp_path, monkeypatch):
    table = bars().dropna(subset="close").query("close > 0")
    table.to_parquet(path := tmp_path / "bars.parquet")
    small, models = pv.read_panel(path), [pv.Historical(window=20)]
    book = pd.Series({"A00": 1e6, "A01": -1e6})
    pv.save(pv.portfolio_risk(small.isel(time=slice(-2)), book, models, 0.9), tmp_path / "book.nc")
    as_large(monkeypatch)
    pv.update(tmp_path / "book.nc", pv.read_panel(path))

    np.testing.assert_array_equal(
        pv.open_archive(tmp_path / "book.nc")["next_value_at_risk"],
        pv.portfolio_risk(small, book, models, 0.9)["next_value_at_risk"],
    )
