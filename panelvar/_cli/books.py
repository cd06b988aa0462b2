"""Tomorrow's risk of portfolios, and where it comes from, for the terminal."""

import numpy as np
import xarray as xr

from panelvar._cli.tables import format_table
from panelvar._errors import printable, some_of
from panelvar._forecast.units import loss_unit
from panelvar._models.registry import lead_model
from panelvar._panel.labels import show_date
from panelvar._panel.quality import quality_names


def print_books(risk: xr.Dataset, top: int) -> None:
    """Every model's figures for the riskiest `top` portfolios, and the details by one model."""
    names = risk["model"].to_numpy().tolist()
    lead = lead_model(names)
    leading = risk.sel(model=lead, level=risk["level"].max())
    order = np.argsort(-leading["next_expected_shortfall"].to_numpy(), kind="stable")
    for place in order[:top]:
        book = leading.isel(asset=place)
        blocks = [_figures(risk.isel(asset=place)), *_details(book, top)]
        print("\n\n".join(blocks), end="\n" if place == order[:top][-1] else "\n\n")
    if len(order) > top:
        print(f"\n{len(order) - top:,} less risky portfolios are not shown; --top shows more.")


def _figures(book: xr.Dataset) -> str:
    unit, horizon = loss_unit(book), int(book.attrs.get("horizon", 1))
    amounts, levels = book["amount"].to_numpy(), book["level"].to_numpy()
    when = "tomorrow" if horizon == 1 else f"over the next {horizon} days"
    title = (
        f"{printable(book['asset'].item())}: risk {when}, as of {_date(book['as_of'])}, in "
        f"{unit.name}. {np.count_nonzero(amounts):,} positions, "
        f"gross {unit.show(np.abs(amounts).sum())}, net {unit.show(amounts.sum())}"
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


def _details(book: xr.Dataset, top: int) -> list[str]:
    total, unit = float(book["next_expected_shortfall"]), loss_unit(book)
    if not total > 0:
        return []
    by = f"by {book['model'].item()}"
    held = book[["amount", "next_contribution"]].isel(position=book["amount"].to_numpy() != 0)
    left_out = held["position"].to_numpy()[held["next_contribution"].isnull()]
    blocks = [f"Left out {by}: {some_of([printable(n) for n in left_out])}"] * bool(len(left_out))
    for key in ("position", "sector"):
        if key in held.coords:
            table = held.to_dataframe().groupby(key)[["amount", "next_contribution"]].sum()
            rows = [
                (name, unit.show(amount), unit.show(part), f"{part / total:.1%}")
                for name, amount, part in table.nlargest(top, "next_contribution").itertuples()
            ]
            blocks.append(
                f"Largest parts of the {100 * float(book['level']):g}% ES, {by}\n"
                + format_table((key, "amount", "part of ES", "share"), rows)
            )
    worst = [book.isel(scenario=rank) for rank in range(min(top, book.sizes["scenario"]))]
    losses = [(_date(one["worst_date"]), unit.show(float(one["worst_loss"]))) for one in worst]
    blocks.append(f"Worst one-day scenarios, {by}\n{format_table(('date', 'loss'), losses)}")
    return [*blocks, _stress(book)]


def _stress(book: xr.Dataset) -> str:
    shortfall = float(book["stressed_expected_shortfall"])
    if np.isnan(shortfall):
        return "The positions have under 250 days of history in common, so there is no stressed ES."
    share = float(book["stress_uncovered_share"])
    return (
        f"In its worst 250 days since {_date(book['stress_searched_from'])}, from "
        f"{_date(book['stress_start'])} to {_date(book['stress_end'])}, this book's one-day "
        f"{100 * float(book['level']):g}% ES was {loss_unit(book).show(shortfall)}"
        + (f", without up to {share:.1%} of it that had no prices then." if share else ".")
    )


def _date(date: xr.DataArray) -> str:
    return "n/a" if date.isnull() else show_date(date.to_numpy()[()])
