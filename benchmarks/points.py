"""10,000 points of a space, against as many replications in one cell.

python -m benchmarks.points
"""

import time

import mcsim
from mcsim import designs, estimators

POINTS = 10_000
STUDIES = {
    "ACF": (designs.LaborTiming(), estimators.AckerbergCavesFrazer(), {"sigma_wage": (0.05, 0.1)}),
    "LP": (designs.Textbook(), estimators.LevinsohnPetrin(), {"rho": (0.5, 0.9)}),
}


def seconds(design, estimator, **options):
    started = time.perf_counter()
    mcsim.run(design, estimator, compile=True, progress=False, **options)
    return time.perf_counter() - started


def main():
    print("study  one cell, s  points, s  ratio")
    for name, (design, estimator, box) in STUDIES.items():
        seconds(design, estimator, replications=1000)  # compiles, and starts the workers
        one = seconds(design, estimator, replications=POINTS)
        many = seconds(design, estimator, replications=1, sweep=mcsim.space(**box, points=POINTS))
        print(f"{name:5}{one:13.1f}{many:11.1f}{many / one:7.2f}", flush=True)


if __name__ == "__main__":
    main()
