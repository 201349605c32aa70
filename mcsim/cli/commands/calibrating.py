"""`mcsim fit --calibrate`: an experiment around a fit, as a file."""

import logging
from pathlib import Path
from typing import Any

import yaml

import mcsim
from mcsim.cli.config.building import build
from mcsim.model.settings.description import describe
from mcsim.panels.results import FitResult
from mcsim.store.files import write_text

_RIVALS = ("ols", "fixed_effects", "op", "lp", "acf", "wooldridge")
_log = logging.getLogger("mcsim")


def write_experiment(result: FitResult, path: Path) -> None:
    """The usual estimators, and the fitted one, on the calibrated design."""
    design, fitted = mcsim.calibrate(result), result.estimator
    rivals = {name: build("estimators", name) for name in _RIVALS}
    estimators = {
        name: describe(fitted) if type(rival) is type(fitted) else name
        for name, rival in rivals.items()
    }
    if all(type(rival) is not type(fitted) for rival in rivals.values()):
        estimators["fitted"] = describe(fitted)
    if not design.investment:
        del estimators["op"]
    experiment = {
        "description": f"Estimators on a panel calibrated to a fit by {type(fitted).__name__}",
        "caveat": (
            "The fit is taken as the truth, so this cannot "
            "show whether its model holds in the data."
        ),
        "design": describe(design),
        "estimators": estimators,
        "skip_unsuitable": True,
        "replications": 500,
        "table": {
            "select": {"parameter": [f"beta_{name}" for name in (*design.free, *design.state)]}
        },
    }
    write_text(
        path,
        yaml.dump(
            _literal(experiment),
            Dumper=_Dumper,
            sort_keys=False,
            default_flow_style=None,
            allow_unicode=True,
        ),
    )
    _log.info("To simulate panels like this one: mcsim run experiment=%s", path)


class _Dumper(yaml.SafeDumper):
    """Quotes all text, since Hydra reads some bare words, such as 1e3, as numbers."""


_Dumper.add_representer(
    str,
    lambda dumper, text: dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, None if text.isidentifier() else '"'
    ),
)


def _literal(value: Any) -> Any:
    """A column called ${x} must not become an interpolation."""
    if isinstance(value, dict):
        return {key: _literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_literal(item) for item in value]
    return value.replace("${", r"\${") if isinstance(value, str) else value
