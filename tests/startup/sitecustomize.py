"""Run by the tests' own process, and by each Python that they start.

As the command does: looking for cycles among the libraries' objects takes much of a short run.
"""

import atexit
import gc

gc.set_threshold(50_000)
atexit.register(gc.freeze)
