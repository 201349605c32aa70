"""Where a noisy, monotone curve crosses a target, from few and well-placed trials.

Small pilots close in on the crossing. Then two fresh trials flank it and a large one sits on it. A
parabola through those three gives the crossing, and the points at which it is within 1.96 standard
errors of the target give the interval. No pilot enters that fit, so their luck does not bias it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcsim.analysis.statistics import Z_95

_PILOT_SHARE, _FLANK_SHARE = 1 / 20, 1 / 4
_MOST_PILOTS, _MOST_WIDENINGS, _MOST_CENTRES = 14, 6, 5
_FLANK_DISTANCE = 5  # in standard errors of a pilot
_GRID = 2001


class Trial(NamedTuple):
    """The curve at one setting, less the target, on a scale where it is nearly straight."""

    setting: float
    gap: float
    error: float
    saturated: bool = False  # a share of 0 or 1, which says nothing of the slope


class Crossing(NamedTuple):
    """The crossing and its interval. `smooth` is false if the pilots contradict the fit."""

    value: float
    lower: float
    upper: float
    smooth: bool


class NotCrossed(Exception):
    """The curve stays on one side of the target."""


class Flat(NotCrossed):
    """The curve is at the target at both ends."""


@dataclass
class Search:
    """A search from `low` to `high`. `evaluate(setting, replications)` must draw anew each time."""

    evaluate: Callable[[float, int], Trial]
    low: float
    high: float
    whole: bool  # whether the setting is an integer
    replications: int
    fewest: int = 100  # no trial has fewer replications

    def __post_init__(self) -> None:
        self._pilots: list[Trial] = []

    def run(self) -> Crossing:
        """Raises `NotCrossed` if the range holds no crossing."""
        left, right = self._ends()
        centre, reach = self._close_in(left, right)
        flanks = self._flanks(centre, reach)
        rising = left.gap < right.gap
        for _ in range(_MOST_CENTRES):
            settings = [each.setting for each in flanks]
            span = self._x(settings[1]) - self._x(settings[0])
            middle = self._setting(self._secant(*flanks), span / 12, settings)
            if not settings[0] < middle < settings[1]:  # neighbouring integers, or at an end
                return self._fit([self.evaluate(at, self.replications) for at in settings], rising)
            trial = self.evaluate(middle, self.replications)
            trials = [flanks[0], trial, flanks[1]]
            slack = 6 * trial.error + 1e-6 * abs(flanks[0].gap - flanks[1].gap)
            if abs(trial.gap) <= slack and not trial.saturated:
                return self._fit(trials, rising)
            flanks[int((trial.gap > 0) == rising)] = trial  # too far off to trust the parabola
        return Crossing(
            self._fit(trials, rising).value, flanks[0].setting, flanks[1].setting, False
        )

    def _x(self, setting: float) -> float:
        return math.log(setting) if self.low > 0 else setting

    def _from_x(self, x: float) -> float:
        x = min(max(x, self._x(self.low)), self._x(self.high))
        return min(max(math.exp(x) if self.low > 0 else x, self.low), self.high)

    def _setting(self, x: float, slack: float = 0.0, inside: list[float] | None = None) -> float:
        """The setting at x. A new integer compiles a program, so reuse one within `slack`."""
        if not self.whole:
            return self._from_x(x)
        low, high = (inside[0] + 1, inside[1] - 1) if inside else (self.low, self.high)
        tried = [each.setting for each in self._pilots if low <= each.setting <= high]
        near = [each for each in tried if abs(self._x(each) - x) <= slack]
        best = min(near, key=lambda each: abs(self._x(each) - x), default=round(self._from_x(x)))
        return min(max(best, low), high)

    def _share(self, share: float) -> int:
        return max(round(self.replications * share), self.fewest)

    def _pilot(self, setting: float) -> Trial:
        self._pilots.append(trial := self.evaluate(setting, self._share(_PILOT_SHARE)))
        return trial

    def _ends(self) -> list[Trial]:
        ends = [self._pilot(self.low), self._pilot(self.high)]
        for at, end in enumerate(ends):
            if abs(end.gap) < 4 * end.error:  # the pilot cannot tell its side
                ends[at] = self.evaluate(end.setting, self.replications)
        if all(abs(end.gap) <= 3 * end.error for end in ends):
            raise Flat
        if ends[0].gap * ends[1].gap > 0:
            raise NotCrossed
        return ends

    def _secant(self, left: Trial, right: Trial) -> float:
        a, b = self._x(left.setting), self._x(right.setting)
        return a + (b - a) * left.gap / (left.gap - right.gap)

    def _close_in(self, left: Trial, right: Trial) -> tuple[float, float]:
        """About where the crossing is, and how far from it the flanks belong."""
        noise = min(each.error for each in self._pilots)
        moved: list[bool] = []  # whether each pilot took the place of the left end
        for _ in range(_MOST_PILOTS):
            a, b = self._x(left.setting), self._x(right.setting)
            slope, guess = (right.gap - left.gap) / (b - a), self._secant(left, right)
            if self.whole and right.setting - left.setting <= 1:
                break
            # A secant creeps along a curve that bends, and then halving is faster.
            if left.saturated or right.saturated or moved[-2:] in ([True] * 2, [False] * 2):
                guess, moved = (a + b) / 2, []
            trial = self._pilot(self._setting(guess, inside=[left.setting, right.setting]))
            noise = trial.error
            if abs(trial.gap) <= 2 * noise and not trial.saturated:
                here = self._x(trial.setting)
                sound = [end for end in (left, right) if not end.saturated] or [left, right]
                other = min(sound, key=lambda end: abs(abs(end.gap) - 2 * _FLANK_DISTANCE * noise))
                if abs(other.gap) > 3 * noise:
                    slope = (other.gap - trial.gap) / (self._x(other.setting) - here)
                return here - trial.gap / slope, _FLANK_DISTANCE * noise / abs(slope)
            moved.append(trial.gap * left.gap > 0)
            left, right = (trial, right) if moved[-1] else (left, trial)
        width = self._x(right.setting) - self._x(left.setting)
        return self._secant(left, right), max(width, _FLANK_DISTANCE * noise / abs(slope))

    def _flanks(self, centre: float, reach: float) -> list[Trial]:
        """Two trials with the crossing clearly between them, or else at the ends of the range."""
        reach = max(reach, 1e-9 * (self._x(self.high) - self._x(self.low)))
        flanks = [self._flank(centre, reach, side) for side in (-1, 1)]
        if flanks[0].gap == flanks[1].gap:
            raise NotCrossed
        return flanks

    def _flank(self, centre: float, reach: float, side: int) -> Trial:
        """Step out from the centre until a trial is clearly on this side of the crossing."""
        middle, end = self._setting(centre), self.high if side > 0 else self.low
        sign = math.copysign(1, self._pilots[side > 0].gap - self._pilots[side < 0].gap)
        for widening in range(_MOST_WIDENINGS + 1):
            distance = reach * 2.5**widening if widening < _MOST_WIDENINGS else math.inf
            setting = self._setting(centre + side * distance, reach / 3)
            if self.whole and setting == middle != end:
                setting += side
            trial = self.evaluate(setting, self._share(_FLANK_SHARE))
            if sign * trial.gap > 2 * trial.error or setting == end:
                break
        for _ in range(_MOST_WIDENINGS):  # a saturated trial is too far out, so step back in
            setting = self._setting((centre + self._x(trial.setting)) / 2)
            if not trial.saturated or setting in (middle, trial.setting):
                break
            nearer = self.evaluate(setting, self._share(_FLANK_SHARE))
            if sign * nearer.gap <= 2 * nearer.error:
                break
            trial = nearer
        return trial

    def _fit(self, trials: list[Trial], rising: bool) -> Crossing:
        x = np.array([self._x(each.setting) for each in trials])
        gaps, errors = np.array([(each.gap, each.error) for each in trials]).T

        def curve(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            others = (np.delete(x, own) for own in range(len(x)))
            weights = np.array(
                [
                    np.prod((at[:, None] - rest) / (own - rest), 1)
                    for own, rest in zip(x, others, strict=True)
                ]
            )
            return gaps @ weights, np.sqrt(errors**2 @ weights**2)

        grid = np.unique(np.append(np.linspace(x[0], x[-1], _GRID), x))
        fitted, error = curve(grid)
        upwards = fitted if rising else -fitted

        def reached(heights: np.ndarray) -> float:
            return float(np.interp(0, np.maximum.accumulate(heights), grid))

        lower, upper = reached(upwards + Z_95 * error), reached(upwards - Z_95 * error)
        near = [each for each in self._pilots if x[0] < self._x(each.setting) < x[-1]]
        expected, spread = curve(np.array([self._x(each.setting) for each in near]))
        misfits = [
            abs(each.gap - mean) > 4.5 * math.hypot(each.error, own) + 0.05 * abs(gaps).max()
            for each, mean, own in zip(near, expected, spread, strict=True)
        ]
        value, lower, upper = map(self._from_x, (reached(upwards), lower, upper))
        return Crossing(value, lower, upper, not any(misfits))
