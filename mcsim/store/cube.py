"""Assemble rows into the one labelled cube of draws."""

import itertools
import json
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcsim.model import SettingError, Status
from mcsim.model.blocks import CHECKSUMS, Block
from mcsim.model.dimensions.joint import coordinates_of
from mcsim.model.dimensions.paths import with_axes
from mcsim.model.layout import AXES, GRID_PREFIX, SAMPLE_CHECKSUM, Layout
from mcsim.model.methods import METHOD, ONLY, STATUSES, label_of, methods_of, of_method
from mcsim.model.validity import screened
from mcsim.store.manifest import CellRecord, Labels, Manifest
from mcsim.store.origins import ATTRIBUTE, Origins
from mcsim.store.rows import RowStore

_ALWAYS = {"estimate": ("parameter",), "std_error": ("parameter",), "truth": ("parameter",)}
_DTYPES = {
    "status": np.int8,
    "rejected": np.float32,
    "covered": np.float32,
    "warned": np.float32,
    "message": np.int32,
}
_BYTES_TO_MEASURE = 100
_EMPTY = {"status": Status.NOT_RUN.value, "message": 0}


class _Shape(NamedTuple):
    """What a cube has, over all estimators."""

    dimensions: dict[str, tuple[str, ...]]  # of each variable
    labels: dict[str, list[Any]]  # of each of those dimensions
    methods: dict[str, list[str]]  # of each estimator
    axes: dict[str, str]  # of each path

    @property
    def estimators(self) -> list[str]:
        labels = [label_of(name, each) for name, own in self.methods.items() for each in own]
        if twice := [label for label, count in Counter(labels).items() if count > 1]:
            raise SettingError(f"{twice[0]!r} names both an estimator and a method. Rename one.")
        return labels


def _shape(manifest: Manifest, rows: RowStore | None = None) -> _Shape:
    dimensions: dict[str, tuple[str, ...]] = {**_ALWAYS, "status": ()}
    labels: dict[str, dict[Any, None]] = {"parameter": {}}
    methods: dict[str, dict[str, None]] = {name: {} for name in manifest.estimators}
    layouts = list(manifest.layouts.values())
    for cell in manifest.cells:
        for key in cell.series:
            found = rows.layout(key, cell.replications) if rows else None
            layouts += [found.variables] if found else []
            own_methods = methods_of(found or manifest.layout(key))
            methods[manifest.series[key].name].update(dict.fromkeys(own_methods))
    for layout in layouts:
        for variable, own in layout.items():
            own = {name: values for name, values in own.items() if name != METHOD}
            dimensions[variable] = tuple(dict.fromkeys([*dimensions.get(variable, ()), *own]))
            for dimension, values in own.items():
                labels.setdefault(dimension, {}).update(dict.fromkeys(values))
    paths = [label.rpartition(":") for label in labels.pop("axis", ())]
    return _Shape(
        {name: own for name, own in dimensions.items() if name not in (AXES, STATUSES)},
        {
            name: sorted(x) if name.startswith(GRID_PREFIX) else list(x)
            for name, x in labels.items()
        },
        {name: list(own) or [ONLY] for name, own in methods.items()},
        {path: axis for path, _, axis in paths},
    )


def coordinates(manifest: Manifest, rows: RowStore | None = None) -> dict[str, list[Any]]:
    """The labels of each dimension that has any."""
    shape = _shape(manifest, rows)
    labels = {**manifest.axes, "estimator": shape.estimators, **shape.labels}
    for name in manifest.implied:
        labels[name] = list(dict.fromkeys(cell.settings[name] for cell in manifest.cells))
    return {dimension: values for dimension, values in labels.items() if values}


def sizes(manifest: Manifest, rows: RowStore | None = None) -> list[int]:
    """The bytes that each variable of the cube takes for a replication."""
    shape = _shape(manifest, rows)
    cells = math.prod(map(len, manifest.dimensions.values()))
    fits = cells * len(shape.estimators)
    widths = [math.prod(len(shape.labels[x]) for x in own) for own in shape.dimensions.values()]
    return [*(8 * fits * width for width in widths), 8 * cells * CHECKSUMS]


def peak_bytes(sizes: Sequence[int]) -> int:
    """The most memory that one replication takes on its way from the rows to the summary.

    The rows and the cube are held together. Beside them is a second cube if fits are screened out,
    or copies of one variable while it is checked, or those of one parameter while it is measured.
    """
    return 2 * sum(sizes) + max(sum(sizes), 3 * max(sizes)) + _BYTES_TO_MEASURE


def is_finished(manifest: Manifest, rows: RowStore) -> bool:
    """Whether every cell has all its replications."""
    return not any(rows.missing(key, wanted) for key, wanted in manifest.wanted().items())


