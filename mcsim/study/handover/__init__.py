"""What lets somebody else repeat a study: the record of how it was made, and its rerun."""
