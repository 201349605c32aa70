"""What can be read off a traced function: its size, and what it calls."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.extend import core

from mcsim.engine import jax_internals

_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "checkpoint",
    "remat2",
    "custom_jvp_call",
    "custom_vjp_call",
)
_BYTES_OF_A_TINY_LOOP = 256
_WITH_BARRIERS = ("optimization_barrier", "random_", "threefry")


def inner(traced: Any) -> Any:
    """A function without its constants."""
    return getattr(traced, "jaxpr", traced)


def called(equation: Any) -> Any:
    """The function that an equation does nothing but call, or None."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


def inputs_of_scan(equation: Any, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The constants, what is carried, and what is scanned."""
    # JAX's versions name these counts differently, but what is scanned has one more axis.
    body = inner(equation.params["jaxpr"])
    whole, carried = (
        sum(outer.aval.shape == own.aval.shape for outer, own in zip(*pair, strict=True))
        for pair in ((equation.invars, body.invars), (equation.outvars, body.outvars))
    )
    return inputs[: whole - carried], inputs[whole - carried : whole], inputs[whole:]


def inputs_of_while(equation: Any, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The constants of the test, those of the body, and what is carried."""
    first, second = equation.params["cond_nconsts"], equation.params["body_nconsts"]
    return inputs[:first], inputs[first : first + second], inputs[first + second :]


def _equations(traced: Any) -> Iterator[Any]:
    for equation in traced.eqns:
        yield equation
        for body in core.jaxprs_in_params(equation.params):
            yield from _equations(body)


def size_in_bytes(array: Any) -> int:
    """The size of an abstract array."""
    return math.prod(array.shape) * array.dtype.itemsize if hasattr(array, "shape") else 0


def largest_array(traced: Any) -> int:
    """The bytes of the largest array that the function makes."""
    sizes = (size_in_bytes(made.aval) for step in _equations(traced) for made in step.outvars)
    return max(sizes, default=0)


def computes_in(traced: Any, dtype: Any) -> bool:
    """Whether the function makes an array of this type."""
    made = (each.aval for step in _equations(traced) for each in step.outvars)
    return any(getattr(aval, "dtype", None) == dtype for aval in made)


def calls_python(traced: Any) -> bool:
    """Whether the function calls back into Python, where its behaviour cannot be seen."""
    return any(map(step_calls_python, traced.eqns))


def step_calls_python(equation: Any) -> bool:
    """Whether one equation calls back into Python."""
    if "callback" in equation.primitive.name or equation.primitive.name == "debug_print":
        return True
    return any(map(calls_python, core.jaxprs_in_params(equation.params)))


def callbacks(traced: Any) -> list[Any]:
    """The Python functions whose results the function uses."""
    return list(filter(None, map(jax_internals.callback_of, _equations(traced))))


def count_of_equations(traced: Any) -> int:
    """A measure of the time that it takes to compile."""
    return sum(1 for _ in _equations(traced))


def samplers_of_jax(traced: Any, times: int = 1) -> Iterator[tuple[str, int]]:
    """Each use of a function of `jax.random`, with its draws. A while loop counts as one turn."""
    for equation in traced.eqns:
        if name := sampler_of_jax(equation):
            yield name, times * math.prod(equation.outvars[0].aval.shape)
            continue
        for body in core.jaxprs_in_params(equation.params):
            yield from samplers_of_jax(body, times * equation.params.get("length", 1))


def sampler_of_jax(equation: Any) -> str | None:
    """The name of the function of `jax.random` that an equation calls."""
    if (function := called(equation)) is None:
        return None
    name, file = jax_internals.name_and_file(inner(function))
    within_jax = file.removeprefix(str(Path(jax.__file__).parent))
    return name.strip("_") if within_jax != file and "random" in within_jax else None


def has_barrier_in_a_tiny_loop(traced: Any) -> bool:
    """Whether a loop over a few numbers has a barrier, or an operation that is lowered to one."""
    loops = (step for step in _equations(traced) if step.primitive.name in ("scan", "while"))
    return any(
        largest_array(body) <= _BYTES_OF_A_TINY_LOOP
        and any(step.primitive.name.startswith(_WITH_BARRIERS) for step in _equations(body))
        for loop in loops
        for body in core.jaxprs_in_params(loop.params)
    )
