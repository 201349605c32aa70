"""A traced function as a list of NumPy calls."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

Rule = Callable[..., Any]


class Instruction(NamedTuple):
    """One call. Its operands and results are places in a list of values.

    Attributes:
        rule: It returns an array, or a list of arrays if `results` is a tuple.
        dead: The places that nothing reads afterwards.
        rounds: Whether its floats may be rounded otherwise by a compiler.
    """

    rule: Rule
    parameters: Mapping[str, Any]
    operands: tuple[int, ...]
    results: int | tuple[int, ...]
    dead: tuple[int, ...] = ()
    rounds: bool = False


class Cost(NamedTuple):
    """The estimated seconds of a routine: those of a call, and those of each of its lanes."""

    of_a_call: float = 0.0
    of_a_lane: float = 0.0


@dataclass(frozen=True, eq=False)
class Routine:
    """A function of arrays with lanes. Its arguments take the first places.

    Attributes:
        constants: A value for each place, which is None unless it is known beforehand.
        left_to_jax: The primitives that have no rule, and that JAX compiles one by one.
    """

    instructions: Sequence[Instruction]
    constants: list[Any]
    results: Sequence[int]
    cost: Cost
    left_to_jax: tuple[str, ...]

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        values = self.constants.copy()
        values[: len(arguments)] = arguments
        for rule, parameters, operands, results, dead, _ in self.instructions:
            result = rule(*[values[at] for at in operands], **parameters)
            if isinstance(results, int):
                values[results] = result
            else:
                for at, each in zip(results, result, strict=True):
                    values[at] = each
            for at in dead:
                values[at] = None
        return [values[at] for at in self.results]

    def run(
        self, arguments: Sequence[np.ndarray], noise: np.random.Generator | None = None
    ) -> list[np.ndarray]:
        """Call it from outside. `noise` moves each rounded result at random in its last digits."""
        with np.errstate(all="ignore"):
            return (self if noise is None else self._with_noise(noise))(*arguments)

    def _with_noise(self, rng: np.random.Generator) -> "Routine":
        def inside(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(inside, value))
            return value._with_noise(rng) if isinstance(value, Routine) else value

        instructions = [
            each._replace(
                rule=partial(_noisy, each.rule, rng) if each.rounds else each.rule,
                parameters={
                    name: rng if name == "noise" else inside(value)
                    for name, value in each.parameters.items()
                },
            )
            for each in self.instructions
        ]
        return replace(self, instructions=instructions)


def _noisy(rule: Rule, rng: np.random.Generator, /, *operands: Any, **parameters: Any) -> Any:
    def moved(x: np.ndarray) -> np.ndarray:
        if x.dtype.kind != "f":
            return x
        # A number with few digits, such as a count, has not been rounded.
        was_rounded = x != x.astype(np.float32 if x.itemsize == 8 else np.float16)
        steps = rng.integers(-2, 3, x.shape, np.int8) * was_rounded
        return x * (1 + steps * np.finfo(x.dtype).eps).astype(x.dtype, copy=False)

    result = rule(*operands, **parameters)
    return list(map(moved, result)) if isinstance(result, list) else moved(result)


def lanes_of(arrays: Sequence[np.ndarray]) -> int:
    """The lanes of a result that is made from these."""
    return max(map(len, arrays), default=1)


def with_lanes(x: np.ndarray, lanes: int) -> np.ndarray:
    """A read-only view of a value with so many lanes."""
    return x if len(x) == lanes else np.broadcast_to(x, (lanes, *x.shape[1:]))


def in_step(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The values, each with the lanes of the widest."""
    lanes = lanes_of(arrays)
    return [with_lanes(x, lanes) for x in arrays]


def after_lanes(axes: Sequence[int]) -> tuple[int, ...]:
    """The axes of a primitive as those of its arrays here."""
    return tuple([axis + 1 for axis in axes])
