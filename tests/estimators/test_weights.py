"""Sampling weights and clusters, against panels in which firms are repeated."""

import numpy as np
import pandas as pd
import pytest

import mcsim
from mcsim import estimators
from mcsim.designs import Textbook
from tests.toys import as_frame, sample_of

ROLES = {"id": "firm", "time": "year", "output": "output", "free": "l", "state": "k"}
PROXIES = {"proxy": "m", "investment": "investment"}
METHODS = {
    "fixed_effects": (estimators.FixedEffects(), {}),
    "naive_iv": (estimators.NaiveIv(), {"instruments": ["w", "r"]}),
    "op": (estimators.OlleyPakes(exit_correction=True), PROXIES),
    "lp": (estimators.LevinsohnPetrin(), PROXIES),
    "acf": (estimators.AckerbergCavesFrazer(), PROXIES),
    "translog": (estimators.AckerbergCavesFrazer(form="translog"), PROXIES),
    "wooldridge": (estimators.Wooldridge(form="single"), PROXIES),
    "system": (estimators.Wooldridge(), PROXIES),
    "two_proxy_gmm": (estimators.TwoProxyGmm(), PROXIES),
    "gnr": (estimators.GandhiNavarroRivers(degree=1), {"share": "share"}),
    "dynamic_panel": (estimators.DynamicPanel(steps=1, restricted=False), {}),
}


@pytest.mark.parametrize("name", METHODS)
def test_a_weight_of_two_is_a_cluster_of_two_copies(name):
    design = Textbook(n=300, periods=5, rho_labor=0.8, sigma_capital=0.2, observed_shocks=True)
    rows, rng = as_frame(sample_of(design).observed), np.random.default_rng(0)
    rows = rows[rows["year"] <= rng.integers(2002, 2012, 300)[rows["firm"]]].assign(
        investment=lambda rows: np.log(rows["investment"]),
        share=lambda rows: rng.normal(-0.5, 0.1, len(rows)),
        weight=lambda rows: 1 + (rows["firm"] % 3 == 0),
        original=lambda rows: rows["firm"],
    )
    copies = rows[rows["weight"] == 2].assign(firm=lambda rows: rows["firm"] + 1000)
    method, roles = METHODS[name]
    weighted = mcsim.fit(rows, method, **ROLES, **roles, weights="weight")
    repeated = mcsim.fit(pd.concat([rows, copies]), method, **ROLES, **roles, cluster="original")
    assert weighted.status == mcsim.Status.OK
    if name in ("two_proxy_gmm", "system"):  # a second step takes the copies for independent firms
        for each, error in weighted.std_error.items():
            assert abs(weighted.estimate[each] - repeated.estimate[each]) < error / 2
            assert error == pytest.approx(repeated.std_error[each], rel=0.1)
    else:
        assert weighted.estimate == pytest.approx(repeated.estimate, abs=1e-6)
        assert weighted.std_error == pytest.approx(repeated.std_error, rel=1e-4)
