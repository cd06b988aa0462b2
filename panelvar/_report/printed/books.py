"""Tomorrow's risk of portfolios, and where it comes from, for the terminal."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import printable, some_of
from panelvar._forecast.horizon import STANDARD_ERRORS
from panelvar._forecast.settings import Settings
from panelvar._panel.labels import show_date
from panelvar._panel.quality import quality_names
from panelvar._panel.tree import PARENT, has_hierarchy
from panelvar._portfolio.summary import BookSummary, summarize_book
from panelvar._presentation.outlook import lead_level, lead_model_of, period_ahead, riskiest_first
from panelvar._presentation.units import loss_unit, loss_units
from panelvar._report.printed.tables import format_table, whole_money


def books_text(risk: xr.Dataset, top: int) -> str:
    """Every model's figures for the riskiest `top` portfolios, and the details by one model."""
    leading = risk.sel(model=lead_model_of(risk), level=lead_level(risk))
    order = riskiest_first(leading["next_expected_shortfall"].to_numpy(), loss_units(risk))
    blocks = []
    if has_hierarchy(risk):
        blocks.append(_tree(leading))
        order = np.array([0])  # the details are the total's
    for place in order[:top]:
        book = leading.isel(asset=place)
        summary = summarize_book(book)
        blocks += [_figures(risk.isel(asset=place), summary), *_details(book, summary, top)]
    if len(order) > top:
        blocks.append(
            f"{len(order) - top:,} less risky portfolios are not shown; --top shows more."
        )
    return "\n\n".join(blocks)


def _tree(nodes: xr.Dataset) -> str:
    """Every node by one model and level, indented under its parent."""
    columns = {
        "VaR": "next_value_at_risk",
        "ES": "next_expected_shortfall",
        "part of parent's ES": "next_contribution_to_parent",
        "diversification": "next_diversification",
    }
    figures = [nodes[name].to_numpy() for name in columns.values()]
    marks, statuses = nodes["next_quality"].to_numpy(), nodes["status"].to_numpy()
    names, parents = nodes["asset"].to_numpy(), nodes[PARENT].to_numpy()
    depths, rows, above = {"": -1}, [], set(parents)
    for place, (name, parent) in enumerate(zip(names, parents, strict=True)):
        depth = depths[name] = depths[parent] + 1
        cells = [whole_money(x[place]) for x in figures]
        cells[2:] = [cells[2] if parent else "", cells[3] if name in above else ""]
        notes = quality_names(int(marks[place]))
        notes += [] if statuses[place] == "ok" else [f"no figure: {statuses[place]}"]
        own_name = name.removeprefix(f"{parent}/") if depth > 1 else name
        rows.append(["  " * depth + own_name, *cells, ", ".join(notes)])
    title = (
        f"The book's {100 * float(nodes['level']):g}% risk {period_ahead(nodes)}, by "
        f"{nodes['model'].item()}, in {loss_unit(nodes).name}"
    )
    return f"{title}\n{format_table(['node', *columns, 'notes'], rows, left=(0, 5))}"


def _figures(book: xr.Dataset, summary: BookSummary) -> str:
    unit, horizon = loss_unit(book), Settings.of(book).horizon.days
    levels, as_of = book["level"].to_numpy(), _date(book["as_of"].to_numpy()[()])
    title = (
        f"{printable(book['asset'].item())}: risk {period_ahead(book)}, as of {as_of}, in "
        f"{unit.name}. {summary.positions:,} positions, "
        f"gross {unit.show(summary.gross)}, net {unit.show(summary.net)}"
    )
    measures = {"VaR": "next_value_at_risk", "ES": "next_expected_shortfall"}
    header = ["model", *(f"{name} {100 * level:g}%" for level in levels for name in measures)]
    rows = []
    for model in book["model"].to_numpy():
        own = book.sel(model=model)
        notes = quality_names(int(own["next_quality"]))
        notes += [] if own["status"] == "ok" else [f"no figure: {own['status'].item()}"]
        notes += [] if horizon == 1 else [f"by {own['horizon_method'].item().replace('_', ' ')}"]
        losses = [own[name].sel(level=level) for level in levels for name in measures.values()]
        if (error := float(own.get(STANDARD_ERRORS[0], own["level"] * np.nan)[-1])) > 0:
            notes.append(f"the last VaR has a standard error of {unit.show(error)}")
        shares = [_share(float(own[f"next_{name}_share"])) for name in ("uncovered", "proxied")]
        rows.append([model, *(unit.show(float(x)) for x in losses), *shares, ", ".join(notes)])
    header += ["not covered", "proxied", "notes"]
    return f"{title}\n{format_table(header, rows, left=(0, len(header) - 1))}"


def _details(book: xr.Dataset, summary: BookSummary, top: int) -> list[str]:
    if not book["next_expected_shortfall"] > 0:
        return []
    unit, by, blocks = loss_unit(book), f"by {book['model'].item()}", []
    if summary.left_out:
        blocks.append(f"Left out {by}: {some_of([printable(n) for n in summary.left_out])}")
    if summary.old_prices:
        ages = [f"{printable(name)} ({days} days)" for name, days in summary.old_prices.items()]
        blocks.append(f"Old prices, whose moves since are in no figure: {some_of(ages, 20)}")
    for key, table in summary.contributions.items():
        rows = [
            (name, unit.show(amount), unit.show(part), f"{share:.1%}")
            for name, amount, part, share in table.head(top).itertuples()
        ]
        blocks.append(
            f"Largest parts of the {100 * float(book['level']):g}% ES, {by}\n"
            + format_table((key, "amount", "part of ES", "share"), rows)
        )
    losses = [(_date(date), unit.show(loss)) for date, loss in summary.worst_scenarios[:top]]
    blocks.append(f"Worst one-day scenarios, {by}\n{format_table(('date', 'loss'), losses)}")
    return [*blocks, _stress(book, summary)]


def _stress(book: xr.Dataset, summary: BookSummary) -> str:
    if summary.without_history:
        names = some_of([printable(name) for name in summary.without_history])
        return (
            "There is no stressed ES: for a part of the history, neither prices nor a proxy move "
            f"{names}. Give older series of their kind, or pass --proxies or --leave-out."
        )
    if (stressed := summary.stressed) is None:
        return "The positions have under 250 days of history in common, so there is no stressed ES."
    remark = ""
    if share := stressed.uncovered_share:
        remark += f", without up to {_share(share)} of it that had no prices then"
    if share := stressed.proxied_share:
        remark += f", with a proxy for up to {_share(share)} of it"
    return (
        f"In its worst 250 days since {_date(stressed.searched_from)}, from "
        f"{_date(stressed.start)} to {_date(stressed.end)}, this book's one-day "
        f"{100 * float(book['level']):g}% ES was "
        + loss_unit(book).show(stressed.expected_shortfall)
        + f"{remark}."
    )


def _share(share: float) -> str:
    return "n/a" if np.isnan(share) else "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def _date(date: Any) -> str:
    return "n/a" if pd.isna(date) else show_date(date)
