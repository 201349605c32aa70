"""What a cube records of how, and where, it was computed."""

import importlib.metadata
import json
import platform
import socket
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from mcsim import _runtime
from mcsim.engine.devices import ONE_CPU
from mcsim.model import PythonEstimator
from mcsim.model.settings.description import describe
from mcsim.store.checkpoints import Machine
from mcsim.study.options import Options
from mcsim.study.sweep import Cell

_PACKAGES = ("mcsim", "jax", "jaxlib", "numpy", "xarray")


def of_study(seed: int, options: Options, config: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that are known at the start."""
    machine = this_machine()
    texts = {
        name: config[name] for name in ("experiment", "description", "caveat") if config.get(name)
    }
    return {
        **{name: str(text).strip() for name, text in texts.items()},
        "config": json.dumps(describe(config)),
        "seed": seed,
        "replications": options.replications,
        **{f"{name}_version": importlib.metadata.version(name) for name in _PACKAGES},
        "python_version": platform.python_version(),
        "device": machine.device,
        "cores": machine.cores,
        "precision": "float64",
    }


def of_other_software(cells: Sequence[Cell]) -> dict[str, str]:
    """The versions of R and its packages, if an estimator uses them."""
    estimators = (each for cell in cells for each in cell.estimators.values())
    versions = {
        f"{name} {version}": None
        for each in estimators
        if isinstance(each, PythonEstimator)
        for name, version in each._software().items()
    }
    return {"other_software": ", ".join(versions)} if versions else {}


def of_machines(machines: Sequence[Machine], are_others: bool) -> dict[str, Any]:
    """The attributes that are known at the end. A launching machine's cores say nothing."""
    attributes: dict[str, Any] = {"machines": "\n".join(map(str, machines))} if machines else {}
    if machines:
        attributes["device"] = ", ".join(sorted({each.device for each in machines}))
    if machines and are_others:
        attributes["cores"] = max(each.cores for each in machines)
    return attributes


def this_machine() -> Machine:
    """This machine, computing on its processor."""
    return Machine(socket.gethostname(), _processor(), ONE_CPU, _runtime.allotted_cores())


@cache
def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
