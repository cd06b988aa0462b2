"""Where a command computes: on threads, on local processes, or on a Dask cluster."""

from __future__ import annotations

import logging
import pkgutil
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import dask

from panelvar._cli.flags import Cluster
from panelvar._cli.progress import prepare_streams
from panelvar._errors import InputError, some_of
from panelvar._version import __version__

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS, _WORKER_SECONDS = 5, 10
_LOOPBACK = "127.0.0.1"
# Dask's profiler and monitors feed a dashboard that a local cluster lacks, and take the same cores.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "500ms",
}


@contextmanager
def computing(flags: Cluster) -> Iterator[None]:
    """Have Dask compute, inside the block, where the flags say."""
    if flags.scheduler is None and flags.workers is None:
        with dask.config.set(scheduler="threads", num_workers=flags.threads):
            yield
        return
    # Only a cluster needs `distributed`, which takes long to import.
    from distributed import KilledWorker
    from distributed.comm.core import CommClosedError

    with ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        if flags.workers:
            _start(stack, flags.workers)
        else:
            assert flags.scheduler is not None
            _check_cluster(stack.enter_context(_connect(flags.scheduler)), flags.scheduler)
        try:
            yield
        except KilledWorker:
            raise OSError(
                "workers died again and again on the same task, most often for lack of memory; "
                "see their logs, and give them more memory or smaller chunks"
            ) from None
        except (CancelledError, CommClosedError):
            raise OSError("the scheduler was lost; run the same command again") from None


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Silence Dask's logs. Whatever stops a command also reaches it as an exception."""
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    handlers = {handler for logger in loggers for handler in getattr(logger, "handlers", ())}
    with ExitStack() as stack, warnings.catch_warnings():
        for handler in filter(None, {*handlers, logging.lastResort}):
            stack.callback(handler.setLevel, handler.level)
            handler.setLevel(logging.CRITICAL)
        # Prices from a text file can reach the workers in no other way.
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def _start(stack: ExitStack, workers: int) -> None:
    from distributed import Client, LocalCluster

    stack.enter_context(dask.config.set(_UNWATCHED))
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=_LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},  # its health page, still served
        silence_logs=logging.CRITICAL,
    )
    stack.enter_context(Client(stack.enter_context(cluster))).run(
        _show_warnings_with, warnings.showwarning
    )


def _show_warnings_with(show: Any) -> None:
    """Have a local worker show its warnings as the command does, whose stderr it shares."""
    prepare_streams()
    warnings.showwarning = show


def _connect(address: str) -> Client:
    from distributed import Client

    example = "its address looks like tcp://10.0.0.5:8786"
    if not address.strip():
        raise InputError(f"--scheduler is empty; {example}")
    try:
        return Client(address, timeout=_CONNECT_SECONDS)
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot use the scheduler {address}: {error}; {example}") from None
    except OSError:
        raise OSError(
            f"no Dask scheduler answered at {address} within {_CONNECT_SECONDS} seconds"
        ) from None


def _check_cluster(client: Client, address: str) -> None:
    """Refuse a cluster with no workers, or with another version of panelvar.

    The version is asked for through the standard library, since panelvar may be absent there.
    """
    question = pkgutil.resolve_name, "panelvar:__version__"
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise OSError(
            f"the scheduler at {address} has no workers, and none came in {_WORKER_SECONDS} seconds"
        ) from None
    answers = client.run(*question, on_error="return")
    try:
        answers["the scheduler"] = client.run_on_scheduler(*question)
    except (ImportError, AttributeError) as error:
        answers["the scheduler"] = error
    faults: dict[str, list[str]] = {}
    for name, answer in answers.items():
        if answer != __version__:
            fault = f"has version {answer}" if isinstance(answer, str) else "is not installed"
            faults.setdefault(fault, []).append(name)
    if faults:
        found = "; ".join(f"it {fault} on {some_of(names, 3)}" for fault, names in faults.items())
        raise OSError(f"the scheduler and every worker need panelvar {__version__}, but {found}")
