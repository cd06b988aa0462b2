"""Tomorrow's risk before and after trades, and the best hedges."""

import xarray as xr


def before_and_after(change: xr.Dataset) -> str:
    import numpy as np

    from panelvar._panel.labels import show_date
    from panelvar._panel.quality import quality_names
    from panelvar._report.printed.tables import format_table, whole_money

    header = ["portfolio", "model", "level", "VaR before", "after", "ES before", "after", "notes"]
    figures = np.concatenate([change["value_at_risk"], change["expected_shortfall"]], axis=-1)
    marks = np.bitwise_or.reduce(change["quality"].to_numpy(), axis=-1)
    uncovered, rows = change["uncovered_share"].to_numpy()[..., -1], []
    for node, name in enumerate(change["asset"].to_numpy()):
        for place, model in enumerate(change["model"].to_numpy()):
            notes = quality_names(int(marks[place, node]))
            if uncovered[place, node] > 0:
                notes.append(f"{uncovered[place, node]:.1%} not covered after")
            for level, own in zip(change["level"].to_numpy(), figures[place, :, node], strict=True):
                rows.append(
                    [name, model, f"{100 * level:g}%", *map(whole_money, own), ", ".join(notes)]
                )
    as_of, unit = show_date(change["as_of"].to_numpy()[()]), change["saving"].attrs["units"]
    title = f"One-day risk before and after all the trades, as of {as_of}"
    title += "" if unit == "money" else f", in {unit}"
    return f"{title}\n{format_table(header, rows, left=(0, 1, len(header) - 1))}"


def candidates(change: xr.Dataset, top: int) -> str:
    from panelvar._models.registry import lead_model
    from panelvar._presentation.outlook import lead_level
    from panelvar._report.printed.tables import format_table, whole_money

    model, level = lead_model(change["model"].to_numpy().tolist()), lead_level(change)
    shown = [
        "portfolio",
        "trade_expected_shortfall",
        "best_size",
        "best_expected_shortfall",
        "saving",
    ]
    table = change[shown].sel(model=model, level=level).to_dataframe()[shown]
    table = table.sort_values("saving", ascending=False, kind="stable")
    rows = [
        (
            name,
            portfolio,
            whole_money(alone),
            "n/a" if size != size else f"{size:,.2f}",
            *map(whole_money, best),
        )
        for name, portfolio, alone, size, *best in table.head(top).itertuples()
    ]
    header = ("trade", "portfolio", "ES with it", "best multiple", "ES then", "saves")
    text = f"Each trade on its own: the {100 * level:g}% ES, by {model}\n"
    text += format_table(header, rows, left=(0, 1))
    if len(table) > top:
        text += f"\n{len(table) - top:,} trades that save less are not shown; --top shows more."
    return text
