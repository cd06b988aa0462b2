"""The command: flags and printing, and no decisions.

Begin with `main`. Each command is a module with `add_arguments` and `run`, which imports the
library only when it runs, so that help is quick.
"""
