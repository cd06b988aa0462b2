"""The tables of a book: its tree, what lies behind a portfolio's risk, its limits, and trades."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import some_of
from panelvar._forecast.settings import Settings
from panelvar._models.registry import lead_model
from panelvar._panel.labels import day_numbers, model_names
from panelvar._panel.outcomes import horizon_words
from panelvar._panel.outputs import with_labels_apart
from panelvar._panel.quality import Quality, Status
from panelvar._panel.tree import PARENT, has_hierarchy
from panelvar._portfolio.exposures import UNNAMED
from panelvar._portfolio.limits import WARNING
from panelvar._portfolio.options import is_old_price
from panelvar._presentation.outlook import lead_level
from panelvar._presentation.units import LossUnit, percent
from panelvar._report import formats
from panelvar._report.focus import Focus
from panelvar._report.formats import counted, with_unit
from panelvar._report.tables import Cell, Column, Format, ReportTable, RowValues, blank_unless
from panelvar._report.tomorrow import asset_table, method_words

MEASURES = {"value_at_risk": "VaR", "expected_shortfall": "ES"}
TREE_FIGURES = (*MEASURES, "contribution_to_parent", "diversification")
GREEKS = ("value", "delta", "gamma", "vega")
_LIMITED = {"stress_loss": "stress", "dv01": "DV01", "largest_position": "largest position"}
_GREEKS_NOTE = (
    "All are money. Delta is the amount of the underlying that moves alike, gamma its change for a "
    "rise of 1%, and vega the gain for a point of volatility."
)
_PARTS = ("amount", "dv01", "part")
_DETAILS = (
    *("amount", "next_contribution", "next_uncovered_share", "worst_loss", "worst_date"),
    *("stressed_expected_shortfall", "stress_start", "stress_end", "stress_searched_from"),
    "stress_uncovered_share",
)


def with_depths(focus: Focus, assets: pd.DataFrame) -> pd.DataFrame:
    """Put all the portfolios in the order of their tree, and add their `parent` and `depth`."""
    nodes = assets.sort_index()
    parents = focus.daily[PARENT].to_numpy() if has_hierarchy(focus.daily) else [""] * len(nodes)
    depths: dict[str, int] = {}
    for name, parent in zip(nodes["name"], parents, strict=True):
        depths[name] = depths.get(parent, -1) + 1
    return nodes.assign(parent=parents, depth=list(depths.values()))


def by_level(focus: Focus, assets: pd.DataFrame) -> pd.DataFrame:
    """Return `with_depths`, from the top of the tree down. A level keeps the order of `assets`."""
    return with_depths(focus, assets).loc[assets.index].sort_values("depth", kind="stable")


def tree_table(focus: Focus, nodes: pd.DataFrame) -> ReportTable:
    """Offer the columns of `asset_table` and those of a tree, for rows of `with_depths`."""
    rows = nodes.copy()
    if set(TREE_FIGURES) <= set(rows):
        # The root is no part of anything, and a leaf has nothing to diversify.
        parts, saved = rows["contribution_to_parent"], rows["diversification"]
        rows["contribution_to_parent"] = blank_unless(rows["parent"] != "", parts)
        rows["diversification"] = blank_unless(~rows["is_leaf"] | (saved > 0), saved)
    columns = [
        *asset_table(focus, rows).columns,
        Column("node", "node", Format.NAME, _node),
        Column("contribution_to_parent", "part of parent's ES", Format.LOSS, optional=True),
        Column("diversification", "diversification", Format.LOSS, optional=True),
        Column("notes", "notes", Format.SENTENCE, _notes),
    ]
    title = f"The book's {focus.confidence} risk {focus.ahead}, by {focus.model}"
    note = (
        "The parts of a node's children add up to its ES. Diversification is what their own ES, "
        "added up, exceeds it by."
    )
    return ReportTable(rows, columns, f"{title}, in {focus.units[0].name}", note)


def _node(node: RowValues) -> Cell:
    own_name = node["name"].removeprefix(f"{node['parent']}/") if node["depth"] else node["name"]
    return Cell(own_name, link=formats.link_to(node["name"]), indent=node["depth"])


def _notes(row: RowValues) -> str:
    notes = formats.mark_names(row["quality"], row["suspect_move"])
    if row["status"] != Status.OK:
        notes.append(f"no figure: {row['status']}")
    if "method" in row:
        notes.append(f"by {method_words(row['method'])}")
        if (error := row.get("value_at_risk_standard_error", 0)) > 0:
            notes.append(f"the last VaR has a standard error of {formats.number(error, 2)}")
    return ", ".join(notes)


def model_table(focus: Focus, name: str) -> ReportTable:
    """Tabulate one portfolio's VaR and ES, with a row for each model."""
    own = focus.tomorrow.sel(asset=name)
    rows = own.isel(level=-1).to_dataframe().reset_index()
    if focus.horizon > 1:
        rows["method"] = focus.daily["horizon_method"].to_numpy()
    columns = [Column("model", "model", Format.NAME)]
    for level in own["level"].to_numpy():
        for measure, title in MEASURES.items():
            rows[f"{measure}:{level}"] = own[measure].sel(level=level).to_numpy()
            columns.append(Column(f"{measure}:{level}", f"{title} {percent(level)}", Format.LOSS))
    columns += [
        Column("uncovered_share", "not covered", Format.SHARE),
        Column("proxied_share", "proxied", Format.SHARE, optional=True),
        Column("notes", "notes", Format.SENTENCE, _notes),
    ]
    return ReportTable(rows, columns)


