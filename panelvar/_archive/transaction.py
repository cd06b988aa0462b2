"""Change an archive, all at once or not at all. Every run, update and rollback is one transaction.

A caller puts blocks and tables, publishes or withdraws figures, and commits. Whether the archive is
a folder or a single file is known only to the `Draft` that the transaction writes to.
"""

import datetime
import hashlib
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import xarray as xr
from dask.base import compute, persist
from dask.delayed import Delayed, delayed
from numpy.typing import NDArray

from panelvar._archive.blocks import block_sizes, is_small, with_shared_computed
from panelvar._archive.digests import (
    content_digest,
    figures_digest,
    panels_crc,
    returns_digest,
)
from panelvar._archive.drafts import (
    BlockWriter,
    Contents,
    Draft,
    FileDraft,
    FolderDraft,
    NewBlock,
    writing_file,
)
from panelvar._archive.encoding import in_single_precision
from panelvar._archive.history import (
    book_figures_table,
    editions,
    keeps_editions_as_tables,
    withdrawn_table,
)
from panelvar._archive.manifest import (
    MANIFEST_FILE,
    PUBLISHED,
    UPDATE,
    BlockRecord,
    Commit,
    EditionRecord,
    Manifest,
    TableRecord,
    Undo,
    layouts,
    settings_of,
)
from panelvar._archive.packing import packed
from panelvar._archive.reading import (
    Archive,
    is_unfinished,
    load_manifest,
    load_whole_archive,
)
from panelvar._archive.storage import Location, as_path, explaining_failure, storage_at
from panelvar._archive.templates import figure_names, joined, last_date_of, relabelled
from panelvar._archive.verifying import CheckedBlock, LoadedBlock, checked_blocks
from panelvar._errors import ArchiveError
from panelvar._panel.checkpoints import CARRIED
from panelvar._panel.chunks import Chunk, is_lazy, log_stage, map_chunks
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._version import __version__

Arrays: TypeAlias = dict[str, NDArray[Any]]
StateMaker: TypeAlias = Callable[[xr.Dataset], bytes]
_SECRETS_OF_URL = re.compile(r"(?<=://)[^/]*@|\?.*")


class BlockBuilder(Protocol):
    """Computes the new values of one block, in the task that stores them."""

    @property
    def labels(self) -> xr.Dataset:
        """The block's part of the new template."""

    def first_changed(self) -> int | None:
        """The first day, as an index, on which the block differs. None if it stays as it is."""

    def build(
        self, loaded: LoadedBlock | None, archived: Arrays, first_day: int, keeps_state: bool
    ) -> NewBlock:
        """Give the block from `first_day` on, which is no later than `first_changed`.

        `archived` has the stored values from that day on. A new block has none, and no `loaded`.
        """


