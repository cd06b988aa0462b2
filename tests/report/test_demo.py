import os
import shlex
import subprocess
import sys

import psutil
import pytest

import panelvar as pv
from panelvar._cli import compiling, demo, demo_files
from tests.archive.internals import main
from tests.report.pages import Page


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compiling, "_JOBS", ())


@pytest.fixture
def inputs_only(monkeypatch):
    monkeypatch.setattr(demo, "main", lambda words: 0)
    monkeypatch.setattr(demo_files, "DAYS", 300)


@pytest.mark.usefixtures("no_pictures")
def test_every_suggestion_works_as_printed(tmp_path, capsys):
    assert main(["demo", "-o", "my demo's"]) == 0
    told, suggested = capsys.readouterr().out.split("Then try:")
    assert "These data are simulated" in told
    for shown in ("Conclusion", "total", "Hedges", "Financials", "New dates: 2007-09-03"):
        assert shown in told
    page = Page(tmp_path / "my demo's/report.html")
    assert "simulated" in "".join(page.root.find(".//h1").itertext())
    rows = page.rows("assets")
    assert "split" in page.rows("faults")[demo_files.SPLIT]["Finding"]
    assert "stale" in rows[demo_files.STALE]["Notes"]
    assert "ended" in rows[demo_files.DELISTED]["Notes"]

    lines = [line for line in suggested.splitlines() if line.startswith("  ")]
    commands = [words for line in lines if (words := shlex.split(line, comments=True))]
    assert len(commands) == 4
    for words in commands:
        assert words[0] in ("panelvar", sys.executable)
        assert main(words[words.index("panelvar") + 1 :]) == 0, words
    assert str(pv.open_archive("my demo's/risk.nc").time.values[-1]).startswith("2007-08-31")


@pytest.mark.usefixtures("inputs_only")
def test_a_second_run_replaces_only_its_own_files(tmp_path):
    assert main(["demo"]) == 0
    (tmp_path / "panelvar-demo/notes.txt").write_text("mine")
    assert main(["demo"]) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["panelvar-demo"]
    assert (tmp_path / "panelvar-demo/notes.txt").read_text() == "mine"


@pytest.mark.usefixtures("inputs_only")
@pytest.mark.parametrize("ran_before", [False, True])
def test_a_file_of_the_users_is_never_replaced(ran_before, tmp_path, capsys):
    book = tmp_path / "panelvar-demo/book.csv"
    book.parent.mkdir()
    if ran_before:
        main(["demo"])
    book.write_text("mine")
    assert main(["demo", "-o", "panelvar-demo"]) == 1
    assert "book.csv was not written by the demo, or has changed" in capsys.readouterr().err
    assert main(["demo"]) == 0
    assert "panelvar-demo-2" in capsys.readouterr().out
    assert book.read_text() == "mine"


@pytest.mark.usefixtures("inputs_only")
def test_a_file_in_place_of_the_folder_is_left(tmp_path):
    (tmp_path / "panelvar-demo").write_text("mine")
    assert main(["demo"]) == 0
    assert (tmp_path / "panelvar-demo").read_text() == "mine"
    assert (tmp_path / "panelvar-demo-2/prices.csv").exists()


def test_a_failed_step_stops_it_and_does_not_block_the_next_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(demo, "main", lambda words: 130)
    assert [main(["demo"]), main(["demo"])] == [130, 130]
    assert "Then try" not in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["panelvar-demo"]


@pytest.mark.parametrize("cores", [1, 3])
def test_spare_cores_compile_and_no_helper_outlives_the_demo(cores, monkeypatch):
    helpers, start = [], subprocess.Popen

    def noting(*arguments, **options):
        helpers.append(start(*arguments, **options))
        return helpers[-1]

    monkeypatch.setattr(compiling, "_JOBS", (("pooled", "book"), ("jumping",), ("book",)))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    monkeypatch.setattr(subprocess, "Popen", noting)
    with compiling.compiling_on_spare_cores():
        assert len(helpers) == cores - 1
        if helpers:
            psutil.Process(helpers[1].pid).suspend()
            assert helpers[0].wait() == 0
    assert None not in [helper.poll() for helper in helpers]
