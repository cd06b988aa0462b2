"""Are the ordinary days normal, as the estimator assumes?"""

import numpy as np
import xarray as xr
from scipy import special

from panelvar._backtest.distribution import anderson_darling_pvalue
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.outputs import Output, dataset_attrs
from panelvar._types import Bools, Floats
from panelvar.paper._fits import fitted_days

_LEAST_DAYS = 10
_OUTPUTS = (
    Output("statistic", "Anderson-Darling distance from the standard normal law", ()),
    Output("pvalue", "chance of a larger distance if the days were standard normal", ()),
    Output("observations", "unflagged days tested", (), np.int64),
)


def normality_test(fit: xr.Dataset) -> xr.Dataset:
    """The Anderson-Darling test of each asset's unflagged r/σ against the *standard* normal law.

    No mean or variance is estimated, so a drift or a σ that is too large also counts against the
    fit. `scipy.stats.anderson` estimates both, and answers another question. The p-value is that
    of the statistic's limiting law for independent draws.

    Args:
        fit: The result of `detect_jumps`, or any Dataset with `returns`, `sigma` and `jump`.

    Returns:
        `statistic`, `pvalue` and `observations` for each asset, lazily if the fit is lazy. Days
        with no return or no σ are left out. With fewer than 10 days there is no test.

    Raises:
        InputError: `fit` lacks one of the three variables.

    Examples:
        >>> import panelvar as pv
        >>> truth = pv.simulate.merton(assets=1, days=2000)
        >>> truth["jump"] = truth["jump_size"] != 0
        >>> normality_test(truth)["pvalue"].item() > 0.05
        True
        >>> normality_test(truth.assign(sigma=1.2 * truth["sigma"]))["pvalue"].item() > 0.05
        False
    """
    result = map_blocks(_test_block, fitted_days(fit), _OUTPUTS)
    return result.assign_attrs(dataset_attrs("Anderson-Darling test of the unflagged days"))


def _test_block(returns: Floats, sigma: Floats, jump: Bools) -> Results:
    shape = returns.shape[:-1]
    results = {output.name: output.missing(shape) for output in _OUTPUTS}
    for index in np.ndindex(shape):
        tested = np.isfinite(returns[index]) & (sigma[index] > 0) & ~jump[index]
        z = np.sort(returns[index][tested] / sigma[index][tested])
        results["observations"][index] = len(z)
        if len(z) >= _LEAST_DAYS:
            logs = special.log_ndtr(z) + special.log_ndtr(-z[::-1])
            statistic = -len(z) - np.mean((2 * np.arange(len(z)) + 1) * logs)
            results["statistic"][index] = statistic
            results["pvalue"][index] = anderson_darling_pvalue(statistic)
    return results
