"""The unit of work: estimators to be fitted to the same replications of one design."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax

from mcsim._memory import shortage
from mcsim.engine.trace import jaxprs
from mcsim.engine.trace.python_stand_ins import UntracedDesign, UntracedFit
from mcsim.engine.trace.tracing import Traced, TracedFit
from mcsim.model import AnyDesign, AnyEstimator, PythonDesign, Scorer, SettingError
from mcsim.model.python_components import any_python
from mcsim.model.settings.description import describe

# What is known of the code before it runs: its trace, or for Python code a stand-in.
DesignTrace = Traced | UntracedDesign
FitTrace = TracedFit | UntracedFit
Compile = Literal["auto", True, False]


class Workload(NamedTuple):
    """All that a study asks of one program, whether or not a folder has some of it already."""

    cells: int
    replications: int


@dataclass(frozen=True, eq=False)
class PlannedFit:
    """A named estimator on one design. `series` identifies its rows wherever they are kept."""

    series: str
    name: str
    estimator: AnyEstimator
    scorer: Scorer | None
    traced: FitTrace

    @property
    def row(self) -> Traced:
        """The trace of a JAX estimator: (floats, sample, reference, key) -> row."""
        assert isinstance(self.traced, TracedFit)
        return self.traced.row

    @property
    def sees_hidden(self) -> bool:
        """Whether the latent part or the truth is known to enter its results."""
        has_set = "covered" in self.traced.layout.variables
        return self.estimator.oracle or self.scorer is not None or has_set


@dataclass(frozen=True, eq=False)
class Job:
    """Fits that share each simulated sample.

    Attributes:
        may_grow_to: Under `until`, the most replications that later jobs of its cell may reach.
    """

    design: AnyDesign
    traced: DesignTrace
    fits: tuple[PlannedFit, ...]
    seed: int
    stream: int
    replications: range
    workload: Workload
    compile: Compile
    timeout: float | None
    skip_unsuitable: bool
    may_grow_to: int | None = None

    @property
    def widths(self) -> dict[str, int]:
        """The number of columns of each series."""
        return {fit.series: fit.traced.layout.width for fit in self.fits}

    @property
    def sees_hidden(self) -> bool:
        """Whether the latent part and the truth of its samples need checksums too."""
        return any(fit.sees_hidden for fit in self.fits)

    @property
    def simulate(self) -> Traced:
        """The trace of a JAX design: (floats, key) -> sample."""
        assert isinstance(self.traced, Traced)
        return self.traced

    @property
    def traces(self) -> list[Traced]:
        """Those of its design and estimators that are JAX."""
        design = [self.traced] if isinstance(self.traced, Traced) else []
        return design + [fit.row for fit in self.fits if isinstance(fit.traced, TracedFit)]

    @property
    def is_python(self) -> bool:
        """Whether it has a Python design or estimator, and so cannot be one program."""
        return any_python(self.design, *(fit.estimator for fit in self.fits))

    @property
    def largest_array(self) -> int:
        """The bytes of the largest array in one replication."""
        return max(self.traced.largest_array, *(fit.traced.largest_array for fit in self.fits))


def check_memory(design: AnyDesign, traced: DesignTrace, fit: FitTrace | None = None) -> None:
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
