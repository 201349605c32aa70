"""A package verifies with its originals gone, fails once it is altered, and gives nothing away."""

import os
import shlex
import shutil
import socket
import subprocess
import sys
import zipfile

import pytest
import xarray as xr

import mcsim
from mcsim.report.package import contents
from mcsim.report.package.privacy import Scrubber
from mcsim.store.netcdf import read_cube, write_cube
from tests.conftest import ROOT
from tests.toys import Mean, Normal, run

MODELS = """
import jax, numpy as np, mcsim

class Shifted(mcsim.Design):
    mu: float = 0.0
    n: int = 10
    def simulate(self, key):
        return self.mu + jax.random.normal(key, (self.n,))
    def truth(self):
        return {"mu": self.mu}

class Mean(mcsim.Estimator):
    def fit(self, x, key):
        return mcsim.Estimate({"mu": x.mean()}, {"mu": x.std() / len(x) ** 0.5})
"""
SCRIPT = """
import sys
from pathlib import Path
from models import *

class Weighted(mcsim.PythonEstimator):
    weigh: object
    def fit(self, x, rng):
        if x[0] > 1.5:
            raise ValueError(f"no room in {Path.cwd() / 'cache'}")
        return mcsim.Estimate({"mu": self.weigh(x)})

factor = float(Path("../data/factor.txt").read_text())
mcsim.run(Shifted(), Mean(), replications=5, out="pilot")
sweep = {"mu,n": [(0, 10), (1, 20)]}
for times in (2, 1):  # two studies that only a global tells apart
    methods = {"mean": Mean(), "weighted_$": Weighted(lambda x: times * factor * x.mean())}
    mcsim.run(Shifted(), methods, replications=60, sweep=sweep, out=sys.argv[1])
Path("after.txt").write_text("written")
"""


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def assert_is_private(package, folder):
    with zipfile.ZipFile(package) as archive:
        for name in archive.namelist():
            text = archive.read(name)
            assert str(folder).encode() not in text and b"s3cret" not in text, name
            assert f"{socket.gethostname()}: ".encode() not in text, name


@pytest.fixture
def packed(command, tmp_path, monkeypatch):
    """A package of a YAML study, whose originals are gone."""
    files = {
        "models.py": MODELS,
        "unused.py": "",
        "conf/base.yaml": "design: {_target_: models.Shifted}",
        "conf/other.yaml": "",
        "conf/study.yaml": "defaults: [base, _self_]\nestimators: {mean: {_target_: models.Mean}}",
    }
    write(project := tmp_path / "project", files)
    monkeypatch.setenv("TOKEN", "s3cret")
    monkeypatch.chdir(project)
    words = "-m", "-cd", project / "conf", "experiment=study", "n=5,9", f"out={project / 'run'}"
    assert command("run", *words, "replications=50")[0] == 0
    code, listed, _ = command("pack", "run", "--output", tmp_path / "study.zip")
    assert code == 0 and "tables/table-1.tex" in listed
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(project)
    del sys.modules["models"]
    return tmp_path / "study.zip"


def test_a_yaml_study_verifies_until_a_number_is_altered(packed, command, tmp_path):
    assert_is_private(packed, tmp_path)
    shutil.unpack_archive(packed, root := tmp_path / "original")
    code_files = {path.relative_to(root).as_posix() for path in root.glob("code/**/*.*")}
    assert code_files == {"code/models.py", "code/conf/base.yaml", "code/conf/study.yaml"}
    readme = (root / "README.md").read_text()
    assert "mcsim run -m --config-dir conf experiment=study n=5,9 out=run replications=50" in readme
    assert f"xarray=={xr.__version__}\n" in (root / "requirements.txt").read_text()
    with zipfile.ZipFile(packed, "a") as archive:
        archive.writestr("LICENSE", "ours")
    code, printed, said = command("verify", packed)
    assert code == 0 and "20 of 100 fits" in printed and "runs the code" in said

    def altered(change, *flags, hide=True):
        shutil.rmtree(copy := tmp_path / "altered", ignore_errors=True)
        change(shutil.copytree(root, copy))
        if hide:
            contents.write_hashes(copy)
        code, printed, _ = command("verify", copy, *flags)
        assert code == 1 and "NOT verified" in printed
        return printed

    def in_cube(name, variable, at):
        def change(copy):
            cube = read_cube(path := copy / "results" / name)
            cube[variable].values.flat[at] += 1e-3
            write_cube(path, cube)

        return change

    def in_text(name, old, new):
        return lambda copy: (copy / name).write_text((copy / name).read_text().replace(old, new))

    assert "requirements.txt is new or" in altered(
        in_text("requirements.txt", "0", "1"), hide=False
    )
    assert "table-2.tex is new" in altered(lambda x: (x / "tables/table-2.tex").touch(), hide=False)
    assert "table-1.tex is not what" in altered(in_text("tables/table-1.tex", "0.9", "0.8"))
    assert "coverage is not what" in altered(in_cube("summary.nc", "coverage", 0))
    assert "bias is not what" in altered(in_cube("draws.nc", "estimate", 1))
    assert "n=5: in replication 1, estimate" in altered(in_cube("draws.nc", "estimate", 1), "--all")
    assert "in replication 0" in altered(in_text("code/models.py", "x.mean()", "1.001 * x.mean()"))


