"""The built-in scorers of fitted functions, one a module."""

from mcsim.scorers.accuracy import Accuracy
from mcsim.scorers.local_response import LocalResponse

__all__ = ["Accuracy", "LocalResponse"]
