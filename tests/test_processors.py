"""Kernels take other instructions on other processors, and must give the same bits."""

import contextlib
import os
import subprocess
import sys

import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features
from numpy.testing import assert_array_equal

PROGRAM = """
import numba
import numpy as np
from panelvar._estimators.daily_fit import daily_fits
from panelvar._portfolio.revaluation import _add_rows

rng = np.random.default_rng(1)
returns = rng.standard_t(3, 500) * np.geomspace(0.001, 0.1, 500)
sums, factors, values = (rng.normal(size=shape) for shape in [(8, 72), 20, (9, 72)])
slow_sums, rows = sums.copy(), rng.integers(9, size=20)
for k in range(5, 14):
    slow_sums[4, :64] += factors[k] * values[rows[k], :64]
entries = np.array([4]), np.full(8, 5), np.full(8, 14)
numba.njit(lambda *arguments: _add_rows(*arguments))(sums, factors, values, 72 * rows, 64, entries)
losses = daily_fits(returns, 250, 100, 0.05, 100).losses
np.savez("out.npz", losses=losses, sums=sums, slow_sums=slow_sums)
"""


def results(folder, **environment):
    subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=folder, env=os.environ | environment, check=True
    )
    with np.load(folder / "out.npz") as saved:
        return dict(saved)


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("native")):
        exec(PROGRAM, {})
        with np.load("out.npz") as saved:
            return dict(saved)


def test_a_strip_of_products_is_added_in_order(native):
    assert_array_equal(native["sums"], native["slow_sums"])


@pytest.mark.parametrize("feature", ["", "avx2"], ids=["no extensions", "AVX2 alone"])
def test_a_lesser_processor_gives_the_same_bits(native, feature, tmp_path):
    if feature and not get_host_cpu_features().get(feature):
        pytest.skip(f"this processor lacks {feature}")
    lesser = results(
        tmp_path,
        NUMBA_CPU_NAME="generic",
        NUMBA_CPU_FEATURES=feature and f"+{feature}",
        NUMBA_CACHE_DIR=".",
    )
    for name, expected in native.items():
        assert_array_equal(lesser[name], expected)
