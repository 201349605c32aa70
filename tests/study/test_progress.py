"""Progress where there is no terminal."""

from types import SimpleNamespace

import mcsim
from mcsim.study import progress


def test_the_eta_leaves_out_the_time_spent_compiling(monkeypatch, capsys):
    clock = iter([0, 40, 45, 60, 80])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with progress.show_progress("study", 100, enabled=True) as advance:
        for fits in (1, 9, 11, 79):
            advance(fits)
    assert capsys.readouterr().err.splitlines() == [
        "study: 1/100 fits in 40.0 s",
        "study: 21/100 fits in 60.0 s, ETA 0:01:19",
        "study: 100/100 fits in 80.0 s",
    ]


def test_a_long_wait_for_the_first_fits_shows_signs_of_life(monkeypatch, capsys):
    clock = iter([0, 5, 11, 15, 20, 30, 32, 33])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with progress.show_progress("study", 100, enabled=True) as advance:
        for fits in (0, 0, 0, 10, 60, 30, 0):
            advance(fits)
    assert capsys.readouterr().err.splitlines() == [
        "study: 0/100 fits in 11.0 s",
        "study: 70/100 fits in 30.0 s, ETA 0:00:05",
        "study: 100/100 fits in 32.0 s",
    ]


def test_a_run_to_a_precision_tells_its_error_at_each_look(mine):
    error = mine("until.measure=bias", "until.mcse=0.001", "replications=300", "out=run")[2]
    reached = mcsim.summarize(mcsim.load("run"))["bias_mcse"].item()
    assert "After 200 replications 1 cell(s) are above the target of 0.001" in error
    assert f"the largest error of bias is {reached:.3g}." in error


def test_a_large_sweep_shows_signs_of_life_before_it_computes(mine, monkeypatch):
    assert "Checking" not in mine("-m", "design.mu=1,2,3", "out=quick")[2]
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    error = mine("-m", "design.mu=1,2,3", "out=slow")[2]
    assert all(f"{x}: 2/3" in error for x in ("Composing jobs", "Building jobs", "Checking cells"))
    assert "2/3" not in mine("-m", "design.mu=1,2,3", "out=quiet", "progress=false")[2]
