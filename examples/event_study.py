"""With staggered adoption, two-way effects mix up cohorts' effects (Sun and Abraham 2021)."""

import jax.numpy as jnp
import numpy as np

import mcsim
from mcsim import numerics

UNIT, PERIOD = np.divmod(np.arange(200 * 12), 12)
COHORT, TIMES = UNIT % 4, [-3, -2, 0, 1, 2, 3]  # cohort 0 is never treated
EVENT = np.where(COHORT, PERIOD - 2 - 2 * COHORT, -1)  # the periods since treatment


class Staggered(mcsim.Design):
    def simulate(self, key):
        effect = np.where(EVENT >= 0, (1 + EVENT) * (3 - COHORT) ** 2 / 5, 0)
        noise, attrition = numerics.normal(key, (2, len(UNIT)))
        return {"y": np.sin(UNIT) + PERIOD / 4 + effect + noise, "seen": attrition < 1.3}

    def truth(self):
        return {"effect": mcsim.along([max(1 + time, 0) / 3 for time in TIMES], event=TIMES)}


class EventStudy(mcsim.Estimator):
    by_cohort: bool = False

    def fit(self, data, key):
        # A dummy for each event time but -1, or for each cohort and event time.
        cells = np.unique(np.c_[EVENT, COHORT * self.by_cohort][EVENT != -1], axis=0)
        x = (cells == np.c_[EVENT, COHORT * self.by_cohort][:, None]).all(axis=2)
        fit = numerics.ols(data["y"], x, absorb=[UNIT, PERIOD], cluster=UNIT, weight=data["seen"])
        average = np.equal.outer(TIMES, cells[:, 0]) / (3 if self.by_cohort else 1)
        effects = mcsim.along(average @ fit.coefficients, event=TIMES)
        errors = jnp.sqrt(jnp.diag(average @ fit.covariance @ average.T))
        return mcsim.Estimate({"effect": effects}, {"effect": errors}, status=fit.status)


draws = mcsim.run(Staggered(), {"two-way": EventStudy(), "by cohort": EventStudy(by_cohort=True)})
figure = mcsim.report.plots.path(draws, rename={"event": "Periods since treatment"})
mcsim.report.plots.save(figure, "event_study.pdf")
