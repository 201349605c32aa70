"""Samplers that are faster than JAX's on a CPU."""
