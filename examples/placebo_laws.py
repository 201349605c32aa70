"""Laws with no effect, placed at random in a fixed panel (Bertrand, Duflo and Mullainathan 2004).

Any frame with a row for each firm and year serves. This one is Grunfeld's, from statsmodels.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import mcsim

PANEL = sm.datasets.grunfeld.load_pandas().data


class Placebo(mcsim.PythonDesign):
    def simulate(self, rng):
        treated = PANEL["firm"].isin(rng.choice(PANEL["firm"].unique(), 5, replace=False))
        return PANEL.assign(law=1.0 * (treated & (PANEL["year"] >= rng.integers(1940, 1951))))

    def truth(self):
        return {"law": 0.0}


class TwoWay(mcsim.PythonEstimator):
    cluster: bool = False

    def fit(self, data, rng):
        firm, year = (pd.get_dummies(data[name], dtype=float) for name in ("firm", "year"))
        x = pd.concat([data["law"], firm, year.iloc[:, 1:]], axis=1)
        by_firm = {"cov_type": "cluster", "cov_kwds": {"groups": data["firm"].factorize()[0]}}
        fit = sm.OLS(np.log(data["invest"]), x).fit(use_t=True, **by_firm if self.cluster else {})
        return mcsim.Estimate(fit.params[["law"]], p_value=fit.pvalues[["law"]])


draws = mcsim.run(Placebo(), {"classical": TwoWay(), "clustered": TwoWay(cluster=True)})
print(mcsim.report.table(draws, "test_rejection_rate"))
print(mcsim.tidy(draws).groupby("estimator")["p_value[law]"].median())