@dataclass(frozen=True)
class Breakdown:
    """What lies behind one portfolio's risk tomorrow, by the leading model and level.

    Attributes:
        portfolio: Its row of `Focus.assets`.
        figures: Its part of the result, in memory.
        top: The number of rows in its tables.
    """

    focus: Focus
    portfolio: RowValues
    figures: xr.Dataset
    top: int

    @cached_property
    def positions(self) -> pd.DataFrame:
        """Its positions, with their figures, their `part` of ES and their marks."""
        return _held(self.figures)

    @property
    def size(self) -> str:
        return _size(self.positions, self.portfolio["unit"])

    @property
    def remarks(self) -> list[str]:
        """Sentences on what the figures leave out, and last one on the stressed ES."""
        return [*_remarks(self), _stressed_remark(self)]

    @property
    def doubts(self) -> list[str]:
        """The remarks, without the last unless the stressed ES was refused."""
        return self.remarks if np.any(self.figures.get("stress_refused", 0)) else self.remarks[:-1]

    @property
    def tables(self) -> list[ReportTable]:
        """The largest parts of ES by position, the `summaries`, and any Greeks."""
        held = self.positions
        parts = part_table(self.focus, parts_of(held.dropna(subset="part")), "position", self.top)
        greeks = [_greeks_by_position(held, self.top)] if _has_options(self.figures) else []
        return [parts, *self.summaries(), *greeks]

    def summaries(self) -> Iterator[ReportTable]:
        """Yield the parts of ES by sector, if there are several, and the worst scenarios."""
        if "sector" in (held := self.positions):
            parts, labels = parts_of(held), held["sector"].to_numpy(object, na_value="")
            is_covered = ~np.isnan(parts["part"])
            labels = np.where(labels == "", UNNAMED, labels)[is_covered]
            sectors, codes = np.unique(labels, return_inverse=True)
            if len(sectors) > 1:
                sums = {k: np.bincount(codes, np.nan_to_num(parts[k][is_covered])) for k in _PARTS}
                yield part_table(self.focus, {"name": sectors, **sums}, "sector", self.top)
        yield _worst_scenario_table(self.focus, self.figures, self.top)


def has_breakdowns(focus: Focus) -> bool:
    return set(_DETAILS) <= set(focus.risk.data_vars)


