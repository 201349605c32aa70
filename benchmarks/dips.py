"""The search and the surface on a coverage that is known: 0.95, with one dip inside the box.

python -m benchmarks.dips [SEEDS]

The counts of covering intervals are drawn from their binomial law, as a run would give them.
"""

import itertools
import sys
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from mcsim.analysis.surfaces.searching import BoxSearch
from mcsim.analysis.surfaces.smoothing import Measured, Smooth
from mcsim.model.dimensions.box import Box, Side
from mcsim.study.search.worst_cases import BUDGET

DEPTH, WIDTH = 0.25, 0.2
_FIRST_SEED = 1000  # the dips before it served to develop the search
FOUND = 0.1  # the share of the depth within which the dip counts as found


@dataclass
class Dip:
    centre: np.ndarray

    @classmethod
    def drawn(cls, settings, seed):
        return cls(np.random.default_rng([settings, seed]).uniform(0.2, 0.8, settings))

    @property
    def box(self):
        return Box({str(at): Side(0.0, 1.0) for at in range(len(self.centre))})

    def coverage(self, x):
        return 0.95 - DEPTH * np.exp(-((x - self.centre) ** 2).sum(axis=-1) / (2 * WIDTH**2))

    def regret(self, x):
        """How far above the bottom a place is, as a share of the depth."""
        return (self.coverage(x) - self.coverage(self.centre)) / DEPTH

    def measured(self, x, replications, rng):
        shares = rng.binomial(replications, self.coverage(x)) / replications
        errors = np.sqrt(shares * (1 - shares) / replications)
        return shares, errors, np.full(len(x), float(replications))


def search_once(dip, seed, budget=BUDGET):
    rng = np.random.default_rng([seed, 1])
    search = BoxSearch(
        dip.box, lambda x, count: dip.measured(x, count, rng), np.negative, True, seed
    )
    return dip.regret(search.run(budget, 10)[0])


def bands_cover(dip, seed):
    """The share of random places at which the band of 256 points holds the truth."""
    rng, x = np.random.default_rng([seed, 2]), dip.box.filled(256, seed)
    fit, places = (
        Smooth(Measured(x, *dip.measured(x, 400, rng)), True),
        rng.random((200, x.shape[1])),
    )
    values, errors = fit.averaged(places[:, None])
    return np.mean(abs(values - dip.coverage(places)) <= 1.96 * errors)


def grid_regret(dips, budget):
    """The mean regret of a grid's worst cell, with the number of steps that suits this budget."""
    regrets = []
    for steps in range(4, 15):
        x = np.array([*itertools.product((np.arange(steps) + 0.5) / steps, repeat=4)])
        if count := budget // len(x):
            rng = np.random.default_rng(steps)
            regrets.append(
                np.mean([d.regret(x[d.measured(x, count, rng)[0].argmin()]) for d in dips])
            )
    return min(regrets)


def main(seeds=100):
    print("settings  found  mean regret  bands cover")
    regret = {}
    for settings in (2, 4, 6):
        dips = [Dip.drawn(settings, seed) for seed in _FIRST_SEED + np.arange(seeds)]
        regrets = np.array([search_once(dip, seed) for seed, dip in enumerate(dips)])
        covered = np.mean([bands_cover(dip, seed) for seed, dip in enumerate(dips)])
        regret[settings] = regrets.mean()
        found = np.sum(regrets < FOUND)
        print(f"{settings:8}{found:7}{regrets.mean():13.3f}{covered:13.3f}", flush=True)
    dips = [Dip.drawn(4, seed) for seed in _FIRST_SEED + np.arange(seeds)]
    for times in (1, 10, 100):
        print(f"A grid of four settings, with {times} times the replications:", end=" ")
        print(f"{grid_regret(dips, times * BUDGET):.3f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
