"""The commands that read an archive: `report`, `export` and `verify`."""

import panelvar as pv
from panelvar._archive.history import editions, standing_editions
from panelvar._archive.reading import load_whole_archive
from panelvar._archive.verifying import verified_manifest
from panelvar._cli.cluster import computing
from panelvar._cli.flags import Export, Report, Verify
from panelvar._cli.progress import progress, tell, tell_warning


def report(flags: Report) -> int:
    from panelvar._cli.inputs import read_factors  # the other commands here read no table

    with computing(flags.cluster), progress("Writing the report"):
        pv.report(
            flags.archive,
            flags.output,
            model=flags.model,
            level=flags.level,
            horizon=flags.horizon,
            assets=flags.asset,
            title=flags.title,
            limits=flags.limits,
            stresses=pv.open_archive(flags.stresses) if flags.stresses else None,
            factors=read_factors(flags.by_factor, {}),
        )
    print(f"Wrote {flags.output}; open it in a browser.")
    return 0


def export(flags: Export) -> int:
    table = pv.export(
        flags.archive,
        flags.output,
        date=flags.date,
        published=flags.published,
        edition=flags.edition,
        contributions=flags.contributions,
    )
    if "withdrawn" in table:
        tell_warning("these figures were withdrawn by a rollback")
    if flags.published and not flags.edition:
        every, day = editions(load_whole_archive(flags.archive)), table["date"].iloc[0]
        withdrawn = [edition.is_withdrawn for edition in every if edition.date == day]
        if (count := len(withdrawn)) > 1:
            number = withdrawn.index(min(withdrawn)) + 1
            which = "the first" if number == 1 else f"number {number}, the first not withdrawn,"
            tell(f"This is {which} of {count} editions of that date; --edition gives another")
    if flags.output != "-":
        tell(f"Wrote {len(table):,} rows to {flags.output}")
    return 0


def verify(flags: Verify) -> int:
    with computing(flags.cluster):
        manifest = verified_manifest(flags.archive)  # `pv.verify`, which returns nothing
    sizes = ", ".join(f"{dim} {size:,}" for dim, size in manifest.sizes.items())
    print(f"{flags.archive} is whole: every checksum matches.")
    print(f"  sizes: {sizes}")
    earlier = len(standing_editions(load_whole_archive(flags.archive))) - 1
    print(f"  earlier figures for tomorrow: {earlier:,}")
    print(f"  checksum of the manifest: {manifest.checksum}")
    return 0
