"""Pickle the user's code so that it works in a worker as it does here.

The user's own modules go by value. A worker that imported them would miss what has been edited or
set since, and could not import a script or a notebook at all.
"""

import contextlib
import dataclasses
import importlib
import marshal
import sys
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from mcsim.engine.identity import user_modules
from mcsim.engine.python import caches
from mcsim.engine.python.generators import GENERATORS, SHARED
from mcsim.engine.sources import is_library

_MADE_ANEW = ("__builtins__", "__loader__", "__spec__")
_registry_lock = threading.RLock()


@contextlib.contextmanager
def own_modules_by_value() -> Iterator[None]:
    """A `Pickler` works only inside this. cloudpickle has one such list for the whole process."""
    with _registry_lock:
        already = cloudpickle.list_registry_pickle_by_value()
        own = [module for name, module in user_modules.own_modules().items() if name not in already]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


@dataclass(frozen=True)
class _Call:
    """It is unpickled as the result of a call."""

    function: Any
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class Pickler(cloudpickle.Pickler):
    """Mends what cloudpickle would lose on the way."""

    def __init__(self, file: Any, with_caches: bool = True) -> None:
        super().__init__(file)
        self._with_caches = with_caches
        self._blanks: dict[int, _Call] = {}

    def namespace(self, variables: dict[str, Any]) -> Any:
        """What is unpickled as the globals of the functions that have these globals here."""
        module = sys.modules.get(str(variables.get("__name__")))
        if (
            id(variables) not in self.globals_ref
            and user_modules.is_own(module)
            and vars(module) is variables
        ):
            # cloudpickle would give a module and its functions separate copies of its variables.
            self.globals_ref[id(variables)] = _Call(vars, (self._blank(module),))
        return self.globals_ref.setdefault(id(variables), {})

    def _blank(self, module: Any) -> _Call:
        known = {name: vars(module).get(name) for name in ("__package__", "__file__")}
        return self._blanks.setdefault(id(module), _Call(_new_module, (module.__name__, known)))

    def reducer_override(self, value: Any) -> Any:
        # SciPy's laws hold NumPy's shared generator, and would each get a copy of it.
        if isinstance(value, GENERATORS) and value in SHARED:
            return _shared_generator, (SHARED.index(value),)
        if isinstance(value, CodeType):  # cloudpickle drops the file, which a traceback needs
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, caches.CACHED_FUNCTION) and _is_own_function(value.__wrapped__):
            entries = caches.entries_of(value) if self._with_caches else []
            return caches.recipe(value, [each for each in entries if _can_be_sent(each)])
        if user_modules.is_own(value):
            variables = {name: x for name, x in vars(value).items() if name not in _MADE_ANEW}
            return _installed, (self._blank(value),), variables
        if place := place_in_library(value):
            return _library_object, place, value.__getstate__()
        if isinstance(value, weakref.WeakKeyDictionary):  # as `functools.singledispatch` has
            return weakref.WeakKeyDictionary, (), None, None, iter(list(value.items()))
        if isinstance(value, FunctionType):
            self.namespace(value.__globals__)
        reduced = super().reducer_override(value)
        equinox = sys.modules.get("equinox")
        by_value = isinstance(reduced, tuple) and isinstance(value, type)
        if by_value and equinox and issubclass(value, equinox.Module):
            # Equinox reads the fields when a class is made, which cloudpickle does without any.
            namespace = next(part for part in reduced[1] if isinstance(part, dict))
            namespace.update(_field_declarations(value))
        return reduced


def place_in_library(value: Any) -> tuple[str, str] | None:
    """The module and name of an object such as `scipy.stats.norm`, which `is` may be asked of."""
    kind = type(value)
    is_ordinary = (
        kind.__reduce_ex__ is object.__reduce_ex__ and kind.__reduce__ is object.__reduce__
    )
    if not is_ordinary or kind.__new__ is not object.__new__:
        return None
    module = sys.modules.get(kind.__module__)
    if not is_library(getattr(module, "__file__", None) or ""):
        return None
    names = (name for name, each in list(vars(module).items()) if each is value)
    return next(((kind.__module__, name) for name in names if not name.startswith("_")), None)


class Discard:
    """A file for pickling only to see what happens."""

    def write(self, data: Any) -> None:
        pass


def _can_be_sent(entry: Any) -> bool:
    """A cached connection, say, is left out, and is made again where it is needed."""
    try:
        Pickler(Discard(), with_caches=False).dump(entry)
    except Exception:  # an object's own way of being pickled can fail in any way
        return False
    return True


def _is_own_function(function: Any) -> bool:
    return isinstance(function, FunctionType) and not is_library(function.__code__.co_filename)


def _new_module(name: str, variables: dict[str, Any]) -> ModuleType:
    module = ModuleType(name)
    vars(module).update(variables)
    return module


def _installed(module: ModuleType) -> ModuleType:
    """Register a module, so that an import inside a method finds it."""
    sys.modules[module.__name__] = module
    return module


def _library_object(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def _shared_generator(position: int) -> Any:
    return SHARED[position]


def _field_declarations(cls: type) -> dict[str, Any]:
    fields = {
        field.name: dataclasses.field(
            default=None,
            init=field.init,
            kw_only=True,
            metadata={"static": field.metadata.get("static", False)},
        )
        for field in dataclasses.fields(cls)
    }
    return {"__annotations__": dict.fromkeys(fields, Any), **fields}
