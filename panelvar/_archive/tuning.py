"""The sizes that decide how an archive is divided into files. No figure depends on them."""

from dataclasses import dataclass


@dataclass
class Tuning:
    """Tests and benchmarks lower these, so that a small archive behaves as a large one does."""

    smallest_block_cells: int = 125_000
    """A block of fewer asset-days spends more on its files and labels than on its models."""
    small_archive_cells: int = 500_000
    """So few asset-days are quicker to rewrite whole each night than to read from two files."""
    fold_days: int = 32
    """A tail of so many days is folded into the part before it, in one block of so many a night."""
    long_part_days: int = 512
    """A part of so many days is never written again."""
    checkpoint_days: int = 32
    """The models' checkpoints are renewed after so many days."""


TUNING = Tuning()
