import re
from urllib.parse import parse_qsl

import dask
import numpy as np
import pytest

import panelvar as pv
from panelvar._checks.findings import KINDS
from panelvar._cli.main import main
from panelvar._report.findings import ADVICE
from panelvar._report.page import notices, sections
from tests.report.pages import ODD, SCRIPT, Page, announcements, eventful_returns, written
from tests.support import random_returns


@pytest.fixture(scope="module")
def page(risk, tmp_path_factory):
    return written(risk, tmp_path_factory.mktemp("page"), assets="ENDED", title="<Desk> & co")


def lost(log_loss):
    return f"{1 - np.exp(-float(log_loss)):.2%}"


def test_the_riskiest_are_ranked_as_shares_of_value(page, risk):
    own = risk.sel(model="hs250", level=0.99)
    ranked = own["next_value_at_risk"].to_series().dropna().sort_values(ascending=False)[:5]
    rows = page.rows("tomorrow")
    assert [(name, row["VaR tomorrow"]) for name, row in rows.items()] == list(
        ranked.map(lost).items()
    )
    assert rows[ODD]["ES tomorrow"] == lost(own["next_expected_shortfall"].sel(asset=ODD))
    assert f"{ODD}, with a 99% VaR of {lost(ranked[ODD])}." in page.text("tomorrow")
    assert "want of a figure: 2 assets" in page.text("tomorrow")


def test_todays_breaches_and_jumps_are_named(page):
    rows = page.rows("today")
    assert {name: (row["Return today"], row["Event"]) for name, row in rows.items()} == {
        "CRASH": ("−11.31%", "exception, jump"),
        "RALLY": ("+16.18%", "jump"),
    }
    assert "1 exception and 2 jumps on 2003-05-19" in page.text("today")
    assert "Of 5 assets with a one-day 99% VaR" in page.text("today")
    assert "no VaR to exceed: 1 asset. Still without a return for that day: 1" in page.text("today")


def test_the_verdict_is_that_of_the_library(page, risk):
    compared = pv.compare(risk).sel(level=0.99)
    rates = pv.summarize(pv.backtest(risk, tests=[]))["hit_rate"].sel(level=0.99)
    rows = page.rows("trust")
    assert set(rows) == {"hs250", "jumping"}
    for model, row in rows.items():
        own = compared.sel(model=model)
        assert row["Score"] == f"{own['pooled_score_ratio'].item():.3f}"
        assert row["Exception rate"] == f"{rates.sel(model=model).item():.2%}"
        assert (row["Standing"] == "ruled out") == (own["in_confidence_set"] == 0)


def test_faults_in_the_data_are_named(page):
    assert "2-for-1 split" in page.rows("faults")["SPLIT"]["Finding"]
    rows = page.rows("assets")
    assert "prices have ended" in rows["ENDED"]["Notes"]
    assert (rows["YOUNG"]["VaR tomorrow"], rows["YOUNG"]["Notes"]) == ("–", "too short a history")
    assert rows["LATE"]["Notes"] == "last return 2003-05-16"


def test_each_row_holds_its_own_assets_figures(page, risk):
    verdict = pv.backtest(risk, tests="traffic_light").sel(model="hs250", level=0.99)
    rows = page.rows("assets")
    for name in (ODD, "CRASH", "SPLIT", SCRIPT):
        own, other = verdict.sel(asset=name), risk.sel(asset=name, model="jumping", level=0.99)
        assert rows[name]["sector"] == own["sector"]
        assert rows[name]["VaR tomorrow, jumping"] == lost(other["next_value_at_risk"])
        assert rows[name]["Exception rate"] == f"{own['hit_rate'].item():.2%}"
        exceptions = own["traffic_light_exceptions"].item()
        assert rows[name]["Exceptions in 250 days"] == f"{exceptions:.0f}"
        assert rows[name]["Basel zone"] == own["traffic_light_zone"]


def test_charts_are_of_those_asked_for_and_those_that_need_attention(page):
    assert page.charted()[:3] == ["ENDED", "CRASH", "RALLY"]
    assert {ODD, "SPLIT"} <= set(page.charted())
    assert "YOUNG" not in page.charted()


def test_every_figure_says_how_to_read_it(page):
    figures = list(page.root.iter("figure"))
    assert len(figures) == 3
    assert all(len("".join(figure.find("figcaption").itertext())) > 40 for figure in figures)


def test_names_stay_text(page):
    assert ODD not in page.source
    assert len(list(page.root.iter("script"))) == 3
    assert "".join(page.root.find(".//h1").itertext()) == "<Desk> & co"
    assert page.packed("labels")["names"][-1] == SCRIPT


