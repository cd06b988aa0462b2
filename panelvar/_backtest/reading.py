"""`read_forecasts`: someone else's forecasts, alone or beside the models of a result."""

from pathlib import PurePath
from typing import Unpack

import xarray as xr

from panelvar._backtest.rivals import joined
from panelvar._files.options import Dialect, PathLike, checked, explains_options
from panelvar._files.tables.forecasts import ForecastColumns, read_forecast_table
from panelvar._panel.arguments import checked_levels, whole_number
from panelvar._panel.outputs import dataset_attrs


@explains_options
def read_forecasts(
    path: PathLike,
    *,
    unit: str,
    level: float | None = None,
    horizon: int | None = None,
    negative_var: bool = False,
    date_column: str | None = None,
    asset_column: str | None = None,
    return_column: str | None = None,
    var_column: str | None = None,
    against: xr.Dataset | None = None,
    **options: Unpack[Dialect],
) -> xr.Dataset:
    """Read forecasts made elsewhere, for `backtest`, `compare` and `breaches`.

    Each row has a date, that day's return or P&L, and the VaR that was forecast *for that day*.
    Columns named asset (or desk, book, portfolio), model, level, horizon, ES and PIT are used if
    present. Several VaR columns may name their level and model, as in `VaR 99%` or `var_garch_975`.
    An empty cell is a day with no forecast, or no return. With a horizon of several days, the P&L
    and the VaR are those of the days that begin with the row's date.

    Args:
        path: A table in any format that `read_prices` takes.
        unit: Of the returns and of VaR alike: `"log"` or `"simple"` for returns as fractions,
            `"percent"`, or the name of the money, such as `"EUR"`. Nothing is converted, but
            for `against`.
        level: The confidence of the VaR, such as 0.99, unless the table gives it.
        horizon: The days that the VaR and the P&L span, unless the table gives them. Of VaR columns
            whose headers state several, it chooses one; the default is the shortest.
        negative_var: VaR and ES are written as negative numbers, like the losses themselves.
        date_column: The name of that column, if it is not recognised.
        asset_column: Likewise.
        return_column: Likewise. A gain is positive.
        var_column: Likewise, or to choose one of several.
        against: A result of `forecast`, `portfolio_risk` or `open_archive`, to which the table's
            models are added, on the assets, levels, horizons and span of dates that both have. All
            are then judged against that result's outcomes, in its unit. The table's P&L serves only
            to check its unit, sign and dating, and may be left out.

    Returns:
        `returns` over (asset, time), `value_at_risk` over (model, level, asset, time) as a
        positive loss, and `expected_shortfall` and `pit` if the table has them. With both
        actual and hypothetical P&L, `returns` is the first and `hypothetical_returns` the second.
        A risk-theoretical one is `risk_theoretical_returns`; with it the table needs no VaR. A
        horizon above one day gives the dimension `horizon` and `outcome`, as in `forecast`.

    Raises:
        InputError: A column or the level is lacking, VaR has the wrong sign, two rows disagree,
            the P&L does not span the horizon, or the table does not match `against`.

    Warns:
        DataWarning: VaR and the returns seem to be in different units, ES cannot be used, or a
            few assets do not match `against`, and are left out.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "desk.csv")
        ...     _ = path.write_text("date,pnl,var99\\n2024-01-02,-120,100\\n2024-01-03,40,110\\n")
        ...     risk = read_forecasts(path, unit="EUR")
        >>> risk.level.item(), risk.value_at_risk.values.ravel()
        (0.99, array([100., 110.]))
    """
    dialect = checked(options, Dialect)
    columns = ForecastColumns(date_column, asset_column, return_column, var_column)
    horizon = None if horizon is None else whole_number("horizon", horizon, least=1)
    risk = read_forecast_table(
        path, dialect, columns, unit, level, horizon, negative_var, checked_levels, against is None
    )
    if against is not None:
        return joined(against, risk, PurePath(path).name)
    return risk.assign_attrs(dataset_attrs("Forecasts read from a table"))
