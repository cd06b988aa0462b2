"""A day's figures, or tomorrow's, as a table with one row per asset, model, level and horizon."""

import os

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.history import Date, Edition, current_figures, date_text, editions
from panelvar._archive.reading import Archive, lazy_dataset, load_whole_archive
from panelvar._errors import InputError
from panelvar._forecast.settings import Settings, is_book
from panelvar._forecast.variables import AT_THE_CLOSE, MODEL_VARIABLES
from panelvar._io.writing import write_csv
from panelvar._panel.arguments import whole_number
from panelvar._panel.labels import show_date
from panelvar._panel.outcomes import HORIZON, OUTCOME, daily_horizons, has_horizons, is_breach
from panelvar._panel.outputs import with_labels_apart
from panelvar._panel.quality import Status, quality_names
from panelvar._presentation.units import UNIT, rows_by_unit
from panelvar._report.book import GREEKS
from panelvar._report.suspects import described_moves, found_moves
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._series.kinds import ABSOLUTE, CHANGE_KIND, is_absolute

_ROW_DIMS = ("asset", "model", "level", HORIZON)
_LOSSES = ("value_at_risk", "expected_shortfall", "loss")
# Of what the models supply, the forecasts come before what was known only at the day's close.
_OF_MODELS = sorted((v.name for v in MODEL_VARIABLES), key=lambda name: name in AT_THE_CLOSE)
_OTHERS = (
    *("hit", "pit", *(name for name in _OF_MODELS if name != "quality")),
    *("status", "quality", "suspect_move"),
)
_BY_POSITION = (
    "amount",
    "dv01",
    "contribution",
    "marginal_expected_shortfall",
    "value_at_risk_share",
    *GREEKS,
)
_OWN_COLUMNS = {
    *("date", "as_of", *_ROW_DIMS, *_LOSSES, UNIT, *_OTHERS, *(f"log_{name}" for name in _LOSSES)),
    *("look_ahead", "withdrawn", "_row"),
}


def export(
    archive: str | os.PathLike[str],
    path: str | os.PathLike[str] | None = None,
    *,
    date: Date | None = None,
    published: Date | None = None,
    edition: int | None = None,
    contributions: bool = False,
) -> pd.DataFrame:
    """Tomorrow's figures as a table; or a past day's; or those published on an earlier night.

    Args:
        archive: The file or the folder.
        path: A CSV file to write the table to.
        date: Give the forecasts for this day, with what then happened, as the archive now stands.
        published: Give the figures for tomorrow as they stood when the archive ended on this
            date, whatever has been restated since.
        edition: Which of that date's figures, if the archive was updated more than once while it
            ended there. They count from 1, withdrawn ones among them. By default it is the first
            that was not withdrawn, or the first of all if every one was.
        contributions: Of a book, give a row for each position that a portfolio holds, with its
            `amount` or `dv01`, its `contribution` to ES, its share of VaR, and its `value`,
            `delta`, `gamma` and `vega`.

    Returns:
        One row per asset, model, level and `horizon`, with its `date`, `unit`, `status` and
        `quality`. For tomorrow's figures `date` is the archive's last date, and `as_of` the
        asset's own. A past day's `loss` and `hit` are over the sessions that begin with it.
        `suspect_move` gives the size and the date of the move behind that mark.
        Losses are in `unit`. Where they are stored as log returns, the `log_` columns have those.
        An asset without a figure keeps its row, where `status` says why. Figures that a
        `rollback` took back have one more column, `withdrawn`, which is true.

    Raises:
        InputError: The archive has no such date, or no such figures.
        ArchiveError: It cannot be read.

    Examples:
        >>> import tempfile
        >>> import panelvar as pv
        >>> returns = pv.simulate.market(assets=2, days=600)["returns"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pv.save(pv.forecast(returns, ["hs250"], [0.99]), folder)
        ...     export(folder)[["date", "model", "level", "unit", "status"]]
                 date  model  level            unit status
        0  2002-04-19  hs250   0.99  share of value     ok
        1  2002-04-19  hs250   0.99  share of value     ok
    """
    if date is not None and published is not None:
        raise InputError("give a date or a night of publication, not both")
    number = 1 if edition is None else whole_number("edition", edition, least=1)
    if number > 1 and published is None:
        raise InputError("an edition belongs to a night of publication: give that date too")
    stored = load_whole_archive(archive)
    if (
        not {"time", "returns"} <= set(stored.template.variables)
        or not stored.template["time"].size
    ):
        raise InputError(f"{stored.path} has no dates or no `returns`, which give a row's unit")
    labels, is_withdrawn = stored.template, False
    if date is not None:
        day = date_text(date)
        figures = _of_day(stored, day)
    elif published is None:
        day, figures = stored.last_date, _as_tomorrow(current_figures(stored))
    else:
        day = date_text(published)
        chosen = _edition(stored, day, edition)
        figures, is_withdrawn = chosen.read(), chosen.is_withdrawn
        if is_withdrawn:  # the archive may have lost some of these assets
            labels = figures.assign(returns=((), 0.0, labels["returns"].attrs))
            labels.attrs = stored.template.attrs
        figures = _as_tomorrow(figures)
    if "value_at_risk" not in figures:
        raise InputError(f"{stored.path} holds no such Value at Risk: it was saved without")
    if contributions:
        table = _contributions(figures, day)
    else:
        figures = _with_suspect_moves(figures, stored, day, is_forecast_for_it=date is not None)
        table = _table(figures, day, labels)
    notes = stored.template.attrs
    if has_horizons(stored.template):
        days = table.pop(HORIZON) if HORIZON in table else daily_horizons(stored.template)[0]
    else:  # a single number is the horizon of the figures for tomorrow alone
        days = Settings.of(stored.template).horizon.days if date is None else 1
    table[HORIZON] = days
    if "look_ahead" in notes:
        table["look_ahead"] = notes["look_ahead"]
    if is_withdrawn:
        table["withdrawn"] = True
    if path is not None:
        write_csv(table, path)
    return table


