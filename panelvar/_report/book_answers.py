"""The answers with which a book's page leads: its tree, its limits and its stresses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._backtest.forecasts import with_all_dims
from panelvar._errors import InputError, some_of
from panelvar._panel.tree import PARENT, has_hierarchy
from panelvar._presentation.units import percent
from panelvar._report import wording
from panelvar._report.evidence import Evidence
from panelvar._report.focus import Focus
from panelvar._report.parts import Answer, Cell, Column, Row, Table, link_to
from panelvar._report.wording import counted

_MOST_NODES, _MOST_STRESSES, _MOST_STRESSED_NODES = 40, 20, 4
_OF_THE_TREE = {
    "next_contribution_to_parent": "Part of parent's ES",
    "next_diversification": "Diversification",
}
_MEASURES = {"value_at_risk": "VaR", "expected_shortfall": "ES"}
_STRESS_SHARES = {
    "uncovered_share": "{} of the book is left out",
    "proxied_share": "{} moves by a proxy",
}


def book_answers(
    evidence: Evidence, limits: pd.DataFrame | None, stresses: xr.Dataset | None
) -> Iterator[Answer]:
    if has_hierarchy(evidence.focus.daily):
        yield _tree(evidence)
    if limits is not None:
        yield _limits(evidence.focus, limits)
    if stresses is not None:
        yield _stresses(evidence, stresses)


def _nodes(evidence: Evidence) -> pd.DataFrame:
    """The portfolios in the result's order, where children follow their parent, with `depth`."""
    daily, nodes = evidence.focus.daily, evidence.assets.sort_index()
    parents = daily[PARENT].to_numpy() if has_hierarchy(daily) else [""] * len(nodes)
    depths: dict[str, int] = {}
    for name, parent in zip(nodes["name"], parents, strict=True):
        depths[name] = depths.get(parent, -1) + 1
    return nodes.assign(depth=list(depths.values()), parent=parents)


def _tree(evidence: Evidence) -> Answer:
    focus, nodes = evidence.focus, _nodes(evidence)
    figures = {
        "value_at_risk": f"VaR {focus.column_ahead}",
        "expected_shortfall": f"ES {focus.column_ahead}",
        **{name: title for name, title in _OF_THE_TREE.items() if name in focus.risk},
        "limit": "VaR today",
    }
    for name in set(figures) & set(_OF_THE_TREE):
        nodes[name] = focus.of_the_lead[name].to_numpy().ravel()
    shown = nodes.sort_values("depth", kind="stable").head(_MOST_NODES).sort_index()
    rows = []
    for node in shown.to_dict("records"):
        name, unit = node["name"], node["unit"]
        label = name.removeprefix(f"{node['parent']}/") if node["depth"] else name
        today = wording.move(unit, node["move"])
        cells: list[Cell | str] = [Cell(label, link=link_to(name), indent=node["depth"])]
        cells += [wording.loss(unit, node[figure]) for figure in figures]
        rows.append(Row([*cells, Cell(f"{today} breach", "bad") if node["breach"] else today]))
    columns = [Column("Node", "name"), *map(Column, [*figures.values(), "P&L today"])]
    note = (
        "The parts of a node's children add up to its ES. Diversification is what their own ES, "
        "added up, exceeds it by."
    )
    if deeper := len(nodes) - len(shown):
        note += f" The table of portfolios has {counted(deeper, 'more node')}."
    top = shown.iloc[0]
    outlook = wording.outlook(focus, top) or f"no figure, {wording.status_text(top['status'])}"
    question = "How does the book's risk add up?"
    return Answer("tree", question, f"{top['name']}: {outlook}.", (), Table(columns, rows, note))


def _limits(focus: Focus, limits: pd.DataFrame) -> Answer:
    """Every breach is shown, and then those that are most used."""
    limits = limits.sort_values(["in_breach", "utilisation"], ascending=False, kind="stable")
    breaches, unit = int(limits["in_breach"].sum()), focus.units[0]
    rows = []
    for limit in limits.head(max(breaches, _MOST_NODES)).to_dict("records"):
        status = f"{limit['status']}, new" if limit["newly_in_breach"] else limit["status"]
        cells: list[Cell | str] = [
            Cell(str(limit["node"]), link=link_to(str(limit["node"]))),
            Cell(status, "bad" if limit["in_breach"] else "good"),
            *(wording.share(limit[name]) for name in ("utilisation", "previous_utilisation")),
            *(wording.loss(unit, limit[name]) for name in ("used", "limit")),
            _about_limit(limit),
        ]
        rows.append(Row(cells))
    columns = [Column("Node", "name"), Column("Status", "word")]
    columns += [*map(Column, ["Used", "Day before", "Figure", "Limit"]), Column("On", "sentence")]
    answer = f"Yes, {counted(len(limits), 'limit')} checked."
    if breaches:
        new = int(limits["newly_in_breach"].sum())
        answer = f"No: {breaches:,} of {counted(len(limits), 'limit')} in breach, {new:,} new."
    note = "A limit with no figure counts as a breach. One is new unless it stood the day before."
    if rest := len(limits) - len(rows):
        note += f" Not shown, being less used: {counted(rest, 'limit')}."
    return Answer("limits", "Are we within limits?", answer, (), Table(columns, rows, note))


