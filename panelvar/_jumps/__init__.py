"""Studies of the jumps that a forecast or `detect_jumps` has flagged.

Begin with `flags`, which says on which days a model looked for jumps, and makes the one pass over
them. `events` lists the jumps, and `cojumps` counts those that assets share.
"""
