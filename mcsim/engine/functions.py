"""What a Python function's code says, apart from its comments, its layout and its file."""

import ast
import bisect
import dis
import inspect
import linecache
import textwrap
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

_OUTER_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_CHANGING_METHODS = {
    *("append", "appendleft", "extend", "insert", "add", "update", "setdefault", "put"),
    *("pop", "popleft", "popitem", "remove", "discard", "clear", "write", "fit"),
}
# A call such as `np.mean(x)` compiles differently in a script and in a notebook.
_FILLERS = ("NOP", "PUSH_NULL", "EXTENDED_ARG")
_CONSTRUCTORS = ("__init__", "__post_init__")


@dataclass(frozen=True)
class Code:
    """A function with the functions that are defined inside it.

    Attributes:
        instructions: Its bytecode, which differs between versions of Python.
        globals: The global names that it reads.
        attributes: The attributes that it reads, of any object.
        changes: The names and attributes that it assigns to or changes in place.
    """

    instructions: str
    globals: frozenset[str]
    attributes: frozenset[str]
    changes: frozenset[str]


@lru_cache(maxsize=1024)
def read_code(code: CodeType) -> Code:
    """Read a function's bytecode, which unlike its file cannot have changed since it was loaded."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _FILLERS]
    offsets = [step.offset for step in steps]
    inner = [read_code(constant) for constant in code.co_consts if isinstance(constant, CodeType)]

    def named(*operations: str) -> frozenset[str]:
        return frozenset(step.argval for step in steps if step.opname in operations)

    changes = frozenset(() if code.co_name in _CONSTRUCTORS else _changed_names(code, steps))
    return Code(
        " ".join(_instruction(code, step, offsets) for step in steps),
        named("LOAD_GLOBAL", "LOAD_NAME").union(*(each.globals for each in inner)),
        named(*_ATTRIBUTE_LOADS).union(*(each.attributes for each in inner)),
        changes.union(*(each.changes for each in inner)),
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


def _changed_names(code: CodeType, steps: list[dis.Instruction]) -> Iterator[str]:
    # In `log.append(x)` and `self.cache[k] = v`, every step starts where the first name does.
    latest: dict[Any, str] = {}
    for step in steps:
        start = step.positions and (step.positions.lineno, step.positions.col_offset)
        calls_changer = step.opname in _ATTRIBUTE_LOADS and step.argval in _CHANGING_METHODS
        if step.opname in ("STORE_GLOBAL", "STORE_ATTR") or (
            step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        ):
            yield step.argval
        elif calls_changer or step.opname in ("STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"):
            if start in latest:
                yield latest[start]
        elif step.opname in (*_OUTER_LOADS, *_ATTRIBUTE_LOADS):
            latest[start] = step.argval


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
