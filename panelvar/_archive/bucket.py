"""The form of `Storage` for S3. There is no lock: a commit is one conditional write.

Writers may therefore overlap. Each marks its files with its generation, the manifest from which it
started. Once that manifest is replaced they can never be committed, and are safe to remove.
"""

import hashlib
import json
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4

from panelvar._archive.manifest import (
    LOCK_FILE,
    MANIFEST_FILE,
    PENDING,
    File,
    Manifest,
    parse_manifest,
)
from panelvar._archive.netcdf import reading
from panelvar._archive.ranges import RemotePart
from panelvar._errors import ArchiveError
from panelvar._io.buckets import StoreError, connected


@dataclass(frozen=True)
class Bucket:
    """A folder in a bucket."""

    address: str

    def __str__(self) -> str:
        return self.address

    def __truediv__(self, name: str) -> str:
        return f"{self.address}/{name}"

    def sizes(self, folder: str = "") -> dict[str, int]:
        with connected(self.address) as store:
            found = store.list_with_delimiter(folder or None)
        folders = dict.fromkeys(filter(None, found["common_prefixes"]), 0)
        return folders | {file["path"]: file["size"] for file in found["objects"] if file["path"]}

    def read(self, name: str) -> bytes:
        with connected(self.address) as store:
            return bytes(store.get(name).bytes())

    def checksum(self, name: str) -> tuple[int, str]:
        size, digest = 0, hashlib.sha256()
        with connected(self.address) as store:
            for piece in store.get(name):
                size += len(piece)
                digest.update(piece)
        return size, digest.hexdigest()

    @contextmanager
    def open_netcdf(self, file: File, *, whole: bool) -> Iterator[Any]:
        path = self / file.file
        if whole:
            content = self.read(file.file)
            # Any name will do, except one that the library would take for a URL.
            with reading(path), netCDF4.Dataset("in-memory.nc", memory=content) as opened:
                yield opened
        else:
            with reading(path), RemotePart(self.address, file) as part:
                yield part

    @contextmanager
    def writing(self) -> Iterator[str]:
        self._check_conditional_writes()
        yield _generation(self._current()[0])

    @contextmanager
    def draft(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="panelvar-") as folder:
            yield Path(folder, "draft")

    def add(self, draft: Path, name: str) -> None:
        # In one request: the pieces of a killed upload in several would be kept, and paid for.
        with connected(self.address) as store:
            store.put(name, draft.read_bytes(), use_multipart=False)

    def commit(self, manifest: Manifest, previous: Manifest | None, generation: str) -> None:
        folders = {file.file.rpartition("/")[0] for file in manifest.files}
        present = {name for folder in folders for name in self.sizes(folder)}
        current, tag = self._current()
        if generation == _generation(previous) == _generation(current):
            if lacking := [file.file for file in manifest.files if file.file not in present]:
                raise ArchiveError(f"{self / lacking[0]} is missing, so nothing was committed")
            text = manifest.to_json()
            try:
                if self._put_if(MANIFEST_FILE, text.encode(), tag):
                    return
                current = self._current()[0]
            except StoreError as error:
                raise StoreError(
                    f"{error}. That was during the commit, so the archive is the old one or the "
                    "new one, whole; run the same command again"
                ) from None
            if current and current.checksum == json.loads(text)["checksum"]:
                return  # the write was repeated, since its answer was lost
        ours = {name for name in manifest.names if f"-{generation}" in name}
        for other in (previous, current):
            ours -= other.names if other else set()
        with suppress(OSError):
            self._remove(ours if generation != _generation(current) else ())
        raise ArchiveError(
            f"{self} was written by another process meanwhile, so nothing was committed; try again"
        )

    def clear(self, unused: Iterable[str], replaced: Iterable[str] | None) -> None:
        if replaced is not None:  # without a commit, they may be another writer's
            self._remove([*unused, *self.sizes(PENDING)])

    def _remove(self, names: Iterable[str]) -> None:
        if names := list(names):
            with connected(self.address) as store:
                store.delete(names)

    def _current(self) -> tuple[Manifest | None, str | None]:
        """The manifest, and the store's tag for it."""
        try:
            with connected(self.address) as store:
                answer = store.get(MANIFEST_FILE)
                tag, text = answer.meta["e_tag"], bytes(answer.bytes())
        except FileNotFoundError:
            return None, None
        return parse_manifest(text, self), tag

    def _put_if(self, name: str, content: bytes, tag: str | None) -> bool:
        """Write if the file has this tag or, given none, does not exist."""
        # A server may drop the connection after a refusal, and the library repeats no such write.
        with suppress(StoreError):
            return self._put_once_if(name, content, tag)
        return self._put_once_if(name, content, tag)

    def _put_once_if(self, name: str, content: bytes, tag: str | None) -> bool:
        from obstore.exceptions import AlreadyExistsError, PreconditionError

        with connected(self.address) as store:
            try:
                store.put(name, content, mode={"e_tag": tag} if tag else "create")
            except (AlreadyExistsError, PreconditionError):
                return False
        return True

    def _check_conditional_writes(self) -> None:
        """Some stores ignore the condition. Two writers would then lose a night, in silence."""
        try:
            self._put_if(LOCK_FILE, b"", None)
            if not any(self._put_if(LOCK_FILE, b"", tag) for tag in (None, f'"{0:032}"')):
                return
            with suppress(OSError):
                self._remove([LOCK_FILE])
        except StoreError as error:
            if "notimplemented" not in str(error).lower().replace(" ", ""):
                raise
        raise ArchiveError(
            f"the store of {self} has no conditional writes (If-Match and If-None-Match), without "
            "which a commit is not safe; nothing was written"
        )


def _generation(manifest: Manifest | None) -> str:
    return f"{manifest.checksum[:8] if manifest else '0' * 8}-"
