"""A box of settings, and the map between its points and those of the unit cube."""

import dataclasses
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.model.errors import SettingError

POINT = "point"  # the dimension of a cube whose cells fill a box
BOX = "box"  # the attribute that describes it


@dataclass(frozen=True)
class Side:
    """The range of one setting, or its few values. Text has no range."""

    low: float = 0.0
    high: float = 0.0
    log: bool = False
    values: tuple[Any, ...] = ()

    @property
    def is_numeric(self) -> bool:
        """Whether its values have an order."""
        return self.low < self.high

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The settings at these shares of the way along it."""
        if self.values:
            places = np.minimum(shares * len(self.values), len(self.values) - 1).astype(int)
            return np.array(self.values, object)[places]
        if self.log:
            return np.clip(self.low * (self.high / self.low) ** shares, self.low, self.high)
        return np.clip(self.low + (self.high - self.low) * shares, self.low, self.high)

    def features(self, name: str, settings: np.ndarray) -> np.ndarray:
        """Columns between 0 and 1 for a regression: one for a number, and dummies for text."""
        if not self.is_numeric:
            dummies = np.equal.outer(
                settings.astype(str), np.array(self.values, object).astype(str)
            )
            if not dummies.any(axis=1).all():
                raise SettingError(f"The box has only {name} = {', '.join(map(str, self.values))}.")
            return dummies.astype(float)
        numbers = settings.astype(float)
        if not ((self.low <= numbers) & (numbers <= self.high)).all():
            raise SettingError(f"The box has {name} only from {self.low:g} to {self.high:g}.")
        if self.log:
            return np.log(numbers / self.low)[:, None] / math.log(self.high / self.low)
        return (numbers[:, None] - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Box:
    """The sides, by the names of their settings.

    Attributes:
        impossible: The settings of each point that a design has refused, by its number.
    """

    sides: Mapping[str, Side]
    impossible: Mapping[int, Mapping[str, Any]] = dataclasses.field(default_factory=dict)

    def renamed(self, names: Mapping[str, str]) -> "Box":
        """With only these sides, under their new names."""
        return Box(
            {new: self.sides[old] for old, new in names.items()},
            {at: {new: x[old] for old, new in names.items()} for at, x in self.impossible.items()},
        )

    def at(self, shares: np.ndarray) -> dict[str, np.ndarray]:
        """The settings of points of the unit cube, which has a column for each side."""
        return {
            name: side.at(x) for (name, side), x in zip(self.sides.items(), shares.T, strict=True)
        }

    def points(self, shares: np.ndarray) -> list[dict[str, Any]]:
        """The same, point by point."""
        columns = [column.tolist() for column in self.at(shares).values()]
        return [dict(zip(self.sides, each, strict=True)) for each in zip(*columns, strict=True)]

    def features(self, settings: Mapping[str, np.ndarray]) -> np.ndarray:
        """A row for each point."""
        return np.hstack([side.features(name, settings[name]) for name, side in self.sides.items()])

    def filled(self, count: int, seed: int) -> np.ndarray:
        """The start of a scrambled Sobol sequence, so that more points extend fewer."""
        from scipy.stats import qmc

        sequence = qmc.Sobol(len(self.sides), seed=seed)
        return np.asarray(sequence.random_base2(math.ceil(math.log2(count)))[:count])

    def to_json(self) -> str:
        """The text of the attribute."""
        return json.dumps(dataclasses.asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Box":
        """The inverse of `to_json`."""
        sides, impossible = json.loads(text).values()
        return cls(
            {name: Side(**x | {"values": tuple(x["values"])}) for name, x in sides.items()},
            {int(at): settings for at, settings in impossible.items()},
        )
