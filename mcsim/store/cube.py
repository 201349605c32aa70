"""Assemble rows into the one labelled cube of draws."""

import itertools
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcsim.model import Status
from mcsim.model.blocks import CHECKSUMS, Block
from mcsim.model.joint import coordinates_of
from mcsim.model.layout import GRID_PREFIX, SAMPLE_CHECKSUM, Layout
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


def _variables(
    manifest: Manifest, rows: RowStore | None = None
) -> tuple[dict[str, tuple[str, ...]], dict[str, list[Any]]]:
    """The dimensions of each variable and the labels of each, over all estimators."""
    dimensions: dict[str, tuple[str, ...]] = {**_ALWAYS, "status": ()}
    labels: dict[str, dict[Any, None]] = {"parameter": {}}
    found = (
        (rows.layout(key, cell.replications) for cell in manifest.cells for key in cell.series)
        if rows
        else ()
    )
    for layout in (*manifest.layouts.values(), *(each.variables for each in found if each)):
        for variable, own in layout.items():
            dimensions[variable] = tuple(dict.fromkeys([*dimensions.get(variable, ()), *own]))
            for dimension, values in own.items():
                labels.setdefault(dimension, {}).update(dict.fromkeys(values))
    return dimensions, {
        dimension: sorted(values) if dimension.startswith(GRID_PREFIX) else list(values)
        for dimension, values in labels.items()
    }


def coordinates(manifest: Manifest, rows: RowStore | None = None) -> dict[str, list[Any]]:
    """The labels of each dimension that has any."""
    labels = {**manifest.axes, "estimator": manifest.estimators, **_variables(manifest, rows)[1]}
    for name in manifest.implied:
        labels[name] = list(dict.fromkeys(cell.settings[name] for cell in manifest.cells))
    return {dimension: values for dimension, values in labels.items() if values}


def sizes(manifest: Manifest, rows: RowStore | None = None) -> list[int]:
    """The bytes that each variable of the cube takes for a replication."""
    dimensions, labels = _variables(manifest, rows)
    cells = math.prod(map(len, manifest.dimensions.values()))
    fits = cells * len(manifest.estimators)
    widths = [math.prod(len(labels[name]) for name in own) for own in dimensions.values()]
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
    dimensions, labels = _variables(manifest, rows)
    messages = _message_codes(manifest, rows)
    if messages:
        dimensions["message"] = ()
    swept = {**manifest.dimensions, **(at or {})}
    leading = {**swept, "estimator": manifest.estimators}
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
        for key in reversed(cell.series):  # the first estimator's checksums are written last
            place = manifest.place(cell) | {"estimator": manifest.series[key].name}
            index = tuple(positions[dimension][place[dimension]] for dimension in leading)
            targets = {variable: array[index] for variable, array in arrays.items()}
            if layout := manifest.layout(key):
                blocks = list(rows.blocks(key, cell.replications))
                for own, run in itertools.groupby(blocks, lambda block: block.layout):
                    _fill(targets, dimensions, positions, own or layout, list(run))
                _fill_notes(targets, blocks, messages)
                _fill_checksums(checksums[index[:-1]], blocks)
            else:
                targets["status"][: cell.replications] = Status.NOT_APPLICABLE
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
    if manifest.format_version > 2:
        origins = {ATTRIBUTE: Origins.of(manifest).to_json()} if manifest.components else {}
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
