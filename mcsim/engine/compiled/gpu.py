"""Adapt a traced program to a GPU, and compile it so that it gives the same numbers every time.

Traces are written for a CPU, and do not know where they will run. What is changed here does not
change a result, but for rounding.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from mcsim.engine import jax_internals
from mcsim.engine.trace import jaxprs
from mcsim.model import McsimError
from mcsim.numerics.linalg import CHUNK_FOR_A_CACHE

OPTIONS = {
    # Otherwise sums by cluster are atomic additions, in whatever order the threads arrive.
    "xla_gpu_exclude_nondeterministic_ops": True,
    # Otherwise kernels are chosen by timing them, and those round differently.
    "xla_gpu_autotune_level": 0,
}
# cuSOLVER counts its workspace in 32 bits, which is reported to overflow near two million matrices.
MOST_MATRICES = 2**19
_FACTORISATIONS = (
    *("cholesky", "eigh", "lu", "qr", "geqrf", "geqp3", "householder_product", "ormqr", "svd"),
    *("triangular_solve", "tridiagonal"),
)
_BYTES_THAT_FILL_A_GPU = 2**28


def adapted(traced: Any) -> Any:
    """The same function without barriers and chunks, and with its largest library calls split."""
    jaxpr = jaxprs.inner(traced)
    changed = jaxpr.replace(eqns=[_adapted(equation) for equation in jaxpr.eqns])
    return changed if jaxpr is traced else core.ClosedJaxpr(changed, traced.consts)


def compile_repeatably(lowered: Any) -> Any:
    """Unlike those for a CPU, none of these options may be left out."""
    try:
        return lowered.compile(compiler_options=OPTIONS)
    except jax.errors.JaxRuntimeError as error:
        if "No such compile option" not in str(error):
            raise
        raise McsimError(
            f"Under JAX {jax.__version__}, mcsim cannot make a GPU's sums repeatable ({error}). "
            "Set device=cpu, or upgrade mcsim."
        ) from error


def _adapted(equation: Any) -> Any:
    equation = equation.replace(params={name: _inside(x) for name, x in equation.params.items()})
    name = equation.primitive.name
    if name == "optimization_barrier":
        return _as_call(equation, lambda *operands: operands)
    if name == "scan" and _is_in_chunks(equation):
        return _as_call(equation, _chunks_at_once(equation))
    if name in _FACTORISATIONS and math.prod(equation.invars[0].aval.shape[:-2]) > MOST_MATRICES:
        return _as_call(equation, _in_several_calls(equation))
    return equation


def _inside(parameter: Any) -> Any:
    if isinstance(parameter, core.Jaxpr | core.ClosedJaxpr):
        return adapted(parameter)
    if not isinstance(parameter, tuple) or not any(hasattr(x, "eqns") for x in parameter):
        return parameter
    parts = list(map(_inside, parameter))
    return type(parameter)(*parts) if hasattr(parameter, "_fields") else tuple(parts)


def _as_call(equation: Any, function: Callable[..., Any]) -> Any:
    """The equation with this function in place of its operation."""
    avals = [atom.aval for atom in equation.invars]
    body = jax.make_jaxpr(lambda *operands: list(function(*operands)))(*avals)
    return equation.replace(primitive=core.primitives.closed_call_p, params={"call_jaxpr": body})


def _is_in_chunks(scan: Any) -> bool:
    body = jaxprs.inner(scan.params["jaxpr"])
    _, carried, scanned = jaxprs.inputs_of_scan(scan, scan.invars)
    is_marked = jax_internals.name_and_file(body)[0] == CHUNK_FOR_A_CACHE
    return is_marked and bool(scanned) and not carried and not scan.effects


def _chunks_at_once(scan: Any) -> Callable[..., Any]:
    body = scan.params["jaxpr"]
    count = max(1, _BYTES_THAT_FILL_A_GPU // max(jaxprs.largest_array(body), 1))

    def at_once(*operands: Any) -> Any:
        constants, _, scanned = jaxprs.inputs_of_scan(scan, list(operands))
        chunk = core.jaxpr_as_fun(body)
        if count >= scan.params["length"]:
            return jax.vmap(lambda each: chunk(*constants, *each))(scanned)
        return jax.lax.map(lambda each: chunk(*constants, *each), scanned, batch_size=count)

    return at_once


def _in_several_calls(equation: Any) -> Callable[..., Any]:
    batch = equation.invars[0].aval.shape[:-2]

    def of_a_matrix(operands: Any) -> list[Any]:
        return jax.tree.leaves(equation.primitive.bind(*operands, **equation.params))

    def split(*operands: Any) -> list[Any]:
        flat = [each.reshape(-1, *each.shape[len(batch) :]) for each in operands]
        results = jax.lax.map(of_a_matrix, flat, batch_size=MOST_MATRICES)
        return [each.reshape(*batch, *each.shape[1:]) for each in results]

    return split
