"""`mcsim list`."""

import argparse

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
            for key, text in sections[title].items():
                print(f"  {key:{width}}  {text}")
            print()
    elif name in experiments:
        print(experiments[name].read_text(encoding="utf-8"), end="")
    else:
        from mcsim.cli.commands import manual  # it imports JAX, which a plain list does without

        kinds = [kind for kind in _KINDS if name in sections[kind]]
        known = [key for entries in sections.values() for key in entries]
        print(manual.page(name, catalog.target_of(kinds[0], name) if kinds else name, known))
