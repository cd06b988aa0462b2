"""The form of `Storage` for S3. There is no lock: a commit is one conditional write.

Writers may therefore overlap. Each marks its files with its generation, the manifest from which it
started. Once that manifest is replaced they can never be committed, and are safe to remove.
"""

import hashlib
import io
import json
import tempfile
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from panelvar._archive.hdf5 import Group, opened
from panelvar._archive.manifest import (
    LOCK_FILE,
    MANIFEST_FILE,
    PENDING,
    Manifest,
    StoredFile,
    parse_manifest,
)
from panelvar._errors import ArchiveError, UnknownOutcomeError
from panelvar._io.buckets import StoreError, StoreTimeoutError, connected

_PAGE_BYTES = 2**12
_COMMIT_TRIES = 3


@dataclass(frozen=True)
class Bucket:
    """A folder in a bucket, as a `Storage`."""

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
    def open_netcdf(self, file: StoredFile, *, whole: bool) -> Iterator[Group]:
        remote = _RemoteBytes(self.address, file)
        with opened(
            self / file.file, io.BytesIO(self.read(file.file)) if whole else remote
        ) as group:
            yield group if whole else replace(group, fetch=remote.fetch)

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
        with connected(self.address, uploads=True) as store:
            store.put(name, draft.read_bytes(), use_multipart=False)

    def commit(self, manifest: Manifest, previous: Manifest | None, generation: str) -> None:
        """Replace the manifest by one conditional write. If another writer came first, clean up."""
        folders = {file.file.rpartition("/")[0] for file in manifest.files}
        present = {name for folder in folders for name in self.sizes(folder)}
        current, tag = self._current()
        if generation == _generation(previous) == _generation(current):
            if lacking := [file.file for file in manifest.files if file.file not in present]:
                raise ArchiveError(f"{self / lacking[0]} is missing, so nothing was committed")
            try:
                is_committed, current = self._replace(manifest, tag, generation)
            except KeyboardInterrupt:  # as when the reply is slow to come
                raise self._unknown(manifest, "it was interrupted") from None
            if is_committed:
                return
        ours = {name for name in manifest.names if f"-{generation}" in name}
        for other in (previous, current):
            ours -= other.names if other else set()
        with suppress(OSError):
            self._remove(ours if generation != _generation(current) else ())
        raise ArchiveError(
            f"{self} was written by another process meanwhile, so nothing was committed; try again"
        )

    def _replace(
        self, manifest: Manifest, tag: str | None, generation: str
    ) -> tuple[bool, Manifest | None]:
        """Write the manifest over that with this ETag. Say whether it stands, or else which does.

        Only a plain yes is believed. A request or its reply may be lost, and a write that the
        library repeats is refused because of its own first try, so the store is read again.
        """
        text = manifest.to_json()
        checksum, entry = json.loads(text)["checksum"], manifest.commits[-1]
        failure, is_read, may_yet_arrive = StoreError("the store is busy"), False, False
        for _ in range(_COMMIT_TRIES):
            try:
                if self._put_once_if(MANIFEST_FILE, text.encode(), tag):
                    return True, None
            except StoreError as error:
                failure = error
                may_yet_arrive |= isinstance(error, StoreTimeoutError)
            try:
                current, is_read = self._current()[0], True
            except StoreError as error:
                failure, is_read = error, False
                continue
            if current is not None and _generation(current) != generation:
                # Another writer may have built on ours already.
                return current.checksum == checksum or entry in current.commits[:-1], current
        if is_read and not may_yet_arrive:
            raise StoreError(f"{failure}. Nothing was committed, and {self} is unchanged")
        raise self._unknown(manifest, failure)

    def _unknown(self, manifest: Manifest, cause: object) -> UnknownOutcomeError:
        kind = manifest.commits[-1].kind
        return UnknownOutcomeError(
            f"it is unknown whether the {kind} of {self} was committed: {cause}. The archive is "
            "the old one or the new one, whole. It is safe to repeat the command, which will not "
            f"do the {kind} twice"
        )

    def clear(self, unused: Iterable[str], replaced: Iterable[str] | None) -> None:
        if replaced is None:  # without a commit, any file but a note may be another writer's
            self._remove(name for name in unused if name.startswith(PENDING))
        else:
            self._remove([*unused, *self.sizes(PENDING)])

    def _remove(self, names: Iterable[str]) -> None:
        if names := list(names):
            with connected(self.address) as store:
                store.delete(names)

    def _current(self) -> tuple[Manifest | None, str | None]:
        """Fetch the manifest and its ETag. Both are None if there is no manifest."""
        try:
            with connected(self.address) as store:
                answer = store.get(MANIFEST_FILE)
                tag, text = answer.meta["e_tag"], bytes(answer.bytes())
        except FileNotFoundError:
            return None, None
        return parse_manifest(text, self), tag

    def _put_if(self, name: str, content: bytes, tag: str | None) -> bool:
        """Write a file if it has this ETag or, given None, does not exist. Say whether it did."""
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
        """Refuse a store that ignores the condition of a write.

        On such a store, one of two writers would lose its night in silence.
        """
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


# Reading a window of a part, with little fetched but the tiles that hold it


class _RemoteBytes(io.RawIOBase):
    """A remote file for h5py. Tiles are fetched ahead, and all else a page at a time."""

    def __init__(self, address: str, file: StoredFile) -> None:
        self._address, self._file, self._position = address, file, 0
        self._starts: list[int] = []
        self._tiles: list[Any] = []

    def fetch(self, variable: Any, box: list[range]) -> None:
        """Fetch at once all the tiles that hold a box of a variable."""
        tiles: list[Any] = []
        variable.chunk_iter(tiles.append)
        shape = variable.get_create_plist().get_chunk()
        ranges = sorted(
            (tile.byte_offset, tile.byte_offset + tile.size)
            for tile in tiles
            if all(map(_overlap, box, tile.chunk_offset, shape))
        )
        self._starts, self._tiles = [start for start, _ in ranges], []
        if ranges:
            ends = [end for _, end in ranges]
            with connected(self._address) as store:
                self._tiles = store.get_ranges(
                    self._file.file, starts=self._starts, ends=ends, coalesce=_PAGE_BYTES
                )

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.bytes)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._file.bytes)
        tile = bisect_right(self._starts, start) - 1
        if tile >= 0 and stop <= self._starts[tile] + len(self._tiles[tile]):
            first, content = self._starts[tile], memoryview(self._tiles[tile])
        else:
            first = start - start % _PAGE_BYTES
            pages = (_page(self._address, self._file, at) for at in range(first, stop, _PAGE_BYTES))
            content = memoryview(b"".join(pages))
        content = content[start - first : stop - first]
        memoryview(buffer).cast("B")[: len(content)] = content
        self._position += len(content)
        return len(content)


@lru_cache(maxsize=4096)
def _page(address: str, file: StoredFile, start: int) -> bytes:
    """Fetch one page. A file is named after its checksum, so a cached page is never stale."""
    with connected(address) as store:
        end = min(start + _PAGE_BYTES, file.bytes)
        return bytes(store.get_range(file.file, start=start, end=end))


def _overlap(span: range, first: int, size: int) -> bool:
    return max(span.start, first) < min(span.stop, first + size)
