"""Warnings that need the fits themselves, which a cube alone would not show."""

import itertools
from collections.abc import Iterator

import numpy as np
import xarray as xr

from mcsim.engine.checks.repeatability import MISTAKE
from mcsim.model import Status
from mcsim.model.methods import METHOD
from mcsim.store.rows import RowStore
from mcsim.study.checks.mistakes import unmatched_names
from mcsim.study.plan import Plan

_KINDS = {"std_error": "standard error", "lower": "interval", "p_value": "p-value"}
_LONGEST_TEXT = 300
_MOST_LINES = 3
_ANOTHER_SAMPLE = 1e-6  # a gap between checksums


def unmatched(plan: Plan, rows: RowStore) -> Iterator[str]:
    """The Python estimators whose names match no truth."""
    for key, fit in plan.fits.items():
        if layout := rows.layout(key):
            design, traced = plan.designs[key]
            yield from unmatched_names(design, traced.truth, fit.name, layout)


def never_reported(plan: Plan, rows: RowStore, draws: xr.Dataset) -> Iterator[str]:
    """Warn of the errors, intervals and p-values of a user's estimator that are always NaN."""
    declared = {
        (fit.name, variable, dimension, label): None
        for key, fit in plan.fits.items()
        if not type(fit.estimator).__module__.startswith("mcsim.")
        for variable, labels in (rows.layout(key) or fit.traced.layout).variables.items()
        if variable in _KINDS and variable in draws
        for dimension in labels.keys() - {METHOD}
        for label in labels[dimension]
    }
    for name, variable, dimension, label in declared:
        own = _fits_of(draws, name)
        values = own[variable].where(own[dimension] == label, drop=True)
        if values.isnull().all() and (own["status"] == Status.OK).any():
            yield f"The {_KINDS[variable]} of {label!r} from the estimator {name!r} is always NaN."


def _fits_of(draws: xr.Dataset, name: str) -> xr.Dataset:
    """The draws of an estimator, or of all its methods."""
    held = draws["estimator"].values.tolist()
    return draws.sel(
        estimator=[name] if name in held else [x for x in held if x.startswith(f"{name}.")]
    )


def invalid_samples(plan: Plan, rows: RowStore) -> Iterator[str]:
    """The samplers that may have made samples invalid, which no message by row can name."""
    for key, (design, traced) in plan.designs.items():
        lines = getattr(traced, "samplers", ())
        if not lines or type(design).__module__.startswith("mcsim."):
            continue
        if any((block.rows[:, 0] == Status.INVALID_SAMPLE).any() for block in rows.blocks(key)):
            yield (
                f"Some samples of {type(design).__name__} are invalid, and are left out. Unless it "
                "says so itself, a sampler had an impossible parameter, at "
                f"{' or '.join(map(str, lines[:_MOST_LINES]))}. Keep the parameter in range also "
                "where the draw is not used: jnp.where, and lax.cond under vmap, compute both arms."
            )


def unshared_samples(plan: Plan, rows: RowStore) -> Iterator[str]:
    """The estimators of a cell whose samples differ, as rounding may make a design's."""
    for cell in plan.manifest.cells:
        sums = {key: _checksums(rows, key) for key in cell.series if rows.has(key)}
        for (first, one), (second, other) in itertools.pairwise(sums.items()):
            if len(one) == len(other) and (abs(one - other) > _ANOTHER_SAMPLE).any():
                yield (
                    f"In some replications {plan.fits[first].name!r} and "
                    f"{plan.fits[second].name!r} had different samples. The design turns on the "
                    "last digits of its numbers, or on something that has changed between runs. "
                    "To pair their fits, compute both again with `recompute`."
                )


def _checksums(rows: RowStore, key: str) -> np.ndarray:
    return np.concatenate([x.checksums[:, 0] for x in rows.blocks(key) if x.checksums is not None])


def warned(plan: Plan, rows: RowStore, draws: xr.Dataset) -> Iterator[str]:
    """The warnings of Python code, once for each estimator and kind."""
    first_texts: dict[tuple[str, str], str] = {}
    for key, fit in plan.fits.items():
        for block in rows.blocks(key):
            for kind, text in block.warnings.items():
                # A compiled estimator has only those of its design, and no count of them.
                first_texts.setdefault(
                    (fit.name if block.layout else "", kind), text[:_LONGEST_TEXT]
                )
    for (name, kind), text in first_texts.items():
        if kind == MISTAKE:
            yield text
        elif not name:
            yield f"The design gave {kind}: {text}"
        elif kind in draws.get("warning", ()):
            flags = _fits_of(draws, name)["warned"].isel(estimator=0).sel(warning=kind)
            count = f"{int(flags.sum()):,} of {int(flags.count()):,}"
            place = f"{count} fits of the estimator {name!r}, or in their samples"
            yield f"{kind} in {place}: {text.rstrip('.')}."
