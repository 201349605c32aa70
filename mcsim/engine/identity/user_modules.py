"""The user's own modules, as against those of Python, of mcsim and of installed packages."""

import importlib
import importlib.util
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from mcsim.engine.sources import is_library

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_FORMULA = re.compile(r"~|\w\(|@\w")  # as in "y ~ x", "np.log(x)" and "x > @limit"
# The modules that mcsim has imported for the user's code, each with its file's time of change.
_imported: dict[str, tuple[ModuleType, int]] = {}


def is_own(module: Any) -> bool:
    """Whether a module is Python source of the user's, or a folder of such modules."""
    if type(module) is not ModuleType or module.__name__ == "__main__":
        return False
    if file := vars(module).get("__file__"):
        return file.endswith(".py") and not is_library(file)
    return any(not is_library(folder) for folder in vars(module).get("__path__", ()))


def own_modules() -> dict[str, ModuleType]:
    """The user's modules that are loaded, by name."""
    loaded = list(sys.modules.items())
    return {name: each for name, each in loaded if is_own(each) and each.__name__ == name}


def is_own_package(name: str) -> bool:
    """Whether a top-level name leads to the user's code. Nothing is imported to find out."""
    if name in sys.modules:
        return is_own(sys.modules[name])
    if (spec := importlib.util.find_spec(name)) is None:
        return False
    if spec.origin is None:
        return any(not is_library(folder) for folder in spec.submodule_search_locations or ())
    return spec.origin.endswith(".py") and not is_library(spec.origin)


def is_importable(text: str) -> bool:
    """Whether a string names a module of the user's, other than the script that is running."""
    top, script = text.partition(".")[0], getattr(sys.modules["__main__"], "__file__", "")
    is_name = all(part.isidentifier() for part in text.split("."))
    return is_name and top not in ("__main__", Path(script).stem) and is_own_package(top)


def imported(name: str) -> ModuleType | None:
    """A module that a method imports. None if that fails, as it then will in the method too.

    If it was first imported here, an edit since then counts, as the user has no copy to reload.
    """
    if name in _imported:
        module, changed = _imported[name]
        if sys.modules.get(name) is module and _time_of_change(module) != changed:
            del sys.modules[name]
    if name not in sys.modules:
        try:
            module = importlib.import_module(name)
        except (Exception, SystemExit):  # importing runs the user's code
            return None
        _imported[name] = module, _time_of_change(module)
    return sys.modules[name]


def _time_of_change(module: ModuleType) -> int:
    file = Path(getattr(module, "__file__", None) or "")
    return file.stat().st_mtime_ns if file.is_file() else 0


def names_in_formulas(texts: Iterable[str]) -> set[str]:
    """The names that a library such as statsmodels or pandas may look up among the globals."""
    return {name for text in texts if _FORMULA.search(text) for name in _NAME.findall(text)}
