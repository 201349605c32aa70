import os
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcsim
from mcsim import Status
from mcsim.engine.single import draw_replication
from tests.conftest import needs_r
from tests.toys import Mean, Normal

pytestmark = [needs_r, pytest.mark.processes]

MEAN = """
average <- function(data, shrink = 1) {
  list(estimate = c(mu = shrink * mean(data$x)), std_error = sd(data$x) / sqrt(nrow(data)))
}
"""


@pytest.fixture
def r(tmp_path, monkeypatch):
    """An estimator from the body of a function, or from a whole file."""
    monkeypatch.chdir(tmp_path)

    def make(body, name=None, **arguments):
        code = body if name else f"f <- function(data) {{\n{body}\n}}"
        (tmp_path / "est.R").write_text(code, encoding="utf-8")
        return mcsim.REstimator("est.R", name or "f", arguments)

    return make


def test_r_fits_the_samples_of_all_others_and_takes_arguments(r):
    methods = {"jax": Mean(shrink=0.5), "r": r(MEAN, "average", shrink=0.5)}
    draws = mcsim.run(Normal(), methods, replications=50, sweep={"n": [5, 20]})
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(*draws[name].transpose("estimator", ...), rtol=1e-12)
    assert draws.attrs["other_software"].startswith("R 4.")


def test_rs_generator_is_seeded_for_each_fit_in_any_worker(r):
    method = r("""RNGkind("Wichmann-Hill")[1] == "Mersenne-Twister" || stop("kept")
        Sys.sleep(0.01)
        list(estimate = c(mu = rnorm(1)), diagnostics = c(worker = Sys.getpid()))""")
    many, few = (mcsim.run(Normal(), method, replications=x) for x in (300, 20))
    xr.testing.assert_equal(many["estimate"][..., :20], few["estimate"])
    assert len(np.unique(many["estimate"])) == 300
    workers = set(many["diagnostics"].values.ravel())
    assert os.getpid() not in workers
    assert len(workers) >= min(2, many.attrs["cores"])


def test_errors_warnings_timeouts_and_exits_are_data(r):
    slow_to_load = """Sys.sleep(2.5)
    f <- function(data) {
      x <- data$x
      if (x[1] > 1.2) solve(matrix(0, 1, 1))
      if (x[1] < -1.5) quit()
      if (x[2] > 1.9) repeat {}
      if (x[3] > 1) warning("größer")
      list(estimate = c(mu = if (x[4] > 1.5) NA else x[1]), converged = x[5] < 1.5)
    }"""
    with pytest.warns(UserWarning, match="RWarning in .* größer"):
        draws = mcsim.run(Normal(), r(slow_to_load, "f"), replications=60, timeout=0.5)
    x = np.array([draw_replication(Normal(), 0, 0, at, True).observed["x"] for at in range(60)]).T
    expected = np.select(
        [(x[0] > 1.2) | (x[0] < -1.5), x[1] > 1.9, x[4] >= 1.5, x[3] > 1.5],
        [Status.RAISED, Status.TIMED_OUT, Status.NOT_CONVERGED, Status.NOT_FINITE],
    )
    assert len(set(expected)) == 5
    assert draws["status"].values.ravel().tolist() == expected.tolist()
    messages = " ".join(mcsim.failures(draws)["message"])
    assert "RError: in solve.default(): " in messages and "quit() would end" in messages


class Mixed(mcsim.PythonDesign):
    def simulate(self, rng):
        frame = pd.DataFrame({"a b": rng.normal(size=3), "id": [2**40, 1, 2], "ok": [True] * 3})
        frame["town"] = ["Zürich", None, "'); quit()"]
        frame["size"] = pd.Categorical(["small", None, "big"], ["small", "big"], ordered=True)
        return {"frame": frame, "matrix": np.arange(6).reshape(2, 3), "n": 3}


def test_data_arrive_as_r_users_expect_and_methods_come_back(r):
    method = r("""with(data, stopifnot(
        is.data.frame(frame), is.double(frame$`a b`), frame$id[1] == 2^40, is.logical(frame$ok),
        identical(frame$town, c("Z\\u00fcrich", NA, "'); quit()")), frame$size[1] < frame$size[3],
        is.na(frame$size[2]), identical(matrix[1, ], 0:2), n == 3))
      first <- c(a = data$frame[1, 1], b = 2)
      list(own = list(estimate = first, lower = first - 1, upper = first + 1, p_value = c(J = 0.3)),
           t = list(estimate = first, std_error = c(b = 4), df = 7), no = NULL)""")
    draws = mcsim.run(Mixed(), {"r": method}, replications=3).sel(parameter="b", replication=0)
    own, t = draws.sel(estimator="r.own"), draws.sel(estimator="r.t")
    assert [own[name].item() for name in ("lower", "upper", "p_value")] == [1, 3, 0.3]
    assert [t[name].item() for name in ("estimate", "std_error", "df")] == [2, 4, 7]


