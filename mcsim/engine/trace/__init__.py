"""Turn designs and estimators into JAX's traces, and read facts off those."""
