"""Trace each design and estimator once, before anything compiles.

Tracing them one by one tells whose code is at fault, and lets a sweep over floats reuse the trace.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PRNGKeyArray

from mcsim.engine import jax_internals, record
from mcsim.engine.checks import impossible_draws
from mcsim.engine.checks.user_errors import blamed_on
from mcsim.engine.compiled.cpu.simplifying import simplified
from mcsim.engine.identity.checksums import SampleForm, offset_of
from mcsim.engine.identity.contents import contents_of
from mcsim.engine.identity.fingerprints import fingerprint
from mcsim.engine.identity.hashed import is_plain
from mcsim.engine.naming import scalars
from mcsim.engine.sources import Line
from mcsim.engine.trace import jaxprs
from mcsim.model import (
    Design,
    Estimate,
    Estimator,
    Sample,
    Scorer,
    SettingError,
    Status,
    TraceError,
    trees,
)
from mcsim.model.hashes import digest, hash_of_entries
from mcsim.model.layout import Layout
from mcsim.model.methods import one_row

_NO_MASKS = (
    "JAX would take its masked entries for data. Give the values and the mask as two "
    "arrays, or use mcsim.PythonDesign and mcsim.PythonEstimator."
)


def _is_traced(leaf: Any) -> bool:
    numbers = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
    return numbers or isinstance(leaf, float | np.floating | jax.Array)


def floats_of(settings: Any) -> list[Any]:
    """The settings that a compiled program takes as arguments."""
    leaves = jax.tree.leaves(settings)
    if any(map(trees.has_mask, leaves)):
        raise SettingError(f"A setting is a masked array. {_NO_MASKS}")
    return [x if isinstance(x, jax.Array) else np.asarray(x) for x in leaves if _is_traced(x)]


def with_floats(settings: Any, floats: Sequence[Any]) -> Any:
    """The inverse of `floats_of`."""
    remaining = iter(floats)
    return trees.map_leaves(lambda leaf: next(remaining) if _is_traced(leaf) else leaf, settings)


def without_floats(settings: Any) -> Any:
    """What is left of settings for the trace to depend on."""
    return trees.map_leaves(lambda leaf: None if _is_traced(leaf) else leaf, settings)


def values_digest(settings: Any) -> str:
    """A hash of the floats, wherever in the settings they are."""
    return digest([hash_of_entries(x) for x in floats_of(settings)])


def structure_of(settings: Any) -> Hashable:
    """Equal for settings that differ only in floats."""
    leaves, tree = jax.tree.flatten(settings)

    def signature(leaf: Any) -> tuple[Any, Any]:
        if _is_traced(leaf):
            return np.shape(leaf), str(getattr(leaf, "dtype", "float64"))
        # An object's own equality may pass over what it computes with.
        return type(leaf), repr(leaf) if is_plain(leaf) else _Itself(leaf)

    # A tree compares its static fields by equality, for which 1 is 1.0, and 0.0 is -0.0.
    return tree, str(tree), trees.orders_of_keys(settings), tuple(map(signature, leaves))


@dataclass(frozen=True, eq=False)
class _Itself:
    """Equal only for the same object, which it keeps alive so that no other gets its id."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value


