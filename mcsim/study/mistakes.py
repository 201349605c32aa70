"""The mistakes that show only when a design and its estimators are seen together."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

from mcsim.engine.sources import line_of_method, warn
from mcsim.engine.tracer import Tracer
from mcsim.engine.tracing import TracedFit
from mcsim.model import DataError, TraceError
from mcsim.study.options import Options
from mcsim.study.sweep import Cell


def review(cells: Sequence[Cell], tracer: Tracer, options: Options) -> list[str]:
    """Refuse what cannot be right and warn of the rest. Returns what the tables are to repeat."""
    lasting = dict(tracer.warnings)
    passing: dict[str, None] = {}
    for cell in cells:
        fits = {}
        for name, estimator in cell.estimators.items():
            with contextlib.suppress(DataError):  # it does not apply to this design
                fits[name] = tracer.fit(cell.design, estimator, cell.scorer)
        lasting |= dict.fromkeys([*_constant_sample(cell, fits, tracer, options), *_stale(cell)])
        # Tables find these for themselves, also in the draws of other programs.
        passing |= dict.fromkeys(_unmatched_names(cell, fits, tracer))
    for message in (*lasting, *passing):
        warn(message)
    return list(lasting)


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
        unreported = {each.casefold() for each in truth if each not in estimated}
        if truth and "truth" in variables:
            unmatched = [each for each in unmatched if each.casefold() in unreported]
        if truth and unmatched:
            yield (
                f"The estimator {name!r} reports {', '.join(map(repr, unmatched))}, but the truth "
                f"of {type(cell.design).__name__} has {', '.join(map(repr, truth))}. Without a "
                "true value of the same name there is no bias or coverage."
            )
