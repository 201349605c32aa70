"""Have Hydra compose experiment files with their config groups."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.config_store import ConfigStore
from hydra.types import RunMode
from omegaconf import DictConfig

from mcsim.catalog import experiments_folder
from mcsim.cli.config.hydra_internals import loader_for, set_up
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.model.hashes import digest


def is_file(name: str) -> bool:
    """Whether an experiment is given by its path, and not by its name."""
    return name.endswith(".yaml") and Path(name).is_file()


def file_of(name: str, experiments: Mapping[str, Path]) -> Path:
    """The file of an experiment that is given by name or by path."""
    if is_file(name):
        return Path(name)
    if name not in experiments:
        raise SettingError(unknown("experiment", name, experiments))
    return experiments[name]


def short_name(name: str) -> str:
    """An experiment's name in results and folders."""
    return Path(name).stem if is_file(name) else name


class ConfigFiles:
    """The config folders of one command: those it names, the built-in one, and its experiments'."""

    def __init__(
        self, config_dirs: Sequence[str], paths: Sequence[Path], hydra_overrides: Sequence[str]
    ) -> None:
        set_up()
        self._roots = [
            *(Path(folder).resolve() for folder in config_dirs),
            experiments_folder(),
            *(path.absolute().parent for path in paths),
        ]
        self._hydra_overrides = list(hydra_overrides)
        self.read: dict[Path, Path] = {}  # the files that were loaded, each with its config folder
        self._options: dict[str, list[str]] = {}

    def options(self, group: str) -> list[str]:
        """The configs of a group. There are none if the name is not a group's."""
        if group not in self._options:
            # Of Hydra's overrides only hydra.searchpath matters here.
            loader, overrides = loader_for(self._roots), self._hydra_overrides
            self._options[group] = loader.get_group_options(group, overrides=overrides)
        return self._options[group]

    def load(
        self, file: Path, groups: Sequence[str], defaults: Mapping[str, Any]
    ) -> tuple[ConfigLoader, DictConfig]:
        """Hydra's loader, and the experiment on top of `defaults` with these config groups."""
        file = file.absolute()
        root = next((root for root in self._roots if file.is_relative_to(root)), file.parent)
        experiment = f"/{file.relative_to(root).with_suffix('').as_posix()}@_global_"
        name, store = f"_mcsim_{digest(experiment)}", ConfigStore.instance()
        if f"{name}.yaml" not in store.list(""):
            # Hydra fails to override `params` while it is None, which is its default.
            hydra: dict[str, Any] = {"sweeper": {"params": {}}}
            store.store(name, {"defaults": ["_self_", experiment], "hydra": hydra, **defaults})
        loader = loader_for(list(dict.fromkeys([root, *self._roots])))
        overrides = [*self._hydra_overrides, *groups]
        try:
            config = loader.load_configuration(name, overrides, RunMode.MULTIRUN, from_shell=False)
        except KeyError as error:  # Hydra looks the variables up without a check
            raise SettingError(f"hydra.job.env_copy names {error}, which is not set.") from error
        except AttributeError as error:  # nor does it check that its node is still a mapping
            raise SettingError("`hydra` must map Hydra's settings to values.") from error
        folders = [Path(x.path).absolute() for x in loader.get_sources() if x.scheme() == "file"]
        for default in loader.compute_defaults_list(name, overrides, RunMode.MULTIRUN).defaults:
            relative = f"{str(default.config_path).removesuffix('.yaml')}.yaml"
            if folder := next((x for x in folders if (x / relative).is_file()), None):
                self.read[Path(os.path.normpath(folder / relative))] = folder
        return loader, config
