"""The built-in data-generating processes, one a module."""

from mcsim.designs.biased_inputs import BiasedInputs
from mcsim.designs.ces_inputs import CesInputs
from mcsim.designs.curved_inputs import CurvedInputs
from mcsim.designs.firm_effects import FirmEffects
from mcsim.designs.fitted_panel import FittedPanel
from mcsim.designs.gift_game import GiftGame
from mcsim.designs.gross_output import GrossOutput
from mcsim.designs.labor_timing import LaborTiming
from mcsim.designs.latent_inputs import LatentInputs
from mcsim.designs.lumpy_investment import LumpyInvestment
from mcsim.designs.nash_inputs import NashInputs
from mcsim.designs.nonseparable import Nonseparable
from mcsim.designs.priced_inputs import PricedInputs
from mcsim.designs.random_coefficients import RandomCoefficients
from mcsim.designs.sequential_inputs import SequentialInputs
from mcsim.designs.textbook import Textbook
from mcsim.designs.two_proxies import TwoProxies

__all__ = [
    "BiasedInputs",
    "CesInputs",
    "CurvedInputs",
    "FirmEffects",
    "FittedPanel",
    "GiftGame",
    "GrossOutput",
    "LaborTiming",
    "LatentInputs",
    "LumpyInvestment",
    "NashInputs",
    "Nonseparable",
    "PricedInputs",
    "RandomCoefficients",
    "SequentialInputs",
    "Textbook",
    "TwoProxies",
]
