"""All that mcsim takes from JAX beyond its stable interface.

If a later JAX changes one of these, the error names it and says what to install.
"""

import contextlib
import dataclasses
import functools
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

from mcsim.engine.sources import warn
from mcsim.model import McsimError

TRIED_VERSIONS = ((0, 10), (0, 11), (0, 12))


def version() -> tuple[int, ...]:
    """The first two numbers of JAX's version."""
    return tuple(int(part) for part in jax.__version__.split(".")[:2])


def _remedy() -> str:
    return f"Upgrade mcsim, or install 'jax<0.{TRIED_VERSIONS[-1][1] + 1}'."


@functools.cache
def warn_of(problem: str) -> None:
    """Say once what may go wrong with this version of JAX."""
    warn(f"Under JAX {jax.__version__}, {problem}. {_remedy()}")


@contextlib.contextmanager
def _needs(name: str) -> Iterator[None]:
    try:
        yield
    except (AttributeError, ImportError, KeyError, TypeError) as error:
        raise McsimError(
            f"JAX {jax.__version__} has changed {name}, which mcsim needs ({error}). {_remedy()}"
        ) from error


@_needs("backends_are_initialized")
def backends_have_started() -> bool:
    """Whether JAX has taken its devices."""
    from jax._src.xla_bridge import backends_are_initialized

    return bool(backends_are_initialized())


def is_in_a_callback() -> bool:
    """Whether a compiled program has called the code that is running."""
    frames = traceback.walk_stack(sys._getframe())
    return any(frame.f_globals.get("__name__") == "jax._src.callback" for frame, _ in frames)


@_needs("dce_jaxpr")
def without_dead_code(jaxpr: Any, keep_arguments: bool = True) -> tuple[Any, list[bool]]:
    """A jaxpr without the equations that no result needs, and which arguments it still takes."""
    from jax.interpreters.partial_eval import dce_jaxpr

    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=keep_arguments)


@_needs("the parameters of callbacks")
def callback_of(equation: Any) -> Callable[..., Any] | None:
    """The Python function whose result an equation takes, if it has one."""
    if equation.primitive.name not in ("pure_callback", "io_callback"):
        return None
    return equation.params["callback"].callback_func


@_needs("the operations that are objects")
def expansion_of(equation: Any) -> Any:
    """The jaxpr that such an operation stands for, as `searchsorted` is one from JAX 0.12."""
    if equation.primitive.name != "call_hi_primitive":
        return None
    operation = equation.params["_prim"]

    def expanded(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(operation.expand(*jax.tree.unflatten(operation.in_tree, leaves)))

    return jax.make_jaxpr(expanded)(*(atom.aval for atom in equation.invars))


@_needs("debug_info")
def name_and_file(jaxpr: Any) -> tuple[str, str]:
    """The name and the file of the Python function that was traced."""
    name, _, file = str(jaxpr.debug_info.func_src_info).partition(" at ")
    return name, file


def call_stack(equation: Any) -> list[traceback.FrameSummary]:
    """The calls that made an equation, the innermost first."""
    with _needs("source_info"):
        stack = equation.source_info.traceback
        return [
            traceback.FrameSummary(each.file_name, each.line_num, each.function_name, line="")
            for each in (stack.frames if stack else ())
        ]


def was_made_by(equation: Any, function: Callable[..., Any]) -> bool:
    """Whether a function was among those calls. It is much quicker than `call_stack`."""
    with _needs("source_info"):
        stack = equation.source_info.traceback
        return stack is not None and function.__code__ in stack.raw_frames()[0]


def vmaps_around(equation: Any) -> int:
    """The calls of `vmap` between an equation and the function that holds it."""
    with _needs("source_info"):
        return str(equation.source_info.name_stack).count("vmap(")


def apply(jaxpr: Any, equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """The results of one equation of a jaxpr."""
    pairs = zip(equation.invars, inputs, strict=True)
    given = {atom: value for atom, value in pairs if isinstance(atom, core.Var)}
    with _needs("Jaxpr"):
        parts = list(given), equation.outvars, [equation], equation.effects, jaxpr.debug_info
        alone, evaluate = core.Jaxpr([], *parts), jax.core.eval_jaxpr
    return list(evaluate(alone, [], *given.values()))


@_needs("the hook for lowering rules")
def lower_with(traced: Any, rules: Any) -> Any:
    """Lower a traced function with these pairs of a primitive and its rule."""
    parameters = jax._src.interpreters.mlir.LoweringParameters(override_lowering_rules=rules)
    return traced.lower(_private_parameters=parameters)


def lower_call(function: Callable[..., Any], context: Any, operands: Sequence[Any]) -> Any:
    """Within such a rule, lower a function in which the rule's primitive has its usual meaning."""
    from jax.interpreters import mlir

    module = context.module_context
    rules = module.lowering_parameters.override_lowering_rules
    others = tuple(pair for pair in rules if pair[0] is not context.primitive)
    parameters = dataclasses.replace(module.lowering_parameters, override_lowering_rules=others)
    context = context.replace(module_context=module.replace(lowering_parameters=parameters))
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)
