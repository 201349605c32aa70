"""A replication package: writing one, and checking it."""
