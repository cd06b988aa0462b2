"""Are the ordinary days normal, as the estimator assumes?"""

import numpy as np
import xarray as xr
from scipy import special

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


def anderson_darling_pvalue(statistic: float) -> float:
    """P(A² > statistic) in the limit, where A² is the sum over j of χ²₁ / (j(j + 1)).

    Smirnov's formula gives it as an alternating sum of integrals between neighbouring values of
    j(j + 1). Unlike the usual fitted polynomials, it holds far into the tail.
    """
    if statistic < 0.02:  # 1 to machine precision; the sum would need ever more terms
        return 1.0
    pairs, nodes = np.arange(32)[:, None], 256
    angles = (np.arange(nodes) + 0.5) * np.pi / nodes
    # The cosine spacing cancels the integrand's poles at both ends.
    offsets = (1 - np.cos(angles)) / 2
    j = 2 * pairs + 1 + offsets
    u = j * (j + 1)
    integrand = (2 * j + 1) * np.exp(-statistic * u / 2) / np.sqrt(u * np.sin(np.pi * offsets))
    integrals = np.mean(integrand * np.sin(angles), axis=1) * np.sqrt(np.pi) / 2
    return float(np.clip(integrals[0::2].sum() - integrals[1::2].sum(), 0, 1))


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
