"""Carry out the plan of an update, on a folder or on a single file."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from dask.base import compute
from dask.delayed import delayed

from panelvar._archive.folder import PUBLISHED, Folder
from panelvar._archive.manifest import describe
from panelvar._archive.published import current_edition, stacked_editions
from panelvar._archive.reading import Archive
from panelvar._archive.single import write_file
from panelvar._forecast.settings import Settings
from panelvar._panel.chunks import from_chunks
from panelvar._types import Floats
from panelvar._update.extending import whole_block, write_tail
from panelvar._update.planning import Plan

# A block is one long part and at most one short one, its tail, which each update rewrites. A tail
# of this many days is folded in, but in only one block of so many a night: no night costs much.
_FOLD_DAYS = 32
# So few asset-days are quicker to rewrite whole each night than to read from two files.
_SMALL_ARCHIVE_CELLS = 500_000


def update_folder(
    folder: Folder, archive: Archive, plan: Plan, settings: Settings, series: Mapping[str, Floats]
) -> None:
    old = archive.manifest
    try:
        figures = plan.outgoing
        edition = current_edition(archive, figures)
        stem = f"{PUBLISHED}/{PUBLISHED}-{edition.date.replace(' ', '-')}-{edition.edition}"
        published = (*old.published, replace(edition, file=folder.add(stem, figures)))
        starts = _starts(plan)
        jobs = {
            n: partial(write_tail, folder, n, start, plan.extensions[n], settings, series)
            for n, start in starts.items()
        }
        written = compute(*(delayed(job, pure=False)(plan.loaded[n]) for n, job in jobs.items()))
        blocks = dict(enumerate(old.blocks)) | dict(zip(starts, written, strict=True))
        index = folder.add_index(plan.template)
    except BaseException:
        folder.tidy(old)
        raise
    folder.commit(describe(plan.template, list(blocks.values()), index, published), old)


def update_file(
    scratch: Path, archive: Archive, plan: Plan, settings: Settings, series: Mapping[str, Floats]
) -> None:
    figures = plan.outgoing
    editions = (*archive.manifest.published, current_edition(archive, figures))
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
    stack = stacked_editions(archive, editions, figures)
    write_file(archive.path, scratch, updated, plan.sizes, editions, stack)


def _starts(plan: Plan) -> dict[int, int]:
    """For each block that changes, the position from which it is written anew."""
    days = plan.template.sizes["time"]
    starts = {
        number: min(since, extension.source.tail_start if extension.source else 0)
        for number, extension in enumerate(plan.extensions)
        if (since := int(extension.since().min())) < days
    }
    if plan.template["returns"].size <= _SMALL_ARCHIVE_CELLS:
        return dict.fromkeys(starts, 0)
    due = sorted((start, n) for n, start in starts.items() if 0 < start <= days - _FOLD_DAYS)
    return starts | {number: 0 for _, number in due[: -(-len(plan.extensions) // _FOLD_DAYS)]}