@pytest.mark.processes
def test_a_script_is_replayed_packed_and_verified_without_its_originals(
    command, tmp_path, monkeypatch
):
    files = {"code/models.py": MODELS, "code/study.py": SCRIPT, "data/factor.txt": "0.5"}
    write(project := tmp_path / "project", files)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "TOKEN": "s3cret"}
    words = sys.executable, "study.py", tmp_path / "run"
    subprocess.run(words, cwd=project / "code", env=environment, check=True)
    (project / "code" / "after.txt").unlink()
    (project / "code" / "study.py").write_text("raise SystemExit('edited since')")

    stored = mcsim.load("run")["estimate"].sel(mu=0.0, n=10, estimator="weighted_$")
    index = int(stored.notnull().argmax("replication").item())
    code, printed, _ = command("replay", "run", "--replication", index, "n=10")
    assert code == 0 and f"{stored.values[0, index]:.10g}" in printed
    assert not (project / "code" / "after.txt").exists()

    assert "factor.txt, which the package leaves out" in command("pack", "run", "-o", "bare.zip")[2]
    assert command("pack", "run", "-o", "study.zip", "--data", project)[0] == 0
    shutil.rmtree(project), shutil.rmtree("run")
    assert_is_private("study.zip", tmp_path)
    code, _, said = command("verify", "bare.zip")
    assert code == 1 and "factor.txt" in said and "--data" in said
    code, printed, _ = command("verify", "study.zip", "--all")
    assert code == 0 and "240 of 240 fits" in printed


@pytest.mark.processes
def test_a_replay_never_replaces_a_file_that_the_script_writes(command, python, tmp_path):
    table = tmp_path / "table.tex"
    python(
        f"{MODELS}\nopen({str(table)!r}, 'w').write('old')\nmcsim.run(Shifted(), Mean(), out='run')"
    )
    table.write_text("new")
    code, _, said = command("replay", "run", "--replication", 0)
    assert code == 1 and "would replace" in said and table.read_text() == "new"


def test_a_papers_own_exhibits_are_packed_with_their_commands_and_verified(command, tmp_path):
    run(Normal(), {"mean": Mean()}, 20, sweep={"n": [5, 9]}, out="run")
    flags = "--measures rmse --columns n --format latex --caption 'My table'"
    own = "--exhibit", "t.tex", flags, "--exhibit", "f.png", "--plot measure"
    assert command("pack", "run", "-o", "a.zip", *own)[0] == 0
    zipfile.ZipFile(tmp_path / "a.zip").extractall(root := tmp_path / "package")
    table = root / "paper" / "t.tex"
    assert table.read_text() == command("report", "run", *shlex.split(flags))[1]
    assert "--measures rmse" in (root / "README.md").read_text().replace("\\", "")
    assert (root / "paper" / "f.png").exists() and command("verify", root)[0] == 0
    table.write_text(table.read_text().replace("0.", "1."))
    contents.write_hashes(root)
    code, out, _ = command("verify", root)
    assert code == 1 and "paper/t.tex is not what the draws give" in out
    for name, words in [("../t.tex", flags), ("t.tex", "--measures nothing"), ("t.tex", "a 'b")]:
        assert command("pack", "run", "-o", "b.zip", "--exhibit", name, words)[0] != 0
    assert not (tmp_path / "b.zip").exists()


def test_a_study_from_another_program_is_rebuilt_from_its_records(command):
    design, method = (
        mcsim.designs.LatentInputs(markets=9, firms=4),
        mcsim.estimators.InfeasibleTsls(),
    )
    mcsim.run(design, method, replications=4, out="run", progress=False)
    assert command("pack", "run", "-o", "study.zip")[0] == command("verify", "study.zip")[0] == 0


def test_what_cannot_be_packed_or_verified_is_refused(command, tmp_path):
    from tests.toys import estimator_from, run

    run(None, estimator_from(lambda data: mcsim.Estimate({"mu": data["x"][0]})), out="local")
    (tmp_path / "text.zip").write_text("no")
    zipfile.ZipFile("empty.zip", "w").close()
    for words, message in [
        (["pack", "local", "-o", "a.zip"], "Put it into a script"),
        (["pack", "local", "-o", "a.tar"], "must end in .zip"),
        (["pack", "local", "-o", "a.zip", "--data", "none.csv"], "does not exist"),
        (["pack", ROOT / "tests/fixtures/format_2", "-o", "a.zip"], "kept no record"),
        (["verify", "text.zip"], "not a zip file"),
        (["verify", "empty.zip"], "not a package"),
    ]:
        code, _, said = command(*words)
        assert code == 1 and message in said
    assert not (tmp_path / "a.zip").exists()


@pytest.mark.parametrize(
    ("text", "scrubbed"),
    [
        ("at /home/me/my study/models.py:3", "at models.py:3"),
        ("no file '/scratch/me/x.csv'", "no file 'x.csv'"),
        ("in C:\\Users\\me\\x.csv", "in x.csv"),
        ("K/L/M, 1/2/3 and https://example.org/a/b", "K/L/M, 1/2/3 and https://example.org/a/b"),
    ],
)
def test_only_paths_are_shortened(text, scrubbed):
    cube = Scrubber({"/home/me/my study": "."}).cube(xr.Dataset(attrs={"warnings": text}))
    assert cube.attrs["warnings"] == scrubbed


@pytest.mark.slow
def test_the_requirements_make_an_environment_that_verifies(packed, tmp_path):
    shutil.unpack_archive(packed, root := tmp_path / "unpacked")
    subprocess.run([sys.executable, "-m", "venv", ".venv"], cwd=root, check=True)
    for words in (["pip", "install", "-q", "-r", "requirements.txt"], ["mcsim", "verify", "."]):
        subprocess.run([root / ".venv" / "bin" / words[0], *words[1:]], cwd=root, check=True)
