"""What designs return: a sample, and the data shapes that the built-in ones share."""

from collections import OrderedDict
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mcsim.model.errors import DataError, unknown

Columns = Mapping[str, ArrayLike]


class Sample(eqx.Module):
    """A sample with a part that an econometrician would not see.

    Attributes:
        observed: What `Estimator.fit` gets.
        latent: Named arrays for oracles and scorers alone.
        truth: True values that belong to this sample; they take precedence over `Design.truth`.
        valid: False if the design failed, as when an equilibrium was not found.
    """

    observed: Any
    latent: dict[str, Any] = eqx.field(default_factory=dict)
    truth: dict[str, Any] = eqx.field(default_factory=dict)
    valid: ArrayLike = True


def _array(values: Any, dtype: type = float) -> Array:
    if np.ma.is_masked(values):
        raise DataError(
            "A column is a masked array, whose mask would be lost. Leave rows out with `observed` "
            "in a Panel, and with NaN in a CrossSection."
        )
    return jnp.asarray(values, dtype)


def _columns(role: str, columns: Columns | None) -> dict[str, Array]:
    if columns is not None and not isinstance(columns, Mapping):
        raise DataError(f"The role {role} takes named arrays, as in {role}={{'x': x}}.")
    # JAX sorts the keys of a plain dict, and the order of the columns is the user's.
    return OrderedDict((name, _array(x)) for name, x in (columns or {}).items())


