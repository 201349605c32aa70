"""Studies that choose their next run by the results so far."""
