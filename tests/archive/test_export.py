import io

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from tests.archive.internals import main
from tests.archive.support import archived, both_kinds, run_on, some_prices, stored


@pytest.fixture(scope="module")
def ragged(tmp_path_factory):
    prices = some_prices(4).assign_coords(asset=["NA", "=1+1", "gone", "still"])
    prices[2, 100:] = np.nan
    prices[3, -8:] = prices[3, -8]
    prices = prices.assign_coords(sector=("asset", ["IT", "IT", "Oil", "Oil"]))
    return archived(tmp_path_factory.mktemp("export") / "risk", prices)


def test_each_row_for_tomorrow_has_its_date_unit_status_and_quality(ragged):
    rows = pv.export(ragged).query("model == 'hs40' and level == 0.95").set_index("asset")
    logs = stored(ragged)["next_value_at_risk"].sel(model="hs40", level=0.95).values
    np.testing.assert_array_equal(rows["log_value_at_risk"], logs)
    np.testing.assert_allclose(rows["value_at_risk"], 1 - np.exp(-logs))
    assert rows["as_of"].tolist() == ["2001-07-02", "2001-07-02", "2001-05-21", "2001-07-02"]
    assert rows["status"].tolist() == ["ok", "ok", "ended", "ok"]
    assert rows["quality"].tolist() == ["ok", "ok", "ok", "stale"]
    assert set(zip(rows["date"], rows["unit"], strict=True)) == {("2001-07-02", "share of value")}
    assert rows["sector"].tolist() == ["IT", "IT", "Oil", "Oil"]


def test_a_day_has_its_forecasts_and_what_happened(ragged):
    risk = stored(ragged).sel(model="hs40", level=0.9)
    hits = (-risk["returns"] > risk["value_at_risk"]).sel(asset="NA")
    day = risk.isel(time=np.flatnonzero(hits)[-1])
    rows = pv.export(ragged, date=day["time"].values[()]).query("model == 'hs40' and level == 0.9")
    np.testing.assert_array_equal(rows["log_value_at_risk"], day["value_at_risk"])
    np.testing.assert_allclose(rows["loss"], 1 - np.exp(day["returns"]))
    assert rows["hit"].iloc[0] == 1
    assert set(pv.export(ragged, date="2001-01-10")["status"]) == {"no_forecast"}
    gone = pv.export(ragged, date="2001-07-02").query("asset == 'gone'")
    assert set(gone["status"]) == {"no_return"}
    assert gone["hit"].isna().all()


def test_the_csv_keeps_every_digit_and_names_stay_text(ragged, capsys):
    assert main(["export", str(ragged)]) == 0
    text = io.StringIO(capsys.readouterr().out)
    rows = pd.read_csv(text, keep_default_na=False, dtype=str)
    assert rows["asset"].unique().tolist() == ["NA", "'=1+1", "gone", "still"]
    written = [float(cell or "nan") for cell in rows["value_at_risk"]]
    np.testing.assert_array_equal(written, pv.export(ragged)["value_at_risk"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"date": "2001-06-30"}, "nearest are 2001-06-29 and 2001-07-02"),
        ({"date": "03/04/2001"}, "written as 2024-03-28"),
        ({"published": "2001-06-29"}, "nothing was published on 2001-06-29"),
        ({"published": "2001-07-02", "edition": 2}, "no edition 2"),
    ],
)
def test_a_date_that_the_archive_lacks_is_refused(ragged, options, message):
    with pytest.raises(pv.InputError, match=message):
        pv.export(ragged, **options)


@both_kinds
def test_each_night_stays_as_published_whatever_is_restated(tmp_path, name):
    prices = some_prices()
    path = archived(tmp_path / name, prices[:4, :-2])
    nights = [pv.export(path)]
    for tonight in (prices[:4, :-1], prices):  # with a new listing on the last night
        pv.update(path, tonight)
        nights.append(pv.export(path))
    prices[:, -10] *= 0.5
    with pytest.warns(pv.DataWarning, match="suspect moves"):
        pv.update(path, prices, restate=True)
    for night in nights:
        pd.testing.assert_frame_equal(pv.export(path, published=night["date"][0]), night)
    assert (pv.export(path)["expected_shortfall"] != nights[-1]["expected_shortfall"]).any()
    pd.testing.assert_frame_equal(
        pv.export(path, published="2001-07-02", edition=2), pv.export(path)
    )


def test_the_unit_the_horizon_and_hindsight_are_named(tmp_path):
    risk = run_on(some_prices(1), short=True, horizon=10).assign_attrs(look_ahead="It looks ahead.")
    pv.save(risk.isel(asset=0, model=0, level=0), tmp_path / "short.nc")
    (row,) = pv.export(tmp_path / "short.nc").itertuples()
    assert row.value_at_risk == pytest.approx(np.exp(row.log_value_at_risk) - 1)
    assert (row.asset, row.horizon, row.look_ahead) == ("A0", 10, "It looks ahead.")
    assert "short" in row.unit
    pv.save(risk.assign(returns=risk["returns"].assign_attrs(units="EUR")), tmp_path / "book.nc")
    rows = pv.export(tmp_path / "book.nc")
    assert set(rows["unit"]) == {"EUR"}
    assert rows["value_at_risk"][0] == row.log_value_at_risk
