"""Several methods from one fit: they share a row, and become estimators of their own in a cube.

Each variable of such a row has the further dimension `method`. The row's own status says whether
the fit as a whole was made, and `method_status` how each method ended.
"""

import functools
import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mcsim.model.blocks import Block
from mcsim.model.errors import SettingError, unknown
from mcsim.model.layout import AXES, Layout
from mcsim.model.status import Status

METHOD, STATUSES = "method", "method_status"
ONLY = ""  # the method of a fit that returns one estimate
_SHARED = ("truth", AXES)


def label_of(estimator: str, method: str) -> str:
    """What a cube calls one method of an estimator."""
    return f"{estimator}.{method}" if method else estimator


def estimator_of(label: str, estimators: Collection[str]) -> str:
    """The estimator that has this name, or a method of that name."""
    if not (owners := [name for name in estimators if f"{label}.".startswith(f"{name}.")]):
        raise SettingError(unknown("estimator", label, estimators))
    return max(owners, key=len)


def methods_of(layout: Layout | None) -> list[str]:
    """The methods in a layout, which are none if its fits return one estimate."""
    return list(layout.variables.get(STATUSES, {}).get(METHOD, ())) if layout else []


def one_row(xp: Any, rows: Mapping[str, tuple[Layout, Any]], valid: Any) -> tuple[Layout, Any]:
    """Join the rows of a fit's methods."""
    if ONLY in rows:
        return rows[ONLY]
    layout, sources = _joined(json.dumps({name: x.variables for name, (x, _) in rows.items()}))
    status = xp.where(xp.asarray(valid), Status.OK.value, Status.INVALID_SAMPLE.value)
    parts = [xp.array([status, xp.nan]), *(row for _, row in rows.values())]
    return layout, xp.concatenate(parts)[sources]


@functools.lru_cache(maxsize=64)
def _joined(layouts: str) -> tuple[Layout, np.ndarray]:
    """The layout, and each column's place among a status, a NaN and the methods' own rows."""
    own = {method: Layout(variables) for method, variables in json.loads(layouts).items()}
    wide, start, places = Layout.union(list(own.values())), 2, []
    for layout in own.values():
        places.append(layout.spread(start + np.arange(layout.width, dtype=float)[None], wide)[0])
        start += layout.width
    variables: dict[str, dict[str, list[Any]]] = {"status": {}}
    sources = [np.zeros(1)]
    for name, labels, columns in wide.slices():
        by_method = np.array(places)[:, columns]
        if name in _SHARED:
            variables[name], by_method = labels, np.fmin.reduce(by_method)
        else:
            variables[STATUSES if name == "status" else name] = {METHOD: list(own), **labels}
        sources.append(by_method.ravel())
    return Layout(variables), np.nan_to_num(np.concatenate(sources), nan=1).astype(int)


def of_method(block: Block, layout: Layout, method: str) -> Block:
    """The rows as they would be had the fit returned only this method."""
    layout = block.layout or layout
    if not (held := methods_of(layout)):
        return block
    count, variables, parts = len(block.rows), {}, {}
    for name, labels, columns in layout.slices():
        values = block.rows[:, columns].reshape(count, *map(len, labels.values()))
        if METHOD in labels:
            if method not in labels[METHOD]:
                continue
            values = values.take(labels[METHOD].index(method), 1 + list(labels).index(METHOD))
        variables[name] = {key: each for key, each in labels.items() if key != METHOD}
        parts[name] = values.reshape(count, -1)
    own = parts.pop(STATUSES) if method in held else np.full((count, 1), np.nan)
    variables.pop(STATUSES, None)
    has_methods = ~np.isnan(block.rows[:, layout.columns_of(STATUSES)]).all(axis=1, keepdims=True)
    parts["status"] = np.where(
        has_methods, np.nan_to_num(own, nan=Status.NOT_APPLICABLE), parts["status"]
    )
    return replace(block, rows=np.hstack(list(parts.values())), layout=Layout(variables))
