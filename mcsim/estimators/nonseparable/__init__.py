"""Ackerberg, Hahn and Pan: productivity that is not additive."""
