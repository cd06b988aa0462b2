"""Against what R's packages return for real forecasts of IBM, JPM and XOM from 2007 to 2010."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import panelvar as pv
from panelvar._backtest.distribution import anderson_darling_pvalue
from panelvar._estimators.detection import _gumbel_bound
from tests.backtest.forecasts import shortfall_pvalue
from tests.support import shared_file

# The absolute tolerance of each column, by how its name starts. The first that fits counts.
TOLERANCES = {
    "hits": 0,  # rugarch 1.5-6
    "kupiec": 1e-10,
    "conditional_coverage": 1e-10,
    "duration": 1e-6,
    "berkowitz_tail": 1e-7,
    "berkowitz": 0.05,  # it takes out the mean first, and divides by n − 1
    "mcneil_frey": 1e-9,
    "du_escanciano": 1e-10,  # tstests 1.0.2
    "dynamic_quantile": 1e-10,  # GAS 0.3.4, without its regressor of yesterday's squared return
    "pinball": 1e-12,
    "fz0": 1e-12,
    "first_failure": 5e-4,  # segMGarch 1.3, which rounds it
    "traffic_light": 1e-10,
    "uniformity_pvalue": 1e-4,  # goftest 1.2.3
    "uniformity": 1e-9,
    "binomial": 1e-10,  # binom.test
}


def answers(name):
    return pd.read_csv(shared_file(f"reference/r_peers/{name}"))


def on_rows(result, table):
    """Our figures, in the order of their rows."""
    keys = ("asset", "model", "level")
    return result.sel({key: xr.DataArray(table[key].tolist(), dims="row") for key in keys})


@pytest.fixture(scope="module")
def risk():
    table = answers("forecasts.csv.gz")
    table["time"] = pd.to_datetime(table["date"])
    given = table.set_index(["model", "asset", "time"]).to_xarray()
    level = pd.Index([0.975, 0.99], name="level")
    return xr.Dataset(
        {
            "returns": given["return"].isel(model=0, drop=True),
            "value_at_risk": xr.concat([given["var975"], given["var99"]], level),
            "expected_shortfall": xr.concat([given["es975"], given["es99"]], level),
            "pit": given["pit"],
        }
    )


def test_every_backtest(risk):
    theirs = answers("backtests.csv")
    ours = on_rows(pv.backtest(risk), theirs)
    assert_array_equal(ours.traffic_light_zone, theirs.pop("traffic_light_zone"))
    for name in theirs.columns.drop(["asset", "model", "level"]):
        error = next(error for start, error in TOLERANCES.items() if name.startswith(start))
        assert_allclose(ours[name], theirs[name], rtol=1e-12, atol=error, err_msg=name)


def test_diebold_mariano(risk):
    """Loosely, since sandwich 3.1.3 estimates the variance in another way."""
    theirs = answers("diebold_mariano.csv")
    ours = on_rows(pv.compare(risk, benchmark="hs250"), theirs)
    assert_allclose(ours.asset_diebold_mariano_statistic, theirs.newey_west_60, rtol=0, atol=0.25)


def test_the_anderson_darling_law():
    theirs = answers("anderson_darling.csv")  # goftest 1.2.3
    assert_allclose(theirs.statistic.map(anderson_darling_pvalue), theirs.pvalue, rtol=0.003)


def test_the_pvalues_of_shortfall_tests():
    for case in answers("mathworks_es.csv").itertuples():  # MathWorks, mostly from 1,000 draws
        law = stats.t(case.student_dof)
        ours = shortfall_pvalue(case.test, case.days, case.level, case.statistic, law)
        assert ours == pytest.approx(case.pvalue, abs=0.01), case


def test_bipower_variation():
    theirs = answers("bipower.csv")  # highfrequency 1.0.1
    prices = answers("prices_last_1001.csv").set_index("date")[theirs.asset]
    ours = pv.integrated_variance(np.log(prices).diff()[1:], method="bipower")
    assert_allclose(ours, theirs.bipower, rtol=1e-12)


def test_the_threshold_of_lee_and_mykland():
    for case in answers("lee_mykland.csv").itertuples():  # highfrequency 1.0.1
        assert _gumbel_bound(case.n, case.tolerance) == pytest.approx(case.threshold, rel=1e-14)
