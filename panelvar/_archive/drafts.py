"""The two ways in which a transaction writes the next state of an archive.

In a folder, workers write parts under new names, and one new manifest commits them. A single file
is written whole in a scratch folder beside it, and a rename commits it.
"""

import hashlib
import json
import math
import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Protocol, TypeAlias

import dask.array as da
import xarray as xr
from dask.base import tokenize

from panelvar._archive.blocks import TUNING, computes_in_this_process, is_small, run_all
from panelvar._archive.digests import content_digest, file_digest, input_variables
from panelvar._archive.hdf5 import opened
from panelvar._archive.history import read_published, stack_published
from panelvar._archive.manifest import (
    INDEX,
    LOCK_FILE,
    MANIFEST_ATTR,
    PENDING,
    PUBLISHED,
    ROLLBACK,
    STATE,
    TABLES,
    BlockRecord,
    Manifest,
    StoredFile,
    layouts,
)
from panelvar._archive.netcdf import (
    NetcdfWriter,
    add_packed,
    add_to_file,
    new_file,
    write_whole,
)
from panelvar._archive.reading import Archive, group_of
from panelvar._archive.storage import (
    LocalFolder,
    Location,
    Storage,
    file_damage,
    sole_writer,
    storage_at,
)
from panelvar._archive.verifying import CheckedBlock
from panelvar._panel.chunks import Chunk, chunk_slices, map_chunks
from panelvar._types import Floats
from panelvar._version import __version__

_BYTES_AT_ONCE = 2**23
_OWN_NAME = re.compile(
    r"(part|index/index|published/published|tables/table|state/state)-[-\w]*[0-9a-f]{16}\.(nc|bin)"
)


@dataclass(frozen=True)
class NewBlock:
    """The values that a task has computed for one block of assets."""

    values: xr.Dataset
    """Every variable, from `first_day` on."""
    first_day: int = 0
    panels: Mapping[str, Floats] | None = None
    """In an update, the returns on all days, and the inputs on those of `LoadedBlock.inputs`."""
    state: bytes | None = None
    """The models' checkpoints, for the next update."""
    keeps_state: bool = False
    """Whether the stored ones stay, in place of `state`."""


BlockWriter: TypeAlias = Callable[[int, NewBlock, BlockRecord], BlockRecord]
"""Stores the block of a given number, in the task that computed it, and completes its record."""


@dataclass(frozen=True)
class Contents:
    """What a commit writes beside its blocks."""

    manifest: Manifest
    """In a folder it does not yet name the files of the next three."""
    template: xr.Dataset
    tables: Mapping[str, xr.Dataset | bytes]
    """The new tables by name, as Datasets or packed."""
    replaced_figures: xr.Dataset | None
    """The figures of the last entry of the manifest's `published`, if this commit adds that."""


class Draft(Protocol):
    """The next state of an archive. No reader sees any of it until `commit`."""

    keeps_state: bool
    """Whether a block's `state` is stored."""

    def resume(self, dataset: xr.Dataset, sizes: Sequence[int]) -> dict[int, BlockRecord]:
        """Begin a run. Gives the sound blocks that an earlier try of the same run has written."""

    def first_days(
        self, stored: Sequence[CheckedBlock], template: xr.Dataset, changed: Sequence[int | None]
    ) -> dict[int, int]:
        """The day from which to write each block that must be written, by its number.

        `changed` has each block's first day that differs, or None if none does.
        """

    def writing_blocks(
        self, template: xr.Dataset, sizes: Sequence[int], *, is_lazy: bool
    ) -> AbstractContextManager[BlockWriter]: ...

    def commit(self, contents: Contents, base: Archive | None) -> None:
        """Put the draft in the archive's place. What else the manifest names comes from `base`."""

    def discard(self) -> None:
        """Remove what has been written, after a failure."""

    def acknowledge_rollback(self) -> bool:
        """Whether the last commit is a rollback whose writer never learnt so. It says yes once."""


# A folder


