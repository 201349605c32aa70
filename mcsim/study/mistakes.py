"""The mistakes that show only when a design and its estimators are seen together."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from mcsim.engine.jobs import Fit
from mcsim.engine.sources import line_of_method, warn
from mcsim.engine.tracer import Tracer
from mcsim.engine.tracing import TracedFit
from mcsim.model import DataError, TraceError
from mcsim.study.options import Options
from mcsim.study.sweep import Cell


def review(cells: Sequence[Cell], tracer: Tracer, options: Options) -> list[str]:
    """Refuse what cannot be right. Returns the warnings of what may be deliberate."""
    found = dict(tracer.warnings)
    for cell in cells:
        fits = {}
        for name, estimator in cell.estimators.items():
            with contextlib.suppress(DataError):  # it does not apply to this design
                fits[name] = tracer.fit(cell.design, estimator, cell.scorer)
        found |= dict.fromkeys(_constant_sample(cell, fits, tracer, options))
        found |= dict.fromkeys([*_stale(cell), *_unmatched_names(cell, fits, tracer)])
    return list(found)


def never_reported(fits: Iterable[Fit], draws: xr.Dataset) -> Iterator[str]:
    """What an estimator of the user's returns in name only. In a cube that looks like nothing."""
    declared = {
        (fit.name, variable, dimension, label): None
        for fit in fits
        if not type(fit.estimator).__module__.startswith("mcsim.")
        for variable in ("std_error", "lower", "p_value")
        for dimension, labels in fit.traced.layout.variables.get(variable, {}).items()
        for label in labels
    }
    for name, variable, dimension, label in declared:
        own = draws.sel(estimator=name)
        if own[variable].sel({dimension: label}).isnull().all() and (own["status"] == 0).any():
            what = {"std_error": "standard error", "lower": "interval", "p_value": "p-value"}
            yield f"The {what[variable]} of {label!r} from the estimator {name!r} is always NaN."


def with_warnings(attributes: Mapping[str, Any], messages: Iterable[str]) -> dict[str, Any]:
    """Warn, and add the warnings to the attributes, from which tables repeat them."""
    known = attributes.get("warnings", "").splitlines()
    new = [" ".join(text.split()) for text in messages if text not in known]
    for message in new:
        warn(message)
    return {**attributes, "warnings": "\n".join(known + new)} if new else dict(attributes)


def _constant_sample(
    cell: Cell, fits: Mapping[str, TracedFit], tracer: Tracer, options: Options
) -> Iterator[str]:
    if tracer.design(cell.design).is_random or options.replications == 1:
        return
    message = (
        f"{type(cell.design).__name__}.simulate, at {line_of_method(cell.design, 'simulate')}, "
        "does not use its key, so every replication has the same sample. Draw from the key, as in "
        "jax.random.normal(key, (n,)): draws from NumPy, SciPy or a fixed key are made only once."
    )
    # Fixed data make sense for a bootstrap or a randomisation test.
    if not any(fit.row.is_random for fit in fits.values()):
        raise TraceError(" ".join([message, *tracer.warnings]))
    yield message


def _stale(cell: Cell) -> Iterator[str]:
    for component in cell.components().values():
        for name, source in component._stale_defaults():
            yield (
                f"{type(component).__name__}.{name} was computed from the default of {source} when "
                f"the class was defined, and does not follow another {source}. Make {name} a "
                "property, or give it a value."
            )


def _unmatched_names(cell: Cell, fits: Mapping[str, TracedFit], tracer: Tracer) -> Iterator[str]:
    truth = list(tracer.design(cell.design).output.truth)
    for name, fit in fits.items():
        variables = fit.layout.variables
        estimated = [
            p for v in ("estimate", "lower") for p in variables.get(v, {}).get("parameter", ())
        ]
        unmatched = list(dict.fromkeys(each for each in estimated if each not in truth))
        unreported = [sorted(each.casefold()) for each in truth if each not in estimated]
        if (
            truth and "truth" in variables
        ):  # further parameters are usual, but a misspelt one is not
            unmatched = [each for each in unmatched if sorted(each.casefold()) in unreported]
        if truth and unmatched:
            yield (
                f"The estimator {name!r} reports {', '.join(map(repr, unmatched))}, but the truth "
                f"of {type(cell.design).__name__} has {', '.join(map(repr, truth))}. Without a "
                "true value of the same name there is no bias or coverage."
            )
