import gc

# As the command does: looking for cycles among the libraries' objects takes much of a short test.
gc.set_threshold(50_000)
