"""Whatever a column of the metadata is called, it crashes nothing and replaces no figure."""

import pandas as pd
import pytest

import panelvar as pv
from panelvar._cli.main import main
from tests.archive.support import some_prices, write_prices

MODEL, LEVEL = pv.Adaptive(window=30, min_returns=40), 0.9
BOOK = {"A0": 100.0, "A1": -50.0}
# Those that some function uses in its work, beside all that it gives.
FURTHER = "announcement_calendar hypothetical_returns position_part part cause horizon asset_loss"


def of_forecast(data):
    return pv.forecast(data, MODEL, LEVEL, horizon=[1, 3])


def of_book(data):
    return pv.portfolio_risk(data, BOOK, MODEL, LEVEL)


def results(compute, data, path):
    """All that a user gets from a run and its night, as tables and Datasets."""
    pv.save(compute(data.isel(time=slice(-1))), path)
    assert main(["update", path, "prices.csv"]) == 0  # which prints tomorrow and its changes
    risk, dates = pv.open_archive(path).compute(), data["time"].values
    pv.report(risk, "page.html")
    one = risk.sel(horizon=1) if "horizon" in risk.dims else risk
    found = [risk, pv.explain(one), pv.backtest(one), pv.breaches(one), pv.export(path)]
    found += [pv.export(path, date=dates[-9]), pv.export(path, published=dates[-2])]
    return found + ([pv.export(path, contributions=True)] if compute is of_book else [])


def figures(result):
    if isinstance(result, pd.DataFrame):
        return dict(result.items())
    return dict(result.variables)


@pytest.mark.parametrize("compute", [of_forecast, of_book])
def test_a_column_may_have_the_name_of_any_figure(compute, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_prices(some_prices(2, 90), "prices.csv")
    plain = results(compute, pv.read_panel("prices.csv"), "plain")
    printed = capsys.readouterr().out.replace("plain", "named")
    names = {name for result in plain for name in figures(result)} | set(FURTHER.split())
    columns = {name: [7, 8] for name in sorted(names - {"change_kind", "currency"})}
    pd.DataFrame({"ticker": ["A0", "A1"], **columns}).to_csv("facts.csv", index=False)
    named = results(compute, pv.read_panel("prices.csv", metadata="facts.csv"), "named")
    assert capsys.readouterr().out == printed
    for expected, found in zip(map(figures, plain), map(figures, named), strict=True):
        assert [name for name in expected if not expected[name].equals(found[name])] == []
    if compute is of_forecast:  # and nothing of the user's is lost
        kept = named[5][["asset_date", "asset_horizon", "asset_outcome", "asset_asset_loss"]]
        assert set(kept.to_numpy().ravel()) == {7, 8}
