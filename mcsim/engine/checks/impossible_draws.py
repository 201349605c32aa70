"""Find out, as a trace runs, whether a sampler was given an impossible parameter.

Such a draw is NaN or some other number, and a comparison or a `where` would hide it. So the trace
is rewritten to return one more result, which loops and branches pass outwards.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from mcsim.engine import jax_internals
from mcsim.engine.sources import Line, users_lines
from mcsim.engine.trace import jaxprs
from mcsim.numerics.random.arguments import is_covariance

Results = tuple[list[Any], Any]  # those of a function, and whether all its parameters were possible


def _positive(*parameters: Any) -> Any:
    return jnp.array([(each > 0).all() for each in parameters]).all()


def _is_probability(p: Any) -> Any:
    return (p >= 0) & (p <= 1)


# Conditions on the arguments after the key, by the name of the function in `jax.random`.
_OF_JAX: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("t", "chisquare", "beta", "f"), _positive),
    **dict.fromkeys(("pareto", "wald", "weibull_min", "generalized_normal"), _positive),
    "bernoulli": _is_probability,
    "geometric": lambda p: (p > 0) & (p <= 1),
    **dict.fromkeys(("poisson", "gamma", "rayleigh"), lambda size: size >= 0),  # 0 gives 0
    "dirichlet": lambda alpha: (alpha >= 0).all() & (alpha > 0).any(axis=-1).all(),
    "truncated_normal": lambda lower, upper: lower <= upper,
    "multivariate_normal": lambda mean, cov: is_covariance(cov),
}


def can_occur(traced: Any) -> bool:
    """Whether a function has a sampler with parameters to check."""
    return any(map(_has_checks, traced.eqns))


def places(traced: Any) -> Iterator[Line]:
    """The user's lines that call such samplers."""
    for equation in filter(_has_checks, traced.eqns):
        inner = [] if _condition(equation) else core.jaxprs_in_params(equation.params)
        own = users_lines(jax_internals.call_stack(equation))
        yield from [line for each in inner for line in places(each)] or own[:1]


def evaluate(traced: Any, arguments: Sequence[Any]) -> Results:
    """Call a traced function."""
    jaxpr = jaxprs.inner(traced)
    values = dict(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    possible = jnp.array(True)
    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        if condition := _condition(equation):
            possible &= jnp.all(condition(*map(jnp.asarray, inputs)))
        if not condition and _has_checks(equation):
            results, inside = _enter(equation, inputs)
            possible &= inside
        else:
            results = jax_internals.apply(jaxpr, equation, inputs)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars), possible


def _condition(equation: Any) -> Callable[..., Any] | None:
    """What must hold of the inputs of a call, if it is a sampler's."""
    if equation.params.get("name") == "marked_as_possible" and jaxprs.called(equation):
        # Differentiation adds further inputs, but the verdict is the only boolean.
        return lambda *inputs: jnp.array([x.all() for x in inputs if x.dtype == bool], bool)
    if holds := _OF_JAX.get(jaxprs.sampler_of_jax(equation) or ""):
        return lambda key, *parameters: holds(*parameters)
    # JAX's binomial is no call in a trace. It selects NaN for an impossible parameter.
    is_select = equation.primitive.name == "select_n"
    if is_select and jax_internals.was_made_by(equation, jax.random.binomial):
        return lambda *inputs: ~jnp.isnan(lax.select_n(*inputs))
    return None


def _has_checks(equation: Any) -> bool:
    if _condition(equation):
        return True
    can_be_entered = jaxprs.called(equation) or equation.primitive.name in ("scan", "while", "cond")
    if not can_be_entered or jaxprs.sampler_of_jax(equation):
        return False
    return any(map(can_occur, core.jaxprs_in_params(equation.params)))


def _enter(equation: Any, inputs: list[Any]) -> Results:
    if called := jaxprs.called(equation):
        return evaluate(called, inputs)
    if equation.primitive.name == "cond":
        branches = [lambda *x, each=each: evaluate(each, x) for each in equation.params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    return (_scan if equation.primitive.name == "scan" else _while)(equation, inputs)


def _scan(equation: Any, inputs: list[Any]) -> Results:
    constants, start, scanned = jaxprs.inputs_of_scan(equation, inputs)

    def step(state: Results, slices: list[Any]) -> tuple[Results, list[Any]]:
        results, possible = evaluate(equation.params["jaxpr"], [*constants, *state[0], *slices])
        return (results[: len(start)], state[1] & possible), results[len(start) :]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    (carried, possible), stacked = lax.scan(step, (start, jnp.array(True)), scanned, **options)
    return [*carried, *stacked], possible


def _while(equation: Any, inputs: list[Any]) -> Results:
    of_test, of_body, start = jaxprs.inputs_of_while(equation, inputs)

    def goes_on(carried: list[Any]) -> Any:
        return evaluate(equation.params["cond_jaxpr"], [*of_test, *carried])[0][0]

    def step(state: Results) -> Results:
        results, possible = evaluate(equation.params["body_jaxpr"], [*of_body, *state[0]])
        # Under vmap the test has a value for each lane, and a lane that has ended stays as it is.
        if (going := jnp.asarray(goes_on(state[0]))).ndim:
            results = [
                lax.select(lax.broadcast_in_dim(going, new.shape, range(going.ndim)), new, old)
                for new, old in zip(results, state[0], strict=True)
            ]
        return results, state[1] & possible

    return lax.while_loop(lambda state: jnp.any(goes_on(state[0])), step, (start, jnp.array(True)))
