"""What MkDocs needs to build the site. It has the repository's layout, so links hold in both."""

import html
import inspect
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import mcsim
from mcsim.cli.commands import manual
from mcsim.study.options import Options

ROOT = Path(__file__).parents[1]
FILES = (
    "*.md",
    "LICENSE",
    "docs/**/*.*",
    "examples/*.*",
    "results/*.md",
    "results/figures/*.png",
    "results/[ds]*/**/tables.md",
    "results/reproductions/**/tables.md",
)
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    for file in [each for each in files if each.src_dir == config.docs_dir]:
        files.remove(file)
    for path in sorted(path for pattern in FILES for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix()
        files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.name == "tables":  # a run's tables have captions, and no heading
        return f"# {'/'.join(Path(page.file.src_uri).parts[2:-1])}\n\n{markdown}"
    if page.file.name == "built-ins":
        return "\n\n".join([markdown, *filter(None, built_ins())])
    if page.file.name == "api":
        return "\n\n".join([markdown, *api()])
    return markdown


def api():
    """Each public name by its own module, since mkdocstrings cannot see through lazy imports."""
    for module in (mcsim, mcsim.numerics, mcsim.report, mcsim.report.plots):
        yield f"## {module.__name__}"
        for name in sorted(module.__all__, key=str.lower):
            if not inspect.ismodule(definition := getattr(module, name)):
                yield f"::: {definition.__module__}.{name}"
            if definition is mcsim.run:  # whose docstring gets these when it is imported
                yield "Its further `options` are:"
                yield "\n".join(
                    f"- `{x.name}={x.default}`: {x.meaning}" for x in manual.settings(Options)
                )


def built_ins():
    """With the settings that each inherits, which mkdocstrings would leave out."""
    for module in (mcsim.designs, mcsim.estimators, mcsim.scorers):
        yield f"## {module.__name__}"
        for name in sorted(module.__all__):
            cls = getattr(module, name)
            yield from (f"### {name}", manual.parsed(cls).short_description)
            for text in manual.description(cls):
                is_equation = " = " in text and not text.rstrip().endswith(".")
                yield f"```text\n{text}\n```" if is_equation or text.startswith(" ") else text
            rows = [f"| `{x.name}` | `{x.default}` | {x.meaning} |" for x in manual.settings(cls)]
            yield rows and "\n".join(["| Setting | Default | Meaning |", "|---|---|---|", *rows])


def on_page_content(content, **_):
    """Browsers set MathML themselves, with no script to load."""

    def as_mathml(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return FORMULA.sub(as_mathml, content)