def breakdowns(focus: Focus, portfolios: pd.DataFrame, top: int) -> Iterator[Breakdown]:
    """Break down the risk of some rows of `Focus.assets`, in tables of `top` rows."""
    chosen = {"asset": portfolios.index.to_numpy(), "model": 0, "level": 0}
    books = focus.leading.drop_dims("time").isel(chosen, missing_dims="ignore").compute()
    for number, portfolio in enumerate(portfolios.to_dict("records")):
        yield Breakdown(focus, portfolio, books.isel(asset=number), top)


def _size(held: pd.DataFrame, unit: LossUnit) -> str:
    """Count the positions, and add up their amounts without cash, and any sensitivities."""
    exposure, dv01 = (np.nan_to_num(held[name].to_numpy()) for name in ("exposure", "dv01"))
    parts = [
        counted(len(held), "position"),
        f"gross {with_unit(unit, np.abs(exposure).sum())}",
        f"net {unit.show(exposure.sum())}",
    ]
    if dv01.any():
        gross = f" (gross {unit.show(np.abs(dv01).sum())})" if dv01.min() < 0 < dv01.max() else ""
        parts.append(f"DV01 {unit.show(dv01.sum())}{gross}")
    greeks = ((name, held[name].sum()) for name in ("gamma", "vega") if name in held)
    return ", ".join([*parts, *(f"{name} {unit.show(size)}" for name, size in greeks if size)])


def _held(book: xr.Dataset) -> pd.DataFrame:
    """Return a portfolio's positions, with their `part` of ES and whether their price is old."""
    wanted = ("amount", "dv01", "price_age", "old_price", "next_proxied", "is_cash", *GREEKS)
    book = with_labels_apart(book, ["part"])
    names = [name for name in wanted if name in book.data_vars]
    labels = [str(name) for name in book.coords if book.variables[name].dims == ("position",)]
    held = {name: book.variables[name].values for name in (*names, *labels)}
    held["part"] = book.variables["next_contribution"].values
    sizes = [held[name] for name in ("dv01", "part", *GREEKS) if name in (*names, "part")]
    is_held = (held["amount"] != 0) | (np.abs(sizes) > 0).any(axis=0)
    held = {name: column[is_held] for name, column in held.items()}
    held["exposure"] = np.where(held.get("is_cash", False), 0.0, held["amount"])
    if "old_price" not in held and "price_age" in held and np.all(pd.notna(book.get("as_of"))):
        # Release 0.2.0 kept only the ages. `as_of` is the date of the youngest price.
        youngest = np.nan_to_num(pd.Series(held["price_age"]).min())
        last_day = day_numbers(book["as_of"].to_numpy()[None]) + int(youngest)
        held["old_price"] = is_old_price(held["price_age"], last_day)
    index = pd.Index(held.pop("position"), name="position")
    return pd.DataFrame({"dv01": 0.0, "old_price": False, **held}, index)


def parts_of(held: pd.DataFrame) -> dict[str, NDArray[Any]]:
    return {"name": held.index.to_numpy(), **{key: held[key].to_numpy() for key in _PARTS}}


