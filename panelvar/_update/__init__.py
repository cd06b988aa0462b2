"""The nightly job: add new days to an archive, to the bits of a full run.

Begin with `updating`. Its steps are `admitting` the new data, `planning` what changes by
`reconciling` them with the archive, `extending` each block, and `committing` the result.
"""
