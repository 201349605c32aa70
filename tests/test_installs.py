"""The product as installed elsewhere. These take minutes: `nox -s slow`."""

import re
import subprocess
import venv

import pandas as pd
import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_outside_the_checkout_reproduces_and_reports(tmp_path, source):
    def call(program, *arguments):
        subprocess.run(
            [tmp_path / "env" / "bin" / program, *arguments], cwd=tmp_path, check=True, timeout=900
        )

    venv.create(tmp_path / "env", with_pip=True)
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call("pip", "wheel", "-q", "--no-deps", ROOT)
        (target,) = tmp_path.glob("mcsim-*.whl")
    call("pip", "install", "-q", target)
    studies = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    (tmp_path / "studies.py").write_text("\n".join(studies), encoding="utf-8")
    call("python", "studies.py")
    call("mcsim", "reproduce", "bgps/table2", "out=run")
    call("mcsim", "report", "run", "--format", "html", "--output", "report.html")
    slopes = pd.read_csv(tmp_path / "run" / "comparison.csv").query("parameter != 'alpha_0'")
    assert slopes["within_tolerance"].mean() >= 0.9
    assert "data:image/png" in (tmp_path / "report.html").read_text(encoding="utf-8")
