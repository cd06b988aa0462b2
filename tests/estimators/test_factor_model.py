"""The kernels behind `covariance`, against LAPACK and scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import FactorAnalysis

from panelvar._estimators import factor_model
from panelvar._estimators.linear_algebra import eigen, orthonormal, product


@pytest.mark.parametrize("inner", [1, 4, 7, 30])
def test_products_eigenvectors_and_bases_are_those_of_lapack(inner):
    rng = np.random.default_rng(inner)
    left, right = rng.normal(size=(9, inner)), rng.normal(size=(40, inner)).T
    assert_allclose(product(left, right), left @ right, atol=1e-13)
    values, vectors = eigen(left @ left.T)
    assert_allclose(values, np.linalg.eigvalsh(left @ left.T)[::-1], atol=1e-11)
    assert_allclose(vectors.T * values @ vectors, left @ left.T, atol=1e-11)
    basis, rank = orthonormal(left @ right), min(inner, 9)
    assert_allclose(abs(basis[:rank]), abs(np.linalg.qr((left @ right).T)[0].T[:rank]), atol=1e-10)
    assert not basis[rank:].any()


def test_an_asset_with_gaps_is_regressed_on_its_own_days():
    rng = np.random.default_rng(0)
    scores = np.linalg.qr(rng.normal(size=(80, 5)))[0]
    seen = rng.random((4, 80)) < np.array([[0.05], [0.4], [0.9], [0.99]])
    seen[:, 0] = False
    moves, ridges = seen * rng.normal(size=seen.shape), rng.uniform(0.01, 1, (4, 5))
    mean = rng.normal(size=5)
    slopes, explained, filled = moves @ scores, np.empty(4), moves.copy()
    factor_model._regress_with_gaps(seen, scores, ridges, mean, slopes, explained)
    factor_model._fill_gaps(filled, seen, slopes, scores)
    assert_allclose(filled, np.where(seen, moves, slopes @ scores.T))
    for asset, days in enumerate(seen):
        roots, own = np.sqrt(ridges[asset]), moves[asset, days]
        design = np.vstack([scores[days], np.diag(roots)])
        expected = np.linalg.lstsq(design, np.append(own, roots * mean))[0]
        left = own - scores[days] @ expected
        assert_allclose(slopes[asset], expected)
        assert_allclose(explained[asset], own @ own - left @ left)


def test_with_many_days_the_fit_is_that_of_factor_analysis():
    rng = np.random.default_rng(0)
    moves = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 20_000))
    moves += rng.uniform(0.5, 2, (30, 1)) * rng.normal(size=moves.shape)
    fit = factor_model._fitted(moves, np.isfinite(moves), np.full(20_000, 1 / 20_000))
    expected = FactorAnalysis(3).fit((moves / moves.std(axis=1)[:, None]).T).get_covariance()
    assert_allclose(fit.loading @ fit.loading.T + np.diag(fit.specific), expected, atol=0.02)
