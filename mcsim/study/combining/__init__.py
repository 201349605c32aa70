"""`mcsim.combine`: several runs as one cube."""

from mcsim.study.combining.joining import combine

__all__ = ["combine"]
