"""Decide which of a folder's draws a study may keep."""
