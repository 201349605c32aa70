"""What a second core buys: `python -m benchmarks.cores [STUDY ...]`.

Every timed run lasts about 20 seconds and follows a short one in the same process, so programs are
compiled and workers have started. The study `python` is set beside a joblib loop instead, and there
the sides take turns, and start their workers within the time.
"""

import os
import subprocess
import sys
import time

import joblib
import numpy as np
from joblib.externals.loky import get_reusable_executor

import mcsim
from mcsim.engine.compiled import compiled_work
from mcsim.engine.dispatch.pool.workers import end_idle_workers

SECONDS = 21
STUDIES = {
    "matched_tsls": ("LatentInputs", "MatchedTsls"),
    "two_proxy_gmm": ("TwoProxies", "TwoProxyGmm"),
    "terc": ("RandomCoefficients", "Terc"),
    "acf": ("LaborTiming", "AckerbergCavesFrazer"),
    "sieve_mle": ("Nonseparable", "SieveMle"),
}


def seconds(function, *arguments, **keywords):
    started = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - started


def serve(study):
    """In a process of its own: for each count that is read, print the seconds of a run."""
    design, estimator = STUDIES[study]
    parts = getattr(mcsim.designs, design)(), getattr(mcsim.estimators, estimator)()
    compiled_work._BYTES_AN_EQUATION = 0  # the program of a long run throughout
    for line in sys.stdin:
        print(
            seconds(mcsim.run, *parts, replications=int(line), compile=True, progress=False),
            flush=True,
        )


def start(study, cores):
    return subprocess.Popen(
        [sys.executable, "-m", "benchmarks.cores", "--serve", study],
        env=os.environ | {"MCSIM_CORES": str(cores)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def rate(processes, replications):
    """Replications a second, with all of these running at once."""
    for process in processes:
        print(int(replications), file=process.stdin, flush=True)
    return sum(int(replications) / float(process.stdout.readline()) for process in processes)


def two_cores(study):
    with start(study, 1) as first, start(study, 1) as second, start(study, 2) as both:
        rate([first], 50)
        pace = rate([first], 0.7 * rate([first], 200))
        rate([second, both], 50)
        one, apart = rate([first], SECONDS * pace), rate([first, second], SECONDS * pace)
        rate([both], 5 * pace)
        two = rate([both], 2 * SECONDS * pace)
    print(f"| {study} | {1e3 / one:.3g} | {two / one:.2f} | {apart / one:.2f} |", flush=True)


def simulate(rng):
    return rng.standard_t(5, size=300)


def fit(x, rng, resamples):
    medians = [np.median(rng.choice(x, len(x))) for _ in range(resamples)]
    return np.median(x), np.std(medians)


class Sample(mcsim.PythonDesign):
    def simulate(self, rng):
        return simulate(rng)


class BootstrappedMedian(mcsim.PythonEstimator):
    resamples: int

    def fit(self, data, rng):
        median, error = fit(data, rng, self.resamples)
        return mcsim.Estimate({"median": median}, {"median": error})


def loop(count, seed, resamples):
    rng = np.random.default_rng(seed)
    return [fit(simulate(rng), rng, resamples) for _ in range(count)]


def python_beside_joblib(batches=40, rounds=3):
    cores, run, times = joblib.cpu_count(), mcsim.run, []
    resamples = round(2e-3 / (seconds(loop, 200, 0, 100) / 200 / 100))  # for 2 ms a replication
    each = seconds(loop, 500, 0, resamples) / 500
    size, parts = int(SECONDS * cores / each / batches), (Sample(), BootstrappedMedian(resamples))
    for _ in range(rounds):
        calls = (joblib.delayed(loop)(size, seed, resamples) for seed in range(batches))
        theirs = seconds(joblib.Parallel(cores), calls)
        times.append((seconds(run, *parts, replications=size * batches, progress=False), theirs))
        get_reusable_executor().shutdown()
        end_idle_workers()
    listed = ", ".join(f"{ours:.1f} s to {theirs:.1f} s" for ours, theirs in times)
    ratio = np.divide(*np.sum(times, axis=0))
    print(f"\nPython, {1e3 * each:.1f} ms a replication, mcsim to joblib: {listed}; {ratio:.2f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        import mcsim.engine.compiled.compiled_work

        serve(sys.argv[2])
    else:
        chosen = sys.argv[1:] or [*STUDIES, "python"]
        print("| study | ms on one core | two cores over one | two separate runs over one |")
        print("|---|--:|--:|--:|")
        for name in chosen:
            python_beside_joblib() if name == "python" else two_cores(name)
