import json
import os
import re

import pandas as pd
import pytest
import xarray as xr

import mcsim
from mcsim import catalog
from mcsim.cli.config.building import cells_of
from mcsim.cli.config.composition import DEFAULTS, compose
from mcsim.cli.config.experiments import find_experiments
from tests.conftest import ROOT
from tests.toys import Mean, Normal, assert_same_draws, run


@pytest.mark.processes
def test_list_names_everything_without_loading_jax(python):
    output = python(
        "import sys\nfrom mcsim.cli import main\nmain(['list'])\nassert 'jax' not in sys.modules"
    )
    for name in ("latent_inputs", "lp", "accuracy", "bgps/table2", "tournament"):
        assert re.search(rf"^  {name}  +\w", output, re.MULTILINE)


def test_list_shows_the_settings_of_one_estimator(command):
    page = command("list", "acf")[1]
    assert "starts = 6\n      Searches start" in page and "clustered by firm" in page
    assert page.startswith("acf: ") and page.count("Settings:") == 1 and "Attributes" not in page


@pytest.mark.parametrize("name", find_experiments())
def test_every_experiment_builds(name):
    (point,) = compose([f"experiment={name}"], [], multirun=False).points
    assert cells_of(point) and point.config["description"]


def test_each_published_row_belongs_to_an_experiment():
    files = catalog.experiments_folder().glob("*/published.csv")
    published = pd.concat(map(pd.read_csv, files))
    assert len(published) == published["id"].nunique() == 1875
    assert set(published["table"]) <= set(find_experiments())


def test_a_multirun_ends_as_one_cube_that_equals_the_python_sweep(mine, tmp_path):
    code, out, err = mine(
        "-m", "design.n=1e1,20", "out=my run (é)", "estimators.mean.shrink=1,0.5", "seed=4"
    )
    assert code == 0 and "coverage" in out and "200/200 fits" in err and "fits" not in out
    expected = run(sweep={"n": [10, 20], "shrink": [1, 0.5]}, seed=4)
    assert_same_draws(mcsim.load(tmp_path / "my run (é)"), expected)


def test_a_multirun_sweeps_seeds_ranges_and_interpolations(mine, tmp_path):
    assert (
        mine(
            "-m", "seed=0,1", "design.mu=range(0.1,0.35,0.1)", "design.sd=${design.mu}", "out=run"
        )[0]
        == 0
    )
    draws = mcsim.load(tmp_path / "run")
    assert draws["mu"].values.tolist() == [0.1, 0.2, 0.3]
    assert_same_draws(draws.sel(seed=1, mu=0.3), run(Normal(0.3, 0.3), seed=1))


def test_an_override_wins_over_the_experiments_own_sweep():
    (point,) = compose(
        ["experiment=bgps/table2", "spec=2", "design.markets=7", "firms=3"], [], False
    ).points
    assert {(c.design.markets, c.design.firms, c.design.sigma_u) for c in cells_of(point)} == {
        (7, 3, 0.8)
    }


@pytest.mark.parametrize("key", sorted(DEFAULTS))
def test_a_deleted_key_has_its_default(key):
    (point,) = compose(["experiment=bgps/table2", f"~{key}"], [], False).points
    assert point.config[key] == DEFAULTS[key]


def test_without_out_another_study_is_a_revision_of_the_same_folder(mine, tmp_path):
    assert [mine(f"seed={seed}")[0] for seed in (0, 1, 0)] == [0, 0, 0]
    (folder,) = (tmp_path / "results" / "runs").iterdir()
    seeds = [mcsim.load(folder, revision=each).attrs["seed"] for each in (1, 2, None)]
    assert seeds == [0, 1, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("reproduce bgps/tabel2", "Did you mean bgps/table2"),
        ("run experiment=hhs/basline", "Did you mean hhs/baseline"),
        ("run seed=1", "Name an experiment"),
        ("run experiment=hhs/baseline replicatons=5", "Did you mean replications"),
        ("run experiment=hhs/baseline +replicatons=5", "Did you mean replications"),
        ("run experiment=hhs/baseline design.rho1=1", "Did you mean rho_1"),
        (
            "run experiment=hhs/baseline estimators.hss.degree=1",
            "Did you mean estimators.hhs.degree",
        ),
        ("run experiment=hhs/baseline design.n=10,20", "mcsim run -m"),
        ("run experiment=hhs/baseline design._target_=nowhere.Mine", "Cannot import nowhere.Mine"),
        ("run experiment=hhs/baseline design._target_=os.system", "not a mcsim Design"),
        ("run experiment=hhs/baseline hydra/launcher=slurn", "hydra/launcher/slurn"),
        ("run experiment=hhs/baseline table.measures=[bais]", "Did you mean bias"),
        ("run experiment=hhs/baseline summary.level=95", "level must be"),
        ("run experiment=hhs/baseline design.n=[", "Cannot read the override"),
        ("run experiment=hhs/baseline ~estimators.médiane", "only ASCII in the key"),
        ("run -m experiment=hhs/baseline replications=1,2", "cannot be swept"),
        ("reproduce bgps/table2 replications=0", "replications must be at least 1"),
        ("reproduce bgps/table2 design.sigma_e=-1", "sigma_e must be at least 0"),
        ("reproduce bgps/table2 design.alpha_1=0.75", "alpha_1 + alpha_2 must be below 1"),
        ("reproduce bgps/table2 design.markets=1e11", "markets=100000000000"),
        ("reproduce bgps/table2 spec=5", "Valid: 1, 2, 3, 4"),
        ("run experiment=hhs/baseline variant=as_stated", "Give design.variant=VALUE"),
        ("run experiment=hhs/baseline sweep=5", "sweep must map"),
        ("run experiment=hhs/baseline table.select.estimator=zz", "Unknown estimator 'zz'"),
        ("run -m experiment=hhs/baseline,ahp/table3", "differ in replications"),
        ("report nowhere", "not a run folder"),
        ("replay nowhere --replication 0", "not a run folder"),
    ],
)
def test_a_mistake_gives_one_message_and_writes_nothing(command, tmp_path, arguments, message):
    code, out, err = command(*arguments.split())
    assert (code, out) == (1, "")
    assert message in err and err.count("mcsim: error") == 1 and "Traceback" not in err
    assert not list(tmp_path.iterdir())


