"""Progress and remarks, on stderr."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from panelvar._errors import printable

if TYPE_CHECKING:
    from distributed import Client

_LOOK_SECONDS, _LOG_SECONDS, _BRIEF_LOG_SECONDS = 0.5, 5.0, 60.0


@dataclass
class _Telling:
    """How much the running command says, and what it has warned of."""

    verbose: bool = True
    warnings: list[str] = field(default_factory=list)


_telling = _Telling()


def prepare_streams() -> None:
    """Have pipes and files take UTF-8 on any system, and a terminal spell out what it lacks."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(
                encoding=None if stream.isatty() else "utf-8", errors="backslashreplace"
            )


def begin_telling(*, verbose: bool) -> None:
    _telling.verbose, _telling.warnings = verbose, []


def warnings_told() -> list[str]:
    """Return the command's warnings, as a list that grows with them."""
    return _telling.warnings


def tell(message: str) -> None:
    """Print a message on stderr. Control characters, as from a user's file, are spelled out."""
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)


def remark(message: str) -> None:
    """Tell what is as it should be. A command that has --verbose does so only if asked."""
    if _telling.verbose:
        tell(message)


def tell_warning(message: object) -> None:
    """Give a warning, unless the command has given the same."""
    if (text := str(message)) not in _telling.warnings:
        _telling.warnings.append(text)
        tell(f"panelvar: warning: {text}")


def tell_error(message: object) -> None:
    _telling.warnings.append(str(message))  # for the JSON of a job that is done all the same
    tell(f"panelvar: error: {message}")


@contextmanager
def telling_of_compilation() -> Iterator[None]:
    """Say once why the wait is long, if this process compiles a kernel inside the block."""
    logger = logging.getLogger("panelvar._jit")
    if logger.filters:  # the demo runs commands inside its own
        yield
        return
    told = False

    def tell_once(record: logging.LogRecord) -> None:
        nonlocal told
        if not told:
            tell("Compiling for this processor. The result is kept, so later runs start sooner.")
        told = True

    with listening(logger.name, tell_once):
        yield


@contextmanager
def progress(doing: str, *, first_stage: float = 1.0) -> Iterator[None]:
    """Show how far Dask has come inside the block: a bar on a terminal, a few lines in a log.

    The computations before the first call of `log_stage` count for the share `first_stage`.
    """
    started = time.monotonic()
    with ExitStack() as stack:
        client = _active_client()
        share = _share_on(client) if client else stack.enter_context(_local_share())
        share = stack.enter_context(_over_stages(share, first_stage))
        show = stack.enter_context(_bar(doing)) if sys.stderr.isatty() else _lines(doing)
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(_LOOK_SECONDS):
                show(share())

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        stack.callback(watcher.join)
        stack.callback(ended.set)
        yield
    remark(f"{doing}: 100% in {time.monotonic() - started:.1f} s")


@contextmanager
def _over_stages(share: Callable[[], float], first_stage: float) -> Iterator[Callable[[], float]]:
    """Turn the share of the running computation into that of the whole job, which never falls."""
    stage, furthest = (0.0, first_stage), 0.0

    def begin_stage(record: logging.LogRecord) -> None:
        nonlocal stage
        stage = furthest, vars(record)["until"]

    def of_the_job() -> float:
        nonlocal furthest
        start, end = stage
        running = share() % 1  # a computation that has finished may be of the stage before
        furthest = max(furthest, start + running * (end - start))
        return furthest

    with listening("panelvar.progress", begin_stage):
        yield of_the_job


@contextmanager
def listening(name: str, hear: Callable[[logging.LogRecord], None]) -> Iterator[None]:
    """Give every record of one of the library's loggers to `hear` alone, inside the block."""

    def divert(record: logging.LogRecord) -> bool:
        hear(record)
        return False

    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addFilter(divert)
    try:
        yield
    finally:
        logger.removeFilter(divert)
        logger.setLevel(level)


def _active_client() -> Client | None:
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        client: Client = default_client()
    except ValueError:
        return None
    return client


def _share_on(client: Client) -> Callable[[], float]:
    waiting = False

    def share() -> float:
        nonlocal waiting
        with suppress(OSError, RuntimeError):  # a lost scheduler is for the command to report
            was_waiting, waiting = waiting, not client.nthreads()
            if waiting and not was_waiting:
                tell_warning("the cluster has no workers left; waiting for some")
        states = [future.status for future in list(client.futures.values())]
        return states.count("finished") / max(len(states), 1)

    return share


@contextmanager
def _local_share() -> Iterator[Callable[[], float]]:
    from dask.callbacks import Callback

    done = 0.0

    def count(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        nonlocal done
        left = len(state["ready"]) + len(state["waiting"]) + len(state["running"])
        done = len(state["finished"]) / (len(state["finished"]) + left)

    with Callback(posttask=count):
        yield lambda: done


@contextmanager
def _bar(doing: str) -> Iterator[Callable[[float], None]]:
    from tqdm import tqdm

    form = "{desc}: {percentage:3.0f}% |{bar}| {elapsed}"
    with tqdm(desc=doing, total=1.0, bar_format=form, leave=False) as bar:

        def show(share: float) -> None:
            bar.n = share
            bar.refresh()

        yield show


def _lines(doing: str) -> Callable[[float], None]:
    shown, when = 0.0, time.monotonic()
    remark(f"{doing} ...")

    def show(share: float) -> None:
        nonlocal shown, when
        pause = _LOG_SECONDS if _telling.verbose else _BRIEF_LOG_SECONDS
        if share - shown >= 0.1 and time.monotonic() - when >= pause:
            shown, when = share, time.monotonic()
            tell(f"{doing}: {share:.0%}")

    return show
