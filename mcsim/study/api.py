"""`mcsim.run`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import xarray as xr

from mcsim._runtime import standard_numbers
from mcsim.engine.devices import confined_to
from mcsim.model import AnyDesign, AnyEstimator, Scorer, SettingError
from mcsim.model.settings.coercion import coerce
from mcsim.store.folder import RunFolder
from mcsim.study.execution import execute
from mcsim.study.options import Options, Precision, Seed
from mcsim.study.plan import make_plan
from mcsim.study.sweep import Cell, Sweep, expand


@standard_numbers()
def run(
    design: AnyDesign | Mapping[str, AnyDesign],
    estimators: Mapping[str, AnyEstimator] | AnyEstimator,
    *,
    replications: int = 1000,
    seed: int = 0,
    sweep: Sweep = None,
    scorer: Scorer | None = None,
    until: Precision | None = None,
    timeout: float | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    recompute: Sequence[str] = (),
    common_random_numbers: bool = True,
    skip_unsuitable: bool = False,
    device: Literal["auto", "cpu", "gpu"] = "auto",
    batch_size: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Fit estimators to simulated samples, and return the draws.

    Args:
        design: A design, or several by name, which gives the cube a `design` dimension.
        estimators: Estimators by name. All are fitted to the same samples.
        replications: Samples in each cell; with `until`, the most that a cell may take.
        seed: With the replication's index and the design's settings, it fixes each sample.
        sweep: Settings and their values, as in `{"n": [10, 100]}`. Each becomes a dimension.
        scorer: Judges fitted functions against the latent part of each sample.
        until: Stop each cell at this precision.
        timeout: The seconds after which a Python fit or design gets the status `TIMED_OUT`.
        out: A run folder to write, resume or extend.
        overwrite: Replace the study that `out` holds.
        recompute: Estimators to compute again, by name. `out` keeps the others' draws.
        common_random_numbers: Whether cells share their random numbers.
        skip_unsuitable: Give the status `NOT_APPLICABLE`, not an error, where a design lacks
            what an estimator needs.
        device: Where to run. All devices of that kind are used.
        batch_size: Replications to vmap over. By default it is fitted to the device.
        progress: Whether to show progress on standard error.
    """
    options = Options(
        replications=replications,
        until=until,
        timeout=timeout,
        common_random_numbers=common_random_numbers,
        skip_unsuitable=skip_unsuitable,
        overwrite=overwrite,
        recompute=coerce("recompute", recompute or (), tuple[str, ...]),
        device=device,
        batch_size=batch_size,
        progress=progress,
    )
    bases = base_cells(design, estimators, scorer, seed)
    config = {
        "designs" if isinstance(design, Mapping) else "design": design,
        "estimators": bases[0].estimators,
        "scorer": scorer,
        "sweep": sweep,
        "replications": options.replications,
        "seed": bases[0].seed,
        "until": until,
        "timeout": options.timeout,
        "common_random_numbers": common_random_numbers,
        "skip_unsuitable": skip_unsuitable,
    }
    with confined_to(options.device):
        cells = [cell for base in bases for cell in expand(base, sweep, copies=len(bases))]
        return execute(make_plan(cells, options, config), None if out is None else RunFolder(out))


def base_cells(design: Any, estimators: Any, scorer: Any, seed: Any) -> list[Cell]:
    """One cell for each design, before any sweep."""
    if isinstance(estimators, AnyEstimator):
        estimators = {type(estimators).__name__: estimators}
    named = _by_name("estimators", estimators, AnyEstimator)
    if scorer is not None:
        _check_instance("scorer", scorer, Scorer)
    seed = coerce("seed", seed, Seed)
    if isinstance(design, Mapping):
        designs = _by_name("designs", design, AnyDesign).items()
        return [Cell(each, named, scorer, seed, {"design": name}) for name, each in designs]
    _check_instance("design", design, AnyDesign)
    return [Cell(design, named, scorer, seed)]


def _by_name(what: str, components: Any, kind: Any) -> dict[str, Any]:
    if not isinstance(components, Mapping) or not components:
        raise SettingError(f"{what} must map at least one name to a {_name_of(kind)}.")
    for name, component in components.items():
        if not isinstance(name, str) or not name:
            raise SettingError(f"The names of {what} must be text, but one is {name!r}.")
        _check_instance(f"{what}[{name!r}]", component, kind)
    return dict(components)


def _check_instance(what: str, component: Any, kind: Any) -> None:
    if isinstance(component, type) and issubclass(component, kind):
        raise SettingError(f"{what} is a class. Pass an instance: {component.__name__}().")
    if not isinstance(component, kind):
        raise SettingError(f"{what} must be a {_name_of(kind)}, not {type(component).__name__}.")


def _name_of(kind: Any) -> str:
    return " or ".join(f"mcsim.{each.__name__}" for each in get_args(kind) or [kind])
