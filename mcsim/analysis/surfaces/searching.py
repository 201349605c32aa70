"""Spend replications where a measure may be worst, by Thompson sampling from a smooth fit."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from mcsim.analysis.surfaces.smoothing import Measured, Smooth
from mcsim.model.dimensions.box import Box

# From points of the unit cube and the replications of each, to values, errors and counts.
Evaluate = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray, np.ndarray]]

_POINTS_A_SETTING, _FEWEST_FIRST = 96, 32
_FIRST_SHARE = 0.45  # of the budget, which fills the box evenly
_ROUNDS, _POINTS_A_ROUND = 9, 20
_SAMPLED, _BESIDE_THE_FITTED = 8, 8  # of those points. The others are beside the worst raw values.
_ROUNDS_A_TUNING, _POINTS_TO_TUNE = 3, 266
_FAR, _NEAR, _LEADERS = 150, 350, 8  # candidates anywhere, and those around the worst points
_STEPS, _STEP_BESIDE = (0.02, 0.05, 0.15), 0.09


def least_budget(fewest: int) -> int:
    """The replications that a search needs, if a point needs so many."""
    return int(fewest * _ROUNDS * _POINTS_A_ROUND / (1 - _FIRST_SHARE)) + 1


class BoxSearch:
    """Points are those of the unit cube. A point at which there is no value has NaN.

    Args:
        badness: From values to numbers that are larger the worse those are.
    """

    def __init__(
        self,
        box: Box,
        evaluate: Evaluate,
        badness: Callable[[np.ndarray], np.ndarray],
        is_share: bool,
        seed: int,
    ) -> None:
        self._box, self._evaluate, self._badness = box, evaluate, badness
        self._is_share, self._seed, self._rng = is_share, seed, np.random.default_rng(seed)
        self._tried = np.empty((0, len(box.sides)))
        self._results = np.empty((3, 0))

    def run(self, budget: int, fewest: int) -> np.ndarray:
        """Candidates, the worst first. There are none if too few points have a value."""
        first = int(_FIRST_SHARE * budget)
        count = max(min(_POINTS_A_SETTING * len(self._box.sides), first // fewest), _FEWEST_FIRST)
        # A few come first, so that a mistake in what is asked for shows at once.
        for points in np.split(self._box.filled(count, self._seed), [_FEWEST_FIRST // 2]):
            self._try(points, first // count)
        if self._has_value.sum() < _FEWEST_FIRST // 4:
            return self._tried[:0]
        each = (budget - first) // (_ROUNDS * _POINTS_A_ROUND)
        for turn in range(_ROUNDS):
            if turn % _ROUNDS_A_TUNING == 0:
                tuned = self._tuned()
            self._try(self._next_points(Smooth(self._measured(), self._is_share, tuned)), each)
        smooth = Smooth(self._measured(), self._is_share, tuned)
        candidates = self._candidates(smooth)
        values, errors = smooth.averaged(self._features(candidates)[:, None])
        # A place that is bad only by extrapolation should not win over one that is known to be.
        return candidates[np.argsort(errors / 2 - self._badness(values))]

    @property
    def _has_value(self) -> np.ndarray:
        return np.asarray(np.isfinite(self._results).all(axis=0))

    def _try(self, points: np.ndarray, replications: int) -> None:
        self._results = np.hstack([self._results, self._evaluate(points, replications)])
        self._tried = np.vstack([self._tried, points])

    def _features(self, points: np.ndarray) -> np.ndarray:
        return self._box.features(self._box.at(points))

    def _measured(self) -> Measured:
        return Measured(self._features(self._tried), *self._results).take(self._has_value)

    def _tuned(self) -> Smooth:
        """A fit to the worst points and the first, since averaging neighbours would blur a dip."""
        points, half = self._measured(), _POINTS_TO_TUNE // 2
        worst = np.argsort(-self._badness(points.value))[:half]
        chosen = np.union1d(worst, np.arange(min(half, len(points.x))))
        return Smooth(points.take(chosen), self._is_share, steps=15)

    def _next_points(self, smooth: Smooth) -> np.ndarray:
        """Sampling alone would trust the fit, which may take a narrow dip for noise."""
        rng, candidates = self._rng, self._candidates(smooth)
        draws = smooth.possible_values(self._features(candidates), _SAMPLED, rng)
        values, errors, _ = self._results[:, self._has_value]
        raw = self._tried[self._has_value][np.argsort(errors - self._badness(values))]
        others = _POINTS_A_ROUND - _SAMPLED - _BESIDE_THE_FITTED
        centres = np.vstack([candidates[[0] * _BESIDE_THE_FITTED], raw[:others]])
        beside = np.clip(centres + _STEP_BESIDE * rng.normal(size=centres.shape), 0, 1)
        return np.vstack([candidates[self._badness(draws).argmax(axis=1)], beside])

    def _candidates(self, smooth: Smooth) -> np.ndarray:
        """The first is the point that is worst by the fit, among those that have been tried."""
        rng, known = self._rng, self._tried[self._has_value]
        leaders = known[np.argsort(-self._badness(smooth.mean(self._features(known))))[:_LEADERS]]
        steps = rng.choice(_STEPS, (_NEAR, 1)) * rng.normal(size=(_NEAR, known.shape[1]))
        near = leaders[rng.integers(len(leaders), size=_NEAR)] + steps
        # Clipping puts some on the faces and corners, where the worst often is.
        far = rng.uniform(-0.15, 1.15, (_FAR, known.shape[1]))
        candidates = np.clip(np.vstack([leaders, near, far]), 0, 1)
        return np.asarray(candidates[self._has_value[KDTree(self._tried).query(candidates)[1]]])
