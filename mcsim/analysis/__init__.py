"""Performance measures, and the comparison with published values."""
