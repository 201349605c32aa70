import csv
import html.parser
import io
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mcsim
from mcsim.report import escaping, plots, table
from tests.toys import Fragile, Mean, run

HOSTILE = [
    "=cmd|' /C calc'!A0",
    r"\input{x} 50% & $a_b^c$ #~",
    "<script>alert(1)</script>",
    "[x]*\nβ é 日本 --",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run with failures, a hole in its grid and hostile names."""
    path = tmp_path_factory.mktemp("run")
    sweep = [{"mu": [0.0, 1.0, 2.0], "n": [20]}, {"mu": [0.0, 2.0], "n": [10]}]
    run(None, {"fragile": Fragile()} | dict.fromkeys(HOSTILE, Mean()), 400, sweep=sweep, out=path)
    return path


@pytest.fixture(scope="module")
def draws(folder):
    return mcsim.load(folder)


def test_a_table_has_the_chosen_layout_and_the_summarys_numbers(draws):
    made = table(
        draws, ["bias", "coverage"], rows="mu", columns=["n"], select={"estimator": HOSTILE[0]}
    )
    assert made.columns == [
        ("n=20", "bias"),
        ("n=20", "coverage"),
        ("n=10", "bias"),
        ("n=10", "coverage"),
    ]
    cell = mcsim.summarize(draws).sel(mu=2.0, n=10, estimator=HOSTILE[0]).squeeze()
    assert made.entries[2][2].text == f"{cell['bias']:.3f} ({cell['bias_mcse']:.3f})"
    assert made.entries[1][2].text == ""


def test_monte_carlo_errors_set_the_digits():
    def shown(spread):
        estimate = 1.23456789 + spread * np.array([-1, 1])
        return (
            table(xr.Dataset({"estimate": ("replication", estimate), "truth": 0.0}), "bias")
            .entries[0][0]
            .text
        )

    assert [shown(spread) for spread in (0.25, 0.00031, 40)] == [
        "1.23 (0.25)",
        "1.23457 (0.00031)",
        "1 (40)",
    ]


def test_failures_are_shown_only_where_there_are_any(draws):
    failed = int(mcsim.summarize(draws)["n_failed"].sel(mu=0.0, n=20, estimator="fragile"))
    made = table(draws, "bias", select={"mu": 0, "n": "20"})
    assert made.columns == [("bias",), ("failed",)] and [row[1].text for row in made.entries] == [
        str(failed),
        "",
        "",
        "",
        "",
    ]
    assert table(draws, "bias", select={"estimator": HOSTILE}).columns == [("bias",)]


def test_csv_keeps_every_digit_and_runs_no_formula(draws):
    rows = list(
        csv.DictReader(io.StringIO(table(draws, "bias", select={"mu": 0, "n": 20}).to_csv()))
    )
    assert [row["estimator"] for row in rows[1:]] == [f"'{HOSTILE[0]}", *HOSTILE[1:]]
    assert float(rows[1]["bias_mcse"]) == mcsim.summarize(draws)["bias_mcse"].sel(
        mu=0, n=20, estimator=HOSTILE[0]
    )


@given(st.text())
def test_escaped_text_has_no_active_characters(text):
    assert escaping.latex(text).isascii()
    assert not re.search(r"[&%#_^~\n]", re.sub(r"\\.", "", escaping.latex(text)))
    assert not re.search(r"[|<`*\[\n]", re.sub(r"\\.", "", escaping.markdown(text)))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.processes
def test_latex_compiles_as_a_short_and_as_a_long_table(draws, tmp_path):
    short = table(draws, columns=["estimator"], rows=["measure"], caption=HOSTILE[1]).to_latex()
    long = table(draws, rows=["measure"], caption=HOSTILE[3]).to_latex()
    assert r"\toprule" in short and "longtable" in long
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    document = preamble + short + long + r"\end{document}"
    (tmp_path / "tables.tex").write_text(document)
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "tables.tex"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-2000:]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": "rsme"}, "Did you mean rmse"),
        ({"rows": "nu"}, "Unknown dimension"),
        ({"select": {"n": 7}}, "Valid: 20, 10"),
    ],
)
def test_a_wrong_layout_is_explained(draws, options, message):
    with pytest.raises(mcsim.SettingError, match=message):
        table(draws, **options)


def test_a_measure_plot_draws_the_summary_and_skips_holes(draws):
    figure = plots.measure(draws, "coverage", "mu", select={"estimator": HOSTILE[:2]})
    x, y = figure.axes[1].lines[0].get_data()
    expected = mcsim.summarize(draws)["coverage"].sel(n=10, estimator=HOSTILE[0], mu=[0, 2])
    assert x.tolist() == [0, 2] and y.tolist() == expected.values.ravel().tolist()
    assert len({(line.get_color(), line.get_marker()) for line in figure.axes[1].lines[:2]}) == 2


def test_a_zipper_marks_as_many_misses_as_coverage_counts(draws):
    select = {"mu": 0.0, "n": 10, "estimator": HOSTILE[0]}
    covering, missing = (
        len(each.get_segments()) for each in plots.zipper(draws, select=select).axes[0].collections
    )
    assert covering / (covering + missing) == mcsim.summarize(draws)["coverage"].sel(select)


@pytest.mark.parametrize("kind", ["measure", "density", "zipper", "nested_loop", "heatmap"])
def test_each_plot_is_written_from_the_command_line(command, folder, tmp_path, kind):
    assert (
        command("report", folder, "--plot", kind, "--select", "n=10", "--output", "plot.pdf")[0]
        == 0
    )
    assert (tmp_path / "plot.pdf").read_bytes().startswith(b"%PDF")


def test_surfaces_are_drawn_the_right_way_round():
    rejected = np.zeros((3, 2, 4))
    rejected[2] = 1
    grids = {"grid_a": [0.0, 0.5, 1.0], "grid_b": [0.0, 1.0]}
    draws = xr.Dataset(
        {
            "rejected": ((*grids, "replication"), rejected),
            "estimate": ("replication", np.zeros(4)),
            "truth": 0.0,
        },
        grids,
    )
    panel = plots.confidence_set(draws).axes[0]
    assert panel.get_xlabel() == "a" and panel.collections[0].get_array().tolist() == [
        [1, 1, 0],
        [1, 1, 0],
    ]
    assert plots.power(draws, select={"grid_b": 0}).axes[0].lines[0].get_ydata().tolist() == [
        0,
        0,
        1,
    ]


@pytest.mark.built_in
def test_fitted_functions_are_drawn_against_the_truth(tmp_path):
    run(mcsim.designs.TwoProxies(n=50), {"ols": mcsim.estimators.Ols()}, 2, out=tmp_path)
    replay = mcsim.replay(tmp_path, 1)
    true = plots.fitted(replay).axes[0].collections[0].get_offsets()[:, 0]
    np.testing.assert_array_equal(true, replay.sample_frame()["latent_productivity"])


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.processes
def test_the_html_report_is_self_contained_and_keeps_labels_as_text(command, folder, tmp_path):
    code, source, _ = command("report", folder, "--format", "html")
    if browser := shutil.which("chromium"):
        (tmp_path / "report.html").write_text(source, encoding="utf-8")
        flags = [
            "--headless",
            "--disable-gpu",
            "--disable-background-networking",
            f"--user-data-dir={tmp_path}/profile",
        ]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")
        source = subprocess.check_output(
            [browser, *flags, "--dump-dom", (tmp_path / "report.html").as_uri()],
            text=True,
            timeout=120,
        )
    page = Page(source)
    assert code == 0 and "script" not in page.tags
    assert len(page.links) >= 4 and all(link.startswith("data:image/png") for link in page.links)
    for expected in (*HOSTILE[:3], "not converged", "jax_version", "tests.toys.Normal"):
        assert expected in page.text
