"""The population identified set of a design."""

from typing import Any

import jax
import jax.numpy as jnp
import xarray as xr

from mcsim.engine import back_ends, keys
from mcsim.engine.checks.user_errors import blamed_on
from mcsim.engine.devices import Device
from mcsim.engine.jax_settings import standard_numbers
from mcsim.engine.trace import tracing
from mcsim.engine.trace.study_traces import StudyTraces
from mcsim.model import DataError, Design, Estimator, SettingError
from mcsim.model.layout import GRID_PREFIX
from mcsim.model.settings.coercion import Count, coerce
from mcsim.study.options import Seed


@standard_numbers()
def identified_set(
    design: Design,
    estimator: Estimator,
    *,
    samples: int = 200,
    seed: int = 0,
    device: Device = "auto",
) -> xr.Dataset:
    """Where on an estimator's grid every moment inequality holds in a large sample.

    The moments are averaged over many of the design's samples, one at a time, so memory does not
    grow. Moments that bind come out on either side of zero, so read `slack` beside its error.

    Args:
        design: The population.
        estimator: One with a method `moment_means(data)`, which returns its grid and the means of
            its moments, with shape (*grid, moments).
        samples: The number of samples.
        seed: Their seed.
        device: As in `fit`.

    Returns:
        Over the grid: `slack`, the smallest moment; `slack_mcse`; and `identified`.
    """
    if not hasattr(estimator, "moment_means"):
        raise SettingError(
            f"{type(estimator).__name__} has no moment inequalities (`moment_means`)."
        )
    samples, root = (
        coerce("samples", samples, Count),
        keys.for_jax(keys.stream_key(coerce("seed", seed, Seed), 0)),
    )
    grid: dict[str, Any] = {}
    traces = StudyTraces()
    simulate = traces.design(design)
    if not isinstance(simulate, tracing.Traced):
        raise SettingError("identified_set needs a design in JAX, not a PythonDesign.")
    traces.refuse_mistakes()

    def means(index: Any) -> jax.Array:
        sample = simulate(tracing.floats_of(design), keys.data_key(root, index))
        with blamed_on(estimator, "moment_means"):
            axes, values = estimator.moment_means(sample.observed)
        grid.update({GRID_PREFIX + name: list(points) for name, points in axes.items()})
        return jnp.where(sample.valid, jnp.stack([values, values**2]), jnp.nan)

    def average() -> jax.Array:
        zero = jnp.zeros(jax.eval_shape(means, 0).shape)
        return (
            jax.lax.fori_loop(0, samples, lambda index, total: total + means(index), zero) / samples
        )

    mean, square = (
        xr.DataArray(values, grid, [*grid, "moment"])
        for values in back_ends.call(
            tracing.Traced.of(average), placement=back_ends.Placement.of("auto", device)
        )
    )
    if mean.isnull().all():
        raise DataError("A sample of the design is invalid, or has no moments. Check its settings.")
    tightest = mean.argmin("moment")
    slack, variance = (values.isel(moment=tightest) for values in (mean, square - mean**2))
    mcse = (variance.clip(min=0) / (samples - 1)) ** 0.5
    return xr.Dataset({"slack": slack, "slack_mcse": mcse, "identified": slack >= 0})
