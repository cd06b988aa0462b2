"""Run a command that is killed, or finds the disk full, at each moment in turn.

    python -m tests.archive.crashing ARCHIVE kill|full WORDS...

Each trial is a fork of this process, so that the imports are paid for once. It starts from a copy
of ARCHIVE, and what it leaves is kept as the folder `trial-N` beside that.
"""

import os
import resource
import shutil
import signal
import sys
from itertools import count
from pathlib import Path

import dask

from panelvar._archive import netcdf
from panelvar._cli import run, update
from panelvar._cli.main import main


def kill_at(moment):
    """SIGKILL just before each rename, and in the middle of each file."""
    steps, targets = count(), []

    def step():
        if next(steps) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    def audit(event, arguments):
        if event == "os.rename" and "trial-" in (target := str(arguments[1])):
            if Path(target).parent.name == ".panelvar-pending":
                return  # a note that a part is done: without it, the part is only written again
            if not any("retired" in earlier for earlier in targets):  # one stands for all those
                step()
            targets.append(target)

    finish = netcdf.Writer.finish
    netcdf.Writer.finish = lambda writer: step() or finish(writer)
    sys.addaudithook(audit)


def fill_disk_at(moment):
    limit = 3000 * 5**moment
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))


def trial(archive, name, words, mishap):
    folder = archive.with_name(name)
    folder.mkdir()
    if archive.exists():
        (shutil.copytree if archive.is_dir() else shutil.copy)(archive, folder / archive.name)
    mishap()
    return main([word.replace("ARCHIVE", str(folder / archive.name)) for word in words])


if __name__ == "__main__":
    archive, kind, words = Path(sys.argv[1]), sys.argv[2], sys.argv[3:]
    # Only the writing is on trial, and threads do not survive a fork.
    run._conclude = update.print_tomorrow = lambda *ignored: 0
    run.computing = update.computing = lambda _: dask.config.set(scheduler="sync")
    assert trial(archive, "undisturbed", words, lambda: None) == 0
    for moment in count():
        sys.stdout.flush()
        if not (child := os.fork()):
            mishap = kill_at if kind == "kill" else fill_disk_at
            sys.exit(trial(archive, f"trial-{moment}", words, lambda: mishap(moment)))  # noqa: B023
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if code == 0:
            break
        assert code == (-signal.SIGKILL if kind == "kill" else 1), code
