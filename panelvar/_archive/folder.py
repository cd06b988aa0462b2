"""Write an archive as a folder: workers write its parts, and one new manifest commits them."""

import hashlib
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import xarray as xr
from dask.base import tokenize

from panelvar._archive.checked import CheckedBlock
from panelvar._archive.compacting import in_single_precision
from panelvar._archive.digests import content_digest, file_digest, input_digest, input_variables
from panelvar._archive.draft import BlockWriter, NewBlock, check_worker
from panelvar._archive.manifest import (
    INDEX,
    PENDING,
    PUBLISHED,
    STATE,
    TABLES,
    BlockRecord,
    EditionRecord,
    File,
    Manifest,
    layouts,
)
from panelvar._archive.netcdf import write_whole
from panelvar._archive.reading import Archive
from panelvar._archive.storage import Location, Storage, file_damage, storage_at
from panelvar._archive.tuning import TUNING
from panelvar._panel.chunks import Chunk, map_chunks
from panelvar._version import __version__

_OWN_NAME = re.compile(
    r"(part|index/index|published/published|tables/table|state/state)-[-\w]*[0-9a-f]{16}\.(nc|bin)"
)


@dataclass(frozen=True)
class _Files:
    """Adds files to a folder that is open for writing. It is small, since every task gets it."""

    path: Location
    generation: str
    compact: bool
    version: str = __version__

    @property
    def storage(self) -> Storage:
        return storage_at(self.path)

    def add(self, stem: str, ending: str, write: Callable[[Path], object]) -> File:
        """Write a file that is named after its checksum, and so replaces no other."""
        check_worker(self.version)
        with self.storage.draft() as draft:
            write(draft)
            digest = file_digest(draft)
            name = f"{stem}-{self.generation}{digest[:16]}.{ending}"
            file = File(name, draft.stat().st_size, digest)
            self.storage.add(draft, name)
        return file

    def add_dataset(self, stem: str, dataset: xr.Dataset) -> File:
        return self.add(stem, "nc", partial(write_whole, dataset=dataset))

    def add_part(self, number: int, block: NewBlock) -> File:
        # Labels along a dimension of their own may change at an update, and are in the index.
        used = {dim for array in block.values.data_vars.values() for dim in array.dims}
        values = block.values.drop_dims(set(block.values.dims) - used - {"asset", "time"})
        if self.compact:
            values = in_single_precision(values)
        write = partial(write_whole, dataset=values, compact=self.compact)
        return replace(self.add(f"part-{number:05}", "nc", write), first_day=block.first_day)

    def add_state(self, number: int, state: bytes) -> File:
        return self.add(f"{STATE}/{STATE}-{number:05}", "bin", lambda to: to.write_bytes(state))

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
        if template["returns"].size <= TUNING.small_archive_cells:
            return dict.fromkeys(changed_from, 0)
        first_days = {
            number: min(day, stored[number].tail_start) if number < len(stored) else 0
            for number, day in changed_from.items()
        }
        latest_due = template.sizes["time"] - TUNING.fold_days
        due = sorted((day, number) for number, day in first_days.items() if 0 < day <= latest_due)
        for day, number in due[: math.ceil(len(changed) / TUNING.fold_days)]:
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
        yield partial(_write_block, self._files, self._job)

    def is_committed(self, blocks: Sequence[BlockRecord], tables: Mapping[str, str]) -> bool:
        old = self._previous
        # A block's `job` stands for the labels and the settings too.
        if old is None or old.is_updated or tuple(blocks) != old.blocks:
            return False
        if tables != {name: table.content_digest for name, table in old.tables.items()}:
            return False
        others = [old.index, *(table.file for table in old.tables.values())]
        return not any(file_damage(self._files.path, file) for file in others if file)

    def add_index(self, template: xr.Dataset) -> File:
        labels = xr.Dataset(coords=template.coords, attrs=template.attrs)
        return self._files.add_dataset(f"{INDEX}/{INDEX}", labels)

    def add_table(self, name: str, table: xr.Dataset) -> File:
        return self._files.add_dataset(f"{TABLES}/table-{name}", table)

    def add_published(self, record: EditionRecord, figures: xr.Dataset) -> File:
        stem = f"{PUBLISHED}/{PUBLISHED}-{record.date.replace(' ', '-')}-{record.edition}"
        return self._files.add_dataset(stem, figures)

    def commit(self, manifest: Manifest, base: Archive | None) -> None:
        storage, previous = self._files.storage, self._previous
        present = self._own_files()  # first, since what appears after a commit may be another's
        storage.commit(manifest, previous, self._files.generation)
        unused = present - manifest.names
        replaced = unused & {file.file for file in previous.files} if previous else set()
        if base is None:
            # The tables of another archive may hold a book that this one is not meant to show.
            replaced = {name for name in replaced if not name.startswith(TABLES)}
        with suppress(OSError):  # the archive is whole, and the next writer tries again
            storage.clear(sorted(unused - replaced), sorted(replaced))

    def discard(self) -> None:
        named = self._previous.names if self._previous else set()
        with suppress(OSError):
            self._files.storage.clear(sorted(self._own_files() - named), None)

    def _own_files(self) -> set[str]:
        folders = ("", INDEX, PUBLISHED, TABLES, STATE)
        names = (name for folder in folders for name in self._files.storage.sizes(folder))
        return set(filter(_OWN_NAME.fullmatch, names))


def _job(dataset: xr.Dataset, sizes: Sequence[int], compact: bool) -> str:
    """A name that two runs share only if they give the same parts from the same returns."""
    computation = tokenize(*(array.variable for array in dataset.data_vars.values()))
    labels = content_digest(xr.Dataset(coords=dataset.coords, attrs=dataset.attrs))
    variables = sorted(layouts(dataset).items())
    identity = repr((__version__, labels, variables, sizes, computation, compact))
    return hashlib.sha256(identity.encode()).hexdigest()[:32]


def _write_block(
    files: _Files, job: str, number: int, block: NewBlock, record: BlockRecord
) -> BlockRecord:
    """A `BlockWriter`. A block of a named job also gets a note, by which a later try finds it."""
    record = replace(record, parts=(*record.parts, files.add_part(number, block)), job=job)
    if block.state is not None and record.state is None:
        record = replace(record, state=files.add_state(number, block.state))
    if job:
        with files.storage.draft() as note:
            note.write_text(json.dumps(asdict(record)))
            files.storage.add(note, f"{files.note_prefix(job)}{number}.json")
    return record


def _is_sound(folder: Location, records: dict[int, BlockRecord], inputs: Chunk) -> bool:
    """Whether a block was made from these inputs, and its parts are as they were written."""
    record = records[inputs.number]
    if record.input_digest != input_digest(inputs.data):
        return False
    return not any(file_damage(folder, part) for part in record.parts)
