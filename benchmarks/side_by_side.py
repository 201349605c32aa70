"""mcsim, a NumPy loop under joblib, and Numba, each on all cores.

    python -m benchmarks.side_by_side [regressions] [sampling] [papers]

A study is timed only once its sides agree. They then take turns, so that a machine whose speed
drifts slows them alike, and each one's best round counts.
"""

import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import jax
import joblib
import numba
import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import mcsim
from benchmarks.everyday import regressions, sampling
from benchmarks.studies import STUDIES
from mcsim.engine.compiled import compiled_work
from mcsim.engine.dispatch.pool.workers import idle_workers_have_jax

CORES = joblib.cpu_count()
ROUNDS = 3
SECONDS = {"mcsim": 1.5, "NumPy": 1.0, "Numba": 0.5}
COLD_REPLICATIONS = {"everyday": 10_000, "papers": 1000}


def seconds(side, count):
    started = time.perf_counter()
    result = side(count)
    return time.perf_counter() - started, result


def with_mcsim(design, estimators, scorer, count):
    options = {"replications": count, "compile": True, "progress": False}
    draws = mcsim.run(design, estimators, scorer=scorer, **options)
    return draws["estimate"].values.ravel()


def loop(replicate, count):
    sampling.RNG.bit_generator.state = np.random.PCG64().state
    return [replicate() for _ in range(count)]


def with_joblib(replicate, count):
    calls = (joblib.delayed(loop)(replicate, count // CORES) for _ in range(CORES))
    return [each for part in joblib.Parallel(CORES)(calls) for each in part]


def with_numba(replicate):
    one = numba.njit(replicate)
    many = numba.njit(nogil=True)(lambda count: np.array([one() for _ in range(count)]))

    def side(count):
        with ThreadPoolExecutor(CORES) as threads, threadpool_limits(1):
            return np.concatenate(list(threads.map(many, [count // CORES] * CORES)))

    return side


# These runs are short enough to get a program that is quick to compile, and not one that is fast.
@mock.patch.object(compiled_work, "_BYTES_AN_EQUATION", 0)
def warm(sides, paces):
    """Each side's best seconds a replication. `paces` are rough ones, to size the runs by."""
    best = dict.fromkeys(sides, np.inf)
    for name in (name for name in sides if name.startswith("mcsim")):
        sides[name](CORES)
    for _ in range(ROUNDS):
        for name, side in sides.items():
            count = int(SECONDS[name.split()[0]] / paces[name])
            count = max(count // CORES, 5) * CORES
            best[name] = min(best[name], seconds(side, count)[0] / count)
            paces[name] = min(paces[name], best[name])
    return best


def everyday(study, variants):
    """Warm and cold seconds. The sides draw other numbers, so they must agree in distribution."""
    count = COLD_REPLICATIONS["everyday"]
    sides = {name: partial(with_mcsim, *each.parts(), None) for name, each in variants.items()}
    sides |= {
        "NumPy": partial(with_joblib, study.loop),
        "Numba": with_numba(study.numba or study.loop),
    }
    first = {name: seconds(side, count) for name, side in sides.items()}
    for name, (_, statistics) in first.items():
        if stats.ks_2samp(np.round(statistics, 5), np.round(first["NumPy"][1], 5)).pvalue < 1e-4:
            raise SystemExit(f"{name} and NumPy give different distributions.")
    paces = {name: seconds(side, 4000)[0] / 4000 for name, side in sides.items()}
    return warm(sides, paces), {name: cold for name, (cold, _) in first.items()}


def paper(cell):
    if (gap := cell.largest_gap(0)) > cell.tolerance:
        raise SystemExit(f"{cell.label}: the two sides differ by {gap:.1e}.")
    sides = {
        "mcsim": partial(with_mcsim, cell.design, cell.estimators, cell.scorer),
        "NumPy": partial(with_joblib, lambda: cell.replicate(np.random.default_rng())),
    }
    count = COLD_REPLICATIONS["papers"]
    cold = seconds(sides["mcsim"], count)[0]
    paces = {
        "mcsim": seconds(sides["mcsim"], 100)[0] / 100,
        "NumPy": seconds(sides["NumPy"], 10)[0] / 10,
    }
    best = warm(sides, paces)
    return best, {"mcsim": cold, "NumPy": count * best["NumPy"]}


def table(rows, unit, factor):
    """Print each row as it is measured, and then the geometric means of the ratios."""
    ratios = []
    for name, (best, cold) in rows:
        ours = [side for side in best if side.startswith("mcsim")]
        pairs = [(rival, side) for side in ours for rival in best if rival not in ours]
        if not ratios:
            heads = [f"{side}, {unit}" for side in best] + [f"{a} over {b}" for a, b in pairs]
            heads += [f"{side} cold, s" for side in cold]
            print(f"\n| study | {' | '.join(heads)} |\n|---|{'--:|' * len(heads)}")
        ratios.append([best[rival] / best[side] for rival, side in pairs])
        cells = [f"{factor * each:.3g}" for each in best.values()]
        cells += [f"{each:.1f}" for each in (*ratios[-1], *cold.values())]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    means = [f"{mean:.1f}" for mean in stats.gmean(ratios)]
    print(f"| geometric mean | {' | '.join([''] * len(best) + means + [''] * len(cold))} |")


def whole(cells):
    """The mean over a table's cells, and the sum of their cold runs."""
    results = list(map(paper, cells))
    return [
        {side: combine([each[part][side] for each in results]) for side in results[0][part]}
        for part, combine in enumerate((np.mean, np.sum))
    ]


def main(groups):
    # Start both kinds of worker, which a warm run finds waiting.
    with_joblib(int, CORES)
    with_mcsim(mcsim.designs.LatentInputs(), mcsim.estimators.InfeasibleTsls(), None, 500_000)
    if CORES > 1 and not idle_workers_have_jax():
        raise SystemExit("mcsim has started no workers, and would be timed on one core.")
    if "regressions" in groups:
        rows = ((name, everyday(s, {"mcsim": s})) for name, s in regressions.STUDIES.items())
        table(rows, "µs", 1e6)
    if "sampling" in groups:
        plain, ours = sampling.studies(jax.random), sampling.studies(mcsim.numerics)
        variants = {name: {"mcsim plain": plain[name], "mcsim": ours[name]} for name in plain}
        table(((name, everyday(plain[name], variants[name])) for name in plain), "µs", 1e6)
    if "papers" in groups:
        table(((name, whole(cells)) for name, cells in STUDIES.items()), "ms", 1e3)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["MCSIM_CACHE_DIR"] = cache
        main(sys.argv[1:] or ["regressions", "sampling", "papers"])
