"""`joint_scenarios`: tomorrow's moves of all the assets, as a book that held them all would get."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from panelvar._errors import InputError
from panelvar._forecast.settings import BookSettings
from panelvar._models.protocol import Model
from panelvar._panel.dataset import as_returns
from panelvar._panel.quality import Quality, Status, flag_attrs
from panelvar._portfolio.coverage import FEW_SCENARIOS, coverage_of, refuse_uncovered
from panelvar._portfolio.currencies import Exchange
from panelvar._portfolio.holdings import as_text
from panelvar._portfolio.preparing import ForecastOptions, checked_arguments, prepare
from panelvar._portfolio.results import MOVE
from panelvar._portfolio.scenarios import JointScenarios
from panelvar._portfolio.series import CURRENCY
from panelvar._portfolio.tomorrow import settings_of_one_model, status_of
from panelvar._series.instruments import AMOUNT, Quantity
from panelvar._series.kinds import is_absolute
from panelvar._types import Bools, DataLike, Mask

_NO_RATE = "no_rate"


def joint_scenarios(
    returns: DataLike,
    model: str | Model = "pooled",
    *,
    horizon: int = 1,
    **options: Unpack[ForecastOptions],
) -> xr.DataArray:
    """Tomorrow's equally likely moves of every asset, with no book.

    They are the moves at which `portfolio_risk` revalues positions, before it corrects each
    portfolio's P&L for correlation and closing hours. The result is computed at once.

    Args:
        returns: As for `portfolio_risk`.
        model: One of the models that `portfolio_risk` takes.
        horizon: The days that the moves span: one number.
        **options: Those of `portfolio_risk` that concern the data, such as `market`,
            `announcements` and `proxies`. `uncovered` is `"leave_out"` by default. Without
            `base_currency` and `exchange_rates`, each asset moves in its own currency.

    Returns:
        Simple returns, or differences for absolute series, over (scenario, asset). `scenario` is
        the past date that gives each. An asset that cannot be moved is missing throughout, and the
        coordinate `status` says why. `quality` has each asset's marks, among them `proxied`.

    Raises:
        InputError: The model cannot be used for a portfolio, or more than one is given.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> moves = np.log1p(np.arange(-125, 125) / 1000)
        >>> scenarios = joint_scenarios(pd.DataFrame({"A": moves, "B": np.nan}), "hs250")
        >>> scenarios[0].values.round(3), scenarios.status.values.tolist()
        (array([-0.125,    nan]), ['ok', 'no_data'])
    """
    settings, panel = settings_of_one_model("joint_scenarios", model, horizon), as_returns(returns)
    if panel.dims != ("asset", "time"):
        raise InputError(f"joint scenarios need returns over (asset, time) alone; got {panel.dims}")
    converts = any(options.get(name) is not None for name in ("base_currency", "exchange_rates"))
    held = _convertible(panel, options) if converts else np.ones(panel["asset"].size, np.bool_)
    given = {"uncovered": "leave_out", "amounts_in": "base", **options}
    positions = _one_of_each(panel, held)
    settings, holdings, data = checked_arguments(returns, positions, settings, given)
    if not converts:
        data = replace(data, returns=data.returns.drop_vars(CURRENCY, errors="ignore"))
    book = prepare(settings, holdings, replace(data, prices=None, splits=None)).load()
    model, days = settings.models[0], settings.horizon.days
    scenarios = JointScenarios(book, model)

    dates = np.empty((1, model.window), np.int64)
    coverage = coverage_of(scenarios, book.tomorrow, book.last, dates)
    if options.get("uncovered") == "refuse":
        refuse_uncovered(scenarios, coverage, of_book=True)
    covered = book.last.exposures
    covered = covered.where(~np.isin(covered.series, coverage.left_out.series))
    scenarios.choose_dates(book.tomorrow, covered, dates)
    dates = dates[dates >= 0]

    # The book's series are sorted by name, and the result keeps the order of the returns.
    column = data.returns.get_index("asset").get_indexer(book.series.assets.tolist())
    moves = np.full((len(dates), len(held)), np.nan)
    moves[:, column[covered.series]] = scenarios.moves(book.tomorrow, covered.series, dates, days)
    moves *= scenarios.root_of_time(days)
    status, quality = np.full(len(held), _NO_RATE, "U16"), np.zeros(len(held), Mask)
    status[column] = [status_of(0, [cover]) for cover in scenarios.own.cover[-1, : book.size]]
    status[column[covered.series]] = Status.OK
    quality[column] = scenarios.own.quality[-1, : book.size]
    early = dates[int(FEW_SCENARIOS * len(dates)) :].min(initial=book.tomorrow)
    is_proxied = scenarios.own.start[-1, covered.series] > early
    quality[column[covered.series[is_proxied]]] |= Mask(Quality.PROXIED)

    coords: dict[Any, Any] = {name: x for name, x in panel.coords.items() if x.dims == ("asset",)}
    coords |= {
        "scenario": ("scenario", book.time[dates], {"long_name": "past date that gives it"}),
        "status": ("asset", status, {"long_name": "why there are no moves, or ok"}),
        "quality": ("asset", quality, flag_attrs()),
        "as_of": book.time[-1],
        "model": model.name,
    }
    attrs = {"long_name": MOVE.long_name, "horizon": days, "quantile": model.quantile}
    return xr.DataArray(moves, coords, ("scenario", "asset"), MOVE.name, attrs)


def _convertible(panel: xr.DataArray, options: ForecastOptions) -> Bools:
    """Return which assets have a currency that the exchange rates can bring to the base."""
    rules = BookSettings.checked(base_currency=options.get("base_currency"))
    exchange = Exchange.of(rules, options.get("exchange_rates"))
    if CURRENCY not in panel.coords or exchange.rates is None:
        return np.ones(panel["asset"].size, np.bool_)
    labels = as_text(panel[CURRENCY].broadcast_like(panel["asset"]).to_numpy())
    return np.isin(exchange.currencies_of(labels), exchange.known)


def _one_of_each(panel: xr.DataArray, held: Bools) -> xr.Dataset:
    """Return a book with one unit of money in each asset, or one unit of an absolute series."""
    absolute = is_absolute(panel).broadcast_like(panel["asset"]).to_numpy()[held]
    columns = {
        "asset": panel["asset"].to_numpy().astype(str)[held],
        "portfolio": np.full(len(absolute), "universe"),
        "kind": np.where(absolute, Quantity.name, AMOUNT.name),
        "amount": np.where(absolute, np.nan, 1.0),
        "quantity": np.where(absolute, 1.0, np.nan),
    }
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})
