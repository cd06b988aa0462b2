import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.sizeof import sizeof
from distributed import Client

import panelvar as pv
from panelvar._backtest.assessment import assess
from panelvar._panel.one_pass import compute_in_one_pass


def panel():
    values = np.random.default_rng(0).integers(100, size=(2, 12, 30))
    variables = {"x": (("asset", "time"), values[0]), "y": (("time", "asset"), values[1].T)}
    return xr.Dataset(variables, {"asset": np.arange(12)})


def reductions(data):
    relative = data.x - data.y.max("asset")  # each chunk needs all the others first
    return xr.Dataset(
        {
            "each": (data.x * data.y).sum("time"),
            "daily": data.x.sum("asset").assign_attrs(units="1"),
            "total": relative.sum(),
            "unreduced": data.y,
            "plain": ("other", [1, 2]),
        }
    )


@pytest.mark.parametrize(
    "chunked",
    [
        lambda data: data,
        lambda data: data.chunk(),
        lambda data: data.chunk(asset=5),
        lambda data: data.chunk(asset=5, time=7),
        lambda data: data.chunk(asset=5).persist(),
        lambda data: data.assign(x=data.x.chunk(asset=5)),
        lambda data: data.assign(x=data.x.chunk(asset=5), y=data.y.chunk(asset=3)),
        lambda data: (lazy := data.chunk(asset=5)).assign(y=lazy.y + 0 * lazy.x.sum("asset")),
    ],
)
def test_the_results_are_those_of_a_plain_computation(chunked):
    data = chunked(panel())
    found = compute_in_one_pass(reductions(data), data)
    assert not found.chunks
    xr.testing.assert_identical(found, reductions(panel()))


def test_a_cluster_computes_them_too_from_chunks_that_it_holds_or_not():
    with Client(processes=False, n_workers=2, dashboard_address=None):
        for data in (panel().chunk(asset=5), panel().chunk(asset=4).persist()):
            found = compute_in_one_pass(reductions(data), data)
            xr.testing.assert_identical(found, reductions(panel()))


def test_an_assessment_leaves_no_chunk_of_forecasts_waiting_in_memory(tmp_path):
    returns = pv.simulate.merton(assets=120, days=400)["returns"].chunk(asset=40)
    pv.save(pv.forecast(returns, ["hs250", "ewma"]), tmp_path / "risk")
    risk, sizes = pv.open_archive(tmp_path / "risk"), []
    with Callback(posttask=lambda key, result, *_: sizes.append(sizeof(result))):
        assess(risk, keep_assets=True)
    assert max(sizes) < risk["value_at_risk"].data.blocks[0, 0, 0].nbytes / 2


def test_a_selection_is_read_and_not_its_whole_chunks():
    values, cells = panel().x.values, []

    class Stored:
        shape, dtype, ndim = values.shape, values.dtype, values.ndim

        def __getitem__(self, key):
            cells.append(values[key].size)
            return values[key]

    lazy = da.from_array(Stored(), (5, -1), name=False, meta=values[:0, :0])
    data = xr.Dataset({"x": (("asset", "time"), lazy)})
    found = compute_in_one_pass(data.isel(time=slice(27, None)).sum(), data)
    assert found.x == values[:, 27:].sum()
    assert sum(cells) == values[:, 27:].size
