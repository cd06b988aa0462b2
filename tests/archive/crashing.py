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

import dask.local
import pytest

from tests.archive.internals import LocalFolder, main
from tests.archive.support import intercept


def kill_at(moment):
    """SIGKILL in the middle of each file, and just before each rename."""
    steps, targets = count(), []

    def audit(event, arguments):
        if event == "os.rename" and "trial-" in (target := str(arguments[1])):
            if Path(target).parent.name == ".panelvar-pending":
                return  # a note that a part is done: without it, the part is only written again
            # One move into retired/ stands for all those.
            if not any("retired" in earlier for earlier in targets) and next(steps) == moment:
                os.kill(os.getpid(), signal.SIGKILL)
            targets.append(target)

    def half_written(draft, name):
        if name.endswith(".nc") and next(steps) == moment:
            os.truncate(draft, draft.stat().st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    intercept(pytest.MonkeyPatch(), LocalFolder, "add", before=half_written)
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
    dask.config.set(pool=dask.local.synchronous_executor)  # threads do not survive a fork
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
