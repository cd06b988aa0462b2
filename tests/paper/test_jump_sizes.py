import numpy as np
import pytest
import xarray as xr
from scipy import stats

import panelvar as pv
from tests.support import computing_nothing, panel


def merton_fit(method="order_statistics", **parameters):
    returns = pv.simulate.merton(**parameters)["returns"]
    return pv.detect_jumps(returns, bandwidth=None, method=method)


def misplaced(law, density):
    """The share of the probability that lies in the wrong place."""
    return (abs(law["density"] - density(law["size"])).integrate("size") / 2).item()


@pytest.mark.parametrize("method", ["order_statistics", "threshold"])
@pytest.mark.parametrize(("mean", "std"), [(0, 1.5), (0, 0.3), (-0.2, 0.2)])
def test_it_recovers_a_normal_law_across_the_gap(method, mean, std):
    fit = merton_fit(method, assets=100, jump_mean=mean, jump_std=std)
    law = pv.paper.jump_size_distribution(fit)
    assert law["status"] == "ok"
    assert law["density"].min() >= 0
    assert law["density"].integrate("size") == pytest.approx(1, abs=1e-4)
    assert misplaced(law, stats.norm(mean, std).pdf) < 0.04
    hidden = np.diff(stats.norm(mean, std).cdf([-law["gap"], law["gap"]])).item()
    assert law["filled_share"] == pytest.approx(hidden, abs=0.04)


@pytest.mark.parametrize("sigma", [0.03, np.linspace(0.02, 0.04, 40_000)])
def test_it_takes_out_the_brownian_part_of_a_law_with_two_peaks(sigma):
    rng = np.random.default_rng(0)
    jumps = rng.normal(rng.choice([-0.4, 0.3], 40_000, p=[0.7, 0.3]), 0.03)
    sigma = panel(np.broadcast_to(sigma, 40_000))
    fit = xr.Dataset({"returns": jumps + sigma * rng.normal(size=40_000), "sigma": sigma})
    law = pv.paper.jump_size_distribution(fit.assign(jump=True))

    def truth(size):
        return 0.7 * stats.norm.pdf(size, -0.4, 0.03) + 0.3 * stats.norm.pdf(size, 0.3, 0.03)

    assert misplaced(law, truth) < 0.05
    assert misplaced(law.assign(density=law["filled"]), truth) > 0.15


@pytest.mark.parametrize("parameters", [{"assets": 1, "days": 2000}, {"assets": 3, "jump_rate": 0}])
def test_it_says_when_there_are_too_few_jumps(parameters):
    with pytest.warns(pv.DataWarning, match="too few jumps"):
        law = pv.paper.jump_size_distribution(merton_fit(**parameters))
    assert law["status"] == "too_few_jumps"
    assert law["density"].isnull().all()


def test_it_says_when_the_law_is_mostly_fill():
    law = pv.paper.jump_size_distribution(merton_fit(assets=30, jump_std=0.1))
    assert law["status"] == "mostly_filled"


def test_it_is_lazy_computes_each_chunk_once_and_ignores_the_chunks():
    fit, reads = merton_fit(assets=7), []
    returns = fit["returns"].chunk(asset=2)
    returns.data = returns.data.map_blocks(
        lambda block: reads.append(1) or block, meta=np.empty((0, 0))
    )
    with computing_nothing():
        lazy = pv.paper.jump_size_distribution(fit.chunk(asset=2).assign(returns=returns))
    xr.testing.assert_identical(lazy.compute(), pv.paper.jump_size_distribution(fit))
    assert len(reads) == 4
