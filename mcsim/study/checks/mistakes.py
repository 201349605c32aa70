"""The mistakes that show only when a design and its estimators are seen together."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from mcsim.engine.checks.user_errors import as_message
from mcsim.engine.jobs import FitTrace
from mcsim.engine.sources import line_of_method, warn
from mcsim.engine.trace.study_traces import StudyTraces
from mcsim.model import DataError, TraceError
from mcsim.model.dimensions.paths import axes_among
from mcsim.model.layout import Layout, stem
from mcsim.model.settings.base import Settings
from mcsim.study.options import Options
from mcsim.study.sweep import Cell

_MOST_NAMES = 12


def review(cells: Sequence[Cell], traces: StudyTraces, options: Options) -> list[str]:
    """Refuse what cannot be right. Returns the warnings of what may be deliberate."""
    found = dict(traces.warnings)
    for cell in cells:
        found |= dict.fromkeys(cell.warnings)
        fits = {}
        for name, estimator in cell.estimators.items():
            with contextlib.suppress(DataError):  # it does not apply to this design
                fits[name] = traces.fit(cell.design, estimator, cell.scorer)
        found |= dict.fromkeys(_constant_sample(cell, fits, traces, options))
        found |= dict.fromkeys(_stale(cell))
        truth = traces.design(cell.design).truth
        for name, fit in fits.items():
            found |= dict.fromkeys(unmatched_names(cell.design, truth, name, fit.layout))
    traces.refuse_mistakes()
    return list(found)


def with_warnings(attributes: Mapping[str, Any], messages: Iterable[str]) -> dict[str, Any]:
    """Warn, and add the warnings to the attributes, from which tables repeat them."""
    known = attributes.get("warnings", "").splitlines()
    lines = dict.fromkeys(" ".join(as_message(text).split()) for text in messages)
    new = [line for line in lines if line not in known]
    for message in new:
        warn(message)
    return {**attributes, "warnings": "\n".join(known + new)} if new else dict(attributes)


def _constant_sample(
    cell: Cell, fits: Mapping[str, FitTrace], traces: StudyTraces, options: Options
) -> Iterator[str]:
    if traces.design(cell.design).is_random or options.replications == 1:
        return
    message = (
        f"{type(cell.design).__name__}.simulate, at {line_of_method(cell.design, 'simulate')}, "
        "does not use its key, so every replication has the same sample. Draw from the key, as in "
        "jax.random.normal(key, (n,)): draws from NumPy, SciPy or a fixed key are made only once. "
        "For a design in NumPy, subclass mcsim.PythonDesign."
    )
    # Fixed data make sense for a bootstrap or a randomisation test.
    if not any(fit.is_random for fit in fits.values()):
        raise TraceError(" ".join([message, *traces.mistakes]))
    yield message


def _stale(cell: Cell) -> Iterator[str]:
    for component in cell.components().values():
        for name, source in Settings._stale_defaults(component):
            yield (
                f"{type(component).__name__}.{name} was computed from the default of {source} when "
                f"the class was defined, and does not follow another {source}. Make {name} a "
                "property, or give it a value."
            )


def unmatched_names(
    design: object, truth: Collection[str], name: str, layout: Layout
) -> Iterator[str]:
    """An estimator that reports no parameter of the truth, or a misspelt one."""
    variables = layout.variables
    estimated = [
        p for v in ("estimate", "lower") for p in variables.get(v, {}).get("parameter", ())
    ]
    unmatched = list(dict.fromkeys(each for each in estimated if each not in truth))
    yield from _unequal_vectors(design, truth, name, list(dict.fromkeys(estimated)))
    if "truth" in variables:  # further parameters are usual
        unreported = [each for each in truth if each not in estimated]
        matched = {stem(each) for each in estimated if each in truth}
        spellings = [sorted(stem(each).casefold()) for each in unreported]
        unmatched = [
            each
            for each in unmatched
            if stem(each) not in matched and sorted(stem(each).casefold()) in spellings
        ]
    if truth and unmatched:
        yield (
            f"The estimator {name!r} reports {_listed(unmatched)}, but the truth "
            f"of {type(design).__name__} has {_listed(truth)}. Without a "
            "true value of the same name there is no bias or coverage."
        )


def _unequal_vectors(
    design: object, truth: Collection[str], name: str, estimated: Sequence[str]
) -> Iterator[str]:
    """An intercept that only one of them has would shift every element."""
    for vector in dict.fromkeys(map(stem, estimated)):
        if vector in axes_among(truth):  # its points are matched, and the truth may have more
            continue
        own, true = (
            [each for each in names if stem(each) == vector] for names in (estimated, truth)
        )
        if f"{vector}[0]" in own and f"{vector}[0]" in true and len(own) != len(true):
            yield (
                f"The estimator {name!r} reports {len(own)} elements of {vector!r}, and the truth "
                f"of {type(design).__name__} has {len(true)}. They are matched by position."
            )


def _listed(names: Collection[str]) -> str:
    shown = ", ".join(map(repr, list(names)[:_MOST_NAMES]))
    return f"{shown}, ..." if len(names) > _MOST_NAMES else shown
