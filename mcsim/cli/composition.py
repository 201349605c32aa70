"""Compose an experiment's config with Hydra, once for each point of a multirun."""

import contextlib
import copy
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, QuotedString
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mcsim.catalog import experiments_folder
from mcsim.cli.experiments import find_experiments
from mcsim.cli.hydra_internals import loader_for, set_up
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.model.hashes import digest
from mcsim.study.progress import preparing
from mcsim.study.sweep import MOST_CELLS, check_cell_count, grids_of

DEFAULTS: dict[str, Any] = {
    "description": "",
    "caveat": "",
    "design": None,
    "designs": None,
    "estimators": {},
    "scorer": None,
    "sweep": None,
    "replications": 1000,
    "seed": 0,
    "until": None,
    "timeout": None,
    "common_random_numbers": True,
    "skip_unsuitable": False,
    "out": None,
    "overwrite": False,
    "recompute": [],
    "device": "auto",
    "batch_size": None,
    "replications_per_task": None,
    "progress": True,
    "summary": {},
    "table": {},
    "published": None,
}
_COMPONENTS = ("design", "estimators", "scorer")
# These keys are younger than some designs that have a setting of the same name, which wins.
YIELDING_KEYS = ("timeout", "recompute")
_NOT_SWEPT = DEFAULTS.keys() - {*YIELDING_KEYS, *_COMPONENTS, "designs", "seed"}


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
    """All jobs of a command, with what Hydra's launchers need."""

    points: list[Point]
    loader: ConfigLoader
    with_hydra: DictConfig


@contextlib.contextmanager
def _hydra_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeDecodeError) as error:
        text = str(error).strip() or str(error.__cause__)
        for noise in ("Config search path", "See https://", "    full_key:"):
            text = text.partition(noise)[0]
        raise SettingError(" ".join(text.split())) from error


def parse_overrides(texts: Sequence[str], multirun: bool) -> list[tuple[Override, list[Any]]]:
    """Each override with its values: one, or several in a multirun."""
    parsed: list[tuple[Override, list[Any]]] = []
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals and not key.startswith("~"):
            raise SettingError(f"{text!r} is not an override. Write KEY=VALUE, as in seed=1.")
        if not key.isascii():
            raise SettingError(
                f"Hydra reads only ASCII in the key of an override, not {key!r}. "
                "Rename it, or make the change in the experiment's file."
            )
        # A path is not Hydra's grammar, and needs no quotes of its own.
        if (key.lstrip("+") == "out" and value != "null") or value.endswith(".yaml"):
            quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
            parsed.append(
                (
                    OverridesParser.create().parse_override(f"{key}=path"),
                    [value[1:-1] if quoted else value],
                )
            )
            continue
        try:
            override = OverridesParser.create().parse_overrides([text])[0]
        except HydraException as error:
            raise SettingError(
                f"Cannot read the override {text!r}: {str(error).partition(chr(10))[0]}. "
                "Put a value with special characters in quotes, as in key='\"a (b)\"'."
            ) from error
        if not override.is_sweep_override():
            parsed.append((override, [override.value()]))
            continue
        if not multirun:
            raise SettingError(
                f"{text} lists several values. To sweep over them, use `mcsim run -m`."
            )
        if key.lstrip("+").partition(".")[0] in _NOT_SWEPT or key.startswith("hydra"):
            raise SettingError(f"{key} cannot be swept: a multirun ends as one cube.")
        if not (override.is_choice_sweep() or override.is_range_sweep()):
            raise SettingError(f"Sweep {key} over a list (1,2,3) or a range(start,stop,step).")
        values = [
            _plain(item) for item in itertools.islice(override.sweep_iterator(), MOST_CELLS + 1)
        ]
        # Hydra's ranges of floats add up their steps, which gives labels like 0.30000000000000004.
        if override.is_range_sweep():
            values = [float(f"{item:.12g}") if isinstance(item, float) else item for item in values]
        if not values:
            raise SettingError(f"{text} has no values.")
        parsed.append((override, values))
    return parsed


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value.text if isinstance(value, QuotedString) else value


