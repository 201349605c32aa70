"""What estimators return."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING

from mcsim.model.status import Status

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float

    from mcsim.model.dimensions.paths import Along


@dataclass(frozen=True)
class ConfidenceSet:
    """A set of parameter vectors, given by a test to invert.

    Attributes:
        name: The `parameter` label under which joint coverage is reported.
        parameters: The names of the coordinates, in the order that `accepts` takes them.
        accepts: Whether the set holds a point. The engine, not the estimator, asks it about
            the truth, so coverage is exact also between grid points.
        grid: Fixed values of each coordinate. It adds a rejection surface, the projections
            and the share of the grid that the set holds.
        accepted: `accepts` on the whole grid, if there is a faster way than point by point.
    """

    name: str
    parameters: Sequence[str]
    accepts: Callable[[Float[Array, " parameters"]], Bool[Array, ""]]
    grid: Mapping[str, Sequence[float]] | None = None
    accepted: Bool[Array, "*grid"] | None = None


@dataclass(frozen=True)
class Estimate:
    """The result of one fit. The mappings go from names to numbers or vectors.

    The vector `beta` gives the parameters `beta[0]`, `beta[1]` and so on. A pandas Series serves as
    a mapping, and a frame of two columns as `interval`.

    Attributes:
        value: The point estimates; empty for a test or a set.
        std_error: Standard errors, for any of the parameters.
        status: A `Status`, usually from `Status.of`.
        interval: Lower and upper limits, where they are not the Wald interval's.
        df: Degrees of freedom, for a t interval in place of a normal one: one number, or a
            mapping like `std_error`.
        p_value: P-values, by the name of the test.
        diagnostics: Any other numbers to keep.
        confidence_set: A joint confidence set.
        fitted: Arrays with an entry for each observation. They are scored, not stored.
        fitted_mask: The observations at which `fitted` holds.
        covariance: That of the estimates, in the order of `value`. `mcsim.fit` reports it, and
            studies do not store it.
        statistic: Test statistics, by the name of the test. Large values reject.
        resampled: The estimate from one bootstrap resample, for the warp-speed measures. Its
            `value`, `std_error` and `statistic` are kept.
    """

    value: Mapping[str, ArrayLike | Along]
    std_error: Mapping[str, ArrayLike | Along] = field(default_factory=dict)
    _: KW_ONLY
    status: ArrayLike = Status.OK
    interval: Mapping[str, tuple[ArrayLike, ArrayLike]] = field(default_factory=dict)
    df: ArrayLike | Mapping[str, ArrayLike] | None = None
    p_value: Mapping[str, ArrayLike] = field(default_factory=dict)
    diagnostics: Mapping[str, ArrayLike] = field(default_factory=dict)
    confidence_set: ConfidenceSet | None = None
    fitted: Mapping[str, Array] = field(default_factory=dict)
    fitted_mask: Bool[Array, ...] | None = None
    covariance: Float[ArrayLike, "estimates estimates"] | None = None
    statistic: Mapping[str, ArrayLike] = field(default_factory=dict)
    resampled: Estimate | None = None
