"""The paper's own tables and figures in a package, each with the flags of `mcsim report` for it."""

import json
import shlex
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from mcsim.model import SettingError
from mcsim.report.package.contents import RESULTS
from mcsim.store.files import write_text

PAPER, _FLAGS = "paper", "flags.json"
_PICTURES = (".pdf", ".png", ".svg", ".html")  # whose bytes differ from machine to machine
RunCommand = Callable[[Sequence[str]], object]


def write(root: Path, wanted: Sequence[Sequence[str]], run_command: RunCommand) -> dict[str, str]:
    """`wanted` has pairs of a file's name and its flags. Returns the command of each file."""
    flags: dict[str, list[str]] = {}
    for name, text in wanted:
        if Path(name).name != name or name in (_FLAGS, *flags) or not Path(name).suffix:
            raise SettingError(f"Each exhibit needs a file name of its own, with no folder: {name}")
        try:
            flags[name] = shlex.split(text)
        except ValueError as error:
            raise SettingError(f"Cannot read the flags of {name}: {error}.") from error
        if not _make(root, flags[name], root / PAPER / name, run_command):
            raise SettingError(f"`mcsim report` could not make {name} with the flags {text}.")
    if flags:
        write_text(root / PAPER / _FLAGS, json.dumps(flags, indent=2))
    return {
        f"{PAPER}/{name}": shlex.join(["mcsim", "report", RESULTS, *words, "--output", name])
        for name, words in flags.items()
    }


def differences(root: Path, run_command: RunCommand) -> Iterator[str]:
    """The tables that their flags do not make again."""
    if not (listing := root / PAPER / _FLAGS).exists():
        return
    for name, words in json.loads(listing.read_bytes()).items():
        if name.lower().endswith(_PICTURES):
            continue
        with tempfile.TemporaryDirectory() as temporary:
            packed, again = root / PAPER / name, Path(temporary, Path(name).name)
            is_made = _make(root, words, again, run_command) and packed.is_file()
            if not is_made or packed.read_bytes() != again.read_bytes():
                yield f"{PAPER}/{name} is not what the draws give"


def _make(root: Path, words: Sequence[str], output: Path, run_command: RunCommand) -> bool:
    return not run_command(["report", str(root / RESULTS), *words, "--output", str(output)])
