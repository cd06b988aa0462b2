"""The covariance of a whole universe: each asset's scale on the workers, then one factor model."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._estimators.adaptive_scale import NORMAL_SIGMA
from panelvar._estimators.factor_model import FACTORS, WINDOW, Scales, even_loading, factor_model
from panelvar._estimators.linear_algebra import product
from panelvar._estimators.pooled_filter import ANNOUNCED
from panelvar._estimators.reversion import margin_over
from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._forecast.announcements import how_known, with_announcements
from panelvar._forecast.inputs import MarketLike, gather_inputs, unpacked
from panelvar._forecast.runs import history_of
from panelvar._forecast.settings import Settings, Start, start_as_text, time_label
from panelvar._models.pooled import Pooled
from panelvar._models.protocol import Scenarios
from panelvar._models.recursive import Shortcuts, scenarios_of
from panelvar._panel.bridge import Results, Series, map_blocks, map_series
from panelvar._panel.changes import MAX_GAP, gap_of
from panelvar._panel.dataset import as_returns
from panelvar._panel.doubts import Suspects, doubts_of, warn_unless_daily_returns
from panelvar._panel.inputs import InputsLike, chunked_alike
from panelvar._panel.labels import day_numbers, show_date
from panelvar._panel.outputs import Output, dataset_attrs, with_labels_apart
from panelvar._panel.quality import Status, quality_output, status_output
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._series.kinds import is_absolute
from panelvar._types import Bools, DataLike, Floats, Ints

_MOST_VALUES = 500_000_000  # 4 GB
_LONGEST_STILL = 250  # dates without a move, after which an optimiser would take a price for cash
_LARGEST_SCALE = 1e50  # its square and the inverse of that must be far from overflow
_AT = "_at"
_MODEL = Pooled()
# What is left of its calendar is the day of the week, which moves all assets together.
_WITHOUT_NEWS = Pooled(
    window=2,
    coefficients={
        name: value
        for name, value in dict(_MODEL.coefficients).items()
        if name not in ("echo", *ANNOUNCED)
    },
)

_OF_SCALES = (
    Output("residual", "return over its scale"),
    Output("scale", "the scale of the day"),
    *(Output(name, "", (_AT,)) for name in Scales._fields),
)
_FINDINGS = (
    status_output("ok, or why the asset has no figure", (_AT,)),
    quality_output("quality", "what is doubtful in the asset's figures", (_AT,)),
)
_FACTOR_FORM = (
    Output("loading", "move for one standard deviation of the factor", (_AT, "asset", "factor")),
    Output("specific_variance", "variance that no factor explains", (_AT, "asset")),
)
_DENSE = Output("covariance", "covariance of log returns or changes", (_AT, "asset", "other"))


def covariance(
    returns: DataLike,
    *,
    inputs: InputsLike | None = None,
    announcements: AnnouncementsLike | None = None,
    market: MarketLike = None,
    at: Start | Iterable[Start] = None,
    horizon: int = 1,
    dense: bool = False,
    max_gap: int = MAX_GAP,
) -> xr.Dataset:
    """The covariance of all the assets for tomorrow, or for past days as it was known on their eve.

    It is `loading @ loading.T + diag(specific_variance)`, and positive definite however many assets
    there are. The volatilities come from `pooled`, and the correlations from statistical factors of
    the last 1,000 dates. An asset needs 20 returns.

    Args:
        returns: The Dataset of `read_panel`, or daily log returns or `changes`, as for `forecast`.
        inputs: Bars, as for `forecast`.
        announcements: As for `forecast`. One that is due adds to the asset's specific variance.
        market: As for `forecast`; `"auto"` is recommended.
        at: Dates, which give the result the dimension `time`; or one date. Each figure is for that
            day, from the days before it. By default, the day after the last return.
        horizon: The number of sessions whose summed returns the covariance is of.
        dense: Also give the matrix itself, which takes 200 MB for 5,000 assets.
        max_gap: An asset whose last return is more calendar days than this before the last date
            has `ended`.

    Returns:
        `loading` over (asset, factor); `specific_variance`, `status` and `quality` by asset; and
        with `dense`, `covariance` over (asset, other). They are of log returns, or of an absolute
        series' changes. An asset whose `status` is not `ok` has NaN, and no part in the others'
        figures. Lazy if the returns are.

    Raises:
        InputError: The values are prices, a date of `at` is over `max_gap` days after the last
            return, or the result would take more than 4 GB.

    Examples:
        >>> import panelvar as pv
        >>> returns = pv.simulate.market(assets=40, days=1000)["returns"]
        >>> cov = covariance(returns, market="auto", dense=True)
        >>> cov["covariance"].shape, bool(np.linalg.eigvalsh(cov["covariance"]).min() > 0)
        ((40, 40), True)
    """
    gap = gap_of(returns, max_gap)
    settings = Settings.from_arguments(_MODEL, 0.99, market=market, horizon=horizon, max_gap=gap)
    days = settings.horizon.days
    given = unpacked(settings, returns, inputs, announcements)
    panel = with_announcements(_as_universe(given.returns), given.announcements, settings.models)
    time, assets = panel["time"].to_numpy(), panel.sizes["asset"]
    labels, stops = _dates(at, time, settings.max_gap)
    factors = min(FACTORS, assets) + 1
    if (size := len(stops) * assets * (factors + assets * bool(dense))) > _MOST_VALUES:
        raise InputError(
            f"the result would take {8e-9 * size:,.0f} GB; ask for fewer dates or assets"
            + ", or do without dense=True" * bool(dense)
        )
    warn_unless_daily_returns(panel)
    gathered = gather_inputs(settings, panel, given.inputs, market)
    outputs = (*_OF_SCALES, *_FINDINGS)
    taken = {"factor", "other", *(output.name for output in (*outputs, *_FACTOR_FORM, _DENSE))}
    panel, gathered = chunked_alike(with_labels_apart(panel, taken), gathered)

    since = max(int(stops.min()) - WINDOW, 0)
    of_asset = partial(_scales, settings, day_numbers(time), stops)
    scales = map_series(of_asset, panel, outputs, {_AT: stops}, since=since, inputs=gathered)
    arrays = [is_absolute(panel), *(scales[output.name] for output in _OF_SCALES)]
    fit, new = partial(_fit, stops - since, days, factors), {"factor": range(factors)}
    result = map_blocks(fit, arrays, _FACTOR_FORM, new, whole=("asset", _AT))
    if dense:
        arrays, other = list(result.data_vars.values()), {"other": panel["asset"].to_numpy()}
        matrices = map_blocks(_dense, arrays, [_DENSE], other, whole=(_AT, "asset", "factor"))
        result = result.assign(matrices.data_vars)
    result = result.assign({output.name: scales[output.name] for output in _FINDINGS})

    used = replace(settings, announcements=how_known(result)).to_attrs()
    del used["position"]
    result.attrs = dataset_attrs("Covariance forecast", horizon=days, **used)
    result = result.drop_vars([_AT, CALENDAR], errors="ignore").transpose(_AT, "asset", ...)
    if at is None:
        return result.isel({_AT: 0})
    result = result.rename_dims({_AT: "time"}).assign_coords(time=labels)
    return result if _is_list(at) else result.isel(time=0)


def _as_universe(returns: DataLike) -> xr.DataArray:
    panel = as_returns(returns)
    if panel.dims == ("time",):
        return panel.expand_dims("asset")
    if panel.dims != ("asset", "time") or not panel.sizes["asset"]:
        raise InputError(f"returns must have assets, over (asset, time); got {dict(panel.sizes)}")
    return panel


def _is_list(at: Any) -> bool:
    return np.iterable(at) and not isinstance(at, str)


def _dates(at: Any, time: NDArray[Any], max_gap: int) -> tuple[NDArray[Any], Ints]:
    """Check `at`. Return its labels, and for each the number of the panel's dates before it."""
    if at is None:
        return time[:0], np.array([len(time)])
    given: Any = at.to_numpy()[()] if isinstance(at, xr.DataArray) else at
    listed = list(given) if _is_list(at) else [given]
    if not listed:
        raise InputError("at must list at least one date")
    labels = np.array([time_label(start_as_text(x, "at") or "", time, "at") for x in listed])
    if day_numbers(labels).max() - day_numbers(time)[-1] > max_gap:
        raise InputError(
            f"at has {show_date(labels.max())}, but the last return is of {show_date(time[-1])}; "
            "leave it out for tomorrow's covariance, and give horizon= for several days"
        )
    return labels.astype(time.dtype), day_numbers(time).searchsorted(day_numbers(labels))


