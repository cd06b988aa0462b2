"""`panelvar backtest` and `read_forecasts`."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from panelvar._cli.main import main
from tests.backtest.forecasts import normal_risk

NAMES = ["NA", "0005", "=Nestlé"]


@pytest.fixture(scope="module")
def risk():
    scales = {"low": 0.7, "right": 1}
    return normal_risk(3, 520, scales, ragged=True).assign_coords(asset=NAMES)


@pytest.fixture(scope="module")
def archive(risk, tmp_path_factory):
    path = tmp_path_factory.mktemp("archive") / "risk.nc"
    pv.save(risk, path)
    return path


@pytest.fixture
def command(capsys):
    def run(*words, code=0):
        assert main(["backtest", *map(str, words)]) == code
        out, err = capsys.readouterr()
        return err if code else out

    return run


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "desk.csv").write_text(text, encoding="utf-8")
        return tmp_path / "desk.csv"

    return write


def test_tables_and_conclusion(command, archive, risk, tmp_path):
    out = command(archive, "-o", tmp_path / "assets.csv")
    verdict = pv.backtest(risk)
    row = pv.summarize(verdict).sel(model="low", level=0.99)
    line = next(line for line in out.splitlines() if line.split()[:2] == ["99%", "low"])
    days, lacking = f"{row.observations.item():,}", str(row.days_without_forecast.item())
    assert line.split()[2:7] == ["3", days, lacking, "0", f"{row.hit_rate.item():.2%}"]
    assert "berkowitz_tail" in out
    assert out.split("\n\n")[-1].startswith("Conclusion: At 99%, trust right")
    table = pd.read_csv(tmp_path / "assets.csv", keep_default_na=False, dtype={"asset": str})
    assert list(table.asset[:3]) == ["NA", "0005", "'=Nestlé"]
    np.testing.assert_allclose(
        table.kupiec_exact_pvalue, verdict.kupiec_exact_pvalue.values.ravel()
    )


def test_one_asset_shows_the_exact_pvalue(command, written):
    dates = pd.bdate_range("2020-01-01", periods=250).strftime("%Y-%m-%d")
    rows = "".join(f"{date},{(-1) ** day},3\n" for day, date in enumerate(dates))
    out = command(written("Date,P&L,VaR\n" + rows), "--unit", "USD", "--level", 0.99)
    assert ["99%", "kupiec", "0.095"] in [line.split() for line in out.splitlines()]
    assert "too few hits" in out


@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("assets", "kupiec_pvalue"),
        ("summary", "pit_deviation"),
        ("comparison", "confidence_set_pvalue"),
        ("days", "breach_share"),
        ("breaches", "excess"),
    ],
)
def test_csv_and_json_agree(command, archive, table, column):
    words = archive, "--tests", "kupiec", "--table", table, "--levels", "0.990", "-o", "-"
    frame = pd.read_csv(io.StringIO(command(*words)))
    document = json.loads(command(*words, "--format", "json"), parse_constant=pytest.fail)
    assert document["conclusion"].startswith("At 99%")
    assert set(frame.unit) == {document["unit"]} == {"log return"}
    assert frame[column].notna().any()
    np.testing.assert_allclose(pd.DataFrame(document["rows"])[column], frame[column], rtol=1e-9)


@pytest.mark.parametrize(("by", "label"), [("year", "2002"), ("sector", "mines")])
def test_groups(command, archive, by, label, tmp_path):
    out = command(archive, "--by", by, "--tests", "kupiec", "-o", tmp_path / "out.json")
    assert ["99%", label, "right"] in [line.split()[:3] for line in out.splitlines()]
    assert "Conclusion: At 99%, trust right" in out
    rows = json.loads((tmp_path / "out.json").read_text())["rows"]
    assert label in {str(row[by]) for row in rows}


def test_hindsight_is_said(command, risk, tmp_path):
    pv.save(risk.assign_attrs(look_ahead="These look ahead."), tmp_path / "past.nc")
    out = command(tmp_path / "past.nc", "--tests", "kupiec", "-o", tmp_path / "out.csv")
    assert out.startswith("These look ahead.")
    assert set(pd.read_csv(tmp_path / "out.csv").look_ahead) == {"These look ahead."}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--models", "garch"], "no model garch; it has low, right"),
        (["--benchmark", "garch"], "one of low, right"),
        (["--level", "0.99"], "--levels"),
        (["--by", "country"], "sector, year"),
        (["--start", "soon"], "such as 2008"),
        (["-o", "out.txt"], ".csv or .json"),
        (["-o", "no/such/folder/out.csv"], "folder that exists"),
    ],
)
def test_mistakes(command, archive, words, message):
    assert message in command(archive, *words, code=1)


def test_the_source_is_never_overwritten(command, written):
    path = written("date,pnl,var99\n2024-01-02,1,2\n")
    assert "would change" in command(path, "--unit", "EUR", "-o", path, code=1)
    assert "--unit log" in command(path, code=1)


def test_a_long_table_comes_back(risk, tmp_path):
    risk = risk.drop_vars("sector").isel(time=slice(150, 250))
    names = {"time": "Date", "value_at_risk": "VaR", "expected_shortfall": "ES"}
    table = risk.to_dataframe().reset_index().rename(columns=names).sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "long.csv", index=False, sep=";", decimal=",")
    read = pv.read_forecasts(tmp_path / "long.csv", unit="log")
    xr.testing.assert_allclose(read.sel(model=risk.model, asset=NAMES), risk, rtol=1e-12)


def test_levels_and_models_in_the_header(written):
    path = written(
        "Desk,Date,Clean PnL,VaR hs 99%,VaR hs 97.5%,ES hs 97.5%,var_mc_99,10d VaR 99\n"
        "FX,2024-01-02,-5,4,3,4.5,6,12\nFX,2024-01-03,1,,3,4.5,7,12\n"
    )
    risk = pv.read_forecasts(path, unit="CHF").sel(asset="FX")
    expected = [[[3, 3], [4, np.nan]], [[np.nan, np.nan], [6, 7]]]
    np.testing.assert_array_equal(risk.value_at_risk.sel(model=["hs", "mc"]), expected)
    assert risk.expected_shortfall.count() == 2
    assert (risk.returns.units, list(risk.returns)) == ("CHF", [-5, 1])


@pytest.mark.parametrize(
    ("heading", "variable", "level", "model"),
    [
        ("Value at Risk (EUR)", "value_at_risk", 0.95, None),
        ("VaR975", "value_at_risk", 0.975, None),
        ("99% 1-day VaR", "value_at_risk", 0.99, None),
        ("var_0.995", "value_at_risk", 0.995, None),
        ("hs250_var_97_5", "value_at_risk", 0.975, "hs250"),
        ("CVaR 95", "expected_shortfall", 0.95, None),
    ],
)
def test_headings(heading, variable, level, model, tmp_path):
    columns = {
        "date": ["2024-01-02"],
        "pnl": 1,
        "variance": 5,
        "VaR limit": 6,
        "shares": 7,
        heading: 3,
    }
    if variable == "expected_shortfall":
        columns["VaR 95"] = 2
    pd.DataFrame(columns).to_csv(tmp_path / "desk.csv", index=False)
    stated = {"level": level} if "EUR" in heading else {}
    risk = pv.read_forecasts(tmp_path / "desk.csv", unit="EUR", **stated)
    assert (risk[variable].item(), risk.level.item()) == (3, level)
    assert model is None or risk.model.item() == model


def test_signs_and_per_cent(written):
    path = written("date,loss,var\n2024-01-02,2.5%,-2%\n2024-01-03,-1%,-2.1%\n")
    with pytest.raises(pv.InputError, match=r"wrong sign.*--negative-var"):
        pv.read_forecasts(path, unit="percent", level=0.99)
    risk = pv.read_forecasts(path, unit="percent", level=0.99, negative_var=True).squeeze()
    assert (list(risk.returns), list(risk.value_at_risk)) == ([-2.5, 1], [2, 2.1])


def test_an_es_goes_with_the_var_of_its_level(written):
    risk = pv.read_forecasts(written("date,pnl,Firm VaR 99,ES\n2024-01-02,1,2,3\n"), unit="EUR")
    assert risk.expected_shortfall.sel(model="firm", level=0.99).item() == 3
    with pytest.warns(pv.DataWarning, match="ES 97.5 is not tested"):
        pv.read_forecasts(written("date,pnl,VaR 99,ES 97.5\n2024-01-02,1,2,3\n"), unit="EUR")


def test_mixed_units_are_pointed_out(written):
    rows = "".join(f"2024-01-{day:02},{0.01 * (-1) ** day},2.5\n" for day in range(1, 29))
    with pytest.warns(pv.DataWarning, match="250 times the typical move"):
        pv.read_forecasts(written("date,return,var99\n" + rows), unit="simple")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,pnl,var\n2024-01-02,1,2\n", {}, "--level 0.99"),
        ("date,pnl,var\n2024-01-02,1,2\n", {"level": 99}, "write 0.99"),
        ("date,pnl,var95\n2024-01-02,1,2\n", {"level": 0.99}, "the level 0.95, not 0.99"),
        ("date,pnl,var99\n2024-01-02,1,2\n", {"negative_var": True}, "wrong sign"),
        ("date,pnl,var99\n2024-01-02,1,2\n2024-01-02,3,2\n", {}, "line 2: there is another"),
        ("date,pnl,var99\n2024-01-02,1,2\n,3,2\n2024-01-04,1,2\n", {}, "line 3: the date is"),
        ("date,pnl,var99\n2024-01-02,1,two\n", {}, "not a number"),
        ("date,pnl,var99\n2024-01-02,1%,2%\n", {}, "in per cent, not in EUR"),
        ("date,close,var99\n2024-01-02,1,2\n", {}, "no column for the return"),
        ("date,pnl,risk\n2024-01-02,1,2\n", {}, "no column for the VaR"),
        ("date,gross pnl,net pnl,var99\n2024-01-02,1,1,2\n", {}, "--return-column"),
        ("date,pnl,var99\n", {}, "no rows"),
    ],
)
def test_bad_tables(written, text, options, message):
    with pytest.raises(pv.InputError, match=message):
        pv.read_forecasts(written(text), unit="EUR", **options)


@pytest.mark.parametrize(
    ("scales", "standings"),
    [({"a": 0.6, "b": 1}, ["ruled out", "best"]), ({"a": 1, "b": 1}, ["may be best"] * 2)],
)
def test_a_model_is_called_best_only_if_it_is_alone(tmp_path, capsys, scales, standings):
    pv.save(normal_risk(3, 600, scales, [0.99]), tmp_path / "risk.nc")
    assert main(["backtest", str(tmp_path / "risk.nc"), "--tests", "kupiec"]) == 0
    ranking = capsys.readouterr().out.split("The models against a")[1].splitlines()[2:4]
    assert [line.split("  ")[-1].strip() for line in ranking] == standings


def test_a_benchmark_with_no_forecast_gives_way_to_the_first_model_with_one(tmp_path, capsys):
    pv.save(normal_risk(3, 300, {"a": 1, "idle": np.nan, "b": 2}), tmp_path / "risk.nc")
    words = ["backtest", str(tmp_path / "risk.nc"), "--tests", "kupiec", "--benchmark"]
    for asked, used in (("idle", "a"), ("b", "b")):
        assert main([*words, asked]) == 0
        text = capsys.readouterr().out
        assert "Left out of the ranking, having no forecast: idle." in text
        assert f"The models against {used}," in text


def test_a_breach_keeps_its_date_beside_one_of_the_metadata(risk, tmp_path, capsys):
    pv.save(risk.assign_coords(date=("asset", ["1990-01-02"] * 3)), tmp_path / "risk.nc")
    words = "--tests kupiec --table breaches --format json"
    assert main(["backtest", str(tmp_path / "risk.nc"), *words.split()]) == 0
    first = json.loads(capsys.readouterr().out)["rows"][0]
    assert first["date"] == f"{pv.breaches(risk)['time'][0]:%Y-%m-%d}"
    assert first["asset_date"] == "1990-01-02"
