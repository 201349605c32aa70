"""All that a Python object holds and refers to, as far as that can be seen.

The walk follows fields, closures and defaults, and the globals and modules that the user's
functions name. It does not read the code of libraries, and takes their objects as pickle would.
It cannot know what a file or a server holds.
"""

import copyreg
import dataclasses
import functools
import importlib.util
import logging
import os
import sys
import weakref
from collections import deque
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from types import FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from mcsim.engine.identity import user_modules
from mcsim.engine.identity.bytecode import Change, Code, read_code, source_of
from mcsim.engine.identity.hashed import Hashed, is_plain, joined, of_array, of_plain, of_table
from mcsim.engine.python.caches import CACHED_FUNCTION
from mcsim.engine.python.generators import GENERATORS
from mcsim.engine.sources import is_library
from mcsim.model.python_components import BOOKKEEPING, PythonSettings
from mcsim.model.settings.base import Settings

# Raise it when a portable hash changes its meaning, so that stored ones are not compared with it.
_SCHEME = 2

_CONTAINERS = (dict, list, tuple, set, frozenset, deque, MappingProxyType)
_CACHES = (dict, list, set, weakref.WeakKeyDictionary, weakref.WeakValueDictionary)
# Where partials and SciPy's frozen laws keep what they were given.
_ARGUMENTS = ("func", "args", "keywords", "kwds", "dist")
_GENERATED = ("__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__", "__replace__")
_LOOK_UP_GLOBALS = {"eval", "exec", "globals", "vars"}
_LOOK_UP_MODULES = {"eval", "exec", "__import__", "import_module", "modules"}
_DRAW = {name for kind in GENERATORS for name in dir(kind) if not name.startswith("_")} | {"rvs"}
_DEEPEST = 60
_MOST_TEXTS = 1000  # a longer list of strings is data, and holds no formula


@dataclass(frozen=True)
class Contents:
    """What the walk found.

    Attributes:
        exact: A hash of the data and the bytecode.
        portable: A hash of the data and the source, which holds across versions of Python and of
            libraries. None if some source cannot be found.
        unseen: The objects that the hashes do not cover: generators, what cannot be pickled, and
            what the code itself changes, such as a counter or a cache.
        modules: The user's modules that the code imports as it runs.
        named_in_text: The globals that only a string names, each as its namespace and its name.
        keeps_draws: Whether the code may keep random numbers from one call for the next.
        caches: The cached functions and the dicts in which it may keep them.
        texts: Its strings and paths, some of which may name files.
    """

    exact: str
    portable: str | None
    unseen: tuple[Any, ...]
    modules: tuple[ModuleType, ...]
    named_in_text: tuple[tuple[dict[str, Any], str], ...]
    keeps_draws: bool
    caches: tuple[Any, ...]
    texts: frozenset[str]


def contents_of(value: Any) -> Contents:
    """Walk an object."""
    walk = _Walk(frozenset())
    found = walk.whole(value)
    if walk.changes:  # only now is it known what to leave out
        walk = _Walk(frozenset(walk.changes))
        found = walk.whole(value)
    changed = [value for changes, value in walk.left_out if changes & walk.changes_with_draws]
    return Contents(
        found.exact,
        None if found.portable is None else f"{_SCHEME}:{found.portable}",
        tuple(walk.unseen),
        tuple(walk.modules.values()),
        tuple(walk.named_in_text.values()),
        bool(walk.drawing_caches or changed),
        tuple(x for x in [*walk.drawing_caches, *changed] if isinstance(x, dict | CACHED_FUNCTION)),
        frozenset(walk.texts | walk.paths),
    )


