"""Each study in NumPy and SciPy, written apart from mcsim and with the same shortcuts.

A module has `simulate(rng, **settings)`, which returns named arrays, and `fit(data, **settings)`.
The tests use them as independent references too.
"""
