"""All that mcsim takes from Hydra's private modules.

Its public `compose` keeps one global search path, and cannot make what a launcher needs.
"""

from collections.abc import Sequence
from pathlib import Path

import hydra
import hydra.version
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.utils import setup_globals
from hydra.types import HydraContext
from omegaconf import DictConfig


def set_up() -> None:
    """What `hydra.initialize` would do first."""
    if hydra.__version__.startswith("1.3."):  # later ones have no older behaviour to choose
        hydra.version.setbase("1.3")
    setup_globals()


def loader_for(folders: Sequence[Path]) -> ConfigLoader:
    """A loader that looks for configs in these folders, in order."""
    search_path = create_config_search_path(None)
    for position, folder in enumerate(folders):
        search_path.prepend(f"mcsim-{position}", f"file://{folder}", SearchPathQuery("schema"))
    return ConfigLoaderImpl(search_path)


def context_of(loader: ConfigLoader, config: DictConfig) -> HydraContext:
    """What a launcher is set up with."""
    return HydraContext(loader, Callbacks(config))