class _Walk:
    """Hashes each object from the hashes of its parts, leaving out those that are `changing`."""

    def __init__(self, changing: frozenset[Change]) -> None:
        self.unseen: list[Any] = []
        self.modules: dict[str, ModuleType] = {}
        self.named_in_text: dict[tuple[int, str], tuple[dict[str, Any], str]] = {}
        self.changes: set[Change] = set()
        self.changes_with_draws: set[Change] = set()
        self.left_out: list[tuple[Set[Change], Any]] = []
        self.drawing_caches: list[Any] = []
        self.paths: set[str] = set()
        self._changing = changing
        self._own_packages: set[str] = set()
        self._namespaces: dict[int, dict[str, Any]] = {}
        self.texts: set[str] = set()
        self._names_in_code: set[str] = set()
        self._entered: dict[int, int] = {}  # the depth of each object on the way here
        self._done: dict[int, tuple[Any, Hashed]] = {}

    def whole(self, root: Any) -> Hashed:
        """The hash of an object, and of the globals that its strings name."""
        parts = [self._visit(root)]
        while new := self._newly_named_in_text():
            parts += new
        return joined("whole", parts)

    def _newly_named_in_text(self) -> list[Hashed]:
        names, found = user_modules.names_in_formulas(self.texts), []
        if self._names_in_code & _LOOK_UP_GLOBALS:
            names |= self.texts
        if self._names_in_code & _LOOK_UP_MODULES:
            for name in sorted(self.texts - self.modules.keys()):
                if user_modules.is_importable(name) and (module := user_modules.imported(name)):
                    self.modules[name] = module
                    found.append(self._visit(module))
        for namespace in list(self._namespaces.values()):
            for name in sorted(names & namespace.keys()):
                if (id(namespace), name) not in self.named_in_text and not name.startswith("__"):
                    self.named_in_text[id(namespace), name] = namespace, name
                    # In "y ~ x" these are columns, whatever arrays the script has of those names.
                    if not hasattr(type(namespace[name]), "__array__") or np.isscalar(
                        namespace[name]
                    ):
                        found.append(self._variables({name: namespace[name]}))
        return found

    def _visit(self, value: Any) -> Hashed:
        if is_plain(value):
            if isinstance(value, str):
                self.texts.add(value)
            return of_plain(value)
        if id(value) in self._entered:
            return of_plain("cycle", len(self._entered) - self._entered[id(value)])
        if len(self._entered) > _DEEPEST:
            return self._unseen(value)
        if id(value) not in self._done:
            self._entered[id(value)] = len(self._entered)
            self._done[id(value)] = value, self._enter(value)
            del self._entered[id(value)]
        return self._done[id(value)][1]

    def _enter(self, value: Any) -> Hashed:
        kind = type(value)
        if isinstance(value, jax.core.Tracer | logging.Logger) or value is os.environ:
            return of_plain("ignored", kind.__name__)
        if isinstance(value, GENERATORS):
            return self._unseen(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return of_array(value, self._visit)
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            from mcsim.engine.identity.fingerprints import fingerprint  # which imports this module

            return of_plain(fingerprint(value)).only_exact()
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, MethodType):
            return self._each("method", [value.__func__, value.__self__])
        if isinstance(value, property | functools.cached_property | staticmethod | classmethod):
            return self._descriptor(value)
        if kind in _CONTAINERS:
            return self._container(value)
        if _is_table(value):
            return of_table(value)
        if isinstance(value, eqx.Module | Settings) or self._is_own(kind.__module__):
            return self._instance(value)
        return self._library_object(value)

    def _unseen(self, value: Any) -> Hashed:
        self.unseen.append(value)
        return of_plain("unseen", type(value).__name__)

    def _each(self, kind: str, values: Iterable[Any]) -> Hashed:
        return joined(kind, [self._visit(value) for value in values])

    def _variables(self, values: Mapping[str, Any]) -> Hashed:
        return self._named(values, [False])

    def _attributes(self, values: Mapping[str, Any]) -> Hashed:
        return self._named(values, [True])

    def _named(self, values: Mapping[str, Any], as_attribute: Iterable[bool]) -> Hashed:
        parts = []
        for name, value in sorted(values.items()):
            possible = {Change(name, way, sure) for way in as_attribute for sure in (False, True)}
            parts.append(joined(name, [self._unless_changed(value, possible & self._changing)]))
        return joined("named", parts)

    def _unless_changed(self, value: Any, changes: Set[Change]) -> Hashed:
        if not changes or isinstance(value, FunctionType | type | ModuleType):
            return self._visit(value)
        if any(each.is_certain for each in changes) or isinstance(value, dict | list | set | deque):
            self.left_out.append((changes, value))
            self.unseen.append(value)
            return of_plain("changing")
        if _is_model(value):  # fitting it leaves its parameters as they are
            return self._each("model", [type(value), value.get_params(deep=False)])
        return self._visit(value)

    def _is_own(self, module: str | None) -> bool:
        package = str(module).partition(".")[0]
        if package == "__main__" or package in self._own_packages or package not in sys.modules:
            return True
        file = getattr(sys.modules[package], "__file__", None)
        file = file or getattr(sys.modules.get(str(module)), "__file__", None)
        return not is_library(file) if file else package not in sys.stdlib_module_names

    def _container(self, container: Any) -> Hashed:
        kind, items = type(container).__name__, list(container)
        if isinstance(container, Mapping):
            items = [part for pair in container.items() for part in pair]
        if isinstance(container, Set):  # its order differs between processes
            return joined(kind, sorted(map(self._visit, items), key=lambda each: each.exact))
        if len(items) > _MOST_TEXTS and all(map(is_plain, items)):
            return of_plain(kind, *items)
        return self._each(kind, items)

    def _function(self, function: FunctionType) -> Hashed:
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        closure = {name: cell.cell_contents for name, cell in cells if _is_filled(cell)}
        namespace = function.__globals__
        # A decorator's wrapper takes the module of what it wraps, but not its globals.
        if not self._is_own(namespace.get("__name__")):
            return self._library_function(function, closure)
        code = read_code(function.__code__)
        self._namespaces[id(namespace)] = namespace
        self.texts |= code.texts
        self._names_in_code |= code.globals | code.attributes
        self.changes |= code.changes
        named = {name: namespace[name] for name in code.globals & namespace.keys()}
        draws = bool(_DRAW & (code.globals | code.attributes))
        found = joined(
            "function",
            [
                Hashed(code.instructions, source_of(function.__code__), draws),
                self._each("defaults", [function.__defaults__, function.__kwdefaults__]),
                self._attributes(vars(function)),
                *(self._outer(values, code) for values in (named, closure)),
                *self._imports(code, namespace.get("__package__")),
            ],
        )
        if found.draws:
            self.changes_with_draws |= code.changes
        return found

    def _outer(self, values: Mapping[str, Any], code: Code) -> Hashed:
        """Globals, or the variables of a closure."""
        held = {name: value for name, value in values.items() if isinstance(value, ModuleType)}
        used = [self._used(held[name], path) for name, *path in sorted(code.paths) if name in held]
        others = {name: value for name, value in values.items() if name not in held}
        return joined("outer", [self._variables(others), *used])

    def _used(self, module: ModuleType, path: list[str]) -> Hashed:
        """What a path of attributes leads to. An edit elsewhere in a module changes nothing."""
        if not path or not self._is_own(module.__name__) or path[0] not in vars(module):
            return self._visit(module)
        if isinstance(value := vars(module)[path[0]], ModuleType):
            return self._used(value, path[1:])
        return self._named({path[0]: value}, [False, True])

    def _module(self, module: ModuleType) -> Hashed:
        if not self._is_own(module.__name__):
            return of_plain("module", module.__name__)
        members = {name: x for name, x in vars(module).items() if not name.startswith("__")}
        return self._named(members, [False, True])

    def _imports(self, code: Code, package: str | None) -> Iterable[Hashed]:
        for name, members in sorted(code.imports):
            if name.startswith(".") and not package:  # the import itself will fail
                continue
            name = importlib.util.resolve_name(name, package)
            top = name.partition(".")[0]
            if top not in self._own_packages and not user_modules.is_own_package(top):
                continue
            if (module := user_modules.imported(name)) is None:
                continue
            self.modules[name] = module
            if not members:  # `import a.b` gives the name `a`
                self.modules[top] = sys.modules[top]
                yield self._visit(sys.modules[top])
            for member in members:
                if hasattr(module, "__path__") and member not in vars(module):
                    user_modules.imported(f"{name}.{member}")
                yield self._used(module, [member])

    def _library_function(self, function: FunctionType, closure: Mapping[str, Any]) -> Hashed:
        name = _library_name(function)
        if "<locals>" not in function.__code__.co_qualname:
            return name
        wrapped = getattr(function, "__wrapped__", None)
        if wrapped and not self._is_own(getattr(wrapped, "__module__", None)):
            return joined("decorated", [name, self._visit(wrapped)])
        # A library has made it, perhaps around a function of the user's.
        given = [value for value in closure.values() if not isinstance(value, _CACHES)]
        rest = self._each("closure", [*given, getattr(function, "registry", None)])
        return joined("made", [name, self._visit(wrapped), rest.only_exact()])

    def _descriptor(self, value: Any) -> Hashed:
        found = self._each(
            "descriptor", (getattr(value, n, None) for n in ("fget", "func", "__func__"))
        )
        if found.draws and isinstance(value, functools.cached_property):
            self.drawing_caches.append(value)
        return found

    def _class(self, cls: type) -> Hashed:
        if issubclass(cls, Settings) and not cls.__module__.startswith("mcsim."):
            self._own_packages.add(cls.__module__.partition(".")[0])  # even if it is installed
        fields = getattr(cls, "__dataclass_fields__", {})
        parts = []
        for base in cls.__mro__:
            if self._is_own(base.__module__):
                members = vars(base).items()
                written = {n: m for n, m in members if n not in fields and _is_written(n, m)}
                parts.append(joined(base.__name__, [self._attributes(written)]))
            else:
                parts.append(
                    _library_name(base) if base is cls else _library_name(base).only_exact()
                )
        for name, field in fields.items():  # a ClassVar is listed as a field, but is no instance's
            if field._field_type is not dataclasses._FIELD:  # type: ignore[attr-defined]
                parts.append(self._attributes({name: getattr(cls, name, None)}))
        return joined("class", parts)

    def _instance(self, instance: Any) -> Hashed:
        cls = type(instance)
        parts = [self._visit(cls)]
        if isinstance(instance, eqx.Module):
            names = [field.name for field in dataclasses.fields(instance)]
        else:
            slots = (name for base in cls.__mro__ for name in vars(base).get("__slots__", ()))
            names = [
                name
                for name in (*getattr(instance, "__dict__", ()), *slots)
                if name not in (*BOOKKEEPING, "__weakref__", "__dict__")
                and not isinstance(getattr(cls, name, None), functools.cached_property)
            ]
        held = {name: getattr(instance, name, None) for name in names}
        if isinstance(instance, PythonSettings):  # each call gets a copy, so they never change
            return joined("settings", [*parts, self._named(held, [])])
        if not isinstance(instance, eqx.Module) and (recipe := _recipe(instance)):
            # What a base such as tuple, dict or float holds is in no attribute.
            parts.append(self._each("base", [*recipe[1:2], *recipe[3:]]).only_exact())
        return joined("instance", [*parts, self._attributes(held)])

    def _library_object(self, value: Any) -> Hashed:
        kind, own = _library_name(type(value)), getattr(value, "__dict__", {})
        if isinstance(value, os.PathLike):
            self.paths.add(os.fsdecode(value))
            return of_plain("path", os.fspath(value))
        if "__wrapped__" in own:  # all else is what it has compiled or cached
            found = joined("wrapper", [kind, self._visit(own["__wrapped__"])])
            if found.draws and isinstance(value, CACHED_FUNCTION):
                self.drawing_caches.append(value)
            return found
        recipe = _recipe(value)
        state = self._each("pickled", recipe) if recipe else self._unseen(value)
        if not recipe and own:
            state = joined("partly seen", [state, self._attributes(own)])
        if type(value).__module__.partition(".")[0] in sys.stdlib_module_names:
            return joined("object", [kind, state])
        # Another version of its library may pickle it differently, but takes the same arguments.
        if _is_model(value):
            arguments = self._visit(value.get_params(deep=False))
        else:
            arguments = self._attributes({name: own[name] for name in _ARGUMENTS if name in own})
        return joined("object", [kind, arguments, state.only_exact()])


