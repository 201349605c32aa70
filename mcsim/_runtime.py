"""Process-wide JAX settings, which must be made before JAX first computes anything."""

import os

import jax
import psutil


def allotted_cores() -> int:
    """The cores that this process may use, after CPU affinity, SLURM and MCSIM_CORES."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [os.environ.get(name, "") for name in ("MCSIM_CORES", "SLURM_CPUS_PER_TASK")]
    return min([cores or 1, *(int(text) for text in limits if text.isdigit() and int(text) > 0)])


def _requested_host_devices() -> int | None:
    for flag in os.environ.get("XLA_FLAGS", "").split():
        name, _, value = flag.partition("=")
        if name == "--xla_force_host_platform_device_count" and value.isdigit():
            return int(value)
    configured = jax.config.values["jax_num_cpu_devices"]
    return configured if configured > 0 else None


def use_cores(cores: int) -> bool:
    """Make one host device a core. Returns False if JAX has started and it is too late."""
    try:
        # JAX refuses a change once it has started, so passing through another value detects that.
        jax.config.update("jax_num_cpu_devices", cores + 1)
    except RuntimeError:
        return False
    jax.config.update("jax_num_cpu_devices", cores)
    # In JAX 0.10 a batched LAPACK call blocks its thread while it waits for others of the same
    # pool. With one thread a device, all can block at once; a spare thread rules that out.
    os.environ["PJRT_NPROC"] = str(cores + 1 if cores > 1 else 1)
    return True


def available_memory() -> int:
    """Bytes of host memory that can be used without swapping."""
    return int(psutil.virtual_memory().available)


jax.config.update("jax_enable_x64", True)
CONFIGURED_IN_TIME = use_cores(_requested_host_devices() or allotted_cores())
