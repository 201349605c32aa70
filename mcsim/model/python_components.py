"""Designs and estimators in any Python. Nothing here imports JAX, so their workers start fast."""

import abc
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, dataclass_transform

import numpy as np

from mcsim.model.results import Estimate
from mcsim.model.settings.base import Settings
from mcsim.model.settings.defaults import with_default

BOOKKEEPING = ("_arguments", "_frozen")


class _CheckedAndFrozen(abc.ABCMeta):
    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        self = super().__call__(*arguments, **keywords)
        for field in dataclasses.fields(self):
            if converter := field.metadata.get("converter"):
                setattr(self, field.name, converter(getattr(self, field.name)))
        self._coerce_and_check()
        self._frozen = True
        return self


@dataclass_transform()
class PythonSettings(Settings, metaclass=_CheckedAndFrozen):
    """A dataclass that cannot be changed once it is made."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, annotation in inspect.get_annotations(cls).items():
            if name in vars(cls) and "ClassVar" not in str(annotation):
                setattr(cls, name, with_default(dataclasses.field(), vars(cls)[name]))
        inherited = getattr(cls, "__dataclass_params__", None)
        generated = "__init__" not in vars(cls) and (inherited is None or inherited.init)
        dataclasses.dataclass(cls, init=generated, eq=False)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in vars(self):
            raise dataclasses.FrozenInstanceError(
                f"cannot set {type(self).__name__}.{name}: one replication would affect the next. "
                "Use a local variable, or set it in __post_init__"
            )
        super().__setattr__(name, value)


class PythonDesign(PythonSettings):
    """A data-generating process in plain Python. Annotated fields are its settings."""

    @abc.abstractmethod
    def simulate(self, rng: np.random.Generator) -> Any:
        """Draw one sample from `rng`: any object, or a `Sample` if part of it is latent."""

    def truth(self) -> Mapping[str, Any]:
        """The true value of each parameter."""
        return {}


class PythonEstimator(PythonSettings):
    """A method in plain Python. Annotated fields are its settings.

    An infeasible benchmark sets `oracle = True` and gets a `Sample` with its latent part.
    """

    oracle: ClassVar[bool] = False

    @abc.abstractmethod
    def fit(self, data: Any, rng: np.random.Generator) -> Estimate | Mapping[str, Estimate]:
        """Fit a copy of one sample. An exception fails this fit, and the study goes on."""

    def _prepare(self) -> None:
        """Work that a process does once, and that counts in no fit's time."""

    def _software(self) -> Mapping[str, str]:
        """The versions of the programs that it runs, other than Python's packages."""
        return {}


def any_python(*components: object) -> bool:
    """Whether one of these designs and estimators is not compiled."""
    return any(isinstance(each, PythonSettings) for each in components)
