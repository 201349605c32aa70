"""Find experiment files. Nothing here imports Hydra or JAX."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from mcsim.catalog import experiments_folder


def find_experiments(config_dirs: Sequence[str] = ()) -> dict[str, Path]:
    """Experiment files by name. A user's hides a built-in one of the same name."""
    found = {}
    for root in [experiments_folder(), *map(Path, reversed(config_dirs))]:
        if not root.is_dir():
            raise NotADirectoryError(f"--config-dir {root} is not a folder.")
        # Two levels suffice, and spare a search through all of a working folder.
        for path in sorted(
            [*root.glob("*.yaml"), *root.glob("*/*.yaml"), *root.glob("experiment/*/*.yaml")]
        ):
            name = path.relative_to(root).with_suffix("").as_posix()
            if not any(part.startswith(("_", ".")) for part in name.split("/")):
                found[name.removeprefix("experiment/")] = path
    return found


def own_keys(path: Path) -> dict[str, Any]:
    """What a file itself says, without its defaults."""
    try:
        content = yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except yaml.YAMLError:
        return {}
    return content if isinstance(content, dict) else {}


def is_reproduction(path: Path) -> bool:
    """Whether a file has published numbers or a figure to match, and is no diagnosis of them."""
    rules = own_keys(path).get("published")
    return bool(rules) and not (isinstance(rules, dict) and rules.get("design") == "diagnosis")
