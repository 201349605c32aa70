"""Turn a command line into the jobs that it asks for: one, or one for each point of a multirun."""

import contextlib
import itertools
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mcsim.cli.config import hydra_settings
from mcsim.cli.config.config_files import ConfigFiles, file_of, is_file, short_name
from mcsim.cli.config.experiments import find_experiments
from mcsim.cli.config.job_configs import DEFAULTS, can_be_swept, overridden, resolved
from mcsim.cli.config.overrides import parse, values_of
from mcsim.model import SettingError
from mcsim.study.progress import preparing
from mcsim.study.sweep import check_cell_count

_log = logging.getLogger("mcsim")


@dataclass(frozen=True)
class Point:
    """One job of a multirun.

    Attributes:
        config: The resolved config.
        pinned: The settings and variants that the command line fixed.
        swept: Those overrides that differ between jobs.
    """

    config: dict[str, Any]
    pinned: dict[str, Any]
    swept: dict[str, Any]


@dataclass(frozen=True)
class Composed:
    """All jobs of a command, with what Hydra's launchers need.

    Attributes:
        files, roots: The config files that were read, and the folder in which each was found.
    """

    points: list[Point]
    loader: ConfigLoader
    with_hydra: DictConfig
    files: list[Path]
    roots: list[Path]


@contextlib.contextmanager
def _hydra_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeDecodeError) as error:
        text = str(error).strip()
        if not text or text.startswith("Error merging"):  # only the cause says why
            text = f"{text}: {error.__cause__}".removeprefix(": ")
        for noise in ("Config search path", "See https://", "    full_key:"):
            text = text.partition(noise)[0]
        raise SettingError(" ".join(text.split())) from error


def compose(texts: Sequence[str], config_dirs: Sequence[str], multirun: bool) -> Composed:
    """The configs that a command line asks for."""
    overrides = _last_of_each([_parsed(text) for text in texts])
    with _hydra_errors():
        composer = _Composer(overrides, config_dirs)
        # The first job's config says whether this is a multirun, and what else it sweeps.
        first = [(override, composer.values(override)[0]) for override in overrides]
        base, config = composer.job(first)
        typed = [override.key_or_group for override in overrides]
        multirun = hydra_settings.is_multirun(base.with_hydra.hydra, typed, multirun)
        if params := config.hydra.sweeper.params:
            if multirun:
                in_file = [_sweeper_param(key, value) for key, value in params.items()]
                overrides = _last_of_each([*in_file, *overrides])
            else:
                _log.info("This is a single run. Add -m for the sweep in hydra.sweeper.params.")
        if not multirun and (sweeps := [each for each in overrides if each.is_sweep_override()]):
            raise SettingError(
                f"{sweeps[0].input_line} lists several values. "
                "To sweep over them, use `mcsim run -m`."
            )
        axes = [[(each, value) for value in composer.values(each)] for each in overrides]
        check_cell_count(count := math.prod(map(len, axes)))
        points, step = [], preparing("Composing jobs", count)
        for job in itertools.product(*axes):
            own_base, config = composer.job(job)
            _check_same_settings(base, own_base)
            plain, pinned = resolved(config, [each.key_or_group for each in overrides])
            hydra = plain.pop("hydra")
            plain["out"] = hydra_settings.run_folder(plain["out"], hydra, typed, multirun)
            plain["experiment"] = own_base.experiment
            swept = {each.key_or_group: value for each, value in job if each.is_sweep_override()}
            points.append(Point(plain, pinned, swept))
            step(plain["progress"])
    read = composer.files.read
    return Composed(points, base.loader, base.with_hydra, list(read), list(read.values()))


def _parsed(text: str) -> Override:
    override = parse(text)
    key = override.key_or_group
    if key == "hydra":
        raise SettingError("Give Hydra's settings one at a time, as in hydra.mode=MULTIRUN.")
    if override.is_sweep_override() and not can_be_swept(key):
        raise SettingError(f"{key} cannot be swept: a multirun ends as one cube.")
    return override


def _last_of_each(overrides: Sequence[Override]) -> list[Override]:
    """A later override of a key replaces an earlier one, so that only one of them is swept."""
    by_key: dict[str, Override] = {}
    for override in overrides:
        key = override.get_key_element().lstrip("+")
        by_key.pop(key, None)  # to apply it after the overrides that came in between
        by_key[key] = override
    return list(by_key.values())


