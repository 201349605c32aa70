"""The built-in designs, estimators, scorers and experiments by name.

A component's name is that of its module. Listing them reads source files and imports nothing.
"""

import ast
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

Kind = Literal["designs", "estimators", "scorers"]

_PACKAGE = Path(__file__).parent
_SHORT_NAMES = {
    "ackerberg_caves_frazer": "acf",
    "gandhi_navarro_rivers": "gnr",
    "levinsohn_petrin": "lp",
    "olley_pakes": "op",
}


class CatalogEntry(NamedTuple):
    """The import path of a built-in class, and the first line of its docstring."""

    target: str
    description: str


@cache
def components(kind: Kind) -> dict[str, CatalogEntry]:
    """The classes that a package exports, by name."""
    entries = {}
    for statement in _parse(_PACKAGE / kind / "__init__.py"):
        if isinstance(statement, ast.ImportFrom) and statement.module:
            module, name = statement.module.rpartition(".")[2], statement.names[0].name
            body = _parse(_PACKAGE.parent / f"{statement.module.replace('.', '/')}.py")
            (cls,) = (node for node in body if isinstance(node, ast.ClassDef) and node.name == name)
            summary = (ast.get_docstring(cls) or "").partition("\n")[0]
            entries[_SHORT_NAMES.get(module, module)] = CatalogEntry(
                f"mcsim.{kind}.{name}", summary
            )
    return dict(sorted(entries.items()))


def _parse(path: Path) -> list[ast.stmt]:
    return ast.parse(path.read_text(encoding="utf-8")).body


def target_of(kind: Kind, name: str) -> str:
    """The import path of a built-in name. A name with a dot is an import path already."""
    if "." in name:
        return name
    if entry := components(kind).get(_SHORT_NAMES.get(name, name)):
        return entry.target
    from mcsim.model.errors import SettingError, unknown

    message = unknown(kind.removesuffix("s"), name, components(kind))
    raise SettingError(
        f"{message} Name a class of your own by its import path, as in module.Class."
    )


def experiments_folder() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    packaged = _PACKAGE / "experiments"
    return packaged if packaged.is_dir() else _PACKAGE.parent / "experiments"
