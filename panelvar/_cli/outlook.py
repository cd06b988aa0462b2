"""Tomorrow's riskiest assets, and the count of statuses and quality marks, for the terminal."""

from __future__ import annotations

import argparse
from collections import Counter
from typing import TYPE_CHECKING

from panelvar._cli.cluster import positive_integer
from panelvar._cli.tables import format_table
from panelvar._errors import some_of

if TYPE_CHECKING:
    import xarray as xr

TOO_FEW_FORECASTS = 3
"""The exit code of a job that did its work, but left too many assets without a figure."""


def add_top_argument(parser: argparse.ArgumentParser) -> None:
    what = "how many of the riskiest assets to list (default: 10)"
    parser.add_argument("--top", type=positive_integer, default=10, metavar="N", help=what)


def print_tomorrow(risk: xr.Dataset, top: int = 10) -> None:
    """Rank the assets by one model's VaR at the highest level, and account for all the others."""
    from panelvar._models.registry import lead_model

    figures = risk[[name for name in risk.data_vars if "time" not in risk[name].dims]].compute()
    has_figure = figures["status"] == "ok"
    usable = [str(name) for name in figures["model"].to_numpy()[has_figure.any("asset")]]
    if usable:
        print(_riskiest(risk, figures, lead_model(usable), top))
    else:
        print("No asset has a forecast for tomorrow.")
    rows = [(model, _statuses(figures.sel(model=model))) for model in figures["model"].to_numpy()]
    print(f"\n{format_table(('model', 'assets by status'), rows, left=(0, 1))}")


def print_quality(risk: xr.Dataset) -> None:
    """Count, for each model, the forecasts that bear each mark."""
    import xarray as xr

    from panelvar._panel.quality import Quality, quality_names

    bits = xr.DataArray([bit.value for bit in Quality], dims="bit").astype(risk["quality"].dtype)
    past = ((risk["quality"] & bits) != 0).sum(["asset", "time"]).transpose("model", "bit")
    tomorrow = ((risk["next_quality"] & bits) != 0).sum("asset").transpose("model", "bit")
    counts = xr.Dataset({"past": past, "tomorrow": tomorrow}).compute()
    rows = [
        (model, quality_names(bit)[0], f"{days:,}", f"{assets:,}")
        for model, *of_model in zip(
            *(counts[n].to_numpy() for n in ("model", *counts)), strict=True
        )
        for bit, days, assets in zip(Quality, *of_model, strict=True)
        if days or assets
    ]
    if rows:
        print("\nForecasts that are marked as doubtful")
        print(format_table(("model", "mark", "asset-days", "assets tomorrow"), rows, left=(0, 1)))
    else:
        print("\nNo forecast is marked as doubtful.")


def _riskiest(risk: xr.Dataset, figures: xr.Dataset, lead: str, top: int) -> str:
    import numpy as np

    from panelvar._forecast.units import loss_unit
    from panelvar._panel.labels import show_date
    from panelvar._panel.quality import quality_names

    unit, level = loss_unit(risk), float(figures["level"].max())
    figures = figures.sel(level=level)
    others = [str(name) for name in figures["model"].to_numpy() if name != lead]
    own = figures.sel(model=lead)
    ranked = np.flatnonzero(own["status"] == "ok")
    ranked = ranked[np.argsort(-own["next_value_at_risk"].to_numpy()[ranked], kind="stable")]
    rows = []
    for place in ranked[:top]:
        asset, compared = own.isel(asset=place), figures["next_value_at_risk"].isel(asset=place)
        chance = float(asset["next_jump_probability"])
        rows.append(
            (
                asset["asset"].item(),
                show_date(asset["as_of"].to_numpy()[()]),
                unit.show(float(asset["next_value_at_risk"])),
                unit.show(float(asset["next_expected_shortfall"])),
                "n/a" if np.isnan(chance) else f"{chance:.1%}",
                *(unit.show(float(compared.sel(model=name))) for name in others),
                ", ".join(quality_names(int(asset["next_quality"]))),
            )
        )
    horizon = int(risk.attrs.get("horizon", 1))
    when = "tomorrow" if horizon == 1 else f"over the next {horizon} days"
    title = (
        f"Riskiest {when}, by {lead} at {100 * level:g}%: {len(rows)} of {len(ranked):,} assets "
        f"(loss as {unit.name})"
    )
    header = ("asset", "as of", "VaR", "ES", "jump chance", *(f"VaR {n}" for n in others), "marks")
    return f"{title}\n{format_table(header, rows, left=(0, 1, len(header) - 1))}"


def _statuses(figures: xr.Dataset) -> str:
    status, names = figures["status"].to_numpy(), figures["asset"].to_numpy()
    return "; ".join(
        f"{count:,} {kind}"
        + ("" if kind == "ok" else f" ({some_of(list(names[status == kind]), 3)})")
        for kind, count in Counter(status.tolist()).most_common()
    )
