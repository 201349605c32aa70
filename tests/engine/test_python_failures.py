"""What goes wrong in Python code costs one fit, and is kept with its cause."""

import warnings

import numpy as np
import pytest

import mcsim
from mcsim import Status
from tests.python_toys import MISHAPS, Average, Calling, Drawing, Gaussian, Unlucky
from tests.toys import Mean, assert_same_draws, run

pytestmark = pytest.mark.processes
FIRST = {"first": Calling(lambda data: mcsim.Estimate({"mu": data["x"][0]}))}


@pytest.fixture(scope="module")
def first():
    return run(Gaussian(), FIRST, 30)["estimate"].values.ravel()


@pytest.mark.parametrize(
    ("mishap", "status", "message"),
    [
        ("raise", Status.RAISED, "ZeroDivisionError: division by zero (at python_toys.py:"),
        ("exit", Status.RAISED, "SystemExit: 2"),
        ("die", Status.RAISED, "The process died (exit code 3)"),
        ("segfault", Status.RAISED, "The process died (SIGSEGV)"),
        ("killed", Status.RAISED, "The process died (SIGKILL)"),
        ("sleep", Status.TIMED_OUT, "passed the timeout of 0.5 s"),
        ("spin_in_c", Status.TIMED_OUT, "passed the timeout of 0.5 s"),
    ],
)
def test_a_mishap_costs_that_one_fit(tmp_path, first, mishap, status, message):
    limit = np.sort(first)[-3]
    methods = {"a": Average(), "unlucky": Unlucky(mishap=mishap, limit=limit), "b": Average(1.0)}
    run(Gaussian(), methods, 30, timeout=0.5, out=tmp_path)
    (tmp_path / "draws.nc").unlink()
    draws = mcsim.load(tmp_path)
    np.testing.assert_array_equal(
        draws["status"].sel(estimator="unlucky"), (first > limit) * status
    )
    failures = mcsim.failures(draws)
    assert len(failures) == 2 and all(message in text for text in failures["message"])
    others = run(Gaussian(), {"a": Average(), "b": Average(1.0)}, 30)
    assert_same_draws(draws.sel(estimator=["a", "b"]), others)


def test_a_design_that_raises_fails_every_fit_to_that_sample(first):
    def simulate(rng):
        x = rng.normal(size=20)
        return MISHAPS["raise"]() if x[0] > 0 else {"x": x}

    draws = run(Drawing(function=simulate), {"python": Average(), "compiled": Mean()}, 30)
    np.testing.assert_array_equal(draws["status"], [(first > 0) * Status.INVALID_SAMPLE] * 2)
    assert mcsim.failures(draws)["message"].str.startswith("In the design: ZeroDivision").all()


def test_warnings_are_counted_by_kind_and_given_once(first):
    with warnings.catch_warnings(record=True, action="always") as caught:
        draws = run(Gaussian(), {"it": Unlucky(mishap="warn", limit=0), "a": Average()}, 30)
    count = (first > 0).sum()
    (message,) = (str(warning.message) for warning in caught)
    assert message.startswith(f"RuntimeWarning in {count} of 30 fits of the estimator 'it'")
    rates = mcsim.summarize(draws)["warning_rate"].sel(warning="RuntimeWarning")
    assert rates.values.tolist() == pytest.approx([count / 30, 0])
    assert "careful" in str(mcsim.report.table(draws))


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda data: data["y"], r"(?s)All 20 early fits of the estimator 'it'.*data\[\"y\"\]"),
        (lambda data: 0.5, "must return a mcsim.Estimate"),
    ],
)
def test_an_error_in_every_early_fit_stops_the_run_and_leaves_the_folder_free(
    tmp_path, fit, message
):
    with pytest.raises(mcsim.TraceError, match=message):
        run(Gaussian(), {"a": Average(), "it": Calling(fit)}, 10**6, out=tmp_path)
    assert run(Gaussian(), {"it": Average()}, out=tmp_path).attrs["finished"]


def test_an_estimator_that_raises_throughout_one_cell_only_is_data():
    draws = run(Gaussian(), {"it": Unlucky(limit=50)}, 30, sweep={"mu": [100.0, 0.0]})
    assert mcsim.summarize(draws)["n_failed"].values.ravel().tolist() == [30, 0]


def test_a_replay_raises_the_fits_own_exception(tmp_path, first):
    run(Gaussian(), {"it": Unlucky()}, 30, out=tmp_path)
    with pytest.raises(ZeroDivisionError) as caught:
        mcsim.replay(tmp_path, first.argmax())
    assert caught.traceback[-2].locals["data"]["x"][0] == first.max()


def test_a_python_estimator_can_be_unsuitable():
    def refuse(data):
        raise mcsim.DataError("it needs a panel")

    draws = run(Gaussian(), {"it": Calling(refuse), "a": Average()}, skip_unsuitable=True)
    assert (draws["status"].sel(estimator="it") == Status.NOT_APPLICABLE).all()