class Panel(eqx.Module):
    """Firms by consecutive periods, in logs except for investment.

    Attributes:
        output: Log output.
        free: Inputs that are chosen within the period.
        state: Inputs that are fixed before the period.
        proxy: Proxies for productivity. One that is also under `free` is an input too, which
            makes the production function a gross-output one.
        investment: Investment in levels, so that it can be zero.
        instruments: Outside variables, such as input prices.
        controls: Exogenous shifters of output, such as period dummies.
        law_controls: Variables whose lag enters the law of motion of productivity, such as R&D.
        observed: False for the rows that an unbalanced panel lacks. Their values are ignored.
            None in a balanced panel; `mask` is always an array.
        exits: True in a firm's last period before it leaves. By default, its last observed
            period, unless that is the panel's last.
        share: The log of a flexible input's cost over revenue.
        weights: Positive sampling weights. A pair of periods has that of the later one.
        clusters: For each firm, the number of its cluster: from 0, and below the number of firms.
    """

    output: Float[Array, "firms periods"]
    free: dict[str, Array]
    state: dict[str, Array]
    proxy: dict[str, Array]
    investment: Float[Array, "firms periods"] | None
    instruments: dict[str, Array]
    controls: dict[str, Array]
    law_controls: dict[str, Array]
    observed: Bool[Array, "firms periods"] | None
    exits: Bool[Array, "firms periods"] | None
    share: Float[Array, "firms periods"] | None = None
    weights: Float[Array, "firms periods"] | None = None
    clusters: Int[Array, " firms"] | None = None

    def __init__(
        self,
        output: ArrayLike,
        *,
        free: Columns | None = None,
        state: Columns | None = None,
        proxy: Columns | None = None,
        investment: ArrayLike | None = None,
        instruments: Columns | None = None,
        controls: Columns | None = None,
        law_controls: Columns | None = None,
        observed: ArrayLike | None = None,
        exits: ArrayLike | None = None,
        share: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> None:
        self.output = _array(output)
        self.free = _columns("free", free)
        self.state = _columns("state", state)
        self.proxy = _columns("proxy", proxy)
        self.investment = None if investment is None else _array(investment)
        self.instruments = _columns("instruments", instruments)
        self.controls = _columns("controls", controls)
        self.law_controls = _columns("law_controls", law_controls)
        self.observed = None if observed is None else _array(observed, bool)
        self.exits = None if exits is None else _array(exits, bool)
        self.share = None if share is None else _array(share)
        self.weights = None if weights is None else _array(weights)
        self.clusters = None if clusters is None else _array(clusters, int)

    def __check_init__(self) -> None:
        shape = self.output.shape
        if len(shape) != 2:
            raise DataError(f"A Panel's output must have shape (firms, periods), not {shape}.")
        masks = {"observed": self.observed, "exits": self.exits}
        for name, column in (self.columns() | masks).items():
            if column is not None and column.shape != shape:
                raise DataError(
                    f"Panel column {name} has shape {column.shape}; output has {shape}."
                )
        if self.clusters is not None and self.clusters.shape != shape[:1]:
            raise DataError(
                f"A Panel's clusters need shape {shape[:1]}, not {self.clusters.shape}."
            )
        if both := self.free.keys() & self.state.keys():
            raise DataError(f"Panel column {min(both)} cannot be both a free and a state input.")

    def columns(self) -> dict[str, Array]:
        """Every variable by name."""
        single = {"investment": self.investment, "share": self.share, "weights": self.weights}
        others = self.instruments | self.controls | self.law_controls
        return {
            "output": self.output,
            **self.free,
            **self.state,
            **self.proxy,
            **{name: column for name, column in single.items() if column is not None},
            **others,
        }

    @property
    def mask(self) -> Bool[Array, "firms periods"]:
        """The observed rows."""
        # A Python estimator gets NumPy arrays, and should not have to start JAX for this.
        library: Any = np if isinstance(self.output, np.ndarray) else jnp
        return library.ones(self.output.shape, bool) if self.observed is None else self.observed


class CrossSection(eqx.Module):
    """Markets by firms, where a value that was not recorded is NaN.

    A variable that is constant within markets may have shape (markets, 1).

    Attributes:
        output: Log output. It is NaN in the places that pad a market with fewer firms.
        inputs: Log inputs.
        wages: The observed determinants of the inputs, in the order of the inputs.
        instruments: Further instruments.
        shifters: Variables that predict the wages, if these are partly latent.
        controls: Exogenous shifters of output, to which inputs may respond.
        weights: Sampling weights. A firm of weight zero is left out.
    """

    output: Float[Array, "markets firms"]
    inputs: dict[str, Array]
    wages: dict[str, Array]
    instruments: dict[str, Array]
    shifters: dict[str, Array]
    controls: dict[str, Array]
    weights: Float[Array, "markets firms"] | None

    def __init__(
        self,
        output: ArrayLike,
        *,
        inputs: Columns,
        wages: Columns,
        instruments: Columns | None = None,
        shifters: Columns | None = None,
        controls: Columns | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self.output = _array(output)
        self.inputs = _columns("inputs", inputs)
        self.wages = _columns("wages", wages)
        self.instruments = _columns("instruments", instruments)
        self.shifters = _columns("shifters", shifters)
        self.controls = _columns("controls", controls)
        self.weights = None if weights is None else _array(weights)

    def __check_init__(self) -> None:
        shape = self.output.shape
        if len(shape) != 2:
            raise DataError(f"A CrossSection's output needs shape (markets, firms), not {shape}.")
        for name, column in self.columns().items():
            if column.shape not in (shape, (shape[0], 1)):
                raise DataError(f"Column {name} has shape {column.shape}; output has {shape}.")

    def columns(self) -> dict[str, Array]:
        """Every variable by name."""
        return {
            "output": self.output,
            **self.inputs,
            **self.wages,
            **self.instruments,
            **self.shifters,
            **self.controls,
            **({} if self.weights is None else {"weights": self.weights}),
        }


def require(data: Any, shape: type, *roles: str, periods: int = 1) -> None:
    """Raise `DataError` unless the data have this shape, these roles and enough periods."""
    if not isinstance(data, shape):
        raise DataError(f"it needs a mcsim.{shape.__name__}, but got a {type(data).__name__}.")
    for role in roles:
        held = getattr(data, role)
        if held is None or (isinstance(held, dict) and not held):
            raise DataError(f"it needs the role {role!r}, which these data lack.")
    if isinstance(data, Panel) and data.output.shape[1] < periods:
        raise DataError(
            f"it needs at least {periods} periods, and the panel has {data.output.shape[1]}."
        )


def flexible_input(
    free: Collection[str], proxy: Collection[str], named: str | None, if_unclear: str
) -> str:
    """The input whose share is given: the one that is named, or is the proxy, or alone is free."""
    if named is not None:
        if named not in free:
            raise DataError(unknown("free input", named, free))
        return named
    found = [name for name in free if name in proxy] or list(free)
    if len(found) != 1:
        raise DataError(if_unclear)
    return found[0]
