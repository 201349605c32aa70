"""What is known of a Python design or estimator before a study runs, in place of a trace."""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from mcsim.engine.checks.user_errors import blamed_on
from mcsim.engine.identity.contents import Contents
from mcsim.engine.naming import scalars
from mcsim.engine.python import python_calls
from mcsim.engine.python.generators import Generators
from mcsim.engine.python.python_calls import Drawn
from mcsim.engine.python.shipping import generators_of
from mcsim.engine.trace.tracing import Traced, has_reference
from mcsim.model import DataError, PythonDesign, Sample, Scorer, TraceError, trees
from mcsim.model.hashes import digest
from mcsim.model.layout import OPEN_LAYOUT

_TRIES_FOR_AN_EXAMPLE = 20


@dataclass(frozen=True, eq=False)
class UntracedDesign:
    """A Python design, with the attributes that the engine reads off a `Traced`."""

    design: PythonDesign
    contents: Contents

    calls_python = True
    is_random = True  # its first replication tells
    largest_array = 0

    @property
    def fingerprint(self) -> str:
        """A hash of its code and of all that it holds."""
        return self.contents.exact

    @property
    def unseen(self) -> tuple[Any, ...]:
        """The objects that the fingerprint may not cover."""
        return self.contents.unseen

    @cached_property
    def truth(self) -> dict[str, Any]:
        """The true values that do not depend on the sample, the same also if they are simulated."""
        with self._generators(0, 0) as generators, blamed_on(self.design, "truth"):
            generators.for_reference()
            return scalars(np, "its result", self.design.truth())

    @cached_property
    def output(self) -> Sample:
        """The shapes of a sample, which a JAX estimator needs."""
        return shapes_of(self.example)

    @cached_property
    def example(self) -> Sample:
        """The first sample that can be drawn, as arrays."""
        errors = []
        with self._generators(0, 0) as generators:
            for replication in range(_TRIES_FOR_AN_EXAMPLE):
                try:
                    with (
                        blamed_on(self.design, "simulate"),
                        python_calls.fresh(self.design, generators) as design,
                    ):
                        drawn = python_calls.draw(
                            design, self.truth, generators.for_data(replication)
                        )
                except (TraceError, DataError) as error:
                    errors.append(error)
                else:
                    return as_arrays(drawn)
        raise TraceError(errors[0]) from errors[0]

    def reference(self, scorer: Scorer | None, seed: int, stream: int) -> Any:
        """What a scorer computes once a cell."""
        if scorer is None or not has_reference(scorer):
            return None
        with self._generators(seed, stream) as generators, blamed_on(scorer, "reference"):
            return trees.on_host(scorer.reference(self.design, generators.for_reference()))  # type: ignore[arg-type]

    @contextlib.contextmanager
    def _generators(self, seed: int, stream: int) -> Iterator[Generators]:
        generators = generators_of(self.design, self.contents, seed, stream)
        with generators.kept():
            yield generators


@dataclass(frozen=True, eq=False)
class UntracedFit:
    """A Python estimator, with the attributes of a `TracedFit`.

    Attributes:
        reference: The trace of its scorer's reference, if the design is JAX.
    """

    contents: Contents
    reference: Traced | None

    calls_python = True
    is_random = True
    largest_array = 0
    layout = OPEN_LAYOUT

    @property
    def fingerprint(self) -> str:
        """A hash of its code and of all that it and its scorer hold."""
        return digest(self.contents.exact, self.reference and self.reference.fingerprint)

    @property
    def unseen(self) -> tuple[Any, ...]:
        """The objects that the fingerprint may not cover."""
        return self.contents.unseen


def shapes_of(tree: Any) -> Any:
    """Stand-ins for arrays, to trace with."""
    arrays = trees.map_leaves(np.asarray, tree)
    return trees.map_leaves(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays)


def as_arrays(drawn: Drawn) -> Sample:
    """A Python design's sample as a JAX estimator gets it. A DataFrame becomes a dict."""

    def convert(part: Any) -> Any:
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(part, pandas.DataFrame):
            if part.columns.has_duplicates:
                twice = part.columns[part.columns.duplicated()][0]
                raise DataError(f"a JAX estimator takes columns by name, and two are {twice!r}.")
            return {name: convert(column) for name, column in part.items()}
        if trees.has_mask(part):
            raise DataError(
                "a JAX estimator would take the masked entries of the sample for data. Return "
                "the values and the mask as two arrays, or use a mcsim.PythonEstimator."
            )
        array = np.asarray(part)
        if array.dtype.kind not in "biufc":
            what = f"the column {part.name!r}" if hasattr(part, "name") else type(part).__name__
            raise DataError(
                f"a JAX estimator takes only arrays of numbers, but the sample has {what} of "
                f"type {array.dtype}. Code it as numbers, or use a mcsim.PythonEstimator."
            )
        return array

    return Sample(*trees.map_leaves(convert, tuple(drawn)))
