"""Write an archive as a folder: workers write its parts, and one rename commits them."""

import json
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import xarray as xr

from panelvar._archive.digests import file_digest, input_digest, input_variables
from panelvar._archive.disk import sole_writer
from panelvar._archive.manifest import MANIFEST_FILE, BlockRecord, File, Manifest, describe
from panelvar._archive.netcdf import write_whole
from panelvar._archive.parts import RETIRED
from panelvar._archive.reading import LOCK_FILE, PENDING
from panelvar._errors import ArchiveError
from panelvar._files.replacing import put_in_place
from panelvar._panel.chunks import Chunk, map_chunks
from panelvar._version import __version__

INDEX, PUBLISHED = "index", "published"
_OWN_NAME = re.compile(r"(part|index|published)-[-\w]*[0-9a-f]{16}\.nc")


@dataclass(frozen=True)
class Folder:
    """A folder that is open for writing, as a task sees it."""

    path: Path
    version: str = __version__

    def add(self, stem: str, dataset: xr.Dataset, first_day: int = 0) -> File:
        """Write a file that is named after its checksum, and so replaces no other."""
        self._check_worker()
        scratch = self.path / PENDING / f"{uuid.uuid4().hex}.tmp"
        write_whole(scratch, dataset)
        digest = file_digest(scratch)
        file = File(f"{stem}-{digest[:16]}.nc", scratch.stat().st_size, digest, first_day)
        (self.path / file.file).parent.mkdir(exist_ok=True)
        put_in_place(scratch, self.path / file.file)
        return file

    def add_part(self, number: int, block: xr.Dataset, first_day: int = 0) -> File:
        return self.add(f"part-{number:05}", block, first_day)

    def add_index(self, dataset: xr.Dataset) -> File:
        return self.add(f"{INDEX}/{INDEX}", xr.Dataset(coords=dataset.coords, attrs=dataset.attrs))

    def commit(self, manifest: Manifest, previous: Manifest | None) -> None:
        for file in manifest.files:
            if not (self.path / file.file).exists():
                raise ArchiveError(f"{self.path / file.file} is missing, so nothing was committed")
        if manifest != previous:
            scratch = self.path / PENDING / MANIFEST_FILE
            scratch.write_text(manifest.to_json(), encoding="utf-8")
            put_in_place(scratch, self.path / MANIFEST_FILE)
        self.tidy(manifest, previous if manifest != previous else None)

    def tidy(self, manifest: Manifest, replaced: Manifest | None = None) -> None:
        """Remove our files that the manifest does not name; readers may still need `replaced`."""
        current = {file.file for file in manifest.files}
        in_use = {file.file for file in replaced.files} if replaced else set()
        with suppress(OSError):  # the archive is whole, and the next writer tries again
            for path in self._own_files(RETIRED) if replaced else ():
                path.unlink()
            for path in self._own_files("", INDEX, PUBLISHED):
                name = path.relative_to(self.path).as_posix()
                if name in in_use - current:
                    (self.path / RETIRED).mkdir(exist_ok=True)
                    path.replace(self.path / RETIRED / name.replace("/", "-"))
                elif name not in current:
                    path.unlink()
            shutil.rmtree(self.path / PENDING)

    def _own_files(self, *folders: str) -> list[Path]:
        paths = (path for folder in folders for path in (self.path / folder).glob("*.nc"))
        return [path for path in paths if _OWN_NAME.fullmatch(path.name)]

    def _check_worker(self) -> None:
        if self.version != __version__:
            raise ArchiveError(f"a worker has panelvar {__version__}, and needs {self.version}")
        if not (self.path / PENDING).is_dir():
            raise ArchiveError(
                f"a worker cannot see {self.path}; an archive must be on a file system that the "
                "client and all workers have under the same path"
            )


@contextmanager
def writing_folder(path: Path) -> Iterator[Folder]:
    path.mkdir(exist_ok=True)
    with sole_writer(path, path / LOCK_FILE):
        (path / PENDING).mkdir(exist_ok=True)
        for leftover in (path / PENDING).glob("*.tmp"):
            leftover.unlink(missing_ok=True)
        try:
            yield Folder(path)
        finally:
            with suppress(OSError):
                (path / PENDING).rmdir()  # only if there is nothing to resume


def write_folder(
    folder: Folder, dataset: xr.Dataset, sizes: tuple[int, ...], job: str, old: Manifest | None
) -> int:
    """Write and commit the blocks that `job` has not written yet; count those that it had."""
    candidates = _earlier_blocks(folder.path, job, old)
    inputs = dataset[input_variables(dataset)]
    checks = map_chunks(partial(_is_sound, folder, candidates), inputs, sizes, candidates)
    kept = {
        n: record for (n, record), sound in zip(candidates.items(), checks, strict=True) if sound
    }
    lacking = [number for number in range(len(sizes)) if number not in kept]
    written = map_chunks(partial(_write_block, folder, job), dataset, sizes, lacking)
    records = kept | dict(zip(lacking, written, strict=True))
    blocks = [records[number] for number in range(len(sizes))]
    folder.commit(describe(dataset, blocks, folder.add_index(dataset)), old)
    return len(kept)


def file_damage(folder: Path, file: File) -> str:
    """What is wrong with a file, if anything."""
    try:
        size = (folder / file.file).stat().st_size
        if size < file.bytes:
            return f"is cut short: it has {size:,} of {file.bytes:,} bytes"
        if size > file.bytes or file_digest(folder / file.file) != file.sha256:
            return "has been altered: its checksum does not match"
    except FileNotFoundError:
        return "is missing"
    except OSError as error:
        return f"cannot be read: {error.strerror}"
    return ""


def _write_block(folder: Folder, job: str, chunk: Chunk) -> BlockRecord:
    parts = (folder.add_part(chunk.number, chunk.data),)
    record = replace(BlockRecord.of(chunk.data), parts=parts, job=job)
    (folder.path / PENDING / f"{job}-{chunk.number}.json").write_text(json.dumps(asdict(record)))
    return record


def _earlier_blocks(path: Path, job: str, old: Manifest | None) -> dict[int, BlockRecord]:
    """What the same job has written: committed, or noted by a worker before the run was stopped."""
    found = {n: record for n, record in enumerate(old.blocks if old else ()) if record.job == job}
    for note in (path / PENDING).glob(f"{job}-*.json"):
        with suppress(ValueError):  # a note that was cut short
            number = int(note.stem.removeprefix(f"{job}-"))
            found[number] = BlockRecord.from_json(json.loads(note.read_bytes()))
    return found


def _is_sound(folder: Folder, records: dict[int, BlockRecord], inputs: Chunk) -> bool:
    record = records[inputs.number]
    return record.input_digest == input_digest(inputs.data) and not any(
        file_damage(folder.path, part) for part in record.parts
    )
