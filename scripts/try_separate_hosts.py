"""Run on separate hosts with no folder in common, cut a worker off, and compare the bits.

    sudo python scripts/try_separate_hosts.py

The hosts are network namespaces, joined by a bridge in one more, with no route to anywhere else.
Each has an empty working folder of its own. Needs Linux, root, `ip`, `minio` and the extra `s3`.
"""

import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

HOSTS = {
    name: f"10.213.0.{number}"
    for number, name in enumerate(["server", "scheduler", "worker1", "worker2", "client"], 1)
}
SCHEDULER = f"tcp://{HOSTS['scheduler']}:8786"
PRICES, ARCHIVE = "s3://bucket/prices.zarr", "s3://bucket/risk/"
ASSETS, DAYS, CHUNK = 96, 1500, 8
SECONDS = 420


def namespace(host):
    return f"panelvar-{os.getpid()}-{host}"


def ip(host, words):
    subprocess.run(["ip", "-n", namespace(host), *words.split()], check=True)


def make_network(stack):
    for host in ("switch", *HOSTS):
        subprocess.run(["ip", "netns", "add", namespace(host)], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", namespace(host)])
    ip("switch", "link add bridge0 up type bridge")
    for host, address in HOSTS.items():
        ip("switch", f"link add {host} type veth peer name eth0 netns {namespace(host)}")
        ip("switch", f"link set {host} master bridge0 up")
        ip(host, f"address add {address}/24 dev eth0")
        ip(host, "link set eth0 up")
        ip(host, "link set lo up")


def environment(folder):
    key, secret = secrets.token_hex(8), secrets.token_hex(16)
    inherited = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
    return inherited | {
        "HOME": folder,
        "TMPDIR": folder,
        "AWS_ENDPOINT_URL": f"http://{HOSTS['server']}:9000",
        "AWS_ACCESS_KEY_ID": key,
        "AWS_SECRET_ACCESS_KEY": secret,
        "MINIO_ROOT_USER": key,
        "MINIO_ROOT_PASSWORD": secret,
        "MINIO_UPDATE": "off",
        "MINIO_BROWSER": "off",
        "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "30s",  # by default it waits five minutes
    }


def conduct(stack):
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    stored, variables = Path(folder, "data", "bucket", "risk"), environment(folder)
    stored.parent.mkdir(parents=True)
    make_network(stack)

    def start(host, *words):
        # `ip netns exec` gives a process its own mounts. Only the server keeps the real folder.
        hide = ["sh", "-c", 'mount -t tmpfs none "$HOME" && cd "$HOME" && exec "$@"', "sh"]
        command = ["ip", "netns", "exec", namespace(host), *([] if host == "server" else hide)]
        output = None if host == "client" else subprocess.DEVNULL
        process = subprocess.Popen([*command, *words], env=variables, stdout=output, stderr=output)
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    dask = [sys.executable, "-m", "dask"]
    start("server", "minio", "server", "--address", f"{HOSTS['server']}:9000", f"{folder}/data")
    start("scheduler", *dask, "scheduler", "--host", HOSTS["scheduler"], "--no-dashboard")
    for host in ("worker1", "worker2"):
        flags = ["--host", HOSTS[host], "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        start(host, *dask, "worker", SCHEDULER, *flags)
    client = start("client", sys.executable, str(Path(__file__).resolve()), "client")
    while len(parts := list(stored.glob("part-*"))) < 3:
        if client.poll() is not None:
            sys.exit("the run ended before it had written anything")
        time.sleep(0.02)
    ip("switch", "link set worker2 down")
    if (stored / "manifest.json").exists():
        sys.exit("the run was over before the worker was cut off")
    print(f"Cut worker2 off, with {len(parts)} of {ASSETS // CHUNK} parts written.", flush=True)
    return client.wait()


def be_the_client():
    import numpy as np
    import xarray as xr
    from distributed import Client
    from obstore.store import S3Store
    from zarr.storage import ObjectStore

    import panelvar as pv
    from panelvar._cli.main import main

    for host, port in (("server", 9000), ("scheduler", 8786)):
        while True:
            with suppress(OSError), socket.create_connection((HOSTS[host], port), 1):
                break
            time.sleep(0.2)
    with Client(SCHEDULER, set_as_default=False) as client:
        client.wait_for_workers(2)
    prices = np.exp(pv.simulate.merton(assets=ASSETS, days=DAYS)["returns"].cumsum("time"))
    prices = prices.assign_coords(asset=prices["asset"].astype(object)).to_dataset(name="close")
    store = S3Store.from_url(PRICES, client_options={"allow_http": True})
    prices.chunk(asset=CHUNK).to_zarr(ObjectStore(store), consolidated=False)
    prices.to_netcdf("prices.nc")
    flags = ["--models", "hs250,adaptive", "--chunk-size", str(CHUNK)]
    with open(os.devnull, "w") as sys.stdout:  # noqa: PTH123
        assert main(["run", PRICES, "-o", ARCHIVE, *flags, "--scheduler", SCHEDULER]) == 0
        assert main(["run", "prices.nc", "-o", "local.nc", *flags]) == 0
    sys.stdout = sys.__stdout__
    pv.verify(ARCHIVE)
    remote, local = (pv.open_archive(path).compute() for path in (ARCHIVE, "local.nc"))
    xr.testing.assert_identical(remote, local)
    for name, array in local.data_vars.items():
        assert remote[name].to_numpy().tobytes() == array.to_numpy().tobytes(), name
    print(f"All {len(local.data_vars)} variables have the bits of a local run.")


if __name__ == "__main__":
    if sys.argv[1:] == ["client"]:
        be_the_client()
    else:
        for number in (signal.SIGALRM, signal.SIGTERM):
            signal.signal(number, lambda *_: sys.exit("stopped before the end"))
        signal.alarm(SECONDS)
        with ExitStack() as cleaning_up:
            sys.exit(conduct(cleaning_up))
