import json
import os
import pickle
import time
import uuid

import dask
import numpy as np
import pytest
import xarray as xr
from obstore.store import S3Store

import panelvar as pv
from tests.archive import s3
from tests.archive.internals import Bucket, buckets, main
from tests.archive.support import (
    assert_is_full_run,
    assert_same_bits,
    intercept,
    python,
    run_on,
    some_prices,
    stored,
    write_prices,
)

PRICES = some_prices(4, 260)
HS = {"models": ["hs250"]}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = s3.Server(tmp_path_factory.mktemp("s3"))
    try:
        server.start()
        yield server
    finally:
        server.stop()


@pytest.fixture(autouse=True)
def use_port(server, monkeypatch):
    def use(port):
        for name, value in s3.environment(port).items():
            monkeypatch.setenv(name, value)

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(buckets, "_RETRIES", 1)
    use(server.port)
    return use


@pytest.fixture
def address():
    return f"s3://bucket/{uuid.uuid4().hex}"


@pytest.fixture
def archive(address):
    pv.save(run_on(PRICES[:, :-2], **HS), address)
    return address


def names(address):
    with buckets.connected(address) as store:
        return {file["path"] for file in store.list().collect()} - {".panelvar-lock"}


def test_the_commands_work_from_zarr_to_an_archive(server, address, tmp_path):
    from zarr.storage import ObjectStore

    with buckets.connected(f"{address}/prices.zarr") as store:
        assert isinstance(store, S3Store)
        old = PRICES[:, :-1].assign_coords(asset=PRICES["asset"].astype(object))
        old.to_dataset(name="close").to_zarr(ObjectStore(store), consolidated=False)
    prices = pv.read_prices(f"{address}/prices.zarr")
    assert s3.SECRET.encode() not in pickle.dumps(prices)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(prices)), old)
    risk = f"{address}/risk/"
    for words in (
        ["run", f"{address}/prices.zarr", "-o", risk, "--models", "hs250"],
        ["update", risk, write_prices(PRICES, tmp_path / "new.csv")],
        ["verify", risk],
        ["export", risk, "-o", str(tmp_path / "tomorrow.csv")],
        ["backtest", risk],
    ):
        assert main(words) == 0, words
    assert pv.open_archive(risk).sizes["time"] == 259


def test_a_reader_outlives_one_update_and_is_told_after_two(archive):
    reader = pv.open_archive(archive)
    pv.update(archive, PRICES[:, :-1])
    assert_same_bits(reader, run_on(PRICES[:, :-2], **HS))
    pv.update(archive, PRICES)
    assert_is_full_run(archive, PRICES, **HS)
    with pytest.raises(pv.ArchiveError, match="open it again"):
        reader["returns"].compute()


def test_of_two_writers_the_later_fails_at_its_commit_and_leaves_nothing(server, archive, use_port):
    overtaken, after_first = [], []

    def overtake(request):
        if request.command == "PUT" and request.path.endswith("manifest.json") and not overtaken:
            overtaken.append(True)
            with dask.config.set(scheduler="sync"):
                pv.update(archive, PRICES[:, :-1])
            after_first.append(names(archive))

    with s3.relay(server.port, overtake) as (port, _):
        use_port(port)
        with pytest.raises(pv.ArchiveError, match="another process"):
            pv.update(archive, PRICES)
    use_port(server.port)
    assert names(archive) == after_first[0]
    assert_is_full_run(archive, PRICES[:, :-1], **HS)


def test_a_run_killed_at_its_commit_is_refused_and_then_resumed(server, address, tmp_path, capsys):
    words = ["run", write_prices(PRICES, tmp_path / "p.csv"), "-o", address, "--models", "hs250"]

    def kill(request):
        if request.command == "PUT" and request.path.endswith("manifest.json"):
            process.kill()
            return 500
        return None

    with s3.relay(server.port, kill) as (port, _):
        process = python("-m", "panelvar", *words, env=os.environ | s3.environment(port))
        process.communicate(timeout=300)
    with pytest.raises(pv.ArchiveError, match="half-written"):
        pv.open_archive(address)
    assert main(words) == 0
    assert "1 of 1 parts were there" in capsys.readouterr().err
    manifest = json.loads(Bucket(address).read("manifest.json"))
    files = [manifest["index"], *manifest["blocks"][0]["parts"]]
    assert names(address) == {"manifest.json", *(file["file"] for file in files)}