def _edition(archive: Archive, day: str, number: int | None) -> Edition:
    """Return a date's edition of this number, counted from 1, or else the first that stands."""
    every = editions(archive)
    of_day = [edition for edition in every if edition.date == day]
    if not of_day:
        dates = sorted(edition.date for edition in every)
        raise InputError(f"nothing was published on {day}; {_nearest(dates, day)}")
    if number is None:
        return min(of_day, key=lambda edition: edition.is_withdrawn)
    if number > len(of_day):
        raise InputError(f"there is no edition {number} of {day}, only {len(of_day)}")
    return of_day[number - 1]


def _as_tomorrow(figures: xr.Dataset) -> xr.Dataset:
    """Return the figures for tomorrow under the names of a day's, without `next_`."""
    starts = ("next_", "status", "as_of", "amount", "dv01")
    kept = [n for n in map(str, figures.data_vars) if n.startswith(starts) or n in GREEKS]
    names = {name: name.removeprefix("next_") for name in kept}
    figures = _with_labels_apart(figures[kept], *names.values())
    return figures.drop_vars("time", errors="ignore").rename_vars(names)


def _of_day(archive: Archive, day: str) -> xr.Dataset:
    """Read one day's forecasts, and add its loss, its hits and a status."""
    dates = [show_date(label) for label in archive.template["time"].to_numpy().reshape(-1)]
    if day not in dates:
        raise InputError(f"the archive has no day {day}; {_nearest(dates, day)}")
    daily = [
        name
        for name in ("returns", OUTCOME, *_LOSSES, *_OTHERS, "suspect_date", "suspect_size")
        if name in archive.data_variables and name != "status"
    ]
    number = dates.index(day)
    figures = archive.load(daily, {"time": slice(number, number + 1)})
    figures = _with_labels_apart(figures)
    # The method is that of tomorrow's figures: no past day's come from paths.
    figures = figures.isel(time=0, missing_dims="ignore")
    figures = figures.drop_vars(["time", "horizon_method"], errors="ignore")
    if "value_at_risk" not in figures:
        return figures
    var, is_one_day = figures["value_at_risk"], xr.DataArray(True)
    if has_horizons(figures):
        is_one_day = figures[HORIZON] == 1
    outcome = figures.data_vars.get(OUTCOME, figures["returns"].where(is_one_day))
    if "pit" in figures:  # it says where one day's loss fell
        figures["pit"] = figures["pit"].where(is_one_day)
    status = var.copy(data=np.where(var.isnull(), "no_forecast", Status.OK.value))
    status = status.where(var.isnull() | outcome.notnull(), "no_outcome")
    return figures.assign(
        loss=-outcome,
        hit=is_breach(outcome, var).where(var.notnull() & outcome.notnull()),
        status=status.where(figures["returns"].notnull() | outcome.notnull(), "no_return"),
    )


