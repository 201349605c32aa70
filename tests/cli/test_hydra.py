"""Each form that Hydra documents is followed or refused."""

import datetime
import itertools
from pathlib import Path

import hydra.core.utils
import pytest

import mcsim
from mcsim.cli.config import job_configs
from mcsim.cli.config.composition import compose
from mcsim.cli.config.overrides import parse, single_values, values_of
from tests.conftest import MINE, ROOT
from tests.toys import assert_same_draws, run

PARAMS = "hydra: {sweeper: {params: {design.n: '30,40', seed: range(2)}}}"
FOLDERS = "hydra: {run: {dir: 'one/${design.n}'}, sweep: {dir: 'many/${hydra:job.name}'}}"
GROUPED = "defaults: [{design: '???'}, _self_]\nestimators: {mean: tests.toys.Mean}\n"


def write(name, text):
    path = Path("conf", f"{name}.yaml")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


@pytest.fixture
def jobs(mine):
    """The configs of a command line, with `extra` added to the user's experiment."""
    for name, n in {"small": 5, "medium": 20, "large": 80}.items():
        write(f"design/{name}", f"{{_target_: tests.toys.Normal, n: {n}}}")
    write("grouped", GROUPED)

    def composed(line, extra=""):
        write("mine", MINE + extra)
        words = [word for word in line.split() if word != "-m"]
        points = compose(["experiment=mine", *words], ["conf"], line.startswith("-m")).points
        return [point.config for point in points]

    return composed


def sizes(configs):
    return [config["design"].get("n") for config in configs]


@pytest.mark.parametrize(
    ("sweep", "expected"),
    [
        ("choice(3,'a b')", [3, "a b"]),
        ("range(3)", [0, 1, 2]),
        ("range(start=1,stop=6,step=2)", [1, 3, 5]),
        ("range(0,0.9,0.3)", [0.0, 0.3, 0.6]),
        ("range(0.3,-0.2,-0.1)", [0.3, 0.2, 0.1, 0.0, -0.1]),
        ("range(1e-15,3e-15,1e-15)", [1e-15, 2e-15]),
        ("sort(range(200,1001,200),reverse=true)", [1000, 800, 600, 400, 200]),
        ("sort(range(10,1,-4))", [2, 6, 10]),
        ("sort(range(0,1,0.4),reverse=true)", [0.8, 0.4, 0.0]),
        ("sort(3,1,2)", [1, 2, 3]),
        ("sort([3,1,2])", [[1, 2, 3]]),
        ("float(range(2))", [0.0, 1.0]),
        ("int(range(1,5,1.5))", [1, 2, 4]),
        ("str(1,2)", ["1", "2"]),
        ("tag(log,range(1,3))", [1, 2]),
    ],
)
def test_a_sweep_has_the_documented_values(sweep, expected):
    assert repr(values_of(parse(f"x={sweep}"), lambda _: [])) == repr(expected)


@pytest.mark.parametrize("path", ["a b/(é),1", "C:\\runs\\", "it's", "12"])
def test_a_folder_is_taken_as_it_is_typed(path):
    assert parse(f"out={path}").value() == path


@pytest.mark.parametrize("text", ["n=1,2", "~n", "n@x=1"])
def test_a_command_without_a_config_takes_only_plain_values(text):
    with pytest.raises(mcsim.SettingError, match="must be KEY=VALUE with one value"):
        single_values([text])


def test_a_shuffled_sweep_resumes_its_folder(mine, computed, tmp_path):
    for _ in range(2):
        assert mine("-m", "design.mu=shuffle(range(8))")[0] == 0
    (folder,) = (tmp_path / "results" / "runs").iterdir()
    assert sorted(mcsim.load(folder)["mu"].values) == list(range(8)) and len(computed) == 8


