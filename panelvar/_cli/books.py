"""Tomorrow's risk of portfolios, and where it comes from, for the terminal."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._cli.tables import format_table
from panelvar._errors import printable, some_of
from panelvar._forecast.outlook import lead_level, lead_model_of, period_ahead, riskiest_first
from panelvar._forecast.settings import Settings
from panelvar._forecast.units import loss_unit, loss_units
from panelvar._panel.labels import show_date
from panelvar._panel.quality import quality_names
from panelvar._portfolio.summary import BookSummary, summarize_book


def print_books(risk: xr.Dataset, top: int) -> None:
    """Every model's figures for the riskiest `top` portfolios, and the details by one model."""
    leading = risk.sel(model=lead_model_of(risk), level=lead_level(risk))
    order = riskiest_first(leading["next_expected_shortfall"].to_numpy(), loss_units(risk))
    for place in order[:top]:
        book = leading.isel(asset=place)
        summary = summarize_book(book)
        blocks = [_figures(risk.isel(asset=place), summary), *_details(book, summary, top)]
        print("\n\n".join(blocks), end="\n" if place == order[:top][-1] else "\n\n")
    if len(order) > top:
        print(f"\n{len(order) - top:,} less risky portfolios are not shown; --top shows more.")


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
        share = float(own["next_uncovered_share"])
        uncovered = "n/a" if np.isnan(share) else f"{share:.1%}"
        rows.append([model, *(unit.show(float(x)) for x in losses), uncovered, ", ".join(notes)])
    header += ["not covered", "notes"]
    return f"{title}\n{format_table(header, rows, left=(0, len(header) - 1))}"


def _details(book: xr.Dataset, summary: BookSummary, top: int) -> list[str]:
    if not book["next_expected_shortfall"] > 0:
        return []
    unit, by, blocks = loss_unit(book), f"by {book['model'].item()}", []
    if summary.left_out:
        blocks.append(f"Left out {by}: {some_of([printable(n) for n in summary.left_out])}")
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
    if (stressed := summary.stressed) is None:
        return "The positions have under 250 days of history in common, so there is no stressed ES."
    share = stressed.uncovered_share
    return (
        f"In its worst 250 days since {_date(stressed.searched_from)}, from "
        f"{_date(stressed.start)} to {_date(stressed.end)}, this book's one-day "
        f"{100 * float(book['level']):g}% ES was "
        + loss_unit(book).show(stressed.expected_shortfall)
        + (f", without up to {share:.1%} of it that had no prices then." if share else ".")
    )


def _date(date: Any) -> str:
    return "n/a" if pd.isna(date) else show_date(date)
