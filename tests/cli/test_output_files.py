"""The files that commands write for the user."""

import os

import numpy as np
import pandas as pd
import pytest

import mcsim
from mcsim.store.files import write_text


class Centered(mcsim.PythonEstimator):
    def fit(self, data, rng):
        x = data["x"]
        return mcsim.Estimate({"mean": x.mean()}, fitted={"gap": x - x.mean()})


@pytest.fixture
def fit(command, tmp_path):
    (tmp_path / "in.csv").write_text("x,y\n1,0\n2,0\n6,0\n")
    return lambda *flags: command("fit", "in.csv", "--estimator", f"{__name__}.Centered", *flags)


@pytest.mark.processes
def test_a_file_that_the_estimator_cannot_fill_does_not_cost_the_others(fit, tmp_path):
    code, out, error = fit("--covariance", "v.csv", "--fitted", "new/f.csv", "--productivity", "p")
    assert code == 1 and "3.000000" in out
    assert "--covariance is not written" in error and "--productivity is not written" in error
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "new" / "f.csv")["gap"], [-2, -1, 3])


@pytest.mark.parametrize(
    ("path", "cause"), [(".", "it is a folder"), ("in.csv/a/f.csv", "in.csv is not a folder")]
)
def test_a_path_that_cannot_be_written_is_refused_before_the_fit(fit, path, cause):
    code, out, error = fit("--fitted", path)
    assert code == 1 and cause in error and not out


def test_so_is_an_unknown_picture_format(command):
    flags = "--estimator sieve_mle --set counterfactuals=true --plot bias.doc"
    assert "picture format 'doc'" in command("fit", "unread.csv", *flags.split())[2]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes here")
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_text(pipe, "é,ß\n")
    assert os.read(reader, 100).decode() == "é,ß\n" and pipe.is_fifo()
    os.close(reader)
