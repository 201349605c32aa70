"""Translate a jaxpr to a `Routine`. What has no rule is left to JAX."""

import enum
import inspect
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

from mcsim.engine import jax_internals
from mcsim.engine.interpreted import (
    control,
    costs,
    elementwise,
    indexing,
    linalg,
    random,
    reductions,
    shapes,
)
from mcsim.engine.interpreted.routine import Cost, Instruction, Routine, Rule
from mcsim.engine.trace import jaxprs
from mcsim.numerics.random import basic

RULES = (
    elementwise.RULES | shapes.RULES | indexing.RULES | reductions.RULES | linalg.RULES
) | random.RULES
if jax_internals.version() < (0, 12):
    RULES |= elementwise.BEFORE_JAX_0_12
_ROUNDED = (RULES.keys() & {"scatter-add", "scatter-mul"}).union(
    elementwise.RULES.keys() - elementwise.EXACT.keys(), reductions.ROUNDED, linalg.RULES
)
_IDENTITIES = ("optimization_barrier", "stop_gradient", "copy", "random_clone", "name")
# These parameters do not change a result. Any other that a rule lacks must be None or False.
_HINTS = {
    *("sharding", "out_sharding", "weak_type", "precision", "is_stable", "conjugate_a", "impl"),
    *("unique_indices", "indices_are_sorted"),
}
_OF_THE_NAME = {"update_jaxpr", "update_consts"}  # as in scatter-add
_DTYPES = {np.dtype(f"{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8)}
_DTYPES |= {np.dtype(bool), np.dtype(np.float32), np.dtype(np.float64)}
_NEED_ENTRIES = {*indexing.RULES, *linalg.RULES, "reduce_max", "reduce_min", "top_k"}


class NotInterpretable(Exception):
    """A trace has a value that no NumPy array can hold."""


def translate(traced: Any) -> Routine:
    """The routine of a jaxpr, with or without its constants."""
    builder = _Builder()
    arguments = [builder.place() for _ in jaxprs.inner(traced).invars]
    return builder.finish(builder.add_function(traced, arguments))


def to_numpy(value: Any) -> np.ndarray:
    """An array or a key as a routine holds it, but without lanes."""
    if isinstance(value, jax.Array) and _is_key(value):
        return np.asarray(random.wrap(np.asarray(jax.random.key_data(value))))
    return np.asarray(value)


def from_numpy(x: Any, like: Any) -> Any:
    """The inverse of `to_numpy`, for a value of this type."""
    if not _is_key(like):
        return x
    words = jax.numpy.stack([x >> 32, x], axis=-1).astype(np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


@cache
def _is_usual(dtype: Any) -> bool:
    """Whether the rules know a type. They leave complex and narrow numbers to JAX."""
    if isinstance(dtype, np.dtype):
        return dtype in _DTYPES
    if str(dtype) != "key<fry>":
        raise NotInterpretable(f"it has values of the type {dtype}")
    return True


class _Builder:
    """Collects the instructions of a function, and of those that it calls."""

    def __init__(self) -> None:
        self._constants: list[Any] = []
        self._instructions: list[tuple[Instruction, Cost, tuple[str, ...], bool]] = []

    def place(self, constant: Any = None) -> int:
        """A new place for a value."""
        self._constants.append(constant)
        return len(self._constants) - 1

    def add_function(self, traced: Any, arguments: Sequence[int]) -> list[int]:
        """Add a call. Returns the places of its results."""
        jaxpr = jaxprs.inner(traced)
        places = dict(zip(jaxpr.invars, arguments, strict=True))
        for name, value in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
            places[name] = self.place(
                to_numpy(value).astype(_dtype_of(name.aval), copy=False)[None]
            )

        def place_of(atom: Any) -> int:
            if isinstance(atom, core.Literal):
                return self.place(to_numpy(atom.val).astype(_dtype_of(atom.aval), copy=False)[None])
            return places[atom]

        for equation in jaxpr.eqns:
            results = self._add_equation(jaxpr, equation, list(map(place_of, equation.invars)))
            places.update(zip(equation.outvars, results, strict=True))
        return list(map(place_of, jaxpr.outvars))

    def _add_equation(self, jaxpr: Any, equation: Any, operands: list[int]) -> list[int]:
        name, parameters = equation.primitive.name, equation.params
        if name in _IDENTITIES:
            return operands
        if sampler := _own_sampler(equation):
            shape = equation.outvars[0].aval.shape[equation.invars[0].aval.ndim :]
            return self._add(equation, random.SAMPLERS[sampler], {"shape": shape}, operands)
        called = jaxprs.called(equation) or jax_internals.expansion_of(equation)
        if called and not _turns_on_rounding(equation):
            return self.add_function(called, operands)
        if name == "custom_linear_solve":
            lengths = parameters["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            used = operands[first : first + lengths.solve] + operands[sum(lengths) :]
            return self.add_function(parameters["jaxprs"].solve, used)
        if name == "platform_index":
            suits = [each is None or "cpu" in each for each in parameters["platforms"]]
            return [self.place(np.array([suits.index(True)], np.int32))]
        if name == "cond" and (known := self._constants[operands[0]]) is not None:
            return self.add_function(parameters["branches"][known[0]], operands[1:])
        if name in ("cond", "while") or (name == "scan" and parameters["length"]):
            return self._add(equation, *_control_flow(equation), operands)
        if (given := _parameters_for_rule(equation)) is None:
            by_jax = partial(_call_jax, jax.jit(partial(_apply, jaxpr, equation)))
            return self._add(equation, control.lane_by_lane, {"function": by_jax}, operands)
        if name in elementwise.RULES or name == "random_fold_in":
            operands = self._of_one_rank(equation, operands)
        return self._add(equation, RULES[name], given, operands)

    def _of_one_rank(self, equation: Any, operands: list[int]) -> list[int]:
        """A scalar beside an array gets axes of length one, so that their lanes meet."""
        ones = (1,) * equation.outvars[0].aval.ndim
        for position, (atom, at) in enumerate(zip(equation.invars, operands, strict=True)):
            if atom.aval.ndim == len(ones):
                continue
            if (constant := self._constants[at]) is not None:
                operands[position] = self.place(constant.reshape(1, *ones))
            else:
                operands[position] = self.place()
                step = Instruction(shapes.reshape, {"new_sizes": ones}, (at,), operands[position])
                self._instructions.append((step, Cost(), (), False))
        return operands

    def _add(self, equation: Any, rule: Rule, parameters: Any, operands: list[int]) -> list[int]:
        results, name = [self.place() for _ in equation.outvars], equation.primitive.name
        by_jax = rule is control.lane_by_lane
        is_sampler = rule in (random.bits, *random.SAMPLERS.values())
        is_list = by_jax or (equation.primitive.multiple_results and not is_sampler)
        rounds = name in _ROUNDED or by_jax or rule is random.normal
        step = Instruction(
            rule, parameters, tuple(operands), tuple(results) if is_list else results[0], (), rounds
        )
        inner = [x for each in parameters.values() for x in _routines_in(each)]
        left = (name,) if by_jax else tuple(x for each in inner for x in each.left_to_jax)
        cost = costs.of_equation(equation, [each.cost for each in inner], by_jax)
        self._instructions.append((step, cost, left, bool(equation.effects)))
        return results

    def finish(self, results: list[int]) -> Routine:
        """Drop what no result needs, and free each value after its last use."""
        needed, kept, total, left_to_jax = set(results), [], np.zeros(2), list[str]()
        for step, cost, left, has_effects in reversed(self._instructions):
            made = step.results if isinstance(step.results, tuple) else (step.results,)
            if has_effects or not needed.isdisjoint(made):
                kept.append(step._replace(dead=tuple({*step.operands, *made} - needed)))
                needed.update(step.operands)
                total += cost
                left_to_jax += left
        return Routine(kept[::-1], self._constants, results, Cost(*total), tuple(left_to_jax))


def _dtype_of(aval: Any) -> Any:
    return aval.dtype if isinstance(aval.dtype, np.dtype) else np.uint64


def _routines_in(value: Any) -> list[Routine]:
    values = value if isinstance(value, list) else [value]
    return [each for each in values if isinstance(each, Routine)]


def _own_sampler(equation: Any) -> str | None:
    """The name of a sampler of `mcsim.numerics` that has a rule, if the equation calls one."""
    name = equation.params.get("name")
    if name not in random.SAMPLERS or (len(equation.invars), len(equation.outvars)) != (1, 1):
        return None
    file = jax_internals.name_and_file(jaxprs.inner(jaxprs.called(equation)))[1]
    key, draws = equation.invars[0].aval, equation.outvars[0].aval
    # Under several vmaps, the axes of the keys may come in another order.
    is_plain = key.ndim <= 1 and draws.shape[: key.ndim] == key.shape and _is_key(key)
    return name if is_plain and _is_usual(key.dtype) and file.startswith(basic.__file__) else None


def _turns_on_rounding(equation: Any) -> bool:
    """Whether it is one of JAX's samplers that accept a count by a test in float32.

    That test cancels most of its digits, so another logarithm would often give another count.
    """
    if jaxprs.sampler_of_jax(equation) not in ("poisson", "binomial"):
        return False
    return jaxprs.computes_in(jaxprs.called(equation), np.dtype(np.float32))


def _control_flow(equation: Any) -> tuple[Rule, dict[str, Any]]:
    given = equation.params
    if equation.primitive.name == "cond":
        return control.cond, {"branches": list(map(translate, given["branches"]))}
    if equation.primitive.name == "while":
        parts = {"test": translate(given["cond_jaxpr"]), "body": translate(given["body_jaxpr"])}
        return control.while_loop, parts | {n: given[n] for n in ("cond_nconsts", "body_nconsts")}
    constants, carried, _ = map(len, jaxprs.inputs_of_scan(equation, equation.invars))
    counts = {"constants": constants, "carried": carried, "length": given["length"]}
    return control.scan, {"body": translate(given["jaxpr"]), "reverse": given["reverse"], **counts}


@cache
def _names_taken(name: str) -> frozenset[str]:
    rule = RULES[name]
    return frozenset(() if isinstance(rule, np.ufunc) else inspect.signature(rule).parameters)


def _parameters_for_rule(equation: Any) -> dict[str, Any] | None:
    """The parameters as plain data. None if no rule knows the primitive, its types or them."""
    name, avals = equation.primitive.name, [x.aval for x in (*equation.invars, *equation.outvars)]
    if not all(isinstance(aval, jax.core.ShapedArray) for aval in avals):
        raise NotInterpretable(f"its {name} works on references or tokens")
    unusual = [aval for aval in avals if not _is_usual(aval.dtype)]
    if unusual or name not in RULES:
        return None
    if name in _NEED_ENTRIES and not all(aval.size for aval in avals):
        return None
    taken = _names_taken(name)
    given: dict[str, Any] = dict.fromkeys(taken & {"noise"})  # see `Routine.run`
    for key, value in equation.params.items():
        if key in taken:
            given[key] = _plain(value)
        elif value is not None and value is not False and key not in _HINTS:
            is_implied = key in _OF_THE_NAME and (name != "scatter" or not value)
            if not is_implied and (key, value) != ("num_streams", 1):
                return None
    return given


def _plain(value: Any) -> Any:
    """Without JAX's classes, which a worker would have to import."""
    if isinstance(value, enum.Enum):
        return int(value) if isinstance(value, int) else value.name
    return tuple(map(_plain, value)) if isinstance(value, tuple | list) else value


def _apply(jaxpr: Any, equation: Any, *operands: Any) -> list[Any]:
    """One equation in JAX, with each key as one integer."""
    inputs = [from_numpy(x, atom.aval) for atom, x in zip(equation.invars, operands, strict=True)]
    results = jax_internals.apply(jaxpr, equation, inputs)
    return [random.wrap(jax.random.key_data(x)) if _is_key(x) else x for x in results]


def _call_jax(function: Any, *operands: np.ndarray) -> list[np.ndarray]:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        return [np.asarray(result) for result in function(*operands)]