@pytest.mark.built_in
def test_a_panel_arrives_as_a_long_frame(r):
    method = r("""stopifnot(max(data$firm) > max(data$period))
      fit <- lm(output ~ k + l, data)
      list(estimate = c(beta_l = coef(fit)[["l"]]))""")
    design = mcsim.designs.Textbook()
    draws = mcsim.run(design, {"r": method, "jax": mcsim.estimators.Ols()}, replications=2)
    np.testing.assert_allclose(*draws["estimate"].sel(parameter="beta_l"), rtol=1e-9)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("mean(data$x)", r"must return list\(estimate"),
        ("list(estimate = 1)", "needs a name of its own"),
        ("list(estimate = c(mu = 1), se = 1)", "entry 'se'"),
        ("list(estimate = c(mu = '1'))", "only numbers"),
        ("list(estimate = c(mu = 1), std_error = 1:2)", "std_error needs a name"),
        ("lm(x ~ 1, data)", "not of class lm"),
        ("list(estimate = c(mu = 1), converged = 0)", "convergence == 0"),
        ("nowhere::f(1)", "no package called"),
    ],
)
def test_a_result_that_is_none_stops_the_run(r, body, message):
    with pytest.raises(mcsim.TraceError, match=message):
        mcsim.run(Normal(), r(body), replications=30)


def test_a_later_study_can_load_more_of_r(r):
    mcsim.run(Normal(), r(MEAN, "average"), replications=30)
    method = r("list(estimate = c(mu = nchar(R.home()) * chol2inv(matrix(2))[1]))")
    assert (mcsim.run(Normal(), method, replications=30)["status"] == Status.OK).all()


def test_a_replay_knows_a_file_that_was_given_as_a_path(r, tmp_path, python):
    r(MEAN, "average")
    mcsim.run(Normal(), mcsim.REstimator(tmp_path / "est.R", "average"), replications=3, out="run")
    assert '"file": "est.R"' in (tmp_path / "run" / "study.json").read_text()
    program = "import mcsim; print(mcsim.replay('run', 2).estimates()['estimate'].item())"
    replayed = float(python(program, PYTHONWARNINGS="error::UserWarning"))
    assert replayed == pytest.approx(mcsim.load("run")["estimate"][..., 2].item())


def test_a_file_that_cannot_be_used_is_refused_at_once(r):
    for code, message in [
        ("f <- function(", r"R cannot load est\.R"),
        ("library(nowhere)", "no package called"),
        ("quit()", "It ends R"),
        ("g <- function(data) 1", "function 'f'"),
    ]:
        with pytest.raises(mcsim.SettingError, match=message):
            r(code, "f")
    with pytest.raises(mcsim.SettingError, match="Cannot read"):
        mcsim.REstimator("absent.R", "f")


def test_files_and_packages_count_in_its_identity(r, tmp_path, computed):
    def run(number, name="r"):
        (tmp_path / "helper.R").write_text(f"rare <- {number}\n")
        code = "\ufeffsource('helper.R')\r\nf <- function(data) list(estimate = c(mu = rare))\r\n"
        code += "unused <- function() MASS::rlm\r\n"
        computed.clear()
        draws = mcsim.run(Normal(), {name: r(code, "f")}, replications=40, out="run")
        return draws, sum(len(each) for *_, each in computed)

    first, _ = run(1)
    assert "MASS 7" in first.attrs["other_software"]
    assert run(1, "renamed")[1] < 20
    assert (run(2)[0]["estimate"] == 2).all()


def test_it_works_from_yaml_and_in_a_package(r, command, tmp_path):
    r(MEAN, "average")
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf" / "mine.yaml").write_text(
        "design: {_target_: mcsim.designs.Textbook}\n"
        "estimators:\n"
        "  r: {_target_: mcsim.REstimator, file: own.R, function: f, arguments: {k: 2}}\n"
        "replications: 5\nout: run\n"
    )
    (tmp_path / "own.R").write_text(
        "f <- function(data, k) list(estimate = c(beta_l = k * mean(data$l)))\n"
    )
    assert command("run", "--config-dir", "conf", "experiment=mine")[0] == 0
    assert command("pack", "run", "--output", "study.zip")[0] == 0
    with zipfile.ZipFile("study.zip") as package:
        texts = {name.rpartition("/")[2]: package.read(name) for name in package.namelist()}
    assert "own.R" in texts and b"rpy2" in texts["requirements.txt"]
    assert b"also runs R 4" in texts["README.md"]
    (tmp_path / "own.R").unlink()
    assert command("verify", "study.zip")[0] == 0
