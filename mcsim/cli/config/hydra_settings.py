"""Hydra's own settings, under the key `hydra`: which of them mcsim follows, and which it refuses.

Hydra's runner would act on them, but mcsim has its own, since a multirun is one study.
"""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mcsim.cli.config.hydra_internals import loader_for
from mcsim.model import SettingError

_FOLLOWED = (
    *("hydra.mode", "hydra.searchpath", "hydra.sweeper.params", "hydra.run.dir", "hydra.sweep.dir"),
    *("hydra.job.name", "hydra.job.config.", "hydra.job.env_copy"),
)
_FOLLOWED_BY_LAUNCHERS = ("hydra.launcher.", "hydra.job.env_set.")
_FILLED_IN_BY_HYDRA = (
    *("hydra.runtime.", "hydra.overrides.", "hydra.job.config_name", "hydra.job.override_dirname"),
)
_REASONS = {
    "hydra.sweeper.max_batch_size": "a multirun is one study, and its launcher limits the tasks",
    "hydra.sweeper": (
        "only the basic sweeper's grid makes a cube. To search for a setting, use `mcsim solve`"
    ),
    "hydra.sweep.subdir": "a multirun ends as one cube, in hydra.sweep.dir",
    "hydra.callbacks": "the cells of a study do not run as Hydra's jobs",
    "hydra.job.chdir": "a study runs in the working folder",
    "hydra.job.env_set": "without a launcher no job starts. Set the variable in the shell",
    "hydra.launcher": "the basic launcher has no settings. Choose another with hydra/launcher",
    "hydra.output_subdir": "the config is stored with the results",
}


def is_basic_launcher(launcher: DictConfig) -> bool:
    """Whether these are the settings of the launcher that starts no process."""
    return str(launcher.get("_target_")).endswith("BasicLauncher")


def check_override(override: Override) -> None:
    """Refuse what the composed config would not show, or what Hydra would ask to have installed."""
    key = override.key_or_group
    if key == "hydra/sweeper" and override.value() != "basic":
        raise _refusal(key, _REASONS["hydra.sweeper"])
    if key.startswith(_FILLED_IN_BY_HYDRA):
        raise _refusal(key, "Hydra fills it in")


def checked_changes(hydra: DictConfig) -> dict[str, Any]:
    """The settings that differ from Hydra's defaults, by dotted key. mcsim follows all of them."""
    for name in ("launcher", "sweeper"):
        if not isinstance(hydra[name], DictConfig):
            raise SettingError(f"hydra.{name} must be a mapping. Choose one with hydra/{name}.")
    followed: tuple[str, ...] = _FOLLOWED
    if not is_basic_launcher(hydra.launcher):
        followed += _FOLLOWED_BY_LAUNCHERS
    copied = {f"hydra.job.env_set.{name}" for name in hydra.job.env_copy}
    defaults, changes = _defaults(), {}
    for key, value in _flat(OmegaConf.to_container(hydra)).items():
        if value == defaults.get(key) or key.startswith(_FILLED_IN_BY_HYDRA) or key in copied:
            continue
        if key.startswith(followed):
            changes[key] = value
        elif not _turns_off(key, value, hydra):
            reasons = (reason for start, reason in _REASONS.items() if key.startswith(start))
            raise _refusal(key, next(reasons, "it keeps its own logs, help and record of jobs"))
    return changes


def _turns_off(key: str, value: Any, hydra: DictConfig) -> bool:
    """Whether a setting asks Hydra to leave out something that it does not do here anyway."""
    name = key.split(".")[1]
    if name in ("job_logging", "hydra_logging"):
        return not OmegaConf.select(hydra, f"{name}.root.handlers")
    return value is None or value is False


def _refusal(key: str, reason: str) -> SettingError:
    return SettingError(f"mcsim cannot follow {key}: {reason}.")


@functools.cache
def _defaults() -> dict[str, Any]:
    config = loader_for([]).load_configuration(None, [], RunMode.MULTIRUN, from_shell=False)
    return _flat(OmegaConf.to_container(config.hydra))


def _flat(node: Any, key: str = "hydra") -> dict[str, Any]:
    if not isinstance(node, dict):
        return {key: node}
    flat: dict[str, Any] = {}
    for name, item in node.items():
        flat |= _flat(item, f"{key}.{name}")
    return flat


def is_multirun(hydra: DictConfig, typed: Collection[str], flag: bool) -> bool:
    """Whether -m or hydra.mode asks for one. `typed` holds the keys on the command line."""
    multirun = flag or hydra.mode == RunMode.MULTIRUN
    # A file may have settings for both modes, but a command line can only mean its own.
    for key in typed:
        if flag and key == "hydra.mode" and hydra.mode == RunMode.RUN:
            raise SettingError("-m and hydra.mode=RUN contradict each other. Keep one of them.")
        if multirun and key == "hydra.run.dir":
            raise SettingError(f"{key} is for a single run. Set hydra.sweep.dir or out.")
        if not multirun and key.startswith(("hydra.sweep.dir", "hydra.sweeper.params")):
            raise SettingError(f"{key} is for a multirun. Use `mcsim run -m`.")
    return multirun


def referable(
    hydra: DictConfig, changes: Mapping[str, Any], name: str, overrides: Sequence[Override]
) -> dict[str, Any]:
    """The part of Hydra's node that a config can refer to, as in ${hydra.job.name}."""
    node: Any = OmegaConf.to_container(hydra)
    # Hydra has not seen the overrides of values, so its own name for them is incomplete.
    style = hydra.job.config.override_dirname
    lines = sorted(
        str(each.input_line).replace("=", style.kv_sep, 1)
        for each in overrides
        if not each.is_hydra_override() and each.key_or_group not in style.exclude_keys
    )
    return {
        "run": {"dir": changes.get("hydra.run.dir")},
        "sweep": {"dir": changes.get("hydra.sweep.dir")},
        "sweeper": {"params": node["sweeper"]["params"]},
        "job": {
            "name": changes.get("hydra.job.name", name),
            "override_dirname": style.item_sep.join(lines),
        },
        "runtime": {key: node["runtime"][key] for key in ("cwd", "choices")},
    }


def run_folder(out: Any, hydra: Mapping[str, Any], typed: Collection[str], multirun: bool) -> Any:
    """`out` or Hydra's folder for this mode, whichever is set. The command line's wins."""
    mode = "sweep" if multirun else "run"
    key, folder = f"hydra.{mode}.dir", hydra[mode]["dir"]
    if not folder or ("out" in typed and key not in typed):
        return out
    if out and ("out" in typed) == (key in typed):
        raise SettingError(f"Both out and {key} name the run folder. Keep one of them.")
    return folder