class Transaction:
    """The changes that one commit makes. What it does not replace is kept from `base`.

    `base` is None for a run, which keeps nothing of an archive that was there.
    """

    def __init__(self, draft: Draft, base: Archive | None, compact: bool) -> None:
        self._draft, self._base, self._compact = draft, base, compact
        self._commits = base.manifest.commits if base else ()
        self._published = base.manifest.published if base else ()
        self._template = xr.Dataset()
        self._blocks: tuple[BlockRecord, ...] = ()
        self._tables: dict[str, xr.Dataset | bytes | None] = {}
        self._publishes = False
        self._replaced_figures: xr.Dataset | None = None
        self._undid: tuple[int, ...] = ()

    @property
    def archive(self) -> Archive:
        """The archive as it stands until the commit."""
        assert self._base is not None
        return self._base

    @property
    def number(self) -> int:
        """The number that the commit will have."""
        return len(self._commits) + 1

    @cached_property
    def loaded_blocks(self) -> list[Delayed]:
        """The `LoadedBlock` of each of the archive's blocks, on the worker that read it."""
        return list(persist(*(delayed(b.load, name="load", pure=False)() for b in self._stored)))

    @cached_property
    def figures(self) -> xr.Dataset:
        """The archive's figures for tomorrow, checked against their digests."""
        return joined(self.archive.template, self._stored_figures)

    @cached_property
    def dataset(self) -> xr.Dataset:
        """All the archive's variables in memory, checked against their digests."""
        blocks = zip(self._stored, compute(*self.loaded_blocks), strict=True)
        return joined(self.archive.template, [b.values_from(0, loaded) for b, loaded in blocks])

    def put_dataset(
        self, dataset: xr.Dataset, state_of: StateMaker | None = None
    ) -> tuple[int, int]:
        """Compute and write all the blocks of a Dataset, in place of the archive's.

        A run keeps the blocks that an earlier try of the same computation has written.
        `state_of` makes a block's state from its values, where the archive gains by one.

        Returns:
            How many blocks were kept, and how many there are.
        """
        computed, sizes = with_shared_computed(dataset), block_sizes(dataset)
        dataset = computed.drop_vars(CARRIED, errors="ignore")
        kept = self._draft.resume(dataset, sizes) if self._base is None else {}
        lacking = [number for number in range(len(sizes)) if number not in kept]
        state_of = state_of if state_of and self._keeps_state(dataset) else None
        log_stage(1.0)
        with self._writing_blocks(dataset, sizes, is_lazy=is_lazy(dataset)) as write:
            written = map_chunks(partial(_store_chunk, write, state_of), computed, sizes, lacking)
        records = kept | dict(zip(lacking, written, strict=True))
        self._template, self._blocks = dataset, tuple(records[n] for n in range(len(sizes)))
        return len(kept), len(sizes)

    def put_blocks(self, template: xr.Dataset, builders: Sequence[BlockBuilder]) -> xr.Dataset:
        """Change the archive's blocks, and compute and write no more of each than must be.

        `template` has the new labels. There is a builder for each block that the archive is to
        have: first for those that it has, in order, and then for any new ones.

        Returns:
            The new figures for tomorrow.
        """
        changed = [builder.first_changed() for builder in builders]
        first_days = self._draft.first_days(self._stored, template, changed)
        sizes = [builder.labels.sizes["asset"] for builder in builders]
        loaded = dict(enumerate(self.loaded_blocks))
        # Damage is refused before any task writes, since a failure does not stop the others.
        check = delayed(_check_from, pure=False)
        compute(*(check(loaded[n], day) for n, day in first_days.items() if n in loaded))
        with self._writing_blocks(template, sizes, is_lazy=True) as write:
            store, tasks = partial(_store_built, write, self._keeps_state(template)), []
            for number, day in first_days.items():
                task = partial(store, number, builders[number], day)
                tasks.append(delayed(task, pure=False)(loaded.get(number)))
            log_stage(1.0)
            written = dict(zip(first_days, compute(*tasks), strict=True))
        unchanged = zip(self.archive.manifest.blocks, self._stored_figures, strict=True)
        blocks = dict(enumerate(unchanged)) | written
        records, figures = zip(*(blocks[number] for number in range(len(sizes))), strict=True)
        self._template, self._blocks = template, records
        return joined(template, figures)

    def put_table(self, name: str, table: xr.Dataset | None, *, pack: bool = False) -> None:
        """Add a table, or replace the one of that name. None deletes it."""
        self._tables[name] = packed(table) if pack and table is not None else table

    def publish(self) -> None:
        """Make the new figures for tomorrow an edition, and keep those that they replace."""
        self._publishes = True
        if keeps_editions_as_tables(self.archive):
            self._keep_figures_of_book()
            return
        date, figures = self.archive.last_date, self.figures
        record = EditionRecord(
            date=date,
            edition=1 + sum(earlier.date == date for earlier in self._published),
            assets=figures.sizes.get("asset", 0),
            panelvar_version=str(self.archive.template.attrs.get("panelvar_version", "")),
            figures_digest=figures_digest(figures),
        )
        self._published += (record,)
        self._replaced_figures = figures

    def withdraw(self, updates: Sequence[Commit]) -> None:
        """Take back the last standing updates, and keep what they published as withdrawn."""
        self._undid = tuple(update.number for update in updates)
        if keeps_editions_as_tables(self.archive):
            self._keep_figures_of_book()
            return
        published = {edition.commit: edition for edition in editions(self.archive)}
        current = self.archive.template["asset"].to_numpy().astype(str).tolist()
        names_then = {name: name for name in current}
        for update in reversed(updates):
            assert update.undo is not None
            if update.published:
                figures = published[update.number].read().drop_vars(CALENDAR, errors="ignore")
                table = relabelled(figures, names_then)
                self.put_table(withdrawn_table(update.number), table, pack=True)
            names_then = {
                now: update.undo.names.get(then, then) for now, then in names_then.items()
            }
            self._published = self._published[: update.undo.editions]

    def unacknowledged(self) -> tuple[int, ...]:
        """Return the updates that a rollback has just undone, if its writer never learnt of that.

        The answer is given once, and the transaction is then to end without a commit.
        """
        return self._commits[-1].undid if self._draft.acknowledge_rollback() else ()

    def commit(
        self,
        kind: str,
        *,
        files: Sequence[str] = (),
        source: str = "",
        counts: Mapping[str, int] | None = None,
        undo: Undo | None = None,
    ) -> None:
        """Make all that was put the archive's. The arguments are those of its `Commit`."""
        template, base = self._template, self._base
        entry = Commit(
            number=self.number,
            kind=kind,
            time=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            last_date=last_date_of(template),
            files=tuple(_SECRETS_OF_URL.sub("", file) if "://" in file else file for file in files),
            source=source,
            panelvar_version=__version__,
            counts=dict(counts or {}),
            published=self._publishes,
            earlier_date=self.archive.last_date if kind == UPDATE else "",
            undo=undo,
            undid=self._undid,
        )
        stored = base.manifest.tables if base else {}
        tables = {name: record for name, record in stored.items() if name not in self._tables}
        new_tables = {name: table for name, table in self._tables.items() if table is not None}
        for name, table in new_tables.items():
            tables[name] = (
                TableRecord({}, hashlib.sha256(table).hexdigest(), packed=len(table))
                if isinstance(table, bytes)
                else TableRecord(layouts(table), content_digest(table))
            )
        manifest = Manifest(
            sizes={str(dim): size for dim, size in template.sizes.items()},
            variables=layouts(template),
            settings=settings_of(template),
            blocks=self._blocks,
            published=self._editions_under(template),
            commits=(*self._commits, entry),
            tables=tables,
            compact=self._compact,
        )
        self._draft.commit(Contents(manifest, template, new_tables, self._replaced_figures), base)

    def _keeps_state(self, template: xr.Dataset) -> bool:
        return self._draft.keeps_state and not is_small(template)

    def _editions_under(self, template: xr.Dataset) -> tuple[EditionRecord, ...]:
        """Return the earlier editions, each with its own dtypes where `template` has wider ones."""
        before = self._base.figure_variables if self._base and self._published else {}
        types = {n: old.dtype for n, old in before.items() if old.dtype != template[n].dtype}
        return tuple(replace(record, types=types | record.types) for record in self._published)

    @contextmanager
    def _writing_blocks(
        self, template: xr.Dataset, sizes: Sequence[int], *, is_lazy: bool
    ) -> Iterator[BlockWriter]:
        with self._draft.writing_blocks(template, sizes, is_lazy=is_lazy) as write:
            yield partial(_write_block, write, __version__, self._compact)

    @cached_property
    def _stored(self) -> list[CheckedBlock]:
        return checked_blocks(self.archive)

    @cached_property
    def _stored_figures(self) -> list[Arrays]:
        return list(compute(*(block.figures for block in self.loaded_blocks)))

    def _keep_figures_of_book(self) -> None:
        """Keep the figures that now stand, unless an update that was undone has kept them."""
        manifest = self.archive.manifest
        name = book_figures_table(manifest.standing_commits[-1].number)
        if name not in manifest.tables:
            self.put_table(name, self.figures, pack=True)


