"""Trace each design and estimator once, before anything compiles.

Tracing them one by one tells whose code is at fault, and lets a sweep over floats reuse the trace.
"""

import contextlib
import dataclasses
import traceback
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PRNGKeyArray

from mcsim.engine import jaxprs, record
from mcsim.model import (
    DataError,
    Design,
    Estimate,
    Estimator,
    McsimError,
    Sample,
    Scorer,
    TraceError,
)
from mcsim.model.description import digest
from mcsim.model.layout import Layout

_ADVICE: dict[Any, str] = {
    jax.errors.TracerBoolConversionError: (
        "A Python `if`, `while`, `and` or `or` depends on data or on a float setting. "
        "Use jnp.where, & and |, or jax.lax.while_loop; check settings in a `check` method."
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy, SciPy or pandas was given a traced array. Use jax.numpy and jax.scipy."
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "Selecting rows with a mask makes a shape depend on the data. "
        "Keep every row and weight it, as in jnp.where(mask, x, 0)."
    ),
    (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError): (
        "A Python number was needed where there is a traced one. Avoid float(), int() and the "
        "math module on data and float settings, and annotate a setting that is a size as int."
    ),
}


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, float | np.floating | np.ndarray | jax.Array)


def floats_of(settings: Any) -> list[Any]:
    """The settings that a compiled program takes as arguments."""
    leaves = jax.tree.leaves(settings)
    return [x if isinstance(x, jax.Array) else np.asarray(x) for x in leaves if _is_traced(x)]


def with_floats(settings: Any, floats: Sequence[Any]) -> Any:
    """The inverse of `floats_of`."""
    remaining = iter(floats)
    return jax.tree.map(lambda leaf: next(remaining) if _is_traced(leaf) else leaf, settings)


def structure_of(settings: Any) -> Hashable:
    """Equal for settings that differ only in floats."""
    leaves, tree = jax.tree.flatten(settings)

    def signature(leaf: Any) -> tuple[Any, Any]:
        if _is_traced(leaf):
            return np.shape(leaf), str(getattr(leaf, "dtype", "float64"))
        return type(leaf), leaf if isinstance(leaf, Hashable) else id(leaf)

    return tree, tuple(map(signature, leaves))


@contextlib.contextmanager
def blamed_on(owner: object, method: str) -> Iterator[None]:
    """Turn a failure inside the user's method into a message that says where and why."""
    where = f"{type(owner).__name__}.{method}"
    try:
        yield
    except DataError as error:
        raise DataError(f"{type(owner).__name__} cannot be used here: {error}") from error
    except TraceError as error:
        raise TraceError(f"{where}: {error}") from error
    except (McsimError, MemoryError):
        raise
    except Exception as error:
        advice = next((text for kind, text in _ADVICE.items() if isinstance(error, kind)), "")
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        message = f"{where} cannot be traced by JAX{_users_line(error)}\n  {cause}\n{advice}"
        raise TraceError(message.rstrip()) from error


def _users_line(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    foreign = ("site-packages", "mcsim/engine", "contextlib", "<frozen")
    own = [frame for frame in frames if not any(part in frame.filename for part in foreign)]
    return f" at {own[-1].filename}:{own[-1].lineno}\n  {own[-1].line}" if own else ":"


@dataclass(frozen=True, eq=False)
class Traced:
    """A function that has been traced once and can be replayed inside any program."""

    jaxpr: Any
    output: Any

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Traced":
        """Trace a function at abstract or concrete arguments."""
        return cls(*jax.make_jaxpr(function, return_shape=True)(*arguments))

    def __call__(self, *arguments: Any) -> Any:
        results = jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.output), results)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the computation."""
        return jaxprs.fingerprint(self.jaxpr)

    @cached_property
    def largest_array(self) -> int:
        """The bytes of its largest array."""
        return jaxprs.largest_array(self.jaxpr)

    @cached_property
    def identity(self) -> Hashable:
        """Equal for traces that compute the same, which cannot be told if there is a callback."""
        return object() if jaxprs.calls_python(self.jaxpr) else self.fingerprint


@dataclass(frozen=True, eq=False)
class TracedFit:
    """An estimator with its scorer: (floats, sample, reference, key) -> row."""

    row: Traced
    reference: Traced | None
    layout: Layout

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the computation and of the names that it reports."""
        reference = self.reference and self.reference.fingerprint
        return digest(self.row.fingerprint, reference, list(self.layout.variables.items()))


