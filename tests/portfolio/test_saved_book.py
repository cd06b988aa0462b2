"""What the archive of a book keeps of all that the book was made from, and when it keeps none."""

import copy
import pickle
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.internals import main
from tests.archive.support import stored
from tests.support import computing_nothing

DATES = pd.bdate_range("2020-01-01", periods=290, name="date")
STEPS = np.random.default_rng(1).normal(0, 0.01, (290, 3))
PRICES = pd.DataFrame(100 * np.exp(STEPS.cumsum(axis=0)), DATES, ["A", "B", "UNHELD"])
BOOK = pd.DataFrame({"asset": ["A", "B"], "amount": [1e6, 5e5], "client": "Confidential"})
SHARES = pd.DataFrame({"asset": ["A", "B"], "quantity": [1e4, 5e3], "date": DATES[0]})
FIGURES = ["returns", "value_at_risk", "next_expected_shortfall", "next_quality", "amount"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def measured(returns, form, book=BOOK, **options):
    returns = returns if form == "in memory" else returns.chunk(asset=2)
    risk = pv.portfolio_risk(returns, book, "hs250", 0.99, **options)
    return {"computed": risk.compute, "persisted": risk.persist}.get(form, lambda: risk)()


def assert_close(archive, expected):
    found = stored(archive)
    for name in FIGURES:
        np.testing.assert_allclose(found[name], expected[name], 1e-9, 1e-6, err_msg=name)


def test_a_split_that_is_announced_to_the_run_is_no_loss_on_its_night():
    quoted = PRICES.copy()
    quoted.loc[DATES[-1], "A"] /= 2
    quoted[:-1].to_csv("old.csv")
    quoted[-4:].to_csv("night.csv")
    Path("book.csv").write_text("asset,amount\nA,1000000\n")
    Path("events.csv").write_text(f"asset,date,split_ratio\nA,{DATES[-1]:%F},2\n")
    flags = "--positions book.csv --events events.csv --models hs250"
    assert main(f"portfolio old.csv {flags} -o book".split()) == 0
    assert main(["update", "book", "night.csv"]) == 0
    risk = stored("book")
    assert risk["returns"][0, -1] == pytest.approx(1e6 * np.expm1(STEPS[-1, 0]))
    assert not risk["next_quality"].any()
    run = pv.history("book").iloc[0]
    assert (run["repairs"], run["files"]) == (1, "old.csv; book.csv")
    assert run["source"].startswith("old.csv")


@pytest.mark.parametrize("book", [BOOK, SHARES], ids=["amounts", "quantities"])
@pytest.mark.parametrize("given_to", ["the command", "portfolio_risk", "save"])
def test_the_events_and_masks_of_a_run_reach_its_nights(book, given_to):
    quoted = PRICES.copy()
    quoted.loc[DATES[-2] :, "A"] /= 2
    quoted.loc[DATES[[-5, -1]], "B"] *= 3
    events = pd.DataFrame(
        [
            ("A", DATES[-2], 2, 0, ""),
            ("B", DATES[-3], 1, 1.5, ""),
            ("UNHELD", DATES[-2], 1, 0, "Z"),
        ],
        columns=["asset", "date", "split_ratio", "dividend", "new_name"],
    )
    mask = pd.DataFrame({"asset": "B", "date": DATES[[-5, -1]]})

    def run(days, **options):
        returns = pv.log_returns(pv.adjust_prices(quoted[:days], events, mask=mask))
        prices = pv.adjust_prices(quoted[:days], mask=mask)
        return pv.portfolio_risk(returns, book, "hs250", 0.99, prices=prices, **options)

    if given_to == "the command":
        quoted[:-3].to_csv("prices.csv")
        for name, table in {"book": book, "events": events, "mask": mask}.items():
            table.to_csv(f"{name}.csv", index=False)
        flags = "--positions book.csv --events events.csv --mask mask.csv"
        assert main(f"portfolio prices.csv {flags} --models hs250 --levels 0.99 -o a".split()) == 0
    elif given_to == "portfolio_risk":
        pv.save(run(-3, events=events), "a", mask=mask)
    else:
        pv.save(run(-3), "a", events=events, mask=mask)
    first = stored("a")
    assert pv.history("a")["repairs"].tolist() == [5]
    assert pv.update("a", quoted[-8:-1]).renamed == {"UNHELD": "Z"}
    done = pv.update("a", quoted[-4:].rename(columns={"UNHELD": "Z"}))
    assert (done.findings.empty, done.listed) == (True, [])
    assert_close("a", run(None, events=events[:2]))
    pv.rollback("a", to=DATES[-4])
    xr.testing.assert_identical(stored("a"), first)


def test_a_mask_that_comes_late_takes_the_price_from_the_shares_too():
    quoted = PRICES.copy()
    quoted.loc[DATES[-3], "B"] *= 1.05
    pv.save(measured(pv.log_returns(quoted[:-1]), "lazy", SHARES, prices=quoted[:-1]), "a")
    mask = pd.DataFrame({"asset": ["B"], "date": DATES[[-3]]})
    pv.update("a", quoted[-6:], mask=mask, restate=True)
    masked = pv.adjust_prices(quoted, mask=mask)
    assert_close("a", measured(pv.log_returns(masked), "in memory", SHARES, prices=masked))


def test_a_past_rename_is_kept():
    events = pd.DataFrame({"asset": ["OLD"], "date": DATES[[100]], "new_name": "A"})
    vendor = PRICES.rename(columns={"A": "OLD"})
    pv.save(
        measured(pv.log_returns(pv.adjust_prices(vendor[:-1], events)), "lazy"), "a", events=events
    )
    assert pv.update("a", PRICES[-3:]).returns == 2
    assert_close("a", measured(pv.log_returns(PRICES), "in memory"))


@pytest.mark.parametrize("form", ["in memory", "lazy", "computed", "persisted"])
def test_the_data_are_saved_as_they_were_measured(form):
    Path("events.csv").write_text(f"asset,date,split_ratio\nA,{DATES[-1]:%F},1.01\n")
    prices = pv.adjust_prices(PRICES[:-1], "events.csv")
    returns, book = pv.log_returns(prices), SHARES.assign(currency=["USD", "EUR"])
    rates = PRICES[["UNHELD"]].set_axis(["EUR"], axis=1) / 100
    money = {"base_currency": "USD", "rates_quote": "base_per_unit", "exchange_rates": rates[:-1]}
    options = {"prices": prices, "events": "events.csv", "benchmark": {"A": 1.0}, **money}
    expected = measured(returns.copy(), "in memory", book, **copy.deepcopy(options))
    risk = measured(returns, form, book, **options)
    returns *= 3
    prices *= 2
    options["exchange_rates"].iloc[:] = 1.0
    options["benchmark"]["A"] = 7.0
    book["quantity"] *= 5
    Path("events.csv").unlink()
    pv.save(pickle.loads(pickle.dumps(risk)).copy(deep=True).assign_attrs(author="me"), "a")
    pv.update("a", PRICES[-3:], exchange_rates=rates)
    pv.rollback("a")
    xr.testing.assert_equal(stored("a"), expected)


def test_a_lazy_run_stays_lazy_and_copies_no_panel():
    returns = pv.simulate.market(assets=400, days=5000, chunk_size=50)["returns"]
    with computing_nothing():
        risk = pv.portfolio_risk(returns, {"SIM0001": 1.0}, "hs250", prices=np.exp(returns))
    assert len(pickle.dumps(risk.encoding)) < returns.nbytes / 10
    assert not any(map(callable, risk.encoding.values()))


def test_a_computed_book_is_saved_without_being_computed_again():
    reads = []

    def counted(block):
        reads.append(block.shape)
        return block

    returns = pv.log_returns(PRICES).chunk()
    returns.data = returns.data.map_blocks(counted, meta=np.empty((0, 0)))
    risk = pv.portfolio_risk(returns, BOOK, "hs250", 0.99).compute()
    risk["next_value_at_risk"] *= 1.5
    reads.clear()
    pv.save(risk, "a")
    assert len(reads) == 2  # for the kept returns, and for the sums of the others
    assert list(Path("a").rglob("*table-book*"))
    xr.testing.assert_equal(stored("a")["next_value_at_risk"], risk["next_value_at_risk"])


@pytest.mark.parametrize("form", ["in memory", "lazy", "computed"])
@pytest.mark.parametrize(
    "change",
    [
        lambda risk: risk[["value_at_risk", "returns", "next_value_at_risk"]],
        lambda risk: risk.drop_vars("worst_loss"),
        lambda risk: risk.isel(time=slice(1, None)),
        lambda risk: risk.sel(position=["A"]),
        lambda risk: risk.drop_encoding(),
        lambda risk: risk.assign_coords(asset=["Anonymous"]),
    ],
)
def test_a_selection_or_a_relabelled_result_saves_nothing_of_its_book(form, change):
    events = pd.DataFrame({"asset": ["UNHELD"], "date": DATES[[-1]], "dividend": 1.0})
    risk = measured(pv.log_returns(PRICES[:-1]), form, events=events)
    pv.save(change(risk), "shared.nc")
    with netCDF4.Dataset("shared.nc") as file:
        assert not file.groups
    plain = xr.load_dataset("shared.nc")
    text = str([plain.attrs, *(variable.values for variable in plain.variables.values())])
    assert not [word for word in ("client", "Confidential", "UNHELD") if word in text]
    with pytest.raises(pv.InputError, match="without the returns and positions"):
        pv.update("shared.nc", PRICES)


def test_a_selection_that_replaces_a_whole_book_leaves_none_of_its_files_behind():
    risk = measured(pv.log_returns(PRICES), "in memory")
    pv.save(risk, "shared")
    assert list(Path("shared").rglob("*table-book*"))
    pv.update("shared", PRICES[-3:], positions=BOOK.assign(amount=1.0))
    pv.save(risk[["value_at_risk"]], "shared", overwrite=True)
    files = [path.name.partition("-")[0] for path in Path("shared").rglob("*-*.*")]
    assert sorted(files) == ["index", "part"]


def test_what_a_book_published_outlives_a_rollback_that_computes_other_figures():
    risk = measured(pv.log_returns(PRICES[:-1]), "in memory")
    risk["next_value_at_risk"] *= 1.5  # as if a rule had been corrected since
    pv.save(risk, "a")
    published = pv.export("a")
    pv.update("a", PRICES[-3:])
    pv.rollback("a")
    pd.testing.assert_frame_equal(pv.export("a", published=DATES[-2]), published)


@pytest.mark.parametrize("ratio", [1.1, 2])
def test_a_runs_split_under_an_old_name_counts_once_when_a_night_gives_it_again(ratio):
    quoted = PRICES.copy()
    quoted.loc[DATES[-6] :, "A"] /= ratio
    events = pd.DataFrame(
        [("OLD", DATES[-6], ratio, ""), ("OLD", DATES[-4], 1, "A")],
        columns=["asset", "date", "split_ratio", "new_name"],
    )
    quoted[:-1].rename(columns={"A": "OLD"}).to_csv("past.csv")
    past = pv.read_panel("past.csv", events=events)
    pv.save(pv.portfolio_risk(past, SHARES, "hs250", 0.99), "a")
    assert pv.update("a", quoted[-9:], events=events, restate=True).findings.empty
