"""`mcsim.REstimator`."""

import dataclasses
import functools
import hashlib
import importlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.model import Estimate, PythonEstimator, SettingError
from mcsim.model.errors import unknown

_LAST_LINES = 6


class REstimator(PythonEstimator):
    """A function in R, such as one that calls another author's package. It needs the extra `r`.

    The function takes the sample: a data frame, or a list if its arrays differ in shape. It returns
    a list of named vectors, `list(estimate = coef(fit), std_error = ...)`, which may also have
    `lower`, `upper`, `p_value`, `diagnostics`, `df` and `converged`. A list of such lists gives
    several methods.

    Attributes:
        file: The R file.
        function: The name of a function that it defines.
        arguments: Further arguments of that function, by name.
    """

    # A relative path is the same wherever the project is moved or unpacked.
    file: str = dataclasses.field(metadata={"converter": os.path.relpath})
    function: str = dataclasses.field()
    arguments: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        try:
            importlib.import_module("rpy2")  # which starts no R, and puts it among the requirements
        except ImportError as error:
            raise SettingError("REstimator needs rpy2: pip install 'mcsim[r]'.") from error
        if _rscript() is None:
            raise SettingError("REstimator needs R, and Rscript is not on the PATH or in R_HOME.")
        try:
            self._code = Path(self.file).read_text("utf-8-sig")
        except (OSError, UnicodeDecodeError) as error:
            raise SettingError(f"Cannot read the R file {self.file} as UTF-8: {error}") from error
        found = _survey(os.fspath(self.file), self._code, Path.cwd())
        if self.function not in found["function"]:
            raise SettingError(
                f"{self.file}: {unknown('function', self.function, found['function'])}"
            )
        # These are held so that they count in its identity, as the code does.
        self._versions = tuple(found["version"].items())
        self._files = tuple(
            (x, hashlib.sha256(Path(x).read_bytes()).digest()) for x in found["file"]
        )

    def fit(self, data: Any, rng: np.random.Generator) -> Estimate | Mapping[str, Estimate]:
        """Call the function, with R's generator seeded from `rng`."""
        from mcsim.r import session

        return session.call(self._prepare(), data, self.arguments, rng)

    def _prepare(self) -> Any:
        from mcsim.r import session

        return session.loaded(self._code, self.function, self._files)

    def _software(self) -> Mapping[str, str]:
        return dict(self._versions)


def _rscript() -> str | None:
    """That of the R which rpy2 will start."""
    home = os.environ.get("R_HOME")
    return shutil.which("Rscript", path=os.path.join(home, "bin") if home else None)  # noqa: PTH118


@functools.lru_cache(maxsize=32)
def _survey(file: str, code: str, folder: Path) -> dict[str, dict[str, str]]:
    """Load the code in a process of its own, since R would take over the signals of this one."""
    with tempfile.TemporaryDirectory() as scratch:
        copy, report = Path(scratch, Path(file).name), Path(scratch, "report.tsv")
        copy.write_text(code, "utf-8")
        command = [*map(str, (_rscript(), Path(__file__).with_name("survey.R"), copy, report))]
        done = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, cwd=folder)
        if done.returncode or not report.exists():
            said = done.stderr.decode(errors="replace").replace(str(copy), file).strip()
            lines = said.splitlines()[-_LAST_LINES:] or ["It ends R, as quit() does."]
            raise SettingError("\n".join([f"R cannot load {file}:", *lines]))
        rows = [line.split("\t") for line in report.read_text("utf-8").splitlines()]
    kinds = ("version", "function", "file")
    return {
        x: {row[1]: row[2] for row in rows if row[0] == x and row[1] != str(copy)} for x in kinds
    }
