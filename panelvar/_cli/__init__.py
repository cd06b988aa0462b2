"""The command: it parses flags into records, calls the public functions, and prints.

Begin with `main`. `flags` declares every flag of every command, and `parsing` turns those
declarations into a parser and its records; only these are imported for `--help`. The commands are
functions of such a record, in `check`, `run`, `update`, `books`, `backtest`, `archive` and `demo`.
They read files through `inputs`, and compute where `cluster` says.
"""
