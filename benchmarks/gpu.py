"""Check and time the everyday and the built-in studies on this machine's GPUs.

    python -m benchmarks.gpu [--output gpu.json] [--minutes 7.5] [STUDY ...]

Each study runs cold and warm on the GPUs and on all the host's cores, and warm on one core. The
GPU's draws are compared with the CPU's and with a second run's, and a folder that the CPU has begun
is finished on the GPU. The file is rewritten after each study, and the exit code is 1 if a check
fails or a study is left out for lack of time. `--host-devices` tries the same without a GPU.
"""

import argparse
import contextlib
import json
import os
import platform
import sys
import tempfile
import time
import traceback
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import mcsim
from benchmarks import studies
from benchmarks.everyday import regressions
from mcsim import _runtime
from mcsim.engine import devices
from mcsim.study.provenance import this_machine

EVERYDAY, BUILT_IN = 100_000, 2048  # replications
BEGUN_ON_THE_CPU = 8
SECONDS_FOR_A_STUDY = 60  # none is started with less left
CLOSE = 1e-6  # a search magnifies rounding to its own tolerance
SHARE_THAT_MUST_AGREE = 0.99  # a fit that is barely identified can turn on rounding

STUDIES = {name: (*each.parts(), None, EVERYDAY) for name, each in regressions.STUDIES.items()} | {
    name: (cell.design, cell.estimators, cell.scorer, BUILT_IN)
    for name, (cell, *_) in studies.STUDIES.items()
}


def agreement(one, other):
    """The share of replications in which all results agree."""
    names = {"status", "estimate", "std_error", "lower", "upper", "covered"} & set(one)
    same = [np.isclose(one[x], other[x], CLOSE, CLOSE / 100, equal_nan=True) for x in names]
    count = one.sizes["replication"]
    return float(np.vstack([each.reshape(-1, count) for each in same]).all(axis=0).mean())


def measure(name, replications):
    design, estimators, scorer, usual = STUDIES[name]
    replications = replications or usual

    def run(device, count=replications, compile=True, **options):
        options |= {"replications": count, "device": device, "compile": compile, "progress": False}
        started = time.perf_counter()
        draws = mcsim.run(design, estimators, scorer=scorer, **options)
        return draws, time.perf_counter() - started

    (first, gpu_cold), (second, gpu_warm) = run("gpu"), run("gpu")
    (on_cpu, cpu_cold), (_, cpu_warm) = run("cpu"), run("cpu")
    with mock.patch.dict(os.environ, MCSIM_CORES="1"):
        few = max(replications // 8, 1)
        one_core = min(run("cpu", few)[1] for _ in range(2)) * replications / few
    with tempfile.TemporaryDirectory() as folder:
        run("cpu", min(BEGUN_ON_THE_CPU, replications), compile="auto", out=folder)
        # The same number is left as before, so that the same program serves.
        resumed, _ = run("gpu", replications + BEGUN_ON_THE_CPU, out=folder)
    shares = {
        "agrees_with_the_cpu": agreement(first, on_cpu),
        "resumed_agrees": agreement(resumed.isel(replication=slice(replications)), first),
    }
    repeats = all(first[each].equals(second[each]) for each in first)
    return {
        "passed": repeats and min(shares.values()) >= SHARE_THAT_MUST_AGREE,
        "replications": replications,
        "device": first.attrs["device"],
        "resumed_on": resumed.attrs["device"],
        "repeats_exactly": repeats,
        **shares,
        "gpu_cold_seconds": gpu_cold,
        "gpu_warm_seconds": gpu_warm,
        "all_cores_cold_seconds": cpu_cold,
        "all_cores_warm_seconds": cpu_warm,
        "times_all_cores": cpu_warm / gpu_warm,
        "times_one_core": one_core / gpu_warm,
    }


@contextlib.contextmanager
def host_devices_as_gpus():
    jax.config.update("jax_num_cpu_devices", 2)

    def to_use(device):
        return jax.devices("cpu")[: 2 if device == "gpu" else 1]

    with (
        mock.patch("mcsim.study.computing.devices_to_use", to_use),
        mock.patch("mcsim.study.plan.find_devices", to_use),
        mock.patch.object(devices, "find_devices", to_use),
    ):
        yield


def main(arguments):
    deadline, machine = time.monotonic() + 60 * arguments.minutes, this_machine()
    record = {
        "gpus": devices.in_words(devices.find_devices("gpu")),
        "host": f"{_runtime.allotted_cores()} cores of {machine.processor}",
        "versions": f"mcsim {mcsim.__version__}, JAX {jax.__version__}",
        "python": platform.python_version(),
        "studies": {},
    }
    for name in arguments.studies or STUDIES:
        result = {"passed": False, "error": "There was no time left. Name it in another call."}
        if time.monotonic() + SECONDS_FOR_A_STUDY < deadline:
            try:
                result = measure(name, arguments.replications)
            except Exception:  # the other studies still tell something
                result = {"passed": False, "error": traceback.format_exc()}
        record["studies"][name] = result
        arguments.output.write_text(json.dumps(record, indent=2) + "\n")
        print(name, result, flush=True)
    return int(not all(each["passed"] for each in record["studies"].values()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--output", type=Path, default=Path("gpu.json"))
    parser.add_argument("--minutes", type=float, default=7.5)
    parser.add_argument("--replications", type=int, help="in place of each study's own")
    parser.add_argument("--host-devices", action="store_true", help="two stand in for the GPUs")
    given = parser.parse_args()
    if unknown := set(given.studies) - set(STUDIES):
        parser.error(f"there is no study {min(unknown)!r}")
    os.environ["MCSIM_CACHE_DIR"] = ""
    with host_devices_as_gpus() if given.host_devices else contextlib.nullcontext():
        try:
            sys.exit(main(given))
        except mcsim.McsimError as error:
            sys.exit(str(error))
