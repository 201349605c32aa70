"""Drop the work that nothing uses, and do once what several estimators have in common.

XLA does both too, but only after Python has lowered all of it, and it misses equal loops.
"""

from collections.abc import Hashable
from typing import Any

from jax.extend import core

from mcsim.engine import jax_internals
from mcsim.engine.identity.fingerprints import Fingerprints
from mcsim.engine.trace import jaxprs


def simplified(traced: Any) -> Any:
    """A traced function with the same arguments and results."""
    jaxpr = jax_internals.without_dead_code(traced.jaxpr)[0]
    first_of: dict[Hashable, Any] = {}
    hashes = Fingerprints()
    stand_ins = {
        name: first_of.setdefault(hashes.of_constant(value, name.aval), name)
        for name, value in zip(jaxpr.constvars, traced.consts, strict=True)
    }

    def renamed(atoms: Any) -> list[Any]:
        return [x if isinstance(x, core.Literal) else stand_ins.get(x, x) for x in atoms]

    def work_of(equation: Any, operands: list[Any]) -> Hashable:
        return (
            hashes.of_operation(equation),
            *(
                hashes.of_constant(x.val, x.aval) if isinstance(x, core.Literal) else x
                for x in operands
            ),
            *map(type, equation.outvars),  # an unused result has no name to refer to
        )

    equations = []
    for equation in jaxpr.eqns:
        first, operands = equation, renamed(equation.invars)
        # What Python code does when it is called twice cannot be known.
        if not equation.effects and not jaxprs.step_calls_python(equation):
            first = first_of.setdefault(work_of(equation, operands), equation)
        if first is equation:
            equations.append(equation.replace(invars=operands))
        else:
            stand_ins.update(zip(equation.outvars, first.outvars, strict=True))
    jaxpr = jaxpr.replace(eqns=equations, outvars=renamed(jaxpr.outvars))
    return core.ClosedJaxpr(jaxpr, traced.consts)
