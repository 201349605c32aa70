"""What an estimator fits for each observation, put back in the order of the frame."""

import numpy as np
import pandas as pd

from mcsim.engine.single import SingleFit
from mcsim.model import Status
from mcsim.panels.shaping import Shaped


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


def on_all_rows(fitted: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """From some rows, which are indexed by their positions."""
    whole = fitted.reindex(range(len(index))).set_axis(index)
    return whole.assign(usable=whole["usable"].eq(True).to_numpy()) if "usable" in whole else whole


def left_out(single: SingleFit, rows: pd.DataFrame) -> list[str]:
    """A warning of fitted arrays that have no place among the rows."""
    names = [name for name in single.fitted if name not in rows and single.status == Status.OK]
    text = f"Fitted values without an entry for each row are left out: {', '.join(names)}."
    return [text] * bool(names)
