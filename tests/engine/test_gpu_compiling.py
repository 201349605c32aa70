"""XLA's compiler for GPUs on every built-in program, for an H100 that need not be there.

`nox -s gpu_compile` runs these, and prints a line for each program.
"""

import math
import re
import time
from functools import cache

import jax
import numpy as np
import pytest

from benchmarks.everyday import Drawing, Fitting
from mcsim import designs, estimators, numerics
from mcsim.engine.compiled import batches, compiled_work, gpu, program
from mcsim.engine.compiled.compiling import Executable, traced_for
from mcsim.engine.trace.jaxprs import calls_python
from mcsim.store.rows import RowStore
from mcsim.study.api import base_cells
from mcsim.study.options import Options
from mcsim.study.plan import make_plan
from tests.estimators.test_conformance import panel, study  # noqa: F401

pytestmark = pytest.mark.gpu_compile

REPLICATIONS = 10_000
CARD_BYTES = 84_942_979_072
BYTES_FOR_A_STUDY = int(0.8 * 0.75 * CARD_BYTES)  # JAX takes three quarters of a card
WHERE_CUSOLVER_FAILS = 2_000_000
H100 = {
    "name": '"NVIDIA H100 80GB HBM3"',
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    "device_memory_size": CARD_BYTES,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "fpus_per_core": 128,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    **dict.fromkeys(("registers_per_core_limit", "registers_per_block_limit"), 2**16),
    **{f"block_dim_limit_{x}": 2**31 - 1 if x == "x" else 2**16 - 1 for x in "xyz"},
    **{f"thread_dim_limit_{x}": 64 if x == "z" else 1024 for x in "xyz"},
    **{f"{x}_version": '"13.0.0"' for x in ("driver", "runtime", "compile_time_toolkit")},
    "dnn_version": '"9.10.0"',
    "cub_version": '"3.1.2"',
}


@cache
def h100():
    from jax.experimental import topologies

    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    card = f"""gpu_device_info {{ {fields} }} platform_name: "CUDA"
        dnn_version_info {{ major: 9 minor: 10 }} device_description_str: {H100["name"]}"""
    jax.devices("cpu")
    return topologies.get_topology_desc(
        platform="cuda", target_config=card, topology="1x1x1"
    ).devices[0]


@pytest.fixture
def compiled(monkeypatch):
    """Takes a study through the engine's own sizing. Returns its program and that one's text."""

    def compile_for(devices, function, *arguments, briefly_used):
        mesh = jax.sharding.Mesh(np.array(devices), "card")
        sharding = jax.NamedSharding(mesh, jax.P())
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=sharding), arguments
        )
        made = gpu.compile_repeatably(traced_for(devices, function, *shapes)[0].lower())
        return Executable(made.as_text(), made.memory_analysis().temp_size_in_bytes, None)

    monkeypatch.setattr(program, "compile_for", compile_for)
    monkeypatch.setattr(program, "remembered", lambda _, make: make())
    for module in (batches, compiled_work):
        monkeypatch.setattr(module, "memory_of", lambda _: BYTES_FOR_A_STUDY)

    def compile_study(design, methods, scorer=None):
        plan = make_plan(base_cells(design, methods, scorer, 0), Options(REPLICATIONS), {})
        started, jobs = time.monotonic(), plan.jobs(plan.manifest.wanted(), RowStore())
        # Without a card there is no client to call back into, so it would not even lower.
        assert not any(calls_python(each.jaxpr) for each in jobs[0].traces), "a host callback"
        made = compiled_work.program_for([jobs], [h100()], None)
        text, memory = made.executable.payload, made.executable.working_memory
        kernels = len(re.findall(r" (?:fusion|custom-call)\(", text))
        print(
            f"\n{type(design).__name__} with {', '.join(plan.manifest.estimators)}: "
            f"batch {made.batch:,}, {kernels:,} kernels, {memory / 2**30:.1f} GiB, "
            f"{time.monotonic() - started:.0f} s"
        )
        return made

    return compile_study


def faults_of(made):
    text, faults = made.executable.payload, set()
    for line in text.splitlines():
        # The result of an instruction stands before its name, as in f64[4,2]{1,0} scatter(...).
        if " scatter(" in line and "unique_indices=true" not in line:
            if re.search(r"\b[fc]\d+\[", line.partition(" scatter(")[0]):
                faults.add("a sum that is not repeatable")
        elif re.search(r'custom_call_target="[^"]*(solver|blas.*triangular|trsm)', line, re.I):
            shape = re.search(r"\[([\d,]*)\]", line)[1].split(",")
            if math.prod(map(int, shape[:-2])) > WHERE_CUSOLVER_FAILS:
                faults.add("a batch beyond a library's limit")
    if made.executable.working_memory > 0.75 * CARD_BYTES:
        faults.add("memory beyond the card")
    return faults


def test_every_design_and_estimator(compiled, study):  # noqa: F811
    assert not faults_of(compiled(*study))


def test_terc_by_inversion(compiled):
    assert not faults_of(compiled(designs.RandomCoefficients(), estimators.Terc(form="inversion")))


def toy(function, shape):
    return Drawing(lambda key: numerics.normal(key, shape)), Fitting(
        lambda x, key: function(x, key)
    )


def test_a_bootstrap(compiled):
    def resampled(x, key):
        return numerics.pairs_bootstrap(key, jax.numpy.median, x, draws=999).draws.std()

    assert not faults_of(compiled(*toy(resampled, (1000,))))


def test_an_unrepeatable_sum_is_found(compiled, monkeypatch):
    def clustered(x, key):
        fit = numerics.ols(x[0], x[1], cluster=(3 * x[2]).astype(int))
        return fit.estimate("b").std_error["b"]

    assert not faults_of(compiled(*toy(clustered, (3, 200))))
    monkeypatch.setattr(gpu, "OPTIONS", {"xla_gpu_autotune_level": 0})
    assert faults_of(compiled(*toy(clustered, (3, 200)))) == {"a sum that is not repeatable"}


def test_too_many_matrices_are_found(compiled, monkeypatch):
    def eigenvalues(x, key):
        return jax.numpy.linalg.eigvalsh(x).sum()

    assert not faults_of(compiled(*toy(eigenvalues, (1000, 2, 2))))
    monkeypatch.setattr(gpu, "MOST_MATRICES", 10**9)
    assert faults_of(compiled(*toy(eigenvalues, (1000, 2, 2)))) == {
        "a batch beyond a library's limit"
    }


def test_too_much_memory_is_found(compiled, monkeypatch):
    study = toy(lambda x, key: jax.numpy.median(x), (2_000_000,))  # noqa: F811
    assert not faults_of(compiled(*study))
    for module in (batches, compiled_work):
        monkeypatch.setattr(module, "memory_of", lambda _: 100 * CARD_BYTES)
    assert faults_of(compiled(*study)) == {"memory beyond the card"}


def test_a_host_callback_is_found(compiled):
    def hosted(x, key):
        return jax.pure_callback(np.mean, x[0], x, vmap_method="sequential")

    with pytest.raises(AssertionError, match="a host callback"):
        compiled(*toy(hosted, (5,)))
