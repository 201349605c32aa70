"""`mcsim.surface`."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.spatial import KDTree

from mcsim.analysis.entries import MEANS, is_share, variable_of
from mcsim.analysis.labels import dimension_of, selected
from mcsim.analysis.statistics import Z_95
from mcsim.analysis.summary import summarize
from mcsim.model import DataError, SettingError
from mcsim.model.dimensions.box import BOX, POINT, Box
from mcsim.model.dimensions.joint import labels_along

if TYPE_CHECKING:
    from mcsim.analysis.surfaces.smoothing import Measured, Smooth

_FEWEST_POINTS = 16
_FEWEST_REPLICATIONS = 20  # below which a measure that is no mean is biased
_HELD_OUT = 0.2
_WHOLE_ENOUGH = 0.95
_SURPRISING = 1e-3
_POINTS_TO_AVERAGE, _MOST_TO_AVERAGE = 256, 30_000


def surface(
    cube: xr.Dataset, measure: str = "coverage", *, select: Mapping[str, Any] | None = None
) -> "Surface":
    """A smooth fit of a measure over the box of a `space`.

    Each estimator, parameter and value of another sweep gets a fit of its own.

    Args:
        cube: The draws, or their summary for another `level` or `reference`.
        measure: A variable of the summary.
        select: Labels to keep, by dimension.
    """
    if not isinstance(cube, xr.Dataset) or BOX not in cube.attrs or POINT not in cube.dims:
        raise DataError("A surface needs the draws of a run with sweep=mcsim.space(...).")
    summary = selected(summarize(cube) if "replication" in cube.dims else cube, select)
    return Surface(summary, variable_of(summary, measure, "test" in (select or {})))


class Surface:
    """A measure as a smooth function of the settings of a box. `str` describes it.

    Attributes:
        measure: Its name.
        summary: The summary that it is fitted to.
        notes: What it leaves out.
        check: For each fit, how one to four fifths of the points did on the others: `within_band`
            is the share inside their 95% bands, and `misfit` the root mean square of their errors
            over what the bands expect, which should be near 1.
    """

    def __init__(self, summary: xr.Dataset, measure: str) -> None:
        from mcsim.analysis.surfaces.smoothing import Smooth

        self.measure, self.summary = measure, summary
        self.box = Box.from_json(summary.attrs[BOX])
        values = summary[measure].transpose(..., POINT)
        is_fitted = values.notnull().any(POINT)
        # The reference differs from itself by nothing.
        if (reference := values.attrs.get("reference")) and "estimator" in values.dims:
            is_fitted &= values["estimator"] != reference
        if not is_fitted.any():
            raise DataError(f"The summary has no values of {measure} to fit.")
        self._shape = is_fitted.drop_vars([*self.box.sides], errors="ignore")
        self._fits: dict[tuple[int, ...], Smooth] = {}
        self._support: dict[tuple[int, ...], tuple[KDTree, int]] = {}
        self.notes: list[str] = []
        checks = []
        for place in map(tuple, np.argwhere(is_fitted.values)):
            own = summary.isel(dict(zip(is_fitted.dims, place, strict=True)))
            points, gaps = self._measured(own)
            self._support[place] = KDTree(np.vstack([points.x, gaps])), len(points.x)
            # The start of a Sobol sequence fills the box by itself.
            seen = np.arange(len(points.x)) < (1 - _HELD_OUT) * len(points.x)
            part = Smooth(points.take(seen), is_share(measure))
            checks.append(self._labels(place) | self._checked(part, points.take(~seen), place))
            self._fits[place] = Smooth(points, is_share(measure))
        self.check = pd.DataFrame(checks)
        if failed := int(summary["n_failed"].sum()):
            total = int(summary["n_run"].sum())
            self.notes.append(f"The surface leaves out {failed:,} fits of {total:,}, which failed.")
        if any(tree.n > count for tree, count in self._support.values()):
            self.notes.append(f"It is blank around the points that have no {measure}.")
        if self.notes:
            warnings.warn(" ".join(self.notes), stacklevel=3)

    def _labels(self, place: tuple[int, ...]) -> dict[str, Any]:
        along = (labels_along(self._shape, name) for name in self._shape.dims)
        return {
            k: x.tolist()[at] for own, at in zip(along, place, strict=True) for k, x in own.items()
        }

    def _measured(self, summary: xr.Dataset) -> tuple["Measured", np.ndarray]:
        """The points that have a value, and the places of those that have none."""
        from mcsim.analysis.surfaces.smoothing import Measured

        name, values = self.measure, summary[self.measure]
        count = summary[values.attrs.get("count", "n_run")].values.astype(float)
        errors = summary[f"{name}_mcse"].values
        needed = 1 if is_share(name) else 2 if name in MEANS else _FEWEST_REPLICATIONS
        kept = np.isfinite(values.values + errors) & (count >= needed)
        if kept.sum() < _FEWEST_POINTS:
            raise DataError(
                f"A surface of {name} needs {_FEWEST_POINTS} points with {needed} or more fits "
                f"that succeed, and there are {kept.sum()}."
            )
        refused = [x for at, x in self.box.impossible.items() if at not in summary.indexes[POINT]]
        settings = {
            each: np.array([*summary[each].values, *(x[each] for x in refused)], object)
            for each in self.box.sides
        }
        x, is_kept = self.box.features(settings), np.pad(kept, (0, len(refused)))
        return Measured(x[is_kept], values.values[kept], errors[kept], count[kept]), x[~is_kept]

    def _is_supported(self, place: tuple[int, ...], x: np.ndarray) -> np.ndarray:
        """Whether the nearest point has a value. Elsewhere the fit would be a guess."""
        tree, count = self._support[place]
        return np.asarray(tree.query(x)[1] < count)

    def _checked(self, fit: "Smooth", unseen: "Measured", place: tuple[int, ...]) -> dict[str, Any]:
        values, errors = fit.averaged(unseen.x[:, None])
        scores = (unseen.value - values) / np.sqrt(errors**2 + fit.variance(unseen) + 1e-300)
        squares = scores**2
        # Few replications give a score long tails, which the spread of its square allows for.
        error = max(np.std(squares), 2**0.5) / len(scores) ** 0.5
        if special.ndtr((1 - squares.mean()) / error) < _SURPRISING or squares.mean() > 4:
            where = ", ".join(map(str, self._labels(place).values()))
            warnings.warn(
                f"The surface of {self.measure} ({where}) misses points that it has not seen by "
                f"{squares.mean() ** 0.5:.1f} times what its bands expect. The measure may jump, "
                "or have heavy tails. Use more points, a log scale, or a smaller box.",
                stacklevel=4,
            )
        within, misfit = np.mean(abs(scores) <= Z_95), squares.mean() ** 0.5
        return {"unseen": len(scores), "within_band": within, "misfit": misfit}

    def predict(self, **settings: Any) -> xr.Dataset:
        """The measure and its `_mcse` at these settings, averaged over any that are not given.

        A list of values becomes a dimension. The error is that of the fit, and includes what the
        points leave open between them. It is NaN where settings are impossible or all fits fail,
        and averages pass over such places. Other dimensions, such as `estimator`, are selected.
        """
        names = [*self.box.sides, *labels_along(self._shape, *self._shape.dims)]
        given = {dimension_of(key, names): value for key, value in settings.items()}
        chosen = {name: given.pop(name) for name in given.keys() - self.box.sides.keys()}
        axes = {name: np.atleast_1d(value) for name, value in given.items()}
        if any(each.ndim > 1 or not each.size for each in axes.values()):
            raise SettingError("predict takes one value or a list of values for each setting.")
        shape = [len(each) for each in axes.values()]
        places = int(np.prod(shape))
        count = 1
        if len(given) < len(self.box.sides):
            count = int(
                np.clip(2 ** int(np.log2(_MOST_TO_AVERAGE / places)), 16, _POINTS_TO_AVERAGE)
            )
        columns = {k: np.tile(x, places) for k, x in self.box.at(self.box.filled(count, 0)).items()}
        for name, values in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True):
            columns[name] = np.repeat(values.ravel(), count)
        x = self.box.features(columns).reshape(places, count, -1)
        results = np.full((2, *self._shape.shape, *shape), np.nan)
        for place, fit in self._fits.items():
            inside = self._is_supported(place, x)
            if (known := inside.any(axis=1)).any():
                groups = [x[at][inside[at]] for at in np.flatnonzero(known)]
                for result, own in zip(results, fit.averaged(groups), strict=True):
                    result[(*place, known.reshape(shape))] = own
        dimensions = *self._shape.dims, *axes
        found = xr.Dataset(
            {
                self.measure: (dimensions, results[0]),
                f"{self.measure}_mcse": (dimensions, results[1]),
            },
            self._shape.coords.assign(axes),
            self.summary.attrs,
        )
        for dimension in self._shape.dims:  # such as the reference, which has no fit
            has_fit = self._shape.any([x for x in self._shape.dims if x != dimension])
            found = found.isel({dimension: has_fit.values})
        found = selected(found, chosen)
        return found.squeeze(
            [x for x in dimensions if found.sizes[x] == 1 and not np.ndim(given.get(str(x), 0))]
        )

    @cached_property
    def explained(self) -> pd.DataFrame:
        """The share of the fitted variation that each setting explains, as Sobol's indices.

        `alone` is what it explains by itself, and `with_others` adds its interactions. They are
        NaN if over a twentieth of the points have no value, since the indices need the whole box.
        """
        from scipy import stats

        sides, rows = list(self.box.sides), []
        for place, fit in self._fits.items():
            found = stats.sobol_indices(
                func=lambda shares, fit=fit: np.tile(
                    fit.mean(self.box.features(self.box.at(shares.T))), (2, 1)
                ),
                n=2**10,
                dists=[stats.uniform()] * len(sides),
                random_state=0,
            )
            shares = np.clip([found.first_order, found.total_order], 0, 1).reshape(2, 2, -1)[:, 0]
            tree, count = self._support[place]
            shares = shares if count >= _WHOLE_ENOUGH * tree.n else np.nan * shares
            rows += [
                self._labels(place) | {"setting": name, "alone": alone, "with_others": total}
                for name, alone, total in zip(sides, *shares, strict=True)
            ]
        return pd.DataFrame(rows)

    def __str__(self) -> str:
        explained, check = (
            each.to_string(index=False, float_format="{:.2f}".format)
            for each in (self.explained, self.check)
        )
        return (
            f"The share of the variation in {self.measure} that each setting explains\n"
            f"{explained}\nThe check on points that the fit has not seen\n{check}"
        )
