"""What a table calls things: readable headings, the user's own names, and mathematics."""

import contextlib
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.model.layout import stem

# Each piece of text, and whether it is mathematics.
Parts = tuple[tuple[str, bool], ...]

_HEADINGS = {
    **{name: name.upper() for name in ("sd", "mse", "rmse", "iqr")},
    "mean_se": "Mean SE",
    "model_se": "Model SE",
    "model_se_error": "Error of model SE (%)",
    "mse_difference": "MSE difference",
    **{f"relative_{name}": f"Relative {name.upper()}" for name in ("sd", "mse", "rmse")},
    "warp_speed_coverage": "Bootstrap coverage",
    "warp_speed_rejection_rate": "Bootstrap rejection rate",
    "precision_gain": "Precision gain (%)",
    "bias_eliminated_coverage": "Bias-eliminated coverage",
    "test_rejection_rate": "Test rejection rate",
    "rejection_surface": "Rejection rate",
    "size_adjusted_power": "Size-adjusted power",
    "critical_p_value": "Critical p-value",
    "n_run": "Replications",
    "n_valid": "Valid fits",
    "n_failed": "Failed",
    "n_std_error": "Fits with an SE",
    "n_interval": "Intervals",
    "n_length": "Non-empty intervals",
    "n_paired": "Pairs",
    "n_no_truth": "Fits without a truth",
    "n_cut_off": "Sets cut off",
}
_MATHEMATICS = re.compile(r"(?<!\\)\$((?:[^$\\]|\\.)+)\$")
_ACCENTS = {"hat": "\u0302", "tilde": "\u0303", "bar": "\u0304"}
_SYMBOLS = {"times": "\u00d7", "infty": "∞", "leq": "≤", "geq": "≥", "pm": "±", "ell": "\u2113"}


class Wording(str):
    """Plain text that has another form where a table is typeset."""

    parts: Parts

    @classmethod
    def of(cls, plain: str, parts: Iterable[tuple[str, bool]]) -> Self:
        """Make one from its plain text and the parts of its typeset form."""
        self = str.__new__(cls, plain)
        self.parts = tuple(parts)
        return self


class Math(Wording):
    r"""Mathematics for a table's names, caption or notes. Any other string stays text.

    It goes into LaTeX and Markdown as it is. `Math(r"\beta_1")` is all mathematics, and in
    `Math(r"Bias of $\hat\beta$")` only what stands between dollars is.

    Args:
        source: The LaTeX.
        text: What plain text, CSV and HTML show; by default the source with Greek letters.
    """

    def __new__(cls, source: str, text: str | None = None) -> Self:
        if not isinstance(source, str) or not isinstance(text, str | None):
            raise SettingError(f"Math takes text, as in Math(r'\\beta'), not {source!r}.")
        if re.search("[\a\b\f\n\r\t\v]", source):
            raise SettingError(
                f"The mathematics {source!r} has a control character. Write a raw string, as in "
                "Math(r'\\beta'); in YAML, use single quotes."
            )
        pieces = _MATHEMATICS.split(source)
        if any(re.search(r"(?<!\\)\$", piece) for piece in pieces):
            raise SettingError(f"The mathematics {source!r} has a dollar without its partner.")
        parts = [(piece, at % 2 == 1 or len(pieces) == 1) for at, piece in enumerate(pieces)]
        plain = "".join(_as_text(piece) if is_math else piece for piece, is_math in parts)
        return cls.of(plain if text is None else text, (part for part in parts if part[0]))


def _as_text(source: str) -> str:
    def symbol(command: re.Match[str]) -> str:
        name = command[1].removeprefix("var").replace("ambda", "amda")
        with contextlib.suppress(KeyError):
            case = "CAPITAL" if name[0].isupper() else "SMALL"
            return _SYMBOLS.get(name) or unicodedata.lookup(f"GREEK {case} LETTER {name}")
        return command[0]

    text = re.sub(r"\\([A-Za-z]{2,})", symbol, source)
    text = re.sub(r"\\(hat|tilde|bar) ?\{?(\w)\}?", lambda m: m[2] + _ACCENTS[m[1]], text)
    text = re.sub(r"\\(?:text|math)[a-z]*\{([^{}]*)\}", r"\1", text)
    return re.sub(r"(?<=[_^])\{(\w)\}", r"\1", text)


