import io
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mcsim
from mcsim.report import Math, plots, table
from tests.conftest import ROOT

RNG = np.random.default_rng(0)
DIMENSIONS = "n", "estimator", "parameter", "replication"
SPREADS = np.array([30, 1, 0.1])[:, None, None, None]
DRAWS = xr.Dataset(
    {
        "estimate": (DIMENSIONS, SPREADS * RNG.normal(size=(3, 2, 2, 200))),
        "std_error": 1.0,
        "truth": 0.0,
    },
    {"n": [10, 100, 1000], "estimator": ["mean", "$x$"], "parameter": ["beta[0]", "beta[1]"]},
)
WORDING = {
    "rename": {"beta": Math(r"\beta"), "n": Math("N"), "rmse": Math(r"$\sqrt{|e|^2}$ in %")},
    "caption": Math(r"Bias of $\hat\beta$ & more"),
    "label": "tab:bias",
    "notes": "Costs $5.",
}


def test_only_what_is_passed_as_mathematics_is_set_as_such():
    made = table(DRAWS, ["bias", "rmse"], columns=["n"], **WORDING)
    latex = made.to_latex()
    for expected in (r"${\beta}_{1}$", "$N$ = 100", r"\$x\$", r"Costs \$5.", "{Bias}", "mean &"):
        assert expected in latex
    assert r"\caption{Bias of $\hat\beta$ \& more}\label{tab:bias}" in latex
    assert r"$\sqrt{\vert e\vert ^2}$ in %" in made.to_markdown()
    assert "β[1]" in made.to_text() and "N=100 bias" in made.to_csv()
    assert "Bias of β̂ &amp; more" in made.to_html() and ">Estimator<" in made.to_html()


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdflatex and poppler are not installed")
@pytest.mark.processes
def test_decimal_points_are_in_line_in_the_compiled_table(tmp_path):
    made = table(DRAWS, "rmse", **WORDING)
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "it.tex").write_text(preamble + made.to_latex() + r"\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "it.tex"], cwd=tmp_path, check=True)
    boxes = subprocess.check_output(["pdftotext", "-bbox", tmp_path / "it.pdf", "-"], text=True)
    numbers = re.findall(r'xMin="([\d.]+)".*>(\d+)\.(\d+)<', boxes)
    points = [float(left) + 4.61 * len(whole) for left, whole, _ in numbers]  # a digit's width
    assert (
        len(points) == 12 and len({len(each[2]) for each in numbers}) > 1 and np.ptp(points) < 0.1
    )


@given(st.integers(50, 150))
def test_text_fits_its_width_with_every_entry_and_the_points_in_line(width):
    made = WIDE.to_text(width)
    assert max(map(len, made.splitlines())) <= width
    assert all(entry.text in made for row in WIDE.entries for entry in row)
    rows = [line for line in made.split("\n\n")[0].splitlines() if "beta[" in line]
    assert len(rows) == 6 and len({line.index(".") for line in rows}) == 1


WIDE = table(DRAWS, ["bias", "rmse", "sd", "coverage"], columns=["estimator"])


def test_a_table_prints_on_a_console_that_is_not_utf_8(monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    print(table(DRAWS, "bias", **WORDING | {"rename": {"mean": "†"}}), flush=True)
    assert rb"\u2020" in console.buffer.getvalue()


def test_digits_and_the_labels_of_one_dimension():
    made = table(DRAWS, digits={"coverage": 1}, rename={"n": {10: "small"}, "mean": "Mean"})
    assert made.rows[0] == ("small", "Mean", "beta[0]")
    assert all(re.fullmatch(r"\d\.\d", row[2].shown) for row in made.entries)
    assert {len(e.shown.split(".")[1]) for e in table(DRAWS, digits=4).entries[0]} == {4}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: table(DRAWS, rename={"rsme": "x"}), "Did you mean rmse"),
        (lambda: table(DRAWS, label="a}b"), "label must be"),
        (lambda: table(DRAWS, digits=-1), "from 0 to 15"),
        (lambda: table(DRAWS, rename={"bias": "x", "rmse": "x"}), "the same name"),
        (lambda: Math(r"a $\beta"), "without its partner"),
        (lambda: Math("\beta"), "raw string"),
    ],
)
def test_wrong_wording_is_explained(make, message):
    with pytest.raises(mcsim.SettingError, match=message):
        make()


def test_a_study_without_a_truth_gets_its_centre_and_spread_or_its_quantiles():
    draws = DRAWS.drop_vars("std_error").assign(truth=np.nan)
    assert table(draws).columns == [("mean",), ("sd",), ("median",), ("iqr",)]
    with_quantiles = table(mcsim.summarize(draws, quantiles=[0.05]))
    assert with_quantiles.columns[2:] == [("quantile", "probability=0.05")]


def test_panels_share_their_axis_and_a_figure_shows_itself():
    figure = plots.measure(DRAWS, "rmse")
    assert len({panel.get_ylim() for panel in figure.axes}) == 1 < len(figure.axes)
    assert len({panel.get_ylim() for panel in plots.measure(DRAWS, share_axis=False).axes}) == 2
    assert len({panel.get_xlim() for panel in plots.density(DRAWS).axes}) == 2
    assert figure._repr_png_().startswith(b"\x89PNG")


def worst(estimate, truth):
    return np.quantile(np.abs(estimate - truth), 0.9)