@dataclass(frozen=True)
class _Files:
    """Adds files to a folder that is open for writing. It is small, since every task gets it."""

    path: Location
    generation: str
    compact: bool

    @property
    def storage(self) -> Storage:
        return storage_at(self.path)

    def add(self, stem: str, ending: str, write: Callable[[Path], object]) -> StoredFile:
        """Write a file that is named after its checksum, and so replaces no other."""
        with self.storage.draft() as draft:
            write(draft)
            digest = file_digest(draft)
            name = f"{stem}-{self.generation}{digest[:16]}.{ending}"
            file = StoredFile(name, draft.stat().st_size, digest)
            self.storage.add(draft, name)
        return file

    def add_dataset(self, stem: str, dataset: xr.Dataset | bytes) -> StoredFile:
        if isinstance(dataset, bytes):
            return self.add(stem, "bin", lambda to: to.write_bytes(dataset))
        return self.add(stem, "nc", partial(write_whole, dataset=dataset))

    def add_part(self, number: int, block: NewBlock) -> StoredFile:
        # Labels along a dimension of their own may change at an update, and are in the index.
        used = {dim for array in block.values.data_vars.variables.values() for dim in array.dims}
        values = block.values.drop_dims(set(block.values.dims) - used - {"asset", "time"})
        write = partial(write_whole, dataset=values, compact=self.compact)
        return replace(self.add(f"part-{number:05}", "nc", write), first_day=block.first_day)

    def add_state(self, number: int, state: bytes) -> StoredFile:
        return self.add_dataset(f"{STATE}/{STATE}-{number:05}", state)

    def note_prefix(self, job: str) -> str:
        """Starts the name of each note that a block of a job is written."""
        return f"{PENDING}/{self.generation}{job}-"


class FolderDraft:
    """The `Draft` of a folder. `previous` is the manifest that its commit will replace."""

    keeps_state = True

    def __init__(
        self, path: Location, generation: str, previous: Manifest | None, compact: bool
    ) -> None:
        self._files, self._previous = _Files(path, generation, compact), previous
        self._job = ""
        self._may_be_committed = False

    def resume(self, dataset: xr.Dataset, sizes: Sequence[int]) -> dict[int, BlockRecord]:
        job = self._job = _job(dataset, sizes, self._files.compact)
        committed = self._previous.blocks if self._previous else ()
        found = {number: record for number, record in enumerate(committed) if record.job == job}
        storage = self._files.storage
        for name in storage.sizes(PENDING):
            if note := re.fullmatch(re.escape(self._files.note_prefix(job)) + r"(\d+)\.json", name):
                with suppress(ValueError, FileNotFoundError):
                    found[int(note[1])] = BlockRecord.from_json(json.loads(storage.read(name)))
        check = partial(_is_sound, self._files.path, found)
        is_sound = map_chunks(check, dataset[input_variables(dataset)], tuple(sizes), found)
        return {n: found[n] for n, sound in zip(found, is_sound, strict=True) if sound}

    def first_days(
        self, stored: Sequence[CheckedBlock], template: xr.Dataset, changed: Sequence[int | None]
    ) -> dict[int, int]:
        """Each update writes a block's tail again, and a long tail is folded away.

        Only a few blocks are folded each night, so that no night costs much more than another.
        """
        changed_from = {number: day for number, day in enumerate(changed) if day is not None}
        if is_small(template):
            return dict.fromkeys(changed_from, 0)
        first_days, due = dict.fromkeys(changed_from, 0), []
        for number, day in changed_from.items():
            if number >= len(stored):
                continue
            # Over a horizon, the last days change again each night. They do not make a tail long.
            tail = stored[number].record.parts[-1].first_day
            has_tail = tail > 0 and day - tail < TUNING.long_part_days
            first_days[number] = min(day, tail) if has_tail else day
            if has_tail and day + 1 - tail >= TUNING.fold_days:
                due.append((tail, number))
        for day, number in sorted(due)[: math.ceil(len(changed) / TUNING.fold_days)]:
            parts = stored[number].record.parts
            part_before = max(part.first_day for part in parts if part.first_day < day)
            if day - part_before < TUNING.long_part_days:
                first_days[number] = part_before
            else:  # the tail stays as a part of its own, and a new one is begun
                first_days[number] = changed_from[number]
        return first_days

    @contextmanager
    def writing_blocks(
        self, template: xr.Dataset, sizes: Sequence[int], *, is_lazy: bool
    ) -> Iterator[BlockWriter]:
        yield partial(_add_block, self._files, self._job)

    def commit(self, contents: Contents, base: Archive | None) -> None:
        storage, previous = self._files.storage, self._previous
        if base is None and self._is_committed(contents.manifest):
            self.discard()  # a run that is repeated leaves even the manifest as it is
            return
        manifest = self._add_files(contents)
        present = self._own_files()  # first, since what appears after a commit may be another's
        if (entry := manifest.commits[-1]).kind == ROLLBACK:
            with storage.draft() as note:  # it is cleared once the commit is known to stand
                note.write_text(entry.time, encoding="utf-8")
                storage.add(note, _rollback_note(entry.number))
        self._may_be_committed = True
        storage.commit(manifest, previous, self._files.generation)
        unused = present - manifest.names
        # A run leaves no file of the archive before it, which may show what this one must not.
        replaced = unused & {file.file for file in base.manifest.files} if base else set()
        with suppress(OSError):  # the archive is whole, and the next writer tries again
            storage.clear(sorted(unused - replaced), sorted(replaced))

    def discard(self) -> None:
        if self._may_be_committed:  # a commit that fails may still have gone through
            return
        named = self._previous.names if self._previous else set()
        with suppress(OSError):
            self._files.storage.clear(sorted(self._own_files() - named), None)

    def acknowledge_rollback(self) -> bool:
        storage, commits = self._files.storage, self._previous.commits if self._previous else ()
        if not commits or commits[-1].kind != ROLLBACK:
            return False
        if (note := _rollback_note(len(commits))) not in storage.sizes(PENDING):
            return False
        with suppress(OSError):
            storage.clear([note], None)
        return True

    def _is_committed(self, run: Manifest) -> bool:
        """Whether the folder holds this very run already, and is sound."""
        old = self._previous
        # A block's `job` stands for the labels and the settings too.
        if old is None or old.is_updated or run.blocks != old.blocks:
            return False
        if run.tables != {name: replace(table, file=None) for name, table in old.tables.items()}:
            return False
        others = [old.index, *(table.file for table in old.tables.values())]
        return not any(file_damage(self._files.path, file) for file in others if file)

    def _add_files(self, contents: Contents) -> Manifest:
        """Write all that is no block, and return the manifest that names those files."""
        manifest, add = contents.manifest, self._files.add_dataset
        tables = dict(manifest.tables)
        for name, table in contents.tables.items():
            tables[name] = replace(tables[name], file=add(f"{TABLES}/table-{name}", table))
        published = manifest.published
        if contents.replaced_figures is not None:
            *earlier, last = published
            stem = f"{PUBLISHED}/{PUBLISHED}-{last.date.replace(' ', '-')}-{last.edition}"
            published = (*earlier, replace(last, file=add(stem, contents.replaced_figures)))
        labels = xr.Dataset(coords=contents.template.coords, attrs=contents.template.attrs)
        index = add(f"{INDEX}/{INDEX}", labels)
        return replace(manifest, index=index, tables=tables, published=published)

    def _own_files(self) -> set[str]:
        folders = ("", INDEX, PUBLISHED, TABLES, STATE)
        names = (name for folder in folders for name in self._files.storage.sizes(folder))
        return set(filter(_OWN_NAME.fullmatch, names))