def abstract_key() -> Any:
    """A stand-in for a key, to trace with."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def draw(design: Design, key: PRNGKeyArray) -> Sample:
    """One sample, with the whole truth attached."""
    with blamed_on(design, "truth"):
        truth = record.scalars("its result", design.truth())
    with blamed_on(design, "simulate"):
        drawn = design.simulate(key)
        if drawn is None:
            raise TraceError("it returned None. Return the sample, as in {'x': x}.")
        sample = drawn if isinstance(drawn, Sample) else Sample(drawn)
        truth |= record.scalars("Sample.truth", sample.truth)
        return jax.tree.map(jnp.asarray, dataclasses.replace(sample, truth=truth))


def fit(estimator: Estimator, sample: Sample, key: PRNGKeyArray) -> Estimate:
    """Fit an estimator to what it is allowed to see."""
    # A copy, so that an estimator that writes into a dict of data cannot affect its scorer.
    seen = jax.tree.map(lambda leaf: leaf, Sample(sample.observed, sample.latent))
    with blamed_on(estimator, "fit"):
        return estimator.fit(seen if estimator.oracle else seen.observed, key)


def trace_design(design: Design) -> Traced:
    """(floats, key) -> sample."""
    return Traced.of(
        lambda floats, key: draw(with_floats(design, floats), key),
        floats_of(design),
        abstract_key(),
    )


def trace_fit(
    design: Design, sample_shape: Sample, estimator: Estimator, scorer: Scorer | None
) -> TracedFit:
    """Trace an estimator and its scorer on a design's sample."""
    layouts = []

    def reference_of(floats: Sequence[Any], key: PRNGKeyArray) -> Any:
        traced_design, traced_scorer = with_floats((design, scorer), floats)
        with blamed_on(scorer, "reference"):
            return traced_scorer.reference(traced_design, key)

    def row_of(floats: Sequence[Any], sample: Sample, reference: Any, key: PRNGKeyArray) -> Any:
        traced_estimator, traced_scorer = with_floats((estimator, scorer), floats)
        estimate, scores = fit(traced_estimator, sample, key), {}
        if scorer is not None and isinstance(estimate, Estimate):
            with blamed_on(scorer, "score"):
                scored = traced_scorer.score(estimate, sample, reference).items()
                scores = {name: record.scalars(f"[{name!r}]", row) for name, row in scored}
        with blamed_on(estimator, "fit"):
            layout, row = record.to_row(estimate, sample, scores)
        layouts.append(layout)
        return row

    key = abstract_key()
    reference = None
    if scorer is not None and type(scorer).reference is not Scorer.reference:
        reference = Traced.of(reference_of, floats_of((design, scorer)), key)
    floats = floats_of((estimator, scorer))
    row = Traced.of(row_of, floats, sample_shape, reference and reference.output, key)
    return TracedFit(row, reference, layouts[0])


class Tracer:
    """Remembers the traces of one study."""

    # A user's code can change between studies through a global or a notebook cell; ours cannot.
    _built_in: dict[Hashable, Any] = {}  # noqa: RUF012
    _MOST_BUILT_IN = 256

    def __init__(self) -> None:
        self._traces: dict[Hashable, Any] = {}

    def design(self, design: Design) -> Traced:
        """The trace of a design."""
        return self._remembered((design,), lambda: trace_design(design))

    def fit(self, design: Design, estimator: Estimator, scorer: Scorer | None) -> TracedFit:
        """The trace of an estimator and scorer on a design."""
        shape = self.design(design).output
        return self._remembered(
            (design, estimator, scorer), lambda: trace_fit(design, shape, estimator, scorer)
        )

    def _remembered(self, parts: tuple[Any, ...], trace: Callable[[], Any]) -> Any:
        ours = all(part is None or type(part).__module__.startswith("mcsim.") for part in parts)
        ours = ours and not any(callable(leaf) for leaf in jax.tree.leaves(parts))
        traces, key = self._built_in if ours else self._traces, structure_of(parts)
        if key not in traces:
            if ours and len(traces) >= self._MOST_BUILT_IN:
                del traces[next(iter(traces))]
            traces[key] = trace()
        return traces[key]