@dataclass(frozen=True, eq=False)
class Traced:
    """A function that has been traced once and can be replayed inside any program."""

    jaxpr: Any
    output: Any
    samplers: tuple[Line, ...] = ()  # the user's lines whose parameters are checked

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Traced":
        """Trace a function at abstract or concrete arguments."""
        outlines = []

        def flat(*leaves: Any) -> list[Any]:
            results = function(*trees.with_leaves(arguments, leaves))
            outlines.append(trees.outline(results))
            return jax.tree.leaves(results)

        jaxpr, shapes = jax.make_jaxpr(flat, return_shape=True)(*jax.tree.leaves(arguments))
        return cls(jaxpr, trees.with_leaves(outlines[0], shapes))

    def __call__(self, *arguments: Any) -> Any:
        results = jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments))
        return trees.with_leaves(self.output, results)

    def with_checks(self, judge: Callable[[Any, Any], Any]) -> "Traced":
        """Pass its result through `judge`, with whether its samplers' parameters were possible."""
        if not impossible_draws.can_occur(self.jaxpr):
            return self

        def checked(*arguments: Any) -> Any:
            results, possible = impossible_draws.evaluate(self.jaxpr, arguments)
            return judge(trees.with_leaves(self.output, results), possible)

        samplers = tuple(dict.fromkeys(impossible_draws.places(self.jaxpr)))
        return dataclasses.replace(Traced.of(checked, *self.jaxpr.in_avals), samplers=samplers)

    def simplified(self) -> "Traced":
        """The same function, without unused or repeated work."""
        return Traced(simplified(self.jaxpr), self.output)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the computation, and of the names and the order of its results."""
        return digest(fingerprint(self.jaxpr), contents_of(trees.outline(self.output)).exact)

    @cached_property
    def largest_array(self) -> int:
        """The bytes of its largest array."""
        return jaxprs.largest_array(self.jaxpr)

    @cached_property
    def equations(self) -> int:
        """Their number, which measures the time that it takes to compile."""
        return jaxprs.count_of_equations(self.jaxpr)

    @cached_property
    def is_random(self) -> bool:
        """Whether its results depend on its key."""
        return self.used_arguments[-1]

    @cached_property
    def used_arguments(self) -> list[bool]:
        """For each array that it takes, whether a result depends on it."""
        return jax_internals.without_dead_code(self.jaxpr.jaxpr, keep_arguments=False)[1]

    @cached_property
    def calls_python(self) -> bool:
        """Whether it uses the results of Python functions."""
        return bool(jaxprs.callbacks(self.jaxpr))

    @cached_property
    def unseen(self) -> tuple[Any, ...]:
        """The objects that its callbacks use and that the fingerprint may not cover."""
        return contents_of(jaxprs.callbacks(self.jaxpr)).unseen

    @property
    def truth(self) -> dict[str, Any]:
        """Of a design, the shapes of its true values."""
        return dict(self.output.truth)

    @cached_property
    def sample_form(self) -> SampleForm:
        """Of a design, what its checksums need."""
        parts = self.output.observed, self.output.latent, dict(sorted(self.truth.items()))
        leaves = [jax.tree.leaves(part) for part in parts]
        outlines = [contents_of(trees.outline(part)) for part in parts]
        offsets = [
            offset_of([outline.portable or outline.exact, [(x.shape, str(x.dtype)) for x in own]])
            for outline, own in zip(outlines, leaves, strict=True)
        ]
        return SampleForm(tuple(map(len, leaves)), tuple(offsets))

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

    def with_checks(self) -> "TracedFit":
        """The same, but a fit that gives a sampler an impossible parameter fails."""

        def judge(row: Any, possible: Any) -> Any:
            is_hidden = ~possible & (row[0] == Status.OK)
            return jnp.where(
                is_hidden, record.failed(jnp, self.layout, row, Status.NOT_FINITE), row
            )

        return dataclasses.replace(self, row=self.row.with_checks(judge))

    @property
    def is_random(self) -> bool:
        """Whether its results depend on its key."""
        return self.row.is_random

    @property
    def largest_array(self) -> int:
        """The bytes of its largest array."""
        return self.row.largest_array

    @property
    def calls_python(self) -> bool:
        """Whether it uses the results of Python functions."""
        return self.row.calls_python or bool(self.reference and self.reference.calls_python)

    @property
    def unseen(self) -> tuple[Any, ...]:
        """The objects that its callbacks use and that the fingerprint may not cover."""
        return self.row.unseen + (self.reference.unseen if self.reference else ())


def abstract_key() -> Any:
    """A stand-in for a key, to trace with."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def draw(design: Design, key: PRNGKeyArray) -> Sample:
    """One sample, with the whole truth attached."""
    with blamed_on(design, "truth"):
        truth = scalars(jnp, "its result", design.truth())
    with blamed_on(design, "simulate"):
        drawn = design.simulate(key)
        if drawn is None:
            raise TraceError("it returned None. Return the sample, as in {'x': x}.")
        sample = drawn if isinstance(drawn, Sample) else Sample(drawn)
        truth |= scalars(jnp, "Sample.truth", sample.truth)
        if any(map(trees.has_mask, jax.tree.leaves(sample))):
            raise TraceError(f"it returned a masked array. {_NO_MASKS}")
        return trees.map_leaves(jnp.asarray, dataclasses.replace(sample, truth=truth))


