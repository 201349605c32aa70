"""The built-in estimators, one a module."""

from mcsim.estimators.ackerberg_caves_frazer import AckerbergCavesFrazer
from mcsim.estimators.duality import Duality
from mcsim.estimators.fixed_effects import FixedEffects
from mcsim.estimators.imperfect_proxy import ImperfectProxy
from mcsim.estimators.infeasible_tsls import InfeasibleTsls
from mcsim.estimators.kleibergen_test import KleibergenTest
from mcsim.estimators.levinsohn_petrin import LevinsohnPetrin
from mcsim.estimators.matched_gmm import MatchedGmm
from mcsim.estimators.matched_tsls import MatchedTsls
from mcsim.estimators.naive_iv import NaiveIv
from mcsim.estimators.olley_pakes import OlleyPakes
from mcsim.estimators.ols import Ols
from mcsim.estimators.sieve_mle import SieveMle
from mcsim.estimators.terc import Terc
from mcsim.estimators.translog_ols import TranslogOls
from mcsim.estimators.translog_timing import TranslogTiming
from mcsim.estimators.two_proxy_gmm import TwoProxyGmm
from mcsim.estimators.wooldridge import Wooldridge

__all__ = [
    "AckerbergCavesFrazer",
    "Duality",
    "FixedEffects",
    "ImperfectProxy",
    "InfeasibleTsls",
    "KleibergenTest",
    "LevinsohnPetrin",
    "MatchedGmm",
    "MatchedTsls",
    "NaiveIv",
    "OlleyPakes",
    "Ols",
    "SieveMle",
    "Terc",
    "TranslogOls",
    "TranslogTiming",
    "TwoProxyGmm",
    "Wooldridge",
]
