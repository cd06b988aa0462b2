"""Read prices, bars or returns from the files that people have.

`read_panel` is the whole way from files to the data of a run. The others give one step of it.
"""

from collections.abc import Iterable
from typing import Literal, Unpack, cast

import numpy as np
import xarray as xr

from panelvar._checks.adjusting import fields_of, repaired_dataset, with_further_repairs
from panelvar._checks.bar_scaling import as_bars
from panelvar._checks.checking import check_prices
from panelvar._checks.screening import prices_among, refuse_returns, warn_of_yields, without_codes
from panelvar._errors import FindingWarning, InputError, printable, some_of, warn
from panelvar._files.containers.sources import checked_paths, reporting_damage
from panelvar._files.options import (
    Dialect,
    PathLike,
    ReadOptions,
    Request,
    ReturnKind,
    as_fallbacks,
    checked,
    explains_options,
    option,
    stated,
)
from panelvar._files.packed import is_in_memory
from panelvar._files.prices.gathering import gather
from panelvar._files.tables.events import TableLike
from panelvar._files.tables.metadata import (
    absolute_assets,
    names_declared_absolute,
    read_metadata,
    with_absolute,
    with_metadata,
)
from panelvar._panel.arguments import one_of
from panelvar._panel.calendars import dates_in_step, describe_out_of_step, ends_in_step
from panelvar._panel.changes import MAX_GAP, gap_of
from panelvar._panel.dataset import as_json
from panelvar._panel.provenance import Provenance
from panelvar._types import Bools, Floats

_SAMPLE_CELLS = 50_000


