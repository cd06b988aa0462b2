"""One GARCH-t fit per asset, on its whole sample."""

from functools import partial

import numpy as np
import xarray as xr

from panelvar._estimators.garch_fit import (
    can_be_fitted,
    fit_window,
    is_degenerate,
    volatilities,
)
from panelvar._panel.bridge import Results, Series, map_series
from panelvar._panel.dataset import as_returns
from panelvar._panel.outputs import Output, dataset_attrs
from panelvar._panel.quality import Status, status_output
from panelvar._types import DataLike

FEWEST_RETURNS = 100

_OUTPUTS = (
    Output("sigma", "conditional volatility of the day, with parameters from the whole sample"),
    Output("omega", "constant of the variance, in squared returns", ()),
    Output("alpha", "weight of the last squared return", ()),
    Output("gamma", "further weight of the last squared return if it was a fall", ()),
    Output("beta", "weight of the last variance", ()),
    Output("nu", "degrees of freedom of the Student-t errors", ()),
    Output("log_likelihood", "log-likelihood of the returns", ()),
    Output("converged", "whether the fit reached a peak that is not degenerate", (), np.bool_),
    status_output("ok, or what is wrong with the fit"),
)


def fit_garch(returns: DataLike, *, asymmetric: bool = False) -> xr.Dataset:
    """Fit a zero-mean GARCH(1,1) with Student-t errors to each asset's whole sample.

    σ²[t] = omega + (alpha + gamma · [r[t−1] < 0]) · r[t−1]² + beta · σ²[t−1]. The parameters know
    the whole sample, so this is a study of the past: `forecast` with `garch` or `gjr` looks ahead
    at nothing. Missing returns are skipped, and the returns may be in any unit.

    Args:
        returns: The Dataset of `read_panel`. Or daily returns over (asset, time), or in a
            pandas table with the dates down.
        asymmetric: Fit `gamma` too, which makes it GJR(1,1,1). Otherwise it is 0.

    Returns:
        `sigma` by day, in the unit of the returns; and per asset `omega`, `alpha`, `gamma`,
        `beta`, `nu`, `log_likelihood`, `converged` and `status`. An asset with under 100 returns
        is `too_short`. One whose fit is `fit_failed` keeps its parameters, but has no `sigma`.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> noise = pd.Series(np.random.default_rng(0).standard_t(5, 5000) / 100)
        >>> fit = fit_garch(noise)
        >>> bool(fit.converged), round(float(fit.nu))
        (True, 5)
    """
    fits = map_series(partial(_fit_asset, bool(asymmetric)), as_returns(returns), _OUTPUTS)
    model = "GJR(1,1,1)" if asymmetric else "GARCH(1,1)"
    return fits.assign_attrs(dataset_attrs(f"{model} with Student-t errors, whole sample"))


def _fit_asset(asymmetric: bool, series: Series) -> Results:
    returns = series.values
    if len(returns) < FEWEST_RETURNS:
        return {"status": Status.TOO_SHORT}
    if not can_be_fitted(returns):
        return {"status": Status.NO_SIGMA}
    fit = fit_window(returns, asymmetric)
    sigma = volatilities(returns, fit.parameters)[:-1]
    results = {**fit.parameters._asdict(), "log_likelihood": fit.log_likelihood(returns)}
    if not fit.converged or is_degenerate(returns, sigma):
        return results | {"status": Status.FIT_FAILED}
    return results | {"sigma": sigma, "converged": True, "status": Status.OK}
