"""Run by the tests' own process, and by each Python that they start.

As the command does: looking for cycles among the libraries' objects takes much of a short run.
"""

import atexit
import gc
import warnings

gc.set_threshold(50_000)
atexit.register(gc.freeze)
# What pyproject.toml asks of the tests' own process.
for category in (DeprecationWarning, FutureWarning):
    warnings.filterwarnings("error", category=category, module="panelvar|__main__")
