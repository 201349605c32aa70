import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import mcsim
from mcsim.analysis.crossing import NotCrossed, Search
from mcsim.study.search.solving import Goal
from tests.toys import Mean, Normal


def t_power(n, effect):
    law, critical = stats.nct(n - 1, effect * n**0.5), stats.t.isf(0.025, n - 1)
    return law.sf(critical) + np.nan_to_num(law.cdf(-critical))


def exact_size(effect):
    return optimize.brentq(lambda n: t_power(n, effect) - 0.8, 3, 1000)


class TTest(mcsim.Estimator):
    def fit(self, data, key):
        x = data["x"]
        p = mcsim.numerics.t_p_value(x.mean() / x.std(ddof=1) * len(x) ** 0.5, len(x) - 1)
        return mcsim.Estimate({}, p_value={"t": p})


def search(curve, low, high, target, seed):
    """On exact binomial draws, which take no time."""
    rng, goal, trials = np.random.default_rng(seed), Goal("coverage", target, {}), []

    def evaluate(setting, count):
        trials.append((setting, count))
        return goal.trial(setting, rng.binomial(count, curve(setting)) / count, 0.0, count)

    return Search(evaluate, low, high, isinstance(low, int), 20_000, goal.fewest).run(), trials


@pytest.mark.parametrize(
    ("curve", "low", "high", "target"),
    [
        (lambda n: special.ndtr(0.2 * n**0.5 - 1.96), 10, 500, 0.8),
        (lambda n: special.ndtr(0.5 * n**0.5 - 1.96), 2, 100_000, 0.8),
        (lambda x: special.ndtr(10 * x - 1.96) + special.ndtr(-10 * x - 1.96), 0.0, 5.0, 0.9),
        (lambda x: special.ndtr(5 * x - 1.96), 0.0, 10.0, 0.998),
        (lambda x: 0.95 - 0.5 * x**4, 0.0, 0.99, 0.9),
        (lambda x: special.expit(-3 * x), -20.0, 1.0, 0.06),
    ],
)
def test_the_interval_covers_and_the_trials_are_few_and_near(curve, low, high, target):
    exact = optimize.brentq(lambda x: curve(x) - target, low, high)
    results, trials = zip(
        *(search(curve, low, high, target, seed) for seed in range(400)), strict=True
    )
    covered = np.mean([each.lower <= exact <= each.upper for each in results])
    assert covered == pytest.approx(0.95, abs=3.5 * (0.95 * 0.05 / 400) ** 0.5)
    assert all(each.smooth for each in results)
    assert np.mean([len({setting for setting, _ in each}) for each in trials]) < 12
    settings, counts = np.concatenate(trials).T
    assert counts[abs(curve(settings) - target) < 0.1].sum() > 0.75 * counts.sum()


def test_a_curve_that_jumps_is_placed_between_its_integers_and_a_flat_one_is_refused():
    result, _ = search(lambda n: 0.1 + 0.8 * (n >= 7), 1, 50, 0.5, 0)
    assert math.ceil(result.value) == 7
    with pytest.raises(NotCrossed):
        search(lambda n: 0.3, 1, 50, 0.5, 0)


def test_the_sample_size_of_a_t_test():
    found = mcsim.solve(Normal(mu=0.25), TTest(), vary="n", between=(10, 500), target=0.8)
    assert isinstance(found.value, int) and found.value == pytest.approx(exact_size(0.25), rel=0.03)
    assert found.trials["setting"].nunique() <= 9 and f"n = {found.value} (95%" in str(found)


@pytest.mark.slow
def test_its_interval_covers_in_at_least_90_of_100_seeds():
    options = {"vary": "n", "between": (10, 500), "target": 0.8, "progress": False}
    found = [mcsim.solve(Normal(mu=0.25), TTest(), seed=seed, **options) for seed in range(100)]
    exact = exact_size(0.25)
    assert sum(each.interval[0] <= exact <= each.interval[1] for each in found) >= 90
    assert sum(abs(each.value / exact - 1) <= 0.03 for each in found) >= 90


def test_the_command_solves_each_cell_and_says_what_is_out_of_range(command, mine):
    arguments = ["--vary", "sd", "--between", "0.1", "3", "--measure", "rmse", "--target", "0.5"]
    sweep = "sweep={n:[20,80],sd:[1.0,2.0]}"
    code, out, _ = command("solve", "-cd", "conf", "experiment=mine", sweep, *arguments)
    solved, refused = out.splitlines()
    assert float(solved.split()[4]) == pytest.approx(0.5 * 20**0.5, rel=0.02)
    assert code == 1 and refused.startswith("n=80, mean: The target 0.5 lies outside the range")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": 80}, "between 0 and 1"),
        ({"between": (1.0, 0.0)}, "the lower first"),
        ({"vary": "n", "between": (2.5, 9)}, "whole number"),
        ({"target": 0.999, "replications": 2000}, "at least replications=40000"),
        ({"measure": "coverage", "target": 0.935, "replications": 700}, "is met throughout"),
        ({"vary": "nu"}, "Did you mean"),
        ({"measure": "power"}, "Unknown measure"),
        ({"estimator": {"a": Mean(), "b": Mean()}}, "--select estimator=a"),
    ],
)
def test_a_wrong_question_is_explained(options, message):
    valid = {"estimator": Mean(), "vary": "mu", "between": (0, 1), "target": 0.8}
    with pytest.raises(mcsim.SettingError, match=message):
        mcsim.solve(Normal(), **valid | options)
