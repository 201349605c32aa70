"""The installed packages that a study uses."""

import functools
import importlib.metadata
import re
import sys
from collections.abc import Iterable

_IMPORT = re.compile(r"^\s*(?:import|from)\s+(\w+)", re.MULTILINE)
_TOP_LEVEL = re.compile(r"^([A-Za-z]\w*)(?:/|\.py,|\.[\w.-]*(?:so|pyd),)", re.MULTILINE)
_REQUIRED = re.compile(r"^Requires-Dist: ([\w.-]+)(?!.*extra *==)", re.MULTILINE)


def used(sources: Iterable[str]) -> dict[str, str]:
    """The version of each that is loaded or that the source imports, and of all that they need.

    A method may import one only in a worker, which is why the source is read.
    """
    modules = {name.partition(".")[0] for name in list(sys.modules)}
    modules |= {name for text in sources for name in _IMPORT.findall(text)}
    installed = _installed()
    wanted = ["mcsim", *(name for name, (_, own, _) in installed.items() if own & modules)]
    versions = {}
    while wanted:
        if (name := wanted.pop()) in installed and name not in versions:
            versions[name], _, required = installed[name]
            wanted += required
    return dict(sorted(versions.items()))


@functools.cache
def _installed() -> dict[str, tuple[str, set[str], list[str]]]:
    """The version, the modules and the requirements of each package.

    `importlib.metadata` would parse these files in full, for a second or more.
    """
    found = {}
    for each in importlib.metadata.distributions():
        header = (each.read_text("METADATA") or "").partition("\n\n")[0]
        name, version = (
            re.search(rf"^{key}: (.+)", header, re.MULTILINE) for key in ("Name", "Version")
        )
        if name and version and _normal(name[1]) not in found:
            modules = set(_TOP_LEVEL.findall(each.read_text("RECORD") or ""))
            found[_normal(name[1])] = (
                version[1],
                modules,
                [*map(_normal, _REQUIRED.findall(header))],
            )
    return found


def _normal(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()
