"""What an estimator fits for each observation, put back in the order of the frame."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcsim.engine.single import SingleFit
from mcsim.model import Status
from mcsim.panels.prepare.shaping import Shaped


def fitted_rows(single: SingleFit, index: pd.Index, shaped: Shaped | None = None) -> pd.DataFrame:
    """A column for each fitted array that has an entry an observation, and then `usable`."""
    shape = (len(index),) if shaped is None else shaped.data.output.shape
    arrays = single.fitted if single.status == Status.OK else {}
    arrays = {name: x for name, x in arrays.items() if np.shape(x) == shape}

    def aligned(values: np.ndarray, blank: float | bool) -> np.ndarray:
        if shaped is None:
            return values
        column = np.full(len(index), blank)
        column[shaped.kept] = values[shaped.place]
        return column

    columns = {name: aligned(np.asarray(x, float), np.nan) for name, x in sorted(arrays.items())}
    if columns and single.fitted_mask is not None and np.shape(single.fitted_mask) == shape:
        columns.setdefault("usable", aligned(np.asarray(single.fitted_mask, bool), False))
    return pd.DataFrame(columns, index)


def without_negative_rows(
    single: SingleFit, shaped: Shaped, inputs: Sequence[str]
) -> tuple[SingleFit, list[str]]:
    """The fit with no row usable whose elasticity or markup is negative, and a note of those."""
    shape = shaped.data.output.shape
    of_inputs = {f"{kind}_{name}" for kind in ("f", "lar_beta") for name in inputs}
    signed = [
        values
        for name, values in single.fitted.items()
        if np.shape(values) == shape
        and (name == "markup" or name in of_inputs or name.rpartition("_q")[0] in of_inputs)
    ]
    if not signed:
        return single, []
    usable = np.zeros(shape, bool)
    usable[shaped.place] = True
    if single.fitted_mask is not None and np.shape(single.fitted_mask) == shape:
        usable &= np.asarray(single.fitted_mask, bool)
    is_negative = (np.array(signed) < 0).any(axis=0) & usable
    single = dataclasses.replace(single, fitted_mask=usable & ~is_negative)
    if not is_negative.any():
        return single, []
    what = "elasticity or the markup" if "markup" in single.fitted else "elasticity"
    return single, [
        f"In {is_negative.sum():,} rows a fitted {what} is negative, so they are not usable. "
        "Values by row are far noisier than their averages, and overstate how firms differ."
    ]


def on_all_rows(fitted: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Spread fitted values, which are indexed by position, over all rows of the frame."""
    whole = fitted.reindex(range(len(index))).set_axis(index)
    return whole.assign(usable=whole["usable"].eq(True).to_numpy()) if "usable" in whole else whole


def left_out(single: SingleFit, rows: pd.DataFrame) -> list[str]:
    """A warning of fitted arrays that have no place among the rows."""
    names = [name for name in single.fitted if name not in rows and single.status == Status.OK]
    text = f"Fitted values without an entry for each row are left out: {', '.join(names)}."
    return [text] if names else []
