"""A design, estimator or scorer from its config. It needs no Hydra, which `fit` does without."""

from collections.abc import Mapping
from typing import Any

from mcsim import catalog
from mcsim.model import SettingError
from mcsim.model.settings.rebuilding import rebuild


def build(kind: catalog.Kind, spec: Any) -> Any:
    """A component from its name, or from a mapping of `_target_` and settings."""
    spec = {"_target_": spec} if isinstance(spec, str) else spec
    if not isinstance(spec, Mapping) or not isinstance(spec.get("_target_"), str):
        raise SettingError(
            f"Each of the {kind} needs a `_target_`: a name from `mcsim list`, or the import "
            f"path of a class. One is {spec!r}."
        )
    return rebuild({**spec, "_target_": catalog.target_of(kind, spec["_target_"])})