def _rollback_note(commit: int) -> str:
    return f"{PENDING}/rollback-{commit}"


def _job(dataset: xr.Dataset, sizes: Sequence[int], compact: bool) -> str:
    """A name that two runs share only if they give the same parts from the same returns."""
    computation = tokenize(*dataset.data_vars.variables.values())
    labels = content_digest(xr.Dataset(coords=dataset.coords, attrs=dataset.attrs))
    variables = sorted(layouts(dataset).items())
    identity = repr((__version__, labels, variables, sizes, computation, compact))
    return hashlib.sha256(identity.encode()).hexdigest()[:32]


def _add_block(
    files: _Files, job: str, number: int, block: NewBlock, record: BlockRecord
) -> BlockRecord:
    """A `BlockWriter`. A block of a named job also gets a note, by which a later try finds it."""
    record = replace(record, parts=(*record.parts, files.add_part(number, block)), job=job)
    if block.state is not None:
        record = replace(record, state=files.add_state(number, block.state))
    if job:
        with files.storage.draft() as note:
            note.write_text(json.dumps(asdict(record)))
            files.storage.add(note, f"{files.note_prefix(job)}{number}.json")
    return record


def _is_sound(folder: Location, records: dict[int, BlockRecord], inputs: Chunk) -> bool:
    """Whether a block was made from these inputs, and its parts are as they were written."""
    record = records[inputs.number]
    given = BlockRecord.of(inputs.data)
    if (record.input_digest, record.input_crc) != (given.input_digest, given.input_crc):
        return False
    return not any(file_damage(folder, part) for part in record.parts)


# A single file


@contextmanager
def writing_file(path: Path) -> Iterator[Path]:
    """Become the file's one writer, and give an empty scratch folder beside it."""
    scratch = path.with_name(f".{path.name}{PENDING}")
    with sole_writer(path, path.with_name(f".{path.name}{LOCK_FILE}")):
        shutil.rmtree(scratch, ignore_errors=True)
        (scratch / PENDING).mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