def test_a_server_that_goes_away_leaves_the_old_archive(server, archive, monkeypatch):
    reader = pv.open_archive(archive)
    with monkeypatch.context() as patch, dask.config.set(scheduler="sync"):
        intercept(patch, Bucket, "add", after=lambda *ignored: server.stop())
        try:
            for work in (lambda: pv.update(archive, PRICES), reader.compute):
                with pytest.raises(pv.ArchiveError, match="the store at http://127"):
                    work()
        finally:
            server.stop()
            server.start()
    assert_is_full_run(archive, PRICES[:, :-2], **HS)
    pv.update(archive, PRICES)
    assert_is_full_run(archive, PRICES, **HS)


@pytest.mark.parametrize(("header", "status"), [("If-Match", 200), ("If-None-Match", 501)])
def test_a_store_without_conditional_writes_is_refused(server, address, use_port, header, status):
    with s3.relay(server.port, lambda request: header in request.headers and status) as (port, _):
        use_port(port)
        with pytest.raises(pv.ArchiveError, match="no conditional writes"):
            pv.save(run_on(PRICES, **HS), address)
        assert not names(address)


def test_damage_is_found_and_other_files_are_left_alone(archive):
    part = min(name for name in names(archive) if name.startswith("part"))
    content = bytearray(Bucket(archive).read(part))
    content[content.index(stored(archive)["returns"].values[0, 5].tobytes())] ^= 1
    with buckets.connected(archive) as store:
        store.put(part, bytes(content))
    for read in (pv.verify, stored):
        with pytest.raises(pv.ArchiveError, match=part):
            read(archive)
    with pytest.raises(pv.ArchiveError, match="holds other files"):
        pv.save(run_on(PRICES, **HS), f"{archive}/index")


def test_one_asset_or_one_day_fetches_few_bytes(server, address, use_port):
    values = np.random.default_rng(0).normal(size=(320, 5000))
    pv.save(xr.Dataset({"returns": (("asset", "time"), values)}).chunk(asset=160), address)
    with s3.relay(server.port) as (port, sizes):
        use_port(port)
        for where, share in (({"asset": 200}, 0.03), ({"time": 3000}, 0.17)):
            sizes.clear()
            found = pv.open_archive(address)["returns"].isel(where)
            np.testing.assert_array_equal(
                found, xr.DataArray(values, dims=("asset", "time"))[where]
            )
            assert sum(sizes) < share * values.nbytes


def test_keys_reach_no_archive_and_no_message(archive, monkeypatch):
    for name in names(archive):
        assert not any(key.encode() in Bucket(archive).read(name) for key in (s3.KEY, s3.SECRET))
    with pytest.raises(pv.ArchiveError, match="no bucket nowhere"):
        pv.verify("s3://nowhere/risk")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong-secret")
    for path, problem in ((archive, "refuses access"), (f"s3://{s3.KEY}:x@bucket/a", "looks like")):
        with pytest.raises((pv.ArchiveError, pv.InputError), match=problem) as caught:
            pv.verify(path)
        assert s3.KEY not in str(caught.value)
        assert "wrong-secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("role", "lacking"),
    [
        ({}, "AWS_SECRET_ACCESS_KEY"),
        ({"AWS_CONTAINER_CREDENTIALS_FULL_URI": "http://127.0.0.1:1"}, "_TOKEN_FILE too"),
        ({"AWS_WEB_IDENTITY_TOKEN_FILE": "token"}, "AWS_ROLE_ARN too"),
    ],
)
def test_without_keys_or_a_whole_role_no_client_is_made(monkeypatch, role, lacking):
    monkeypatch.setattr(buckets, "_store", lambda *ignored: pytest.fail("a client was made"))
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    for name, value in role.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(pv.ArchiveError, match=f"no keys.*{lacking}"):
        pv.open_archive("s3://bucket/risk")


def is_commit(request):
    return request.command == "PUT" and request.path.endswith("manifest.json")


def losing(*fates, then_all=False):
    """What a relay does to the first few commits, and perhaps to all that follows the first."""
    lost = []

    def before(request):
        if lost and then_all:
            return s3.LOST_REQUEST
        if is_commit(request) and len(lost) < len(fates):
            lost.append(request)
            return fates[len(lost) - 1]
        return None

    return before