@contextmanager
def changing(path: str | os.PathLike[str]) -> Iterator[Transaction]:
    """Become the writer of an archive, for an update or a rollback."""
    target = as_path(path)
    is_single = load_manifest(target)[1] is not None  # so no lock is left on what is not ours
    with _writing(target, is_single) as make_draft:
        archive = load_whole_archive(path)
        compact = archive.manifest.compact
        draft = make_draft(archive.manifest, compact)
        try:
            yield Transaction(draft, archive, compact)
        except BaseException:
            draft.discard()
            raise


@contextmanager
def creating(
    path: str | os.PathLike[str], *, overwrite: bool, compact: bool
) -> Iterator[Transaction]:
    """Become the writer of a new archive. What a failure leaves serves the next try."""
    target = check_target(path, overwrite=overwrite)
    with _writing(target, isinstance(target, Path) and not _means_folder(path)) as make_draft:
        yield Transaction(make_draft(_replaceable(target, overwrite), compact), None, compact)


@contextmanager
def _writing(
    target: Location, is_single: bool
) -> Iterator[Callable[[Manifest | None, bool], Draft]]:
    """Keep other writers out, and give the function that begins a draft.

    It takes the manifest to be replaced, which is read only now, and whether to be compact.
    """
    with explaining_failure(target):
        if is_single:
            assert isinstance(target, Path)
            with writing_file(target) as scratch:
                yield lambda _, compact: FileDraft(target, scratch, compact)
        else:
            with storage_at(target).writing() as generation:
                yield partial(FolderDraft, target, generation)


