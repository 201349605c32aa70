"""Timings, each beside a NumPy loop or a stated limit. Run them with `nox -s benchmarks`."""
