import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client

import panelvar as pv
from panelvar._backtest.assessment import HEADLINE_TESTS, assess
from panelvar._panel.chunks import (
    map_chunks,
    merge_partial_sums,
    reduce_chunks,
    sum_chunks,
)

MODELS = ["hs250", pv.Historical(window=100)]


def panel():
    values = np.random.default_rng(0).integers(100, size=(2, 12, 30))
    variables = {"x": (("asset", "time"), values[0]), "y": (("time", "asset"), values[1].T)}
    return xr.Dataset(variables | {"plain": ("other", [1, 2])}, {"asset": list("abcdefghijkl")})


def reductions(data):
    daily = data.x.sum("asset").assign_attrs(units="1")
    return xr.Dataset({"each": (data.x * data.y).sum("time"), "daily": daily})


def tally(chunk):
    assert not chunk.data.chunks
    xr.testing.assert_identical(chunk.data, panel().isel(asset=chunk.assets))
    return reductions(chunk.data)


@pytest.mark.parametrize(
    "chunked",
    [
        lambda data: data,
        lambda data: data.chunk(),
        lambda data: data.chunk(asset=1),
        lambda data: data.chunk(asset=5, time=7),
        lambda data: data.chunk(asset=5).persist(),
        lambda data: data.assign(x=data.x.chunk(asset=5)),
        lambda data: data.assign(x=data.x.chunk(asset=5), y=data.y.chunk(asset=3)),
        lambda data: (lazy := data.chunk(asset=5)).assign(y=lazy.y + 0 * lazy.x.sum("asset")),
    ],
)
def test_the_results_are_those_of_a_plain_computation(chunked):
    data = chunked(panel())
    xr.testing.assert_identical(reduce_chunks(tally, merge_partial_sums, data), reductions(panel()))
    sums = panel().assign(panel()[["x", "y"]].sum("asset")).drop_dims("asset")
    xr.testing.assert_identical(sum_chunks(data), sums)


def test_a_cluster_computes_them_too_from_chunks_that_it_holds_or_not():
    with Client(processes=False, n_workers=2, dashboard_address=None):
        for data in (panel().chunk(asset=5), panel().chunk(asset=4).persist()):
            found = reduce_chunks(tally, merge_partial_sums, data)
            xr.testing.assert_identical(found, reductions(panel()))


@pytest.mark.parametrize("data", [panel(), panel().chunk(asset=5)])
def test_only_the_chunks_asked_for_are_computed(data):
    seen = []
    found = map_chunks(
        lambda chunk: seen.append(chunk.number) or chunk.assets, data, (2, 6, 4), [2]
    )
    assert (seen, found) == ([2], [slice(8, 12)])


@pytest.mark.parametrize("by", [None, "size", "year"])
@pytest.mark.filterwarnings("ignore:not judged")
def test_an_assessment_is_what_the_public_functions_give_for_any_chunking(by):
    returns = pv.simulate.merton(assets=9, days=400)["returns"]
    risk = pv.forecast(returns, MODELS)
    risk["value_at_risk"][:, :, 0] *= -1  # alone in a chunk, it is still only set aside
    risk.coords["size"] = ("asset", [1, 1, 2, 2, 2, 1, np.nan, 3, 3])
    verdict = pv.backtest(risk, tests=HEADLINE_TESTS, by=by if by == "year" else None)
    for data in (risk, risk.chunk(asset=1)):
        found = assess(data, by=by)
        xr.testing.assert_identical(found.backtests, verdict.drop_dims("time"))
        xr.testing.assert_identical(found.summary, pv.summarize(verdict, by=by))
        compared = pv.compare(risk, by=by)
        kept = [name for name in compared if not name.startswith("asset_diebold")]
        xr.testing.assert_identical(found.comparison[kept], compared[kept])


def test_an_assessment_leaves_no_chunk_of_forecasts_waiting_in_memory(tmp_path):
    returns = pv.simulate.merton(assets=120, days=400)["returns"].chunk(asset=10)
    pv.save(pv.forecast(returns, MODELS), tmp_path / "risk")
    risk, held = pv.open_archive(tmp_path / "risk"), []

    def count(key, result, graph, state, worker):
        held.append(sum(np.ndim(v) == 4 for v in state["cache"].values() if type(v) is np.ndarray))

    with dask.config.set(scheduler="sync"), Callback(posttask=count):
        assess(risk)
        assert max(held) == 0  # read in the very task that tallies them
        assess(risk, start=risk.time.values[300])
        assert 0 < max(held) <= 4  # the VaR and ES of two chunks, of twelve


def test_the_tallies_of_many_chunks_are_merged_as_they_come():
    held = []
    data = xr.Dataset({"x": (("asset", "time"), da.ones((400, 3), dtype=int, chunks=(1, 3)))})

    def count(key, result, graph, state, worker):
        held.append(sum(isinstance(value, xr.Dataset) for value in state["cache"].values()))

    with dask.config.set(scheduler="sync"), Callback(posttask=count):
        assert list(sum_chunks(data).x) == [400] * 3
    assert 0 < max(held) < 30


def test_a_selection_is_read_and_not_its_whole_chunks():
    values, cells = panel().x.values, []

    class Stored:
        shape, dtype, ndim = values.shape, values.dtype, values.ndim

        def __getitem__(self, key):
            cells.append(values[key].size)
            return values[key]

    lazy = da.from_array(Stored(), (5, -1), name=False, meta=values[:0, :0])
    found = sum_chunks(xr.Dataset({"x": (("asset", "time"), lazy)}).isel(time=slice(27, None)))
    assert list(found.x) == list(values[:, 27:].sum(axis=0))
    assert sum(cells) == values[:, 27:].size
