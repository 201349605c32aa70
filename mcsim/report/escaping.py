"""Keep users' text as text in LaTeX, Markdown, CSV and terminals."""

import re
import sys
import unicodedata

import pandas as pd

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # After a line break these would start an argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "§": r"\S{}",
    "¶": r"\P{}",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "æ": r"\ae{}",
    "ł": r"\l{}",
    "±": r"$\pm$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)$")
_CAPITALS_IN_TEX = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"


def one_line(text: object) -> str:
    """Without line breaks, and without the control characters that a terminal would obey."""
    return "".join(
        " " if unicodedata.category(each) in ("Cc", "Zl", "Zp") else each for each in str(text)
    )


def printable(text: str) -> str:
    """The text with escapes for what standard output cannot encode, so that `print` cannot fail."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def latex(text: str) -> str:
    """Text that pdflatex sets as it is, or as code points where it has no glyph."""
    characters = unicodedata.normalize("NFC", one_line(text))
    return re.sub("-(?=-)", "-{}", "".join(map(_latex_character, characters)))


def _latex_character(character: str) -> str:
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if greek := _GREEK.match(unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if (
            greek[1] == "SMALL"
            and "\N{GREEK SMALL LETTER ALPHA}" <= character <= "ω"
            and name != "omicron"
        ):
            return f"$\\{name}$"
        if name in _CAPITALS_IN_TEX.split():
            return f"$\\{name.capitalize()}$"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def markdown(text: str) -> str:
    """Escape all markup. An underscore inside a word is not markup, and stays as it is."""
    return re.sub(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text))


def spreadsheet(text: object) -> object:
    """Text that a spreadsheet will not run as a formula. Numbers are left alone."""
    if not isinstance(text, str) or not text.lstrip(" ").startswith(
        ("=", "+", "-", "@", "\t", "\r")
    ):
        return text
    return text if re.fullmatch(r"[+-]?\d*\.?\d+(e[+-]?\d+)?", text) else f"'{text}"


def frame_as_csv(frame: pd.DataFrame) -> str:
    """CSV whose header and text cells are safe to open."""
    safe = frame.copy()
    for name in frame.columns:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            safe[name] = frame[name].map(spreadsheet)
    return str(safe.rename(columns=spreadsheet).to_csv(index=False, lineterminator="\n"))
