"""Where does the 2SLS t test break? At weak instruments and high endogeneity (Stock and Yogo)."""

import mcsim
from mcsim import numerics
from mcsim.report import plots


class Instrumented(mcsim.Design):
    concentration: float = 10.0
    endogeneity: float = 0.5

    def simulate(self, key):
        z, v, e = numerics.normal(key, (3, 200))
        x = (self.concentration / 200) ** 0.5 * z + v
        return {"z": z, "x": x, "y": self.endogeneity * v + (1 - self.endogeneity**2) ** 0.5 * e}


class TTest(mcsim.Estimator):
    def fit(self, data, key):
        fit = numerics.tsls(data["y"], None, data["x"], data["z"])
        return mcsim.Estimate({}, p_value={"t": fit.p_value()[0]}, status=fit.status)


box = {"concentration": (0.5, 100, "log"), "endogeneity": (0, 0.99)}
worst = mcsim.worst_case(Instrumented(), TTest(), within=box, measure="rejection_rate")
draws = mcsim.run(Instrumented(), TTest(), sweep=mcsim.space(**box), replications=400)
size = mcsim.surface(draws, "rejection_rate")
print(worst, size, sep="\n")
plots.save(plots.contours(size, "concentration", "endogeneity"), "worst_case.pdf")
