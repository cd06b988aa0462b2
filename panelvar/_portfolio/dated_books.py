"""Positions from night to night: each night's as a table, and all of them as one dated book."""

import json
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._files.vocabulary import fold
from panelvar._panel.labels import day_numbers
from panelvar._portfolio.levels import Splits, later_growth
from panelvar._portfolio.positions import AMOUNT, OPTION, QUANTITY, Holdings, as_text
from panelvar._types import Bools

MONEY_ATTRS = ("amounts_in", "base_currency")


def storable(values: NDArray[Any]) -> NDArray[Any]:
    return as_text(values) if values.dtype.kind in "OT" else values


def holdings_table(holdings: Holdings) -> xr.Dataset:
    """A user's columns are numbered, since netCDF cannot have every name."""
    variables: dict[str, Any] = {f"{dim}_place": ("row", at) for dim, at in holdings.places.items()}
    variables |= {f"number_{name}": ("row", x) for name, x in holdings.numbers.items()}
    if holdings.until is not None:
        variables["until"] = ("row", holdings.until)
    for place, column in enumerate(holdings.columns.values()):
        variables[f"column_{place}"] = (column.dims, storable(column.to_numpy()))
    money = {name: holdings.attrs[name] for name in MONEY_ATTRS if holdings.attrs.get(name)}
    labels = {dim: storable(values) for dim, values in holdings.labels.items()}
    return xr.Dataset(variables, labels, {"columns": json.dumps(list(holdings.columns)), **money})


def holdings_of(table: xr.Dataset) -> Holdings:
    values = {str(name): variable.to_numpy() for name, variable in table.variables.items()}
    dims = [dim for dim in ("asset", "portfolio", "time") if f"{dim}_place" in values]
    names = json.loads(table.attrs["columns"])
    return Holdings(
        {dim: values[dim] for dim in dims},
        {dim: values[f"{dim}_place"] for dim in dims},
        values.get("until"),
        {n.removeprefix("number_"): x for n, x in values.items() if n.startswith("number_")},
        {name: table[f"column_{place}"].variable for place, name in enumerate(names)},
        {name: table.attrs[name] for name in MONEY_ATTRS if name in table.attrs},
    )


def held_from(holdings: Holdings, date: Any) -> Holdings:
    """Undated positions, held from the close of this date."""
    if holdings.until is not None:
        return holdings
    first = np.zeros(len(holdings), np.int64)
    labels, places = holdings.labels | {"time": np.array([date])}, holdings.places | {"time": first}
    return replace(holdings, labels=labels, places=places, until=first + 1)


def held_throughout(holdings: Holdings, time: NDArray[Any], splits: Splits) -> Holdings:
    """Undated positions, in the shares of the last of these dates, as dated before the first."""
    if holdings.until is not None:
        return holdings
    eve = time[0] - (np.timedelta64(1, "D") if time.dtype.kind == "M" else 1)
    days, growth = day_numbers(np.array([eve, time[-1]])), np.ones(len(holdings))
    assets, counted = holdings.column("asset"), holdings.is_kind(QUANTITY, OPTION)
    for asset, own in splits.items():
        since_first, since_last = later_growth(own, days)
        growth[counted & (assets == asset)] = since_first / since_last
    numbers = {
        name: values / growth if name in ("quantity", "gamma") else values
        for name, values in holdings.numbers.items()
    }
    return held_from(replace(holdings, numbers=numbers), eve)


def one_after_another(books: Sequence[Holdings]) -> Holdings:
    """Dated books, each of which replaces the earlier ones of its portfolios from its dates on."""
    labels = {
        dim: np.concatenate([book.labels[dim] for book in books])
        for dim in ("asset", "portfolio", "time")
    }
    labels = {dim: np.unique(values) for dim, values in labels.items()} | {
        "portfolio": labels["portfolio"][~pd.Index(labels["portfolio"]).duplicated()]
    }
    end, indexes = len(labels["time"]), {dim: pd.Index(x) for dim, x in labels.items()}
    replaced_from, parts = np.full(len(labels["portfolio"]), end), []
    for book in reversed(books):
        new = {dim: index.get_indexer(pd.Index(book.labels[dim])) for dim, index in indexes.items()}
        rows = {dim: new[dim][book.places[dim]] for dim in labels}
        until = np.append(new["time"], end)[book.until]
        parts.append(rows | {"until": np.minimum(until, replaced_from[rows["portfolio"]])})
        if "kind" in book.columns:  # a portfolio of a file begins with its own first row
            np.minimum.at(replaced_from, rows["portfolio"], rows["time"])
        else:
            np.minimum.at(replaced_from, new["portfolio"], new["time"][0])
    places = {key: np.concatenate([part[key] for part in parts[::-1]]) for key in parts[0]}
    kept = places["time"] < places["until"]
    numbers = {
        name: np.concatenate([book.number(name) for book in books])[kept]
        for name in sorted({name for book in books for name in book.numbers})
    }
    attrs: dict[Hashable, Any] = {
        name: b.attrs[name] for b in books for name in MONEY_ATTRS if b.attrs.get(name)
    }
    columns = _columns(books, labels["asset"], kept)
    return Holdings(
        labels, {d: places[d][kept] for d in labels}, places["until"][kept], numbers, columns, attrs
    )


def _columns(
    books: Sequence[Holdings], assets: NDArray[Any], kept: Bools
) -> dict[str, xr.Variable]:
    """Under its first spelling. What describes the assets in every book goes on doing so."""
    spellings: dict[str, str] = {}
    own = [{spellings.setdefault(fold(n), n): n for n in book.columns} for book in books]
    columns = {}
    for name in spellings.values():
        having = [(b, names[name]) for b, names in zip(books, own, strict=True) if name in names]
        if all(book.columns[n].dims == ("asset",) for book, n in having):
            known = pd.concat(
                [pd.Series(book.columns[n].to_numpy(), book.labels["asset"]) for book, n in having]
            )
            latest = known[~known.index.duplicated(keep="last")].reindex(assets)
            columns[name] = xr.Variable("asset", storable(latest.to_numpy()))
            continue
        blank = AMOUNT if name == "kind" else ""
        cells = [
            book.column(names[name]) if name in names else np.full(len(book), blank)
            for book, names in zip(books, own, strict=True)
        ]
        columns[name] = xr.Variable("row", np.concatenate(cells)[kept])
    return columns