def test_further_measures_come_from_yaml_and_from_the_report(mine, command, tmp_path, monkeypatch):
    summary = "{level:[0.9,0.95],quantiles:[0.1],size_adjusted_at:{mu:0},measures:{worst:%s}}"
    function = f"{__name__}.worst"
    wording = "table={rename:{mu:{math:m}},label:key,measures:[worst,coverage,size_adjusted_power]}"
    code, out, err = mine("sweep={mu:[0,1]}", f"summary={summary % function}", wording, "out=run")
    assert code == 0 and "worst" in out and "level=0.9" in out, err
    stored = xr.load_dataset(tmp_path / "run" / "summary.nc")
    assert stored["size_adjusted_power"].sel(mu=1).min() > 0.9

    flags = ["--own-measure", f"again={function}", "--quantiles", "0.2,0.8", "--level", "0.8"]
    assert command("report", "run", *flags, "--tidy", "summary", "-o", "long.csv")[0] == 0
    long = pd.read_csv(tmp_path / "long.csv").set_index("measure")
    assert long.loc["again", "value"].tolist() == long.loc["worst", "value"].tolist()
    assert set(long.loc["quantile", "probability"]) == {0.2, 0.8}

    monkeypatch.delattr(function)  # reading a folder runs none of the code that it names
    latex = command("report", "run", "--format", "latex", "--math", r"worst=\omega", "--digits", 2)[
        1
    ]
    assert all(
        each in latex for each in (r"\label{key}", "$m$", r"$\omega$", "Size-adjusted power")
    )
    assert "{key}" in command("report", "run", "--format", "latex", "--measures", "bias")[1]
    assert "Size-adjusted power" in command("report", "run", "--format", "html")[1]


def test_a_reproduction_opens_and_ends_with_its_verdict_and_fits_the_terminal(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    folder = ROOT / "results/reproductions/bgps/table2"
    within = pd.read_csv(folder / "comparison.csv")["within_tolerance"].sum()
    verdict = f"144 published numbers, {within} are within tolerance"
    lines = command("report", folder)[1].splitlines()
    assert verdict in lines[0] and verdict in " ".join(lines[-12:]) and max(map(len, lines)) <= 80
    page = command("report", folder, "--format", "html", "--select", "parameter=alpha_1")[1]
    assert page.index(verdict) < page.index("Published against reproduced") < page.index("<table")
    latex = command("report", folder, "--format", "latex", "--math", r"alpha_0=\alpha_0")[1]
    assert verdict in latex and "Paper" in latex and r"$\alpha_0$" in latex


JOURNAL = {"panels": "n", "columns": "parameter", "mcse": "beneath", "percent": True}


def test_panels_percentages_and_errors_beneath():
    plain = table(DRAWS, "coverage", columns="parameter")
    made = table(DRAWS, "coverage", **JOURNAL)
    for row, scaled in zip(plain.entries, made.entries, strict=True):
        assert [(100 * x.value, 100 * x.mcse) for x in row] == [(x.value, x.mcse) for x in scaled]
    lines = made.to_text().splitlines()
    first = lines.index("Panel B: n=100")
    assert lines[first + 1].split() == ["mean", *(x.shown for x in made.entries[2])]
    assert lines[first + 2].split() == [f"({x.shown_mcse})" for x in made.entries[2]]
    assert r"\multicolumn{2}{c}{Coverage (\%)} \\ \cmidrule(lr){2-3}" in made.to_latex()
    assert "*Panel C: n = 1000*" in made.to_markdown() and "Panel A: n = 10<" in made.to_html()
    assert pd.read_csv(io.StringIO(made.to_csv()))["n"].tolist() == [10, 10, 100, 100, 1000, 1000]


def test_a_constant_goes_into_the_caption_unless_it_is_placed():
    options = {"select": {"n": 10, "parameter": "beta[0]"}, "caption": "Bias"}
    made = table(DRAWS, "bias", **options)
    assert r"\caption{Bias. n = 10; Parameter: beta[0]}" in made.to_latex().replace(
        "{[}", "["
    ).replace("{]}", "]")
    assert "{lr}" in made.to_latex() and made.to_csv().startswith("n,estimator,parameter")
    assert "{llr}" in table(DRAWS, "bias", rows="n", **options).to_latex()


def test_a_measure_has_one_number_of_digits_in_a_row():
    made = table(DRAWS, "bias", columns="n")
    for row in made.entries:
        assert len({len(entry.shown.partition(".")[2]) for entry in row}) == 1
        assert all(float(entry.shown_mcse) > 0 for entry in row)


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdflatex and poppler are not installed")
@pytest.mark.processes
def test_a_journal_table_compiles_whole_and_bare(tmp_path):
    made = table(
        DRAWS, ["relative_rmse", "coverage"], **JOURNAL, caption="a\n\\stop", notes="b\n\\stop"
    )
    bare = made.to_latex(bare=True)
    assert next(line for line in bare.splitlines() if line[0] != "%").startswith(r"\begin{tabular}")
    (tmp_path / "t.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
        + f"\n{made.to_latex()}\n{bare}\n"
        + r"\end{document}"
    )
    for command in (["pdflatex", "-halt-on-error", "t.tex"], ["pdftotext", "t.pdf"]):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=120)
    text = (tmp_path / "t.txt").read_text()
    assert text.count("Panel C") == 2 and text.count("The reference is mean") == 1


def test_plots_take_new_names():
    names = {"n": "Size", "mean": "Average", "beta": Math(r"\beta"), "bias": "Error"}
    panel = plots.measure(DRAWS, rename=names).axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel(), panel.get_title()) == ("Size", "Error", "β[0]")
    assert panel.lines[0].get_label() == "Average"
    for plot in (plots.density, plots.zipper, plots.heatmap, plots.nested_loop):
        assert "β[0]" in plot(DRAWS, rename=names).axes[0].get_title()
    with pytest.raises(mcsim.SettingError, match="rename"):
        plots.measure(DRAWS, rename={"maen": "Average"})
