"""The day's P&L against the published VaR, and the one screen that the commands print."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar._cli.main import main
from tests.archive.support import write_prices
from tests.portfolio.support import random_prices

FUND = Path(__file__).parents[2] / "datasets/fund"
SHARES = pd.DataFrame(
    {"desk": ["x", "x", "y"], "asset": ["A0", "A1", "A2"], "quantity": [30_000, -10_000, 20_000]}
)


@pytest.fixture
def prices():
    """Three stocks, of which A0 falls by 15% on the last day."""
    prices = random_prices(3, 262)
    prices[0, -1] = 0.85 * prices[0, -2]
    return prices


def saved(path, prices, **options):
    options |= {"prices": prices, "hierarchy": "desk"}
    risk = pv.portfolio_risk(pv.log_returns(prices), SHARES, "hs250", 0.99, **options)
    pv.save(risk, path)
    return risk


@pytest.mark.parametrize("horizon", [10, [5, 10]])
def test_the_day_is_judged_by_the_published_var_with_the_eves_positions(prices, tmp_path, horizon):
    saved(tmp_path, prices[:, :-1], horizon=horizon)
    one_day = saved(tmp_path.with_suffix(".nc"), prices[:, :-1])["next_value_at_risk"]
    done = pv.update(tmp_path, prices[:, -3:], positions=SHARES.assign(quantity=1))
    gains = SHARES["quantity"].to_numpy() * (prices[:, -1] - prices[:, -2]).values
    rows = done.pnl.set_index("asset")
    assert rows["pnl"].tolist() == pytest.approx([gains.sum(), gains[:2].sum(), gains[2]])
    assert rows["value_at_risk"].tolist() == one_day.values.ravel().tolist()
    assert rows["published"].all()
    assert rows["exception"].tolist() == [True, True, False]
    assert next(iter(rows["positions"]["total"].items())) == ("A0", pytest.approx(gains[0]))
    assert rows["positions"]["y"] == {}
    pd.testing.assert_frame_equal(pv.update(tmp_path, prices[:, -3:]).pnl, done.pnl)


def test_a_restatement_does_not_move_the_var_that_the_day_is_judged_by(prices, tmp_path):
    published = saved(tmp_path, prices[:, :-2])["next_value_at_risk"].values.ravel()
    for day in range(10, 20, 2):
        prices[:, day] *= 0.9
    table = pv.update(tmp_path, prices, restate=True).pnl
    history = pv.open_archive(tmp_path)["value_at_risk"].values[0, 0]
    assert (history[:, -2] > published).all()
    assert table["value_at_risk"].tolist() == [*published, *history[:, -1]]
    assert table["published"].tolist() == [True] * 3 + [False] * 3


def test_the_positions_pnl_adds_up_with_options_rates_and_currencies():
    data = pv.read_panel(FUND / "prices.csv", absolute=["10 Yr"]).isel(time=slice(-260, None))
    data["returns"].loc["INDEX"][-1] = np.nan  # the option's volatility moves without it
    risk = pv.portfolio_risk(
        data,
        pv.read_book(FUND / "book.csv"),
        "hs250",
        0.99,
        hierarchy=["desk"],
        base_currency="USD",
        exchange_rates=pv.read_prices(FUND / "rates.csv"),
        rates_quote="base_per_unit",
    )
    assert risk["last_pnl"].sel(asset="total", position="INDEX") != 0
    expected = risk["returns"].isel(time=-1).fillna(0).values
    assert risk["last_pnl"].sum("position").values == pytest.approx(expected)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, check its exit code, and give stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f").symlink_to(FUND)

    def run(line, code=0):
        assert main([word.replace("~", " ") for word in line.split()]) == code
        out, err = capsys.readouterr()
        assert not out or out.endswith("\n")
        return out, "".join(x for x in err.splitlines(True) if not x.startswith("Compiling"))

    return run


def strict_json(text):
    def refuse(word):
        raise AssertionError(word)

    return json.loads(text, parse_constant=refuse)


def test_a_fund_fits_one_screen_in_the_order_that_it_is_read(command):
    Path("limits.csv").write_text("node,measure,limit\ntotal,VaR,1e5\nRates,DV01,1e4\n")
    first = command(
        "portfolio f/prices.csv --positions f/book.csv --hierarchy desk,strategy --absolute 10~Yr "
        "--base-currency USD --exchange-rates f/rates.csv --rates-quote base_per_unit "
        "--limits limits.csv --models hs250 --levels 0.99 -o fund",
        6,
    )
    line = "update fund f/prices_wednesday.csv --exchange-rates f/rates_wednesday.csv"
    out, err = night = command(f"{line} --json night.json", 6)
    for printed in (first, night):
        assert len(lines := "".join(printed).splitlines()) <= 32
        assert max(map(len, lines)) <= 100
    starts = ["EXCEPTION", "Lost most: ", "Limits", "risk tomorrow", "went from", "is doubtful"]
    assert sorted(starts, key=out.index) == starts
    assert err.startswith("panelvar: in breach")

    outcome = strict_json(Path("night.json").read_text())
    assert [row["date"] for row in outcome["pnl"]] == ["2024-04-30"] * 9 + ["2024-05-01"] * 9
    total = outcome["pnl"][9]
    assert f"lost {-total['pnl']:,.0f} against its 99% VaR of {total['value_at_risk']:,.0f}." in out
    assert f"Lost most: {next(iter(total['positions']))} -" in out
    assert f" {outcome['tomorrow'][0]['value_at_risk']:,.0f} " in out
    again = command(f"{line} --verbose", 6)[0]
    assert again.startswith("Nothing was added")
    assert "Value and Greeks by node" in again
    assert not re.search(r",\d{3}\.\d", again)


def test_a_new_breach_comes_before_larger_old_ones(command, prices):
    write_prices(prices[:, :-1], "old.csv")
    write_prices(prices[:, -3:], "new.csv")
    Path("book.csv").write_text("portfolio,asset,amount\nx,A0,1e6\n")
    old = "node,measure,limit,warning\nx,net,1000,\nx,largest position,1e6,90%\n"
    Path("old.txt").write_text(old)
    Path("new.txt").write_text(f"{old}x,gross,9e5,\n")
    command("portfolio old.csv --positions book.csv --models hs250 --limits old.txt -o fund", 6)
    out, _ = command("update fund new.csv --limits new.txt", 6)
    assert "Limits: 2 in breach (1 new), 1 near" in out
    assert re.findall(r"(?m)^x +(gross|net|largest)", out) == ["gross", "net", "largest"]


def test_a_day_says_what_its_pnl_lacks_and_a_late_price_can_make_it_an_exception(command, prices):
    prices[0, -2:] = 0.6 * prices[0, -3]
    prices[1:, -2] = prices[1:, -3]
    write_prices(prices[:, :-2], "old.csv")
    write_prices(prices[:, -4:], "late.csv")
    gain = 30_000 * float(prices[0, -2] - prices[0, -3])
    prices[0, -2] = np.nan
    write_prices(prices[:, -4:-1], "lacking.csv")
    cash = pd.DataFrame({"desk": ["x"], "asset": ["Cash"], "amount": [1000]})
    pd.concat([SHARES, cash]).to_csv("book.csv", index=False)
    flags = "--positions book.csv --hierarchy desk --models hs250 --levels 0.99"
    first = strict_json(command(f"portfolio old.csv {flags} -o fund --json -")[0])
    out, err = command("update fund lacking.csv --json -")
    assert "No exception.\n  Not in that P&L, for want of a price: A0\n" in err
    second = strict_json(out)
    assert [row["unpriced"] for row in second["pnl"]] == [["A0"], ["A0"], []]

    out, err = command("update fund late.csv --json -", 4)  # a fall of 40% is suspect
    rows = [row for row in strict_json(out)["pnl"] if row["revised"]]
    assert [(row["asset"], row["exception"]) for row in rows] == [("total", True), ("x", True)]
    var, later = (night["tomorrow"][0]["value_at_risk"] for night in (first, second))
    assert (rows[0]["pnl"], rows[0]["value_at_risk"]) == pytest.approx((gain, var))
    assert f"on {second['date']}, as revised: total lost {-gain:,.0f} against {var:,.0f}." in err
    assert "No exception" not in err
    assert f"(as revised; {later:,.0f} was published)" in " ".join(err.split())


def test_a_large_tree_and_many_breaches_are_cut_and_counted(command):
    prices = random_prices(40, 262)
    prices[:, -1] = 0.8 * prices[:, -2]
    write_prices(prices, "prices.csv")
    book = pd.DataFrame({"asset": prices["asset"], "amount": 1e6, "desk": list("wxyz") * 10})
    book.to_csv("book.csv", index=False)
    nodes = book["desk"] + "/" + book["asset"]
    limits = pd.DataFrame({"node": nodes, "measure": "VaR", "limit": [1000] * 30 + [1e9] * 10})
    limits.to_csv("limits.csv", index=False)
    flags = "--hierarchy desk,asset --limits limits.csv --models hs250 --levels 0.99"
    out, _ = command(f"portfolio prices.csv --positions book.csv {flags}", 6)
    assert len(out.splitlines()) <= 42
    assert "And 42 more exceptions: " in out
    assert "Limits: 30 in breach (none new), 10 within" in out
    assert "Not shown: 25 in breach (none new); --verbose" in out
    assert "And 35 more, lower in the tree or less risky" in out
    assert all(f"\n  {desk} " in out for desk in "wxyz")


@pytest.mark.filterwarnings("default::panelvar.DataWarning")
def test_every_doubt_is_on_the_screen_and_every_warning_in_the_json(command, prices):
    prices[0, -1] = prices[0, -2] / 4
    prices[1, 100] = 0
    prices[2, -5:] = np.nan
    write_prices(prices[:, :-1], "old.csv")
    write_prices(prices, "new.csv")
    SHARES.to_csv("book.csv", index=False)
    book = "--positions book.csv --hierarchy desk --models hs250 --json -"
    for line, doubts in {
        f"portfolio old.csv {book} -o fund": ["A2 (", "treated as missing: A1"],
        "update fund new.csv --json -": ["A2 (", "suspect move"],
    }.items():
        out, err = command(line, 4 if line.startswith("update") else 0)
        warnings = strict_json(out)["warnings"]
        told = [x.removeprefix("panelvar: warning: ") for x in err.splitlines() if "warning: " in x]
        assert set(told) <= set(warnings)
        assert all(warning in " ".join(err.split()) for warning in warnings)
        assert all(any(doubt in warning for warning in warnings) for doubt in doubts)


def test_a_portfolio_that_holds_nothing_is_no_doubt_and_hides_no_exception(command, prices):
    prices[0, -2:] = 0.8 * prices[0, -3]
    write_prices(prices[:, :-2], "old.csv")
    write_prices(prices[:, -4:], "new.csv")
    Path("book.csv").write_text("portfolio,asset,amount\nx,A0,1e6\ny,A1,0\n")
    command("portfolio old.csv --positions book.csv --models hs250 -o fund")
    out, _ = command("update fund new.csv")
    assert f"Exception on {prices.indexes['time'][-2]:%F}: x lost 200,000" in out
    assert "Nothing is doubtful" in out
    assert "holds nothing" in out
    Path("book.csv").write_text("portfolio,asset,amount\nx,A0,1e6\ny,A1,0\nnew,A0,9e6\n")
    out, _ = command("update fund new.csv --positions book.csv")
    assert f"On {prices.indexes['time'][-1]:%F}, x made 0 against" in out
    Path("book.csv").write_text("portfolio,asset,amount\nx,A0,0\ny,A1,0\nnew,A0,0\n")
    assert command("update fund new.csv --positions book.csv")[0].count("holds nothing") == 3
    assert "holds nothing" in command("portfolio old.csv --positions book.csv --models hs250")[0]


def test_a_book_without_a_figure_says_so_in_the_json(command, prices):
    write_prices(prices[:, :20], "prices.csv")
    SHARES.to_csv("book.csv", index=False)
    out, _ = command(
        "portfolio prices.csv --positions book.csv --leave-out --models hs250 --json -", 3
    )
    assert any("no portfolio got a forecast" in text for text in strict_json(out)["warnings"])


def test_the_size_of_a_book_shows_the_rates_that_offset(command):
    rows = "A0,3e6,,\nCash,5e5,,\nA1,,700,percent\nA2,,-700,percent\nA3,-1e6,,\n"
    write_prices(random_prices(4, 262) / 20, "prices.csv")
    Path("book.csv").write_text(f"asset,amount,dv01,unit\n{rows}")
    out, _ = command("portfolio prices.csv --absolute A1,A2 --positions book.csv --models hs250")
    assert "5 positions, gross 4,000,000, net 2,000,000, DV01 0 (gross 1,400)." in out


def test_a_book_of_weights_keeps_its_digits(command, prices):
    write_prices(prices, "prices.csv")
    Path("book.csv").write_text("asset,amount,desk\nA0,0.6,x\nA1,0.4,y\n")
    book = "prices.csv --positions book.csv --hierarchy desk"
    command(f"portfolio {book} --models hs250 --levels 0.99 -o fund")
    var = pv.open_archive("fund")["next_value_at_risk"].values.ravel()[0]
    assert f"total  {var:.5f}" in command(f"portfolio {book} --models hs250")[0]
    assert "-0.3000" in command(f"stress {book} --shock A0=-50% --others stay")[0]


@pytest.mark.parametrize(
    ("sizes", "decimals"), [([1, 1e7], [5, 0]), ([5e3, 6e3], [1, 1]), ([1e7, 1], [0, 5])]
)
def test_each_portfolios_sentences_keep_its_own_digits(prices, tmp_path, capsys, sizes, decimals):
    books = pd.DataFrame([sizes], ["A0"], ["P", "Q"])
    pv.save(pv.portfolio_risk(pv.log_returns(prices[:, :-1]), books, "hs250", 0.99), tmp_path)
    write_prices(prices, tmp_path.with_suffix(".csv"))
    main(["update", str(tmp_path), str(tmp_path.with_suffix(".csv")), "--verbose"])
    text, risk = " ".join(capsys.readouterr().out.split()), pv.open_archive(tmp_path).squeeze()
    for name, places in zip("PQ", decimals, strict=True):
        own = risk.sel(asset=name)
        assert f"{name} lost {-float(own['returns'][-1]):,.{places}f} against" in text
        assert re.search(rf"ES was {float(own['stressed_expected_shortfall']):,.{places}f}\D", text)


@pytest.mark.parametrize("benchmark", ["A2", "weights.csv"])
def test_portfolio_takes_a_benchmark_by_name_or_from_a_file(command, prices, benchmark):
    write_prices(prices, "prices.csv")
    Path("book.csv").write_text("asset,amount\nA0,6e6\nA2,4e6\n")
    Path("weights.csv").write_text("asset,amount\nA2,1\n")
    flags = f"--models hs250 --levels 0.99 --benchmark {benchmark} --json -"
    out, err = command(f"portfolio prices.csv --positions book.csv {flags}")
    data, book = pv.read_panel("prices.csv"), {"A0": 6e6, "A2": 4e6}
    expected = pv.portfolio_risk(data, book, "hs250", 0.99, benchmark="A2")
    assert strict_json(out)["tomorrow"][0]["beta"] == pytest.approx(expected["next_beta"].item())
    assert f"tracking error {expected['next_tracking_error'].item():,.0f}," in err


def test_only_an_updated_archive_needs_overwrite_and_a_failure_has_its_json(command, prices):
    write_prices(prices[:, :-1], "old.csv")
    write_prices(prices, "new.csv")
    SHARES.to_csv("book.csv", index=False)
    line = "portfolio old.csv --positions book.csv --models hs250 -o fund.nc"
    command(line)
    command(line)
    command("update fund.nc new.csv")
    failure = strict_json(command(f"{line} --json -", 1)[0])
    assert (failure["exit_code"], "--overwrite" in failure["error"]) == (1, True)
    assert "--json would replace" in command("update fund.nc new.csv --json fund.nc", 1)[1]
    assert len(pv.history("fund.nc")) == 2
    command(f"{line} --overwrite")
    assert len(pv.history("fund.nc")) == 1


@pytest.mark.parametrize(("timing", "days"), [("BMO", 1), ("AMC", 0), ("AMC", -1)])
def test_earnings_are_named_with_their_date_before_and_after(command, timing, days):
    prices = random_prices(1, 60)
    prices = prices.assign_coords(time=pd.bdate_range(end="2024-05-01", periods=60))
    write_prices(prices, "prices.csv")
    date = pd.Timestamp("2024-05-01") + pd.Timedelta(days=days)
    Path("dates.csv").write_text(f"asset,date,timing\nA0,{date:%F},{timing}\nA0,2024-08-01,BMO\n")
    out, _ = command("run prices.csv --models pooled --announcements dates.csv -o risk.nc")
    assert f"earnings on {date.day} {date:%b} " in out


def test_a_mistake_in_the_command_line_is_not_buried_under_its_usage(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["update", "fund", "new.csv", "--top", "many"])
    first, _ = capsys.readouterr().err.splitlines()
    assert first.startswith("panelvar update: error: argument --top")
