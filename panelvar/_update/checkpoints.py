"""A block's state: its assets' checkpoints, in a file that may be lost at any time."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numba
import numpy as np

from panelvar._archive.blocks import TUNING
from panelvar._panel.checkpoints import Checkpoint, Checkpoints
from panelvar._types import Ints


@dataclass(frozen=True)
class BlockCheckpoints:
    rows: Sequence[dict[str, Checkpoint]] = ()
    days: int = 0
    """How many the archive had when the checkpoints were renewed. Zero if they are due."""

    @classmethod
    def from_bytes(cls, stored: bytes | None) -> "BlockCheckpoints":
        """Empty if there is none, or other code has made it."""
        if stored is None or not stored.startswith(_code_digest()):
            return cls()
        offset = stored.index(b"\n") + 1
        days, listed = json.loads(stored[len(_code_digest()) : offset])
        rows: list[dict[str, Checkpoint]] = [{} for _ in listed]
        for row, entries in zip(rows, listed, strict=True):
            for name, returns, last_day, size in entries:
                row[name] = Checkpoint(returns, last_day, stored[offset : offset + size])
                offset += size
        return cls(rows, days)

    def to_bytes(self) -> bytes:
        """A digest of the code, a line of JSON that lists the checkpoints, and their states."""
        listed = [
            [(name, point.returns, point.last_day, len(point.state)) for name, point in row.items()]
            for row in self.rows
        ]
        states = (point.state for row in self.rows for point in row.values())
        return b"".join([_code_digest(), json.dumps([self.days, listed]).encode(), b"\n", *states])

    def still_true(self, days: Ints, since: Ints) -> "BlockCheckpoints":
        """A copy for assets that change from the positions `since` on, among the new `days`."""
        unchanged_to = np.append(-np.inf, days)[since].tolist()
        old = [*self.rows[: len(since)], *({} for _ in since[len(self.rows) :])]
        rows = [
            {name: point for name, point in row.items() if point.last_day <= day}
            for row, day in zip(old, unchanged_to, strict=True)
        ]
        is_fresh = rows == self.rows and 0 <= len(days) - self.days < TUNING.checkpoint_days
        return BlockCheckpoints(rows, self.days if is_fresh else 0)

    def checkpoints(self, assets: Sequence[object], *, renews: bool) -> dict[str, Checkpoints]:
        """By the assets' names. What they renew is renewed here."""
        return {
            str(asset): Checkpoints(row, renews)
            for asset, row in zip(assets, self.rows, strict=True)
        }


@cache
def _code_digest() -> bytes:
    """A version number would not do: it stays the same between two installs from a checkout."""
    digest = hashlib.sha256(f"{np.__version__} {numba.__version__}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest().encode()
