"""With ten clusters the clustered t test rejects too often, and the wild bootstrap does not."""

import jax
import numpy as np

import mcsim
from mcsim import numerics

CLUSTER = np.repeat(np.arange(10), 20)


class Clustered(mcsim.Design):
    def simulate(self, key):
        shared, own = jax.random.split(key)
        x, y = numerics.normal(shared, (2, 10))[:, CLUSTER] + numerics.normal(own, (2, 200))
        return {"x": numerics.add_constant(x), "y": y}


class NoEffect(mcsim.Estimator):
    draws: int = 399

    def fit(self, data, key):
        def t_statistic(y):
            return numerics.ols(y, data["x"], cluster=CLUSTER).t_statistic()[1]

        y = data["y"]
        wild = numerics.wild_bootstrap(
            key, t_statistic, y, y - y.mean(), under_null=True, cluster=CLUSTER, draws=self.draws
        )
        if self.draws == 1:  # for the warp-speed size, at a hundredth of the cost
            return wild.estimate("wild")
        p_value = {"t": numerics.t_p_value(wild.value, df=9), "wild": wild.p_value()}
        return mcsim.Estimate({}, p_value=p_value, status=wild.status)


draws = mcsim.run(Clustered(), NoEffect(), replications=5000)
print(mcsim.report.table(mcsim.summarize(draws, level=[0.9, 0.95])))
quick = mcsim.run(Clustered(), NoEffect(draws=1), replications=50_000)
print(mcsim.report.table(mcsim.summarize(quick, level=[0.9, 0.95])))
