import math
import re
import runpy

import pytest

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", ROOT / "results" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_code_of(page, python, then):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )
    program = "\n".join([*blocks, f"print(float({then}))"])
    return python(program, PYTHONWARNINGS="error::UserWarning").splitlines()[-1]


@pytest.mark.processes
def test_the_readmes_study_runs(python):
    coverage = run_code_of("README.md", python, "cube['coverage'].sel(n=100, mu=1.0).item()")
    assert float(coverage) == pytest.approx(0.947, abs=0.008)


@pytest.mark.built_in
def test_the_tutorial_runs_and_its_conclusion_holds(python, tmp_path):
    bias = "cube['bias'].sel(rho=0.7, parameter='beta_l', estimator='{}')".format
    assert (
        0.5
        < float(
            run_code_of("docs/tutorial.md", python, f"{bias('first differences')} / {bias('OLS')}")
        )
        < 1
    )
    assert r"\toprule" in (tmp_path / "differences.tex").read_text()
    assert (tmp_path / "differences.pdf").stat().st_size > 1000


@pytest.mark.processes
def test_the_example_of_a_set_and_a_score_runs(python):
    coverage = run_code_of(
        "docs/studies.md", python, "cube['coverage'].sel(parameter='set').item()"
    )
    assert float(coverage) == pytest.approx(0.95, abs=0.024)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_ci_runs_the_readmes_test_command():
    (line,) = (
        line for line in (ROOT / "README.md").read_text().splitlines() if line.endswith("pytest")
    )
    assert line in (ROOT / ".ci" / "run").read_text()


@pytest.mark.processes
def test_the_python_example_runs_as_a_script_without_a_main_guard(python):
    bias = run_code_of("docs/python.md", python, "cube['bias'].sel(parameter='x').item()")
    # Truncation leaves the share k of var(y), so the slope is k / ((1 + k) / 2).
    kept = 1 - 2 / math.pi
    assert 1 + float(bias) == pytest.approx(2 * kept / (1 + kept), abs=0.035)


def test_the_api_reference_is_that_of_the_docstrings():
    script = runpy.run_path(str(ROOT / "scripts" / "api_reference.py"))
    written = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert written == script["text"](), "Run python scripts/api_reference.py"


@pytest.mark.processes
def test_the_toolkits_example_runs(python):
    coverage = run_code_of(
        "docs/toolkit.md", python, "cube['coverage'].sel(parameter='beta[0]').item()"
    )
    assert float(coverage) == pytest.approx(0.95, abs=0.017)
