"""`mcsim list`."""

import argparse
import shutil

from mcsim import catalog
from mcsim.cli.config.experiments import find_experiments, own_keys

_KINDS: tuple[catalog.Kind, ...] = ("designs", "estimators", "scorers")


def show(arguments: argparse.Namespace) -> None:
    """Everything by name, or one thing in full."""
    experiments = find_experiments(arguments.config_dir)
    sections: dict[str, dict[str, str]] = {
        kind: {name: entry.description for name, entry in catalog.components(kind).items()}
        for kind in _KINDS
    }
    sections["experiments"] = {
        name: " ".join(str(own_keys(path).get("description", "")).split())
        for name, path in experiments.items()
    }
    name = arguments.name
    if name is None or name in sections:
        width = max(len(key) for entries in sections.values() for key in entries)
        for title in [name] if name else sections:
            print(title.capitalize())
            print(
                *(f"  {key:{width}}  {text}" for key, text in sections[title].items()), "", sep="\n"
            )
    elif name in experiments:
        print(experiments[name].read_text(encoding="utf-8"), end="")
    elif kind := next((kind for kind in _KINDS if name in sections[kind]), None):
        _show_page(name, catalog.target_of(kind, name))
    elif "." in name:
        _show_page(name, name)
    else:
        from mcsim.model.errors import SettingError, unknown

        raise SettingError(
            unknown("name", name, [key for names in sections.values() for key in names])
        )


def _show_page(name: str, target: str) -> None:
    from mcsim.cli.commands.manual import page
    from mcsim.model.errors import SettingError
    from mcsim.model.settings.base import Settings
    from mcsim.model.settings.rebuilding import resolve

    if not (isinstance(cls := resolve(target), type) and issubclass(cls, Settings)):
        raise SettingError(f"{target} is not a mcsim Design, Estimator or Scorer.")
    print(page(name, target, cls, min(shutil.get_terminal_size().columns, 100)))
