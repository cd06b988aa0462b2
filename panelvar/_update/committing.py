"""Carry out the plan of an update, on a folder or on a single file."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeAlias

from dask.base import compute
from dask.delayed import delayed

from panelvar._archive.disk import explaining_failure
from panelvar._archive.folder import PUBLISHED, Folder, writing_folder
from panelvar._archive.manifest import describe
from panelvar._archive.published import current_edition, stacked_editions
from panelvar._archive.reading import Archive, load_manifest
from panelvar._archive.single import Contents, write_file, writing_file
from panelvar._archive.storage import Location
from panelvar._archive.tables import Records, read_table
from panelvar._forecast.settings import Settings
from panelvar._panel.chunks import from_chunks
from panelvar._types import Floats
from panelvar._update.extending import whole_block, write_tail
from panelvar._update.planning import Plan

# Each update rewrites a block's tail. One of this many days is folded into the part before it, or
# left as a part of its own, but in only one block of so many a night: no night costs much.
_FOLD_DAYS = 32
# So few asset-days are quicker to rewrite whole each night than to read from two files.
_SMALL_ARCHIVE_CELLS = 500_000

_Given = ParamSpec("_Given")
Commit: TypeAlias = Callable[[Archive, Plan, Settings, Mapping[str, Floats], Records], None]


def writing(path: Location) -> AbstractContextManager[Commit]:
    """Become the writer of an archive that a plan extends."""
    return as_writer(path, _update_file, _update_folder)


@contextmanager
def as_writer(
    path: Location,
    to_file: Callable[Concatenate[Path, Path, _Given], None],
    to_folder: Callable[Concatenate[Folder, _Given], None],
) -> Iterator[Callable[_Given, None]]:
    """Lock the archive, and give the commit that suits its form. Load it only inside the block."""
    is_single = load_manifest(path)[1] is not None  # and no lock is left on what is not ours
    with explaining_failure(path):
        if is_single and isinstance(path, Path):
            with writing_file(path) as scratch:
                yield partial(to_file, path, scratch)
        else:
            with writing_folder(path) as folder:
                yield partial(to_folder, folder)


def _update_folder(
    folder: Folder,
    archive: Archive,
    plan: Plan,
    settings: Settings,
    series: Mapping[str, Floats],
    records: Records,
) -> None:
    old = archive.manifest
    folder = replace(folder, compact=old.compact)
    try:
        published = old.published[: plan.keep_editions]
        if plan.keep_editions is None:
            edition = current_edition(archive, plan.outgoing)
            stem = f"{PUBLISHED}/{PUBLISHED}-{edition.date.replace(' ', '-')}-{edition.edition}"
            published += (replace(edition, file=folder.add(stem, plan.outgoing)),)
        starts = _starts(plan)
        jobs = {
            n: partial(write_tail, folder, n, start, plan.extensions[n], settings, series)
            for n, start in starts.items()
        }
        written = compute(*(delayed(job, pure=False)(plan.loaded[n]) for n, job in jobs.items()))
        blocks = dict(enumerate(old.blocks)) | dict(zip(starts, written, strict=True))
        tables = {name: table for name, table in old.tables.items() if name not in records.tables}
        manifest = describe(
            plan.template,
            [blocks[number] for number in range(len(plan.extensions))],
            folder.add_index(plan.template),
            published,
            commits=records.commits,
            tables=tables | folder.add_tables(records),
            compact=old.compact,
        )
    except BaseException:
        folder.tidy(old)
        raise
    folder.commit(manifest, old)


def _update_file(
    path: Path,
    scratch: Path,
    archive: Archive,
    plan: Plan,
    settings: Settings,
    series: Mapping[str, Floats],
    records: Records,
) -> None:
    old = archive.manifest
    assert archive.single is not None
    archive.single.release()
    editions, newest = old.published[: plan.keep_editions], None
    if plan.keep_editions is None:
        editions, newest = (*editions, current_edition(archive, plan.outgoing)), plan.outgoing
    blocks = [
        delayed(partial(whole_block, extension, settings, series), pure=False)(loaded)
        for extension, loaded in zip(plan.extensions, plan.loaded, strict=True)
    ]
    values = {
        name: from_chunks(blocks, plan.sizes, like).data
        if "asset" in like.dims
        else series[str(name)]
        for name, like in plan.template.data_vars.items()
    }
    updated = plan.template.copy(deep=False, data=values)
    kept = {name: read_table(archive, name) for name in old.tables if name not in records.tables}
    records = replace(records, tables={**kept, **records.tables})
    stack = stacked_editions(archive, editions, newest)
    write_file(path, scratch, updated, Contents(plan.sizes, old.compact, records, editions, stack))


def _starts(plan: Plan) -> dict[int, int]:
    """For each block that changes, the position from which it is written anew."""
    days = plan.template.sizes["time"]
    starts = {
        number: min(first, days - 1, extension.source.tail_start if extension.source else 0)
        for number, extension in enumerate(plan.extensions)
        if (first := extension.first_changed()) is not None
    }
    if plan.template["returns"].size <= _SMALL_ARCHIVE_CELLS:
        return dict.fromkeys(starts, 0)
    due = sorted((start, n) for n, start in starts.items() if 0 < start <= days - _FOLD_DAYS)
    for start, number in due[: -(-len(plan.extensions) // _FOLD_DAYS)]:
        source = plan.extensions[number].source
        assert source is not None
        starts[number] = source.folded_start(start, plan.extensions[number].first_changed() or 0)
    return starts
