"""What all plots share: panels, colours and markers that survive print, and saving."""

import io
import itertools
import math
import os
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.report import cubes
from mcsim.report.escaping import one_line
from mcsim.report.plots.names import Names
from mcsim.store.files import write_atomically

# The palette of Okabe and Ito. Lines differ in marker and dash too, for print in grey.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP<X"
_DASHES = ("-", "--", "-.", ":")
_MOST_PANELS = 36


class _ShownInNotebooks(Figure):
    """IPython shows matplotlib's own figures only once pyplot or a magic has been used."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(figure: Figure) -> bytes:
    """The figure as PNG, at a screen's resolution."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return picture.getvalue()


def plain(text: object) -> str:
    """Escape a label, since matplotlib reads $ as mathematics and hides one that starts with _."""
    text = one_line(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def style(position: int, label: str, markers: bool = True) -> dict[str, Any]:
    """The look and the label of the line at this position."""
    look: dict[str, Any] = {
        "color": COLORS[position % len(COLORS)],
        "linestyle": _DASHES[position % len(_DASHES)],
        "label": plain(label),
    }
    if markers:
        look |= {"marker": _MARKERS[position % len(_MARKERS)], "markersize": 4}
    return look


def places(
    array: xr.DataArray, dimensions: Sequence[str], names: Names
) -> Iterator[tuple[str, dict[str, int]]]:
    """A title and an index for each combination of these dimensions that holds any data."""
    texts = {name: cubes.label_texts(array[name].values) for name in dimensions}
    for index in itertools.product(*(range(array.sizes[name]) for name in dimensions)):
        place = dict(zip(dimensions, index, strict=True))
        if array.isel(place).notnull().any():
            shown = [
                names.title(name, texts[name][at])
                for name, at in place.items()
                if array.sizes[name] > 1 or name in ("estimator", "parameter")
            ]
            yield ", ".join(shown), place


def estimators(array: xr.DataArray, names: Names) -> list[tuple[str, dict[str, int]]]:
    """The `places` of the estimators, or a single one if the array has no such dimension."""
    return list(places(array, ["estimator"] if "estimator" in array.dims else [], names))


def band(
    panel: Axes, x: np.ndarray, y: np.ndarray, lower: np.ndarray, upper: np.ndarray, **look: Any
) -> None:
    """Draw a line with a band. It passes over missing values."""
    x, y, lower, upper = (each[~np.isnan(y)] for each in (x, y, lower, upper))
    panel.plot(x, y, **look)
    panel.fill_between(x, lower, upper, color=look["color"], alpha=0.18, linewidth=0)


def panels(
    array: xr.DataArray, inner: Sequence[str], names: Names, **options: Any
) -> tuple[Figure, list[tuple[Axes, dict[str, int]]]]:
    """A figure with a panel for each combination of the dimensions that are not `inner`."""
    outer = [name for name in map(str, array.dims) if name not in inner]
    if not (found := list(places(array, outer, names))):
        raise SettingError(f"There are no values of {array.name} to plot.")
    figure, axes = grid([title for title, _ in found], **options)
    return figure, [(panel, place) for panel, (_, place) in zip(axes, found, strict=True)]


def share(
    found: Sequence[tuple[Axes, dict[str, int]]], axis: str, apart: Sequence[str] = ()
) -> None:
    """Give panels one `x` or `y` axis, except those that differ in a dimension of `apart`."""
    first: dict[tuple[int | None, ...], Axes] = {}
    for panel, place in found:
        if (other := first.setdefault(tuple(map(place.get, apart)), panel)) is not panel:
            getattr(panel, f"share{axis}")(other)


def grid(
    titles: Sequence[str], size: tuple[float, float] = (3.4, 2.8), across: int = 3
) -> tuple[Figure, list[Axes]]:
    """Titled panels. The figure belongs to no window, so it needs no display and no closing."""
    if len(titles) > _MOST_PANELS:
        raise SettingError(
            f"The plot would have {len(titles)} panels. Take fewer groups, or select fewer labels, "
            "as in parameter=beta_l."
        )
    columns = 2 if len(titles) == 4 and across > 1 else min(across, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = _ShownInNotebooks(
        figsize=(max(size[0] * columns, 5.5), size[1] * rows + 0.9), layout="constrained"
    )
    axes = [figure.add_subplot(rows, columns, at + 1) for at in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(textwrap.fill(plain(title), int(12 * size[0])), fontsize=10)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes


def finish(figure: Figure, source: xr.Dataset | None, note: str = "") -> Figure:
    """Add one legend for all panels, and below it the note and the cube's caveats."""
    entries: Mapping[str, Any] = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    width = figure.get_figwidth()
    if entries:
        across = max(1, int(width * 11 / (max(map(len, entries)) + 8)))
        figure.legend(
            entries.values(),
            entries,
            loc="outside upper center",
            ncols=across,
            frameon=False,
            fontsize=9,
        )
    if text := " ".join([note, *(cubes.warnings_of(source) if source is not None else ())]).strip():
        figure.supxlabel(textwrap.fill(plain(text), int(width * 16)), fontsize=8, x=0.01, ha="left")
    return figure


def positions(panel: Axes, coordinate: xr.DataArray, names: Names) -> np.ndarray:
    """Places on the horizontal axis: logarithmic for sizes that multiply, even steps for text."""
    labels, texts = coordinate.values, names.labels(coordinate)
    numeric = labels.dtype.kind in "iuf"
    x = labels.astype(float) if numeric else np.arange(len(labels), dtype=float)
    steps = np.diff(np.sort(x))
    if numeric and len(x) > 2 and x.min() > 0 and steps.max() > 1.9 * steps.min():
        panel.set_xscale("log")
        panel.minorticks_off()
    if len(x) <= 8 or not numeric:
        long_text = sum(map(len, texts)) > 36 and not numeric
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if long_text else {}
        panel.set_xticks(x, list(map(plain, texts)), **slant)
    return x


def picture_format(path: str | os.PathLike[str]) -> str:
    """The format that a file's ending stands for. An unknown ending is refused."""
    ending, known = Path(path).suffix.removeprefix(".").lower(), ("png", "pdf", "svg", "eps", "jpg")
    if ending not in known:
        raise SettingError(unknown("picture format", ending, known))
    return ending


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure in the format of the file's ending, such as .png, .pdf or .svg."""
    ending = picture_format(path)
    write_atomically(Path(path), lambda partial: figure.savefig(partial, format=ending, dpi=150))
