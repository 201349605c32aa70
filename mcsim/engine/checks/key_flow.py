"""Follow random keys through a trace, to find one that is drawn from twice.

`jax.experimental.key_reuse` names no line, does not see `mcsim.numerics.normal`, and objects to
harmless uses, such as a draw from a key that is also folded. Here each key gets a number that is
equal only where the keys must be, so there are no false alarms.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from mcsim.engine import jax_internals
from mcsim.engine.sources import Line, is_library, users_lines
from mcsim.engine.trace import jaxprs

Site = tuple[Line, ...]  # the user's calls that lead to a draw, the outermost first
Draws = dict[int, Site]

_MOST_KEYS = 4096  # of one array


class Reuses(NamedTuple):
    """Where a function draws the same random numbers more than once.

    Attributes:
        twice: Pairs of places.
        in_every_lane: Places under `vmap` whose key is not mapped over.
    """

    twice: list[tuple[Site, Site]]
    in_every_lane: list[Site]


def reused_keys(traced: Any) -> Reuses:
    """Follow the keys through a function."""
    flow = _Flow()
    flow.run(traced, [flow.unknown(variable) for variable in jaxprs.inner(traced).invars], {}, ())
    return Reuses(list(dict.fromkeys(flow.reused)), list(dict.fromkeys(flow.unmapped)))


def _is_key(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def _derive(keys: Any, data: Any) -> np.ndarray:
    """The numbers of `fold_in(keys, data)`, which are those of `split(keys)[data]` too."""
    with np.errstate(over="ignore"):
        mixed = (np.asarray(keys, np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(29))) + np.asarray(data, np.uint64)
        return np.asarray(mixed * np.uint64(0xBF58476D1CE4E5B9))


def _name(value: Any) -> Hashable:
    return (
        (value.shape, value.flat[:_MOST_KEYS].tobytes()) if isinstance(value, np.ndarray) else value
    )


class _Flow:
    """A key array's value is an array of numbers. Any other value is a name for what made it."""

    def __init__(self) -> None:
        self.reused: list[tuple[Site, Site]] = []
        self.unmapped: list[Site] = []
        self._fresh = itertools.count()
        self._origins: dict[Hashable, int] = {}
        self._clones: set[int] = set()  # and the keys that are made from them
        self._maps = 0  # the calls of vmap around the equation at hand
        self._in_sampler = False

    def unknown(self, variable: Any) -> Any:
        return self._made(variable, ("unknown", next(self._fresh)))

    def _made(self, variable: Any, origin: Hashable) -> Any:
        number = self._origins.setdefault(origin, len(self._origins))
        if not _is_key(variable):
            return "made", number
        shape = variable.aval.shape
        return _derive(_derive(number, 2**32), np.arange(math.prod(shape)).reshape(shape))

    def run(self, traced: Any, arguments: Sequence[Any], draws: Draws, site: Site) -> list[Any]:
        jaxpr = jaxprs.inner(traced)
        values = dict(zip(map(id, jaxpr.invars), arguments, strict=True))

        def read(atom: Any) -> Any:
            if isinstance(atom, core.Literal) and not np.shape(atom.val) and not _is_key(atom):
                return "literal", np.asarray(atom.val).item()
            if id(atom) not in values:
                values[id(atom)] = self._made(atom, ("constant", id(getattr(atom, "val", atom))))
            return values[id(atom)]

        for equation in jaxpr.eqns:
            results = self._step(equation, list(map(read, equation.invars)), draws, site)
            values.update(zip(map(id, equation.outvars), results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _step(self, equation: Any, inputs: list[Any], draws: Draws, site: Site) -> Sequence[Any]:
        name = equation.primitive.name
        if name == "convert_element_type" and _is_literal(inputs[0]):
            return inputs
        if not any(map(_is_key, equation.invars)):
            return self._results(equation, inputs)
        site, maps = site if self._in_sampler else _extended(site, equation), _maps_around(equation)
        self._maps += maps
        results = self._with_keys(equation, inputs, draws, site) or self._results(equation, inputs)
        self._maps -= maps
        if name == "random_clone" or self._clones.intersection(_numbers(inputs)):
            self._clones.update(_numbers(results))
        return results

    def _results(self, equation: Any, inputs: list[Any]) -> list[Any]:
        # A function is told apart by identity, which at worst misses a reuse.
        settings = [id(each) if hasattr(each, "eqns") else str(each) for each in _leaves(equation)]
        origin = equation.primitive.name, *settings, *map(_name, inputs)
        return [self._made(each, (origin, at)) for at, each in enumerate(equation.outvars)]

    def _with_keys(self, equation: Any, inputs: list[Any], draws: Draws, site: Site) -> Any:
        name, shape = (
            equation.primitive.name,
            equation.outvars[0].aval.shape if equation.outvars else (),
        )
        if called := jaxprs.called(equation):
            return self._call(called, inputs, draws, site)
        if name in ("scan", "while", "cond"):
            return getattr(self, f"_{name}")(equation, inputs, draws, site)
        # mcsim's own samplers hash the key's data themselves.
        if name in ("random_bits", "random_gamma") or (
            name == "random_unwrap" and self._in_sampler
        ):
            self._check_mapped(inputs[0], site)
            self._draw(_numbers(inputs[:1]), draws, site)
        elif name == "random_clone":
            return [self.unknown(equation.outvars[0])]
        elif name == "random_split":
            each = shape[inputs[0].ndim :]
            parents = inputs[0].reshape(inputs[0].shape + (1,) * len(each))
            return [_derive(parents, np.arange(math.prod(each)).reshape(each))]
        elif name == "random_fold_in" and _is_literal(inputs[1]):
            return [_derive(inputs[0], int(inputs[1][1]) % 2**32)]
        return _rearranged(name, equation.params, inputs[0], shape)

    def _draw(self, keys: Sequence[int], draws: Draws, site: Site) -> None:
        for key in keys:
            if key in draws and not self._in_sampler:
                self.reused.append((draws[key], site))
            draws.setdefault(key, site)

    def _check_mapped(self, keys: np.ndarray, site: Site) -> None:
        """A sampler takes one key, so each `vmap` that maps over it adds an axis."""
        is_meant = self._clones.intersection(_numbers([keys]))
        if keys.ndim < self._maps and not self._in_sampler and not is_meant:
            self.unmapped.append(site)

    def _call(self, called: Any, inputs: list[Any], draws: Draws, site: Site) -> list[Any]:
        file = Path(jax_internals.name_and_file(jaxprs.inner(called))[1])
        is_sampler = is_library(str(file)) and "random" in file.parent.name + file.name
        if self._in_sampler or not is_sampler:
            return self.run(called, inputs, draws, site)
        # A sampler may try two methods on one key and keep one, as JAX's Poisson does.
        own: Draws = {}
        self._in_sampler = True
        results = self.run(called, inputs, own, site)
        self._in_sampler = False
        if own:
            self._check_mapped(next(x for x in inputs if isinstance(x, np.ndarray)), site)
        self._draw(list(own), draws, site)
        return results

    def _cond(self, equation: Any, inputs: list[Any], draws: Draws, site: Site) -> list[Any]:
        branches = [dict(draws) for _ in equation.params["branches"]]
        for branch, own in zip(equation.params["branches"], branches, strict=True):
            self.run(branch, inputs[1:], own, site)
        for own in branches:
            draws.update(own)
        return list(map(self.unknown, equation.outvars))

    def _while(self, equation: Any, inputs: list[Any], draws: Draws, site: Site) -> list[Any]:
        _, constants, carry = jaxprs.inputs_of_while(equation, inputs)
        for _ in range(2):
            carry = self.run(equation.params["body_jaxpr"], [*constants, *carry], draws, site)
        return list(map(self.unknown, equation.outvars))

    def _scan(self, equation: Any, inputs: list[Any], draws: Draws, site: Site) -> list[Any]:
        constants, carry, scanned = jaxprs.inputs_of_scan(equation, inputs)
        for turn in range(min(2, equation.params["length"])):
            slices = [
                each[turn, ...] if isinstance(each, np.ndarray) else ("slice", each, turn)
                for each in scanned
            ]
            results = self.run(equation.params["jaxpr"], [*constants, *carry, *slices], draws, site)
            carry = results[: len(carry)]
        return list(map(self.unknown, equation.outvars))


def _numbers(values: Sequence[Any]) -> list[int]:
    """The numbers of the keys among these values."""
    keys = (each for each in values if isinstance(each, np.ndarray))
    return [number for each in keys for number in each.flat[:_MOST_KEYS].tolist()]


def _maps_around(equation: Any) -> int:
    """The calls of `vmap` between an equation and its function, but for those of a Jacobian."""
    count = jax_internals.vmaps_around(equation)
    stack = jax_internals.call_stack(equation) if count else []
    names = [call.name.rpartition(".")[2] for call in stack]
    names = [name for name in names if name != "reraise_with_filtered_traceback"]
    callers = [caller for name, caller in itertools.pairwise(names) if name == "vmap_f"]
    return count - callers[:count].count("jacfun")


def _is_literal(value: Any) -> bool:
    return isinstance(value, tuple) and value[0] == "literal"


def _leaves(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        yield from value if isinstance(value, tuple | list) else [value]


def _extended(site: Site, equation: Any) -> Site:
    lines = users_lines(jax_internals.call_stack(equation))
    # JAX keeps the trace of an inner function, with the callers that it had the first time.
    return (*site, *lines[:1]) if site else tuple(reversed(lines))


def _rearranged(name: str, settings: Any, keys: Any, shape: tuple[int, ...]) -> list[Any] | None:
    if name in ("squeeze", "reshape") and (name == "squeeze" or settings["dimensions"] is None):
        return [keys.reshape(shape)]
    if name == "slice":
        strides = settings["strides"] or [1] * keys.ndim
        return [
            keys[tuple(map(slice, settings["start_indices"], settings["limit_indices"], strides))]
        ]
    if name == "unstack":
        return list(map(np.asarray, np.moveaxis(keys, settings["axis"], 0)))
    if name == "transpose":
        return [keys.transpose(settings["permutation"])]
    return None
