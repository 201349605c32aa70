"""Apply the rules to one program, through a private hook of JAX's."""

import hashlib
import inspect
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import primitives
from numpy.lib import introspect

from mcsim import numerics
from mcsim.engine import jax_internals
from mcsim.engine.compiled.cpu import elementary, integers, kernels, ordering, products, reductions
from mcsim.engine.sources import warn
from mcsim.model import SettingError

Rule = Callable[..., Any]

# With narrower vectors NumPy too calls the C library, and remainders take twice XLA's time.
_ONLY_WITH_AVX_512 = ("pow", "tan", "cbrt", "rem")
_SWITCH = "MCSIM_RULES"
_failures: list[str] = []


def rules() -> dict[str, Rule]:
    """The rule of each primitive, by its name."""
    table = {**integers.RULES, **elementary.RULES, **ordering.RULES, **reductions.RULES}
    table |= products.RULES
    if jax_internals.version() < (0, 12):
        table |= elementary.BEFORE_JAX_0_12 | integers.BEFORE_JAX_0_12
    unprofitable = () if _has_avx_512() else _ONLY_WITH_AVX_512
    return {name: rule for name, rule in table.items() if name not in unprofitable}


@cache
def _has_avx_512() -> bool:
    """NumPy has a second kernel for powers only on such a processor."""
    kernels_in_use = introspect.opt_func_info("^power$", "float64").get("power", {}).values()
    return any(not each["current"].startswith("baseline") for each in kernels_in_use)


def setting() -> str:
    """The user's switch: on, off, or empty."""
    switch = os.environ.get(_SWITCH, "")
    if switch not in ("", "on", "off"):
        raise SettingError(f"{_SWITCH} must be on or off, but it is {switch!r}.")
    return switch


def are_on() -> bool:
    """Whether programs for a CPU get the rules. A JAX that they cannot serve gets one warning."""
    switch = setting()
    if not switch and jax_internals.version() not in jax_internals.TRIED_VERSIONS:
        _give_up(f"they have not been tried with it; {_SWITCH}=on tries them")
    return switch != "off" and not _failures


def _give_up(reason: str) -> None:
    if not _failures:
        _failures.append(reason)
        warn(
            f"mcsim's faster operations for CPUs are off under JAX {jax.__version__} ({reason}). "
            "Results are the same to rounding."
        )


def identity() -> list[str] | None:
    """Differs whenever the rules would give another program."""
    return [_source_digest(), *rules()] if are_on() else None


@cache
def _source_digest() -> str:
    folders = Path(__file__).parent, Path(numerics.__file__).parent
    files = [file for folder in folders for file in sorted(folder.rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def lower(traced: Any) -> Any:
    """Lower a traced function for a CPU, with the rules if they are on."""
    if not are_on():
        return traced.lower()
    try:
        kernels.register()
        pairs = (
            (getattr(primitives, f"{name}_p"), _lowering(rule)) for name, rule in rules().items()
        )
        return jax_internals.lower_with(traced, tuple(pairs))
    except Exception as error:  # whatever has changed in JAX, its own lowering still works
        lowered = traced.lower()
        _give_up(f"{type(error).__name__}: {str(error)[:200]}")
        return lowered


@cache
def _lowering(rule: Rule) -> Callable[..., Any]:
    known = inspect.signature(rule).parameters

    def lowering(context: Any, *operands: Any, **parameters: Any) -> Any:
        # Parameters come and go between versions. One that is not set changes nothing.
        given = {name: value for name, value in parameters.items() if name in known}
        understood = all(parameters[name] is None for name in parameters.keys() - given.keys())

        def compute(*arrays: Any) -> Any:
            result = rule(*arrays, **given) if understood else None
            result = context.primitive.bind(*arrays, **parameters) if result is None else result
            return result if isinstance(result, list | tuple) else [result]

        return jax_internals.lower_call(compute, context, operands)

    return lowering