def test_nothing_is_fetched_and_every_link_leads_somewhere(page):
    addresses = [e.get(key) for e in page.root.iter() for key in ("src", "href") if e.get(key)]
    labels = page.packed("labels")
    known = {"asset": labels["names"], "day": labels["days"]["date"]}
    for address in (a.removeprefix("#") for a in addresses if not a.startswith("data:")):
        assert all(value in known[key] for key, value in parse_qsl(address))
        assert "=" in address or page.part(address) is not None
    assert not re.search(r"https?:|url\(|@import", page.source)


def test_todays_var_and_tomorrows_are_apart(page, risk):
    own, row = risk.sel(model="hs250", level=0.99, asset="CRASH"), page.rows("assets")["CRASH"]
    assert row["VaR today"] == page.rows("today")["CRASH"]["VaR today"]
    assert row["VaR today"] == lost(own["value_at_risk"][-1]) != row["VaR tomorrow"]


def test_the_terms_are_explained_where_they_stand(page):
    assert "A jump is" in page.text("today")
    assert "The pinball loss charges" in page.text("trust")
    assert "A PIT is" in page.text("evidence")


def test_the_worst_days_are_single_days(page, risk):
    hit = pv.backtest(risk, tests=[])["hit"].sel(model="hs250", level=0.99)
    rows = page.rows("worst")
    assert [row["Share"] for row in rows.values()] == [
        f"{share:.1%}" for share in hit.mean("asset").to_series().nlargest(10)
    ]
    for day, row in rows.items():
        assert (
            row["Exceptions"] == f"{hit.sel(time=day).sum():.0f} of {hit.sel(time=day).count():d}"
        )


def test_coming_announcements_are_listed_and_the_calendar_is_no_label(page):
    assert {name: row["Date"] for name, row in page.rows("coming").items()} == {
        ODD: "2003-05-20",
        "RALLY": "2003-05-27",
    }
    assert "hs250 does not allow for them" in page.text("coming")
    assert "announces 2003-05-27" in page.rows("assets")["RALLY"]["Notes"]
    assert "announcement_calendar" not in page.source


def test_every_kind_of_finding_says_what_to_do(page):
    assert ADVICE.keys() == KINDS.keys()
    assert "--events" in page.rows("findings")["SPLIT"]["What to do"]


def test_the_settings_are_given(page):
    assert "bandwidth=100" in page.text("settings")
    assert "8 assets, 620 days, 2001-01-02 to 2003-05-19" in page.text("settings")


def test_the_command_gives_the_same_file_from_an_archive(page, risk, tmp_path, capsys):
    pv.save(risk.chunk(asset=3), tmp_path / "risk")
    words = ["report", str(tmp_path / "risk"), "-o", str(tmp_path / "page.html")]
    assert main([*words, "--asset", "ENDED", "--title", "<Desk> & co"]) == 0
    assert "page.html" in capsys.readouterr().out
    assert Page(tmp_path / "page.html").source == page.source