class TestACommitThatGetsNoAnswer:
    @pytest.fixture(params=["run", "update", "rollback"])
    def job(self, request, address, tmp_path, server, use_port):
        """Runs a command through a relay, and gives its exit code and the commits that it added."""
        kind, prices = request.param, write_prices(PRICES, tmp_path / "prices.csv")
        words = {
            "run": ["run", prices, "-o", address, "--models", "hs250"],
            "update": ["update", address, prices, "--json", str(tmp_path / "night.json")],
            "rollback": ["rollback", address],
        }[kind]
        earlier = {"run": [], "update": [-3], "rollback": [-3, -2, -1]}[kind]
        for stop in earlier[:1]:
            pv.save(run_on(PRICES[:, :stop], **HS), address)
        for stop in earlier[1:]:
            pv.update(address, PRICES[:, :stop])

        def run(before=lambda request: None):
            with s3.relay(server.port, before) as (port, _):
                use_port(port)
                code = main(words)
            use_port(server.port)
            if kind == "update":
                night = json.loads((tmp_path / "night.json").read_text())
                assert night["exit_code"] == code
                run.changed.append(night["changed"])
            commits = len(pv.history(address)) if "manifest.json" in names(address) else 0
            return code, commits - len(earlier)

        run.kind, run.changed = kind, []
        return run

    def test_is_sent_again_and_looked_for(self, job):
        assert job(losing(409, s3.LOST_REQUEST, *[s3.LOST_REPLY] * 9)) == (0, 1)
        assert job.changed in ([], [True])

    def test_is_said_to_have_failed_if_it_never_arrives(self, job, capsys):
        assert job(losing(*[s3.LOST_REQUEST] * 99)) == (1, 0)
        assert "Nothing was committed" in capsys.readouterr().err
        assert job() == (0, 1)
        assert job.changed in ([], [False, True])

    @pytest.mark.filterwarnings("ignore:the last rollback")
    @pytest.mark.parametrize("fate", [s3.LOST_REPLY, s3.LOST_REQUEST])
    def test_is_unknown_if_the_store_is_gone_and_safe_to_repeat(self, job, address, fate, capsys):
        assert job(losing(fate, then_all=True)) == (7, fate == s3.LOST_REPLY)
        assert f"unknown whether the {job.kind}" in capsys.readouterr().err
        assert job() == (0, 1)
        assert job.changed in ([], [None, fate == s3.LOST_REQUEST])
        pv.verify(address)
        if job.kind == "rollback":  # the next is meant as one of its own
            assert job() == (0, 2)


def test_a_commit_is_found_under_a_later_one(archive, monkeypatch):
    def overtake(name, *ignored):
        if name == "manifest.json":
            monkeypatch.setattr(Bucket, "_put_once_if", put)
            pv.update(archive, PRICES)
            raise buckets.StoreError("no reply")

    put = Bucket._put_once_if
    intercept(monkeypatch, Bucket, "_put_once_if", after=overtake)
    assert pv.update(archive, PRICES[:, :-1]).changed
    assert_is_full_run(archive, PRICES, **HS)


def test_a_commit_that_is_interrupted_is_unknown(archive, monkeypatch):
    def interrupt(name, *ignored):
        if name == "manifest.json":
            raise KeyboardInterrupt

    intercept(monkeypatch, Bucket, "_put_once_if", after=interrupt)
    with pytest.raises(pv.ArchiveError, match=r"unknown whether the update .* interrupted"):
        pv.update(archive, PRICES)


def test_an_upload_may_be_slow_but_a_commit_that_times_out_may_yet_arrive(
    server, archive, use_port, monkeypatch
):
    def delay(request):
        if is_commit(request) or (request.command == "PUT" and "/part-" in request.path):
            time.sleep(1.5)
        return is_commit(request) and s3.LOST_REQUEST

    monkeypatch.setenv("AWS_READ_TIMEOUT", "1s")
    monkeypatch.setattr("panelvar._archive.s3._COMMIT_TRIES", 1)
    with s3.relay(server.port, delay) as (port, _):
        use_port(port)
        with pytest.raises(pv.ArchiveError, match="unknown whether the update"):
            pv.update(archive, PRICES)
