"""Run every experiment at its full size and rewrite results/ from the runs.

The runs stay in results/runs/published, so an interrupted call resumes. Arguments are passed on as
overrides: after a change to the code, give overwrite=true.
"""

import contextlib
import io
import multiprocessing
import os
import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

import mcsim
from mcsim._runtime import allotted_cores
from mcsim.analysis.comparison import read_comparison
from mcsim.cli import main as command
from mcsim.cli.experiments import find_experiments, own_keys
from mcsim.report import plots
from mcsim.report.reproductions import scoreboard_page
from mcsim.report.runs import Run
from mcsim.store.files import read_cube, write_cube

RESULTS = Path("results")
RUNS = RESULTS / "runs" / "published"
LONGEST = ("tournament", "hhs/", "stress/")

INTRODUCTION = """# Results

`nox -s results` writes this folder from runs at the published replication counts, with seed 0.
Each subfolder has the run's `summary.nc` and its `tables.md`; a reproduction also has its
`comparison.csv`. [Reproductions](../docs/reproductions.md) defines the verdicts.

## Scoreboard

"""
STRESS = """
## The stress study

Each estimator at its defaults, on designs where it should be consistent.
[The panel estimators](../docs/estimators.md#the-stress-study) says how to read it.

"""


def run_one(name, is_reproduction):
    started = time.monotonic()
    chosen = ["reproduce", name] if is_reproduction else ["run", f"experiment={name}"]
    with contextlib.redirect_stdout(io.StringIO()):
        if command([*chosen, f"out={RUNS / name}", "progress=false", *sys.argv[1:]]):
            raise RuntimeError(f"{name} has failed.")
    print(f"{name}: {time.monotonic() - started:.0f} s", flush=True)


def run_all(experiments, studies):
    """An experiment a core. One alone leaves a core idle while it is traced and compiled."""
    cores = allotted_cores()
    os.environ["MCSIM_CORES"] = "1"
    longest_first = sorted(experiments, key=lambda name: not name.startswith(LONGEST))
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(run_one, longest_first, [name not in studies for name in longest_first]))


def publish(name, kind):
    """Copy a run without its draws, and return its line of the index."""
    target = RESULTS / kind / name
    target.mkdir(parents=True)
    summary = read_cube(RUNS / name / "summary.nc")
    summary.attrs.pop("machines", None)  # it names hosts
    write_cube(target / "summary.nc", summary)
    if (RUNS / name / "comparison.csv").exists():
        shutil.copy(RUNS / name / "comparison.csv", target)
    run = Run.load(target)
    (target / "tables.md").write_text(run.render("markdown"), encoding="utf-8")
    return f"- [{name}]({kind}/{name}/tables.md): {run.summary.attrs['description']}\n"


def figures():
    def draws(name):
        return mcsim.load(RUNS / name)

    yield (
        "tournament",
        plots.heatmap(draws("tournament"), "median_absolute_error", select={"parameter": "beta_l"}),
    )
    yield "hhs_figure1", plots.power(draws("hhs/figure1"))
    yield (
        "hhs_table4",
        plots.measure(draws("hhs/table4"), "bias", select={"parameter": ["beta_l", "beta_k"]}),
    )
    yield (
        "bgps_coverage",
        plots.measure(draws("bgps/coverage"), "coverage", "share", select={"parameter": "alpha_1"}),
    )
    yield "demirer_set", plots.confidence_set(draws("demirer/coverage"))
    yield "ahp_fitted", plots.fitted(mcsim.replay(RUNS / "ahp/table3", 0))


def main():
    experiments = {
        name: path for name, path in find_experiments().items() if name != "hhs/baseline"
    }
    studies = [name for name, path in experiments.items() if not own_keys(path).get("published")]
    stress = [name for name in studies if name.startswith("stress/")]
    run_all(experiments, studies)

    for kind in ("reproductions", "studies", "figures"):
        shutil.rmtree(RESULTS / kind, ignore_errors=True)
    compared = [RUNS / name / "comparison.csv" for name in experiments if name not in studies]
    page = [
        INTRODUCTION
        + scoreboard_page(pd.concat(map(read_comparison, filter(Path.exists, compared))))
    ]
    page += [
        "\n## Reproductions\n\n",
        *(publish(name, "reproductions") for name in experiments if name not in studies),
    ]
    page += [
        "\n## Studies of our own\n\n",
        *(publish(name, "studies") for name in studies if name not in stress),
        STRESS,
        *(publish(name, "studies") for name in stress),
        "\n## Figures\n",
    ]
    for name, figure in figures():
        plots.save(figure, RESULTS / "figures" / f"{name}.png")
        page.append(f"\n![{name}](figures/{name}.png)\n")
    (RESULTS / "README.md").write_text("".join(page), encoding="utf-8")


if __name__ == "__main__":
    main()
