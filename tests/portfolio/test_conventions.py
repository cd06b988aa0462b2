"""One random book, written in many conventions, has one VaR or is refused."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

import panelvar as pv

DATES = pd.bdate_range("2020-01-01", periods=256)
STOCKS = ["AAA", "BBB", "CCC"]
VALUES = [(1, "Value"), (1e3, "Value"), (1e3, "MV (000s)"), (1e6, "MV (mm)")]
BOOKS, WRITINGS = 8, 4


@dataclass
class Market:
    """Prices in pounds, for each share, each 1 of par and each unit of the future."""

    prices: pd.DataFrame
    rng: np.random.Generator

    @classmethod
    def of(cls, rng):
        paths = np.exp(rng.normal(0, 0.01, (len(DATES), 6)).cumsum(axis=0))
        last = [*rng.uniform(5, 90, 3), rng.uniform(0.8, 1.1), rng.uniform(2000, 7000), 4]
        columns = [*STOCKS, "GILT", "FUT", "10Y"]
        return cls(pd.DataFrame(paths / paths[-1] * last, DATES, columns), rng)

    def value_at_risk(self, book, hundredths=()):
        prices = self.prices * np.where(self.prices.columns.isin(hundredths), 100, 1)
        changes = pv.changes(prices, absolute=["10Y"])
        changes = changes.assign_coords(unit=("asset", [""] * 5 + ["percent"]))
        return -float(pv.scenario_pnl(changes, book, "hs250", prices=prices).pnl.quantile(0.01))


def random_book(rng):
    """The positions, in the plain convention of the manual."""

    def size(step):
        return int(rng.choice([-1, 1]) * step * rng.integers(2, 40))

    rows = [{"asset": name, "what": "Stock", "quantity": size(100)} for name in STOCKS]
    rows.append({"asset": "GILT", "what": "Bond", "quantity": size(10_000)})
    rows.append({"asset": "FUT", "what": "Future", "quantity": size(1), "multiplier": 10})
    for what, sign in (("Call", 1), ("Put", -1)):
        terms = {"delta": sign * rng.uniform(0.1, 0.9), "gamma": rng.uniform(0.01, 0.1)}
        row = {"asset": rng.choice(STOCKS), "what": what, "quantity": size(1), "multiplier": 100}
        rows.append(row | terms)
    par = size(10_000)
    rows.append({"asset": "10Y", "what": "Note", "quantity": par, "dv01": par * 8e-4})
    return pd.DataFrame(rows)


@dataclass
class Writing:
    """A file's table, the options that say what it leaves open, and the series in hundredths."""

    table: pd.DataFrame
    options: dict = field(default_factory=lambda: {"columns": {}})
    hundredths: list = field(default_factory=list)


def written(book, market):
    """Write the book with a random choice of each convention."""
    choose, what = market.rng.choice, book["what"]
    price = book["asset"].map(market.prices.iloc[-1]).where(what.isin(["Stock", "Bond", "Future"]))
    table = book.rename(columns={"what": "Type", "asset": "Symbol", "quantity": "Quantity"})
    table = table.assign(Price=price, Currency="GBP", Quantity=book["quantity"].astype(float))
    writing = Writing(table)
    has_values = choose([True, False])
    if has_values:
        scale, header = VALUES[choose(4)]
        table[header] = (price * book["quantity"] / scale).where(what != "Future")
        writing.options["scale"] = scale
    in_pence(writing, what == "Stock", choose(["pounds", "series", "both"]), has_values)
    table.loc[what == "Bond", "Price"] *= 100
    writing.hundredths += ["GILT"] * choose(2)
    with_greeks(writing, what, choose(["unit", "signed", "contract", "position"]))
    with_dv01(writing, choose(["DV01", "PV01", "BPV"]), choose([1, -1]))
    with_quantities(writing, what, choose(["Quantity", "Par Value", "Lots", "Contracts"]))
    if choose([True, False]):
        table["Side"] = np.where(book["quantity"] < 0, *[("Short", "Long"), ("S", "B")][choose(2)])
        for name in table.columns.intersection(["Quantity", "Value", "MV (000s)", "MV (mm)"]):
            table[name] = table[name].abs()
    table = table.rename(columns={"Quantity": writing.options.pop("header")})
    writing.table = table.sample(frac=1, random_state=market.rng)
    return writing


def in_pence(writing, shares, where, has_values):
    table = writing.table
    if where != "pounds":
        writing.hundredths += STOCKS
    if where == "both":
        table.loc[shares, "Price"] *= 100
        table["gamma"] /= 100
        if not has_values:  # which would show it
            table.loc[table["Symbol"].isin(STOCKS), "Currency"] = "GBp"


def with_greeks(writing, what, basis):
    table = writing.table
    factor = {
        "unit": 1,
        "signed": np.sign(table["Quantity"]),
        "contract": table["multiplier"],
        "position": table["Quantity"] * table["multiplier"],
    }[basis]
    table[["delta", "gamma"]] = table[["delta", "gamma"]].mul(factor, axis=0)
    of_shares = {"contract": 100, "position": table["Quantity"]}.get(basis, 1)
    table["delta"] = table["delta"].mask(what == "Stock", of_shares)
    writing.options["greeks"] = "unit" if basis == "signed" else str(basis)


def with_dv01(writing, header, sign):
    writing.table[header] = sign * writing.table.pop("dv01")


def with_quantities(writing, what, header):
    table = writing.table
    writing.options["header"] = header
    if header == "Quantity":
        writing.options["columns"][header] = "par"
    elif header == "Lots":
        for name, lot, multiplier in (("Stock", 100, 100), ("Bond", 1000, 10)):
            table.loc[what == name, "Quantity"] /= lot
            table.loc[what == name, "multiplier"] = multiplier
        writing.hundredths.append("GILT")
        writing.options["columns"][header] = "quantity"
    elif header == "Contracts":
        table["multiplier"] = table["multiplier"].mask(what.isin(["Call", "Put"]))
        writing.options |= {"multiplier": 100, "columns": {header: "par"}}


@pytest.mark.parametrize("seed", range(BOOKS))
def test_every_way_of_writing_a_book_gives_its_var_or_a_refusal(seed, tmp_path):
    rng = np.random.default_rng(seed)
    market, book = Market.of(rng), random_book(rng)
    expected = market.value_at_risk(book.drop(columns="what").assign(currency="GBP"))
    for _ in range(WRITINGS):
        writing, path = written(book, market), tmp_path / "book.csv"
        writing.table.to_csv(path, index=False)
        try:
            as_it_is = market.value_at_risk(pv.read_book(path), writing.hundredths)
        except pv.InputError as refusal:
            assert "--positions-" in str(refusal)  # noqa: PT017
        else:
            assert as_it_is == pytest.approx(expected), path.read_text()
        settled = market.value_at_risk(pv.read_book(path, **writing.options), writing.hundredths)
        assert settled == pytest.approx(expected), path.read_text()
