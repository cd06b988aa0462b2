"""Reductions over assets hold few chunks at once."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client, SchedulerPlugin

import panelvar as pv


def summary_and_comparison(risk):
    return dask.compute(pv.summarize(pv.backtest(risk, tests="kupiec")), pv.compare(risk))


def in_small_chunks(chunks):
    shape = (2, 1, 2 * chunks, 300)
    limits = da.random.default_rng(0).uniform(1, 2, shape, chunks=(2, 1, 2, 300))
    returns = da.random.default_rng(1).normal(size=shape[2:], chunks=(2, 300))
    variables = {
        "value_at_risk": (("model", "level", "asset", "time"), limits),
        "returns": (("asset", "time"), returns),
    }
    return xr.Dataset(variables, {"model": ["a", "b"], "level": [0.99]})


@pytest.mark.parametrize("job", [summary_and_comparison, pv.breaches])
def test_few_chunks_are_in_memory_at_once(job):
    chunks = 24
    held = []

    def count(key, result, graph, state, worker):
        arrays = [value for value in state["cache"].values() if isinstance(value, np.ndarray)]
        held.append(sum(a.dtype == float and a.shape == (2, 1, 2, 300) for a in arrays))

    with Callback(posttask=count), dask.config.set(scheduler="sync"):
        job(in_small_chunks(chunks))
    assert len(held) >= chunks
    assert max(held) <= chunks // 3


class MostHeld(SchedulerPlugin):
    """Of the arrays with a number for each model, asset and day of a chunk."""

    name, most = "most-held", 0

    def start(self, scheduler):
        self.tasks, self.held = scheduler.tasks, set()

    def transition(self, key, start, finish, *details, **named):
        self.held.discard(key)
        if finish == "memory" and self.tasks[key].get_nbytes() >= 8 * 2 * 2 * 300:
            self.held.add(key)
        self.most = max(self.most, len(self.held))


def test_a_cluster_holds_few_chunks_at_once(tmp_path):
    chunks, local = (
        40,
        {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"},
    )
    pv.save(in_small_chunks(chunks), tmp_path / "risk")
    with Client(n_workers=2, threads_per_worker=1, processes=False, **local) as client:
        client.register_plugin(MostHeld())
        summary_and_comparison(pv.open_archive(tmp_path / "risk"))
        assert 0 < client.cluster.scheduler.plugins["most-held"].most <= chunks // 2