@explains_options
def read_panel(
    paths: PathLike | Iterable[PathLike],
    *,
    events: TableLike | None = None,
    mask: TableLike | None = None,
    returns: ReturnKind | None = None,
    percent: bool = False,
    bars: bool = True,
    max_gap: int = MAX_GAP,
    known_absolute: str | Iterable[str] = (),
    check: bool | None = None,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Read daily prices, repair them as you ask, and take their returns, as the commands do.

    Every function that takes returns or prices also takes the result, or a selection of its assets
    or dates. It finds its inputs, the quoted prices and the repairs there, and `save` keeps those.

    Args:
        paths: A file, a folder or a pattern, or several, as for `read_prices`. Each is read once.
        events: Splits, dividends and renames, as for `adjust_prices`.
        mask: Days to take out, as for `adjust_prices`.
        returns: `"log"` or `"simple"` if the files hold returns of that kind, and not prices.
        percent: Whether those returns are in per cent.
        bars: Read open, high, low and volume too, where the files have them.
        max_gap: A return across more calendar days than this is missing. The functions that take
            the result use the same number, unless they are given another.
        known_absolute: Further `absolute` series, which the files need not hold, such as those of
            an archive that is to be updated.
        check: List what looks wrong, as `check_prices` does. By default that is done unless the
            files are netCDF or Zarr.

    Returns:
        A Dataset over (asset, time): `returns`, which the first date lacks; the adjusted `price`
        and bars; and the `quoted` price. All have the assets' new names, and lack the masked days.
        Files of returns give `returns` alone. netCDF and Zarr come lazily. So do tables of prices
        with over 10 million assets × dates, which are kept in memory without the unlisted days.

        The attribute `source` says what was read. `repairs`, `findings` and `out_of_step` (the rows
        of stray dates) are tables in JSON: `pandas.DataFrame(json.loads(data.findings))`.

    Raises:
        InputError: As for `read_prices` or `read_returns`, and for `adjust_prices`.

    Warns:
        DataWarning: As those and `log_returns` do. Or the last dates are out of step with the
            universe, as one in 2061 would be, and are left out.

    Examples:
        >>> import pathlib, tempfile
        >>> import pandas as pd
        >>> split = pd.DataFrame({"asset": ["AAA"], "date": "2024-01-31", "split_ratio": 2})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "prices.csv")
        ...     _ = path.write_text("date,AAA\\n2024-01-30,100\\n2024-01-31,51\\n")
        ...     data = read_panel(path, events=split)
        >>> data.sel(asset="AAA", drop=True).to_pandas().round(4)
                    returns  price  quoted
        time
        2024-01-30      NaN   50.0   100.0
        2024-01-31   0.0198   51.0    51.0
    """
    if returns is not None:
        one_of("returns", returns, ("log", "simple"))
    elif percent:
        raise InputError(f"--percent is for returns: add {option('returns', 'log', 'simple')}")
    paths, max_gap, are_prices = checked_paths(paths), gap_of(None, max_gap), returns is None
    bars = bars and are_prices
    request = Request(checked(options, ReadOptions), returns, percent, bars, packs=are_prices)
    known = [known_absolute] if isinstance(known_absolute, str) else map(str, known_absolute or ())
    fields = fields_of(as_bars(*_read_screened(paths, request, known)))
    dates = _dates_in_step(fields["price"], max_gap)
    dialect = cast(Dialect, {name: options.get(name) for name in as_fallbacks(request.options)})
    provenance = with_further_repairs(
        Provenance(tuple(map(str, paths)), fields["price"].attrs["source"], dialect=dialect),
        fields["price"],
        events,
        mask,
        are_prices=are_prices,
    )
    check = is_in_memory(fields["price"]) if check is None else check
    data = repaired_dataset(fields, are_prices, provenance, dates, max_gap)
    del fields  # the bars as they were quoted, for which a large check has no room
    if check:
        data.attrs["findings"] = as_json(check_prices(data))
    return data


def _dates_in_step(panel: xr.DataArray, max_gap: int) -> int:
    """Count the dates before the first stray one, and warn of the rest."""
    if panel.chunks is not None and ends_in_step(panel):
        return panel.sizes["time"]
    if (count := dates_in_step(panel, max_gap)) < panel.sizes["time"]:
        warn(printable(f"{describe_out_of_step(panel, count)}, and are left out"), FindingWarning)
    return count


@explains_options
def read_prices(
    paths: PathLike | Iterable[PathLike], **options: Unpack[ReadOptions]
) -> xr.DataArray:
    """Read daily prices from CSV, Excel, Parquet, netCDF or Zarr.

    The layout and the dialect are worked out from each file, and an adjusted close is preferred
    to a close. Each option overrides one guess. Nothing is repaired: see `check_prices`.

    Args:
        paths: A file, a folder or a pattern such as `"prices/*.csv"`, or several. They are joined
            by asset and date. A file of one asset with no name inside is named after its stem.

    Returns:
        Prices over (asset, time), with the dates rising and NaN where there is none. netCDF and
        Zarr come lazily, chunked by asset. `attrs["source"]` says what was read, and how.

    Raises:
        InputError: A file is damaged, ambiguous or past a limit, a cell cannot be read, an asset
            has two prices on one date, or the values look like returns.

    Warns:
        DataWarning: Something was passed over: an empty file among several, a column of text, a
            spreadsheet's error, an adjustment factor. Or a series looks like a yield.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "prices.csv")
        ...     _ = path.write_text("Tag;NA;0005\\n30.1.2024;1.050,64;7,31\\n31.1.2024;-;7,59")
        ...     read_prices(path).to_pandas()
        time   2024-01-30  2024-01-31
        asset
        NA        1050.64         NaN
        0005         7.31        7.59
    """
    request = Request(checked(options, ReadOptions))
    prices, _ = _read_screened(paths, request)
    warn_of_yields(prices, absolute_assets(prices, request))
    return prices


@explains_options
def read_bars(paths: PathLike | Iterable[PathLike], **options: Unpack[ReadOptions]) -> xr.Dataset:
    """Read daily bars: the price, and whichever of open, high, low and volume the files have.

    The files and the options are those of `read_prices`, and each file is read once. Beside an
    adjusted close, a file's own adjusted columns are taken. Failing those, open, high and low are
    scaled as the close was, and volume inversely, for splits only.

    Args:
        paths: A file, a folder or a pattern, or several.

    Returns:
        `price`, exactly as `read_prices` gives it, and the other fields on its assets and dates.
        Pass the whole to `forecast` as `inputs`, or to `adjust_prices`.

    Raises:
        InputError: As for `read_prices`, and never because of another field.

    Warns:
        DataWarning: As for `read_prices`, or a cell of another field cannot be used, or has two
            values. It is named, and left missing.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "AAA.csv")
        ...     _ = path.write_text("Date,High,Close,Adj Close\\n2024-01-30,104,100,50\\n")
        ...     bars = read_bars(path)
        >>> bars.price.item(), bars.high.item()
        (50.0, 52.0)
    """
    request = Request(checked(options, ReadOptions), bars=True)
    prices, fields = _read_screened(paths, request)
    warn_of_yields(prices, absolute_assets(prices, request))
    return as_bars(prices, fields)


@explains_options
def read_returns(
    paths: PathLike | Iterable[PathLike],
    *,
    kind: Literal["log", "simple"],
    percent: bool = False,
    **options: Unpack[ReadOptions],
) -> xr.DataArray:
    """Read daily returns, and give them as log returns.

    The files and the options are those of `read_prices`. The values of an
    `absolute` series are differences, and stay as written whatever `kind` and `percent` say.

    Args:
        paths: A file, a folder or a pattern, or several.
        kind: What the file holds: ln(P / P before), or P / P before − 1. It is never guessed.
        percent: Whether 1.2 means 1.2%. A cell or a header with the sign % says so itself.

    Returns:
        Log returns over (asset, time), with NaN where there is none.

    Raises:
        InputError: As for `read_prices`, or many simple returns are −100% or below.

    Warns:
        DataWarning: As for `read_prices`, or a simple return is −100% or below. It has no
            logarithm, and is treated as missing, as is a code such as -99.99. A column of prices
            beside the returns is left out.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "returns.csv")
        ...     _ = path.write_text("date,AAA\\n2024-01-30,10\\n2024-01-31,-10\\n")
        ...     read_returns(path, kind="simple", percent=True).values.round(4)
        array([[ 0.0953, -0.1054]])
    """
    if kind is None:
        raise InputError("kind must be 'log' or 'simple': it is never guessed from the values")
    return _read_screened(paths, Request(checked(options, ReadOptions), kind, percent))[0]


def _read_screened(
    paths: PathLike | Iterable[PathLike], request: Request, known_absolute: Iterable[str] = ()
) -> tuple[xr.DataArray, dict[str, xr.DataArray]]:
    """Return the screened prices or returns of a request, and the other fields for `as_bars`.

    `known_absolute` names further absolute series, which the files need not hold.
    """
    paths, named = checked_paths(paths), request.absolute
    request = request.with_absolute(known_absolute)
    metadata = request.options.get("metadata")
    table = None if metadata is None else read_metadata(metadata, as_fallbacks(request.options))
    assumed = request if table is None else request.with_absolute(names_declared_absolute(table))
    panel, fields, name, notes = gather(paths, assumed)
    assets = panel["asset"].to_numpy().tolist()
    if not isinstance(named, bool) and (unknown := sorted(named.difference(assets))):
        raise InputError(
            f"{option('absolute')} names {some_of(unknown)}, but {name} has {some_of(assets, 15)}"
        )
    panel = with_absolute(panel if table is None else with_metadata(panel, table), request)
    absolute = absolute_assets(panel, request)
    if (absolute_assets(panel, assumed) != absolute).any():  # another column named an asset
        exact = request.with_absolute(np.array(assets)[absolute].tolist())
        again, fields, name, notes = gather(paths, exact)
        panel = panel.copy(data=again.data)
    panel = without_codes(panel, absolute, name, request)
    if request.returns and (is_level := prices_among(panel, absolute, name)).any():
        panel, absolute = panel.isel(asset=~is_level), absolute[~is_level]
        assets = panel["asset"].to_numpy().tolist()
    sample = _sample(panel, absolute, name)
    if request.returns:
        panel = _as_log_returns(panel, absolute, sample, name, request)
        notes += f"; {request.returns} returns" + (" in per cent" if request.percent else "")
    else:
        refuse_returns(sample, name)
    if absolute.any():
        notes += f"; absolute changes for {some_of(np.array(assets)[absolute].tolist(), 3)}"
    first, last = panel.indexes["time"].to_numpy()[[0, -1]].astype("M8[D]")
    size = f"{_counted(len(assets), 'asset')}, {_counted(panel.shape[1], 'date')}"
    source = f"{name}: {size} from {first} to {last}; {notes}"
    panel.name = request.what
    long_name = "change of the day" if absolute.any() else "log return of the day"
    panel.attrs = {"long_name": long_name, "units": "1"} if request.returns else {}
    panel.attrs["source"] = source.encode(errors="backslashreplace").decode()
    if not request.returns and (timezone := stated(request.options.get("timezone"))):
        panel.attrs["timezone"] = timezone  # for the events of `adjust_prices`
    return panel, fields


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _sample(panel: xr.DataArray, absolute: Bools, name: str) -> Floats:
    """Return the values of a few assets that are not absolute. If lazy, from the first chunk."""
    count = max(1, _SAMPLE_CELLS // panel.shape[1])
    if is_in_memory(panel):
        rows = np.flatnonzero(~absolute)
        chosen = panel[rows[:: max(1, -(-len(rows) // count))]]
        return chosen.compute(scheduler="synchronous").to_numpy()
    with reporting_damage(name):
        first = np.asarray(panel.data.blocks[0][:count].compute(scheduler="synchronous"))
    return first[~absolute[: len(first)]]


def _as_log_returns(
    panel: xr.DataArray, absolute: Bools, sample: Floats, name: str, request: Request
) -> xr.DataArray:
    """Convert simple returns to log returns, after checking the unit on a `sample`."""
    known = sample[np.isfinite(sample)]
    hint = f"If they are in per cent, use {option('percent')}" if not request.percent else ""
    if request.returns == "simple" and (known < -1).sum() > max(2, 0.01 * len(known)):
        raise InputError(
            f"{name}: {(known < -1).mean():.0%} of the simple returns are losses of over 100%. "
            + (hint and f"{hint}. ")
            + f"A code for no data can be declared with {option('missing')}"
        )
    if hint and len(known) >= 20 and (known < 0).mean() > 0.2 and np.median(np.abs(known)) > 0.15:
        warn(f"{name}: a typical return here is {np.median(np.abs(known)):.0%} a day. {hint}")
    if request.returns == "log":
        return panel
    as_written = xr.DataArray(absolute, dims="asset")
    ruined = (panel <= -1) & ~as_written
    if panel.chunks is None and ruined.any():
        dates = panel["time"].to_numpy().astype("M8[D]")
        cells = [f"{panel['asset'].item(a)} on {dates[t]}" for a, t in np.argwhere(ruined.data)]
        warn(f"returns of -100% or below have no log, and are treated as missing: {some_of(cells)}")
    # Lazily there is no one to tell, so an infinite return is left for the checks to name.
    floor = np.nan if panel.chunks is None else -np.inf
    logs = panel.copy(data=np.log1p(panel.where(~ruined & ~as_written).data))
    return logs.where(~ruined, floor).where(~as_written, panel)
