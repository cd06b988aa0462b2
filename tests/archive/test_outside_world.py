"""Archives meet pipes, other processors, and other programs."""

import io
import sys

import numpy as np
import pytest

import panelvar as pv
from tests.archive.internals import main
from tests.archive.support import archived, snapshot, some_prices, stored
from tests.release import archives

TICKERS = ["トヨタ", "Nestlé"]


def as_on_windows(monkeypatch, *, is_terminal=False):
    """Put in place of stdout and stderr a stream in cp1252, and give what it receives."""
    received = io.BytesIO()
    received.isatty = lambda: is_terminal
    stream = io.TextIOWrapper(received, "cp1252", newline="\r\n", write_through=True)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, stream)
    return received


@pytest.fixture(scope="module")
def japanese(tmp_path_factory):
    prices = some_prices(2, 70).assign_coords(asset=TICKERS)
    return archived(tmp_path_factory.mktemp("pipes") / "トヨタ.nc", prices)


@pytest.mark.parametrize("by_command", [True, False])
def test_a_pipe_gets_the_bytes_of_the_file(japanese, by_command, tmp_path, monkeypatch):
    pv.export(japanese, tmp_path / "file.csv")
    received = as_on_windows(monkeypatch)
    main(["export", str(japanese), "-o", "-"]) if by_command else pv.export(japanese, "-")
    assert received.getvalue() == (tmp_path / "file.csv").read_bytes()
    assert all(name.encode() in received.getvalue() for name in TICKERS)


@pytest.mark.parametrize("ending", ["", ".lost"], ids=["stdout", "stderr"])
def test_a_log_is_in_utf8_and_a_terminal_spells_out_what_it_lacks(japanese, ending, monkeypatch):
    for is_terminal, expected in [(False, "トヨタ".encode()), (True, rb"\u30c8\u30e8\u30bf")]:
        received = as_on_windows(monkeypatch, is_terminal=is_terminal)
        main(["verify", f"{japanese}{ending}"])
        assert expected in received.getvalue()


@pytest.mark.parametrize("name", ["forecast", "book"])
def test_an_update_on_another_processor_restates_nothing(name, tmp_path, monkeypatch):
    def nights(path):
        repeated = archives.add_night(path, 40, restate=True)
        assert snapshot(path) == before[path], repeated
        rates = {"exchange_rates": archives.RATES[:41]} if name == "book" else {}
        return pv.update(path, archives.QUOTED[:41], restate=True, **rates)

    here, there = tmp_path / name, tmp_path / f"{name}-there"
    for path in (here, there):
        events = archives.EVENTS[:1] if name == "forecast" else None
        pv.save(archives.full_run(name, 40), path, events=events)
    before, published = {path: snapshot(path) for path in (here, there)}, pv.export(there)
    expected = nights(here)
    for function in (np.log, np.log1p, np.exp, np.expm1):
        monkeypatch.setattr(np, function.__name__, lambda x, f=function: f(x) * (1 + 2**-52))
    found = nights(there)
    monkeypatch.undo()
    assert found.restatements.empty
    assert str(found).replace("-there", "") == str(expected)
    assert (stored(there)["returns"][:, -1] != stored(here)["returns"][:, -1]).any()
    assert pv.export(there, published=archives.DATES[39]).equals(published)
