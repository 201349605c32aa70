"""Resample real data as if they were the population: Engel's budgets, by quantile regression."""

import jax
import numpy as np
import statsmodels.api as sm

import mcsim
from mcsim import numerics

ENGEL = sm.datasets.engel.load().data  # or pandas.read_csv("mine.csv")
LEVELS = np.linspace(0.1, 0.9, 9)


def quantile_slopes(rows):
    y, x = rows[:, 0], numerics.add_constant(rows[:, 1])
    fits = jax.vmap(lambda level: numerics.quantile_regression(y, x, quantile=level))(LEVELS)
    return mcsim.along(fits.coefficients[:, 1], quantile=LEVELS), fits


class Households(mcsim.Design):
    population: np.ndarray
    n: int = 235

    def simulate(self, key):
        return numerics.choice(key, self.population, (self.n,))

    def truth(self):
        return {"slope": quantile_slopes(self.population)[0]}


class Quantiles(mcsim.Estimator):
    def fit(self, rows, key):
        slopes, fits = quantile_slopes(rows)
        errors = jax.vmap(lambda fit: fit.std_error[1])(fits)
        return mcsim.Estimate({"slope": slopes}, {"slope": errors}, status=fits.status.max())


design = Households(np.log(ENGEL[["foodexp", "income"]].to_numpy()))
draws = mcsim.run(design, {"Powell": Quantiles()}, sweep={"n": [50, 235]})
mcsim.report.plots.save(mcsim.report.plots.path(draws, "coverage"), "own_data.pdf")
