"""The installed mcsim as a wheel, so that a package does not depend on where mcsim is published."""

import base64
import hashlib
import importlib.metadata
import zipfile
from pathlib import Path

import mcsim
from mcsim.catalog import experiments_folder

_WHEEL = "Wheel-Version: 1.0\nGenerator: mcsim\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def write_wheel(folder: Path) -> Path:
    """Write it into a folder."""
    installed = importlib.metadata.distribution("mcsim")
    files = {
        f"{place}/{path.relative_to(root).as_posix()}": path.read_bytes()
        for place, root in (
            ("mcsim", Path(mcsim.__file__).parent),
            ("mcsim/experiments", experiments_folder()),
        )
        for path in sorted(root.rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
    }
    information = f"mcsim-{installed.version}.dist-info"
    files[f"{information}/WHEEL"] = _WHEEL.encode()
    for name in ("METADATA", "entry_points.txt", "licenses/LICENSE"):
        files[f"{information}/{name}"] = (installed.read_text(name) or "").encode()
    lines = [f"{name},sha256={_hash(data)},{len(data)}\n" for name, data in files.items()]
    files[f"{information}/RECORD"] = "".join([*lines, f"{information}/RECORD,,\n"]).encode()
    path = folder / f"mcsim-{installed.version}-py3-none-any.whl"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as wheel:
        for name, data in files.items():
            wheel.writestr(name, data)
    return path


def _hash(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
