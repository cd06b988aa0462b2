"""VaR and Expected Shortfall of books of positions."""

import warnings
from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._forecast.forecasting import check_free_names, described
from panelvar._forecast.inputs import MarketLike, gather_inputs
from panelvar._forecast.settings import BookSettings, Settings
from panelvar._models.jumping import Jumping
from panelvar._models.registry import Models
from panelvar._panel.arguments import one_of
from panelvar._panel.bridge import as_returns
from panelvar._panel.changes import MAX_GAP, usable_returns
from panelvar._panel.inputs import Inputs, InputsLike
from panelvar._panel.kinds import is_absolute
from panelvar._panel.labels import day_numbers, show_date
from panelvar._portfolio.assembly import Assembly
from panelvar._portfolio.asset_scenarios import weights_error
from panelvar._portfolio.book import Terms, Uncovered
from panelvar._portfolio.currencies import AmountsIn, Exchange, Quote
from panelvar._portfolio.positions import PositionsLike, as_positions
from panelvar._portfolio.tomorrow import WORST_SCENARIOS, uncovered_error
from panelvar._types import Ints, PanelLike


def portfolio_risk(
    returns: PanelLike,
    positions: PositionsLike,
    models: Models,
    levels: float | Iterable[float] = (0.975, 0.99),
    *,
    inputs: InputsLike | None = None,
    market: MarketLike = None,
    horizon: int = 1,
    seed: int = 0,
    uncovered: Uncovered = "refuse",
    correct_correlation: bool = True,
    base_currency: str | None = None,
    exchange_rates: PanelLike | None = None,
    rates_quote: Quote | None = None,
    amounts_in: AmountsIn = "base",
    max_gap: int = MAX_GAP,
) -> xr.Dataset:
    """VaR and Expected Shortfall of portfolios, for every day and for tomorrow, in money.

    Each past date gives one scenario, in which every asset moves by its own filtered return of
    that date, or not at all if it did not trade. The book is revalued with simple returns.

    Args:
        returns: Daily log returns over (asset, time), or a pandas table with the dates down.
        positions: Amounts of money over `asset`, negative if short; also over `portfolio` for
            several, and over `time` if they change. A position dated t is held from the close of
            t. A dict or Series is one book. A DataFrame has dates down and assets across, or
            assets down and portfolios across.
        models: As for `forecast`, except `jumping`, whose weights differ from asset to asset.
        levels: Confidence levels, such as 0.99.
        inputs: Further panels by name, as for `forecast`.
        market: As for `forecast`. `"auto"` makes it from all the returns, held or not.
        horizon: The days that tomorrow's VaR, ES and contributions span.
        seed: Of the paths, for a horizon above 1.
        uncovered: What to do about a position with no prices, too little history, a price that
            stands still, or prices that have ended. `"refuse"` raises an error if that is so
            tomorrow, and gives no figure on past days when it was. `"leave_out"` measures the
            rest. Either way `uncovered_share` says how much of the book it is.
        correct_correlation: Bring the portfolio's scenarios to its recent correlation, for the
            models whose volatility has dynamics (`adaptive`, `ewma`, `garch`, `gjr`).
        base_currency: The currency of the result. Needed if a `currency` coordinate is mixed.
        exchange_rates: A series per currency, named after it. Needed if one is not the base.
        rates_quote: `"base_per_unit"` if a rate is the price of one unit in the base currency;
            `"units_per_base"` if it is how many units the base currency buys.
        amounts_in: Whether the amounts are in the base currency, or each in its asset's own.
        max_gap: An asset with no return for more calendar days than this has ended.

    Returns:
        The variables of `forecast`, with the portfolios as `asset` and their profit and loss as
        `returns`. Also `amount` and `next_contribution` by `position`, `worst_loss` and
        `worst_date` by `scenario`, `stressed_expected_shortfall` with its period, and
        `uncovered_share`. Lazy if the returns are.

    Raises:
        InputError: A position is not covered, a model cannot be used, or exchange rates are
            lacking. Under Dask, what depends on the values is raised when they are computed.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> moves = np.log1p(np.arange(-125, 125) / 1000)
        >>> returns = pd.DataFrame({"A": moves, "B": moves})
        >>> risk = portfolio_risk(returns, {"A": 3000, "B": -1000}, "hs250", 0.99)
        >>> round(risk.next_value_at_risk.item())  # the third worst move, −12.3%, on 2000
        246
    """
    one_of("uncovered", uncovered, ("refuse", "leave_out"))
    panel, amounts = as_returns(returns), as_positions(positions)
    check_free_names(panel)
    book = BookSettings(uncovered, bool(correct_correlation))
    settings = Settings.from_arguments(
        models, levels, market=market, horizon=horizon, seed=seed, max_gap=max_gap, book=book
    )
    for model in settings.models:
        if isinstance(model, Jumping):
            raise weights_error(model)
    held = _held_returns(panel, amounts, uncovered)
    descriptions = _descriptions(held, amounts)
    exchange = Exchange(base_currency, exchange_rates, rates_quote, amounts_in)
    currencies = None
    if "currency" in descriptions:
        currencies = (
            descriptions["currency"].sel(asset=held["asset"].to_numpy()).to_numpy().astype(str)
        )
    held, worth, money = exchange.convert(held, currencies, settings.max_gap)

    assets = amounts["asset"].to_numpy()
    used = _of_positions(gather_inputs(settings, panel, inputs, market), panel, assets)
    dated = (
        amounts.rename(time="snapshot")
        if "time" in amounts.dims
        else amounts.expand_dims("snapshot")
    )
    arrays = {"returns": held.reindex(asset=assets), "amounts": dated}
    if worth is not None:
        # The last rate is known at each close, and bears on the next date.
        at_close = worth.assign_coords(asset=held["asset"].to_numpy()).reindex(asset=assets)
        arrays["worth"] = at_close.drop_vars("time").pad(time=(1, 0)).rename(time="eve")
    arrays = {name: _bare(array).rename(asset="position") for name, array in arrays.items()}
    portfolios = amounts["portfolio"].to_numpy()
    snapshots = _snapshots(amounts, panel)
    time = panel["time"].to_numpy()
    terms = Terms(
        settings, time, portfolios.astype(str), assets, snapshots, uncovered, correct_correlation
    )

    risk = Assembly(terms, arrays, used, money).result()
    risk = risk.assign_coords(
        {name: ("position", coord.data) for name, coord in descriptions.items()}
    ).assign_coords(
        model=[model.name for model in settings.models],
        level=list(settings.levels),
        asset=("asset", portfolios, {"long_name": "portfolio"}),
        time=panel["time"].variable,
        position=("position", assets, {"long_name": "asset that is held"}),
        scenario=(
            "scenario",
            np.arange(1, WORST_SCENARIOS + 1),
            {"long_name": "rank, worst first"},
        ),
    )
    kept = {name: array.variable for name, array in used.items()}
    return described(risk, settings, kept, "Value at Risk and Expected Shortfall of portfolios")