class FileDraft:
    """The `Draft` of a single file. All of the file is written anew, each time."""

    keeps_state = False

    def __init__(self, path: Path, scratch: Path, compact: bool) -> None:
        self._path, self._scratch, self._compact = path, scratch, compact
        self._file = scratch / "archive.tmp"

    def resume(self, dataset: xr.Dataset, sizes: Sequence[int]) -> dict[int, BlockRecord]:
        return {}

    def first_days(
        self, stored: Sequence[CheckedBlock], template: xr.Dataset, changed: Sequence[int | None]
    ) -> dict[int, int]:
        return dict.fromkeys(range(len(changed)), 0)

    @contextmanager
    def writing_blocks(
        self, template: xr.Dataset, sizes: Sequence[int], *, is_lazy: bool
    ) -> Iterator[BlockWriter]:
        if computes_in_this_process() or not is_lazy:
            with new_file(self._file, template, max(*sizes, 1), compact=self._compact) as writer:
                yield partial(_put_in_file, writer, chunk_slices(sizes))
        else:
            # Processes cannot share a netCDF file: each writes its own, and then one joins them.
            yield partial(_set_aside, self._scratch, self._compact)
            empty = _without_values(template)
            run_all([partial(_join, self._scratch, self._file, empty, sizes, self._compact)])

    def commit(self, contents: Contents, base: Archive | None) -> None:
        groups, manifest, tables = {}, contents.manifest, dict(contents.tables)
        if size := sum(table.packed for table in manifest.tables.values()):
            add_packed(self._file, size, _packed_tables(contents, base))
        if base is not None:
            if records := manifest.published:
                newest = contents.replaced_figures
                if newest is None:
                    newest = read_published(base, len(records) - 1)
                groups[PUBLISHED] = stack_published(base, records, newest, contents.template)
            kept = manifest.tables.keys() - tables.keys() - manifest.packed_spans.keys()
            tables = base.tables(sorted(kept)) | tables
            assert base.single is not None
            base.single.release()
        groups |= {group_of(name): x for name, x in tables.items() if isinstance(x, xr.Dataset)}
        add_to_file(self._file, groups, {MANIFEST_ATTR: manifest.to_json()})
        LocalFolder(self._path.parent).add(self._file, self._path.name)

    def discard(self) -> None:
        """`writing_file` removes the scratch folder."""

    def acknowledge_rollback(self) -> bool:
        return False  # a rename has no reply that could be lost


def _packed_tables(contents: Contents, base: Archive | None) -> Iterator[bytes]:
    """Yield those that stay, in a few long pieces, and then the new ones.

    The former are copied unread: they keep their digests, so any damage is still found.
    """
    if base is not None:
        runs: list[slice] = []
        for name, span in base.manifest.packed_spans.items():
            if name in contents.manifest.tables and name not in contents.tables:
                joins = runs and runs[-1].stop == span.start < runs[-1].start + _BYTES_AT_ONCE
                runs.append(slice(runs.pop().start, span.stop) if joins else span)
        yield from map(base.packed_bytes, runs)
    yield from (table for table in contents.tables.values() if isinstance(table, bytes))


def _put_in_file(
    writer: NetcdfWriter, assets: Sequence[slice], number: int, block: NewBlock, record: BlockRecord
) -> BlockRecord:
    """A `BlockWriter` for tasks in this process."""
    writer.put(block.values, assets[number].start)
    return replace(record, content_digest=content_digest(block.values))


def _set_aside(
    scratch: Path, compact: bool, number: int, block: NewBlock, record: BlockRecord
) -> BlockRecord:
    """A `BlockWriter` for tasks in other processes, which gives each block a file of its own."""
    storage = LocalFolder(scratch)
    with storage.draft() as draft:
        write_whole(draft, block.values, compact=compact)
        storage.add(draft, f"{number}.nc")
    return replace(record, content_digest=content_digest(block.values))


def _join(
    scratch: Path, path: Path, template: xr.Dataset, sizes: Sequence[int], compact: bool
) -> None:
    """Copy the blocks that were set aside into one file."""
    variables = {
        name: layout for name, layout in layouts(template).items() if not layout.coordinate
    }
    with new_file(path, template, max(*sizes, 1), compact=compact) as writer:
        for number, assets in enumerate(chunk_slices(sizes)):
            with opened(part := scratch / f"{number}.nc", part) as file:
                values = file.dataset(variables, {})
            writer.put(values, assets.start)


def _without_values(dataset: xr.Dataset) -> xr.Dataset:
    """The same labels, shapes and types, in a form that is small to send to a worker."""
    empty = {name: da.empty(x.shape, dtype=x.dtype, chunks=-1) for name, x in dataset.items()}
    return dataset.copy(deep=False, data=empty)