@pytest.mark.parametrize(
    ("line", "extra", "expected"),
    [
        ("-m experiment=grouped design=glob(*)", "", [80, 20, 5]),
        ("-m experiment=grouped design=glob(*,exclude=[m*,'small'])", "", [80]),
        ("-m +design=glob([s*,l*])", "", [80, 5]),
        ("-m design.n=1,2 design.n=3,4", "", [3, 4]),
        ("hydra.mode=MULTIRUN design.n=3,4", "", [3, 4]),
        ("design.n=3,4", "hydra: {mode: MULTIRUN}", [3, 4]),
        ("-m", PARAMS, [30, 30, 40, 40]),
        ("-m seed=7", PARAMS, [30, 40]),
        ("-m seed=7 design.n=5,6,7", PARAMS, [5, 6, 7]),
        ("", PARAMS, [None]),
        ("-m +hydra.sweeper.params={design.n:'3,4'}", "", [3, 4]),
        ("-m ns='5,6'", "ns: '1,2'\nhydra: {sweeper: {params: {design.n: '${ns}'}}}", [5, 6]),
        ("-m", "hydra: {sweeper: {params: {+design: glob(s*)}}}", [5]),
        ("hydra.job.chdir=false hydra.output_subdir=null hydra/job_logging=disabled", "", [None]),
    ],
)
def test_the_jobs_of_a_command_line(jobs, line, extra, expected):
    assert sizes(jobs(line, extra)) == expected


def test_experiments_are_swept_by_pattern_or_by_path(jobs):
    write("more", MINE)
    for sweep in ("glob(m*e)", "conf/mine.yaml,conf/more.yaml"):
        assert [job["experiment"] for job in jobs(f"-m experiment={sweep}")] == ["mine", "more"]


def test_estimators_are_added_from_a_group_or_a_mapping(jobs):
    for name in "ab":
        write(f"../more/estimators/{name}", f"{name}: tests.toys.Mean")
    for line in ("+estimators=[a,b] hydra.searchpath=[file://more]", "+estimators={a:ols,b:ols}"):
        assert list(jobs(line)[0]["estimators"]) == ["mean", "a", "b"]


@pytest.mark.parametrize(
    ("line", "extra", "expected"),
    [
        ("design.n=3", FOLDERS, "one/3"),
        ("-m design.n=3 seed=1,2", FOLDERS, "many/mine"),
        ("-m design.n=3 hydra.job.name=ours", FOLDERS, "many/ours"),
        ("design.n=3 out=typed", FOLDERS, "typed"),
        ("design.n=3 out=null", FOLDERS, None),
        ("hydra.run.dir=typed", "out: in_file", "typed"),
        ("seed=2 hydra.run.dir=${hydra.job.override_dirname}", "", "experiment=mine,seed=2"),
        ("", "", None),
    ],
)
def test_hydras_output_folder_is_the_run_folder(jobs, line, extra, expected):
    assert {job["out"] for job in jobs(line, extra)} == {expected}


def test_the_jobs_of_a_command_share_one_time(jobs, monkeypatch):
    years = itertools.count(2000)

    class Clock:
        @staticmethod
        def now():
            return datetime.datetime(next(years), 1, 1)

    monkeypatch.setattr(hydra.core.utils, "datetime", Clock)
    monkeypatch.setattr(job_configs, "_TIMES", {})
    first, second = jobs("-m seed=1,2 hydra.sweep.dir=${now:%Y}")
    assert first["out"] == second["out"]


def test_a_sweep_in_the_file_runs_into_its_folder(mine, tmp_path):
    hydra = "hydra: {mode: MULTIRUN, sweep: {dir: here}, sweeper: {params: {design.n: '30,40'}}}"
    write("mine", MINE + hydra)
    assert mine()[0] == 0
    assert_same_draws(mcsim.load(tmp_path / "here"), run(sweep={"n": [30, 40]}))