def _scales(settings: Settings, dates: Ints, stops: Ints, series: Series) -> Results:
    """One asset's filtered history, and its `Scales` and findings after each number of `stops`."""
    counts, days = series.positions.searchsorted(stops), settings.horizon.days
    eves, first = np.maximum(counts - 1, 0), max(int(counts.min()), 1)
    history = history_of(series, first, len(series.values), horizons=settings.horizon.longer)
    (run,) = _MODEL.scenarios(history)
    (quiet,) = scenarios_of(_WITHOUT_NEWS, history, Shortcuts(losses_only=True))
    assert run.sigma is not None
    assert run.quality is not None

    has_ended = dates[stops - 1] - series.days[eves] > settings.max_gap
    moved = series.positions[series.values != 0]
    has_scale = moved.searchsorted(stops) > moved.searchsorted(stops - _LONGEST_STILL)
    has_scale &= (run.scale[eves] > 1 / _LARGEST_SCALE) & (run.scale[eves] < _LARGEST_SCALE)
    status = np.select(
        [counts == 0, has_ended, counts < _MODEL.warm_up, ~has_scale],
        [Status.NO_DATA, Status.ENDED, Status.TOO_SHORT, Status.NO_SIGMA],
        Status.OK,
    )
    suspects = Suspects.among(series.values, series.days, series.is_absolute)
    marks = doubts_of(series, suspects, first, WINDOW)[eves + 1 - first] | run.quality[eves]
    is_ok, announced = status == Status.OK, history.announcements
    return {
        "residual": -run.losses,
        "scale": run.scale[:-1],
        "today": np.where(is_ok, run.sigma[eves] / NORMAL_SIGMA, np.nan),
        "ahead": _growth(run, eves, days),
        "without_news": _growth(quiet, eves, days),
        "has_calendar": 0 if announced is None else np.isfinite(announced.due[counts]),
        "status": status,
        "quality": np.where(is_ok, marks, 0),
    }


