"""The options with which XLA compiles for a CPU."""

from typing import Any

import jax

from mcsim.engine import jax_internals
from mcsim.engine.compiled.cpu import lowering
from mcsim.engine.trace import jaxprs

# This schedule deadlocks JAX 0.10 on independent batched LAPACK calls.
_CONCURRENT_SCHEDULE = "xla_cpu_enable_concurrency_optimized_scheduler"
_ALWAYS: dict[str, Any] = {
    _CONCURRENT_SCHEDULE: False,
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    # Otherwise sums go to a library too, which costs most studies 5 to 30%.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_SKIPPED_PASSES = "xla_disable_hlo_passes"
# JAX 0.10 compiles a tiny loop as one kernel, and fails if there is a barrier in it.
_LOOP_KERNELS = "small-while-loop-hoisting"


def for_program(jaxpr: Any, briefly_used: bool) -> dict[str, Any]:
    """The options that are safe and fast for a traced function."""
    is_old = jax_internals.version() < (0, 12)
    # Each core has its own replications, so splitting a kernel over cores only adds waiting.
    # The second pass would drop the barriers that stop random draws from being recomputed.
    skipped = ["cpu-parallel-task-assigner", "cse_barrier_expander"]
    if lowering.are_on():
        # A sum in stages stores its terms first. Only narrow floats need it, and they have a rule.
        skipped.append("tree_reduction_rewriter")
    if is_old and jaxprs.has_barrier_in_a_tiny_loop(jaxpr):
        skipped.append(_LOOP_KERNELS)
    options = _ALWAYS | {_SKIPPED_PASSES: ",".join(skipped)}
    if is_old and briefly_used:
        # The older code generator compiles in half the time, and its code is often slower.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def compile_with(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile. An option that this version of XLA does not know is left out."""
    try:
        return lowered.compile(compiler_options=options)
    except jax.errors.JaxRuntimeError as error:
        text, skipped = str(error), options.get(_SKIPPED_PASSES, _LOOP_KERNELS)
        known = {n: x for n, x in options.items() if f"No such compile option: '{n}'" not in text}
        if "opt-barrier" in text and _LOOP_KERNELS not in skipped:
            known[_SKIPPED_PASSES] = f"{skipped},{_LOOP_KERNELS}"
        if known == options:
            raise
    if _CONCURRENT_SCHEDULE in options.keys() - known.keys():
        jax_internals.warn_of(
            "mcsim cannot turn off XLA's concurrent schedule, with which a study may hang in its "
            "linear algebra"
        )
    return compile_with(lowered, known)
