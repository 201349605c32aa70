"""Each benchmarked study in mcsim's terms and in its baseline's."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType

import jax
import numpy as np

import mcsim
from benchmarks.baselines import acf, ahp, bgps, demirer, hhs, li
from mcsim import designs, estimators, scorers
from mcsim.engine.single import draw_once, fit_once


@dataclass(frozen=True)
class Cell:
    """One design with its estimators.

    `translate` turns mcsim's sample into the baseline's, and `compare` puts the two sides'
    results on that sample into arrays that must agree to `tolerance`.
    """

    label: str
    design: mcsim.Design
    estimators: dict
    baseline: ModuleType
    translate: Callable
    compare: Callable
    tolerance: float
    settings: dict = field(default_factory=dict)
    scorer: mcsim.Scorer | None = None

    def replicate(self, rng):
        """One replication of the baseline."""
        return self.baseline.fit(
            self.baseline.simulate(rng, **self.settings), rng=rng, **self.settings
        )

    def largest_gap(self, seed):
        """The largest difference between the two sides on one of mcsim's samples."""
        sample = draw_once(self.design, jax.random.key(seed))
        fits = [fit_once(each, sample, jax.random.key(0))[""] for each in self.estimators.values()]
        theirs = self.baseline.fit(
            self.translate(sample), rng=np.random.default_rng(seed), **self.settings
        )
        ours, theirs = self.compare(fits, theirs)
        return float(np.abs(np.asarray(ours, float) - theirs).max())


def _estimates_and_errors(fit):
    return np.array([fit.variables[name][1] for name in ("estimate", "std_error")])


def _by_period(panel):
    return {"y": panel.output.T} | {name: x.T for name, x in panel.columns().items()}


def bgps_cell(markets, firms):
    def translate(sample):
        x, z = (np.array([sample.latent[f"{letter}{j}"] for j in (1, 2)]) for letter in "xz")
        return {
            "y": sample.observed.output,
            "x": x,
            "z": z,
            "first": ~np.isnan(sample.observed.inputs["x1"]),
        }

    return Cell(
        f"{markets} x {firms}",
        designs.LatentInputs(markets=markets, firms=firms),
        {
            "tsls": estimators.InfeasibleTsls(cluster="firm"),
            "matched_tsls": estimators.MatchedTsls(cluster="firm"),
        },
        bgps,
        translate,
        lambda fits, theirs: (list(map(_estimates_and_errors, fits)), theirs),
        tolerance=1e-8,
        settings={"markets": markets, "firms": firms},
    )


def hhs_cell(n, degree):
    def translate(sample):
        columns = _by_period(sample.observed)
        return {
            "levels": np.array([columns[name] for name in "ylmuk"]),
            "investment": columns["investment"],
        }

    method = estimators.TwoProxyGmm(
        degree=degree,
        intercept=False,
        instruments=("log_investment", "investment", "inputs", "next_state", "proxy_powers"),
        elasticity_bounds=(0, 1),
        loading_bounds=(1, 10),
        interval="wald",
    )
    return Cell(
        f"n={n}, P={degree}",
        designs.TwoProxies(variant="calibrated", n=n),
        {"hhs": method},
        hhs,
        translate,
        lambda fits, theirs: (_estimates_and_errors(fits[0])[:, : 4 + degree], theirs),
        tolerance=2e-3,  # SciPy's default stopping rule, on a flat criterion
        settings={"n": n, "degree": degree},
    )


def ahp_cell():
    names = ("productivity", "f_k", "f_l", "f_u", "rts", "sigma")

    def compare(fits, theirs):
        kept = [fits[0].fitted[name][fits[0].fitted_mask] for name in names]
        errors = [fits[0].named("std_error")[name] for name in ("beta_k", "beta_l", "rts")]
        ours = np.append(np.quantile(kept, [0.5, 0.1, 0.9], axis=1), errors)
        return ours, np.append(theirs[0][4::2], theirs[1])

    return Cell(
        "n=500",
        designs.Nonseparable(),
        {"sieve_mle": estimators.SieveMle(normalize_at="zero")},
        ahp,
        lambda sample: (
            _by_period(sample.observed) | {"true": np.array([sample.latent[n].T for n in names])}
        ),
        compare,
        tolerance=1e-5,
        scorer=scorers.Accuracy(quantities=names),
    )


def li_cell():
    def translate(sample):
        columns = _by_period(sample.observed)
        return {
            "y": columns["y"],
            "x": np.array([columns["l"], columns["k"]]),
            "z": np.array([columns["r"], columns["w"]]),
        }

    def compare(fits, theirs):
        responses = np.array(
            [fits[0].fitted[f"lar_{name}"] for name in ("intercept", "beta_l", "beta_k")]
        )
        ours = np.append(fits[0].variables["estimate"][1], responses.transpose(2, 0, 1))
        return ours, np.append(*theirs)

    methods = {
        "terc": estimators.Terc(degree=2, index="inputs", first_step="distribution", errors=False)
    }
    return Cell(
        "n=1000",
        designs.RandomCoefficients(),
        methods,
        li,
        translate,
        compare,
        1e-6,
        {},
        scorers.LocalResponse(),
    )


def demirer_cell():
    return Cell(
        "51 x 51 grid",
        designs.LumpyInvestment(),
        {"imperfect_proxy": estimators.ImperfectProxy(score="doubly_robust", period_effects=False)},
        demirer,
        lambda sample: _by_period(sample.observed),
        lambda fits, theirs: ((fits[0].variables["rejected"][1] != theirs).mean(), 0.0),
        tolerance=0.005,  # the share of the grid; the two bootstraps have different draws
    )


def acf_cell():
    return Cell(
        "n=1000",
        designs.LaborTiming(),
        {
            "acf": estimators.AckerbergCavesFrazer(
                first_stage_degree=1, law_degree=1, interval="wald"
            )
        },
        acf,
        lambda sample: {"y": sample.observed.output} | sample.observed.columns(),
        lambda fits, theirs: (_estimates_and_errors(fits[0]), theirs),
        tolerance=1e-7,
    )


STUDIES = {
    "bgps/table2": [bgps_cell(50, 50), bgps_cell(100, 100), bgps_cell(500, 1)],
    "hhs/table3": [hhs_cell(1000, 1), hhs_cell(2000, 3), hhs_cell(4000, 1), hhs_cell(8000, 2)],
    "ahp/table3": [ahp_cell()],
    "li/tableA5": [li_cell()],
    "demirer": [demirer_cell()],
    "acf/dgp1": [acf_cell()],
}
