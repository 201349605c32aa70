"""The built-in estimators, one a module, in a folder for each family."""

from mcsim.estimators.bounds.imperfect_proxy import ImperfectProxy
from mcsim.estimators.bounds.imperfect_proxy_forest import ImperfectProxyForest
from mcsim.estimators.dynamic.dynamic_panel import DynamicPanel
from mcsim.estimators.latent_inputs.duality import Duality
from mcsim.estimators.latent_inputs.infeasible_tsls import InfeasibleTsls
from mcsim.estimators.latent_inputs.matched_gmm import MatchedGmm
from mcsim.estimators.latent_inputs.matched_quantile_iv import MatchedQuantileIv
from mcsim.estimators.latent_inputs.matched_sieve_iv import MatchedSieveIv
from mcsim.estimators.latent_inputs.matched_tsls import MatchedTsls
from mcsim.estimators.latent_inputs.two_group_test import TwoGroupTest
from mcsim.estimators.nonseparable.sieve_control_function import SieveControlFunction
from mcsim.estimators.nonseparable.sieve_mle import SieveMle
from mcsim.estimators.nonseparable.translog_ols import TranslogOls
from mcsim.estimators.nonseparable.translog_timing import TranslogTiming
from mcsim.estimators.one_proxy.ackerberg_caves_frazer import AckerbergCavesFrazer
from mcsim.estimators.one_proxy.gandhi_navarro_rivers import GandhiNavarroRivers
from mcsim.estimators.one_proxy.levinsohn_petrin import LevinsohnPetrin
from mcsim.estimators.one_proxy.olley_pakes import OlleyPakes
from mcsim.estimators.one_proxy.wooldridge import Wooldridge
from mcsim.estimators.random_coefficients.terc import Terc
from mcsim.estimators.regressions.fixed_effects import FixedEffects
from mcsim.estimators.regressions.naive_iv import NaiveIv
from mcsim.estimators.regressions.ols import Ols
from mcsim.estimators.two_proxies.kleibergen_test import KleibergenTest
from mcsim.estimators.two_proxies.two_proxy_gmm import TwoProxyGmm
from mcsim.estimators.two_proxies.two_proxy_mle import TwoProxyMle

__all__ = [
    "AckerbergCavesFrazer",
    "Duality",
    "DynamicPanel",
    "FixedEffects",
    "GandhiNavarroRivers",
    "ImperfectProxy",
    "ImperfectProxyForest",
    "InfeasibleTsls",
    "KleibergenTest",
    "LevinsohnPetrin",
    "MatchedGmm",
    "MatchedQuantileIv",
    "MatchedSieveIv",
    "MatchedTsls",
    "NaiveIv",
    "OlleyPakes",
    "Ols",
    "SieveControlFunction",
    "SieveMle",
    "Terc",
    "TranslogOls",
    "TranslogTiming",
    "TwoGroupTest",
    "TwoProxyGmm",
    "TwoProxyMle",
    "Wooldridge",
]
