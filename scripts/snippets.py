"""Run the snippets of the manual's pages, and write what they give into those pages.

    python scripts/snippets.py [PAGE ...]

A page runs from top to bottom in one empty folder. A block with a file's name as its title is saved
under that name. Other Python blocks share one process, and a console block is a shell script. A
block `text title="Output"` holds what the block before it prints, and a picture in docs/figures is
the file of that name that the page has made. The tests compare the pages with a run.
"""

import contextlib
import io
import json
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
import types
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```$', re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"!\[.*?\]\((?:docs/)?figures/(.*?)\)")
# tests/test_installs.py tries the installs, and tests/cli has a real SLURM.
INSTALLS = re.compile(r"^.*(pip install|-m venv|bin/activate).*\n", re.MULTILINE)
WITHOUT_SLURM = "submitit_slurm", "submitit_local"
PROGRESS = re.compile(r"^(.* fits in [\d.]+ s.*|Checking .*|Compar.*\d/.*)\n", re.MULTILINE)


def run_console(commands):
    script = INSTALLS.sub("", commands).replace(*WITHOUT_SLURM)
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"{commands}has failed:\n{done.stdout}")
    return done.stdout


def run_here(page):
    """Return what the block before each output has printed."""
    logging.getLogger("mcsim").disabled = True
    notebook = sys.modules["__main__"] = types.ModuleType("__main__")
    outputs, printed = [], ""
    for language, title, code in BLOCK.findall(Path(page).read_text(encoding="utf-8")):
        if title == "Output":
            outputs.append(PROGRESS.sub("", printed).strip("\n") + "\n")
        elif title:
            Path(title).parent.mkdir(exist_ok=True)
            Path(title).write_text(code, encoding="utf-8")
        elif language == "console":
            printed = run_console(code)
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile(code, "<cell>", "exec"), vars(notebook))
            printed = stream.getvalue()
        elif language != "text":
            raise ValueError(f"A block of {language} needs a file's name as its title.")
    return outputs


def run(page, folder):
    """The same, in a new process in that folder."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    program = (
        f"import json, runpy, sys; script = runpy.run_path({__file__!r});"
        "json.dump(script['run_here'](sys.argv[1]), sys.stdout)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, page],
        cwd=folder,
        env=os.environ | {"PATH": path, "COLUMNS": "100", "PYTHONUTF8": "1"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    if done.returncode:
        raise RuntimeError(f"{page}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def update(page):
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(run(page, folder))
        for name in PICTURE.findall(text):
            shutil.copy(Path(folder, name), ROOT / "docs" / "figures")

    def renewed(block):
        return f'```text title="Output"\n{next(outputs)}```' if block[2] == "Output" else block[0]

    page.write_text(BLOCK.sub(renewed, text), encoding="utf-8")


if __name__ == "__main__":
    for page in [Path(name).absolute() for name in sys.argv[1:]] or PAGES:
        update(page)
