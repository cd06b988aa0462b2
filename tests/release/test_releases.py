"""A program written against any release keeps working: only additions are allowed."""

import json
from functools import cache

import numpy as np
import pytest

from panelvar._cli import main as command
from panelvar._cli.main import main
from tests.release import surface

RELEASES = {path.stem: json.loads(path.read_text()) for path in surface.KEPT.glob("*.json")}
each_release = pytest.mark.parametrize("release", sorted(RELEASES))
UNSTATED = "keyword KEYWORD_ONLY None"


def losses(then, now, where=""):
    """All that `then` has, and `now` lacks or has changed."""
    if not (isinstance(then, dict) and isinstance(now, dict)):
        is_unpacked = now == surface.UNPACKED and str(then).startswith("keyword")
        return [] if then == now or is_unpacked else [f"{where}: was {then!r}, is {now!r}"]
    return [
        loss
        for key, value in then.items()
        for loss in losses(value, now.get(key, "gone"), f"{where}/{key}")
    ]


@cache
def described(part):
    return json.dumps(getattr(surface, part)())


def test_the_releases_are_kept():
    assert {"0.1.0", "0.2.0"} <= RELEASES.keys()


@each_release
@pytest.mark.parametrize("part", ["signatures", "classes", "flags", "results"])
def test_nothing_released_is_gone_or_changed(release, part):
    then, now = RELEASES[release][part], json.loads(described(part))
    if part == "flags":  # a flag that is demanded no longer breaks no one
        for name, flags in then.items():
            for flag in flags.keys() & now.get(name, {}).keys():
                now[name][flag]["required"] |= flags[flag]["required"]
                if flags[flag]["default"] == [] and now[name][flag]["default"] is None:
                    now[name][flag]["default"] = []  # either way, it was not given
                if flag == "--paths" and now[name][flag]["default"] is None:
                    now[name][flag]["default"] = flags[flag]["default"]
    if part == "signatures":  # "base" is still taken for granted, but for a book that is unclear
        then = then | {"portfolio_risk": then["portfolio_risk"] | {"amounts_in": UNSTATED}}
        for name, key in (("check_limits", "limits"), ("stress_test", "positions")):
            if name in then:  # an archive has its own
                then[name] = then[name] | {key: then[name][key].replace("required", "None")}
        for name in ("forecast", "portfolio_risk"):  # paths are simulated only when asked for
            then[name] = then[name] | {"paths": UNSTATED}
        if "stress_test" in then:  # the same lengths, unless an archive keeps its own stresses
            then["stress_test"] = then["stress_test"] | {"lengths": UNSTATED}
        if "export" in then:  # the first edition that was not withdrawn
            then["export"] = then["export"] | {"edition": UNSTATED}
    assert losses(then, now) == []


@each_release
def test_nothing_added_is_demanded(release):
    then, signatures, flags = RELEASES[release], surface.signatures(), surface.flags()
    demanded = [
        (name, key)
        for name, old in then["signatures"].items()
        for key, parameter in signatures[name].items()
        if key not in old and parameter.endswith("required") and "VAR_" not in parameter
    ]
    demanded += [
        (name, flag)
        for name, old in then["flags"].items()
        for flag, rules in flags[name].items()
        if flag not in old and rules["required"]
    ]
    assert demanded == []


@pytest.mark.parametrize(
    ("release", "case"), [(name, case) for name in RELEASES for case in RELEASES[name]["figures"]]
)
def test_each_model_gives_its_released_figures(release, case):
    # The optimiser's last digits depend on the processor's logarithm.
    tolerance = 1e-6 if case in ("garch", "gjr") else 1e-12
    now = surface.figures(case)
    if case.endswith("+book"):
        # 0.2.0 valued the 30 shares sold of A4 at the first day's own close, for that day's P&L.
        # They have no earlier price, so the sums of `total` and `Short` now lack that one term.
        growth = np.exp(surface.seeded_returns()[4, 0].item())
        for total in (-3, -1):
            now["returns"][total] += -30 * 100 * growth * (growth - 1)
    for name, values in RELEASES[release]["figures"][case].items():
        np.testing.assert_allclose(now[name], values, rtol=tolerance, err_msg=name)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices = (100 * np.exp(surface.seeded_returns()[3:7, :300].cumsum("time"))).T.to_pandas()
    prices[:-2].to_csv("prices.csv")
    prices[-5:].to_csv("week.csv")
    prices.iloc[-5:, :1].to_csv("one_asset.csv")
    (prices * 0 + 100).to_csv("pegged.csv")
    (tmp_path / "book.csv").write_text("asset,amount\nA3,100\nA4,-50\n")
    assert main(["run", "prices.csv", "-o", "risk.nc", "--models", "hs250"]) == 0


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("check prices.csv", 0),
        ("update risk.nc week.csv", 0),
        ("update risk.nc prices.csv", 0),
        ("backtest risk.nc", 0),
        ("export risk.nc", 0),
        ("verify risk.nc", 0),
        ("report risk.nc", 0),
        ("portfolio prices.csv --positions book.csv --models hs250", 0),
        ("check absent.csv", 1),
        ("run absent.csv -o other.nc", 1),
        ("update risk.nc absent.csv", 1),
        ("verify prices.csv", 1),
        ("portfolio week.csv --positions book.csv --models hs250", 1),
        ("", 2),
        ("run prices.csv", 2),
        ("run pegged.csv -o other.nc --models hs250", 3),
        ("update risk.nc one_asset.csv", 3),
        ("portfolio pegged.csv --positions book.csv --models hs250 --leave-out", 3),
    ],
)
def test_exit_codes(files, line, code):
    try:
        given = main(line.split())
    except SystemExit as stop:
        given = stop.code
    assert given == code


@pytest.mark.parametrize(("event", "code"), [(KeyboardInterrupt, 130), (BrokenPipeError, 141)])
def test_exit_codes_of_signals(event, code, monkeypatch, capfd):
    def stopped(arguments):
        raise event

    monkeypatch.setattr("panelvar._cli.archive.verify", stopped)
    monkeypatch.setattr(command.os, "dup2", lambda *descriptors: None)
    assert main(["verify", "risk.nc"]) == code
