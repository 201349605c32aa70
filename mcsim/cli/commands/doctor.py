"""`mcsim doctor`: what this machine offers, and whether each device gives the CPU's draws."""

import argparse
import importlib.metadata
import platform
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mcsim import _memory, _runtime
from mcsim.designs import PricedInputs
from mcsim.engine.devices import find_devices, has_gpu_plugin, memory_of
from mcsim.engine.dispatch.runner import Runner
from mcsim.engine.jax_settings import standard_numbers
from mcsim.estimators import NaiveIv
from mcsim.model import McsimError
from mcsim.store.rows import RowStore
from mcsim.study.options import Options
from mcsim.study.plan import Plan, make_plan
from mcsim.study.provenance import this_machine
from mcsim.study.sweep import Cell

_PACKAGES = ("mcsim", "jax", "jaxlib", "numpy", "scipy", "xarray", "hydra-core")
_REPLICATIONS = 2048
_ROUNDING = 1e-9


@standard_numbers()
def examine(arguments: argparse.Namespace) -> int:
    """Returns 1 if a device fails or disagrees, or if there is a GPU that JAX cannot use."""
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES)
    free, limit = _memory.room()
    print(f"System    {platform.platform()}, Python {platform.python_version()}")
    print(f"Versions  {versions}")
    print(f"Memory    {free / 2**30:,.1f} GiB are free {limit}")
    print(f"Cores     {_runtime.allotted_cores()} of {this_machine('cpu').processor}", flush=True)
    gpus, is_sound = _gpus()
    cell = Cell(PricedInputs(n=500), {"2SLS": NaiveIv()}, None, 0)
    plan, expected = make_plan([cell], Options(_REPLICATIONS, compile=True, device="cpu"), {}), None
    print(f"\n{_REPLICATIONS:,} replications of 2SLS on 1,000 rows:")
    for name, devices in _trials(gpus):
        try:
            (_, first), (rows, again) = _timed(plan, devices), _timed(plan, devices)
        except Exception as error:  # a driver may raise anything, and the user needs to see it
            print(f"  {name}: FAILED. {type(error).__name__}: {error}")
            is_sound = False
            continue
        verdict = "the reference"
        if expected is None:
            expected = rows
        else:
            agrees = np.allclose(rows, expected, _ROUNDING, _ROUNDING, equal_nan=True)
            gap = np.nan_to_num(np.abs(rows - expected)).max()
            verdict = f"{'agrees' if agrees else 'DIFFERS'}, by at most {gap:.1e}"
            is_sound = is_sound and agrees
        print(f"  {name}: {again:.2f} s, or {first:.2f} s with compiling; {verdict}", flush=True)
    return 0 if is_sound else 1


def _gpus() -> tuple[list[Any], bool]:
    """Print and return the GPUs. The flag is false if there is one that JAX cannot use."""
    try:
        gpus = find_devices("gpu")
    except McsimError as error:
        is_expected = not (_runtime.visible_gpus() or has_gpu_plugin())
        print(f"GPUs      {'none' if is_expected else error}")
        return [], is_expected
    for each in gpus:
        print(f"GPU {each.id:<5} {each.device_kind}, {memory_of([each]) / 2**30:,.1f} GiB for JAX")
    return gpus, True


def _trials(gpus: list[Any]) -> Iterator[tuple[str, list[Any]]]:
    yield "CPU", jax.local_devices(backend="cpu")[:1]
    yield from ((f"GPU {each.id}", [each]) for each in gpus)
    if len(gpus) > 1:
        yield "all GPUs", gpus


def _timed(plan: Plan, devices: list[Any]) -> tuple[np.ndarray, float]:
    jobs, started = plan.jobs(plan.wanted(plan.manifest.cells), RowStore()), time.perf_counter()
    blocks = sorted(Runner(devices, None, lambda: None).run(jobs), key=lambda block: block.first)
    return np.concatenate([block.rows for block in blocks]), time.perf_counter() - started
