"""The three kinds of commit: `saving` a run, `updating` it each night, and a `rollback`.

Begin with `updating`. Its steps are `admitting` the new data, with the archive's `repairs`;
`reconciling` them with the archive into a plan, by `comparing` them block by block; applying that
plan; and telling the `outcome`. Only applying and undoing depend on the `target`, which computes
the days that a change reaches: a `forecast`, each `block` of which goes on from `checkpoints`, or a
`book`.
"""
