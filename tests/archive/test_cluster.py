"""Real `dask scheduler` and `dask worker` processes, on the loopback address."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import psutil
import pytest
from distributed import Client

import panelvar as pv
from tests.archive.internals import LocalFolder, cluster_flags, main
from tests.archive.support import (
    assert_same_bits,
    both_kinds,
    intercept,
    python,
    run_on,
    some_prices,
    stored,
)

PRIVATE = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def dask_process(*words, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = python("-m", "dask", *words, *PRIVATE, **quiet, **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def worker(client, **options):
    """A worker that has joined, and that the scheduler has forgotten by the end."""
    name = uuid.uuid4().hex

    def has_joined():
        return name in {w["name"] for w in client.scheduler_info(n_workers=-1)["workers"].values()}

    words = [client.scheduler.address, "--name", name, "--nthreads", "1", "--no-nanny"]
    with dask_process("worker", *words, **options) as process:
        while not has_joined():
            assert process.poll() is None
            time.sleep(0.05)
        yield
    while has_joined():
        time.sleep(0.05)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler with one worker, and the stack that ends their processes."""
    file = tmp_path_factory.mktemp("scheduler") / "address.json"
    with ExitStack() as stack:
        scheduler = stack.enter_context(
            dask_process("scheduler", "--port", "0", "--scheduler-file", file)
        )
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.05)
        address = json.loads(file.read_text())["address"]
        client = stack.enter_context(Client(address, set_as_default=False))
        stack.enter_context(worker(client))
        yield client, stack


@pytest.fixture
def address(cluster):
    return cluster[0].scheduler.address


def write_input(prices, path):
    dataset = prices.to_dataset(name="close").assign_coords(asset=prices["asset"].astype(object))
    dataset.to_netcdf(path) if path.suffix == ".nc" else dataset.to_zarr(path, consolidated=False)
    return str(path)


@pytest.mark.parametrize(("source", "name"), [("prices.zarr", "risk"), ("prices.nc", "risk.nc")])
def test_a_cluster_gives_the_bits_of_one_thread(address, tmp_path, monkeypatch, source, name):
    prices = some_prices(5, 360)
    old = write_input(prices[:, :-2], tmp_path / source)
    new = write_input(prices, tmp_path / f"new-{source}")
    flags = ["--models", "hs250,jumping", "--chunk-size", "2"]
    assert main(["run", new, "-o", str(tmp_path / "alone.nc"), *flags, "--threads", "1"]) == 0
    written_here = []
    intercept(monkeypatch, LocalFolder, "add", before=lambda draft, to: written_here.append(to))
    monkeypatch.chdir(tmp_path)  # not the workers' folder
    assert main(["run", old, "-o", name, *flags, "--scheduler", address]) == 0
    assert main(["update", name, new, "--scheduler", address]) == 0
    assert main(["verify", name, "--scheduler", address]) == 0
    assert {re.split("[-/]", file)[0] for file in written_here} <= {
        *("index", "published", "manifest.json", "risk.nc")
    }
    assert_same_bits(stored(name), stored("alone.nc"))


def test_a_worker_that_is_killed_mid_run_costs_nothing(cluster, address, tmp_path):
    client, stack = cluster
    stack.enter_context(worker(client))  # whichever of the two survives serves the other tests
    risk, died = run_on(some_prices(8)), tmp_path / "died"

    def die_once(block):
        with suppress(FileExistsError):
            died.touch(exist_ok=False)
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    pit = risk["pit"].data.map_blocks(die_once, meta=np.empty((0, 0, 0)))
    with Client(address):
        pv.save(risk.assign(pit=risk["pit"].copy(data=pit)), tmp_path / "risk")
    assert len(client.nthreads()) == 1
    pv.verify(tmp_path / "risk")
    assert_same_bits(stored(tmp_path / "risk"), risk)


@pytest.mark.parametrize(
    ("package", "message"),
    [("__version__ = '0.0.1'", "has version 0.0.1"), ("raise ImportError", "is not installed")],
)
def test_a_worker_with_another_panelvar_or_none_is_named(
    cluster, address, tmp_path, capsys, package, message
):
    (tmp_path / "panelvar.py").write_text(package)
    other = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONSAFEPATH": "1"}
    with worker(cluster[0], env=other):
        code = main(["run", "prices.csv", "-o", str(tmp_path / "risk"), "--scheduler", address])
    assert code == 1
    assert f"{message} on tcp://127.0.0.1:" in capsys.readouterr().err


def test_an_unreachable_scheduler_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cluster_flags, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert (
            main(["run", "prices.csv", "-o", str(tmp_path / "risk"), "--scheduler", address]) == 1
        )
    assert f"no Dask scheduler answered at {address}" in capsys.readouterr().err


@both_kinds
def test_a_worker_that_cannot_see_the_archive_or_has_another_version_writes_nothing(
    cluster, address, tmp_path, name
):
    def hide_the_archive(block):
        for pending in tmp_path.rglob("*.panelvar-pending"):
            shutil.rmtree(pending, ignore_errors=True)
        return block

    def claim_version(version):
        for module in list(sys.modules.values()):
            if getattr(module, "__name__", "").startswith("panelvar._archive"):
                module.__version__ = version

    risk = run_on(some_prices(1))
    pit = risk["pit"].data.map_blocks(hide_the_archive, meta=np.empty((0, 0, 0)))
    with Client(address) as client:
        with pytest.raises(pv.ArchiveError, match="cannot see"):
            pv.save(risk.assign(pit=risk["pit"].copy(data=pit)), tmp_path / name)
        client.run(claim_version, "0.0.1")
        try:
            with pytest.raises(pv.ArchiveError, match=r"has panelvar 0\.0\.1"):
                pv.save(risk, tmp_path / name)
        finally:
            client.run(claim_version, pv.__version__)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_local_workers_listen_on_loopback_only(tmp_path):
    risk = run_on(some_prices())
    with cluster_flags.computing(cluster_flags.Cluster(threads=None, workers=1, scheduler=None)):
        pv.save(risk, tmp_path / "risk")
        ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [found for process in ours for found in process.net_connections()]
    assert {found.laddr.ip for found in sockets if found.status == "LISTEN"} == {"127.0.0.1"}
    assert_same_bits(stored(tmp_path / "risk"), risk)


def test_a_run_on_workers_says_what_it_found_written(tmp_path, capsys):
    some_prices(2, 260).to_pandas().T.to_csv(tmp_path / "prices.csv")
    words = ["run", str(tmp_path / "prices.csv"), "--models", "hs250", "-o", str(tmp_path / "a")]
    assert main([*words, "--chunk-size", "2"]) == 0
    assert main([*words, "--chunk-size", "2", "--workers", "1"]) == 0
    assert "a; 1 of 1 parts were there" in capsys.readouterr().err
