"""Stress tests, for the terminal."""

import numpy as np
import xarray as xr

from panelvar._errors import printable, some_of
from panelvar._panel.labels import show_date
from panelvar._panel.quality import Quality
from panelvar._panel.tree import PARENT, has_hierarchy
from panelvar._report.printed.tables import format_table, whole_money

_SHARES = {"explained": "explained_share", "proxied": "proxied_share"}
_SHARES |= {"not covered": "uncovered_share"}


def stresses_text(stresses: xr.Dataset, top: int) -> str:
    """For each of the `top` portfolios that lose most: by scenario, by node and by position."""
    is_tree = has_hierarchy(stresses)
    roots = (
        np.flatnonzero(stresses[PARENT] == "") if is_tree else np.arange(stresses.sizes["asset"])
    )
    roots = roots[np.argsort(stresses["pnl"].min("scenario").to_numpy()[roots], kind="stable")]
    # Of the periods that were sought, the details are of each length's worst.
    is_runner_up = (stresses["kind"] == "worst") & ~stresses["scenario"].str.startswith("worst")
    detailed, blocks = stresses.isel(scenario=~is_runner_up.to_numpy()), []
    for root in roots[:top]:
        blocks.append(_by_scenario(stresses.isel(asset=root)))
        if is_tree:
            blocks.append(_by_part("node", detailed["pnl"].transpose("asset", ...)))
        by_position = detailed["position_pnl"].isel(asset=root).transpose("position", ...)
        blocks.append(_by_part("position", _telling(by_position, top)))
    if len(roots) > top:
        blocks.append(f"{len(roots) - top:,} portfolios that lose less are not shown; see --top.")
    return "\n\n".join([*blocks, *_notes(stresses)])


def _by_scenario(book: xr.Dataset) -> str:
    unit = book["pnl"].attrs["units"]
    columns = {"scenario": book["scenario"].to_numpy().tolist()}
    if book["start"].notnull().any():
        for header, name in (("from", "start"), ("to", "end")):
            dates = zip(book[name].to_numpy(), book[name].notnull().to_numpy(), strict=True)
            columns[header] = [show_date(date) if known else "" for date, known in dates]
    columns["P&L"] = [whole_money(gain) for gain in book["pnl"].to_numpy()]
    for header, name in _SHARES.items():
        if (book[name] > 0).any():
            columns[header] = ["" if np.isnan(x) else f"{x:.1%}" for x in book[name].to_numpy()]
    title = f"{printable(book['asset'].item())}: stress tests as of "
    title += show_date(book["as_of"].to_numpy()[()]) + ("" if unit == "money" else f", in {unit}")
    return f"{title}\n{format_table(list(columns), zip(*columns.values(), strict=True))}"


def _telling(gains: xr.DataArray, top: int) -> xr.DataArray:
    """The positions that gain or lose most in any scenario, the largest loss first."""
    sizes = abs(gains).fillna(0).max("scenario").to_numpy()
    kept = gains[np.argsort(-sizes, kind="stable")[: min(top, np.count_nonzero(sizes))]]
    return kept.sortby(kept.min("scenario"))


def _by_part(part: str, gains: xr.DataArray) -> str:
    names = gains[gains.dims[0]].to_numpy()
    rows = [(n, *map(whole_money, row)) for n, row in zip(names, gains.to_numpy(), strict=True)]
    return format_table([part, *gains["scenario"].to_numpy()], rows)


def _notes(stresses: xr.Dataset) -> list[str]:
    kinds, notes = stresses["kind"].to_numpy(), []
    if "worst" in kinds:
        notes.append(f"The periods were {stresses['description'][0].item()}.")
    if stresses["explained_share"].notnull().any():
        notes.append(
            "Series that a shock does not name follow it by regression; `explained` is the share "
            "of the book's daily variance that this accounts for."
        )
    elif "shock" in kinds:
        notes.append("Series that a shock does not name stay where they are.")
    gains, names = stresses["position_pnl"], stresses["position"].to_numpy()
    if (left_out := gains.isnull().any(["scenario", "asset"]).to_numpy()).any():
        notes.append(
            f"Left out of some scenarios: {some_of(list(map(printable, names[left_out])))}"
        )
    ages, is_held = stresses["price_age"].to_numpy(), (gains != 0).any(["scenario", "asset"])
    if (old := is_held.to_numpy() & stresses["old_price"].to_numpy()).any():
        aged = [
            f"{printable(n)} ({age:.0f} days)" for n, age in zip(names[old], ages[old], strict=True)
        ]
        notes.append(f"Old prices: {some_of(aged)}")
    across_a_split = (stresses["quality"].to_numpy() & Quality.SUSPECT_MOVE) != 0
    if len(marked := stresses["asset"].to_numpy()[across_a_split]):
        whose = some_of(list(map(printable, marked)))
        notes.append(f"Shares in {whose} were counted before a likely split; give --events.")
    return notes
