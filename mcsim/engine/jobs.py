"""The unit of work: estimators to be fitted to the same replications of one design."""

from dataclasses import dataclass
from typing import Any

import jax

from mcsim._memory import shortage
from mcsim.engine.trace import jaxprs
from mcsim.model import AnyDesign, AnyEstimator, PythonDesign, Scorer, SettingError
from mcsim.model.python_components import any_python
from mcsim.model.settings.description import describe


@dataclass(frozen=True, eq=False)
class Fit:
    """A named estimator on one design. `series` identifies its rows wherever they are kept."""

    series: str
    name: str
    estimator: AnyEstimator
    scorer: Scorer | None
    traced: Any  # a TracedFit or an UntracedFit


@dataclass(frozen=True, eq=False)
class Job:
    """Fits that share each simulated sample."""

    design: AnyDesign
    traced: Any  # a Traced or an UntracedDesign
    fits: tuple[Fit, ...]
    seed: int
    stream: int
    replications: range
    timeout: float | None = None
    skip_unsuitable: bool = False

    @property
    def is_python(self) -> bool:
        """Whether it has a Python design or estimator, and so cannot be one program."""
        return any_python(self.design, *(fit.estimator for fit in self.fits))

    @property
    def largest_array(self) -> int:
        """The bytes of the largest array in one replication."""
        return max(self.traced.largest_array, *(fit.traced.largest_array for fit in self.fits))


def check_memory(design: AnyDesign, traced: Any, fit: Any = None) -> None:
    """Refuse a sample, or an array of its fit, that the machine cannot hold even once."""
    if isinstance(design, PythonDesign):
        return
    sample = sum(map(jaxprs.size_in_bytes, jax.tree.leaves(traced.output)))
    needed = sample + max(traced.largest_array, fit.largest_array if fit else 0)
    if needed > 2**28 and (short := shortage(needed)):
        sizes = {name: value for name, value in describe(design).items() if type(value) is int}
        raise SettingError(
            f"One replication of {type(design).__name__} with "
            f"{', '.join(f'{name}={value}' for name, value in sizes.items())} needs at least "
            f"{short}. Make the sample smaller."
        )
