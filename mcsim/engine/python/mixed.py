"""The compiled half of a job that also has Python code. It takes one sample a call."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mcsim.engine import keys
from mcsim.engine.compiled import program
from mcsim.engine.compiled.compiling import Executable, compile_for
from mcsim.engine.jobs import Job, PlannedFit
from mcsim.engine.python.python_calls import Drawn
from mcsim.engine.trace.python_stand_ins import as_arrays
from mcsim.engine.trace.tracing import floats_of
from mcsim.model import DataError, Sample, trees


@dataclass(frozen=True)
class Sampler:
    """A compiled design, for Python estimators."""

    executable: Executable
    arguments: list[Any]

    @classmethod
    def of(cls, job: Job, device: Any) -> "Sampler":
        def draw(seed: Any, stream: Any, floats: Any, replication: Any) -> Any:
            return job.simulate(floats, keys.data_key(keys.stream_key(seed, stream), replication))

        arguments = np.int64(job.seed), np.uint32(job.stream), floats_of(job.design)
        executable = program.remembered(
            ("sampler", job.simulate.identity, device),
            lambda: compile_for(device, draw, *arguments, np.uint32(0)),
        )
        return cls(executable, jax.tree.leaves(arguments))

    def draw(self, example: Sample, replication: int) -> Drawn:
        """One sample, as NumPy arrays in the tree of the example."""
        leaves = self.executable.leaves(self.arguments, np.uint32(replication))
        return Drawn.of(trees.with_leaves(example, map(np.asarray, leaves)))


@dataclass(frozen=True)
class CompiledFit:
    """A compiled estimator, for the samples of a Python design."""

    executable: Executable
    arguments: list[Any]
    name: str
    kinds: list[tuple[tuple[int, ...], np.dtype[Any]]]
    width: int

    @classmethod
    def of(cls, job: Job, fit: PlannedFit, reference: Any, device: Any) -> "CompiledFit":
        def row(
            seed: Any, stream: Any, floats: Any, reference: Any, replication: Any, sample: Any
        ) -> Any:
            key = keys.estimator_key(keys.stream_key(seed, stream), replication, fit.name)
            return fit.row(floats, sample, reference, key)

        floats, sample = floats_of((fit.estimator, fit.scorer)), job.traced.output
        arguments = np.int64(job.seed), np.uint32(job.stream), floats, reference
        executable = program.remembered(
            ("fit", fit.row.identity, fit.name, device),
            lambda: compile_for(device, row, *arguments, np.uint32(0), sample),
        )
        kinds = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(sample)]
        return cls(executable, jax.tree.leaves(arguments), fit.name, kinds, fit.traced.layout.width)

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
        return np.asarray(self.executable.leaves(self.arguments, np.uint32(replication), leaves)[0])

    def _refusal(self, replication: int, difference: str) -> DataError:
        # Failing only these fits would leave a selected set of samples.
        return DataError(
            f"The estimator {self.name!r} is compiled, so all samples need one shape and type, but "
            f"that of replication {replication} has {difference}. Pad it and mask the rest, as "
            "`observed` does in a Panel, or use a mcsim.PythonEstimator."
        )
