"""Write an archive as a folder: workers write its parts, and one new manifest commits them."""

import hashlib
import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr

from panelvar._archive.compacting import in_single_precision
from panelvar._archive.digests import content_digest, file_digest, input_digest, input_variables
from panelvar._archive.manifest import PENDING, BlockRecord, File, Manifest, Table, describe
from panelvar._archive.netcdf import write_whole
from panelvar._archive.storage import Location, Storage, storage_at
from panelvar._archive.tables import NO_RECORDS, Records, describe_table
from panelvar._errors import ArchiveError
from panelvar._panel.chunks import Chunk, map_chunks
from panelvar._version import __version__

Tally: TypeAlias = Callable[[Chunk], Any]
"""Called on each block as it is stored, by the task that writes it."""

INDEX, PUBLISHED, TABLES, STATE = "index", "published", "tables", "state"
_OWN_NAME = re.compile(
    r"(part|index/index|published/published|tables/table|state/state)-[-\w]*[0-9a-f]{16}\.(nc|bin)"
)


@dataclass(frozen=True)
class Saved:
    kept: int
    """How many blocks an earlier run had written."""
    tallies: list[Any]
    """For each block in order. None for one that was kept."""


@dataclass(frozen=True)
class Folder:
    """A folder that is open for writing, as a task sees it."""

    path: Location
    version: str = __version__
    generation: str = ""
    compact: bool = False

    @property
    def storage(self) -> Storage:
        return storage_at(self.path)

    def add(self, stem: str, dataset: xr.Dataset) -> File:
        return self._add(stem, "nc", partial(write_whole, dataset=dataset))

    def add_part(self, number: int, block: xr.Dataset, first_day: int = 0) -> File:
        """Labels along a dimension of their own may change at an update, and are in the index."""
        used = {dim for array in block.data_vars.values() for dim in array.dims}
        block = block.drop_dims(set(block.dims) - used - {"asset", "time"})
        write = partial(write_whole, dataset=self.as_stored(block), compact=self.compact)
        return replace(self._add(f"part-{number:05}", "nc", write), first_day=first_day)

    def add_index(self, dataset: xr.Dataset) -> File:
        return self.add(f"{INDEX}/{INDEX}", xr.Dataset(coords=dataset.coords, attrs=dataset.attrs))

    def add_tables(self, records: Records) -> dict[str, Table]:
        return {
            name: describe_table(table, self.add(f"{TABLES}/table-{name}", table))
            for name, table in records.new_tables.items()
        }

    def add_state(self, number: int, state: bytes) -> File:
        """For a block's `state`, which `read_state` gives back."""
        return self._add(f"{STATE}/{STATE}-{number:05}", "bin", lambda to: to.write_bytes(state))

    def as_stored(self, block: xr.Dataset) -> xr.Dataset:
        return in_single_precision(block) if self.compact else block

    def commit(self, manifest: Manifest, previous: Manifest | None) -> None:
        # Listed first: what appears after the commit may belong to the next writer.
        present = self._own_files()
        self.storage.commit(manifest, previous, self.generation)
        unused = present - manifest.names
        replaced = unused & {file.file for file in previous.files} if previous else set()
        with suppress(OSError):  # the archive is whole, and the next writer tries again
            self.storage.clear(sorted(unused - replaced), sorted(replaced))

    def tidy(self, manifest: Manifest) -> None:
        """Without a commit, remove our files that the manifest does not name."""
        with suppress(OSError):
            self.storage.clear(sorted(self._own_files() - manifest.names), None)

    def _add(self, stem: str, ending: str, write: Callable[[Path], object]) -> File:
        """Write a file that is named after its checksum, and so replaces no other."""
        if self.version != __version__:
            raise ArchiveError(f"a worker has panelvar {__version__}, and needs {self.version}")
        with self.storage.draft() as draft:
            write(draft)
            digest = file_digest(draft)
            name = f"{stem}-{self.generation}{digest[:16]}.{ending}"
            file = File(name, draft.stat().st_size, digest)
            self.storage.add(draft, name)
        return file

    def _own_files(self) -> set[str]:
        folders = ("", INDEX, PUBLISHED, TABLES, STATE)
        names = (name for folder in folders for name in self.storage.sizes(folder))
        return set(filter(_OWN_NAME.fullmatch, names))


