"""Numbers that no sound fit reports. Averaging them would hide a mistake in the estimator."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mcsim.model.layout import KEPT_ON_FAILURE, RESULT_DIMENSIONS, SAMPLE_CHECKSUM
from mcsim.model.status import Status

if TYPE_CHECKING:
    import xarray as xr


def rounding_of(p: Any) -> Any:
    """How far rounding may have moved a probability. JAX averages booleans in float32."""
    with np.errstate(over="ignore"):
        return 1e-14 + (p == p.astype(np.float32)) * float(2 * np.finfo(np.float32).eps)


def faults(variables: Mapping[Any, Any]) -> Iterator[tuple[Status, Any]]:
    """Each kind of impossible number, and where it is."""
    if "p_value" in variables:
        p = variables["p_value"]
        yield Status.INVALID_P_VALUE, abs(p - 0.5) > 0.5 + rounding_of(p)
    if "std_error" in variables:
        yield Status.NEGATIVE_STD_ERROR, variables["std_error"] < 0
    if "lower" in variables and "upper" in variables:
        lower, upper = variables["lower"], variables["upper"]
        with np.errstate(invalid="ignore"):
            rounding = (lower - upper) < 1e-14 * abs(upper)
        yield Status.REVERSED_INTERVAL, (lower > upper) & ~rounding


def screened(draws: "xr.Dataset") -> "xr.Dataset":
    """The draws, with each fit that has an impossible number turned into a failure."""
    found = [(code, where) for code, where in faults(draws) if where.any()]
    if not found:
        return draws
    before = draws.get("status")
    if before is None:
        within_a_fit = [name for name in RESULT_DIMENSIONS if name in draws["estimate"].dims]
        before = 0 * draws["estimate"].isnull().sum(within_a_fit)
    status = before
    for code, where in found:
        faulty = where.any([name for name in where.dims if name not in before.dims])
        status = status.where(~faulty | (status != Status.OK), code.value)
    kept = (*KEPT_ON_FAILURE, SAMPLE_CHECKSUM)
    results = [name for name in draws if name not in kept and "replication" in draws[name].dims]
    emptied = {name: draws[name].where(status == before) for name in results}
    return draws.assign(emptied | {"status": status.astype(before.dtype)})
