"""`mcsim doctor`: what this machine offers, and whether each device gives the CPU's draws."""

import argparse
import importlib.metadata
import platform
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mcsim import _memory, _runtime, numerics
from mcsim.engine.devices import find_devices, has_gpu_plugin, memory_of
from mcsim.engine.dispatch.runner import Runner
from mcsim.engine.jax_settings import standard_numbers
from mcsim.model import Design, Estimate, Estimator, McsimError
from mcsim.store.rows import RowStore
from mcsim.study.options import Options
from mcsim.study.plan import Plan, make_plan
from mcsim.study.provenance import this_machine
from mcsim.study.sweep import Cell

_PACKAGES = ("mcsim", "jax", "jaxlib", "numpy", "scipy", "xarray", "hydra-core")
_REPLICATIONS = 2048
_ROUNDING = 1e-6  # a search magnifies rounding to its own tolerance


class _Choices(Design):
    n: int = 500

    def simulate(self, key: Any) -> Any:
        first, second, third = jax.random.split(key, 3)
        x = numerics.add_constant(numerics.normal(first, (self.n, 2)))
        y = x.sum(axis=1) + jax.random.logistic(second, (self.n,)) > 0
        return x, y, numerics.integers(third, (self.n,), 0, 25)


class _Logit(Estimator):
    def fit(self, data: Any, key: Any) -> Estimate:
        x, y, _ = data

        def log_likelihood(beta: Any) -> Any:
            return jax.nn.log_sigmoid((2 * y - 1) * (x @ beta))

        return numerics.maximum_likelihood(log_likelihood, np.zeros(3)).estimate("beta")


class _Clustered(Estimator):
    def fit(self, data: Any, key: Any) -> Estimate:
        x, y, cluster = data
        return numerics.ols(y, x, cluster=cluster).estimate("beta")


@standard_numbers()
def examine(arguments: argparse.Namespace) -> int:
    """Returns 1 if a device fails, disagrees or varies, or if JAX cannot use a GPU here."""
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES)
    free, limit = _memory.room()
    print(f"System    {platform.platform()}, Python {platform.python_version()}")
    print(f"Versions  {versions}")
    print(f"Memory    {free / 2**30:,.1f} GiB are free {limit}")
    print(f"Cores     {_runtime.allotted_cores()} of {this_machine().processor}", flush=True)
    gpus, is_sound = _gpus()
    cell = Cell(_Choices(), {"logit": _Logit(), "clustered": _Clustered()}, None, 0)
    plan, expected = make_plan([cell], Options(_REPLICATIONS, compile=True, device="cpu"), {}), None
    print(
        f"\n{_REPLICATIONS:,} replications of a logit's search, and of OLS with clustered errors:"
    )
    for name, devices in _trials(gpus):
        try:
            (before, first), (rows, again) = _timed(plan, devices), _timed(plan, devices)
        except Exception as error:  # a driver may raise anything, and the user needs to see it
            print(f"  {name}: FAILED. {type(error).__name__}: {error}")
            is_sound = False
            continue
        verdict, agrees = "the reference", True
        if expected is None:
            expected = rows
        else:
            agrees = np.allclose(rows, expected, _ROUNDING, _ROUNDING / 100, equal_nan=True)
            gap = np.nan_to_num(np.abs(rows - expected)).max()
            verdict = f"{'agrees' if agrees else 'DIFFERS'}, by at most {gap:.1e}"
        repeats = np.array_equal(rows, before, equal_nan=True)
        verdict += "; repeats exactly" if repeats else "; DOES NOT REPEAT its own numbers"
        is_sound = is_sound and agrees and repeats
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
        print(
            f"GPU {each.id:<5} {each.device_kind}, {memory_of([each]) / 2**30:,.1f} GiB for a study"
        )
    return gpus, True


def _trials(gpus: list[Any]) -> Iterator[tuple[str, list[Any]]]:
    yield "CPU", jax.local_devices(backend="cpu")[:1]
    yield from ((f"GPU {each.id}", [each]) for each in gpus)
    if len(gpus) > 1:
        yield "all GPUs", gpus


def _timed(plan: Plan, devices: list[Any]) -> tuple[np.ndarray, float]:
    jobs, started = plan.jobs(plan.wanted(plan.manifest.cells), RowStore()), time.perf_counter()
    blocks = Runner(lambda: devices, None, lambda: None).run(jobs)
    ordered = sorted(blocks, key=lambda block: (block.series, block.first))
    return np.concatenate([block.rows for block in ordered], None), time.perf_counter() - started
