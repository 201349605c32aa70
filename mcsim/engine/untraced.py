"""What is known of a Python design or estimator before a study runs, in place of a trace."""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from mcsim.engine import python_calls
from mcsim.engine.blame import blamed_on
from mcsim.engine.contents import Contents
from mcsim.engine.generators import Generators
from mcsim.engine.naming import scalars
from mcsim.engine.python_calls import Drawn
from mcsim.engine.shipping import generators_in
from mcsim.engine.tracing import Traced, has_reference
from mcsim.model import DataError, PythonDesign, Sample, Scorer, TraceError
from mcsim.model.description import digest
from mcsim.model.layout import OPEN_LAYOUT

_TRIES_FOR_AN_EXAMPLE = 20


@dataclass(frozen=True, eq=False)
class UntracedDesign:
    """Stands in for a `Traced`."""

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
        """The true values that do not depend on the sample."""
        return truth_of(self.design)

    @cached_property
    def output(self) -> Sample:
        """The shapes of a sample, which a compiled estimator needs."""
        errors = []
        with _generators(self.design, 0, 0) as generators:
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
                    return shapes_of(as_arrays(drawn))
        raise TraceError(errors[0]) from errors[0]

    def reference(self, scorer: Scorer | None, seed: int, stream: int) -> Any:
        """What a scorer computes once a cell."""
        if scorer is None or not has_reference(scorer):
            return None
        with _generators(self.design, seed, stream) as generators, blamed_on(scorer, "reference"):
            return jax.device_get(scorer.reference(self.design, generators.for_reference()))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class UntracedFit:
    """Stands in for a `TracedFit`. `reference` is its scorer's, on a design that is traced."""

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


@contextlib.contextmanager
def _generators(design: PythonDesign, seed: int, stream: int) -> Iterator[Generators]:
    generators = Generators(seed, stream, *generators_in(design))
    with generators.kept():
        yield generators


def truth_of(design: PythonDesign) -> dict[str, Any]:
    """What the design's method returns, which is the same each time also if it is simulated."""
    with _generators(design, 0, 0) as generators, blamed_on(design, "truth"):
        generators.for_reference()
        return scalars(np, "its result", design.truth())


def shapes_of(tree: Any) -> Any:
    """Stand-ins for arrays, to trace with."""
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays)


def as_arrays(drawn: Drawn) -> Sample:
    """A Python design's sample as a compiled estimator gets it. A DataFrame becomes a dict."""

    def convert(part: Any) -> Any:
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(part, pandas.DataFrame):
            return {name: convert(column) for name, column in part.items()}
        array = np.asarray(part)
        if array.dtype.kind not in "biufc":
            what = f"the column {part.name!r}" if hasattr(part, "name") else type(part).__name__
            raise DataError(
                f"a compiled estimator takes only arrays of numbers, but the sample has {what} of "
                f"type {array.dtype}. Code it as numbers, or use a mcsim.PythonEstimator."
            )
        return array

    return Sample(*jax.tree.map(convert, tuple(drawn)))
