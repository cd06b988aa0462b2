"""Someone else's forecasts beside an archive's: `backtest --against` and `read_forecasts`."""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar._cli.main import main

ASSETS = ["SIM0000", "SIM0001", "SIM0002"]


@pytest.fixture(scope="module")
def forecasts():
    returns = pv.simulate.market(assets=3, days=1700, seed=2)["returns"]
    return pv.forecast(returns, ["hs250", "ewma"], [0.975, 0.99], horizon=[1, 10])


@pytest.fixture(scope="module")
def ours(forecasts):
    return forecasts.sel(model=["hs250"])


@pytest.fixture
def theirs(forecasts):
    """The 99% forecasts of `ewma` from its day 1,000 to its day 1,600, as someone else's table."""
    own = forecasts.sel(model="ewma", level=0.99).isel(time=slice(1000, 1600))
    names = {"outcome": "return", "value_at_risk": "VaR 99", "expected_shortfall": "ES"}
    table = own[list(names)].reset_coords(drop=True).to_dataframe(["horizon", "asset", "time"])
    return table.reset_index().rename(columns=names | {"time": "date"})


@pytest.fixture
def one_day(theirs):
    return theirs.query("horizon == 1").drop(columns="horizon")


@pytest.fixture
def joined(ours, tmp_path):
    def join(table, unit="log", against=ours):
        table.to_csv(tmp_path / "vendor.csv", index=False)
        return pv.read_forecasts(tmp_path / "vendor.csv", unit=unit, against=against)

    return join


def shifted(table, columns, days):
    return table.assign(**table.groupby("asset")[columns].shift(days))


@pytest.mark.parametrize("horizon", [1, 10])
def test_a_table_is_ranked_as_a_model_of_the_result_would_be(forecasts, theirs, joined, horizon):
    both = joined(theirs).sel(horizon=horizon)
    native = forecasts.sel(level=[0.99], horizon=horizon).isel(time=slice(1000, 1600))
    assert both.model.values.tolist() == ["hs250", "vendor"]
    for score in ("pinball", "fz0"):
        found, expected = (
            pv.compare(own, score=score).drop_vars("model") for own in (both, native)
        )
        for name in ("pooled_score_ratio", "confidence_set_pvalue", "observations"):
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-6)


def test_the_command_gives_the_bits_of_python(ours, theirs, joined, tmp_path, capsys):
    pv.save(ours, tmp_path / "risk.nc")
    both = joined(theirs, against=pv.open_archive(tmp_path / "risk.nc")).sel(horizon=10)
    assert both.value_at_risk.chunks
    words = ["backtest", str(tmp_path / "risk.nc"), "--against", str(tmp_path / "vendor.csv")]
    options = ["--unit", "log", "--horizon", "10", "--table", "comparison", "--format", "json"]
    assert main([*words, *options]) == 0
    written = json.loads(capsys.readouterr().out)
    assert written["verdict"] == json.loads(json.dumps(asdict(pv.verdict(both))))
    ratios = pv.compare(both).pooled_score_ratio.values.ravel().tolist()
    assert [row["pooled_score_ratio"] for row in written["rows"]] == ratios
    for more, message in (([], "state the unit"), (["-o", words[-1]], "would change")):
        assert main([*words, *more]) == 1
        assert message in capsys.readouterr().err
    assert main(["backtest", words[-1], "--against", words[-1], "--unit", "log"]) == 1
    assert "with an archive" in capsys.readouterr().err


@pytest.mark.parametrize(("unit", "times"), [("simple", 1), ("percent", 100)])
@pytest.mark.parametrize("short", [False, True])
def test_shares_of_value_become_log_returns(ours, one_day, joined, unit, times, short):
    def as_share(losses):
        return times * (np.expm1(losses) if short else 1 - np.exp(-losses))

    ours = ours.assign_attrs(position="short" if short else "long")
    table = one_day.assign(**as_share(one_day[["VaR 99", "ES"]]))
    table["return"] = -as_share(-one_day["return"])
    xr.testing.assert_allclose(joined(table, unit, ours), joined(one_day, "log", ours), rtol=1e-9)
    if unit == "simple":
        with pytest.raises(pv.InputError, match="are simple returns, not log ones"):
            joined(table, "log", ours)


