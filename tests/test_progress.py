"""Progress where there is no terminal."""

from types import SimpleNamespace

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
