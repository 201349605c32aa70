"""mcsim beside a NumPy and SciPy loop: `python -m benchmarks.side_by_side [STUDY ...]`.

Each study is timed in a process of its own, with an empty compilation cache.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time

import jax
import joblib
import numpy as np
from threadpoolctl import threadpool_limits

import mcsim
from benchmarks.studies import STUDIES
from mcsim.numerics import normal, uniform

LOOP_SECONDS = 0.8
ROUNDS = 2


class DrawsOnly(mcsim.Design):
    normals: int
    uniforms: int

    def simulate(self, key):
        # Blocks that fit the cache, as in a design that draws period by period.
        def total(draw, count, key):
            blocks = max(1, count // 10_000)
            return jax.lax.map(
                lambda k: draw(k, (count // blocks,)).sum(), jax.random.split(key, blocks)
            ).sum()

        keys = jax.random.split(key)
        return total(normal, self.normals, keys[0]) + total(uniform, self.uniforms, keys[1])


class Nothing(mcsim.Estimator):
    def fit(self, data, key):
        return mcsim.Estimate({"sum": data})


def seconds(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def run(design, estimators, scorer, replications):
    mcsim.run(design, estimators, scorer=scorer, replications=replications, progress=False)


def loop(study, position, count, seed):
    with threadpool_limits(1):
        rng = np.random.default_rng(seed)
        return [STUDIES[study][0][position].replicate(rng) for _ in range(count)]


def time_cell(study, position, parallel):
    """The first run's seconds, and each side's best milliseconds a replication."""
    cells, replications, _ = STUDIES[study]
    cell, workers = cells[position], parallel.n_jobs
    ours = cell.design, cell.estimators, cell.scorer, replications
    draws = DrawsOnly(cell.normals, cell.uniforms), Nothing(), None, replications
    cold = seconds(run, *ours)
    count = max(10, int(LOOP_SECONDS / seconds(loop, study, position, 5, 0) * 5))

    def together(count):
        parallel(joblib.delayed(loop)(study, position, count, seed) for seed in range(workers))

    together(5)
    run(*draws[:3], 10)
    sides = {
        "warm": lambda: seconds(run, *ours) / replications,
        "one": lambda: seconds(loop, study, position, count, 1) / count,
        "all": lambda: seconds(together, count) / (count * workers),
        "floor": lambda: seconds(run, *draws) / replications,
    }
    # The sides take turns, so that a machine whose speed drifts slows them alike.
    rounds = [[side() for side in sides.values()] for _ in range(ROUNDS)]
    best = dict(zip(sides, 1e3 * np.min(rounds, axis=0), strict=True))
    return {"cell": cell.label, "cold": cold, **best}


def measure(study):
    cells = STUDIES[study][0]
    with joblib.Parallel(jax.local_device_count()) as parallel:
        rows = [time_cell(study, position, parallel) for position in range(len(cells))]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    for cell in cells:
        # One check for each kind of cell; the others differ only in the number of firms.
        if cell.settings.get("n", 1000) == 1000 and (gap := cell.largest_gap(0)) > cell.tolerance:
            raise SystemExit(f"{study}, {cell.label}: the two sides differ by {gap:.1e}.")
    return {"rows": rows, "peak": peak}


def main(studies):
    print(
        "| study | cell | cold, s | peak, GiB | mcsim, ms | draws "
        "alone, ms | loop, ms | joblib, ms | ratio | target |"
    )
    print("|---|---|" + "--:|" * 8)
    for study in studies:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "benchmarks.side_by_side", "--one", study]
            output = subprocess.check_output(
                command, env=os.environ | {"MCSIM_CACHE_DIR": cache}, timeout=1800
            )
        result, target = json.loads(output), STUDIES[study][2]
        rows = result["rows"]
        if len(rows) > 1:
            means = {
                key: np.mean([row[key] for row in rows]) for key in ("warm", "floor", "one", "all")
            }
            rows = [
                *rows,
                {"cell": "whole table", "cold": sum(row["cold"] for row in rows), **means},
            ]
        for row in rows:
            ratio = row["one"] / row["warm"]
            times = " | ".join(f"{row[key]:.3g}" for key in ("warm", "floor", "one", "all"))
            verdict = f"{target}{'' if ratio >= target else ', missed'}"
            print(
                f"| {study} | {row['cell']} | {row['cold']:.1f} | "
                f"{result['peak']:.1f} | {times} | {ratio:.1f} | {verdict} |",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        main(sys.argv[1:] or list(STUDIES))
