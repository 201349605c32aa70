"""The settings of libraries that change what code computes. A worker gets the caller's."""

import contextlib
import importlib
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

_OF_PANDAS = ("mode.", "future.", "compute.")
_in_force = contextlib.ExitStack()


class LibrarySettings(NamedTuple):
    """NumPy's settings, and the changed ones of pandas and scikit-learn."""

    numpy_errors: Any
    pandas: dict[str, Any]
    sklearn: dict[str, Any]

    @classmethod
    def of_this_thread(cls) -> "LibrarySettings":
        """The settings that are in force now."""
        return cls(np.geterr(), _of_pandas(), _of_sklearn())

    def apply(self) -> None:
        """Put these settings in force, in place of those of an earlier run."""
        _in_force.close()
        _in_force.enter_context(np.errstate(**self.numpy_errors))
        for name, value in self.pandas.items():
            _in_force.enter_context(importlib.import_module("pandas").option_context(name, value))
        if self.sklearn:
            _in_force.enter_context(
                importlib.import_module("sklearn").config_context(**self.sklearn)
            )


def _of_pandas() -> dict[str, Any]:
    from pandas._config import config  # `get_option` warns of each option that is deprecated

    changed = {}
    for name, option in config._registered_options.items():
        if name.startswith(_OF_PANDAS):
            group, key = config._get_root(name)
            if group[key] != option.defval:
                changed[name] = group[key]
    return changed


def _of_sklearn() -> dict[str, Any]:
    if (sklearn := sys.modules.get("sklearn")) is None:
        return {}
    with ThreadPoolExecutor(1) as other:  # each thread starts with the defaults
        defaults = other.submit(sklearn.get_config).result()
    return {name: value for name, value in sklearn.get_config().items() if value != defaults[name]}