def compose(texts: Sequence[str], config_dirs: Sequence[str], multirun: bool) -> Composed:
    """The configs that a command line asks for."""
    overrides = parse_overrides(texts, multirun)
    check_cell_count(count := math.prod(len(values) for _, values in overrides))
    experiments = find_experiments(config_dirs)
    if not any(override.key_or_group == "experiment" for override, _ in overrides):
        raise SettingError(
            "Name an experiment, as in experiment=hhs/baseline. `mcsim list` shows them."
        )
    roots = [*(Path(folder).resolve() for folder in config_dirs), experiments_folder()]
    named = (
        str(value)
        for each, values in overrides
        if each.key_or_group == "experiment"
        for value in values
    )
    roots += [Path(name).absolute().parent for name in named if name.endswith(".yaml")]
    loaded: dict[tuple[str, ...], tuple[ConfigLoader, DictConfig, DictConfig]] = {}
    points, step = [], preparing("Composing jobs", count)
    with _hydra_errors():
        for values in itertools.product(*(values for _, values in overrides)):
            name, for_hydra, settings = "", [], []
            for (override, _), value in zip(overrides, values, strict=True):
                key = override.key_or_group
                if key == "experiment":
                    name = str(value)
                elif key.startswith(("hydra.", "hydra/")):
                    for_hydra.append(str(override.input_line))
                elif any((root / key / f"{value}.yaml").is_file() for root in roots):
                    for_hydra.append(f"{override.get_key_element()}={value}")
                else:
                    settings.append((override, value))
            # Composing takes 0.1 s, so jobs that differ only in values share one composition.
            if (choice := (name, *for_hydra)) not in loaded:
                loaded[choice] = _load(_file_of(name, experiments), roots, for_hydra)
            config, pinned = _apply(loaded[choice][2], settings)
            config["experiment"] = Path(name).stem if name.endswith(".yaml") else name
            pairs = zip(overrides, values, strict=True)
            swept = {o.key_or_group: value for (o, _), value in pairs if o.is_sweep_override()}
            points.append(Point(config, pinned, swept))
            step(config["progress"])
    return Composed(points, *next(iter(loaded.values()))[:2])


def _file_of(name: str, experiments: dict[str, Path]) -> Path:
    if name.endswith(".yaml") and Path(name).is_file():
        return Path(name)
    if name not in experiments:
        raise SettingError(unknown("experiment", name, experiments))
    return experiments[name]


def _load(
    file: Path, roots: list[Path], overrides: list[str]
) -> tuple[ConfigLoader, DictConfig, DictConfig]:
    """Hydra's loader, the config with Hydra's own node, and the config without it."""
    set_up()
    file = file.absolute()
    root = next((root for root in roots if file.is_relative_to(root)), file.parent)
    experiment = f"/{file.relative_to(root).with_suffix('').as_posix()}@_global_"
    name, store = f"_mcsim_{digest(experiment)}", ConfigStore.instance()
    if f"{name}.yaml" not in store.list(""):
        store.store(name, {"defaults": ["_self_", experiment], **DEFAULTS})
    loader = loader_for(list(dict.fromkeys([root, *roots])))
    with_hydra = loader.load_configuration(name, overrides, RunMode.MULTIRUN, from_shell=False)
    plain: Any = OmegaConf.to_container(with_hydra)
    del plain["hydra"]
    return loader, with_hydra, OmegaConf.create(plain)


def _apply(
    base: DictConfig, settings: list[tuple[Override, Any]]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A class's every setting can be overridden, listed in the file or not, so `+` is optional."""
    config, pinned = copy.deepcopy(base), []
    for override, value in settings:
        key = override.key_or_group
        parent, _, last = key.rpartition(".")
        if override.is_delete():
            node = OmegaConf.select(config, parent) if parent else config
            if not isinstance(node, DictConfig) or last not in node:
                raise SettingError(
                    unknown("key to delete", key, node if isinstance(node, DictConfig) else ())
                )
            node.pop(last)
            continue
        head, depth = key.partition(".")[0], key.count(".")
        is_setting = (
            head in _COMPONENTS and depth == 1 + (head == "estimators") and last != "_target_"
        )
        is_added = override.is_add() or override.is_force_add()
        if (head not in config and not is_added) or key in YIELDING_KEYS:
            pinned.append((key, value))  # a bare setting or an axis of variants, checked later
            if key in YIELDING_KEYS:
                config[key] = value
            continue
        if is_setting:
            pinned.append((key, value))
            if not isinstance(OmegaConf.select(config, parent), DictConfig):
                continue
        OmegaConf.update(config, key, value, merge=False)
    config["_pinned"] = [list(pair) for pair in pinned]
    resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    fixed = dict(resolved.pop("_pinned"))
    # A key of one's own is fine as long as something refers to it; otherwise it is a typo.
    referred = set(re.findall(r"\$\{([\w.]+)\}?", str(OmegaConf.to_container(config))))
    for key in resolved.keys() - DEFAULTS.keys() - {path.partition(".")[0] for path in referred}:
        raise SettingError(unknown("config key", key, DEFAULTS))
    resolved = DEFAULTS | resolved  # for the keys that were deleted
    _check_followed(referred, resolved["sweep"], fixed, [each.key_or_group for each, _ in settings])
    return resolved, fixed


def _check_followed(
    referred: set[str], sweep: Any, pinned: dict[str, Any], overridden: list[str]
) -> None:
    """Sweeps and bare names act on the built objects, after the config has been resolved."""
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
    for key in overridden:
        if key.startswith("designs.") and (name := key.rpartition(".")[2]) in swept:
            raise SettingError(
                f"The experiment sweeps {name}, so {key} would have no effect. Set {name}=VALUE."
            )
