"""Run every example as it stands, and write results/gallery.md from what it prints and draws."""

import ast
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
INTRODUCTION = """# Gallery

Each of these is a whole study, with the output that it gives. They are the scripts in `examples/`,
and are meant to be copied. The tests compare their results with values from outside.
"""
# A page cannot show a PDF, so each figure is saved as a picture instead.
PROGRAM = """
import runpy, sys
from mcsim.report import plots
save = plots.save
plots.save = lambda figure, path: save(figure, "figure.png")
runpy.run_path(sys.argv.pop(), run_name="__main__")
"""


def section(script):
    source = script.read_text(encoding="utf-8")
    tree = ast.parse(source)
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    parts = [f"## {script.stem}", ast.get_docstring(tree)]
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output(
            [sys.executable, "-c", PROGRAM, script],
            cwd=folder,
            env=os.environ | {"COLUMNS": "100"},
            text=True,
        )
        if printed:
            parts.append(f'```text title="Output"\n{printed.rstrip()}\n```')
        if (figure := Path(folder, "figure.png")).exists():
            shutil.copy(figure, ROOT / "results" / "figures" / f"example_{script.stem}.png")
            parts.append(f"![The figure of {script.name}](figures/example_{script.stem}.png)")
    return "\n\n".join([*parts, f'```python title="{script.name}"\n{code}\n```\n'])


if __name__ == "__main__":
    sections = map(section, sorted((ROOT / "examples").glob("*.py")))
    (ROOT / "results" / "gallery.md").write_text("\n".join([INTRODUCTION, *sections]), "utf-8")