def _recipe(value: Any) -> list[Any] | None:
    """The parts from which pickle would make an object. None if it cannot be pickled."""
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        parts = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(parts, str):
            return [parts]
        return [*parts[:3], *(list(items or ()) for items in parts[3:5])]
    except Exception:  # an object's own way of being pickled can fail in any way
        return None


def _library_name(definition: Any) -> Hashed:
    """Libraries move their definitions between modules, so the portable name leaves those out."""
    module = str(definition.__module__)
    exact = of_plain(module, definition.__qualname__).exact
    return Hashed(exact, of_plain(module.partition(".")[0], definition.__name__).portable)


def _is_table(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return bool(pandas and isinstance(value, pandas.DataFrame | pandas.Series | pandas.Index))


def _is_model(value: Any) -> bool:
    """Whether it follows scikit-learn's protocol."""
    return callable(getattr(type(value), "get_params", None)) and hasattr(value, "set_params")


def _is_filled(cell: Any) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def _is_written(name: str, member: Any) -> bool:
    """Whether a member of a class was written by its author, and not added by Python."""
    if isinstance(member, FunctionType):
        made = "__create_fn__" in member.__code__.co_qualname or name.startswith("__annotate")
        return not made and name not in _GENERATED
    return not name.startswith(("__", "_abc_"))
