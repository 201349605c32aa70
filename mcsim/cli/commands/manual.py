"""What the docstrings say of a class, with the settings that it inherits in one list."""

import dataclasses
import inspect
import shutil
import textwrap
import typing
from typing import Any, NamedTuple

import docstring_parser

from mcsim.model.errors import SettingError, unknown
from mcsim.model.settings.base import Settings
from mcsim.model.settings.rebuilding import resolve


class Setting(NamedTuple):
    """A field. `choices` is empty unless it takes one of a few values."""

    name: str
    default: str
    choices: tuple[Any, ...]
    meaning: str


def parsed(definition: Any) -> docstring_parser.Docstring:
    """The docstring of a class or function, in sections."""
    return docstring_parser.parse(definition.__doc__ or "", docstring_parser.Style.GOOGLE)


def _family(cls: type) -> list[type]:
    package = ".".join(cls.__module__.split(".")[:2])
    return [base for base in cls.__mro__ if base.__module__.startswith(package)]


def description(cls: type) -> list[str]:
    """The paragraphs after a built-in's first line: its source and model, and what it inherits."""
    texts = [inspect.getdoc(inspect.getmodule(cls))]
    texts += [parsed(base).long_description for base in _family(cls)]
    return [paragraph for text in filter(None, texts) for paragraph in text.split("\n\n")]


def settings(cls: Any) -> list[Setting]:
    """All fields, the inherited ones last. One entry of a docstring may describe several."""
    meanings = {
        name.strip(): " ".join((entry.description or "").split())
        for base in reversed(_family(cls))
        for entry in parsed(base).params
        for name in entry.arg_name.split(",")
    }
    order = [name for base in cls.__mro__ for name in inspect.get_annotations(base)]
    return [
        Setting(
            field.name,
            "(required)" if field.default is dataclasses.MISSING else repr(field.default),
            typing.get_args(field.type) if typing.get_origin(field.type) is typing.Literal else (),
            meanings.get(field.name, ""),
        )
        for field in sorted(dataclasses.fields(cls), key=lambda field: order.index(field.name))
    ]


def page(name: str, target: str, known: list[str]) -> str:
    """The page of `mcsim list NAME`. `known` holds the names to suggest for a misspelt one."""
    if "." not in target:
        raise SettingError(unknown("name", name, known))
    if not (isinstance(cls := resolve(target), type) and issubclass(cls, Settings)):
        raise SettingError(f"{target} is not a mcsim Design, Estimator or Scorer.")
    width = min(shutil.get_terminal_size().columns, 100)

    def filled(text: str, indent: str = "") -> str:
        if text.startswith((" ", "- ")) or "\n  " in text:  # equations and lists keep their lines
            return text
        return textwrap.fill(text, width, initial_indent=indent, subsequent_indent=indent)

    lines = ["Settings:" if settings(cls) else "It has no settings."]
    for each in settings(cls):
        choices = f"One of {', '.join(map(str, each.choices))}. " if each.choices else ""
        lines += [f"  {each.name} = {each.default}", filled(choices + each.meaning, " " * 6)]
    parts = [
        filled(f"{name}: {parsed(cls).short_description or ''}"),
        *map(filled, description(cls)),
        "\n".join(filter(None, lines)),
        f"In Python: {target}()\nIn a config: {{_target_: {name}}}",
    ]
    return "\n\n".join(parts)
