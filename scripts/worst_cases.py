"""Search the boxes of experiments/maps for intervals that miss with no flag to say so.

It rewrites results/worst_cases.md. The arguments name the maps to search, by default all.
"""

import dataclasses
import sys
import warnings
from pathlib import Path

import jax.numpy as jnp

import mcsim
from mcsim.cli.config.building import cells_of
from mcsim.cli.config.composition import compose
from mcsim.model.flags import FLAGS

BUDGET, REPLICATIONS = 12_000, 2000
PARAMETERS = {
    "lp": ["beta_l", "beta_k"],
    "acf": ["beta_l", "beta_k"],
    "two_proxy_gmm": ["beta_l", "beta_k"],
    "matched_tsls": ["alpha_0", "alpha_1", "alpha_2"],
}
INTRODUCTION = f"""# Worst cases of the built-in estimators

`mcsim.worst_case` has searched the box of each experiment `maps/...`, with a budget of {BUDGET:,}
replications. It looked for the lowest share of fits whose 95% interval covers, or that have a flag.
The share and its 95% interval come from {REPLICATIONS:,} fresh replications.

| Estimator | Parameter | Covers or is flagged | Flagged | Failed | Where |
|---|---|---|--:|--:|---|
"""


class Excused(mcsim.Estimator):
    """A fit that has a flag gets an interval that covers everything."""

    estimator: mcsim.Estimator

    def fit(self, data, key):
        fit = self.estimator.fit(data, key)
        flags = jnp.array([fit.diagnostics[x] for x in FLAGS if x in fit.diagnostics]).any()

        def wide(values, to):
            return jnp.where(flags, to, values)

        return dataclasses.replace(
            fit,
            std_error={name: wide(error, 1e9) for name, error in fit.std_error.items()},
            interval={k: (wide(a, -1e9), wide(b, 1e9)) for k, (a, b) in fit.interval.items()},
            diagnostics={"flagged": flags},
        )


def row(name, parameter):
    (point,) = compose([f"experiment=maps/{name}"], [], False).points
    (cell,) = cells_of(dataclasses.replace(point, config=point.config | {"sweep": None}))
    found = mcsim.worst_case(
        cell.design,
        Excused(cell.estimators[name]),
        within=point.config["sweep"]["point"]["within"],
        parameter=parameter,
        budget=BUDGET,
        replications=REPLICATIONS,
        compile=True,
        progress=False,
    )
    share = "{:.3f} ({:.3f} to {:.3f})".format(found.value, *found.interval)
    flagged, failed = (found.summary[each].item() for each in ("mean_diagnostic", "n_failed"))
    where = ", ".join(f"{setting} {value:.2g}" for setting, value in found.settings.items())
    return f"| `{name}` | `{parameter}` | {share} | {flagged:.3f} | {failed} | {where} |\n"


def main():
    warnings.simplefilter("ignore")  # the table has the failures
    rows = []
    for name in sys.argv[1:] or PARAMETERS:
        for parameter in PARAMETERS[name]:
            rows.append(row(name, parameter))
            print(rows[-1], end="", flush=True)
    Path("results/worst_cases.md").write_text(INTRODUCTION + "".join(rows), encoding="utf-8")


if __name__ == "__main__":
    main()
