"""What a figure calls dimensions, labels and measures."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from mcsim.model.layout import GRID_PREFIX
from mcsim.report import cubes
from mcsim.report.wording import Renaming, heading, readable

Rename = Mapping[Any, Any] | None


class Names:
    """The user's new names, as `table` takes them, and the cube's own for all else."""

    def __init__(self, cube: xr.Dataset, rename: Rename) -> None:
        known = cubes.known_names(cube) if rename else {}
        grids = [name.removeprefix(GRID_PREFIX) for name in known if name.startswith(GRID_PREFIX)]
        known |= {name: [] for name in grids}
        self._renaming = Renaming(rename or {}, known)

    def dimension(self, name: str) -> str:
        """Also of a joint dimension, which `for_plot` has named after its settings."""
        return ", ".join(_shown(self._renaming.dimension(x), x) for x in name.split(", "))

    def label(self, dimension: str, label: str) -> str:
        """One label of a dimension."""
        return _shown(self._renaming.label(dimension, label), label)

    def labels(self, coordinate: xr.DataArray) -> list[str]:
        """All labels of a dimension."""
        return [self.label(str(coordinate.name), x) for x in cubes.label_texts(coordinate.values)]

    def title(self, dimension: str, label: str) -> str:
        """A label, with the name of its dimension unless it speaks for itself."""
        is_renamed = self._renaming.label(dimension, label) is not None
        if is_renamed or dimension in ("estimator", "parameter", "quantity", "test"):
            return self.label(dimension, label)
        return f"{self.dimension(dimension)} = {label}"

    def measure(self, name: str) -> str:
        """The heading of a measure."""
        return _shown(self._renaming.label("measure", name), heading(name))


def _shown(new: str | None, old: str) -> str:
    return readable(old if new is None else new)