def _growth(run: Scenarios, eves: Ints, days: int) -> Floats:
    """The volatility over the horizon after each of the `eves`, as a multiple of its `sigma`."""
    assert run.factors is not None
    assert run.horizon_factor is not None
    if days == 1:
        return run.factors["calendar"][eves]
    factor: Floats = run.horizon_factor[0, eves] / margin_over(days)  # a variance has no skew
    return run.factors["calendar"][eves] * factor


def _fit(stops: Ints, days: int, factors: int, absolute: Bools, *of_scales: Floats) -> Results:
    """Fit the factor model of each date to the assets that have a scale then."""
    residuals, past_scales, *scales = of_scales
    loading = np.full((len(stops), len(residuals), factors), np.nan)
    specific = np.full(loading.shape[:2], np.nan)
    for number, stop in enumerate(stops):
        has_scale = np.isfinite(scales[0][:, number])
        if not has_scale.any():
            continue
        window = has_scale, slice(max(stop - WINDOW, 0), stop)
        own = Scales._make(values[has_scale, number] for values in scales)
        found, variances = factor_model(residuals[window], past_scales[window], own, days)
        loading[number, has_scale] = np.pad(found, [(0, 0), (0, factors - found.shape[1])])
        specific[number, has_scale] = variances
        # Only shares of value add up to a book.
        is_share = ~np.broadcast_to(absolute, has_scale.shape)[has_scale]
        if is_share.any():
            dates = int(np.isfinite(residuals[window]).any(axis=0).sum())
            even = even_loading(found[is_share], variances[is_share], dates)
            loading[number, has_scale, -1] = even * is_share
    return {"loading": loading, "specific_variance": specific}


def _dense(loading: Floats, specific: Floats) -> Results:
    matrices = np.empty((*specific.shape, specific.shape[1]))
    for matrix, rows, diagonal in zip(matrices, loading, specific, strict=True):
        matrix[...] = product(rows, rows.T)
        matrix[np.diag_indices(len(rows))] += diagonal
    return {"covariance": matrices}
