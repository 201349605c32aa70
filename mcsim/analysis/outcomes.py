"""Which fits were run, and which of them failed."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from mcsim.model import Status
from mcsim.model.dimensions.joint import indexed, labels_along
from mcsim.model.validity import screened

NOT_FITTED = (Status.NOT_RUN, Status.NOT_APPLICABLE)


def status_counts(status: xr.DataArray) -> dict[str, xr.DataArray]:
    """The fits that were run, those that failed, and the count of each status."""
    known = status.attrs.get("flag_values", list(Status))
    outcomes = [
        code
        for code in Status
        if code != Status.NOT_RUN and (code in known or (status == code).any())
    ]
    counts = [(status == code).sum("replication", keep_attrs=False) for code in outcomes]
    fitted = (status.notnull() & ~status.isin(NOT_FITTED)).sum("replication", keep_attrs=False)
    names = xr.Variable("outcome", [code.name.lower() for code in outcomes])
    return {
        "n_run": fitted,
        "n_failed": fitted - counts[0],
        "status_count": xr.concat(counts, names).transpose(..., "outcome"),
    }


def failures(draws: xr.Dataset) -> pd.DataFrame:
    """A row for each fit that failed: its cell, estimator, replication, status and any message."""
    status = screened(indexed(draws))["status"]
    failed = np.nonzero((status.notnull() & ~status.isin([Status.OK, *NOT_FITTED])).values)
    columns = {
        name: values[at]
        for dimension, at in zip(status.dims, failed, strict=True)
        for name, values in labels_along(status, dimension).items()
    }
    labels = status_labels(status.values[failed])
    messages = [""] * len(labels)
    if "message" in draws.data_vars:
        texts = json.loads(draws["message"].attrs.get("texts", "[]"))
        codes = draws["message"].transpose(*status.dims).values[failed].tolist()
        messages = [texts[int(code)] if texts else "" for code in codes]
    return pd.DataFrame(
        {**columns, "status": labels}
        | ({} if "message" in columns else {"message": pd.array(messages, "string")})
    )


def status_labels(codes: np.ndarray) -> list[str]:
    """Each code in words."""
    known = {code.value: code.label for code in Status}
    return [known.get(code, f"code {code}") for code in codes.tolist()]
