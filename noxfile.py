"""`nox` runs the checks of CI. `nox -l` lists the longer sessions."""

import shutil

import nox

nox.options.sessions = ["lint", "types", "site", "tests", "processes", "built_in", "monte_carlo"]


@nox.session(python=["3.11", "3.12", "3.13", "3.14"])
def tests(session):
    """The default tests."""
    session.install("-e", ".[test]")
    session.run("pytest", *session.posargs)


@nox.session(python="3.11")
def oldest(session):
    """The default tests, with the lowest version that pyproject.toml allows of each dependency."""
    session.install("uv")  # pip cannot resolve to the lowest versions
    session.run_install("uv", "pip", "install", "--resolution", "lowest-direct", "-e", ".[test]")
    session.run("pytest", *session.posargs)


@nox.session
def lint(session):
    """Ruff on all code, and the import rules."""
    session.install("-e", ".", "ruff", "import-linter")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports")


@nox.session
def types(session):
    """Mypy on the package."""
    session.install("-e", ".[dev]")
    session.run("mypy")


@nox.session
def site(session):
    """Build the manual into site/. A broken link or anchor is an error."""
    session.install("-e", ".[docs]")
    session.run("mkdocs", "build")


@nox.session
def benchmarks(session):
    """All timings, or the modules of benchmarks/ that are named after --."""
    session.install("-e", ".[test]", "numba")
    for name in session.posargs or [
        "whole_wait",
        "back_ends",
        "side_by_side",
        "toolkit",
        "dips",
        "points",
        "checksums",
        "rules",
        "samplers",
        "cores",
        "limits",
        "solver",
    ]:
        session.run("python", "-m", f"benchmarks.{name}")


@nox.session
def results(session):
    """Run every experiment, example and snippet, and rewrite what they show. It needs R."""
    session.install("--no-compile", "-e", ".[test,r]")  # most of the modules are never imported
    session.env["PYTHONDONTWRITEBYTECODE"] = ""  # or each process would compile the others again
    session.run("python", "scripts/publish_results.py", *session.posargs)
    session.run("python", "scripts/worst_cases.py")
    session.run("python", "scripts/gallery.py")
    session.run("python", "scripts/snippets.py")
    session.run("pytest", "tests/test_results.py")


@nox.session
def slow(session):
    """Installs from a wheel and a git URL, the coverage of solve, and a sweep on any SLURM."""
    session.install("-e", ".[test]")
    session.run("pytest", "-m", "slow", "-n", "0", *session.posargs)


@nox.session
def monte_carlo(session):
    """The bias, size and coverage of the built-in estimators, by simulation."""
    session.install("-e", ".[test]")
    session.run("pytest", "-m", "monte_carlo", *session.posargs)


@nox.session
def processes(session):
    """The tests that start processes, send signals, compile LaTeX, open a browser or run R."""
    session.install("-e", ".[test,r]" if shutil.which("Rscript") else ".[test]")
    session.run("pytest", "-m", "processes and not slow", *session.posargs)


@nox.session
def built_in(session):
    """The built-in estimators against outside values, their invariances, and real panels."""
    session.install("-e", ".[test]")
    session.run("pytest", "-m", "built_in and not monte_carlo and not slow", *session.posargs)


@nox.session(python="3.13")
def gpu_compile(session):
    """Compile every built-in design and estimator for an H100. It needs 3 GB of wheels, no GPU."""
    session.install("-e", ".[test,cuda13]")
    session.env["JAX_PLATFORMS"] = "cpu"  # or the plugin looks for a driver, and gives up
    session.run("pytest", "-m", "gpu_compile", "-n", "0", "-s", "-q", *session.posargs)