def part_table(focus: Focus, parts: dict[str, NDArray[Any]], what: str, top: int) -> ReportTable:
    """Tabulate the largest parts of ES, be they risks or hedges, and the sum of the others.

    `parts` are columns as from `parts_of`. A page has hundreds of these tables, and so they are
    worked out in NumPy.
    """
    sizes = np.nan_to_num(np.abs(parts["part"]), nan=np.inf)
    order, total = np.argsort(-sizes, kind="stable"), np.nansum(parts["part"]) or np.nan
    rows = {key: column[order[:top]] for key, column in parts.items()}
    if len(others := order[top:]):
        rest = {key: pd.Series(parts[key][others]).sum(min_count=1) for key in _PARTS}
        rest["name"] = np.array(counted(len(others), "other"), object)
        rows = {key: np.append(rows[key], value) for key, value in rest.items()}
    rows["share"], has_dv01 = rows["part"] / total, rows["dv01"] != 0
    rows["amount"] = blank_unless((rows["amount"] != 0) | ~has_dv01, rows["amount"])
    rows["dv01"] = blank_unless(has_dv01, rows["dv01"])
    columns = [
        Column("name", what, Format.NAME),
        Column("amount", "amount", Format.LOSS),
        Column("dv01", "DV01", Format.LOSS, optional=True),
        Column("part", "part of ES", Format.LOSS),
        Column("share", "share", Format.SHARE),
    ]
    title = f"Largest parts of the {focus.confidence} ES {focus.ahead}, by {focus.model}"
    note = "The parts add up to ES. One below zero is a hedge." if what == "position" else ""
    return ReportTable(pd.DataFrame(rows, rows["name"]), columns, title, note)


def _has_options(risk: xr.Dataset) -> bool:
    """Whether some position has a gamma or a vega. Earlier releases kept neither."""
    if not set(GREEKS) <= set(risk.data_vars):
        return False
    return bool((abs(risk["gamma"]) + abs(risk["vega"]) > 0).any())


def greeks_by_node(focus: Focus, nodes: pd.DataFrame) -> ReportTable | None:
    """Tabulate the value and the Greeks of some rows of `with_depths`, if there are options."""
    if not _has_options(focus.risk):
        return None
    sums = {name: focus.risk[name].sum("position", skipna=False).to_numpy() for name in GREEKS}
    rows = nodes.assign(**{name: values[nodes.index] for name, values in sums.items()})
    return _greek_table(rows, Column("node", "node", Format.NAME, _node))


def _greeks_by_position(held: pd.DataFrame, top: int) -> ReportTable:
    """Tabulate the positions with the most vega or else gamma, and the sum of all."""
    rows = held[list(GREEKS)].sort_values(["vega", "gamma"], key=abs, ascending=False)
    total = rows.sum(skipna=False).to_frame(f"all {len(rows):,}").T
    rows = pd.concat([rows[:top], total]) if len(rows) > 1 else rows
    return _greek_table(rows.reset_index(names="name"), Column("name", "position", Format.NAME))


def _greek_table(rows: pd.DataFrame, name: Column) -> ReportTable:
    columns = [name, *(Column(greek, greek, Format.LOSS) for greek in GREEKS)]
    return ReportTable(rows, columns, f"Value and Greeks by {name.title}", _GREEKS_NOTE)


def _worst_scenario_table(focus: Focus, book: xr.Dataset, top: int) -> ReportTable:
    rows = pd.DataFrame(
        {key: book.variables[key].values[:top] for key in ("worst_date", "worst_loss")}
    )
    columns = [
        Column("worst_date", "worst scenarios", Format.DATE, short="date"),
        Column("worst_loss", "one-day loss", Format.LOSS, short="loss"),
    ]
    note = f"What the book would lose on a day like that one, as {focus.model} scales it."
    return ReportTable(rows, columns, f"Worst one-day scenarios, by {focus.model}", note)


def _remarks(breakdown: Breakdown) -> Iterator[str]:
    """Say what the figures leave out. The results of release 0.1.0 know of no proxies."""
    focus, book, held = breakdown.focus, breakdown.figures, breakdown.positions
    is_left_out = np.isnan(held["part"].to_numpy())
    if left_out := held.index[is_left_out].tolist():
        share = formats.share(float(book["next_uncovered_share"]))
        yield f"Left out by {focus.model}: {some_of(left_out)} ({share} of the gross book)"
    if (proxied := float(book.get("next_proxied_share", 0))) > 0:
        share = f"{formats.share(proxied)} of the gross book"
        names = some_of(proxied_positions(book))
        yield f"Measured with a proxy: {f'{names} ({share})' if names else share}"
    if (is_old := held["old_price"].to_numpy() & ~is_left_out).any():
        old = held[is_old].sort_values("part", key=abs, ascending=False, kind="stable")
        yield old_price_remark(old["price_age"])
    if breakdown.portfolio["quality"] & Quality.VOLATILITY_HELD:
        vega = held["vega"].sum()
        yield (
            "Options with no volatility_series keep their volatility, so that risk is in no "
            "figure. A rise of one point would gain the book "
            f"{with_unit(focus.units[0].rounded_for(vega), vega)} (its vega)."
        )


