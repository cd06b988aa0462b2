"""The nightly job: add new days to an archive, to the bits of a full run, or take them back.

Begin with `updating`. Its steps are `admitting` and `repairing` the new data, `planning` what
changes by `reconciling` them with the archive, `extending` each block, `committing` the result, and
telling the `outcome`. `undoing` records what undoes an update, and rolls it back. `state`
keeps the checkpoints from which the filters go on. A book is computed again in full each night:
see `book_updating`, and `book_record` for what its archive keeps.
"""
