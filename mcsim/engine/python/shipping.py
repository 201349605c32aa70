"""Send the user's Python objects to a worker, as they are in this process now."""

import contextlib
import io
import linecache
import os
import pickle
import sys
from collections.abc import Sequence
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING, Any

from mcsim.engine.dispatch import open_files
from mcsim.engine.dispatch.payloads import Payload
from mcsim.engine.dispatch.pool.inside import ENVIRONMENT
from mcsim.engine.identity import user_modules
from mcsim.engine.identity.bytecode import read_code
from mcsim.engine.python import caches
from mcsim.engine.python.generators import GENERATORS, SHARED, Generators
from mcsim.engine.python.library_settings import LibrarySettings
from mcsim.engine.python.pickling import Discard, Pickler, own_modules_by_value, place_in_library

if TYPE_CHECKING:  # it needs JAX, which the workers of a Python study do without
    from mcsim.engine.identity.contents import Contents


def pack(objects: Any, contents: Sequence["Contents"]) -> tuple[Payload, str]:
    """A payload, and the reason if it cannot leave this process.

    `contents` tells what the objects' code reaches in ways that pickle does not follow.
    """
    file = io.BytesIO()
    try:
        with own_modules_by_value():
            # The worker may have been started by an earlier run.
            pickle.dump((str(Path.cwd()), sys.path, dict(os.environ), _notebook_cells()), file)
            pickle.dump(LibrarySettings.of_this_thread(), file)
            pickler = Pickler(file)
            pickler.dump((objects, *_beyond_pickle(pickler, contents)))
    except Exception as error:  # an object's own way of being pickled can fail in any way
        open_files.flush_at_exit()
        return Payload(None, _unpack, objects), f"{type(error).__name__}: {error}"
    return Payload(file.getvalue(), _unpack, objects), ""


def _beyond_pickle(pickler: Pickler, contents: Sequence["Contents"]) -> tuple[list[Any], list[Any]]:
    """The globals that only strings name, and the modules that methods import."""
    named = [pair for each in contents for pair in each.named_in_text]
    return (
        [(pickler.namespace(space), name, space[name]) for space, name in named if name in space],
        [module for each in contents for module in each.modules],
    )


def _unpack(data: bytes) -> Any:
    for name in user_modules.own_modules():  # an earlier run's, which may have been edited since
        del sys.modules[name]
    file = io.BytesIO(data)
    folder, sys.path[:], environment, cells = pickle.load(file)
    linecache.cache.update(cells)
    os.chdir(folder)
    for name in os.environ.keys() - environment.keys() - ENVIRONMENT.keys():
        del os.environ[name]
    os.environ.update(environment | ENVIRONMENT)
    pickle.load(file).apply()
    objects, named, _ = pickle.load(file)
    for namespace, name, value in named:
        namespace[name] = value
    caches.fill_unpickled()
    return objects


def _notebook_cells() -> dict[str, Any]:
    """Source that is in no file, for tracebacks to show."""
    entries = list(linecache.cache.items())
    return {name: entry for name, entry in entries if len(entry) == 4 and entry[1] is None}


def generators_of(component: Any, contents: "Contents", seed: int, stream: int) -> Generators:
    """Find the generators that a component holds or refers to, also inside libraries."""
    finder = _Finder()
    with own_modules_by_value(), contextlib.suppress(Exception):  # `pack` reports what fails
        finder.dump((component, _beyond_pickle(finder, [contents])))
    return Generators(seed, stream, finder.generators, finder.known_by_name)


class _Finder(Pickler):
    """Pickles only to see what there is, and passes over what cannot be pickled."""

    def __init__(self) -> None:
        super().__init__(Discard())
        self.generators: list[Any] = []
        self.known_by_name: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, GENERATORS) and value not in SHARED:
            self.generators.append(value)
            return int, ()
        if place_in_library(value):
            self.known_by_name.append(value)
        if (reduced := super().reducer_override(value)) is not NotImplemented:
            if isinstance(value, FunctionType):
                self._note_globals(value)
            return reduced
        if type(value) in self.dispatch_table or isinstance(value, type | FunctionType):
            return NotImplemented
        with contextlib.suppress(Exception):
            return value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        return int, ()

    def _note_globals(self, function: FunctionType) -> None:
        """Note the globals that compare by identity, since a copy of one would not equal it."""
        named = read_code(function.__code__).globals & function.__globals__.keys()
        for value in (function.__globals__[name] for name in named):
            if type(value).__eq__ is object.__eq__ and not isinstance(value, FunctionType | type):
                self.known_by_name.append(value)
