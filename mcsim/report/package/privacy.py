"""Take host names and absolute paths out of what mcsim has recorded."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from mcsim.store.manifest import Manifest

_FOLDERS = re.compile(r"(?<![\w.:/\\~)\]}*])(?:[A-Za-z]:)?[/\\](?:[\w.@+-]+[/\\])+(?=[\w.])")
_IN_QUOTES = re.compile(r"""["' ](?:/[\w.@+-]+/|[A-Za-z]:[/\\]+)\w""")
_JSON_ATTRIBUTES = ("config", "origins", "texts")


def has_absolute_path(source: str) -> bool:
    """Whether the user's own text seems to have one. It cannot be taken out of that."""
    return any(_IN_QUOTES.search(line) for line in source.splitlines() if line[:2] != "#!")


class Scrubber:
    """Makes paths relative if they are in these folders, and else keeps only their last part."""

    def __init__(self, folders: Mapping[str, str]) -> None:
        self._folders = sorted(folders.items(), key=lambda pair: -len(pair[0]))

    def manifest(self, manifest: Manifest) -> Manifest:
        """Its labels stay, since they are the user's and they identify the draws."""
        series = {
            key: replace(x, reason=self._text(x.reason)) for key, x in manifest.series.items()
        }
        components, attributes = (
            self._data(manifest.components),
            self._attributes(manifest.attributes),
        )
        return replace(manifest, series=series, components=components, attributes=attributes)

    def cube(self, cube: xr.Dataset) -> xr.Dataset:
        """The attributes of a cube and of its variables."""
        cube = cube.copy()
        cube.attrs = self._attributes(cube.attrs)
        for variable in cube.variables.values():
            variable.attrs = self._attributes(variable.attrs)
        return cube

    def _attributes(self, attributes: Mapping[Any, Any]) -> dict[Any, Any]:
        scrubbed = {
            name: json.dumps(self._data(json.loads(x)))
            if name in _JSON_ATTRIBUTES
            else self._data(x)
            for name, x in attributes.items()
        }
        if "machines" in scrubbed:
            lines = (line.partition(": ")[2] for line in attributes["machines"].splitlines())
            scrubbed["machines"] = "\n".join(dict.fromkeys(lines))
        return scrubbed

    def _data(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: x if key == "labels" else self._data(x) for key, x in value.items()}
        if isinstance(value, list):
            return list(map(self._data, value))
        return self._text(value) if isinstance(value, str) else value

    def _text(self, text: str) -> str:
        for folder, relative in self._folders:
            if len(folder) > 1:
                text = text.replace(f"{folder}/", "" if relative == "." else f"{relative}/")
                text = re.sub(rf"{re.escape(folder)}(?![\w.-])", relative, text)
        return _FOLDERS.sub("", text)
