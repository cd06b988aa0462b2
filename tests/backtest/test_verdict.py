import json
from dataclasses import asdict

import numpy as np
import pytest

import panelvar as pv
from panelvar._cli.main import main
from tests.backtest.forecasts import normal_risk


@pytest.mark.parametrize(
    ("scales", "days", "decision", "model", "calibration", "words"),
    [
        ({"low": 0.7, "ok": 1}, 900, "trust", "ok", "sound", "trust ok: its pinball score is"),
        ({"ok": 1}, 900, "trust", "ok", "sound", "ok is exceeded on"),
        ({"a": 0.6, "b": 0.75}, 900, "doubt", "b", "too_many_hits", "b is the best of these"),
        ({"a": 1, "b": 1}, 900, "tie", "a", "sound", "cannot tell it from b"),
        ({"high": 1.4}, 900, "doubt", "high", "too_few_hits", "high is too cautious"),
        ({"ok": 1}, 120, "doubt", "ok", "unconfirmed", "too wide to confirm"),
        ({"ok": 1}, 60, "undecided", None, "too_few_days", "too few days to be judged"),
        ({"a": 1, "b": 2}, 20, "undecided", None, "too_few_days", "too few to choose"),
        ({"a": np.nan, "b": np.nan}, 50, "undecided", None, "no_forecasts", "nothing to judge"),
    ],
)
def test_decisions(scales, days, decision, model, calibration, words):
    found = pv.verdict(normal_risk(6, days, scales, [0.99]).assign_attrs(look_ahead="It peeks."))
    assert (found.decision, found.model, found.level) == (decision, model, 0.99)
    assert found.calibration[list(scales)[-1]] == calibration
    assert len(found.contenders) == {"tie": 2, "undecided": 0}.get(decision, 1)
    assert words in found.reason
    assert found.caveats == {"look_ahead": "It peeks."}
    assert str(found) == f"{found.reason} It peeks."


def test_a_ranking_on_few_of_the_days_says_so():
    risk = normal_risk(2, 500, {"a": 1, "b": 2}, [0.99])
    risk["value_at_risk"][1, ..., :400] = np.nan
    assert "on the 200 of 1,000 asset-days" in pv.verdict(risk).caveats["few_common_days"]


def test_clustered_hits_are_not_trusted():
    risk = normal_risk(6, 1000, {"right": 1}, [0.99]).assign(value_at_risk=1.0)
    risk["returns"][:, 500:510] = -2
    found = pv.verdict(risk)
    assert (found.decision, found.calibration) == ("doubt", {"right": "uneven"})
    assert "fails the test of conditional coverage on 100% of assets" in found.reason


@pytest.mark.parametrize(("clustered", "calibration"), [(2, "sound"), (3, "uneven")])
def test_a_model_is_uneven_once_it_fails_on_over_a_tenth_of_the_assets(clustered, calibration):
    risk = normal_risk(20, 1000, {"right": 1}, [0.99]).assign(value_at_risk=1.0)
    risk["returns"][:] = 0
    for asset in range(20):
        hits = np.arange(10) * (1 if asset < clustered else 100)
        risk["returns"][asset, 5 * asset + hits] = -2
    assert pv.verdict(risk).calibration == {"right": calibration}


def test_the_command_and_any_chunking_give_the_same(tmp_path, capsys):
    risk = normal_risk(days=900)
    found = pv.verdict(risk)
    assert pv.verdict(risk.chunk(asset=4)) == found
    pv.save(risk, tmp_path / "risk.nc")
    words = ["--tests", "kupiec,conditional_coverage", "-o", str(tmp_path / "out.json")]
    assert main(["backtest", str(tmp_path / "risk.nc"), *words]) == 0
    assert str(found) in " ".join(capsys.readouterr().out.split())
    written = json.loads((tmp_path / "out.json").read_text())["verdict"]
    assert written == json.loads(json.dumps(asdict(found)))


def test_a_level_a_score_and_a_period_can_be_chosen():
    risk = normal_risk(days=900)
    found = pv.verdict(risk, level=0.975, score="fz0", start="2002")
    assert found == pv.verdict(risk.sel(level=0.975, time=slice("2002", None)), score="fz0")
    assert found.reason.startswith("At 97.5%, trust right: its FZ0")


def test_what_has_no_single_verdict_is_refused():
    risk = normal_risk(2, 50)
    with pytest.raises(pv.InputError, match=r"no level 99; there are 0\.975, 0\.99"):
        pv.verdict(risk, level=99)
    with pytest.raises(pv.InputError, match="of one desk"):
        pv.verdict(risk.expand_dims(desk=2))
    with pytest.raises(pv.InputError, match="must be an xarray Dataset"):
        pv.verdict(risk["returns"])


def test_a_rejection_names_the_desks_if_they_are_few():
    risk = normal_risk(12, 1000, {"right": 1}, [0.99])
    risk["value_at_risk"].loc[{"asset": "A7"}] *= 0.6
    found = pv.verdict(risk)
    assert found.rejected == {"right": ("A7",)}
    assert found.reason.endswith("; the tests reject it on A7.")
    many = normal_risk(21, 1000, {"right": 1}, [0.99])
    many["value_at_risk"].loc[{"asset": "A7"}] *= 0.6
    assert "A7" in pv.verdict(many).rejected["right"]
    assert "A7" not in str(pv.verdict(many))


def test_a_desk_with_too_few_days_is_not_named():
    risk = normal_risk(3, 1000, {"right": 1}, [0.99])
    risk["value_at_risk"].loc[{"asset": "A1"}] *= np.where(np.arange(1000) < 50, 0.2, np.nan)
    assert pv.backtest(risk, tests="kupiec").kupiec_exact_pvalue.sel(asset="A1") < 1e-6
    assert "A1" not in pv.verdict(risk).rejected["right"]


def test_a_total_has_a_verdict_of_its_own(tmp_path, capsys):
    risk = normal_risk(5, 1500, {"right": 1}, [0.99]).drop_vars("sector")
    risk = risk.assign_coords(asset=["total", *"abcd"], parent=("asset", ["", *["total"] * 4]))
    risk["value_at_risk"].loc[{"asset": "total"}] *= 0.6  # as if the desks were independent
    found = pv.verdict(risk)
    assert (found.calibration, found.rejected) == ({"right": "sound"}, {"right": ()})
    assert found.total.calibration == {"right": "too_many_hits"}
    alone = pv.verdict(risk.sel(asset=["total"]))
    assert alone.total is None
    assert found.total.reason == alone.reason.replace("At 99%", "At 99% for the total")
    pv.save(risk, tmp_path / "book.nc")
    assert main(["backtest", str(tmp_path / "book.nc"), "-o", str(tmp_path / "out.json")]) == 0
    assert found.total.reason in " ".join(capsys.readouterr().out.split())
    written = json.loads((tmp_path / "out.json").read_text())["verdict"]
    assert written["total"]["decision"] == "doubt"
