"""Our least-squares search beside optimistix's, on the first step of Hu, Huang and Sasaki's GMM."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from benchmarks.baselines import hhs
from mcsim.engine.compiled.compiling import compile_for
from mcsim.numerics import solvers

SAMPLES = 512


def residuals(theta, products):
    by_early, by_late, by_one = products
    a, (rho, loading, constant, on_k) = jnp.append(1.0, -theta[:4]), theta[4:]
    law = rho * (by_early @ a)
    return jnp.append(
        by_late @ a - law, by_late[:, 2] - constant * by_one - on_k * by_late[:, 4] - loading * law
    )


def ours(start, products):
    found = solvers.least_squares(lambda theta: residuals(theta, products), start, max_steps=200)
    return found.value, found.converged


def theirs(start, products):
    solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
    found = optimistix.least_squares(residuals, solver, start, products, max_steps=200, throw=False)
    return (
        residuals(found.value, products) ** 2
    ).sum(), found.result == optimistix.RESULTS.successful


def main():
    rng = np.random.default_rng(0)
    moments = [hhs._Moments(**hhs.simulate(rng, 4000), degree=1) for _ in range(SAMPLES)]
    problems = [
        (
            each.start(np.array([0.4, 0.23, 0.15, 0.33])),
            (each.tensors[0], each.by_late, each.by_one),
        )
        for each in moments
    ]
    problems = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    print(
        "| search | compile, s | ms a search | converged | "
        "median criterion |\n|---|--:|--:|--:|--:|"
    )
    for name, search in (("mcsim", ours), ("optimistix", theirs)):
        started = time.perf_counter()
        compiled = compile_for(
            jax.devices()[0],
            lambda x, search=search: jax.lax.map(lambda p: search(*p), x, batch_size=4),
            problems,
        )
        compiling, started = time.perf_counter() - started, time.perf_counter()
        value, converged = jax.device_get(compiled(problems))
        each = 1e3 * (time.perf_counter() - started) / SAMPLES
        print(
            f"| {name} | {compiling:.1f} | {each:.3f} | "
            f"{converged.mean():.1%} | {np.median(value):.6f} |"
        )


if __name__ == "__main__":
    main()