def _with_suspect_moves(
    figures: xr.Dataset, archive: Archive, day: str, *, is_forecast_for_it: bool
) -> xr.Dataset:
    """Add `suspect_move` to figures that were made on a day, or else for it on its eve."""
    of_book = is_book(archive.template)
    if "suspect_move" in figures or "quality" not in figures:
        return figures
    if {"suspect_date", "suspect_size"} <= set(figures.data_vars):
        # A book's history does not say which position moved, and so not of what kind it is.
        kinds = archive.template.coords.get(CHANGE_KIND, xr.DataArray(""))
        absolute = (kinds == ABSOLUTE.name).any() if of_book else is_absolute(figures)
        texts = described_moves(figures["suspect_date"], figures["suspect_size"], absolute)
        return figures.assign(suspect_move=texts)
    if of_book:
        return figures
    risk = lazy_dataset(archive)
    shown = [show_date(label) for label in risk["time"].to_numpy().reshape(-1)]
    known = shown.index(day) + (not is_forecast_for_it) if day in shown else 0
    return figures.assign(suspect_move=found_moves(figures["quality"], risk, known))


def _with_labels_apart(figures: xr.Dataset, *further: str) -> xr.Dataset:
    """Rename the user's coordinates that have the name of a column, or one of `further`."""
    taken = {*_OWN_COLUMNS, *further} - ({HORIZON} if has_horizons(figures) else set())
    return with_labels_apart(figures, taken)


def _nearest(dates: list[str], day: str) -> str:
    before, after = [date for date in dates if date < day], [date for date in dates if date > day]
    near = before[-1:] + after[:1]
    return f"the nearest {'is' if len(near) == 1 else 'are'} {' and '.join(near)}"


def _table(figures: xr.Dataset, day: str, template: xr.Dataset) -> pd.DataFrame:
    """Return a row for each asset, model and level. `template` gives the assets' units."""
    figures = figures[[name for name in ("as_of", *_LOSSES, *_OTHERS) if name in figures]]
    figures = figures.drop_vars(CALENDAR, errors="ignore")
    dims = [dim for dim in _ROW_DIMS if dim in figures.dims]
    dims += [str(dim) for dim in figures.dims if dim not in dims]
    rows = figures.expand_dims("_row").to_dataframe(["_row", *dims]).reset_index()
    labels = [name for name in _ROW_DIMS if name in rows]
    labels += [name for name in (*dims, *map(str, figures.coords)) if name not in labels]
    columns: dict[str, object] = {"date": day}
    if "as_of" in rows:
        columns["as_of"] = rows["as_of"].map(show_date, na_action="ignore")
    columns |= {name: rows[name] for name in labels if name not in columns}
    losses = [name for name in _LOSSES if name in rows]
    shown, as_logs = _losses(rows, losses, template)
    columns |= shown
    columns |= {name: rows[name] for name in _OTHERS if name in rows}
    if "hit" in rows:
        columns["hit"] = rows["hit"].astype("Int8")
    if "horizon_method" in rows and HORIZON in rows:
        columns["horizon_method"] = rows["horizon_method"].where(rows[HORIZON] > 1, "")
    if "quality" in rows:
        masks = rows["quality"].unique()
        columns["quality"] = rows["quality"].map(
            {mask: " ".join(quality_names(int(mask))) or "ok" for mask in masks}
        )
    return pd.DataFrame(columns | as_logs)


def _contributions(figures: xr.Dataset, day: str) -> pd.DataFrame:
    """Return a row for each position that a portfolio holds, by model and level."""
    if "contribution" not in figures:
        raise InputError("contributions are kept for a book's figures for tomorrow alone")
    names = [name for name in _BY_POSITION if name in figures.data_vars]
    dims = [dim for dim in (*_ROW_DIMS, "position") if dim in figures[names].dims]
    rows = figures[names].reset_coords(drop=True).to_dataframe(dims).reset_index()
    is_held = (rows["amount"] != 0) | (rows.get("dv01", 0) != 0) | (rows["contribution"].abs() > 0)
    is_held |= (rows.filter(GREEKS).abs() > 0).any(axis=1)
    rows = rows[is_held].reset_index(drop=True)
    rows.insert(0, "date", day)
    return rows.assign(**{UNIT: figures["contribution"].attrs["units"]})


def _losses(
    rows: pd.DataFrame, names: list[str], template: xr.Dataset
) -> tuple[dict[str, object], dict[str, object]]:
    """The columns of losses as shown, with each row's unit; and those of log losses, if any."""
    shown = {name: rows[name].to_numpy(copy=True) for name in names}
    units, is_log = np.empty(len(rows), object), np.zeros(len(rows), bool)
    for unit, chosen in rows_by_unit(template, rows).items():
        units[chosen], is_log[chosen] = unit.name, unit.is_share
        for values in shown.values():
            values[chosen] = unit.convert(values[chosen])
    logged = names if is_log.any() else []
    return {**shown, UNIT: units}, {f"log_{name}": rows[name].where(is_log) for name in logged}