@pytest.mark.usefixtures("no_pictures")
def test_the_commands_progress_never_falls(risk, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("panelvar._cli.progress._LOOK_SECONDS", 0.001)
    monkeypatch.setattr("panelvar._cli.progress._LOG_SECONDS", 0)
    pv.save(risk.chunk(asset=1), tmp_path / "risk")
    assert main(["report", str(tmp_path / "risk"), "-o", str(tmp_path / "page.html")]) == 0
    shares = [int(share) for share in re.findall(r"report: (\d+)%", capsys.readouterr().err)]
    assert len(shares) > 2
    assert shares == sorted(shares)


@pytest.mark.usefixtures("no_pictures")
class TestWithoutPictures:
    def test_another_model_and_level_can_lead(self, risk, tmp_path):
        rows = written(risk, tmp_path, model="jumping", level=0.975).rows("assets")
        own = risk.sel(asset=ODD, model="jumping", level=0.975)
        assert rows[ODD]["VaR tomorrow"] == lost(own["next_value_at_risk"])
        assert rows[ODD]["Jump chance"] == f"{own['next_jump_probability'].item():.1%}"

    def test_the_largest_changes_come_with_causes_that_add_up(self, tmp_path):
        risk = pv.forecast(eventful_returns(), "pooled", 0.99, announcements=announcements())
        page = written(risk, tmp_path)
        change = risk["next_value_at_risk"] - risk["value_at_risk"].isel(time=-1)
        rows = page.rows("changes")
        assert list(rows) == abs(change).squeeze().to_series().nlargest(5).index.tolist()
        assert rows[ODD]["Why"].startswith("earnings on ")
        for row in rows.values():
            before, after = (float(row[f"VaR {day}"][:-1]) for day in ("today", "tomorrow"))
            parts = [float(x) for x in re.findall(r"[+-][\d.]+(?=,|$)", row["Why"])]
            assert sum(parts) == pytest.approx(after - before, rel=0.05, abs=0.03)
        assert "pooled allows for each" in page.text("coming")

    def test_changes_that_cannot_be_explained_are_still_given(self, risk, tmp_path):
        page = written(risk.drop_attrs(deep=False), tmp_path)
        assert "The causes are not known" in page.text("changes")
        assert (
            page.rows("changes")["CRASH"]["VaR today"] == page.rows("today")["CRASH"]["VaR today"]
        )

    def test_a_late_start_is_told_and_gives_counts_for_rates(self, tmp_path):
        page = written(pv.forecast(eventful_returns(), "hs250", start="2003-05-08"), tmp_path)
        assert "Forecasts start on 2003-05-08" in page.notices()
        assert page.rows("assets")["CRASH"]["Exception rate"] == "1 in 8"
        assert page.packed("packed")["figuresFrom"] == 620 - 8

    def test_a_move_that_its_peers_shared_needs_no_attention(self, tmp_path):
        returns = random_returns(12, 300, seed=1)
        returns[:, -20] = -0.9
        page = written(pv.forecast(returns, "hs250"), tmp_path)
        assert {row["Kind"] for row in page.rows("findings").values()} == {"likely real move"}
        assert "finding" not in page.text("faults")
        assert "suspect data" not in page.text("assets")

    def test_a_clear_winner_is_named_and_a_beaten_leader_too(self, risk, tmp_path):
        doubled = risk.isel(model=[0, 0]).assign_coords(model=["wide", "plain"]).copy(deep=True)
        doubled["value_at_risk"][0] *= 5
        text = written(doubled, tmp_path).text("trust")
        assert "plain is the best, with 95% confidence" in text
        assert "This page leads with wide" in text
        assert ("faults of its own" in text) == ("trust plain" not in text)

    def test_short_positions_over_ten_days(self, tmp_path):
        risk = pv.forecast(eventful_returns(), "hs250", 0.99, short=True, horizon=10)
        page = written(risk, tmp_path)
        limit = risk["next_value_at_risk"].sel(asset=ODD).item()
        assert page.rows("tomorrow")[ODD]["VaR over 10 days"] == f"{np.exp(limit) - 1:.2%}"
        assert "over the next 10 days" in page.text("tomorrow")
        assert page.rows("today")["RALLY"]["Return today"] == "−16.18%"
        assert "short positions" in page.notices()
        assert "2-for-1 split" in page.rows("faults")["SPLIT"]["Finding"]

    def test_hindsight_and_a_cut_history_are_told_first(self, risk, tmp_path):
        cut = risk.isel(time=slice(500)).assign_attrs(look_ahead="These look ahead.")
        notices = written(cut, tmp_path).notices()
        assert "These look ahead." in notices
        assert "cut at 2002-12-02" in notices

    @pytest.mark.usefixtures("one_chart")
    def test_what_is_left_out_is_counted(self, page, risk, tmp_path, monkeypatch):
        for module in (sections, notices):
            monkeypatch.setattr(module, "MOST_ROWS", 3)
        small = written(risk, tmp_path, assets=["ENDED"])
        assert small.charted() == ["ENDED", "CRASH"]
        assert set(small.rows("assets")) == {"ENDED", "CRASH", "RALLY"}
        assert f"{len(page.charted()) - 2} more are not" in small.text("charts")
        assert "least pressing 5 assets" in small.text("left-out")

    def test_no_task_holds_the_history_of_all_assets(self, risk, tmp_path):
        many = risk.isel(asset=np.arange(64) % 8).assign_coords(asset=np.arange(64))
        sizes = []

        def measure(key, result, *state):
            sizes.append(result.size if isinstance(result, np.ndarray) else 0)

        with dask.callbacks.Callback(posttask=measure):
            page = written(many.chunk(asset=8), tmp_path)
        assert len(page.rows("assets")) == 64
        assert 0 < max(sizes) < many["returns"].size

    def test_a_failure_leaves_the_earlier_page(self, risk, tmp_path, monkeypatch):
        def full_disk(*paths):
            raise OSError(28, "No space left on device")

        (tmp_path / "report.html").write_text("earlier")
        monkeypatch.setattr("panelvar._io.writing.put_in_place", full_disk)
        with pytest.raises(OSError, match=r"cannot write .*report\.html: No space"):
            written(risk, tmp_path)
        assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def _series(risk):
    return pv.forecast(risk["returns"].sel(asset="CRASH").to_series(), "hs250")


def _after(days):
    return lambda risk: pv.forecast(risk["returns"][:3, -days:], ["jumping", "hs250"])


@pytest.mark.usefixtures("one_chart")
@pytest.mark.parametrize(
    ("narrow", "says"),
    [
        (_series, "1 exception on 2003-05-19"),
        (lambda r: r.isel(asset=1, model=1, level=1), "CRASH, with a 99% VaR"),
        (lambda r: r[["returns", "value_at_risk"]], "no forecast was given"),
        (lambda r: pv.forecast(r["returns"].drop_vars(["time", "asset"]), "hs250"), "on step 619"),
        (_after(255), "Not ranked, having no forecast: jumping"),
        (_after(1), "There is no figure from jumping: too short a history"),
        (lambda r: pv.forecast(r["returns"] * np.nan, "jumping"), "no returns at all"),
    ],
    ids=["series", "scalars", "foreign", "unlabelled", "little", "one day", "empty"],
)
def test_thin_results_say_what_they_can(narrow, says, risk, tmp_path):
    page = written(narrow(risk), tmp_path)
    assert says in page.text("answers")
    assert not re.search(r"\b(nan|NaT|None)\b", page.text("answers") + page.text("evidence"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--asset", "NOPE"], "there is no asset NOPE"),
        (["--model", "garch"], "there is no model garch; there are hs250, jumping"),
        (["--level", "99"], "there is no level 99.0; there are 0.975, 0.99"),
        (["-o", "risk.nc"], "is not a web page, so it is left as it is"),
        (["-o", "."], "is a folder"),
        (["-o", "absent/report.html"], "there is no folder"),
    ],
)
def test_a_mistake_is_one_message_and_writes_nothing(
    words, message, risk, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    pv.save(risk, "risk.nc")
    before = (tmp_path / "risk.nc").read_bytes()
    assert main(["report", "risk.nc", *words]) == 1
    assert message in capsys.readouterr().err
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_what_is_no_forecast_is_refused(risk, tmp_path):
    with pytest.raises(pv.InputError, match="lack value_at_risk"):
        written(risk[["returns", "sigma"]], tmp_path)
    with pytest.raises(pv.InputError, match="shows one desk"):
        written(risk.expand_dims(desk=2), tmp_path)


@pytest.mark.usefixtures("one_chart")
def test_a_portfolio_is_shown_in_money_with_its_positions(tmp_path):
    book = {ODD: 3e6, "CRASH": 2e6, "RALLY": -1e6, "SPLIT": 2e6, "ENDED": 2e6}
    risk = pv.portfolio_risk(eventful_returns(), book, "hs250", uncovered="leave_out")
    pv.save(risk, tmp_path / "book.nc")
    page, own = written(pv.open_archive(tmp_path / "book.nc"), tmp_path), risk.sel(level=0.99)
    assert f"99% VaR of {own['next_value_at_risk'].item():,.0f}." in page.text("tomorrow")
    assert page.rows("today")["portfolio"]["P&L today"] == f"−{-own['returns'][0, -1].item():,.0f}"
    parts = own["next_contribution"].squeeze().to_series()
    assert {name: row["Part of ES"] for name, row in page.rows("books").items()} == {
        name: f"{part:,.0f}".replace("-", "−").replace("nan", "–") for name, part in parts.items()
    }
    assert next(iter(page.rows("books"))) == "ENDED"
    assert page.rows("books")["ENDED"]["Notes"] == "left out of the figures, price 84 days old"
    assert "ENDED (20.0% of the gross book)" in page.text("books")
    assert "left out of 1 portfolio" in page.notices()
    assert "jumps" not in " ".join(page.picture_texts())


@pytest.mark.usefixtures("no_pictures")
def test_a_book_with_no_risk_at_all(tmp_path):
    twins = eventful_returns()[[0, 0]].assign_coords(asset=["long", "short"])
    page = written(pv.portfolio_risk(twins, {"long": 1, "short": -1}, "hs250"), tmp_path)
    assert page.rows("tomorrow")["portfolio"]["VaR tomorrow"] == "0.00"
    assert "VaR not positive" in page.text("faults")


@pytest.mark.usefixtures("no_pictures")
def test_a_var_of_the_wrong_sign_is_no_breach(risk, tmp_path):
    flipped = risk[["returns", "value_at_risk"]].copy(deep=True)
    flipped["value_at_risk"][:, :, 0] *= -1
    with pytest.warns(pv.DataWarning, match="negative"):
        assert list(written(flipped, tmp_path).rows("today")) == ["CRASH"]
