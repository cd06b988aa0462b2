"""Tomorrow's riskiest assets, and the count of statuses and quality marks, for the terminal."""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING

from panelvar._errors import some_of
from panelvar._report.printed.tables import format_table

if TYPE_CHECKING:
    import xarray as xr

    from panelvar._panel.chunks import Chunk
    from panelvar._presentation.units import LossUnit


def assets_text(risk: xr.Dataset, top: int) -> str:
    """Rank the assets by the lead model's VaR at the lead level, and account for all the others."""
    figures = risk[[name for name in risk.data_vars if "time" not in risk[name].dims]].compute()
    ranked = "\n\n".join(_tomorrow(risk, figures, top)) or "No asset has a forecast for tomorrow."
    rows = [(model, _statuses(figures.sel(model=model))) for model in figures["model"].to_numpy()]
    return f"{ranked}\n\n{format_table(('model', 'assets by status'), rows, left=(0, 1))}"


def count_marks(chunk: Chunk) -> xr.Dataset:
    """Over (model, bit): the forecasts of the `past` and for `tomorrow` that bear each mark."""
    import numpy as np
    import xarray as xr

    from panelvar._panel.quality import Quality

    counts = xr.Dataset(coords={"model": chunk.data["model"].to_numpy()})
    for when, name in (("past", "quality"), ("tomorrow", "next_quality")):
        marked = [marks[marks > 0] for marks in chunk.data[name].transpose("model", ...).to_numpy()]
        rows = [[np.count_nonzero(marks & bit.value) for bit in Quality] for marks in marked]
        counts[when] = ("model", "bit"), rows
    return counts


def quality_text(risk: xr.Dataset) -> str:
    """How many of each model's forecasts bear each mark."""
    from panelvar._panel.chunks import merge_partial_sums, reduce_chunks
    from panelvar._panel.quality import Quality, quality_names

    counts = reduce_chunks(count_marks, merge_partial_sums, risk[["quality", "next_quality"]])
    rows = [
        (model, quality_names(bit)[0], f"{days:,}", f"{assets:,}")
        for model, *of_model in zip(
            *(counts[n].to_numpy() for n in ("model", *counts)), strict=True
        )
        for bit, days, assets in zip(Quality, *of_model, strict=True)
        if days or assets
    ]
    if rows:
        table = format_table(("model", "mark", "asset-days", "assets tomorrow"), rows, left=(0, 1))
        return f"Forecasts that are marked as doubtful\n{table}"
    return "No forecast is marked as doubtful."


def _tomorrow(risk: xr.Dataset, figures: xr.Dataset, top: int) -> list[str]:
    """A table of the riskiest assets, and one of the series that have a unit of their own."""
    from panelvar._presentation.outlook import (
        lead_level,
        lead_model_of,
        period_ahead,
        riskiest_first,
    )
    from panelvar._presentation.units import loss_units

    lead, level, units = lead_model_of(figures), lead_level(figures), loss_units(risk)
    figures = figures.sel(level=level)
    own = figures.sel(model=lead)
    has_figure = (own["status"] == "ok").to_numpy()
    order = riskiest_first(own["next_value_at_risk"].to_numpy(), units)
    ranked = [place for place in order if has_figure[place] and not units[place].is_own]
    unranked = [place for place in order if has_figure[place] and units[place].is_own]
    by, tables = f"{period_ahead(risk)}, by {lead} at {100 * level:g}%", []
    if shown := {place: units[place] for place in ranked[:top]}:
        count = f"{len(shown)} of {len(ranked):,} assets"
        title = f"Riskiest {by}: {count} (loss as {units[ranked[0]].name})"
        tables.append(f"{title}\n{_assets_table(figures, lead, shown)}")
    if shown := {place: units[place] for place in unranked[:top]}:
        count = f"the first {len(shown)} of {len(unranked):,}"
        title = f"Absolute changes {by}: {count} (not ranked, since each has its own unit)"
        tables.append(f"{title}\n{_assets_table(figures, lead, shown)}")
    return tables


def _assets_table(figures: xr.Dataset, lead: str, units: dict[int, LossUnit]) -> str:
    """A row for each position in `units`."""
    from panelvar._panel.labels import show_date
    from panelvar._panel.quality import quality_names

    others = [str(name) for name in figures["model"].to_numpy() if name != lead]
    rows = []
    for place, unit in units.items():
        asset = figures.isel(asset=place).sel(model=lead)
        limits = figures["next_value_at_risk"].isel(asset=place)
        chance = float(asset["next_jump_probability"])
        row = {
            "asset": asset["asset"].item(),
            "as of": show_date(asset["as_of"].to_numpy()[()]),
            "VaR": unit.show(float(asset["next_value_at_risk"])),
            "ES": unit.show(float(asset["next_expected_shortfall"])),
            "jump chance": "n/a" if math.isnan(chance) else f"{chance:.1%}",
        }
        row |= {f"VaR {name}": unit.show(float(limits.sel(model=name))) for name in others}
        if unit.is_own:
            row["loss as"] = unit.name
        rows.append(row | {"marks": ", ".join(quality_names(int(asset["next_quality"])))})
    header = list(rows[0])
    words = [at for at, name in enumerate(header) if name in ("asset", "as of", "loss as", "marks")]
    return format_table(header, [list(row.values()) for row in rows], left=words)


def _statuses(figures: xr.Dataset) -> str:
    status, names = figures["status"].to_numpy(), figures["asset"].to_numpy()
    return "; ".join(
        f"{count:,} {kind}"
        + ("" if kind == "ok" else f" ({some_of(list(names[status == kind]), 3)})")
        for kind, count in Counter(status.tolist()).most_common()
    )