def test_an_absolute_series_keeps_the_figures_of_the_table(ours, one_day, joined):
    both = joined(one_day, "simple", ours.assign_coords(change_kind=("asset", ["absolute"] * 3)))
    xr.testing.assert_equal(both.value_at_risk.variable, joined(one_day).value_at_risk.variable)


@pytest.mark.filterwarnings("ignore:.*times the typical move")
@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda t: t.assign(**100 * t[["return", "VaR 99"]]), "P&L is 100 times"),
        (lambda t: t.assign(**1.1 * t[["return", "VaR 99"]]), "P&L is 1.1 times"),
        (lambda t: t.assign(**100 * t[["VaR 99"]]), "its VaR is .* times the other models'"),
        (lambda t: t.assign(**-t[["return"]]), "opposite sign"),
        (lambda t: t.assign(**-t[["VaR 99"]]), "--negative-var"),
        (lambda t: shifted(t, ["return", "VaR 99"], 1), "dated a day too late"),
        (lambda t: shifted(t, ["return", "VaR 99"], -1), "dated a day too early"),
        (lambda t: shifted(t, ["VaR 99"], -1), "made at that day's close"),
        (lambda t: shifted(t, ["VaR 99"], -1).drop(columns="return"), "made at that day's close"),
        (lambda t: t.assign(**{"return": t["return"].to_numpy()[::-1]}), "of something else"),
        (lambda t: t.assign(date=t["date"] + pd.Timedelta(days=7000)), "shares no date"),
        (lambda t: t.assign(asset="X" + t["asset"]), "is for XSIM0000"),
        (lambda t: t.rename(columns={"VaR 99": "VaR 95"}), "has the level 0.95"),
        (lambda t: t.query("asset == 'SIM0000'").drop(columns="asset"), "does not say which"),
    ],
)
def test_a_table_that_does_not_match_is_refused(one_day, joined, slip, message):
    with pytest.raises(pv.InputError, match=message):
        joined(slip(one_day))


def test_money_is_no_return_and_periods_are_dated_by_their_first_day(ours, theirs, joined):
    ten = theirs.query("horizon == 10")
    with pytest.raises(pv.InputError, match="its unit is EUR, and the other forecasts are of ret"):
        joined(ten, "EUR")
    with pytest.raises(pv.InputError, match="dated 9 days too late"):
        joined(shifted(ten, ["return", "VaR 99"], 9))
    with pytest.raises(pv.InputError, match=r"has the horizon 10, .* only for 1"):
        joined(ten, against=ours.sel(horizon=1))


def test_what_is_odd_in_a_few_assets_is_named_and_stops_nothing(one_day, joined):
    table = one_day.copy()
    table.loc[table["asset"] == "SIM0001", "return"] *= -1
    with pytest.warns(pv.DataWarning, match="do not match: SIM0001; for SIM0001, its P&L has the"):
        assert joined(table).asset.values.tolist() == ["SIM0000", "SIM0002"]
    with pytest.warns(pv.DataWarning, match="no forecasts to be held against: other"):
        both = joined(one_day.replace({"SIM0001": "other", "SIM0002": "sim0002"}))
    assert both.asset.values.tolist() == ["SIM0000", "SIM0002"]
    with pytest.warns(pv.DataWarning, match="may be dated a day late"):
        joined(shifted(one_day, ["VaR 99"], 1))
    fees = np.random.default_rng(0).normal(0, 0.6 * one_day["return"].std(), len(one_day))
    with pytest.warns(pv.DataWarning, match="rank correlation of only"):
        joined(one_day.assign(**{"return": one_day["return"] + fees}))


