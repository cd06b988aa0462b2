from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import main
from tests.archive.support import stored
from tests.models.test_announcements import Due, random_calendar
from tests.support import random_returns

DAYS = 200


@dataclass(frozen=True, kw_only=True)
class Bars(pv.Model):
    """Like any model, it can do without a scale but not with one that changes."""

    window: int = 99
    uses_inputs = ("price", "high", "low", "volume")

    def scenarios(self, history):
        price, high, low, volume = (history.inputs[name] for name in self.uses_inputs)
        reach = (high - low) / np.roll(price, 1) * volume / np.roll(volume, 1)
        scale = np.append(1, 1 + np.nan_to_num(reach))
        yield pv.Scenarios(losses=np.ones(len(price)), scale=scale)


def random_bars():
    rng = np.random.default_rng(0)
    price = (200 * np.exp(random_returns(3, DAYS).cumsum("time"))).round(2)
    high, low = ((price * (1 + s * rng.uniform(0, 0.02, price.shape))).round(2) for s in (1, -1))
    volume = price.copy(data=rng.integers(10**5, 10**6, price.shape).astype(float))
    return xr.Dataset({"price": price, "high": high, "low": low, "volume": volume})


def of_bars(bars):
    return pv.forecast(pv.log_returns(bars.price), Bars(), 0.99, inputs=bars)


def same_as_a_full_run(path):
    pv.verify(path)
    risk = stored(path)
    full = pv.forecast(risk.returns, Due(), 0.99, announcements=pv.read_announcements(risk))
    xr.testing.assert_identical(risk, full)
    return risk


@pytest.mark.parametrize("name", ["risk", "risk.nc"])
def test_newer_calendars_rewrite_no_forecast(tmp_path, name):
    returns, path = random_returns(4, DAYS), tmp_path / name
    first = pv.forecast(returns[:3, :140], Due(), 0.99, announcements=random_calendar(returns[:3]))
    pv.save(first.chunk(asset=2), path)
    for night, stop in enumerate([141, 150, 150, 175, DAYS], 1):
        old = stored(path)
        days, assets = old.sizes["time"], old.sizes["asset"]
        newer = random_calendar(returns, night, stamped=night == 4)
        done = pv.update(path, returns=returns[:, :stop], announcements=newer, models=[Due()])
        assert done.announcements
        limits = same_as_a_full_run(path).value_at_risk[..., :assets, :]
        np.testing.assert_array_equal(limits[..., :days], old.value_at_risk)
        if stop > days:
            np.testing.assert_array_equal(limits[..., days], old.next_value_at_risk)
    assert not pv.update(path, returns=returns, announcements=newer, models=[Due()]).changed


def test_a_date_that_moves_and_a_calendar_of_the_future_alone(tmp_path):
    returns = random_returns(2, DAYS)
    time, names = returns.indexes["time"], returns.asset.values

    def night(stop, asset, dates):
        rows = pd.DataFrame({"asset": asset, "date": time[dates], "timing": "before"})
        pv.update(tmp_path, returns=returns[:, :stop], announcements=rows, models=[Due()])

    rows = pd.DataFrame({"asset": names, "date": time[160], "timing": "before"})
    pv.save(pv.forecast(returns[:, :150], Due(), 0.99, announcements=rows), tmp_path)
    night(152, names[0], [165])
    night(166, names[0], [190])
    pv.update(tmp_path, returns=returns, models=[Due()])
    risk = same_as_a_full_run(tmp_path)
    assert np.argwhere(risk.value_at_risk[0, 0].values == 2).tolist() == [
        [0, 165],
        [0, 190],
        [1, 160],
    ]
    assert risk.sigma[0, :, -1].values.tolist() == [3, 2]
    kept = pv.read_announcements(risk)
    assert kept.known_from.tolist() == [pd.NaT, time[151], time[165], pd.NaT]
    assert kept.withdrawn_from.tolist() == [time[151], pd.NaT, pd.NaT, pd.NaT]


def test_a_first_calendar_and_its_rollback(tmp_path):
    returns = random_returns(3, DAYS)
    old = pv.forecast(returns[:, :-3], Due(), 0.99)
    pv.save(old, tmp_path)
    pv.update(tmp_path, returns=returns, announcements=random_calendar(returns), models=[Due()])
    assert same_as_a_full_run(tmp_path).attrs["announcements"] == "point_in_time"
    pv.rollback(tmp_path)
    xr.testing.assert_identical(stored(tmp_path), old)


@pytest.mark.parametrize("overlap", [1, 5])
def test_rescaled_files_restate_nothing_and_change_no_figure(tmp_path, overlap):
    bars = random_bars()
    pv.save(of_bars(bars.isel(time=slice(190))), tmp_path)
    scales = [(1, 1), (0.993, 1), (0.993 / 2, 2), (0.49, 2), (0.49, 200), (0.49 / 1.05, 210)]
    for stop, (of_prices, of_volume) in enumerate(scales, 191):
        file = bars.isel(time=slice(stop - 1 - overlap, stop))
        file = (file * of_prices).round(4).assign(volume=file.volume * of_volume)
        done = pv.update(tmp_path, file, models=[Bars()])
        assert len(done.restatements) == len(done.restated_inputs) == 0
    risk, full = stored(tmp_path), of_bars(bars.isel(time=slice(stop)))
    for name in ("value_at_risk", "next_value_at_risk", "input_high", "input_volume"):
        np.testing.assert_allclose(risk[name], full[name], rtol=1e-5)


