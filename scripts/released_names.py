"""Print the names that programs can rely on, one a line.

Run with a release installed, this gives tests/fixtures/released_names.txt.
"""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import re

from mcsim import catalog
from mcsim.cli.arguments import parse
from mcsim.cli.composition import DEFAULTS
from mcsim.cli.experiments import find_experiments

MODULES = ("", ".designs", ".estimators", ".scorers", ".numerics", ".report", ".report.plots")


def arguments(name, function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return
    for position, each in enumerate(parameters):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            continue
        yield f"{name}({each.name})"
        if each.kind != each.KEYWORD_ONLY:
            yield f"{name}({each.name}) is argument {position}"
        if each.default is each.empty:
            yield f"required: {name}({each.name})"


def is_ours(value):
    return str(getattr(value, "__module__", "")).startswith("mcsim")


def of_object(name, value):
    yield name
    if inspect.isclass(value):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        members = {key for base in value.__mro__ if is_ours(base) for key in vars(base)}
        for key in members | {field.name for field in fields}:
            if not key.startswith("_"):
                yield f"{name}.{key}"
                if inspect.isfunction(method := getattr(value, key, None)):
                    yield from arguments(f"{name}.{key}", method)
    if callable(value) and not isinstance(value, enum.EnumType):
        yield from arguments(name, value)


def help_of(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        parse([*command, "--help"])
    return text.getvalue()


def names():
    for module in (importlib.import_module(f"mcsim{each}") for each in MODULES):
        for key in module.__all__:
            yield from of_object(f"{module.__name__}.{key}", getattr(module, key))
    for command in re.findall(r"^    (\w+)", help_of(), re.MULTILINE):
        usage = help_of(command)
        for flag in re.findall(r"(?:^  |, )(--?[a-z][\w-]*)", usage, re.MULTILINE):
            yield f"mcsim {command} {flag}"
        for flag, choices in re.findall(r"(--[\w-]+) \{(.*?)\}", usage):
            yield from (f"mcsim {command} {flag} {choice}" for choice in choices.split(","))
    yield from (f"config key {key}" for key in DEFAULTS)
    yield from (f"experiment {name}" for name in find_experiments())
    for kind in ("designs", "estimators", "scorers"):
        yield from (f"{kind} {name}" for name in catalog.components(kind))


if __name__ == "__main__":
    print(*sorted(set(names())), sep="\n")
