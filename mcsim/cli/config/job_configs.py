"""The config of one job: the keys of an experiment, and the overrides of their values."""

import copy
import re
from collections.abc import Sequence
from typing import Any, cast

from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.model.settings.description import describe
from mcsim.study.options import Options
from mcsim.study.sweep import grids_of

DEFAULTS: dict[str, Any] = {
    "description": "",
    "caveat": "",
    "design": None,
    "designs": None,
    "estimators": {},
    "scorer": None,
    "sweep": None,
    "seed": 0,
    "out": None,
    **describe(Options.defaults()),
    "replications_per_task": None,
    "table": {},
    "published": None,
}
_COMPONENTS = ("design", "estimators", "scorer")
# OmegaConf keeps ${now:...} for one config. All configs of a command must name the same folder.
_TIMES: dict[Any, str] = {}


def overridden(base: DictConfig, settings: Sequence[tuple[Override, Any]]) -> DictConfig:
    """A copy of the config with these overrides. Those of settings are also kept in `_pinned`.

    A class's every setting can be overridden, listed in the file or not, so `+` is optional.
    """
    config, pinned = copy.deepcopy(base), []
    for override, value in settings:
        key = override.key_or_group
        if override.package is not None:
            raise SettingError(
                f"The @ in {override.input_line} is for a config group, but no config folder has "
                f"{key}/{value}.yaml."
            )
        if override.is_delete():
            _delete(config, key, value)
            continue
        parent, _, last = key.rpartition(".")
        head, depth = key.partition(".")[0], key.count(".")
        setting_depth = 2 if head == "estimators" else 1  # estimators.lp.degree, but design.n
        is_setting = head in _COMPONENTS and depth == setting_depth and last != "_target_"
        is_added = override.is_add() or override.is_force_add()
        if head not in config and not is_added:
            pinned.append((key, value))  # a bare setting or an axis of variants, checked later
            continue
        if is_setting:
            pinned.append((key, value))
            if not isinstance(OmegaConf.select(config, parent), DictConfig):
                continue
        OmegaConf.update(config, key, value, merge=is_added and not is_setting)
    config["_pinned"] = [list(pair) for pair in pinned]
    # ${hydra:...} would look for a running job of Hydra's. The config has the values itself.
    if "${hydra:" in str(config):
        text = OmegaConf.to_yaml(config).replace("${hydra:", "${hydra.")
        config = cast(DictConfig, OmegaConf.create(text))
    OmegaConf.get_cache(config)["now"] = _TIMES
    return config


def _delete(config: DictConfig, key: str, expected: Any) -> None:
    parent, _, last = key.rpartition(".")
    node = OmegaConf.select(config, parent) if parent else config
    if not isinstance(node, DictConfig) or last not in node:
        valid = node if isinstance(node, DictConfig) else ()
        raise SettingError(unknown("key to delete", key, valid))
    if expected is not None and node[last] != expected:
        raise SettingError(f"Cannot delete {key}={expected}, since it is {node[last]}.")
    node.pop(last)


def resolved(config: DictConfig, keys: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """An overridden config as plain data, and its pinned values. `keys` are the overrides'."""
    plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    pinned = dict(plain.pop("_pinned"))
    # A key of one's own is fine as long as something refers to it; otherwise it is a typo.
    referred = set(re.findall(r"\$\{([\w.]+)\}?", str(OmegaConf.to_container(config))))
    allowed = {*DEFAULTS, "hydra", *(path.partition(".")[0] for path in referred)}
    if strays := plain.keys() - allowed:
        raise SettingError(unknown("config key", min(strays, key=str), DEFAULTS))
    plain = DEFAULTS | plain  # for the keys that were deleted
    _check_followed(referred, plain["sweep"], pinned, keys)
    return plain, pinned


def can_be_swept(key: str) -> bool:
    """Whether the key describes a cell of the cube, and not the run as a whole."""
    head = re.split(r"[./]", key)[0]
    of_cells = (*_COMPONENTS, "designs", "seed")
    return head in of_cells or head not in (*DEFAULTS, "hydra")


def _check_followed(
    referred: set[str], sweep: Any, pinned: dict[str, Any], keys_set: Sequence[str]
) -> None:
    """Refuse what would have no effect, since sweeps and bare names act after interpolation."""
    keys = [key for grid in grids_of(sweep) for key in grid]
    swept = {part.strip() for key in keys for part in str(key).split(",")}
    for path in sorted(referred):
        name = path.rpartition(".")[2]
        if (
            path.startswith(_COMPONENTS)
            and path not in pinned
            and {name, path} & (swept | set(pinned))
        ):
            raise SettingError(
                f"The config refers to ${{{path}}}, which would not follow a sweep or a bare name. "
                f"Give {path}=VALUE on the command line, or several values with -m."
            )
    for key in keys_set:
        if key.startswith("designs.") and (name := key.rpartition(".")[2]) in swept:
            raise SettingError(
                f"The experiment sweeps {name}, so {key} would have no effect. Set {name}=VALUE."
            )