def test_a_poor_model_is_ranked_and_not_refused(one_day, joined):
    table = one_day.assign(**one_day[["VaR 99"]] / 3).drop(columns=["return", "ES"])
    with pytest.warns(pv.DataWarning, match="times the other models': is it a one-day VaR"):
        found = pv.verdict(joined(table.assign(model="hs250")))
    assert found.contenders == ("hs250",)
    assert found.calibration["hs250 (vendor.csv)"] == "too_many_hits"


def test_fz0_names_the_rival_that_has_no_es(one_day, joined):
    with pytest.warns(pv.DataWarning, match="no usable ES of vendor.*--score pinball"):
        found = pv.verdict(joined(one_day.drop(columns="ES")), score="fz0")
    assert found.reason.endswith("FZ0 cannot rank the models without an ES of vendor.")


def test_flags_choose_a_horizon_of_the_headers_and_keep_the_rival(
    forecasts, theirs, one_day, joined, tmp_path, capsys
):
    ten = theirs.query("horizon == 10")
    expected = pv.compare(joined(ten)).pooled_score_ratio.values.ravel()
    pv.save(forecasts, tmp_path / "risk.nc")
    words = ["backtest", str(tmp_path / "risk.nc"), "--against", str(tmp_path / "vendor.csv")]
    words += ["--unit", "log", "--horizon", "10", "--models", "hs250", "--tests", "kupiec"]
    wide = one_day.assign(**{"10d VaR 99": ten["VaR 99"].to_numpy()}).drop(columns="ES")
    for table in (wide, ten.drop(columns="horizon")):
        table.to_csv(tmp_path / "vendor.csv", index=False)
        assert main([*words, "--table", "comparison", "--format", "json"]) == 0
        rows = json.loads(capsys.readouterr().out)["rows"]
        assert [row["model"] for row in rows] == ["hs250", "vendor"]
        np.testing.assert_allclose([row["pooled_score_ratio"] for row in rows], expected)
    for table, message in ((one_day, "single days"), (one_day.drop(columns="return"), "no P&L")):
        table.to_csv(tmp_path / "vendor.csv", index=False)
        assert main(words) == 1
        assert message in capsys.readouterr().err


def test_an_asset_is_judged_only_while_the_table_has_it(one_day, joined):
    is_within = one_day["date"].rank(method="dense").between(101, 400)
    table = one_day[(one_day["asset"] != "SIM0001") | is_within]
    tested = pv.backtest(joined(table), tests="traffic_light").sel(level=0.99)
    assert tested.observations.values.tolist() == [[600, 300, 600]] * 2
    assert (tested.traffic_light_missing_days == 0).all()


def test_a_table_with_no_assets_is_of_a_books_total(forecasts, joined):
    book = pd.DataFrame({"desk": ["a", "b", "b"], "asset": ASSETS, "amount": 1e6})
    fund = pv.portfolio_risk(
        forecasts["returns"], book, ["hs250"], [0.99], hierarchy="desk", base_currency="USD"
    )
    total = fund.sel(asset="total", model="hs250", level=0.99)
    table = pd.DataFrame(
        {"date": total.time, "pnl": total.returns, "var99": 2 * total.value_at_risk}
    )
    both = joined(table, "usd", fund)
    assert both.asset.values.tolist() == ["total"]
    assert pv.verdict(both).model == "hs250"
    with pytest.raises(
        pv.InputError, match="its unit is EUR, and that of the other forecasts is U"
    ):
        joined(table, "EUR", fund)


def test_the_hypothetical_pnl_is_the_one_checked_and_a_var_is_needed(one_day, joined):
    table = one_day.rename(columns={"return": "HPL"})
    table = table.assign(APL=table["HPL"].to_numpy()[::-1], RTPL=table["HPL"])
    xr.testing.assert_identical(joined(table), joined(one_day))
    with pytest.raises(pv.InputError, match="no column for the VaR"):
        joined(table.drop(columns=["VaR 99", "ES"]))
