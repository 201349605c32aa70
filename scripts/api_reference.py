"""Write docs/api.md from the docstrings: `python scripts/api_reference.py`."""

import dataclasses
import enum
import functools
import inspect
import re
from pathlib import Path

import mcsim
from mcsim.cli.commands import manual

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
MODULES = [mcsim, mcsim.numerics, mcsim.report, mcsim.report.plots]
BUILT_IN = [mcsim.designs, mcsim.estimators, mcsim.scorers]
INTRODUCTION = """# API reference

`python scripts/api_reference.py` writes this page from the docstrings.
"""


def one_line(text):
    return " ".join((text or "").split())


def signature(definition, drop_self=False):
    """Without the annotations, whose text differs between versions of Python and JAX."""
    whole = inspect.signature(definition)
    parameters = [each.replace(annotation=each.empty) for each in whole.parameters.values()]
    bare = whole.replace(parameters=parameters[drop_self:], return_annotation=whole.empty)
    return re.sub(r"<factory>|<Status.OK: 0>", lambda m: "{}" if "f" in m[0] else "OK", str(bare))


def body(definition):
    parsed = manual.parsed(definition)
    entries = [f"- `{each.arg_name}`: {one_line(each.description)}" for each in parsed.params]
    returns = parsed.returns and f"Returns {one_line(parsed.returns.description)}"
    return [parsed.short_description, parsed.long_description, "\n".join(entries), returns]


def members(cls):
    if issubclass(cls, enum.Enum):
        yield "- " + ", ".join(f"`{each.name}` ({each.value})" for each in cls)
    for name, member in vars(cls).items():
        function = getattr(member, "fget", None) or getattr(
            member, "func", getattr(cls, name, None)
        )
        if name.startswith("_") or not inspect.isroutine(function) or not function.__doc__:
            continue
        takes_self = "self" in inspect.signature(function).parameters
        call = (
            ""
            if isinstance(member, property | functools.cached_property)
            else signature(function, takes_self)
        )
        yield f"- `.{name}{call}`: " + one_line(
            " ".join(filter(None, body(function))).replace("- `", "`")
        )


def entry(module, name):
    definition = getattr(module, name)
    is_class = inspect.isclass(definition)
    has_fields = dataclasses.is_dataclass(definition) and dataclasses.fields(definition)
    call = not is_class or has_fields or definition is mcsim.report.Math
    parts = [f"### {name}", call and f"`{module.__name__}.{name}{signature(definition)}`"]
    return [*parts, *body(definition), is_class and "\n".join(members(definition))]


def built_in(module, name):
    cls = getattr(module, name)
    settings = [
        f"- `{each.name} = {each.default}`" + f": {each.meaning}" * bool(each.meaning)
        for each in manual.settings(cls)
    ]
    summary = manual.parsed(cls).short_description
    return [f"### {name}", summary, *manual.description(cls), "\n".join(settings)]


def text():
    links = (f"[{m.__name__}](#{m.__name__.replace('.', '')})" for m in MODULES + BUILT_IN)
    parts = [INTRODUCTION.strip(), " | ".join(links)]
    for module in MODULES + BUILT_IN:
        parts.append(f"## {module.__name__}")
        for name in sorted(set(module.__all__) - {"plots"}):
            parts += (built_in if module in BUILT_IN else entry)(module, name)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