def invalid_unless(sample: Sample, possible: Any) -> Sample:
    """Mark a sample as invalid if a sampler had an impossible parameter."""
    return dataclasses.replace(sample, valid=jnp.logical_and(sample.valid, possible))


def fit(estimator: Estimator, sample: Sample, key: PRNGKeyArray) -> dict[str, Estimate]:
    """Fit an estimator to what it is allowed to see. The result is by method."""
    # A copy, so that an estimator that writes into a dict of data cannot affect its scorer.
    seen = trees.map_leaves(lambda leaf: leaf, Sample(sample.observed, sample.latent))
    with blamed_on(estimator, "fit"):
        return record.by_method(estimator.fit(seen if estimator.oracle else seen.observed, key))


def trace_design(design: Design) -> Traced:
    """(floats, key) -> sample."""
    return Traced.of(
        lambda floats, key: draw(with_floats(design, floats), key),
        floats_of(design),
        abstract_key(),
    )


def hidden_outline(sample: Sample) -> dict[str, Any] | None:
    """The names and shapes of what no estimator sees, as JSON. None unless those are flat."""
    if not all(isinstance(k, str) and hasattr(x, "shape") for k, x in sample.latent.items()):
        return None
    latent = {name: [list(x.shape), str(x.dtype)] for name, x in sample.latent.items()}
    return {"truth": sorted(sample.truth), "latent": latent}


def fingerprint_with(outline: dict[str, Any], sample: Sample, estimator: Estimator) -> str:
    """The fingerprint that a fit without a scorer would have, were this the hidden part."""
    truth = dict.fromkeys(outline["truth"], jax.ShapeDtypeStruct((), float))
    latent = {name: jax.ShapeDtypeStruct(*form) for name, form in outline["latent"].items()}
    earlier = dataclasses.replace(sample, latent=latent, truth=truth)
    return trace_fit(earlier, estimator, None, None).with_checks().fingerprint


def has_reference(scorer: Scorer | None) -> bool:
    """Whether a scorer computes something once a cell."""
    return scorer is not None and type(scorer).reference is not Scorer.reference


def trace_reference(design: Design, scorer: Scorer | None) -> Traced | None:
    """(floats, key) -> what the scorer computes once a cell."""

    def reference_of(floats: Sequence[Any], key: PRNGKeyArray) -> Any:
        traced_design, traced_scorer = with_floats((design, scorer), floats)
        with blamed_on(scorer, "reference"):
            return traced_scorer.reference(traced_design, key)

    if not has_reference(scorer):
        return None
    return Traced.of(reference_of, floats_of((design, scorer)), abstract_key())


def trace_fit(
    sample_shape: Sample, estimator: Estimator, scorer: Scorer | None, reference: Any
) -> TracedFit:
    """Trace an estimator and its scorer. `reference` is the scorer's trace, or its shapes."""
    layouts = []

    def row_of(floats: Sequence[Any], sample: Sample, reference: Any, key: PRNGKeyArray) -> Any:
        traced_estimator, traced_scorer = with_floats((estimator, scorer), floats)
        rows = {}
        for method, estimate in fit(traced_estimator, sample, key).items():
            scores = {}
            if scorer is not None:
                with blamed_on(scorer, "score"):
                    scored = traced_scorer.score(estimate, sample, reference).items()
                    scores = {name: scalars(jnp, f"[{name!r}]", row) for name, row in scored}
            with blamed_on(estimator, "fit"):
                variables = record.variables_of(jnp, estimate, sample.truth)
                rows[method] = record.to_row(jnp, variables, sample.valid, scores)
        layout, row = one_row(jnp, rows, sample.valid)
        layouts.append(layout)
        return row

    traced = reference if isinstance(reference, Traced) else None
    arguments = floats_of((estimator, scorer)), sample_shape, traced.output if traced else reference
    row = Traced.of(row_of, *arguments, abstract_key())
    return TracedFit(row, traced, layouts[0])
