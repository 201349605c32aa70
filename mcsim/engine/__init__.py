"""Traces, interprets or compiles, and batches replications. It knows no design or estimator."""