def proxied_positions(risk: xr.Dataset) -> list[str]:
    """Name the positions that any of the portfolios proxies. Release 0.2.0 did not keep them."""
    if "next_proxied" not in risk:
        return []
    flags = risk["next_proxied"]
    found = flags.any([dim for dim in flags.dims if dim != "position"]).to_numpy()
    return [str(name) for name in risk["position"].to_numpy()[found]]


def old_price_remark(ages: "pd.Series[float]") -> str:
    aged = [f"{name} ({days:.0f} days)" for name, days in ages.items()]
    return f"Old prices, whose moves since are in no figure: {some_of(aged, 20)}"


def _stressed_remark(breakdown: Breakdown) -> str:
    focus, book = breakdown.focus, breakdown.figures
    if "stress_refused" in book and book["stress_refused"].any():
        names = some_of(book["position"][book["stress_refused"]].to_numpy().tolist())
        return (
            "There is no stressed ES: for a part of the history, neither prices nor a proxy move "
            f"{names}. Give older series of their kind, or pass --proxies or --leave-out."
        )
    if np.isnan(shortfall := float(book["stressed_expected_shortfall"])):
        return "The positions have under 250 days of history in common, so there is no stressed ES."
    since, start, end = (
        formats.date(book.variables[f"stress_{name}"].values[()])
        for name in ("searched_from", "start", "end")
    )
    remark = (
        f"In its worst 250 days since {since}, from {start} to {end}, this book's one-day "
        f"{focus.confidence} ES was {with_unit(breakdown.portfolio['unit'], shortfall)}"
    )
    if (uncovered := float(book["stress_uncovered_share"])) > 0:
        remark += f"; up to {formats.share(uncovered)} of it had no prices then"
    if (proxied := float(book.get("stress_proxied_share", 0))) > 0:
        remark += f"; a proxy stood for up to {formats.share(proxied)} of it"
    marks = int(book.get("stress_quality", 0)) & ~(Quality.PROXIED | Quality.PARTIAL_BOOK)
    if marks:
        texts = formats.mark_texts(marks, book["stress_suspect_move"].item())
        remark += f". That figure is doubtful: {', '.join(texts)}"
    return f"{remark}."


def limit_table(
    uses: pd.DataFrame, name_marks: formats.MarkNamer = formats.mark_names
) -> ReportTable:
    """Tabulate the result of `check_limits`: those without a figure first, then the most used."""
    rows = uses.sort_values("utilisation", ascending=False, na_position="first", kind="stable")
    columns = [
        Column("node", "node", Format.ASSET),
        Column("on", "measure", Format.SENTENCE, limited_figure),
        Column("used", "used", Format.LOSS),
        Column("limit", "limit", Format.LOSS),
        Column("utilisation", "utilisation", Format.SHARE),
        Column("previous_utilisation", "day before", Format.SHARE, short="before"),
        Column("status", "status", Format.WORD, _limit_status),
        Column("notes", "notes", Format.SENTENCE, partial(_limit_notes, name_marks), optional=True),
    ]
    return ReportTable(rows, columns, "Limits", "A limit with no figure counts as a breach.")


