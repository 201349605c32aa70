"""Run every experiment at its full size and rewrite results/ from the runs.

The runs stay in results/runs/published, so a later call computes only what has changed. Arguments
are passed on as overrides, such as overwrite=true.
"""

import contextlib
import fnmatch
import gc
import io
import itertools
import multiprocessing
import os
import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import mcsim
from mcsim._runtime import allotted_cores
from mcsim.cli import main as command
from mcsim.cli.config.experiments import find_experiments, is_reproduction, own_keys
from mcsim.engine.dispatch.pool.inside import ENVIRONMENT

RESULTS = Path("results")
RUNS = RESULTS / "runs" / "published"

# Experiments that share programs share a process, the longest first. Any other has its own.
GROUPS = (
    "hhs/table[367]",
    "hhs/table[45]",
    "stress/*",
    "maps/*",
    "demirer/*",
    "tournament",
    "hhs/*",
    "bgps/*",
    "li/*",
    "acf/*",
)
SOONER_COMPILED = (  # see docs/speed.md
    "--xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=-unroll-threshold=30,-disable-lsr,-enable-merge-functions"
)
# These take seconds, so a server imports them once for all processes, and the first never does.
PRELOADED = [
    "mcsim.cli.commands.running",
    "mcsim.designs",
    "mcsim.estimators",
    "mcsim.report.plots",
]

# The parameter and the two settings that each map shows.
MAPS = {
    "lp": ("beta_k", "rho", "sigma_capital"),
    "acf": ("beta_l", "rho_labor", "sigma_labor"),
    "two_proxy_gmm": ("beta_l", "sigma_omega", "sigma_labor"),
    "matched_tsls": ("alpha_0", "sigma_u", "market_share"),
}

INTRODUCTION = """# Results

![The share of each table's published numbers that mcsim gives](figures/scoreboard.png)

A published number is **within tolerance** if our run of its table gives it. It is **shown by an
experiment** if a diagnosis gives it instead, and otherwise it is **unexplained**.
[Reproductions](../docs/reproductions.md) has the tolerances, and says what a diagnosis is.

`nox -s results` writes this folder, with seed 0. Each run's subfolder has its `summary.nc` and its
`tables.md`, and a reproduction or a diagnosis also has its `comparison.csv`.

## Scoreboard

A design is *as stated* by its paper, *calibrated* to its tables where the stated one does not
give them, or *reconstructed* from a copy that lacks the formulas. A calibrated table is no
independent confirmation.

"""
DIAGNOSES = """
## Diagnoses

Their settings were chosen for their fit, so they show what can cause a number, not what did. The
last column counts the same numbers in the reproduction.

| Diagnosis | Numbers | Within tolerance | In the reproduction |
|---|--:|--:|--:|
"""
STRESS = """
## The stress study

Each estimator at its defaults, on designs where it should be consistent.
[The panel estimators](../docs/estimators.md#the-stress-study) says how to read it.
[Worst cases](worst_cases.md) has the searches of four estimators' boxes.

"""


def run_one(name, is_published):
    started = time.monotonic()
    chosen = ["reproduce", "--diagnose", name] if is_published else ["run", f"experiment={name}"]
    with contextlib.redirect_stdout(io.StringIO()):
        if command([*chosen, f"out={RUNS / name}", "progress=false", *sys.argv[1:]]):
            raise RuntimeError(f"{name} has failed.")
    print(f"{name}: {time.monotonic() - started:.0f} s", flush=True)


def run_group(names, studies):
    gc.set_threshold(100_000)  # traces are many objects and little garbage
    for name in names:
        run_one(name, name not in studies)
    gc.freeze()  # or the exit walks through them all


def grouped(experiments):
    groups = {pattern: [] for pattern in GROUPS}
    for name in experiments:
        group = next((pattern for pattern in GROUPS if fnmatch.fnmatch(name, pattern)), name)
        groups.setdefault(group, []).append(name)
    return groups.values()