@pytest.mark.processes
def test_a_launchers_tasks_get_the_choice_of_a_mandatory_group(jobs, mine, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=1", "hydra/job_logging=disabled"]
    code, _, err = mine(
        "-m", "experiment=grouped", "design=glob(s*)", "hydra.sweep.dir=a", *launcher
    )
    assert code == 0, err
    assert mcsim.load(tmp_path / "a")["design"].values.tolist() == ["small"]


@pytest.mark.parametrize(
    ("line", "extra", "message"),
    [
        ("-m design.n=interval(1,9)", "", "has no list of values"),
        ("-m design.n=range(1,9,0)", "", "a step other than 0"),
        ("-m design.n=range(1,inf)", "", "finite numbers"),
        ("-m design.n=range(9,1)", "", "has no values"),
        ("-m design.n=range(1,1e15)", "", "the limit is 100,000"),
        ("-m design.n=glob(*)", "", "files of a config group"),
        ("-m hydra/launcher=basic,joblib", "", "cannot be swept"),
        ("-m", "hydra: {sweeper: {params: {replications: '1,2'}}}", "cannot be swept"),
        ("-m", "hydra: {sweeper: {params: {design: {n: '1,2'}}}}", "is nested"),
        ("-m", "hydra: {sweeper: {params: {hydra.job.name: a}}}", "cannot set hydra.job.name"),
        ("-m experiment=mine,hhs/baseline", PARAMS, "differ in hydra.sweeper.params"),
        ("-m hydra.mode=RUN", "", "contradict"),
        ("hydra.mode=many", "", "RUN, MULTIRUN"),
        ("-m hydra/sweeper=optuna", "", "only the basic sweeper"),
        ("-m", "hydra: {sweeper: {_target_: my.Sweeper}}", "only the basic sweeper"),
        ("-m hydra.sweeper.max_batch_size=2", "", "cannot follow hydra.sweeper.max_batch_size"),
        ("-m hydra.sweep.subdir=a", "", "one cube"),
        ("-m hydra.run.dir=a", "", "is for a single run"),
        ("hydra.sweep.dir=a", "", "is for a multirun"),
        ("hydra.run.dir=a out=b", "", "Keep one of them"),
        ("-m design.n=3,4 hydra.sweep.dir=${design.n}", "", "differ in out"),
        ("hydra.run.dir=${hydra:job.num}", "", "'hydra.job.num' not found"),
        ("", "hydra: {callbacks: {mine: {_target_: my.Callback}}}", "follow hydra.callbacks"),
        ("hydra.job.chdir=true", "", "working folder"),
        ("+hydra.job.env_set.A=1", "", "Set the variable in the shell"),
        ("hydra.job.env_copy=[NO_SUCH_VARIABLE]", "", "which is not set"),
        ("+hydra.launcher.n_jobs=2", "", "the basic launcher has no settings"),
        ("hydra.verbose=true", "", "cannot follow hydra.verbose"),
        ("hydra/job_logging=stdout", "", "cannot follow hydra.job_logging"),
        ("hydra.runtime.cwd=a", "", "Hydra fills it in"),
        ("hydra=1", "", "one at a time"),
        ("", "hydra: null", "must map Hydra's settings"),
        ("", "hydra: {launcher: null}", "must be a mapping"),
        ("design.n@other=5", "", "is for a config group"),
        ("~replications=49", "", "since it is 50"),
    ],
)
def test_what_cannot_be_followed_is_refused(mine, tmp_path, line, extra, message):
    write("mine", MINE + extra)
    code, _, err = mine(*line.split())
    assert code == 1 and message in err
    assert [path.name for path in tmp_path.iterdir()] == ["conf"]


@pytest.mark.parametrize(
    ("line", "message"),
    [("hydra.mode=MULTIRUN seed=1,2", "no multirun"), ("hydra/launcher=joblib", "no launcher")],
)
def test_solve_refuses_what_only_a_run_can_follow(mine, command, line, message):
    goal = ["--vary", "n", "--between", "5", "50", "--target", "0.5"]
    code, _, err = command("solve", "experiment=conf/mine.yaml", *goal, *line.split())
    assert code == 1 and message in err