def limited_figure(limit: RowValues) -> str:
    """Name the figure that a row of `check_limits` is set on."""
    if limit["measure"] not in MEASURES:
        which = limit["scenario"] or limit["position"]
        return ", ".join(filter(None, [_LIMITED.get(limit["measure"], limit["measure"]), which]))
    figure = f"{percent(limit['level'])} {MEASURES[limit['measure']]}"
    return f"{limit['horizon']}-day {figure}, {limit['model']}"


def _limit_status(limit: RowValues) -> Cell:
    """Give a limit's status, with the age of a breach."""
    if not limit["in_breach"]:
        return Cell(limit["status"], "warn" if limit["status"] == WARNING else "good")
    age = ""
    if limit["newly_in_breach"]:
        # The figure may have been as high the day before, when the archive had no such limit.
        age = ", new limit" if limit["previous_utilisation"] > 1 else ", new"
    elif pd.notna(since := limit["in_breach_since"]):
        age = f" since {formats.date(since)}, {counted(limit['nights_in_breach'], 'night')}"
    return Cell(limit["status"] + age, "bad")


def _limit_notes(name_marks: formats.MarkNamer, limit: RowValues) -> str:
    bits = sum(Quality[name.upper()] for name in limit["quality"].split())
    marks = name_marks(bits, limit["suspect_move"])
    return ", ".join(filter(None, [limit["reason"], limit["basis"], *marks]))


def what_if_table(change: xr.Dataset) -> ReportTable:
    """Tabulate the result of `what_if`: each portfolio's risk before and after all the trades."""
    names = [*MEASURES, "quality", "suspect_move", "uncovered_share"]
    dims = ["asset", "model", "level"]
    before, after = (
        change[names].sel(when=when).to_dataframe(dims)[names] for when in ("before", "after")
    )
    rows = before.join(after.add_suffix("_after")).reset_index()
    columns = [
        Column("asset", "portfolio", Format.NAME),
        Column("model", "model", Format.WORD),
        Column("level", "level", Format.LEVEL),
    ]
    for name, title in MEASURES.items():
        columns += [
            Column(name, f"{title} before", Format.LOSS),
            Column(f"{name}_after", "after", Format.LOSS),
        ]
    columns.append(Column("notes", "notes", Format.SENTENCE, _trade_notes))
    span = formats.capitalized(horizon_words(Settings.of(change).horizon.days))
    title = f"{span} risk before and after all the trades, {as_of_phrase(change, 'saving')}"
    return ReportTable(rows, columns, title)


def _trade_notes(row: RowValues) -> str:
    move = row["suspect_move_after"] or row["suspect_move"]
    notes = formats.mark_names(row["quality"] | row["quality_after"], move)
    if (uncovered := row["uncovered_share_after"]) > 0:
        notes.append(f"{formats.share(uncovered)} not covered after")
    return ", ".join(notes)


def trade_table(change: xr.Dataset) -> ReportTable:
    """Tabulate each trade of `what_if` on its own, the one that saves most first."""
    model, level = lead_model(model_names(change)), lead_level(change)
    rows = change.drop_dims(["asset", "when"]).sel(model=model, level=level).to_dataframe()
    rows = rows.reset_index().sort_values("saving", ascending=False, kind="stable")
    columns = [
        Column("trade", "trade", Format.NAME),
        Column("portfolio", "portfolio", Format.WORD),
        Column("trade_expected_shortfall", "ES with it", Format.LOSS),
        Column("best_size", "best multiple", Format.SIZE),
        Column("best_expected_shortfall", "ES then", Format.LOSS),
        Column("saving", "saves", Format.LOSS),
    ]
    title = f"Each trade on its own: the {percent(level)} ES, by {model}"
    return ReportTable(rows, columns, title)


def as_of_phrase(result: xr.Dataset, amounts: str) -> str:
    """Give the date of a stress or a what-if, and the currency of a variable if it has one."""
    as_of, unit = formats.date(result["as_of"].to_numpy()[()]), result[amounts].attrs["units"]
    return f"as of {as_of}" if unit == "money" else f"as of {as_of}, in {unit}"
