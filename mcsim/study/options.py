"""The settings of a study that are neither design nor estimator."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from mcsim.engine.devices import Device
from mcsim.engine.jobs import Compile
from mcsim.engine.keys import MOST_REPLICATIONS
from mcsim.model import SettingError
from mcsim.model.components import TracedSettings
from mcsim.model.errors import unknown
from mcsim.model.layout import AVERAGES, FURTHER_MEASURES, MEASURES
from mcsim.model.settings.base import setting_types
from mcsim.model.settings.coercion import Count, Positive, Rule, coerce

Seed = Annotated[int, Rule(lambda value: 0 <= value < 2**63, "from 0 to 2**63 - 1")]
Replications = Annotated[Count, Rule(lambda value: value <= MOST_REPLICATIONS, "at most 2**31")]

# The arguments of `summarize`.
SETTINGS_OF_A_CELL = ("level", "null_value", "reference")
_ON_REQUEST = ("quantiles", "measures", "size_adjusted_at")


class Precision(TracedSettings):
    """Stop a cell once the Monte Carlo error of a measure is below a target.

    Attributes:
        measure: A variable of the summary, such as `bias` or `coverage`.
        mcse: The target, for every estimator and parameter of the cell.
        parameter: Judge this parameter alone.
        minimum: The replications before the first look.
    """

    measure: str
    mcse: Positive
    parameter: str | None = None
    minimum: Count = 200

    def check(self) -> None:
        if self.measure not in (valid := (*MEASURES, *FURTHER_MEASURES, *AVERAGES.values())):
            raise SettingError(unknown("measure", self.measure, valid))


@dataclass(frozen=True)
class Options:
    """The options of a run. Each is a keyword of `mcsim.run` and a key of an experiment's config.

    Attributes:
        replications: Samples in each cell; with `until`, the most that a cell may take.
        until: Stop each cell at this precision.
        timeout: The seconds after which a Python fit or design gets the status `TIMED_OUT`.
        common_random_numbers: Whether cells share their random numbers.
        skip_unsuitable: Give the status `NOT_APPLICABLE`, not an error, where a design lacks
            what an estimator needs.
        overwrite: First delete every revision that `out` holds.
        recompute: Estimators to compute again, by name, after a change that mcsim cannot see.
        compile: Whether JAX code is compiled, or interpreted by NumPy. `auto` compiles a program if
            the work wanted of it is long enough to repay that.
        device: Where compiled work runs. All devices of that kind are used.
        batch_size: Replications to vmap over. By default it is fitted to the device.
        progress: Whether to show progress on standard error.
        summary: The arguments of `summarize` for the run folder's summary, and for `until`.
    """

    replications: Replications = 1000
    until: Precision | None = None
    timeout: Positive | None = None
    common_random_numbers: bool = True
    skip_unsuitable: bool = False
    overwrite: bool = False
    recompute: tuple[str, ...] = ()
    compile: Compile = "auto"
    device: Device = "auto"
    batch_size: Count | None = None
    progress: bool = True
    summary: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "recompute", self.recompute or ())
        for name, annotation in setting_types(Options).items():
            object.__setattr__(self, name, coerce(name, getattr(self, name), annotation))
        if not isinstance(self.until, Precision | None):
            raise SettingError("until takes a mcsim.Precision, as in Precision('bias', 0.001).")
        valid = (*SETTINGS_OF_A_CELL, *_ON_REQUEST)
        if others := [name for name in self.summary if name not in valid]:
            raise SettingError(unknown("summary setting", others[0], valid))
        if self.device == "gpu" and not self.compile:
            raise SettingError("Only compiled code runs on a GPU. Drop compile or device.")
        if self.overwrite and self.recompute:
            raise SettingError(
                "overwrite discards every estimator's draws, and recompute keeps the others'. "
                "Set only one of them."
            )

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """The default of each option."""
        return dict(vars(cls()))

    @property
    def how_to_resume(self) -> str:
        """Advice that, if followed, keeps the work that is saved."""
        discarding = "overwrite" if self.overwrite else "recompute" if self.recompute else ""
        without = f", but without {discarding}," if discarding else ""
        return f"Run the same command again{without} to compute only what is missing."