def test_a_revised_volume_is_no_other_scale(tmp_path):
    bars = random_bars()
    pv.save(of_bars(bars.isel(time=slice(-1))), tmp_path)
    bars["volume"][0, -2] *= 1.04
    with pytest.warns(pv.DataWarning, match="restate archived inputs"):
        done = pv.update(tmp_path, bars.isel(time=slice(-2, None)), models=[Bars()])
    assert done.restated_inputs.input.tolist() == ["volume"]
    np.testing.assert_array_equal(pv.open_archive(tmp_path).input_volume[:, -1], bars.volume[:, -1])


def test_a_corrected_bar_is_restated_on_the_archive_s_scale(tmp_path):
    bars = random_bars()
    wrong = bars.copy(deep=True).isel(time=slice(-1))
    wrong["price"][0, -1] *= 1.01
    pv.save(of_bars(wrong), tmp_path)
    file = bars.isel(time=slice(-5, None))
    pv.update(tmp_path, (file / 2).assign(volume=file.volume * 2), restate=True, models=[Bars()])
    risk, full = stored(tmp_path), of_bars(bars)
    for name in ("value_at_risk", "next_value_at_risk", "input_price"):
        np.testing.assert_allclose(risk[name], full[name], rtol=1e-12)


def test_a_night_without_bars_falls_back_on_the_close(tmp_path):
    bars = random_bars()
    pv.save(of_bars(bars.isel(time=slice(-2))), tmp_path)
    with pytest.warns(pv.DataWarning, match="no high, low, volume; their days fall back"):
        pv.update(tmp_path, bars.price[:, -3:-1], models=[Bars()])
    file = bars.isel(time=slice(-2, None))
    with pytest.warns(pv.DataWarning, match="restate archived inputs"):  # the bars come late
        done = pv.update(tmp_path, (file / 2).assign(volume=file.volume * 2), models=[Bars()])
    assert done.restated_inputs.archived.isna().all()
    for name in ("high", "low", "volume"):
        bars[name][:, -2] = np.nan
    xr.testing.assert_allclose(stored(tmp_path), of_bars(bars))


def test_the_commands_pick_up_bars_and_announcements(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bars = random_bars()
    rows = random_calendar(bars.price)
    rows.to_csv("dates.csv", index=False)
    table = bars.rename(price="close", time="date").to_dataframe().reset_index()
    table[table.date < table.date.max()].to_csv("old.csv", index=False)
    table.to_csv("new.csv", index=False)
    assert main(["run", "old.csv", "-o", "risk.nc", "--announcements", "dates.csv", "-v"]) == 0
    out, err = capsys.readouterr()
    assert "Riskiest tomorrow, by pooled" in out
    assert "pooled also uses the bars: high, low, volume" in err
    assert "taken to have been known" in err
    assert main(["update", "risk.nc", "new.csv", "--announcements", "dates.csv", "-v"]) == 0
    out, err = capsys.readouterr()
    assert "also use the bars: high, low, volume" in err
    full = pv.forecast(pv.log_returns(bars.price), "pooled", inputs=bars, announcements=rows)
    found = pv.open_archive("risk.nc").next_value_at_risk.sel(model=["pooled"])
    np.testing.assert_array_equal(found, full.next_value_at_risk)
    largest = abs(pv.explain(full).value_at_risk_change.sel(level=0.99)).idxmax("asset").item()
    assert out.split("Largest changes in one-day VaR")[1].splitlines()[2].split()[0] == largest


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Write some files in an empty folder, and run a command there."""
    monkeypatch.chdir(tmp_path)

    def run(line, **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        assert main(line.split()) == 0

    return run


def test_announcements_follow_a_rename_in_a_run_and_in_an_update(command):
    prices = np.exp(random_returns(3, 300).cumsum("time")).to_pandas().T
    past, today = (f"{prices.index[place]:%F}" for place in (200, -1))
    first = f"asset,date,timing,known_from\nA0,{past},before,2001-01-02\n"
    files = {
        "all": prices.to_csv(),
        "history": prices[:-1].to_csv(),
        "night": prices[-3:].to_csv(),
        "events": f"asset,date,new_name\nA0,{today},Z\n",
        "first": first,
        "later": f"{first}A0,{today},after,{today}\n",
    }
    flags = "--events events.csv --announcements later.csv"
    command(f"run all.csv -o full.nc --models pooled {flags}", **files)
    command("run history.csv -o risk.nc --models pooled --announcements first.csv")
    command(f"update risk.nc night.csv {flags}")
    full, updated = (pv.open_archive(f"{n}.nc").sel(asset="Z").compute() for n in ("full", "risk"))
    for risk in (full, updated):
        assert pv.read_announcements(risk)["date"].tolist() == list(prices.index[[200, -1]])
    np.testing.assert_array_equal(full["next_value_at_risk"], updated["next_value_at_risk"])


def test_a_company_that_takes_over_an_old_name_keeps_its_own_announcements(command):
    prices = (
        np.exp(random_returns(2, 300).cumsum("time")).to_pandas().T.set_axis(["A", "Z"], axis=1)
    )
    prices.loc[:"2001-01-31", "Z"] = np.nan
    command(
        "run prices.csv -o risk.nc --models pooled --events events.csv --announcements dates.csv",
        prices=prices.to_csv(),
        events="asset,date,new_name\nA,2001-02-01,Z\n",
        dates="asset,date,timing\nA,2001-01-05,after\nA,2001-03-05,after\n",
    )
    dates = pv.read_announcements(pv.open_archive("risk.nc"))
    assert dict(zip(dates["asset"], dates["date"].dt.month, strict=True)) == {"Z": 1, "A": 3}