def _sweeper_param(key: str, value: Any) -> Override:
    """An entry of hydra.sweeper.params, which stands for the override KEY=VALUE."""
    if isinstance(value, DictConfig):
        raise SettingError(
            f"hydra.sweeper.params.{key} is nested. Give whole keys, as in {{design.n: '10,20'}}."
        )
    override = _parsed(f"{key}={value}")
    if override.is_hydra_override():
        raise SettingError(f"hydra.sweeper.params cannot set {key}. Set it under `hydra`.")
    return override


@dataclass(frozen=True)
class _Base:
    """An experiment with one choice of config groups, before any value is overridden.

    Attributes:
        with_hydra: The config as Hydra has composed it.
        config: The same, with only that part of Hydra's node which a config can refer to.
        changes: Hydra's settings that are not at their defaults.
    """

    experiment: str
    loader: ConfigLoader
    with_hydra: DictConfig
    config: DictConfig
    changes: dict[str, Any]


def _check_same_settings(first: _Base, other: _Base) -> None:
    for key in sorted(first.changes.keys() | other.changes.keys()):
        if first.changes.get(key) != other.changes.get(key):
            raise SettingError(
                f"The jobs of this multirun differ in {key}, but make one cube. Set it once."
            )


class _Composer:
    """Composes the jobs of one command line.

    Hydra takes 0.1 s for each, so jobs that differ only in values share one composition.
    """

    def __init__(self, overrides: Sequence[Override], config_dirs: Sequence[str]) -> None:
        self._overrides = overrides
        self._experiments = find_experiments(config_dirs)
        self._bases: dict[tuple[str, ...], _Base] = {}
        chosen = [each for each in overrides if each.key_or_group == "experiment"]
        if not chosen:
            raise SettingError(
                "Name an experiment, as in experiment=hhs/baseline. `mcsim list` shows them."
            )
        names = map(str, self.values(chosen[-1]))
        for_hydra = [each for each in overrides if each.is_hydra_override()]
        for override in for_hydra:
            hydra_settings.check_override(override)
        self.files = ConfigFiles(
            config_dirs,
            [Path(name) for name in names if is_file(name)],
            [str(override.input_line) for override in for_hydra],
        )

    def values(self, override: Override) -> list[Any]:
        """The override's one value, or the values of its sweep."""
        if override.key_or_group == "experiment":
            return values_of(override, lambda _: sorted(self._experiments))
        return values_of(override, self.files.options)

    def job(self, job: Sequence[tuple[Override, Any]]) -> tuple[_Base, DictConfig]:
        """The config with one value for each override, and what it was made from."""
        name, groups, settings = "", [], []
        for override, value in job:
            if override.is_hydra_override():
                continue
            if override.key_or_group == "experiment":
                name = str(value)
            elif (selection := self._selection(override.key_or_group, value)) is not None:
                groups.append(f"{override.get_key_element()}={selection}")
            else:
                settings.append((override, value))
        if (choice := (name, *groups)) not in self._bases:
            self._bases[choice] = self._base(name, groups)
        base = self._bases[choice]
        return base, overridden(base.config, settings)

    def _selection(self, group: str, value: Any) -> str | None:
        """The value as Hydra reads it, if it names one config of a group or several."""
        names = [str(name) for name in (value if isinstance(value, list) else [value])]
        paths = [f"{group}/{name}".rpartition("/") for name in names]
        if not paths or any(leaf not in self.files.options(parent) for parent, _, leaf in paths):
            return None
        listed = ",".join(f"'{name}'" for name in names)
        return f"[{listed}]" if isinstance(value, list) else listed

    def _base(self, name: str, groups: Sequence[str]) -> _Base:
        loader, with_hydra = self.files.load(file_of(name, self._experiments), groups, DEFAULTS)
        changes = hydra_settings.checked_changes(with_hydra.hydra)
        experiment = short_name(name)
        plain: Any = OmegaConf.to_container(with_hydra)
        plain["hydra"] = hydra_settings.referable(
            with_hydra.hydra, changes, experiment, self._overrides
        )
        return _Base(experiment, loader, with_hydra, OmegaConf.create(plain), changes)
