"""A hash of all that a traced function computes.

The function is written as nested lists of text, in which every part has its kind and its bounds.
So two different functions are never written alike, whatever their numbers are.
"""

import dataclasses
import enum
import functools
import re
from collections.abc import Mapping
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.extend import core

from mcsim.engine.identity.contents import contents_of
from mcsim.engine.sources import is_library
from mcsim.engine.trace import jaxprs
from mcsim.model.hashes import digest, hash_of_entries

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
# Hints for the layout do not change what is computed, nor does the name of a called function.
_HINTS = {"sharding", "out_sharding", "in_shardings", "out_shardings", "ctx_mesh"}
_NAMED_CALLS = {"jit", "pjit", "name", "closed_call", "custom_jvp_call", "custom_vjp_call"}
_WRITTEN_IN_FULL = (
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    type(None),
    np.generic,
    np.dtype,
    enum.Enum,
)


def fingerprint(traced: Any) -> str:
    """Unlike the text of a class, it covers helpers and global constants, and ignores comments."""
    return Fingerprints().of_function(traced)


class Fingerprints:
    """Hashes parts of one trace. Functions and types recur in it, and are written only once."""

    def __init__(self) -> None:
        self._written: dict[int, tuple[Any, Any]] = {}

    def of_function(self, traced: Any) -> str:
        """The hash of a function, with its constants."""
        return self._once(traced, self._function)

    def of_operation(self, equation: Any) -> str:
        """The hash of what an equation does to its operands."""
        return digest(self._operation(equation))

    def of_constant(self, value: Any, aval: Any) -> str:
        """An array with its type."""
        return f"{self._type(aval)}={hash_of_entries(value)}"

    def _once(self, value: Any, write: Any) -> Any:
        if id(value) not in self._written:
            self._written[id(value)] = value, write(value)
        return self._written[id(value)][1]

    def _type(self, aval: Any) -> str:
        return self._once(aval, _name_of_type)

    def _function(self, traced: Any) -> str:
        jaxpr = jaxprs.inner(traced)
        numbers: dict[Any, int] = {}

        def named(atoms: Any) -> list[str]:
            return [
                self.of_constant(atom.val, atom.aval)
                if isinstance(atom, core.Literal)
                else f"{numbers.setdefault(atom, len(numbers))}:{self._type(atom.aval)}"
                for atom in atoms
            ]

        return digest(
            [hash_of_entries(constant) for constant in getattr(traced, "consts", ())],
            named(jaxpr.constvars),
            named(jaxpr.invars),
            [[self._operation(e), named(e.invars), named(e.outvars)] for e in jaxpr.eqns],
            named(jaxpr.outvars),
        )

    def _operation(self, equation: Any) -> list[Any]:
        primitive = equation.primitive
        parameters = {
            name: self._parameter(value)
            for name, value in equation.params.items()
            if name not in _HINTS and not (name == "name" and primitive.name in _NAMED_CALLS)
        }
        return [self._once(primitive, _primitive), parameters]

    def _parameter(self, value: Any) -> Any:
        kind = type(value).__name__
        if isinstance(value, _WRITTEN_IN_FULL):
            return repr(value)
        if hasattr(value, "eqns"):
            return ["function", self.of_function(value)]
        if isinstance(value, tuple | list):
            return [kind, [self._parameter(item) for item in value]]
        if isinstance(value, Mapping):
            return [kind, [self._parameter(pair) for pair in value.items()]]
        if isinstance(getattr(value, "params", None), Mapping):  # an operation that is an object
            return [kind, contents_of(type(value)).exact, self._parameter(vars(value))]
        if isinstance(value, jax.core.ShapedArray):
            return ["type", self._type(value)]
        if hasattr(value, "call_wrapped"):  # a rule for derivatives that were never taken
            return ["unused"]
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            fields = dataclasses.fields(value)
            return [kind, [self._parameter(getattr(value, field.name)) for field in fields]]
        return ["object", self._once(value, _object)]


@functools.lru_cache(maxsize=4096)
def _name_of_type(aval: Any) -> str:
    return str(aval.str_short())


def _object(value: Any) -> list[str]:
    """Its printed form alone may leave parts out, as that of a long array does."""
    contents = contents_of(value)
    return [contents.exact, _ADDRESS.sub("", repr(value)) if contents.unseen else ""]


def _primitive(primitive: Any) -> list[str]:
    """Its name says what one of JAX's does, but not one that the user has defined."""
    code = [each for each in vars(primitive).values() if isinstance(each, FunctionType)]
    own = [each for each in code if not is_library(each.__code__.co_filename)]
    return [primitive.name, *(contents_of(each).exact for each in own)]
