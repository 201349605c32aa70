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

LOOP_SECONDS = 1.0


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


def seconds(function, repeats=1):
    """The best of several timings."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


def time_mcsim(design, estimators, scorer, replications):
    """The first run's seconds, and a later one's milliseconds a replication, all included."""

    def run():
        mcsim.run(design, estimators, scorer=scorer, replications=replications, progress=False)

    return seconds(run), 1e3 * seconds(run, repeats=2) / replications


def loop(study, position, count, seed):
    with threadpool_limits(1):
        rng = np.random.default_rng(seed)
        return [STUDIES[study][0][position].replicate(rng) for _ in range(count)]


def time_loops(study, position, parallel):
    """Milliseconds a replication, on one core and on all."""
    count = max(10, int(LOOP_SECONDS / seconds(lambda: loop(study, position, 5, 0)) * 5))
    workers = parallel.n_jobs

    def together(count):
        parallel(joblib.delayed(loop)(study, position, count, seed) for seed in range(workers))

    together(5)
    one = seconds(lambda: loop(study, position, count, 1), repeats=2) / count
    return 1e3 * one, 1e3 * seconds(lambda: together(count)) / (count * workers)


def measure(study):
    cells, replications, _ = STUDIES[study]
    rows = []
    for cell in cells:
        cold, warm = time_mcsim(cell.design, cell.estimators, cell.scorer, replications)
        rows.append({"cell": cell.label, "cold": cold, "warm": warm})
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    with joblib.Parallel(jax.local_device_count()) as parallel:
        for position, (cell, row) in enumerate(zip(cells, rows, strict=True)):
            # One check for each kind of cell; the others differ only in the number of firms.
            if (
                cell.settings.get("n", 1000) == 1000
                and (gap := cell.largest_gap(seed=0)) > cell.tolerance
            ):
                raise SystemExit(f"{study}, {cell.label}: the two sides differ by {gap:.1e}.")
            row["one"], row["all"] = time_loops(study, position, parallel)
            row["floor"] = time_mcsim(
                DrawsOnly(cell.normals, cell.uniforms), Nothing(), None, replications
            )[1]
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
