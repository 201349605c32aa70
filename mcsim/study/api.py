"""`mcsim.run`."""

import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, get_args

import xarray as xr

from mcsim.engine.jax_settings import standard_numbers
from mcsim.model import AnyDesign, AnyEstimator, Scorer, SettingError
from mcsim.model.errors import unknown
from mcsim.model.settings.coercion import coerce
from mcsim.store.folder import RunFolder
from mcsim.study.execution import execute
from mcsim.study.handover import rerun
from mcsim.study.options import Options, Seed
from mcsim.study.plan import make_plan
from mcsim.study.sweep import Cell, Sweep, expand

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _with_each_option(function: _Function) -> _Function:
    """Show the options in the signature and the docstring, as `help` and notebooks read those."""
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in Options.defaults().items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *options])
    described = (inspect.getdoc(Options) or "").partition("Attributes:")[2]
    function.__doc__ = (inspect.getdoc(function) or "") + described
    return function


@_with_each_option
@standard_numbers()
def run(
    design: AnyDesign | Mapping[str, AnyDesign],
    estimators: Mapping[str, AnyEstimator] | AnyEstimator,
    *,
    seed: int = 0,
    sweep: Sweep = None,
    scorer: Scorer | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Fit estimators to simulated samples, and return the draws.

    Args:
        design: A design, or several by name, which gives the cube a `design` dimension.
        estimators: Estimators by name. All are fitted to the same samples.
        seed: With the replication's index and the design's settings, it fixes each sample.
        sweep: Settings and their values, as in `{"n": [10, 100]}`. Each becomes a dimension.
        scorer: Judges fitted functions against the latent part of each sample.
        out: A run folder. Only what it lacks is computed, and its earlier studies stay.
    """
    if strangers := options.keys() - Options.defaults().keys():
        raise TypeError(unknown("argument", min(strangers), inspect.signature(run).parameters))
    checked = rerun.adjusted(Options(**options))
    bases = base_cells(design, estimators, scorer, seed)
    config = {
        "designs" if isinstance(design, Mapping) else "design": design,
        "estimators": bases[0].estimators,
        "scorer": scorer,
        "sweep": sweep,
        "seed": bases[0].seed,
        **vars(checked),
    }
    cells = [cell for base in bases for cell in expand(base, sweep, copies=len(bases))]
    return execute(make_plan(cells, checked, config), None if out is None else RunFolder(out))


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
