"""The commands, and the files that they write."""