def check_target(path: str | os.PathLike[str], *, overwrite: bool) -> Location:
    """Refuse, before any work, a path to which `save` would not write."""
    target = as_path(path)
    if isinstance(target, Path):
        if not target.parent.is_dir():
            raise ArchiveError(f"cannot write {target}: there is no folder {target.parent}")
        if _means_folder(path) and target.exists() and not target.is_dir():
            raise ArchiveError(f"cannot write the folder {target}: a file has that name")
    _replaceable(target, overwrite)
    return target


def _means_folder(path: str | os.PathLike[str]) -> bool:
    target = Path(path).expanduser()
    if os.fspath(path).endswith(("/", os.sep)):
        return True
    return target.is_dir() if target.exists() else not Path(path).suffix


def _replaceable(target: Location, overwrite: bool) -> Manifest | None:
    """The manifest of the archive that is there, if there is one."""
    manifest, is_updated = None, False
    if isinstance(target, Path) and not target.is_dir():
        is_taken = target.exists() and not (target.is_file() and target.stat().st_size == 0)
    else:
        entries = storage_at(target).sizes()
        is_taken = MANIFEST_FILE in entries
        if entries and not is_taken and not is_unfinished(entries):
            raise ArchiveError(
                f"{target} holds other files and is not a panelvar archive, so it was left alone; "
                "name a new or empty folder"
            )
        is_updated = not is_taken and bool(storage_at(target).sizes(PUBLISHED))
    if is_taken:
        try:
            manifest = load_manifest(target)[0]
        except ArchiveError as error:
            raise ArchiveError(f"{error}. It was left alone: remove it, or name another") from None
    if (manifest.is_updated if manifest else is_updated) and not overwrite:
        raise ArchiveError(
            f"{target} has been updated, and holds the only record of what was published on "
            "earlier nights. Update it, or write elsewhere; to lose that record, pass --overwrite "
            "(in Python, overwrite=True)"
        )
    return manifest


def _write_block(
    write: BlockWriter,
    version: str,
    compact: bool,
    number: int,
    block: NewBlock,
    record: BlockRecord,
) -> BlockRecord:
    """Call a draft's `BlockWriter` on a worker, which must have the client's `version`."""
    if version != __version__:
        raise ArchiveError(f"a worker has panelvar {__version__}, and needs {version}")
    if compact:
        block = replace(block, values=in_single_precision(block.values))
    return write(number, block, record)


def _store_chunk(write: BlockWriter, state_of: StateMaker | None, chunk: Chunk) -> BlockRecord:
    values = chunk.data.drop_vars(CARRIED, errors="ignore")
    block = NewBlock(values, state=state_of(chunk.data) if state_of else None)
    return write(chunk.number, block, BlockRecord.of(values))


def _check_from(loaded: LoadedBlock, first_day: int) -> None:
    assert loaded.source is not None
    loaded.source.check_from(first_day)


def _store_built(
    write: BlockWriter,
    keeps_state: bool,
    number: int,
    builder: BlockBuilder,
    first_day: int,
    loaded: LoadedBlock | None,
) -> tuple[BlockRecord, Arrays]:
    """Build a block from `first_day` on, and store it. Gives its record and its figures."""
    stored = loaded.source if loaded else None
    archived = stored.values_from(first_day, loaded) if stored and loaded else {}
    block = builder.build(loaded, archived, first_day, keeps_state)
    assert block.panels is not None
    record = BlockRecord(
        assets=builder.labels.sizes["asset"],
        input_digest=returns_digest(builder.labels, block.panels),
        figures_digest=figures_digest(block.values),
        input_crc=panels_crc(
            builder.labels, block.panels, stored.record.input_crc if stored else ""
        ),
    )
    if stored:
        earlier_parts = tuple(part for part in stored.record.parts if part.first_day < first_day)
        state = stored.record.state if block.keeps_state else None
        record = replace(record, parts=earlier_parts, state=state)
    figures = {name: block.values.variables[name].to_numpy() for name in figure_names(block.values)}
    return write(number, block, record), figures
