"""Our samplers beside NumPy's Generator and JAX's, on one core: `python -m benchmarks.samplers`."""

from benchmarks.timing import best_seconds, compiled  # isort: skip  (before JAX is imported)

import jax
import numpy as np

from mcsim import numerics

BATCH, N = 32, 1000
SIZE = BATCH * N
RNG = np.random.default_rng(0)
KEYS = jax.random.split(jax.random.key(0), BATCH)
MEANS, WEIGHTS, COV = np.exp(RNG.normal(0.5, 0.7, N)), RNG.dirichlet(np.ones(100)), np.eye(4) + 0.3
OTHER_NAMES = {"integers": "randint", "signs": "rademacher"}

# The sampler, its arguments after the key, and NumPy's way to make as many draws in one call.
CASES = [
    ("normal", [(N,)], lambda: RNG.standard_normal(SIZE)),
    ("integers", [(N,), 0, 101], lambda: RNG.integers(0, 101, SIZE)),
    ("signs", [(N,)], lambda: RNG.integers(0, 2, SIZE) * 2.0 - 1),
    ("choice", [MEANS, (N,)], lambda: RNG.choice(MEANS, SIZE)),
    ("choice, weighted", [100, (N,), True, WEIGHTS], lambda: RNG.choice(100, SIZE, p=WEIGHTS)),
    ("permutation", [N], lambda: [RNG.permutation(N) for _ in range(BATCH)]),
    ("t", [5.0, (N,)], lambda: RNG.standard_t(5, SIZE)),
    ("chisquare", [4.0, (N,)], lambda: RNG.chisquare(4, SIZE)),
    ("gamma, 0.5", [0.5, (N,)], lambda: RNG.standard_gamma(0.5, SIZE)),
    ("gamma, varying", [MEANS], lambda: RNG.standard_gamma(MEANS, (BATCH, N))),
    ("beta", [2.0, 3.0, (N,)], lambda: RNG.beta(2, 3, SIZE)),
    ("poisson, 3", [3.0, (N,)], lambda: RNG.poisson(3, SIZE)),
    ("poisson, 200", [200.0, (N,)], lambda: RNG.poisson(200, SIZE)),
    ("poisson, varying", [MEANS], lambda: RNG.poisson(MEANS, (BATCH, N))),
    ("binomial, 10", [10.0, 0.3, (N,)], lambda: RNG.binomial(10, 0.3, SIZE)),
    ("binomial, 1000", [1000.0, 0.3, (N,)], lambda: RNG.binomial(1000, 0.3, SIZE)),
    (
        "multivariate_normal",
        [np.zeros(4), COV, (N // 4,)],
        lambda: RNG.multivariate_normal(np.zeros(4), COV, SIZE // 4),
    ),
]


def batched(sampler, arguments):
    """Floats are passed at run time, as a design's settings are."""
    floats = {at: a for at, a in enumerate(arguments) if isinstance(a, float | np.ndarray)}

    def draw(keys, *values):
        given = (dict(enumerate(arguments)) | dict(zip(floats, values, strict=True))).values()
        return jax.vmap(lambda key: sampler(key, *given))(keys)

    return compiled(draw, KEYS, *floats.values())


if __name__ == "__main__":
    print(f"JAX {jax.__version__}\n\n| ns a draw | mcsim | NumPy | jax.random |\n|---|--:|--:|--:|")
    for label, arguments, with_numpy in CASES:
        name = label.partition(",")[0]
        ours, theirs = getattr(numerics, name), getattr(jax.random, OTHER_NAMES.get(name, name))
        calls = batched(ours, arguments), with_numpy, batched(theirs, arguments)
        times = (f"{1e9 * each / SIZE:.1f}" for each in best_seconds(*calls, rounds=12))
        print(f"| {label} | {' | '.join(times)} |", flush=True)
