"""Regenerate one replication of a stored run."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from mcsim.analysis.labels import dimension_of, positions
from mcsim.engine.back_ends import Placement
from mcsim.engine.devices import Device
from mcsim.engine.jax_settings import standard_numbers
from mcsim.engine.single import SingleFit, draw_replication, fit_replication
from mcsim.engine.trace.study_traces import StudyTraces
from mcsim.engine.trace.tracing import values_digest
from mcsim.model import (
    AnyDesign,
    AnyEstimator,
    CrossSection,
    DataError,
    Panel,
    Sample,
    Scorer,
    SettingError,
)
from mcsim.model.methods import estimator_of, label_of
from mcsim.model.settings.coercion import CountOrZero, coerce
from mcsim.model.settings.description import record_of
from mcsim.store.folder import RunFolder
from mcsim.store.manifest import CellRecord, Manifest
from mcsim.store.migrations import settings_key


@dataclass(frozen=True)
class Replay:
    """One replication: its cell, its sample, and each estimator's fit, also if that failed."""

    replication: int
    cell: dict[str, Any]
    sample: Sample
    fits: dict[str, SingleFit]
    caveat: str = ""

    def __repr__(self) -> str:
        return f"Replication {self.replication} of the cell {self.cell}:\n{self.estimates()}"

    def estimates(self) -> pd.DataFrame:
        """A row for each estimator and parameter."""
        rows = []
        for name, fit in self.fits.items():
            columns = {
                key: fit.named(key) for key in ("estimate", "std_error", "truth", "lower", "upper")
            }
            for parameter in dict.fromkeys([*columns["estimate"], *columns["lower"]]) or [""]:
                values = {key: column.get(parameter, np.nan) for key, column in columns.items()}
                rows.append(
                    {
                        "estimator": name,
                        "parameter": parameter,
                        **values,
                        "status": fit.status.label,
                    }
                )
        frame = pd.DataFrame(rows)
        return frame.drop(columns=[name for name in ("lower", "upper") if frame[name].isna().all()])

    def sample_frame(self) -> pd.DataFrame:
        """The sample, a row an observation. Latent columns start with `latent_`."""
        observed = self.sample.observed
        latent = {f"latent_{name}": values for name, values in self.sample.latent.items()}
        if isinstance(observed, Panel | CrossSection):
            names = ("firm", "period") if isinstance(observed, Panel) else ("market", "firm")
            shape = observed.output.shape
            columns = dict(zip(names, np.indices(shape), strict=True)) | observed.columns() | latent
            frame = pd.DataFrame(
                {name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()}
            )
            return frame[np.ravel(observed.mask)] if isinstance(observed, Panel) else frame
        if isinstance(observed, pd.DataFrame):
            return observed.assign(**latent)
        leaves = jax.tree.leaves_with_path(observed)
        named = {
            jax.tree_util.keystr(path, simple=True, separator="_") or "x": x for path, x in leaves
        }
        series = {
            "_".join([name, *map(str, index)]): pd.Series(
                np.atleast_1d(values)[(slice(None), *index)]
            )
            for name, values in (named | latent).items()
            for index in np.ndindex(np.shape(values)[1:])
        }
        return pd.DataFrame(series)


class Given(NamedTuple):
    """Components to use in place of those that the records would make."""

    design: AnyDesign | None = None
    estimators: Mapping[str, AnyEstimator] = {}
    scorer: Scorer | None = None


def replay(
    folder: str | os.PathLike[str],
    replication: int,
    *,
    cell: Mapping[str, Any] | None = None,
    estimator: str | None = None,
    jit: bool = True,
    design: AnyDesign | None = None,
    estimators: Mapping[str, AnyEstimator] | None = None,
    revision: int | None = None,
    device: Device = "auto",
) -> Replay:
    """Draw one replication of a run again, and fit it.

    Python designs and estimators run in this process, so `breakpoint()` works, and an exception
    comes with its own traceback.

    Args:
        folder: The run folder.
        replication: Its index, from 0.
        cell: A label for each swept dimension that has several.
        estimator: Fit only the one of this name.
        jit: False runs step by step, so that `print` and debuggers see numbers.
        design: Use this in place of the stored design, if that cannot be imported.
        estimators: The same for estimators, by name.
        revision: An earlier study of the folder, by its number.
        device: As in `fit`.
    """
    manifest = RunFolder(folder).revision(revision).manifest()
    given = Given(design, estimators or {})
    return replay_of(
        manifest, find_cell(manifest, cell or {}), replication, estimator, jit, device, given
    )


@standard_numbers()
def replay_of(
    manifest: Manifest,
    record: CellRecord,
    replication: int,
    estimator: str | None,
    jit: bool,
    device: Device,
    given: Given,
) -> Replay:
    """The same for a cell of a manifest."""
    placement = Placement.of("auto" if jit else False, device)
    replication = coerce("replication", replication, CountOrZero)
    if replication >= record.replications:
        raise SettingError(
            f"This cell has replications 0 to {record.replications - 1}, not {replication}."
        )
    stored = {manifest.series[key].name: manifest.series[key] for key in record.series}
    estimator = None if estimator is None else estimator_of(estimator, stored)
    first = next(iter(stored.values()))
    recorded = manifest.components[first.design]
    design = given.design or manifest.rebuilt(first.design)
    place = first.seed, first.stream, replication
    traces, changed, fits = StudyTraces(), [], dict[str, SingleFit]()
    if traces.design(design).fingerprint != first.design_code:
        changed.append("the design")
    same_values = first.design_values in (None, values_digest(design))
    same_settings = settings_key(design) == first.design or record_of(design) == recorded
    if not (same_values and same_settings):
        changed.append("the design's settings")
    sample = draw_replication(design, *place, jit, placement)
    for name, series in stored.items():
        if estimator not in (None, name) or series.layout is None:
            continue
        method = given.estimators.get(name) or manifest.rebuilt(series.estimator)
        scorer = series.scorer and (given.scorer or manifest.rebuilt(series.scorer))
        if series.fit_values not in (None, values_digest((method, scorer or None))) or (
            jit and traces.fit(design, method, scorer or None).fingerprint != series.fit_code
        ):
            changed.append(f"the estimator {name!r}")
        own = fit_replication(method, name, sample, *place, jit, placement)
        fits |= {label_of(name, each): fit for each, fit in own.items()}
    if not fits:
        raise DataError(stored[estimator or first.name].reason)
    if changed:
        warnings.warn(
            f"JAX or the code of {' and '.join(changed)} has changed since the run, "
            "so the replay may differ from the stored draws.",
            stacklevel=2,
        )
    return Replay(replication, record.labels, sample, fits, manifest.attributes.get("caveat", ""))


def find_cell(manifest: Manifest, wanted: Mapping[str, Any]) -> CellRecord:
    """The one cell that has these labels."""
    cells = manifest.cells
    for key, label in wanted.items():
        dimension = dimension_of(key, manifest.axes)
        held = list(dict.fromkeys(cell.labels[dimension] for cell in cells))
        chosen = [held[at] for at in positions(dimension, held, label)]
        cells = [cell for cell in cells if cell.labels[dimension] in chosen]
    if len(cells) > 1:
        open_axes = [name for name in manifest.axes if len({c.labels[name] for c in cells}) > 1]
        example = " ".join(f"{name}={cells[0].labels[name]}" for name in open_axes)
        raise SettingError(f"{len(cells)} cells of the run match. Choose one, as in {example}.")
    return cells[0]
