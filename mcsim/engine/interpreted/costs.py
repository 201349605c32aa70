"""Estimate from a trace how long it takes to interpret and to compile.

The figures are seconds on one core of a recent processor. Only their ratios matter, and no clock is
read, so that a command always makes the same choice. `benchmarks/back_ends.py` measures how good
that choice is.
"""

import math
from collections.abc import Sequence
from typing import Any

from mcsim.engine.interpreted import elementwise, indexing, linalg
from mcsim.engine.interpreted.routine import Cost

_A_CALL = 3e-6
_A_CALL_OF_JAX = 1e-4
_TURNS_OF_A_SEARCH = 8  # a guess for a while loop
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "split", "unstack")
# For each entry of the largest operand or result, and for a call.
_BY_PRIMITIVE = {
    **dict.fromkeys(_VIEWS, (0.0, _A_CALL)),
    **dict.fromkeys(elementwise.ELEMENTARY, (8e-9, _A_CALL)),
    **dict.fromkeys(elementwise.SPECIAL, (1e-7, _A_CALL)),
    **dict.fromkeys(indexing.RULES, (4e-9, 10 * _A_CALL)),
    **dict.fromkeys(linalg.RULES, (5e-8, 20 * _A_CALL)),
    **dict.fromkeys(("random_bits", "random_split", "random_fold_in"), (2e-8, 50 * _A_CALL)),
    "jit": (3e-8, 60 * _A_CALL),  # one of our samplers
    "sort": (1e-8, 3 * _A_CALL),
    "dot_general": (1e-9, 5 * _A_CALL),
}
_AN_ENTRY = 8e-10
_TIMES_FOR_AN_ORDER = 5  # a sort that moves other arrays too must be a stable one
_A_PRODUCT = 1e-10  # within a product of matrices

_ANY_PROGRAM = 0.42
_AN_EQUATION = 1.8e-3
_A_PRIMITIVE_LEFT_TO_JAX = 0.1
_SHARE_WHEN_COMPILED = 0.15
_COMPILING_FOR_A_GPU = 60.0  # the longest that a built-in program has taken


def of_equation(equation: Any, inner: Sequence[Cost], by_jax: bool) -> Cost:
    """The cost of one equation. `inner` has those of its bodies or branches."""
    name = equation.primitive.name
    if name == "cond":
        return Cost(sum(x.of_a_call for x in inner), sum(x.of_a_lane for x in inner) / len(inner))
    if inner:
        turns = equation.params.get("length", _TURNS_OF_A_SEARCH)
        return Cost(*(turns * sum(each) for each in zip(*inner, strict=True)))
    counted = equation.outvars if name in ("gather", "dynamic_slice") else equation.invars
    entries = max((x.aval.size for x in (*counted, *equation.outvars)), default=0)
    if by_jax:
        return Cost(0.0, _A_CALL_OF_JAX + 10 * _AN_ENTRY * entries)
    an_entry, a_call = _BY_PRIMITIVE.get(name, (_AN_ENTRY, _A_CALL))
    if name == "sort" and len(equation.invars) > 1:
        an_entry *= _TIMES_FOR_AN_ORDER
    if name != "dot_general":
        return Cost(a_call, an_entry * entries)
    (summed, _), _ = equation.params["dimension_numbers"]
    terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    return Cost(a_call, an_entry * entries + _A_PRODUCT * terms * equation.outvars[0].aval.size)


def is_worth_compiling(
    cost: Cost, calls: int, lanes: int, equations: int, left_to_jax: int
) -> bool:
    """Whether compiling would save more time than it takes. `lanes` are those of all calls."""
    running = calls * cost.of_a_call + lanes * cost.of_a_lane
    saved = (1 - _SHARE_WHEN_COMPILED) * running + left_to_jax * _A_PRIMITIVE_LEFT_TO_JAX
    return saved > _ANY_PROGRAM + _AN_EQUATION * equations


def is_worth_a_gpu(cost: Cost) -> bool:
    """Whether one call would take a CPU longer than it takes to compile for a GPU."""
    return _SHARE_WHEN_COMPILED * (cost.of_a_call + cost.of_a_lane) > _COMPILING_FOR_A_GPU
