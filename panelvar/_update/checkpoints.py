"""A block's state: its assets' checkpoints, in a file that may be lost at any time."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numba
import numpy as np
import xarray as xr

from panelvar._archive.blocks import TUNING
from panelvar._panel.checkpoints import Checkpoint, Checkpoints
from panelvar._types import Ints


@dataclass(frozen=True)
class BlockCheckpoints:
    """The checkpoints of a block's assets: for each, in order, those of its filters by name."""

    rows: Sequence[dict[str, Checkpoint]] = ()
    days: int = 0
    """How many days the archive had when they were last renewed. Zero if they are due."""

    @classmethod
    def from_bytes(cls, stored: bytes | None) -> "BlockCheckpoints":
        """Parse a block's state. There are no checkpoints if other code has written it."""
        if stored is None or not stored.startswith(_code_digest()):
            return cls()
        offset, view = stored.index(b"\n") + 1, memoryview(stored)
        days, listed = json.loads(stored[len(_code_digest()) : offset])
        rows: list[dict[str, Checkpoint]] = [{} for _ in listed]
        for row, entries in zip(rows, listed, strict=True):
            for name, returns, last_day, size in entries:
                row[name] = Checkpoint(returns, last_day, view[offset : offset + size])
                offset += size
        return cls(rows, days)

    def to_bytes(self) -> bytes:
        """Return the digest of the code, a line of JSON that lists the rows, and their bytes."""
        listed = [
            [(name, point.returns, point.last_day, len(point.state)) for name, point in row.items()]
            for row in self.rows
        ]
        states = (point.state for row in self.rows for point in row.values())
        return b"".join([_code_digest(), json.dumps([self.days, listed]).encode(), b"\n", *states])

    def still_true(self, days: Ints, since: Ints) -> "BlockCheckpoints":
        """Return a copy with only the checkpoints that lie before each asset's first change.

        `since` has the index of that change among the new `days`. The copy is due for renewal if
        any checkpoint was dropped, or if they have grown old.
        """
        unchanged_to = np.append(-np.inf, days)[since].tolist()
        old = [*self.rows[: len(since)], *({} for _ in since[len(self.rows) :])]
        rows = [
            {name: point for name, point in row.items() if point.last_day <= day}
            for row, day in zip(old, unchanged_to, strict=True)
        ]
        is_fresh = rows == self.rows and 0 <= len(days) - self.days < TUNING.checkpoint_days
        return BlockCheckpoints(rows, self.days if is_fresh else 0)

    def by_asset(self, labels: xr.Dataset, *, renews: bool) -> dict[str, Checkpoints]:
        """Return each asset's `Checkpoints` by its name. What they renew is renewed in `rows`."""
        names = labels.variables["asset"].to_numpy().astype(str).tolist()
        return {name: Checkpoints(row, renews) for name, row in zip(names, self.rows, strict=True)}


@cache
def _code_digest() -> bytes:
    """Return a digest of the package's source, and of the versions of NumPy and Numba.

    A version number would not do, since it stays the same between two installs from a checkout.
    """
    digest = hashlib.sha256(f"{np.__version__} {numba.__version__}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest().encode()