def _about_limit(limit: dict[Any, Any]) -> str:
    what = f"stress loss in “{limit['scenario']}”"
    if limit["measure"] in _MEASURES:
        figure = f"{percent(limit['level'])} {_MEASURES[limit['measure']]}"
        what = f"{limit['horizon']:.0f}-day {figure} by {limit['model']}"
    doubt = limit["quality"] and f"doubtful: {limit['quality'].replace('_', ' ')}"
    return "; ".join(filter(None, [what, limit["basis"], doubt]))


def checked_stresses(focus: Focus, stresses: xr.Dataset | None) -> xr.Dataset | None:
    """In memory, and of the same portfolios and date as the forecasts."""
    if stresses is None:
        return None
    if focus.settings.book is None:
        raise InputError("stresses go with the result of portfolio_risk, and this is of assets")
    if not isinstance(stresses, xr.Dataset) or not {"pnl", "as_of"} <= set(stresses.variables):
        raise InputError("stresses must be the result of stress_test, with pnl and as_of")
    stresses = stresses.drop_dims(["position", "series"], errors="ignore")
    stresses = with_all_dims(stresses).squeeze("model", drop=True).compute()
    names = focus.daily["asset"].to_numpy()
    if lacking := [name for name in names if name not in stresses["asset"].to_numpy()]:
        raise InputError(f"the stresses are of another book: they lack {some_of(lacking)}")
    made, last = (
        wording.date(d.to_numpy().max()) for d in (stresses["as_of"], focus.daily["time"])
    )
    if made != last:
        raise InputError(f"the stresses are as of {made}, and the forecasts as of {last}")
    return stresses.sel(asset=names)


def _stresses(evidence: Evidence, stresses: xr.Dataset) -> Answer:
    nodes = _nodes(evidence).sort_values("depth", kind="stable")
    shown, unit = nodes.head(_MOST_STRESSED_NODES), evidence.focus.units[0]
    stresses = stresses.isel(asset=shown.index.to_numpy())
    # The worst for any portfolio that is no part of another comes first.
    roots = stresses["pnl"].isel(asset=(shown["depth"] == 0).to_numpy())
    order = np.argsort(roots.min("asset").to_numpy(), kind="stable")
    rows = []
    for place in order[:_MOST_STRESSES]:
        own = stresses.isel(scenario=place)
        gains = [wording.move(unit, gain) for gain in own["pnl"].to_numpy()]
        rows.append(Row([str(own["scenario"].item()), *gains, _about_stress(own)]))
    columns = [Column("Scenario", "name"), *map(Column, shown["name"]), Column("What", "sentence")]
    note = "P&L of today's positions, with nothing traded meanwhile. The worst comes first."
    if len(nodes) > len(shown) or len(order) > len(rows):
        note += " panelvar stress gives every scenario and portfolio."
    worst = roots.isel(scenario=order[0]).to_series()
    answer = "No scenario makes a loss." if worst.notna().any() else "No scenario has a figure."
    if worst.min() < 0:
        loss, scenario = wording.loss_with_unit(unit, -worst.min()), rows[0].cells[0]
        answer = f"{worst.idxmin()} would lose {loss} in “{scenario}”."
    return Answer("stresses", "How bad could it get?", answer, (), Table(columns, rows, note))


def _about_stress(stress: xr.Dataset) -> str:
    """Shares are the least favourable among the portfolios shown."""
    texts = [str(stress["description"].item())]
    if stress["kind"] == "worst":
        spans = zip(stress["start"].to_numpy(), stress["end"].to_numpy(), strict=True)
        texts = list(dict.fromkeys(f"{wording.date(a)} to {wording.date(b)}" for a, b in spans))
    if (explained := stress["explained_share"]).notnull().any():
        texts.append(f"the shock explains at least {float(explained.min()):.0%} of the variance")
    for name, text in _STRESS_SHARES.items():
        if (stress[name] > 0).any():
            texts.append(text.format(f"up to {float(stress[name].max()):.0%}"))
    return "; ".join(texts)
