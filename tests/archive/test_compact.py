import numpy as np
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.support import assert_same_bits, run_on, some_prices, stored

PRICES = some_prices(3, 90)


def test_only_the_daily_forecasts_are_rounded_and_updates_go_on_so(either_path, tmp_path):
    exact = run_on(PRICES).compute()
    pv.save(run_on(PRICES, chunk=1), tmp_path / "full.nc", compact=True)
    plain = xr.load_dataset(tmp_path / "full.nc")
    assert (plain["value_at_risk"].dtype, plain["returns"].dtype) == (np.float32, np.float64)
    full = stored(tmp_path / "full.nc")
    np.testing.assert_allclose(full["value_at_risk"], exact["value_at_risk"], rtol=2**-23)
    assert not full["value_at_risk"].equals(exact["value_at_risk"])
    assert_same_bits(*(risk[["returns", "next_value_at_risk"]] for risk in (full, exact)))

    pv.save(run_on(PRICES[:, :-2]), either_path, compact=True)
    for days in (-1, None):
        pv.update(either_path, PRICES[:, :days])
    pv.verify(either_path)
    assert_same_bits(stored(either_path), full)


def test_rounding_makes_no_hit_and_unmakes_none(tmp_path):
    losses = np.linspace(0.01, 0.02, 200)
    var = np.where(np.arange(200) % 2, losses, np.nextafter(losses, 0))[None, None]
    assert ((losses > var.astype("f4")) != (losses > var)).any()
    dims = ("model", "asset", "time")
    figures = {"value_at_risk": (dims, var), "expected_shortfall": (dims, var)}
    risk = xr.Dataset({"returns": (dims[1:], -losses[None]), **figures})
    pv.save(risk, tmp_path / "risk.nc", compact=True)
    found = stored(tmp_path / "risk.nc")
    np.testing.assert_array_equal(losses > found["value_at_risk"].values, losses > var)
    assert (found["expected_shortfall"] >= found["value_at_risk"]).all()
    with pytest.raises(pv.InputError, match="too large"):
        pv.save(risk * 1e50, tmp_path / "risk.nc", compact=True)


def test_days_before_the_first_figure_take_no_space(tmp_path):
    values = np.ones((1, 16, 5000))
    late = np.where(np.arange(5000) < 4800, np.nan, values)
    for name, figures in (("all.nc", values), ("late.nc", late)):
        pv.save(xr.Dataset({"pit": (("model", "asset", "time"), figures)}), tmp_path / name)
    np.testing.assert_array_equal(stored(tmp_path / "late.nc")["pit"], late)
    assert (tmp_path / "late.nc").stat().st_size < (tmp_path / "all.nc").stat().st_size / 5
