"""What a Python function's code says, apart from its comments, its layout and its file."""

import ast
import bisect
import dis
import hashlib
import inspect
import itertools
import linecache
import textwrap
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

_OUTER_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_CHANGING_METHODS = {
    *("append", "appendleft", "extend", "insert", "add", "update", "setdefault", "put"),
    *("pop", "popleft", "popitem", "remove", "discard", "clear", "fit"),
}
# A call such as `np.mean(x)` compiles differently in a script and in a notebook.
_FILLERS = ("NOP", "PUSH_NULL", "EXTENDED_ARG")
_CONSTRUCTORS = ("__init__", "__post_init__")


class Import(NamedTuple):
    """An import statement. A relative `module` starts with its dots."""

    module: str
    names: tuple[str, ...]  # those after `from module import`


class Change(NamedTuple):
    """A variable, or an attribute of any object, that the code may change."""

    name: str
    is_attribute: bool
    is_certain: bool  # if not, it only calls a method such as `update`, which may change nothing


@dataclass(frozen=True)
class Code:
    """A function with the functions that are defined inside it.

    Attributes:
        instructions: A hash of its bytecode, which differs between versions of Python.
        globals: The global names that it reads.
        attributes: The attributes that it reads, of any object.
        paths: Each use of a global or an enclosing name, with the attributes that follow it.
        texts: The strings that are written in it.
    """

    instructions: str
    globals: frozenset[str]
    attributes: frozenset[str]
    paths: frozenset[tuple[str, ...]]
    texts: frozenset[str]
    imports: frozenset[Import]
    changes: frozenset[Change]


@lru_cache(maxsize=1024)
def read_code(code: CodeType) -> Code:
    """Read a function's bytecode, which unlike its file cannot have changed since it was loaded."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _FILLERS]
    offsets = [step.offset for step in steps]
    inner = [read_code(constant) for constant in code.co_consts if isinstance(constant, CodeType)]

    def with_inner(field: str, own: Any) -> frozenset[Any]:
        return frozenset(own).union(*(getattr(each, field) for each in inner))

    def named(*operations: str) -> Iterator[str]:
        return (step.argval for step in steps if step.opname in operations)

    arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    instructions = [_instruction(code, step, offsets) for step in steps]
    written = ascii([instructions, arguments, names, _handlers(code, offsets)])
    return Code(
        hashlib.sha256(written.encode()).hexdigest(),
        with_inner("globals", named("LOAD_GLOBAL", "LOAD_NAME")),
        with_inner("attributes", named(*_ATTRIBUTE_LOADS)),
        with_inner("paths", _paths(steps)),
        with_inner("texts", _texts([s.argval for s in steps if s.opname == "LOAD_CONST"])),
        with_inner("imports", _imports(steps)),
        with_inner("changes", () if code.co_name in _CONSTRUCTORS else _changes(code, steps)),
    )


def _instruction(code: CodeType, step: dis.Instruction, offsets: list[int]) -> str:
    value = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
    if isinstance(value, CodeType):
        return f"({read_code(value).instructions})"
    if isinstance(value, frozenset):  # its order differs between processes
        return repr(sorted(map(repr, value)))
    if step.opcode in dis.hasjrel:
        return f"{step.opname}:{bisect.bisect_left(offsets, value)}"
    if step.opname in _ATTRIBUTE_LOADS:
        return f".{value}"
    by_value = step.opcode in dis.hasconst or step.opcode in dis.hasname
    return f"{step.opname}:{value!r}" if by_value else f"{step.opname}:{step.arg}"


def _handlers(code: CodeType, offsets: list[int]) -> list[list[int]]:
    """Which instructions each `try` covers. The instructions themselves do not say."""
    entries = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    return [
        [bisect.bisect_left(offsets, at) for at in (each.start, each.end, each.target)]
        for each in entries
    ]


def _paths(steps: list[dis.Instruction]) -> Iterator[tuple[str, ...]]:
    for at, step in enumerate(steps):
        if step.opname in _OUTER_LOADS:
            following = itertools.islice(steps, at + 1, None)
            loads = itertools.takewhile(lambda each: each.opname in _ATTRIBUTE_LOADS, following)
            yield step.argval, *(each.argval for each in loads)


def _texts(constants: Any) -> Iterator[str]:
    for constant in constants:
        if isinstance(constant, str):
            yield constant
        elif isinstance(constant, tuple | frozenset):
            yield from _texts(constant)


def _imports(steps: list[dis.Instruction]) -> Iterator[Import]:
    for at, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            level, names = steps[at - 2].argval, steps[at - 1].argval
            yield Import("." * level + step.argval, names or ())


def _changes(code: CodeType, steps: list[dis.Instruction]) -> Iterator[Change]:
    # In `log.append(x)` and `self.cache[k] = v`, every step starts where the first name does.
    latest: dict[Any, tuple[str, bool]] = {}
    for step in steps:
        start = step.positions and (step.positions.lineno, step.positions.col_offset)
        is_attribute = step.opname in (*_ATTRIBUTE_LOADS, "STORE_ATTR")
        sets_item = step.opname in ("STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR")
        if step.opname in ("STORE_GLOBAL", "STORE_ATTR") or (
            step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        ):
            yield Change(step.argval, is_attribute, is_certain=True)
        elif sets_item or (is_attribute and step.argval in _CHANGING_METHODS):
            if start in latest:
                yield Change(*latest[start], is_certain=sets_item)
        elif is_attribute or step.opname in _OUTER_LOADS:
            latest[start] = step.argval, is_attribute


@lru_cache(maxsize=1024)
def source_of(code: CodeType) -> str | None:
    """A function's syntax, the same in every version of Python. None if it has no source."""
    # `inspect.getsource` would first look through every module, for a tenth of a second.
    lines = linecache.getlines(code.co_filename)[code.co_firstlineno - 1 :]
    try:
        text = textwrap.dedent("".join(inspect.getblock(lines)))
    except (SyntaxError, tokenize.TokenError):
        text = ""
    if not text:
        return None
    try:
        return _syntax(ast.parse(text))
    except SyntaxError:  # a lambda in the middle of a longer statement
        return "".join(text.split())


def _syntax(node: Any) -> str:
    if isinstance(node, list):
        return "".join(map(_syntax, node))
    if not isinstance(node, ast.AST):
        return "" if node is None else f"{node!r},"
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):  # a docstring
        return ""
    return f"{type(node).__name__}({_syntax([value for _, value in ast.iter_fields(node)])})"
