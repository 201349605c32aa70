"""The user's files that a study is made of, and their copies in its folder."""

import hashlib
import json
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from mcsim.engine.identity.user_modules import own_modules
from mcsim.engine.sources import is_library
from mcsim.model import FolderError
from mcsim.model.hashes import DIGEST_LENGTH
from mcsim.store.files import write_atomically
from mcsim.store.folder import RunFolder
from mcsim.store.manifest import Manifest


def script() -> Path | None:
    """The file that Python is running, if that is the user's."""
    file = getattr(sys.modules["__main__"], "__file__", None)
    return Path(file).absolute() if file and not is_library(file) and Path(file).is_file() else None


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
