import pandas as pd
import pytest

import panelvar as pv
from tests.support import shared_file


def read(tmp_path, text, **options):
    (tmp_path / "dates.csv").write_text(text, encoding="utf-8")
    return pv.read_announcements(tmp_path / "dates.csv", **options)


@pytest.mark.parametrize(
    ("timing", "cells"),
    [
        ("before", "BMO|Pre-Market|pre|Before Market Open|during|07:30|7am|3:59 PM|08:00:00 ET"),
        ("after", "AMC|post|After Hours|time-after-hours|16:00|4:05 p.m.|5 PM|17.45 Uhr|18h00"),
        ("unknown", "|TBD|n/a|time-not-supplied|00:00:00|--"),
    ],
)
def test_the_usual_words_and_times(timing, cells):
    for cell in cells.split("|"):
        rows = pd.DataFrame({"Symbol": ["A"], "Earnings Date": "2024-05-02", "Time": cell})
        assert pv.read_announcements(rows).timing.item() == timing, cell


def test_a_dialect_a_market_s_own_close_and_a_column_of_any_name(tmp_path):
    text = "Termine\nKürzel;Datum;Uhrzeit\nSAP;22.04.2024;17:00\nSAP;22.07.2024;22:05\n"
    found = read(tmp_path, text, close="17:30")
    assert found.values.tolist() == [
        ["SAP", pd.Timestamp("2024-04-22"), "before"],
        ["SAP", pd.Timestamp("2024-07-22"), "after"],
    ]
    assert read(tmp_path, "ticker,date,slot\nA,2024-05-02,AMC\n").timing.item() == "after"


def test_a_time_within_the_date(tmp_path):
    text = "ticker,date\nA,2024-05-02 16:30:00-04:00\nB,2024-05-02 07:00:00-04:00\n"
    assert read(tmp_path, text).timing.tolist() == ["after", "before"]
    text = "ticker,date\nA,2024-05-02T17:30:00Z\nB,2024-05-02T20:30:00Z\n"
    assert read(tmp_path, text, timezone="America/New_York").timing.tolist() == ["before", "after"]
    with pytest.raises(pv.InputError, match="timezone"):
        read(tmp_path, text)


def test_stacked_snapshots_keep_the_first_sighting(tmp_path):
    text = "as_of,ticker,date\n2024-04-02,A,2024-05-02\n2024-04-01,A,2024-05-02\n"
    assert read(tmp_path, text).known_from.tolist() == [pd.Timestamp("2024-04-01")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,date,timing\nA,2024-05-02,soon\n", "line 2: the timing 'soon'"),
        ("asset,date,timing\nA,,after\nB,2024-05-02,after\n", "line 2: the date is missing"),
        ("asset,date\n,2024-05-02\n", "line 2: the asset is missing"),
        ("asset,timing\nA,after\n", "no column for the dates"),
    ],
)
def test_bad_rows_are_named(tmp_path, text, message):
    with pytest.raises(pv.InputError, match=message):
        read(tmp_path, text)


def test_real_earnings_dates():
    path = shared_file("data/us_earnings.csv")
    expected = pd.read_csv(path, parse_dates=["date"], keep_default_na=False)
    found = pv.read_announcements(path)
    assert {*found.itertuples(index=False)} == {*expected.itertuples(index=False)}
