"""A program that was written against a release keeps working."""

from scripts.released_names import names
from tests.conftest import ROOT

REQUIRED = "required: "


def test_every_released_name_argument_flag_and_config_key_is_still_there(monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    pinned = ROOT / "tests" / "fixtures" / "released_names.txt"
    released, current = set(pinned.read_text(encoding="utf-8").splitlines()), set(names())
    assert {"mcsim.run(seed)", "mcsim fit --free", "config key seed"} <= released
    assert sorted(x for x in released - current if not x.startswith(REQUIRED)) == []
    newly_required = [
        x.removeprefix(REQUIRED) for x in current - released if x.startswith(REQUIRED)
    ]
    assert [each for each in newly_required if each.partition("(")[0] in released] == []
