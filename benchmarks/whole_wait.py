"""The whole wait for a result, from an empty cache, beside a NumPy loop and R.

    python -m benchmarks.whole_wait [REPLICATIONS ...]

Studies are timed after their imports, and fits to a file as whole commands. R takes part if
`Rscript` has the packages SimDesign and plm. It runs on one core, as the NumPy loop does.
It rewrites the chart of docs/speed.md.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from benchmarks.back_ends import cold
from benchmarks.everyday import regressions
from mcsim.designs import FirmEffects
from mcsim.engine.single import draw_once
from mcsim.report.plots import figures

IN_R = Path(__file__).parent / "r"
CHART = Path(__file__).parents[1] / "results" / "figures" / "whole_wait.png"
SIDES = ("mcsim", "NumPy loop", "SimDesign")
FIT = "--id firm --time year --output output --free l --state k --estimator dynamic_panel"
PLAIN_DIFFERENCES = "--set system=false --set restricted=false --set steps=1"


def r_has(package):
    command = ["Rscript", "-e", f"library({package})"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def in_numpy(loop, replications):
    started = time.perf_counter()
    for _ in range(replications):
        loop()
    return time.perf_counter() - started


def studies(counts):
    """Print each row as it is measured, and return them all."""
    in_r, rows = ("HC3 t test", "Dickey-Fuller") if r_has("SimDesign") else (), []
    print("| study | replications | mcsim, s | NumPy, s | SimDesign, s |\n|---|--:|--:|--:|--:|")
    for name, study in regressions.STUDIES.items():
        for count in counts:
            times = [cold(name, count, "auto")[0], in_numpy(study.loop, count)]
            if name in in_r:
                command = ["Rscript", IN_R / "simdesign.R", name, str(count)]
                times.append(float(subprocess.check_output(command)))
            cells = [f"{each:.2f}" for each in times] + [""] * (3 - len(times))
            print(f"| {name} | {count:,} | {' | '.join(cells)} |", flush=True)
            rows.append({"study": name, "count": count} | dict(zip(SIDES, times, strict=False)))
    return pd.DataFrame(rows)


def chart(times):
    figure, panels = figures.grid(list(times["study"].unique()), size=(3.0, 2.5))
    for panel, (_, rows) in zip(panels, times.groupby("study", sort=False), strict=True):
        for position, side in enumerate(rows.dropna(axis=1).columns[2:]):
            panel.loglog(rows["count"], rows[side], **figures.style(position, side))
        panel.set(xlabel="replications", ylabel="seconds")
        panel.sharey(panels[0])
    return figures.finish(figure, None)


def command(*words):
    """The seconds of a command, and what it printed."""
    started, environment = time.perf_counter(), os.environ | {"MCSIM_CACHE_DIR": ""}
    printed = subprocess.check_output(words, env=environment, text=True, stderr=subprocess.DEVNULL)
    return time.perf_counter() - started, printed


def fit(file):
    panel = draw_once(FirmEffects(n=500), jax.random.key(0)).observed
    firm, year = np.indices(panel.output.shape)
    columns = {"firm": firm, "year": 2000 + year} | panel.columns()
    pd.DataFrame({name: np.ravel(x) for name, x in columns.items()}).to_csv(file, index=False)
    words = f"{FIT} {PLAIN_DIFFERENCES}".split()
    ours, printed = command(sys.executable, "-m", "mcsim", "fit", file, *words)
    print(f"\nDifference GMM on {firm.size:,} rows: mcsim fit takes {ours:.1f} s.")
    if r_has("plm"):
        theirs, elasticity = command("Rscript", IN_R / "plm.R", file)
        if elasticity.strip() not in printed:
            raise SystemExit(f"plm gives {elasticity}, and mcsim:\n{printed}")
        print(f"plm takes {theirs:.1f} s, and agrees.")


if __name__ == "__main__":
    counts = [int(each) for each in sys.argv[1:]] or [100, 1000, 10_000, 100_000]
    figures.save(chart(studies(counts)), CHART)
    with tempfile.TemporaryDirectory() as folder:
        fit(Path(folder, "panel.csv"))
