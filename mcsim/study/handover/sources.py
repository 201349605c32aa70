"""The user's files that a study is made of, and their copies in its folder."""

import hashlib
import json
import os
import re
import sys
import sysconfig
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from mcsim.engine.identity.named_files import hash_of_file, named_files
from mcsim.engine.identity.user_modules import own_modules
from mcsim.engine.sources import is_library
from mcsim.model import FolderError
from mcsim.model.hashes import DIGEST_LENGTH
from mcsim.store.files import write_atomically
from mcsim.store.folder import RunFolder
from mcsim.store.manifest import Manifest

_NAME_OF_A_FILE = re.compile(r"[\w./~-]+\.[A-Za-z]\w{0,7}\b")
_NAME_OF_A_FOLDER = re.compile(r"""["']([\w-]+)/?["']""")
_MOST_HASHED = 2**28  # bytes, since a script also names what it writes


def script() -> Path | None:
    """The file that Python is running, if that is the user's."""
    file = getattr(sys.modules["__main__"], "__file__", None)
    if not file or is_library(file) or not Path(file).is_file():
        return None
    path = Path(file).absolute()
    is_installed_command = path.parent == Path(sysconfig.get_path("scripts"))  # such as pytest
    return None if is_installed_command else path


def command_of_script() -> list[str]:
    """The command that runs it, without the interpreter's own options."""
    spec = getattr(sys.modules["__main__"], "__spec__", None)
    return ["python", *(["-m", spec.name] if spec else sys.argv[:1]), *sys.argv[1:]]


def with_modules(files: Sequence[Path], manifest: Manifest) -> tuple[list[Path], list[Path]]:
    """These files and the user's modules that the study uses, and the folders to import those from.

    A module counts if it is loaded, and a component or another of the files names it.
    """
    modules = {name: getattr(each, "__file__", None) for name, each in own_modules().items()}
    spec = getattr(sys.modules["__main__"], "__spec__", None)
    if spec and spec.origin and Path(spec.origin) in files:
        modules[spec.name] = spec.origin
    paths = {name: Path(file).absolute() for name, file in modules.items() if file}
    found, roots = dict.fromkeys(files), dict[Path, None]()
    texts = [
        json.dumps(manifest.components),
        manifest.attributes["config"],
        spec.name if spec else "",
    ]
    texts += [file.read_text("utf-8", "replace") for file in files]
    words: set[str] = set()
    while texts:
        words.update(re.findall(r"\w+", texts.pop()))
        for name in [name for name in paths if words.issuperset(name.split("."))]:
            if (file := paths.pop(name)).is_file():
                found[file] = None
                roots[file.parents[name.count(".") + (file.stem == "__init__")]] = None
                texts.append(file.read_text("utf-8", "replace"))
    return list(found), list(roots)


def with_r_files(files: Sequence[Path], manifest: Manifest) -> list[Path]:
    """These files, those of the study's estimators in R, and the R files that those name."""
    records = manifest.components.values()
    own = [x["file"] for x in records if str(x.get("_target_")).endswith(".REstimator")]
    found, waiting = dict.fromkeys(files), [Path(os.path.normpath(Path.cwd() / x)) for x in own]
    while waiting:
        if (file := waiting.pop()) not in found and file.is_file():
            found[file] = None
            named = map(Path, named_in([file.read_text("utf-8", "replace")], [file]))
            waiting += [each for each in named if each.suffix.lower() == ".r"]
    return list(found)


def named_in(texts: Iterable[str], files: Collection[Path]) -> dict[str, str]:
    """A hash of each further file that the source names, near itself or the working folder."""
    text = "\n".join(texts)
    folders = {Path.cwd(), *(folder for file in files for folder in file.parents[:2])}
    # As in ROOT / "data" / "wages.csv".
    words = set(_NAME_OF_A_FOLDER.findall(text))
    folders |= {x / word for x in folders for word in words if os.path.isdir(x / word)}  # noqa: PTH112
    paths = (
        os.path.normpath(x / name) for name in set(_NAME_OF_A_FILE.findall(text)) for x in folders
    )
    found = (path for path in named_files(set(paths)) if path not in files)
    return {x.as_posix(): hash_of_file(x) if x.stat().st_size < _MOST_HASHED else "" for x in found}


def name_of_copy(file: Path, content: bytes) -> str:
    """Revisions share the copy of a file that has not changed."""
    return f"{hashlib.sha256(content).hexdigest()[:DIGEST_LENGTH]}-{file.name}"


def save(folder: RunFolder, file: Path, content: bytes) -> None:
    """Keep a copy in the folder."""
    if not (copy := folder.sources / name_of_copy(file, content)).exists():
        write_atomically(copy, lambda partial: partial.write_bytes(content))


def read(folder: RunFolder, name: str) -> bytes:
    """The content of a copy."""
    copy = folder.sources / Path(name).name
    content = copy.read_bytes() if copy.is_file() else None
    if content is None or name_of_copy(Path(name.partition("-")[2]), content) != name:
        raise FolderError(f"{copy}, the run's copy of a source file, is missing or was edited.")
    return content