def fresh_processes():
    """One for each core, as an experiment alone would leave a core idle while it compiles."""
    cores, can_fork = allotted_cores(), sys.platform == "linux"
    os.environ |= {name: value for name, value in ENVIRONMENT.items() if "JAX" not in name}
    os.environ["XLA_FLAGS"] = f"{SOONER_COMPILED} {os.environ.get('XLA_FLAGS', '')}"
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    if can_fork:
        context.set_forkserver_preload(PRELOADED)
    return ProcessPoolExecutor(cores, context, max_tasks_per_child=1)


def publish(name, kind, source=None):
    """Copy a run without its draws, and return its line of the index."""
    from mcsim.report.runs import Run
    from mcsim.store.netcdf import read_cube, write_cube

    source, target = source or RUNS / name, RESULTS / kind / name
    target.mkdir(parents=True)
    summary = read_cube(source / "summary.nc")
    summary.attrs.pop("machines", None)  # it names hosts
    write_cube(target / "summary.nc", summary)
    if (source / "comparison.csv").exists():
        shutil.copy(source / "comparison.csv", target)
    run = Run.load(target)
    (target / "tables.md").write_text(run.render("markdown"), encoding="utf-8")
    return f"- [{name}]({kind}/{name}/tables.md): {run.summary.attrs['description']}\n"


def publish_diagnoses(comparison):
    """Return their rows of the index."""
    from mcsim.analysis.comparison import read_comparison

    for folder in sorted(RUNS.glob("*/*/diagnoses/*")):
        name = f"{folder.parts[-4]}/{folder.name}"
        link = publish(name, "diagnoses", folder).strip("- \n")
        own = read_comparison(folder / "comparison.csv")
        same = comparison[comparison["id"].isin(own["id"])]
        counts = len(own), own["within_tolerance"].sum(), same["within_tolerance"].sum()
        yield f"| {link.replace('A diagnosis of ', '')} | {' | '.join(map(str, counts))} |\n"


def publish_tables(experiments, studies):
    """Return their part of the index."""
    import pandas as pd

    from mcsim.analysis.comparison import read_comparison
    from mcsim.report import plots
    from mcsim.report.plots.reproductions import scoreboard
    from mcsim.report.tables.published import scoreboard_page

    stress = [name for name in studies if name.startswith("stress/")]
    compared = [RUNS / name / "comparison.csv" for name in experiments if name not in studies]
    comparison = pd.concat(map(read_comparison, filter(Path.exists, compared)))
    plots.save(scoreboard(comparison), RESULTS / "figures" / "scoreboard.png")
    page = [INTRODUCTION, scoreboard_page(comparison), DIAGNOSES, *publish_diagnoses(comparison)]
    page += [
        "\n## Reproductions\n\n",
        *(publish(name, "reproductions") for name in experiments if name not in studies),
    ]
    page += [
        "\n## Studies of our own\n\n",
        *(publish(name, "studies") for name in studies if name not in stress),
        STRESS,
        *(publish(name, "studies") for name in stress),
    ]
    return page


def figures(plots):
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
    for name, (parameter, *settings) in MAPS.items():
        fitted = mcsim.surface(draws(f"maps/{name}"), "coverage", select={"parameter": parameter})
        yield f"map_{name}", plots.contours(fitted, *settings)


def save_figures():
    """Return their lines of the index."""
    from mcsim.report import plots

    lines = []
    for name, figure in figures(plots):
        plots.save(figure, RESULTS / "figures" / f"{name}.png")
        lines.append(f"\n![{name}](figures/{name}.png)\n")
    return lines


def main():
    files = find_experiments()
    studies = [name for name, path in files.items() if not own_keys(path).get("published")]
    studies.remove("hhs/baseline")
    experiments = [name for name, path in files.items() if name in studies or is_reproduction(path)]
    with fresh_processes() as pool:
        list(pool.map(run_group, grouped(experiments), itertools.repeat(studies)))
        for kind in ("reproductions", "diagnoses", "studies"):
            shutil.rmtree(RESULTS / kind, ignore_errors=True)
        drawn, tables = pool.submit(save_figures), pool.submit(publish_tables, experiments, studies)
        page = [*tables.result(), "\n## Figures\n", *drawn.result()]
    (RESULTS / "README.md").write_text("".join(page), encoding="utf-8")


if __name__ == "__main__":
    main()
