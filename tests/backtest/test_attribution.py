"""The P&L attribution test, against SciPy and at the edges of its zones."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import panelvar as pv
from panelvar._cli.main import main


def attribution(hypothetical, theoretical, **options):
    variables = {"returns": hypothetical, "risk_theoretical_returns": theoretical}
    risk = xr.Dataset({name: ("time", own) for name, own in variables.items()}, {"level": 0.99})
    return pv.backtest(risk.assign(value_at_risk=1.0), tests="pnl_attribution", **options)


@pytest.mark.parametrize("decimals", [0, 1, 9])
def test_the_figures_are_those_of_scipy_on_the_last_250_days_with_both(decimals):
    noise = np.random.default_rng(decimals).standard_t(4, (2, 400))
    hypothetical, theoretical = noise[0].round(decimals), (noise[0] + noise[1] / 2).round(decimals)
    hypothetical[[300, 399]], theoretical[350] = np.nan, np.nan
    days = np.flatnonzero(~np.isnan(hypothetical + theoretical))[-250:]
    found, pair = attribution(hypothetical, theoretical), (hypothetical[days], theoretical[days])
    assert found.pnl_attribution_spearman == pytest.approx(stats.spearmanr(*pair)[0], rel=1e-12)
    assert found.pnl_attribution_ks == pytest.approx(stats.ks_2samp(*pair)[0], rel=1e-12)


@pytest.mark.parametrize(
    ("days", "zone"), [(22, "green"), (23, "amber"), (30, "amber"), (31, "red")]
)
def test_the_zones_of_the_distance(days, zone):
    found = attribution(np.arange(250.0), np.arange(250.0) + days)
    assert (found.pnl_attribution_ks, found.pnl_attribution_zone) == (days / 250, zone)


@pytest.mark.parametrize(
    ("reversed_days", "zone"), [(116, "green"), (117, "amber"), (132, "amber"), (133, "red")]
)
def test_the_zones_of_the_correlation(reversed_days, zone):
    """Reversing k of n ranks gives a correlation of 1 − 2k(k² − 1) / (n(n² − 1))."""
    theoretical = np.concatenate([np.arange(reversed_days)[::-1], np.arange(reversed_days, 250)])
    assert attribution(np.arange(250.0), theoretical).pnl_attribution_zone == zone


def test_what_cannot_be_tested_has_a_reason_and_no_zone():
    for pair, status in ((np.arange(249.0), "too_few_days"), (np.zeros(250), "constant")):
        found = attribution(pair, pair)
        assert (found.pnl_attribution_status, found.pnl_attribution_zone) == (status, "")
    lacking = xr.Dataset({"returns": ("time", [1.0]), "value_at_risk": 1.0}, {"level": 0.99})
    with pytest.raises(pv.InputError, match="needs risk_theoretical_returns"):
        pv.backtest(lacking, tests="pnl_attribution")


@pytest.mark.parametrize(
    "columns",
    [
        {"hypothetical": "HPL", "theoretical": "RTPL"},
        {
            "hypothetical": "Hypothetical P&L",
            "theoretical": "Risk-theoretical P&L",
            "var": "VaR 99",
        },
        {"actual": "P&L", "hypothetical": "clean_pnl", "theoretical": "rt_pnl", "var": "VaR 99"},
    ],
)
def test_the_command_tests_a_file_with_both_kinds(columns, tmp_path, capsys):
    noise = np.random.default_rng(0).standard_normal((3, 520))
    table = pd.DataFrame(
        {
            "date": np.tile(pd.bdate_range("2023-01-02", periods=260), 2),
            "desk": np.repeat(["rates", "credit"], 260),
            "actual": noise[2],
            "hypothetical": noise[0],
            "theoretical": noise[0] + np.repeat([0.1, 2], 260) * noise[1],
            "var": 2.3,
        }
    )
    table[["date", "desk", *columns]].rename(columns=columns).to_csv(
        tmp_path / "d.csv", index=False
    )
    words = ["backtest", str(tmp_path / "d.csv"), "--unit", "EUR"]
    assert main(words) == 0
    out = capsys.readouterr().out
    rows = [line.split() for line in out.split("P&L attribution")[1].splitlines()[2:4]]
    assert [(row[0], row[-1]) for row in rows] == [("credit", "red"), ("rates", "green")]
    assert ("Conclusion" in out) == ("There is no VaR" not in out) == ("var" in columns)
    assert main([*words, "-o", "-"]) == 0
    written = pd.read_csv(io.StringIO(capsys.readouterr().out)).set_index("asset")
    expected = stats.spearmanr(table["hypothetical"][-250:], table["theoretical"][-250:])[0]
    assert written.loc["credit", "pnl_attribution_spearman"] == pytest.approx(expected)
    assert main([*words, "--by", "year"]) == 0
    assert ["rates", "2023"] in [line.split()[:2] for line in capsys.readouterr().out.splitlines()]


def test_an_actual_pnl_is_not_taken_for_the_hypothetical_one(tmp_path):
    (tmp_path / "desk.csv").write_text("date,pnl,RTPL,var99\n2024-01-02,1,1,2\n")
    with pytest.warns(pv.DataWarning, match="'RTPL' is not tested"):
        assert "risk_theoretical_returns" not in pv.read_forecasts(
            tmp_path / "desk.csv", unit="EUR"
        )