@pytest.mark.monte_carlo
def test_table_2_reproduces(command, tmp_path):
    code, out, _ = command("reproduce", "bgps/table2", "out=run")
    comparison = pd.read_csv(tmp_path / "run" / "comparison.csv")
    published = pd.read_csv(catalog.experiments_folder() / "bgps" / "published.csv").query(
        "table == 'bgps/table2'"
    )
    assert code == 0 and comparison["id"].tolist() == published["id"].tolist()
    slopes = comparison[comparison["parameter"] != "alpha_0"]
    assert ((slopes["reproduced"] - slopes["published"]).abs() <= slopes["tolerance"]).mean() >= 0.9
    assert comparison.query("verdict == 'differs'")["note"].notna().all()
    assert "paper" in out and "ours" in out and "median_absolute_error" in out
    summary = xr.load_dataset(tmp_path / "run" / "summary.nc")
    assert (summary["n_run"] == 1000).sum() == 24
    assert json.loads(summary.attrs["config"])["experiment"] == "bgps/table2"


@pytest.mark.built_in
def test_a_paper_gets_one_comparison_that_says_what_was_changed(command, tmp_path):
    assert (
        command("reproduce", "bgps", "out=run", "markets=500", "firms=1", "replications=20")[0] == 0
    )
    comparison = pd.read_csv(tmp_path / "run" / "comparison.csv")
    assert len(comparison) == 192 and comparison["note"].str.contains("Run with markets=500").all()
    assert comparison["reproduced"].notna().sum() == 96
    assert command("report", "run", "--format", "markdown")[1].count("**bgps/table") == 2


@pytest.mark.built_in
def test_a_diagnosis_is_run_on_request_and_never_counts_as_a_reproduction(command, tmp_path):
    words = "reproduce", "bgps/table9", "out=run", "replications=30", "spec=1"
    assert "Add --diagnose" in command(*words)[1]
    plain = pd.read_csv(tmp_path / "run" / "comparison.csv")
    assert "shown by an" in command(*words, "--diagnose")[1]
    diagnosed = pd.read_csv(tmp_path / "run" / "comparison.csv")
    pd.testing.assert_frame_equal(diagnosed.drop(columns="shown_by"), plain)
    assert set(diagnosed.dropna(subset="shown_by")["parameter"]) == {"alpha_0"}
    assert set(plain["design"]) == {"changed"}


def test_replay_prints_the_fit_and_exports_the_sample(mine, command, tmp_path):
    mine("-m", "design.n=10,20", "estimators.fragile=tests.toys.Fragile", "out=run")
    code, out, _ = command(
        "replay", "run", "n=10", "--replication", "17", "--no-jit", "--export", "sample.csv"
    )
    stored = (
        mcsim.load(tmp_path / "run")["estimate"].sel(n=10, estimator="mean", replication=17).item()
    )
    assert code == 0 and f"{stored:.10g}" in out
    assert pd.read_csv(tmp_path / "sample.csv")["x"].mean() == pytest.approx(stored)
    assert "not converged" in command("replay", "run", "--failed")[1]
    assert "replications 0 to 49" in command("replay", "run", "n=10", "--replication", "50")[2]


@pytest.mark.processes
def test_joblib_names_a_failed_task_and_the_rerun_does_only_that(mine, tmp_path, monkeypatch):
    marker = tmp_path / "sabotage"
    marker.write_text(str(os.getpid()))
    monkeypatch.setenv("SABOTAGE", str(marker))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    arguments = (
        "-m design._target_=tests.toys.Sabotaged design.n=20,30 replications_per_task=30 out=run"
    )
    arguments = [*arguments.split(), "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    code, _, err = mine(*arguments)
    assert code == 1 and "2 of 4 task(s) did not finish" in err and "The others are kept" in err
    assert "task 3 (n=30, replications 30-49): Sabotaged: sabotaged" in err
    marker.unlink()
    code, _, err = mine(*arguments)
    assert code == 0 and "Launching 2 task(s)" in err
    assert_same_draws(
        mcsim.load(tmp_path / "run"), run(None, {"mean": Mean()}, sweep={"n": [20, 30]})
    )


@pytest.mark.processes
def test_submitit_runs_the_same_study(mine, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    assert mine("hydra/launcher=submitit_local", "out=run")[0] == 0
    assert_same_draws(mcsim.load(tmp_path / "run"), run())
