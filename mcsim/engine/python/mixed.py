"""The JAX half of a job that also has Python code. It takes one sample a call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mcsim.engine import back_ends, keys
from mcsim.engine.checks import compiler_check
from mcsim.engine.checks.compiler_check import Comparison, Interpret
from mcsim.engine.compiled.compiling import Executable, compile_for, remembered
from mcsim.engine.dispatch.payloads import Payload
from mcsim.engine.identity.checksums import SampleForm
from mcsim.engine.interpreted.routine import with_lanes
from mcsim.engine.jobs import Job, PlannedFit
from mcsim.engine.python.python_calls import Drawn
from mcsim.engine.trace.python_stand_ins import UntracedDesign, as_arrays
from mcsim.engine.trace.tracing import Traced, floats_of
from mcsim.model import DataError, Sample, trees

_MOST_CHECKED = 6


@dataclass(frozen=True)
class Interpreted:
    """A routine that is called as an `Executable` is."""

    payload: Payload
    working_memory = 0

    def leaves(self, *arguments: Any) -> list[Any]:
        """The results as a flat list."""
        return [x[0] for x in self.payload.open().run(back_ends.as_lanes(arguments))]


def _prepared(
    job: Job,
    function: Callable[..., Any],
    examples: Callable[[int], tuple[Any, ...]],
    comparison: Callable[[Interpret, int], Comparison],
) -> Executable | Interpreted:
    """A function on the better back end. `examples` gives its arguments in a replication."""
    traced, calls = Traced.of(function, *examples(0)), job.workload.replications
    if not back_ends.compiles([traced], job.compile, calls, calls):
        return Interpreted(back_ends.payload_of(back_ends.routine_of(traced), [traced]))
    device = jax.local_devices(backend="cpu")[0]
    executable = remembered(
        ("one sample", traced.identity, device), lambda: compile_for(device, traced, *examples(0))
    )
    if executable.payload in compiler_check.passed or not compiler_check.can_check([traced]):
        return executable

    def flat(results: list[Any], lanes: int) -> np.ndarray:
        return np.hstack([with_lanes(x, lanes).reshape(lanes, -1) for x in results], dtype=float)

    def interpret(replications: np.ndarray, noise: np.random.Generator | None) -> np.ndarray:
        lanes = len(replications)  # they are all the same replication
        arguments = [with_lanes(x, lanes) for x in back_ends.as_lanes(examples(replications[0]))]
        return flat(back_ends.routine_of(traced).run(arguments, noise), lanes)

    check = comparison(interpret, sum(leaf.size for leaf in jax.tree.leaves(traced.output)))
    for replication in range(_MOST_CHECKED):
        if not check.has_passed:
            results = executable.leaves(*examples(replication))
            check.add(replication, flat(back_ends.as_lanes(results), 1))
    compiler_check.passed.add(executable.payload)
    return executable


@dataclass(frozen=True)
class Sampler:
    """A JAX design, for Python estimators."""

    function: Executable | Interpreted
    arguments: list[Any]
    form: SampleForm

    @classmethod
    def of(cls, job: Job) -> "Sampler":
        def draw(seed: Any, stream: Any, floats: Any, replication: Any) -> Any:
            return job.simulate(floats, keys.data_key(keys.stream_key(seed, stream), replication))

        def comparison(interpret: Interpret, width: int) -> Comparison:
            name = f"an entry of the sample of {type(job.design).__name__}"
            return Comparison(interpret, lambda _: name, np.zeros(width))

        arguments = np.int64(job.seed), np.uint32(job.stream), floats_of(job.design)
        function = _prepared(job, draw, lambda at: (*arguments, np.uint32(at)), comparison)
        return cls(function, jax.tree.leaves(arguments), job.simulate.sample_form)

    def draw(self, example: Sample, replication: int) -> Drawn:
        """One sample, as NumPy arrays in the tree of the example."""
        leaves = self.function.leaves(self.arguments, np.uint32(replication))
        return Drawn.of(trees.with_leaves(example, [np.asarray(x, order="C") for x in leaves]))

    def checksums(self, sample: Drawn, with_hidden: bool) -> np.ndarray:
        """Those that the sample would have in a job without Python."""
        leaves = [leaf[None] for leaf in jax.tree.leaves(sample)]
        return np.concatenate(self.form.checksums(np, leaves, with_hidden))


@dataclass(frozen=True)
class JaxFit:
    """A JAX estimator, for the samples of a Python design."""

    function: Executable | Interpreted
    arguments: list[Any]
    name: str
    kinds: list[tuple[tuple[int, ...], np.dtype[Any]]]
    width: int

    @classmethod
    def of(cls, job: Job, fit: PlannedFit, reference: Any) -> "JaxFit":
        def row(
            seed: Any, stream: Any, floats: Any, reference: Any, replication: Any, sample: Any
        ) -> Any:
            key = keys.estimator_key(keys.stream_key(seed, stream), replication, fit.name)
            return fit.row(floats, sample, reference, key)

        def examples(replication: int) -> tuple[Any, ...]:
            # The user's code may not run on this thread, so one sample serves, a little rescaled.
            def rescaled(x: np.ndarray) -> np.ndarray:
                return np.where(x % 1 == 0, x, x * (1 + 1e-9 * int(replication))).astype(x.dtype)

            floats = (rescaled(x) if x.dtype.kind == "f" else x for x in jax.tree.leaves(sample))
            with np.errstate(invalid="ignore"):
                return *arguments, np.uint32(replication), trees.with_leaves(sample, floats)

        def comparison(interpret: Interpret, _: int) -> Comparison:
            return compiler_check.comparison_of(interpret, [(fit.name, fit.traced.layout)])

        assert isinstance(job.traced, UntracedDesign)
        floats, sample = floats_of((fit.estimator, fit.scorer)), job.traced.example
        arguments = np.int64(job.seed), np.uint32(job.stream), floats, reference
        kinds = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(sample)]
        function = _prepared(job, row, examples, comparison)
        return cls(function, jax.tree.leaves(arguments), fit.name, kinds, fit.traced.layout.width)

    def row(self, example: Sample, drawn: Drawn, replication: int) -> np.ndarray:
        """The row of one fit."""
        sample = as_arrays(drawn)
        leaves, tree = jax.tree.flatten(sample)
        expected: object = jax.tree.structure(example)
        if expected != tree:
            raise self._refusal(replication, "other names or parts than the first")
        if trees.orders_of_keys(sample.observed) != trees.orders_of_keys(example.observed):
            raise self._refusal(replication, "its columns in another order than the first")
        for at, (shape, dtype) in enumerate(self.kinds):
            if leaves[at].shape != shape or not np.can_cast(leaves[at].dtype, dtype):
                now = f"{leaves[at].dtype} of shape {leaves[at].shape}"
                raise self._refusal(replication, f"{now}, where the first has {dtype} of {shape}")
            leaves[at] = leaves[at].astype(dtype, copy=False)
        return np.asarray(self.function.leaves(self.arguments, np.uint32(replication), leaves)[0])

    def _refusal(self, replication: int, difference: str) -> DataError:
        # Failing only these fits would leave a selected set of samples.
        return DataError(
            f"The estimator {self.name!r} is JAX, so all samples need one shape and type, but "
            f"that of replication {replication} has {difference}. Pad it and mask the rest, as "
            "`observed` does in a Panel, or use a mcsim.PythonEstimator."
        )
