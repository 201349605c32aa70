"""Traces, compiles, batches and shards replications. It knows no design or estimator."""