@contextmanager
def writing_folder(path: Location, *, compact: bool = False) -> Iterator[Folder]:
    with storage_at(path).writing() as generation:
        yield Folder(path, generation=generation, compact=compact)


def write_folder(
    folder: Folder,
    dataset: xr.Dataset,
    sizes: tuple[int, ...],
    job: str,
    old: Manifest | None,
    records: Records = NO_RECORDS,
    tally: Tally | None = None,
) -> Saved:
    """Write and commit the blocks that `job` has not written yet."""
    candidates = _earlier_blocks(folder, job, old)
    inputs = dataset[input_variables(dataset)]
    checks = map_chunks(partial(_is_sound, folder, candidates), inputs, sizes, candidates)
    kept = {
        n: (record, None)
        for (n, record), sound in zip(candidates.items(), checks, strict=True)
        if sound
    }
    lacking = [number for number in range(len(sizes)) if number not in kept]
    written = map_chunks(partial(_write_block, folder, job, tally), dataset, sizes, lacking)
    done = kept | dict(zip(lacking, written, strict=True))
    blocks = [done[number][0] for number in range(len(sizes))]
    if old and _is_unchanged(folder, old, blocks, records):
        folder.tidy(old)
    else:
        manifest = describe(
            dataset,
            blocks,
            folder.add_index(dataset),
            commits=records.commits,
            tables=folder.add_tables(records),
            compact=folder.compact,
        )
        folder.commit(manifest, old)
    return Saved(len(kept), [done[number][1] for number in range(len(sizes))])


def file_damage(folder: Location, file: File) -> str:
    """What is wrong with a file, if anything."""
    try:
        size, digest = storage_at(folder).checksum(file.file)
    except ArchiveError:  # the store is at fault, not the file
        raise
    except FileNotFoundError:
        return "is missing"
    except OSError as error:
        return f"cannot be read: {error.strerror}"
    if size < file.bytes:
        return f"is cut short: it has {size:,} of {file.bytes:,} bytes"
    return "" if digest == file.sha256 else "has been altered: its checksum does not match"


def read_state(folder: Location, block: BlockRecord) -> bytes | None:
    """None if the block has none, or it was deleted or damaged: it must then be rebuilt."""
    if block.state is None:
        return None
    try:
        state = storage_at(folder).read(block.state.file)
    except FileNotFoundError:
        return None
    return state if hashlib.sha256(state).hexdigest() == block.state.sha256 else None


def _write_block(
    folder: Folder, job: str, tally: Tally | None, chunk: Chunk
) -> tuple[BlockRecord, Any]:
    parts = (folder.add_part(chunk.number, chunk.data),)
    record = replace(BlockRecord.of(chunk.data), parts=parts, job=job)
    with folder.storage.draft() as note:
        note.write_text(json.dumps(asdict(record)))
        folder.storage.add(note, f"{_notes(folder, job)}{chunk.number}.json")
    return record, tally(replace(chunk, data=folder.as_stored(chunk.data))) if tally else None


def _notes(folder: Folder, job: str) -> str:
    return f"{PENDING}/{folder.generation}{job}-"


def _earlier_blocks(folder: Folder, job: str, old: Manifest | None) -> dict[int, BlockRecord]:
    """What the same job has written: committed, or noted by a worker before the run was stopped."""
    found = {n: record for n, record in enumerate(old.blocks if old else ()) if record.job == job}
    for name in folder.storage.sizes(PENDING):
        if note := re.fullmatch(re.escape(_notes(folder, job)) + r"(\d+)\.json", name):
            with suppress(ValueError, FileNotFoundError):
                found[int(note[1])] = BlockRecord.from_json(json.loads(folder.storage.read(name)))
    return found


def _is_sound(folder: Folder, records: dict[int, BlockRecord], inputs: Chunk) -> bool:
    record = records[inputs.number]
    return record.input_digest == input_digest(inputs.data) and not any(
        file_damage(folder.path, part) for part in record.parts
    )


def _is_unchanged(
    folder: Folder, old: Manifest, blocks: list[BlockRecord], records: Records
) -> bool:
    """A block's `job` stands for the labels and settings too."""
    tables = {name: content_digest(table) for name, table in records.new_tables.items()}
    others = [old.index, *(table.file for table in old.tables.values())]
    return (
        tuple(blocks) == old.blocks
        and not old.is_updated
        and tables == {name: table.content_digest for name, table in old.tables.items()}
        and not any(file_damage(folder.path, file) for file in others if file)
    )
