from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar._cli.main import main

DATASETS = Path(__file__).resolve().parents[2] / "datasets"
MESSY = str(DATASETS / "messy_prices.csv")


def check(capsys, *words):
    code = main(["check", *map(str, words)])
    return code, *capsys.readouterr()


def test_what_was_read_and_the_findings_worst_first(capsys):
    code, out, _ = check(capsys, MESSY, "--top", 3)
    lines = out.splitlines()
    assert code == 0
    assert "8 assets, 1,500 dates from 2019-01-02" in lines[0]
    assert lines[1] == "found 1 spike, 1 likely split, 1 unusable value, 1 stale stretch"
    assert [line.split()[:3] for line in lines[4:7]] == [
        ["FIRS", "2022-03-15", "spike"],
        ["CEDR", "2021-06-14", "split"],
        ["BRCH", "2023-02-07", "not_positive"],
    ]
    assert lines[-1].startswith("and 1 more")


def test_findings_edited_in_a_spreadsheet_mask_days(capsys, tmp_path):
    path = tmp_path / "findings.csv"
    check(capsys, MESSY, "-o", path)
    kept = pd.read_csv(path, parse_dates=["date", "end"])[:3]
    kept.to_csv(
        path,
        sep=";",
        decimal=",",
        date_format="%d.%m.%Y",
        index=False,
        encoding="cp1252",
        errors="replace",
    )
    _, out, _ = check(capsys, MESSY, "--mask", path, "--events", DATASETS / "events.csv")
    assert "splits 1, dividends 0, masked findings 2" in out
    assert "found 1 stale stretch\n" in out


def test_an_ambiguous_mask_is_settled_by_the_option(capsys, tmp_path):
    path = tmp_path / "mask.csv"
    path.write_text("asset,date\nBRCH,07/02/2023\n")
    assert "--date-order" in check(capsys, MESSY, "--mask", path)[2]
    assert "unusable" not in check(capsys, MESSY, "--mask", path, "--date-order", "dmy")[1]


def test_returns(capsys, tmp_path):
    returns = pv.log_returns(pv.read_prices(MESSY).sel(asset=["CEDR", "FIRS"]))
    path, findings = tmp_path / "returns.csv", tmp_path / "findings.csv"
    (100 * np.expm1(returns)).to_pandas().T.to_csv(path)
    words = [path, "--returns", "simple", "--percent"]
    assert "found 1 spike, 1 likely split\n" in check(capsys, *words, "-o", findings)[1]
    assert "found nothing" in check(capsys, *words, "--mask", findings)[1]


def test_a_formula_stays_text(capsys, tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("Date,=1+1\n2024-01-30,0\n2024-01-31,1\n")
    _, out, err = check(capsys, path, "-o", "-")
    assert out.splitlines()[1].startswith("'=1+1,2024-01-30,")
    assert err.startswith("read ")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["absent.csv"], "no file"),
        ([MESSY, "--percent"], "--returns"),
        ([MESSY, "--decimal", "."], "line 4"),
        ([MESSY, "--top", "-1"], "--top"),
    ],
)
def test_a_mistake_is_one_message(words, cause, capsys):
    code, out, err = check(capsys, *words)
    assert (code, out, len(err.splitlines())) == (1, "", 1)
    assert cause in err


def test_returns_take_no_splits(capsys, tmp_path):
    path = tmp_path / "returns.csv"
    path.write_text("Date,CEDR\n2021-06-11,0.01\n2021-06-14,-0.69\n")
    code, _, err = check(capsys, path, "--returns", "log", "--events", DATASETS / "events.csv")
    assert code == 1
    assert "--events adjusts prices" in err


def test_the_prices_are_never_overwritten(capsys, tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("Date,A\n2024-01-30,1\n")
    assert "among the inputs" in check(capsys, path, "-o", path)[2]
    assert path.read_text() == "Date,A\n2024-01-30,1\n"