def parts_of(text: str) -> Parts:
    """The typeset form of any text."""
    return text.parts if isinstance(text, Wording) else ((text, False),)


def joined(separator: str, texts: Iterable[str]) -> Wording:
    """As `separator.join`, which would lose the typeset forms."""
    listed = list(texts)
    parts = [part for text in listed for part in ((separator, False), *parts_of(text))][1:]
    return Wording.of(separator.join(listed), parts)


def typeset(text: str, escape: Callable[[str], str]) -> str:
    """The text for LaTeX or Markdown, with all but its mathematics escaped."""
    return "".join(f"${part}$" if is_math else escape(part) for part, is_math in parts_of(text))


def readable(text: str) -> str:
    """The text for HTML and figures, which show readable headings but no mathematics."""
    parts = parts_of(text)
    return str(text) if any(is_math for _, is_math in parts) else "".join(p for p, _ in parts)


def heading(name: str) -> Wording:
    """The heading for one of mcsim's own names. Plain text and CSV still show the name itself."""
    words = _HEADINGS.get(name, name.replace("_", " "))
    return Wording.of(name, [(words[:1].upper() + words[1:], False)])


def as_wording(what: str, value: Any) -> str:
    """Text, or a config's `{math: ..., text: ...}`."""
    if isinstance(value, Mapping) and {"math"} <= value.keys() <= {"math", "text"}:
        return Math(value["math"], value.get("text"))
    if not isinstance(value, str | int | float):
        raise SettingError(f"{what} must be text or mathematics, but it is {value!r}.")
    return value if isinstance(value, str) else str(value)


class Renaming:
    """The user's names for dimensions and labels.

    Args:
        rename: New names by old ones. Under a dimension's name may stand those of its labels alone.
        labels: The labels that there are, by dimension.
    """

    def __init__(self, rename: Any, labels: Mapping[str, Iterable[str]]) -> None:
        if not isinstance(rename, Mapping):
            raise SettingError("rename must map names to new ones, as in {'ols': 'OLS'}.")
        self._names: dict[tuple[str | None, str], str] = {}
        self._known = {name: [*own, *map(stem, own)] for name, own in labels.items()}
        for old, new in rename.items():
            if isinstance(new, Mapping) and old in labels and "math" not in new:
                for label, shown in new.items():
                    self._add(old, label, shown)
            else:
                self._add(None, old, new)

    def _add(self, dimension: str | None, old: Any, new: Any) -> None:
        everywhere = (each for name, own in self._known.items() for each in (name, *own))
        valid = dict.fromkeys(self._known[dimension] if dimension else everywhere)
        old = f"{old:.10g}" if isinstance(old, float) and str(old) not in valid else str(old)
        if old not in valid:
            raise SettingError(f"rename: {unknown('name', old, valid)}")
        self._names[dimension, old] = as_wording(f"The new name of {old}", new)

    def dimension(self, name: str) -> str | None:
        """The new name of a dimension, if it has one."""
        return self._names.get((None, name))

    def label(self, dimension: str, label: str) -> str | None:
        """The new name of a label. An element of a vector takes the vector's new name."""
        for old in dict.fromkeys((label, stem(label))):
            new = self._names.get((dimension, old), self._names.get((None, old)))
            if new is None:
                continue
            place = label.removeprefix(old)
            (source, is_math), *others = parts_of(new) or [("", False)]
            if place and is_math and not others and re.fullmatch(r"\[[\d,]+\]", place):
                return Wording.of(new + place, [(f"{{{source}}}_{{{place[1:-1]}}}", True)])
            return joined("", [new, place]) if place else new
        return None
