"""Time and peak memory of whole commands and large studies: `python -m benchmarks.limits`.

Add `all` to include `mcsim reproduce all`.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

KEYS = "--id firm --time year --output output"
ROLES = f"{KEYS} --free l --state k --proxy m"
PANELS = {
    "firms": "LaborTiming(n=100_000, periods=30, sigma_wage=0, timing=0, sigma_labor=0.37)",
    "gross": "GrossOutput(n=100_000, periods=10, interaction=0.02)",
}
PRELUDE = (
    "import time, mcsim\nfrom mcsim import designs, estimators, scorers\nfrom tests.toys import *\n"
)
WARM = """
def once(): run({design}, {methods}, {replications}, scorer={scorer}, compile=True)
once(); times = []
for _ in range(3):
    started = time.perf_counter(); once(); times.append(time.perf_counter() - started)
print(min(times))
"""


def measure(label, arguments, folder):
    """Run Python in a new process. If it prints only a number, that is the time."""
    environment = {
        "MCSIM_CACHE_DIR": f"{folder}/cache",
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{label} failed.")
    seconds = float(output) if 0 < len(output) < 25 else time.perf_counter() - started
    print(f"| {label} | {seconds:.2f} | {usage.ru_maxrss / 2**20:.2f} |", flush=True)


def commands(folder):
    def mcsim(label, line):
        measure(label, ["-m", "mcsim", *line.split()], folder)

    mcsim("`mcsim --help`", "--help")
    mcsim("`mcsim list`", "list")
    mcsim("`mcsim reproduce bgps/table2`, empty cache", "reproduce bgps/table2 out=first")
    mcsim("the same into a new folder", "reproduce bgps/table2 out=second")
    mcsim("the same into the finished folder", "reproduce bgps/table2 out=second")
    for label, file, flags in (
        ("LP", "firms", f"lp {ROLES}"),
        ("translog ACF", "firms", f"acf {ROLES} --set form=translog"),
        ("system GMM", "firms", f"dynamic_panel {ROLES}"),
        ("GNR", "gross", f"gnr {KEYS} --free m --state l k --share share"),
    ):
        mcsim(
            f"`mcsim fit` by {label}, a CSV of 1,000,000 rows",
            f"fit {file}.csv --estimator {flags}",
        )
    if "all" in sys.argv:
        mcsim("`mcsim reproduce all`, empty cache", "reproduce all out=all")


def studies(folder):
    for count in (10**6, 10**7):
        measure(
            f"{count:,} replications of a mean, with `out`",
            ["-c", f"{PRELUDE}run(replications={count}, out='r{count}')"],
            folder,
        )
    for cells in (100, 1000):
        program = f"{PRELUDE}run(replications=1000, sweep={{'mu': range({cells})}}, out='c{cells}')"
        measure(f"{cells:,} cells of 1,000 replications, with `out`", ["-c", program], folder)

    def warm(label, design, method, replications, scorer=None):
        program = WARM.format(
            design=design, methods=f"{{'m': {method}}}", replications=replications, scorer=scorer
        )
        measure(
            f"{label}, {replications:,} replications, warm",
            ["-c", PRELUDE + program],
            folder,
        )

    for n in (500, 5000):
        warm(
            f"sieve MLE, {n:,} firms",
            f"designs.Nonseparable(n={n})",
            "estimators.SieveMle()",
            40,
            "scorers.Accuracy()",
        )
    for n in (1000, 10_000):
        warm(
            f"Li's estimator, {n:,} firms",
            f"designs.RandomCoefficients(n={n})",
            "estimators.Terc(degree=2, index='inputs', first_step='distribution', errors=False)",
            200,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        # A child's peak memory starts from its parent's, so the large panels are made in children.
        for name, design in PANELS.items():
            frame = f"as_frame(sample_of(designs.{design}).observed)"
            program = f"{PRELUDE}{frame}.to_csv('{temporary}/{name}.csv', index=False)"
            subprocess.run([sys.executable, "-c", program], check=True)
        print("| what | seconds | peak GiB |\n|---|--:|--:|")
        commands(temporary)
        studies(temporary)