def _of_positions(inputs: Inputs, panel: xr.DataArray, assets: NDArray[np.str_]) -> Inputs:
    """Those over assets, cut to the book's."""
    names = panel["asset"].to_numpy().astype(str)
    return {
        name: _bare(array.assign_coords(asset=names).reindex(asset=assets)).rename(asset="position")
        if "asset" in array.dims
        else array
        for name, array in inputs.items()
    }


def _held_returns(panel: xr.DataArray, amounts: xr.DataArray, uncovered: Uncovered) -> xr.DataArray:
    """The returns of the book's assets, cleaned as for a forecast."""
    if panel.dims != ("asset", "time"):
        raise InputError(f"a portfolio needs returns over (asset, time) alone; got {panel.dims}")
    panel = panel.assign_coords(asset=panel["asset"].to_numpy().astype(str))
    wanted, known = amounts.get_index("asset"), panel.get_index("asset")
    absent = ~wanted.isin(known)
    if absent.all():
        raise InputError(
            f"no position is among the assets of the returns: the book holds "
            f"{some_of(list(wanted))}, and the returns are of {some_of(list(known))}"
        )
    if amounts.chunks is None:
        absent &= (amounts != 0).any([dim for dim in amounts.dims if dim != "asset"]).to_numpy()
    if absent.any() and uncovered == "refuse":
        raise uncovered_error(f"there are no prices for {some_of(list(wanted[absent]))}")
    if len(absolute := known[known.isin(wanted) & is_absolute(panel).to_numpy()]):
        raise InputError(
            f"{some_of(list(absolute))} has absolute changes, so an amount of money does not say "
            "what a position in it gains"
        )
    return usable_returns(panel.isel(asset=known.isin(wanted)))


def _descriptions(held: xr.DataArray, amounts: xr.DataArray) -> dict[Hashable, xr.DataArray]:
    """Coordinates such as a sector, over the positions; the book's own come first."""
    found = {}
    for source in (held, amounts):
        for name, coord in source.coords.items():
            if name != "asset" and coord.dims == ("asset",):
                fill = "" if coord.dtype.kind in "OUST" else np.nan
                found[name] = coord.reset_coords(drop=True).reindex(
                    asset=amounts["asset"].to_numpy(), fill_value=fill
                )
    if "currency" in held.coords and "currency" in amounts.coords:
        of_book = amounts["currency"].sel(asset=held["asset"].to_numpy()).to_numpy()
        differ = held["asset"].to_numpy()[held["currency"].to_numpy() != of_book]
        if len(differ):
            raise InputError(
                f"the returns and the positions give {some_of(list(differ))} different currencies"
            )
    return found


def _snapshots(amounts: xr.DataArray, panel: xr.DataArray) -> Ints:
    time = panel["time"].to_numpy()
    if "time" not in amounts.dims:
        return np.zeros(len(time) + 1, np.int64)
    dated = amounts["time"].to_numpy()
    if (dated.dtype.kind == "M") != (time.dtype.kind == "M"):
        raise InputError("the positions and the returns must both have dates, or both steps")
    days, held_from = day_numbers(time), day_numbers(dated)
    tomorrow = np.busday_offset(days[-1].astype("datetime64[D]"), 1, roll="backward")
    snapshots = np.searchsorted(held_from, np.append(days, tomorrow.astype(np.int64))) - 1
    late = f"after the last return, of {show_date(time[-1])}"
    if snapshots[-1] < 0:
        raise InputError(f"the first positions are dated {show_date(dated[0])}, {late}")
    if snapshots[-1] < len(dated) - 1:
        message = f"positions dated {show_date(dated[snapshots[-1] + 1])} or later come {late}"
        warnings.warn(f"{message}, and are not used", DataWarning, stacklevel=3)
    return snapshots


def _bare(array: xr.DataArray) -> xr.DataArray:
    return xr.DataArray(array.variable)
