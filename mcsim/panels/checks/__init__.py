"""What to warn of in a fit on real data, and why one has failed."""
