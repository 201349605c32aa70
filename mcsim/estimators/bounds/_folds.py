"""Keep the bounds from depending on the order of the firms."""

import jax
import jax.numpy as jnp
import numpy as np

from mcsim.estimators._panel import Rows, period_mean
from mcsim.model import Panel


def dealt_out(panel: Panel) -> Panel:
    """The firms by their relative size, with every other one in the second half."""
    rows = Rows(panel)
    levels = rows.stack([rows.y, *rows.state.values()])
    sizes = ((levels - period_mean(levels, rows.weight)) * rows.weight).sum(axis=1)
    ranks = np.arange(len(panel.output))
    order = jnp.lexsort(sizes[:2])[np.append(ranks[::2], ranks[1::2])]
    return jax.tree.map(lambda column: jnp.asarray(column)[order], panel)
