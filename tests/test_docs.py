import math
import re

import pytest

from scripts import snippets
from tests.conftest import ROOT, needs_r

NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d+)?)")
PAGES = [*snippets.PAGES, ROOT / "CHANGELOG.md", *sorted((ROOT / "results").glob("*.md"))]
WITH_SNIPPETS = [
    pytest.param(page, id=page.stem, marks=[needs_r] if page.stem == "python" else [])
    for page in snippets.PAGES
    if any(kind != "text" for kind, *_ in snippets.BLOCK.findall(page.read_text(encoding="utf-8")))
]


def assert_reads_the_same(printed, shown):
    """Another processor or version of JAX may move a last digit."""
    ours, theirs = (
        NUMBER.split(" ".join(re.sub("-{3,}", "", x).split())) for x in (printed, shown)
    )
    assert ours[::2] == theirs[::2], printed
    for number, expected in zip(ours[1::2], theirs[1::2], strict=True):
        decimals = len(expected.partition(".")[2])
        gap = float(number.replace(",", "")) - float(expected.replace(",", ""))
        assert abs(gap) <= (2.5 * 10**-decimals if decimals else 0), printed


def test_an_output_that_is_out_of_date_is_noticed():
    assert_reads_the_same("bias  0.0121 in 1,000", "bias 0.0122 in 1,000")
    for printed in ("bias 0.0131 in 1,000", "rmse 0.0122 in 1,000", "bias 0.0122 in 1,001"):
        with pytest.raises(AssertionError):
            assert_reads_the_same(printed, "bias 0.0122 in 1,000")


@pytest.mark.processes
@pytest.mark.parametrize("page", WITH_SNIPPETS)
def test_the_snippets_run_and_give_what_the_page_shows(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    shown = [code for _, title, code in snippets.BLOCK.findall(text) if title == "Output"]
    for printed, expected in zip(snippets.run(page, tmp_path), shown, strict=True):
        assert_reads_the_same(printed, expected)
    assert [name for name in snippets.PICTURE.findall(text) if not (tmp_path / name).exists()] == []


@pytest.mark.parametrize("page", snippets.PAGES, ids=lambda page: page.stem)
def test_no_block_escapes_that_test(page):
    text = page.read_text(encoding="utf-8")
    assert text.count("```") == 2 * len(snippets.BLOCK.findall(text))


def test_the_truncation_that_the_manual_shows_has_the_bias_of_theory():
    text = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    bias = float(re.search(r"^ols +(-[\d.]+)", text, re.MULTILINE)[1])
    # Truncation leaves the share k of var(y), so the slope is k / ((1 + k) / 2).
    kept = 1 - 2 / math.pi
    assert 1 + bias == pytest.approx(2 * kept / (1 + kept), abs=0.035)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    prose = snippets.BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_gallery_has_every_example_as_it_stands():
    gallery = (ROOT / "results" / "gallery.md").read_text(encoding="utf-8")
    shown = {name: code for kind, name, code in snippets.BLOCK.findall(gallery) if kind == "python"}
    for script in (ROOT / "examples").glob("*.py"):
        assert script.read_text(encoding="utf-8").endswith(shown[script.name])


def test_ci_runs_the_readmes_test_command():
    (line,) = (
        line for line in (ROOT / "README.md").read_text().splitlines() if line.endswith("pytest")
    )
    assert line in (ROOT / ".ci" / "run").read_text()
