"""The traces of one study, and the mistakes that can be read off them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp

from mcsim.engine.checks import key_flow
from mcsim.engine.checks.frozen_draws import trace_watched
from mcsim.engine.checks.key_flow import Site
from mcsim.engine.checks.user_errors import notices_into
from mcsim.engine.identity.contents import Contents, contents_of
from mcsim.engine.jobs import DesignTrace, FitTrace
from mcsim.engine.sources import Line, line_of_method
from mcsim.engine.trace.python_stand_ins import UntracedDesign, UntracedFit, shapes_of
from mcsim.engine.trace.tracing import (
    Traced,
    TracedFit,
    has_reference,
    invalid_unless,
    structure_of,
    trace_design,
    trace_fit,
    trace_reference,
    without_floats,
)
from mcsim.model import (
    AnyDesign,
    AnyEstimator,
    Design,
    Estimator,
    PythonDesign,
    PythonEstimator,
    Scorer,
    TraceError,
    trees,
)

_MOST_BUILT_IN = 256
# A user's code can change between studies through a global or a notebook cell; ours cannot.
_built_in: dict[Hashable, Any] = {}


class StudyTraces:
    """Traces each combination of static settings once.

    Attributes:
        mistakes: What cannot be meant. A study is refused for it, but an old one can be replayed.
        warnings: What only looks wrong.
    """

    def __init__(self) -> None:
        self.mistakes: dict[str, None] = {}
        self.warnings: dict[str, None] = {}
        self._traces: dict[Hashable, Any] = {}
        self._contents: dict[Hashable, Contents] = {}
        self._components: dict[int, tuple[Hashable, bool, Any]] = {}
        self._structures: dict[Hashable, Hashable] = {}

    def contents(self, *components: Any) -> Contents:
        """What the code of these components refers to, apart from their floats."""
        if (key := self._structure(components)) not in self._contents:
            self._contents[key] = contents_of(without_floats(components))
        return self._contents[key]

    def design(self, design: AnyDesign) -> DesignTrace:
        """The `Traced` of a design, or the `UntracedDesign` of a Python one."""
        traces, key = self._place_of(design)
        if key in traces:
            return traces[key]
        if isinstance(design, PythonDesign):
            return traces.setdefault(key, UntracedDesign(design, self.contents(design)))
        traced = self._watched(lambda: trace_design(design), "simulate", design)
        if traces is self._traces:
            self._check_keys(traced, _method(design, "simulate"))
            self._check_precision(traced, _method(design, "simulate"))
        return traces.setdefault(key, traced.with_checks(invalid_unless))

    def refuse_mistakes(self) -> None:
        """Raise if anything that has been traced has one."""
        if self.mistakes:
            raise TraceError("\n".join(self.mistakes))

    def fit(self, design: AnyDesign, estimator: AnyEstimator, scorer: Scorer | None) -> FitTrace:
        """The `TracedFit` of an estimator and scorer, or the `UntracedFit` of a Python one."""
        traces, key = self._place_of(design, estimator, scorer)
        if key not in traces:
            if isinstance(estimator, PythonEstimator):
                reference = (
                    None if isinstance(design, PythonDesign) else self._reference(design, scorer)
                )
                traces[key] = UntracedFit(self.contents(estimator, scorer), reference)
            else:
                traces[key] = self._trace_fit(design, estimator, scorer)
        return traces[key]

    def _trace_fit(
        self, design: AnyDesign, estimator: Estimator, scorer: Scorer | None
    ) -> TracedFit:
        simulate = self.design(design)
        if isinstance(simulate, UntracedDesign):
            reference = shapes_of(simulate.reference(scorer, 0, 0))
            # Each cell of a Python design is an object of its own, but its shapes may be shared.
            leaves, tree = jax.tree.flatten((simulate.output, reference))
            orders = trees.orders_of_keys((simulate.output, reference))
            key: Hashable = tuple(leaves), tree, orders, structure_of((estimator, scorer))
        else:
            reference, key = self._reference(cast(Design, design), scorer), None
        if key in self._traces:
            return cast(TracedFit, self._traces[key])
        traced: TracedFit = self._watched(
            lambda: trace_fit(simulate.output, estimator, scorer, reference),
            "fit",
            estimator,
            scorer,
        )
        if not _are_built_in(estimator):
            self._check_keys(traced.row, _method(estimator, "fit"))
        traced = traced.with_checks()
        if key is not None:
            self._traces[key] = traced
        return traced

    def _reference(self, design: Design, scorer: Scorer | None) -> Traced | None:
        if not has_reference(scorer):
            return None
        traced: Traced = self._watched(
            lambda: trace_reference(design, scorer), "reference", scorer, design
        )
        if not _are_built_in(scorer):
            self._check_keys(traced, _method(scorer, "reference"))
        return traced

    def _place_of(self, *components: Any) -> tuple[dict[Hashable, Any], Hashable]:
        if len(_built_in) > _MOST_BUILT_IN:
            del _built_in[next(iter(_built_in))]
        is_ours = all(self._known(each)[1] for each in components)
        return _built_in if is_ours else self._traces, self._structure(components)

    def _structure(self, components: Sequence[Any]) -> Hashable:
        return tuple(self._known(each)[0] for each in components)

    def _known(self, component: Any) -> tuple[Hashable, bool, Any]:
        """Its structure, whether it is built in, and itself, so that no other gets its id."""
        if id(component) not in self._components:
            structure = structure_of(component)
            # Equal structures become one object, which is then quick to compare.
            structure = self._structures.setdefault(structure, structure)
            self._components[id(component)] = structure, _are_built_in(component), component
        return self._components[id(component)]

    def _watched(self, trace: Callable[[], Any], method: str, *components: Any) -> Any:
        with notices_into(self.warnings):
            traced, frozen, line = trace_watched(trace, self.contents(*components).unseen)
        if frozen:
            self._refuse(
                f"{_method(components[0], method)} draws from NumPy, SciPy or Python's random "
                f"module at {line or line_of_method(components[0], method)}. That runs once, so "
                "every replication gets the same numbers. Draw from the key with jax.random, or "
                "subclass mcsim.PythonDesign or mcsim.PythonEstimator. To "
                "hold them fixed on purpose, draw them there from np.random.default_rng(seed)."
            )
        return traced

    def _check_keys(self, traced: Traced, where: str) -> None:
        reuses = key_flow.reused_keys(traced.jaxpr)
        for places in _places(reuses.twice):
            self._refuse(
                f"{where} draws from one key twice{places}, so those draws are the same random "
                "numbers. Give each its own key, as in `a, b = jax.random.split(key)`. If it is "
                "meant, draw from jax.random.clone(key)."
            )
        for places in _places([(site, site) for site in reuses.in_every_lane]):
            self._refuse(
                f"{where} draws under jax.vmap from a key that is not mapped over{places}, so "
                "every lane gets the same random numbers. Map over keys too, as in "
                "`jax.vmap(f)(jax.random.split(key, len(x)), x)`. If it is meant, draw from "
                "jax.random.clone(key)."
            )

    def _check_precision(self, traced: Traced, where: str) -> None:
        dtypes = {leaf.dtype for leaf in jax.tree.leaves(traced.output.observed)}
        floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
        if floats and all(dtype.itemsize < 8 for dtype in floats):
            self._warn(
                f"{where} returns {floats[0]} data, so estimates from it may have only 7 digits or "
                "fewer. Drop the dtype, or convert with .astype(float) before computing with it."
            )

    def _refuse(self, message: str) -> None:
        self.mistakes[message] = None

    def _warn(self, message: str) -> None:
        self.warnings[message] = None


def _are_built_in(*components: Any) -> bool:
    ours = all(each is None or type(each).__module__.startswith("mcsim.") for each in components)
    # A bound method is a node of the tree, not a leaf.
    return ours and not any(map(callable, jax.tree.leaves(components, is_leaf=callable)))


def _method(component: Any, name: str) -> str:
    return f"{type(component).__name__}.{name}"


def _places(reuses: list[tuple[Site, Site]]) -> Iterator[str]:
    for first, second in reuses:
        pairs: list[tuple[Line, Line]] = list(zip(first, second, strict=False))
        if differing := [f", at {a} and at {b}" for a, b in pairs if a != b]:
            yield differing[0]
        else:
            yield "".join(f", at {line}" for line in dict.fromkeys([*second[:1], *second[-1:]]))
