import re

import numpy as np
import pytest

import panelvar as pv
from panelvar._cli.main import main
from tests.support import panel, random_returns


def book(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "book.csv"
    path.write_text(text, encoding=encoding)
    return str(path)


@pytest.fixture
def prices(tmp_path):
    table = np.exp(panel(random_returns(3, 600), names=["NA", "0005", "Nestlé"]).cumsum("time"))
    table.to_pandas().T.to_csv(tmp_path / "prices.csv")
    return str(tmp_path / "prices.csv")


def test_a_spreadsheets_book_is_read_with_its_lots_added_up(tmp_path):
    text = "Bestand\n\nTicker;Amount;Sector\nNA;1.000,50;Banks\n0005;-2.000,00;\nNA;99,50;Banks\n"
    positions = pv.read_positions(book(tmp_path, text, "cp1252"))
    assert positions.to_series().to_dict() == {
        ("portfolio", "NA"): 1100,
        ("portfolio", "0005"): -2000,
    }
    assert positions.sector.values.tolist() == ["Banks", ""]


def test_each_dates_rows_are_that_portfolios_whole_book_from_then_on(tmp_path):
    rows = ["2024-01-05,a,Y,3", "2024-01-02,a,X,1", "2024-01-02,b,X,2"]
    positions = pv.read_positions(book(tmp_path, "\n".join(["date,book,asset,amount", *rows])))
    amounts = positions.sel(asset=["X", "Y"], portfolio=["a", "b"]).values.tolist()
    assert amounts == [[[1, 0], [2, 0]], [[0, 3], [2, 0]]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,amount\nA,1\nB,\nC,2\n", "line 3: the amount is missing"),
        ("asset,amount\nA,1\n,5\nC,2\n", "line 3: the asset is missing"),
        ("asset,amount\nA,1\nB,lots\nC,2\n", "line 3"),
        ("asset,shares\nA,1\n", "amounts of money"),
        ("asset,amount\nA,60%\nB,40%\n", "in per cent"),
        ("asset,amount,currency\nA,1,EUR\nA,2,USD\n", "A more than one currency"),
    ],
)
def test_a_faulty_book_is_refused_with_its_place(tmp_path, text, message):
    with pytest.raises(pv.InputError, match=message):
        pv.read_positions(book(tmp_path, text))


def test_the_command_prints_and_saves_what_the_library_gives(tmp_path, prices, capsys):
    path = book(tmp_path, "asset,amount,sector\nNA,1e6,Banks\n0005,-4e5,Banks\nNestlé,3e5,Food\n")
    output = str(tmp_path / "book.nc")
    flags = ["-o", output, "--horizon", "10", "--verbose"]
    assert main(["portfolio", prices, "--positions", path, *flags]) == 0
    returns = pv.log_returns(pv.read_prices(prices))
    risk = pv.portfolio_risk(
        returns, pv.read_positions(path), ["hs250", "adaptive", "pooled"], horizon=10
    )
    printed = capsys.readouterr().out
    for text in ("next 10 days", "the direct", "gross 1,700,000,", "Nestlé", "Food", "worst 250"):
        assert text in printed
    assert f"{risk.next_value_at_risk[1, 1].item():,.0f}" in printed
    with pv.open_archive(output) as archive:
        assert archive.compute().identical(risk)
    assert main(["backtest", output]) == 0


def test_an_unknown_position_stops_the_command_unless_left_out(tmp_path, prices, capsys):
    words = ["portfolio", prices, "--positions", book(tmp_path, "asset,amount\nNA,3\nXYZ,1\n")]
    assert main(words) == 1
    assert "no prices for XYZ" in capsys.readouterr().err
    assert main([*words, "--leave-out"]) == 0
    printed = capsys.readouterr().out
    assert "25.0%" in printed
    assert re.search("Left out by .*: XYZ", printed)
    assert main([*words, "--leave-out", "--proxy"]) == 0
    assert "Left out" not in capsys.readouterr().out


def test_a_mixed_book_must_say_what_its_amounts_are_in(tmp_path, prices, capsys):
    rates = tmp_path / "rates.csv"
    np.exp(random_returns(1, 600)[0].cumsum()).to_series().rename("CHF").to_csv(rates)
    path = book(tmp_path, "asset,amount,currency\nNA,3,EUR\nNestlé,1,CHF\n")
    words = ["portfolio", prices, "--positions", path, "--base-currency", "EUR"]
    words += ["--exchange-rates", str(rates), "--rates-quote", "base_per_unit"]
    assert main(words) == 1
    assert "--amounts-in" in capsys.readouterr().err
    assert main([*words, "--amounts-in", "local"]) == 0
    assert "in EUR" in capsys.readouterr().out


def test_positions_without_a_sector_have_a_row_with_a_name(tmp_path, prices, capsys):
    positions = book(tmp_path, "asset,amount,sector\n0005,100,Banks\nNestlé,50,\n")
    assert main(["portfolio", prices, "--positions", positions, "--models", "hs250", "-v"]) == 0
    assert "\n(none)  " in capsys.readouterr().out


def test_limits_may_have_remarks_and_end_with_the_total(tmp_path, prices, capsys):
    limits = tmp_path / "limits.csv"
    limits.write_text("node,measure,level,limit,Remarks\nx,VaR,0.99,500,new\ntotal,VaR,0.99,900,\n")
    positions = book(tmp_path, "asset,amount,strategy\n0005,100,x\n")
    flags = ["--hierarchy", "strategy", "--models", "hs250", "--limits", str(limits)]
    assert main(["portfolio", prices, "--positions", positions, *flags]) == 0
    assert "Limits: 2 within" in capsys.readouterr().out
