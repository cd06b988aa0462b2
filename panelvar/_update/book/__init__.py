"""A book's archive from night to night.

Begin with `target`, which is the night itself. What the archive keeps, and how the book is computed
from that, is in `tables` and `figures`; the panels are stored by `years`, and the models go on
`resuming` from checkpoints. A night's `prices`, `rates` and `positions` are each held against
those, and what is found is one of the `notices`. Of the series that the book has no use for, the
`universe` keeps only sums. `undoing` keeps what a rollback needs, and `format_2` reads the tables
of release 0.2.0.
"""
