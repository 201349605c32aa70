"""The rows of a cube of draws: the inverse of assembling it."""

import json

import numpy as np
import xarray as xr

from mcsim.model.blocks import CHECKSUMS, Block
from mcsim.model.layout import SAMPLE_CHECKSUM, Layout


def layout_of(draws: xr.Dataset) -> Layout:
    """A layout that holds the row of any fit in a cube."""
    of_a_fit = set(draws["status"].dims)
    names = [
        str(name)
        for name, each in draws.items()
        if of_a_fit <= set(each.dims) and name not in ("status", "message", SAMPLE_CHECKSUM)
    ]
    return Layout(
        {
            name: {
                str(dimension): draws[dimension].values.tolist()
                for dimension in draws[name].dims
                if dimension not in of_a_fit
            }
            for name in ("status", *names)
        }
    )


def block_of(fits: xr.Dataset, layout: Layout) -> Block:
    """The rows of one estimator in one cell, numbered from 0 whatever their labels are."""
    count = fits.sizes["replication"]
    parts = [
        fits[name].variable.transpose("replication", *own).values.reshape(count, -1)
        if name in fits
        else np.full((count, columns.stop - columns.start), np.nan)
        for name, own, columns in layout.slices()
    ]
    checksums = np.full((count, CHECKSUMS), np.nan)
    if SAMPLE_CHECKSUM in fits:
        checksums[:, 0] = fits[SAMPLE_CHECKSUM].values
    messages = {}
    if "message" in fits:
        texts, codes = json.loads(fits["message"].attrs["texts"]), fits["message"].values.tolist()
        messages = {at: texts[code] for at, code in enumerate(codes) if code}
    return Block("", 0, np.hstack(parts, dtype=float), layout, messages, checksums=checksums)