def assemble(manifest: Manifest, rows: RowStore, at: Labels | None = None) -> xr.Dataset:
    """The draws, or those at some labels. What was not run is NaN, with the status `NOT_RUN`."""
    part = manifest.at(at or {})
    finished = is_finished(part, rows)
    replications = max(cell.replications for cell in part.cells or manifest.cells)
    if not finished:
        replications = min(replications, max(rows.reach(), 1))
    dimensions, labels, methods, axes = shape = _shape(manifest, rows)
    messages = _message_codes(manifest, rows)
    if messages:
        dimensions["message"] = ()
    swept = {**manifest.dimensions, **(at or {})}
    leading = {**swept, "estimator": shape.estimators}
    positions = {
        dimension: {label: position for position, label in enumerate(values)}
        for dimension, values in (leading | labels).items()
    }
    arrays = {
        variable: np.full(
            [*(len(positions[name]) for name in (*leading, *own)), replications],
            _EMPTY.get(variable, np.nan),
            _DTYPES.get(variable, np.float64),
        )
        for variable, own in dimensions.items()
    }
    checksums = np.full([*map(len, swept.values()), replications], np.nan)
    for cell in part.cells:
        place = tuple(positions[name][manifest.place(cell)[name]] for name in swept)
        for key in reversed(cell.series):  # the first estimator's checksums are written last
            name, layout = manifest.series[key].name, manifest.layout(key)
            blocks = list(rows.blocks(key, cell.replications)) if layout else []
            _fill_checksums(checksums[place], blocks)
            for method in methods[name]:
                index = *place, positions["estimator"][label_of(name, method)]
                targets = {variable: array[index] for variable, array in arrays.items()}
                if layout is None:
                    targets["status"][: cell.replications] = Status.NOT_APPLICABLE
                    continue
                own_blocks = [of_method(block, layout, method) for block in blocks]
                for own, run in itertools.groupby(own_blocks, lambda block: block.layout):
                    _fill(targets, dimensions, positions, own or layout, list(run))
                _fill_notes(targets, blocks, messages)
    draws = xr.Dataset(
        {name: ((*leading, *own, "replication"), arrays[name]) for name, own in dimensions.items()},
        coords=coordinates_of({**leading, **labels}, manifest.joint).assign(
            replication=np.arange(replications)
        ),
        attrs={
            "format_version": manifest.format_version,
            **manifest.attributes,
            "finished": int(finished),
            "study": manifest.identity,
        },
    )
    for name in manifest.implied:
        draws.coords[name] = _implied(manifest, name, swept)
    draws = with_axes(draws, axes)
    if manifest.format_version > 2:
        origins = (
            {ATTRIBUTE: Origins.of(manifest, methods).to_json()} if manifest.components else {}
        )
        draws[SAMPLE_CHECKSUM] = (*swept, "replication"), checksums, origins
    if messages:
        draws["message"].attrs = {"texts": json.dumps(["", *messages])}
    codes = list(Status)
    if manifest.format_version == 1:  # it opens as it was written
        codes = [code for code in codes if code <= Status.NOT_APPLICABLE]
    else:
        draws = screened(draws)
    draws["status"].attrs = {
        "flag_values": np.array(codes, np.int8),
        "flag_meanings": " ".join(code.name.lower() for code in codes),
    }
    return draws


def assemble_cell(manifest: Manifest, cell: CellRecord, rows: RowStore) -> xr.Dataset:
    """The draws of one cell, without the swept dimensions."""
    layouts = {manifest.series[key].layout for key in cell.series}
    used = {key: layout for key, layout in manifest.layouts.items() if key in layouts}
    return assemble(Manifest({}, [cell], manifest.series, {}, used, {}), rows)


def _implied(manifest: Manifest, name: str, swept: Labels) -> xr.Variable:
    """A setting that variants set. It lies along their axis, unless others bear on it too."""
    axis = manifest.implied[name]
    pairs = {(cell.labels[axis], cell.settings[name]) for cell in manifest.cells}
    dimensions = [axis] if len(pairs) == len(manifest.axes[axis]) else list(swept)
    values = {
        tuple(manifest.place(cell)[each] for each in dimensions): cell.settings[name]
        for cell in manifest.cells
    }
    hole = "" if isinstance(manifest.cells[0].settings[name], str) else np.nan
    places = itertools.product(*(swept[each] for each in dimensions))
    array = np.array([values.get(place, hole) for place in places])
    return xr.Variable(dimensions, array.reshape([len(swept[each]) for each in dimensions]))


def _fill_checksums(target: np.ndarray, blocks: Sequence[Block]) -> None:
    for block in blocks:
        if block.checksums is not None:
            own = block.checksums[:, 0]
            np.copyto(target[block.first : block.stop], own, where=~np.isnan(own))


def _fill(
    targets: dict[str, np.ndarray],
    dimensions: dict[str, tuple[str, ...]],
    positions: dict[str, dict[Any, int]],
    layout: Layout,
    blocks: Sequence[Block],
) -> None:
    for variable, own, columns in layout.slices():
        if variable == AXES:
            continue
        # A surface over fewer parameters than another estimator's is constant in the others.
        order = [*own, *(name for name in dimensions[variable] if name not in own)]
        target = targets[variable].transpose([*map(dimensions[variable].index, order), len(order)])
        index = np.ix_(*([positions[name][label] for label in own[name]] for name in own))
        shape = [*map(len, own.values()), *[1] * (len(order) - len(own))]
        for block in blocks:
            place: Any = (*index, ..., slice(block.first, block.stop))
            target[place] = block.rows[:, columns].T.reshape(*shape, len(block.rows))


def _message_codes(manifest: Manifest, rows: RowStore) -> dict[str, int]:
    """A number for each text. A text for each fit would take more room than all else."""
    texts = dict.fromkeys(
        text
        for cell in manifest.cells
        for key in cell.series
        for block in rows.blocks(key, cell.replications)
        for _, text in sorted(block.messages.items())
    )
    return {text: code for code, text in enumerate(texts, 1)}


def _fill_notes(
    targets: dict[str, np.ndarray], blocks: Sequence[Block], codes: dict[str, int]
) -> None:
    for block in blocks:
        for replication, text in block.messages.items():
            targets["message"][replication] = codes[text]
        if block.layout and "seconds" in block.layout.variables and "warned" in targets:
            np.nan_to_num(targets["warned"][..., block.first : block.stop], copy=False)
